import numpy as np
import pymc as pm
import pytest
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of

OU = bl.Model("-gamma*x", "Q", measurement_noise="eps")
WELL = bl.Model("a*x - b*x^3", "q0 + q2*x^2", measurement_noise="eps")
TRUTH = {"a": 1, "b": 1, "q0": 0.3, "q2": 0.1, "eps": 0.15}


@pytest.fixture(scope="module")
def noisy(ou_path):
    return ou_path(3000, dt=0.1) + np.random.default_rng(1).normal(0, 0.4, 3000)


def test_the_likelihood_is_that_of_statsmodels(noisy):
    fit = bl.fit(OU, bl.TimeSeries(noisy, dt=0.1))
    gamma, q, eps = fit.estimates
    decay = np.exp(-0.1 * gamma)
    other = SARIMAX(
        noisy,
        order=(1, 0, 0),
        measurement_error=True,
        enforce_stationarity=False,
        use_exact_diffuse=True,
        tolerance=0,
    )
    expected = other.loglikeobs([decay, eps**2, q / gamma * (1 - decay**2)])[1:].sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    assert bl.check(fit)["passed"].all()


def test_gaps_and_uneven_steps_give_the_dense_normal_density(noisy):
    y, t = noisy[:400].copy(), np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, 400))
    y[150] = np.nan
    fit = bl.fit(OU, bl.TimeSeries(y, t=t))
    (gamma, q, eps), expected = fit.estimates, 0
    for run in (slice(150), slice(151, 400)):
        s, first = t[run][1:] - t[run][0], np.exp(-gamma * (t[run][1:] - t[run][0]))
        covariance = q / gamma * (np.exp(-gamma * np.abs(s - s[:, None])) - np.outer(first, first))
        covariance += eps**2 * (np.outer(first, first) + np.eye(len(s)))
        expected += stats.multivariate_normal.logpdf(y[run][1:], y[run][0] * first, covariance)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-8)


def test_many_starts_give_the_density_of_a_state_that_scatters_as_they_do(noisy):
    runs = noisy.reshape(-1, 5)
    fit = bl.fit(OU, bl.TimeSeries.from_trajectories(list(runs), dt=0.1))
    (gamma, q, eps), s = fit.estimates, 0.1 * np.arange(5)
    first, scatter = np.exp(-gamma * s), runs[:, 0].var(ddof=1)
    covariance = q / gamma * (np.exp(-gamma * np.abs(s - s[:, None])) - np.outer(first, first))
    covariance += (scatter - eps**2) * np.outer(first, first) + eps**2 * np.eye(5)
    whole = stats.multivariate_normal.logpdf(runs, runs[:, 0].mean() * first, covariance)
    given = stats.norm.logpdf(runs[:, 0], runs[:, 0].mean(), np.sqrt(scatter))
    assert fit.log_likelihood == pytest.approx((whole - given).sum(), abs=1e-3)


def test_many_gaps_do_not_speed_up_a_noisy_state(ou_path):
    random = np.random.default_rng(1)  # the path has the seed 0
    y = ou_path(10_000, dt=0.2) + random.normal(0, 0.7, 10_000)
    y[random.random(10_000) < 0.3] = np.nan
    fit = bl.fit(OU, bl.TimeSeries(y, dt=0.2))
    assert (abs(fit.estimates - [1, 1, 0.7]) < 3 * fit.std_errors).all()


def test_a_component_that_many_starts_lack_follows_from_the_other(ou_path):
    x = ou_path(10_000, dt=0.5)
    runs = np.column_stack([x, x + ou_path(10_000, 0.5, 2.0, 0.3, seed=1)]).reshape(-1, 4, 2)
    runs[::2, 0, 1] = np.nan
    drift = {"x": "-g*x", "y": "-g*x - h*(y - x)"}
    model = bl.Model(drift, {"x": "Q", "y": "Q + P", "x,y": "Q"})
    fit = bl.fit(model, bl.TimeSeries.from_trajectories(list(runs), dt=0.5), "kalman")
    assert list(fit.estimates.index) == ["g", "h", "Q", "P"]
    assert (abs(fit.estimates - [1, 2, 1, 0.3]) < 3 * fit.std_errors).all()


def test_the_gaussian_filter_agrees_with_the_linear_one_on_a_linear_model(noisy):
    data = bl.TimeSeries(noisy, dt=0.1)
    disguised = bl.fit(bl.Model("-gamma*x + 1e-12*x^2", "Q", measurement_noise="eps"), data)
    linear = bl.fit(OU, data)
    assert "Gaussian" in disguised.statistics
    assert ((disguised.estimates - linear.estimates).abs() < 0.01 * linear.std_errors).all()


