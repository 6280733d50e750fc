import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.storage import netcdf

OU = bl.Model.load("ou")
DT = 0.002


@pytest.fixture(scope="module")
def bursts(kicked_path):
    return bl.TimeSeries(kicked_path("bursts", 9601), dt=DT)


@pytest.fixture(scope="module")
def burst_fit(bursts, fit_silently):
    return fit_silently(OU, bursts)


def by_hand(x, gamma, q):
    """Errors and degrees of freedom from the closed-form scores of 30 stretches."""
    error = np.diff(x) + gamma * x[:-1] * DT
    square = error**2 / (2 * q * DT)
    scores = np.array([-error * x[:-1] / (2 * q), q * (square - 1) / (2 * q * q)])
    information = np.array([x[:-1] ** 2 * DT / (2 * q), square / (2 * q * q)])
    total = information.sum(axis=1, keepdims=True)
    pull, share = ((a / total).reshape(2, 30, -1).sum(axis=2) for a in (scores, information))
    return np.sqrt((pull**2 / (1 - share)).sum(axis=1)), 1 / (share**2).sum(axis=1) - 1


def test_errors_and_offsets_follow_the_closed_form_scores(burst_fit, bursts):
    errors, dof = by_hand(bursts.x, *burst_fit.estimates)
    np.testing.assert_allclose(burst_fit.robust_errors, errors, rtol=2e-3)
    offsets = -((stats.t.ppf(0.95, dof) * errors / burst_fit.std_errors) ** 2) / 2
    np.testing.assert_allclose(bl.intervals(burst_fit, "robust", 0.9)["offset"], offsets, rtol=5e-3)


def test_the_interval_is_the_profile_at_its_offset(burst_fit):
    """With gamma maximised again, L - L̂ = -(n/2)(y - 1 - log y) for y = estimate/Q."""
    row = bl.intervals(burst_fit, "robust").loc["Q"]
    y = row.estimate / np.array([row.lower, row.upper])
    np.testing.assert_allclose(-4800 * (y - 1 - np.log(y)), row.offset, rtol=1e-3)
    assert row.upper - row.estimate > 1.05 * (row.estimate - row.lower)


def test_a_bound_cuts_a_robust_interval_short(burst_fit, bursts, fit_silently):
    edge = burst_fit.estimates["Q"] + burst_fit.robust_errors["Q"]
    fit = fit_silently(bl.Model("-gamma*x", "Q", bounds={"Q": (0, edge)}), bursts)
    row = bl.intervals(fit, "robust").loc["Q"]
    assert (row.upper, row.upper_at_bound, row.lower_at_bound) == (edge, True, False)


def test_trajectories_that_differ_give_the_clustered_errors_of_statsmodels(ou_path, fit_silently):
    qs = np.random.default_rng(0).lognormal(0, 0.5, 200)
    runs = np.array([ou_path(50, DT, q=q, seed=i) for i, q in enumerate(qs)])
    fit = fit_silently(OU, bl.TimeSeries.from_trajectories(runs, dt=DT))
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(200).repeat(49)}}
    drift = sm.OLS(np.diff(runs).ravel() / DT, runs[:, :-1].ravel()).fit(**groups)
    diffusion = sm.OLS(drift.resid**2 * DT / 2, np.ones(200 * 49)).fit(**groups)
    np.testing.assert_allclose(fit.robust_errors, [*drift.bse, *diffusion.bse], rtol=0.03)
    assert "whole trajectories" in repr(fit)


@pytest.mark.parametrize("likelihood", ["binned", "exact", "fokker-planck", "kalman"])
def test_every_likelihood_gives_the_same_at_a_fine_step(likelihood, burst_fit, fit_silently):
    model = bl.Model("-gamma*x", "Q", measurement_noise=1e-6) if likelihood == "kalman" else OU
    fit = fit_silently(model, burst_fit.data, likelihood)
    np.testing.assert_allclose(fit.robust_errors, burst_fit.robust_errors, rtol=0.03)


@pytest.mark.parametrize("likelihood", ["small-tau", "exact"])
def test_each_variable_of_a_vector_state_gets_its_own(likelihood, burst_fit, ou_path, fit_silently):
    other = ou_path(9601, DT, seed=5)
    model = bl.Model({"x": "-a*x", "y": "-b*y"}, {"x": "p", "y": "q"})
    data = bl.TimeSeries(np.column_stack([burst_fit.data.x, other]), dt=DT)
    errors = fit_silently(model, data, likelihood).robust_errors
    np.testing.assert_allclose(errors[["a", "p"]], burst_fit.robust_errors, rtol=0.02)
    alone = bl.fit(OU, bl.TimeSeries(other, dt=DT)).robust_errors
    np.testing.assert_allclose(errors[["b", "q"]], alone, rtol=0.02)


