import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app
from bayes_langevin.report.plots import fonts

FIT = ("--model", "ou", "--likelihood", "exact", "--no-posterior", "--json")


def run(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.fixture(scope="module")
def x(ou_path):
    return np.round(ou_path(300, dt=0.2), 4)


@pytest.fixture(scope="module")
def expected(x):
    return bl.fit(bl.Model.load("ou"), bl.TimeSeries(x, dt=0.2), "exact").estimates.to_dict()


def test_a_transform_is_printed_and_saved(x, expected, tmp_path):
    pd.DataFrame({"price": np.exp(x)}).to_csv(path := tmp_path / "a.csv", index=False)
    printed = json.loads(run("fit", path, "--dt", 0.2, "--transform", "log(x)", *FIT).stdout)
    assert printed["estimates"] == pytest.approx(expected)
    assert "transform: log(x)" in printed["data"]
    fit = bl.fit(bl.Model.load("ou"), bl.read(path, dt=0.2, transform="log(x)"), "exact")
    bl.save(tmp_path / "run.nc", fit)
    assert repr(bl.load(tmp_path / "run.nc")[0].data) == repr(fit.data)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        (lambda i, v: f"{i / 5:6.1f}{v:7.4f}", ["--separator", "6,7"]),
        (lambda i, v: f"{i / 5}\t{v}", ["--separator", "tab", "--lines", "", 300]),
        (lambda i, v: f"{i % 7 * 5},{v}", ["--column", 1, "--time", "none", "--dt", 0.2]),
        (
            lambda i, v: f"{i % 12 + 1},{1990 + i // 12},{v}",
            ["--time", "1,0", "--dt", 0.2],
        ),
    ],
)
def test_the_options_of_the_layout_reach_the_reader(line, options, x, expected, tmp_path):
    (path := tmp_path / "a.txt").write_text("".join(f"{line(*row)}\n" for row in enumerate(x)))
    printed = json.loads(run("fit", path, *options, *FIT).stdout)
    assert printed["estimates"] == pytest.approx(expected)


def test_a_refusal_names_an_option_that_works(x, tmp_path):
    np.savetxt(path := tmp_path / "a.txt", x.reshape(3, 100).T)
    assert "--shape" in run("fit", path, "--dt", 0.2, *FIT, code=2).output
    printed = json.loads(run("fit", path, "--dt", 0.2, "--shape", "columns", *FIT).stdout)
    assert printed["n_transitions"] == 297


@pytest.mark.parametrize("has_font", [True, False])
def test_a_chinese_name_is_not_drawn_as_boxes(has_font, x, monkeypatch):
    """Matplotlib warns of each box that it draws, and warnings are errors here."""
    if not has_font:
        monkeypatch.setattr(fonts, "_family_with", lambda letters: None)
    axes = bl.plot_nonparametric(bl.nonparametric(bl.TimeSeries(x, dt=1, names="温度 (°C)"), 5))
    figure = plt.gcf()
    figure.canvas.draw()
    shown = ["WenDu (°C)", "温度 (°C)"][: 1 + has_font]
    assert np.ravel(axes)[0].get_xlabel() in shown
    plt.close(figure)


def test_a_letter_that_another_font_has_is_kept():
    figure, axis = plt.subplots()
    text = axis.set_xlabel("ℊ ⌓")  # in the STIX fonts, which come with Matplotlib
    fonts.make_legible(text)
    figure.canvas.draw()
    assert text.get_text() == "ℊ ⌓"
    plt.close(figure)


def test_where_and_several_ids_reach_the_reader(x, tmp_path):
    rows = np.arange(300)
    frame = pd.DataFrame({"movie": rows // 150, "track": rows // 75 % 2, "kind": "a=1", "x": x})
    pd.concat([frame, frame.assign(kind="b", x=-x)]).to_csv(path := tmp_path / "a.csv", index=False)
    options = (path, "--dt", 0.2, "--trajectory", "movie,track", *FIT)
    printed = json.loads(run("fit", *options, "--where", "kind=a=1").stdout)
    data = bl.TimeSeries.from_trajectories(x.reshape(4, 75), dt=0.2)
    expected = bl.fit(bl.Model.load("ou"), data, "exact").estimates.to_dict()
    assert printed["estimates"] == pytest.approx(expected)
    for wrong in ("kind", "kind!=b", "kind==b"):
        assert "NAME=VALUE" in run("fit", *options, "--where", wrong, code=2).output


@pytest.mark.parametrize(("header", "given"), [("", "u=2"), ("t,x,Wind speed", "u=Wind speed")])
def test_an_input_may_be_given_a_name(header, given, x, ou_path, tmp_path):
    u, path = np.round(ou_path(300, dt=0.2, seed=1), 4), tmp_path / "a.csv"
    np.savetxt(path, np.c_[np.arange(300) / 5, x, u], "%.4f", ",", header=header, comments="")
    formulas = ("--drift", "k*(c*u - x)", "--diffusion", "Q")
    printed = json.loads(run("fit", path, "--input", given, *formulas, *FIT[2:]).stdout)
    model = bl.Model("k*(c*u - x)", "Q", inputs=["u"])
    expected = bl.fit(model, bl.TimeSeries(x, dt=0.2, inputs={"u": u}), "exact")
    assert printed["estimates"] == pytest.approx(expected.estimates.to_dict())
