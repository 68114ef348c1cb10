"""Latent classes: their likelihood, their search and their labels."""

import logits
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special

import pymc_simest as ps
from pymc_simest._compat import as_idata, group_of

Classes = ps.families.LatentClassLogit
BETA = np.array([[-1.5, 1.0, 0.5], [-0.5, -1.0, 0.5], [-1.0, 0.0, -2.0]])


def two_kinds(rng, age):
    return BETA[1 * (rng.random(len(age)) < special.expit(age - 0.7))].T


TABLE = logits.panel(two_kinds)
X, Y = logits.arrays(TABLE)


@pytest.fixture(scope="module")
def fit():
    return ps.fit_msl(logits.model_of(TABLE, Classes(2, membership="age", varying=["price", "x"])))


def test_the_fit_finds_the_truth_and_its_likelihood_and_memberships_are_exact(fit):
    assert logits.within_errors(fit, class_beta=BETA[:2, :2], beta=[0.5], membership=[[-0.7], [1]])
    reached, tried = map(int, fit.evidence["starts at the maximum"].split(" of "))
    assert reached > 1 and tried == 20
    beta = np.column_stack([fit.params["class_beta"], [fit.params["beta"].item()] * 2])
    second = special.expit(
        np.polyval(fit.params["membership"].values[::-1, 0], TABLE["age"].unique())
    )
    joint = logits.likelihoods(X, Y, beta) * [1 - second, second]
    assert_allclose(fit.loglik, np.log(joint.sum(axis=0)).sum())
    assert_allclose(ps.class_probabilities(fit), (joint / joint.sum(axis=0)).T, atol=1e-12)
    assert_allclose(ps.class_probabilities(fit, conditional=False)[2], second)
    worth = ps.willingness_to_pay(fit, "price")["estimate"].xs("x", level="term")
    assert_allclose(worth, -beta[:, 1] / beta[:, 0], rtol=1e-6)


def test_the_order_is_by_size_unless_holds_tell_the_classes_apart():
    model = logits.model_of(TABLE, Classes(2))
    swapped = ps.fit_msl(model, start={"class_beta": BETA[1::-1]})
    assert swapped.params["share"][0] > 0.5 and swapped.params["class_beta"][0, 1] > 0
    held = ps.fit_msl(model, fixed={"class_beta[1, x]": -1.0}, n_starts=8)
    assert held.params["share"][0] < 0.5 and held.params["class_beta"][0, 1] == -1


@pytest.mark.study
def test_a_bootstrap_keeps_the_labels_of_classes_of_one_size():
    table = logits.panel(lambda rng, age: BETA[np.arange(len(age)) % 2].T, 100)
    fit = ps.fit_msl(logits.model_of(table, Classes(2)), n_starts=3)
    found = ps.bootstrap(fit, 10, kind="unit", random_seed=0, progressbar=False).estimates
    assert found["share[1]"].min() < 0.5 < found["share[1]"].max()
    assert np.ptp(np.sign(found["class_beta[1, x]"])) == 0


def test_draws_that_switch_labels_are_put_in_order():
    model, rng = logits.model_of(TABLE, Classes(3)), np.random.default_rng(0)
    beta, odds = (
        BETA + rng.normal(0, 0.1, (2, 30, 3, 3)),
        np.array([0, -0.2, -0.4]) + rng.normal(0, 0.3, (2, 30, 3)),
    )
    odds -= odds[..., :1]
    order = rng.permuted(np.broadcast_to(np.arange(3), odds.shape), axis=-1)
    mixed = np.take_along_axis(odds, order, -1)
    draws = xr.Dataset(
        {
            "class_beta": (
                ("chain", "draw", "class", "class_term"),
                np.take_along_axis(beta, order[..., None], 2),
            ),
            "membership": (
                ("chain", "draw", "trait", "later_class"),
                (mixed[..., 1:] - mixed[..., :1])[:, :, None],
            ),
        }
    )
    found = group_of(ps.order_classes(as_idata({"posterior": draws}), model=model), "posterior")
    assert_allclose(found["class_beta"], beta)
    assert_allclose(found["membership"][:, :, 0], odds[..., 1:])


