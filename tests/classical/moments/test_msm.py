"""The methods of simulated moments and scores."""

import epilepsy
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
import travel_mode
from helpers import choice_data, choice_model, choose
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_simest as ps
from pymc_simest.adapter import forward
from pymc_simest.adapter.flat import FlatModel

NOISY = {"simulation_tolerance": None}


def z_scores(fit, truth):
    return np.hstack([((fit.params[k] - v) / fit.std_errors[k]).values for k, v in truth.items()])


@pytest.mark.study
def test_with_one_draw_msl_is_biased_and_msm_and_mss_are_not():
    X, y = choice_data(n=20_000, size=4)
    model = choice_model(X, y, simulator=ps.GHK(1, sequence="random", adaptive=False))
    msl, msm, mss = (f(model, **NOISY) for f in (ps.fit_msl, ps.fit_msm, ps.fit_mss))
    print(scores := [z_scores(x, {"beta": [1, -0.5]}) for x in (msl, msm, mss)])
    assert msm.converged and mss.converged and msl.draws == msm.draws == mss.draws == {"y": 1}
    assert abs(scores[0]).max() > 4 and abs(np.array(scores[1:])).max() < 3
    assert msl.loglik_bias < -100


def counts(n, seed=0, sigma_u=0.6, rho=0.5, sigma_e=0.4, gamma=False):
    rng = np.random.default_rng(seed)
    X, e = np.dstack([np.ones((n, 4)), rng.normal(size=(n, 4))]), rng.normal(0, sigma_e, (n, 4))
    e[:, 0] /= np.sqrt(1 - rho**2)
    for t in range(1, 4):
        e[:, t] += rho * e[:, t - 1]
    level = (
        rng.gamma(sigma_u**-2, sigma_u**2, (n, 1)) if gamma else rng.lognormal(0, sigma_u, (n, 1))
    )
    return X, rng.poisson(level * np.exp(X @ [0.0, 0.5] + e))


def count_model(X, y, errors=True, **options):
    with pm.Model() as model:
        scales = (
            {"rho": pm.Uniform("rho", -1, 1), "sigma_e": pm.HalfNormal("sigma_e")} if errors else {}
        )
        mu, sigma_u = X @ pm.Normal("beta", shape=2), pm.HalfNormal("sigma_u")
        ps.HeterogeneousPoisson("y", mu, sigma_u=sigma_u, **scales, **options, observed=y)
    return model


@pytest.mark.study
def test_with_two_plain_draws_mss_alone_recovers_a_count_panel():
    model = count_model(*counts(1200, sigma_e=0), False, simulator=ps.Plain(2, sequence="random"))
    msl = ps.fit_msl(model, **NOISY)
    mss, truth = ps.fit_mss(model, **NOISY), {"beta": [0, 0.5], "sigma_u": 0.6}
    assert abs(z_scores(msl, truth)).max() > 5 and abs(z_scores(mss, truth)).max() < 3
    assert mss.converged and mss.evidence["candidate draws"] > 8


@pytest.mark.parametrize("effect", ["normal", "gamma"])
def test_msm_recovers_a_count_panel_with_gaps(effect):
    X, y = counts(4000, gamma=effect == "gamma")
    present = np.random.default_rng(1).random(y.shape) < 0.85
    fit = ps.fit_msm(
        count_model(X, y, effect=effect, present=present, simulator=ps.LaplaceImportance(8))
    )
    truth = {"beta": [0, 0.5], "sigma_u": 0.6, "rho": 0.5, "sigma_e": 0.4}
    assert (
        fit.converged
        and abs(z_scores(fit, truth)).max() < 3
        and fit.std_errors["beta"].max() < 0.03
    )
    with pytest.raises(ValueError, match="not scores"):
        fit.with_covariance("hessian")


def test_a_variance_that_the_moments_put_at_zero_is_on_the_boundary():
    rng = np.random.default_rng(0)
    y = rng.binomial(4, 0.5, (200, 4))  # less dispersed than Poisson counts
    with pytest.warns(ps.FitWarning, match="boundary"):
        fit = ps.fit_msm(count_model(counts(200)[0], y, False))
    truth = sm.Poisson(y.ravel(), counts(200)[0].reshape(-1, 2)).fit(disp=0)
    assert fit.converged and fit.params["sigma_u"] < 1e-10 and np.isnan(fit.std_errors["sigma_u"])
    assert_allclose(fit.params["beta"], truth.params, atol=1e-5)


