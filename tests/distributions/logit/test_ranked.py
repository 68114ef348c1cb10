"""Rankings, against sums over all the orders that agree with them."""

import logits
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_simest as ps
from pymc_simest.kernels.logit.exact import exact_kernel
from pymc_simest.optimize.differences import jacobian

TABLE = logits.panel(lambda rng, age: (-1, 0.5, 0), 150, 1).drop(columns="task")
LONG = {"case": "id", "alternative": "option", "response": "rank"}


@given(
    st.lists(
        st.tuples(st.floats(-20, 20), st.sampled_from([1, 2, 3, 4, np.nan])), min_size=2, max_size=5
    )
)
def test_any_ranking_has_the_probability_of_its_orders(pairs):
    mu, ranks = np.transpose(pairs).copy()
    logp, slope = exact_kernel()(ranks[None, None], np.ones((1, len(mu)), bool), mu[None], 1)

    def exact(x):
        return np.log(logits.ranking_probability(x, ranks))

    assert_allclose(logp, exact(mu), atol=1e-9)
    assert_allclose(slope[0], jacobian(exact, mu, 1e-5), atol=1e-6)


def test_a_mixed_logit_of_rankings_with_ties_matches_quadrature():
    X = np.random.default_rng(0).normal(size=(2, 2, 4, 1))
    ranks = np.array([[[1, 2, 2, 3], [4, 3, 1, 2]], [[1, 1, 1, 2], [np.nan, 1, np.nan, 2]]])
    z, weight = logits.normal_grid(401, 1)
    each = [
        [logits.ranking_probability((0.5 + 1.2 * z) * X[n, t, :, 0], ranks[n, t]) for t in (0, 1)]
        for n in (0, 1)
    ]
    theta, at = pt.dvector(shape=(2,)), np.array([0.5, 1.2])
    logp = pm.logp(ps.RankedMixedLogit.dist(X, theta[:1], theta[1]), np.nan_to_num(ranks, nan=-1))
    function = pytensor.function([theta], [logp, pytensor.grad(logp.sum(), theta)])
    assert_allclose(function(at)[0], np.log(np.prod(each, axis=1) @ weight), atol=1e-4)
    assert_allclose(function(at)[1], jacobian(lambda x: function(x)[0].sum(), at, 1e-6), rtol=1e-5)


def test_draws_have_the_ties_of_the_data():
    ranks, offered = [[2, 1, np.nan, np.nan], [1, 2, 2, np.nan]], [[1, 1, 1, 1], [1, 1, 1, 0]]
    with pm.Model():
        y = ps.RankedLogit("y", np.zeros((2, 4)), available=offered, observed=ranks)
    draws = pm.draw(y, 20, random_seed=0)
    assert (np.sort(draws) == [[-1, -1, 1, 2], [0, 1, 2, 2]]).all() and len(
        np.unique(draws[:, 0], axis=0)
    ) > 5


def test_wide_partial_and_first_only_rankings():
    formula = "rank ~ price + x | age"
    top = TABLE.assign(rank=TABLE["rank"].where(TABLE["rank"] == 1))
    wide = top.pivot(index=["id", "age"], columns="option", values=["rank", "price", "x"])
    wide = wide.set_axis([f"{a}.{b}" for a, b in wide], axis=1).reset_index()
    choices = ps.choice_model(
        TABLE, "y ~ price + x | age", case="id", alternative="option", family="logit"
    )
    models = ps.choice_model(top, formula, **LONG), ps.choice_model(wide, formula, response="rank")
    expected = ps.fit_msl(choices)
    for fit in map(ps.fit_msl, models):
        assert_allclose(
            fit.summary().iloc[:, :2], expected.summary().iloc[:, :2], rtol=1e-4, atol=1e-6
        )
    assert_allclose(ps.shares(fit, wide.filter(regex="^(?!rank)")), ps.shares(expected), atol=1e-6)
    spaced = ps.choice_model(TABLE.assign(rank=TABLE["rank"] * 2.5), formula, **LONG)
    assert_array_equal(spaced["observed"].get_value().ravel(), TABLE["rank"])


def test_a_worst_place_beside_missing_ranks_is_doubted():
    best_and_worst = TABLE.assign(rank=TABLE["rank"].where(TABLE["rank"] != 2))
    with pytest.warns(ps.FitWarning, match="is 3 in row .* ranks only 2 alternatives"):
        ps.choice_model(best_and_worst, "rank ~ x", **LONG)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda x: x.map({1: "gold", 2: "silver", 3: "bronze"}),
            {},
            "Ranks must be numbers.*'rank'",
        ),
        (lambda x: x - 1, {}, r"'rank' is 0 in row \d, but 1 is the best"),
        (lambda x: x.where(x.index > 2), {}, "'rank'.*row 0"),
        (lambda x: x**0, {}, "ties all the alternatives"),
        (
            lambda x: x,
            {"family": ps.families.NestedLogit({"n": [0, 1]})},
            "response='rank' needs one of",
        ),
        (lambda x: x, {"response": "choice"}, "response='rank'"),
    ],
)
def test_bad_ranks(change, options, message):
    with pytest.raises(ValueError, match=message):
        ps.choice_model(TABLE.assign(rank=change(TABLE["rank"])), "rank ~ x", **LONG | options)


def test_a_rank_that_looks_like_a_code_for_no_answer_is_doubted():
    data = TABLE.assign(rank=TABLE.groupby("id")["x"].rank())
    data.loc[17, "rank"] = 99
    with pytest.warns(ps.FitWarning, match="'rank' has 99, first in row 17"):
        ps.choice_model(data, "rank ~ price | 0", **LONG)
    ranks = ps.choice_model(data, "rank ~ price | 0", as_is="rank", **LONG)["observed"].get_value()
    assert ranks.ravel()[17] == ranks.shape[1]
