"""From a data frame and a formula to a model, and from its results to predictions."""
