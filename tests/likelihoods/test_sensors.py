"""Noise that is a formula, interpolated inputs and measured angles, against other ways to L."""

import celerite2
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import bayes_langevin as bl

pytestmark = pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")


def is_within_three_errors(fit, truth):
    return all(abs(fit.estimates[p] - value) < 3 * fit.std_errors[p] for p, value in truth.items())


@pytest.fixture(scope="module")
def light_curve():
    """A damped random walk at uneven times, whose stated errors lack a jitter of 0.04."""
    random = np.random.default_rng(0)
    t, err = np.sort(random.uniform(0, 3000, 300)), random.uniform(0.01, 0.04, 300)
    covariance = 0.02 * np.exp(-np.abs(t[:, None] - t) / 100) + np.diag(err**2 + 0.04**2)
    return bl.TimeSeries(
        random.multivariate_normal(0 * t, covariance), t=t, inputs={"err": err}
    ), err


def test_a_jitter_has_the_likelihood_and_the_maximum_of_celerite(light_curve):
    data, err = light_curve
    model = bl.Model(
        "(m - x)/tau", "Q", measurement_noise="sqrt(err^2 + j^2)", initial="stationary"
    )
    fit = bl.fit(model, data)

    def value(in_errors):
        m, tau, q, j = fit.estimates + in_errors * fit.std_errors
        process = celerite2.GaussianProcess(celerite2.terms.RealTerm(a=q * tau, c=1 / tau), mean=m)
        process.compute(data.t, diag=err**2 + j**2)
        return process.log_likelihood(data.x)

    assert fit.log_likelihood == pytest.approx(value(np.zeros(4)), abs=1e-6)
    assert np.abs(optimize.approx_fprime(np.zeros(4), value, 1e-5)).max() < 0.01
    assert is_within_three_errors(fit, {"j": 0.04, "Q": 2e-4})


@pytest.mark.parametrize(
    ("formula", "truth", "size"),
    [
        ("f*err", {"f": 2}, lambda x, err, kind: 2 * err),
        ("a*kind + b*(1 - kind)", {"a": 0.5, "b": 0.1}, lambda x, err, kind: 0.1 + 0.4 * kind),
        ("exp(a + b*kind)", {"a": -1, "b": -1}, lambda x, err, kind: np.exp(-1 - kind)),
        ("c*x", {"c": 0.05}, lambda x, err, kind: 0.05 * x),
    ],
)
def test_a_noise_may_follow_inputs_or_the_level(formula, truth, size, ou_path, tmp_path):
    random, x = np.random.default_rng(1), 5 + ou_path(2000, dt=0.1)
    inputs = {"err": random.uniform(0.05, 0.3, 2000), "kind": 1.0 * (random.random(2000) < 0.5)}
    data = bl.TimeSeries(random.normal(x, np.abs(size(x, **inputs))), dt=0.1, inputs=inputs)
    fit = bl.fit(bl.Model("k*(m - x)", "Q", measurement_noise=formula), data)
    assert is_within_three_errors(fit, {"k": 1, "m": 5, "Q": 1} | truth)
    bl.save(tmp_path / "fit.nc", fit)
    assert bl.load(tmp_path / "fit.nc")[0].model.parameters == fit.model.parameters


def test_a_noise_in_proportion_to_the_level_is_simulated_so():
    model = bl.Model("r*x", sigma=1e-9, measurement_noise="c*x")
    y = bl.simulate(model, {"r": 0.01, "c": 0.1}, 2000, dt=1, seed=0, x0=1).x
    assert stats.kstest(y / np.exp(0.01 * np.arange(2000)), stats.norm(1, 0.1).cdf).pvalue > 0.01


@pytest.fixture(scope="module")
def replicates(ou_path):
    """One to three readings at each time."""
    random = np.random.default_rng(3)
    rows = np.repeat(np.arange(150), random.integers(1, 4, 150))
    return bl.TimeSeries(random.normal(ou_path(150, dt=0.3)[rows], 0.5), t=0.3 * rows)


def test_several_readings_at_one_time_have_their_joint_normal_density(replicates, tmp_path):
    t, y = replicates.t, replicates.x
    np.savetxt(tmp_path / "y.csv", np.c_[t, y], delimiter=",", header="time,y", comments="")
    model = bl.Model("-k*x", "Q", measurement_noise="eps", initial="stationary")
    fit = bl.fit(model, bl.read(tmp_path / "y.csv"))
    k, q, eps = fit.estimates
    covariance = q / k * np.exp(-k * np.abs(t[:, None] - t)) + eps**2 * np.eye(len(t))
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y))
    assert "several readings at one time" in repr(fit)
    assert bl.check(fit)["passed"].all()


