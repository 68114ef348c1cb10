"""Families by name and as objects, and options that have no effect."""

import inspect

import numpy as np
import pytest
from frames_data import TRAVEL, epilepsy, travel

import pymc_simest as ps

HOMES = TRAVEL.assign(home=TRAVEL["individual"] // 3)


def test_an_object_is_its_shorthands():
    family = ps.families.MixedLogit(random=["wait"], structure="full")
    models = travel(family=family), travel(random={"wait": "normal"}, structure="full")
    assert len({ps.extend.design_of(x).identity for x in models}) == 1
    with pytest.raises(ValueError, match="Give it once"):
        travel(family=family, structure="diagonal")
    with pytest.raises(TypeError, match=r"Write Logit\(\)"):
        travel(family=ps.families.Logit)
    with pytest.raises(ValueError, match=r"family must be one of.*'logit'"):
        travel(family=ps.families.Poisson())


@pytest.mark.parametrize(
    ("build", "option"),
    [
        (lambda: travel(serial="ar1"), "serial"),
        (lambda: travel(random=["wait"], serial="effect"), "serial"),
        (lambda: travel(family="logit", structure="iid"), "structure"),
        (lambda: travel(family="logit", simulator=ps.GHK()), "simulator"),
        (lambda: travel(HOMES, family="probit", unit="home", time="individual"), "time"),
        (lambda: epilepsy(structure="ar1", effect="gamma"), "effect"),
    ],
)
def test_an_option_without_effect_is_named(build, option):
    with pytest.warns(ps.FitWarning, match=f"^{option}=") as caught:
        build()
    assert [x.filename for x in caught] == [inspect.getfile(travel)]


def test_a_design_does_not_change():
    design = ps.extend.design_of(travel())
    with pytest.raises(AttributeError):
        design.family = ps.families.Logit()
    with pytest.raises(ValueError, match="read-only"):
        design.stored["X"][0] = np.nan


def test_the_estimators_spell_out_the_same_options():
    shared = inspect.signature(ps.fit_msl).parameters
    for estimator in (ps.fit_msm, ps.fit_mss):
        own = inspect.signature(estimator).parameters
        assert all(own[name] == x for name, x in shared.items())
        assert all(x.kind != x.VAR_KEYWORD for x in own.values())


def test_ar1_errors_without_a_time_stay_an_idle_option():
    trips = TRAVEL.assign(home=TRAVEL["individual"] // 3)
    keys = {"case": "individual", "alternative": "mode", "unit": "home"}
    with pytest.warns(ps.FitWarning, match="serial= has no effect"):
        model = ps.choice_model(trips, "choice ~ gcost", serial="ar1", **keys)
    assert model["choice"].owner.op.title == "MultinomialProbit"
