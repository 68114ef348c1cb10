"""The values of discrete latent variables, over which a likelihood is summed."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest.graph.values import is_data, typical_value

_MOST_CLASSES = 4096
_COUNTS = pm.Poisson, pm.NegativeBinomial, pm.Geometric, pm.Binomial, pm.BetaBinomial
_require_same_range = CheckAndRaise(
    ValueError,
    "A discrete latent variable has more values than when its model was built. Build it again.",
)


def _limits(rv: TensorVariable) -> tuple[TensorLike, TensorLike]:
    """Return the least and the greatest value that a distribution may take."""
    op = rv.owner.op
    if isinstance(op, TruncatedRV):
        lower, upper = [x for x in rv.owner.inputs if isinstance(x, TensorVariable)][-2:]
        return pt.maximum(lower, 0) if isinstance(op.base_rv_op, _COUNTS) else lower, upper
    parameters = op.dist_params(rv.owner)
    if isinstance(op, pm.Bernoulli):
        return 0, 1
    if isinstance(op, pm.Categorical):
        return 0, np.asarray(typical_value(parameters[0])).shape[-1] - 1
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        return 0, parameters[0]
    return tuple(parameters) if isinstance(op, pm.DiscreteUniform) else (0, np.inf)


def checked_range(name: str, rv: TensorVariable) -> tuple[range, TensorVariable]:
    """Return a discrete distribution's values, and a 0 that fails if the data add to those."""
    lower, upper = map(pt.as_tensor, _limits(rv))
    if is_data(lower) and is_data(upper):
        least, most = (
            np.min(np.asarray(typical_value(lower))),
            np.max(np.asarray(typical_value(upper))),
        )
        if np.isfinite([least, most]).all():
            same = pt.all(lower >= least) & pt.all(upper <= most)
            return range(math.ceil(least), math.floor(most) + 1), _require_same_range(0.0, same)
    raise ValueError(
        f"latent[{name!r}] is discrete, but has no fixed, finite list of values to sum over. Use "
        "Bernoulli, Categorical, Binomial, BetaBinomial or DiscreteUniform, or give it an upper "
        "limit with pm.Truncated.dist."
    )


def all_classes(ranges: Mapping[str, range], sizes: Mapping[str, int]) -> np.ndarray:
    """Return a row for each combination of the variables' elements' values."""
    if (count := math.prod(len(x) ** sizes[name] for name, x in ranges.items())) > _MOST_CLASSES:
        raise ValueError(
            f"The discrete latent variables {list(ranges)} have {count} combinations of values, "
            f"and the limit is {_MOST_CLASSES}. Where they are independent, sum each inside logp."
        )
    each = [x for name, x in ranges.items() for _ in range(sizes[name])]
    return np.array(list(itertools.product(*each)), np.int64).reshape(count, len(each))
