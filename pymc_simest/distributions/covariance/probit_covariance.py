"""Identified covariance matrices for the multinomial probit, with their default priors."""

from numbers import Integral, Real

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import checks
from pymc_simest.distributions.covariance import matrix_priors
from pymc_simest.graph.values import is_random, unwrapped

STRUCTURES = ("full", "iid", "diagonal", "exchangeable", "ar1", "factor")


def _iid(d: int) -> np.ndarray:
    """Return the covariance of d differences of independent utilities with variance 1/2."""
    return (np.eye(d) + 1) / 2


def _wishart_settings(
    d: int, df: float | None, scale: ArrayLike | None
) -> tuple[float, np.ndarray]:
    df = d + 3 if df is None else df
    if not isinstance(df, Real) or not d - 1 < float(df) < np.inf:
        raise ValueError(f"df must be a number above {d - 1} for a proper prior; got {df!r}.")
    matrix = _iid(d) if scale is None else checks.as_numbers("scale", scale, "Give a matrix.")
    if matrix.ndim == 0:
        matrix = matrix * np.eye(d)
    if matrix.shape != (d, d):
        raise ValueError(
            f"scale has shape {matrix.shape}, but must be ({d}, {d}): it describes the "
            "utilities' differences from alternative 0."
        )
    valid = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
    if not valid or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(
            f"scale must be symmetric and positive definite; got {matrix.tolist()}. "
            "For a Cholesky factor L, give L @ L.T."
        )
    return float(df), np.linalg.cholesky(matrix)


def correlation(name: str, lowest: float, positive: bool = False) -> TensorVariable:
    """Record a correlation on (lowest, 1) whose prior density vanishes at both ends.

    With ``positive``, that prior is cut off at zero.
    """
    if positive:
        # PyMC starts at the Beta's mean, so that must lie above the cut.
        zero = lowest / (lowest - 1)
        prior = pm.Beta.dist(3.0 if zero < 0.5 else 4.0, 3.0)
        position = pm.Truncated(f"{name}_rho_unit", prior, lower=zero, upper=1.0)
    else:
        position = pm.Beta(f"{name}_rho_unit", 3.0, 3.0)
    return pm.Deterministic(f"{name}_rho", lowest + (1 - lowest) * position)


def ar1_matrix(name: str, n: int) -> TensorVariable:
    """Record a correlation rho, and return the (n, n) matrix of its powers by lag."""
    return powers_by_lag(correlation(name, -1.0), n)


def powers_by_lag(rho: TensorVariable, n: int) -> TensorVariable:
    """Return the (n, n) correlations of an AR(1)."""
    # The first two are written out, since the gradient of rho ** 0 is NaN at rho = 0.
    lag = np.arange(n)
    powers = pt.concatenate([pt.stack([pt.ones(()), rho]), rho ** np.arange(2.0, max(n, 3))])
    return powers[np.abs(lag[:, None] - lag)]


def _full(entries: TensorVariable, d: int) -> TensorVariable:
    chol = matrix_priors.unit_cholesky(entries, d)
    return chol @ chol.T


def _padded(matrix: TensorVariable, d: int) -> TensorVariable:
    return pt.zeros((d + 1, d + 1))[1:, 1:].set(matrix)


def wishart_behind(matrix: TensorVariable) -> TensorVariable | None:
    """Return the free variable of the full structure, if ``matrix`` is just its differences."""
    random = [v for v in ancestors([matrix]) if is_random(v)]
    if len(random) != 1 or not isinstance(
        random[0].owner.op, matrix_priors.NormalisedWishartCholeskyRV
    ):
        return None
    d = random[0].owner.inputs[-1].type.shape[-1]
    return random[0] if equal_computations([matrix], [_full(random[0], d)]) else None


def differences(cov: TensorVariable) -> TensorVariable:
    """Return the covariance of the differences from utility 0, in a form that can be recognised."""
    inner = unwrapped(cov)
    if (
        inner.ndim == 2
        and inner.owner
        and len(inner.owner.inputs) > 1
        and None not in inner.type.shape
    ):
        matrix, d = inner.owner.inputs[1], inner.type.shape[-1] - 1
        if matrix.type.shape == (d, d) and equal_computations([inner], [_padded(matrix, d)]):
            return matrix
    return checks.difference(cov)[..., 1:, 1:]


