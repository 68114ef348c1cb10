"""The conditional logit and the mixed logit."""
