"""Each remedy that a message names is followed to its end."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of

OU = bl.Model.load("ou")
CIR = bl.Model("k*(m - x)", sigma="s*sqrt(x)", domain=(0, None))


def assert_holds(fit, truth):
    table = bl.intervals(fit, "recommended", 0.999)
    for name, value in truth.items():
        assert table.lower[name] < value < table.upper[name], name


def named_likelihood(text):
    return re.search(r'the "([a-z-]+)" likelihood', text)[1]


def square_root_path(n, dt, k, m, s, seed):
    """Exact steps, from the non-central χ²."""
    random, x, scale = np.random.default_rng(seed), [m], s * s * -np.expm1(-k * dt) / (4 * k)
    for _ in range(n - 1):
        centre = x[-1] * np.exp(-k * dt) / scale
        x.append(scale * random.noncentral_chisquare(4 * k * m / s**2, centre))
    return np.array(x)


def test_weekends_without_noise_are_named_and_dt_mends_them():
    days = pd.bdate_range("2010-01-04", periods=2500)
    price = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.2 / np.sqrt(261), 2500)))
    series, model = pd.Series(price, days), bl.Model.load("gbm")
    with pytest.warns(bl.LangevinWarning, match="s too high.*weekends.*--dt") as caught:
        fit = bl.fit(model, bl.TimeSeries(series, time_unit="year"))
    assert "--dt" in bl.check(fit).loc["residuals", "remedy"]
    step = float(re.search(r"which is (\S+) on", str(caught[0].message))[1])
    assert_holds(bl.fit(model, bl.TimeSeries(series, dt=step)), {"s": 0.2})


def test_uneven_steps_that_carry_their_noise_raise_no_alarm(fit_silently):
    tau = np.tile([1, 1, 1, 1, 3], 600) / 365
    for seed in range(20):
        x = np.cumsum(np.random.default_rng(seed).standard_t(6, 3000) * np.sqrt(tau))
        fit = fit_silently(bl.Model("v", "Q"), bl.TimeSeries(x, t=np.cumsum(tau)))
        assert "longer steps" not in " ".join(fit.warnings)


@pytest.fixture(scope="module")
def blurred(ou_path):
    """Each reading is the mean over its step of 0.05."""
    return bl.TimeSeries(ou_path(40 * 40_000, 0.05 / 40).reshape(-1, 40).mean(axis=1), dt=0.05)


def test_blur_points_to_the_exposure_that_mends_it(blurred, fit_silently):
    remedy = bl.check(fit_silently(OU, blurred, "exact")).loc["markov", "remedy"]
    assert "thin" not in remedy.lower()
    model = bl.Model("-gamma*x", "Q", exposure=float(re.search(r"exposure=(\S+)", remedy)[1]))
    assert_holds(bl.fit(model, blurred, named_likelihood(remedy)), {"gamma": 1, "Q": 1})


def test_coloured_noise_points_to_the_hidden_variable_that_mends_it(ou_path, fit_silently):
    force = ou_path(20 * 5000, 0.005, gamma=5, q=25)
    data = bl.TimeSeries(lfilter([0.005], [1, -0.995], force)[::20], dt=0.1)
    remedy = bl.check(fit_silently(OU, data, "exact")).loc["markov", "remedy"]
    assert "hidden variable" in remedy and "bl.extend" in remedy and "exposure" not in remedy
    model = bl.Model({"x": "f - x", "f": "-r*f"}, {"f": "Q"}, observed=["x"])
    assert_holds(bl.fit(model, data, "kalman"), {"r": 5, "Q": 25})


@pytest.mark.parametrize("more", [{"exposure": 0.05}, {"measurement_noise": "eps"}])
def test_an_exposure_is_not_proposed_where_it_is_there_or_cannot_change_the_fit(more, fit_silently):
    x = lfilter([1, 0.22], [1, -0.95], np.random.default_rng(0).standard_normal(3000))
    x = lfilter([1, 0.22], [1], x) if "exposure" in more else x
    fit = fit_silently(bl.Model("-gamma*x", "Q", **more), bl.TimeSeries(x, dt=0.05))
    remedy = bl.check(fit).loc["markov", "remedy"]
    assert "bl.extend" in remedy and "exposure" not in remedy


def test_noisy_readings_of_a_vector_point_to_the_noise_that_mends_them(ou_path, fit_silently):
    x = np.column_stack([ou_path(3000, 0.05, seed=i) for i in range(2)])
    data = bl.TimeSeries(x + np.random.default_rng(5).normal(0, 0.2, x.shape), dt=0.05)
    equation = {"x": "-k*x", "y": "-k*y"}, {"x": "Q", "y": "Q"}
    remedy = bl.check(fit_silently(bl.Model(*equation), data)).loc["noise", "remedy"]
    model = bl.Model(*equation, measurement_noise=re.search(r'noise="(\w+)"', remedy)[1])
    assert_holds(bl.fit(model, data, named_likelihood(remedy)), {"k": 1, "Q": 1, "eps": 0.2})


@pytest.mark.parametrize("fault", ["blur", "noise"])
def test_the_bias_that_thinning_leaves_is_given(fault, blurred, ou_path, tmp_path):
    noisy = ou_path(40_000, 0.05) + np.random.default_rng(1).normal(0, 0.2, 40_000)
    data = (blurred if fault == "blur" else bl.TimeSeries(noisy, dt=0.05)).thin(2).thin(2)
    with pytest.warns(bl.LangevinWarning, match="thinning leaves the diffusion too") as caught:
        fit = bl.fit(OU, data, "exact")
    side, size = re.search(r"too (low|high) by about (\S+)%", str(caught[0].message)).groups()
    said = float(size) / 100 * (1 if side == "high" else -1)
    assert said == pytest.approx(1 - 1 / fit.estimates["Q"], abs=3 * fit.std_errors["Q"])
    bl.save(tmp_path / "run.nc", fit)
    assert not bl.check(bl.load(tmp_path / "run.nc")[0]).loc["markov", "passed"]


def test_thinning_an_ideal_series_is_said_to_hide_nothing(ou_path):
    fit = bl.fit(OU, bl.TimeSeries(ou_path(20_000, 0.3), dt=0.3).thin(3), "exact")
    assert "hides no bias" in repr(fit)
    assert_holds(fit, {"gamma": 1, "Q": 1})


@pytest.mark.slow
def test_steps_beside_a_vanishing_diffusion_are_a_bias_of_the_step(fit_silently):
    """The mean and the variance of a step of this process are known, and so is their effect."""
    x, dt = square_root_path(10_000, 0.002, k=1, m=0.5, s=1, seed=0), 0.002
    fit = fit_silently(CIR, bl.TimeSeries(x, dt=dt))
    [warning] = (text for text in fit.warnings if re.search("step is too coarse.*s too high", text))
    (k, m, s), origin = fit.estimates, x[:-1]
    decay = np.exp(-k * dt)
    variance = s * s / k * (1 - decay) * (origin * decay + m * (1 - decay) / 2)
    expected = s / 2 * np.mean(variance / (s * s * origin * dt) - 1)
    assert result_of(fit).step_bias[2] == pytest.approx(expected, rel=0.25)
    assert "Heavy tails" not in bl.check(fit).loc["residuals", "remedy"]
    better = fit_silently(CIR, fit.data, named_likelihood(warning.split(". ")[-1]))
    assert_holds(better, {"k": 1, "m": 0.5, "s": 1})


def test_a_right_model_at_a_coarse_step_is_not_called_wrong(fit_silently):
    """An epidemic in a large population, counted daily: the drift far outweighs the noise."""
    random, state, days = np.random.default_rng(0), np.array([99_900.0, 100]), []
    for _ in range(120):
        days.append(state)
        for _ in range(200):
            rates = np.array([0.3 * state[0] * state[1] / 1e5, 0.1 * state[1]]) / 200
            infected, recovered = rates + np.sqrt(rates) * random.standard_normal(2)
            state = state + np.array([-infected, infected - recovered])
    contact = "b*S*I/1e5"
    model = bl.Model(
        {"S": f"-{contact}", "I": f"{contact} - g*I"},
        {"S": f"{contact}/2", "I": f"({contact} + g*I)/2", "S,I": f"-{contact}/2"},
    )
    data = bl.TimeSeries(days, dt=1, names=["S", "I"])
    table = bl.check(fit_silently(model, data))
    assert "wrong form" not in " ".join(table["remedy"])
    better = bl.fit(model, data, named_likelihood(table.loc["step", "remedy"]))
    assert_holds(better, {"b": 0.3, "g": 0.1})


def test_a_likelihood_that_would_refuse_an_outlier_is_not_named(fit_silently):
    well = bl.Model.load("double-well")
    x = bl.simulate(well, {"a": 1, "b": 1, "Q": 0.5}, 20_000, 0.2, seed=0).x.copy()
    x[-1] = 30
    data = bl.TimeSeries(x, dt=0.2)
    with pytest.raises(bl.InputError, match="outlier"):
        bl.fit(well, data, "fokker-planck")
    assert "fokker-planck" not in bl.check(fit_silently(well, data)).loc["step", "remedy"]


def test_uncorrelated_points_are_sent_to_no_other_likelihood():
    white = bl.TimeSeries(np.random.default_rng(0).standard_normal(1000), dt=1)
    with pytest.warns(bl.LangevinWarning, match="uncorrelated") as caught:
        bl.fit(bl.Model.load("vasicek"), white)
    assert "exact" not in str(caught[0].message)
