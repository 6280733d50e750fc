"""Everything that is reported about one fit, for the terminal, JSON and HTML alike."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.sandwich import sandwich_of
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.report import description
from bayes_langevin.text import rounded
from bayes_langevin.uncertainty.comparison import OF_POSTERIOR, USUAL


def kinds_to_show(fit: Fit, has_posterior: bool, robust: bool) -> list[str]:
    """The usual intervals, and the robust one if it is asked for or is the one to quote."""
    robust = robust or verdict_of(result_of(fit)).kind == "robust"
    return [*USUAL, *["robust"] * robust, *OF_POSTERIOR * has_posterior]


@dataclass(frozen=True)
class Analysis:
    """`intervals` is from `compare_intervals`, and `checks` from `check`. That is empty for a
    fit that was loaded without its series.

    After a search for terms, `rivals` has a row for each candidate, best first and ready to print,
    and `selection` has sentences on the choice among them.
    """

    fit: Fit
    posterior: xr.DataTree | None
    level: float
    intervals: pd.DataFrame
    checks: pd.DataFrame
    warnings: tuple[str, ...]
    rivals: pd.DataFrame | None = None
    selection: tuple[str, ...] = ()

    @property
    def result(self) -> Result:
        return result_of(self.fit)

    def title(self) -> str:
        return description.title(self.result)

    def estimate_rows(self) -> pd.DataFrame:
        return description.table(self.result).reset_index(names="parameter")

    @property
    def quote(self) -> str | None:
        return verdict_of(self.result).kind

    def headline(self) -> str:
        return description.headline(self.result)

    def robust_errors(self) -> pd.Series:
        """NaN, without a warning, if there is too little data for them."""
        try:
            ratio = sandwich_of(self.result).ratio
        except InputError:
            ratio = np.full(len(self.result.index), np.nan)
        return (self.result.std_errors * ratio).rename("robust_error")

    def fields(self) -> list[tuple[str, str]]:
        fields = [("read", note) for note in self.result.data.notes]
        fields += description.fields(self.result)
        if self.posterior is not None:
            attrs = self.posterior.posterior.attrs
            text = (
                f"NUTS, {attrs['chains']} chains of {attrs['draws']:,} draws, seed {attrs['seed']}"
            )
            fields.append(("posterior", text + ", robust" * self._has_robust_posterior()))
        return fields

    def _has_robust_posterior(self) -> bool:
        return self.posterior is not None and bool(self.posterior.posterior.attrs.get("robust"))

    def has_narrow_bands(self) -> bool:
        """Whether the bands in figures have the plain errors, although those do not hold."""
        return self.quote == "robust" and not self._has_robust_posterior()

    def quoted_kinds(self) -> tuple[str, ...]:
        """The kinds of interval that hold."""
        if self.quote is None:
            return ()
        return (self.quote, "recommended", *(OF_POSTERIOR if self.quote == "profile" else ()))

    def intervals_title(self) -> str:
        return f"{100 * self.level:g}% intervals"

    def interval_rows(self) -> pd.DataFrame:
        """The intervals as text, rounded to their uncertainty, with * on an end at a bound."""
        errors, rows = self.fit.std_errors, []
        slices = dict(zip(self.fit.model.parameters, self.result.maximum.slice_errors, strict=True))
        for row in self.intervals.itertuples():
            error = min(errors[row.parameter] / 3, slices[row.parameter])
            ends = (row.lower, row.lower_at_bound), (row.upper, row.upper_at_bound)
            first = row.kind == self.intervals["kind"].iloc[0]
            rows.append(
                {
                    "parameter": row.parameter if first else "",
                    "estimate": rounded(row.estimate, error, 3) if first else "",
                    "kind": row.kind,
                    **{
                        k: rounded(v, error, 3) + "*" * cut
                        for k, (v, cut) in zip(("lower", "upper"), ends, strict=True)
                    },
                    "ν": f"{row.nu:.3f}",
                    "posterior mass": f"{row.posterior_mass:.3f}",
                }
            )
        table = pd.DataFrame(rows)
        return table.drop(columns="posterior mass") if self.posterior is None else table

    def advice(self) -> list[str]:
        """How to read the table of intervals."""
        table, lines = self.intervals.set_index("parameter"), []
        width = dict(list((table["upper"] - table["lower"]).groupby(table["kind"].to_numpy())))
        if {"profile", "bpci"} <= set(width):
            narrow = description.narrow_sentence(width["profile"] / width["bpci"])
            lines.append(narrow or "The BpCIs agree with the profile here.")
        if self.quote is None:
            lines.append("None of these intervals holds: see the verdict at the top.")
        elif self.posterior is not None and "hdi" in self.quoted_kinds():
            lines.append(f"Quote the {self.quote} or the posterior interval.")
        else:
            lines.append(f"Quote the {self.quote} interval.")
            if self.posterior is not None and not self._has_robust_posterior():
                lines.append("The posterior is as narrow as the profile. --robust widens it.")
        if table[["lower_at_bound", "upper_at_bound"]].any(axis=None):
            lines.append("* This end is set by a bound, not by the data.")
        return lines

    def check_rows(self) -> pd.DataFrame:
        rows = [
            (
                row.Index,
                "passed" if row.passed else "FAILED",
                f"{row.value:.2f}",
                f"{row.threshold:g}",
                f"{row.message} {row.remedy}".strip(),
            )
            for row in self.checks.itertuples()
        ]
        return pd.DataFrame(rows, columns=["check", "result", "value", "threshold", "finding"])

    def as_json(self) -> dict[str, Any]:
        fit, kinds = self.fit, self.intervals.groupby("kind", sort=False)

        failures = [
            f"The {row.Index} check failed. {row.message} {row.remedy}"
            for row in self.checks[~self.checks["passed"]].itertuples()
        ]

        def by_kind(columns: str | list[str]) -> dict[str, Any]:
            return {
                kind: dict(zip(part["parameter"], part[columns].to_numpy().tolist(), strict=True))
                for kind, part in kinds
            }

        return without_nan(
            {
                "estimates": fit.estimates.to_dict(),
                "std_errors": fit.std_errors.to_dict(),
                "robust_errors": self.robust_errors().to_dict(),
                "quote": self.quote,
                "verdict": self.headline(),
                "log_likelihood": fit.log_likelihood,
                "n_transitions": fit.n_transitions,
                "level": self.level,
                "intervals": by_kind(["lower", "upper"]),
                "at_bound": by_kind(["lower_at_bound", "upper_at_bound"]),
                "nu": by_kind("nu"),
                "checks": self.checks.to_dict("index"),
                "likelihood": fit.likelihood,
                "choice": self.result.choice,
                "rivals": None if self.rivals is None else self.rivals.to_dict("records"),
                "selection": list(self.selection),
                "statistics": fit.statistics,
                "data": [*self.result.data.notes, fit.data.describe()],
                "dt": fit.data.dt,
                "seed": None if self.posterior is None else int(self.posterior.attrs["seed"]),
                "warnings": [*self.warnings, *failures],
            }
        )


def without_nan(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
