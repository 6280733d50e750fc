"""A diffusion that is all but hidden under the measurement noise."""

import numpy as np
import pytest
from scipy import optimize

import bayes_langevin as bl

LINE = bl.Model("a + b*t", "Q", measurement_noise="eps")
T = np.linspace(0, 1, 200)


def wandering_line(q, seed=0):
    random = np.random.default_rng(seed)
    steps = (1 + 2 * T) * T[1] + np.sqrt(2 * q * T[1]) * random.standard_normal(len(T))
    return random.normal(steps.cumsum(), 0.1)


def restricted_log_likelihood(y, q):
    """REML: the level and the two coefficients are integrated out, and eps is at its maximum."""
    design = np.column_stack([T**0, T, T**2])

    def cost(eps):
        covariance = 2 * q * np.minimum.outer(T, T) + eps**2 * np.eye(len(T))
        weighted = np.linalg.solve(covariance, design)
        rest = y - design @ np.linalg.solve(design.T @ weighted, weighted.T @ y)
        determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(design.T @ weighted)[1]
        return (rest @ np.linalg.solve(covariance, rest) + determinants) / 2

    return -optimize.minimize_scalar(cost, bounds=(0.05, 0.2), options={"xatol": 1e-4}).fun


@pytest.mark.parametrize("seed", range(3))
def test_the_upper_end_is_near_that_of_reml(seed, fit_silently):
    y = wandering_line(0.05, seed)
    fit = fit_silently(LINE, bl.TimeSeries(y, t=T))
    ends, plain = bl.intervals(fit, "recommended"), bl.intervals(fit, "profile")
    top = -optimize.minimize_scalar(lambda q: -restricted_log_likelihood(y, q), bounds=(0, 1)).fun
    root, plain_root = (
        np.sqrt(2 * (top - restricted_log_likelihood(y, table["upper"]["Q"])))
        for table in (ends, plain)
    )
    assert ends["kind"].iloc[0] == "robust" and "Q hardly shows" in str(fit)
    assert plain_root < 1.7
    assert 1.85 < root < 2.4  # REML's own end is at 1.96, and ignores that a variance is skewed
    assert (ends["lower"] < plain["lower"])[["a", "b"]].all()


def test_a_diffusion_that_shows_well_keeps_the_profile(ou_path):
    y = np.random.default_rng(0).normal(ou_path(3000, 0.1), 0.2)
    fit = bl.fit(bl.Model("k*(m - x)", "Q", measurement_noise="eps"), bl.TimeSeries(y, dt=0.1))
    assert bl.intervals(fit, "recommended")["kind"].iloc[0] == "profile"


def test_the_interval_is_the_same_after_saving(fit_silently, tmp_path):
    fit = fit_silently(LINE, bl.TimeSeries(wandering_line(0.05), t=T))
    bl.save(tmp_path / "fit.nc", fit)
    loaded = bl.intervals(bl.load(tmp_path / "fit.nc")[0], "recommended")
    assert loaded["upper"].to_numpy() == pytest.approx(bl.intervals(fit, "recommended")["upper"])
