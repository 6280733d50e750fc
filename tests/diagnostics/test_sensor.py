"""The tests of stated errors and of held inputs, and that their remedies work."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

import bayes_langevin as bl

pytestmark = pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")


def verdict(fit):
    return " ".join(repr(fit).partition("  drift")[0].split())


def holds(fit, truth):
    table = bl.intervals(fit, "recommended", 0.997)
    return all(table["lower"][name] < value < table["upper"][name] for name, value in truth.items())


@pytest.mark.parametrize("n", [1000, 60_000])
def test_errors_that_are_too_small_are_named_with_the_jitter_that_mends_them(n, ou_path):
    random = np.random.default_rng(1)
    x, err = ou_path(n, dt=0.1), random.uniform(0.1, 0.3, n)
    right, noisier = (
        bl.TimeSeries(random.normal(x, np.hypot(err, j)), dt=0.1, inputs={"err": err})
        for j in (0, 0.3)
    )
    model = bl.Model("-k*x", "Q", measurement_noise="err")
    assert holds(bl.fit(model, right), {"k": 1, "Q": 1})
    said = verdict(bl.fit(model, noisier))
    assert re.search(r"Quote no interval.*stated errors are too small.* of 0\.[23]", said)
    [formula] = re.findall(r'measurement_noise="(.*?)"', said)
    mended = bl.fit(bl.Model("-k*x", "Q", measurement_noise=formula), noisier)
    assert holds(mended, {"k": 1, "Q": 1, "j": 0.3})


def response(is_held):
    """Of x' = (u - x)/2 to a smooth u, in ten substeps, over which u is held or goes on."""
    random, decay = np.random.default_rng(0), np.exp(-0.025)
    u = 5 * np.sin(np.arange(10_000) / 76) + np.sin(np.arange(10_000) / 9)
    felt = np.roll(u[::10].repeat(10), 1) if is_held else (u + np.roll(u, 1)) / 2
    kicks = np.sqrt(0.1 * (1 - decay**2)) * random.standard_normal(len(u))
    x = lfilter([1], [1, -decay], (1 - decay) * felt + kicks)
    return bl.TimeSeries(x[::10], dt=0.5, inputs={"u": u[::10]})


def driven(**more):
    return bl.Model("g*(c*u - x)", "Q", inputs=["u"], **more)


@pytest.mark.parametrize("likelihood", ["exact", "kalman"])
def test_holding_a_smooth_input_is_a_bias_that_interpolation_removes(likelihood):
    fit = bl.fit(driven(), response(is_held=False), likelihood)
    assert re.search(r'Quote no interval.*holding it.*interpolation="linear"', verdict(fit))
    assert not bl.check(fit).loc["step", "passed"]
    mended = bl.fit(driven(interpolation="linear"), fit.data, likelihood)
    assert holds(mended, {"g": 0.5, "c": 1, "Q": 0.05})


def test_an_input_that_is_said_to_be_held_and_is_raises_no_alarm():
    fit = bl.fit(driven(interpolation="hold"), response(is_held=True), "exact")
    assert holds(fit, {"g": 0.5, "c": 1, "Q": 0.05})


@pytest.mark.parametrize(
    ("initial", "height", "is_true"),
    [
        ("stationary", 0, True),
        ("stationary", 10, False),
        ({"x": 10}, 10, True),
        ({"x": 2}, 10, False),
    ],
)
def test_a_start_that_is_stated_wrongly_is_named(initial, height, is_true, ou_path):
    x = ou_path(300, dt=0.1)
    x += (height - x[0]) * np.exp(-0.1 * np.arange(300)) * bool(height)
    data = bl.TimeSeries(np.random.default_rng(1).normal(x, 0.2), dt=0.1)
    stated, free = (
        bl.fit(bl.Model("-g*x", "Q", measurement_noise=0.2, initial=start), data)
        for start in (initial, "diffuse")
    )
    assert ('initial="diffuse"' in verdict(stated)) != is_true
    assert holds(stated if is_true else free, {"g": 1, "Q": 1})
