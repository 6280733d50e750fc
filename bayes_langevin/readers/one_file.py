"""The three steps of reading, for one file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin.data.arrays import default_names
from bayes_langevin.data.blocks import ArraySource
from bayes_langevin.data.trajectories import distinct
from bayes_langevin.errors import InputError
from bayes_langevin.readers.clock import Clock
from bayes_langevin.readers.columns import Selection, choose
from bayes_langevin.readers.formats.opening import open_table
from bayes_langevin.readers.order import in_order
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.rows import Readings, load_rows
from bayes_langevin.readers.sideways import by_month
from bayes_langevin.readers.table import EMPTY, Table
from bayes_langevin.readers.timing import Placed, place, require_step, within_range


@dataclass(frozen=True)
class Contents:
    """`placed` is None if no row lies in the range. `names` are those of the variables, and
    `unread` those of the other columns. `note` says what was read, and `warnings` are by kind."""

    name: str
    placed: Placed | None
    names: tuple[str, ...]
    unread: list[str]
    note: str
    warnings: dict[str, str]


def read_file(
    path: str | os.PathLike[str], name: str, request: Request, progressbar: bool
) -> Contents:
    with open_table(path, request, progressbar) as opened:
        # 1. Find the layout.
        table = by_month(opened, request)
        selection = choose(table, request)
        clock = Clock(table, selection.times, request) if selection.times else None
        require_step(table, clock, request)
        # 2. Parse the body.
        with _pointing_to_restarts(table):
            rows = load_rows(table, selection, clock, request)
    if not len(rows):
        raise InputError(EMPTY)
    _warn_of_first_row(rows, table, request)
    # 3. Place the rows.
    rows = in_order(rows, table, clock, request)
    rows = rows if clock is None else within_range(rows, clock, request)
    placed = place(rows, table, clock, request) if len(rows) else None
    return _contents(name, placed, table, selection)


def _contents(name: str, placed: Placed | None, table: Table, selection: Selection) -> Contents:
    names = tuple(table.names[i] for i in selection.values)
    if selection.are_runs:
        placed, names = placed and _as_runs(placed, table, selection), ("",)
    names = names if all(names) else default_names(len(names))
    others = [] if table.holds_runs else sorted({*range(len(table.names))} - {*selection.used})
    unread = [table.names[i] for i in others if table.names[i]]
    note = "; ".join([f"{name}: {_what(table, selection)}", *dict.fromkeys(table.notes)])
    return Contents(name, placed, names, unread, note, table.warnings)


@contextmanager
def _pointing_to_restarts(table: Table) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not table.restarts:
            raise
        line = min(table.restarts)
        raise InputError(
            f"{error} If another table begins at {table.place} {line}, stop before it with "
            f'lines=(None, {line - 1}) (--lines "" {line - 1}), or before its titles.'
        ) from None


def _warn_of_first_row(rows: Readings, table: Table, request: Request) -> None:
    """Programs in Fortran and C often state the number of rows above them."""
    if table.place != "line" or request.lines[0] or len(rows) < 10:
        return
    first, *others = table.head[0]
    if first == str(len(rows) - 1) and not any(cell.lstrip("-").isdecimal() for cell in others[:9]):
        table.warnings["length"] = (
            f"The first row, {first}, is taken as data, but may only count the others. Name the "
            'first line of data with lines=(first, None) (--lines FIRST "").'
        )


def _what(table: Table, selection: Selection) -> str:
    values = selection.values
    if table.holds_runs:
        return f"a run in each of {len(values):,} row(s)"
    if selection.are_runs:
        first, last = table.label(values[0]), table.label(values[-1])
        return f"a run in each of {len(values):,} columns, {first} to {last}"
    return f"column{'s' * (len(values) > 1)} {', '.join(map(table.label, values))}"


def _as_runs(placed: Placed, table: Table, selection: Selection) -> Placed:
    """Each variable as a run of its own, without the gaps that pad it. All share the inputs."""
    source, count = placed.source, len(selection.values)
    if len(placed.labels) > 1:
        raise InputError("Its runs are both beside and below one another. Choose one column.")
    x = np.vstack([source.x, np.full(source.x.shape[1], np.nan)])
    present = ~np.isnan(x[:, :count].T)
    keep = np.logical_or.accumulate(present, axis=1)
    keep &= np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    keep[:, -1] = is_filled = present.any(axis=1)  # the row between two runs
    if not is_filled.any():
        raise InputError("The series is empty: every value is missing. Check the columns.")
    run, row = (part[:-1] for part in np.nonzero(keep))
    values = np.column_stack([x[row, run], x[row, count:]])
    labels = distinct(map(table.label, np.array(selection.values)[is_filled].tolist()))
    t = np.append(source.times(), np.nan)[row]
    return replace(placed, source=ArraySource(values, t, source.dt), labels=labels)
