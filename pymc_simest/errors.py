"""The package's own exceptions and warning, and the trouble that a result keeps."""

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass


def listed(items: Iterable[object], most: int = 6) -> str:
    """Join names for a message. Of more than ``most``, the last ones are only counted."""
    names = [str(x) for x in items]
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"
    return ", ".join(names)


class FitError(ValueError):
    """No estimate can be given at all.

    References
    ----------
    In the manual: :doc:`/fitting`.

    Examples
    --------
    >>> with pm.Model():
    ...     outcome = pm.Normal("y", pm.Normal("mean"), pm.HalfNormal("sd"), observed=np.arange(50))
    ...     fit = ps.fit_msm(moments=lambda y: [y.mean()])
    Traceback (most recent call last):
    pymc_simest.errors.FitError: ...
    """


class FitWarning(UserWarning):
    """An estimate comes with trouble, or the data look wrong.

    A :class:`Fit` also keeps its trouble in ``problems``.

    References
    ----------
    In the manual: :doc:`/fitting`.

    Examples
    --------
    To make a script stop at any trouble:

    >>> x = np.linspace(0, 1, 50)
    >>> y = np.random.default_rng(0).normal(x)
    >>> with pm.Model() as model:
    ...     outcome = pm.Normal("y", (pm.Normal("a") + pm.Normal("b")) * x, observed=y)
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ps.FitWarning):
    ...     fit = ps.fit_msl(model)
    Traceback (most recent call last):
    pymc_simest.errors.FitWarning: Not identified: a, b can change together ...
    """


def warn(message: str) -> None:
    """Give a ``FitWarning`` at the line that called the package, however deep this call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


class SolveError(RuntimeError):
    """The ``solve`` of a ``Structural`` model failed.

    Its message, and its attribute ``inputs``, give the arguments of the call that failed.

    References
    ----------
    In the manual: :doc:`/structural`.

    Examples
    --------
    >>> pm.draw(ps.Structural.dist(pm.Normal.dist(), lambda u: np.nan, shape=3))
    Traceback (most recent call last):
    pymc_simest.errors.SolveError: ...
    """

    given: dict[str, object] | None = None

    @property
    def inputs(self) -> dict[str, object] | None:
        """What it was called with, by argument."""
        # PyTensor raises a copy, with the original as its context.
        return self.given or getattr(self.__context__, "inputs", None)


@dataclass(frozen=True)
class Problem:
    """Trouble that was found in a fit.

    Attributes
    ----------
    kind : str
        One of ``"not identified"``, ``"separation"``, ``"boundary"``, ``"singular covariance"``,
        ``"never chosen"``, ``"degenerate weights"``, ``"simulation error"``, ``"several maxima"``,
        ``"vanishing heterogeneity"``, ``"disagreement"``, ``"weakly identified"``, ``"empty
        class"``, ``"dissimilarity over 1"`` and ``"not converged"``.
    parameters : tuple of str
        The labels of the parameters that it touches.
    message : str
        The text of its warning, with a remedy.

    References
    ----------
    In the manual: :doc:`/fitting`.

    Examples
    --------
    >>> x = np.linspace(0, 1, 50)
    >>> y = np.random.default_rng(0).normal(x)
    >>> with pm.Model() as model:
    ...     outcome = pm.Normal("y", (pm.Normal("a") + pm.Normal("b")) * x, observed=y)
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ps.FitWarning):
    ...     [problem] = ps.fit_msl(model).problems
    >>> problem.kind, problem.parameters
    ('not identified', ('a', 'b'))
    """

    kind: str
    parameters: tuple[str, ...]
    message: str
