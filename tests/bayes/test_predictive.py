import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import bayes_langevin as bl

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ


@pytest.fixture(scope="module")
def fit_with_prior(ou_fit):
    model = bl.Model("-gamma*x", "Q", priors={"gamma": "Normal(2, 0.2)", "Q": "Logistic(1, 1)"})
    return bl.fit(model, ou_fit.data, "exact")


def test_loo_pit_is_the_normal_distribution_function_of_each_step(ou_fit, ou_posterior):
    tree = bl.add_log_likelihood(ou_fit, ou_posterior.isel(draw=slice(250)))
    assert (
        az.loo(tree).elpd == az.loo(tree, var_name="step").elpd == az.loo(tree, var_name="dx").elpd
    )
    pit = az.loo_pit(bl.add_predictions(ou_fit, tree, seed=1, one_step=True))["dx"]
    (gamma, q), x = ou_fit.estimates, ou_fit.data.x
    decay = np.exp(-0.2 * gamma)
    expected = stats.norm.cdf(x[1:], decay * x[:-1], np.sqrt(q / gamma * (1 - decay**2)))
    np.testing.assert_allclose(pit, expected, atol=0.07)  # 1,000 draws give it to 0.016
    with pytest.raises(bl.InputError, match="leave out paths"):
        bl.add_predictions(ou_fit, tree, 5, one_step=True)


def test_power_scaling_finds_a_prior_that_conflicts_with_the_data(fit_with_prior):
    tree = bl.add_log_likelihood(
        fit_with_prior, bl.sample(fit_with_prior, seed=1, progressbar=False)
    )
    expected = stats.norm.logpdf(tree.posterior["gamma"], 2, 0.2)
    np.testing.assert_allclose(tree.log_prior["gamma"], expected)
    assert "conflict" in az.psense_summary(tree).loc["gamma", "diagnosis"]


@pytest.mark.slow
def test_the_pymc_model_with_priors_suits_smc_copy_do_and_observe(fit_with_prior):
    built, ours = fit_with_prior.pymc_model, bl.sample(fit_with_prior, seed=1, progressbar=False)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        for changed in (built.copy(), pm.do(built, {"Q": 1.0}), pm.observe(built, {"Q": 1.0})):
            np.testing.assert_allclose(list(changed.initial_point().values()), 0, atol=1e-6)
        theirs = pm.sample_smc(
            300,
            model=built,
            chains=1,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    for name, draws in ours.posterior.data_vars.items():
        scores = (theirs.posterior[name].values - draws.mean().item()) / draws.std().item()
        assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.25)
