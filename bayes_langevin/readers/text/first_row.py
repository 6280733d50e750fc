"""Where the titles and the header of a text end, and its data begin."""

import itertools
import re
from contextlib import suppress

import numpy as np

from bayes_langevin.readers import headings
from bayes_langevin.readers.cells import DATA, kind_of, rough_numbers
from bayes_langevin.readers.text.header import filled_width

GARBLED = re.compile(r"^\s*[-+<>~(]?\d+[.,．]|(^|\s)-?\d+[.,]\d+\s*$")
"""A cell that is no number, but was meant as one."""

SAMPLE = 200
"""Rows that show what the columns hold."""

FEW = 5
"""Rows above or below a table that may look like its data."""


def data_columns_of(kinds: list[str]) -> list[int]:
    sure = [i for i, kind in enumerate(kinds) if kind in DATA]
    return sure or [i for i, kind in enumerate(kinds) if kind == "nearly"]


def holds_data(cells: list[str], columns: list[int], kinds: list[str]) -> bool:
    if not columns or len(cells) <= columns[-1]:
        return False
    found = [kind_of(cells[i]) for i in columns]
    fitting = (k in DATA or k in ("missing", kinds[i]) for k, i in zip(found, columns, strict=True))
    return all(fitting) and set(found) != {"missing"}


def first_row(rows: list[list[str]], surely: int, kinds: list[str]) -> int:
    """The first row of data. Those from `surely` on are data, but for faults."""
    columns, width = data_columns_of(kinds), len(kinds)

    def found(cells: list[str]) -> set[str]:
        return {kind_of(cells[i]) if i < len(cells) else "absent" for i in columns}

    def is_prose(cells: list[str]) -> bool:
        return len(cells) != width and kind_of(cells[0]) == "text"

    def is_data(cells: list[str]) -> bool:
        is_numbering = cells == ["", *map(str, range(len(cells) - 1))]
        goes_on_in_words = len(cells) > width and kind_of(cells[width]) == "text"
        return holds_data(cells, columns, kinds) and not (is_numbering or goes_on_in_words)

    def is_heading(cells: list[str]) -> bool:
        words = found(cells) - {"missing"}
        return filled_width(cells) > columns[-1] and {"text", "nearly"} >= words != set()

    def is_faulty(cells: list[str]) -> bool:
        is_garbled = width == 1 and GARBLED.search(cells[0])
        is_titled = headings.is_time(cells[0]) or is_prose(cells)
        return bool(found(cells) & DATA or is_garbled) and not is_titled

    def is_gap(cells: list[str]) -> bool:
        return found(cells) == {"missing"} and (width == 1 or any(cells[i] for i in columns))

    rising = (i for i, cells in enumerate(rows[: surely + SAMPLE]) if is_data(cells))
    # If the data leave the first column empty, any number of settings may have their names in it.
    n_named = sum(bool(cells and cells[0]) for cells in rows[:surely]) * (kinds[0] == "missing")
    if not (data := list(itertools.islice(rising, n_named + FEW + 1))):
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


def numbers_the_columns(rows: list[list[str]]) -> bool:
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
