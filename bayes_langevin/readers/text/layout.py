"""Where in a text the titles and the header end and the data begin, and what each line is."""

import itertools
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from bayes_langevin.data import headings
from bayes_langevin.errors import InputError
from bayes_langevin.readers.cells import DATA, kind_of, kind_of_column, rough_numbers
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import EMPTY, head_length, require_narrow
from bayes_langevin.readers.text.dialect import Dialect
from bayes_langevin.readers.text.head import COMMENT_MARKS, MARKED_ID, Head, Line, is_comment
from bayes_langevin.readers.text.header import (
    Header,
    Sample,
    filled_width,
    find_header,
    is_rule,
    renames,
)

_GARBLED = re.compile(r"^\s*[-+<>~(]?\d+[.,．]|(^|\s)-?\d+[.,]\d+\s*$")
"""A cell that is no number, but was meant as one."""

_ROW_NUMBER = re.compile(r'\s*"\d+"[\s,;|]+(?!"[-\d.,]+")')
"""As R writes it: in quotes, unlike the numbers after it."""

_SAMPLE = 200
"""Rows that show what the columns hold."""

_FEW = 5
"""Rows above or below a table that may look like its data."""


class Role(Enum):
    """What a line is, as far as it can be told without its neighbours."""

    DATA = auto()
    EMPTY = auto()  # a gap, unless it stands at the end
    SKIPPED = auto()  # blank
    COMMENT = auto()  # or a rule of dashes
    HEADER = auto()  # a line from above the data, again
    NEW_HEADER = auto()  # a comment that names the columns otherwise
    SUMMARY = auto()
    AMBIGUOUS = auto()  # data, unless it stands at the end
    TEXT = auto()
    BROKEN = auto()  # numbers, but too many or too few


