"""A user's own moments: published ones, named ones, dependent rows, and models without a logp."""

import copy
import cProfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import collect_default_updates
from scipy import optimize, signal, stats

import pymc_simest as ps
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.forward import Forward

QUIET = {"simulation_tolerance": None, "progressbar": False}
T = 400
NAMES = ["variance", "lag 1", "lag 2"]
TARGET, V = np.array([1.25, 0.5, 0.02]), np.array([[10, 4, 1], [4, 5, 2], [1, 2, 5]]) / 1000


def autocovariances(y):
    return np.array([np.mean(y[k:] * y[: len(y) - k]) for k in range(3)])


def ma1_moments(theta, s):
    return s**2 * np.array([1 + theta**2, theta, 0])


def ma1_jacobian(theta, s):
    return np.array([[2 * theta * s**2, 2 * s * (1 + theta**2)], [s**2, 2 * s * theta], [0, 0]])


def bartlett(theta, s):
    """The covariance of a normal MA(1)'s first three autocovariances."""
    gamma = np.zeros(21)
    gamma[9:12] = s**2 * np.array([theta, 1 + theta**2, theta])
    lags = np.arange(-5, 6) + 10
    rows = [
        [
            np.sum(gamma[lags] * gamma[lags + j - i] + gamma[lags + j] * gamma[lags - i])
            for j in range(3)
        ]
        for i in range(3)
    ]
    return np.array(rows) / T


def minimum_distance(target, cov):
    """Return the closed form's estimates, their errors, J and the sensitivity."""
    root = np.linalg.inv(np.linalg.cholesky(cov))
    best = optimize.least_squares(lambda p: root @ (target - ma1_moments(*p)), [0.3, 1])
    G, W = ma1_jacobian(*best.x), np.linalg.inv(cov)
    inverse = np.linalg.inv(G.T @ W @ G)
    return best.x, np.diag(inverse) ** 0.5, 2 * best.cost, inverse @ G.T @ W


def ma1_model(y):
    def ma1(theta, s, size):
        z = pm.Normal.dist(0, s, shape=T + 1)
        return z[1:] + theta * z[:-1]

    with pm.Model() as model:
        pm.CustomDist("y", pm.Uniform("theta", -1, 1), pm.HalfNormal("s"), dist=ma1, observed=y)
    return model


def ma1_series(seed):
    e = np.random.default_rng(seed).normal(size=T + 1)
    return e[1:] + 0.4 * e[:-1]


def published_model(target=TARGET, length=4000):
    def simulate(theta, s, rng=None, size=None):
        z = np.ravel(s)[0] * rng.normal(size=length + 1)
        return autocovariances(z[1:] + np.ravel(theta)[0] * z[:-1])

    with pm.Model() as model:
        pm.CustomDist(
            "m", pm.Uniform("theta", -1, 1), pm.HalfNormal("s"), random=simulate, observed=target
        )
    return model


@pytest.fixture(scope="module")
def published():
    cov = pd.DataFrame(V, NAMES, NAMES).iloc[::-1, [1, 0, 2]]
    return ps.fit_msm(
        published_model(), moments=lambda m: pd.Series(m, NAMES), moments_cov=cov, **QUIET
    )


def test_published_moments_give_the_minimum_distance_fit(published):
    estimates, errors, j, sensitivity = minimum_distance(TARGET, V)
    table = published.summary()
    assert (abs(table.estimate - estimates) < 4 * table.simulation_error).all()
    assert_allclose(table.std_error, errors, rtol=0.03)
    assert published.j_test.df == 1 and abs(published.j_test.statistic - j) < 0.06
    assert_allclose(published.sensitivity(scaled=False), sensitivity, atol=0.03)
    scaled = sensitivity * np.diag(V) ** 0.5 / errors[:, None]
    assert_allclose(published.sensitivity(), scaled, atol=0.03)
    unnamed = ps.fit_msm(published_model(), moments_cov=V, **QUIET)
    assert_allclose(unnamed.summary(), table, rtol=1e-6)


