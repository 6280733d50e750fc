"""What the columns that are not read say against those that are."""

import numpy as np
import pyarrow.compute as pc

from bayes_langevin.data import headings
from bayes_langevin.errors import InputError, listing
from bayes_langevin.readers.cells import MISSING
from bayes_langevin.readers.clock import Clock
from bayes_langevin.readers.columns import Selection
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Chunk, Table, as_text, tidied
from bayes_langevin.readers.time_columns import runs_in_head

_SIGNS = frozenset("+-−<>")
_MOST_COLUMNS = 100  # that are looked at, since what labels the rows stands at either end
_MOST_TEXTS = 20  # different ones in a column, which are enough to judge it
_GLANCE = 60  # rows in which most columns show that they go both ways


class TextBeside:
    """Text that is dropped beside a number must be the same in every row, as it may be the
    number's unit or sign. `owners` gives the column of numbers for each such column of text."""

    def __init__(self, table: Table, selection: Selection) -> None:
        self.table, self.owners = table, dict[int, int]()
        self._first_lines: dict[int, dict[str, int]] = {}
        if table.holds_runs:
            return
        used = {*selection.used, *table.index}
        read = {*selection.values, *selection.inputs, selection.times.get("time")}
        numbers = {i for i, kind in enumerate(table.kinds) if kind in ("number", "nearly")}
        for i in (i for i, kind in enumerate(table.kinds) if i not in used and kind != "number"):
            owner, name, cells = None, table.names[i], set(table.head[i]) - {""}
            if cells and cells <= _SIGNS:
                # Dashes in every row of a column with a name, or with separators, are its gaps.
                varies = "+" in cells or "" in table.head[i]
                if varies or (table.is_spaced and not name):
                    owner = i + 1 if i + 1 in numbers else i - 1
            elif table.kinds[i] != "text":
                continue
            elif headings.names_units(name):
                values = [k for k in numbers if k not in selection.times.values() or k == i - 1 > 0]
                owner = max((k for k in values if k < i), default=min(values, default=None))
            elif not name or (len(cells) < _MOST_TEXTS and headings.are_surely_units([*cells])):
                owner = i - 1
            if owner in read and owner in numbers:
                self.owners[i] = owner

    def look_at(self, chunk: Chunk) -> None:
        for i, owner in self.owners.items():
            cells, found = as_text(chunk.cells[i]), self._first_lines.setdefault(i, {})
            texts = pc.unique(cells).drop_null()[:_MOST_TEXTS].to_pylist()
            for text in (text for text in texts if tidied(text) not in found):
                rows = np.flatnonzero(pc.equal(cells, text).fill_null(False))
                numbers = chunk.cells.get(owner, cells).take(rows[:1000]).to_pylist()
                is_filled = [str(number).lower() not in MISSING for number in numbers]
                if any(is_filled) and len(found) < _MOST_TEXTS:  # a gap needs no unit
                    found[tidied(text)] = int(chunk.lines[rows[is_filled.index(True)]])

    def judge(self) -> None:
        table = self.table
        for i, found in self._first_lines.items():
            owner, name = self.owners[i], table.names[i]
            texts = headings.distinct_units(found) + [""] * ("" in found and not name)
            if set(texts) & _SIGNS and set(texts) != {"+"} and owner > i:
                sign = next(text for text in texts if text not in ("+", ""))
                table.warnings["sign"] = (
                    f"{table.where(owner)} {found[sign]} has {sign!r} before it, which is left "
                    "out. If that is its sign, write the two without anything between."
                )
            elif len(texts) == 1 and headings.is_unit(texts[0]):
                table.note_unit(owner, texts[0])
            elif len(texts) > 1 and not set(texts) <= {"+", ""}:
                self._tell(i, sorted(texts, key=found.__getitem__))

    def _tell(self, column: int, texts: list[str]) -> None:
        table, found, name = self.table, self._first_lines[column], self.table.names[column]
        fault = (
            f"{table.where(self.owners[column])} {found[texts[1]]} has {texts[1]!r} beside it, and "
            f"{table.place} {found[texts[0]]} has {texts[0]!r}."
        )
        label = table.label(column)
        remedy = (
            f'convert the values to one unit, or choose the rows of one with where={{"{label}": '
            f'"{texts[0]}"}} (--where "{label}={texts[0]}").'
        )
        are_units = "" not in texts and headings.are_surely_units(texts)
        if are_units and (not name or headings.names_units(name)):
            raise InputError(f"{fault} The units differ, so {remedy}")
        is_own_column = len(found) == _MOST_TEXTS or not (table.is_spaced or any(table.names))
        if not is_own_column:
            table.warnings["beside"] = f"{fault} That is left out. If these are units, {remedy}"


