"""A population of trajectories as tables, JSON and a report."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats import ess, rhat

from bayes_langevin._types import Bins
from bayes_langevin.bayes import pooling
from bayes_langevin.bayes.population import TRAJECTORY, Population
from bayes_langevin.bayes.sampling import check_sampling
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.diagnostics.checks.markov import markov_findings
from bayes_langevin.diagnostics.checks.residuals import residual_findings
from bayes_langevin.diagnostics.findings import FEWEST_CHECKED
from bayes_langevin.errors import warn
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.report.analysis import without_nan
from bayes_langevin.report.folder import POPULATION_FILES, with_earlier
from bayes_langevin.report.pages import as_png, render
from bayes_langevin.storage.atomic import to_csv, together
from bayes_langevin.storage.checksums import encode
from bayes_langevin.text import Fields, rounded

_TABLES = ("population", "trajectories")
_ROWS_IN_TERMINAL = 30  # trajectories
_DRAWS = ("chain", "draw")


@dataclass(frozen=True)
class PopulationAnalysis:
    population: Population
    priors: Fields
    posterior: xr.DataTree
    level: float

    @cached_property
    def _draws(self) -> xr.Dataset:
        return self.posterior["posterior"].to_dataset()

    def _summary(self, name: str) -> dict[str, Any]:
        draws, tail = self._draws[name], (1 - self.level) / 2
        lower, upper = draws.quantile([tail, 1 - tail], _DRAWS).values
        mean, sd = draws.mean(_DRAWS).values, draws.std(_DRAWS).values
        return {"mean": mean[()], "sd": sd[()], "lower": lower, "upper": upper}

    @cached_property
    def overall(self) -> pd.DataFrame:
        """The populations and the shared parameters, with equal-tailed intervals."""
        population, names = self.population, []
        for name in population.pooled.model.parameters:
            ends = ("mean", "sd", *("median", "log_sd") * population.is_log(name))
            names += [f"{name}_{end}" for end in ends] if name in population.varying else [name]
        table = pd.DataFrame(map(self._summary, names), pd.Index(names, name="parameter"))
        table["ess_bulk"] = [ess(self._draws[name]).item() for name in names]
        several = self._draws.sizes["chain"] > 1
        table["r_hat"] = [rhat(self._draws[name]).item() if several else np.nan for name in names]
        return table

    @cached_property
    def trajectories(self) -> pd.DataFrame:
        """A row for each varying parameter and trajectory, beside the fit of that one alone."""
        population, model = self.population, self.population.pooled.model
        typical = pooling.by_trajectory(population, self._draws.median(_DRAWS))
        estimates, errors = pooling.unpooled_fits(population, typical)
        parts, labels = population.paths.sums.parts, population.pooled.data.labels
        counts = [parts[k].n_transitions if k in parts else 0 for k in range(len(labels))]
        tables = [
            pd.DataFrame(
                {"parameter": name, TRAJECTORY: labels, "transitions": counts}
                | self._summary(name)
                | {"unpooled": estimates[:, model.index(name)]}
                | {"unpooled_error": errors[:, model.index(name)]}
            )
            for name in population.varying
        ]
        return pd.concat(tables, ignore_index=True)

    def title(self) -> str:
        return f"Population of {self.population.pooled.data.n_trajectories:,} trajectories"

    def fields(self) -> Fields:
        pooled, sizes = self.population.pooled, self._draws.sizes
        return [
            *(("read", note) for note in pooled.data.notes),
            *pooled.model.equation_fields(),
            ("data", pooled.data.describe()),
            ("likelihood", pooled.likelihood.name),
            *([("chosen since", pooled.choice)] if pooled.choice else []),
            *((f"prior of {name}", text) for name, text in self.priors),
            ("posterior", f"{sizes['chain']} × {sizes['draw']:,} draws, seed {self.seed}"),
        ]

    @property
    def seed(self) -> int:
        return int(self.posterior.attrs["seed"])

    def population_title(self) -> str:
        return f"The population, with equal-tailed {100 * self.level:g}% intervals"

    def population_rows(self) -> pd.DataFrame:
        rows = [
            (row.Index, *_as_text(row), f"{row.ess_bulk:.0f}", f"{row.r_hat:.3f}")
            for row in self.overall.itertuples()
        ]
        return pd.DataFrame(rows, columns=["parameter", *_HEADS, "bulk ESS", "R-hat"])

    def trajectories_title(self, at_most: int | None = _ROWS_IN_TERMINAL) -> str:
        count = self.population.pooled.data.n_trajectories
        if at_most is None or count <= at_most:
            return "Each trajectory, beside its unpooled fit"
        return f"The first {at_most} trajectories, beside their unpooled fits (--out writes all)"

    def trajectory_rows(self, at_most: int | None = _ROWS_IN_TERMINAL) -> pd.DataFrame:
        rows = []
        for name, table in self.trajectories.groupby("parameter", sort=False):
            for i, row in enumerate(table[:at_most].itertuples()):
                error = row.unpooled_error
                alone = f"{rounded(row.unpooled, error)} ± {rounded(error, error)}"
                alone = "no maximum" if np.isnan(error) else alone
                head = "" if i else name, row.trajectory, f"{row.transitions:,}"
                rows.append((*head, *_as_text(row), alone))
        columns = ["parameter", TRAJECTORY, "transitions", *_HEADS, "unpooled"]
        return pd.DataFrame(rows, columns=columns)

    def as_json(self, warnings: Sequence[str]) -> dict[str, Any]:
        pooled = self.population.pooled

        def by_index(table: pd.DataFrame) -> dict[str, Any]:
            return without_nan(table.to_dict("index"))

        groups = self.trajectories.set_index(TRAJECTORY).groupby("parameter", sort=False)
        return {
            "population": by_index(self.overall),
            "trajectories": {n: by_index(table.drop(columns="parameter")) for n, table in groups},
            "priors": dict(self.priors),
            "level": self.level,
            "likelihood": pooled.likelihood.name,
            "n_transitions": pooled.data.n_transitions,
            "data": [*pooled.data.notes, pooled.data.describe()],
            "dt": pooled.data.dt,
            "seed": self.seed,
            "warnings": list(warnings),
        }


_HEADS = ("mean", "s.d.", "lower", "upper")


def _as_text(row: Any) -> list[str]:
    return [rounded(value, row.sd) for value in (row.mean, row.sd, row.lower, row.upper)]


def analyse(
    model: Model,
    data: TimeSeries,
    varying: Sequence[str],
    likelihood: str | None,
    bins: Bins | None,
    level: float,
    *,
    draws: int,
    chains: int,
    target_accept: float,
    seed: int | None,
    progressbar: bool,
) -> PopulationAnalysis:
    counts = check_sampling(draws, chains, target_accept)
    population = Population.of(
        specification_of(model), recording_of(data), varying, likelihood, bins
    )
    built = population.build()
    posterior = pooling.sample_population(
        population, built, *counts, target_accept, seed, progressbar
    )
    _check(population, posterior)
    return PopulationAnalysis(population, built.priors, posterior, level)


def _check(population: Population, posterior: xr.DataTree) -> None:
    """At one draw, since under a right model its residuals are exactly independent normals."""
    if population.pooled.data.n_transitions < FEWEST_CHECKED:
        return
    draw = posterior["posterior"].to_dataset().isel(chain=0, draw=-1)
    residuals = pooling.own_residuals(population, pooling.by_trajectory(population, draw))
    for name, search in (("residuals", residual_findings), ("markov", markov_findings)):
        if failed := [found for found in search(population.pooled, residuals) if found.failed]:
            worst = max(failed, key=lambda found: found.value / found.threshold)
            warn(
                f"The {name} check failed, with each trajectory at its own parameters. "
                f"{worst.message} The intervals assume that the model is right, and may not hold. "
                "Let more parameters vary, or fit without --vary for the remedies."
            )


def write_report(
    folder: Path, analysis: PopulationAnalysis, warnings: Sequence[str], overwrite: bool
) -> None:
    from bayes_langevin.report.plots.diagnostics import plot_diagnostics
    from bayes_langevin.report.plots.population import plot_population

    population, draws = analysis.population, analysis.posterior["posterior"].to_dataset()
    logs = [name for name in population.varying if population.is_log(name)]
    scalars = xr.DataTree.from_dict({"posterior": draws[list(analysis.overall.index)]})
    figures = {
        "population": as_png(
            lambda: plot_population(analysis.trajectories, draws, logs, analysis.level)
        ),
        "trace": as_png(lambda: plot_diagnostics(scalars, "trace")),
    }
    title = f"{analysis.title()} of {', '.join(population.pooled.data.names)}"
    contents = {f"{name}.png": png for name, png in figures.items()}
    contents["report.html"] = render(
        "population.html", title, figures, analysis=analysis, warnings=warnings
    )
    for name, table in zip(_TABLES, (analysis.overall, analysis.trajectories), strict=True):
        contents[f"{name}.csv"] = to_csv(table).encode()
    saved = analysis.posterior.copy()
    saved.attrs.update(priors=json.dumps(dict(analysis.priors)), warnings="\n".join(warnings))
    with together(folder, with_earlier(folder, POPULATION_FILES), overwrite) as drafts:
        (drafts / "posterior.nc").write_bytes(encode(saved))
        for name, content in contents.items():
            (drafts / name).write_bytes(content)
