"""A program written against any release keeps working, and gets the same numbers.

Each reference/release-*.json is what this file printed when it was run as a script on that
release. A record lacks the parts that its release did not have, and is never written again.
"""

import inspect
import json
import re
import tempfile
import tomllib
import warnings
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from scipy.signal import lfilter
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app

RECORDS = {
    file.stem.removeprefix("release-"): json.loads(file.read_text(encoding="utf-8"))
    for file in sorted(Path(__file__).parent.glob("reference/release-*.json"))
}
MADE_BY_FUNCTIONS = ("Fit", "Region")  # their constructors are not public


def losses(then, now, where=""):
    """What has gone or changed. Dicts and sets may grow, and lists may grow at their end."""
    if where.endswith("/required"):
        return [f"{where}: {name} is new" for name in sorted(set(now) - set(then))]
    if isinstance(now, dict) and isinstance(then, dict):
        gone = [f"{where}/{key} has gone" for key in then if key not in now]
        kept = (losses(then[key], now[key], f"{where}/{key}") for key in then if key in now)
        return gone + [loss for part in kept for loss in part]
    if isinstance(now, set):
        return [f"{where}/{name} has gone" for name in then if name not in now]
    if now == f"{then}, repeatable":  # a flag may become so
        return []
    start = now[: len(then)] if isinstance(now, list) and isinstance(then, list) else now
    return [] if start == then else [f"{where} was {then!r}, and is {now!r}"]


