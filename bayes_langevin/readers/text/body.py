"""The body of a text, block by block.

pyarrow splits the lines that are plainly data. The few others, and the tail of the file, are
looked at one by one. Those that are no data wait for what follows: before a repeated header or the
end of the file they are a footer, and before more data they are a fault.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin.errors import InputError
from bayes_langevin.readers.cells import MISSING, rough_numbers
from bayes_langevin.readers.table import Chunk, Table
from bayes_langevin.readers.text.head import COMMENT_MARKS, is_comment
from bayes_langevin.readers.text.layout import Layout, Role
from bayes_langevin.readers.text.lines import Block, Text

_TAIL = 40  # lines
_PADDING = ' \t"'
_NONE = np.zeros(0, dtype=int)
_LONGEST_FOOTER = 50_000  # lines
_MOST_NOTED = 3
_MOST_BLANKS = 10  # that are remembered
_LINES = "lines=(first, last) (--lines FIRST LAST)"
_GAP_MARK = re.compile(r"-?99+(\.9*0*)?")


class Row(NamedTuple):
    line: int
    role: Role
    cells: list[str]

    def quoted(self) -> str:
        text = " ".join(filter(None, self.cells[:20]))
        return repr(text if len(text) <= 30 else f"{text[:27]}...")


class Body:
    """One pass over the wanted columns. Lines up to `last`, if the user names it, are no footer."""

    def __init__(
        self, table: Table, layout: Layout, wanted: Sequence[int], last: int | None
    ) -> None:
        self.table, self.layout, self.wanted, self.last = table, layout, list(wanted), last
        self.parsed = sorted({layout.anchor, *(i for i in wanted if i < layout.usual_width)})
        self.leftovers = Leftovers(table, layout)
        self.empty = _NONE  # lines that are gaps if data follow

    def chunks(self, text: Text) -> Iterator[Chunk]:
        for block in text.blocks(self.layout.first, self.last):
            if len((chunk := self._read(block)).lines):
                yield chunk
        if rows := self.leftovers.at_the_end(self.last is not None):
            yield self._joined(_NONE, {}, rows)
        self.leftovers.leave_out()
        self.leftovers.report()

    def _read(self, block: Block) -> Chunk:
        lines = block.lines()
        numbers = np.arange(block.first, block.first + len(lines))
        is_blank = np.diff(block.ends, prepend=np.int32(0)) == 1
        is_plain = ~(is_blank | _are_odd(block, lines))
        has_tail = block.is_last and self.last is None
        if has_tail:
            is_plain[np.flatnonzero(~is_blank)[-_TAIL:]] = False
        is_plain, cells = self._parse(block, lines, is_plain)
        others = np.flatnonzero(~(is_plain | is_blank))
        rows = [
            Row(block.first + i, *self.layout.role_of(line[:-1]))
            for i, line in zip(others.tolist(), lines.take(others).to_pylist(), strict=True)
        ]
        if has_tail and block.is_cut and rows and rows[-1].line == numbers[-1]:
            rows = self.leftovers.without_cut_line(rows, self.wanted)
        plain = numbers if is_plain.all() else numbers[is_plain]
        kept = self.leftovers.settle(rows, plain)
        empty = np.array([row.line for row in rows if row.role is Role.EMPTY], dtype=int)
        blank = block.first + np.flatnonzero(is_blank)
        if self.layout.width == 1:  # a blank line is then an empty cell
            is_spacing = self.layout.is_double_spaced & ((blank - self.layout.first) % 2 == 1)
            empty = np.append(empty, blank[~is_spacing])
        self.empty = np.append(self.empty, empty)
        chunk = self._joined(plain, cells, kept)
        if self.layout.width > 1 and (blank < chunk.lines.max(initial=0)).any():
            self.table.note("blank lines are skipped")
        amid = blank[blank < chunk.lines.max(initial=0)][:_MOST_BLANKS].tolist()
        self.table.blanks = sorted({*self.table.blanks, *amid})[:_MOST_BLANKS]
        return chunk

    def _parse(
        self, block: Block, lines: pa.Array, tried: np.ndarray
    ) -> tuple[np.ndarray, dict[int, pa.Array]]:
        """Which of the lines that are `tried` are plainly data, and their cells."""
        layout, count = self.layout, np.count_nonzero(tried)
        lines = lines.slice(0, count) if tried[:count].all() else lines.filter(tried)
        regular, columns = layout.dialect.parse(lines, layout.usual_width, self.parsed)
        if block.holds(_PADDING.replace(layout.dialect.separator or " ", "")):
            columns = [pc.ascii_trim(column, _PADDING) for column in columns]
        has_data = self._have_data(columns[self.parsed.index(layout.anchor)], lines, regular)
        is_plain = tried.copy()
        if not has_data.all():
            columns = [column.filter(has_data) for column in columns]
            regular[regular] = has_data
        if not regular.all():
            is_plain[tried] = regular
        return is_plain, dict(zip(self.parsed, columns, strict=True))

    def _have_data(self, anchor: pa.Array, lines: pa.Array, regular: np.ndarray) -> np.ndarray:
        """Whether the anchor of each regular line is a number, a date, or a gap beside data."""
        fits = _open_with_a_digit(anchor)
        if fits.all():
            return fits
        rows = np.flatnonzero(~fits)
        cells, whole = anchor.take(rows), lines.take(np.flatnonzero(regular)[rows])
        is_number = self.layout.kinds[self.layout.anchor] == "number"
        is_value = pc.match_substring_regex(cells, r"^\W*\d" if is_number else r"\d")
        is_gap = pc.is_in(pc.ascii_lower(cells), pa.array(MISSING))
        is_filled = pc.or_(pc.not_equal(cells, ""), pc.match_substring_regex(whole, r"\d"))
        fits[rows] = pc.or_(is_value, pc.and_(is_gap, is_filled))
        return fits

    def _joined(self, plain: np.ndarray, cells: dict[int, pa.Array], rows: list[Row]) -> Chunk:
        """The plain lines, the other rows and the gaps among them, in the order of the file."""
        latest = max(plain[-1] if len(plain) else 0, rows[-1].line if rows else 0)
        gaps, self.empty = self.empty[self.empty < latest], self.empty[self.empty > latest]
        columns = {i: cells[i] if i in cells else pa.repeat("", len(plain)) for i in self.wanted}
        if not (rows or len(gaps)):
            return Chunk(columns, plain)
        self._report_words_after(rows)
        if len(gaps) and self.layout.width == 1:
            self.table.note("blank lines are gaps")
        lines = np.concatenate([plain, np.array([row.line for row in rows], dtype=int), gaps])
        order = np.argsort(lines, kind="stable") if (np.diff(lines) < 0).any() else None
        for i, column in columns.items():
            more = pa.array([r.cells[i] if i < len(r.cells) else "" for r in rows], pa.string())
            column = pa.concat_arrays([column, more, pa.repeat("", len(gaps))])
            columns[i] = column if order is None else column.take(order)
        return Chunk(columns, lines if order is None else lines[order])

    def _report_words_after(self, rows: list[Row]) -> None:
        """Beside a number that is read, they may be its unit."""
        width = self.layout.width
        if (row := next((row for row in rows if any(row.cells[width:])), None)) is None:
            return
        self.table.note("words after a row are left out")
        if width - 1 in self.wanted:
            self.table.warnings.setdefault(
                "words",
                f"{self.table.where(width - 1)} {row.line} has {' '.join(row.cells[width:])!r} "
                "after it, unlike other rows. That is left out. If it is a unit, convert the "
                "values to one, and if it is a remark, write # and a space before it.",
            )


def _are_odd(block: Block, lines: pa.Array) -> np.ndarray:
    """Lines with a comment, or with a quote that stays open."""
    odd = np.zeros(len(lines), dtype=bool)
    if block.holds(COMMENT_MARKS):
        odd |= np.asarray(pc.match_substring_regex(lines, rf'^[\s"]*[{COMMENT_MARKS}]|\s#\s'))
    if block.holds('"'):
        odd |= pc.count_substring(lines, '"').to_numpy() % 2 == 1
    return odd


def _open_with_a_digit(cells: pa.Array) -> np.ndarray:
    """Or with a minus or a point. A look at the first bytes is far quicker than a pattern."""
    _, offsets, data = cells.buffers()
    if not len(cells) or not data:
        return np.zeros(len(cells), dtype=bool)
    starts = np.frombuffer(offsets, np.int32)[cells.offset :][: len(cells) + 1]
    first = np.frombuffer(data, np.uint8).take(starts[:-1], mode="clip")
    return (
        (first >= ord("-")) & (first <= ord("9")) & (first != ord("/")) & (starts[1:] > starts[:-1])
    )


class Leftovers:
    def __init__(self, table: Table, layout: Layout) -> None:
        self.table, self.layout = table, layout
        self.waiting: list[Row] = []
        self.n_left_out = 0
        self.skipped: dict[str, list[int]] = {}  # the lines of each kind that are left out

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
                if is_comment(row.cells[0]):
                    self.table.note(f"an id may begin with {row.cells[0][0]}")
            elif row.role is Role.COMMENT:
                if row.cells != ["#"]:  # which stands in for a line within quotes
                    self.skipped.setdefault("comments", []).append(row.line)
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
                self.skipped.setdefault("means, sums and the like", []).append(row.line)
            elif row.role is Role.TEXT:
                self.table.warnings.setdefault(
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
            self._warn_of_cut(first, "")
        elif sum(row.role in (Role.BROKEN, Role.AMBIGUOUS) for row in waiting) > 8:
            self.table.warnings.setdefault(
                "table",
                f"{place.capitalize()}s {first.line} to {last.line} are left out, though they seem "
                f"to hold another table. Name the ones to read with {_LINES}.",
            )
        self.n_left_out += 1
        if self.n_left_out <= _MOST_NOTED:
            span = f" {first.line}" if first is last else f"s {first.line} to {last.line}"
            self.table.note(f"left out {place}{span} ({first.quoted()})")
        else:
            self.skipped.setdefault("further text", []).extend(row.line for row in waiting)

    def report(self) -> None:
        for kind, lines in self.skipped.items():
            shown = ", ".join(map(str, lines[:_MOST_NOTED]))
            more = f" and {len(lines) - _MOST_NOTED:,} more" * (len(lines) > _MOST_NOTED)
            place = self.table.place + "s" * (len(lines) > 1)
            self.table.note(f"left out {kind} at {place} {shown}{more}")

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
        self._warn_of_cut(
            last, f' If it is whole, give lines=(None, {last.line}) (--lines "" {last.line}).'
        )
        return before

    def _at(self, row: Row) -> str:
        return f"{self.table.place.capitalize()} {row.line}"

    def _warn_of_cut(self, row: Row, remedy: str) -> None:
        self.table.warnings.setdefault(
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
