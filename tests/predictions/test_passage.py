import warnings

import numpy as np
import pytest
from scipy import integrate, special

import bayes_langevin as bl


@pytest.fixture(scope="module")
def fitted():
    def fit(model, truth, n=5000, dt=0.01, likelihood=None, **options):
        data = bl.simulate(model, truth, n, dt, seed=1, **options)
        return bl.fit(model, data, likelihood)

    return fit


@pytest.fixture(scope="module")
def well_fit(fitted):
    return fitted(bl.Model.load("double-well"), {"a": 1, "b": 1, "Q": 0.25}, 20_000, 0.002)


def ou_time(gamma, q, start, end):
    """Siegert's formula, upward."""
    scale = np.sqrt(gamma / (2 * q))
    area = integrate.quad(lambda u: special.erfcx(-u), start * scale, end * scale)[0]
    return np.sqrt(np.pi) / gamma * area


@pytest.mark.parametrize(("start", "end"), [(0, 1), (-2, 0.1), (0.5, 0.501), (0, 8), (-50, 0)])
@pytest.mark.filterwarnings("ignore:.*far beyond its data")
def test_the_ornstein_uhlenbeck_process_has_siegerts_time_in_both_directions(ou_fit, start, end):
    expected = ou_time(*ou_fit.estimates, start, end)
    assert bl.passage_time(ou_fit, start, end)["estimate"] == pytest.approx(expected, rel=1e-4)
    assert bl.passage_time(ou_fit, -start, -end)["estimate"] == pytest.approx(expected, rel=1e-4)


def test_the_interval_is_that_of_the_times_of_the_draws(ou_fit, ou_posterior):
    draws = ou_posterior.posterior.to_dataset().to_dataframe()[::2]
    times = [ou_time(row.gamma, row.Q, 0, 2) for row in draws.itertuples()]
    found = bl.passage_time(ou_fit, 0, 2, ou_posterior, level=0.8)
    assert list(found.index) == ["estimate", "lower", "upper"]
    assert list(found[1:]) == pytest.approx(np.quantile(times, [0.1, 0.9]), rel=0.03)


def test_a_steady_drift_takes_distance_over_speed_and_never_comes_back(fitted):
    fit = fitted(bl.Model("v", "Q"), {"v": 2, "Q": 0.5})
    assert bl.passage_time(fit, 1, 7)["estimate"] == pytest.approx(6 / fit.estimates["v"], rel=1e-4)
    with pytest.warns(bl.LangevinWarning, match="infinite"):
        assert np.isinf(bl.passage_time(fit, 1, 0.9)).all()
    assert (bl.passage_time(fit, 1, 1) == 0).all()


def test_a_wall_reflects(ou_path):
    data = bl.TimeSeries(np.abs(ou_path(2000)), dt=0.01)
    with warnings.catch_warnings(action="ignore", category=bl.LangevinWarning):
        fit = bl.fit(bl.Model(0, "Q", domain=(0, 9)), data)
        times = [bl.passage_time(fit, *pair)["estimate"] for pair in [(0, 2), (1, 9), (9, 7)]]
    assert times == pytest.approx(np.array([4, 80, 4]) / (2 * fit.estimates["Q"]), rel=1e-4)


def test_growth_with_proportional_noise_finds_its_own_wall_at_zero(fitted):
    fit = fitted(bl.Model("m*x", sigma="s*x"), {"m": 0.5, "s": 0.4}, dt=0.002)
    m, s = fit.estimates
    expected = np.log(5) / (m - s * s / 2)
    assert bl.passage_time(fit, 1, 5)["estimate"] == pytest.approx(expected, rel=1e-4)
    with pytest.raises(bl.InputError, match="At 0, the fitted diffusion is not positive"):
        bl.passage_time(fit, 1, -1)
    with pytest.raises(bl.InputError, match="At 0, the fitted diffusion is not positive"):
        bl.passage_time(fit, 0, 1)


@pytest.mark.filterwarnings(
    "ignore:.*(no interval|step|errors are too small):bayes_langevin.LangevinWarning"
)
@pytest.mark.parametrize("alpha", [0.3, 2])
def test_square_root_noise_has_its_closed_form_from_and_to_the_singular_end(fitted, alpha):
    model = bl.Model("k*(alpha - x)", "q*x", constants={"alpha": alpha, "q": 0.5})
    fit = fitted(model, {"k": 1}, 300)
    k = fit.estimates["k"]
    shape, rate = 2 * k * alpha, 2 * k

    def slope(x, part):
        mass = part(shape, rate * x) * special.gamma(shape) / rate**shape
        return 2 * mass * np.exp(rate * x) / x**shape

    up = integrate.quad(slope, 0, 3, args=(special.gammainc,))[0]
    assert bl.passage_time(fit, 0, 3)["estimate"] == pytest.approx(up, rel=1e-4)
    if shape < 1:
        down = integrate.quad(slope, 0, 1, args=(special.gammaincc,))[0]
        assert bl.passage_time(fit, 1, 0)["estimate"] == pytest.approx(down, rel=1e-3)
    else:
        with pytest.warns(bl.LangevinWarning, match="infinite"):
            assert np.isinf(bl.passage_time(fit, 1, 0)["estimate"])


