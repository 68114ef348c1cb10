"""HeterogeneousPoisson's probabilities, gradients and draws, and its place in PyMC."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import as_posterior, central_difference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from panels import count_data, count_logp, count_model, negative_multinomial, on_grid
from pymc.distributions.shape_utils import change_dist_size
from scipy import special, stats

import pymc_simest as ps

Y = np.array([[0, 0, 0, 0], [3, 0, 7, 2], [14, 9, 25, 11], [1, 0, 0, 4]])
MU = np.array([[0.5, 0, -1, 1], [1, 0.2, 1.4, 0], [2, 2.5, 2, 1.5], [-1, 0, 0.3, 0]])
PRESENT = np.array([[1, 1, 1, 1], [1, 0, 0, 1], [0, 1, 1, 0], [0, 0, 0, 1]], bool)
AR = {"rho": 0.7, "sigma_e": 0.5}
CASES = {
    "effect": {"sigma_u": 1.2},
    "errors": AR,
    "both": {"sigma_u": 0.8, **AR},
    "negative rho": {"sigma_u": 0.4, "rho": -0.6, "sigma_e": 0.7},
    "first period": {"sigma_u": 0.8, **AR, "sigma_first": 1.3},
    "gamma": {"sigma_u": 0.9, "effect": "gamma", **AR},
}
SIMULATORS = [ps.LaplaceImportance, ps.Plain]


def truth(options, present=True):
    rows = zip(Y, MU, np.broadcast_to(present, Y.shape), strict=True)
    return [on_grid(y, mu, present=seen, **options) for y, mu, seen in rows]


@pytest.mark.parametrize("present", [True, PRESENT], ids=["balanced", "gaps"])
@pytest.mark.parametrize("case", CASES)
def test_both_simulators_are_unbiased_for_the_integral(case, present):
    # Repeating the rows gives each a thousand independent randomisations.
    exact = np.array([logp for logp, _ in truth(CASES[case], present)])
    y, mu, seen = (np.tile(np.broadcast_to(x, Y.shape), (1000, 1)) for x in (Y, MU, present))
    for simulator in (None, ps.Plain(512, sequence="random", antithetic=True)):
        logp = count_logp(y, mu, present=seen, simulator=simulator, **CASES[case]).reshape(-1, 4)
        ratio = np.exp(logp - exact)
        assert np.all(abs(ratio.mean(axis=0) - 1) < 4.5 * stats.sem(ratio) + 1e-8)
        if simulator is None:
            assert np.all(logp.std(axis=0) < (1e-4 if case == "effect" else 0.02))


@pytest.mark.parametrize("sequence", ["lattice", "sobol", "halton", "random"])
def test_many_draws_of_any_sequence_reach_the_integral(sequence):
    simulator = ps.LaplaceImportance(2**15, sequence=sequence, antithetic=sequence == "random")
    exact = [logp for logp, _ in truth(CASES["both"])]
    assert_allclose(count_logp(Y, MU, simulator=simulator, **CASES["both"]), exact, atol=4e-3)


def test_one_long_series():
    X, y = count_data(n=1, periods=600, sigma_u=0)
    options = {"rho": 0.5, "sigma_e": 0.4}
    mu, present = X[0] @ [1, 0.5], np.arange(600) % 50 > 9
    exact, _ = on_grid(y[0], mu, present=present, **options)
    values = count_logp(np.tile(y, (30, 1)), mu, present=present, **options)
    assert abs(values.mean() - exact) < 4 * stats.sem(values) < 0.02
    assert count_logp(y[0], mu, present=present, **options) == values[0]


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize("sigma", [0.01, 0.3, 1.0, 4.0])
def test_a_gamma_effect_alone_is_exact(sigma, simulator):
    value = count_logp(Y, MU, sigma_u=sigma, effect="gamma", simulator=simulator(1))
    assert_allclose(value, negative_multinomial(Y, MU, sigma), rtol=1e-10)


@pytest.mark.parametrize("effect", ["normal", "gamma"])
def test_without_heterogeneity_it_is_poisson(effect):
    y, mu = np.arange(40)[:, None] ** 2, np.linspace(-1, 7, 40)[:, None]
    assert_allclose(count_logp(y, mu, effect=effect), stats.poisson.logpmf(y, np.exp(mu))[:, 0])


@pytest.fixture(scope="module")
def evaluate():
    """Compile each unit's value, and the gradient of a weighted sum, once for each setting."""
    functions = {}

    def run(y, mu, scales, present=True, effect="normal", simulator=None):
        key = (effect, simulator, np.ndim(scales))
        if key not in functions:
            count, seen, mean = pt.lmatrix(), pt.matrix(dtype=bool), pt.dmatrix()
            table = pt.tensor(shape=(4, None)[: np.ndim(scales)])
            options = dict(
                zip(
                    ("sigma_u", "rho", "sigma_e", "sigma_first"),
                    (table[k] for k in range(4)),
                    strict=True,
                )
            )
            dist = ps.HeterogeneousPoisson.dist(
                mean, present=seen, effect=effect, simulator=simulator, **options
            )
            logp = pm.logp(dist, count)
            gradients = pytensor.grad(logp @ (1 + pt.arange(logp.shape[0])), [mean, table])
            functions[key] = pytensor.function([count, mean, table, seen], [logp, *gradients])
        y = np.asarray(y)
        return functions[key](y, mu, scales, np.array(np.broadcast_to(present, y.shape)))

    return run


