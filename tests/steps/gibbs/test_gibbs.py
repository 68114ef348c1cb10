"""The latent-data steps: their kernels, what they read off a model, and their posteriors."""

import arviz as az
import geweke
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import central_difference, choice_data, random_cov, run_step
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special, stats

import pymc_simest as ps
from pymc_simest.kernels import log_rate_sweeps, utility_sweeps
from pymc_simest.steps.gibbs import complete
from pymc_simest.steps.gibbs.updates import Hamiltonian, Slice

RNG = np.random.default_rng(0)
X, GROUP = RNG.normal(size=(12, 3, 2)), np.arange(12) % 4
Y = np.arange(12) % 3


def below(limit, size, key=1):
    residual, mean = np.zeros((1, size)), np.full((1, size), -float(limit))
    utility_sweeps.sweep(residual, mean, -np.ones((1, size)), np.ones((1, 1)), key)
    return residual[0]


@pytest.mark.parametrize("limit", [9, 1.5, 0, -4, -29.9, -30.1, -300, -1e4])
def test_truncated_normals_are_exact_however_far_out(limit):
    x = below(limit, 200_003)
    uniform = np.exp(special.log_ndtr(x) - special.log_ndtr(limit))
    assert x.max() <= limit and stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_the_normals_have_their_tails_and_are_independent():
    x = below(50, 6_000_000)
    edges = np.array([-np.inf, -4.2, -3.66, -3, -2, -1, -0.1, 0.1, 1, 2, 3, 3.66, 4.2, np.inf])
    expected = len(x) * np.diff(special.ndtr(edges))
    assert stats.chisquare(np.histogram(x, edges)[0], expected).pvalue > 1e-3
    for a, b in ((x[1:], x[:-1]), (x[256:], x[:-256]), (x, below(50, len(x), key=2))):
        assert abs(a @ b) < 4 * np.sqrt(len(a))


@given(st.integers(0, 2**32), st.integers(2, 7), st.sampled_from([0.1, 3, 200]))
def test_utilities_always_agree_with_the_choice(seed, size, spread):
    rng = np.random.default_rng(seed)
    chosen, mean = rng.integers(size, size=300), spread * rng.normal(size=(size - 1, 300))
    side = np.where(np.arange(size)[:, None] == chosen, 1.0, -1.0 * (rng.random((size, 300)) < 0.7))
    residual = side[1:] - side[0] - mean
    utility_sweeps.sweep(residual, mean, side, np.linalg.inv(random_cov(rng, size - 1)), seed)
    utility = np.where(side != 0, np.vstack([np.zeros(300), mean + residual]), -np.inf)
    assert np.isfinite(residual).all()
    assert (utility.max(axis=0) <= utility[chosen, range(300)] + 1e-9).all()


def test_sweeps_reach_the_distribution_that_rejection_gives():
    rng, mean, n = np.random.default_rng(0), np.array([0.5, -0.3, 0.2]), 20_000
    cov, side = 0.8 + np.diag([0.2, 0.6, 0.3]), np.array([-1.0, -1, 1, 0])
    free = rng.multivariate_normal(mean, cov, 200_000)
    kept = free[(free[:, 1] > 0) & (free[:, 1] > free[:, 0])]
    sides, means = (np.repeat(x[:, None], n, axis=1) for x in (side, mean))
    residual = sides[1:] - sides[0] - means
    for key in range(40):
        utility_sweeps.sweep(residual, means, sides, np.linalg.inv(cov), key)
    for direction in (*np.eye(3), [1, -1, 0], [1, 1, -2]):
        assert stats.ks_2samp(direction @ (means + residual), kept @ direction).pvalue > 1e-3


