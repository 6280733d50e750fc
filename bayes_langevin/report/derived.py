"""The derived quantities of a fit, or the features of smooth curves, as text and as JSON."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from bayes_langevin.diagnostics.result import Result
from bayes_langevin.formula import parse
from bayes_langevin.predictions.curves import features
from bayes_langevin.predictions.derived import derived_table
from bayes_langevin.report.typeset.answer import Quote
from bayes_langevin.report.typeset.units import Unit, unit_as_text, units_of


@dataclass(frozen=True)
class Derived:
    """`table` is that of `derived` with each `formula`, and `of_posterior` that from any draws."""

    table: pd.DataFrame
    of_posterior: pd.DataFrame | None
    units: dict[str, Unit | None]
    caveats: list[str]

    @staticmethod
    def of(result: Result, posterior: xr.DataTree | None, level: float) -> "Derived":
        if result.equation.splines:
            return Derived._of_features(result, level)
        quantities, drawn = result.model.quantities(), None
        table, caveats = derived_table(result, quantities, None, level)
        if posterior is not None and quantities:
            drawn, of_draws = derived_table(result, quantities, posterior, level)
            caveats = list(dict.fromkeys(caveats + of_draws))
        units = {
            name: units_of(result.equation, result.data, quantity.tree).get("")
            for name, quantity in quantities.items()
        }
        return Derived(table.assign(formula=result.model.derived), drawn, units, caveats)

    @staticmethod
    def _of_features(result: Result, level: float) -> "Derived":
        table = result.once(("features", level), lambda: features(result, level))
        units = {
            name: units_of(result.equation, result.data, parse(dimension)).get("")
            for name, dimension in table["dimension"].items()
        }
        return Derived(table.drop(columns="dimension"), None, units, [])

    def with_units(self) -> pd.DataFrame:
        return self.table.assign(unit=list(map(unit_as_text, self.units.values())))

    def quotes(self) -> list[Quote]:
        return [Quote.of_derived(n, row, self.units[n]) for n, row in self.table.iterrows()]

    def as_text(self) -> pd.DataFrame:
        """Rounded, and without empty columns."""
        rows = []
        for quote, (name, row) in zip(self.quotes(), self.with_units().iterrows(), strict=True):
            ends = quote.ends or ("", "")
            rows.append((name, row["formula"], quote.estimate, row["kind"], *ends, row["unit"]))
            if self.of_posterior is not None and quote.ends:
                drawn = self.of_posterior.loc[name]
                ends = Quote.of_derived(name, drawn, None).ends or ("", "")
                rows.append(("", "", "", drawn["kind"], *ends, ""))
        columns = ["quantity", "formula", "estimate", "kind", "lower", "upper", "unit"]
        table = pd.DataFrame(rows, columns=columns)
        return table.loc[:, (table != "").any()]

    def as_json(self) -> dict[str, Any]:
        found = self.with_units().to_dict("index")
        for name, entry in found.items():
            drawn = self.of_posterior
            entry["posterior"] = None if drawn is None else [*drawn.loc[name, ["lower", "upper"]]]
            entry["warnings"] = [text for text in self.caveats if text.split()[0] == name]
        return found