@pytest.mark.parametrize("effect", ["normal", "gamma"])
@pytest.mark.parametrize(
    "simulator", [None, ps.LaplaceImportance(300, antithetic=True), ps.Plain(300)], ids=repr
)
@pytest.mark.parametrize("by_unit", [False, True])
def test_the_gradient_is_that_of_the_value_returned(evaluate, effect, simulator, by_unit):
    scales = np.array([0.8, 0.6, 0.5, 1.1])
    if by_unit:
        scales = scales[:, None] * [1, -1.3, 0.05, 1.5]
        scales[[0, 2, 3]] = abs(scales[[0, 2, 3]])

    def total(mu, scales):
        return evaluate(Y, mu, scales, PRESENT, effect, simulator)[0] @ [1, 2, 3, 4]

    _, d_mu, d_scales = evaluate(Y, MU, scales, PRESENT, effect, simulator)
    assert_allclose(d_mu, central_difference(lambda x: total(x, scales), MU), atol=2e-7)
    assert_allclose(d_scales, central_difference(lambda x: total(MU, x), scales), atol=2e-7)


def test_the_gradient_passes_through_the_stationary_start():
    model = count_model(*count_data(n=5, periods=300), simulator=ps.LaplaceImportance(16))
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    theta = np.array([1.0, 0.5, -0.7, 1.0, -0.9])
    numeric = central_difference(lambda x: function([x])[0], theta)
    assert_allclose(function([theta])[1], numeric, rtol=1e-6, atol=1e-5)


SDS = st.sampled_from([0, 1e-200, 1e-12, 1e-4, 0.3, 2.0, 20.0])


@given(
    st.lists(st.sampled_from([0, 0, 1, 7, 10**3, 10**6]), min_size=1, max_size=6),
    st.floats(-25, 25),
    st.tuples(SDS, st.sampled_from([-0.999999, -0.3, 0, 0.9, 0.999999]), SDS, SDS),
)
def test_extreme_units_have_finite_values_and_gradients(evaluate, counts, level, scales):
    for effect in ("normal", "gamma"):
        mu = np.full((1, len(counts)), level)
        logp, *gradients = evaluate([counts], mu, np.array(scales, float), effect=effect)
        assert -np.inf < logp[0] < 0.1
        assert all(np.isfinite(x).all() for x in gradients)


def test_counts_of_a_million_reach_the_lognormal_limit(evaluate):
    y, scales = np.array([[1_000_000, 1_400_000, 900_000]]), np.array([0.5, 0.6, 0.4, 0.5])
    mu, lags = np.full((1, 3), 13.0), abs(np.arange(3)[:, None] - np.arange(3))
    cov = 0.25 + 0.25 * 0.6**lags
    logp, d_mu, _ = evaluate(y, mu, scales)
    limit = stats.multivariate_normal.logpdf(np.log(y[0]), mu[0], cov) - np.log(y).sum()
    # The limit is off by about 1 / (count x variance).
    assert_allclose(logp, limit, atol=1e-4)
    assert_allclose(d_mu[0], np.linalg.solve(cov, np.log(y[0]) - 13), atol=1e-4)