@pytest.mark.parametrize("drift", ["-k*x", "-k*x - 0.001*x^3", "-k*x + 0.001*sin(t)"])
def test_several_readings_at_one_time_suit_each_kind_of_filter(drift, replicates):
    fit = bl.fit(bl.Model(drift, "Q", measurement_noise="eps"), replicates)
    assert is_within_three_errors(fit, {"k": 1, "Q": 1, "eps": 0.5})
    assert np.ptp(bl.states(fit)["x"].groupby("t").agg(np.ptp)) < 1e-9


@pytest.mark.parametrize(
    "call", [lambda data: bl.fit(bl.Model.load("ou"), data), bl.nonparametric, bl.discover]
)
def test_several_readings_at_one_time_need_a_noise(call, replicates):
    with pytest.raises(bl.InputError, match=r"repeated.*measurement_noise"):
        call(replicates)


@pytest.fixture(scope="module")
def ramped():
    """Two relaxing variables, driven by an input that is linear between uneven stamps."""
    random = np.random.default_rng(2)
    t, u = np.cumsum(random.choice([0.5, 1.0, 1.7], 150)), random.standard_normal(150)
    drift = {"x": "k*(g*u - x)", "y": "x - 2*y"}
    model = bl.Model(drift, {"x": "Q", "y": "Q"}, inputs=["u"], interpolation="linear")
    truth = {"k": 0.8, "g": 3, "Q": 0.1}
    return model, truth, bl.simulate(model, truth, t=t, seed=0, inputs={"u": u}), u


def by_moment_equations(x, t, u, slope, push, q):
    """L of a linear model, from a numerical solution for the mean and the covariance."""
    d, total = len(push), 0.0

    def rates(now, flat):
        mean, covariance = flat[:d], flat[d:].reshape(d, d)
        spreading = slope @ covariance + covariance @ slope.T + 2 * q * np.eye(d)
        return np.append(slope @ mean + push * np.interp(now, t, u), spreading)

    for i in range(len(t) - 1):
        first = np.append(x[i], np.zeros(d * d))
        end = integrate.solve_ivp(rates, t[i : i + 2], first, rtol=1e-9, atol=1e-11).y[:, -1]
        total += stats.multivariate_normal(end[:d], end[d:].reshape(d, d)).logpdf(x[i + 1])
    return total


@pytest.mark.parametrize(("d", "likelihood"), [(1, "exact"), (1, "kalman"), (2, "exact")])
def test_an_interpolated_input_is_exact_for_a_linear_model(d, likelihood, ramped):
    model, truth, data, u = ramped
    x = data.x[:, :d]
    if d == 1:
        model = bl.Model("k*(g*u - x)", "Q", inputs=["u"], interpolation={"u": "linear"})
    fit = bl.fit(model, bl.TimeSeries(x, t=data.t, inputs={"u": u}), likelihood)
    k, g, q = fit.estimates
    slope, push = np.array([[-k, 0], [1, -2]])[:d, :d], np.array([k * g, 0])[:d]
    assert fit.log_likelihood == pytest.approx(by_moment_equations(x, data.t, u, slope, push, q))
    assert is_within_three_errors(fit, truth)


@pytest.mark.parametrize("more", [{"exposure": 0.5}, {"drift": "k*(g*u^2 - x)"}])
def test_an_interpolated_input_serves_a_blurred_or_a_curved_response(more, ramped):
    _, truth, data, u = ramped
    arguments = {"drift": "k*(g*u - x)", "diffusion": "Q", "inputs": ["u"]} | more
    model = bl.Model(**arguments, interpolation="linear")
    fit = bl.fit(model, bl.simulate(model, truth, t=data.t, seed=0, inputs={"u": u}), "auto")
    assert is_within_three_errors(fit, truth)


@pytest.mark.parametrize("noise", [None, 0.1])
def test_the_filter_gives_a_measured_angle_the_fit_of_the_unwrapped_one(noise):
    arguments = {"drift": {"a": "w", "w": "F - k*sin(a) - g*w"}, "diffusion": {"w": "Q"}}
    arguments |= {"observed": ["a"], "measurement_noise": noise} if noise else {}
    model = bl.Model(**arguments, period={"a": "2*pi"})
    truth = {"F": 0.5, "k": 2, "g": 0.5, "Q": 1}
    data = bl.simulate(model, truth, 1500, 0.1, seed=0)
    unwrapped = (
        np.unwrap(data.x) if noise else np.column_stack([np.unwrap(data.x[:, 0]), data.x[:, 1]])
    )
    assert np.ptp(unwrapped, axis=0).max() > 20
    fit = bl.fit(model, data)
    other = bl.fit(bl.Model(**arguments), bl.TimeSeries(unwrapped, dt=0.1), start=fit.estimates)
    assert (np.abs(fit.estimates - other.estimates) < 0.3 * fit.std_errors).all()
    assert is_within_three_errors(fit, truth)
    assert bl.states(fit)["a"].between(-np.pi, np.pi).all()
