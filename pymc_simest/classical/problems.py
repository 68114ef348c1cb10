"""Which trouble leaves a fit converged."""

from pymc_simest.errors import Problem

__all__ = ["HARMLESS", "Problem"]  # pickled fits look for Problem here

HARMLESS = {
    "boundary",
    "degenerate weights",
    "disagreement",
    "dissimilarity over 1",
    "never chosen",
    "several maxima",
    "simulation error",
    "vanishing heterogeneity",
}
"""With only these problems the estimates still solve their equations."""