@pytest.mark.parametrize("effect", ["normal", "gamma"])
def test_small_sds_join_the_poisson_smoothly(evaluate, effect):
    logp, d_mu, d_scales = evaluate(Y, MU, np.array([1e-9, 0.5, 1e-9, 1e-9]), effect=effect)
    assert_allclose(logp, stats.poisson.logpmf(Y, np.exp(MU)).sum(axis=1), atol=1e-9)
    assert_allclose(d_mu, (Y - np.exp(MU)) * [[1], [2], [3], [4]], atol=1e-8)
    assert_allclose(d_scales, 0, atol=1e-5)


@pytest.mark.parametrize(
    "bad",
    [{"rho": 1}, {"rho": -1.5}, {"sigma_u": -0.1}, {"sigma_e": -0.1}, {"sigma_first": -1}],
    ids=str,
)
def test_invalid_parameters_have_no_probability_and_cannot_draw(bad):
    assert (count_logp(Y, MU, **(CASES["both"] | bad)) == -np.inf).all()
    with pytest.raises(ValueError, match="cannot draw"):
        pm.draw(ps.HeterogeneousPoisson.dist(MU, **(CASES["both"] | bad)))


def test_an_impossible_count_spoils_its_own_unit_alone():
    logp = count_logp(Y - np.diag([0, 1, 0, 0]), MU, sigma_u=1)
    assert_array_equal(np.isfinite(logp), [True, False, True, True])


@pytest.mark.parametrize("case", ["both", "first period", "gamma", "effect"])
def test_draws_have_the_known_means_and_covariances(case):
    p, n = {"rho": 0, "sigma_e": 0} | CASES[case] | {"sigma_u": 0.4}, 60_000
    variance = [p.get("sigma_first", p["sigma_e"] / np.sqrt(1 - p["rho"] ** 2)) ** 2]
    for _ in range(3):
        variance.append(p["rho"] ** 2 * variance[-1] + p["sigma_e"] ** 2)
    t, s = np.indices((4, 4))
    cov_e = np.array(variance)[np.minimum(t, s)] * p["rho"] ** abs(t - s)
    first, second = (1, 1.16) if case == "gamma" else (np.exp(0.08), np.exp(0.32))
    seen = np.array([1, 1, 0, 1])
    mean = seen * first * np.exp(MU[1] + np.diag(cov_e) / 2)
    product = np.outer(mean, mean) * np.exp(cov_e) * second / first**2 + np.diag(mean)

    mu = np.where(seen, MU[1], np.nan)
    y = pm.draw(ps.HeterogeneousPoisson.dist(mu, present=seen, size=n, **p), random_seed=1)
    for sample, expected in ((y, mean), (y[:, :, None] * y[:, None], product)):
        assert np.all(abs(sample.mean(axis=0) - expected) <= 4.5 * stats.sem(sample))


def test_probabilities_sum_to_one():
    y = np.indices((70, 70)).reshape(2, -1).T
    logp = count_logp(y, [0, -0.5], sigma_u=0.4, rho=0.5, sigma_e=0.4)
    assert abs(special.logsumexp(logp)) < 1e-3


def test_absent_cells_may_hold_anything():
    X, y = count_data(n=8)
    present = np.arange(32).reshape(8, 4) % 3 > 0
    present[5] = False
    holes = count_model(
        np.where(present[..., None], X, np.nan), np.where(present, y, np.nan), present=present
    )
    point = holes.initial_point() | {"beta": np.array([1, 0.5])}
    with np.errstate(invalid="ignore"):
        found, expected = (
            m.compile_fn([m.logp(m["y"], sum=False)[0], m.dlogp()])(point)
            for m in (holes, count_model(X, np.where(present, y, -9), present=present))
        )
    assert found[0][5] == 0
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, equal_nan=False)


@pytest.mark.parametrize("shape", [(), (4,), (1, 4), (4, 1)])
def test_mu_broadcasts_to_the_panel(shape):
    mu = np.arange(np.prod(shape)).reshape(shape) / 3
    expected = count_logp(Y, np.broadcast_to(mu, Y.shape), sigma_u=1)
    for wrap in (np.asarray, lambda x: pm.Data("mu", x)):
        with pm.Model() as model:
            y = ps.HeterogeneousPoisson("y", wrap(mu), sigma_u=1, observed=Y)
        assert_allclose(model.compile_logp(sum=False)({})[0], expected)
        assert pm.draw(y).shape == Y.shape