def arguments_of(function):
    every = inspect.signature(function).parameters.values()
    named = [a for a in every if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    return {
        "by position": [a.name for a in named if a.kind != a.KEYWORD_ONLY],
        "by name": {a.name for a in named if a.kind != a.POSITIONAL_ONLY},
        "required": {a.name for a in named if a.default is a.empty},
        "defaults": {a.name: repr(a.default) for a in named if a.default is not a.empty},
    }


def members_of(kind):
    if issubclass(kind, Exception):
        return {"bases": {base.__name__ for base in kind.__mro__[1:]}}
    names = {*dir(kind), *(field.name for field in (fields(kind) if is_dataclass(kind) else ()))}
    names = {name for name in names if not name.startswith("_")}
    methods = {name for name in names if callable(getattr(kind, name, None))}
    if kind.__name__ not in MADE_BY_FUNCTIONS:
        methods |= {"__init__", "__len__"} & set(dir(kind))
    return {
        "attributes": names - methods,
        "methods": {name: arguments_of(getattr(kind, name)) for name in sorted(methods)},
    }


def names():
    public = {name: getattr(bl, name) for name in bl.__all__}
    return {
        name: members_of(thing) if inspect.isclass(thing) else arguments_of(thing)
        for name, thing in public.items()
    } | {"__version__": type(bl.__version__).__name__}


def flags():
    def of(command):
        return {
            "required": {option.opts[0] for option in command.params if option.required},
            "flags": {
                flag: f"{0 if getattr(option, 'is_flag', False) else option.nargs} value(s), "
                f"default {option.default!r}{', repeatable' * option.multiple}"
                for option in command.params
                for flag in (*option.opts, *option.secondary_opts)
            },
        }

    group = typer.main.get_command(app)
    return {"": of(group)} | {name: of(command) for name, command in group.commands.items()}


def path(drift, n, steps, seed, dimension=1):
    """By Euler's scheme with D2 = 1/2. The stream of `RandomState` is frozen for good."""
    random, substeps = np.random.RandomState(seed), 10
    taus, x = np.resize(steps, n), np.ones((n, dimension))
    for i, h in enumerate(taus[1:] / substeps, 1):
        x[i] = x[i - 1]
        for kick in random.standard_normal((substeps, dimension)):
            x[i] += drift(x[i]) * h + np.sqrt(h) * kick
    timing = {"dt": steps} if np.isscalar(steps) else {"t": np.cumsum(taus)}
    return x.squeeze(), timing


def series(drift=lambda x: -x, n=400, steps=0.1, dimension=1, noise=0.0):
    x, timing = path(drift, n, steps, 1, dimension)
    return bl.TimeSeries(x + noise * np.random.RandomState(2).standard_normal(x.shape), **timing)


def well(x):
    return x - x**3


def rotation(x):
    return np.array([-x[0] - 2 * x[1], 2 * x[0] - x[1]])


def shape_of(result):
    if isinstance(result, pd.Series):
        return {"name": result.name, "index": list(result.index.names)}
    if isinstance(result, pd.DataFrame):
        labelled = result.index.name is not None and result.index.dtype.kind not in "if"
        return {
            "columns": list(result.columns),
            "index": list(result.index.names),
            **({"rows": list(result.index)} if labelled else {}),
            **({"attrs": set(result.attrs)} if result.attrs else {}),
        }
    return {
        group: {
            "variables": {name: " ".join(array.dims) for name, array in part.data_vars.items()},
            "attrs": set(part.attrs) if group in ("/", "/posterior") else set(),
        }
        for group, part in result.to_dict().items()
    }


def results():
    data, plane, model = series(), series(rotation, dimension=2), bl.Model.load("ou")
    fit = bl.fit(model, data, "exact")
    posterior, joint = bl.sample(fit, 100, 2, seed=1, progressbar=False), bl.region(fit)
    returned = {
        "Fit.estimates": fit.estimates,
        "Fit.std_errors": fit.std_errors,
        "Fit.covariance": fit.covariance,
        "Fit.bounds": fit.bounds,
        "Region.outline": joint.outline("gamma", "Q"),
        **{f"intervals, {k}": bl.intervals(fit, k) for k in ("bpci", "calibrated", "profile")},
        "compare_intervals": bl.compare_intervals(fit),
        "compare_intervals, posterior": bl.compare_intervals(fit, posterior),
        "check": bl.check(fit),
        "compare_models": bl.compare_models({"ou": fit}),
        "compare_models, posteriors": bl.compare_models({"ou": fit}, {"ou": posterior}),
        "nonparametric": bl.nonparametric(data, 5),
        "nonparametric, direct": bl.nonparametric(data, 5, "direct"),
        "nonparametric, two variables": bl.nonparametric(plane, 3),
        "least_squares": bl.least_squares(model, data, 8),
        "rolling": bl.rolling(model, data, 300, 100, progressbar=False),
        "stationary_density": bl.stationary_density(fit),
        "potential": bl.potential(fit),
        "fixed_points": bl.fixed_points(fit),
        "sample": posterior,
        "add_log_likelihood": bl.add_log_likelihood(fit, posterior),
        "add_predictions": bl.add_predictions(fit, posterior, 2, seed=1),
    }
    return {name: shape_of(result) for name, result in returned.items()} | {
        "kinds of interval": list(returned["compare_intervals, posterior"]["kind"].unique()),
        "Fit.pymc_model": set(fit.pymc_model.named_vars),
        "stepwise_model": set(bl.stepwise_model(data, 4).named_vars),
    }


def tracks(n_tracks=6, n=60):
    runs = {f"run {seed}": path(lambda x: -x, n, 0.2, seed)[0] for seed in range(n_tracks)}
    return bl.TimeSeries.from_trajectories(runs, dt=0.2)


def jumping():
    random = np.random.RandomState(3)
    jumps = np.cumsum((random.random_sample(1500) < 0.03) * random.normal(0, 2, 1500))
    return bl.TimeSeries(series(n=1500, steps=0.02).x + jumps, dt=0.02)


def driven():
    x, u = series().x, np.repeat(np.random.RandomState(4).standard_normal(20), 20)
    response = lfilter([0, 1 - np.exp(-0.1)], [1, -np.exp(-0.1)], 2 * u)
    return bl.TimeSeries(x + response, dt=0.1, inputs={"u": u})


def turning(step):
    x = series(lambda x: 0.5 - np.sin(x), n=1000, steps=step).x
    return bl.TimeSeries(x % (2 * np.pi), dt=step)


def blurred():
    return bl.TimeSeries(series(n=4000, steps=0.02).x.reshape(-1, 10).mean(axis=1), dt=0.2)


def later_results():
    """Of the functions and arguments that came with 0.2."""
    data, model = series(), bl.Model.load("ou")
    fit, plane = bl.fit(model, data, "exact"), fit_of("exact, two variables")
    posterior = bl.sample(fit, 100, 2, seed=1, progressbar=False, robust=True)
    returned = {
        "Fit.robust_errors": fit.robust_errors,
        **{f"intervals, {k}": bl.intervals(fit, k) for k in ("robust", "recommended")},
        "compare_intervals, kinds": bl.compare_intervals(fit, kinds=["profile", "robust"]),
        "forecast": bl.forecast(fit, 0.3, seed=1),
        "forecast, two variables": bl.forecast(plane, 0.3, seed=1),
        "passage_time": bl.passage_time(fit, 0, 1),
        "states": bl.states(fit_of("kalman")),
        "states, jumps": bl.states(fit_of("small-tau, jumps")),
        "states, trajectories": bl.states(fit_of("exact, trajectories")),
        "sample, robust": posterior,
        "add_predictions, one step": bl.add_predictions(fit, posterior, seed=1, one_step=True),
    }
    population = bl.hierarchical_model(model, tracks(), ["gamma"], "exact")
    return {name: shape_of(result) for name, result in returned.items()} | {
        "passage_time, labels": list(returned["passage_time"].index),
        "discover": next(iter(bl.discover(series(n=2000)))),
        "hierarchical_model": set(population.named_vars),
        "hierarchical_model, dimensions": {
            name: " ".join(dims) for name, dims in population.named_vars_to_dims.items()
        },
    }


def switching():
    is_wild = np.arange(600) // 100 % 2
    return bl.TimeSeries(np.cumsum(np.random.RandomState(5).normal(0, 1 + 2 * is_wild)), dt=1)


def results_since_0_3():
    fit = fit_of("exact")
    returned = {
        "curves": bl.curves(fit),
        "derived": bl.derived(fit, {"variance": "Q/gamma"}),
        "states, regimes": bl.states(fit_of("hidden-markov, regimes")),
    }
    return {name: shape_of(result) for name, result in returned.items()} | {
        "extend": list(bl.extend(fit))
    }


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def keys_of(value):
    if isinstance(value, dict):
        return {key: keys_of(item) for key, item in value.items()}
    return type(value).__name__


def files_in(folder):
    """The header of each table, and the first bytes of the other files."""
    return {
        file.name: list(pd.read_csv(file)) if file.suffix == ".csv" else file.read_bytes()[:4].hex()
        for file in sorted(folder.iterdir())
    }


def command():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "x.csv", series().x, header="x", comments="")
        data, model = (folder / "x.csv", "--dt", 0.1), ("--model", "ou")
        sampling = ("--likelihood", "exact", "--draws", 100, "--chains", 2, "--seed", 1)
        values = ("--param", "gamma=1", "--param", "Q=1", "--dt", 0.1, "-n", 10)
        outputs = {name: folder / name for name in ("fit", "nonparametric", "rolling", "simulate")}
        outputs["simulate"].mkdir()
        runs = {
            "fit": run("fit", *data, *model, *sampling, "--json", "--out", outputs["fit"]),
            "nonparametric": run("nonparametric", *data, "--out", outputs["nonparametric"]),
            "rolling": run("rolling", *data, *model, "--window", 380, "--out", outputs["rolling"]),
            "simulate": run("simulate", *model, *values, "--out", outputs["simulate"] / "x.csv"),
            "models": run("models"),
            "--version": run("--version"),
            "--help": run("--help"),
            "a warning": run("fit", *data, *model, "--bound", "gamma=:0.1", "--no-posterior"),
            "a fit that fails": run("fit", *data, "--drift", "-a*b*x", "--diffusion", "Q"),
            "bad input": run("fit", *data, "--model", "none"),
            "a count that is none": run("simulate", *model, *values, "-n", 1.5),
            "an unknown flag": run("fit", "--none"),
            "results in the way": run("nonparametric", *data, "--out", outputs["nonparametric"]),
        }
        return {
            "exit codes": {case: result.exit_code for case, result in runs.items()},
            "json": keys_of(json.loads(runs["fit"].stdout)),
            "files": {name: files_in(place) for name, place in outputs.items()},
        }


