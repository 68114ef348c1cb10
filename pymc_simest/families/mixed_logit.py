"""The mixed logit's entry for formulas."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.covariance.correlation import (
    ProbitCorrelation,
)
from pymc_simest.distributions.logit import mixed
from pymc_simest.errors import warn
from pymc_simest.families.plain_logit import plain_logit_z
from pymc_simest.frames.builder import Builder
from pymc_simest.frames.design import Design
from pymc_simest.frames.family import (
    ChoiceFamily,
    Coefficients,
    TermGroup,
    refuse_size,
    register,
    require_one_of,
)
from pymc_simest.frames.priors import Prior

_MOST_RANDOM = 30


@register
@dataclass(frozen=True, kw_only=True)
class MixedLogit(ChoiceFamily):
    """The mixed logit, ``family="mixed_logit"``.

    Parameters
    ----------
    random : list of terms, or dict of "normal" or "lognormal" by term
        The random coefficients. A column's name stands for all its terms.
    structure : {"diagonal", "full"}
        With ``"full"`` the coefficients are correlated.
    """

    name = "mixed_logit"
    distribution = mixed.MixedLogit
    packs = True
    random: str | Sequence[str] | Mapping[str, str] = ()
    structure: str = "diagonal"

    def __post_init__(self) -> None:
        require_one_of("structure", self.structure, ("diagonal", "full"))

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(random=["x"]), cls(random={"x": "lognormal", "z": "normal"}, structure="full")]

    def distributions_of_terms(self) -> dict[str, str]:
        random = [self.random] if isinstance(self.random, str) else self.random
        return dict(random) if isinstance(random, Mapping) else dict.fromkeys(random, "normal")

    def resolved(self, terms: Sequence[str]) -> Self:
        if not self.random:
            raise ValueError("random= and family='mixed_logit' go together. Give both, or neither.")
        kinds: dict[str, str] = {}
        for name, kind in self.distributions_of_terms().items():
            own = [x for x in terms if x == name or x.startswith((f"{name}: ", f"{name}="))]
            if not own or kind not in ("normal", "lognormal"):
                raise ValueError(
                    f"random has {name!r}: {kind!r}. Give terms out of {list(terms)}, each "
                    "'normal' or 'lognormal'."
                )
            kinds |= dict.fromkeys(own, kind)
        refuse_size(len(kinds), _MOST_RANDOM, "random coefficients", "Make some of them fixed")
        return replace(self, random={x: kinds[x] for x in terms if x in kinds})

    def term_groups(self, terms: Sequence[str]) -> list[TermGroup]:
        fixed = tuple(x for x in terms if x not in self.random)
        return [TermGroup("X", "term", fixed), TermGroup("X_random", "random", tuple(self.random))]

    @property
    def _lognormal(self) -> np.ndarray:
        return np.array([kind == "lognormal" for kind in self.distributions_of_terms().values()])

    def check_design(self, design: Design) -> None:
        if not self._lognormal.any() or "mean" in design.priors:
            return
        kinds = self.distributions_of_terms()
        for term, z in plain_logit_z(design).items():
            if kinds.get(term) == "lognormal" and z < -2:
                negated = re.fullmatch(r"I\(-(.*)\)", term)
                other = negated[1] if negated else f"I(-{term})"
                warn(
                    f"A log-normal coefficient is positive, but that of {term!r} seems negative. "
                    f"Negate the term, as a cost needs: write {other} in the formula and in "
                    f"random=. A plain logit gives it z = {z:.1f}."
                )

    def build(self, builder: Builder) -> Mapping[str, object]:
        own, lognormal = np.isin(builder.design.terms, list(self.random)), self._lognormal
        sds, sizes = builder.scales.sds[own], builder.scales.sizes[own]
        mean = partial(
            pm.Normal,
            mu=np.where(lognormal, -np.log(sizes) - 1, 0),
            sigma=np.where(lognormal, 2, sds),
        )
        sd = partial(pm.HalfNormal, sigma=np.where(lognormal, 1, 1 / sizes))
        arguments = {
            "mu": builder.linear_index(),
            "X": builder.data["X_random"],
            "mean": builder.coefficients("mean", mean, "random"),
            "sd": builder.prior("sd", sd, "random"),
            "lognormal": lognormal,
        }
        pair = builder.pair("random")
        if self.structure == "full":
            arguments["corr"] = builder.prior("corr", partial(ProbitCorrelation, n=len(sds)), pair)
        return arguments

    def interchangeable(self, priors: Mapping[str, Prior]) -> bool:
        return True

    def coefficients(
        self, design: Design, variable: Callable[[str], TensorVariable]
    ) -> Coefficients:
        mean, kinds = variable("mean"), self.distributions_of_terms()
        if mean.ndim > 1:
            raise ValueError(
                "The coefficients' means differ by person, and so does the willingness to pay. "
                "Compute it from the result's own 'mean'."
            )
        fixed = [variable("beta")] if len(kinds) < len(design.terms) else []
        medians = pt.switch(self._lognormal, pt.exp(mean * self._lognormal), mean)
        normal = tuple(term for term, kind in kinds.items() if kind == "normal")
        return Coefficients(pt.concatenate([*fixed, medians]), normal)
