"""The multiperiod probit and the mixed logit."""

import arviz as az
import cloudpickle
import crackers
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import as_posterior, central_difference, independent_logp, random_cov
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_simest as ps

RNG = np.random.default_rng(0)
X, MU, COV = RNG.normal(size=(3, 3, 2)), RNG.normal(size=(3, 3)) / 2, random_cov(RNG, 9)
MEAN, SD, CORR = np.array([0.5, -0.3]), np.array([1.5, 0.7]), np.array([[1, 0.6], [0.6, 1]])
AVAILABLE = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
SEQUENCES = np.array([y for y in np.indices((3, 3, 3)).reshape(3, -1).T if y[1] != 1])


def probit(mu=MU, cov=COV, **options):
    return ps.MultiperiodProbit.dist(mu, cov, **options)


def logit(X=X, mean=MEAN, sd=SD, **options):
    return ps.MixedLogit.dist(X, mean, sd, **({"corr": CORR, "mu": MU} | options))


def logit_on_grid(y, lognormal, sd=SD, present=True):
    """Return the log-probability, and the coefficients' conditional means and sds."""
    z, step = np.linspace(-7, 7, 281, retstep=True)
    z = np.stack(np.meshgrid(z, z), -1).reshape(-1, 2)
    beta = MEAN + sd * (z @ np.linalg.cholesky(CORR).T)
    beta = np.where(lognormal, np.exp(beta), beta)
    shares = special.softmax(np.where(AVAILABLE, MU + np.inner(beta, X), -np.inf), axis=-1)
    weight = np.where(present, shares[:, range(3), y], 1).prod(axis=1) * stats.norm.pdf(z).prod(1)
    mean = weight @ beta / weight.sum()
    return np.log(weight.sum() * step**2), mean, np.sqrt(weight @ (beta - mean) ** 2 / weight.sum())


@pytest.mark.parametrize("make", [probit, logit, lambda **k: logit(lognormal=[False, True], **k)])
def test_sequences_sum_to_one_and_draws_follow_them(make):
    p = np.exp(pm.logp(make(available=AVAILABLE), SEQUENCES).eval())
    assert abs(p.sum() - 1) < 5e-3
    y = pm.draw(make(available=AVAILABLE, size=20_000), random_seed=1)
    counts = (y[:, None] == SEQUENCES).all(axis=-1).sum(axis=0)
    assert counts.sum() == 20_000 and stats.chisquare(counts, 20_000 * p / p.sum()).pvalue > 1e-3


def test_independent_periods_multiply_and_an_absent_one_sums_out():
    sd = np.array([1.0, 0.6, 1.4])
    found = pm.logp(probit(cov=np.diag(np.tile(sd**2, 3))), [2, 0, 1]).eval()
    assert abs(found - sum(independent_logp(MU[t], sd, j) for t, j in enumerate([2, 0, 1]))) < 2e-3
    accurate = {"simulator": ps.GHK(8192)}
    each = pm.logp(probit(**accurate), [[2, j, 1] for j in range(3)]).eval()
    absent = pm.logp(probit(present=[1, 0, 1], **accurate), [2, -7, 1]).eval()
    assert abs(special.logsumexp(each) - absent) < 1e-3


@pytest.mark.parametrize("lognormal", [False, [False, True]], ids=str)
@pytest.mark.parametrize(
    "simulator", [None, ps.Plain(200), ps.LaplaceImportance(6, antithetic=True)], ids=repr
)
def test_the_mixed_logit_is_unbiased_for_the_integral(simulator, lognormal):
    y, present = np.array([[0, 2, 1], [2, 0, 0]]), np.array([[1, 1, 1], [1, 0, 1]])
    exact = [
        logit_on_grid(row, lognormal, present=seen)[0] for row, seen in zip(y, present, strict=True)
    ]
    dist = logit(
        lognormal=lognormal,
        available=AVAILABLE,
        present=np.tile(present, (1000, 1)),
        simulator=simulator,
    )
    ratio = np.exp(pm.logp(dist, np.tile(y, (1000, 1))).eval().reshape(-1, 2) - exact)
    assert np.all(abs(ratio.mean(axis=0) - 1) < 4.5 * stats.sem(ratio) + 1e-7)
    assert simulator or ratio.std(axis=0).max() < 0.01


