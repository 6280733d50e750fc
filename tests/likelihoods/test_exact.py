import numpy as np
import pytest
from scipy import linalg, stats
from scipy.signal import lfilter

import bayes_langevin as bl
from bayes_langevin.data.series import recording_of
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.likelihoods.doubling import step_moments
from bayes_langevin.likelihoods.exact import Exact
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.model import specification_of


@pytest.mark.parametrize(("n", "dt"), [(10, 0.01), (100, 0.01), (5000, 1.0), (600_000, 0.1)])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:The likelihood is far from quadratic")  # with ten points
def test_the_estimate_is_the_closed_form(n, dt, seed, ou_path):
    x = ou_path(n, dt, seed=seed)
    decay = x[1:] @ x[:-1] / (x[:-1] @ x[:-1])
    gamma = -np.log(decay) / dt
    q = gamma * np.mean((x[1:] - decay * x[:-1]) ** 2) / (1 - decay**2)
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(x, dt=dt), "exact")
    assert (np.abs(fit.estimates - [gamma, q]) < 1e-5 * fit.std_errors).all()


def test_a_rate_of_exactly_zero_is_no_special_case():
    x = np.array([1.0, 2.0, 0.5, 1.0, 3.0, 2.0, 0.0])
    x[-1] = x[-2] - (np.diff(x[:-1]) @ x[:-2]) / x[-2]
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(x, dt=0.5), "exact")
    np.testing.assert_allclose(fit.estimates, [0, np.mean(np.diff(x) ** 2)], atol=1e-7)


@pytest.mark.parametrize("distinct", [3, 1000])
def test_uneven_steps_and_gaps_give_the_sum_of_normal_densities(distinct, ou_path, fit_silently):
    x, random = 3 + ou_path(1500, dt=0.3), np.random.default_rng(1)
    x[[10, 500, 501]] = np.nan
    t = np.cumsum(random.choice(random.uniform(0.1, 0.6, distinct), len(x)))
    fit = fit_silently(bl.Model.load("vasicek"), bl.TimeSeries(x, t=t), "exact")
    kappa, alpha, s = fit.estimates
    decay = np.exp(-kappa * np.diff(t))
    sd = s * np.sqrt((1 - decay**2) / (2 * kappa))
    expected = np.nansum(stats.norm.logpdf(x[1:], alpha + (x[:-1] - alpha) * decay, sd))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-7)


def test_a_nonlinear_model_is_refused_with_the_alternatives(reference_series):
    with pytest.raises(bl.InputError, match=r"fokker-planck.*small-tau"):
        bl.fit(bl.Model.load("double-well"), reference_series, "exact")


def test_two_variables_give_the_closed_form_of_a_vector_autoregression():
    random, dt, x = np.random.default_rng(0), 0.3, np.zeros((4000, 2))
    for i, kick in enumerate(random.standard_normal((3999, 2)) @ [[0.5, 0.3], [0, 0.4]]):
        x[i + 1] = np.array([[0.7, -0.3], [0.2, 0.8]]) @ x[i] + [0.1, -0.2] + kick
    units = np.array([1e-6, 1e3])
    design = np.column_stack([x[:-1], np.ones(3999)])
    solution = np.linalg.lstsq(design, x[1:])[0].T
    transfer, covariance = solution[:, :2], np.cov((x[1:] - design @ solution.T).T, ddof=0)
    slope = linalg.logm(transfer) / dt
    offset = slope @ np.linalg.solve(transfer - np.eye(2), solution[:, 2]) * units
    stationary = linalg.solve_discrete_lyapunov(transfer, covariance)
    diffusion = -(slope @ stationary + stationary @ slope.T) / 2 * np.outer(units, units)
    slope = slope * np.outer(units, 1 / units)

    model = bl.Model({"x": "a*x + b*y + u", "y": "c*x + d*y + v"}, {"x": "p", "y": "q", "x,y": "r"})
    fit = bl.fit(model, bl.TimeSeries(x * units, dt=dt), "exact")
    expected = [*slope[0], offset[0], *slope[1], offset[1], *np.diag(diffusion), diffusion[0, 1]]
    np.testing.assert_allclose(fit.estimates, expected, rtol=1e-6)
    peak = -3999 * (np.log(np.linalg.det(2 * np.pi * covariance)) / 2 + 1 + np.log(units).sum())
    assert fit.log_likelihood == pytest.approx(peak, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("omega", "dt"), [(5, 0.5), (25, 0.1), (2, 1)])
