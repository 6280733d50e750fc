"""Angles through the whole package. Their Fokker-Planck solver has its own tests."""

import warnings

import dask.array
import numpy as np
import pytest
from scipy import integrate, signal

import bayes_langevin as bl
from bayes_langevin.data.series import recording_of
from bayes_langevin.data.sums.wrapping import seams_of

TURN = 2 * np.pi
ADLER = bl.Model.load("adler")
TRUTH = {"w": 0.7, "K": 1.0, "Q": 0.3}


@pytest.fixture(scope="module")
def phase():
    return bl.simulate(ADLER, TRUTH, n=20_000, dt=0.02, seed=1)


@pytest.fixture(scope="module")
def fitted(phase):
    return bl.fit(ADLER, phase)


def regression(x, dt):
    """The small-τ estimate of Adler's equation, on the unwrapped series."""
    dx, design = np.diff(np.unwrap(x)), np.column_stack([np.ones(len(x) - 1), -np.sin(x[:-1])])
    slopes = np.linalg.lstsq(design, dx / dt)[0]
    return [*slopes, np.mean((dx - dt * design @ slopes) ** 2) / (2 * dt)]


def test_simulated_angles_fill_their_customary_turn(phase):
    assert -np.pi <= phase.x.min() < -3.1
    assert 3.1 < phase.x.max() < np.pi
    degrees = bl.simulate(bl.Model("w", "Q", period=360), {"w": 50, "Q": 9}, 2000, 0.1, seed=1).x
    assert 0 <= degrees.min() < 5
    assert 355 < degrees.max() < 360


@pytest.mark.parametrize(
    "wrap", [np.copy, np.unwrap, lambda x: x % TURN, lambda x: (x - 1) % TURN + 1]
)
def test_the_fit_is_that_of_the_unwrapped_steps_wherever_the_seam_is(phase, wrap):
    fit = bl.fit(ADLER, bl.TimeSeries(wrap(phase.x), dt=0.02))
    assert (abs(fit.estimates - regression(phase.x, 0.02)) < 0.01 * fit.std_errors).all()
    np.testing.assert_array_equal(fit.data.x, wrap(phase.x))
    assert bl.check(fit)["passed"].all()
    np.testing.assert_allclose(fit.robust_errors, fit.std_errors, rtol=0.4)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_series_of_several_blocks_is_taken_round_the_circle(chunked):
    x = np.cumsum(np.random.default_rng(0).normal(0.01, 0.1, 300_000)) % TURN
    values = dask.array.from_array(x, chunks=70_000) if chunked else x
    fit = bl.fit(ADLER, bl.TimeSeries(values, dt=0.01))
    assert (abs(fit.estimates - regression(x, 0.01)) < 0.01 * fit.std_errors).all()
    assert bl.check(fit)["passed"].all()


def test_thinning_windows_and_bins_see_no_seam(phase):
    with pytest.warns(bl.LangevinWarning, match="too coarse"):
        thin = bl.fit(ADLER, phase.thin(2))
    assert (abs(thin.estimates - regression(phase.x[::2], 0.04)) < 0.01 * thin.std_errors).all()
    windows = bl.rolling(ADLER, phase, 10_000, 10_000)
    expected = [regression(part, 0.02)[2] for part in np.split(phase.x, 2)]
    np.testing.assert_allclose(windows["Q"], expected, rtol=1e-3)
    binned = bl.fit(ADLER, phase, "binned").estimates["Q"]
    assert binned == pytest.approx(regression(phase.x, 0.02)[2], rel=0.003)
    assert bl.least_squares(ADLER, phase).loc["Q", "estimate"] == pytest.approx(0.3, rel=0.05)
    assert bl.plot_fit(thin)[1].get_ylim()[1] < 1


def test_predictions_are_wrapped_and_their_steps_are_short(fitted):
    tree = bl.add_predictions(fitted, bl.sample(fitted, 1000, 2, seed=1), paths=3, seed=1)
    variance = 2 * fitted.estimates["Q"] * fitted.data.dt
    for group in ("observed_data", "posterior_predictive"):
        assert abs(tree[group]["x"]).max() <= np.pi
        assert float(tree[group]["dx"].var()) == pytest.approx(variance, rel=0.05)


@pytest.mark.filterwarnings("ignore:Quote no interval")
def test_a_saved_angle_keeps_its_period_and_its_own_values(phase, tmp_path):
    fit = bl.fit(ADLER, bl.TimeSeries(np.unwrap(phase.x), dt=0.02))
    bl.save(tmp_path / "angle.nc", fit)
    loaded, _ = bl.load(tmp_path / "angle.nc")
    np.testing.assert_array_equal(loaded.data.x, fit.data.x)
    np.testing.assert_allclose(bl.stationary_density(loaded), bl.stationary_density(fit))
    free = bl.fit(bl.Model("w", "Q", period=TURN), fit.data)
    assert bl.compare_models({"adler": loaded, "free": free}).loc["adler", "nested"] == "free"


