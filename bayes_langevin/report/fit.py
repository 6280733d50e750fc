"""The report of one fit."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin.diagnostics.sandwich import sandwich_of, too_little_data
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.discovery.extend import Outcome
from bayes_langevin.discovery.wording import in_words
from bayes_langevin.errors import InputError
from bayes_langevin.estimation.check import check
from bayes_langevin.estimation.fit import Fit, as_fit, result_of
from bayes_langevin.predictions.curves import curves_of
from bayes_langevin.predictions.landscape import span_of
from bayes_langevin.report import description
from bayes_langevin.report.derived import Derived
from bayes_langevin.report.document import SAMPLER_FIGURES, Figure, Report, Section
from bayes_langevin.report.method import method_paragraph
from bayes_langevin.report.typeset.answer import Answer
from bayes_langevin.storage.netcdf import as_tree
from bayes_langevin.text import rounded
from bayes_langevin.uncertainty.comparison import OF_POSTERIOR, USUAL, comparison_table
from bayes_langevin.uncertainty.intervals import interval_table

_OF_SERIES, _OF_MODEL = ("series", "fit", "states", "response"), ("simulations", "landscape")
_KINDS = (
    "bpci and calibrated, the paper's, hold the other parameters at the estimate; profile "
    "maximises them again; robust is the profile, as wide as the scatter between stretches of the "
    "series, a short record or the step demands; hdi and eti are the posterior's shortest and "
    "equal-tailed intervals. ν is the level that each claims by its own method."
)
_SHOWN = 9  # places of smooth curves
_NO_SERIES = (
    "The series was too long to be saved with the fit. To see it here, with the checks and beside "
    "simulations, read the data and fit them again."
)


@dataclass(frozen=True, kw_only=True)
class FitReport(Report):
    """`intervals` is from `compare_intervals`. After a search for terms, `rivals` has a row for
    each candidate, best first, and `selection` has sentences on the choice among them. The
    `extension` tells of larger models, if any were tried."""

    intervals: pd.DataFrame
    rivals: pd.DataFrame | None = None
    selection: tuple[str, ...] = ()
    extension: Outcome | None = None

    FILES = (
        *("result.nc", "report.html", "estimates.tex"),
        *(
            f"{name}.csv"
            for name in ("estimates", "intervals", "derived", "curves", "checks", "diagnostics")
        ),
        *(f"{name}.png" for name in (*_OF_SERIES, *_OF_MODEL, "intervals", "checks")),
        *(f"{name}.png" for name in SAMPLER_FIGURES),
    )

    @staticmethod
    def of(
        fit: Fit,
        posterior: xr.DataTree | None,
        level: float,
        kinds: list[str] | None = None,
        robust: bool = False,
    ) -> "FitReport":
        """By default the usual intervals, and the robust one if it is the one to quote."""
        result = result_of(fit)
        if not kinds:
            robust = robust or verdict_of(result).kind == "robust"
            kinds = [*USUAL, *["robust"] * robust, *OF_POSTERIOR * (posterior is not None)]
        table = comparison_table(result, posterior, level, kinds)
        return FitReport(
            result=result, posterior=posterior, level=level, intervals=table, checks=check(fit)
        )

    @cached_property
    def derived(self) -> Derived:
        return Derived.of(self.result, self.posterior, self.level)

    @property
    def quote(self) -> str | None:
        return verdict_of(self.result).kind

    @property
    def _is_posterior_too_narrow(self) -> bool:
        is_widened = self.posterior is not None and self.draws.attrs.get("robust")
        return self.quote == "robust" and not is_widened

    def title(self) -> str:
        return description.title(self.result)

    def verdict(self) -> str:
        return description.headline(self.result)

    def answer(self) -> Answer:
        result = self.result
        ends = None if self.quote is None else interval_table(result, self.quote, self.level)
        heading = f"{100 * self.level:g}% {self.quote} interval"
        answer = Answer.of(result, result.estimates, result.std_errors, heading, ends)
        return replace(answer, quotes=answer.quotes + self.derived.quotes())

    def method(self) -> str:
        result = self.result
        return method_paragraph(result, self.posterior, self.level, self.checks, self._is_selected)

    @property
    def _is_selected(self) -> bool:
        return self.rivals is not None or self.extension is not None

    def in_words(self) -> str:
        return in_words(self.result) if self._is_selected else ""

    def _larger_models(self) -> list[Section]:
        if (found := self.extension) is None:
            return []
        listings = tuple(found.listings.values())
        return [
            Section("Larger models", found.path, found.remarks, marked=("best",), listings=listings)
        ]

    def estimates(self) -> Section:
        return Section("Estimates", description.table(self.result).reset_index(names="parameter"))

    def sections(self, brief: bool) -> list[Section]:
        rivals = None if self.rivals is None else self.rivals.map(str)
        absent = (_NO_SERIES,) if self.result.data.is_absent else ()
        return [
            Section("The best terms and their rivals", rivals, self.selection),
            *self._larger_models(),
            Section("The series and the fit", lines=absent, figures=_OF_SERIES),
            Section("The model against the data", figures=_OF_MODEL),
            self._intervals_section(),
            self._derived_section(),
            self.checks_section(),
        ]

    def _intervals_section(self) -> Section:
        return Section(
            f"{100 * self.level:g}% intervals",
            self._intervals_as_text(),
            self._advice(),
            ("intervals",),
            _KINDS,
            self._kinds_that_hold(),
        )

    def _derived_section(self) -> Section:
        title = f"Derived quantities, with {100 * self.level:g}% intervals"
        table = self.derived.as_text() if len(self.derived.table) else None
        return Section(title, table, tuple(self.derived.caveats))

    def _kinds_that_hold(self) -> tuple[str, ...]:
        if self.quote is None:
            return ()
        is_sound = self.posterior is not None and not self.sampler_faults
        return self.quote, "recommended", *OF_POSTERIOR * (is_sound and self.quote == "profile")

    def _intervals_as_text(self) -> pd.DataFrame:
        """Rounded to their uncertainty, with * on an end at a bound."""
        maximum, rows = self.result.maximum, []
        for row in self.intervals.itertuples():
            i = self.result.model.index(row.parameter)
            error = min(maximum.errors[i] / 3, maximum.slice_errors[i])
            is_first = row.kind == self.intervals["kind"].iloc[0]
            rows.append(
                {
                    "parameter": row.parameter if is_first else "",
                    "estimate": rounded(row.estimate, error, 3) if is_first else "",
                    "kind": row.kind,
                    "lower": rounded(row.lower, error, 3) + "*" * row.lower_at_bound,
                    "upper": rounded(row.upper, error, 3) + "*" * row.upper_at_bound,
                    "ν": f"{row.nu:.3f}",
                    "posterior mass": f"{row.posterior_mass:.3f}",
                }
            )
        table = pd.DataFrame(rows)
        return table.drop(columns="posterior mass") if self.posterior is None else table

    def _advice(self) -> tuple[str, ...]:
        """How to read the table of intervals."""
        table, lines = self.intervals.set_index("parameter"), []
        width = dict(list((table["upper"] - table["lower"]).groupby(table["kind"].to_numpy())))
        if {"profile", "bpci"} <= set(width):
            narrow = description.narrow_sentence(width["profile"] / width["bpci"])
            lines.append(narrow or "The BpCIs agree with the profile here.")
        if self.quote is None:
            lines.append("None of these intervals holds: see the verdict at the top.")
        elif "hdi" in self._kinds_that_hold():
            lines.append(f"Quote the {self.quote} or the posterior interval.")
        else:
            lines.append(f"Quote the {self.quote} interval.")
            if self.posterior is not None and self._is_posterior_too_narrow:
                lines.append("The posterior is as narrow as the profile. --robust widens it.")
        if table[["lower_at_bound", "upper_at_bound"]].any(axis=None):
            lines.append("* This end is set by a bound, not by the data.")
        return tuple(lines)

    def figures(self) -> dict[str, Figure]:
        from bayes_langevin.report.figures import figures_of

        own = figures_of(self.result, self.posterior, self.level, self.intervals)
        return own | self.sampler_figures()

    def _robust_errors(self) -> pd.Series:
        """NaN, without a warning, if there is too little data for them."""
        ratio = np.full(len(self.result.index), np.nan)
        if not too_little_data(self.result):
            with suppress(InputError):  # of a series that was not saved
                ratio = sandwich_of(self.result).ratio
        return (self.result.std_errors * ratio).rename("robust_error")

    def tables(self) -> dict[str, pd.DataFrame]:
        result = self.result
        errors = result.std_errors, result.bounds.add_suffix("_bound"), self._robust_errors()
        estimates = pd.concat([result.estimates, *errors], axis=1)
        tables = {"estimates": estimates, "intervals": self.intervals, "checks": self.checks}
        tables |= {"derived": self.derived.with_units()} if len(self.derived.table) else {}
        with suppress(InputError):  # of a model without curves, or inputs that were not saved
            tables["curves"] = curves_of(result, self.posterior, None, self.level)
        tables = {name: table for name, table in tables.items() if len(table.columns)}
        return tables if self.posterior is None else tables | {"diagnostics": self.diagnostics}

    def tree(self) -> xr.DataTree:
        return as_tree(self.result, self.posterior)

    def own_json(self) -> dict[str, Any]:
        def by_kind(columns: str | list[str]) -> dict[str, Any]:
            parts = self.intervals.groupby("kind", sort=False) if len(self.intervals) else ()
            return {
                kind: dict(zip(part["parameter"], part[columns].to_numpy().tolist(), strict=True))
                for kind, part in parts
            }

        fit = as_fit(self.result)
        return {
            "quote": self.quote,
            "estimates": fit.estimates.to_dict(),
            "std_errors": fit.std_errors.to_dict(),
            "robust_errors": self._robust_errors().to_dict(),
            "log_likelihood": fit.log_likelihood,
            "intervals": by_kind(["lower", "upper"]),
            "at_bound": by_kind(["lower_at_bound", "upper_at_bound"]),
            "nu": by_kind("nu"),
            "derived": self.derived.as_json(),
            "choice": self.result.choice,
            "rivals": None if self.rivals is None else self.rivals.to_dict("records"),
            "selection": list(self.selection),
            "in_words": self.in_words() or None,
            "extension": self.extension and self.extension.as_json(),
            "statistics": fit.statistics,
        }


class SmoothReport(FitReport):
    """The features and the curves take the place of the coefficients, which have no `intervals`."""

    @staticmethod
    def of_curves(fit: Fit, posterior: xr.DataTree | None, level: float) -> "SmoothReport":
        result, checks = result_of(fit), check(fit)
        return SmoothReport(
            result=result, posterior=posterior, level=level, intervals=pd.DataFrame(), checks=checks
        )

    def answer(self) -> Answer:
        heading = f"{100 * self.level:g}% {'robust ' * (self.quote == 'robust')}interval"
        return Answer(self.result, heading if self.quote else "", self.derived.quotes())

    def estimates(self) -> Section:
        x = np.linspace(*span_of(self.result, 0), _SHOWN + 2)[1:-1]
        curves = curves_of(self.result, self.posterior, x, self.level)
        table = {"x": [rounded(place, x[1] - x[0], 3) for place in x]}
        for name in ("drift", "diffusion"):
            errors = (curves[f"{name}_upper"] - curves[f"{name}_lower"]) / 2
            for column in (name, f"{name}_lower", f"{name}_upper")[: 3 if self.quote else 1]:
                table[column.replace("_", " ")] = list(map(rounded, curves[column], errors))
        return Section("The curves (curves.csv has more places)", pd.DataFrame(table))

    def _intervals_section(self) -> Section:
        return Section("Intervals")

    def _derived_section(self) -> Section:
        title = f"Features of the curves, with {100 * self.level:g}% intervals"
        return Section(title, self.derived.as_text().drop(columns="kind"))

    def sampler_figures(self, names: list[str] | None = None) -> dict[str, Figure]:
        """Of three coefficients of each curve."""
        return super().sampler_figures(
            [part[len(part) // 2] for part in np.array_split(self.names, 6)]
        )