@dataclass(frozen=True)
class Layout:
    """The data begin at line `first`, and `rows` are the first of them, all of one width.

    `preamble` holds the lines above them. `usual_width` leaves out columns that most rows lack.
    `data_columns` are those by which a row of data is told from others.
    """

    dialect: Dialect
    first: int
    header: Header
    kinds: list[str]
    usual_width: int
    data_columns: list[int]
    rows: list[list[str]]
    preamble: frozenset[str]
    opens_with_an_id: bool
    is_double_spaced: bool
    notes: list[str]
    warnings: dict[str, str]

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def anchor(self) -> int:
        """The column by which a row of data is known at a glance."""
        return self.data_columns[0]

    @cached_property
    def anchor_is_ordered(self) -> bool:
        """As times and row numbers are, so that a row without one is hardly data."""
        if self.kinds[self.anchor] in ("date", "clock"):
            return True
        steps = np.diff(rough_numbers(row[self.anchor] for row in self.rows))
        return len(steps) > 2 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) > 0.8)

    @cached_property
    def labels(self) -> frozenset[str]:
        """The words that occur in the data."""
        texts = [i for i, kind in enumerate(self.kinds) if kind == "text" or i == 0]
        return frozenset(row[i] for row in self.rows[:-_FEW] for i in texts)

    def role_of(self, line: str) -> tuple[Role, list[str]]:
        cells = self.dialect.split(line)
        if any(cells) and line.strip() in self.preamble:
            if self._is_header(line):
                return Role.HEADER, cells
            if not (is_comment(line) or is_rule(cells)):
                return Role.TEXT, cells
        if cells in self.header.rows and not is_comment(line):
            return Role.HEADER, cells
        if is_rule(cells):
            return Role.COMMENT, cells
        if is_comment(line) and not self._has_marked_id(cells):
            is_new = line.strip() not in self.preamble and renames(line, self.header, self.dialect)
            return (Role.NEW_HEADER if is_new else Role.COMMENT), cells
        if not any(cells):
            return (Role.EMPTY if cells or self.width == 1 else Role.SKIPPED), cells
        return self._role_of_cells(cells), cells

    def _role_of_cells(self, cells: list[str]) -> Role:
        kinds = [kind_of(cells[i]) for i in self.data_columns if i < len(cells)]
        data = DATA | {self.kinds[self.anchor]}
        has_data = bool(data.intersection(kinds))
        anchor = kind_of(cells[self.anchor]) if self.anchor < len(cells) else "missing"
        if self._is_summary(cells if anchor not in data else cells[:1]):
            return Role.SUMMARY if self.width > 1 else Role.AMBIGUOUS
        is_short = self.dialect.separator == " " and len(cells) < self.usual_width
        if is_short or (filled_width(cells) > self.width and not self._ends_in_a_remark(cells)):
            numbers = sum(kind_of(cell) in DATA for cell in cells)
            return Role.BROKEN if anchor in data and 2 * numbers >= len(cells) else Role.TEXT
        if anchor in data or (self.width == 1 and _GARBLED.search(cells[0])):
            return Role.DATA
        if has_data:
            return Role.AMBIGUOUS if self.anchor_is_ordered else Role.DATA
        if kinds and set(kinds) == {"missing"} and (cells[0] in self.labels or not self.anchor):
            return Role.DATA
        is_marked = len(set(cells)) == 1 and len(cells) == self.width  # such as ERR,ERR
        return Role.AMBIGUOUS if is_marked or set(kinds) == {"missing"} else Role.TEXT

    def _ends_in_a_remark(self, cells: list[str]) -> bool:
        """As in "2024 3 11.5 4.2 Provisional". No cell can have moved, as none holds words."""
        kinds = list(map(kind_of, cells))
        return (
            self.dialect.separator == " "
            and 2 < self.width < len(cells) <= self.width + 3
            and "text" not in {*self.kinds, *kinds[: self.width]}
            and kinds[self.width] == "text"
        )

    def _is_summary(self, cells: list[str]) -> bool:
        if cells[0] in ("25%", "50%", "75%"):
            return "%" not in self.rows[0][0]
        return any(
            headings.is_summary(cell) and cell not in self.labels for cell in cells[:_SAMPLE]
        )

    def _is_header(self, line: str) -> bool:
        return any(any(row) and all(name in line for name in row) for row in self.header.rows)

    def _has_marked_id(self, cells: list[str]) -> bool:
        """As in "@2,0.5,1.7". If an id is known without its # or %, the row was commented out."""
        return (
            self.opens_with_an_id
            and len(cells) == self.usual_width > 1
            and bool(re.fullmatch(rf"[{COMMENT_MARKS}](\S.*)?", cells[0]))
            and (cells[0][0] == "@" or cells[0][1:] not in self.labels)
            and _holds_data(cells, [i for i in self.data_columns if i], self.kinds)
        )


def find_layout(head: Head, dialect: Dialect, request: Request) -> Layout:
    first = request.lines[0]  # the first line of data, if the user has named it
    require_narrow(count := len(dialect.split(head.lines[head.body.start][1])))
    rows = [dialect.split(line) for _, line in head.lines]
    body = rows[head.body][: min(head_length(count), _SAMPLE)]
    sample, telling = _sample(body, bool(_ROW_NUMBER.match(head.lines[head.body.start][1])))
    kinds = sample.kinds
    is_numbered = not first and not head.comments and _numbers_the_columns(rows)
    if first:
        start = sum(number < first for number, _ in head.lines)
    else:
        start = 1 if is_numbered else _first_row(rows, head.body.start, telling)
    if start == len(rows):
        raise InputError(EMPTY)
    line = first or _first_line(head, start, dialect, kinds)
    titles = [text for _, text in head.lines[is_numbered:start]]
    comments = [text for number, text in head.comments if number < line]
    header = find_header(titles, comments, sample, dialect)
    if first:
        header, titles = _header_of_part(head, start, first, sample, dialect) or (header, titles)
    data = _first_rows(rows[start : head.body.stop], telling) or body
    usual_width, width = len(kinds), max(len(kinds), filled_width(header.names))
    if dialect.separator == " " and any(len(row) == width for row in data):
        usual_width = width  # nothing shows which cell a shorter row lacks
        header = replace(header, mismatch=None) if width > len(kinds) else header
    data = [(row + [""] * width)[:width] for row in data]
    ids = [i for i, name in enumerate(header.names) if headings.is_id(name)]
    columns = [i for i in _data_columns_of(telling) if i not in ids] or _data_columns_of(telling)
    # The other columns may hold numbers higher up.
    kinds = [kinds[i] if i in columns else kind_of_column(r[i] for r in data) for i in range(width)]
    notes = [f"data begin at line {line}"] if line > 1 + bool(header.names or is_numbered) else []
    warnings = {}
    if 2 * len(header.spare) >= width and sample.split_numbers(dialect.separator):
        warnings["names"] = f"The numbers seem to be split between columns. {header.mismatch}"
    if dialect.joins_signs:
        notes.append("a sign belongs to the number after it")
    if is_numbered:
        notes.append("the first line only numbers the columns")
    is_named_id = not {"0", *header.names[:1]}.isdisjoint(map(str, request.trajectory))
    spacing = np.diff([number for number, _ in head.lines[start:]])
    return Layout(
        dialect=dialect,
        first=line,
        header=header,
        kinds=kinds,
        usual_width=usual_width,
        data_columns=columns,
        rows=data,
        preamble=frozenset(text.strip() for text in comments + titles),
        opens_with_an_id=kinds[0] == "text" or 0 in ids or is_named_id,
        is_double_spaced=len(spacing) > 1 and bool((spacing % 2 == 0).all()),
        notes=notes,
        warnings=warnings,
    )


