"""The folder of results: one self-contained page, the tables, the figures and the saved result."""

import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bayes_langevin.report import page
from bayes_langevin.report.background import in_background
from bayes_langevin.report.document import SAMPLER_FIGURES, Report
from bayes_langevin.report.fit import FitReport
from bayes_langevin.report.population import PopulationReport
from bayes_langevin.storage.atomic import write_files
from bayes_langevin.storage.checksums import encode
from bayes_langevin.storage.tables import to_csv

_ASIDE = ("intervals", "landscape", "series", *SAMPLER_FIGURES)
"""The figures that are drawn in the background, which are half of the work."""


def write_report(folder: Path, report: Report, overwrite: bool) -> None:
    answer, figures = report.answer(), report.figures()

    def draw(*, aside: bool) -> dict[str, page.Image]:
        return {
            name: page.draw(name, f) for name, f in figures.items() if (name in _ASIDE) == aside
        }

    with in_background(lambda: draw(aside=True)) as others:
        drawn = draw(aside=False)
        contents = {f"{name}.csv": to_csv(t).encode() for name, t in report.tables().items()}
        contents[report.FILES[0]] = encode(report.tree())
        drawn |= others()
    images = {name: drawn[name] for name in figures}
    contents |= {f"{name}.png": image.wide for name, image in images.items() if image.wide}
    contents["report.html"] = page.render(report, answer, images).encode()
    if "estimates.tex" in report.FILES:
        contents["estimates.tex"] = answer.latex().encode()
    write_files(folder, contents, overwrite, with_earlier(folder, report.FILES))


def with_earlier(folder: Path, names: tuple[str, ...]) -> tuple[str, ...]:
    """These files, and those of a result of the other kind if the folder holds one. Otherwise a
    file such as trajectories.csv is the user's own."""
    for files in (FitReport.FILES, PopulationReport.FILES):
        if all(os.path.isfile(folder / name) for name in (files[0], "report.html")):
            names = (*names, *files)
    return tuple(dict.fromkeys(names))


def write_table(
    folder: Path, name: str, table: pd.DataFrame, draw: Callable[[], object], overwrite: bool
) -> None:
    """A table and its figure."""
    contents = {f"{name}.csv": to_csv(table).encode(), f"{name}.png": page.as_png(draw)[0]}
    write_files(folder, contents, overwrite, tuple(contents))
