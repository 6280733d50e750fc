"""The folder of results: one self-contained page, the tables, the figures and the saved fit."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin.bayes.sampling import MAX_RHAT, MIN_ESS_PER_CHAIN
from bayes_langevin.report.analysis import Analysis
from bayes_langevin.report.method import method_paragraph
from bayes_langevin.report.pages import as_png, render
from bayes_langevin.report.typeset.answer import Answer
from bayes_langevin.storage.atomic import to_csv, together
from bayes_langevin.text import rounded

_FIGURES = (
    *("series", "fit", "states", "response", "simulations", "landscape", "intervals", "checks"),
    *("trace", "rank", "pair", "energy"),
)
_TABLES = ("estimates", "intervals", "checks", "diagnostics")
FIT_FILES = (
    "result.nc",
    "report.html",
    "estimates.tex",
    *(f"{n}.csv" for n in _TABLES),
    *(f"{n}.png" for n in _FIGURES),
)
POPULATION_FILES = (
    *("posterior.nc", "report.html", "population.csv", "trajectories.csv"),
    *("population.png", "trace.png"),
)


def with_earlier(folder: Path, names: tuple[str, ...]) -> tuple[str, ...]:
    """These files, and those of a result of the other kind if the folder holds one. Otherwise a
    file such as trajectories.csv is the user's own."""
    for files in (FIT_FILES, POPULATION_FILES):
        if all(os.path.isfile(folder / name) for name in files[:2]):  # the draws and the page
            names = (*names, *files)
    return tuple(dict.fromkeys(names))


def table_files(name: str) -> tuple[str, str]:
    return f"{name}.csv", f"{name}.png"


def write_table(
    folder: Path,
    name: str,
    table: pd.DataFrame,
    plot: Callable[[pd.DataFrame], np.ndarray],
    overwrite: bool,
) -> None:
    """A table and its figure."""
    contents = to_csv(table).encode(), as_png(partial(plot, table))
    with together(folder, table_files(name), overwrite) as drafts:
        for file, content in zip(table_files(name), contents, strict=True):
            (drafts / file).write_bytes(content)


def write_report(folder: Path, analysis: Analysis, overwrite: bool) -> None:
    from bayes_langevin.report.figures import figures_of  # which loads Matplotlib
    from bayes_langevin.storage.checksums import encode
    from bayes_langevin.storage.netcdf import as_tree

    fit, posterior = analysis.fit, analysis.posterior
    errors = fit.std_errors, fit.bounds.add_suffix("_bound"), analysis.robust_errors()
    tables = {
        "estimates": pd.concat([fit.estimates, *errors], axis=1),
        "intervals": analysis.intervals,
        "checks": analysis.checks,
    }
    diagnostics, faults = None, []
    if posterior is not None:
        tables["diagnostics"] = _diagnostics(posterior)
        diagnostics = _as_text(tables["diagnostics"])
        faults = _sampler_faults(posterior, tables["diagnostics"])
    figures, answer = figures_of(analysis), Answer.of(analysis.result, analysis.level)
    page = render(
        "fit.html",
        f"Drift and diffusion of {', '.join(fit.data.names)}",
        figures.images | figures.for_phones,
        notes=figures.notes,
        analysis=analysis,
        answer=answer,
        method=method_paragraph(analysis),
        diagnostics=diagnostics,
        sampler_faults=faults,
    )
    contents = {f"{name}.csv": to_csv(table).encode() for name, table in tables.items()}
    contents |= {f"{name}.png": png for name, png in figures.images.items()}
    contents |= {"report.html": page, "estimates.tex": answer.latex().encode()}
    with together(folder, with_earlier(folder, FIT_FILES), overwrite) as drafts:
        (drafts / "result.nc").write_bytes(encode(as_tree(analysis.result, posterior)))
        for name, content in contents.items():
            (drafts / name).write_bytes(content)


def _diagnostics(posterior: xr.DataTree) -> pd.DataFrame:
    from arviz_stats import summary

    table = summary(posterior, round_to="none")[["mean", "sd", "ess_bulk", "ess_tail", "r_hat"]]
    return table.rename_axis("parameter")


def _as_text(diagnostics: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (name, rounded(mean, sd), rounded(sd, sd), f"{bulk:.0f}", f"{tail:.0f}", f"{rhat:.3f}")
        for name, mean, sd, bulk, tail, rhat in diagnostics.itertuples()
    ]
    return pd.DataFrame(
        rows, columns=["parameter", "mean", "s.d.", "bulk ESS", "tail ESS", "R-hat"]
    )


def _sampler_faults(posterior: xr.DataTree, diagnostics: pd.DataFrame) -> list[str]:
    """Those of which `sample` warns."""
    chains = posterior.posterior.sizes["chain"]
    least = diagnostics[["ess_bulk", "ess_tail"]].min(axis=None, skipna=False)
    faults = {
        "divergences": posterior["sample_stats"]["diverging"].any(),
        f"R-hat above {MAX_RHAT}": chains > 1 and not (diagnostics["r_hat"] <= MAX_RHAT).all(),
        "too few effective draws": not least >= MIN_ESS_PER_CHAIN * chains,
    }
    return [fault for fault, is_there in faults.items() if is_there]
