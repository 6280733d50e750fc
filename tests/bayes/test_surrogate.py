"""Draws by way of a surrogate, against distributions that are known and against plain NUTS."""

import signal

import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.bayes import nuts, surrogate
from bayes_langevin.bayes.convergence import least_ess

SETTINGS = {"draws": 1000, "tune": 150, "chains": 2, "seed": 0}
SKEWED = stats.loggamma(10, loc=-np.log(10) * 10**0.5, scale=10**0.5)


def drawn(of_first, size=2):
    """The first coordinate has this log density, and the others are standard normal."""

    def value(z):
        return [of_first(z[0]) - z[1:] @ z[1:] / 2]

    return nuts.run_on_surrogate(value, np.eye(size), False, False, SETTINGS)


@pytest.mark.parametrize(
    ("log_density", "cdf"),
    [
        (lambda x: 10 * (x / 10**0.5 - np.exp(x / 10**0.5)), SKEWED.cdf),
        (lambda x: -x * x / 2 if x < 2.2 else np.nan, stats.truncnorm(-np.inf, 2.2).cdf),
    ],
    ids=["skewed", "invalid beyond a wall"],
)
def test_the_draws_follow_the_true_density_and_are_nearly_independent(log_density, cdf):
    z, statistics, _ = drawn(log_density)
    assert stats.kstest(z[..., 0].ravel(), cdf).pvalue > 0.001
    assert least_ess(z[..., 0]) > 0.7 * z[..., 0].size
    expected = np.vectorize(log_density)(z[..., 0]) - z[..., 1] ** 2 / 2
    np.testing.assert_allclose(statistics["logp"], expected, equal_nan=False)


def test_the_metropolis_step_removes_the_error_of_the_proposals():
    random = np.random.default_rng(0)
    proposals, shift = random.standard_normal((2, 50_000)), 0.1
    held = surrogate.accepted(shift * proposals, random)
    assert np.take_along_axis(proposals, held, 1).mean() == pytest.approx(shift, abs=0.015)
    assert surrogate.accepted(5 * shift * proposals, random) is None


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: -2 * np.log1p(x * x / 4),
        lambda x: np.logaddexp(-x * x / 2, -8.0),
        lambda x: np.logaddexp(-x * x / 2, -3 - (x - 6) ** 2 / 2),
        lambda x: -x * x / 2 if x < 0.5 else -np.inf,
    ],
    ids=["heavy tails", "a plateau", "a second mode", "a wall near the centre"],
)
def test_a_posterior_that_a_polynomial_would_misrepresent_is_left_to_nuts(log_density):
    assert drawn(log_density, size=4) is None


def test_a_polynomial_with_a_mode_of_its_own_gives_way_to_the_next(monkeypatch):
    points = surrogate.design(2, np.random.default_rng(0))
    misplaced = surrogate.fitted(points, -(points**2).sum(axis=1) / 2 + points[:, 0], 10.0)
    fitted, first = surrogate.fitted, surrogate.REACHES[0]
    monkeypatch.setattr(surrogate, "fitted", lambda *a: misplaced if a[2] == first else fitted(*a))
    z, *_ = drawn(lambda x: -x * x / 2)
    assert stats.kstest(z[..., 0].ravel(), "norm").pvalue > 0.001


def test_many_parameters_are_left_to_nuts_without_an_evaluation():
    assert drawn(None, size=11) is None


def test_ctrl_c_ends_the_evaluations_in_all_threads(monkeypatch):
    monkeypatch.setattr(nuts, "_WORTH_THREADS", 0)
    calls = []

    def value(z):
        calls.append(z)
        if len(calls) == 20:
            signal.raise_signal(signal.SIGINT)
        return [-z @ z / 2]

    with pytest.raises(KeyboardInterrupt):
        nuts.run_on_surrogate(value, np.eye(2), True, False, SETTINGS)
    assert len(calls) < 40


def test_a_filtered_posterior_with_a_prior_is_that_of_plain_nuts(ou_path, monkeypatch):
    x = ou_path(3000, 0.1) + 0.3 * np.random.default_rng(1).standard_normal(3000)
    model = bl.Model("-gamma*x", "Q", measurement_noise="eps", priors={"Q": "Normal(0.9, 0.05)"})
    fit = bl.fit(model, bl.TimeSeries(x, dt=0.1))
    with monkeypatch.context() as patch:
        patch.setattr(nuts, "posterior_density", None)  # so no gradient of the filter is taken
        ours, again = (bl.sample(fit, 1000, 2, seed=1, progressbar=False) for _ in range(2))
    monkeypatch.setattr(nuts, "run_on_surrogate", lambda *arguments: None)
    plain = bl.sample(fit, 1000, 2, seed=1, progressbar=False)
    assert set(ours.sample_stats) == set(plain.sample_stats)
    for name in model.parameters:
        first, second = (each.posterior[name].values for each in (ours, plain))
        np.testing.assert_array_equal(first, again.posterior[name])
        assert abs(first.mean() - second.mean()) < 0.13 * second.std()  # 4 Monte Carlo errors
        assert first.std() == pytest.approx(second.std(), rel=0.11)