def _unread(table: Table, used: list[int]) -> list[int]:
    columns = [] if table.holds_runs else sorted(set(range(len(table.names))) - set(used))
    columns = columns[:_MOST_COLUMNS] + columns[_MOST_COLUMNS:][-2:]
    return [i for i in columns if table.kinds[i] != "missing"]


def _direction(table: Table, column: int, ids: list[int]) -> int:
    cells, runs = table.head[column], runs_in_head(table, ids) or None
    is_coarse = len(set(cells[:_GLANCE])) < _GLANCE / 4
    if not (is_coarse or runs or headings.direction(cells[:_GLANCE])):
        return 0
    if headings.is_part(table.names[column], "year"):  # of which two are enough
        years = list(dict.fromkeys(filter(None, cells)))
        return (years == sorted(years)) - (years == sorted(years, reverse=True))
    return headings.direction(cells, runs)


def missing_step(table: Table, selection: Selection, request: Request) -> InputError:
    """The error for a table without times or dt. It names the columns that look like times."""
    unread = [] if request.ignores_times else _unread(table, selection.used)
    for i in unread:
        if headings.is_time(table.names[i]) and table.kinds[i] == "text":
            return InputError(
                f"Column {table.names[i]} holds {table.head[i][0][:40]!r}, which is no known form "
                "of a time. Give date_format= (--date-format), or the step as dt= (--dt)."
            )
    message = (
        "The time step is missing. Give it with dt= (--dt), or name a column of times with time= "
        "(--time)."
    )
    if ordered := [i for i in unread if _direction(table, i, selection.ids)]:
        first, *others = sorted(
            ordered, key=lambda i: table.kinds[i] == "text" or not table.names[i]
        )
        label = table.label(first)
        form = " and date_format= (--date-format)" * (table.kinds[first] == "text")
        message += (
            f" Column {label} runs one way, from {table.head[first][0][:40]}, as times do: if it "
            f'holds them, give time="{label}" (--time "{label}"){form}.'
        )
        message += f" So does {listing([table.label(i) for i in others])}." * bool(others)
    return InputError(message)


def backwards(
    table: Table, selection: Selection, clock: Clock | None, request: Request
) -> str | None:
    """The warning, if an unread column runs backwards and the rows are kept in their order.

    Against a column that is known to hold the times, only dates count: a battery runs down too.
    """
    if request.reverse or request.ignores_times:
        return None
    is_timed = False
    if clock is not None and (request.time or not clock.counts_rows):
        stamps = runs_in_head(table, [*selection.ids, *selection.times.values()])
        n_runs = len(set(runs_in_head(table, selection.ids))) or 1
        is_timed = len(set(stamps)) > n_runs  # a time that stands still shows no order
    for i in _unread(table, selection.used):
        if (is_timed and table.kinds[i] != "date") or _direction(table, i, selection.ids) >= 0:
            continue
        if table.kinds[i] == "number" and _turns_later(table, i):
            continue
        label, cells = table.label(i), [cell for cell in table.head[i] if cell]
        what = "The index" if i in table.index else f"Column {label}"
        start = f"{what} runs backwards, from {cells[0][:40]} to {cells[-1][:40]}"
        if clock is not None and is_timed:
            return (
                f"{start}, but the rows are ordered by column {clock.name}. If it holds the times, "
                f'give time="{label}" (--time "{label}").'
            )
        return (
            f"{start}, but the rows are taken in their order. If the newest is first, give "
            "reverse=True (--reverse), and if not, time=False (--time none)."
        )
    return None


def _turns_later(table: Table, column: int) -> bool:
    """Whether numbers that fall in the first rows rise further down, as a slow signal does."""
    for chunk in table.chunks([column]):
        cells = as_text(chunk.cells[column]).fill_null("")
        for start in range(0, len(cells), max(len(cells) // 20, _GLANCE)):
            if headings.direction(cells[start : start + _GLANCE].to_pylist()) > 0:
                return True
    return False
