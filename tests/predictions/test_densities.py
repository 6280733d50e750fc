"""Forecasts from the Fokker-Planck equation, against a closed form and against simulated paths."""

import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.data.circles import NO_CIRCLES
from bayes_langevin.model.model import specification_of
from bayes_langevin.predictions import densities
from bayes_langevin.predictions.ensemble import Ensemble

SHARES = (0.0005, 0.025, 0.975)
TIMES = np.append(0.3 * np.arange(40), 11.8)


def solved(model, q=0.1, work=1e12):
    equation = specification_of(model).equation
    ensemble = Ensemble(equation, np.array([[q]]), np.full((1, 3, 1), 0.7), 0.3, False, NO_CIRCLES)
    return densities.solved(ensemble, TIMES, SHARES, np.array([-1.2, 1.2]), work)


def test_the_sinh_of_an_ou_process_has_the_sinh_of_its_quantiles():
    found = solved(bl.Model("Q*x - log(x + sqrt(1 + x^2))*sqrt(1 + x^2)", "Q*(1 + x^2)"))
    mean, variance = np.arcsinh(0.7) * np.exp(-TIMES[1:]), -0.1 * np.expm1(-2 * TIMES[1:])
    quantiles = np.sinh(mean + np.sqrt(variance) * stats.norm.ppf(SHARES)[:, None])
    np.testing.assert_allclose(found.quantiles[..., 0], quantiles, atol=2e-4)
    np.testing.assert_allclose(found.mean[:, 0], np.sinh(mean) * np.exp(variance / 2), atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        bl.Model("x^3 - x", "Q"),
        bl.Model("-x", "Q", domain=(0, np.inf)),
        bl.Model("-x", "Q*(1 - x^2)"),
        bl.Model("sin(t) - x", "Q"),
    ],
    ids=["paths diverge", "a wall", "the diffusion turns negative", "a drive"],
)
def test_what_a_grid_cannot_hold_is_left_to_the_paths(model):
    assert solved(model) is None


def test_paths_that_cost_less_than_a_grid_are_preferred():
    assert solved(bl.Model("-x^3", "Q")) is not None
    assert solved(bl.Model("-x^3", "Q"), work=1e5) is None


def test_a_long_forecast_of_a_double_well_begins_as_the_simulated_one(monkeypatch):
    model = bl.Model.load("double-well")
    data = bl.simulate(model, {"a": 1, "b": 1, "Q": 0.5}, 1000, 0.5, seed=1)
    fit = bl.fit(model, data, "fokker-planck")
    simulated = bl.forecast(fit, 2)
    monkeypatch.setattr(Ensemble, "summarise", None)
    table = bl.forecast(fit, 100)
    np.testing.assert_allclose(table.iloc[:4], simulated, atol=0.06)  # 3.5 Monte Carlo errors
