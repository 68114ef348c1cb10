"""The kernels under JAX: a callback gives each value, and with it the kernel's own gradient."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.jax.dispatch import jax_funcify

from pymc_simest._compat import PullbackOp
from pymc_simest.graph.integral_op import WholeIntegral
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
        pairs = zip(arrays, op.arguments.values(), strict=True)
        own = (np.array(x, dtype, order="C") for x, dtype in pairs)
        return list(kernel(*own, op.flag)[: len(shapes)])

    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    return jax.pure_callback(run, results, *inputs, vmap_method="sequential")


@jax_funcify.register(LogProbOp)
def _log_probability(op: LogProbOp, node: Apply, **kwargs: object) -> Function:
    places, with_gradient = op.differentiable_inputs, op.with_gradient(True)

    def results(own: LogProbOp, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        shapes = [jnp.shape(x) for x in inputs]
        logp = shapes[op.leading_input][:1]
        return _callback(own, [logp, *own.derivative_shapes(shapes)], inputs)

    @jax.custom_jvp
    def evaluate(*inputs: jax.Array) -> list[jax.Array]:
        return results(op, inputs)

    @evaluate.defjvp
    def linearised(
        inputs: Sequence[jax.Array], changes: Sequence[jax.Array]
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        logp, *derivatives = results(with_gradient, inputs)
        change = jnp.zeros(len(logp))
        for k, x in zip(places, derivatives, strict=True):
            own, units = (x * changes[k]).reshape(len(x), -1).sum(axis=1), op.row_units(k)
            change = change + own if units is None else change.at[inputs[units]].add(own)
        others = [x if op.gradient else x[:0] for x in derivatives]
        return [logp, *others], [change, *map(jnp.zeros_like, others)]

    return evaluate


@jax_funcify.register(WholeIntegral)
def _whole_integral(op: WholeIntegral, node: Apply, **kwargs: object) -> Function:
    places = op.differentiable_inputs
    with_gradient = WholeIntegral(op.plan, True, op.integrand, op.moving)

    def gradients(*inputs: jax.Array) -> list[jax.Array]:
        return _callback(with_gradient, [jnp.shape(inputs[k]) for k in (0, *places)], inputs)

    @jax.custom_vjp
    def evaluate(*inputs: jax.Array) -> jax.Array:
        return _callback(op, [jnp.shape(inputs[0])], inputs)[0]

    def backwards(inputs: Sequence[jax.Array], cotangent: jax.Array) -> tuple:
        found = dict(zip(places, gradients(cotangent, *inputs[1:])[1:], strict=True))
        return tuple(found.get(k) for k in range(len(inputs)))

    evaluate.defvjp(lambda *inputs: (evaluate(*inputs), inputs), backwards)
    return gradients if op.gradient else evaluate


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
