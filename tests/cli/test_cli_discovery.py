import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app

SERIES = str(Path(__file__).parents[1] / "reference" / "ou.csv")


def run(*arguments, code=0):
    command = ["fit", *map(str, arguments), "--no-posterior"]
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_without_a_model_json_has_the_reference_fit_and_its_rivals(reference):
    printed = json.loads(run(SERIES, "--dt", 0.01, "--likelihood", "exact", "--json").stdout)
    assert printed["log_likelihood"] == pytest.approx(
        reference["exact"]["log_likelihood"], abs=1e-3
    )
    best, *rivals = printed["rivals"]
    assert (best["equation"], best["behind"]) == ("D1 = a1*x; D2 = q0", 0)
    assert rivals and all(rival["behind"] > 0 for rival in rivals)
    assert "optimistic" in printed["selection"][-1]


def test_the_terminal_the_report_and_the_saved_fit_tell_of_the_selection(tmp_path):
    printed = run(SERIES, "--dt", 0.01, "--out", tmp_path).stdout
    report = (tmp_path / "report.html").read_text("utf-8")
    for text in (printed, report):
        assert "D1 = a1*x; D2 = q0" in text
    for text in (printed, report, bl.load(tmp_path / "result.nc")[0].warnings[-1]):
        assert "selected from 11 candidates" in text


def test_a_period_gives_waves(tmp_path):
    model = bl.Model("-2*sin(x)", "0.2", period="2*pi")
    path = tmp_path / "angle.csv"
    path.write_text("\n".join(map(str, bl.simulate(model, {}, 3000, 0.01, seed=0, x0=0).x)))
    printed = json.loads(run(path, "--dt", 0.01, "--period", "2*pi", "--json").stdout)
    assert "sin(" in printed["rivals"][0]["equation"]


@pytest.mark.parametrize("option", [("--measurement-noise", "eps"), ("--bound", "a1=0:")])
def test_an_option_that_needs_a_model_is_refused_by_name(option):
    assert f"{option[0]} cannot be used" in run(SERIES, "--dt", 0.01, *option, code=2).output


@pytest.fixture(scope="module")
def forced(tmp_path_factory, ou_path):
    path = tmp_path_factory.mktemp("forced") / "forced.csv"
    np.savetxt(path, ou_path(1000, 0.1) + np.sin(np.pi * np.arange(1000) / 6))
    return path


def test_a_search_goes_on_to_larger_models_unless_told_not_to(forced):
    options = forced, "--dt", 0.1, "--likelihood", "small-tau", "--json"
    plain, extended = (json.loads(run(*options, *more).stdout) for more in (["--no-extend"], []))
    assert (plain["quote"], plain["extension"]) == (None, None)
    assert extended["quote"] == "profile" and not extended["warnings"]
    assert extended["in_words"].endswith("with a wave of 1.2 time units.")


def test_a_given_model_is_extended_on_request_and_its_file_can_be_fitted(forced, tmp_path):
    options = forced, "--dt", 0.1, "--json"
    found = json.loads(run(*options, "--model", "ou", "--extend").stdout)
    assert list(found["estimates"]) == ["gamma", "Q", "A1", "B1"]
    (tmp_path / "best.toml").write_text(found["extension"]["model_file"])
    again = json.loads(run(*options, "--model", tmp_path / "best.toml").stdout)
    assert again["log_likelihood"] == pytest.approx(found["log_likelihood"], abs=1e-3)