def _header_of_part(
    head: Head, start: int, first: int, sample: Sample, dialect: Dialect
) -> tuple[Header, list[str]] | None:
    """Above a first line that the user names may be more data, and other tables. The header is
    in the nearest stretch of other lines that has one, which is returned with it."""
    columns = _data_columns_of(kinds := sample.kinds)

    def is_data(line: Line) -> bool:
        return not is_comment(line[1]) and _holds_data(dialect.split(line[1]), columns, kinds)

    above = sorted(head.lines[:start] + [line for line in head.comments if line[0] < first])
    for are_data, group in itertools.groupby(reversed(above), is_data):
        texts = [text for _, text in group][::-1]
        titles = [text for text in texts if not is_comment(text)]
        comments = [text for text in texts if is_comment(text)]
        if not are_data and (header := find_header(titles, comments, sample, dialect)).names:
            return header, titles
    return None


def _sample(body: list[list[str]], has_quoted_row_numbers: bool) -> tuple[Sample, list[str]]:
    """The columns, and what each holds for the purpose of telling a row of data from others.

    For that, a few whole numbers that recur count as text, since elsewhere such ids may be words.
    """
    width = Counter(map(len, body)).most_common(1)[0][0]
    columns = [[row[i] for row in body if i < len(row)] for i in range(width)]
    kinds = list(map(kind_of_column, columns))
    if not _data_columns_of(kinds):
        raise InputError("It is empty, or holds no column of numbers. Check it and its encoding.")
    telling = [
        "text" if len(set(cells)) <= len(cells) / 3 and "".join(cells).isdecimal() else kind
        for kind, cells in zip(kinds, columns, strict=True)
    ]
    return Sample(columns, kinds, has_quoted_row_numbers), telling if DATA.intersection(
        telling
    ) else kinds


def _first_line(head: Head, start: int, dialect: Dialect, kinds: list[str]) -> int:
    """Before the first plain row may be rows whose id begins as a comment does."""
    line, header = head.lines[start][0], head.lines[start - 1][0] if start else 0
    columns = [i for i in _data_columns_of(kinds) if i]

    def is_row(text: str) -> bool:
        cells = dialect.split(text)
        may_be_id = len(cells) == len(kinds) and (header or kinds[0] == "text")
        return bool(may_be_id and MARKED_ID.match(text)) and _holds_data(cells, columns, kinds)

    return next((n for n, text in head.comments if header < n < line and is_row(text)), line)


def _first_rows(rows: list[list[str]], kinds: list[str]) -> list[list[str]]:
    """Those with data where the first of them belong, unlike a remark or a footer."""
    anchor = _data_columns_of(kinds)[0]
    fitting = DATA | {"missing", kinds[anchor]}
    start = rows[: head_length(len(kinds))]
    return [row for row in start if len(row) > anchor and kind_of(row[anchor]) in fitting]


