import numpy as np
import pytest
from scipy import linalg, stats

import bayes_langevin as bl


@pytest.mark.parametrize(("n", "dt"), [(10, 0.01), (100, 0.01), (5000, 1.0), (600_000, 0.1)])
@pytest.mark.parametrize("seed", range(3))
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
def test_uneven_steps_and_gaps_give_the_sum_of_normal_densities(distinct, ou_path):
    x, random = 3 + ou_path(1500, dt=0.3), np.random.default_rng(1)
    x[[10, 500, 501]] = np.nan
    t = np.cumsum(random.choice(random.uniform(0.1, 0.6, distinct), len(x)))
    fit = bl.fit(bl.Model.load("vasicek"), bl.TimeSeries(x, t=t), "exact")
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
