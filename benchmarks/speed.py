"""Speed against other packages and against size, as ratios from one run.

Give the names of functions below to run only those.
"""

import itertools
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from common import Rows, ou_path, print_head, print_row, row, timed, within
from discovery_study import searches
from forecast_speed import forecasts
from hidden_markov_speed import hidden_chains, volatility_forecasts
from hidden_speed import costly_posteriors, filters, inertial_wells
from jump_speed import jump_errors, jumps
from population_speed import filtered_population, populations
from reading_speed import reading
from smooth_speed import smooth_curves

import bayes_langevin as bl

DT = 0.01
MODEL = bl.Model.load("kleinhans")


def bins() -> Rows:
    x = ou_path(10**7)
    ours, table = timed(lambda: bl.nonparametric(bl.TimeSeries(x, dt=DT), 100), 15)
    theirs, (places, (_, diffusion)) = timed(lambda: peers.kramersmoyal_bins(x, DT))
    middle = table[table["x"].abs() < 2]
    gap = np.abs(np.interp(middle["x"], places, diffusion) / middle["diffusion"] - 1).mean()
    agreement = f"D2 to {gap:.1%}" + ("" if gap < 0.02 else " **DISAGREE**")
    yield row("`nonparametric`, 100 bins, N = 10⁷", ours, "kramersmoyal", theirs, agreement)


def fit_with_intervals(x: np.ndarray) -> bl.Fit:
    fit = bl.fit(MODEL, bl.TimeSeries(x, dt=DT))
    bl.intervals(fit)
    return fit


def fits() -> Rows:
    for n, size in ((10**6, "10⁶"), (10**4, "10⁴")):
        x, work = ou_path(n), f"`fit` and BpCIs with ν, N = {size}"
        ours, fit = timed(partial(fit_with_intervals, x), 15)
        theirs, values = timed(partial(peers.pymle_fit, x, DT), 3)
        agreement = within(values, fit, 0.5)
        alone, _ = timed(lambda x=x: bl.fit(MODEL, bl.TimeSeries(x, dt=DT)), 15)
        yield row(f"`fit`, N = {size}", alone, "pymle-diffusion", theirs, agreement)
        yield row(work, ours, "pymle-diffusion", theirs, agreement)
        # Its diffusion is a plain mean square, which exceeds the MLE by τ D1²/2: compare the drift.
        theirs, values = timed(partial(peers.sfi_fit, x, DT), 3)
        values[3:] = fit.estimates.iloc[3:]
        yield row(
            work, ours, "StochasticForceInference", theirs, "drift to " + within(values, fit, 0.5)
        )


def least_ess(posterior: Any) -> float:
    import arviz as az

    return min(az.ess(posterior, var_names=list(MODEL.parameters)).values()).item()


def sampling() -> Rows:
    import nutpie

    x = ou_path(10**5)
    fit, compiled = bl.fit(MODEL, bl.TimeSeries(x, dt=DT)), peers.euler_maruyama(x, DT)
    ours, mine = timed(lambda: bl.sample(fit, seed=1, progressbar=False))
    theirs, other = timed(
        lambda: nutpie.sample(compiled, chains=4, draws=1000, seed=1, progress_bar=False), 1
    )
    ours, theirs = ours / least_ess(mine), theirs / least_ess(other)
    shift = [
        (other.posterior[p].mean() - mine.posterior[p].mean()).item() for p in MODEL.parameters
    ]
    agreement = "means to " + within(fit.estimates + shift, fit, 0.2)
    yield row(
        "1,000 effective draws, N = 10⁵",
        1000 * ours,
        "`pm.EulerMaruyama`",
        1000 * theirs,
        agreement,
    )

    small, large = (bl.fit(MODEL, bl.TimeSeries(ou_path(n), dt=DT)) for n in (10**4, 10**8))
    theirs, _ = timed(lambda: bl.sample(small, seed=1, progressbar=False))
    ours, drawn = timed(lambda: bl.sample(large, seed=1, progressbar=False))
    agreement = "mean to MLE " + within(
        [drawn.posterior[p].mean().item() for p in MODEL.parameters], large, 0.2
    )
    yield row("`sample`, N = 10⁸", ours, "N = 10⁴", theirs, agreement, faster=False)


def fokker_planck() -> Rows:
    def work(x: np.ndarray) -> bl.Fit:
        return bl.fit(MODEL, bl.TimeSeries(x, dt=0.5), "fokker-planck")

    (theirs, _), (ours, fit) = (timed(partial(work, ou_path(n, 0.5)), 3) for n in (10**4, 10**6))
    agreement = "truth to " + within([-1, 0, 0, 1, 0], fit, 3.5)
    yield row(
        "`fokker-planck` fit, τ = 0.5, N = 10⁶", ours, "N = 10⁴", theirs, agreement, faster=False
    )


