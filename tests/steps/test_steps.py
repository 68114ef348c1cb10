"""All four steps inside pm.sample, and the models that they refuse."""

import multiprocessing
from functools import partial

import numpy as np
import pymc as pm
import pytest
from helpers import choice_data, run_step
from numpy.testing import assert_array_equal

import pymc_simest as ps

X, Y = choice_data(n=15)
COUNTS = np.random.default_rng(0).poisson(2, (15, 3))
QUIET = {"progressbar": False, "compute_convergence_checks": False}
STEPS = [ps.McCullochRossi, ps.PoissonAugmentation, ps.MetropolisHastings, ps.PseudoMarginal]


def model_for(step):
    with pm.Model() as model:
        mu = X @ pm.Normal("beta", 0, pm.LogNormal("spread", 0, 0.3), shape=2)
        if step is ps.PoissonAugmentation:
            ps.HeterogeneousPoisson("y", mu, sigma_u=pm.HalfNormal("sd"), observed=COUNTS)
        else:
            ps.MultinomialProbit("y", mu, ps.ProbitCovariance("cov", 3), observed=Y)
    return model


def short(step, **options):
    return pm.sample(
        8, step=step, **{"tune": 12, "chains": 2, "cores": 1, "random_seed": 1} | QUIET | options
    )


@pytest.mark.parametrize("kind", STEPS)
def test_chains_differ_and_depend_on_the_seed_alone(kind):
    with model_for(kind):
        step = kind(sweeps=2)
        first, other, again = (short(step, random_seed=seed) for seed in (1, 2, 1))
        # A worker starts from the step as it was made, so equal draws show that none is carried.
        forked = (
            short(step, cores=2, mp_ctx="fork")
            if "fork" in multiprocessing.get_all_start_methods()
            else again
        )
    beta = first.posterior["beta"].values
    assert not np.isin(beta[0], beta[1]).any() and not np.isin(beta, other.posterior["beta"]).any()
    assert_array_equal(beta, again.posterior["beta"])
    assert_array_equal(beta, forked.posterior["beta"])
    accept = first.sample_stats["accept"]
    assert accept.shape == (2, 8) and ((accept >= 0) & (accept <= 1)).all()
    assert "y_latent" not in first.sample_stats


@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.compiled
@pytest.mark.study
def test_spawned_workers_give_the_same_draws(kind):
    with model_for(kind):
        step = kind()
        here, spawned = short(step), short(step, cores=2, mp_ctx="spawn")
    assert_array_equal(here.posterior["beta"], spawned.posterior["beta"])


def test_steps_work_together_and_leave_other_variables_to_pymc():
    with pm.Model():
        scale = pm.Deterministic("scale", 1.0 + pm.Bernoulli("wide", 0.5))
        ps.MultinomialProbit(
            "choice", X @ pm.Laplace("a", 0, scale, shape=2), np.eye(3), observed=Y
        )
        ps.HeterogeneousPoisson("count", X @ pm.Normal("b", shape=2), sigma_e=0.5, observed=COUNTS)
        pm.Normal("plain", pm.Normal("c"), pm.HalfNormal("d"), observed=[0, 1])
        steps = [kind(sweeps=1, store_latents=True) for kind in STEPS[:2]]
        steps.append(ps.MetropolisHastings([pm.modelcontext(None)["d"]]))
        idata = short(steps, progressbar=True, tune=4)  # the bar fails if a column lacks its field
    assert [[v.name for v in step.vars] for step in steps] == [["a"], ["b"], ["d_log__"]]
    assert all(idata.posterior[name].std() > 0 for name in ("wide", "a", "b", "c", "d"))
    stats = idata.sample_stats
    assert (stats["choice_latent"].values.argmax(axis=-1) == Y).all() and "diverging" in stats
    assert stats["count_latent"].shape == (2, 8, 15, 3) and stats["count_latent"].dtype == float


@pytest.mark.parametrize("kind", STEPS)
def test_draws_survive_an_interrupt(kind):
    def interrupt(trace, draw):
        if draw.draw_idx == 16:
            raise KeyboardInterrupt

    with model_for(kind):
        assert short(kind(sweeps=1), chains=1, callback=interrupt).posterior["beta"].shape == (
            1,
            5,
            2,
        )


