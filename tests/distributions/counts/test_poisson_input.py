"""Bad count data are refused with the argument, the cell and a remedy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from panels import count_data, count_model

import pymc_simest as ps

X, Y = count_data(n=6)


def spoiled(array, value):
    array = array.astype(float)
    array[3, 2] = value
    return array


@pytest.mark.parametrize(
    ("value", "fault"),
    [(-1, "negative"), (1.5, "not a whole"), (np.nan, "missing"), (np.inf, "too large")],
)
@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, np.ma.masked_invalid])
def test_bad_counts(value, fault, wrap):
    fault = "missing" if wrap is np.ma.masked_invalid and np.isinf(value) else fault
    with pytest.raises(ValueError, match=f"'y' is .* in unit 3, period 2, which is {fault}"):
        count_model(X, wrap(spoiled(Y, value)))
    count_model(X, wrap(spoiled(Y, value)), present=spoiled(np.ones(Y.shape), 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": Y.ravel(), "mu": np.zeros(24), "sigma_u": 1}, "what a unit is"),
        ({"observed": Y.T}, r"mu has shape \(6, 4\) but observed for 'y' has shape \(4, 6\)"),
        ({"mu": np.zeros(6)}, r"mu has shape \(6,\).*x\[:, None\]"),
        ({"sigma_u": np.ones((6, 1))}, "sigma_u has shape.*one value for each unit"),
        ({"sigma_e": np.ones(4)}, "sigma_e has shape.*cannot change over time"),
        ({"present": np.ones((6, 3))}, "present has shape"),
        ({"present": spoiled(np.ones((6, 4)), 2)}, "present is 2.0 in unit 3, period 2"),
        ({"present": np.zeros((6, 4))}, "false in every cell"),
        (
            {"mu": spoiled(Y, -np.inf)},
            "mu for 'y' is NaN or infinite in unit 3, period 2.*exposure",
        ),
        ({"observed": Y.astype(str)}, "regular array of numbers"),
        ({"observed": [[1, 2], [3]]}, "regular array of numbers"),
        ({"observed": np.zeros((0, 4))}, "empty"),
        ({"effect": "lognormal"}, "effect must be one of"),
    ],
)
def test_bad_arguments(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.HeterogeneousPoisson("y", **({"mu": np.zeros((6, 4)), "observed": Y} | options))


def test_a_missing_covariate_is_traced_to_its_cell():
    with pytest.raises(ValueError, match="mu for 'y' is NaN or infinite in unit 3, period 2"):
        count_model(spoiled(X, np.nan), Y)


def test_a_simulator_for_another_model_is_refused():
    with pytest.raises(TypeError, match="LaplaceImportance"):
        count_model(X, Y, simulator=ps.GHK())
    with pytest.raises(TypeError, match="GHK"):
        ps.MultinomialProbit.dist([0, 0], np.eye(2), simulator=ps.Plain())


@pytest.mark.parametrize("run", [ps.fit_msl, ps.sample, lambda: pm.modelcontext(None).logp()])
def test_counts_are_checked_again_after_set_data(run):
    with pm.Model():
        ps.HeterogeneousPoisson("y", pm.Normal("m"), sigma_u=1, observed=pm.Data("n", Y * 1.0))
        pm.set_data({"n": spoiled(Y, 0.5)})
        with pytest.raises(ValueError, match=r"0\.5 in unit 3, period 2"):
            run()


def test_a_missing_count_does_not_come_back_as_zero():
    with pm.Model():
        present = pm.Data("present", spoiled(np.ones(Y.shape), 0))
        ps.HeterogeneousPoisson("y", pm.Normal("m"), present=present, observed=spoiled(Y, np.nan))
        assert ps.fit_msl().converged
        pm.set_data({"present": np.ones(Y.shape)})
        with pytest.raises(ValueError, match="unit 3, period 2"):
            ps.fit_msl()


def test_data_that_part_ways_under_a_compiled_function_raise():
    with pm.Model() as model:
        ps.HeterogeneousPoisson("y", pm.Data("mu", X[..., 1]), observed=pm.Data("n", Y))
        function = model.compile_logp()
        pm.set_data({"mu": np.zeros((6, 9))})
    with pytest.raises(ValueError, match="observed and mu differ"):
        function({})


def test_counts_beyond_32_bits_are_kept_whole():
    y = np.array([[2**32 + 3, 2**32 + 70_000], [3_000_000_000, 3_000_050_000]])
    data = pd.DataFrame({"id": [0, 0, 1, 1], "t": [0, 1, 0, 1], "y": y.ravel()})
    framed = ps.panel_model(data, "y ~ 1", unit="id", time="t", family="poisson")
    with pm.Model() as by_hand:
        ps.HeterogeneousPoisson("direct", np.log(y), observed=y)
        latent = {"u": pm.Normal.dist(22)}
        ps.SimulatedLikelihood(
            "own", latent, dist=lambda u: pm.Poisson.dist(np.exp(u)), observed=y[:, 0]
        )
    stored = [
        model.rvs_to_values[rv].eval() for model in (framed, by_hand) for rv in model.observed_RVs
    ]
    assert [x.tolist() for x in stored] == [y.tolist(), y.tolist(), y[:, 0].tolist()]
    logp = by_hand.logp(by_hand["direct"]).eval()
    assert np.isclose(logp, -np.log(2 * np.pi * y).sum() / 2)  # Stirling's formula
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="float64"):
        ps.panel_model(data, "y ~ 1", unit="id", time="t", family="poisson")
