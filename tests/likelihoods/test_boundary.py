"""Variances whose maximum is at 0, and hidden models with two maxima of one height."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import bayes_langevin as bl

DT = 0.1
ON_BOUND = "rests on its lower bound"


def relaxation(seed, diffusion=0.0, n=150):
    """From 5 toward 1 at a rate of 0.3, read with a noise of 0.1."""
    random, x, decay = np.random.default_rng(seed), [5.0], np.exp(-0.3 * DT)
    for kick in random.normal(0, np.sqrt(diffusion / 0.3 * (1 - decay**2)), n - 1):
        x.append(1 + (x[-1] - 1) * decay + kick)
    return random.normal(x, 0.1)


def plain_filter(y, k, m, diffusion, eps):
    decay, mean, variance, total = np.exp(-k * DT), y[0], eps**2, 0.0
    for reading in y[1:].tolist():
        mean = m + (mean - m) * decay
        variance = variance * decay**2 + diffusion / k * (1 - decay**2)
        spread, error = variance + eps**2, reading - mean
        total -= (np.log(2 * np.pi * spread) + error**2 / spread) / 2
        mean, variance = mean + variance / spread * error, variance * eps**2 / spread
    return total


def plain_profile(y, diffusion):
    """L, and k, m and eps, at their best for this diffusion."""
    best = minimize(
        lambda p: -plain_filter(y, p[0], p[1], diffusion, p[2]),
        [0.3, 1, 0.1],
        method="L-BFGS-B",
        bounds=[(0.1, 1), (0, 2), (0.01, 1)],
    )
    return -best.fun, best.x


@pytest.fixture(scope="module")
def noiseless():
    """A series whose maximum is at 0, with L, the other estimates and the upper limit there."""
    y = relaxation(0)
    top, others = plain_profile(y, 0.0)
    assert plain_profile(y, 1e-6)[0] < top
    limit = brentq(lambda q: plain_profile(y, q)[0] - top + 1.92073, 1e-6, 0.1, rtol=1e-5)
    return bl.TimeSeries(y, dt=DT), top, others, limit


@pytest.mark.parametrize(
    ("noise", "bound", "to_diffusion"),
    [
        ({"diffusion": "Q"}, 0, lambda q: q),
        ({"diffusion": "Q", "bounds": {"Q": (0, 1)}}, 0, lambda q: q),
        ({"diffusion": "Q", "bounds": {"Q": (1e-9, 1)}}, 1e-9, lambda q: q),
        ({"sigma": "Q"}, 0, lambda q: q * q / 2),
        ({"sigma": "sqrt(2*Q)"}, 0, lambda q: q),
    ],
)
def test_a_diffusion_at_zero_has_the_upper_limit_of_a_plain_filter(
    noiseless, noise, bound, to_diffusion
):
    data, top, others, limit = noiseless
    with pytest.warns(bl.LangevinWarning, match=ON_BOUND):
        fit = bl.fit(bl.Model("k*(m-x)", measurement_noise="eps", **noise), data)
    assert fit.estimates["Q"] == bound
    assert fit.log_likelihood == pytest.approx(top, abs=1e-4)
    assert fit.estimates[["k", "m", "eps"]].to_numpy() == pytest.approx(others, rel=1e-3)
    k, m, _, eps = fit.estimates
    at_one_error = plain_filter(data.x, k, m, to_diffusion(fit.std_errors["Q"]), eps)
    assert at_one_error == pytest.approx(top - 0.5, abs=1e-3)
    row = bl.intervals(fit, "profile").loc["Q"]
    assert (row.lower, row.lower_at_bound, row.upper_at_bound) == (bound, True, False)
    assert to_diffusion(row.upper) == pytest.approx(limit, rel=1e-3)
