"""Bad data are refused with the argument and the row."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import choice_data, choice_model

import pymc_simest as ps

X, Y = choice_data(n=6)


def changed(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": changed(Y, 4, 3)}, r"observed.* 3 in row 4.*out of range.*0 to 2"),
        ({"observed": changed(Y, 1, -1)}, r"observed.* -1 in row 1.*out of range"),
        ({"observed": changed(Y, 2, 1.5)}, r"observed.* 1.5 in row 2.*whole"),
        ({"observed": changed(Y, 3, np.nan)}, r"observed.*row 3.*missing"),
        ({"observed": changed(Y, 3, np.inf)}, r"observed.*row 3.*infinite"),
        ({"observed": pd.Series([0, 1, None, 1, 0, 2], dtype="Int64")}, r"row 2.*missing"),
        ({"observed": np.ma.masked_array(Y, np.arange(6) == 5)}, r"row 5.*missing"),
        ({"observed": list("abcabc")}, r"observed.*numbers.*Code the chosen"),
        ({"observed": pd.Series(Y, dtype="category")}, r"observed.*category"),
        ({"observed": Y[:5]}, r"observed.*\(5,\) but mu has shape \(6, 3\)"),
        ({"observed": Y[:, None]}, r"observed.*\(6, 1\)"),
        ({"observed": np.eye(3)[Y]}, r"one-hot"),
        ({"observed": Y[:0]}, r"empty"),
        ({"available": changed(np.ones((6, 3)), (2, Y[2]), 0)}, r"row 2, where available rules"),
        ({"available": changed(np.ones((6, 3)), 1, 0)}, r"available has no alternative in row 1"),
        ({"available": changed(np.ones((6, 3)), (3, 1), np.nan)}, r"available is nan in row 3"),
        ({"available": np.ones((6, 2))}, r"available has shape \(6, 2\)"),
        ({"available": np.ones((5, 3))}, r"available has 5 rows but mu has 6"),
        ({"X": changed(X, (4, 1, 0), np.nan)}, r"mu.*row 4, alternative 1"),
        ({"X": changed(X, (2, 0, 1), np.inf)}, r"mu.*row 2, alternative 0"),
        ({"X": X[:, 0]}, r"cov has shape \(3, 3\) but mu has shape \(6,\)"),
        ({"X": X[:, :1]}, r"mu has shape \(6, 1\)"),
        ({"cov": np.eye(2)}, r"cov must be \(3, 3\).*base included"),
        ({"cov": np.ones(3)}, r"cov has shape \(3,\)"),
        ({"cov": np.ones((3, 3))}, r"cov is not positive definite"),
        ({"cov": np.tri(3)}, r"cov is not symmetric.*Cholesky"),
        ({"cov": np.diag([1, np.nan, 1])}, r"cov is nan at \[1, 1\]"),
        ({"simulator": 500}, r"simulator must be"),
    ],
)
def test_refused_when_the_model_is_built(arguments, message):
    arguments = {"X": X, "cov": np.eye(3), "observed": Y} | arguments
    with pm.Model() as model:
        mu = arguments.pop("X") @ pm.Normal("beta", shape=2)
        with pytest.raises((ValueError, TypeError), match=message):
            ps.MultinomialProbit("y", mu, **arguments)
    assert not model.observed_RVs


@pytest.mark.parametrize(
    "observed", [Y.tolist(), Y.astype(float), Y.astype(np.uint8), pd.Series(Y, dtype="Int64")]
)
def test_whole_numbers_of_any_type_are_accepted(observed):
    point = {"beta": np.ones(2)}
    assert choice_model(X, observed).compile_logp()(point) == choice_model(X, Y).compile_logp()(
        point
    )


@pytest.fixture
def model():
    with pm.Model() as model:
        mu = pm.Data("X", X) @ pm.Normal("beta", shape=2)
        available = pm.Data("available", np.ones((6, 3)))
        ps.MultinomialProbit(
            "y", mu, np.eye(3), available=available, observed=pm.Data("choice", 1.0 * Y)
        )
    return model


@pytest.mark.parametrize("estimator", [ps.fit_msl, ps.sample, pm.sample])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"choice": changed(Y, 2, 1.5)}, r"1.5 in row 2"),
        ({"choice": changed(Y, 4, 7)}, r"7 in row 4"),
        ({"available": changed(np.ones((6, 3)), (3, Y[3]), 0)}, r"row 3, where available"),
        ({"choice": 1.0 * Y[:4]}, r"shape \(4,\)"),
    ],
)
def test_refused_after_set_data(model, estimator, data, message):
    with model:
        pm.set_data(data)
        with pytest.raises(ValueError, match=message):
            estimator()


def test_infinite_covariates_after_set_data(model):
    pm.set_data({"X": changed(X, (5, 2, 0), np.inf)}, model=model)
    with pytest.raises(ValueError, match=r"row 5, alternative 2.*'X'"):
        ps.fit_msl(model)


@pytest.mark.parametrize("data", [{"X": X[:4]}, {"available": np.ones((4, 3))}, {"X": X[:, :2]}])
def test_a_compiled_function_never_reads_past_its_data(model, data):
    function = model.compile_logp()
    pm.set_data(data, model=model)
    with pytest.raises(ValueError, match="differ in"):
        function({"beta": np.ones(2)})