@pytest.mark.parametrize("sd", [SD, np.array([0, 0.7])], ids=["random", "one fixed"])
def test_each_persons_coefficients_match_the_grid(sd):
    y = np.array([[0, 2, 1], [2, 0, 0], [1, 0, 2]])
    with pm.Model(coords={"person": list("abc"), "task": range(3), "term": ["x", "z"]}):
        ps.MixedLogit(
            "y", np.array([X] * 3), pm.Flat("mean", dims="term"), sd, corr=CORR, mu=MU,
            lognormal=[False, True], available=AVAILABLE, observed=y, dims=("person", "task"),
        )  # fmt: skip
        moments = ps.conditional_moments({"mean": MEAN})
    assert moments["coefficient_sd"].dims == ("person", "term")
    _, mean, spread = zip(*(logit_on_grid(row, [False, True], sd) for row in y), strict=True)
    assert_allclose(moments["coefficient_mean"], mean, atol=2e-3)
    assert_allclose(moments["coefficient_sd"], spread, atol=5e-3)


def test_without_spread_it_is_the_conditional_logit():
    expected = special.log_softmax(MU + X @ MEAN, axis=-1)[range(3), [2, 0, 1]].sum()
    assert_allclose(pm.logp(logit(sd=0), [2, 0, 1]).eval(), expected, rtol=1e-13)


def assert_gradients(build, point):
    inputs = [pt.tensor(shape=x.shape) for x in point]
    total = pm.logp(build(*inputs), [[0, 2, 1], [2, 0, 0]]) @ np.array([1.0, 2.0])
    value, gradient = (pytensor.function(inputs, x) for x in (total, pytensor.grad(total, inputs)))
    for k, found in enumerate(gradient(*point)):
        numeric = central_difference(lambda x, k=k: value(*point[:k], x, *point[k + 1 :]), point[k])
        assert_allclose(found, numeric, atol=2e-6)
    return value


GAPS = {"available": AVAILABLE, "present": [[1, 1, 1], [0, 1, 1]]}


def test_the_probit_gradient_is_that_of_the_value():
    value = assert_gradients(lambda mu, cov: probit(mu, cov, **GAPS), [np.array([MU, -MU]), COV])
    assert value(np.array([MU, -MU]), -COV) == -np.inf


@pytest.mark.parametrize("simulator", [ps.LaplaceImportance(300), ps.Plain(50)], ids=repr)
@pytest.mark.parametrize("lognormal", [False, [True, False]], ids=str)
def test_the_logit_gradient_is_that_of_the_value(simulator, lognormal):
    def build(X, mean, sd, rho, mu):
        corr = np.eye(2) + rho * (1 - np.eye(2))
        return logit(
            X, mean, sd, corr=corr, mu=mu, lognormal=lognormal, simulator=simulator, **GAPS
        )

    point = [np.array([X, -X]), np.array([MEAN, -MEAN]), SD, np.array(0.6), MU]
    value = assert_gradients(build, point)
    assert value(*point[:2], -SD, *point[3:]) == value(*point[:3], 1.5, MU) == -np.inf


@pytest.fixture(scope="module")
def logit_function():
    x, mean, sd = pt.tensor(shape=(40, 3, 2)), pt.dvector(shape=(2,)), pt.dvector(shape=(2,))
    logp = pm.logp(ps.MixedLogit.dist(x, mean, sd, lognormal=[False, True]), np.zeros(40, int))
    return pytensor.function([x, mean, sd], [logp, *pytensor.grad(logp, [mean, sd])])


@given(st.integers(0, 99), st.integers(-6, 5), st.floats(-8, 8), st.sampled_from([0, 1e-9, 1, 8]))
def test_any_scale_of_covariates_gives_finite_values(logit_function, seed, power, mean, sd):
    x = np.random.default_rng(seed).normal(size=(40, 3, 2)) * 10.0**power
    logp, *gradients = logit_function(x, [mean, mean], [sd, sd])
    assert -np.inf < logp < 0.1 and np.isfinite(gradients).all()


def assert_recovered(model, truth, seed):
    y = pm.draw(pm.do(model, {k: np.array(v) for k, v in truth.items()})["y"], random_seed=seed)
    fit = ps.fit_msl(pm.observe(model, {"y": y}), progressbar=False)
    z = np.concatenate(
        [np.ravel((fit.params[k] - v) / fit.std_errors[k]) for k, v in truth.items()]
    )
    assert fit.converged and not fit.problems and abs(z).max() < 4
    return z


def multiperiod_recovery(n, seed, simulator=None):
    x = np.random.default_rng(seed).normal(size=(n, 10, 3, 2))
    with pm.Model() as model:
        mu = x @ pm.Normal("beta", 0, 5, shape=2)
        ps.MultiperiodProbit("y", mu, ps.MultiperiodCovariance("cov", 3, 10), simulator=simulator)
    truth = {"beta": [1.0, -0.5], "cov_within_chol": [0.4, 1.1], "cov_rho_unit": 0.75}
    return assert_recovered(
        model, truth | {"cov_effect_sd": [0.8, 0.6], "cov_effect_partial_unit": [0.6]}, seed
    )