def test_chunks_and_units_change_nothing(kicked_path, fit_silently):
    x = kicked_path("bursts", 300_000)
    x[1000:1100] = np.nan
    whole = fit_silently(OU, bl.TimeSeries(x, dt=DT))
    lazy = fit_silently(OU, bl.TimeSeries(da.from_array(1e-9 * x, 70_001), dt=1e3 * DT))
    np.testing.assert_allclose(lazy.robust_errors * [1e3, 1e21], whole.robust_errors, rtol=1e-4)


def test_a_parameter_on_a_bound_keeps_an_error(bursts, fit_silently):
    """L has no slope in a noise of 0, so its sandwich alone would be 0."""
    smooth = bl.TimeSeries(bursts.x[1:2000] + 0.1 * bursts.x[:1999], dt=DT)
    fit = fit_silently(bl.Model("-gamma*x", "Q", measurement_noise="eps"), smooth)
    assert fit.estimates["eps"] < 1e-3 * fit.std_errors["eps"]
    assert fit.robust_errors["eps"] >= fit.std_errors["eps"]


def test_too_little_data_is_said(ou_path):
    fit = bl.fit(OU, bl.TimeSeries(ou_path(60), dt=0.01), "exact")
    with pytest.warns(bl.LangevinWarning, match="Too little data"):
        assert fit.robust_errors.isna().all()
    for ask in (lambda: bl.intervals(fit, "robust"), lambda: bl.sample(fit, robust=True)):
        with pytest.raises(bl.InputError, match="need 120 transitions"):
            ask()
    assert set(bl.intervals(fit, "recommended")["kind"]) == {"profile"}


@pytest.mark.parametrize("kind", ["student", "jumps", "bursts"])
def test_the_fit_warns_that_its_errors_are_too_small(kind, kicked_path):
    with pytest.warns(bl.LangevinWarning, match="too small: that of Q"):
        bl.fit(OU, bl.TimeSeries(kicked_path(kind), dt=DT))


def test_a_few_jumps_anywhere_in_a_long_series_are_noticed(kicked_path):
    x = kicked_path("gaussian", 400_000, dt=1e-4)
    bl.fit(OU, bl.TimeSeries(x, dt=1e-4))
    x[123_456:] += 0.6  # 42 standard deviations of a step
    with pytest.warns(bl.LangevinWarning, match="too small"):
        bl.fit(OU, bl.TimeSeries(x, dt=1e-4))


def test_the_robust_posterior_has_the_robust_spread(burst_fit):
    posterior = bl.sample(burst_fit, 2000, seed=1, progressbar=False, robust=True)
    table = bl.compare_intervals(burst_fit, posterior, kinds=["robust", "eti"])
    assert list(table["kind"]) == ["robust", "eti"] * 2
    np.testing.assert_allclose(table["posterior_mass"], 0.95, atol=0.012)


def test_a_prior_weighs_against_the_robust_spread_and_not_the_plain(burst_fit, fit_silently):
    """A normal prior as wide as the likelihood draws the mean half way."""
    row = bl.intervals(burst_fit, "robust").loc["Q"]
    width = (row.upper - row.lower) / 3.92
    model = bl.Model("-gamma*x", "Q", priors={"Q": f"Normal({row.estimate + width}, {width})"})
    fit = fit_silently(model, burst_fit.data)
    draws = bl.sample(fit, 2000, seed=1, progressbar=False, robust=True).posterior["Q"]
    assert (draws.mean() - row.estimate) / width == pytest.approx(0.5, abs=0.1)
    assert draws.std() / width == pytest.approx(np.sqrt(0.5), rel=0.07)


@pytest.mark.parametrize("most", [100, 10**6], ids=["series left out", "series kept"])
def test_a_saved_fit_keeps_its_verdict_and_errors(most, burst_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "MAX_VALUES", most)
    bl.save(tmp_path / "run.nc", burst_fit)
    loaded, _ = bl.load(tmp_path / "run.nc")
    assert repr(loaded) == repr(burst_fit)
    np.testing.assert_allclose(loaded.robust_errors, burst_fit.robust_errors)
    tables = [bl.intervals(fit, "recommended")[["lower", "upper"]] for fit in (loaded, burst_fit)]
    np.testing.assert_allclose(*tables, rtol=1e-5)


def test_the_exponent_of_the_treasury_yield_has_an_error_of_about_a_tenth(measured):
    data = bl.read(measured("treasury.csv"), dt=1 / 252)
    with pytest.warns(bl.LangevinWarning, match="too small: that of g"):
        fit = bl.fit(bl.Model("a + b*x", sigma="s*x**g"), data)
    assert fit.robust_errors["g"] == pytest.approx(0.104, rel=0.15)  # 30 stretches, uncorrected
    table = bl.intervals(fit, "recommended")
    assert set(table["kind"]) == {"robust"}
    assert not table[["lower_at_bound", "upper_at_bound"]].any(axis=None)
