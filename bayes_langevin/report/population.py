"""The report of a population of trajectories (`fit --vary`)."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin._types import Bins
from bayes_langevin.bayes.sampling import check_sampling
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.diagnostics.checks.markov import markov_findings
from bayes_langevin.diagnostics.checks.residuals import residual_findings
from bayes_langevin.diagnostics.findings import FEWEST_CHECKED, worst_of
from bayes_langevin.diagnostics.verdict import worst_fault
from bayes_langevin.errors import warn
from bayes_langevin.findings import Code
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.report.document import Figure, Report, Section
from bayes_langevin.report.typeset.answer import Answer
from bayes_langevin.text import Fields, rounded

if TYPE_CHECKING:  # PyMC is slow to load, and the report of a fit does without it
    from bayes_langevin.bayes.population import Population

_ROWS_IN_TERMINAL = 30  # trajectories
_DRAWS = ("chain", "draw")
_HEADS = ("mean", "s.d.", "lower", "upper")
_REMEDY = (
    "The intervals assume that the model is right, and may not hold. Let more parameters vary, or "
    "fit without --vary for the remedies."
)


@dataclass(frozen=True, kw_only=True)
class PopulationReport(Report):
    """`result` is the pooled fit, in which nothing varies."""

    posterior: xr.DataTree
    population: "Population"
    priors: Fields

    FILES = (
        *("posterior.nc", "report.html", "population.csv", "trajectories.csv"),
        *("population.png", "trace.png"),
    )
    FAILED = "The {} check failed, with each trajectory at its own parameters."

    @staticmethod
    def of(
        model: Model,
        data: TimeSeries,
        varying: Sequence[str],
        likelihood: str | None,
        bins: Bins | None,
        level: float,
        draws: int,
        chains: int,
        seed: int | None,
        *,
        target_accept: float,
        progressbar: bool,
    ) -> "PopulationReport":
        """Sample the hierarchical model, and check it."""
        from bayes_langevin.bayes.pooling import sample_population
        from bayes_langevin.bayes.population import Population

        counts = check_sampling(draws, chains, target_accept)
        population = Population.of(
            specification_of(model), recording_of(data), varying, likelihood, bins
        )
        built = population.build()
        posterior = sample_population(population, built, *counts, target_accept, seed, progressbar)
        report = PopulationReport(
            result=population.pooled,
            posterior=posterior,
            level=level,
            checks=_check(population, posterior),
            population=population,
            priors=built.priors,
        )
        for failure in report.failed_checks():
            warn(failure)
        return report

    @cached_property
    def _described(self) -> dict[str, str]:
        """The parameter that each reported variable describes."""
        described: dict[str, str] = {}
        for name in self.result.model.parameters:
            ends = ("mean", "sd", *("median", "log_sd") * self.population.is_log(name))
            own = [f"{name}_{end}" for end in ends] if name in self.population.varying else [name]
            described |= dict.fromkeys(own, name)
        return described

    @property
    def names(self) -> list[str]:
        return list(self._described)

    def _summary(self, name: str) -> dict[str, Any]:
        draws, tail = self.draws[name], (1 - self.level) / 2
        lower, upper = draws.quantile([tail, 1 - tail], _DRAWS).values
        mean, sd = draws.mean(_DRAWS).values, draws.std(_DRAWS).values
        return {"mean": mean[()], "sd": sd[()], "lower": lower, "upper": upper}

    @cached_property
    def _overall(self) -> pd.DataFrame:
        """The populations and the shared parameters, with equal-tailed intervals."""
        table = pd.DataFrame(map(self._summary, self.names), pd.Index(self.names, name="parameter"))
        return table.join(self.diagnostics[["ess_bulk", "r_hat"]])

    @cached_property
    def _trajectories(self) -> pd.DataFrame:
        """A row for each varying parameter and trajectory, beside the fit of that one alone."""
        from bayes_langevin.bayes.pooling import by_trajectory, unpooled_fits

        population, model = self.population, self.result.model
        typical = by_trajectory(population, self.draws.median(_DRAWS))
        estimates, errors = unpooled_fits(population, typical)
        parts, labels = population.paths.sums.parts, self.result.data.labels
        counts = [parts[k].n_transitions if k in parts else 0 for k in range(len(labels))]
        tables = [
            pd.DataFrame(
                {"parameter": name, "trajectory": labels, "transitions": counts}
                | self._summary(name)
                | {"unpooled": estimates[:, model.index(name)]}
                | {"unpooled_error": errors[:, model.index(name)]}
            )
            for name in population.varying
        ]
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def _objection(self) -> str | None:
        """Why no interval holds: a finding of the pooled fit, a failed check, or the sampler."""
        # The posterior, unlike Wilks' level, does not need a quadratic likelihood.
        findings = [f for f in self.result.findings if f.code is not Code.NOT_QUADRATIC]
        # The first variable of each parameter is its mean, or the parameter itself.
        errors = self._overall["sd"].groupby(self._described, sort=False).first().to_numpy()
        if refusal := worst_fault(findings, errors):
            return refusal.reason
        return next(iter([*self.failed_checks(), *self.sampler_faults]), None)

    def title(self) -> str:
        return f"Population of {self.result.data.n_trajectories:,} trajectories"

    def verdict(self) -> str:
        if self._objection:
            return f"Quote no interval. {self._objection}"
        reason = "Their chains converged, and the checks found nothing against the model."
        if self.checks.empty:
            reason = "They assume that the model is right, which so few points cannot show."
        return f"Quote the posterior intervals of the population, with their priors. {reason}"

    def answer(self) -> Answer:
        table, heading = self._overall, f"{100 * self.level:g}% posterior interval"
        # The s.d. of a logarithm has no unit.
        units = {name: of for name, of in self._described.items() if name != f"{of}_log_sd"}
        ends = None if self._objection else table
        return Answer.of(self.result, table["mean"], table["sd"], heading, ends, units)

    def fields(self) -> Fields:
        """The priors take the place of the pooled fit's maximum."""
        fields = [field for field in super().fields() if field[0] != "maximum"]
        return [*fields, *((f"prior of {name}", text) for name, text in self.priors)]

    def estimates(self) -> Section:
        rows = [(row.Index, *_as_text(row)) for row in self._overall.itertuples()]
        return Section(
            f"The population, with equal-tailed {100 * self.level:g}% intervals",
            pd.DataFrame(rows, columns=["parameter", *_HEADS]),
            legend="The estimates are posterior means. An index such as mean or sd describes how "
            "a parameter varies over the trajectories. All of them share any other parameter.",
        )

    def sections(self, brief: bool) -> list[Section]:
        title, most = "Each trajectory, beside its unpooled fit", None
        if brief and self.result.data.n_trajectories > _ROWS_IN_TERMINAL:
            most = _ROWS_IN_TERMINAL
            title = f"The first {most} trajectories, beside their unpooled fits (--out writes all)"
        rows = []
        for name, table in self._trajectories.groupby("parameter", sort=False):
            for i, row in enumerate(table[:most].itertuples()):
                error = row.unpooled_error
                alone = f"{rounded(row.unpooled, error)} ± {rounded(error, error)}"
                alone = "no maximum" if np.isnan(error) else alone
                head = "" if i else name, row.trajectory, f"{row.transitions:,}"
                rows.append((*head, *_as_text(row), alone))
        columns = ["parameter", "trajectory", "transitions", *_HEADS, "unpooled"]
        return [
            Section("The population", figures=("population",)),
            self.checks_section(),
            Section(title, pd.DataFrame(rows, columns=columns)),
        ]

    def figures(self) -> dict[str, Figure]:
        from bayes_langevin.report.plots.population import plot_population

        logs = [name for name in self.population.varying if self.population.is_log(name)]
        figure = Figure(
            "Left: the trajectories in order of their value. An unpooled fit uses one trajectory "
            "alone for all the parameters, so it scatters more. Right: the population, with its "
            "uncertainty.",
            lambda: plot_population(self._trajectories, self.draws, logs, self.level),
        )
        return {"population": figure} | self.sampler_figures()

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"population": self._overall, "trajectories": self._trajectories}

    def tree(self) -> xr.DataTree:
        tree = self.posterior.copy()
        tree.attrs.update(priors=json.dumps(dict(self.priors)), warnings="\n".join(self.warnings))
        return tree

    def own_json(self) -> dict[str, Any]:
        groups = self._trajectories.set_index("trajectory").groupby("parameter", sort=False)
        return {
            "population": self._overall.to_dict("index"),
            "trajectories": {n: t.drop(columns="parameter").to_dict("index") for n, t in groups},
            "priors": dict(self.priors),
        }


def _as_text(row: Any) -> list[str]:
    return [rounded(value, row.sd) for value in (row.mean, row.sd, row.lower, row.upper)]


def _check(population: "Population", posterior: xr.DataTree) -> pd.DataFrame:
    """Two rows of `check`, with each trajectory at its own parameters. These come from one draw,
    at which the residuals of a right model are exactly independent normals."""
    from bayes_langevin.bayes.pooling import by_trajectory, own_residuals

    rows = {}
    if population.pooled.data.n_transitions >= FEWEST_CHECKED:
        draw = posterior["posterior"].to_dataset().isel(chain=0, draw=-1)
        residuals = own_residuals(population, by_trajectory(population, draw))
        for name, test in (("residuals", residual_findings), ("markov", markov_findings)):
            worst = worst_of(test(population.pooled, residuals))
            remedy = _REMEDY * worst.failed
            rows[name] = not worst.failed, worst.value, worst.threshold, worst.message, remedy
    columns = ["passed", "value", "threshold", "message", "remedy"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)