@pytest.mark.study
def test_ten_periods_of_three_alternatives_give_back_their_parameters():
    multiperiod_recovery(300, 0, ps.GHK(128))


@pytest.mark.study
def test_multiperiod_estimates_are_centred_at_default_settings():
    z = np.array([multiperiod_recovery(1000, seed) for seed in range(5)])
    print(z.round(2), z.mean(), z.std())
    assert np.all(abs(z.mean(axis=0)) < 3.5 / np.sqrt(5)) and 0.6 < z.std() < 1.5


def test_correlated_and_lognormal_coefficients_come_back_from_unequal_panels():
    rng = np.random.default_rng(2)
    x, present = rng.normal(size=(400, 8, 3, 3)), np.arange(8) < rng.integers(2, 9, size=(400, 1))
    x[~present] = np.nan
    with pm.Model() as model:
        ps.MixedLogit(
            "y", x[..., :2], pm.Normal("mean", shape=2), pm.HalfNormal("sd", shape=2),
            corr=ps.ProbitCorrelation("corr", 2), lognormal=[False, True],
            mu=pm.Normal("fixed") * x[..., 2], present=present,
        )  # fmt: skip
    truth = {"mean": [1.0, -0.2], "sd": [1.0, 0.6], "corr_partial_unit": [0.75], "fixed": -0.7}
    assert_recovered(model, truth, 3)


def test_a_coefficient_without_spread_is_on_the_boundary():
    # Everyone takes the first alternative in exactly 3 of 4 like tasks.
    x, y = np.tile([[1.0], [0.0]], (50, 4, 1, 1)), np.tile([0, 0, 1, 0], (50, 1))
    with pm.Model():
        ps.MixedLogit("y", x, pm.Normal("mean"), pm.HalfNormal("sd"), observed=y)
        with pytest.warns(ps.FitWarning, match="boundary"):
            fit = ps.fit_msl()
    assert fit.converged
    assert_allclose(
        [fit.params["mean"], fit.std_errors["mean"]], [np.log(3), (200 * 3 / 16) ** -0.5], rtol=1e-4
    )


@pytest.mark.parametrize("structure", ["effect+ar1", "effect", "ar1"])
def test_the_covariance_has_the_stated_blocks(structure):
    with pm.Model() as model:
        cov = ps.MultiperiodCovariance("cov", 3, 4, structure=structure)
    names = [name for name in ("cov_within", "cov_effect", "cov_rho") if name in model.named_vars]
    matrix, *values = pm.draw([cov, *(model[name] for name in names)], random_seed=0)
    part, lag = dict(zip(names, values, strict=True)), abs(np.arange(4)[:, None] - np.arange(4))
    expected = np.kron(part.get("cov_rho", 0.0) ** lag, part["cov_within"])
    assert_allclose(matrix, expected + np.tile(part.get("cov_effect", np.zeros((3, 3))), (4, 4)))
    assert len(names) == 2 + ("+" in structure)


def add(kind, name="y", x=np.zeros((4, 3, 3, 2)), **options):  # noqa: B008
    if kind == "probit":
        return ps.MultiperiodProbit(name, x.sum(axis=-1), **({"cov": COV} | options))
    return ps.MixedLogit(name, x, **({"mean": MEAN, "sd": SD} | options))


def spoiled(value, shape=(4, 3), fill=0.0):
    array = np.full(shape, fill)
    array[2, 1] = value
    return array


