import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_langevin as bl

OU = bl.Model.load("ou")
DT = 0.002


def quoted(fit):
    return bl.intervals(fit, "recommended")["kind"].iloc[0]


def test_ideal_data_get_the_profile(kicked_path):
    fit = bl.fit(OU, bl.TimeSeries(kicked_path("gaussian"), dt=DT))
    table = bl.intervals(fit, "recommended", 0.9)
    pd.testing.assert_frame_equal(table, bl.intervals(fit, "profile", 0.9).assign(kind="profile"))
    assert "Quote the profile" in repr(fit).splitlines()[1]


@pytest.mark.parametrize("kind", ["student", "jumps", "bursts"])
@pytest.mark.slow
def test_rough_noise_gets_robust_intervals_that_hold_and_no_alarm_of_memory(
    kind, kicked_path, fit_silently
):
    """Of 60 intervals at 95%, fewer than 52 hold with a chance of 0.3%."""
    fits = [
        fit_silently(OU, bl.TimeSeries(kicked_path(kind, 5000, seed=seed), dt=DT))
        for seed in range(60)
    ]
    sound = [fit for fit in fits if bl.check(fit).loc[["markov", "noise"], "passed"].all()]
    assert len(sound) >= 58
    rows = pd.DataFrame([bl.intervals(fit, "recommended").loc["Q"] for fit in sound])
    assert set(rows["kind"]) == {"robust"}
    assert ((rows.lower < 1) & (rows.upper > 1)).sum() >= 52
    assert "robust error" in repr(sound[0])


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("noisy", "measurement_noise"),
        ("rounded", "measurement_noise"),
        ("coloured", "hidden variable"),
        ("coarse", '"exact"'),
        ("cubic", "drift may have the wrong form"),
    ],
)
@pytest.mark.parametrize("kind", ["gaussian", "student"])
def test_a_biased_estimate_gets_no_interval_but_the_next_step(
    fault, remedy, kind, kicked_path, euler_path, fit_silently
):
    x, dt = kicked_path(kind, 20_000), DT
    if fault == "noisy":
        x += np.random.default_rng(1).normal(0, 0.025, len(x))
    elif fault == "rounded":
        x = np.round(x / 0.08) * 0.08
    elif fault == "coloured":
        x = lfilter([0.8], [1, -0.2], x)
    elif fault == "coarse":
        x, dt = kicked_path(kind, 10**6)[::100], 100 * DT
    else:
        x = euler_path(lambda x: 8 * (x - x**3), lambda x: 2.0, 0, 50_000, DT)
    fit = fit_silently(OU, bl.TimeSeries(x, dt=dt))
    with pytest.warns(bl.LangevinWarning, match=f"No interval is recommended.*{remedy}"):
        table = bl.intervals(fit, "recommended")
    assert set(table["kind"]) == {"none"}
    assert table[["lower", "upper"]].isna().all(axis=None)
    assert "Quote no interval" in repr(fit).splitlines()[1]


@pytest.mark.parametrize("trifle", ["tails", "zeros"])
def test_a_failed_check_that_moves_no_estimate_voids_nothing(trifle):
    random, n, dt = np.random.default_rng(0), 400_000, 1e-4
    kicks = random.standard_t(40, n)
    if trifle == "zeros":
        kicks = random.standard_normal(n) * (random.random(n) > 0.12)
    fit_data = bl.TimeSeries(np.cumsum(kicks) * np.sqrt(dt), dt=dt)
    fit = bl.fit(bl.Model("v", "Q"), fit_data)
    assert not bl.check(fit)["passed"].all()
    row = bl.intervals(fit, "recommended").loc["Q"]
    assert row.lower < (0.44 if trifle == "zeros" else 40 / 38 / 2) < row.upper


def test_a_step_is_weighed_against_the_errors_that_hold(kicked_path, fit_silently):
    """At this step the bias is 1.4 plain errors, and a small part of a robust one."""
    fit = fit_silently(OU, bl.TimeSeries(kicked_path("jumps", 10_000, dt=0.02), dt=0.02))
    assert not bl.check(fit).loc["step", "passed"]
    assert quoted(fit) == "robust"


def test_heavy_tails_in_a_short_series_get_no_interval(ou_path):
    x = ou_path(80)
    x[40:] += 1.5
    with pytest.warns(bl.LangevinWarning, match="Quote no interval"):
        fit = bl.fit(OU, bl.TimeSeries(x, dt=0.01), "exact")
    with pytest.warns(bl.LangevinWarning, match="need 120 transitions"):
        assert quoted(fit) == "none"


def test_wide_bins_void_a_binned_fit(ou_path, fit_silently):
    fit = fit_silently(OU, bl.TimeSeries(ou_path(200_000, 0.002), dt=0.002), "binned", bins=3)
    with pytest.warns(bl.LangevinWarning, match="No interval"):
        assert quoted(fit) == "none"


def test_kinds_are_checked(ou_fit):
    with pytest.raises(bl.InputError, match="needs a posterior"):
        bl.compare_intervals(ou_fit, kinds=["profile", "hdi"])
    with pytest.raises(bl.InputError, match="Did you mean 'robust'"):
        bl.compare_intervals(ou_fit, kinds=["robst"])
    with pytest.raises(bl.InputError, match="level or offset"):
        bl.intervals(ou_fit, "robust", offset=-2)


def test_a_level_that_may_move_is_said_and_allowed_for_even_without_the_series(
    ou_path, verdict, tmp_path, monkeypatch
):
    """The wandering grows until the test of the level comes near its threshold."""
    for height in np.arange(0.3, 2, 0.02):
        data = bl.TimeSeries(
            ou_path(2000, 0.1) + height * ou_path(2000, 0.1, 0.02, 0.02, seed=1), dt=0.1
        )
        fit = bl.fit(bl.Model("g*(m - x)", "Q"), data, "exact")
        if "may move" in verdict(fit):
            break
    assert verdict(fit).startswith("Quote the robust interval") and "may move" in verdict(fit)
    monkeypatch.setattr("bayes_langevin.storage.netcdf.MAX_VALUES", 100)
    bl.save(tmp_path / "fit.nc", fit)
    robust, profile = (bl.intervals(fit, kind).loc["g", "upper"] for kind in ("robust", "profile"))
    assert robust > profile + fit.std_errors["g"] / 2
    loaded = bl.intervals(bl.load(tmp_path / "fit.nc")[0], "recommended")
    assert loaded.loc["g", "upper"] == pytest.approx(robust)