def _structured(
    name: str, structure: str, d: int, wishart: tuple[float, np.ndarray], n_factors: int
) -> TensorVariable:
    """Create the structure's variables; return the differences' covariance up to scale."""
    if structure == "iid" or d == 1:
        return pt.as_tensor(_iid(d))
    if structure == "full":
        return _full(matrix_priors.NormalisedWishartCholesky(f"{name}_chol", *wishart), d)
    if structure == "diagonal":
        share = pm.Dirichlet(f"{name}_share", np.full(d + 1, 4.0))
        return share[0] + share[1:] * np.eye(d)
    if structure == "exchangeable":
        return np.eye(d) + correlation(name, -1 / (d - 1)) * (1 - np.eye(d))
    if structure == "ar1":
        return checks.difference(ar1_matrix(name, d + 1))[1:, 1:]
    columns, rows = np.triu_indices(n_factors, m=d)
    leaders = np.searchsorted(columns, columns)
    loadings = matrix_priors.unpack(
        matrix_priors.Loadings(f"{name}_loadings", 1.0, leaders), rows, columns
    )
    return _iid(d) + loadings @ loadings.T


def ProbitCovariance(
    name: str,
    n_alternatives: int,
    *,
    structure: str = "full",
    df: float | None = None,
    scale: ArrayLike | None = None,
    n_factors: int | None = None,
    dims: tuple[str, str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add an identified (J, J) covariance of utilities to a model, recorded under ``name``.

    Choices reveal neither the level nor the scale of utility. So row and column 0 are zero,
    the rest is the covariance of the differences from alternative 0, and entry [1, 1] is 1.

    Parameters
    ----------
    name : str
        The matrix's name, and the prefix of the free variables behind it.
    n_alternatives : int
        J. With two alternatives nothing is left to estimate, whatever the structure.
    structure : str
        ``"full"``: unrestricted; an inverse Wishart divided by its first element.
        ``"iid"``: independent utilities of equal variance.
        ``"diagonal"``: independent utilities, each with its own variance.
        ``"exchangeable"``: differences of unit variance with one common correlation.
        ``"ar1"``: utilities j and k have correlation ``rho ** abs(j - k)``.
        ``"factor"``: iid utilities plus ``n_factors`` common factors.
    df : float, optional
        Degrees of freedom of the full structure's prior. The default is J + 2.
    scale : array_like, shape (J - 1, J - 1), optional
        Scale matrix of that prior; only its shape matters, not its size, and a number means
        the identity. The default is the iid structure's, which favours no alternative.
    n_factors : int, optional
        For the factor structure: 1 (the default) to J - 2.
    dims : pair of str, optional
        Names of the two dimensions, each of length J.
    model : pymc.Model, optional
        The default is the model in context.

    Returns
    -------
    TensorVariable
        The (J, J) matrix, for the ``cov`` of a :class:`MultinomialProbit`.

    References
    ----------
    [Stern1999]_, section 1.1. In the manual: :doc:`/multinomial-probit`.

    Examples
    --------
    >>> with pm.Model():
    ...     cov = ps.ProbitCovariance("cov", 3, structure="iid")
    >>> print(cov.eval())
    [[0.  0.  0. ]
     [0.  1.  0.5]
     [0.  0.5 1. ]]
    """
    if not isinstance(n_alternatives, Integral) or n_alternatives < 2:
        raise ValueError(f"n_alternatives must be an integer, 2 or more; got {n_alternatives!r}.")
    if structure not in STRUCTURES:
        raise ValueError(f"structure must be one of {list(STRUCTURES)}; got {structure!r}.")
    options = (("df", df, "full"), ("scale", scale, "full"), ("n_factors", n_factors, "factor"))
    for option, value, owner in options:
        if value is not None and structure != owner:
            raise ValueError(
                f"{option} applies to structure={owner!r}, not {structure!r}: omit it."
            )
    d, n_factors = int(n_alternatives) - 1, 1 if n_factors is None else n_factors
    if not isinstance(n_factors, Integral) or not 1 <= n_factors <= max(d - 1, 1):
        raise ValueError(
            f"n_factors must be an integer from 1 to {max(d - 1, 1)}, as {d + 1} alternatives "
            f"identify no more; got {n_factors!r}."
        )
    wishart = _wishart_settings(d, df, scale)
    with pm.modelcontext(model):
        matrix = _structured(name, structure, d, wishart, n_factors)
        if structure not in ("full", "iid", "exchangeable"):
            # Setting the entry, where dividing would leave rounding noise in its derivative.
            matrix = (matrix / matrix[0, 0])[0, 0].set(1.0)
        return pm.Deterministic(name, _padded(matrix, d), dims=dims)
