"""The lines of a text that are not plainly data.

They wait for what follows. Before a repeated header or the end of the file they are a footer, and
before more data they are a fault.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_langevin.errors import InputError
from bayes_langevin.readers.cells import MISSING, rough_numbers
from bayes_langevin.readers.table import Table
from bayes_langevin.readers.text.layout import Layout, Role

_LONGEST_FOOTER = 50_000  # lines
_MOST_NOTED = 3
_LINES = "lines=(first, last) (--lines FIRST LAST)"
_GAP_MARK = re.compile(r"-?99+(\.9*0*)?")


class Row(NamedTuple):
    line: int
    role: Role
    cells: list[str]

    def quoted(self) -> str:
        text = " ".join(filter(None, self.cells[:20]))
        return repr(text if len(text) <= 30 else f"{text[:27]}...")


class Leftovers:
    def __init__(self, table: Table, layout: Layout) -> None:
        self.table, self.layout = table, layout
        self.waiting: list[Row] = []
        self.n_left_out = 0

    def settle(self, rows: list[Row], plain: np.ndarray) -> list[Row]:
        """Those that are data, now that the numbers of the `plain` lines about them are known."""
        kept: list[Row] = []
        passed, rows = 0, list(_without_false_summaries(rows))
        for row, count in zip(rows, np.searchsorted(plain, [r.line for r in rows]), strict=True):
            if count > passed or row.role is Role.DATA:
                kept += self.amid_data()
            passed = count
            if row.role is Role.DATA:
                kept.append(row)
                if row.cells[0].startswith("#") and row.cells[0].lower() not in MISSING:
                    self.table.note("an id may begin with #")
            elif row.role is Role.HEADER:
                self.leave_out()
                self.table.restarts.add(row.line)
                self.table.note("a repeated header is left out")
            elif row.role not in (Role.SKIPPED, Role.EMPTY):
                self.waiting.append(row)
            if len(self.waiting) > _LONGEST_FOOTER:
                raise self._fault(self.waiting[0])
        return kept + self.amid_data() if len(plain) > passed else kept

    def amid_data(self) -> list[Row]:
        """The waiting rows, now that data follow them. A remark takes the place of a reading."""
        waiting, self.waiting = self.waiting, []
        kept = []
        for row in waiting:
            is_heading = len(row.cells) == self.layout.width and all(row.cells)
            if row.role in (Role.BROKEN, Role.NEW_HEADER) or (row.role is Role.TEXT and is_heading):
                raise self._fault(row)
            if row.role is Role.SUMMARY:
                self.table.note("rows of means, sums and the like are left out")
            elif row.role is Role.TEXT:
                self.table.doubts.setdefault(
                    "remark",
                    f"{self._at(row)} holds {row.quoted()} amid the data. Such lines count as "
                    "rows without values. Remove them, or write # before them.",
                )
                kept.append(row._replace(cells=[]))
            else:
                kept.append(row)
        return kept

    def at_the_end(self, is_named: bool) -> list[Row]:
        """The waiting rows that are data, which are all if the last line `is_named` by the user."""
        if self.waiting and self.table.may_end_short:
            first = self.waiting[0]
            if first.role is Role.BROKEN and 1 < len(first.cells) < self.layout.width:
                return [self.waiting.pop(0)]
        return self.amid_data() if is_named else []

    def leave_out(self) -> None:
        """The waiting rows, now that a header or the end of the file follows them."""
        waiting, self.waiting = self.waiting, []
        self.table.footer = [" ".join(row.cells) for row in waiting]
        if not waiting:
            return
        first, last, place = waiting[0], waiting[-1], self.table.place
        n_broken = sum(row.role is Role.BROKEN for row in waiting)
        if first.role is Role.BROKEN and not _GAP_MARK.fullmatch(self.table.footer[0]):
            if n_broken > 2 or len(first.cells) > self.layout.width:
                raise self._fault(first)
            self._doubt_cut(first, "")
        elif sum(row.role in (Role.BROKEN, Role.DOUBTFUL) for row in waiting) > 8:
            self.table.doubts.setdefault(
                "table",
                f"{place.capitalize()}s {first.line} to {last.line} are left out, though they seem "
                f"to hold another table. Name the ones to read with {_LINES}.",
            )
        self.n_left_out += 1
        if self.n_left_out <= _MOST_NOTED:
            span = f" {first.line}" if first is last else f"s {first.line} to {last.line}"
            self.table.note(f"left out {place}{span} ({first.quoted()})")

    def without_cut_line(self, rows: list[Row], wanted: list[int]) -> list[Row]:
        """For a file whose last line has no end, as when it was copied while being written."""
        *before, last = rows
        whole = [row.cells for row in before if row.role is Role.DATA]
        if last.role is not Role.DATA or len(whole) < 5 or len(set(map(len, whole))) > 1:
            return rows
        column = len(whole[0]) - 1
        if len(last.cells) > column and not (
            column in wanted and _is_cut([cells[column] for cells in whole], last.cells[column])
        ):
            return rows
        self._doubt_cut(
            last, f' If it is whole, give lines=(None, {last.line}) (--lines "" {last.line}).'
        )
        return before

    def _at(self, row: Row) -> str:
        return f"{self.table.place.capitalize()} {row.line}"

    def _doubt_cut(self, row: Row, remedy: str) -> None:
        self.table.doubts.setdefault(
            "cut", f"{self._at(row)}, {row.quoted()}, seems cut short and is left out.{remedy}"
        )

    def _fault(self, row: Row) -> InputError:
        if row.role is Role.BROKEN:
            return InputError(
                f"{self._at(row)} has {len(row.cells)} cell(s), and the others have "
                f"{self.layout.width}. Correct it; write NaN for a missing value, and # before a "
                f"comment. If {self.layout.dialect.describe()} should not part the cells, give "
                "separator= (--separator)."
            )
        other = "" if row.role is Role.NEW_HEADER else ", or write # before this one"
        return InputError(
            f"{self._at(row)} holds {row.quoted()}, and another table seems to follow. Name the "
            f"lines of one with {_LINES}{other}."
        )


def _without_false_summaries(rows: list[Row]) -> Iterator[Row]:
    """Many rows in a row that are headed Max or SD belong to a run of that name."""
    for (role, _), group in itertools.groupby(rows, lambda row: (row.role, row.cells[:1])):
        same = list(group)
        is_run = role is Role.SUMMARY and len(same) > 2 and same[0].cells[0]
        yield from (row._replace(role=Role.DATA) for row in same) if is_run else same


def _is_cut(before: list[str], last: str) -> bool:
    """Whether a cell lacks decimals that all others have, or is short and far from the others."""
    filled = [cell.replace(",", ".") for cell in before if cell.lower() not in MISSING]
    if last.lower() in MISSING or len(filled) < 5 or len(last) >= max(map(len, filled)):
        return False
    places = {len(cell.partition(".")[2]) for cell in filled}
    is_padded = any(cell.endswith("0") or "e" in cell.lower() for cell in filled)
    if len(places) == 1 and is_padded and places != {0}:
        return len(last.replace(",", ".").partition(".")[2]) < min(places)
    steps = np.abs(np.diff(rough_numbers([*filled, last])))
    is_short = len(last) < min(map(len, filled))
    return is_short and bool(np.isfinite(steps[0]) and not steps[-1] <= 2 * steps[:-1].max())
