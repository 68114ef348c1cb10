"""Time against the threads, and time and memory against the units."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from harness import Missing, Row, median_seconds, show, threads, timed

import pymc_simest as ps


def multinomial(rng, n):
    X = rng.normal(size=(n, 6, 3))
    y = (X.sum(axis=-1) + rng.normal(size=(n, 6))).argmax(axis=1)
    mu, cov = X @ pm.Normal("beta", 0.7, 1, shape=3), ps.ProbitCovariance("cov", 6)
    ps.MultinomialProbit("y", mu, cov, observed=y)


def multivariate(rng, n):
    X = rng.normal(size=(n, 5, 3))
    y = X.sum(axis=-1) + rng.normal(size=(n, 1)) + rng.normal(size=(n, 5)) > 0
    mu, corr = X @ pm.Normal("beta", shape=3), ps.ProbitCorrelation("corr", 5)
    ps.MultivariateProbit("y", mu, corr, observed=y)


def multiperiod(rng, n):
    x = rng.normal(size=(n, 4, 3))
    y = (x + rng.normal(size=(n, 1, 3)) + rng.normal(size=x.shape)).argmax(axis=-1)
    cov = ps.MultiperiodCovariance("cov", 3, 4, structure="effect")
    ps.MultiperiodProbit("y", pm.Normal("slope") * x, cov, observed=y)


def mixed_logit(rng, n):
    X = rng.normal(size=(n, 8, 3, 4))
    utility = np.einsum("ntjk,nk->ntj", X, rng.normal(0.5, 0.8, (n, 4)))
    y = (utility + rng.gumbel(size=utility.shape)).argmax(axis=-1)
    ps.MixedLogit("y", X, pm.Normal("mean", shape=4), pm.HalfNormal("sd", shape=4), observed=y)


def count_panel(rng, n):
    x = rng.normal(size=(n, 5))
    y = pm.draw(ps.HeterogeneousPoisson.dist(1 + x / 2, rho=0.6, sigma_e=0.4), random_seed=rng)
    mu, rho = pm.Normal("constant") + pm.Normal("slope") * x, pm.Uniform("rho", -1, 1)
    ps.HeterogeneousPoisson("y", mu, rho=rho, sigma_e=pm.HalfNormal("sigma_e"), observed=y)


def own_likelihood(rng, n):
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, (n, 1))), (n, 4))
    mu, effect = pm.Normal("mu"), pm.Normal.dist(0, pm.HalfNormal("sigma"))

    def counts(u):
        return pm.Poisson.dist(pm.math.exp(mu + u[:, None]))

    ps.SimulatedLikelihood("y", {"u": effect}, dist=counts, observed=y)


def structural(rng, n):
    x = rng.normal(size=n)
    y = np.floor(rng.normal(x / 2)) + rng.normal(size=n)
    latent = pm.Normal.dist(pm.Normal("constant") + pm.Normal("slope") * x)
    options = {"vectorized": True, "error": pm.Normal.dist, "simulator": ps.Ackerberg()}
    ps.Structural("y", latent, np.floor, observed=y, **options)


def random_slopes(rng, n):
    Z = np.dstack([np.ones((n, 6)), rng.normal(size=(n, 6))])
    y = rng.poisson(np.exp((Z * rng.normal(0.5, 0.5, (n, 1, 2))).sum(axis=-1)))
    mu, sd = Z @ pm.Normal("beta", shape=2), pm.HalfNormal("sd", shape=2)
    ps.MixedCounts("y", mu, sigma_u=sd, Z=Z, observed=y)


MODELS = {
    multinomial: 2000,
    multivariate: 2000,
    multiperiod: 500,
    mixed_logit: 1000,
    count_panel: 1000,
    random_slopes: 500,
    own_likelihood: 300,
    structural: 300,
}


def build(add, n):
    with pm.Model() as model:
        add(np.random.default_rng(0), n)
    return model


def gradient_of(model):
    """Return a call of the compiled value and gradient that NUTS uses."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = model.initial_point()
    return partial(function, [np.concatenate([point[v.name].ravel() for v in model.value_vars])])


def on_two_threads(n: int) -> Iterator[Row]:
    if ps.get_num_threads() < 2:
        raise Missing("there is only one core")
    gradient, rounds, values = gradient_of(build(multinomial, n)), [], set()
    for _ in range(7):  # taking the two in turn keeps drift out of their ratio
        rounds.append([])
        for count in (1, 2):
            with threads(count):
                seconds, (value, _) = timed(gradient)
            rounds[-1].append(seconds)
            values.add(float(value))
    assert len(values) == 1, "the value depends on the threads"
    one, two = np.median(rounds, axis=0)
    print(f"Value and gradient, {n} units x 6: {one:.3f} s on one thread, {two:.3f} s on two")
    yield Row(f"two threads, {n:,} units", "one thread", one / two, 1.8)


def _costs(add, n):
    """Return a fit's seconds and peak of allocated memory, and the model's gradient."""
    tracemalloc.start()
    model = build(add, n)
    assert ps.fit_msl(model, progressbar=False).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return timed(ps.fit_msl, model, progressbar=False)[0], peak / 1e6, gradient_of(model)


def with_ten_times_the_units(size: float) -> Iterator[Row]:
    """Only what a fit allocates counts as memory, so that the interpreter's does not dilute it."""
    table, names = {}, ["fit seconds", "fit MB", "gradient ms"]
    for add, n in MODELS.items():
        ps.fit_msl(build(add, n := int(n * size)), progressbar=False)  # loads the kernel
        *fits, gradients = zip(*(_costs(add, k * n) for k in (1, 10)), strict=True)
        rounds = [[median_seconds(gradient, 1) for gradient in gradients] for _ in range(9)]
        costs = pd.DataFrame([*fits, 1e3 * np.median(rounds, axis=0)], names)
        table[f"{add.__name__}, {n}"] = pd.concat({"cost": costs[0], "ratio": costs[1] / costs[0]})
    show(table := pd.DataFrame(table).T)
    for name, ratios in table["ratio"].items():
        yield Row(f"ten times the units: {name}", ratios.idxmax(), ratios.max(), 12, at_most=True)
