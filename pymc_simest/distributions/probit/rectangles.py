"""Differentiable log-probabilities of normal rectangles, and choices stated as rectangles."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest.distributions import checks
from pymc_simest.graph.batch import Batch, stretchable
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.kernel_op import DRAWS, LogProbOp, anchor
from pymc_simest.graph.values import current_shape, is_data, typical_value
from pymc_simest.kernels.mvn import rectangle_kernel
from pymc_simest.simulators.normal import check_covariance
from pymc_simest.simulators.settings import GHK, Simulator
from pymc_simest.simulators.textbook import Frequency, normal_simulator

_USUAL_SIZE = 16  # sets the draws where a symbolic dimension is unknown


class RectangleLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.mvn.rectangle_kernel` for GHK."""

    differentiable = ("lower", "upper", "cov")
    arguments: ClassVar = {
        **dict.fromkeys(differentiable, "float64"),
        **dict.fromkeys(("anchor_lower", "anchor_upper", "anchor_cov"), "float64"),
        **DRAWS,
    }
    kernel = staticmethod(partial(rectangle_kernel, True))


class TextbookLogProb(RectangleLogProb):
    """The same, for the other simulators."""

    kernel = staticmethod(partial(rectangle_kernel, False))


class FrequencyLogProb(TextbookLogProb):
    """The same, without a gradient."""

    def pullback(self, *variables: Sequence[Variable]) -> list[Variable]:
        # On NotImplementedError, pm.sample would turn to another sampler without saying why.
        raise ValueError(
            "The Frequency simulator counts draws, so it is a step function of the parameters: "
            "its gradient is zero almost everywhere, and its logarithm is often -inf. NUTS and "
            "fit_msl need a smooth simulator, such as GHK or Stern."
        )


def _as_covariance(cov: TensorLike, remedy: str) -> tuple[TensorVariable, tuple[int | None, ...]]:
    """Convert a square matrix, check it if it is data, and return it with its shape."""
    cov = checks.as_tensor("cov", cov, remedy)
    shape = current_shape(cov)
    if cov.ndim < 2 or len(set(shape[-2:]) - {None}) > 1:
        raise ValueError(f"cov has shape {shape}, which is not square. {remedy}")
    if is_data(cov):
        check_covariance(np.asarray(typical_value(cov)))
    checks.refuse_factor("cov", cov)
    return cov, shape


def rectangle_logp(
    lower: TensorVariable,
    upper: TensorVariable,
    cov: TensorVariable,
    simulator: Simulator,
    size: int | None,
) -> TensorVariable:
    """Return log P(lower < X < upper) for X ~ N(0, cov), with draws for ``size`` dimensions."""
    units = Batch((lower, 1), (upper, 1), (cov, 2))
    event = {
        "lower": units.rows(lower, 1),
        "upper": units.rows(upper, 1),
        "cov": units.rows(cov, 2, share=True),
    }
    anchors = {f"anchor_{name}": anchor(x) for name, x in event.items()}
    op: type[LogProbOp] = FrequencyLogProb if isinstance(simulator, Frequency) else TextbookLogProb
    op = RectangleLogProb if isinstance(simulator, GHK) else op
    logp = op(DrawPlan(simulator, size or _USUAL_SIZE)).apply(**event, **anchors)[0]
    return units.restore(logp)