def later_command():
    """The commands and options that came with 0.2."""
    with tempfile.TemporaryDirectory() as name:
        folder, population = Path(name), tracks()
        np.savetxt(folder / "x.csv", series(n=2000).x, header="x", comments="")
        x = population.x[np.isfinite(population.x)]
        pd.DataFrame({"id": np.arange(len(x)) // 60, "x": x}).to_csv(
            folder / "runs.csv", index=False
        )
        single = ("fit", folder / "x.csv", "--dt", 0.1, "--no-posterior")
        several = ("fit", folder / "runs.csv", "--dt", 0.2, "--trajectory", "id", "--model", "ou")
        sampling = ("--likelihood", "exact", "--draws", 100, "--chains", 2, "--seed", 1)
        outputs = {name: folder / name for name in ("search", "forecast", "population")}
        commands = {
            "search": single,
            "forecast": ("forecast", outputs["search"], "--horizon", 0.3, "--seed", 1),
            "population": (*several, *sampling, "--vary", "gamma"),
        }
        runs = {k: run(*words, "--json", "--out", outputs[k]) for k, words in commands.items()}
        printed = {name: json.loads(result.stdout) for name, result in runs.items()}
        runs["no result to forecast from"] = run("forecast", folder / "none", "--horizon", 1)
        runs["an unknown name to vary"] = run(*several, "--vary", "none")
        return {
            "exit codes": {case: result.exit_code for case, result in runs.items()},
            "json": {name: keys_of(value) for name, value in printed.items()},
            "json of a rival": keys_of(printed["search"]["rivals"][0]),
            "files": {name: files_in(place) for name, place in outputs.items()},
        }


def model_files():
    bundled = re.findall(r"^([a-z-]+)  ", run("models").stdout, re.MULTILINE)
    tables = {name: tomllib.loads(run("models", name).stdout) for name in bundled}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "model.toml")).write_text("none = 1")
        refusal = run("simulate", "--model", file, "--dt", 1).stderr
    return {
        "keys": set(re.findall(r"\w+", refusal.partition("Choose from:")[2])),
        "bundled": {
            name: {key: str(value) for key, value in table.items() if key != "description"}
            | {"parameters": " ".join(bl.Model.load(name).parameters)}
            for name, table in tables.items()
        },
    }


