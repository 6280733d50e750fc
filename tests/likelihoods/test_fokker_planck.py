import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import bayes_langevin as bl
from bayes_langevin.data.series import recording_of
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.likelihoods.fokker_planck import grids, likelihood, schemes
from bayes_langevin.likelihoods.fokker_planck.lamperti import Axis
from bayes_langevin.model.model import specification_of

FP = "fokker-planck"
OU, CIR = bl.Model.load("ou"), bl.Model.load("cir")
WELL, TRUTH = bl.Model("a*x - b*x^3", "q0 + q2*x^2"), {"a": 1, "b": 1, "q0": 0.5, "q2": 0.2}


def assert_follows(fit, law):
    """L, each term of it, and each residual, against a SciPy distribution of the next point."""
    objective, x = result_of(fit).maximum.objective, fit.data.x[1:]
    assert fit.log_likelihood == pytest.approx(law.logpdf(x).sum(), abs=0.05)
    [terms] = objective.likelihood.pointwise(
        objective.equation, objective.data, objective.statistics, result_of(fit).maximum.theta[None]
    )
    np.testing.assert_allclose(terms, law.logpdf(x), atol=0.01)
    scores = np.where(law.cdf(x) < 0.5, stats.norm.ppf(law.cdf(x)), stats.norm.isf(law.sf(x)))
    np.testing.assert_allclose(residuals_of(result_of(fit)).values[:, 0], scores, atol=0.05)


def square_root_law(fit):
    (kappa, alpha, s), tau = fit.estimates, fit.data.dt
    scale = -s * s * np.expm1(-kappa * tau) / (4 * kappa)
    return stats.ncx2(
        4 * kappa * alpha / s**2, fit.data.x[:-1] * np.exp(-kappa * tau) / scale, scale=scale
    )


