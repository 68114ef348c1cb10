"""The kernels under JAX: a callback gives each value, and with it the kernel's own gradient."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.jax.dispatch import jax_funcify

from pymc_simest._compat import PullbackOp
from pymc_simest.graph.kernel_op import Anchor, KernelOp, LogProbOp
from pymc_simest.graph.quantiles import UnitUniforms
from pymc_simest.graph.values import Held, typical_value

Function = Callable[..., jax.Array | Sequence[jax.Array]]


def _callback(
    op: KernelOp, shapes: Sequence[tuple[int, ...]], inputs: Sequence[jax.Array]
) -> list[jax.Array]:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError("Under JAX the kernels need 64 bits. Set PyTensor's floatX to 'float64'.")
    kernel = op.kernel()

    def run(*arrays: jax.Array) -> list[np.ndarray]:
        own = map(np.array, arrays, op.arguments.values())
        return list(kernel(*map(np.ascontiguousarray, own), op.flag)[: len(shapes)])

    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    return jax.pure_callback(run, results, *inputs, vmap_method="sequential")


@jax_funcify.register(LogProbOp)
def _log_probability(op: LogProbOp, node: Apply, **kwargs: object) -> Function:
    places, with_gradient = op.differentiable_inputs, type(op)(op.plan, gradient=True)

    def results(own: LogProbOp, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        shapes = [jnp.shape(inputs[k]) for k in places]
        n_units = jnp.shape(inputs[op.leading_input])[0]
        derivatives = [(n_units * own.gradient, *shape[1:]) for shape in shapes]
        return _callback(own, [(n_units,), *derivatives], inputs)

    @jax.custom_jvp
    def evaluate(*inputs: jax.Array) -> list[jax.Array]:
        return results(op, inputs)

    @evaluate.defjvp
    def linearised(
        inputs: Sequence[jax.Array], changes: Sequence[jax.Array]
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        logp, *derivatives = results(with_gradient, inputs)
        pairs = zip(derivatives, (changes[k] for k in places), strict=True)
        change = sum(
            ((x * by).reshape(len(logp), -1).sum(axis=1) for x, by in pairs), jnp.zeros(())
        )
        others = [x if op.gradient else x[:0] for x in derivatives]
        return [logp, *others], [change, *map(jnp.zeros_like, others)]

    return evaluate


@jax_funcify.register(UnitUniforms)
def _uniforms(op: UnitUniforms, node: Apply, **kwargs: object) -> Function:
    found = [typical_value(x) for x in node.outputs]
    if any(x is None for x in found):
        raise ValueError(
            "Under JAX the number of units must be fixed. Give the data a known shape, or call "
            "pymc.model.transform.optimization.freeze_dims_and_data on the model."
        )
    return lambda *inputs: [jnp.asarray(x) for x in found]


@jax_funcify.register(Held)
@jax_funcify.register(Anchor)
def _without_gradient(op: Held | Anchor, **kwargs: object) -> Function:
    return jax.lax.stop_gradient


@jax_funcify.register(PullbackOp)
def _in_python(op: PullbackOp, **kwargs: object) -> Function:
    raise ValueError(
        f"JAX cannot run this model, as its {type(op).__name__} keeps state in Python, like the "
        "solver of a Structural model. Use nuts_sampler='pymc'."
    )
