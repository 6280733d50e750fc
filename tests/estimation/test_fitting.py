import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_langevin as bl
from bayes_langevin.backend import numpy_backend

# Each model, and the powers of the units of x and t in its parameters.
UNITS = {
    "kleinhans": (bl.Model.load("kleinhans"), [(0, -1), (-1, -1), (-2, -1), (2, -1), (0, -1)]),
    "vasicek": (bl.Model.load("vasicek"), [(0, -1), (1, 0), (1, -0.5)]),
    "times": (bl.Model("-x/tau", "s**2/tau"), [(0, 1), (1, 0)]),
    "tanh": (bl.Model("-a*tanh((x - c)/w)", sigma="sqrt(2*D)"), [(1, -1), (1, 0), (1, 0), (2, -1)]),
}


@pytest.fixture(scope="module")
def well(euler_path):
    return euler_path(lambda x: -3 * np.tanh((x - 0.3) / 0.5), lambda x: 1.5, 0, 10_000)


@pytest.mark.filterwarnings("ignore:Quote no interval.*wrong form")
@pytest.mark.parametrize("name", UNITS)
@settings(max_examples=8)
@given(length=st.floats(-12, 9), time=st.floats(-9, 8))
def test_a_fit_does_not_depend_on_the_units(name, length, time, well, fit_anyway):
    model, powers = UNITS[name]
    factors = 10 ** (np.array(powers) @ [length, time])
    plain = fit_anyway(model, bl.TimeSeries(well, dt=0.01))
    scaled = fit_anyway(model, bl.TimeSeries(well * 10**length, dt=0.01 * 10**time))
    assert (np.abs(scaled.estimates / factors - plain.estimates) < 1e-3 * plain.std_errors).all()
    np.testing.assert_allclose(scaled.std_errors / factors, plain.std_errors, rtol=1e-3)
    shift = 9999 * length * np.log(10)
    assert scaled.log_likelihood + shift == pytest.approx(plain.log_likelihood, abs=5e-3)


def test_the_interval_of_an_exponent_does_not_depend_on_the_units(euler_path):
    x, model = euler_path(lambda x: 2 - x, lambda x: 0.3 * x**0.8, 2, 1500), bl.Model.load("ckls")
    ends = [
        bl.intervals(bl.fit(model, bl.TimeSeries(x * unit, dt=0.01)), "profile").loc[
            "g", ["lower", "upper"]
        ]
        for unit in (1, 1e-9)
    ]
    assert list(ends[1]) == pytest.approx(list(ends[0]), abs=1e-5)


@pytest.mark.parametrize("drift", ["a + b*x", "a + b*x + c*x^2 + d*x^3"])
def test_a_narrow_series_far_from_zero_fits_like_a_centred_one(drift, ou_path):
    x, model = 0.02 * ou_path(1500), bl.Model(drift, "Q")
    near, far = (bl.fit(model, bl.TimeSeries(x + shift, dt=0.01)) for shift in (0, 50))
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-3)
    assert far.estimates.iloc[-2] == pytest.approx(near.estimates.iloc[-2], rel=1e-3)
    assert far.std_errors.iloc[-2] == pytest.approx(near.std_errors.iloc[-2], rel=1e-2)


@pytest.mark.parametrize("sigma", ["s", "-s", "sqrt(s^2 + x^2/1e6)"])
def test_a_scale_of_arbitrary_sign_is_positive(sigma, reference_series):
    fit = bl.fit(bl.Model("-g*x", sigma=sigma, bounds={"s": (-5, 4)}), reference_series)
    assert fit.estimates["s"] == pytest.approx(1.407, abs=0.001)
    assert fit.bounds.loc["s", "lower"] == 0


@pytest.mark.parametrize(
    ("drift", "diffusion", "names"),
    [("-a*b*x", "Q", "a, b apart"), ("-a*x - b*x + c", "Q", "a, b apart"),
     ("-g*x", "p + q", "p, q apart"), ("-g*x + k*maximum(x - 99, 0)", "Q", "nothing about k")],
)  # fmt: skip
def test_parameters_that_cannot_be_told_apart_are_named(drift, diffusion, names, reference_series):
    with pytest.raises(bl.FitError, match=names):
        bl.fit(bl.Model(drift, diffusion), reference_series)


