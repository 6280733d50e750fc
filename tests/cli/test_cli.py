import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app

SERIES = str(Path(__file__).parents[1] / "reference" / "ou.csv")
QUICK = ("--dt", "1/100", "--no-posterior")
OU_VALUES = ("--model", "ou", "--param", "gamma=1", "--param", "Q=1", "--dt", 0.1)


def run(*arguments, code=0, **options):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == code, result.output
    return result


def test_json_holds_the_reference_answers_and_nothing_else(reference):
    formulas = ("--drift", "-gamma*x", "--diffusion", "Q", "--likelihood", "exact")
    result = run("fit", SERIES, "--dt", 0.01, *formulas, "--seed", 1, "--json")
    printed, expected = json.loads(result.output), reference["exact"]
    assert printed["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-3)
    assert list(printed["intervals"]) == ["bpci", "calibrated", "profile", "hdi", "eti"]
    assert printed["intervals"]["bpci"]["Q"] == pytest.approx(
        expected["parameters"]["Q"]["bpci"], abs=1e-5
    )
    assert (printed["warnings"], printed["seed"]) == ([], 1)


def test_derived_quantities_are_in_the_json_the_terminal_and_the_folder(tmp_path):
    options = ("--dt", 0.01, "--time-unit", "s", "--model", "ou", "--derive", "sd=sqrt(variance)")
    options += ("--likelihood", "exact")
    found = json.loads(run("fit", SERIES, *options, "--seed", 1, "--json").output)
    lower, upper = found["intervals"]["profile"]["gamma"]
    time = found["derived"]["relaxation_time"]
    assert [time["lower"], time["upper"]] == pytest.approx([1 / upper, 1 / lower], rel=1e-4)
    assert time["posterior"] == pytest.approx([1 / upper, 1 / lower], rel=0.05)
    assert (time["kind"], time["unit"], found["derived"]["sd"]["unit"]) == ("profile", "s", "[x]")
    printed = run("fit", SERIES, *options, "--no-posterior", "--out", tmp_path).output
    assert "sqrt(variance)" in printed
    assert list(pd.read_csv(tmp_path / "derived.csv")["quantity"]) == list(found["derived"])
    assert r"\mbox{relaxation time}" in (tmp_path / "estimates.tex").read_text("utf-8")
    assert "Did you mean 'Q'" in run("fit", SERIES, *options, "--derive", "v=QQ", code=2).output


def test_options_that_change_a_files_equation_drop_its_derived_quantities():
    regimes = ("--regimes", 2, "--switching", "Q", "--param", "rate_12=1", "--param", "rate_21=1")
    values = ("--param", "gamma=1", "--param", "Q_1=1", "--param", "Q_2=3")
    printed = run("simulate", "--model", "ou", *regimes, *values, "--dt", 0.1, "-n", 20).stdout
    assert len(pd.read_csv(io.StringIO(printed))) == 20


def test_the_published_fit_is_printed_with_five_kinds_of_interval(measured):
    formulas = ("--drift", "a + b*x", "--sigma", "s*x**g")
    text = run(
        "fit",
        measured("irates.csv"),
        "--column",
        "r1",
        "--dt",
        0.0833333333,
        *formulas,
        "--seed",
        1,
    ).stdout
    for part in (
        "297 transitions",
        "-237.879",
        "1.4519",
        "1.4102",
        "calibrated",
        "hdi",
        "eti",
        "Quote",
        "markov",
    ):
        assert part in text


def test_the_report_is_self_contained_and_keeps_text_as_text(ou_path, tmp_path):
    name = "<script>[red]$x\x1b$</script>"
    pd.DataFrame({name: ou_path(500, dt=0.1)}).to_csv(tmp_path / "in.csv", index=False)
    out = tmp_path / "new" / "out"
    command = (
        "fit",
        tmp_path / "in.csv",
        "--dt",
        0.1,
        "--model",
        "ou",
        "--likelihood",
        "exact",
        "--out",
        out,
    )
    printed = run(*command, "--seed", 1).output
    assert "<script>[red]" in printed
    assert "\x1b" not in printed
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 10
    fit, posterior = bl.load(out / "result.nc")
    saved = pd.read_csv(out / "intervals.csv")
    np.testing.assert_allclose(saved["upper"], bl.compare_intervals(fit, posterior)["upper"])

    assert "--overwrite" in run(*command, code=2).stderr
    (out / "mine.txt").touch()
    run(*command, "--no-posterior", "--overwrite")
    assert (out / "mine.txt").exists()
    assert not (out / "trace.png").exists()


def test_a_simulation_can_be_piped_into_a_fit():
    values = {"k": 1, "omega": 3, "qx": 0.5, "qy": 1, "qxy": 0.3}
    given = [word for name, value in values.items() for word in ("--param", f"{name}={value}")]
    text = run(
        "simulate", "--model", "damped-rotation", *given, "--n", 4000, "--dt", 0.1, "--seed", 1
    ).stdout
    assert list(pd.read_csv(io.StringIO(text))) == ["t", "x", "y"]
    formulas = ("--drift", "x=-k*x - omega*y", "--drift", "y=omega*x - k*y")
    formulas += ("--diffusion", "x=qx", "--diffusion", "y=qy", "--diffusion", "x,y=qxy")
    options = (
        "--column",
        "y",
        "--column",
        "x",
        "--likelihood",
        "exact",
        "--no-posterior",
        "--json",
    )
    printed = json.loads(run("fit", "-", *formulas, *options, input=text).stdout)
    for name, value in values.items():
        assert abs(printed["estimates"][name] - value) < 4 * printed["std_errors"][name]


def test_warnings_reach_the_terminal_and_the_json():
    command = ("fit", SERIES, *QUICK, "--model", "ou", "--bound", "gamma=:1")
    assert "rests on its upper bound" in run(*command).stderr
    assert "rests on its upper bound" in json.loads(run(*command, "--json").output)["warnings"][0]


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("nonparametric", ("--bins", 9)),
        ("rolling", ("--model", "ou", "--window", 2000, "--step", 1000)),
    ],
)
def test_a_table_and_its_figure_are_written(command, options, tmp_path):
    assert "transitions" in run(command, SERIES, "--dt", 0.01, *options, "--out", tmp_path).stdout
    assert len(pd.read_csv(tmp_path / f"{command}.csv")) == 9
    assert (tmp_path / f"{command}.png").read_bytes().startswith(b"\x89PNG")