def choice_rectangle(
    choice: TensorVariable,
    mu: TensorVariable,
    cov: TensorVariable,
    offered: TensorVariable,
    size: int,
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """State that in no period a rival beats the choice, as limits and a covariance.

    ``choice`` is (N, T); ``mu`` and ``offered`` are (N, T, J), with J = ``size``; ``cov`` is
    (1 or N, T J, T J). A period in which nothing is offered sets no limit.
    """
    (n_units, n_periods), eye = choice.shape, pt.as_tensor(np.eye(size))
    chosen = pt.clip(pt.switch(pt.isnan(choice), -1, choice), 0, size - 1).astype("int64")
    rivals = eye[np.arange(size - 1) + (chosen[..., None] <= np.arange(size - 1))]
    own, offered = eye[chosen], pt.neq(offered, 0)
    contrast = rivals - own[:, :, None, :]
    upper = -(contrast * pt.switch(offered, mu, 0)[:, :, None, :]).sum(axis=-1)
    upper = pt.switch((rivals * offered[:, :, None, :]).any(axis=-1), upper, np.inf)
    possible = (pt.eq(choice, chosen) & (own * offered).any(axis=-1)) | ~offered.any(axis=-1)
    upper = pt.switch(possible[..., None], upper, -np.inf).reshape((n_units, -1))
    blocks = contrast[:, :, :, None, :] * pt.eye(n_periods)[:, None, :, None]
    blocks = blocks.reshape((n_units, n_periods * (size - 1), n_periods * size))
    return pt.full(upper.shape, -np.inf), upper, blocks @ cov @ blocks.swapaxes(1, 2)


def latent_utilities(
    choice: TensorVariable, mu: TensorVariable, offered: TensorVariable, size: int
) -> tuple[TensorVariable, TensorVariable]:
    """Return the means of the differences from alternative 0, and the side that each utility is on.

    ``mu`` and ``offered`` have a last axis over ``size`` alternatives, which ``choice`` lacks.
    """
    mu = pt.switch(offered, mu, 0)
    # Any mean will do for what is not on offer; these add the least to the complete data.
    average = mu.sum(axis=-1, keepdims=True) / pt.maximum(offered.sum(axis=-1, keepdims=True), 1)
    level = pt.switch(offered[..., :1], mu[..., :1], average)
    chosen = pt.eq(choice[..., None], np.arange(size))
    return pt.switch(offered, mu - level, 0)[..., 1:], offered * (2.0 * chosen - 1)


def mvn_logprob(
    lower: TensorLike | None,
    upper: TensorLike | None,
    mu: TensorLike,
    cov: TensorLike,
    *,
    simulator: Simulator | None = None,
) -> TensorVariable:
    """Return log P(lower < X < upper) for X ~ N(mu, cov), as a PyTensor expression.

    It is differentiable in all four arguments. An empty rectangle, a NaN or a covariance that
    is not positive definite gives -inf. Each member of a batch has its own fixed draws.

    Parameters
    ----------
    lower, upper : tensor_like, shape (..., d), or None
        The limits, which may be infinite. None is no limit, so ``lower=None`` gives the CDF.
    mu : tensor_like, shape (..., d)
        The mean.
    cov : tensor_like, shape (..., d, d)
        The covariance. The leading axes of all four arguments broadcast, and give a batch of
        results.
    simulator : GHK, Stern, TruncatedImportance or Frequency, optional
        The default is ``GHK()``.

    Returns
    -------
    TensorVariable
        The simulated log-probability, with the shape of the batch.

    References
    ----------
    [Stern1999]_, section 2.2. In the manual: :doc:`/simulator`.

    Examples
    --------
    Under a correlation of 1/2, a quadrant has the probability 1/3:

    >>> cov = np.array([[1, 0.5], [0.5, 1]])
    >>> print(np.exp(ps.mvn_logprob(0, None, 0, cov).eval()).round(4))
    0.3333
    """
    simulator = normal_simulator(simulator)
    cov, cov_shape = _as_covariance(cov, "Give a covariance matrix, or a stack of them.")
    given = {
        "lower": -np.inf if lower is None else lower,
        "upper": np.inf if upper is None else upper,
    }
    tensors, shape = [], cov_shape[:-1]
    for argument, value in (*given.items(), ("mu", mu)):
        tensors.append(x := checks.as_tensor(argument, value, "Give numbers."))
        own = current_shape(x)
        pairs = list(zip(own[::-1], shape[::-1], strict=False))
        if any(a != b and not {a, b} & {1, None} for a, b in pairs) or (
            pairs and pairs[0][1] == 1 and pairs[0][0] not in (1, None)
        ):
            raise ValueError(
                f"{argument} has shape {own}, which does not match cov's {cov_shape} or the "
                "other arguments. The last axis is the variable."
            )
        merged = [b if a == 1 or (a is None and b != 1) else a for a, b in pairs][::-1]
        shape = (*max(own, shape, key=len)[: -len(pairs) or None], *merged) if pairs else shape
    lower, upper, mu = (stretchable(x, shape) for x in tensors)
    mu = mu + pt.zeros(cov.type.shape[-1] or cov.shape[-1])
    size = shape[-1]
    return rectangle_logp(lower - mu, upper - mu, stretchable(cov, (*shape, None)), simulator, size)