def test_the_time_between_wells_is_that_of_a_simulation(well_fit):
    a, b, q = well_fit.estimates
    random, dt = np.random.default_rng(0), 0.01
    x, times, now = np.full(3000, -1.0), [], 0.0
    while len(x):
        before, now = x, now + dt
        x = x + (a * x - b * x**3) * dt + np.sqrt(2 * q * dt) * random.standard_normal(len(x))
        arrived = random.random(len(x)) < np.exp(-(1 - before) * (1 - x).clip(0) / (q * dt))
        times += [now] * arrived.sum()
        x = x[~arrived]
    error = np.std(times) / np.sqrt(len(times))
    assert bl.passage_time(well_fit, -1, 1)["estimate"] == pytest.approx(
        np.mean(times), abs=3 * error
    )


@pytest.mark.filterwarnings("ignore:.*far beyond its data")
def test_a_high_barrier_gives_kramers_time_with_its_first_correction(fitted):
    fit = fitted(bl.Model("x - x^3", "Q"), {"Q": 0.005}, dt=0.002)
    q = fit.estimates["Q"]
    kramers = 2 * np.pi / np.sqrt(2) * np.exp(0.25 / q) * (1 + 1.5 * q)
    for start in (-1, 1):  # the data have seen only one of the wells
        assert bl.passage_time(fit, start, -start)["estimate"] == pytest.approx(kramers, rel=1e-3)


def test_an_angle_arrives_either_way_round(fitted):
    fit = fitted(bl.Model(0, "Q", period=360), {"Q": 900})
    q = fit.estimates["Q"]
    for start, end, product in [(10, 100, 90 * 270), (350, 10, 20 * 340), (0, 360, 360**2)]:
        time = bl.passage_time(fit, start, end)["estimate"]
        assert time == pytest.approx(product / (2 * q), rel=1e-4)


def test_an_input_is_held_at_its_value(fitted):
    model = bl.Model("-k*(x - u)", "Q", inputs=["u"])
    fit = fitted(model, {"k": 1, "Q": 1}, likelihood="exact", inputs={"u": np.arange(5000) // 999})
    found = bl.passage_time(fit, 3, 4, inputs={"u": 3})["estimate"]
    assert found == pytest.approx(ou_time(*fit.estimates, 0, 1), rel=1e-4)
    with pytest.raises(bl.InputError, match="No value for the input u"):
        bl.passage_time(fit, 3, 4)


def test_an_escape_beyond_the_data_is_left_out_only_if_it_is_rare(ou_path):
    def time(cubic):
        model = bl.Model("-x + c*x^3", "Q", constants={"c": cubic})
        fit = bl.fit(model, bl.TimeSeries(ou_path(500, 0.002), dt=0.002))
        return bl.passage_time(fit, 0, 1)["estimate"], ou_time(1, *fit.estimates, 0, 1)

    found, expected = time(1e-4)
    assert found == pytest.approx(expected, rel=1e-3)
    with pytest.warns(bl.LangevinWarning, match="barrier at -6"):
        assert np.isfinite(time(0.025)[0])
    with pytest.warns(bl.LangevinWarning, match="infinite"):
        assert np.isinf(time(0.2)[0])


@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_units_and_a_large_offset_do_not_matter(ou_path, scale):
    x = scale * (1e4 + ou_path(1000, 0.1))
    fit = bl.fit(bl.Model("k*(m - x)", "Q"), bl.TimeSeries(x, dt=scale), "exact")
    k, m, q = fit.estimates
    found = bl.passage_time(fit, m, m + 2 * scale)["estimate"]
    assert found == pytest.approx(ou_time(k, q, 0, 2 * scale), rel=1e-4)


def test_bursts_of_noise_widen_the_interval_as_they_do_the_error(kicked_path, fit_silently):
    fit = fit_silently(bl.Model("-x", "Q"), bl.TimeSeries(kicked_path("bursts"), dt=0.002))
    ends = bl.intervals(fit, "recommended").loc["Q"]
    assert ends["kind"] == "robust"
    expected = [ou_time(1, ends[side], 0, 2) for side in ("upper", "lower")]
    for posterior in (None, *(bl.sample(fit, seed=1, robust=r) for r in (False, True))):
        found = bl.passage_time(fit, 0, 2, posterior)
        width = np.log(found["upper"] / found["lower"])
        assert width == pytest.approx(np.log(expected[1] / expected[0]), rel=0.12)


def test_a_biased_fit_is_said_to_be_so(ou_path, fit_silently):
    fit = fit_silently(bl.Model.load("ou"), bl.TimeSeries(ou_path(3000, 0.5), dt=0.5))
    with pytest.warns(bl.LangevinWarning, match="may not hold.*biased"):
        bl.passage_time(fit, 0, 1)


def test_the_doubts_about_a_posterior_are_passed_on(ou_fit):
    with pytest.warns(bl.LangevinWarning):
        short = bl.sample(ou_fit, 30, seed=1, progressbar=False)
    with pytest.warns(bl.LangevinWarning, match=r"doubtful posterior.*effective sample size"):
        bl.passage_time(ou_fit, 0, 1, short)


def test_what_quadrature_cannot_do_is_refused_by_name(fitted, ou_fit):
    plane = fitted(bl.Model({"x": "-x", "y": "-y"}, {"x": "Q", "y": "Q"}), {"Q": 1}, 200)
    with pytest.raises(bl.InputError, match="vector state"):
        bl.passage_time(plane, 0, 1)
    with pytest.raises(bl.InputError, match="end must be a finite number"):
        bl.passage_time(ou_fit, 0, np.inf)
