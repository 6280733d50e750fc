"""Results as text in the terminal. Nothing from the user's file is read as markup."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bayes_langevin.text import plain

if TYPE_CHECKING:  # a message needs no pandas, which is slow to load
    import pandas as pd

    from bayes_langevin.report.document import Report

_WRAPPED = ("finding", "prior", "equation", "formula", "tried", "outcome")
TEXT_COLUMNS = (
    *_WRAPPED,
    "parameter",
    "quantity",
    "unit",
    "variable",
    "trajectory",
    "kind",
    "check",
    "result",
    "model",
)
"""These are aligned on the left, and numbers on the right."""

_STYLES = {"passed": "green", "FAILED": "bold red"}


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 120
    return console


def say(message: str, style: str = "", *, stderr: bool = False) -> None:
    """One message, unwrapped, so that a caret stays under its place and a search finds a phrase."""
    text = "\n".join(map(plain, message.split("\n")))
    _console(stderr).print(Text(text, style), soft_wrap=True)


def show_report(report: "Report") -> None:
    model = [("in words", sentence)] if (sentence := report.in_words()) else []
    show_fields(report.title(), [*model, ("verdict", report.verdict()), *report.fields()])
    for section in (report.estimates(), *report.sections(brief=True)):
        if section.table is not None:
            show_table(section.title, section.table)
            if section.lines:
                console, text = _console(), "\n".join(map(plain, ("", *section.lines)))
                console.print(Text(text), soft_wrap=not console.is_terminal)
            for listing in section.listings:
                say(f"\n{listing}")


def show_fields(title: str, fields: Iterable[tuple[str, str]]) -> None:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="dim", no_wrap=True)
    grid.add_column(overflow="fold")
    for name, value in fields:
        grid.add_row(Text(plain(name)), Text(plain(value)))
    say(title, "bold")
    _console().print(grid)


def show_table(title: str, table: "pd.DataFrame") -> None:
    """A table of text. A blank line goes before each group that begins in the first column."""
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in table:
        shown.add_column(
            Text(plain(name)),
            justify="left" if name in TEXT_COLUMNS else "right",
            overflow="fold",
            no_wrap=name not in _WRAPPED,
        )
    grouped = (table.iloc[:, 0] == "").any()
    for i, row in enumerate(table.itertuples(index=False)):
        if grouped and row[0] and i:
            shown.add_row()
        shown.add_row(*(Text(plain(cell), _STYLES.get(cell, "")) for cell in row))
    say(f"\n{title}", "bold")
    _console().print(shown)