@pytest.mark.parametrize("kind", STEPS)
def test_a_saved_state_resumes_the_chain(kind):
    with model_for(kind):
        step = kind(sweeps=1)
    point, state = run_step(step, 3, 12)[0][-1], step.sampling_state
    expected = step.step(step.step(point)[0])[0]
    step.set_rng(np.random.default_rng(9))
    step.sampling_state = state
    assert_array_equal(step.step(step.step(point)[0])[0]["beta"], expected["beta"])


def probit(mu=None, cov=None, name="y", **options):
    mu = X @ pm.Normal("beta", shape=2) if mu is None else mu
    return ps.MultinomialProbit(name, mu, np.eye(3) if cov is None else cov, observed=Y, **options)


def ordinal():
    cuts = np.tile([0.0, 1.0], (15, 1, 1))
    ps.MultivariateProbit(
        "y", pm.Normal("b", shape=3), np.eye(3), cutpoints=cuts, observed=COUNTS % 3
    )


def mixed():
    probit(mu := X @ pm.Normal("beta", shape=2))
    ps.HeterogeneousPoisson("count", mu, sigma_u=1, observed=COUNTS)


def truncation():
    probit(mu := X @ pm.Normal("beta", shape=2))
    pm.Potential("cut", -ps.mvn_logprob(0, None, mu[0], np.eye(3)))


def switching():
    probit(X @ pm.Normal("beta", shape=2) * pm.Bernoulli("on", 0.5))


def partly(kind):
    return lambda: kind([pm.modelcontext(None)["beta"]])


@pytest.mark.parametrize(
    ("build", "make_step", "message"),
    [
        (lambda: pm.Normal("x"), ps.McCullochRossi, "needs observed variables that are Multi"),
        (lambda: pm.Normal("x"), ps.PseudoMarginal, "no observed variable is simulated"),
        (probit, ps.PoissonAugmentation, "'y' cannot be augmented, as it is a MultinomialProbit"),
        (ordinal, ps.McCullochRossi, "cutpoints differ by unit"),
        (partial(probit, cov=np.tile(np.eye(3), (15, 1, 1))), ps.McCullochRossi, "differs by unit"),
        (partial(probit, total_size=100), ps.McCullochRossi, "total_size"),
        (partial(probit, total_size=100), ps.PseudoMarginal, "total_size"),
        (partial(probit, simulator=ps.LogitKernel()), ps.PseudoMarginal, "biased"),
        (mixed, ps.McCullochRossi, "'count' cannot be augmented"),
        (truncation, ps.McCullochRossi, "'cut' cannot be augmented"),
        (truncation, ps.PseudoMarginal, "need not be unbiased"),
        (switching, ps.McCullochRossi, r"discrete variables \['on'\]"),
        (switching, partial(ps.MetropolisHastings, proposal="independence"), "needs a mode"),
        (lambda: probit(X[..., [0, 0]] @ pm.Flat("b", shape=2)), ps.McCullochRossi, "collinear"),
        (lambda: probit(cov=ps.ProbitCovariance("c", 3)), partly(ps.McCullochRossi), "lacks"),
        (lambda: probit(cov=ps.ProbitCovariance("c", 3)), partly(ps.PseudoMarginal), "lacks"),
        (probit, partial(ps.McCullochRossi, sweeps=0), "sweeps must"),
        (probit, partial(ps.PseudoMarginal, correlation=1), "correlation must"),
        (probit, partial(ps.MetropolisHastings, proposal="gibbs"), "proposal must"),
    ],
)
def test_a_model_that_cannot_be_served_is_refused_at_construction(build, make_step, message):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=message):
            make_step()


@pytest.mark.parametrize("kind", STEPS[1:])
def test_a_start_without_density_asks_for_another(kind):
    with pm.Model():
        sd = pm.Normal("sd", -1, 2)
        ps.HeterogeneousPoisson("y", 0.5, sigma_u=sd, observed=COUNTS)
        step = kind()
        with pytest.raises(ValueError, match="initvals"):
            short(step)
        assert short(step, initvals={"sd": 0.5}).posterior["sd"].min() > 0