@pytest.mark.parametrize("gamma", [False, True])
def test_the_density_of_whitened_log_rates_is_the_models(gamma):
    rng = np.random.default_rng(0)
    count, seen = np.array([[3.0], [0], [11]]), np.array([[1.0], [0], [1]])
    cells = np.array(
        [count, seen, seen * rng.uniform(1, 9, (3, 1)), seen * rng.normal(size=(3, 1))]
    )
    mean, white, scales = (
        rng.normal(size=(3, 1)),
        rng.normal(size=(4, 1)),
        np.array([[0.7], [0.6], [0.4], [0.9]]),
    )

    def at(mean=mean, white=white, gradient=False):
        return log_rate_sweeps.density(mean, cells, scales, gamma, white, gradient)

    def errors(white):
        return np.vstack(log_rate_sweeps.errors(scales, at(white=white)[1])).ravel()

    u, *e = errors(white)
    jacobian = np.array([errors(white + step[:, None]) - errors(white) for step in np.eye(4)])
    effect = stats.loggamma(0.7**-2, 2 * np.log(0.7)) if gamma else stats.norm(0, 0.7)
    truth = (
        effect.logpdf(u) + stats.norm([0, 0.6 * e[0], 0.6 * e[1]], [0.9, 0.4, 0.4]).logpdf(e).sum()
    )
    truth += (seen * stats.poisson(np.exp(mean + u + np.c_[e])).logpmf(count)).sum()
    constant = special.gammaln(count + 1).sum() + 2 * np.log(2 * np.pi)
    assert_allclose(at()[0] - constant, truth + np.linalg.slogdet(jacobian)[1])
    assert_allclose(
        at(gradient=True)[2], central_difference(lambda x: at(x)[0][0], mean), atol=1e-6
    )
    assert_allclose(log_rate_sweeps.whiten(mean, cells, scales, at()[1]), white)