def _data_columns_of(kinds: list[str]) -> list[int]:
    sure = [i for i, kind in enumerate(kinds) if kind in DATA]
    return sure or [i for i, kind in enumerate(kinds) if kind == "nearly"]


def _holds_data(cells: list[str], columns: list[int], kinds: list[str]) -> bool:
    if not columns or len(cells) <= columns[-1]:
        return False
    found = [kind_of(cells[i]) for i in columns]
    fitting = (k in DATA or k in ("missing", kinds[i]) for k, i in zip(found, columns, strict=True))
    return all(fitting) and set(found) != {"missing"}


def _first_row(rows: list[list[str]], surely: int, kinds: list[str]) -> int:
    """The first row of data. Those from `surely` on are data, but for faults."""
    columns, width = _data_columns_of(kinds), len(kinds)

    def found(cells: list[str]) -> set[str]:
        return {kind_of(cells[i]) if i < len(cells) else "absent" for i in columns}

    def is_prose(cells: list[str]) -> bool:
        return len(cells) != width and kind_of(cells[0]) == "text"

    def is_data(cells: list[str]) -> bool:
        is_numbering = cells == ["", *map(str, range(len(cells) - 1))]
        goes_on_in_words = len(cells) > width and kind_of(cells[width]) == "text"
        return _holds_data(cells, columns, kinds) and not (is_numbering or goes_on_in_words)

    def is_heading(cells: list[str]) -> bool:
        words = found(cells) - {"missing"}
        return (
            filled_width(cells) > columns[-1]
            and {"text", "nearly"} >= words != set()
            and not is_data(cells)
        )

    def is_faulty(cells: list[str]) -> bool:
        is_garbled = width == 1 and _GARBLED.search(cells[0])
        is_titled = headings.is_time(cells[0]) or is_prose(cells)
        return bool(found(cells) & DATA or is_garbled) and not is_titled

    def is_gap(cells: list[str]) -> bool:
        return found(cells) == {"missing"} and (width == 1 or any(cells[i] for i in columns))

    rising = (i for i, cells in enumerate(rows[: surely + _SAMPLE]) if is_data(cells))
    # If the data leave the first column empty, any number of settings may have their names in it.
    n_named = sum(bool(cells and cells[0]) for cells in rows[:surely]) * (kinds[0] == "missing")
    if not (data := list(itertools.islice(rising, n_named + _FEW + 1))):
        return next((i for i, cells in enumerate(rows) if found(cells) & DATA), len(rows))
    start = data[0]
    for i in data[1:]:  # a few rows of numbers above the header are settings
        above = rows[i - 1]
        if i <= surely and is_heading(above) and len(set(above)) > 1 and above not in rows[:start]:
            start = i
    # A faulty row just below the header is data all the same, and is reported when it is read.
    header = next((i for i, cells in enumerate(rows[:start]) if is_heading(cells)), start)
    while start and rows[start - 1]:
        if not (is_gap(rows[start - 1]) or (header < start - 1 and is_faulty(rows[start - 1]))):
            break
        start -= 1
    return start


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Whether a first row of 0, 1, ... is what pandas writes above columns without names.

    It is if Python printed the rest, which would have made it 0.0, or if it lies far from them.
    """
    first, *rest = rows
    if first != [str(i) for i in range(len(first))] or len(rest) < 10:
        return False
    floats = [cell for row in rest for cell in row if "." in cell and kind_of(cell) == "number"]
    if any(len(cell.strip("-0.")) > 16 or cell.endswith(".0") for cell in floats):
        with suppress(ValueError):
            if all(repr(float(cell)) == cell for cell in floats):
                return True
    values = np.array([rough_numbers(row) for row in rows if len(row) == len(first)])
    steps = np.abs(np.diff(values, axis=0))
    return len(steps) > 1 and bool((steps[0] > 2 * np.fmax.reduce(steps[1:])).any())
