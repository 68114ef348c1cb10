"""Identified correlations across outcomes, and covariances of utilities across periods."""

from numbers import Real

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.covariance import matrix_priors
from pymc_simest.distributions.covariance.probit_covariance import (
    ProbitCovariance,
    ar1_matrix,
    correlation,
)
from pymc_simest.simulators.toolbox import require_count

_FEWEST = {"full": 1, "exchangeable": 2, "effect": 2, "ar1": 2, "effect+ar1": 3, "factor": 3}
_FEWEST_PERIODS = {"effect+ar1": 3, "effect": 2, "ar1": 2}


def _check_structure(structure: str, fewest: dict[str, int], argument: str, n: int) -> None:
    require_count(argument, n, 1)
    if structure not in fewest:
        raise ValueError(f"structure must be one of {list(fewest)}; got {structure!r}.")
    if n < fewest[structure]:
        raise ValueError(
            f"structure={structure!r} is not identified with {argument}={n}: it needs "
            f"{fewest[structure]} or more. Choose a simpler one."
        )


def _lkj(name: str, n: int, eta: float, pairs: np.ndarray | None = None) -> TensorVariable:
    """Build an LKJ matrix from independent partial correlations (a C-vine).

    Those of all but the marked ``pairs`` are 0.
    """
    if n == 1:
        return pt.ones((1, 1))
    rows, columns = np.nonzero(np.tril(np.ones((n, n)) if pairs is None else pairs, -1))
    shape = eta + (n - 2 - columns) / 2
    position = pm.Beta(f"{name}_partial_unit", shape, shape)
    partial, log_left = (
        pt.zeros((n, n))[rows, columns].set(x)
        for x in (2 * position - 1, pt.log(4 * position * (1 - position)))
    )
    chol = (partial + np.eye(n)) * pt.exp(log_left @ np.tri(n, k=-1).T / 2)
    return chol @ chol.T * (1 - np.eye(n)) + np.eye(n)


class RevealedCorrelations:
    """A correlation matrix of which the data reveal only the marked pairs.

    The variables with the most pairs come first. An unrevealed pair is then taken to be independent
    given those, which keeps the matrix valid.
    """

    def __init__(self, revealed: np.ndarray) -> None:
        self.pairs = np.nonzero(np.triu(revealed, 1))
        self._order = np.argsort(-revealed.sum(axis=1), kind="stable")
        self._sorted = revealed[np.ix_(self._order, self._order)]

    def prior(self, name: str, dims: str) -> TensorVariable:
        """Add the revealed correlations under an LKJ prior, as a vector."""
        matrix, place = _lkj(name, len(self._order), 2.0, self._sorted), np.argsort(self._order)
        return pm.Deterministic(name, matrix[place[self.pairs[0]], place[self.pairs[1]]], dims=dims)

    def matrix(self, correlations: TensorVariable) -> TensorVariable:
        """Return the whole matrix, given that vector."""
        size, order, place = len(self._order), self._order, np.argsort(self._order)
        upper = pt.zeros((size, size))[self.pairs].set(correlations)
        matrix = upper + upper.T + np.eye(size)
        if self._sorted.all():
            return matrix
        rest, whole = matrix[order][:, order], 0.0
        for k in range(size):  # Cholesky's steps, which leave out the unrevealed pairs
            column = rest[:, k] * (self._sorted[:, k] & (np.arange(size) >= k))
            part = column[:, None] * column / column[k]
            rest, whole = rest - part, whole + part
        return whole[place][:, place]  # type: ignore[index]


def _factors(name: str, n: int, count: int, dims: tuple[str, str] | None) -> TensorVariable:
    """Build the correlations of errors that are common factors plus independent noise."""
    require_count("n_factors", count, 1)
    # Ledermann's bound: the loadings may not outnumber the correlations.
    if count > (most := int((2 * n + 1 - np.sqrt(8 * n + 1)) / 2)):
        raise ValueError(f"n_factors is {count}, but {n} outcomes identify at most {most}.")
    columns, rows = np.triu_indices(count, m=n)
    free = matrix_priors.Loadings(f"{name}_unscaled", 1.0, np.searchsorted(columns, columns))
    loadings = matrix_priors.unpack(free, rows, columns)
    loadings /= pt.sqrt(1 + pt.sqr(loadings).sum(axis=1, keepdims=True))
    if dims:
        pm.modelcontext(None).add_coord(f"{name}_factor", range(1, count + 1))
    pm.Deterministic(f"{name}_loadings", loadings, dims=dims and (dims[0], f"{name}_factor"))
    return loadings @ loadings.T * (1 - np.eye(n)) + np.eye(n)


