"""The equation, and the one interval to quote for each parameter: for the page and for LaTeX."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import batched

import pandas as pd

from bayes_langevin.diagnostics.result import Result
from bayes_langevin.report.typeset.equations import Writer
from bayes_langevin.report.typeset.notation import GREEK, LaTeX, MathML, Notation, as_latex_text
from bayes_langevin.report.typeset.units import Unit, parts_of, units_of
from bayes_langevin.text import rounded

_PIECES_IN_A_LINE = 6  # of LaTeX, which does not break a long equation by itself


@dataclass(frozen=True)
class Quote:
    """Numbers as text. `ends` is empty if no interval holds, and `unit` None if it is not known.
    `cut` says of each end whether a bound set it."""

    name: str
    estimate: str
    ends: tuple[str, ...]
    cut: tuple[bool, ...]
    unit: Unit | None
    is_in_words: bool = False

    @staticmethod
    def of(
        name: str, estimate: float, error: float, row: pd.Series | None, unit: Unit | None
    ) -> "Quote":
        """`row` has the interval, if one holds, in the columns of `intervals`."""
        ends, cut = [], []
        if row is not None:
            ends = [row["lower"], row["upper"]]
            cut = [bool(row.get(f"{end}_at_bound")) for end in ("lower", "upper")]
            # The nearer end sets the digits, since the other may lie at a far bound.
            sides = [side for end in ends if 0 < (side := abs(end - estimate)) < math.inf]
            error = max(min(sides, default=error), error / 10)
        texts = tuple(rounded(end, error).replace("inf", "∞") for end in ends)
        return Quote(name, rounded(estimate, error), texts, tuple(cut), unit)

    @staticmethod
    def of_derived(name: str, row: pd.Series, unit: Unit | None) -> "Quote":
        """From a row of `derived`. A name such as relaxation_time is no symbol with an index."""
        quote = Quote.of(name, row["estimate"], 0.0, None if row["kind"] == "none" else row, unit)
        first = name.partition("_")[0]
        return replace(quote, is_in_words=len(first) > 2 and first not in GREEK)

    def symbol(self, notation: Notation | None = None) -> str:
        """As MathML by default."""
        notation = notation or MathML()
        if self.is_in_words:
            return notation.word(self.name.replace("_", " "))
        return notation.name(self.name)

    def unit_parts(self) -> list[tuple[str, str]]:
        return [] if self.unit is None else parts_of(self.unit) or [("1", "")]


@dataclass(frozen=True)
class Answer:
    """`heading` names the interval, and is empty if none holds."""

    result: Result
    heading: str
    quotes: list[Quote]

    @staticmethod
    def of(
        result: Result,
        estimates: pd.Series,
        errors: pd.Series,
        heading: str,
        table: pd.DataFrame | None,
        in_unit_of: Mapping[str, str] | None = None,
    ) -> "Answer":
        """`table` has the intervals, if they hold, in the columns of `intervals`. `in_unit_of`
        gives, for a name that is not a parameter, the parameter whose unit it has."""
        units, quotes = units_of(result.equation, result.data), []
        for name, estimate in estimates.items():
            row = None if table is None else table.loc[name]
            unit = units.get((in_unit_of or {}).get(name, name))
            quotes.append(Quote.of(name, estimate, errors[name], row, unit))
        return Answer(result, "" if table is None else heading, quotes)

    @property
    def has_units(self) -> bool:
        return any(quote.unit for quote in self.quotes)

    @property
    def has_unnamed_unit(self) -> bool:
        return any(base.startswith("[") for quote in self.quotes for base in quote.unit or ())

    @property
    def has_cut_end(self) -> bool:
        return any(any(quote.cut) for quote in self.quotes)

    def mathml(self) -> list[list[str]]:
        return Writer(MathML()).lines(self.result.equation)

    def conditions(self) -> list[tuple[str, str]]:
        return self.result.model.conditions()

    def latex(self) -> str:
        """The equations and the table, which need the package amsmath alone."""
        lines = []
        for left, *pieces in Writer(LaTeX()).lines(self.result.equation):
            parts = ("".join(part).strip() for part in batched(pieces, _PIECES_IN_A_LINE))
            lines.append(f"  {left.removesuffix('= ')}&= " + " \\\\\n    &\\quad ".join(parts))
        head = ["parameter", "estimate", *[as_latex_text(self.heading)] * bool(self.heading)]
        head += ["unit"] * self.has_units
        columns = "lr" + "c" * bool(self.heading) + "l" * self.has_units
        return "\n".join(
            [
                r"\begin{align*}",
                " \\\\\n".join(lines),
                r"\end{align*}",
                "",
                r"\begin{table}",
                r"  \centering",
                rf"  \caption{{{as_latex_text(self._caption())}}}",
                rf"  \begin{{tabular}}{{{columns}}}",
                r"    \hline",
                f"    {' & '.join(head)} \\\\",
                r"    \hline",
                *(f"    {' & '.join(self._cells(quote))} \\\\" for quote in self.quotes),
                r"    \hline",
                r"  \end{tabular}",
                r"\end{table}",
                "",
            ]
        )

    def _caption(self) -> str:
        kind = "Penalised" if self.result.equation.splines else "Maximum"
        caption = (
            f"{kind}-likelihood estimates from {self.result.data.n_transitions:,} transitions."
        )
        if not self.heading:
            return f"{caption} No interval holds for this fit, and the estimates may be biased."
        return caption + " An end with * is set by a bound, not by the data." * self.has_cut_end

    def _cells(self, quote: Quote) -> list[str]:
        notation = LaTeX()
        cells = [f"${quote.symbol(notation).strip()}$", f"${notation.number(quote.estimate)}$"]
        if self.heading and not quote.ends:
            cells.append("")
        elif self.heading:
            lower, upper = (
                notation.number(end).replace("∞", r"\infty") + "{}^*" * cut
                for end, cut in zip(quote.ends, quote.cut, strict=True)
            )
            cells.append(f"$[{lower},\\ {upper}]$")
        if self.has_units:
            parts = (
                as_latex_text(base) + f"$^{{{power.replace('−', '-')}}}$" * bool(power)
                for base, power in quote.unit_parts()
            )
            cells.append(r"\,".join(parts))
        return cells
