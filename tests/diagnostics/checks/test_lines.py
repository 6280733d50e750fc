import json
import re

import numpy as np
import pytest
from scipy.signal import lfilter

import bayes_langevin as bl

OU = bl.Model("-g*x", "Q")


def frequencies(fit):
    remedy = bl.check(fit).loc["residuals", "remedy"]
    return json.loads(re.search("start=({.*?})", remedy)[1])


def test_a_hum_is_refused_with_its_frequency_and_the_term_that_is_named_mends_it(
    ou_path, assert_mended
):
    t = np.arange(4000) * 2e-4
    data = bl.TimeSeries(ou_path(4000, 2e-4, 1000, 1000) + np.sin(2 * np.pi * 50 * t + 1), dt=2e-4)
    with pytest.warns(bl.LangevinWarning, match="spectral line.*g too low"):
        fit = bl.fit(OU, data, "exact")
    assert frequencies(fit) == {"f1": pytest.approx(50, abs=0.2)}
    term = re.search('Add "(.*?)"', bl.check(fit).loc["residuals", "remedy"])[1]
    assert_mended(
        bl.fit(bl.Model(f"-g*x {term}", "Q"), data, "auto", start=frequencies(fit)), g=1000
    )


def test_harmonics_are_found_at_uneven_stamps(ou_path, fit_silently):
    t = np.sort(np.random.default_rng(1).choice(10_000, 4000, replace=False))
    x = ou_path(10_000, 0.05)[t] + np.sin(0.1 * t) + 0.5 * np.cos(0.3 * t)
    fit = fit_silently(OU, bl.TimeSeries(x, t=0.05 * t), "exact")
    assert sorted(frequencies(fit).values()) == pytest.approx([1 / np.pi, 3 / np.pi], abs=1e-3)


def test_a_hum_of_another_phase_in_each_trajectory_is_found(ou_path, fit_silently):
    runs = [ou_path(1500, 0.1, seed=k) + np.sin(0.3 * np.arange(1500) + 2.1 * k) for k in range(3)]
    fit = fit_silently(OU, bl.TimeSeries.from_trajectories(runs, dt=0.1), "exact")
    assert frequencies(fit)["f1"] == pytest.approx(3 / (2 * np.pi), rel=0.01)


def test_a_broad_resonance_is_no_line(fit_silently, verdict):
    x = lfilter([1], [1, -1.6, 0.8], np.random.default_rng(0).standard_normal(5000))
    assert "hidden variable" in verdict(fit_silently(OU, bl.TimeSeries(x, dt=0.1), "exact"))


@pytest.mark.parametrize("damping", [0.02, 0.1])
def test_a_sharp_resonance_is_no_forcing_and_the_model_that_is_named_fits(damping):
    model = bl.Model.load("damped-oscillator")
    truth = {"w": 0.6, "g": damping, "Q": 1, "mu": 0, "eps": 0.5}
    data = bl.simulate(model, truth, 1000, 1, seed=0)
    with pytest.warns(bl.LangevinWarning, match='a resonance near.*"damped-oscillator"'):
        bl.fit(bl.Model.load("vasicek"), data, "exact")
    ends = bl.intervals(bl.fit(model, data), "recommended", 0.999)
    assert all(ends["lower"][p] < value < ends["upper"][p] for p, value in truth.items())


def test_a_period_that_the_model_has_is_not_proposed_again(ou_path, fit_silently):
    t = np.arange(3000) * 0.1
    x = ou_path(3000, 0.1) + t / 100 * np.sin(2 * t)
    model = bl.Model("-gamma*x", "Q", observed={"x": "x + A*cos(2*t) + B*sin(2*t)"})
    remedy = bl.check(fit_silently(model, bl.TimeSeries(x, dt=0.1))).loc["residuals", "remedy"]
    assert "has the period 3.142 already" in remedy and "Add" not in remedy