def test_the_table_has_the_data_beside_the_model_and_survives_saving(published, tmp_path):
    table = published.moment_table()
    assert list(table.index) == NAMES
    assert_allclose(table["data"], TARGET)
    assert_allclose(table["model"], ma1_moments(*published.summary().estimate), atol=0.02)
    assert_allclose(table["std_error"], np.diag(V) ** 0.5, rtol=0.01)
    # With one moment to spare, all gaps are the same number of their own errors.
    assert_allclose(table["z"] ** 2, published.j_test.statistic, rtol=0.01)
    published.save(tmp_path / "fit.nc")
    loaded = ps.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.moment_table(), table)
    pd.testing.assert_frame_equal(loaded.sensitivity(), published.sensitivity())
    [axis] = ps.plot_moments(loaded).axes
    assert_allclose(axis.collections[0].get_offsets()[:, 0], table.gap / table.std_error)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (np.diag(V), r"shape \(3,\).*np.diag"),
        (V - np.diag([0, 1, 0]), "no positive variance, in row 1"),
        (V + 0.02 * (1 - np.eye(3)), "no covariance"),
        (pd.DataFrame(V, list("abc"), list("abc")), "has the labels"),
    ],
)
def test_a_wrong_covariance_is_refused(cov, message):
    with pytest.raises(ValueError, match=message):
        ps.fit_msm(published_model(), moments=lambda m: pd.Series(m, NAMES), moments_cov=cov)


def rows_by_period(y):
    return np.c_[y[2:] ** 2, y[2:] * y[1:-1], y[2:] * y[:-2]]


@pytest.mark.parametrize(
    "moments", [autocovariances, pytest.param(rows_by_period, marks=pytest.mark.study)]
)
def test_an_ma1_without_a_likelihood_or_a_start_matches_bartletts_formula(moments):
    y = ma1_series(0)
    fit = ps.fit_msm(ma1_model(y), moments=moments, draws=128, **QUIET)
    table = fit.summary()
    estimates, errors, *_ = minimum_distance(autocovariances(y), bartlett(*table.estimate))
    assert (abs(table.estimate - estimates) < 0.4 * errors).all()
    assert_allclose(table.std_error, errors, rtol=0.1)  # 1,000 data sets, and 128 draws
    assert ("dependent" in fit.evidence["moments' covariance"]) == (moments is rows_by_period)
    with pytest.raises(ValueError, match="parametric"):
        ps.bootstrap(fit, 5)
    with pytest.raises(ps.FitError, match=r"cannot derive a likelihood.*fit_msm"):
        ps.fit_msl(ma1_model(y))


def test_rows_that_share_an_effect_in_any_order_get_their_true_error():
    rng = np.random.default_rng(1)
    group = rng.permutation(np.repeat(range(100), 4))

    def draw(mean, rng=None, size=None):
        return np.ravel(mean)[0] + rng.normal(size=100)[group] + rng.normal(size=400)

    with pm.Model():
        pm.CustomDist("y", pm.Normal("mean"), random=draw, observed=draw(1.0, rng))
        fit = ps.fit_msm(moments=lambda y: y, **QUIET)
    assert_allclose(fit.std_errors["mean"], np.sqrt((1 / 100 + 1 / 400) * 33 / 32), rtol=0.09)


@pytest.mark.parametrize("size", [3, 30])
def test_a_vector_of_moments_is_not_read_as_units(size):
    def profile(slope, rng=None, size=size, n=size):
        return np.ravel(slope)[0] * np.arange(n) + rng.normal(size=n)

    with pm.Model():
        pm.CustomDist("m", pm.Normal("slope", 1), random=profile, observed=np.arange(size) * 2.0)
        fit = ps.fit_msm(moments=np.ravel, draws=256, **QUIET)
    assert fit.j_test.df == size - 1
    assert_allclose(fit.std_errors["slope"], np.linalg.norm(np.arange(size)) ** -1, rtol=0.1)