def test_a_likelihood_that_rises_for_ever_is_no_fit():
    noise = np.random.default_rng(0).standard_normal(501)
    with pytest.raises(bl.FitError, match="gamma"):  # no rate gives a negative correlation
        bl.fit(bl.Model.load("ou"), bl.TimeSeries(np.diff(noise), dt=1), "exact")
    with pytest.raises(bl.FitError, match="Q"):
        bl.fit(bl.Model("v", "Q"), bl.TimeSeries(np.arange(100), dt=1))


@pytest.mark.filterwarnings("ignore:.*since no interval of this fit does")
def test_an_estimate_on_a_bound_is_the_constrained_maximum_and_is_flagged(ou_path):
    x = ou_path(2000)
    with pytest.warns(bl.LangevinWarning, match="g rests on its lower bound"):
        fit = bl.fit(
            bl.Model("-g*x", "Q", bounds={"g": (3, 9)}), bl.TimeSeries(x, dt=0.01), "small-tau"
        )
    expected = np.mean((np.diff(x) + 0.03 * x[:-1]) ** 2) / 0.02
    assert list(fit.estimates) == pytest.approx([3, expected], rel=1e-7)
    for kind in ("bpci", "calibrated", "profile"):
        row = bl.intervals(fit, kind).loc["g"]
        assert (row.lower, row.lower_at_bound, row.upper_at_bound) == (3, True, False)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (bl.Model.load("cir"), {}, "outside the model's domain"),
        (bl.Model("-g*x", sigma="s*sqrt(x)"), {}, "undefined at x = -"),
        (bl.Model("-g*x", sigma="s*x^h"), {}, "outside the model's domain"),
        (bl.Model("-g*x", "q*x"), {}, "not positive"),
        (bl.Model("-x", "1"), {}, "no parameters"),
        (bl.Model.load("ou"), {"likelihood": "small_tau"}, "Did you mean 'small-tau'"),
        (bl.Model.load("ou"), {"bins": 10}, "binned"),
        (bl.Model.load("ou"), {"likelihood": "binned", "bins": 10**9}, "100,000"),
        (bl.Model("-g*x*t", "Q"), {"likelihood": "binned"}, "depends on t"),
        (bl.Model("-g*x", "Q", measurement_noise="e"), {"likelihood": "exact"}, "kalman"),
        (bl.Model.load("damped-rotation"), {}, "as many columns"),
        ("ou", {}, "Model.load"),
    ],
)
def test_what_does_not_go_together_is_refused(model, options, message, reference_series):
    with pytest.raises(bl.InputError, match=message):
        bl.fit(model, reference_series, **options)


def test_too_few_points_are_refused():
    with pytest.raises(bl.InputError, match="Too few points"):
        bl.fit(bl.Model.load("kleinhans"), bl.TimeSeries([1, 3, 2, 4], dt=1))


def test_a_result_cannot_be_changed(ou_fit):
    before = ou_fit.estimates.copy()
    taken = ou_fit.estimates
    taken["gamma"] = 99
    assert ou_fit.estimates.equals(before)
    with pytest.raises(AttributeError):
        ou_fit.model = None


def test_fitting_again_on_other_data_compiles_nothing(ou_path, monkeypatch):
    def work(n):
        fit = bl.fit(bl.Model("-g*x + c", "Q"), bl.TimeSeries(ou_path(n, dt=0.002), dt=0.002))
        return bl.compare_intervals(fit)

    work(5000)
    monkeypatch.setattr(numpy_backend, "FunctionGraph", None)
    assert len(work(3000)) == len(work(50_000)) == len(work(1000)) == 9


