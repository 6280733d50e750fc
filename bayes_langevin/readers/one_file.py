"""The three steps of reading, for one file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_langevin.data import headings
from bayes_langevin.data.arrays import default_names
from bayes_langevin.data.blocks import ArraySource
from bayes_langevin.data.trajectories import distinct
from bayes_langevin.errors import InputError, listing
from bayes_langevin.readers.clock import Clock
from bayes_langevin.readers.columns import Selection, choose, keep_rows_where, names_of_inputs
from bayes_langevin.readers.far_values import warn_of_first_row, warn_of_last_rows
from bayes_langevin.readers.formats.opening import open_table
from bayes_langevin.readers.order import in_order
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.rows import LineNumbers, Readings, load_rows
from bayes_langevin.readers.sideways import by_month
from bayes_langevin.readers.table import EMPTY, Table
from bayes_langevin.readers.timing import Placed, place, within_range
from bayes_langevin.readers.unread import backwards, missing_step


@dataclass(frozen=True)
class Contents:
    """`placed` is None if no row lies in the range. `names` are those of the variables, and
    `unread` those of the other columns. `note` says what was read, and `warnings` are by kind.

    The variables and then the `inputs` are numbered together. For each, `units` has the stated
    unit by column, and `lines_with` finds the lines of a value. `place` is what a line is called.
    """

    name: str
    placed: Placed | None
    names: tuple[str, ...]
    inputs: tuple[str, ...]
    unread: list[str]
    note: str
    warnings: dict[str, str]
    units: list[dict[str, str | None]]
    place: str
    lines_with: Callable[[int, float], np.ndarray]


def read_file(source: Any, name: str, request: Request, progressbar: bool) -> Contents:
    # Cells that are gaps or nonsense pass through the arithmetic of the guesses as NaN.
    with np.errstate(all="ignore"), open_table(source, request, progressbar) as opened:
        # 1. Find the layout.
        opened.decimal = request.decimal
        keep_rows_where(opened, request)
        table = by_month(opened, request)
        selection = choose(table, request if table is opened else replace(request, where=()))
        inputs = names_of_inputs(table, selection, request)
        clock = _clock(table, selection, request)
        # 2. Parse the body.
        with _pointing_to_restarts(table):
            loaded, numbering = load_rows(table, selection, clock, request)
        if_unturned = backwards(table, selection, clock, request)
    if not len(loaded):
        raise InputError(EMPTY)
    warn_of_first_row(loaded, table, request)
    warn_of_last_rows(loaded, numbering, table, selection, request)
    _warn_of_pooling(loaded, numbering, table, selection, request)
    # 3. Place the rows.
    rows = in_order(loaded, table, clock, request)
    is_turned = rows.lines is not None and np.sign(np.diff(rows.lines[:1000])).sum() < 0
    if if_unturned and not is_turned:
        table.warnings["backwards"] = if_unturned
    rows = rows if clock is None else within_range(rows, clock, request)
    placed = place(rows, table, clock, request) if len(rows) else None
    located = loaded if clock is None else rows
    return _contents(name, placed, table, selection, inputs, located, numbering)


def _clock(table: Table, selection: Selection, request: Request) -> Clock | None:
    if selection.times:
        return Clock(table, selection.times, request)
    if request.dt is None:
        raise missing_step(table, selection, request)
    for name in ("time_range", "time_zone"):
        if getattr(request, name) is not None:
            raise InputError(f"{name} needs a column of times. Name it with time= (--time).")
    return None


def _contents(
    name: str,
    placed: Placed | None,
    table: Table,
    selection: Selection,
    inputs: tuple[str, ...],
    rows: Readings,
    numbering: LineNumbers,
) -> Contents:
    """`rows` have their own lines, or else are in the order of the file."""
    names = tuple(table.names[i] for i in selection.values)
    if selection.are_runs:
        placed, names = placed and _as_runs(placed, table, selection), ("",)
    names = names if all(names) else default_names(len(names))
    others = [] if table.holds_runs else sorted({*range(len(table.names))} - {*selection.used})
    unread = [table.names[i] for i in others if table.names[i]]
    note = "; ".join([f"{name}: {_what(table, selection)}", *dict.fromkeys(table.notes)])
    groups = selection.quantities
    units: list[dict[str, str | None]] = [{} for _ in groups]
    for stated, group in zip(units, groups, strict=True):
        for i in () if table.holds_runs else group:
            source = f"column {table.label(i)}" if len(group) > 1 else name
            stated[source] = headings.unit_of_values(table.names[i], table.unit_below(i))

    def lines_with(quantity: int, value: float) -> np.ndarray:
        first = sum(map(len, groups[:quantity]))
        columns = rows.x[:, first : first + len(groups[quantity])]
        found = np.flatnonzero((columns == value).any(axis=1))
        return np.sort(numbering(found) if rows.lines is None else rows.lines[found])

    return Contents(
        name, placed, names, inputs, unread, note, table.warnings, units, table.place, lines_with
    )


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


def _warn_of_pooling(
    rows: Readings, numbering: LineNumbers, table: Table, selection: Selection, request: Request
) -> None:
    """Of quantities that are taken as runs, and of rows that `where` has made neighbours."""
    for name in (table.names[i] for i in selection.ids):
        if headings.names_quantities(name) and len(rows.labels) > 1:
            table.warnings["quantities"] = (
                f"The runs {listing(rows.labels[:5])} are pooled. If column {name} names what was "
                f"measured, choose one with where= (--where {name}=VALUE)."
            )
    if request.where and rows.t is None and not request.ignores_times:
        lines, joined = numbering(np.arange(len(rows))), rows.joined()
        strides, ends = np.diff(lines)[joined], lines[1:][joined]
        if len(strides) and (is_long := strides > strides.min()).any():
            table.warnings["joined"] = (
                f"where leaves out rows before {table.place} {ends[is_long.argmax()]}, "
                "and dt joins their neighbours. If time has passed there, name a column of times "
                "with time= (--time), and if not, give time=False (--time none)."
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
