"""The two random variables behind ``ProbitCovariance`` that PyMC does not have."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from scipy.special import gammaln, multigammaln

from pymc_simest._compat import default_transform, draw


def unpack(entries: TensorVariable, rows: np.ndarray, columns: np.ndarray) -> TensorVariable:
    """Place the last axis of ``entries`` at (rows, columns) in a matrix of zeros."""
    shape = (rows.max() + 1, columns.max() + 1)
    matrix = pt.zeros((*(entries.shape[k] for k in range(entries.ndim - 1)), *shape))
    return matrix[..., rows, columns].set(entries)


def free_entries(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Index a lower triangle row by row, without its first entry."""
    rows, columns = np.tril_indices(d)
    return rows[1:], columns[1:]


def unit_cholesky(entries: TensorVariable, d: int) -> TensorVariable:
    """Build the lower triangular matrix that starts with 1 and goes on with ``entries``."""
    return unpack(entries, *free_entries(d)) + np.diag(np.arange(d) == 0).astype(float)


def _batch(size: TensorVariable) -> list[TensorVariable]:
    return [] if rv_size_is_none(size) else [size[k] for k in range(size.type.shape[0])]


def _length(constant: TensorVariable) -> int:
    return constant.type.shape[-1]


class NormalisedWishartCholeskyRV(SymbolicRandomVariable):
    """The free entries of the Cholesky factor of W / W[0, 0], where W is inverse Wishart."""

    name = "normalised_wishart_cholesky"
    extended_signature = "[rng],[size],(),(d,d)->[rng],(n)"
    _print_name = ("NormalisedInvWishartCholesky", "\\operatorname{NormalisedInvWishartCholesky}")

    @classmethod
    def rv_op(
        cls,
        df: TensorVariable,
        scale_chol: TensorVariable,
        *,
        size: TensorVariable | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        outer = normalize_rng_param(rng), normalize_size_param(size), df, scale_chol
        rng, size, df, scale_chol = inner = [x.type() for x in outer]
        d, batch = _length(scale_chol), _batch(size)
        # Bartlett's decomposition, with the degrees rising so that the inverse is lower too.
        rng, squares = draw(
            pt.random.gamma, (df - d + 1 + np.arange(d)) / 2, scale=2.0, size=(*batch, d), rng=rng
        )
        rng, normals = draw(pt.random.normal, size=(*batch, d, d), rng=rng)
        root = normals * np.tri(d, k=-1) + pt.sqrt(squares)[..., None] * np.eye(d)
        chol = scale_chol @ pt.linalg.solve_triangular(root, np.eye(d), lower=True, b_ndim=2)
        entries = (chol / chol[..., :1, :1])[(..., *free_entries(d))]
        return cls(inputs=inner, outputs=[rng, entries.astype(pytensor.config.floatX)])(*outer)


class NormalisedWishartCholesky(Continuous):
    """The prior of the full structure; ``df`` and ``scale_chol`` are numbers, not expressions."""

    rv_type = NormalisedWishartCholeskyRV
    rv_op = NormalisedWishartCholeskyRV.rv_op

    @classmethod
    def dist(cls, df: float, scale_chol: np.ndarray, **kwargs: object) -> TensorVariable:
        return super().dist([pt.as_tensor(np.float64(df)), pt.as_tensor(scale_chol)], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, df: TensorVariable, scale_chol: TensorVariable
    ) -> TensorVariable:
        entries = (scale_chol / scale_chol[0, 0])[free_entries(_length(scale_chol))]
        return pt.full((*_batch(size), entries.shape[0]), entries.astype(rv.dtype))

    def logp(
        value: TensorVariable, df: TensorVariable, scale_chol: TensorVariable
    ) -> TensorVariable:
        # Integrating W[0, 0] out leaves |C|^-(df + d + 1)/2 tr(S C^-1)^(-df d / 2) for
        # C = L L', and the change from C to L adds 2 L[k, k]^(d - k) for each k >= 1.
        d, nu, root = _length(scale_chol), float(df.data), scale_chol.data
        rows, columns = free_entries(d)
        diagonal = value[..., np.flatnonzero(rows == columns)]
        whitened = pt.linalg.solve_triangular(unit_cholesky(value, d), root, lower=True, b_ndim=2)
        constant = nu * np.log(np.diag(root)).sum() + (d - 1) * np.log(2)
        constant += gammaln(nu * d / 2) - multigammaln(nu / 2, d)
        logp = constant - ((nu + 1 + np.arange(1, d)) * pt.log(diagonal)).sum(axis=-1)
        logp -= nu * d / 2 * pt.log(pt.sqr(whitened).sum(axis=(-2, -1)))
        return pt.switch(pt.all(diagonal > 0, axis=-1), logp, -np.inf)


class LogDiagonal(Transform):
    """Takes logarithms of the diagonal entries of a packed Cholesky factor."""

    name = "logdiag"
    ndim_supp = 1

    def __init__(self, d: int) -> None:
        rows, columns = free_entries(d)
        self.diagonal = np.flatnonzero(rows == columns)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        diagonal = pt.as_tensor(value)[..., self.diagonal]
        return diagonal.set(pt.log(diagonal))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        diagonal = pt.as_tensor(value)[..., self.diagonal]
        return diagonal.set(pt.exp(diagonal))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value[..., self.diagonal].sum(axis=-1)


@default_transform.register(NormalisedWishartCholeskyRV)
def _log_diagonal(op: Op, rv: TensorVariable) -> Transform:
    return LogDiagonal(_length(rv.owner.inputs[-1]))


def _fold(loadings: TensorVariable, leaders: TensorVariable) -> TensorVariable:
    return pt.switch(loadings[..., leaders] < 0, -loadings, loadings)


class LoadingsRV(SymbolicRandomVariable):
    """Normal factor loadings, each factor signed so that its leading loading is positive."""

    name = "loadings"
    extended_signature = "[rng],[size],(),(n)->[rng],(n)"
    _print_name = ("SignedNormalLoadings", "\\operatorname{SignedNormalLoadings}")

    @classmethod
    def rv_op(
        cls,
        sigma: TensorVariable,
        leaders: TensorVariable,
        *,
        size: TensorVariable | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        outer = normalize_rng_param(rng), normalize_size_param(size), sigma, leaders
        rng, size, sigma, leaders = inner = [x.type() for x in outer]
        rng, normals = draw(pt.random.normal, size=(*_batch(size), _length(leaders)), rng=rng)
        loadings = _fold(sigma * normals, leaders).astype(pytensor.config.floatX)
        return cls(inputs=inner, outputs=[rng, loadings])(*outer)


class Loadings(Continuous):
    """The prior of the factor structure; loading k takes its sign from ``leaders[k]``."""

    rv_type = LoadingsRV
    rv_op = LoadingsRV.rv_op

    @classmethod
    def dist(cls, sigma: float, leaders: np.ndarray, **kwargs: object) -> TensorVariable:
        return super().dist([pt.as_tensor(np.float64(sigma)), pt.as_tensor(leaders)], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, sigma: TensorVariable, leaders: TensorVariable
    ) -> TensorVariable:
        # Not zero, where the likelihood's gradient vanishes by symmetry.
        leading = pt.eq(leaders, np.arange(_length(leaders)))
        start = (sigma * pt.switch(leading, 0.5, 0.1)).astype(rv.dtype)
        return pt.full((*_batch(size), _length(leaders)), start)

    def logp(
        value: TensorVariable, sigma: TensorVariable, leaders: TensorVariable
    ) -> TensorVariable:
        leading = np.unique(leaders.data)
        logp = (-0.5 * pt.sqr(value / sigma) - pt.log(sigma * np.sqrt(2 * np.pi))).sum(axis=-1)
        inside = pt.all(value[..., leading] >= 0, axis=-1)
        return pt.switch(inside, logp + len(leading) * np.log(2), -np.inf)


class Fold(Transform):
    """Lets a search pass through a leading loading of zero, where a bound would trap it.

    Each factor's two signs map to one value, so each copy carries half the density.
    """

    name = "unsigned"
    ndim_supp = 1

    def __init__(self, leaders: np.ndarray) -> None:
        self.leaders = leaders

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return _fold(pt.as_tensor(value), self.leaders)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.zeros_like(value[..., 0]) - len(np.unique(self.leaders)) * np.log(2)


@default_transform.register(LoadingsRV)
def _fold_signs(op: Op, rv: TensorVariable) -> Transform:
    return Fold(rv.owner.inputs[-1].data)