def test_units_that_are_alike_are_still_units_and_the_data_are_safe():
    y = np.random.default_rng(2).normal(5, 2, 40)

    def in_place(values):
        values -= 5
        return values

    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), 2, observed=y.copy())
        fit, later = ps.fit_msm(moments=in_place, **QUIET), ps.fit_msl(progressbar=False)
    assert fit.j_test.df == 0 and "moments' covariance" not in fit.evidence
    assert_allclose(later.params["mu"], y.mean())
    assert abs(fit.params["mu"] - y.mean()) < 4 * fit.simulation_errors["mu"]
    assert_allclose(fit.sensitivity(scaled=False), 1, rtol=1e-5)
    with pytest.raises(ValueError, match="Only a converged fit from fit_msm"):
        later.moment_table()

    def double(u):
        u *= 2
        return u

    found = ps.expectation(
        double, stats.uniform(), control=lambda u: u, control_mean=0.5, random_seed=0
    )
    assert_allclose(found.value, 1)


def test_a_dict_names_profiles_and_columns():
    y = np.random.default_rng(3).normal(1 + np.arange(4), 1, (60, 4))
    with pm.Model():
        pm.Normal("y", pm.Normal("a") + np.arange(4), pm.HalfNormal("s"), observed=y)
        whole = ps.fit_msm(moments=lambda y: {"mean": y.mean(0), "sd": y.std(0).mean()}, **QUIET)
        rows = ps.fit_msm(moments=lambda y: {"first": y[:, 0], "square": y[:, 0] ** 2}, **QUIET)
    assert list(whole.moment_table().index) == [*(f"mean[{k}]" for k in range(4)), "sd"]
    assert [x.get_title() for x in ps.plot_moments(whole).axes] == ["mean", ""]
    table = rows.moment_table()
    assert list(table.index) == ["first", "square"] and table["z"].isna().all()
    assert_allclose(table["model"], [y[:, 0].mean(), (y[:, 0] ** 2).mean()], rtol=1e-5)


@pytest.mark.compiled
def test_a_long_scan_is_compiled_and_keeps_its_draws():
    with pm.Model() as model:
        rho = pm.Uniform("rho", -1, 1)
        rv = pm.AR("y", rho[None], sigma=1, init_dist=pm.Normal.dist(), observed=np.zeros(50))
    forward = Forward(FlatModel(model), [rv])
    [noise], [series] = (next(forward(np.array([x]), 0, 1)) for x in (0.0, np.log(9)))
    assert_allclose(series, signal.lfilter([1], [1, -0.8], noise))
    assert 0.6 < noise.std() < 1.4


def own_autoregression(rho, size):
    def step(last, rho):
        value = pm.Normal.dist(rho * last)
        return value, collect_default_updates([value])

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return pytensor.scan(step, outputs_info=[pt.zeros(())], non_sequences=[rho], n_steps=50)[0]


@pytest.mark.compiled
def test_a_long_scan_does_not_copy_its_generator_at_every_step():
    with pm.Model() as model:
        rho = pm.Uniform("rho", -1, 1)
        rv = pm.CustomDist("y", rho, dist=own_autoregression, observed=np.zeros(50))
    forward = Forward(FlatModel(model), [rv])
    [noise], profile = next(forward(np.zeros(1), 0, 1)), cProfile.Profile()
    [series] = profile.runcall(next, forward(np.log([9]), 0, 1))
    assert_allclose(series, signal.lfilter([1], [1, -0.8], noise))
    assert len(set(noise)) == 50
    [copies] = (x for x in profile.getstats() if x.code is copy.deepcopy.__code__)
    assert copies.callcount - copies.reccallcount < 10


@pytest.mark.study
@pytest.mark.parametrize("kind", ["series", "rows", "published"])
def test_intervals_cover(kind):
    model, own = (
        ma1_model(ma1_series(0)),
        {"moments": autocovariances if kind == "series" else rows_by_period},
    )
    if kind == "published":
        model, own = published_model(length=T), {"moments_cov": bartlett(0.4, 1)}
    estimator = partial(ps.fit_msm, draws=16, simulation_tolerance=None, **own)
    study = ps.monte_carlo(
        {"theta": 0.4, "s": 1.0},
        {"MSM": estimator},
        model=model,
        replications=300,
        random_seed=0,
        progressbar=False,
    )
    table = study.summary()
    print(kind, shares := table["coverage"] * table["n"] / 300)  # a failed fit covers nothing
    assert shares.between(0.92, 0.98).all()


