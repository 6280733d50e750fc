"""Variances whose maximum is at 0, and hidden models with two maxima of one height."""

import ast
import re

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import bayes_langevin as bl
from bayes_langevin.likelihoods.kalman.initial_values.guesses import Guess, Guesser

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


def test_a_diffusion_just_above_zero_has_the_estimate_of_a_plain_filter():
    y = relaxation(3)
    best = minimize_scalar(lambda q: -plain_profile(y, q)[0], bounds=(0, 0.01))
    fit = bl.fit(bl.Model("k*(m-x)", "Q", measurement_noise="eps"), bl.TimeSeries(y, dt=DT))
    assert 0 < fit.estimates["Q"] < fit.std_errors["Q"]
    assert fit.estimates["Q"] == pytest.approx(best.x, abs=0.03 * fit.std_errors["Q"])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)


def test_two_diffusions_vanish_at_once_and_the_fit_survives_saving(noiseless, tmp_path):
    data, top, others, _ = noiseless
    drift = {"x": "k*(m-x)", "y": "r*(n-y)"}
    model = bl.Model(drift, {"x": "Q", "y": "S"}, measurement_noise={"x": "eps", "y": "d"})
    with pytest.warns(bl.LangevinWarning, match=ON_BOUND):
        fit = bl.fit(model, bl.TimeSeries(np.column_stack([data.x, -data.x]), dt=DT))
    assert fit.estimates[["Q", "S"]].tolist() == [0, 0]
    assert fit.log_likelihood == pytest.approx(2 * top, abs=1e-3)
    assert fit.estimates[["r", "n", "d"]].to_numpy() == pytest.approx(others * [1, -1, 1], rel=1e-3)
    bl.save(tmp_path / "fit.nc", fit)
    table = bl.intervals(bl.load(tmp_path / "fit.nc")[0], "profile")
    assert table.upper[["Q", "S"]].tolist() == pytest.approx([noiseless[3]] * 2, rel=1e-3)


def test_a_slope_that_may_be_constant_is_not_taken_as_known():
    """Its upper limit is that of the likelihood of the second differences, which needs no start."""
    y = np.cumsum(np.random.default_rng(1).normal(0.5, 1, 100))
    model = bl.Model({"x": "s", "s": "0"}, {"x": "D", "s": "Q"}, observed=["x"])
    with pytest.warns(bl.LangevinWarning, match=ON_BOUND):
        fit = bl.fit(model, bl.TimeSeries(y, dt=1))

    def profile(q):
        def minus_l(d):
            lags = np.r_[4 * d + 4 * q / 3, -2 * d + q / 3, np.zeros(len(y) - 4)]
            return -multivariate_normal.logpdf(np.diff(y, 2), cov=toeplitz(lags))

        return -minimize_scalar(minus_l, bounds=(0.1, 2)).fun

    limit = bl.intervals(fit, "profile").upper["Q"]
    assert profile(0) - profile(limit) == pytest.approx(1.92, abs=0.01)


@pytest.mark.parametrize(
    ("drift", "dropped"),
    [
        ({"x": "-k*x + f", "f": "-r*f"}, "r drops"),
        ({"x": "k*(f - x)", "f": "r*(m - f)"}, "r and m drop"),
    ],
)
def test_a_hidden_force_without_noise_leads_to_a_smaller_model_that_fits(drift, dropped):
    """A slow force adds power at low frequencies, and this series has less there than without."""
    kicks = np.random.default_rng(0).normal(size=500)
    data = bl.TimeSeries(lfilter([1, -1], np.poly([0.8, 0.97]), kicks), dt=DT)
    bounds = {"k": (1, 10), "r": (0.1, 0.5)}
    model = bl.Model(drift, {"x": "D", "f": "Q"}, observed=["x"], bounds=bounds)
    with pytest.raises(bl.FitError, match=f"Q = 0, where {dropped} out") as error:
        bl.fit(model, data)
    smaller = eval(re.search(r"bl\.Model\(.*\)$", str(error.value))[0])
    x = data.x
    slope = (
        np.polyfit(x[:-1], x[1:], 1)[0] if "m" in dropped else x[1:] @ x[:-1] / (x[:-1] @ x[:-1])
    )
    assert bl.fit(smaller, data, "exact").estimates["k"] == pytest.approx(-np.log(slope) / DT, 1e-3)


