"""Every registered family passes the conformance suite, which the manual's table follows."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.distribution import support_point

import pymc_simest as ps
from pymc_simest.conformance import estimator_checks
from pymc_simest.conformance.subject import DoesNotApply, Subject
from pymc_simest.conformance.system_subject import SystemSubject

FAMILIES = [x for x in ps.extend.registered() if x.__module__.startswith("pymc_simest")]
GROUPS = "distribution", "predictions", "classical", "data", "samplers"
QUICK_FITS = ps.families.Probit, ps.families.Logit, ps.families.Poisson


def cases():
    """Three families are tested at once. The others' own tests hold them to quadrature."""
    for family in FAMILIES:
        ranked = [(family.examples()[0], "rank")] * bool(
            getattr(family, "ranked_distribution", None)
        )
        for k, case in enumerate([*((x, "choice") for x in family.examples()), *ranked]):
            quick = ["distribution", "predictions", "classical", "data"] * (
                family in QUICK_FITS and not k
            )
            quick += ["samplers"] * (family is ps.families.Logit and not k)
            rest = [x for x in GROUPS if x not in quick]
            if quick:
                yield pytest.param(*case, quick, id=f"{family.__name__}-{k}")
            if rest:
                yield pytest.param(
                    *case, rest, id=f"{family.__name__}-{k}-rest", marks=pytest.mark.study
                )


@pytest.mark.parametrize(("family", "response", "groups"), list(cases()))
def test_the_family_conforms(family, response, groups):
    found = ps.extend.check_family(family, groups=groups, response=response)
    assert {k for k, x in found.items() if x != "passed"} <= {
        "gibbs_agrees",
        "pseudo_marginal_agrees",
    }


def require_a_possible_support_point(subject):
    [rv] = subject.model.observed_RVs
    logp = pm.logp(rv, support_point(rv), warn_rvs=False)
    [logp] = subject.model.replace_rvs_by_values([logp])
    evaluate = subject.model.compile_fn(
        logp, inputs=subject.model.value_vars, on_unused_input="ignore"
    )
    assert np.isfinite(evaluate(subject.model.initial_point())).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_an_unobserved_outcome_starts_at_a_possible_value(family):
    require_a_possible_support_point(Subject(family.examples()[0], {}, 0))


SYSTEMS = {
    "selection": [
        ps.Equation("s ~ x + z", "binary"),
        ps.Equation("y ~ x", "continuous", where="s"),
    ],
    "switching": [
        ps.Equation("s ~ x + z", "binary"),
        ps.Equation("y ~ x", "censored", where="s == 0"),
        ps.Equation("y ~ x + trait", "censored", where="s == 1"),
    ],
    "five kinds": [
        ps.Equation("s ~ x + z", "binary"),
        ps.Equation("o ~ x + s * trait", "ordinal"),
        ps.Equation("c ~ x + trait", "censored", lower=-0.5, upper=2),
        ps.Equation("y ~ x + c + I(o == 2)", "continuous"),
        ps.Equation("i ~ x", "interval", lower="low", upper="high", where="s"),
    ],
}


def system_cases():
    quick, rest = ["distribution", "predictions"], ["classical", "data", "samplers"]
    for name in SYSTEMS:
        yield pytest.param(name, quick, id=name, marks=[pytest.mark.study] * (name != "selection"))
        yield pytest.param(name, rest, id=f"{name}-rest", marks=pytest.mark.study)


@pytest.mark.parametrize(("name", "groups"), list(system_cases()))
def test_the_system_conforms(name, groups):
    found = ps.extend.check_family(SYSTEMS[name], groups=groups)
    listing = {"probabilities_sum_to_one", "draws_match_the_log_probability"}
    assert {k for k, x in found.items() if x != "passed"} <= {*listing, "pseudo_marginal_agrees"}


def test_an_unobserved_system_or_ranking_starts_at_a_possible_value():
    require_a_possible_support_point(SystemSubject(SYSTEMS["five kinds"], {}, 0))
    require_a_possible_support_point(Subject(ps.families.Logit(), {}, 0, ranked=True))


def served(find, subject):
    try:
        return find(subject)
    except DoesNotApply:
        return None


@pytest.mark.study
def test_the_manual_says_what_serves_what():
    page = (Path(__file__).parents[2] / "docs/choosing.md").read_text("utf-8")
    table = page.split("## What serves what")[1].split("\n\n")[2].splitlines()[2:]
    stated = {tuple(re.sub("[` ]", "", row).split("|")[1:-1]) for row in table}
    found = set()
    for family in FAMILIES:
        subject = Subject(family.examples()[0], {}, 0)
        gibbs = served(estimator_checks.gibbs_step, subject)
        pseudo = served(estimator_checks.pseudo_marginal_step, subject)
        names = family.__name__, family.distribution.__name__
        found.add((*names, "yes" * bool(pseudo), gibbs.__name__ if gibbs else ""))
    assert stated == found
    assert sorted(x.__name__ for x in FAMILIES) == ps.families.__all__
