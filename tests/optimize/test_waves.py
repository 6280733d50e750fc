import numpy as np
import pytest

import bayes_langevin as bl

pytestmark = pytest.mark.filterwarnings("ignore:The step is too coarse")


def driven(force, n=3000, dt=0.05, noise=lambda t: 1.0, first=0.0):
    """Euler's steps of dx = (force(t) - x) dt + noise(t) dW."""
    t, x = first + dt * np.arange(n), np.zeros(n)
    kicks = force(t) * dt + noise(t) * np.sqrt(dt) * np.random.default_rng(0).standard_normal(n)
    for i in range(n - 1):
        x[i + 1] = x[i] * (1 - dt) + kicks[i]
    return bl.TimeSeries(x, t=t) if first else bl.TimeSeries(x, dt=dt)


def assert_near(fit, **truth):
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 4 * fit.std_errors[name], name


@pytest.fixture(scope="module")
def washboard(euler_path):
    """It hops over some thirty barriers of period 2.5, and sits in the wells between."""
    return euler_path(lambda x: 2 - 3 * np.sin(2 * np.pi * x / 2.5), lambda x: 1.0, 0, 10_000)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize(
    ("drift", "name", "value", "power"),
    [
        ("F - A*sin(2*pi*x/L)", "L", 2.5, 1),
        ("F - A*sin(k*x + phi)", "k", 2 * np.pi / 2.5, -1),
        ("F + A*cos(2*pi*(x - x0)/L)", "L", 2.5, 1),
        ("F + A*sin(pi*x/L + phi)^2", "L", 2.5, 1),
    ],
)
def test_a_period_in_x_is_found_however_it_is_written(drift, name, value, power, unit, washboard):
    fit = bl.fit(bl.Model(drift, "D"), bl.TimeSeries(washboard * unit, dt=0.01))
    assert_near(fit, **{name: value * unit**power})
    assert fit.std_errors[name] < 0.01 * fit.estimates[name]


def test_a_period_of_the_diffusion_is_found_in_x_and_in_t(euler_path):
    x = euler_path(lambda x: 1.0, lambda x: 1 + 0.3 * np.sin(1.7 * x), 0, 5000)
    assert_near(bl.fit(bl.Model("v", sigma="s + a*sin(q*x)"), bl.TimeSeries(x, dt=0.01)), q=1.7)
    data = driven(np.zeros_like, noise=lambda t: 1 + 0.3 * np.cos(2 * np.pi * t / 7))
    assert_near(bl.fit(bl.Model("-g*x", sigma="s*(1 + a*cos(2*pi*t/P))"), data), P=7, a=0.3)


def test_a_period_is_no_alias_and_its_phase_is_reduced():
    data = driven(lambda t: 2 + 3 * np.sin(2 * np.pi * t / 25 - 2))
    model = bl.Model("k*(A + C*sin(2*pi*t/P + phi) - x)", "D")
    alias = 1 / (1 / 25 + 1 / 0.05)
    for start in (None, {"P": alias, "phi": -2}, {"P": 25, "phi": -2 + 6 * np.pi}):
        assert_near(bl.fit(model, data, start=start), P=25, C=3, phi=-2)


def test_bounds_that_force_an_alias_bring_a_warning():
    alias = 1 / (1 / 25 + 1 / 0.05)
    model = bl.Model("A*sin(2*pi*t/P) - g*x", "D", bounds={"P": (0.04, 0.06)})
    with pytest.warns(bl.LangevinWarning, match="resolve none below 0.1:"):
        bl.fit(model, driven(lambda t: 3 * np.sin(2 * np.pi * t / 25)), start={"P": alias})


def test_a_weak_period_is_found_beside_a_strong_one():
    data = driven(lambda t: 6 * np.sin(0.5 * t + 1) + np.sin(3 * t - 1))
    fit = bl.fit(bl.Model("A*sin(u*t + p) + B*sin(w*t + q) - g*x", "D"), data)
    assert sorted(fit.estimates[["u", "w"]]) == pytest.approx([0.5, 3], abs=0.02)


def test_times_far_from_zero_leave_a_wave_without_a_phase_many_peaks():
    data = driven(lambda t: 2 * np.sin(2 * t), first=20_000.0)
    with pytest.warns(bl.LangevinWarning, match="another peak"):
        bl.fit(bl.Model("A*sin(w*t) - g*x", "D"), data)
    assert_near(bl.fit(bl.Model("A*sin(w*(t - t0)) - g*x", "D"), data), w=2, A=2)


def test_bounds_around_a_missed_period_end_its_warning():
    data = driven(lambda t: 2 * np.sin(2 * np.pi * t / 3))
    drift = "A*sin(2*pi*t/P) - g*x"
    with pytest.warns(bl.LangevinWarning) as caught:
        bl.fit(bl.Model(drift, "D", bounds={"P": (10, 20)}), data)
    [text] = [str(w.message) for w in caught if "periodic component" in str(w.message)]
    period = float(text.split("period ")[1].split()[0])
    assert_near(bl.fit(bl.Model(drift, "D", bounds={"P": (0.9 * period, 1.1 * period)}), data), P=3)


def test_a_wave_that_grows_is_not_called_a_period_that_the_model_misses(ou_path, fit_silently):
    t = np.arange(3000) * 0.02
    data = bl.TimeSeries(ou_path(3000, 0.02) + t / 30 * np.sin(5 * t), dt=0.02)
    fit = fit_silently(bl.Model("k*(A*cos(5*t) + B*sin(5*t) - x)", "Q"), data)
    assert fit.warnings[0].startswith("The model has the period 1.25664, but")