def command() -> Rows:
    run, fresh = partial(subprocess.run, check=True, capture_output=True), itertools.count(1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "series.csv"
        pd.DataFrame({"x": ou_path(10**4)}).to_csv(path, index=False)
        fit = [sys.executable, "-m", "bayes_langevin", "fit", path, "--dt", str(DT)]
        fit += ["--diffusion", "q0 + q2*x^2", "--drift"]

        def with_new_formula(*options: str) -> int:
            divisor = next(fresh)
            run([*fit, f"a1*x + a2*x^2 + a3*x^3/{divisor}", *options])
            return divisor

        bare, _ = timed(lambda: with_new_formula("--no-posterior"))
        whole, divisor = timed(lambda: with_new_formula("--out", folder, "--overwrite"))
        written = pd.read_csv(Path(folder) / "estimates.csv", index_col="parameter")["estimate"]
    theirs, _ = timed(lambda: run([sys.executable, "-c", "import pymc"]))
    written["a3"] /= divisor
    expected = bl.fit(MODEL, bl.TimeSeries(ou_path(10**4), dt=DT))
    agreement = "`fit` to " + within(written, expected, 1e-3)
    for work, ours, agreed in (
        ("the command, 10⁴ rows, a new formula", bare, ""),
        ("the same with the posterior and the report", whole, agreement),
    ):
        yield row(work, ours, "`import pymc`", theirs, agreed, faster=False)


def first_calls() -> Rows:
    run = partial(subprocess.run, check=True, capture_output=True, text=True)
    script = Path(__file__).with_name("first_call.py")
    theirs, _ = timed(lambda: run([sys.executable, "-c", "import pymc"]))
    for name, work, compared, limit in (
        ("posterior", "the first `sample` in a process, N = 10⁴", "mean to MLE", 0.3),
        ("priors", "the same with three priors", "mean to MLE", 0.5),
        ("worker", "profile intervals of a fit from a worker process", "its own fit to", 1e-6),
        ("exact-6", "the first `exact` fit, 6 variables, 22 parameters", "truth to", 4),
        ("exact-10", "the same, 10 variables, 38 parameters", "truth to", 4),
        ("exact-16", "the same, 16 variables, 272 parameters", "truth to", 4),
    ):
        printed = [run([sys.executable, script, name]).stdout.split()[-2:] for _ in range(4)]
        ours, distance = np.median(np.array(printed[1:], float), axis=0)  # the first may compile
        agreement = f"{compared} {distance:.2g} s.e." + " **DISAGREE**" * bool(distance > limit)
        yield row(work, ours, "`import pymc`", theirs, agreement, faster=False)


def windows() -> Rows:
    x, model = ou_path(101_500), bl.Model.load("vasicek")
    ours, table = timed(lambda: bl.rolling(model, bl.TimeSeries(x, dt=DT), 2000, 500), 3)
    parts = [x[start : start + 2000] for start in range(0, 100_000, 500)]
    theirs, alone = timed(lambda: [bl.fit(model, bl.TimeSeries(part, dt=DT)) for part in parts], 3)
    agreement = within(table[list(model.parameters)].iloc[-1], alone[-1], 1e-6)
    yield row("`rolling`, 200 windows", ours, "200 fits", theirs, agreement, faster=False)


def memory() -> Rows:
    script = Path(__file__).with_name("dask_memory.py")
    done = subprocess.run([sys.executable, script], check=True, capture_output=True, text=True)
    for line in done.stdout.splitlines():
        yield line.strip("| ").split(" | ")


GROUPS = (
    bins,
    fits,
    sampling,
    fokker_planck,
    filters,
    costly_posteriors,
    forecasts,
    jumps,
    hidden_chains,
    smooth_curves,
    searches,
    populations,
    filtered_population,
    reading,
    command,
    first_calls,
    windows,
    memory,
)
"""Each gives rows of the main table."""

TABLES = (inertial_wells, jump_errors, volatility_forecasts)
"""Each prints a table of its own, and says whether the results agree."""


def main(chosen: list[str]) -> bool:
    names = [function.__name__ for function in (*GROUPS, *TABLES)]
    if not set(chosen) <= set(names):
        sys.exit(f"Choose from: {' '.join(names)}")
    agreed = True
    print_head(["work", "ours", "against", "ratio", "agreement"])
    for group in GROUPS:
        for cells in group() if group.__name__ in (chosen or names) else ():
            print_row(cells)
            agreed &= "DISAGREE" not in cells[-1]
    for table in TABLES:
        if table.__name__ in (chosen or names):
            agreed &= table()
    return agreed


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(not main(sys.argv[1:]))
