import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.predictions import signatures
from bayes_langevin.predictions.predictive_check import predictive_check


@pytest.mark.parametrize("missing", [0, 0.03])
def test_the_signatures_of_an_ornstein_uhlenbeck_process_are_its_closed_forms(ou_path, missing):
    x, t = ou_path(200_000, 0.1), np.arange(200_000) / 10
    x[np.random.default_rng(1).random(len(x)) < missing] = np.nan
    x[::5000] = t[::5000] = np.nan  # forty trajectories
    density = signatures.density(x[None], None)
    expected = np.diff(stats.norm.cdf(density.x)) / np.diff(density.x)
    np.testing.assert_allclose(density.values[0], expected, atol=0.015)
    correlation, spectrum = signatures.correlation_and_spectrum(x[None], t, 0)
    np.testing.assert_allclose(correlation.values[0], np.exp(-correlation.x), atol=0.025)
    shown = (spectrum.x > 0.05) & (spectrum.x < 1)
    lorentzian = 4 / (1 + (2 * np.pi * spectrum.x) ** 2)
    assert np.mean((spectrum.values[0] / lorentzian)[shown]) == pytest.approx(1, abs=0.05)


def test_simulations_have_the_gaps_of_the_data_and_do_not_follow_them(ou_path):
    x = ou_path(5000, 0.1)
    x[3::4] = np.nan
    found = predictive_check(
        result_of(bl.fit(bl.Model.load("ou"), bl.TimeSeries(x, dt=0.1), "exact"))
    )
    data, *simulated = found.readings[..., 0]
    np.testing.assert_array_equal(data, x)
    assert (np.isnan(simulated) == np.isnan(x)).all()
    assert abs(np.nanmean(simulated * x)) < 0.1
    assert np.nanvar(simulated) == pytest.approx(1, abs=0.2)


def test_a_long_fine_series_is_thinned_and_a_coarse_one_is_cut(ou_path):
    for dt, every in ((0.001, 5), (0.5, 1)):
        x = ou_path(100_000, dt)
        fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(x, dt=dt), "exact")
        found = predictive_check(result_of(fit))
        np.testing.assert_array_equal(found.readings[0, :, 0], x[::every][:20_000])
        steps = np.diff(found.readings[..., 0]).var(axis=1)
        assert steps[1:].mean() == pytest.approx(steps[0], rel=0.05)


def test_simulations_that_diverge_are_counted(ou_path, fit_silently):
    fit = fit_silently(bl.Model("-x + x^3/3", "Q"), bl.TimeSeries(ou_path(2000), dt=0.01))
    found = predictive_check(result_of(fit))
    assert found.restarts > 0
    assert np.isfinite(found.readings).all()
