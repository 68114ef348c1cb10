"""What a distribution hands to estimators: findings, residuals, latent data and predictions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.parameters import Parameters
from pymc_simest.errors import listed


@dataclass(frozen=True)
class Finding:
    """Trouble that a distribution sees in its data or at an estimate.

    Parameters
    ----------
    kind, message : str
        Those of the :class:`~pymc_simest.Problem` that the fit will report.
    source : TensorVariable, optional
        The parameters behind this are named, and lose their standard errors.
    most : int, optional
        If given, there is trouble only if more parameters than this are behind ``source``.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> finding = ps.extend.Finding("boundary", "Nobody seems to choose at random.")
    """

    kind: str
    message: str
    source: TensorVariable | None = None
    """The input whose free parameters cannot be trusted, if any."""
    most: int | None = None
    """If set, these data identify so many of those parameters, and only more are trouble."""


@dataclass(frozen=True)
class Names:
    """What messages call an observed ``variable``, its ``units`` and the codes of its outcomes."""

    variable: str
    units: Sequence[object] | None = None
    outcomes: Sequence[object] | None = None
    interchangeable: bool = False
    """Whether it is known that no alternative has a parameter of its own."""

    def unit(self, position: int) -> str:
        """Name a unit by its label, or else by its position."""
        return f"unit {position if self.units is None else self.units[position]}"

    def outcome_list(self, codes: Sequence[int]) -> str:
        """Name some outcomes by their labels, or else by their codes."""
        return listed(codes if self.outcomes is None else (self.outcomes[k] for k in codes))


@dataclass(frozen=True)
class Grouping:
    """For data in long format, each row's unit as ``codes`` into the units' ``labels``."""

    codes: np.ndarray
    labels: Sequence[object]


@dataclass(frozen=True)
class LatentData:
    """Normal variables that would make the likelihood simple, were they observed.

    Its class says which Gibbs step serves them.
    """

    mean: TensorVariable
    """(N, d), and finite also in the cells that were not observed."""
    scales: TensorVariable
    outcome: TensorVariable
    """A row for each unit, from data alone."""


@dataclass(frozen=True)
class TruncatedNormals(LatentData):
    """A probit's latent variables; ``scales`` is their (d, d) covariance.

    ``outcome`` is 1 for a variable above its bound, -1 below it, and 0 if it has none. With d
    columns the bound is zero. With d + T there are T choices. Each starts with a base of utility
    zero, and the bound is the best rival in that choice which has one itself.
    """


@dataclass(frozen=True)
class OrderedNormals(TruncatedNormals):
    """The latent variables of ordinal outcomes. ``outcome`` has the codes, and -1 in absent cells.

    ``scales`` is the covariance ``cov``, with each outcome's ``cutpoints`` beside it.
    """

    cov: TensorVariable
    cutpoints: TensorVariable


@dataclass(frozen=True)
class SystemNormals(OrderedNormals):
    """A system's latent outcomes. ``outcome`` has the ordinal codes, and then two more blocks.

    Those are the lower and the upper limits of the other cells, which meet at an exact outcome.
    """


@dataclass(frozen=True)
class RankedNormals(TruncatedNormals):
    """Utilities less the base's. ``outcome`` has d + 1 ranks, with NaN for what is not on offer."""


@dataclass(frozen=True)
class LogRates(LatentData):
    """A count panel's log rates. ``outcome`` holds the counts, and -1 in absent cells.

    ``scales`` is (4, N or 1): sigma_u, rho, sigma_e and the first period's sd.
    """

    gamma: bool
    free: tuple[int, ...]
    """The rows of ``scales`` that depend on parameters."""


@dataclass(frozen=True)
class PersonCoefficients(LatentData):
    """A mixed logit's coefficients, as normal variables. ``scales`` is their sd above their corr.

    ``mean`` has their K means, and then the cells of ``utilities`` if those are not None.
    ``outcome`` has each task's ``width`` codes or ranks; then for each cell whether it is on offer;
    then the cells' utility that is data; and then their K covariates.
    """

    kinds: tuple[int, ...]
    n_alternatives: int
    width: int
    utilities: TensorVariable | None
    """The part of utility that has fixed coefficients."""


@dataclass(frozen=True)
class ResidualKind:
    """Says what the method of simulated moments matches by default."""


@dataclass(frozen=True)
class Score(ResidualKind):
    """Residuals for simulated moments where the likelihood is exact: its score, the best moment.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> residuals = ps.extend.Score()
    """


@dataclass(frozen=True)
class Categories(ResidualKind):
    """Residuals for simulated moments: each outcome's indicator less its probability.

    Parameters
    ----------
    offered : TensorVariable
        Marks the outcomes that are possible.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> residuals = ps.extend.Categories(offered=pt.ones((10, 3), bool))
    """

    offered: TensorVariable


@dataclass(frozen=True)
class CountMoments(ResidualKind):
    """Residuals for simulated moments: counts and their products, less their exact means.

    Parameters
    ----------
    function : callable
        It takes the data's shape and the parameters' values. It returns the means m (N, T), with
        NaN in absent cells, and k (N or 1, T, T), such that the covariance is diag(m) + k m m'.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    Independent Poisson counts:

    >>> def moments(shape, values):
    ...     return np.exp(values.mu), np.zeros((1, shape[1], shape[1]))
    >>> residuals = ps.extend.CountMoments(moments)
    """

    function: Callable[[tuple[int, ...], Parameters[np.ndarray]], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class SimulatedMoments(ResidualKind):
    """Residuals for simulated moments: outcomes and their products, less their simulated means.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> residuals = ps.extend.SimulatedMoments()
    """


@dataclass(frozen=True)
class Past:
    """Units' ``observed`` outcomes, and the ``values`` of the parameters under which they arose."""

    observed: np.ndarray
    values: Parameters[np.ndarray]


@dataclass(frozen=True)
class Integration:
    """How a prediction is to be computed.

    Attributes
    ----------
    seed : int
        With the same seed and ``anchors``, a prediction must be smooth in the parameters.
    draws : int or None
        For each cell. None leaves them to the distribution.
    anchors : Parameters
        The values of the parameters at which a simulator should tune itself.
    derivatives : bool
        Whether ``Expected.derivatives`` will be used.
    past : Past or None
        What the prediction is given, for the same units, under ``learns_from_past``.
    thinning : int
        By how much the usual draws may be divided, as in a derivative of an average.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    A family's ``expected`` receives one, and asks it how many draws to use:

    >>> anchors = ps.extend.Parameters([np.zeros(3)], ["mu"])
    >>> ps.extend.Integration(seed=1, draws=None, anchors=anchors, thinning=4).count(usual=512)
    128
    """

    seed: int
    draws: int | None
    anchors: Parameters[np.ndarray]
    derivatives: bool = False
    past: Past | None = None
    thinning: int = 1

    def count(self, usual: int) -> int:
        """Return the draws for each cell: those asked for, or else the usual ones, thinned."""
        return self.draws or max(usual // self.thinning, min(usual, 32))


@dataclass(frozen=True)
class Expected:
    """A distribution's prediction for each cell.

    Attributes
    ----------
    mean : ndarray
        It has the data's shape, and then an axis over the outcomes: their probabilities, or with
        length 1 an expectation. Absent cells may hold anything.
    derivatives : dict, optional
        By parameter, a function from a change in it to the first-order change in ``mean``.
        Finite differences serve the parameters that are left out.
    draws : int
        Those used for each cell; 0 if the prediction is exact.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> ps.extend.Expected(mean=np.full((10, 2), 0.5)).draws
    0
    """

    mean: np.ndarray
    derivatives: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
    draws: int = 0