@pytest.mark.filterwarnings("ignore:The standard errors are too small")
@pytest.mark.filterwarnings("ignore:.*no interval")  # a real bead has some memory
def test_the_optical_trap_gives_the_fit_of_statsmodels(measured):
    data = bl.read(measured("optical-trap.xlsx"), dt=1 / 1500)
    fit, plain = bl.fit(OU, data, "kalman"), bl.fit(bl.Model.load("ou"), data, "exact")
    np.testing.assert_allclose(fit.estimates, [159.80, 0.13187, 0.007268], rtol=0.01)
    assert fit.log_likelihood - plain.log_likelihood == pytest.approx(377, abs=3.77)
    assert bl.compare_models({"noisy": fit, "plain": plain}).loc["noisy", "nested"] == "plain"


@pytest.mark.parametrize("dt", [0.02, 0.2])
def test_a_noisy_double_well_is_recovered_where_small_tau_misses_it(dt, fit_anyway):
    data = bl.simulate(WELL, TRUTH, 20_000, dt, seed=1)
    fit, rough = bl.fit(WELL, data), fit_anyway(bl.Model("a*x - b*x^3", "q0 + q2*x^2"), data)
    assert ((fit.estimates - list(TRUTH.values())).abs() < 3 * fit.std_errors).all()
    assert abs(rough.estimates["q0"] - 0.3) > 10 * rough.std_errors["q0"]


@pytest.mark.filterwarnings("ignore:Quote no interval")  # OU is the wrong model for these data
@pytest.mark.parametrize("model", [OU, WELL])
def test_the_gradient_agrees_with_finite_differences(model):
    maximum = result_of(bl.fit(model, bl.simulate(WELL, TRUTH, 2000, 0.2, seed=1))).maximum
    theta, h = maximum.theta + maximum.errors, 1e-4 * np.diag(maximum.errors)
    differences = (maximum.objective.values(theta + h) - maximum.objective.values(theta - h)) / 2e-4
    np.testing.assert_allclose(
        maximum.objective.gradients(theta[None])[1][0] * maximum.errors, differences, atol=1e-5
    )


def test_a_series_without_noise_gives_the_exact_fit_and_says_so(ou_path):
    x = ou_path(2001, dt=0.1)
    data = bl.TimeSeries(x[1:] + 0.1 * x[:-1], dt=0.1)  # smoothed, the opposite of noisy
    with pytest.warns(bl.LangevinWarning, match="eps rests on its lower bound"):
        fit = bl.fit(OU, data)
    assert fit.log_likelihood == pytest.approx(
        bl.fit(bl.Model.load("ou"), data, "exact").log_likelihood, abs=1e-6
    )
    assert bl.intervals(fit, "profile").loc["eps", "lower_at_bound"]


def test_readings_may_stray_outside_the_domain():
    model = bl.Model("k*(m - x)", sigma="s*sqrt(x)", domain=(0, None), measurement_noise="eps")
    data = bl.simulate(model, {"k": 1, "m": 1, "s": 0.7, "eps": 0.15}, 5000, 0.05, seed=1)
    fit = bl.fit(model, data)
    assert data.x.min() < 0
    assert ((fit.estimates - [1, 1, 0.7, 0.15]).abs() < 4 * fit.std_errors).all()


@pytest.mark.slow
def test_the_posterior_and_pymcs_map_agree_with_the_fit(noisy):
    fit = bl.fit(OU, bl.TimeSeries(noisy, dt=0.1))
    posterior = bl.sample(fit, seed=1, progressbar=False)
    options = {"jitter": True, "random_seed": 1, "return_inferencedata": True, "progressbar": False}
    peak = pm.find_MAP(model=fit.pymc_model, **options).posterior
    for name, error in fit.std_errors.items():
        assert abs(peak[name].item() - fit.estimates[name]) < 0.01 * error
        assert posterior.posterior[name].std().item() == pytest.approx(error, rel=0.07)
    row = bl.compare_models({"m": fit}, {"m": posterior.isel(draw=slice(200))}).loc["m"]
    assert row.elpd_loo == pytest.approx(-row.aic / 2, abs=1)


@pytest.mark.slow
def test_a_fit_beyond_the_gaussian_filter_is_flagged():
    model = bl.Model("a*x - b*x^3", "Q", measurement_noise="eps")
    data = bl.simulate(model, {"a": 1, "b": 1, "Q": 0.3, "eps": 0.2}, 10_000, 1.0, seed=1)
    with pytest.warns(bl.LangevinWarning, match="takes the state to be Gaussian"):
        fit = bl.fit(model, data)
    assert fit.estimates["Q"] - 0.3 > fit.std_errors["Q"]
    assert not bl.check(fit).loc["step", "passed"]