@pytest.mark.parametrize(
    ("n", "tau"), [(10**4, 0.001), (10**4, 0.01), (10**5, 0.1), (10**6, 1), (60, 0.3)]
)
def test_it_matches_the_exact_likelihood(n, tau, ou_path):
    x = 1e-9 * ou_path(n, tau)
    x[n // 2] = np.nan
    fit, exact = (bl.fit(OU, bl.TimeSeries(x, dt=tau * 1e-6), name) for name in (FP, "exact"))
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
    for kind in ("bpci", "profile"):
        difference = (
            bl.intervals(fit, kind).iloc[:, :3] - bl.intervals(exact, kind).iloc[:, :3]
        ).abs()
        assert (difference.max(axis=1) < 0.05 * exact.std_errors).all()


def test_uneven_steps_and_a_far_tail_keep_their_accuracy():
    t = np.cumsum(np.random.default_rng(0).choice([0.1, 0.2, 0.7], 3000))
    x = bl.simulate(OU, {"gamma": 1, "Q": 1}, t=t, seed=1).x.copy()
    x[-1] = 12
    with pytest.warns(bl.LangevinWarning, match="errors are too small"):
        fit = bl.fit(OU, bl.TimeSeries(x, t=t), FP)
    (gamma, q), decay = fit.estimates, np.exp(-fit.estimates["gamma"] * np.diff(t))
    assert_follows(fit, stats.norm(decay * x[:-1], np.sqrt(q / gamma * (1 - decay**2))))


@pytest.mark.parametrize(
    "s", [0.7, 1.35, 1.8], ids=["far from zero", "near Feller's limit", "beyond it"]
)
def test_square_root_noise_follows_the_noncentral_chi_squared(s):
    fit = bl.fit(CIR, bl.simulate(CIR, {"kappa": 1, "alpha": 1, "s": s}, 3000, 0.3, seed=1), FP)
    assert_follows(fit, square_root_law(fit))


@pytest.mark.filterwarnings("ignore:The likelihood is far from quadratic in alpha")
def test_the_federal_funds_rate_gives_the_refitted_values(measured):
    rates = bl.read(measured("fedfunds.csv"), time_unit="year", time_range=("1963-01", "1998-12"))
    with pytest.warns(bl.LangevinWarning, match="Quote no interval.*blur"):  # monthly means
        fit = bl.fit(CIR, bl.TimeSeries(rates.x / 100, dt=rates.dt), FP)
    assert ((fit.estimates - [0.218947, 0.072064, 0.066653]).abs() < 0.01 * fit.std_errors).all()
    assert fit.log_likelihood == pytest.approx(1688.7429, abs=0.01)
    assert_follows(fit, square_root_law(fit))


def test_growth_over_many_decades_follows_the_lognormal():
    model = bl.Model.load("gbm")
    fit = bl.fit(model, bl.simulate(model, {"mu": 0.2, "s": 0.6}, 500, 0.5, seed=1), FP)
    mu, s = fit.estimates
    assert_follows(
        fit, stats.lognorm(s * np.sqrt(0.5), scale=fit.data.x[:-1] * np.exp((mu - s * s / 2) / 2))
    )


def test_walls_reflect_as_in_the_cosine_series():
    walk = np.cumsum(np.random.default_rng(0).normal(0, np.sqrt(2 * 0.2 * 0.2), 3000))
    x = np.abs((walk + 1) % 2 - 1)
    fit = bl.fit(bl.Model("0", "Q", domain=(0, 1)), bl.TimeSeries(x, dt=0.2), FP)
    k = np.pi * np.arange(1, 40)[:, None]
    modes = np.exp(-fit.estimates["Q"] * k * k * 0.2) * np.cos(k * x[:-1]) * np.cos(k * x[1:])
    assert fit.log_likelihood == pytest.approx(np.log(1 + 2 * modes.sum(axis=0)).sum(), abs=0.05)


@pytest.mark.parametrize(
    ("model", "truth", "n", "tau"),
    [
        (bl.Model.load("kleinhans"), {"a1": -1, "a2": 0, "a3": 0, "q0": 1, "q2": 0}, 10**5, 1),
        (WELL, TRUTH, 20_000, 0.5),
        (bl.Model("-a*sign(x)", "Q"), {"a": 1, "Q": 1}, 10_000, 0.5),
    ],
)
def test_the_truth_is_recovered_where_small_tau_misses_it(model, truth, n, tau, fit_anyway):
    data = bl.simulate(model, truth, n, tau, seed=1)
    fit, rough = bl.fit(model, data, FP), fit_anyway(model, data)
    assert ((fit.estimates - list(truth.values())).abs() < 3 * fit.std_errors).all()
    assert ((rough.estimates - list(truth.values())).abs() > 10 * rough.std_errors).any()
    assert bl.check(fit)["passed"].all()


@pytest.mark.parametrize("stage", ["split", "fine"])
def test_both_schemes_converge_at_fourth_order(stage, ou_path, monkeypatch):
    """Splitting in the substep; extrapolated finite volumes in the size of a cell."""
    data, theta = recording_of(bl.TimeSeries(ou_path(2000, dt=2), dt=2)), np.array([1.1, 0.9])
    decay, x = np.exp(-2.2), data.x[:, 0]
    exact = stats.norm.logpdf(x[1:], decay * x[:-1], np.sqrt(0.9 / 1.1 * (1 - decay**2))).sum()
    axis, errors, real = Axis.of(specification_of(OU).equation, data, theta), [], schemes.split_grid
    monkeypatch.setattr(grids, "ends_of", lambda axis, *_: axis.ends(99, 30))
    for halvings in (2, 3):

        def at_a_tenth(axis, ends, cells, squarings, extremes, halvings=halvings):
            return real(axis, ends, int(np.ceil(np.ptp(ends) / 0.1)), halvings, extremes)

        monkeypatch.setattr(schemes, "split_grid", at_a_tenth)
        arrays = grids.build(axis, data, np.array([2.0]), stage == "fine", 2 * halvings - 4)
        errors.append(
            likelihood._values(specification_of(OU).equation, arrays, theta[None])[0] - exact
        )
    print(f"order {np.log2(errors[0] / errors[1]):.2f}")  # shown by pytest -s
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("domain", [None, (-2.6, 2.7)])
def test_the_gradient_agrees_with_finite_differences(domain):
    model = bl.Model("a*x - b*x^3", "q0 + q2*x^2", domain=domain)
    maximum = result_of(bl.fit(model, bl.simulate(model, TRUTH, 2000, 0.5, seed=1), FP)).maximum
    assert ("splitting" in maximum.objective.statistics.description) == (domain is None)
    theta, h = maximum.theta + maximum.errors, 1e-3 * np.diag(maximum.errors)
    differences = (maximum.objective.values(theta + h) - maximum.objective.values(theta - h)) / 2e-3
    np.testing.assert_allclose(
        maximum.objective.gradients(theta[None])[1][0] * maximum.errors, differences, atol=1e-5
    )


@pytest.mark.slow
def test_the_samplers_work_unchanged(ou_fit, ou_posterior):
    fit = bl.fit(OU, ou_fit.data, FP)
    theirs = pm.sample(
        300,
        tune=150,
        chains=2,
        model=fit.pymc_model,
        random_seed=1,
        quiet=True,
        compute_convergence_checks=False,
    )
    for posterior in (bl.sample(fit, 1000, 2, seed=1, progressbar=False), theirs):
        for name, error in fit.std_errors.items():
            assert (
                abs(posterior.posterior[name].mean() - ou_posterior.posterior[name].mean())
                < 0.25 * error
            )


def test_a_grid_that_cannot_be_verified_raises_a_warning(ou_fit, monkeypatch):
    monkeypatch.setattr(likelihood, "TOLERANCE", 1e-14)
    monkeypatch.setattr(grids, "MAX_WORK", 1e7)
    with pytest.warns(bl.LangevinWarning, match="before its accuracy was verified"):
        bl.fit(OU, ou_fit.data, FP)


def test_what_is_not_supported_is_refused_by_name(ou_path):
    x = ou_path(5000, dt=0.1)
    with pytest.raises(bl.InputError, match="depends on t"):
        bl.fit(bl.Model("-g*x*t", "Q"), bl.TimeSeries(x, dt=0.1), FP)
    with pytest.raises(bl.InputError, match="outlier"):
        bl.fit(OU, bl.TimeSeries(np.append(x, 60), dt=0.1), FP)


def test_a_pole_of_the_drift_at_a_wall_gives_the_bessel_likelihood(ou_path):
    x = np.hypot(ou_path(4000, dt=0.3), ou_path(4000, dt=0.3, seed=1))
    model = bl.Model("a/x - k*x", "D", domain=(0, None))
    fit = bl.fit(model, bl.TimeSeries(x, dt=0.3), "fokker-planck")

    def loss(theta):
        a, k, d = theta
        unit, decay = -d * np.expm1(-0.6 * k) / k, np.exp(-0.6 * k)
        squares = stats.ncx2.logpdf(x[1:] ** 2 / unit, a / d + 1, x[:-1] ** 2 * decay / unit)
        return -(squares + np.log(2 * x[1:] / unit)).sum()

    best = optimize.minimize(loss, [1, 1, 1], method="Nelder-Mead")
    assert (abs(fit.estimates - best.x) < 0.1 * fit.std_errors).all()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.1)
