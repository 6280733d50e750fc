"""The level and the parameters, along the series and between trajectories."""

import ast
import json
import re

import numpy as np
import pytest
from scipy.signal import lfilter

import bayes_langevin as bl
from bayes_langevin.diagnostics.regression import regression_of
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.estimation.fit import result_of

DRIFT = "g*(m - x)"
VASICEK, AFFINE = bl.Model(DRIFT, "Q"), bl.Model("a - g*x", "Q")
T = np.arange(2000) * 0.1
LEVELS = {
    "has a trend": T / 50,
    "shifts near": 3.0 * (T > 120),
    "period of about 40": 1.5 * np.sin(2 * np.pi * T / 40),
}


@pytest.mark.parametrize("shape", LEVELS)
def test_a_moving_level_is_refused_and_the_term_that_is_named_mends_it(
    shape, ou_path, verdict, assert_mended
):
    data = bl.TimeSeries(ou_path(2000, 0.1) + LEVELS[shape], t=T + 1990)
    with pytest.warns(bl.LangevinWarning, match=f"Quote no interval.*{shape}.*g too low") as caught:
        fit = bl.fit(VASICEK, data, "exact")
    assert len(caught) == 1 and fit.estimates["g"] < 0.6
    assert list(bl.check(fit).index)[-1] == "stability"
    remedy = bl.check(fit).loc["stability", "remedy"]
    assert remedy in verdict(fit)
    term, start = re.search('Add "(.*?)"', remedy)[1], re.search("start=({.*?})", remedy)
    larger = bl.Model(f"{DRIFT} {term}", "Q")
    assert_mended(bl.fit(larger, data, "auto", start=start and json.loads(start[1])), g=1)


def test_a_wandering_level_points_to_the_hidden_level_that_mends_it(
    ou_path, fit_silently, assert_mended
):
    data = bl.TimeSeries(ou_path(5000, 0.1) + ou_path(5000, 0.1, 0.02, 0.06, seed=1), dt=0.1)
    row = bl.check(fit_silently(VASICEK, data, "exact")).loc["stability"]
    assert "wanders" in row["message"]
    term, drift, diffusion = re.findall('"(.*?)"', row["remedy"])
    bounds = ast.literal_eval(re.search("bounds=({.*?})", row["remedy"])[1])
    drifts, diffusions = {"x": f"{DRIFT} {term}", "h": drift}, {"x": "Q", "h": diffusion}
    larger = bl.Model(drifts, diffusions, observed=["x"], bounds=bounds)
    assert_mended(bl.fit(larger, data), g=1, Q=1 + 0.06)  # a sum has the diffusions of both parts


