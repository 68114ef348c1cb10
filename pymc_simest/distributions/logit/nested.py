"""The nested logit with one level of nests."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, cast

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import choices
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.descriptions import Expected, Finding, Integration, Names
from pymc_simest.distributions.parameters import REQUIRED, Parameter, Parameters
from pymc_simest.distributions.protocol import ByCost, Drawn, Given, ValueOf
from pymc_simest.graph.values import current_shape, held

Nests = tuple[tuple[int, ...], ...]
_VOID = -1e30  # the utility of what is not on offer; -inf would put NaN in gradients
_require_drawable = CheckAndRaise(
    ValueError,
    "NestedLogit cannot draw: every row needs an available alternative, mu must be finite where "
    "available, and dissimilarity must be positive.",
)


def _log_shares(
    mu: TensorLike, dissimilarity: TensorLike, offered: TensorLike, nests: Nests
) -> tuple[TensorLike, TensorLike]:
    """Return the alternatives' log-probabilities, and the expected maximum of utility."""
    symbolic = isinstance(mu, TensorVariable)
    xp, still = (pt, held) if symbolic else (np, np.asarray)

    def log_sum(x: TensorLike) -> TensorLike:
        top = still(x).max(axis=-1, keepdims=True)
        return top + xp.log(xp.exp(x - top).sum(axis=-1, keepdims=True))

    size = offered.type.shape[-1] if symbolic else offered.shape[-1]
    alone = [j for j in range(size) if not any(j in nest for nest in nests)]
    mu, levels, within = xp.where(offered, mu, 0.0), [], []
    dissimilarity = dissimilarity * np.ones(len(nests))
    for k, nest in enumerate(map(list, nests)):
        own = dissimilarity[..., k][..., None]
        inclusive = log_sum(scaled := xp.where(offered[..., nest], mu[..., nest] / own, _VOID))
        levels.append(
            xp.where(offered[..., nest].any(axis=-1, keepdims=True), own * inclusive, _VOID)
        )
        within.append(scaled - inclusive + levels[-1])
    rest = [xp.where(offered[..., alone], mu[..., alone], _VOID) + 0 * levels[0]] if alone else []
    whole = log_sum(xp.concatenate([*levels, *rest], axis=-1))
    order = np.argsort([*(j for nest in nests for j in nest), *alone])
    return xp.concatenate([*within, *rest], axis=-1)[..., order] - whole, whole