@pytest.mark.parametrize("likelihood", ["small-tau", "exact"])
def test_one_variable_of_a_vector_may_be_an_angle(likelihood):
    formulas = {"heading": "w + c*v", "v": "-k*v"}, {"heading": "Q", "v": "R"}
    truth = {"w": 30, "c": 20, "k": 1, "Q": 50, "R": 1}
    line = bl.simulate(bl.Model(*formulas), truth, 3000, 0.01, seed=1)
    wrapped = bl.TimeSeries(np.column_stack([line.x[:, 0] % 360, line.x[:, 1]]), dt=0.01)
    fit = bl.fit(bl.Model(*formulas, period={"heading": 360}), wrapped, likelihood)
    expected = bl.fit(bl.Model(*formulas), line, likelihood)
    assert (abs(fit.estimates - expected.estimates) < 0.01 * fit.std_errors).all()
    with pytest.warns(bl.LangevinWarning, match='period={"heading": 360}'):
        bl.fit(bl.Model(*formulas), wrapped)


def test_the_stationary_density_carries_the_flux_of_a_tilt(fitted):
    w, k, q = fitted.estimates

    def closed_form(x):
        rise = lambda y: (w * (x - y) + k * (np.cos(x) - np.cos(y))) / q  # noqa: E731
        return integrate.quad(lambda y: np.exp(rise(y)), x, x + TURN)[0]

    table = bl.stationary_density(fitted)[::60]
    expected = table["x"].map(closed_form) / integrate.quad(closed_form, 0, TURN)[0]
    np.testing.assert_allclose(table["density"], expected, rtol=1e-7)


def test_a_fixed_point_on_the_seam_is_listed_once():
    model = bl.Model("a*sin(x)", "Q", period="2*pi")
    fit = bl.fit(model, bl.simulate(model, {"a": 2, "Q": 0.5}, 5000, 0.005, seed=1))
    points = bl.fixed_points(fit)
    np.testing.assert_allclose(points["x"], [-np.pi, 0], atol=1e-9)
    assert list(points["stable"]) == [True, False]
    assert (points["probability"] == 1).all()


@pytest.mark.parametrize("likelihood", ["small-tau", "exact"])
def test_steps_of_half_a_turn_are_called_ambiguous(likelihood):
    model = bl.Model("w", "Q", period="2*pi")
    data = bl.simulate(model, {"w": 1, "Q": 1}, 5000, 1.0, seed=1)
    with pytest.warns(bl.LangevinWarning, match='ambiguous.*Use the "fokker-planck"'):
        bl.fit(model, data, likelihood)
    fit = bl.fit(model, data, "auto")
    assert fit.likelihood == "fokker-planck"
    assert (abs(fit.estimates - 1) < 3 * fit.std_errors).all()


def test_a_noisy_angle_is_fitted_across_its_gaps(phase):
    noisy = bl.Model("w - K*sin(x)", "Q", period=TURN, measurement_noise="eps")
    x = phase.x + np.random.default_rng(0).normal(0, 0.2, len(phase))
    x[np.arange(len(x)) % 1000 > 700] = np.nan
    fit, plain = bl.fit(noisy, bl.TimeSeries(x, dt=phase.dt)), bl.fit(ADLER, phase)
    assert (abs(fit.estimates - [*plain.estimates, 0.2]) < 3 * fit.std_errors).all()


@pytest.mark.slow
def test_the_terms_of_a_pendulum_are_found():
    model = bl.Model({"x": "v", "v": "-K*sin(x) - g*v"}, {"v": "Q"}, period={"x": TURN})
    swing = bl.simulate(model, {"K": 2, "g": 0.5, "Q": 1}, 8000, 0.05, seed=1)
    best = next(iter(bl.discover(swing, period={"x": TURN})))
    assert best == "D1[x]: v; D1[v]: sin(x), v; D2[v]: 1"


def test_jumps_of_half_a_turn_void_the_fit_and_small_ones_do_not():
    model = bl.Model("w", sigma="s", jumps={"rate": "lam", "size": "z"}, period=TURN)
    small, large = (
        bl.simulate(model, {"w": 3, "s": 0.5, "lam": 10, "z": z}, 4000, 0.005, seed=1)
        for z in (0.5, 2.5)
    )
    assert "Quote the profile" in str(bl.fit(model, small))
    with pytest.warns(bl.LangevinWarning, match="z too low.*Jumps of more than half a turn"):
        assert "Quote no interval" in str(bl.fit(model, large))


