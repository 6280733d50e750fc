import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.likelihoods.fokker_planck import grids, likelihood

FP, OU = "fokker-planck", bl.Model.load("ou")


def with_pauses(waits, *pauses):
    waits[np.linspace(0, len(waits), len(pauses) + 2)[1:-1].astype(int)] = pauses
    return waits


WAITS = {
    "Poisson": lambda random, n: random.exponential(0.5, n),
    "fine Poisson": lambda random, n: random.exponential(0.003, n),
    "eight decades": lambda random, n: 10 ** random.uniform(-7, 1, n),
    "jitter": lambda random, n: random.uniform(0.29, 0.31, n),
    "pauses": lambda random, n: with_pauses(np.full(n, 0.1), 10, 3000),
    "one tiny step": lambda random, n: with_pauses(np.full(n, 0.5), 1e-8),
}


def ou_law(theta, x, tau):
    gamma, q = theta
    return stats.norm(np.exp(-gamma * tau) * x, np.sqrt(-q / gamma * np.expm1(-2 * gamma * tau)))


def folded_law(theta, x, tau):
    """An Ornstein-Uhlenbeck process that is reflected at its mean."""
    free = ou_law(theta, x, tau)
    return stats.foldnorm(free.mean() / free.std(), scale=free.std())


def square_root_law(theta, x, tau):
    kappa, alpha, s = theta
    scale = -s * s * np.expm1(-kappa * tau) / (4 * kappa)
    return stats.ncx2(4 * kappa * alpha / s**2, x * np.exp(-kappa * tau) / scale, scale=scale)


def ou_series(waits, n):
    random = np.random.default_rng(0)
    t, x = np.cumsum(WAITS[waits](random, n)), random.standard_normal(n)
    for i, tau in enumerate(np.diff(t), 1):
        x[i] = np.exp(-tau) * x[i - 1] + np.sqrt(-np.expm1(-2 * tau)) * x[i]
    return x, t


def assert_follows(fit, law):
    """L, each term of it, and each residual, against a SciPy distribution of the next point."""
    result, x = result_of(fit), fit.data.x
    objective, joined = result.maximum.objective, ~np.isnan(np.diff(x))
    start, stop = x[:-1][joined], x[1:][joined]
    exact = law(fit.estimates, start, np.diff(fit.data.t)[joined])
    assert fit.log_likelihood == pytest.approx(exact.logpdf(stop).sum(), abs=0.05)
    [terms] = objective.likelihood.pointwise(
        objective.equation, objective.data, objective.statistics, result.maximum.theta[None]
    )
    np.testing.assert_allclose(terms, exact.logpdf(stop), atol=0.01)
    assert terms.sum() == pytest.approx(fit.log_likelihood, abs=1e-6)
    # Within a cell of a wall the distribution function is extrapolated, at even steps too.
    inner = stop > 0.15 if objective.equation.domain[0] == 0 else slice(None)
    errors = np.abs(stats.norm.cdf(residuals_of(result).values[:, 0]) - exact.cdf(stop))
    assert errors[inner].max() < 0.001
    assert errors.max() < 0.01


@pytest.mark.parametrize("waits", WAITS)
def test_steps_of_any_lengths_give_the_exact_likelihood(waits):
    x, t = ou_series(waits, 1500)
    x[100] = np.nan
    fit, exact = (bl.fit(OU, bl.TimeSeries(1e-6 * x, t=1e3 * t), name) for name in (FP, "exact"))
    assert_follows(fit, ou_law)
    ours, theirs = (bl.intervals(f, "profile")[["lower", "upper"]] for f in (fit, exact))
    assert ((ours - theirs).abs().max(axis=1) < 0.02 * exact.std_errors).all()


@pytest.mark.parametrize("waits", ["Poisson", "jitter"])
def test_a_wall_reflects_steps_of_any_lengths(waits):
    x, t = ou_series(waits, 500)
    model = bl.Model("-gamma*x", "Q", domain=(0, None))
    assert_follows(bl.fit(model, bl.TimeSeries(np.abs(x), t=t), FP), folded_law)


def test_square_root_noise_at_poisson_times_follows_the_noncentral_chi_squared():
    random = np.random.default_rng(0)
    t, x = np.cumsum(random.exponential(0.3, 1000)), np.ones(1000)
    for i, tau in enumerate(np.diff(t), 1):
        scale = -0.49 * np.expm1(-tau) / 4
        x[i] = scale * random.noncentral_chisquare(4 / 0.49, x[i - 1] * np.exp(-tau) / scale)
    assert_follows(bl.fit(bl.Model.load("cir"), bl.TimeSeries(x, t=t), FP), square_root_law)


@pytest.fixture(scope="module")
def well_fit():
    model = bl.Model("a*x - b*x^3", "q0 + q2*x^2")
    t = np.cumsum(with_pauses(np.random.default_rng(0).exponential(0.5, 2000), 40))
    return bl.fit(
        model, bl.simulate(model, {"a": 1, "b": 1, "q0": 0.3, "q2": 0.1}, t=t, seed=1), FP
    )


def test_a_double_well_at_poisson_times_is_recovered_and_saved(well_fit, tmp_path):
    assert ((well_fit.estimates - [1, 1, 0.3, 0.1]).abs() < 3 * well_fit.std_errors).all()
    assert bl.check(well_fit)["passed"].all()
    bl.save(tmp_path / "fit.nc", well_fit)
    loaded = bl.load(tmp_path / "fit.nc")[0]
    np.testing.assert_allclose(bl.check(loaded)["value"], bl.check(well_fit)["value"])


def test_the_gradient_agrees_with_finite_differences(well_fit):
    maximum = result_of(well_fit).maximum
    theta, h = maximum.theta + maximum.errors, 1e-3 * np.diag(maximum.errors)
    differences = (maximum.objective.values(theta + h) - maximum.objective.values(theta - h)) / 2e-3
    [gradient] = maximum.objective.gradients(theta[None])[1]
    np.testing.assert_allclose(gradient * maximum.errors, differences, atol=1e-5)


def test_an_interpolation_that_cannot_be_verified_raises_a_warning(monkeypatch):
    monkeypatch.setattr(likelihood, "TOLERANCE", 1e-14)
    monkeypatch.setattr(grids, "MAX_WORK", 1e7)
    x, t = ou_series("Poisson", 200)
    with pytest.warns(bl.LangevinWarning, match="before its accuracy was verified"):
        bl.fit(OU, bl.TimeSeries(x, t=t), FP)


def test_a_pause_alone_may_reach_a_wall():
    random = np.random.default_rng(0)
    t = np.cumsum(with_pauses(random.uniform(0.005, 0.01, 300), 400))
    x = np.abs(8 + np.cumsum(np.sqrt(np.diff(t, prepend=0)) * random.standard_normal(300)))

    def law(theta, x, tau):
        scale = np.sqrt(2 * theta["Q"] * tau)
        return stats.foldnorm(x / scale, scale=scale)

    fit = bl.fit(bl.Model("0", "Q", domain=(0, None)), bl.TimeSeries(x, t=t), FP)
    assert "splitting" in fit.statistics
    assert_follows(fit, law)