def sensor(**options):
    """A trap seen through a detector that passes a share at once, and filters the rest."""
    drift = {"x": "-k*x", "f": "w*(x - f)"}
    return bl.Model(drift, {"x": "D"}, observed={"y": "a*x + (1 - a)*f"}, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_twin_with_exchanged_rates_is_named_and_either_bound_chooses(seed):
    data = bl.simulate(sensor(), {"k": 1, "w": 6, "D": 1, "a": 0.4}, 4000, 0.12, seed=seed)
    with pytest.warns(bl.LangevinWarning, match="twin maximum") as caught:
        fit = bl.fit(sensor(), data)
    with pytest.warns(bl.LangevinWarning, match="No interval is recommended.*twin"):
        bl.intervals(fit, "recommended")
    k, w, diffusion, a = fit.estimates
    assert sorted([k, w]) == pytest.approx([1, 6], rel=0.4)
    twin = [w, k, diffusion * (w / k) ** 2, a * k / w]  # which has the same spectrum
    text = str(caught[0].message)
    named = [float(value) for value in re.findall(r"\w = ([\d.e+-]+\d)", text)]
    assert named == pytest.approx(twin, rel=0.01)
    for offered, expected in zip(re.findall(r"{.*?}", text), ([*fit.estimates], twin), strict=True):
        chosen = bl.fit(sensor(bounds=ast.literal_eval(offered)), data)
        assert chosen.estimates.tolist() == pytest.approx(expected, rel=2e-3)
        assert chosen.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    with pytest.warns(bl.LangevinWarning, match="twin maximum"):
        assert bl.fit(sensor(), data, start={"k": w}).estimates["k"] == pytest.approx(w, rel=2e-3)


def test_the_search_leaves_the_ridge_where_two_rates_coincide(monkeypatch):
    """Even if every guess lies on it."""
    model = sensor()
    data = bl.simulate(model, {"k": 1, "w": 6, "D": 1, "a": 0.4}, 4000, 0.12, seed=0)
    on_the_ridge = np.array([0.25, 0.25, 0.05, 2.7])
    guess = Guess(on_the_ridge, np.zeros(2), on_the_ridge)
    monkeypatch.setattr(Guesser, "draw", lambda *_: [guess])
    with pytest.warns(bl.LangevinWarning, match="twin maximum"):
        fit = bl.fit(model, data)
    assert sorted(fit.estimates[["k", "w"]]) == pytest.approx([1, 6], rel=0.4)


def test_like_variables_that_change_places_are_no_twins():
    model = bl.Model({"x": "-k*x", "z": "-r*z"}, {"x": "D", "z": "Q"}, observed={"y": "x + z"})
    data = bl.simulate(model, {"k": 0.2, "r": 5, "D": 0.4, "Q": 3}, 3000, 0.05, seed=0)
    fit = bl.fit(model, data)
    assert fit.warnings == ()
    assert sorted(fit.estimates[["k", "r"]]) == pytest.approx([0.2, 5], rel=0.5)


def test_the_sign_of_a_hidden_variable_is_reduced_unless_a_start_gives_it(monkeypatch):
    model = bl.Model(
        {"x": "-k*x + c*f", "f": "m - 3*f"}, {"f": 1}, observed=["x"], bounds={"k": (0, 2)}
    )
    data = bl.simulate(model, {"k": 0.5, "c": -2, "m": -1}, 1000, DT, seed=0)
    mirrored = np.array([0.5, -2, -1])
    guess = Guess(mirrored, np.zeros(2), np.abs(mirrored))
    monkeypatch.setattr(Guesser, "draw", lambda *_: [guess])
    fit, given = bl.fit(model, data), bl.fit(model, data, start={"c": -2})
    assert fit.estimates["c"] == pytest.approx(2, rel=0.1)
    assert given.estimates.to_numpy() == pytest.approx(fit.estimates * [1, -1, -1], rel=1e-3)


def test_a_diffusion_of_zero_is_fitted_and_simulated_beside_measurement_noise(noiseless):
    data, top, others, _ = noiseless
    model = bl.Model("k*(m-x)", 0, measurement_noise="eps")
    fit = bl.fit(model, data)
    assert fit.log_likelihood == pytest.approx(top, abs=1e-4)
    assert fit.estimates.to_numpy() == pytest.approx(others, rel=1e-3)
    path = bl.simulate(model, {"k": 0.3, "m": 1, "eps": 1e-9}, 50, DT, seed=0, x0=5)
    assert path.x == pytest.approx(1 + 4 * np.exp(-0.3 * path.t), abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*(lower bound|R-hat|effective sample)")
@pytest.mark.parametrize("bounds", [{}, {"Q": (1e-9, 1)}])
def test_a_variance_at_zero_keeps_the_verdict_and_has_a_posterior(noiseless, bounds):
    fit = bl.fit(bl.Model("k*(m-x)", "Q", measurement_noise="eps", bounds=bounds), noiseless[0])
    assert bl.intervals(fit, "recommended")["kind"].iloc[0] == "robust"  # for the faint diffusion
    assert fit.robust_errors["Q"] >= 0.99 * fit.std_errors["Q"]
    draws = bl.sample(fit, 200, 2, seed=0, tune=200, progressbar=False).posterior["Q"]
    assert 0 < draws.min() < fit.std_errors["Q"] < draws.max() < 100 * noiseless[3]


def test_a_swimmer_with_a_hidden_heading_has_a_positive_speed():
    drift = {"x": "v*cos(a)", "y": "v*sin(a)", "a": "0"}
    noise = {"x": "D", "y": "D", "a": "R"}
    model = bl.Model(drift, noise, observed=["x", "y"], period={"a": "2*pi"})
    data = bl.simulate(model, {"v": -3, "D": 0.1, "R": 0.3}, 200, DT, seed=0, x0=[0, 0, 1])
    fit = bl.fit(model, data)
    assert ((fit.estimates - [3, 0.1, 0.3]).abs() < 3 * fit.std_errors).all()
