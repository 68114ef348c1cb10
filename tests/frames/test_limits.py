"""Limits are met before memory is, and sampled choice sets take only the room of their rows."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest.frames import choice_terms, memory


def sampled(n_cases, n_labels, size=4):
    rng = np.random.default_rng(0)
    codes = (rng.integers(n_labels, size=(n_cases, 1)) + 7 * np.arange(size)) % n_labels
    price, quality = rng.uniform(1, 3, (2, n_cases, size))
    utility = quality * rng.normal(1, 0.8, (n_cases, 1)) - price + rng.gumbel(size=price.shape)
    columns = {"item": codes, "price": price, "quality": quality}
    columns["y"] = utility == utility.max(axis=1, keepdims=True)
    data = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    data = data.assign(id=data.index // size)
    return data[data["y"] | (data.index % 9 > 0)]


def build(data, formula="y ~ price + quality | 0", **options):
    return ps.choice_model(data, formula, case="id", **{"alternative": "item"} | options)


@pytest.fixture
def peak():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()


ROWS = sampled(1000, 40).assign(row=lambda x: x.index, t=lambda x: x.groupby("item").cumcount())
TOO_LARGE = {
    "identify rows.*limit is 20": lambda: build(ROWS, "y ~ price", alternative="row"),
    "identify rows": lambda: build(ROWS, "y ~ price", alternative="row", family="logit"),
    "identify rows. The left": lambda: ps.choice_model(ROWS, "row ~ 1 | price", family="logit"),
    "terms of their own": lambda: build(sampled(2000, 1500), "y ~ price", family="logit"),
    "alternatives x .* terms takes": lambda: build(ROWS, "y ~ C(row)", family="logit"),
    "periods x .* terms takes": lambda: ps.panel_model(
        ROWS, "y ~ C(row)", unit="item", family="probit"
    ),
    "periods in each integral": lambda: ps.panel_model(
        ROWS.assign(all=1),
        "y ~ price",
        unit="all",
        time="row",
        family="probit",
        structure="exchangeable",
    ),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_refusal_comes_before_anything_large(message, peak, monkeypatch):
    monkeypatch.setattr(memory, "_usable_bytes", lambda: 2**28)
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()
    assert peak() < 20


def test_ten_thousand_labels_take_the_room_of_their_rows(peak):
    data = sampled(5000, 10_000)
    model = build(data, family="logit")
    assert model["X"].get_value().shape == (5000, 4, 2)
    fit = ps.fit_msl(model)
    assert len(ps.shares(fit)) == data["item"].nunique() and len(ps.predict(fit)) == len(data)
    assert len(ps.willingness_to_pay(fit, "price")) == 1 and peak() < 100
    with pytest.raises(ValueError, match="Pass fewer cases"):
        ps.elasticities(fit, "price")


@pytest.mark.parametrize(
    "options", [{"family": "logit"}, {"random": ["quality"]}, {"structure": "iid"}], ids=str
)
def test_packed_choice_sets_give_the_answers_of_whole_ones(options, monkeypatch):
    data = sampled(400, 24)
    whole = build(data, **options)
    monkeypatch.setattr(choice_terms, "_MANY_LABELS", 23)
    packed = build(data, **options)
    assert [x["X"].get_value().shape[-2] for x in (whole, packed)] == [24, 4]
    fits = [ps.fit_msl(x) for x in (whole, packed)]
    assert abs(fits[0].loglik - fits[1].loglik) < 0.02
    chosen = (
        packed["alternative_code"]
        .get_value()
        .reshape(400, 4)[range(400), packed["observed"].get_value().ravel()]
    )
    assert (chosen == whole["observed"].get_value().ravel()).all()
    few = data[data["id"] < 3]
    larger = pd.concat([few, few.groupby("id").head(1).assign(item=99)])
    for answer in (
        ps.shares,
        ps.predict,
        lambda x: ps.diversion(x, 5),
        lambda x: ps.willingness_to_pay(x, "price"),
        lambda x: ps.shares(x, larger),
        lambda x: ps.marginal_effects(x, "price", few),
    ):
        ours, theirs = (answer(fit) for fit in fits[::-1])
        assert_allclose(ours["estimate"], theirs["estimate"].loc[ours.index], atol=2e-3, rtol=0.01)
    if "family" in options:  # a fit that was saved before choice sets were packed
        assert_allclose(
            ps.shares(replace(fits[0], _inference=None), model=packed),
            ps.shares(fits[0]),
            atol=1e-8,
        )
