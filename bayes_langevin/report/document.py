"""What the terminal, the JSON and the page say of a result, be it a fit or a population."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin.bayes.convergence import bulk_ess, r_hat, tail_ess
from bayes_langevin.bayes.sampling import sampler_warnings
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.report import description
from bayes_langevin.report.typeset.answer import Answer
from bayes_langevin.text import Fields, rounded

_SAMPLER_CAPTIONS = {
    "trace": "Traces: the chains should overlap, without trends.",
    "rank": "Ranks: the chains should stay near zero. Independent draws leave the grey band in 1% "
    "of cases.",
    "pair": "Pairs of parameters, with any divergences marked.",
    "energy": "Energy: the two distributions should be alike.",
}
SAMPLER_FIGURES = tuple(_SAMPLER_CAPTIONS)
_TAILS = (0.11, 0.89)  # the quantiles whose ESS `az.summary` gives


@dataclass(frozen=True)
class Figure:
    """`draw` returns a Matplotlib figure or its axes. It may add sentences to `notes`."""

    caption: str
    draw: Callable[[], object]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Section:
    """The terminal prints the sections that have a `table` (of text), with their `lines`, and
    then their `listings` of code as they are.

    The page adds the `figures`, by name, and the `legend`. It shades each row of the table that
    has a cell in `marked`.
    """

    title: str
    table: pd.DataFrame | None = None
    lines: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()
    legend: str = ""
    marked: tuple[str, ...] = ()
    listings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Report(ABC):
    """`checks` has the columns of `check`, and `warnings` are all that the work raised."""

    result: Result
    posterior: xr.DataTree | None
    level: float
    checks: pd.DataFrame
    warnings: tuple[str, ...] = ()

    FILES: ClassVar[tuple[str, ...]]
    """All that its folder can hold, with the netCDF file first."""

    FAILED: ClassVar[str] = "The {} check failed."

    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def verdict(self) -> str:
        """What to quote, or why nothing."""

    @abstractmethod
    def answer(self) -> Answer:
        """The numbers to quote."""

    @abstractmethod
    def estimates(self) -> Section:
        """The table that follows the fields."""

    @abstractmethod
    def sections(self, brief: bool) -> list[Section]:
        """`brief` cuts a long table short, for the terminal."""

    @abstractmethod
    def figures(self) -> dict[str, Figure]:
        """By the name of the file. This loads Matplotlib."""

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """Unrounded, by the name of the file."""

    @abstractmethod
    def tree(self) -> xr.DataTree:
        """The contents of the netCDF file."""

    @abstractmethod
    def own_json(self) -> dict[str, Any]:
        """The keys that only this kind of result has."""

    def in_words(self) -> str:
        """The model in a sentence, if the user did not write it."""
        return ""

    def method(self) -> str:
        """A paragraph for a paper, if there is one."""
        return ""

    def fields(self) -> Fields:
        """How it was fitted."""
        fields = [("read", note) for note in self.result.data.notes]
        fields += description.fields(self.result)
        if self.posterior is not None:
            chains, draws = self.draws.sizes["chain"], self.draws.sizes["draw"]
            text = f"NUTS, {chains} chains of {draws:,} draws, seed {self.posterior.attrs['seed']}"
            fields.append(("posterior", text + ", robust" * bool(self.draws.attrs.get("robust"))))
        return fields

    def failed_checks(self) -> list[str]:
        failed = (row for row in self.checks.itertuples() if not row.passed)
        return [f"{self.FAILED.format(row.Index)} {row.message} {row.remedy}" for row in failed]

    def as_json(self) -> dict[str, Any]:
        data = self.result.data
        return {
            "verdict": self.verdict(),
            "level": self.level,
            "checks": self.checks.to_dict("index"),
            "likelihood": self.result.likelihood.name,
            "n_transitions": data.n_transitions,
            "data": [*data.notes, data.describe()],
            "dt": data.dt,
            "seed": None if self.posterior is None else int(self.posterior.attrs["seed"]),
            "warnings": list(dict.fromkeys([*self.warnings, *self.failed_checks()])),
        } | self.own_json()

    def checks_section(self) -> Section:
        rows = [
            (name, "passed" if ok else "FAILED", f"{value:.2f}", f"{limit:g}", " ".join(texts))
            for name, ok, value, limit, *texts in self.checks.itertuples()
        ]
        table = pd.DataFrame(rows, columns=["check", "result", "value", "threshold", "finding"])
        return Section("Checks", table if rows else None, figures=("checks",))

    @property
    def names(self) -> list[str]:
        """The scalar variables of the posterior that are reported."""
        return list(self.result.model.parameters)

    @cached_property
    def draws(self) -> xr.Dataset:
        assert self.posterior is not None
        return self.posterior["posterior"].to_dataset()

    @cached_property
    def sampler_faults(self) -> list[str]:
        """Divergences, a high R-hat or a low ESS, for the variables in `names`."""
        if self.posterior is None:
            return []
        theta = np.stack([self.draws[name].values for name in self.names], axis=-1)
        return sampler_warnings(
            tuple(self.names), theta, self.posterior["sample_stats"].to_dataset()
        )

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """These columns of `az.summary`, which takes most of a second to import."""
        rows = []
        for name in self.names:
            draws = self.draws[name].transpose("chain", "draw").values
            with np.errstate(all="ignore"):
                mixing = r_hat(draws) if len(draws) > 1 else np.nan
                sizes = bulk_ess(draws), tail_ess(draws, _TAILS)
            rows.append((draws.mean(), draws.std(ddof=1), *sizes, mixing))
        columns = ["mean", "sd", "ess_bulk", "ess_tail", "r_hat"]
        return pd.DataFrame(rows, pd.Index(self.names, name="parameter"), columns)

    def diagnostics_as_text(self) -> pd.DataFrame:
        rows = [
            (name, rounded(mean, sd), rounded(sd, sd), f"{bulk:.0f}", f"{tail:.0f}", f"{rhat:.3f}")
            for name, mean, sd, bulk, tail, rhat in self.diagnostics.itertuples()
        ]
        columns = ["parameter", "mean", "s.d.", "bulk ESS", "tail ESS", "R-hat"]
        return pd.DataFrame(rows, columns=columns)

    def sampler_figures(self, names: list[str] | None = None) -> dict[str, Figure]:
        """Those that `FILES` names, for these variables or for all."""
        if self.posterior is None:
            return {}
        from bayes_langevin.report.plots.diagnostics import plot_diagnostics

        draws = self.draws[names or self.names]
        groups = {"posterior": draws, "sample_stats": self.posterior.sample_stats}
        return {
            kind: Figure(caption, partial(plot_diagnostics, xr.DataTree.from_dict(groups), kind))
            for kind, caption in _SAMPLER_CAPTIONS.items()
            if f"{kind}.png" in self.FILES and (kind != "pair" or len(self.names) > 1)
        }


def to_json(value: dict[str, Any]) -> str:
    """With null for a number that is not finite, which JSON cannot hold."""

    def finite(item: object) -> object:
        if isinstance(item, dict):
            return {key: finite(part) for key, part in item.items()}
        if isinstance(item, list):
            return [finite(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=2)