class NestedLogitRV(ChoiceRV):
    """The index of the largest available utility, with errors that are correlated within nests."""

    name = "nested_logit"
    parameters: ClassVar = {
        "mu": choices.UTILITIES,
        "dissimilarity": Parameter("nest?", hint="Give one number, or one for each nest."),
        "available": choices.AVAILABLE,
    }
    options: ClassVar = {"nests": REQUIRED}

    @classmethod
    def configure(cls, given: Given, options: Mapping) -> dict[str, object]:
        size, stated = given.available.type.shape[-1], options["nests"]
        lists = isinstance(stated, list | tuple) and all(np.ndim(x) == 1 and len(x) for x in stated)
        members = [j for nest in stated for j in nest] if lists else []
        if not members or not all(
            isinstance(j, int | np.integer) and 0 <= j < size for j in members
        ):
            raise ValueError(
                f"nests must be a list of lists of codes from 0 to {size - 1}, such as "
                f"[[0, 1], [2, 3]]; got {stated!r}."
            )
        if twice := [j for j in members if members.count(j) > 1]:
            raise ValueError(f"nests has the alternative {twice[0]} twice. Put it in one nest.")
        if (count := current_shape(given.dissimilarity)[-1]) not in (1, None, len(stated)):
            raise ValueError(
                f"dissimilarity has {count} values, for {len(stated)} nests. Give one, or one each."
            )
        return {"nests": tuple(tuple(map(int, nest)) for nest in stated)}

    @property
    def nests(self) -> Nests:
        """The codes of the alternatives in each nest."""
        return cast(Nests, self.settings["nests"])

    @staticmethod
    def simulate(
        rng: Variable,
        batch: Sequence[TensorVariable],
        mu: TensorVariable,
        dissimilarity: TensorVariable,
        available: TensorVariable,
        nests: Nests,
    ) -> Drawn:
        size = (*batch, available.type.shape[-1])
        rng, errors = draw(pt.random.gumbel, 0.0, 1.0, size=size, rng=rng)
        logp = _log_shares(mu, dissimilarity, available, nests)[0]
        return rng, _require_drawable(
            *choices.best(logp + errors, available), pt.all(dissimilarity > 0)
        )

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        offered = self.alternatives(given)
        logs = _log_shares(given.mu, given.dissimilarity, offered, self.nests)[0]
        chosen = offered & pt.eq(value[..., None], np.arange(given.available.type.shape[-1]))
        logp = pt.switch(chosen, logs, 0).sum(axis=-1)
        valid = chosen.any(axis=-1) & (given.dissimilarity > 0).all(axis=-1) & ~pt.isnan(logp)
        return pt.switch(valid, logp, -np.inf)

    def _at(self, values: Parameters[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return _log_shares(values.mu, values.dissimilarity, values.available != 0, self.nests)

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        shares = np.maximum(np.exp(self._at(values)[0]), choices.TINY)
        return Expected(np.where(values.available, shares, 0.0))

    def surplus(
        self, values: Parameters[np.ndarray], by_cost: ByCost, integration: Integration
    ) -> Expected:
        return Expected(choices.in_money(self._at(values)[1], by_cost["mu"][..., :1]))

    def diagnose(
        self, names: Names, observed: np.ndarray, given: Given, value_of: ValueOf
    ) -> list[Finding]:
        values = value_of(given.dissimilarity) * np.ones(len(self.nests))
        largest = values.reshape(-1, len(self.nests)).max(axis=0)
        notes = [
            Finding(
                "dissimilarity over 1",
                f"The dissimilarity of the nest of {names.outcome_list(nest)} is {value:.3g}. Over "
                "1 the probabilities are valid, but do not come from maximising utility at all "
                "values of the covariates. Check its interval, and try other nests.",
            )
            for nest, value in zip(self.nests, largest, strict=True)
            if value > 1 + 1e-9 and len(nest) > 1
        ]
        return [*super().diagnose(names, observed, given, value_of), *notes]


class NestedLogit(Outcome, Discrete):
    r"""Nested logit: alternatives in one nest are closer substitutes than the others.

    .. math::

        P(j) = \frac{e^{\mu_j / \lambda_m}}{e^{I_m}} \,
        \frac{e^{\lambda_m I_m}}{\sum_l e^{\lambda_l I_l}}, \qquad
        I_m = \log \sum_{k \in m} e^{\mu_k / \lambda_m}

    Here m is the nest of j. This form agrees with the maximisation of random utility if each lambda
    is at most 1.

    Parameters
    ----------
    mu : tensor_like, shape (N, J)
        Mean utilities.
    dissimilarity : tensor_like, a number or one for each nest
        The positive lambda. At 1 the model is the conditional logit, and below 1 a nest's errors
        have the correlation 1 - lambda ** 2.
    nests : list of lists of int
        The alternatives' codes. One that is in no nest stands alone.
    available : tensor_like of bool, shape (N, J), optional
        Each unit's choice set.
    observed : array_like, shape (N,)
        The choices, coded 0 to J - 1.

    References
    ----------
    [Croissant]_. In the manual: :doc:`/logits`.

    Examples
    --------
    The red bus and the blue bus are almost one alternative, so the car keeps almost half:

    >>> choice = ps.NestedLogit.dist(np.zeros(3), dissimilarity=0.1, nests=[[1, 2]])
    >>> print(np.exp(pm.logp(choice, 0).eval()).round(2))
    0.48
    """

    rv_type = NestedLogitRV