@pytest.mark.parametrize("draws", [1, 2, 4])
@pytest.mark.study
def test_the_frequency_simulator_multiplies_the_variance_by_one_plus_one_over_r(draws):
    X, y = choice_data(n=6000)
    exact = ps.fit_msm(choice_model(X, y, simulator=ps.GHK(16)))
    fit = ps.fit_msm(choice_model(X, y, simulator=ps.Frequency(draws)), **NOISY)
    print(ratio := (fit.std_errors["beta"] / exact.std_errors["beta"]).values ** 2)
    assert fit.converged and fit.evidence["slopes"] == "by wide steps"
    assert_allclose(ratio, 1 + 1 / draws, rtol=0.2 / draws**0.5)  # its sd is 5% at one draw
    assert_allclose(
        (fit.simulation_errors["beta"] / exact.std_errors["beta"]) ** 2, 1 / draws, rtol=0.15
    )
    assert (
        abs(fit.params["beta"] - exact.params["beta"]) < 4 * fit.simulation_errors["beta"]
    ).all()


@pytest.mark.parametrize("build", [travel_mode.build_model, epilepsy.build_model])
def test_real_data_need_no_start_values(build):
    model = build()
    msl, msm, mss = (f(model).summary("beta") for f in (ps.fit_msl, ps.fit_msm, ps.fit_mss))
    assert (abs(mss["estimate"] - msl["estimate"]) < 0.01 * msl["std_error"]).all()
    assert (abs(msm["estimate"] - msl["estimate"]) < msl["std_error"]).all()
    assert (mss["estimate"] != msl["estimate"]).all() and msm.notna().all().all()


def ordinal(rng):
    x, present = rng.normal(size=(1500, 3)), rng.random((1500, 3)) < 0.9
    y = np.digitize(
        0.7 * x + rng.multivariate_normal(np.zeros(3), (np.eye(3) + 1) / 2, 1500), [-0.5, 0.5]
    )
    cov = ps.ProbitCorrelation("cov", 3, structure="exchangeable")
    ps.MultivariateProbit(
        "y", pm.Normal("b") * x, cov, cutpoints=[-0.5, 0.5], present=present, observed=y
    )
    return {"b": 0.7, "cov_rho": 0.5}


def multiperiod(rng):
    x, within = rng.normal(size=(500, 3, 3)), np.pad((np.eye(2) + 1) / 2, (1, 0))
    cov = np.kron(0.6 ** abs(np.subtract.outer(range(3), range(3))), within)
    y = (0.7 * x + rng.multivariate_normal(np.zeros(9), cov, 500).reshape(x.shape)).argmax(axis=-1)
    cov = ps.MultiperiodCovariance("cov", 3, 3, structure="ar1", within="iid")
    ps.MultiperiodProbit("y", pm.Normal("b") * x, cov, observed=y)
    return {"b": 0.7, "cov_rho": 0.6}


def mixed_logit(rng):
    x, available = rng.normal(size=(600, 3, 3, 1)), np.arange(3) < rng.integers(2, 4, (600, 3, 1))
    utility = x[..., 0] * rng.normal(0.7, 1, (600, 1, 1)) + rng.gumbel(size=available.shape)
    y = np.where(available, utility, -np.inf).argmax(axis=-1)
    ps.MixedLogit(
        "y",
        x,
        pm.Normal("b", shape=1),
        pm.HalfNormal("sd", shape=1),
        available=available,
        observed=y,
    )
    return {"b": 0.7, "sd": 1}


def tobit(rng):
    x = rng.normal(size=(300, 3))
    y = np.maximum(0.7 * x + rng.normal(0, 0.8, (300, 1)) + rng.normal(size=x.shape), 0)
    b, latent = pm.Normal("b"), {"u": pm.Normal.dist(0, pm.HalfNormal("sd"))}
    ps.SimulatedLikelihood(
        "y",
        latent,
        dist=lambda u: pm.Censored.dist(pm.Normal.dist(b * x + u[:, None]), 0, np.inf),
        observed=y,
    )
    return {"b": 0.7, "sd": 0.8}


