import numpy as np
import pytest
from scipy.signal import lfilter

import bayes_langevin as bl
from bayes_langevin.diagnostics.short_record import short_record_of
from bayes_langevin.estimation.fit import result_of

AFFINE = bl.Model("a - g*x", "Q")


def walk(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n).cumsum()


def test_a_free_walk_has_the_quantiles_that_dickey_and_fuller_tabulated():
    """Without a trend from end to end, the fit at a rate of 0 is a free walk without drift."""
    x = walk(1000)
    fit = bl.fit(AFFINE, bl.TimeSeries(x - np.linspace(0, x[-1] - x[0], 1000), dt=1), "exact")
    result, distance = result_of(fit), -fit.estimates["g"] / fit.std_errors["g"]
    direction = result.maximum.basis[1] / fit.std_errors["g"]
    roots = short_record_of(result).signed_roots(direction, distance)
    assert np.quantile(roots, [0.025, 0.95, 0.975]) == pytest.approx([-0.24, 2.86, 3.12], abs=0.12)


@pytest.mark.slow
def test_free_walks_are_not_certified_to_have_a_restoring_force(fit_silently):
    """Of 30 intervals at 95%, fewer than 25 hold with a chance of 0.3%."""
    fits = [fit_silently(AFFINE, bl.TimeSeries(walk(100, s), dt=1), "exact") for s in range(30)]
    robust, profile = (
        sum(bl.intervals(fit, kind)["lower"]["g"] < 0 for fit in fits if not fit.warnings)
        for kind in ("recommended", "profile")
    )
    assert profile < 25 <= robust


def test_the_verdict_says_why_and_is_the_same_in_any_unit_and_form(ou_path, verdict):
    x = ou_path(500, 0.02)
    fit = bl.fit(AFFINE, bl.TimeSeries(x, dt=0.02), "exact")
    assert verdict(fit).startswith("Quote the robust interval. The series spans only about")
    other = bl.fit(bl.Model("g*(m - x)", sigma="s"), bl.TimeSeries(1e3 * x + 5e4, dt=2.0), "exact")
    ends = [bl.intervals(one, "recommended").loc["g", ["lower", "upper"]] for one in (fit, other)]
    assert 100 * ends[1]["upper"] == pytest.approx(ends[0]["upper"], rel=0.01)
    assert ends[0]["lower"] < bl.intervals(fit, "profile")["lower"]["g"]


def test_a_known_level_keeps_the_profile_unless_it_is_the_subtracted_mean(ou_path):
    x, model = ou_path(500, 0.02), bl.Model("-g*x", "Q")
    known, centred, fitted = (
        bl.intervals(bl.fit(m, bl.TimeSeries(y, dt=0.02), "exact"), "recommended").loc["g"]
        for m, y in ((model, x), (model, x - x.mean()), (AFFINE, x))
    )
    assert [known["kind"], centred["kind"]] == ["profile", "robust"]
    assert centred["lower"] == pytest.approx(fitted["lower"], abs=0.1)


@pytest.mark.parametrize(("n", "runs"), [(2000, 1), (20, 100)])
def test_many_relaxation_times_or_many_runs_keep_the_profile(n, runs, ou_path):
    data = bl.TimeSeries.from_trajectories([ou_path(n, 0.1, seed=s) for s in range(runs)], dt=0.1)
    assert set(bl.intervals(bl.fit(AFFINE, data, "exact"), "recommended")["kind"]) == {"profile"}


def test_the_filter_is_calibrated_like_the_exact_likelihood(ou_path):
    data = bl.TimeSeries(ou_path(500, 0.02), dt=0.02)
    exact = bl.fit(AFFINE, data, "exact")
    filtered = bl.fit(bl.Model("a - g*x", "Q", measurement_noise=0.001), data)
    ends = [bl.intervals(f, "recommended").loc["g", ["lower", "upper"]] for f in (exact, filtered)]
    assert list(ends[1]) == pytest.approx(list(ends[0]), abs=0.03)


def test_a_small_bias_of_the_step_is_taken_off_the_interval(verdict):
    x = lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], np.random.default_rng(0).normal(size=10_000))
    rough, exact = (
        bl.fit(bl.Model("-g*x", "Q"), bl.TimeSeries(x, dt=0.01), name) for name in (None, "exact")
    )
    assert "The step makes Q too low" in verdict(rough)
    ends = bl.intervals(rough, "recommended").loc["Q", ["lower", "upper"]]
    assert ends.mean() == pytest.approx(exact.estimates["Q"], abs=0.1 * exact.std_errors["Q"])
