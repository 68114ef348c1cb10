"""Fixed uniforms for each unit, and their differentiable maps to a latent distribution."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar.math import BetaIncInv, GammaIncCInv, GammaIncInv
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_simest.graph.kernel_op import DRAWS, KernelOp
from pymc_simest.graph.values import held
from pymc_simest.kernels.sheet import uniform_kernel


class UnitUniforms(KernelOp):
    """Wraps :func:`~pymc_simest.kernels.sheet.uniform_kernel`."""

    arguments: ClassVar = {"shape": "int64", **DRAWS}
    kernel = staticmethod(uniform_kernel)

    def n_units(self, node: Apply) -> TensorVariable:
        return node.inputs[self.position("shape")][0]

    def most_draws(self, cells: float) -> float:
        return min(2**21, 2**23 / cells)  # every cell's draws are in memory at once

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, self.tensors(inputs), [pt.dtensor3(), pt.dmatrix()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False] for _ in node.inputs]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [DisconnectedType()() for _ in inputs]


def normal_quantile(uniform: TensorVariable) -> TensorVariable:
    """Turn uniforms into standard normals."""
    return -np.sqrt(2) * pt.erfcinv(2 * uniform)


def normal_cdf(normal: TensorVariable) -> TensorVariable:
    """Turn standard normals into uniforms, which are neither 0 nor 1."""
    return pt.clip(pt.erfc(-normal / np.sqrt(2)) / 2, 1e-300, 1 - 2.0**-53)


def is_student(rv: TensorVariable) -> bool:
    """Say whether a distribution is drawn by the smooth map below, and not by its quantiles."""
    return isinstance(rv.owner.op, pm.StudentT | pm.HalfStudentT)


def _student(
    z: TensorVariable, nu: TensorVariable, mu: TensorVariable, sigma: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Map z to t with log(1 + t^2 / nu) = z^2 / nu, and weigh it so that t is exactly Student's.

    The true quantile function takes a hundred times as long, and has no derivative in nu.
    """
    x = pt.clip(z**2 / nu, 1e-100, 300)
    stretch = pt.expm1(x) / x
    log_weight = _log_gamma_ratio(nu / 2) + (x - pt.log(stretch)) / 2
    valid = (nu > 0) & (sigma >= 0)
    return pt.switch(valid, mu + sigma * z * pt.sqrt(stretch), np.nan), log_weight


def _log_gamma_ratio(a: TensorVariable) -> TensorVariable:
    """Return log(Gamma(a + 1/2) / (Gamma(a) sqrt(a))), without cancellation at large a."""
    small = pt.minimum(a, 50.0)
    series = (-1 / 8 + (1 / 192 - 1 / (640 * a**2)) / a**2) / a
    return pt.switch(
        a < 50, pt.gammaln(small + 0.5) - pt.gammaln(small) - pt.log(small) / 2, series
    )


def _with_shape_gradients(quantile: TensorVariable) -> TensorVariable:
    """Give inverse incomplete gamma and beta functions the derivatives that PyTensor lacks."""
    replacements = {}
    for variable in ancestors([quantile]):
        op: Elemwise = variable.owner.op if variable.owner else None
        if isinstance(getattr(op, "scalar_op", None), BetaIncInv | GammaIncInv | GammaIncCInv):
            *shapes, p = variable.owner.inputs
            fixed = [held(a.astype("float64")) for a in shapes]
            patched = op(*fixed, p)
            for k, a in enumerate(fixed):
                up, down = (op(*fixed[:k], a * (1 + h), *fixed[k + 1 :], p) for h in (1e-5, -1e-5))
                slope = held((up - down) / (2e-5 * a))  # NaN in a branch that is not taken
                patched += (shapes[k] - a) * pt.switch(pt.abs(slope) < np.inf, slope, 0)
            replacements[variable] = patched
    return graph_replace(quantile.copy(), replacements) if replacements else quantile


def from_normals(
    name: str, rv: TensorVariable, normal: TensorVariable, uniform: TensorVariable
) -> tuple[TensorVariable, TensorVariable | None]:
    """Return draws of ``rv`` from standard normals of its shape, and their log-weights or None.

    ``uniform`` is their CDF. Invalid parameters give NaN, or fail a check.
    """
    op = rv.owner.op
    if isinstance(op, pm.Normal | pm.LogNormal):
        mu, sigma = op.dist_params(rv.owner)
        draws = mu + pt.switch(sigma > 0, sigma, np.nan) * normal
        return draws if isinstance(op, pm.Normal) else pt.exp(draws), None
    if isinstance(op, pm.StudentT):
        return _student(normal, *op.dist_params(rv.owner))
    if isinstance(op, pm.HalfStudentT):
        nu, sigma = op.dist_params(rv.owner)
        return _student(normal_quantile(1 - (1 - uniform) / 2), nu, 0.0, sigma)
    if isinstance(op, pm.MvNormal):
        mu, cov = op.dist_params(rv.owner)
        return mu + (pt.linalg.cholesky(cov) * normal[..., None, :]).sum(axis=-1), None
    try:
        return _with_shape_gradients(pm.icdf(rv, uniform)), None
    except NotImplementedError as error:
        raise ValueError(
            f"latent[{name!r}] has no inverse CDF in PyMC. Use pm.Uniform.dist() or "
            "pm.Normal.dist() for it, and transform the draws inside logp and dist."
        ) from error
