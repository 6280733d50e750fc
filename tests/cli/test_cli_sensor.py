import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_the_options_of_a_sensor_give_the_model_that_python_gives(tmp_path):
    equation = ("--drift", "x=v", "--drift", "v=-k*x-g*v", "--diffusion", "v=Q")
    sensor = ("--observed", "x", "--observed", "speed=2*v", "--exposure", "1/20")
    values = ("--param", "k=4", "--param", "g=1", "--param", "Q=1", "--dt", 0.1, "--n", 600)
    file, noise = tmp_path / "run.csv", "--measurement-noise"
    run(
        "simulate",
        *equation,
        *sensor,
        noise,
        "x=0.1,speed=0.3",
        *values,
        "--seed",
        1,
        "--out",
        file,
    )
    table = pd.read_csv(file).assign(error=np.full(600, 0.3))
    table.to_csv(file, index=False)
    columns = ("--column", "speed", "--column", "x", "--input", "error")
    options = (noise, "x=eps,speed=error", "--no-posterior", "--json", "--out", tmp_path / "out")
    printed = json.loads(run("fit", file, *columns, *equation, *sensor, *options).stdout)
    model = bl.Model(
        {"x": "v", "v": "-k*x - g*v"},
        {"v": "Q"},
        observed={"x": "x", "speed": "2*v"},
        measurement_noise={"x": "eps", "speed": 0.3},
        exposure=0.05,
    )
    fit = bl.fit(model, bl.TimeSeries(table[["x", "speed"]], dt=0.1))
    assert printed["log_likelihood"] == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert (tmp_path / "out" / "states.png").is_file()


def test_the_options_of_a_start_a_noise_and_an_input_give_the_model_that_python_gives(tmp_path):
    model = bl.Model(
        {"x": "v", "v": "u - k*x - g*v"},
        {"v": "Q"},
        observed=["x"],
        measurement_noise="maximum(eps, c*abs(u))",
        constants={"c": 0.01},
        inputs=["u"],
        initial={"x": ("maximum(x0, 0)", 0.1), "v": 0},
        interpolation="linear",
    )
    u, truth = np.sin(np.arange(400) / 7), {"k": 4, "g": 1, "Q": 1, "x0": 3, "eps": 0.1}
    data = bl.simulate(model, truth, dt=0.1, seed=0, inputs={"u": u})
    pd.DataFrame({"x": data.x, "u": u}).to_csv(tmp_path / "run.csv", index=False)
    options = [
        *("--drift", "x=v", "--drift", "v=u - k*x - g*v", "--diffusion", "v=Q", "--observed", "x"),
        *("--measurement-noise", "x=maximum(eps, c*abs(u))", "--constant", "c=0.01"),
        *("--initial", "x=maximum(x0, 0),0.1", "--initial", "v=0"),
        *("--column", "x", "--input", "u", "--interpolation", "linear", "--dt", 0.1),
    ]
    printed = run("fit", tmp_path / "run.csv", *options, "--no-posterior", "--json").stdout
    expected = bl.fit(model, data).log_likelihood
    assert json.loads(printed)["log_likelihood"] == pytest.approx(expected, abs=1e-6)


def test_regimes_go_through_the_command_and_its_report(tmp_path):
    model, file = ("--model", "ou", "--regimes", 2, "--switching", "Q"), tmp_path / "run.csv"
    truth = {"gamma": 0.1, "Q_1": 0.2, "Q_2": 1, "rate_12": 0.02, "rate_21": 0.03}
    values = [part for name, value in truth.items() for part in ("--param", f"{name}={value}")]
    run("simulate", *model, *values, "--n", 1500, "--dt", 1, "--seed", 0, "--out", file)
    run(
        "fit",
        file,
        *model,
        "--derive",
        "variance=Q/gamma",
        "--no-posterior",
        "--out",
        tmp_path / "results",
    )
    fit, _ = bl.load(next((tmp_path / "results").glob("*.nc")))
    assert ((fit.estimates - pd.Series(truth)).abs() / fit.std_errors).max() < 3.5
    page = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    assert "switches Q between 2 regimes" in page and "variance 2" in page
