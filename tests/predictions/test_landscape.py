import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl


def test_the_density_and_its_band_are_those_of_the_draws(ou_fit, ou_posterior):
    table = bl.stationary_density(ou_fit, ou_posterior)
    gamma, q = ou_fit.estimates
    np.testing.assert_allclose(
        table["density"], stats.norm.pdf(table["x"], 0, np.sqrt(q / gamma)), atol=1e-5
    )
    draws, row = ou_posterior.posterior, table.loc[table["density"].idxmax()]
    heights = stats.norm.pdf(row.x, 0, np.sqrt(draws["Q"] / draws["gamma"]))
    assert [row.lower, row.upper] == pytest.approx(np.quantile(heights, [0.025, 0.975]), rel=0.02)


def test_square_root_noise_gives_a_gamma_density(euler_path, fit_anyway):
    x = euler_path(lambda x: 2 - x, lambda x: 0.7 * np.sqrt(x), 2, 20_000)
    fit = fit_anyway(bl.Model.load("cir"), bl.TimeSeries(x, dt=0.01))
    kappa, alpha, s = fit.estimates
    table = bl.stationary_density(fit)
    expected = stats.gamma.pdf(table["x"], 2 * kappa * alpha / s**2, scale=s**2 / (2 * kappa))
    np.testing.assert_allclose(table["density"], expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*since no interval of this fit does")
def test_a_double_well_has_its_closed_form_potential_and_fixed_points(euler_path, fit_anyway):
    x = euler_path(lambda x: x - x**3, lambda x: 0.7, 1, 40_000)
    fit = fit_anyway(bl.Model.load("double-well"), bl.TimeSeries(x, dt=0.01))
    a, b, _ = fit.estimates
    table, points = bl.potential(fit), bl.fixed_points(fit)
    np.testing.assert_allclose(
        table["potential"], b / 4 * (table["x"] ** 2 - a / b) ** 2, atol=1e-4
    )
    np.testing.assert_allclose(points["x"], np.sqrt(a / b) * np.array([-1, 0, 1]), atol=1e-6)
    np.testing.assert_allclose(points["slope"], [-2 * a, a, -2 * a], atol=1e-4)
    assert list(points["stable"]) == [True, False, True]
    assert list(points["probability"]) == [1, 1, 1]
    half = points["slope_upper"][1] - points["slope"][1]
    assert half == pytest.approx(1.96 * fit.std_errors["a"], rel=0.1)


@pytest.mark.filterwarnings("ignore:.*no interval")
def test_a_model_without_a_stationary_state_is_flagged(reference_series):
    fit = bl.fit(bl.Model("v", "Q"), reference_series)
    assert bl.fixed_points(fit).empty
    with pytest.warns(bl.LangevinWarning, match="no stationary state"):
        bl.stationary_density(fit)


@pytest.mark.filterwarnings("ignore:.*since no interval of this fit does")
def test_a_fixed_point_that_the_formula_puts_at_zero_is_zero(euler_path, fit_anyway):
    x = euler_path(lambda x: x - x**3, lambda x: 1.0, 1.0, 20_000)
    fit = fit_anyway(bl.Model.load("double-well"), bl.TimeSeries(x, dt=0.01))
    middle = bl.fixed_points(fit).iloc[1]
    assert (middle["x"], middle["lower"], middle["upper"]) == (0, 0, 0)
