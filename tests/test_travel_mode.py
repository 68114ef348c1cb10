"""Greene and Hensher's travel-mode data against separately computed, high-accuracy values."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import travel_mode
from numpy.testing import assert_allclose

import pymc_simest as ps

# The reference has Var(train - air) = 2.
BETA = np.array([-0.009768, -0.037714, -0.029212, -0.012756, -0.004914, 0.5619, -0.0572, -1.8332])
ERRORS = np.array([0.00278, 0.00939, 0.00892, 0.00793, 0.00775, 0.395, 0.479, 0.818])
COV = np.array([[2, 1.602, 1.374], [1.602, 1.616, 1.401], [1.374, 1.401, 1.515]])


@pytest.mark.parametrize("seed", range(5))
def test_msl_on_unscaled_covariates(seed):
    fit = ps.fit_msl(travel_mode.build_model(ps.GHK(random_seed=seed)))
    assert fit.converged
    assert abs(fit.loglik + 190.0925) < 0.02
    assert (abs(np.sqrt(2) * fit.params["beta"] - BETA) < 0.03 * ERRORS).all()
    assert_allclose(np.sqrt(2) * fit.std_errors["beta"], ERRORS, rtol=0.03)
    assert (abs(fit.params["cov"][1:, 1:] - COV / 2) <= 0.03 * fit.std_errors["cov"][1:, 1:]).all()


@pytest.mark.compiled
def test_the_example_prints_all_fits_and_saves_its_plot(tmp_path, capsys):
    wait = travel_mode.main(["--draws", "100", "--plot", str(tmp_path / "plot.png")]).loc[
        "beta[wait]"
    ]
    assert "simulation_error" in capsys.readouterr().out
    assert_allclose(
        [wait[name, "estimate"] for name in ("MSL", "MSM")], BETA[1] / np.sqrt(2), atol=3e-4
    )
    noise = np.hypot(*(wait[name, "simulation_error"] for name in ("NUTS", "Gibbs")))
    assert (
        abs(wait["NUTS", "estimate"] - wait["Gibbs", "estimate"])
        < 4 * noise
        < wait["NUTS", "std_error"]
    )
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.study
@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # overflow while pm.sample warms up
def test_both_routes_to_the_posterior_converge_and_agree():
    with travel_mode.build_model():
        # pm.sample has an ESS of under 1,000 in 4,000 draws, too few for an R-hat under 1.01.
        runs = [ps.sample(random_seed=0), pm.sample(3000, chains=4, cores=2, random_seed=0)]
    a, b = tables = [az.summary(r, var_names=["beta", "cov_chol"], round_to="none") for r in runs]
    print([(table["r_hat"].max(), table["ess_bulk"].min()) for table in tables])
    assert not runs[0].sample_stats["diverging"].any()
    assert max(table["r_hat"].max() for table in tables) <= 1.01
    for moment in ("mean", "sd"):
        error = np.hypot(a[f"mcse_{moment}"], b[f"mcse_{moment}"])
        assert (abs(a[moment] - b[moment]) < 4 * error).all()
    # A diagonal mass matrix diverges on up to about 1% of the draws, as the README says.
    assert runs[1].sample_stats["diverging"].mean() < 0.02
