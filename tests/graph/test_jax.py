"""The distributions under JAX, in a process of their own since JAX and fork do not mix."""

import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from frames_data import travel
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest.conformance.subject import Subject


def own_likelihoods():
    """Yield one in a single graph, one in long format, and one whose parameter is looked up."""
    y = np.random.default_rng(0).normal(size=30)
    for options in ({"simulator": ps.Plain()}, {"unit": np.arange(30) % 7}, {}):
        with pm.Model() as model:
            means, sd = pm.Normal("means", shape=2), pm.HalfNormal("sd")
            latent = {"k": pm.Bernoulli.dist(0.3)} if not options else {}
            latent["u"] = pm.Normal.dist(means[latent.get("k", 0)], sd)
            ps.SimulatedLikelihood(
                "y",
                latent,
                logp=lambda value, u, b=means[1], **others: -((value - u - b) ** 2) / 2,
                observed=y,
                **options,
            )
        yield model


def gradients():
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    assert "pymc_simest.graph.jax_rules" not in sys.modules
    # Each kernel and each kind of integral appears once.
    kept = ps.families.Probit, ps.families.Multiperiod, ps.families.MixedLogit
    families = [
        x.examples()[-1] for x in (*kept, ps.families.LatentClassLogit, ps.families.NestedLogit)
    ]
    families += [
        ps.families.Logit(),
        ps.families.Ordinal(quadrature=True),
        *ps.families.Poisson.examples()[1:3],
    ]
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        for model in (*(Subject(x, {}, 0).model for x in families), *own_likelihoods()):
            point = {k: x + 0.1 for k, x in model.initial_point().items()}
            expected = model.compile_fn([model.logp(), model.dlogp()])(point)
            logp = get_jaxified_logp(model)
            values = [point[x.name] for x in model.value_vars]
            value, gradient = jax.jit(jax.value_and_grad(logp))(values)
            assert_allclose([value, jax.jit(logp)(values)], expected[0], rtol=1e-9)
            assert_allclose(
                np.hstack([np.ravel(x) for x in gradient]), expected[1], rtol=1e-6, atol=1e-8
            )
            print(model.observed_RVs[0].owner.op.title)


def posteriors():
    options = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False, "model": travel()}
    ours, theirs = (
        az.summary(
            ps.sample(nuts_sampler=x, **options), var_names=["beta", "cov_chol"], round_to="none"
        )
        for x in ("pymc", "numpyro")
    )
    gaps = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
    print("The largest gap, in Monte Carlo errors:", gaps.abs().max())
    assert gaps.abs().max() < 4


@pytest.mark.parametrize("check", ["gradients", "posteriors"])
@pytest.mark.study
def test_jax_agrees_with_pytensor(check):
    code = f"import sys, runpy; sys.path = {sys.path!r}; runpy.run_path({__file__!r})[{check!r}]()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr[-3000:]
