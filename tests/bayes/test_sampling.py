import pickle
import subprocess
import sys

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy import stats

import bayes_langevin as bl

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def marginals(x, dt, gamma, q, log_prior=0):
    """Distribution functions of the exact OU posterior on a grid, without the package."""
    g, d = np.meshgrid(gamma, q, indexing="ij")
    decay = np.exp(-g * dt)
    variance = d * (1 - decay**2) / g
    squares = x[1:] @ x[1:] - 2 * decay * (x[1:] @ x[:-1]) + decay**2 * (x[:-1] @ x[:-1])
    log = -squares / (2 * variance) - (len(x) - 1) / 2 * np.log(variance) + log_prior
    weight = np.exp(log - log.max())
    return [(np.cumsum(w) - w / 2) / w.sum() for w in (weight.sum(axis=1), weight.sum(axis=0))]


def assert_matches(posterior, grids, cumulatives):
    for name, grid, cumulative in zip(("gamma", "Q"), grids, cumulatives, strict=True):
        for p in QUANTILES:
            error = az.mcse(posterior, var_names=name, method="quantile", prob=p)[name].item()
            drawn = posterior.posterior[name].quantile(p).item()
            assert abs(drawn - np.interp(p, cumulative, grid)) < 4 * error


@pytest.mark.parametrize("n", [25, 300])
def test_quantiles_agree_with_quadrature(n, ou_path):
    x = ou_path(n, dt=0.05)
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(x, dt=0.05), "exact")
    grids = np.linspace(-25.001, 40, 3000), np.linspace(0.02, 9, 1800)
    posterior = bl.sample(fit, 2500, seed=1, target_accept=0.9, progressbar=False)
    assert_matches(posterior, grids, marginals(x, 0.05, *grids))


@pytest.mark.slow
def test_priors_move_the_posterior_and_leave_the_estimate(ou_fit):
    priors = {"gamma": pm.Normal.dist(2, 0.2), "Q": "Gamma(20, 30)"}
    fit = bl.fit(bl.Model("-gamma*x", "Q", priors=priors), ou_fit.data, "exact")
    assert fit.estimates.equals(ou_fit.estimates)
    grids = np.linspace(0.01, 4, 800), np.linspace(0.3, 2.5, 800)
    log_prior = stats.norm.logpdf(grids[0], 2, 0.2)[:, None] + stats.gamma.logpdf(
        grids[1], 20, scale=1 / 30
    )
    expected = marginals(fit.data.x, 0.2, *grids, log_prior)
    assert_matches(bl.sample(fit, seed=1, progressbar=False), grids, expected)
    assert_matches(
        pm.sample(model=fit.pymc_model, chains=4, random_seed=1, quiet=True), grids, expected
    )


def test_a_bound_truncates_the_posterior_with_a_warning(ou_fit):
    edge = ou_fit.estimates["gamma"] + 1.2 * ou_fit.std_errors["gamma"]
    fit = bl.fit(bl.Model("-gamma*x", "Q", bounds={"gamma": (None, edge)}), ou_fit.data, "exact")
    with pytest.warns(bl.LangevinWarning, match="gamma leans on its upper bound"):
        posterior = bl.sample(fit, seed=1, target_accept=0.9, progressbar=False)
    grids = np.linspace(0.01, edge, 2000), np.linspace(0.3, 2.5, 800)
    assert_matches(posterior, grids, marginals(fit.data.x, 0.2, *grids))


def test_a_posterior_that_the_data_leave_open_is_flagged(ou_path):
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(ou_path(40, dt=1.2), dt=1.2), "exact")
    with pytest.warns(bl.LangevinWarning) as caught:
        bl.sample(fit, seed=1, progressbar=False)
    assert any("leave it open" in str(w.message) for w in caught)


def test_pymc_finds_the_same_peak_and_posterior(reference_series):
    fit = bl.fit(bl.Model.load("kleinhans"), reference_series)
    options = {"jitter": True, "return_inferencedata": True, "progressbar": False}
    peak = pm.find_MAP(model=fit.pymc_model, random_seed=1, **options).posterior
    theirs = pm.sample(model=fit.pymc_model, chains=4, random_seed=1, quiet=True)
    ours = bl.sample(fit, seed=1, progressbar=False)
    for name, error in fit.std_errors.items():
        assert abs(peak[name].item() - fit.estimates[name]) < 0.01 * error
        noise = np.hypot(*(az.mcse(run, var_names=name)[name].item() for run in (ours, theirs)))
        assert abs(ours.posterior[name].mean() - theirs.posterior[name].mean()) < 4 * noise
        assert ours.posterior[name].std().item() == pytest.approx(error, rel=0.07)


def test_the_seed_fixes_the_draws_and_is_recorded(ou_fit, ou_posterior, capsys):
    again = bl.sample(ou_fit, seed=1)
    assert "Progress" in capsys.readouterr().out
    assert again.posterior.equals(ou_posterior.posterior)
    assert list(again.posterior.data_vars) == ["gamma", "Q"]
    fresh = bl.sample(ou_fit, progressbar=False, target_accept=0.9)
    assert not fresh.posterior.equals(again.posterior)
    repeated = bl.sample(
        ou_fit, seed=fresh.posterior.attrs["seed"], progressbar=False, target_accept=0.9
    )
    assert repeated.posterior.equals(fresh.posterior)


