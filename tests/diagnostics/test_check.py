import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.datasets import elnino

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of

OU = bl.Model.load("ou")


def failure_rates(make, repeats):
    return 1 - pd.concat([bl.check(make(seed))["passed"] for seed in range(repeats)], axis=1).mean(
        axis=1
    )


@pytest.mark.parametrize(
    ("n", "dt", "likelihood"),
    [(100, 0.01, "small-tau"), (3000, 0.01, "small-tau"), (1000, 0.5, "exact")],
)
@pytest.mark.slow
def test_false_alarms_are_rare(n, dt, likelihood, ou_path, fit_anyway):
    def make(seed):
        return fit_anyway(OU, bl.TimeSeries(ou_path(n, dt, seed=seed), dt=dt), likelihood)

    assert (failure_rates(make, 150) <= 0.05).all()


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        ("coarse", "step"),
        ("jumps", "residuals"),
        ("coloured", "markov"),
        ("noisy", "noise"),
        ("rounded", "noise"),
    ],
)
def test_each_check_catches_its_fault(fault, check, ou_path, fit_silently):
    def make(seed):
        random, dt = np.random.default_rng(seed + 1000), 0.1 if fault == "coarse" else 0.01
        x = ou_path(5000, dt, seed=seed)
        if fault == "jumps":
            x += lfilter(
                [1], [1, -0.99], (random.random(5000) < 0.005) * random.normal(0, 0.7, 5000)
            )
        elif fault == "coloured":
            x = lfilter([1], [1, -0.15], x)
        elif fault == "noisy":
            x += random.normal(0, 0.06, 5000)
        elif fault == "rounded":
            x = np.round(x, 1)
        return fit_silently(OU, bl.TimeSeries(x, dt=dt))

    assert failure_rates(make, 20)[check] == 1
    assert bl.check(make(0)).loc[check, "remedy"]


def test_a_wrong_diffusion_fails_the_residuals_and_not_the_markov_check(euler_path, fit_silently):
    data = bl.TimeSeries(
        euler_path(lambda x: x - x**3, lambda x: np.sqrt(1 + x * x), 0, 20_000), dt=0.01
    )
    assert list(bl.check(fit_silently(OU, data))["passed"])[1:] == [False, True, True, True]


def test_the_step_check_measures_the_bias_that_the_exact_fit_removes(ou_path, fit_anyway):
    data = bl.TimeSeries(ou_path(10**6, dt=0.02), dt=0.02)
    rough, exact = fit_anyway(OU, data), bl.fit(OU, data, "exact")
    actual = ((exact.estimates - rough.estimates) / rough.std_errors).max()
    assert bl.check(rough).loc["step", "value"] == pytest.approx(actual, rel=0.03)
    assert bl.check(exact)["passed"].all()


def test_the_step_bias_of_multiplicative_noise_follows_the_lognormal_moments(fit_anyway):
    random, mu, s, tau = np.random.default_rng(0), 0.5, 1.0, 0.02
    runs = np.exp(
        np.cumsum(random.normal((mu - s * s / 2) * tau, s * np.sqrt(tau), (500, 100)), axis=1)
    )
    fit = fit_anyway(bl.Model.load("gbm"), bl.TimeSeries.from_trajectories(runs, dt=tau))
    mu, s = fit.estimates
    limits = np.expm1(mu * tau) / tau, np.exp(mu * tau) * np.sqrt(np.expm1(s * s * tau) / tau)
    np.testing.assert_allclose(result_of(fit).step_bias, np.subtract(limits, [mu, s]), rtol=0.02)


def test_thinning_removes_short_memory(ou_path, fit_silently):
    data = bl.TimeSeries(lfilter([1], [1, -0.3], ou_path(40_000)), dt=0.01)
    assert not bl.check(fit_silently(OU, data, "exact")).loc["markov", "passed"]
    assert bl.check(bl.fit(OU, data.thin(40), "exact")).loc["markov", "passed"]


def test_no_lag_spans_a_gap():
    kicks = np.repeat(np.random.default_rng(0).standard_normal(501), 2)[1:-1].reshape(-1, 2)
    runs = np.column_stack(
        [np.zeros(500), np.cumsum(kicks, axis=1)]
    )  # each run begins as the last ended
    fit = bl.fit(bl.Model("v", "Q"), bl.TimeSeries.from_trajectories(runs, dt=1))
    assert bl.check(fit).loc["markov", "passed"]


def test_a_series_too_short_to_check_does_not_pass(ou_path):
    table = bl.check(bl.fit(OU, bl.TimeSeries(ou_path(10), dt=0.01), "exact"))
    assert list(table["passed"]) == [True, False, False, False, False]
    assert "too few" in table.loc["noise", "message"]


def test_a_vector_fit_is_checked_for_each_variable(ou_path):
    x = np.column_stack([ou_path(3000, 0.1, seed=i) for i in range(2)]) @ [[1, 0.8], [0, 1]]
    model = bl.Model.load("damped-rotation")
    assert bl.check(bl.fit(model, bl.TimeSeries(x, dt=0.1), "exact"))["passed"].all()
    x[1000, 1] += 4
    assert (
        "of y"
        in bl.check(bl.fit(model, bl.TimeSeries(x, dt=0.1), "exact")).loc["residuals", "message"]
    )


@pytest.mark.parametrize("likelihood", ["small-tau", "exact"])
def test_reflecting_walls_count_as_a_bias_of_the_step(likelihood):
    free = np.cumsum(np.random.default_rng(0).normal(0, 0.1, 20_000))
    boxed = bl.TimeSeries(np.abs((free + 1) % 2 - 1), dt=0.005)  # D = 1
    with pytest.warns(bl.LangevinWarning, match='D too low.*"fokker-planck"'):
        fit = bl.fit(bl.Model("0", "D", domain=(0, 1)), boxed, likelihood)
    actual = (1 - fit.estimates["D"]) / fit.std_errors["D"]
    assert bl.check(fit).loc["step", "value"] == pytest.approx(actual, abs=3)


def test_a_bias_beyond_the_expansion_is_given_no_size_or_sign(ou_path):
    radius = np.hypot(ou_path(4000, dt=0.3), ou_path(4000, dt=0.3, seed=1))
    with pytest.warns(bl.LangevinWarning, match="more than can be estimated"):
        bl.fit(bl.Model("a/x - k*x", "D", domain=(0, None)), bl.TimeSeries(radius, dt=0.3))


def test_a_filter_whose_diffusion_is_negative_at_a_reading_can_be_checked(fit_silently):
    x = elnino.load_pandas().data.to_numpy()[:, 1:].ravel()[:512] - 23
    model = bl.Model("-k*x", "q0 + q1*x + q2*x^2")
    fit = fit_silently(model, bl.TimeSeries(x, dt=1 / 12), "kalman")
    assert model.diffusion(x, fit.estimates).min() < 0
    assert not bl.check(fit).loc["markov", "passed"]