def test_a_listed_model_can_be_copied_and_used(tmp_path):
    assert "double-well" in run("models").stdout
    (tmp_path / "mine.toml").write_text(run("models", "ou").stdout, encoding="utf-8")
    assert "gamma" in run("fit", SERIES, *QUICK, "--model", tmp_path / "mine.toml").stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--model", "ou"), "dt"),
        (("--model", "ou", "--dt", "0"), "positive"),
        (("--model", "ou", "--dt", "fast"), "needs a number"),
        ((*QUICK, "--model", "uo"), "Unknown model"),
        ((*QUICK, "--diffusion", "Q"), "--model"),
        ((*QUICK, "--model", "ou", "--drift", "x"), "either"),
        ((*QUICK, "--drift", "2x", "--diffusion", "Q"), "2*x"),
        ((*QUICK, "--model", "ou", "--level", "95"), "0.95"),
        ((*QUICK, "--model", "ou", "--bound", "Q=3:1"), "crossed"),
        ((*QUICK, "--model", "ou", "--bound", "Q"), "NAME="),
        ((*QUICK, "--model", "cir"), "domain"),
        ((*QUICK, "--model", "ou", "--out", SERIES), "file is in the way"),
    ],
)
def test_bad_input_exits_with_two_and_names_the_cause(options, message):
    result = run("fit", SERIES, *options, code=2)
    assert message in result.stderr
    assert not result.stdout


def test_a_fit_that_cannot_be_trusted_exits_with_one():
    assert (
        "a, b" in run("fit", SERIES, *QUICK, "--drift", "-a*b*x", "--diffusion", "Q", code=1).stderr
    )


def test_bins_may_be_given_by_their_edges(tmp_path):
    run("nonparametric", SERIES, "--dt", "0.01", "--bins=-1,0,2", "--out", str(tmp_path))
    assert list(pd.read_csv(tmp_path / "nonparametric.csv")["x"]) == [-0.5, 1]


def test_a_count_may_be_written_with_an_exponent():
    plain = run("simulate", *OU_VALUES, "--n", 200, "--seed", 10).stdout
    assert run("simulate", *OU_VALUES, "--n", "2e2", "--seed", "1e1").stdout == plain
    windows = ("--model", "ou", "--window", "4e3", "--step", "1.0E3", "--thin", "2e0")
    assert "step 0.02" in run("rolling", SERIES, "--dt", 0.01, *windows).stdout
    for count in ("1.5", "1e-3", "1e999", "many"):
        assert "whole number" in run("simulate", *OU_VALUES, "--n", count, code=2).stderr


def test_the_sampler_gets_whole_numbers(monkeypatch):
    monkeypatch.setattr(bl, "sample", sample := Mock(return_value=None))
    counts = ("--draws", "1.5e3", "--chains", "2e0", "--seed", 2**62 + 1)
    run("fit", SERIES, "--dt", 0.01, "--model", "ou", *counts)
    assert repr(sample.call_args.args[1:]) == repr((1500, 2, 2**62 + 1))