FIRST_POSTERIOR = """
import sys, numpy as np, bayes_langevin as bl
x = np.random.default_rng(0).standard_normal(500).cumsum()
fit = bl.fit(bl.Model("-a*sin(x/9)", "Q"), bl.TimeSeries(x, dt=1))
first, later = bl.sample(fit, seed=1), bl.sample(fit, seed=1)
assert first.posterior.equals(later.posterior)
assert not {"pymc", "arviz", "matplotlib", "scipy.stats"} & set(sys.modules)
import arviz
assert arviz.ess(first)["a"] > 1000
"""


def test_a_first_posterior_loads_no_heavy_library_and_equals_a_later_one():
    subprocess.run([sys.executable, "-c", FIRST_POSTERIOR], check=True)


def test_the_posterior_is_right_in_any_units(ou_path):
    fit = bl.fit(bl.Model("-gamma*x", "Q"), bl.TimeSeries(1e-9 * ou_path(10**5), dt=1e-8), "exact")
    posterior = bl.sample(fit, seed=1, progressbar=False).posterior
    for name, error in fit.std_errors.items():
        assert abs(posterior[name].mean() - fit.estimates[name]) < 0.1 * error


def test_a_poor_run_warns_of_divergences_r_hat_and_ess(ou_fit, monkeypatch):
    real = nutpie.sample
    monkeypatch.setattr(nutpie, "sample", lambda *a, **k: real(*a, **k, max_energy_error=0.01))
    with pytest.warns(bl.LangevinWarning) as caught:
        bl.sample(ou_fit, draws=20, tune=10, seed=1, progressbar=False)
    text = " ".join(str(w.message) for w in caught)
    for word in ("diverged", "R-hat", "ESS"):
        assert word in text


def test_the_comparison_has_five_kinds_and_their_posterior_mass(ou_fit, ou_posterior):
    table = bl.compare_intervals(ou_fit, ou_posterior, level=0.9)
    assert list(table["kind"]) == ["bpci", "calibrated", "profile", "hdi", "eti"] * 2
    for row in table.itertuples():
        draws = ou_posterior.posterior[row.parameter].values
        assert row.posterior_mass == np.mean((row.lower <= draws) & (draws <= row.upper))
    rows = table.set_index(["parameter", "kind"])[["lower", "upper"]]
    np.testing.assert_allclose(rows.loc["Q", "hdi"], az.hdi(ou_posterior, prob=0.9)["Q"])
    np.testing.assert_allclose(
        rows.loc["Q", "eti"], np.quantile(ou_posterior.posterior["Q"], [0.05, 0.95])
    )


def test_the_posterior_of_another_fit_is_refused(ou_posterior, reference_series):
    other = bl.fit(bl.Model.load("ou"), reference_series, "exact")
    with pytest.raises(bl.InputError, match="another fit"):
        bl.compare_intervals(other, ou_posterior)


def test_each_bin_of_the_stepwise_model_has_the_closed_form_posterior(reference_series):
    edges = [-2.6, -2.3, 0, 3.5]
    with pytest.warns(bl.LangevinWarning, match="left out"):
        table = bl.nonparametric(reference_series, edges)
    model = bl.stepwise_model(reference_series, edges)
    posterior = pm.sample(2000, model=model, chains=2, random_seed=1, quiet=True).posterior
    for i, row in enumerate(table.itertuples()):
        dof = row.n - 3
        score = (posterior["drift"][..., i] - row.drift) / np.sqrt(2 * row.diffusion / (0.01 * dof))
        ratio = row.n * row.diffusion / posterior["diffusion"][..., i]
        assert stats.kstest(score.values[:, ::4].ravel(), stats.t(dof).cdf).pvalue > 1e-3
        assert stats.kstest(ratio.values[:, ::4].ravel(), stats.chi2(dof).cdf).pvalue > 1e-3


def test_the_pymc_model_can_be_copied_extended_and_intervened_on(ou_fit):
    fit = pickle.loads(pickle.dumps(ou_fit))
    model = fit.pymc_model
    assert isinstance(model["gamma"].owner.op, pm.Uniform)
    start = model.copy().initial_point()
    np.testing.assert_allclose(list(start.values()), 0, atol=1e-6)  # 0 is the estimate
    assert [rv.name for rv in pm.do(model, {"Q": 1.0}).free_RVs] == ["gamma"]
    assert pickle.loads(pickle.dumps(fit)).log_likelihood == fit.log_likelihood
    with model:
        pm.Normal("calibration", model["Q"], 0.1, observed=1.0)
    with pytest.warns(bl.LangevinWarning, match=r"no part in bl\.sample"):
        bl.sample(fit, seed=1, progressbar=False)


def test_the_posterior_of_another_likelihood_is_refused(ou_fit, ou_posterior, fit_anyway):
    rough = fit_anyway(ou_fit.model, ou_fit.data)
    assert rough.log_likelihood == pytest.approx(ou_fit.log_likelihood)
    with pytest.raises(bl.InputError, match="another fit"):
        bl.compare_intervals(rough, ou_posterior)