def test_the_filter_follows_an_unwrapped_angle_over_hundreds_of_turns(euler_path):
    x = euler_path(lambda x: 2 - np.sin(x), lambda x: np.sqrt(0.6), 0.0, 100_000)[::5]
    read = bl.TimeSeries(np.random.default_rng(1).normal(x, 0.1), dt=0.05)
    fit = bl.fit(bl.Model("w - K*sin(x)", "Q", measurement_noise="eps"), read)
    assert np.ptp(x) > 250 * TURN
    assert (abs(fit.estimates - [2, 1, 0.3, 0.1]) < 3 * fit.std_errors).all()


@pytest.mark.parametrize(
    ("drift", "period", "message"),
    [
        ("a*sin(x)", 360, r"take radians: write 2\*pi\*x/360"),
        ("a*sin(k*x)", "2*pi", "cannot be a parameter"),
        ("-a*x", 1e-6, "not periodic"),
        ("a*exp(-(x - c)^2)", 360, "not periodic"),
        ("a*sin(x/2)", "2*pi", "not periodic"),
        ("a*sin(x)", "P", "cannot be fitted"),
        ("a*sin(x)", 0, "must be positive"),
        ("a*sin(x)", {"y": 1}, "variable in the period"),
    ],
)
def test_what_is_not_periodic_is_refused(drift, period, message):
    with pytest.raises(bl.InputError, match=message):
        bl.Model(drift, "Q", period=period)


@pytest.mark.parametrize(
    "drift", ["a*sign(sin(x - c))", "a*tan(x/2)", "a*sin(3*x)*cos(w*t)", "a*log(b + cos(x))"]
)
def test_periodic_formulas_pass_with_a_rounded_period(drift):
    assert "period" in repr(bl.Model(drift, sigma="s*sin(x/2)", period=6.2832))


def test_without_a_period_everything_names_it_and_nothing_blames_noise(phase):
    advice = r'looks wrapped.*period="2\*pi"'
    with pytest.warns(bl.LangevinWarning, match=advice):
        bl.nonparametric(phase)
    with pytest.warns(bl.LangevinWarning, match=advice):
        fit = bl.fit(bl.Model("w - K*sin(x)", "Q"), phase)
    assert bl.check(fit).query("not passed")["remedy"].str.contains("period=").all()
    with warnings.catch_warnings(action="ignore"):
        assert bl.intervals(fit, kind="recommended")["lower"].isna().all()
    assert "noise" not in repr(fit)


def likely_periods(x):
    return [seam.period for seam in seams_of(recording_of(bl.TimeSeries(x, dt=1)))]


@pytest.mark.parametrize("step", [0.01, 0.05, 0.12])
def test_the_likely_period_is_named(step):
    turns = np.cumsum(np.random.default_rng(0).normal(0.001, step, 5000)) % 1
    assert likely_periods(360 * turns) == ["360"]
    assert likely_periods(np.round(36 * turns) % 36 * 10) == ["360"]
    assert likely_periods(TURN * turns - np.pi) == ["2*pi"]
    assert likely_periods(50 * turns + 7) == ["50"]


def test_an_angle_that_jumps_looks_wrapped_too():
    random = np.random.default_rng(0)
    for _ in range(10):
        kicks = random.normal(0, np.where(random.random(3000) < 0.02, 0.7, 0.05))
        assert likely_periods(signal.lfilter([1], [1, -0.99], kicks) % TURN) == ["2*pi"]


@pytest.mark.parametrize("n", [30, 300, 10_000])
def test_bounded_bistable_and_white_series_do_not_look_wrapped(n):
    random = np.random.default_rng(0)
    for _ in range(20):
        white, level = random.normal(size=n), np.cumsum(random.random(n) < 0.05) % 2
        red = signal.lfilter([0.4], [1, -0.9], white)
        spike = np.where(np.arange(n) == n // 2, 100, red)
        bounded = np.tanh(5 * red), np.sin(2 * red), red.clip(-0.5, 0.5), random.beta(0.2, 0.2, n)
        switching = level + 0.05 * white, level + 0.05 * red, np.where(level, -999, red)
        for x in (white, 360 * random.random(n), spike, *bounded, *switching):
            assert np.ptp(x) == 0 or not likely_periods(x)


def test_a_long_wrapped_series_is_known_as_such_by_the_compiled_pass(fit_silently):
    walk = np.cumsum(np.random.default_rng(0).normal(0, 2, 300_000))
    for x, is_wrapped in ((walk, False), (walk % 360, True)):
        fit = fit_silently(bl.Model("0", "Q"), bl.TimeSeries(x, dt=1))
        assert ("period=360" in " ".join(fit.warnings)) == is_wrapped