def test_a_rotation_of_nearly_half_a_turn_a_step_is_recovered(omega, dt, seed):
    model, truth = bl.Model.load("damped-rotation"), [0.3, omega, 1, 2, 0.5]
    data = bl.simulate(model, dict(zip(model.parameters, truth, strict=True)), 5000, dt, seed)
    fit = bl.fit(model, data, "exact")
    assert ((fit.estimates - truth).abs() < 4 * fit.std_errors).all()


def moments_by_eigenvalues(slope, diffusion, tau):
    """The transfer matrix and the covariance of a step, in closed form."""
    rates, axes = np.linalg.eig(slope)
    inverse = np.linalg.inv(axes)
    sums = rates[:, None] + rates
    spread = inverse @ (2 * diffusion) @ inverse.T * np.expm1(sums * tau) / sums
    return (axes * np.exp(rates * tau) @ inverse).real, (axes @ spread @ axes.T).real


@pytest.mark.parametrize("tau", [1e-4, 0.3, 50, 1e7])
@pytest.mark.parametrize("fastest", [2, 1e6])
def test_the_propagator_keeps_its_digits_for_stiff_equations_and_long_steps(fastest, tau):
    slope = np.array([[-1, 3, 0.5], [-3, -0.1, 0], [0, 0, -fastest]])
    diffusion = np.array([[1, 0.3, 0], [0.3, 2, 0], [0, 0, fastest]])
    affine = np.column_stack([np.zeros(3), slope])
    [mean], [covariance] = step_moments(affine, 2 * diffusion, np.array([tau]))
    transfer, expected = moments_by_eigenvalues(slope, diffusion, tau)
    np.testing.assert_allclose(mean[:, 1:] + np.eye(3), transfer, rtol=0, atol=1e-13)
    np.testing.assert_allclose(covariance, expected, rtol=0, atol=1e-12 * expected.max())


def test_noise_in_the_velocity_alone_gives_the_covariance_of_integrated_brownian_motion():
    tau = np.array([1e-6, 1, 1e3])
    _, covariance = step_moments(np.array([[0.0, 0, 1], [0, 0, 0]]), np.diag([0.0, 1]), tau)
    expected = [[[h**3 / 3, h**2 / 2], [h**2 / 2, h]] for h in tau]
    np.testing.assert_allclose(covariance, expected, rtol=1e-13)