def test_the_bias_of_a_missing_term_is_what_least_squares_with_it_removes(ou_path, fit_silently):
    x = ou_path(2000, 0.1) + T / 50
    result = result_of(fit_silently(AFFINE, bl.TimeSeries(x, dt=0.1), "small-tau"))
    design = np.column_stack([np.ones(2000), -x, T])[:-1]
    (a, g, _), [squares], *_ = np.linalg.lstsq(design, np.diff(x) / 0.1)
    removed = result.maximum.theta - [a, g, squares / 1999 * 0.1 / 2]
    terms = regression_of(result, residuals_of(result)).add(0, T[:-1, None])
    assert terms.bias() == pytest.approx(removed, rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_residuals_of_a_sample_lose_only_their_mean(seed, ou_path, fit_silently):
    """The fit to the whole series leaves them a mean, and its level's regressor is a constant."""
    data = bl.TimeSeries(ou_path(20_000, 0.1, seed=seed), dt=0.1)
    result = result_of(fit_silently(AFFINE, data, "exact"))
    regression = regression_of(result, residuals_of(result, 1000))
    r = regression.residuals.values
    assert np.abs(regression.left - (r - r.mean())).max() < 0.02


@pytest.mark.parametrize("likelihood", ["small-tau", "binned", "fokker-planck", "kalman"])
def test_every_likelihood_sees_a_trend(likelihood, ou_path, fit_silently):
    noise = {"measurement_noise": 0.01} if likelihood == "kalman" else {}
    data = bl.TimeSeries(ou_path(1000, 0.1) + T[:1000] / 15, dt=0.1)
    fit = fit_silently(bl.Model("a - g*x", "Q", **noise), data, likelihood)
    assert "has a trend" in bl.check(fit).loc["stability", "message"]


def test_free_walks_are_not_accused_of_a_moving_level(fit_silently):
    """χ² alone accuses most. At 1%, more than 2 of 30 have a chance of 0.3%."""
    walks = np.random.default_rng(0).standard_normal((30, 500)).cumsum(axis=1)
    fits = [fit_silently(AFFINE, bl.TimeSeries(x, dt=1), "exact") for x in walks]
    assert sum(not bl.check(fit).loc["stability", "passed"] for fit in fits) <= 2


def test_a_change_is_said_first_with_its_place_and_the_estimates_of_both_parts(ou_path, verdict):
    kicks = np.random.default_rng(0).standard_normal(3000) * np.where(np.arange(3000) < 1800, 1, 2)
    x = lfilter([0.4], [1, -0.9], kicks)
    with pytest.warns(bl.LangevinWarning):
        fit = bl.fit(AFFINE, bl.TimeSeries(x, dt=0.1), "exact")
    pattern = r"Quote the robust interval\. The param.*? t = (\S+): Q from (\S+) to (\S+)\. The est"
    when, before, after = map(float, re.match(pattern, verdict(fit)).groups())
    assert when == pytest.approx(180, abs=8)
    split = round(when / 0.1)
    parts = (bl.TimeSeries(part, dt=0.1) for part in (x[: split + 1], x[split:]))
    assert [before, after] == pytest.approx(
        [bl.fit(AFFINE, part, "exact").estimates["Q"] for part in parts], rel=0.01
    )


def test_fit_warns_of_a_rate_that_changes(ou_path):
    first, second = ou_path(2000, 0.1, gamma=2), ou_path(2000, 0.1, gamma=0.5, seed=1)
    with pytest.warns(bl.LangevinWarning, match="parameters change.* g from"):
        bl.fit(AFFINE, bl.TimeSeries(np.r_[first, np.nan, second], dt=0.1), "exact")


def test_the_robust_interval_of_a_changing_rate_holds_both_of_its_averages(ou_path, fit_silently):
    """Rates of 2 and 0.5 average 0.8 by their information, and 1.25 in time."""
    first, second = ou_path(2000, 0.1, gamma=2), ou_path(2000, 0.1, gamma=0.5, seed=1)
    fit = fit_silently(AFFINE, bl.TimeSeries(np.r_[first, np.nan, second], dt=0.1), "exact")
    row = bl.intervals(fit, "recommended").loc["g"]
    assert 0.4 < row["lower"] < 0.8 and 1.25 < row["upper"] < 1.8


def test_the_treasury_yield_is_an_average_of_different_periods(measured, fit_silently, verdict):
    data = bl.read(measured("treasury.csv"), dt=1 / 252)
    said = verdict(fit_silently(bl.Model("a + b*x", sigma="s*x**g"), data))
    assert re.match(
        r"Quote the robust interval\. The parameters change.*: g from 1\.\d+ to 0\.", said
    )


def tracks(ou_path, count, n, **options):
    return np.array([ou_path(n, 0.1, seed=seed, **options) for seed in range(count)])


def test_tracks_with_levels_of_their_own_are_refused(ou_path):
    x = tracks(ou_path, 50, 100) + np.random.default_rng(50).normal(size=(50, 1))
    with pytest.warns(bl.LangevinWarning, match=r"own level.*g too low.*--vary m\)"):
        bl.fit(VASICEK, bl.TimeSeries.from_trajectories(x, dt=0.1), "exact")


@pytest.mark.parametrize(("sign", "said"), [(1, "has a trend"), (-1, "not alike in all")])
def test_trends_in_tracks_are_told_from_levels_of_their_own(sign, said, ou_path):
    x = tracks(ou_path, 6, 400) + np.outer(sign ** np.arange(6), np.linspace(-2, 2, 400))
    with pytest.warns(bl.LangevinWarning, match=f"Quote no interval.*{said}.*g too low"):
        bl.fit(VASICEK, bl.TimeSeries.from_trajectories(x, dt=0.1), "exact")


def test_a_few_free_walks_far_apart_are_not_accused_of_levels(fit_silently):
    """At 2%, more than 4 of 60 have a chance of 0.7%."""
    random, accused = np.random.default_rng(0), 0
    for _ in range(60):
        x = random.standard_normal((3, 100)).cumsum(axis=1) + random.normal(0, 100, (3, 1))
        fit = fit_silently(AFFINE, bl.TimeSeries.from_trajectories(x, dt=1), "exact")
        accused += "own level" in bl.check(fit).loc["stability", "message"]
    assert accused <= 4


def test_tracks_less_their_means_are_refused(ou_path):
    x = tracks(ou_path, 50, 40)
    data = bl.TimeSeries.from_trajectories(x - x.mean(axis=1, keepdims=True), dt=0.1)
    with pytest.warns(bl.LangevinWarning, match="own mean subtracted"):
        bl.fit(bl.Model("-g*x", "Q"), data, "exact")


def test_sensor_noise_on_short_tracks_is_not_taken_for_levels(ou_path, fit_silently, verdict):
    x = tracks(ou_path, 200, 10) + np.random.default_rng(200).normal(0, 0.3, (200, 10))
    fit = fit_silently(VASICEK, bl.TimeSeries.from_trajectories(x, dt=0.1), "exact")
    assert "measurement_noise" in verdict(fit)


def test_a_diffusion_that_differs_between_tracks_is_named(ou_path, fit_silently, verdict):
    q = np.linspace(0.4, 1.6, 30)
    x = tracks(ou_path, 30, 100) * np.sqrt(q)[:, None]
    fit = fit_silently(bl.Model("-g*x", "Q"), bl.TimeSeries.from_trajectories(x, dt=0.1), "exact")
    said = re.match(r"Quote the robust interval\. Q differs .*? about (\S+) ", verdict(fit))
    assert float(said[1]) == pytest.approx(q.std(), rel=0.25)


def test_tracks_that_move_together_are_mended_by_taking_off_their_mean_step(assert_mended):
    random, model = np.random.default_rng(0), bl.Model("0", "D")
    steps = random.normal(0, np.sqrt(2), (20, 100)) + random.normal(0, 1, 100)
    with pytest.warns(bl.LangevinWarning, match="move together.*mean step.*1/20 of"):
        bl.fit(model, bl.TimeSeries.from_trajectories(steps.cumsum(axis=1), dt=1))
    own = (steps - steps.mean(axis=0)).cumsum(axis=1)
    assert_mended(bl.fit(model, bl.TimeSeries.from_trajectories(own, dt=1)), D=1 - 1 / 20)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spread", [0, 3])
def test_short_noisy_tracks_have_levels_of_their_own_only_if_they_do(spread, seed, fit_silently):
    random, x = np.random.default_rng(seed), np.zeros((8, 2000))
    x[0], levels = random.normal(0, 0.8, 2000), random.normal(0, spread, 2000)
    for i in range(1, len(x)):
        x[i] = random.normal(0.99 * x[i - 1] + 0.01 * levels, 0.077)
    data = bl.TimeSeries.from_trajectories(list(random.normal(x, 0.077).T), dt=0.01)
    fit = fit_silently(bl.Model("-k*x", "D", measurement_noise="eps"), data)
    assert ("own level" in bl.check(fit).loc["stability", "message"]) == bool(spread)
