"""The body of a text, block by block.

pyarrow splits the lines that are plainly data. The few others, and the tail of the file, are
looked at one by one.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin.readers.cells import MISSING
from bayes_langevin.readers.table import Chunk, Table
from bayes_langevin.readers.text.head import COMMENT_MARKS
from bayes_langevin.readers.text.layout import Layout, Role
from bayes_langevin.readers.text.leftovers import Leftovers, Row
from bayes_langevin.readers.text.lines import Block, Text

_TAIL = 40  # lines
_PADDING = ' \t"'
_NONE = np.zeros(0, dtype=int)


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
        if len(gaps) and self.layout.width == 1:
            self.table.note("blank lines are gaps")
        lines = np.concatenate([plain, np.array([row.line for row in rows], dtype=int), gaps])
        order = np.argsort(lines, kind="stable") if (np.diff(lines) < 0).any() else None
        for i, column in columns.items():
            more = pa.array([r.cells[i] if i < len(r.cells) else "" for r in rows], pa.string())
            column = pa.concat_arrays([column, more, pa.repeat("", len(gaps))])
            columns[i] = column if order is None else column.take(order)
        return Chunk(columns, lines if order is None else lines[order])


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
