"""Tables in which time runs along the rows.

Each row is a run, a variable with its name, or a year with the months across, as climate indices
are published.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin._types import Array
from bayes_langevin.data import headings
from bayes_langevin.data.arrays import MAX_VARIABLES
from bayes_langevin.data.trajectories import numbered
from bayes_langevin.errors import InputError
from bayes_langevin.readers.cells import DATA, MONTHS, kind_of, ramp, rough_numbers
from bayes_langevin.readers.numbers import Numbers
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import EMPTY, Table, table_of_arrays

SHORTEST = 8
"""Values in a row, below which it is never guessed to be a series."""

_FEW_ROWS = 3  # too few to be a series
_SMOOTHER = 0.75  # a series changes less in a step than over many, or from run to run
_MOST_LABELS = 4  # cells at the start of a row
_MOST_CELLS = 10**8
_SAMPLE = 200


def is_smoother_along_rows(values: Array) -> bool:
    """Whether a matrix surely has a series in each row."""
    values = np.asarray(values[:_SAMPLE, :_SAMPLE], dtype=float)
    if len(values) <= _FEW_ROWS:
        return values.shape[1] >= SHORTEST
    if values.shape[1] <= MAX_VARIABLES:
        return False

    def change(later: Array, earlier: Array) -> float:
        sizes = np.abs(later - earlier)
        return float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else np.nan

    step = change(values[:, 1:], values[:, :-1])
    # Sensors that agree with one another are alike too, but do not drift apart along the row.
    drifts = step < _SMOOTHER * change(values[:, SHORTEST:], values[:, :-SHORTEST])
    return drifts and step < _SMOOTHER * change(values[1:], values[:-1])


def _label_width(cells: list[str]) -> int | None:
    """The number of words that label a row, or None if it is no row of numbers or dates."""
    kinds = [kind_of(cell) for cell in cells[: _MOST_LABELS + SHORTEST]]
    words = [i for i, kind in enumerate(kinds[:_MOST_LABELS]) if kind in ("text", "nearly")]
    width = next((i for i, word in enumerate(words) if word > i + 1), len(words))
    width = words[width - 1] + 1 if width else 0
    fitting = [kind in DATA or kind == "missing" for kind in kinds[width:]]
    return width if any(cells[width:]) and 2 * sum(fitting) > len(fitting) else None


def is_evident(rows: list[list[str]], request: Request) -> bool:
    """From the start of a few rows. A header of names or a column of times says otherwise."""
    rows = [cells[:_SAMPLE] for cells in rows if sum(map(bool, cells)) >= SHORTEST - 1]
    widths = [_label_width(cells) for cells in rows]
    if not rows or None in widths or request.trajectory or request.where:
        return False
    if any(kind_of(cell) in ("date", "clock") for cells in rows[1:] for cell in cells[:2]):
        return False
    labels = {cells[0].casefold() for cells in rows if kind_of(cells[0]) == "text"}
    if any(str(name).casefold() not in labels for name in (*request.columns, *request.time)):
        return False
    if len(labels) == len(rows) <= MAX_VARIABLES and any(map(headings.is_time, labels)):
        return True
    skipped, length = max(filter(None, widths), default=0), max(map(len, rows))
    values = np.array([rough_numbers((cells + [""] * length)[skipped:length]) for cells in rows])
    has_times_down = ramp(rough_numbers(cells[0] for cells in rows[_FEW_ROWS:])) not in (0, 1)
    return not has_times_down and is_smoother_along_rows(values)


def table_of_rows(
    lines: np.ndarray, rows: pa.ListArray, request: Request, thousands: str, place: str
) -> Table:
    """From the cells of the numbered lines of a text, which may differ in length."""
    style = Table([], [], [], lambda _: iter(()), thousands=thousands, decimal=request.decimal)
    data = _rows_of_data(lines, rows, style.notes)
    lines, rows = lines[data], rows[data]
    skipped = _label_columns(rows)
    names = [""] * len(rows)
    if skipped:
        names = pc.binary_join(pc.list_slice(rows, 0, skipped), "/").to_pylist()
        rows = pc.list_slice(rows, skipped)
    lengths = rows.value_lengths().to_numpy()
    times, heading, length = None, "", int(lengths.max())
    starts = pc.list_slice(rows[:2], 0, _SAMPLE).to_pylist()
    if len(rows) > 1 and _are_times(names[0], starts[0], starts[1], request):
        times = np.array((rows[0].as_py() + [""] * length)[:length], dtype=object)
        heading, lines, rows, lengths = names.pop(0), lines[1:], rows[1:], lengths[1:]
    if len(rows) * length > _MOST_CELLS:
        raise InputError(f"Its rows span over {_MOST_CELLS:,} cells, the limit. Save it as .npy.")
    read = Numbers(style, place.capitalize(), request.missing)
    matrix = np.full((len(rows), length), np.nan)
    matrix[np.arange(length) < lengths[:, None]] = read(rows.flatten(), np.repeat(lines, lengths))
    filled = np.flatnonzero(~np.isnan(matrix).all(axis=0))
    length = filled[-1] + 1 if len(filled) else length  # a separator may end each line
    times = None if times is None else times[:length]
    table = _turned(matrix[:, :length], names, times, heading, request)
    return replace(
        table, thousands=thousands, decimal=request.decimal, notes=table.notes + style.notes
    )


def _label_columns(rows: pa.ListArray) -> int:
    """How many cells at the start of each row name its run, in words or by a rising number."""
    starts = pc.list_slice(rows[:_SAMPLE], 0, _SAMPLE).to_pylist()
    if width := max(_label_width(cells) or 0 for cells in starts):
        return width

    def are_numbered(part: pa.ListArray) -> bool:
        firsts = rough_numbers(pc.list_element(part, 0).to_pylist())
        return len(firsts) > 2 and bool((np.diff(firsts) > 0).all() and (firsts % 1 == 0).all())

    return int(are_numbered(rows[1:_SAMPLE]) and are_numbered(rows[1:]))


def _rows_of_data(lines: np.ndarray, rows: pa.ListArray, notes: list[str]) -> slice:
    """Without the titles above and the footer below."""

    def is_data(i: int) -> bool:
        width = _label_width(cells := rows[i].values.to_pylist())
        if width is None or headings.is_summary(cells[0]):
            return False
        return not width or sum(map(bool, cells[width:])) > 1

    if (first := next(filter(is_data, range(len(rows))), None)) is None:
        raise InputError(EMPTY)
    stop = 1 + next(filter(is_data, reversed(range(len(rows)))))
    if first:
        notes.append(f"data begin at line {lines[first]}")
    if stop < len(rows):
        notes.append(f"left out all from line {lines[stop]}")
    return slice(first, stop)


def _are_times(name: str, first: list[str], second: list[str], request: Request) -> bool:
    """Whether the first row holds the times: by its name, its dates, or its steady rise."""
    if request.time:
        return str(request.time[0]).casefold() in (name.casefold(), "0")
    first = [cell for cell in first if cell]
    if headings.is_time(name) or headings.is_frame(name):
        return True
    if first and kind_of(first[-1]) in ("date", "clock"):
        return True
    values = rough_numbers(first)
    rises = len(values) >= SHORTEST and (np.diff(values) > 0).all()
    return bool(ramp(values) or (rises and (np.diff(rough_numbers(second)) < 0).any()))


def table_of_matrix(matrix: np.ndarray, request: Request) -> Table:
    """From an array whose first row may hold the times."""
    starts = [list(map(str, row[:_SAMPLE])) for row in matrix[:2]]
    if len(matrix) > 1 and _are_times("", starts[0], starts[1], request):
        return _turned(matrix[1:], [""] * (len(matrix) - 1), matrix[0], "", request)
    return _turned(matrix, [""] * len(matrix), None, "", request)


def _turned(
    matrix: np.ndarray, names: list[str], times: np.ndarray | None, heading: str, request: Request
) -> Table:
    """The table whose columns are the times, if there are any, and the rows of the matrix."""
    lead: dict[str, np.ndarray] = {}
    if times is not None:
        if not (headings.is_time(heading) or headings.is_frame(heading) or request.time):
            are_numbers = np.array_equal(rough_numbers(map(str, times[:3])), [0, 1, 2])
            heading = "frame" if are_numbers else "time"  # 0, 1, 2 may only number the columns
        lead[heading] = times
    are_variables = all(kind_of(name) == "text" and not headings.is_run(name) for name in names)
    if are_variables and request.shape != "rows" and len(names) <= MAX_VARIABLES:
        table = table_of_arrays([*lead, *names], [*lead.values(), *matrix])
    else:
        table = Table([], [], [], lambda _: iter(()))
        if lead:
            table = table_of_arrays([*lead], [*lead.values()])
        table.names += names if all(names) else numbered(len(names))
        table.kinds += ["number"] * len(names)
        table.matrix, table.holds_runs = matrix.T, True
    return replace(table, place="point", notes=["time runs along the rows"])


def _month_columns(table: Table, request: Request) -> list[int] | None:
    """The year's column and the twelve others. One for the whole year may follow them."""
    names = [name.strip().lower()[:3] for name in table.names]
    if set(MONTHS.split("|")) <= set(names[1:]):
        year = next((i for i, name in enumerate(table.names) if headings.is_part(name, "year")), 0)
        return [year, *(names.index(month, 1) for month in MONTHS.split("|"))]
    filled = sum(kind != "missing" for kind in table.kinds)
    if len(names) < 13 or (request.shape != "months" and filled not in (13, 14)):
        return None
    years = rough_numbers(table.head[0])
    is_yearly = (np.abs(np.diff(years)) == 1).mean() > 0.8 if len(years) > 1 else False
    numbers = [name.lstrip("m0") for name in names[1:13]]
    are_numbered = not any(names[1:13]) or numbers == [str(i + 1) for i in range(12)]
    is_evident = is_yearly and are_numbered and 1500 < years[0] < 2500
    return list(range(13)) if is_evident or request.shape == "months" else None


