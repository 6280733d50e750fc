import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app

TURBINE = bl.Model("-k*(x - c*wind)", "D", inputs=["wind"])
TRUTH = {"k": 1.0, "c": 50.0, "D": 200.0}
WIND = 8 + signal.lfilter([0.6], [1, -0.95], np.random.default_rng(0).normal(size=2000))


@pytest.fixture(scope="module")
def data():
    return bl.simulate(TURBINE, TRUTH, dt=0.1, seed=0, inputs={"wind": WIND})


@pytest.fixture(scope="module")
def fit(data):
    return bl.fit(TURBINE, data, "exact")


@pytest.fixture
def file(data, tmp_path):
    pd.DataFrame({"power": data.x, "wind": WIND}).to_csv(tmp_path / "turbine.csv", index=False)
    return tmp_path / "turbine.csv"


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_the_power_curve_and_its_band_follow_from_the_gain(fit):
    curve = bl.fixed_points(fit, inputs={"wind": [6, 9, 40]})
    assert list(curve["wind"]) == [6, 9, 40]
    np.testing.assert_allclose(curve["x"], fit.estimates["c"] * curve["wind"])
    np.testing.assert_allclose(curve["slope"], -fit.estimates["k"])
    width = 2 * 1.96 * fit.std_errors["c"] * curve["wind"]
    np.testing.assert_allclose(curve["upper"] - curve["lower"], width, rtol=0.1)


def test_the_landscape_holds_each_input_at_one_value(fit):
    k, c, d = fit.estimates
    table = bl.stationary_density(fit, inputs={"wind": 7})
    expected = stats.norm.pdf(table["x"], 7 * c, np.sqrt(d / k))
    np.testing.assert_allclose(table["density"], expected, atol=1e-6)
    with pytest.raises(bl.InputError, match="one value for each input"):
        bl.potential(fit, inputs={"wind": [7, 8]})
    with pytest.raises(bl.InputError, match="No value for the input wind"):
        bl.fixed_points(fit)


@pytest.mark.filterwarnings("ignore:The step is too coarse")
@pytest.mark.filterwarnings("ignore:.*since no interval of this fit does")
def test_a_plot_along_an_input_keeps_the_branches_of_a_fold_apart():
    model = bl.Model("a*x - x^3 + c*u", "Q", inputs=["u"])
    u = 0.8 * np.sin(np.arange(8000) / 300)
    fit = bl.fit(
        model, bl.simulate(model, {"a": 1, "c": 1, "Q": 0.2}, dt=0.01, seed=0, inputs={"u": u})
    )
    axis = bl.plot_landscape(fit, inputs={"u": np.linspace(-0.8, 0.8, 11)})[0]
    a, c, _ = fit.estimates
    branches = axis.lines[1:]
    assert len(branches) == 3
    for held, x in (line.get_xydata().T for line in branches):
        np.testing.assert_allclose(a * x - x**3 + c * held, 0, atol=1e-9)
        assert len(set(np.digitize(x, np.sqrt(a / 3) * np.array([-1, 1])))) == 1
    plt.close("all")


def test_bins_of_the_state_and_an_input_hold_the_mean_of_their_steps(data):
    edges = [[0, 400, 1000], [-10, 8, 30]]
    table = bl.nonparametric(data, edges, inputs=["wind"]).set_index(["x_left", "wind_left"])
    chosen = (data.x[:-1] >= 400) & (WIND[:-1] < 8)
    assert table.loc[(400, -10), "n"] == chosen.sum()
    assert table.loc[(400, -10), "drift"] == pytest.approx(np.diff(data.x)[chosen].mean() / 0.1)
    axes = bl.plot_nonparametric(table.reset_index())
    assert axes[0].get_xlabel() == "wind"
    plt.close("all")


def test_a_column_that_is_fitted_as_a_constant_is_named_and_nothing_is_quoted(file, tmp_path):
    model, data = bl.Model("-k*(x - 50*wind)", "D"), bl.read(file, "power", dt=0.1)
    with pytest.warns(bl.LangevinWarning) as caught:
        fit = bl.fit(model, data)
    assert "--input wind" in str(caught[0].message)
    with pytest.warns(bl.LangevinWarning):
        renamed = bl.fit(bl.Model("-k*(x - 50*level)", "D"), data)
    assert list(fit.estimates) == list(renamed.estimates)
    bl.save(tmp_path / "a.nc", fit)
    assert "wind is a column" in repr(bl.load(tmp_path / "a.nc")[0]).splitlines()[1]
    with pytest.raises(bl.FitError, match="--input wind"):
        bl.fit(bl.Model("-k*(x - c*wind)", "D"), data)


def test_thinning_warns_only_if_it_leaves_out_changes_of_an_input(data):
    with pytest.warns(bl.LangevinWarning, match="thinning left out values at which wind"):
        bl.fit(TURBINE, data.thin(4), "exact")
    stairs = bl.simulate(TURBINE, TRUTH, dt=0.1, seed=0, inputs={"wind": WIND[::4].repeat(4)})
    assert not bl.fit(TURBINE, stairs.thin(4), "exact").warnings


def test_a_saved_fit_predicts_paths_that_follow_the_input(fit, data, tmp_path):
    bl.save(tmp_path / "a.nc", fit, bl.sample(fit, seed=0, progressbar=False))
    loaded, posterior = bl.load(tmp_path / "a.nc")
    paths = bl.add_predictions(loaded, posterior, 10, seed=0).posterior_predictive["x"]
    scatter = (paths.values - data.x).std()
    assert scatter == pytest.approx(np.sqrt(2 * TRUTH["D"] / TRUTH["k"]), rel=0.15)
    pd.testing.assert_frame_equal(bl.check(loaded), bl.check(fit))


def test_a_model_without_the_input_is_tested_as_a_special_case(data):
    full = bl.Model("a - k*x + b*wind", "D", inputs=["wind"])
    with pytest.warns(bl.LangevinWarning):
        fits = {"free": bl.fit(bl.Model("a - k*x", "D"), data), "driven": bl.fit(full, data)}
    assert tuple(bl.compare_models(fits).loc["driven", ["nested", "lr_dof"]]) == ("free", 1)


@pytest.mark.slow
def test_the_command_simulates_and_fits_with_inputs(file, tmp_path):
    model = tmp_path / "model.toml"
    model.write_text('drift = "-k*(x - c*wind)"\ndiffusion = "D"\ninputs = ["wind"]\n')
    values = [part for name in TRUTH for part in ("--param", f"{name}={TRUTH[name]}")]
    made, out = tmp_path / "made.csv", tmp_path / "out"
    run(
        "simulate",
        "--model",
        model,
        *values,
        "--dt",
        0.1,
        "--input",
        f"wind={file}",
        "--seed",
        0,
        "--out",
        made,
    )
    np.testing.assert_allclose(pd.read_csv(made)[["x", "wind"]], pd.read_csv(file), rtol=1e-9)
    options = "--likelihood", "exact", "--no-posterior", "--json"
    from_file = json.loads(run("fit", made, "--model", model, *options, "--out", out).stdout)
    formulas = "--drift", "-k*(x - c*wind)", "--diffusion", "D", "--input", "wind"
    assert (
        json.loads(run("fit", made, *formulas, *options).stdout)["log_likelihood"]
        == from_file["log_likelihood"]
    )
    assert from_file["quote"] == "profile"
    assert (out / "response.png").is_file()