@pytest.mark.parametrize(
    "build", [ordinal, multiperiod, mixed_logit, pytest.param(tobit, marks=pytest.mark.study)]
)
def test_msm_serves_every_distribution_with_few_draws(build):
    with pm.Model():
        truth = build(np.random.default_rng(0))
        fit, efficient = ps.fit_msm(draws=4, **NOISY), ps.fit_msl()
    assert fit.converged and abs(z_scores(fit, truth)).max() < 3.5
    print([float((fit.std_errors[k] / efficient.std_errors[k]).max()) for k in truth])
    assert all(0.8 < fit.std_errors[k] / efficient.std_errors[k] < 1.8 for k in truth)


def gmm_by_hand(moments, weighting):
    """Return the estimate, its covariance and J, from SciPy's optimiser."""
    beta, root = np.zeros(2), np.eye(moments(np.zeros(2)).shape[1])
    for _ in range(1 if weighting == "identity" else 12):
        found = optimize.least_squares(
            lambda b, U=root: U @ moments(b).sum(axis=0), beta, xtol=1e-14
        )
        beta, used, S = found.x, root, np.cov(moments(found.x).T, bias=True) * len(moments(found.x))
        root = (
            np.diag(np.diag(S) ** -0.5)
            if weighting == "diagonal"
            else np.linalg.inv(np.linalg.cholesky(S))
        )
    lever, total = np.linalg.pinv(found.jac) @ used, moments(beta).sum(axis=0)
    return beta, lever @ S @ lever.T, total @ np.linalg.solve(S, total)


@pytest.mark.parametrize("weighting", ["identity", "diagonal", "two-step", "iterated"])
def test_own_instruments_give_the_gmm_estimate(weighting):
    X, y = choice_data(n=1000, size=2)
    gap = X[:, 1] - X[:, 0]
    Z = np.column_stack([np.ones(len(y)), gap, 5 * np.sign(gap)])
    beta, cov, j = gmm_by_hand(lambda b: Z * (y - stats.norm.cdf(gap @ b))[:, None], weighting)
    fit, sd = (
        ps.fit_msm(choice_model(X, y), instruments=Z, weighting=weighting),
        np.sqrt(np.diag(cov)),
    )
    assert (abs(fit.params["beta"] - beta) < (0.05 if weighting == "two-step" else 0.01) * sd).all()
    assert_allclose(fit.std_errors["beta"], sd, rtol=0.01)
    assert fit.j_test.df == 3 and fit.j_test.p_value > 0.01
    if weighting == "iterated":
        assert_allclose(fit.j_test.statistic, j, rtol=1e-3)


def test_the_j_test_rejects_a_wrong_model():
    X, _ = choice_data(n=1000)
    y = choose(np.random.default_rng(1), X @ [1, -0.5] + [0, 0.6, 0], np.eye(3) / 2)
    Z = np.dstack([X, np.broadcast_to(np.eye(3)[:, 1:], (1000, 3, 2))])
    test = ps.fit_msm(choice_model(X, y), instruments=Z).j_test
    assert test.df == 2 and test.p_value < 1e-6


def test_own_moments_for_each_unit_of_a_smooth_model():
    y = np.random.default_rng(0).normal(3000, 200, 400)
    with pm.Model():
        pm.Normal("y", pm.Normal("mean", 2000), pm.HalfNormal("sd", 100), observed=y)
        fit = ps.fit_msm(
            moments=lambda y: np.column_stack([y, y**2]), draws=4, start={"mean": 2000}, **NOISY
        )
    assert fit.converged and fit.evidence["slopes"] == "exact" and np.isnan(fit.loglik)
    assert_allclose(fit.std_errors["mean"], y.std() * np.sqrt(1.25 / 400), rtol=0.1)
    assert_allclose(fit.simulation_errors["mean"], y.std() / 40, rtol=0.15)
    assert abs(fit.params["sd"] - y.std()) < 4 * fit.simulation_errors["sd"]