def test_batches_of_panels():
    sigma = np.array([[0.5], [1.0]]) * np.ones(4)
    value = count_logp(Y, MU[None], sigma_u=sigma)
    assert_allclose(value, [count_logp(Y, MU, sigma_u=s) for s in (0.5, 1)], atol=1e-4)
    assert pm.draw(ps.HeterogeneousPoisson.dist(0, sigma_e=1, shape=(2, 3, 5))).shape == (2, 3, 5)


def test_settings_survive_resizing_cloning_and_pickling():
    model = count_model(*count_data(n=6), effect="gamma", simulator=ps.LaplaceImportance(4))
    point = model.initial_point()
    value = model.compile_logp()(point)
    for copy in (model.copy(), cloudpickle.loads(cloudpickle.dumps(model))):
        assert copy.compile_logp()(point) == value
    op = change_dist_size(model["y"], (2,), expand=True).owner.op
    assert (op.settings["effect"], op.simulator) == ("gamma", ps.LaplaceImportance(4))


def test_the_number_of_threads_changes_nothing(evaluate):
    X, y = count_data(n=400)
    before, results = ps.get_num_threads(), []
    for threads in (1, 3):
        ps.set_num_threads(threads)
        results.append(evaluate(y, X @ [1, 0.5], np.array([0.5, 0.5, 0.4, 0.5])))
    ps.set_num_threads(before)
    for one, three in zip(*results, strict=True):
        assert_array_equal(one, three)


def test_an_unobserved_panel_starts_at_its_rates_and_can_be_observed_later():
    with pm.Model() as model:
        ps.HeterogeneousPoisson("y", np.log(Y + 0.5), sigma_u=1, present=PRESENT)
    assert_array_equal(model.initial_point()["y"], Y * PRESENT)
    value = pm.observe(model, {"y": Y}).compile_logp()({})
    assert_allclose(value, count_logp(Y, np.log(Y + 0.5), sigma_u=1, present=PRESENT).sum())


@pytest.mark.parametrize("dims", [("unit", "period"), None])
def test_prediction_and_loo_by_unit_with_new_data(dims):
    X, y = count_data(n=30)
    with pm.Model(coords={"unit": np.arange(30) + 100, "period": range(4)}) as model:
        data = pm.Data("X", X, dims=("unit", "period", "term"))
        beta = pm.Normal("beta", [1, 0.5], 0.03)
        errors = {"sigma_u": 0.5, "rho": 0.5, "sigma_e": 0.4}
        ps.HeterogeneousPoisson("y", data @ beta, **errors, observed=pm.Data("n", y), dims=dims)
        prior = pm.sample_prior_predictive(300, random_seed=1)
        assert prior.prior_predictive["y"].shape == (1, 300, 30, 4)

        idata = as_posterior(prior)
        pm.compute_log_likelihood(idata, progressbar=False)
        first = X @ idata.posterior["beta"].values[0, 0]
        assert_allclose(idata.log_likelihood["y"][0, 0], count_logp(y, first, **errors))
        assert az.loo(idata, pointwise=True, reff=1.0).pareto_k.shape == (30,)

        new = np.full((2, 7, 2), [-50.0, 0])
        pm.set_data({"X": new}, coords={"unit": ["a", "b"], "period": range(7)})
        drawn = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
        assert_array_equal(drawn.predictions["y"], np.zeros((1, 300, 2, 7)))
        pm.set_data({"n": np.zeros((2, 7), int)})
    assert_allclose(model.compile_logp([model["y"]])(model.initial_point()), 0, atol=1e-3)


@pytest.mark.parametrize("present", [True, PRESENT], ids=["balanced", "gaps"])
@pytest.mark.parametrize("case", CASES)
def test_conditional_moments_match_the_grid(case, present):
    with pm.Model():
        ps.HeterogeneousPoisson("y", MU, present=present, observed=Y, **CASES[case])
        found = ps.conditional_moments({}, simulator=ps.LaplaceImportance(2**15))
    for unit, (_, exact) in enumerate(truth(CASES[case], present)):
        for name, (mean, sd) in exact.items():
            assert np.all(abs(found[f"{name}_mean"][unit] - mean) <= 0.01 * sd + 1e-12)
            assert_allclose(found[f"{name}_sd"][unit], sd, rtol=0.02, atol=1e-12)
