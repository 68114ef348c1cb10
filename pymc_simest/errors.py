"""The package's own exception and warning."""


class FitError(ValueError):
    """No estimate can be given at all."""


class FitWarning(UserWarning):
    """An estimate comes with trouble. A ``Fit`` keeps it in ``problems``."""