def test_own_moments_of_counts_with_instruments():
    rng = np.random.default_rng(0)
    x = rng.normal(size=800)
    y = rng.poisson(rng.gamma(2, np.exp(1 + 0.5 * x) / 2))
    with pm.Model():
        b = pm.Normal("b", shape=2)
        pm.NegativeBinomial(
            "y", mu=pm.math.exp(b[0] + b[1] * x), alpha=pm.Exponential("alpha", 1), observed=y
        )
        options = {
            "instruments": np.column_stack([np.ones(800), x]),
            "draws": 4,
            "start": {"alpha": 1},
        }
        fit = ps.fit_msm(moments=lambda y: np.column_stack([y, y == 0]), **options, **NOISY)
    assert fit.converged and fit.evidence["slopes"] == "by wide steps" and fit.j_test.df == 1
    assert abs(z_scores(fit, {"b": [1, 0.5], "alpha": 2})).max() < 3.5


@pytest.mark.study
def test_moments_of_a_whole_series_from_a_black_box():
    def series(rho, rng=None, size=None):
        from scipy.signal import lfilter

        return lfilter([1], [1, -rho.item()], rng.normal(size=size))

    y = series(np.array(0.6), np.random.default_rng(0), 1000)
    with pm.Model():
        pm.CustomDist("y", pm.Uniform("rho", -1, 1), random=series, observed=y)
        fit = ps.fit_msm(moments=lambda y: [y[1:] @ y[:-1] / (y @ y)])
    assert fit.converged and fit.draws["moments"] > 32 and fit.n_obs == 1000
    assert abs(fit.params["rho"] - y[1:] @ y[:-1] / (y @ y)) < 0.006
    assert_allclose(fit.std_errors["rho"], np.sqrt(0.64 / 1000), rtol=0.12)


@given(st.integers(0, 2**32), st.floats(-8, 16))
def test_poisson_quantiles_are_scipys(seed, log_rate):
    u, rate = np.random.default_rng(seed).random(50) ** 3, np.full(50, np.exp(log_rate))
    k = forward._poisson_quantile(u, rate)
    assert (stats.poisson.cdf(k - 1, rate) < u).all() and (u <= stats.poisson.cdf(k, rate)).all()


def test_simulated_data_move_little_when_the_parameters_do():
    with pm.Model() as model:
        s, ones = pm.HalfNormal("s", initval=0.9), np.ones((500, 2), int)
        ps.HeterogeneousPoisson("a", 2.0, sigma_u=s, sigma_e=0.3, effect="gamma", observed=ones)
        pm.StudentT("b", nu=3 * s, observed=ones)
        pm.Binomial("c", 200, s / 2, observed=ones)
    flat = FlatModel(model)
    simulate = forward.Forward(flat, model.observed_RVs)
    (here, other), (near, _) = simulate(flat.start, 0, 2), simulate(flat.start + 0.01, 0, 2)
    for a, b, c in zip(here, near, other, strict=True):
        assert 0 < np.abs(a - b).mean() < 0.15 * np.abs(a - c).mean()


def test_too_few_moments_and_a_singular_weight_matrix_are_named():
    X, y = choice_data(n=100, size=2)
    Z = X[:, 1] - X[:, 0]
    with choice_model(X, y):
        for options, error, message in (
            ({"instruments": Z[:, :1]}, ps.FitError, r"fewer moments \(1\) than parameters \(2\)"),
            ({"instruments": Z[:, [0, 1, 1]]}, ps.FitError, r"weight matrix is singular.*\[1, 2\]"),
            (
                {"instruments": Z, "weighting": np.ones((2, 2))},
                ps.FitError,
                "weight matrix is singular",
            ),
            ({"instruments": Z[:50]}, ValueError, r"instruments has shape \(50, 2\)"),
            ({"instruments": Z * np.nan}, ValueError, "not finite in row 0"),
            ({"moments": lambda y: y[y > 0][:, None]}, ValueError, "for simulated data"),
            ({"weighting": "optimal"}, ValueError, "weighting must"),
        ):
            with pytest.raises(error, match=message):
                ps.fit_msm(**options)
        with pytest.warns(ps.FitWarning, match="Not identified"):
            assert not ps.fit_msm(instruments=Z[:, [0, 0]]).converged


