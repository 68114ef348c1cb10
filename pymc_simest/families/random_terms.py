"""What the families with random coefficients share: their options, their priors and their draws."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.covariance.correlation import ProbitCorrelation
from pymc_simest.distributions.logit.mixing import NAMES
from pymc_simest.errors import warn
from pymc_simest.families.plain_logit import plain_logit_z
from pymc_simest.frames.builder import Builder
from pymc_simest.frames.design import Design
from pymc_simest.frames.family import refuse_size
from pymc_simest.frames.priors import Prior

Random = str | Sequence[str] | Mapping[str, str]
STRUCTURES = ("diagonal", "full")
_MOST_RANDOM = 30
_POSITIVE = {"lognormal": "log-normal", "censored": "censored"}


def terms_named(argument: str, name: object, terms: Sequence[str]) -> list[str]:
    """List the terms that a label or a column's name stands for."""
    if not (own := [x for x in terms if x == name or x.startswith((f"{name}: ", f"{name}="))]):
        raise ValueError(f"{argument} has {name!r}. Give terms out of {list(terms)}.")
    return own


def stated_kinds(random: Random) -> dict[str, str]:
    """Return the option ``random`` as a distribution for each name."""
    random = [random] if isinstance(random, str) else random
    return dict(random) if isinstance(random, Mapping) else dict.fromkeys(random, "normal")


def kinds_by_term(stated: Mapping[str, str], terms: Sequence[str]) -> dict[str, str]:
    """Check the option against a formula's terms, and return it in their order."""
    kinds: dict[str, str] = {}
    for name, kind in stated.items():
        if kind not in NAMES:
            raise ValueError(f"random has {name!r}: {kind!r}. Give each term one of {list(NAMES)}.")
        kinds |= dict.fromkeys(terms_named("random", name, terms), kind)
    refuse_size(len(kinds), _MOST_RANDOM, "random coefficients", "Make some of them fixed")
    return {x: kinds[x] for x in terms if x in kinds}


def warn_of_signs(design: Design, kinds: Mapping[str, str], cost: str | None = None) -> None:
    """Warn where a plain logit's coefficient has a sign that the model rules out."""
    positive = {term: _POSITIVE[x] for term, x in kinds.items() if x in _POSITIVE and term != cost}
    if not (positive or cost) or {"mean", "class_mean"} & set(design.priors):
        return
    for term, z in plain_logit_z(design).items():
        if term == cost and z > 2:
            warn(
                f"wtp is {term!r}, but utility seems to rise with it: a plain logit gives it "
                f"z = {z:.1f}. Give the cost itself, and not its negative."
            )
        elif term in positive and z < -2:
            negated = re.fullmatch(r"I\(-(.*)\)", term)
            other = negated[1] if negated else f"I(-{term})"
            warn(
                f"A {positive[term]} coefficient is positive, but that of {term!r} seems negative. "
                f"Negate the term, as a cost needs: write {other} in the formula and in "
                f"random=. A plain logit gives it z = {z:.1f}."
            )


def default_priors(
    builder: Builder,
    kinds: Mapping[str, str],
    unit: np.ndarray | float = 1.0,
    slack: np.ndarray | float = 0.0,
) -> tuple[Prior, Prior]:
    """Return those of some terms' means and sds, in a ``unit`` of the coefficients.

    ``slack`` is how far traits may move a mean, as a share of its prior's sd.
    """
    own = [builder.design.terms.index(x) for x in kinds]
    sds, sizes = builder.scales.sds[own] * unit, builder.scales.sizes[own] / unit
    lognormal = np.array([x == "lognormal" for x in kinds.values()])
    centre, width = np.where(lognormal, -np.log(sizes) - 1, 0), np.where(lognormal, 2, sds)
    mean = partial(pm.Normal, mu=centre, sigma=width * np.hypot(1, slack))
    # Tastes for brands can vary many times as much as the error does, hence the heavy tail.
    nu, sigma = np.where(lognormal, 30, 3), np.where(lognormal, 1, 1 / sizes)
    return mean, partial(pm.HalfStudentT, nu=nu, sigma=sigma)


def correlations(builder: Builder, structure: str, dim: str) -> dict[str, TensorVariable]:
    """Return the argument ``corr``, if the structure has one."""
    pair = builder.pair(dim)
    default = partial(ProbitCorrelation, n=len(builder.model.coords[dim]))
    return {"corr": builder.prior("corr", default, pair)} if structure == "full" else {}


def near_zero(kinds: Mapping[str, str]) -> tuple[str, ...]:
    """List the terms whose coefficient is near 0 for some people, whatever the estimates."""
    return tuple(term for term, kind in kinds.items() if kind in ("normal", "censored"))


def side_by_side(parts: Sequence[TensorVariable]) -> TensorVariable:
    """Join tensors along their last axis, and broadcast them along the others."""
    rest = sum(0 * x[..., 0][..., None] for x in parts)
    return pt.concatenate([x + rest for x in parts], axis=-1) if len(parts) > 1 else parts[0]