@pytest.mark.parametrize(
    ("error", "code"), [(KeyboardInterrupt, 130), (MemoryError, 2)], ids=["Ctrl-C", "memory"]
)
@pytest.mark.parametrize(
    ("work", "command"),
    [
        ("sample", ("fit", SERIES, "--dt", 0.01, "--model", "ou")),
        ("nonparametric", ("nonparametric", SERIES, "--dt", 0.01)),
        ("rolling", ("rolling", SERIES, "--dt", 0.01, "--model", "ou", "--window", 5000)),
        ("simulate", ("simulate", *OU_VALUES)),
    ],
)
def test_work_that_is_cut_short_ends_in_one_line_and_leaves_nothing(
    work, command, error, code, tmp_path, monkeypatch
):
    monkeypatch.setattr(bl, work, Mock(side_effect=error))
    out = tmp_path / "x.csv" if work == "simulate" else tmp_path / "new" / "out"
    assert len(run(*command, "--out", out, code=code).stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def turned_into_another_error(*_, **__):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise SystemError("returned a result with an exception set") from None


def lost_in_a_finaliser(*_, **__):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    Doomed()
    for _ in range(1000):
        time.sleep(0.01)


@pytest.mark.parametrize("work", [turned_into_another_error, lost_in_a_finaliser])
def test_ctrl_c_stops_the_command_wherever_it_strikes(work, monkeypatch):
    monkeypatch.setattr(bl, "simulate", work)
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("simulate", *OU_VALUES, code=130).stderr == "Interrupted.\n"
    finally:
        signal.signal(signal.SIGINT, former)


def test_a_report_that_fails_leaves_the_earlier_one_whole(tmp_path, monkeypatch):
    command = ("fit", SERIES, *QUICK, "--out", tmp_path, "--overwrite", "--model")
    run(*command, "ou")
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    monkeypatch.setattr(Path, "write_bytes", Mock(side_effect=OSError(28, "No space left")))
    assert "No space left" in run(*command, "vasicek", code=2).stderr
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "command", [("fit", SERIES, *QUICK, "--model", "ou"), ("simulate", *OU_VALUES)]
)
def test_a_place_that_cannot_be_written_is_refused_before_the_work(command, tmp_path, monkeypatch):
    monkeypatch.setattr(bl, command[0], Mock(side_effect=AssertionError))
    monkeypatch.setattr(os, "open", Mock(side_effect=OSError(30, "Read-only file system")))
    message = run(*command, "--out", tmp_path / "out", code=2).stderr
    monkeypatch.undo()
    assert "Read-only" in message
    assert not list(tmp_path.iterdir())


def test_the_command_works_in_a_process_of_its_own_with_a_legacy_code_page(tmp_path):
    formulas = ("--drift", "-γ*x", "--diffusion", "Q", "--out", tmp_path)
    done = subprocess.run(
        [sys.executable, "-m", "bayes_langevin", "fit", SERIES, *QUICK, *formulas],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert "-gamma*x" in done.stdout.decode("cp1252")
    assert "-γ*x" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert bl.load(tmp_path / "result.nc")[0].model.parameters == ("γ", "Q")


def test_the_verdict_leads_the_terminal_the_json_and_the_report(kicked_path, tmp_path):
    np.savetxt(tmp_path / "bursts.csv", kicked_path("bursts", 3000))
    command = ("fit", tmp_path / "bursts.csv", "--dt", 0.002, "--model", "ou", "--seed", 1)
    printed = json.loads(run(*command, "--robust", "--json", "--out", tmp_path / "out").stdout)
    assert printed["quote"] == "robust"
    widths = {kind: np.ptp(ends["Q"]) for kind, ends in printed["intervals"].items()}
    assert widths["robust"] == pytest.approx(4.1 * printed["robust_errors"]["Q"], rel=0.05)
    assert widths["eti"] == pytest.approx(widths["robust"], rel=0.1)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert page.index("Quote the robust interval") < page.index("<dl>")
    text = run(*command, "--no-posterior", "--kind", "recommended").stdout
    assert "Quote the robust interval" in text.splitlines()[1]
    assert "bpci" not in text


def test_a_biased_fit_has_nothing_to_quote_until_auto_mends_it(ou_path, tmp_path):
    np.savetxt(tmp_path / "coarse.csv", ou_path(3000, dt=0.3))
    command = ("fit", tmp_path / "coarse.csv", "--dt", 0.3, "--model", "ou", "--no-posterior")
    assert json.loads(run(*command, "--json").stdout)["quote"] is None
    printed = json.loads(run(*command, "--json", "--likelihood", "auto").stdout)
    assert (printed["quote"], printed["likelihood"]) == ("profile", "exact")
    assert "small-tau makes" in printed["choice"]
