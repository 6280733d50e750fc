"""The filter with hidden variables, formulas, exposure and missing components."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from statsmodels.datasets import sunspots
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bayes_langevin as bl
from bayes_langevin.data.series import recording_of
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.likelihoods.kalman.filter import Evaluation, Filter
from bayes_langevin.likelihoods.kalman.frame import Frame
from bayes_langevin.model.model import specification_of

INERTIA = {"drift": {"x": "v", "v": "-w^2*x - g*v"}, "diffusion": {"v": "Q"}}
OSCILLATOR = bl.Model(**INERTIA, observed=["x"], measurement_noise="eps")
TRUTH = {"w": 2, "g": 0.8, "Q": 1, "eps": 0.1}
WELL = bl.Model.load("inertial-double-well")


def filter_of(model, data, **frame):
    equation, recording = specification_of(model).equation, recording_of(data)
    return Filter.of(equation, recording, replace(Frame.of(equation, recording), **frame))


def holds(fit, truth, errors=3.5):
    return (
        (fit.estimates - [truth[p] for p in fit.estimates.index]).abs() < errors * fit.std_errors
    ).all()


def statsmodels_smoother(y, tau, slope, diffusion, design, noise):
    """With a stationary start, and the matrices of each step from SciPy."""
    stationary = linalg.solve_continuous_lyapunov(slope, -2 * diffusion)
    gains = np.array([linalg.expm(slope * h) for h in np.append(tau, 1)])
    smoother = KalmanSmoother(len(design), len(slope), tolerance=0)
    smoother.bind(np.array(y).reshape(len(y), -1))
    smoother["design"], smoother["obs_cov"] = design, np.diag(np.square(noise))
    smoother["selection"], smoother["transition"] = np.eye(len(slope)), gains.transpose(1, 2, 0)
    smoother["state_cov"] = (stationary - gains @ stationary @ gains.mT).transpose(1, 2, 0)
    smoother.initialize_known(np.zeros(len(slope)), stationary)
    return smoother.smooth()


@pytest.mark.parametrize("even", [True, False], ids=["even", "uneven"])
def test_likelihood_and_states_are_those_of_statsmodels_with_gaps_and_missing_components(even):
    model = bl.Model(
        **INERTIA, observed={"a": "x", "b": "c*x + v"}, measurement_noise={"a": "eps", "b": 0.4}
    )
    random = np.random.default_rng(0)
    t = np.cumsum(np.full(1500, 0.125) if even else random.exponential(0.125, 1500))
    y = bl.simulate(model, TRUTH | {"c": 3}, t=t, seed=1).x.copy()
    y[1:][random.random((1499, 2)) < 0.2] = y[700:760] = np.nan
    fit = bl.fit(model, bl.TimeSeries(y, t=t))
    w, g, q, c, eps = fit.estimates
    slope, design = np.array([[0, 1], [-w * w, -g]]), np.array([[1, 0], [c, 1]])
    other = statsmodels_smoother(y, np.diff(t), slope, np.diag([0, q]), design, [eps, 0.4])
    assert fit.log_likelihood == pytest.approx(other.llf_obs[1:].sum(), abs=1e-5)
    assert holds(fit, TRUTH | {"c": 3})
    states = bl.states(fit)
    assert list(states) == ["x", "x_sd", "v", "v_sd"]
    np.testing.assert_allclose(states.index, t)
    np.testing.assert_allclose(states[["x", "v"]], other.smoothed_state.T, atol=1e-5)
    errors = np.sqrt(np.einsum("iin->ni", other.smoothed_state_cov))
    np.testing.assert_allclose(states[["x_sd", "v_sd"]], errors, rtol=1e-5)

    objective = result_of(fit).objective
    arguments = objective.equation, objective.data, objective.statistics
    [terms] = objective.likelihood.pointwise(*arguments, fit.estimates.to_numpy()[None])
    assert len(terms) == fit.n_transitions == len(objective.data.transitions())
    assert terms.sum() == pytest.approx(fit.log_likelihood, abs=1e-8)
    assert bl.check(fit)["passed"].all()
    assert (fit.robust_errors / fit.std_errors).between(0.6, 1.5).all()


@pytest.mark.filterwarnings("ignore:.*no interval")  # the cycles differ in height
def test_the_sunspots_give_the_fit_of_celerite2():
    data = bl.TimeSeries(sunspots.load_pandas().data["SUNACTIVITY"].to_numpy(), dt=1)
    fit = bl.fit(bl.Model.load("damped-oscillator"), data)
    assert holds(fit, {"w": 0.6032, "g": 0.3034, "Q": 175.5, "mu": 49.70, "eps": 5.624}, 0.5)
    np.testing.assert_allclose(fit.std_errors, [0.024, 2.9, 0.063, 31, 0.57], rtol=0.05)


@pytest.mark.filterwarnings("ignore:The standard errors are too small")
@pytest.mark.filterwarnings("ignore:.*no interval")  # each cell has a velocity of its own
def test_the_cells_give_the_fit_of_celerite2(measured):
    data = bl.TimeSeries.from_trajectories(np.loadtxt(measured("cells.txt")), dt=1 / 6)
    assert holds(bl.fit(OSCILLATOR, data), {"w": 1.1416, "g": 2.336, "Q": 2750, "eps": 1.341}, 0.5)


@pytest.mark.parametrize("exposure", [0.04, 0.1])
def test_a_blurred_free_particle_has_the_covariance_of_berglund(exposure):
    """Berglund, Phys. Rev. E 82, 011917 (2010): the steps are a moving average of order 1."""
    model = bl.Model("0", "D", measurement_noise="eps", exposure=exposure)
    data = bl.simulate(model, {"D": 2, "eps": 0.3}, 600, 0.1, seed=1, x0=1e6)
    fit = bl.fit(model, data)
    (d, eps), blur = fit.estimates, exposure / 6
    first = np.zeros(599)
    first[:2] = 2 * d * (0.1 - 2 * blur) + 2 * eps**2, 2 * d * blur - eps**2
    expected = stats.multivariate_normal.logpdf(np.diff(data.x), cov=linalg.toeplitz(first))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert holds(fit, {"D": 2, "eps": 0.3})


def test_the_error_of_each_point_gives_the_dense_normal_density():
    random = np.random.default_rng(0)
    error = random.uniform(0.05, 2, 300)
    y = np.cumsum(random.normal(size=300)) + error * random.normal(size=300)
    model = bl.Model("0", "D", measurement_noise="error", inputs=["error"])
    fit = bl.fit(model, bl.TimeSeries(y, dt=1, inputs={"error": error}))
    steps = np.diff(np.eye(300), axis=0)
    covariance = 2 * fit.estimates["D"] * np.eye(299) + steps * error**2 @ steps.T
    expected = stats.multivariate_normal.logpdf(np.diff(y), cov=covariance)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-8)
    with pytest.raises(bl.InputError, match="needs the input error"):
        bl.fit(model, bl.TimeSeries(y, dt=1))
    with pytest.raises(bl.InputError, match="is nan at index 7"):
        bl.fit(model, bl.TimeSeries(y, dt=1, inputs={"error": np.where(y == y[7], np.nan, error)}))


@pytest.mark.parametrize("exposure", [0, 0.06])
def test_the_moment_equations_give_the_closed_form_on_a_linear_model(exposure):
    sensor = {"measurement_noise": "eps", "exposure": exposure}
    linear = bl.Model(**INERTIA, observed={"y": "x + v/4"}, **sensor)
    drift = {"x": "v", "v": "-w^2*x - g*v + 1e-30*sin(x*v)"}
    disguised = bl.Model(drift, {"v": "Q"}, observed={"y": "x + v/4 + 1e-30*x^2"}, **sensor)
    y = bl.simulate(linear, TRUTH, 300, 0.1, seed=1).x.copy()
    y[100:110] = np.nan
    data, theta = bl.TimeSeries(y, dt=0.1), np.array([*TRUTH.values()], float)
    frame = {"start_covariance": np.eye(2), "substep": 0.01}
    values = [filter_of(model, data, **frame).value(theta) for model in (linear, disguised)]
    assert values[0] == pytest.approx(values[1], abs=1e-4)


def test_a_linear_model_with_t_has_the_steps_that_quadrature_gives():
    model = bl.Model("-k*x + a*sin(3*t)", "Q")
    data = bl.simulate(model, {"k": 1, "a": 4, "Q": 1}, 200, 0.8, seed=1)
    fit = bl.fit(model, data, "kalman")
    k, a, q = fit.estimates
    push = integrate.quad_vec(lambda s: a * np.sin(3 * (data.t[1:] - s)) * np.exp(-k * s), 0, 0.8)
    mean, variance = data.x[:-1] * np.exp(-0.8 * k) + push[0], -q / k * np.expm1(-1.6 * k)
    expected = stats.norm.logpdf(data.x[1:], mean, np.sqrt(variance)).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=0.02)


def test_lagged_products_give_the_value_and_gradient_of_the_rows_that_they_replace():
    model = bl.Model(
        {"x": "c + z", "z": "-k*z"},
        {"x": "D", "z": "Q"},
        observed={"a": "x", "b": "z + 5"},
        measurement_noise="eps",
    )
    truth = {"c": 30, "k": 2, "D": 1, "Q": 1, "eps": 0.2}
    runs = [bl.simulate(model, truth, n, 0.1, seed=n).x.copy() for n in (3000, 50, 2000)]
    runs[0][1000, 0] = runs[0][2000:2003] = np.nan
    direct = filter_of(model, bl.TimeSeries.from_trajectories(runs, dt=0.1))
    summed, theta = direct.summed(96), 1.05 * np.array([*truth.values()])
    assert len(summed.rows) < len(direct.rows) / 4
    (value, slope), (expected, exact) = (Evaluation(f)(True, theta) for f in (summed, direct))
    assert value == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(slope, exact, rtol=1e-6)


def test_the_gradient_of_a_nonlinear_filter_agrees_with_finite_differences():
    model = bl.Model(
        {"x": "v", "v": "-w^2*sin(x) - g*v*sqrt(1 + v^2) + cos(t)"},
        {"v": "Q*(1 + x^2)"},
        observed={"y": "x + x^3/9"},
        measurement_noise="eps",
        exposure=0.05,
    )
    direct = filter_of(model, bl.simulate(OSCILLATOR, TRUTH, 500, 0.2, 1), substep=0.08)
    theta = np.array([*TRUTH.values()], float)
    differences = [
        (direct.value(theta + h) - direct.value(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)
    ]
    np.testing.assert_allclose(Evaluation(direct)(True, theta)[1], differences, rtol=1e-5)


def test_a_double_well_with_inertia_is_recovered_from_coarse_noisy_positions():
    random, (x, v), path = np.random.default_rng(0), np.ones((2, 40)), []
    for step in range(60 * 140):  # by the semi-implicit Euler rule, in 40 runs
        v = v + (x - x**3 - 0.5 * v) * 0.005 + np.sqrt(0.5 * 0.005) * random.normal(size=40)
        x = x + v * 0.005
        path += [x + 0.05 * random.normal(size=40)] if step % 60 == 0 else []
    fit = bl.fit(WELL, bl.TimeSeries.from_trajectories(np.array(path[40:]).T, dt=0.3))
    assert holds(fit, {"a": 1, "b": 1, "g": 0.5, "Q": 0.25, "eps": 0.05})
    assert bl.states(fit).loc[39].shape == (100, 4)


def test_a_coarse_step_of_three_variables_needs_no_finer_sampling():
    model = bl.Model(
        {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}, dict.fromkeys("xyz", "q")
    )
    truth = {"s": 10, "r": 28, "b": 8 / 3, "q": 2}
    fit = bl.fit(model, bl.simulate(model, truth, 1000, 0.03, seed=1, x0=[1, 1, 25]), "auto")
    assert fit.likelihood == "kalman"
    assert holds(fit, truth)


def test_an_oscillator_that_rings_down_does_not_start_from_equilibrium():
    truth = {"w": 2, "g": 0.05, "Q": 1e-4, "eps": 0.05}
    fit = bl.fit(OSCILLATOR, bl.simulate(OSCILLATOR, truth, 2000, 0.1, seed=1, x0=[10, 30]))
    assert holds(fit, truth)
    assert "does not begin in equilibrium" in fit.statistics


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (
            {"x": "0", "h": "-k*h"},
            {"x": "D*exp(h)", "h": "Q"},
            "hidden volatility.* Use .hidden-markov",
        ),
        ({"x": "u", "u": "0"}, {"x": "D"}, "No noise reaches the hidden u"),
    ],
)
def test_what_the_filter_cannot_learn_is_refused_by_name(drift, diffusion, message, ou_path):
    with pytest.raises(bl.InputError, match=message):
        bl.fit(
            bl.Model(drift, diffusion, observed=["x"]),
            bl.TimeSeries(ou_path(100), dt=0.01),
            "kalman",
        )


def test_exposures_may_not_overlap(ou_path):
    with pytest.raises(bl.InputError, match="longer than the shortest step"):
        bl.fit(bl.Model("-k*x", "D", exposure=0.02), bl.TimeSeries(ou_path(100), dt=0.01))


def test_a_drift_that_is_steep_in_a_few_places_gets_stable_substeps():
    model = bl.Model({"x": "y", "y": "mu*(1 - x^2)*y - x"}, {"x": "Q", "y": "Q"})
    data = bl.simulate(model, {"mu": 1, "Q": 0.2}, 300, 0.3, seed=1, x0=[3.5, 0])
    assert holds(bl.fit(model, data, "kalman"), {"mu": 1, "Q": 0.2})


def test_a_wave_in_the_reading_needs_no_substeps_however_fast_the_state(ou_path, fit_silently):
    t, x = np.arange(400) * 1.5, ou_path(400, 1.5)
    model = bl.Model("-gamma*x", "Q", observed={"x": "x + A*cos(t)"})
    fit = fit_silently(model, bl.TimeSeries(x + 2 * np.cos(t), dt=1.5))
    gamma, q, amplitude = fit.estimates
    x, decay = x + (2 - amplitude) * np.cos(t), np.exp(-1.5 * gamma)
    spread = np.sqrt(q / gamma * (1 - decay**2))
    assert fit.statistics == "Kalman filter"
    assert fit.log_likelihood == pytest.approx(
        stats.norm.logpdf(x[1:], decay * x[:-1], spread).sum(), abs=1e-8
    )
