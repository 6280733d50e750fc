"""No function stays silent where no interval holds, and bands follow a robust verdict."""

import re
import subprocess
import sys

import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.diagnostics import first_look

MODEL = bl.Model("g*(m - x)", "Q")


def noise(n, size):
    return np.random.default_rng(1).normal(0, size, n)


@pytest.fixture(scope="module")
def void(ou_path, fit_silently):
    return fit_silently(MODEL, bl.TimeSeries(ou_path(5000, 0.05) + noise(5000, 0.3), 0.05), "exact")


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: bl.fit(fit.model, fit.data, "exact"),
        bl.intervals,
        lambda fit: bl.intervals(fit, "robust"),
        lambda fit: bl.intervals(fit, "recommended"),
        lambda fit: bl.intervals(fit, offset=-2),
        bl.compare_intervals,
        bl.potential,
        bl.stationary_density,
        bl.fixed_points,
        lambda fit: bl.passage_time(fit, 0, 1),
        lambda fit: bl.sample(fit, seed=1, progressbar=False),
    ],
)
def test_each_function_warns_once_if_no_interval_holds(call, void):
    with pytest.warns(bl.LangevinWarning, match="measurement_noise") as caught:
        call(void)
    assert len(caught) == 1


def test_the_warning_is_saved_with_the_fit(void, tmp_path):
    bl.save(tmp_path / "fit.nc", void)
    assert bl.load(tmp_path / "fit.nc")[0].warnings == void.warnings != ()


@pytest.mark.parametrize("fault", ["trend", "steep trend", "noise", "hum", "spikes", "fills"])
def test_the_first_look_at_a_long_series_leads_to_the_warning(fault, ou_path):
    x, k = ou_path(200_000, 0.05), np.arange(200_000)
    if fault == "fills":
        x[5:-5:10] = (x[4:-6:10] + x[6:-4:10]) / 2
    else:
        x += {
            "trend": k / 200_000,
            "steep trend": k / 10_000,
            "noise": noise(200_000, 0.1),
            "hum": 0.3 * np.sin(0.2 * k),
            "spikes": 8.0 * (k % 2000 == 999),
        }[fault]
    with pytest.warns(bl.LangevinWarning, match="Quote no interval"):
        bl.fit(MODEL, bl.TimeSeries(x, dt=0.05), "exact")


@pytest.mark.parametrize("fault", ["noise", "hum", "stuck", "centres"])
def test_the_first_look_finds_what_is_too_weak_for_its_sample(fault, ou_path):
    x, k = ou_path(240_000, 0.1), np.arange(240_000)
    x += {
        "noise": noise(len(k), 0.06),
        "hum": 0.2 * np.sin(0.12 * k),
        "stuck": (x[100_000] - x) * (np.abs(k - 103_000) < 3000),
        "centres": noise(4000, 0.3).repeat(60),
    }[fault]
    runs = x.reshape(4000 if fault == "centres" else 1, -1)
    with pytest.warns(bl.LangevinWarning, match="Quote no interval"):
        bl.fit(MODEL, bl.TimeSeries.from_trajectories(runs, dt=0.1), "exact")


@pytest.mark.parametrize("drift", ["g*(m - x)", "v", "a - g*x"])
def test_a_sound_long_series_is_not_judged_by_fit(drift, ou_path, monkeypatch):
    monkeypatch.delattr(first_look, "refusal_of")
    x = ou_path(200_000, 0.05) if "m" in drift else noise(200_000, 1).cumsum()
    assert not bl.fit(bl.Model(drift, "Q"), bl.TimeSeries(x, dt=0.05), "exact").warnings


def test_a_density_band_is_as_wide_as_the_robust_interval(kicked_path, fit_silently):
    """The density at 0 is 1/√(2πV)."""
    data = bl.TimeSeries(kicked_path("bursts", dt=0.2), dt=0.2)
    fit = fit_silently(bl.Model("-g*x", "g*V"), data, "exact")
    row, density = bl.intervals(fit, "recommended").loc["V"], bl.stationary_density(fit)
    at_zero = density.iloc[density["x"].abs().argmin()]
    assert row["kind"] == "robust"
    assert at_zero["upper"] / at_zero["lower"] - 1 == pytest.approx(
        np.sqrt(row["upper"] / row["lower"]) - 1, rel=0.1
    )


@pytest.mark.filterwarnings("ignore:The mean|The estimate|The passage time is")
def test_a_start_far_outside_the_data_is_said(ou_path):
    fit = bl.fit(MODEL, bl.TimeSeries(ou_path(2000, 0.1, q=0.25) + np.log(100), dt=0.1), "exact")
    for call in (lambda: bl.passage_time(fit, 200, 100), lambda: bl.forecast(fit, 1, x0=200)):
        with pytest.warns(bl.LangevinWarning, match="far beyond its data: 200 lies outside"):
            call()


def test_unseen_sensor_noise_is_bounded_and_the_fit_that_is_named_settles_it(
    ou_path, fit_silently, verdict
):
    """Of 10 limits at 95% or more, fewer than 8 hold with a chance of 1%."""
    bounded = settled = 0
    for seed, errors in enumerate(noise((10, 100), 0.3), 2):
        data = bl.TimeSeries(ou_path(100, 0.1, seed=seed) + errors, dt=0.1)
        said = verdict(fit_silently(bl.Model("-g*x", "Q"), data, "exact"))
        assert "found no bias" not in said and 'measurement_noise="eps"' in said
        least = re.search(r"Sensor noise .*? as little as (\S+)\. ", said)
        bounded += float(least[1]) < 1 if least else "all of Q" in said or "no interval" in said
        noisy = fit_silently(bl.Model("-g*x", "Q", measurement_noise="eps"), data)
        row = bl.intervals(noisy, "profile").loc["Q"]
        settled += row["lower"] < 1 < row["upper"]
    assert min(bounded, settled) >= 8


def test_a_printed_verdict_of_a_closed_form_fit_loads_no_heavy_library():
    code = (
        "import sys, numpy as np, bayes_langevin as bl\n"
        "x = np.random.default_rng(0).normal(size=200).cumsum()\n"
        "repr(bl.fit(bl.Model('a - g*x', 'Q'), bl.TimeSeries(x, dt=1), 'exact'))\n"
        "assert not {'pymc', 'numba', 'scipy.stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("ignore:The step is too coarse")
def test_the_intervals_of_a_long_series_warn_without_running_the_checks(ou_path, monkeypatch):
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(ou_path(200_000, 0.05), dt=0.05))
    monkeypatch.delattr("bayes_langevin.diagnostics.findings._with_checks")
    with pytest.warns(bl.LangevinWarning, match="no interval of this fit does.*too coarse"):
        bl.intervals(fit)