@pytest.mark.parametrize(("kind", "size"), [(Slice, 3), (Hamiltonian, 3), (Hamiltonian, 400)])
def test_an_update_tunes_itself_to_any_scale_and_keeps_its_target(kind, size):
    sd, rng, x = np.geomspace(1e-5, 1e3, size), np.random.default_rng(0), np.zeros(size)

    def target(x, gradient):  # logistic, 30 of its scales from the start
        return -2 * np.logaddexp(z := x / sd / 2 - 15, -z).sum(), -np.tanh(z) / sd

    update, draws = kind(size), []
    for k in range(2500):
        update(target, x, rng, k < 500)
        draws.append(special.expit(x / sd - 30))
    for column in np.array(draws)[500:, [0, size // 2, -1]].T:
        for values, truth in ((column, 1 / 2), ((column - 0.5) ** 2, 1 / 12)):
            assert abs(values.mean() - truth) < 4 * az.mcse(values[None]) < 0.4 * truth


class Cube(Op):
    """Has no gradient."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] ** 3


def normal(name="b", shape=2):
    return pm.Normal(name, 0.3, 1, shape=shape)


def parent():
    pm.Normal("child", b := normal(), shape=2, observed=[0, 1])
    return X @ b


@pytest.mark.parametrize(
    ("mean", "updates"),
    [
        (lambda: (X * normal()).sum(-1) / 2 - 1 + X[..., 0], {"b": "conjugate"}),
        (lambda: pt.einsum("njk,k->nj", X, normal()), {"b": "conjugate"}),
        (lambda: pt.concatenate([[0.0], normal()]), {"b": "conjugate"}),
        (
            lambda: normal(shape=(4, 3))[GROUP] + X @ pm.Flat("c", shape=2),
            {"b": "conjugate", "c": "conjugate"},
        ),
        (
            lambda: X @ pm.Normal("b", 0, pm.HalfNormal("s"), shape=2),
            {"b": "conjugate", "s": "slice"},
        ),
        (lambda: X @ pm.HalfNormal("b", shape=2), {"b": "Hamiltonian"}),
        (lambda: X @ (b := normal()) + X[..., 0] * b[0] * b[1], {"b": "Hamiltonian"}),
        (lambda: pt.tanh(X @ normal()) + normal("c", 3), {"b": "Hamiltonian", "c": "conjugate"}),
        (lambda: X[..., 0] / pt.exp(normal(shape=())), {"b": "slice"}),
        (lambda: X @ Cube()(normal()), {"b": "slice"}),
        (parent, {"b": "Hamiltonian"}),
    ],
)
def test_a_mean_is_read_off_its_graph(mean, updates):
    with pm.Model():
        mu = pm.Deterministic("mu", mean())
        ps.MultinomialProbit("y", mu, np.eye(3), observed=Y)
        step = ps.McCullochRossi(sweeps=1)
    point = run_step(step, 3)[0][-1]
    [now] = step.flat.evaluator([mu], quick=True)(step.flat.from_point(point))
    assert step.updates == updates and not np.array_equal(
        step.flat.from_point(point), step.flat.start
    )
    assert_allclose(
        step.chain.latents[0].mean.T, (now - now[..., :1])[..., 1:] + np.zeros((12, 2)), atol=1e-12
    )


@pytest.mark.parametrize(
    ("change", "how"),
    [
        (lambda cov: pm.Deterministic("again", cov), "conjugate"),
        (lambda cov: 2 * cov, "Hamiltonian"),
        (lambda cov: cov[::-1, ::-1], "Hamiltonian"),
        (lambda cov: (pm.Potential("tight", -cov[2, 2]), cov)[1], "Hamiltonian"),
    ],
)
def test_only_the_default_covariance_as_it_stands_is_drawn_as_a_wishart(change, how):
    with pm.Model():
        ps.MultinomialProbit("y", np.zeros(3), change(ps.ProbitCovariance("cov", 3)), observed=Y)
        assert ps.McCullochRossi().updates == {"cov_chol": how}


def assert_matches_weighted_prior_draws(step, iterations):
    """Weigh prior draws by the likelihood, which the kernels' own tests hold to quadrature."""
    model, flat = step.flat.model, step.flat
    values = [
        model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs)
        if model.rvs_to_transforms[rv]
        else rv
        for rv in model.free_RVs
    ]
    prior = np.hstack(
        [x.reshape(len(x), -1) for x in pm.draw([*values, pt.ones(())], 3000, random_seed=1)[:-1]]
    )
    loglik = flat.compile([flat.theta], flat.in_theta([model.observedlogp])[0])
    weight = special.softmax([loglik(theta) for theta in prior])
    chain = np.array([flat.from_point(point) for point in run_step(step, iterations, 100)[0]])
    for power in (1, 2):
        truth, ours = ((x - weight @ prior) ** power for x in (prior, chain))
        error = np.hypot(
            np.sqrt(weight**2 @ (truth - weight @ truth) ** 2),
            np.ravel([az.mcse(x[None]) for x in ours.T]),
        )
        assert (abs(ours.mean(axis=0) - weight @ truth) < 4 * error).all()
        assert (error < 0.3 * (weight @ abs(truth))).all()


@pytest.mark.parametrize(
    ("case", "make_step", "iterations"),
    [
        (lambda: geweke.choices("laplace", "diagonal"), lambda: ps.McCullochRossi(sweeps=1), 3000),
        (lambda: geweke.counts(effect="gamma"), ps.PoissonAugmentation, 500),
    ],
    ids=["choices", "counts"],
)
@pytest.mark.study
def test_the_general_paths_give_the_posterior(case, make_step, iterations):
    with case().model as model:
        if model["data"].ndim == 2:
            pm.set_data({"data": [[4, 0, 7], [0, 0, 1], [0, 3, 2]]})
        assert_matches_weighted_prior_draws(make_step(), iterations)


@pytest.mark.parametrize("most_features", [300, 0])
def test_two_probits_that_share_coefficients_are_augmented_together(most_features, monkeypatch):
    monkeypatch.setattr(complete, "_MOST_FEATURES", most_features)
    holes = np.where(GROUP[:6, None, None] == np.arange(3)[:, None], np.nan, X[6:])
    with pm.Model():
        b = pm.Normal("b", 0.2, 0.4, shape=2)
        ps.MultinomialProbit("y", X[:6] @ b, np.eye(3), observed=Y[:6])
        seen = ~np.isnan(holes[..., 0])
        options = {"cutpoints": [0.3], "present": seen, "observed": holes[..., 0] > 0}
        ps.MultivariateProbit("z", holes @ b, (np.eye(3) + 1) / 2, **options)
        step = ps.McCullochRossi(sweeps=1)
    assert step.updates == {"b": "conjugate" if most_features else "Hamiltonian"}
    assert_matches_weighted_prior_draws(step, 800)


def test_scales_by_unit_and_huge_counts_mix():
    rng, group = np.random.default_rng(0), np.arange(60) % 2
    u = rng.normal(size=60) * np.array([0.3, 1.0])[group]
    y = rng.poisson(np.exp(13 + u[:, None] + np.zeros(3)))
    with pm.Model():
        sd = pm.HalfNormal("sd", 2, shape=2)
        ps.HeterogeneousPoisson("y", pm.Normal("level", 0, 50), sigma_u=sd[group], observed=y)
        points, _ = run_step(ps.PoissonAugmentation(), 300, 100)
    # The effects are as good as observed, which leaves a normal model for a grid.
    level, *log_sd = np.meshgrid(
        np.linspace(12.6, 13.4, 41), *[np.linspace(-2, 1, 61)] * 2, sparse=True
    )
    logp = sum(
        stats.norm.logpdf(13 + u[k::2, None, None, None], level, np.exp(x)).sum(axis=0)
        + x
        - np.exp(2 * x) / 8
        for k, x in enumerate(log_sd)
    )
    for chain, x in zip(np.transpose([p["sd_log__"] for p in points]), log_sd, strict=True):
        assert (
            abs(chain.mean() - (special.softmax(logp) * x).sum()) < 4 * az.mcse(chain[None]) < 0.05
        )


def test_a_step_follows_set_data():
    X, y = choice_data(n=300)
    with pm.Model():
        mu = pm.Data("X", X) @ pm.Normal("beta", 0, pm.Data("sd", 5.0), shape=2)
        ps.MultinomialProbit("y", mu, np.eye(3) / 2, observed=pm.Data("choice", y))
        step = ps.McCullochRossi(sweeps=5)
        for data, truth in (
            ({"X": -X[:200], "choice": y[:200]}, [-1, 0.5]),
            ({"sd": 1e-3}, [0, 0]),
        ):
            pm.set_data(data)
            assert_allclose(run_step(step, 20)[0][-1]["beta"], truth, atol=0.4)
        pm.set_data({"choice": y[:200] + 1})
        with pytest.raises(ValueError, match="row"):
            run_step(step, 1)


def test_a_prior_sd_may_be_a_small_integer_type():
    with pm.Model():
        ps.MultinomialProbit("y", X @ pm.Normal("b", 0, np.int8([100, 16])), np.eye(3), observed=Y)
        step = ps.McCullochRossi()
    assert_allclose(np.diag(step.normal.at(step.flat.start)[1]), [1e-4, 1 / 256])


@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_data_that_are_not_finite_keep_their_meaning_in_cells_that_are_used(hole):
    x = pt.as_tensor(np.where(X[..., 0] > 0, hole, X[..., 1]))
    with pm.Model() as model:
        b, c = pm.Normal("b", 1), pm.HalfNormal("c")
        mu = b * (pt.where(pt.isnan(x), c + 2, x) if np.isnan(hole) else pt.exp(-c * x))
        ps.MultinomialProbit("y", mu, np.eye(3), observed=Y)
        step = ps.McCullochRossi(sweeps=1)
    points = run_step(step, 30)[0]
    [now] = step.flat.evaluator([mu], quick=True)(step.flat.from_point(points[-1]))
    assert_allclose(step.chain.latents[0].mean.T, now[:, 1:] - now[:, :1], atol=1e-12)
    # The gradient in c is NaN at an infinite distance, and the chain must move all the same.
    assert np.std([x["c_log__"] for x in points]) > 0.1
    assert np.isinf(hole) or np.isfinite(model.compile_logp()(points[-1]))


def test_latent_data_last_from_draw_to_draw_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        ps.MultinomialProbit("y", X.astype("float32") @ normal(), np.eye(3), observed=Y)
        point = run_step(step := ps.McCullochRossi(), 2)[0][-1]
        before = step.chain.latents[0]
        assert step.step(point)[0]["b"].dtype == "float32" and step.chain.latents[0] is before