def ProbitCorrelation(
    name: str,
    n: int,
    *,
    structure: str = "full",
    eta: float | None = None,
    n_factors: int | None = None,
    dims: tuple[str, str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add an (n, n) correlation matrix to a model, recorded under ``name``.

    Parameters
    ----------
    name : str
        The matrix's name, and the prefix of the variables behind it.
    n : int
        The number of outcomes, periods or coefficients.
    structure : str
        ``"full"``: unrestricted, under an LKJ prior.
        ``"exchangeable"``: one correlation ``<name>_rho``.
        ``"effect"``: the same, but not negative, as it is a random effect's share of the variance.
        ``"ar1"``: ``rho ** lag``.
        ``"effect+ar1"``: ``share + (1 - share) * rho ** lag``, with ``<name>_share`` the
        effect's part of the variance.
        ``"factor"``: the products of ``<name>_loadings``, which are each error's correlations with
        a few common factors. It suits many outcomes.
    eta : float, optional
        The LKJ prior's shape. The default, 2, vanishes at singular matrices; 1 is uniform.
    n_factors : int, optional
        For the factor structure; the default is 1.
    dims : pair of str, optional
        Names of the two dimensions, each of length n.
    model : pymc.Model, optional
        The default is the model in context.

    Returns
    -------
    TensorVariable
        The (n, n) matrix.

    References
    ----------
    In the manual: :doc:`/multivariate-probit`.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     corr = ps.ProbitCorrelation("corr", 3, structure="ar1")
    >>> print(corr.eval({model["corr_rho"]: 0.5}))
    [[1.   0.5  0.25]
     [0.5  1.   0.5 ]
     [0.25 0.5  1.  ]]
    """
    _check_structure(structure, _FEWEST, "n", n)
    if eta is not None and structure != "full":
        raise ValueError(f"eta applies to structure='full', not {structure!r}: omit it.")
    if n_factors is not None and structure != "factor":
        raise ValueError(f"n_factors applies to structure='factor', not {structure!r}: omit it.")
    if not isinstance(eta, Real | None) or not (eta is None or 0 < eta < np.inf):
        raise ValueError(f"eta must be a positive number; got {eta!r}.")
    with pm.modelcontext(model):
        if structure == "full":
            matrix = _lkj(name, n, eta or 2.0)
        elif structure == "factor":
            matrix = _factors(name, n, 1 if n_factors is None else n_factors, dims)
        elif structure in ("exchangeable", "effect"):
            rho = correlation(name, -1 / (n - 1), positive=structure == "effect")
            matrix = np.eye(n) + rho * (1 - np.eye(n))
        else:
            matrix = ar1_matrix(name, n)
            if structure == "effect+ar1":
                matrix += pm.Beta(f"{name}_share", 2.0, 2.0) * (1 - matrix)
        return pm.Deterministic(name, matrix, dims=dims)


def MultiperiodCovariance(
    name: str,
    n_alternatives: int,
    n_periods: int,
    *,
    structure: str = "effect+ar1",
    within: str = "full",
    dims: tuple[str, str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add an identified (T J, T J) covariance of utilities over periods to a model.

    The block for periods t and s is ``effect + rho ** abs(t - s) * within``. The model records
    these parts as ``<name>_effect``, ``<name>_rho`` and ``<name>_within``. Both matrices are
    (J, J), and describe the utilities' differences from alternative 0.

    Parameters
    ----------
    structure : str
        ``"effect+ar1"``; ``"effect"``, where rho is 0; or ``"ar1"``, without the effect.
    within : str
        The :func:`ProbitCovariance` structure of one period's errors. It sets the scale.
    dims : pair of str, optional
        Names of the two matrices' dimensions, each of length J.
    name : str
        The prefix of the variables that are added to the model.
    n_alternatives, n_periods : int
        J and T.
    model : pymc.Model, optional
        The default is the model in context.

    Returns
    -------
    TensorVariable
        The (T J, T J) matrix, for the ``cov`` of a :class:`MultiperiodProbit`.

    References
    ----------
    In the manual: :doc:`/multinomial-probit`.

    Examples
    --------
    >>> with pm.Model():
    ...     cov = ps.MultiperiodCovariance("cov", n_alternatives=3, n_periods=4)
    >>> pm.draw(cov).shape
    (12, 12)
    """
    _check_structure(structure, _FEWEST_PERIODS, "n_periods", n_periods)
    with pm.modelcontext(model):
        errors = ProbitCovariance(f"{name}_within", n_alternatives, structure=within, dims=dims)
        lasting = ar1_matrix(name, n_periods) if "ar1" in structure else np.eye(n_periods)
        blocks: TensorVariable = lasting[:, None, :, None] * errors[:, None, :]
        if "effect" in structure:
            d = n_alternatives - 1
            sd = pm.HalfNormal(f"{name}_effect_sd", 1.0, shape=d)
            effect = sd[:, None] * _lkj(f"{name}_effect", d, 2.0) * sd
            effect = pt.zeros((d + 1, d + 1))[1:, 1:].set(effect)
            blocks += pm.Deterministic(f"{name}_effect", effect, dims=dims)[:, None, :]
    return blocks.reshape((n_periods * n_alternatives,) * 2)