PARTS = (
    names,
    flags,
    results,
    later_results,
    results_since_0_3,
    command,
    later_command,
    model_files,
)
INTERFACE = {part.__name__: cache(part) for part in PARTS}

OU = {"drift": "-gamma*x", "diffusion": "Q"}
WELL = {"drift": "a*x - b*x^3", "diffusion": "Q"}
PLANE = {"drift": {"x": "-k*x - w*y", "y": "w*x - k*y"}, "diffusion": {"x": "Q", "y": "Q"}}
WALL = {"drift": "-gamma*x", "diffusion": "Q", "domain": (0, None)}
ANGLE = {"drift": "w - K*sin(x)", "diffusion": "Q", "period": "2*pi"}
HIDDEN = PLANE | {"observed": ["x"], "bounds": {"w": (0, None)}}
JUMPS = {"rate": "lam", "size": "z"}
NOISY, UNEVEN = {"measurement_noise": "eps"}, (0.2, 0.5, 0.3)
FITS = {
    "small-tau": (WELL, lambda: series(well, steps=0.02)),
    "small-tau, two variables": (PLANE, lambda: series(rotation, steps=0.02, dimension=2)),
    "binned": (OU, lambda: series(n=2000, steps=0.02)),
    "exact": (OU, lambda: series(steps=0.5)),
    "exact, uneven": (OU, lambda: series(steps=UNEVEN)),
    "exact, two variables": (PLANE, lambda: series(rotation, dimension=2)),
    "fokker-planck": (WELL, lambda: series(well, steps=0.5)),
    "fokker-planck, uneven": (WELL, lambda: series(well, steps=UNEVEN)),
    "fokker-planck, wall": (WALL, lambda: bl.TimeSeries(np.abs(series(steps=0.3).x), dt=0.3)),
    "kalman": (OU | NOISY, lambda: series(noise=0.3)),
    "kalman, nonlinear": (WELL | NOISY, lambda: series(well, steps=0.05, noise=0.1)),
    "small-tau, jumps": ({"drift": "0", "diffusion": "Q", "jumps": JUMPS}, jumping),
    "small-tau, angle": (ANGLE, lambda: turning(0.02)),
    "exact, trajectories": (OU, tracks),
    "exact, input": ({"drift": "k*(g*u - x)", "diffusion": "Q", "inputs": ["u"]}, driven),
    "fokker-planck, angle": (ANGLE, lambda: turning(0.5)),
    "kalman, hidden": (HIDDEN, lambda: bl.TimeSeries(series(rotation, dimension=2).x[:, 0], 0.1)),
    "kalman, exposure": (OU | {"exposure": 0.2}, blurred),
    "kalman, given start": (OU | NOISY | {"initial": {"x": 1}}, lambda: series(noise=0.3)),
    "hidden-markov, regimes": ({"drift": "0", "diffusion": "Q", "regimes": 2}, switching),
    "auto": (WELL, lambda: series(well, steps=0.3)),
}


@cache
def fit_of(case):
    model, data = FITS[case]
    return bl.fit(bl.Model(**model), data(), case.partition(",")[0])