def test_labelled_moments_are_matched_by_label():
    y = np.random.default_rng(4).random(400) < 0.3
    options = {"weighting": "identity", "start": {"p": 0.6}, "draws": 16, **QUIET}
    with pm.Model():
        pm.Bernoulli("y", pm.Uniform("p"), observed=y)
        fit = ps.fit_msm(moments=lambda y: pd.Series(y).value_counts(normalize=True), **options)
    assert abs(fit.params["p"] - y.mean()) < 0.02
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=np.arange(20.0) / 10)
    with pytest.warns(ps.FitWarning, match="matched by position"):
        ps.fit_msm(model, moments=lambda y: pd.Series(y).nlargest(2), draws=2, **QUIET)


def test_labelled_matrices_follow_the_coordinates_of_published_moments():
    def shuffled(matrix):
        return pd.DataFrame(matrix, NAMES, NAMES).iloc[[2, 0, 1], [2, 0, 1]]

    with pm.Model(coords={"moment": NAMES}):
        pm.Normal("m", pm.Normal("a") * np.array([1, 0.5, 0]), 1e-4, observed=TARGET, dims="moment")
        fit = ps.fit_msm(moments_cov=shuffled(V), weighting=shuffled(np.linalg.inv(V)), **QUIET)
    weights = np.linalg.solve(V, [1, 0.5, 0])
    assert list(fit.moment_table().index) == NAMES
    assert_allclose(fit.params["a"], weights @ TARGET / (weights @ [1, 0.5, 0]), rtol=1e-3)
    assert_allclose(fit.std_errors["a"], (weights @ [1, 0.5, 0]) ** -0.5, rtol=1e-3)
    with pytest.warns(ps.FitWarning, match="moments_cov has labels, but the moments have none"):
        ps.fit_msm(published_model(length=50), moments_cov=shuffled(V), draws=4, **QUIET)


@pytest.mark.study
def test_rows_that_use_a_sample_statistic_get_the_errors_of_the_whole_sample():
    with pm.Model():
        y = np.random.default_rng(5).normal(3, 2, 500)
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("s"), observed=y)
        rows = ps.fit_msm(moments=lambda y: {"m": y / y.std(), "v": y * y}, **QUIET)
        whole = ps.fit_msm(moments=lambda y: [np.mean(y / y.std()), np.mean(y * y)], **QUIET)
    assert_allclose(rows.summary().iloc[:, :3], whole.summary().iloc[:, :3], rtol=0.01)


def test_lagged_columns_are_rows_and_other_shapes_are_named():
    model = ma1_model(ma1_series(1))
    fit = ps.fit_msm(
        model, moments=lambda y: {"v": y[1:] ** 2, "c": y[1:] * y[:-1]}, draws=4, **QUIET
    )
    assert list(fit.moment_table().index) == ["v", "c"]
    with pytest.raises(ValueError, match="Transpose"):
        ps.fit_msm(model, moments=lambda y: np.array([y, y * y]))
    with pytest.raises(ps.FitWarning, match="401 numbers"):
        ps.fit_msm(model, moments=lambda y: {"m": y, "v": y.var()})


def test_a_function_that_fails_on_overflowed_data_only_turns_the_search_back():
    def strict(y):
        return np.asarray_chkfinite(y).mean()

    def draw(mean, rng=None, size=None):
        return np.where(mean < 1.2, np.exp(3 * mean), np.inf) + rng.normal(size=size)

    with pm.Model():
        pm.CustomDist("y", pm.Normal("mean"), random=draw, observed=np.full(30, np.exp(3)))
        assert abs(ps.fit_msm(moments=strict, **QUIET).params["mean"] - 1) < 0.01
