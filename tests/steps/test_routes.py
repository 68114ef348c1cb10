"""Which route ps.sample takes, and what it says of it."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytest
import scale
from frames_data import travel
from helpers import choice_data, choice_model
from numpy.testing import assert_array_equal

import pymc_simest as ps
from pymc_simest.steps.gibbs import trial

LARGE, SMALL = choice_data(n=400, size=6), choice_data(n=40)
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}


@pytest.fixture
def plan(monkeypatch, caplog):
    """Gives what ps.sample would pass to pm.sample, and its log."""
    monkeypatch.setattr(pm, "sample", lambda *args, **kwargs: kwargs)
    caplog.set_level(logging.INFO, "pymc")
    return lambda model, **options: (ps.sample(model=model, random_seed=0, **options), caplog.text)


def test_a_large_probit_goes_by_gibbs_and_its_draws_are_worth_about_a_quarter():
    model = choice_model(*LARGE)
    idata, again = (ps.sample(n, chains=2, random_seed=1, model=model, **QUIET) for n in (500, 5))
    assert idata.posterior.attrs["route"] == "gibbs" and idata.sample_stats["y_exact"].all()
    assert not idata.sample_stats["diverging"].any()
    assert_array_equal(again.posterior["beta"], idata.posterior["beta"][:, :5])
    assert 1000 / 12 < az.ess(idata, var_names=["beta"])["beta"].min() < 1000
    fit = ps.fit_msl(model)  # the prior is weak, and 400 units make the likelihood nearly normal
    gap = idata.posterior["beta"].mean(("chain", "draw")) - fit.params["beta"]
    assert (abs(gap) < 0.5 * fit.std_errors["beta"]).all()


def test_a_large_count_panel_goes_by_gibbs(plan):
    call, log = plan(scale.build(scale.count_panel, 250))
    assert isinstance(call["step"], ps.PoissonAugmentation) and "PoissonAugmentation(" in log


def test_gibbs_chains_start_wider_than_the_posterior(plan):
    model = choice_model(*LARGE)
    starts = np.array([x["beta"] for x in plan(model, chains=100)[0]["initvals"]])
    ratio = starts.std(axis=0) / ps.fit_msl(model).std_errors["beta"]
    assert (abs(np.log(ratio / 2)) < 4 / np.sqrt(2 * 40 / 1.4)).all()  # 100 of 40 effective draws


@pytest.mark.parametrize("route", ["nuts", "gibbs"])
def test_a_start_for_each_chain_is_kept(plan, route):
    starts = [{"beta": np.zeros(2)}, {"beta": np.ones(2)}]
    assert (
        plan(choice_model(*SMALL), route=route, initvals=starts, chains=2)[0]["initvals"] is starts
    )


@pytest.mark.parametrize(
    ("data", "stated", "options", "reason"),
    [
        (SMALL, {}, {}, "quick on this model"),
        (LARGE, {"simulator": ps.GHK(32)}, {}, "'y' was stated"),
        (LARGE, {}, {"target_accept": 0.9}, "asked for"),
        (LARGE, {}, {"route": "nuts"}, "asked for"),
    ],
)
def test_nuts_stays_where_it_is_quick_or_wanted(plan, data, stated, options, reason):
    call, log = plan(choice_model(*data, **stated), **options)
    assert isinstance(call["step"], pm.NUTS) and reason in log


def test_nuts_stays_where_gibbs_mixes_slowly(plan, monkeypatch):
    monkeypatch.setattr(trial, "_SLOW_GRADIENT", 0)
    # Nearly certain choices leave the latent utilities to say almost all about the coefficients.
    call, log = plan(choice_model(*choice_data(n=100, size=2, beta=(12.0, -6.0))))
    assert isinstance(call["step"], pm.NUTS) and "pilot needed over" in log


def test_nuts_stays_where_gibbs_leaves_a_variable_out(plan):
    with choice_model(*LARGE) as model:
        pm.Normal("other", pm.Normal("apart"), observed=[0.3])
    call, log = plan(model)
    assert isinstance(call["step"], pm.NUTS) and "would not move ['apart']" in log


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"route": "hmc"}, "route must be one of"),
        ({"route": "gibbs", "max_treedepth": 5}, "max_treedepth.* for NUTS"),
        ({"route": "gibbs"}, "no Gibbs step serves.*as it has bounded coefficients"),
        ({"store_latents": True}, "store_latents needs Gibbs"),
    ],
)
def test_a_route_that_cannot_be_taken_is_refused(options, message):
    model = travel(random={"wait": "uniform"})
    with pytest.raises(ValueError, match=message):
        ps.sample(model=model, **options)