@pytest.mark.filterwarnings("ignore:The importance weights are unsafe")  # their errors are checked
@pytest.mark.study
def test_the_marginal_likelihood_counts_both_labellings():
    few = TABLE.query("id < 40")
    prior = {"class_beta": pm.Normal.dist(0, 1.5)}
    model = logits.model_of(few, Classes(2), "y ~ x | 0", priors=prior)
    found = ps.importance_sample(
        2000, rounds=2, n_starts=1, random_seed=0, progressbar=False, model=model
    )
    grid = np.linspace(-6, 6, 161)
    weight = special.softmax(-(grid**2) / 4.5)
    each = logits.likelihoods(X[:40, ..., 1:2], Y[:40], grid[:, None])
    logs = [np.log((1 - p) * each[:, None] + p * each).sum(axis=-1) for p in special.expit(grid)]
    exact = special.logsumexp(logs, b=weight[:, None, None] * np.outer(weight, weight))
    assert abs(found.log_marginal_likelihood - exact) < 4 * found.log_marginal_likelihood_nse
    assert np.ptp(found.mean["class_beta"].values) > 1


def test_random_coefficients_within_classes_match_quadrature():
    z, weight = logits.normal_grid(401, 1)
    mean, sd, shares = np.array([[1.0], [-1.0]]), np.array([[0.5], [1.2]]), np.array([0.7, 0.3])
    each = [
        weight @ logits.likelihoods(X[:5, ..., 1:2], Y[:5], mean[c] + sd[c] * z) for c in (0, 1)
    ]
    dist = ps.LatentClassMixedLogit.dist(X[:5, ..., 1:2], mean, sd, shares)
    assert_allclose(pm.logp(dist, Y[:5]).eval(), np.log(shares @ each), atol=1e-4)


def test_classes_that_the_data_lack_are_named():
    model = logits.model_of(TABLE, Classes(2))
    with pytest.warns(ps.FitWarning) as caught:
        fit = ps.fit_msl(model, n_starts=1, fixed={"class_beta": [[np.nan] * 3, [9, 0, -9]]})
    assert not fit.converged and any(
        "Class 2 of 'choice' is empty" in str(x.message) for x in caught
    )
    with pytest.raises(ps.FitError, match="Classes 1 and 2 of 'choice' are alike"):
        ps.fit_msl(model, n_starts=1, fixed={"class_beta": BETA[[0, 0]]})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Classes(1), "n_classes"),
        (lambda: Classes(150), "n_classes is 150, but the data have 200 units"),
        (lambda: Classes(2, varying=["cost"]), "varying has 'cost'"),
        (lambda: Classes(2, membership="x"), "'x' changes within a unit"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        logits.model_of(TABLE, make())


def test_weights_count_in_the_shares_and_so_in_the_order():
    rng, n = np.random.default_rng(0), 150
    z, x = rng.normal(size=n), rng.normal(size=(n, 5))
    slope = np.where(z + 0.5 * rng.normal(size=n) > -0.4, 2.0, -2.0)[:, None]
    y = np.where(slope * x + rng.logistic(size=x.shape) > 0, "b", "a")
    data = pd.DataFrame({"id": np.repeat(range(n), 5), "x.a": 0, "x.b": x.ravel(), "y": y.ravel()})
    data = data.assign(z=np.repeat(z, 5), w=np.repeat(np.where(z < -0.4, 4, 1), 5))
    copies = pd.concat(
        [data[data["w"] > k].assign(id=lambda x, k=k: x["id"] + k * n) for k in range(4)]
    )
    family = ps.families.LatentClassLogit(2, membership="z")
    weighted, repeated = (
        ps.fit_msl(
            ps.choice_model(table, "y ~ x | 0", unit="id", family=family), n_starts=3, **more
        )
        for table, more in ((data, {"weights": "w", "weight_type": "frequency"}), (copies, {}))
    )
    assert repeated.params["class_beta"].values[0, 0] < 0
    assert_allclose(weighted.summary(["share"]), repeated.summary(["share"]), rtol=1e-3, atol=1e-6)
