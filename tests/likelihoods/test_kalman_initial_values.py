import numpy as np
import pytest

import bayes_langevin as bl

OSCILLATOR = bl.Model.load("damped-oscillator")
NOISY = {"measurement_noise": "eps"}
CASES = {
    "SI units": (OSCILLATOR, {"w": 2e5, "mu": 3e-3, "g": 2e4, "Q": 1e-3, "eps": 2e-10}, 1e-6),
    "far from 0": (OSCILLATOR, {"w": 2e-4, "mu": 1e7, "g": 1e-4, "Q": 1e-12, "eps": 0.2}, 600),
    "three points a period": (OSCILLATOR, {"w": 20, "mu": 0, "g": 0.3, "Q": 1, "eps": 0.05}, 0.1),
    "volts from a sensor": (
        bl.Model("-k*x", "D", constants={"D": 4e-13}, observed={"u": "gain*x + zero"}, **NOISY),
        {"k": 500, "gain": 1e7, "zero": 2.5, "eps": 0.1},
        4e-4,
    ),
    "an exponential": (
        bl.Model("k*(m - x)", "Q", observed={"y": "exp(x)"}, **NOISY),
        {"k": 1, "m": 8, "Q": 0.05, "eps": 200},
        0.1,
    ),
    "a logarithm": (
        bl.Model("r*x*(1 - x/K)", sigma="s*x", observed={"y": "log(x)"}, **NOISY),
        {"r": 1, "K": 5000, "s": 0.2, "eps": 0.05},
        0.2,
    ),
    "an unknown period": (
        bl.Model({"x": "v", "v": "-k*x - g*v + A*sin(W*t)"}, {"v": "Q"}, observed=["x"]),
        {"k": 4, "g": 0.5, "A": 2, "W": 3.1, "Q": 0.3},
        0.1,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_maximum_is_found_without_a_start(case):
    model, truth, dt = CASES[case]
    fit = bl.fit(model, bl.simulate(model, truth, 2000, dt, seed=0))
    assert ((fit.estimates - list(truth.values())).abs() < 3.5 * fit.std_errors).all()


def test_exact_with_a_singular_diffusion_reaches_the_maximum_of_the_filter():
    model = bl.Model({"x": "v", "v": "-k*x - g*v"}, {"v": "D"})
    data = bl.simulate(model, {"k": 4, "g": 0.5, "D": 0.3}, 2000, 0.02, seed=0)
    exact, filtered = bl.fit(model, data, "exact"), bl.fit(model, data)
    assert (exact.likelihood, filtered.likelihood) == ("exact", "kalman")
    assert exact.log_likelihood == pytest.approx(filtered.log_likelihood, abs=1e-6)
    assert ((exact.estimates - [4, 0.5, 0.3]).abs() < 3.5 * exact.std_errors).all()


def test_sensors_that_are_never_read_together_still_show_a_rotation():
    model = bl.Model({"x": "-k*x - w*y", "y": "w*x - k*y"}, {"x": "D", "y": "D"})
    x = bl.simulate(model, {"k": 0.5, "w": -3, "D": 1}, 2000, 0.2, seed=0).x.copy()
    x[::2, 0] = x[1::2, 1] = np.nan
    fit = bl.fit(model, bl.TimeSeries(x, dt=0.2), "kalman")
    assert ((fit.estimates - [0.5, -3, 1]).abs() < 3.5 * fit.std_errors).all()
    with pytest.raises(bl.InputError, match='"kalman"'):
        bl.fit(model, bl.TimeSeries(x, dt=0.2), "exact")


@pytest.mark.parametrize(
    ("drift", "diffusion", "reading", "message"),
    [
        ({"x": "-k*x + c*f", "f": "-r*f"}, {"f": "Q"}, "x", "cannot tell c, Q apart"),
        ({"x": "k*(m - x)"}, {"x": "Q"}, "x + c", "cannot tell m, c apart"),
        ({"x": "0"}, {"x": "Q"}, "x + c", "nothing about c:"),
        ({"x": "-k*x", "z": "-r*z"}, {"x": "D", "z": "Q"}, "x", "nothing about r, Q:"),
    ],
)
def test_parameters_that_the_readings_cannot_tell_apart_are_named(
    drift, diffusion, reading, message
):
    model = bl.Model(drift, diffusion, observed={"y": reading})
    truth = dict(zip(model.parameters, (3, 1, 0.5, 2), strict=False))
    with pytest.raises(bl.FitError, match=message):
        bl.fit(model, bl.simulate(model, truth, 1000, 0.1, seed=0))