def test_heavy_libraries_load_only_when_they_are_needed():
    script = """
import sys, numpy as np, bayes_langevin as bl, bayes_langevin.cli
assert not {"pymc", "pytensor", "pandas"} & set(sys.modules)
x = np.cumsum(np.random.default_rng(0).standard_normal(10_000))
bl.compare_intervals(bl.fit(bl.Model("-g*x", "Q"), bl.TimeSeries(x, dt=1)))
print(sorted({"pymc", "numba", "matplotlib"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@pytest.mark.parametrize(
    "names", [["Y", "X"], ["y (µm)", "x (µm)"], ["pos_y", "pos_x"], ["Ypos", "Xpos"]]
)
def test_columns_find_their_variables_however_they_are_spelt(names, ou_path):
    x, y = ou_path(500, dt=0.1), ou_path(500, dt=0.1, gamma=5, seed=1)
    model = bl.Model({"x": "-a*x", "y": "-b*y"}, {"x": "p", "y": "q"})
    plain = bl.fit(model, bl.TimeSeries(np.column_stack([x, y]), dt=0.1), "exact")
    swapped = bl.fit(model, bl.TimeSeries(np.column_stack([y, x]), 0.1, names=names), "exact")
    np.testing.assert_allclose(swapped.estimates, plain.estimates)


@pytest.mark.filterwarnings("ignore:Quote no interval")
def test_a_ridge_is_followed_through_infinity(measured):
    rate = np.loadtxt(measured("fedfunds.csv"), delimiter=",", skiprows=1, usecols=1)[480:600]
    slope, intercept = np.polyfit(rate[:-1], 12 * np.diff(rate), 1)
    with pytest.warns(bl.LangevinWarning, match="far from quadratic in alpha"):
        fit = bl.fit(bl.Model.load("vasicek"), bl.TimeSeries(rate, dt=1 / 12))
    np.testing.assert_allclose(
        fit.estimates[["kappa", "alpha"]], [-slope, -intercept / slope], 1e-5
    )


@pytest.mark.filterwarnings("ignore:.*(far from quadratic in|hardly determine) alpha")
def test_a_level_outside_the_data_is_found_unless_its_rate_is_all_but_zero(fit_anyway):
    for seed in range(30):
        x = np.cumsum(np.random.default_rng(seed).normal(0.3, 1, 100))
        (slope, intercept), covariance = np.polyfit(x[:-1], np.diff(x), 1, cov=True)
        try:
            fit = fit_anyway(bl.Model.load("vasicek"), bl.TimeSeries(x, dt=1))
        except bl.FitError as error:
            assert abs(slope) < 0.5 * np.sqrt(covariance[0, 0])
            assert "a - k*x" in str(error)
            continue
        misses = fit.estimates[["kappa", "alpha"]] - [-slope, -intercept / slope]
        assert (misses.abs() < 1e-3 * fit.std_errors[["kappa", "alpha"]]).all()


@pytest.mark.parametrize(
    ("drift", "truth", "n", "x0"),
    [
        ("-g*x + A*sin(2*pi*(t - t0)/P)", {"g": 1, "A": 1, "t0": 2, "P": 12}, 20_000, 0),
        ("-g*x + A*sin(w*t + phi)", {"g": 1, "A": 0.3, "w": 2.3, "phi": 1}, 200_000, 0),
        ("-k*(x - A*tanh((t - tc)/w))", {"k": 1, "A": 2, "tc": 130, "w": 10}, 20_000, -2),
        ("-k*(x - a)*(x - b)*(x - c)", {"k": 1, "a": 9, "b": 10.1, "c": 11}, 20_000, 10),
    ],
)
@pytest.mark.filterwarnings("ignore:The likelihood is far from quadratic in a,")  # roots may merge
def test_the_peak_found_is_at_least_as_high_as_the_truth(drift, truth, n, x0, fit_anyway):
    data = bl.simulate(bl.Model(drift, "D"), truth | {"D": 0.5}, n, 0.01, seed=0, x0=x0)
    at_truth = fit_anyway(bl.Model(drift, "D", constants=truth), data)
    assert fit_anyway(bl.Model(drift, "D"), data).log_likelihood > at_truth.log_likelihood


def test_a_period_that_the_model_misses_is_named(fit_silently):
    driven = bl.Model("-g*x + A*sin(2*pi*t/3)", "D")
    data = bl.simulate(driven, {"g": 1, "A": 2, "D": 0.5}, 3000, 0.01, seed=0)
    fit = fit_silently(bl.Model("-g*x + A*sin(w*t)", "D", bounds={"w": (20, 30)}), data)
    assert re.search(r"component of period (2\.9\d*|3|3\.0\d*) ", " ".join(fit.warnings))


def test_a_bare_array_is_matched_in_order_to_other_variables(ou_path):
    data = bl.TimeSeries(np.column_stack([ou_path(500, 0.1), ou_path(500, 0.1, 5, seed=1)]), 0.1)
    fits = [
        bl.fit(bl.Model({u: f"-a*{u}", v: f"-b*{v}"}, {u: "p", v: "q"}), data, "exact")
        for u, v in ("xy", "vx")
    ]
    np.testing.assert_allclose(fits[0].estimates, fits[1].estimates)


def test_a_spike_that_breaks_the_fit_is_named(ou_path):
    x = ou_path(10_000)
    x[5000] = 10
    with pytest.raises(bl.FitError, match="lone value 10"):
        bl.fit(bl.Model.load("kleinhans"), bl.TimeSeries(x, dt=0.01))