@pytest.mark.parametrize("kind", ["probit", "logit"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": spoiled(3)}, "3 in unit 2, period 1, which is out of range"),
        ({"observed": spoiled(0.5)}, "not a whole number"),
        ({"observed": spoiled(np.nan)}, "unit 2, period 1, which is missing.*present="),
        ({"observed": np.zeros(4)}, "what a unit is"),
        ({"observed": np.zeros((5, 3))}, "has shape"),
        ({"observed": np.zeros((4, 3, 3))}, "has shape"),
        ({"available": spoiled([1, 0, 1], (4, 3, 3), 1)}, "unit 2, period 1, which is ruled out"),
        ({"available": spoiled(2, (4, 3, 3), 1)}, "available is 2.0 in unit 2, period 1"),
        ({"available": np.ones(4)}, r"available must be \(3, 3\)"),
        ({"present": np.ones((4, 2))}, "present has shape"),
        (
            {"x": spoiled(np.nan, (4, 3, 3, 2))},
            "NaN or infinite in unit 2, period 1, alternative 0",
        ),
    ],
)
def test_bad_data_are_refused(kind, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        add(kind, **({"observed": spoiled(1)} | options))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("probit", {"cov": np.eye(3)}, "must have 9 rows"),
        ("probit", {"cov": np.ones((9, 9))}, "not positive definite"),
        ("logit", {"mean": np.zeros(3)}, r"mean must be \(2,\)"),
        ("logit", {"sd": np.ones(4)}, "sd has shape"),
        ("logit", {"corr": 2 * np.eye(2)}, "diagonal of 1"),
        ("logit", {"lognormal": [0, 1]}, "lognormal must be"),
        ("logit", {"mu": np.zeros((4, 2))}, "mu has shape"),
    ],
)
def test_bad_parameters_are_refused(kind, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        add(kind, observed=spoiled(1), **options)


@pytest.mark.parametrize("kind", ["probit", "logit"])
def test_prediction_loo_and_copies_with_new_data(kind):
    rng = np.random.default_rng(4)
    with pm.Model() as model:
        x = pm.Data("x", rng.normal(size=(20, 3, 3, 2))) * pm.Normal("scale", 0.5, 0.01)
        options = {} if kind == "probit" else {"mean": [1, 1], "sd": 0.1}
        add(kind, x=x, observed=pm.Data("seen", rng.integers(3, size=(20, 3))), **options)
        point, idata = (
            model.initial_point(),
            as_posterior(pm.sample_prior_predictive(200, random_seed=1)),
        )
        assert cloudpickle.loads(cloudpickle.dumps(model)).compile_logp()(
            point
        ) == model.compile_logp()(point)
        pm.compute_log_likelihood(idata, progressbar=False)
        assert az.loo(idata, pointwise=True, reff=1.0).pareto_k.shape == (20,)
        y = np.array([[2, 0, 1], [1, 1, 0]])
        pm.set_data({"x": 99 * np.eye(3)[y][..., None] * np.ones(2)})
        new = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
        assert (new.predictions["y"].values == y).all()
        pm.set_data({"seen": y})
        assert_allclose(model.compile_logp([model["y"]])(point), 0, atol=0.05)


@pytest.mark.compiled
def test_the_default_backend_agrees():
    mean = pt.dvector(shape=(2,))
    total = pm.logp(logit(mean=mean), [2, 0, 1]) + ps.mvn_logprob(0, None, mean, CORR)
    outputs = [total, pytensor.grad(total, mean)]
    found, expected = (pytensor.function([mean], outputs, m)(MEAN) for m in (None, "FAST_COMPILE"))
    assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-10, equal_nan=False)


@pytest.mark.study
@pytest.mark.compiled
def test_nuts_on_all_three_models_at_once_centres_on_the_fit():
    rng = np.random.default_rng(5)
    x, present = rng.normal(size=(40, 3, 3, 2)), rng.random((40, 3)) < 0.9
    x[~present] = np.nan
    with pm.Model() as model:
        beta, few = pm.Normal("beta", 0, 5, shape=2), ps.GHK(16)
        ps.MultivariateProbit("a", x[:, :, 0] @ beta, np.eye(3) / 2 + 0.5, present=present)
        ps.MultiperiodProbit("b", x @ beta, COV + np.eye(9), present=present, simulator=few)
        ps.MixedLogit("c", x, beta, 0.5, present=present)
    data = pm.draw([pm.do(model, {"beta": MEAN})[name] for name in "abc"], random_seed=0)
    with pm.observe(model, dict(zip("abc", data, strict=True))):
        fit = ps.fit_msl().summary()
        idata = pm.sample(
            400,
            tune=200,
            chains=2,
            cores=1,
            nuts_sampler="nutpie",
            random_seed=0,
            progressbar=False,
        )
    table = az.summary(idata, round_to="none")
    assert (abs(table["mean"] - fit["estimate"]) < 4 * table["mcse_mean"] + 0.1 * table["sd"]).all()
    assert_allclose(table["sd"], fit["std_error"], rtol=0.2)


def test_the_example_runs(capsys):
    crackers.main(["--periods", "4"])
    assert "own coefficients" in capsys.readouterr().out


def test_the_default_simulator_beats_plain_under_two_lognormal_coefficients():
    # Times against costs, with tastes so spread that many choices are nearly certain.
    rng, mean, sd = np.random.default_rng(0), np.array([1.4, 0.7]), np.array([1.3, 1.7])
    x = -rng.lognormal(0, 0.5, (300, 9, 3, 2))
    y = pm.draw(ps.MixedLogit.dist(x, mean, sd, lognormal=True), random_seed=0)

    def logp(simulator):
        return pm.logp(
            ps.MixedLogit.dist(x, mean, sd, lognormal=True, simulator=simulator), y
        ).eval()

    truth = logp(ps.Plain(2**15))
    default, plain = (np.linalg.norm(logp(own) - truth) for own in (None, ps.Plain(1024)))
    assert default < plain