def numbers(case):
    fit = fit_of(case)
    return {
        "estimates": list(fit.estimates),
        "std_errors": list(fit.std_errors),
        "log_likelihood": fit.log_likelihood,
    }


def conclusions(case):
    """What a user would quote from the fit."""
    fit = fit_of(case)
    ends = {kind: bl.intervals(fit, kind)[["lower", "upper"]] for kind in ("bpci", "profile")}
    return {
        "likelihood": fit.likelihood,
        "quote": bl.intervals(fit, "recommended")["kind"].iloc[0],
        "passed": bl.check(fit)["passed"].to_dict(),
        "robust_errors": list(fit.robust_errors),
        "intervals": {kind: list(table.to_numpy().ravel()) for kind, table in ends.items()},
    }


CORRECTED_TO_ROBUST = {
    ("0.2", case) for case in ("small-tau", "small-tau, two variables", "binned")
}
"""The step biases their Q by 0.5 to 0.6 standard errors, so the profile that the release quoted
holds it in under 92% of such series. The robust interval allows for that bias."""


def recorded(key):
    return [(release, case) for release, record in RECORDS.items() for case in record.get(key, ())]


@pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")
@pytest.mark.parametrize(
    ("release", "part"), [(r, part) for r in RECORDS for part in INTERFACE if part in RECORDS[r]]
)
def test_nothing_public_has_gone_or_moved(release, part):
    assert losses(RECORDS[release][part], INTERFACE[part](), part) == []


@pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")
@pytest.mark.parametrize(("release", "case"), recorded("numbers"))
def test_a_fit_gives_the_numbers_of_the_release(release, case):
    then, now = RECORDS[release]["numbers"][case], numbers(case)
    moved = np.subtract(now["estimates"], then["estimates"]) / then["std_errors"]
    assert np.abs(moved).max() < 1e-3
    assert now["std_errors"] == pytest.approx(then["std_errors"], rel=1e-3)
    assert now["log_likelihood"] == pytest.approx(then["log_likelihood"], abs=1e-3)


@pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")
@pytest.mark.parametrize(("release", "case"), recorded("conclusions"))
def test_a_fit_gives_the_verdict_and_the_intervals_of_the_release(release, case):
    then, now = RECORDS[release]["conclusions"][case], conclusions(case)
    if (release, case) in CORRECTED_TO_ROBUST:
        assert then["quote"] == "profile"
        then = then | {"quote": "robust"}
    assert losses({key: then[key] for key in ("likelihood", "quote", "passed")}, now) == []
    assert now["robust_errors"] == pytest.approx(then["robust_errors"], rel=0.01)
    errors = np.repeat(RECORDS[release]["numbers"][case]["std_errors"], 2)
    for kind, ends in then["intervals"].items():
        assert np.abs(np.subtract(now["intervals"][kind], ends) / errors).max() < 0.01


@pytest.mark.parametrize(
    ("changed", "is_loss"),
    [
        (lambda a, b=1, *, c=2: None, False),
        (lambda a, b=1, new=0, *, other=0, c=2: None, False),
        (lambda a=0, b=1, c=2: None, False),
        (lambda a, b=1: None, True),
        (lambda a, new=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, /, b=1, *, c=2: None, True),
        (lambda a, b=3, *, c=2: None, True),
        (lambda a, b=1, *, c=2, new: None, True),
    ],
)
def test_an_argument_may_be_added_but_not_moved_or_changed(changed, is_loss):
    then = json.loads(json.dumps(arguments_of(lambda a, b=1, *, c=2: None), default=sorted))
    assert bool(losses(then, arguments_of(changed))) == is_loss


@pytest.mark.parametrize(("columns", "is_loss"), [("abc", False), ("acb", True), ("a", True)])
def test_a_column_may_be_added_only_at_the_end(columns, is_loss):
    then, now = (shape_of(pd.DataFrame(columns=list(names))) for names in ("ab", columns))
    assert bool(losses(then, now)) == is_loss


if __name__ == "__main__":
    warnings.simplefilter("ignore", bl.LangevinWarning)
    record = {name: part() for name, part in INTERFACE.items()}
    record["numbers"] = {case: numbers(case) for case in FITS}
    record["conclusions"] = {case: conclusions(case) for case in FITS}
    text = json.dumps(record, indent=1, default=sorted)
    print(re.sub(r"\[\n[^][{}]*\]", lambda items: json.dumps(json.loads(items[0])), text))
