"""A fit must not depend on what a sample of the series happens to miss."""

import numpy as np
import pytest
from scipy.signal import lfilter

import bayes_langevin as bl

pytestmark = pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")


def driven_by(force):
    return lfilter([0, 1], [1, -0.99], force + np.random.default_rng(0).normal(0, 0.1, len(force)))


def regression(x, *regressors):
    return np.linalg.lstsq(np.column_stack([-x, *regressors])[:-1], np.diff(x))[0]


@pytest.mark.parametrize("n", [2300, 300_000])
@pytest.mark.parametrize("effect", [-3, 3])
def test_a_rare_pulse_has_its_effect_of_either_sign(n, effect):
    u = np.zeros(n)
    u[[101, 703, 1501]] = 1
    x = driven_by(effect * u)
    fit = bl.fit(bl.Model("-k*x + c*u", "Q", inputs=["u"]), bl.TimeSeries(x, dt=1, inputs={"u": u}))
    assert fit.estimates[["k", "c"]].tolist() == pytest.approx(regression(x, u), rel=1e-4)


@pytest.mark.parametrize("n", [2300, 240_000])
def test_a_season_is_seen_whatever_its_period_divides(n):
    phase = 2 * np.pi * np.arange(n) / 12
    x = driven_by(-0.3 * np.sin(phase))
    model = bl.Model("-k*x + a + A*cos(2*pi*t/12) + B*sin(2*pi*t/12)", "Q")
    expected = regression(x, np.ones(n), np.cos(phase), np.sin(phase))
    estimates = bl.fit(model, bl.TimeSeries(x, dt=1)).estimates
    assert estimates[["k", "a", "A", "B"]].tolist() == pytest.approx(expected, abs=1e-5)


def test_a_sine_in_the_reading_may_have_a_negative_amplitude():
    """It vanishes at every second stamp."""
    t = np.arange(300)
    x = driven_by(0.0 * t) - 0.5 * np.sin(np.pi * t / 2)
    model = bl.Model({"x": "-k*x"}, {"x": "Q"}, observed={"x": "x + B*sin(pi*t/2)"})
    fit = bl.fit(model, bl.TimeSeries(x, dt=1))
    assert fit.estimates["B"] == pytest.approx(-0.5, abs=0.03)
