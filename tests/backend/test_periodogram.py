import numpy as np
import pytest

from bayes_langevin.backend.periodogram import Periodogram


def test_the_power_is_the_gain_of_a_least_squares_sine_on_uneven_points():
    random = np.random.default_rng(0)
    t = 0.5 * np.sort(random.choice(900, 300, replace=False))
    signal = np.sin(1.3 * t) + random.normal(5, 1, len(t))
    periodogram = Periodogram(t, 0.5)
    power = periodogram.power(signal)
    for k in (40, power.argmax(), 1000):
        angle = 2 * np.pi * k * periodogram.spacing * t
        design = np.column_stack([np.ones(len(t)), np.cos(angle), np.sin(angle)])
        left = np.linalg.lstsq(design, signal)[1][0]
        assert power[k] == pytest.approx((len(t) - left / signal.var()) / 2, rel=2e-3)
    [(frequency, _)] = periodogram.peaks(power, 1)
    assert frequency == pytest.approx(1.3 / (2 * np.pi), abs=0.2 / np.ptp(t))


def test_weak_lines_are_found_above_red_noise_without_their_side_lobes():
    t = np.arange(4000.0)
    walk = np.random.default_rng(0).normal(size=len(t)).cumsum()
    signal = walk + 2 * np.sin(2 * np.pi * 0.2 * t) + 0.3 * np.sin(2 * np.pi * 0.31 * t)
    periodogram = Periodogram(t, 1.0)
    assert periodogram.peaks(periodogram.power(signal), 1)[0][0] < 0.01
    lines = [frequency for frequency, _ in periodogram.lines([signal], 2, lowest=20 / len(t))]
    assert lines == pytest.approx([0.2, 0.31], abs=1e-4)
