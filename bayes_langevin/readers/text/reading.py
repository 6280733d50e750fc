"""From the head of a text to its table."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin.readers import sideways
from bayes_langevin.readers.cells import kind_of
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Chunk, Table
from bayes_langevin.readers.text.body import Body
from bayes_langevin.readers.text.dialect import Dialect, find_dialect
from bayes_langevin.readers.text.head import COMMENT_MARKS, MARKED_ID, Head, is_comment, read_head
from bayes_langevin.readers.text.layout import find_layout
from bayes_langevin.readers.text.lines import Text

_SHOWN = 50  # lines that show which way time runs


def text_table(text: Text, request: Request, place: str = "line") -> Table:
    """`place` is what a line is called in messages."""
    first, last = request.lines
    head = read_head(text, first, last)
    above, body = head.clipped(slice(head.body.start)), head.clipped(head.body)
    dialect = find_dialect(above, body, request.separator, request.decimal)
    thousands = "." if dialect.separator == ";" and "," in "".join(body) else ","
    if request.shape == "rows" or (request.shape is None and _is_sideways(head, dialect, request)):
        return sideways.table_of_rows(*_all_rows(text, dialect, request), request, thousands, place)
    layout = find_layout(head, dialect, request)

    def padded(cells: list[str]) -> list[str]:
        return (cells + [""] * layout.width)[: layout.width]

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        return Body(table, layout, wanted, last).chunks(text)

    table = Table(
        padded(layout.header.names),
        layout.kinds,
        [list(column) for column in zip(*layout.rows, strict=True)],
        chunks,
        other_names=[padded(names) for names in layout.header.rows],
        units=layout.header.units and padded(layout.header.units),
        place=place,
        thousands=thousands,
        decimal=request.decimal,
        mismatch=layout.header.mismatch,
        has_lines=True,
        is_spaced=dialect.separator == " ",
        warnings=dict(layout.warnings),
        notes=[note.replace("line", place) for note in layout.notes],
    )
    return table


def _all_rows(text: Text, dialect: Dialect, request: Request) -> tuple[np.ndarray, pa.ListArray]:
    """The numbers and the cells of the lines that are neither empty nor comments."""
    first, last = request.lines
    numbers, rows = [], []
    for block in text.blocks(first or 1, last):
        lines = block.lines()
        is_row = np.array(pc.match_substring_regex(lines, r'[^\s,;|"]'))
        if block.holds(COMMENT_MARKS):
            is_row &= [
                not is_comment(line) or _is_marked_run(line[:-1], dialect)
                for line in lines.to_pylist()
            ]
        numbers.append(block.first + np.flatnonzero(is_row))
        rows.append(dialect.split_all(lines.filter(is_row)))
    return np.concatenate(numbers), pa.concat_arrays(rows)


def _is_marked_run(line: str, dialect: Dialect) -> bool:
    """Whether what looks like a comment is a run whose label begins with such a mark."""
    label, *cells = dialect.split(line)
    are_numbers = all(kind_of(cell) in ("number", "missing") for cell in cells)
    is_label = MARKED_ID.match(line) and not re.fullmatch(r"\d*[.,]\d+", label[1:])
    return bool(is_label) and are_numbers and len(cells) >= sideways.SHORTEST


def _is_sideways(head: Head, dialect: Dialect, request: Request) -> bool:
    """A header of names, which would be in the first lines or in a comment, says that it is not."""
    width = len(dialect.split(head.lines[head.body.start][1]))
    if width < sideways.SHORTEST:
        return False
    comments = [line for _, line in head.comments[-2:] if not _is_marked_run(line, dialect)]
    if any(len(dialect.split(line.lstrip("#%! "))) == width for line in comments):
        return False
    return sideways.is_evident(
        [dialect.split(x)[:-1] for x in head.clipped(slice(_SHOWN))], request
    )