def test_a_pilot_without_a_maximum_says_why():
    X, y = choice_data(n=100)
    for estimator in (ps.fit_msm, ps.fit_mss):
        with pytest.raises(ps.FitError, match=r"starts from an MSL fit.*Not identified"):
            estimator(choice_model(X[..., [0, 0]], y))
    with pytest.raises(ps.FitError, match="biased"):
        ps.fit_mss(choice_model(X, y, simulator=ps.LogitKernel()))


def test_a_scale_that_the_moments_leave_open_is_not_put_on_its_bound():
    X, y = choice_data(n=300)
    with pm.Model():
        cov = pm.HalfNormal("s") ** 2 * np.eye(3)
        ps.MultinomialProbit("y", X @ pm.Normal("b", shape=2), cov, observed=y)
        with pytest.warns(ps.FitWarning, match="Not identified"):
            fit = ps.fit_msm(instruments=np.dstack([X, X**2]), start={"b": [0.5, 0.5]})
    assert not fit.converged and set(fit.problems[0].parameters) == {"s", "b[0]", "b[1]"}


@pytest.mark.parametrize("seed", range(4))
def test_simulation_noise_identifies_nothing(seed):
    Z = np.column_stack([np.ones(200), np.random.default_rng(0).normal(size=(200, 5))])
    y = Z[:, 1] + np.random.default_rng(1).normal(0, 2, 200)
    with pm.Model():
        pm.Normal("y", Z[:, :2] @ pm.Normal("b", shape=2), pm.HalfNormal("s"), observed=y)
        with pytest.warns(ps.FitWarning, match="Not identified"):
            fit = ps.fit_msm(moments=lambda y: y, instruments=Z, draws=4, random_seed=seed, **NOISY)
    assert not fit.converged and "s" in fit.problems[-1].parameters


def test_of_several_starts_the_least_j_wins():
    y = np.random.default_rng(0).normal(2, 1, 300)
    options = {"start": [{"a": -2}, {"a": 2}], "draws": 4, **NOISY}
    with pm.Model():
        pm.Normal("y", pm.Normal("a"), observed=y)
        with pytest.warns(ps.FitWarning, match="Several solutions"):
            fit = ps.fit_msm(moments=lambda y: np.c_[y * y, np.sin(y)], **options)
    assert abs(fit.params["a"] - 2) < 0.3 and fit.j_test.p_value > 0.001


def test_the_copies_of_a_row_share_its_simulation_noise():
    y = np.random.default_rng(0).normal(size=2000)
    with pm.Model():
        pm.Normal("y", pm.Normal("a"), observed=y)
        options = {"moments": lambda y: np.c_[y, y**2], "draws": 1, **NOISY}
        fits = [
            ps.fit_msm(weights=np.full(2000, w), weight_type="frequency", **options)
            for w in (1, 10)
        ]
    assert_allclose([x.std_errors["a"] ** 2 for x in fits], [2 / 2000, 1.1 / 2000], rtol=0.15)
    assert_allclose(fits[1].j_test.statistic, fits[0].j_test.statistic * 2 / 1.1, rtol=0.25)


def test_one_long_series_has_no_robust_covariance():
    y = np.random.default_rng(0).normal(size=(2, 200))
    with pm.Model():
        pm.Normal("rows", pm.Normal("a"), observed=y[0])
        pm.MvNormal("series", pm.Normal("b") + np.zeros(200), np.eye(200), observed=y[1])
        fit = ps.fit_mss()
    assert fit.covariance_type == "hessian" and np.isclose(fit.std_errors["b"], 200**-0.5)
    with pytest.raises(ValueError, match=r"\['series'\] have no more"):
        fit.with_covariance("robust")


def test_a_biased_simulator_is_warned_of():
    with pytest.warns(ps.FitWarning, match="LogitKernel is biased"):
        ps.fit_msm(
            choice_model(*choice_data(n=50), simulator=ps.LogitKernel(32, bandwidth=0.5)), **NOISY
        )


def test_mss_refuses_a_simulated_parameter():
    X, y = choice_data(n=20)
    with pm.Model():
        level = ps.mvn_logprob(-np.inf, np.zeros(3), pm.Normal("a", shape=3), np.eye(3) + 0.5)
        ps.MultinomialProbit("y", X[..., 0] * level, np.eye(3), observed=y)
        with pytest.raises(ps.FitError, match="itself simulated"):
            ps.fit_mss()