@pytest.mark.parametrize("distinct", [1, 5, 400])
@pytest.mark.parametrize("position_noise", [0.0, 0.2])
def test_any_steps_and_a_singular_diffusion_give_the_normal_densities(position_noise, distinct):
    model = bl.Model({"x": "v", "v": "-k*x - g*v + f"}, {"x": position_noise, "v": "D"})
    random, theta = np.random.default_rng(0), np.array([4, 0.5, 1, 0.3])
    t = np.cumsum(random.choice(random.uniform(0.1, 2, distinct), 600))
    series = bl.simulate(model, dict(zip(model.parameters, theta, strict=True)), t=t, seed=1)
    x = series.x

    def densities(k, g, f, noise):
        slope, diffusion = np.array([[0, 1], [-k, -g]]), np.diag([position_noise, noise])
        terms = []
        for before, after, tau in zip(x - [f / k, 0], x[1:] - [f / k, 0], np.diff(t), strict=False):
            transfer, covariance = moments_by_eigenvalues(slope, diffusion, tau)
            error = np.linalg.solve(np.linalg.cholesky(covariance), after - transfer @ before)
            terms.append(
                [-(error @ error + np.log(np.linalg.det(2 * np.pi * covariance))) / 2, *error]
            )
        return np.array(terms)

    equation, data, exact = specification_of(model).equation, recording_of(series), Exact()
    statistics = exact.prepare(equation, data, theta, None)
    objective = Objective(equation, exact, data, statistics)
    [value], [gradient] = objective.gradients(theta[None])
    expected = densities(*theta)
    assert value == pytest.approx(expected[:, 0].sum(), abs=1e-7)
    changes = [densities(*theta + h) - densities(*theta - h) for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(gradient, np.sum(changes, axis=1)[:, 0] / 2e-5, rtol=1e-5)
    [pointwise] = exact.pointwise(equation, data, statistics, theta[None])
    residuals = exact.residuals(equation, data, statistics, theta)
    np.testing.assert_allclose(np.column_stack([pointwise, residuals]), expected, atol=1e-8)


def test_a_diffusion_that_is_not_semidefinite_is_impossible():
    model = bl.Model({"x": "v", "v": "-4*x - v"}, {"x": "p", "v": "q", "x,v": "r"})
    data = recording_of(bl.simulate(model, {"p": 1, "q": 1, "r": 0}, 50, 2.0, seed=1))
    equation = specification_of(model).equation
    objective = Objective(equation, Exact(), data, Exact().prepare(equation, data, None, None))
    valid = [[0, 1, 0], [1, 0, 0], [0.1**2, 0.7**2, 0.1 * 0.7]]
    invalid = [[-1e-6, 1, 0], [0, 1, 1e-6], [1, 1, 1.001], [0, 0, 0], [np.nan, 1, 0]]
    assert np.isfinite(objective.values(np.array(valid))).all()
    assert (objective.values(np.array(invalid)) == -np.inf).all()


def test_a_model_of_more_than_sixty_parameters_gives_the_vector_autoregression():
    d, dt = 8, 0.2
    x = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((600, d)), axis=0)
    drift = {f"x{i}": " + ".join(f"a{i}_{j}*x{j}" for j in range(d)) for i in range(d)}
    noise = {f"x{i},x{j}": f"q{i}_{j}" for i in range(d) for j in range(i + 1)}
    fit = bl.fit(bl.Model(drift, noise), bl.TimeSeries(x, dt=dt), "exact")
    slope = linalg.logm(np.linalg.lstsq(x[:-1], x[1:])[0].T) / dt
    assert len(fit.estimates) == 100
    np.testing.assert_allclose(fit.estimates[: d * d], slope.ravel(), atol=1e-5)


def test_the_initial_values_of_a_fast_rotation_leave_the_warning_filters_alone(monkeypatch):
    truth = {"k": 0.2, "omega": 2.5, "qx": 1, "qy": 0.5, "qxy": 0.2}
    model = bl.Model.load("damped-rotation")
    data = bl.simulate(model, truth, 3000, 1, seed=1)
    objective = result_of(bl.fit(model, data, "exact")).objective
    rows = Rows.of_steps(objective.data.transitions())
    monkeypatch.setattr("warnings.catch_warnings", None)  # which is not thread-safe
    finer = objective.likelihood.finer_rows(objective.data, rows)
    monkeypatch.undo()
    design = np.column_stack([rows.x, np.ones(len(rows.x))])
    propagator = np.linalg.lstsq(design, rows.x + rows.shift)[0][:2]
    slope = np.linalg.lstsq(design, finer.shift)[0][:2]
    np.testing.assert_allclose(slope, linalg.logm(propagator), rtol=1e-9)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("first", [0, 1e3, 1e8], ids=["stationary", "decay", "faint noise"])
def test_the_root_of_a_long_series_loses_no_digits(d, first):
    noise = np.random.default_rng(0).standard_normal((300_000, d))
    noise[0] += first
    x = 1e6 + lfilter([1.0], [1.0, -0.99], noise, axis=0)
    model = bl.Model({v: f"-k*{v}" for v in "xy"[:d]}, dict.fromkeys("xy"[:d], "Q"))
    data = recording_of(bl.TimeSeries(x, dt=0.01))
    arrays = Exact().prepare(specification_of(model).equation, data, np.ones(2), None).arrays
    centre, scale = arrays["centre"], arrays["scale"]
    z = np.column_stack([np.ones(len(x) - 1), (x[:-1] - centre) / scale, np.diff(x.T).T / scale])
    expected = np.diag(linalg.qr(z, mode="economic")[1])
    np.testing.assert_allclose(abs(np.diag(arrays["z"])), abs(expected), rtol=1e-9)