def by_month(table: Table, request: Request) -> Table:
    """The table with a row for each month if it has them across, and else as it is."""
    is_open = not (request.shape or request.columns or request.time or table.holds_runs)
    if not (request.shape == "months" or (is_open and not request.trajectory)):
        return table
    if (columns := _month_columns(table, request)) is None:
        if request.shape == "months":
            raise InputError("It lacks a column of years and twelve of months. Leave out shape.")
        return table
    table.may_end_short = True  # in the year that is under way
    readers = [Numbers(table, table.where(i), request.missing) for i in columns]
    parts = [
        np.column_stack(
            [read(chunk.cells[i], chunk.lines) for i, read in zip(columns, readers, strict=True)]
        )
        for chunk in table.chunks(columns)
    ]
    whole = np.concatenate(parts)
    whole = whole[~np.isnan(whole).all(axis=1)]
    if len(whole) > 1 and whole[0, 0] == whole[1, 0] and np.isnan(whole[0]).sum() == 11:
        whole = whole[1:]  # NOAA states the first and the last year above the table
    whole = whole[np.argsort(whole[:, 0], kind="stable")]
    years, values = whole[:, 0], whole[:, 1:].ravel()
    if not ((years % 1 == 0) & (np.abs(years) < 10**4)).all() or (np.diff(years) == 0).any():
        raise InputError(
            f"Column {table.label(columns[0])} must give each row a year of its own. If the months "
            'do not run across, give shape="table" (--shape table).'
        )
    notes = ["a year in each row, with the months across"]
    for mark in table.footer[:1]:  # NOAA states the mark of a gap below the table
        if kind_of(mark) == "number" and "99" in mark:
            values[values == rough_numbers([mark])[0]] = np.nan
            notes.append(f"{mark.strip()} marks a gap")
    months = (12 * (years[:, None].astype(int) - 1970) + np.arange(12)).ravel()
    monthly = table_of_arrays(["month", "value"], [months.astype("datetime64[M]"), values])
    monthly.place, monthly.notes, monthly.warnings = "month", table.notes + notes, table.warnings
    return monthly
