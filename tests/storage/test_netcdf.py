import json
import shutil
import warnings
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import bayes_langevin as bl
from bayes_langevin.storage import netcdf

KEPT = Path(__file__).parent / "format-1"
EXPECTED = {
    f"{path.parent.name}/{name}": expected
    for path in sorted(KEPT.parent.glob("format-*/expected.json"))
    for name, expected in json.loads(path.read_text()).items()
}


def test_a_loaded_fit_gives_the_same_intervals_and_draws(ou_fit, ou_posterior, tmp_path):
    bl.save(tmp_path / "run.nc", ou_fit, ou_posterior)
    fit, posterior = bl.load(tmp_path / "run.nc")
    assert repr(fit) == repr(ou_fit)
    assert posterior.equals(ou_posterior)
    assert bl.compare_intervals(fit, posterior).equals(bl.compare_intervals(ou_fit, ou_posterior))
    again = bl.sample(fit, seed=posterior.posterior.attrs["seed"], progressbar=False)
    assert again.posterior.equals(posterior.posterior)
    with az.from_netcdf(tmp_path / "run.nc") as opened:
        assert list(az.summary(opened).index) == ["gamma", "Q"]
        assert "pymc" in json.loads(opened.attrs["versions"])


@pytest.mark.parametrize(
    "case", ["small-tau", "binned", "function", "vector", "fokker-planck", "kalman"]
)
@pytest.mark.filterwarnings("ignore:.*since no interval of this fit does")
def test_every_kind_of_fit_survives(case, ou_path, tmp_path, fit_anyway):
    x, t = ou_path(2500, dt=0.05), np.cumsum(np.tile([0.05, 0.05, 0.05, 0.05, 0.06], 500))
    x[100] = np.nan
    options = {
        "bounds": {"γ": (0, None)},
        "priors": {"Q": "HalfNormal(2)"},
        "constants": {"c": 0.1},
    }
    model, likelihood = bl.Model("-γ*x + c", "Q", **options), case
    if case == "function":
        model, likelihood = bl.Model(lambda x, b, a: -a * pt.tanh(x) + b, sigma="s"), None
    elif case == "vector":
        model, likelihood = bl.Model.load("damped-rotation"), "exact"
        x = np.column_stack([x, ou_path(2500, dt=0.05, seed=1)])
    elif case == "kalman":
        model = bl.Model("-γ*x + c", "Q", measurement_noise="eps", **options)
        x += np.random.default_rng(1).normal(0, 0.2, len(x))
    fit = fit_anyway(model, bl.TimeSeries(x, t=t, time_unit="s"), likelihood)
    bl.save(tmp_path / "run.nc", fit)
    loaded, posterior = bl.load(tmp_path / "run.nc")
    assert posterior is None
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(model))
    pd.testing.assert_frame_equal(bl.intervals(loaded), bl.intervals(fit))
    pd.testing.assert_frame_equal(bl.check(loaded), bl.check(fit))


def test_a_series_too_long_to_save_still_gives_its_intervals(
    reference_series, tmp_path, monkeypatch
):
    monkeypatch.setattr(netcdf, "MAX_VALUES", 100)
    fit = bl.fit(bl.Model.load("kleinhans"), reference_series)
    bl.save(tmp_path / "run.nc", fit)
    loaded, _ = bl.load(tmp_path / "run.nc")
    assert bl.compare_intervals(loaded).equals(bl.compare_intervals(fit))
    with pytest.raises(bl.InputError, match="too long to be saved"):
        bl.check(loaded)


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.filterwarnings("ignore:.*since no interval of this fit does")
def test_files_of_each_format_open_for_good_and_can_be_sampled(name):
    """These files are never written again: a new format needs a migration."""
    expected = EXPECTED[name]
    fit, posterior = bl.load(KEPT.parent / f"{name}.nc")
    assert fit.log_likelihood == expected["log_likelihood"]
    assert fit.n_transitions == expected["n_transitions"]
    assert (posterior is not None) == name.endswith("/exact")
    for phrase in expected.get("prints", ()):
        assert phrase in repr(fit) + repr(fit.data)
    if "curves" in expected:
        table = bl.curves(fit, x=np.transpose(expected["curves"])[0])
        np.testing.assert_allclose(table, expected["curves"], atol=1e-4)
        return
    np.testing.assert_allclose(
        bl.intervals(fit, "profile")[["lower", "upper"]], expected["profile"], atol=1e-4
    )
    if "fokker-planck" not in name or name.endswith("1/fokker-planck"):  # each takes seconds
        with warnings.catch_warnings(action="ignore"):  # so few draws mix poorly
            drawn = bl.sample(fit, 60, 1, seed=1, tune=100, progressbar=False).posterior
        for parameter, (lower, upper) in zip(
            fit.model.parameters, expected["profile"], strict=True
        ):
            assert lower < drawn[parameter].median() < upper


def test_an_earlier_result_is_replaced_only_on_request(ou_fit, tmp_path):
    path = tmp_path / "run.nc"
    path.write_text("precious")
    with pytest.raises(bl.InputError, match="overwrite"):
        bl.save(path, ou_fit)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["precious"]
    bl.save(path, ou_fit, overwrite=True)
    assert bl.load(path)[0].log_likelihood == ou_fit.log_likelihood


def test_other_files_are_refused(ou_posterior, tmp_path):
    ou_posterior.to_netcdf(tmp_path / "draws.nc")
    (tmp_path / "cut.nc").write_bytes((KEPT / "exact.nc").read_bytes()[:5000])
    for name in ("draws.nc", "cut.nc"):
        with pytest.raises(bl.InputError, match="not a whole result"):
            bl.load(tmp_path / name)
    with h5netcdf.File(shutil.copy(KEPT / "exact.nc", tmp_path), "a") as file:
        file.attrs["bayes_langevin_format"] = 99
    with pytest.raises(bl.InputError, match="Upgrade"):
        bl.load(tmp_path / "exact.nc")


@pytest.mark.filterwarnings("ignore:Quote no interval")
def test_a_function_without_a_formula_is_not_saved_by_halves(reference_series, tmp_path):
    fit = bl.fit(bl.Model(lambda x, a: pt.switch(x > 0, -a, a), "Q"), reference_series)
    with pytest.raises(bl.InputError, match="cannot be saved"):
        bl.save(tmp_path / "run.nc", fit)
    assert not list(tmp_path.iterdir())
