"""The options and size limits that several families share."""

SERIAL = ("effect", "ar1", "effect+ar1")
"""How a unit's errors may last over time."""
MOST_FULL = 20
"""The rows of a covariance whose every element is estimated."""
MOST_DIMENSIONS = 200
"""Those of a probit's integral."""
