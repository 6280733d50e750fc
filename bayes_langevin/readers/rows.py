"""The chosen columns of a table as arrays."""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin._types import Array
from bayes_langevin.data import headings
from bayes_langevin.data.spool import Spool
from bayes_langevin.data.trajectories import distinct
from bayes_langevin.errors import InputError
from bayes_langevin.readers.clock import Clock
from bayes_langevin.readers.columns import Selection, likely_ids
from bayes_langevin.readers.numbers import Numbers
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Chunk, Table, alike, as_text, is_text, tidied
from bayes_langevin.readers.unread import TextBeside


@dataclass(frozen=True)
class Readings:
    """Rows: the values and inputs `x` (n, d), the `Clock`'s times `t`, and the line of each.

    `run` is the position of each row's run in `labels`, or None if all are one run.
    `likely_id` is an unread column that seems to tell runs or quantities apart. With
    `has_empty_rows`, some rows have a time and no values.
    """

    x: Array
    t: Array | None = None
    lines: Array | None = None
    run: np.ndarray | None = None
    labels: tuple[str, ...] = ("",)
    likely_id: int | None = None
    has_empty_rows: bool = False

    def __getitem__(self, rows: slice | np.ndarray) -> "Readings":
        t, lines, run = (None if a is None else a[rows] for a in (self.t, self.lines, self.run))
        return replace(self, x=self.x[rows], t=t, lines=lines, run=run)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def times(self) -> Array:
        assert self.t is not None
        return self.t

    def joined(self) -> np.ndarray:
        """Whether each row and the next are of one run."""
        if self.run is None:
            return np.ones(max(len(self) - 1, 0), dtype=bool)
        return self.run[1:] == self.run[:-1]

    def steps(self) -> Array:
        """From each time to the next, and NaN from one run to the next."""
        steps = np.diff(self.times)
        steps[~self.joined()] = np.nan
        return steps


class LineNumbers:
    """The line of each row that is read. Consecutive ones take no memory."""

    def __init__(self) -> None:
        self._rows, self._lines, self._count = [np.zeros(1, dtype=int)], [np.ones(1, dtype=int)], 0

    def add(self, lines: np.ndarray) -> None:
        if len(lines):
            is_unbroken = lines[-1] - lines[0] < len(lines)
            starts = np.append(
                0, np.flatnonzero(np.diff(lines[: 1 if is_unbroken else None]) > 1) + 1
            )
            self._rows.append(self._count + starts)
            self._lines.append(lines[starts])
            self._count += len(lines)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        starts, lines = np.concatenate(self._rows), np.concatenate(self._lines)
        stretch = np.searchsorted(starts, rows, side="right") - 1
        return lines[stretch] + rows - starts[stretch]


def load_rows(
    table: Table, selection: Selection, clock: Clock | None, request: Request
) -> tuple[Readings, LineNumbers]:
    chosen = [*selection.values, *selection.inputs]
    whole = _from_matrix(table, chosen, request)
    groups = [] if whole is not None else selection.quantities
    readers = [(group, Numbers(table, _where(table, group), request.missing)) for group in groups]
    ids, watched, beside = selection.ids, likely_ids(table, selection), TextBeside(table, selection)
    wanted = [*itertools.chain(*groups), *selection.times.values(), *ids, *watched, *beside.owners]
    x, t, lines, numbering = Spool(), Spool(), Spool(), LineNumbers()
    names: dict[int, list[pa.Array]] = {i: [] for i in ids}
    likely, has_empty_rows = None, False
    for chunk in table.chunks(list(dict.fromkeys(wanted))) if wanted else ():
        values = [column for group, read in readers for column in _numbers(chunk, group, read)]
        stamps = None if clock is None else clock(chunk)
        beside.look_at(chunk)
        keep = _rows_that_count(chunk, values, stamps, ids, request)
        if not isinstance(keep, slice) and not keep.all():
            table.note(f"rows without values or {'id' if ids else 'time'} are left out")
        for i in ids:
            keep = _in_a_run(table, chunk, i, keep)
        for i in ids:
            names[i].append(
                chunk.cells[i] if isinstance(keep, slice) else chunk.cells[i].filter(keep)
            )
        if values:
            x.add((values[0][:, None] if len(values) == 1 else np.column_stack(values))[keep])
        if stamps is not None:
            t.add(stamps[keep])
            lines.add(chunk.lines[keep])
            has_empty_rows = has_empty_rows or bool(values and np.isnan(values[0]).any())
        numbering.add(chunk.lines[keep])
        if likely is None:
            likely = next((i for i in watched if _varies(table, chunk, i)), None)
    beside.judge()
    for group, read in readers:
        for i in group if read.sign else ():
            table.note_unit(i, read.sign or "")
    rows = Readings(x.finish() if whole is None else whole, likely_id=likely)
    if clock is not None:
        rows = replace(rows, t=t.finish(), lines=lines.finish(), has_empty_rows=has_empty_rows)
    if ids and len(rows):
        run, labels = functools.reduce(_combined, (_runs(table, i, names[i]) for i in ids))
        rows = replace(rows, run=run, labels=distinct(labels))
    return rows, numbering


type _Runs = tuple[np.ndarray, list[str]]


def _runs(table: Table, column: int, cells: list[pa.Array]) -> _Runs:
    """The number of each row's run, in the order of their first rows, and the labels."""
    coded = pa.chunked_array(cells).combine_chunks().dictionary_encode()
    run, texts = coded.indices.to_numpy(), as_text(coded.dictionary)
    labels = texts.to_pylist()
    if pc.all(pc.ascii_is_decimal(texts)).as_py():
        return run, labels
    if pc.any(pc.match_substring_regex(texts, r"[^!-~]")).as_py():
        numbers, tidy = pd.factorize(np.array(list(map(tidied, labels)), dtype=object))
        if len(tidy) < len(labels):
            table.note("ids that differ only in their spaces are one")
            run, labels = numbers[run], list(tidy)
    if pair := next(alike(labels), None):
        table.warnings["spelling"] = (
            f"Column {table.label(column)} has the ids {pair[0]!r} and {pair[1]!r}, which are "
            "taken as two runs. If they are one, spell them alike."
        )
    return run, labels


def _combined(outer: _Runs, inner: _Runs) -> _Runs:
    count = len(inner[1])
    run, pairs = pd.factorize(outer[0].astype(np.int64) * count + inner[0])
    return run, [f"{outer[1][pair // count]}/{inner[1][pair % count]}" for pair in pairs.tolist()]


def _where(table: Table, group: list[int]) -> str:
    return table.where(group[0]) if len(group) == 1 else table.place.capitalize()


def _numbers(chunk: Chunk, group: list[int], read: Numbers) -> list[Array]:
    columns = [chunk.cells[i] for i in group]
    if len(group) == 1 or not all(map(is_text, columns)):
        return [read(column, chunk.lines) for column in columns]
    values = read(pa.concat_arrays(columns), np.tile(chunk.lines, len(group)))
    return list(values.reshape(len(group), -1))


def _from_matrix(table: Table, chosen: list[int], request: Request) -> Array | None:
    """The columns at once, if they are in a plain array. Neighbours are a view of its file."""
    matrix = table.matrix
    if matrix is None or min(chosen) < (first := len(table.names) - matrix.shape[1]):
        return None
    columns = [i - first for i in chosen]
    is_view = columns == list(range(columns[0], columns[-1] + 1)) and not request.missing
    if is_view and matrix.dtype.kind in "fiu":
        return matrix[:, columns[0] : columns[-1] + 1]
    if not table.holds_runs:
        return None
    part = np.array(matrix[:, columns], dtype=float, order="C")
    rows = np.repeat(np.arange(len(part)) + 1, len(columns))
    read = Numbers(table, table.place.capitalize(), request.missing)
    return read(pa.array(part.ravel()), rows).reshape(part.shape)


def _rows_that_count(
    chunk: Chunk, values: list[Array], stamps: Array | None, ids: list[int], request: Request
) -> slice | np.ndarray:
    """A row without values is dropped if it has no place: no id, or no time where times count."""
    lost = np.zeros(len(chunk.lines), dtype=bool) if stamps is None else np.isnan(stamps)
    if lost.any() and request.times_only_order:  # it is then a gap, unless it is quite empty
        for cells in chunk.cells.values():
            lost &= _is_empty(cells)
    for i in ids:
        lost |= _is_empty(chunk.cells[i])
    if not values or not lost.any():
        return slice(None)
    return ~(lost & np.isnan(values).all(axis=0))


def _is_empty(cells: pa.Array) -> np.ndarray:
    return np.asarray(pc.equal(cells, "") if is_text(cells) else cells.is_null(nan_is_null=True))


def _in_a_run(
    table: Table, chunk: Chunk, column: int, keep: slice | np.ndarray
) -> slice | np.ndarray:
    """Of the rows to `keep`, those with an id. A tracker leaves it empty for a stray spot."""
    cells = chunk.cells[column]
    is_kept = np.zeros(len(cells), dtype=bool)
    is_kept[keep] = True
    if not (is_stray := is_kept & _is_empty(cells)).any():
        return keep
    fault = f"{table.where(column)} {chunk.lines[is_stray.argmax()]} is empty."
    named = cells.filter(is_kept & ~is_stray)
    if 0 < len(named) < 2 * len(named.unique()):  # an id may stand only in the first row of its run
        raise InputError(f"{fault} Fill in its trajectory.")
    table.warnings.setdefault(
        "stray", f"{fault} Rows without an id are left out. If they belong to a run, fill it in."
    )
    return is_kept & ~is_stray


def _varies(table: Table, chunk: Chunk, column: int) -> bool:
    cells = as_text(chunk.cells[column])
    others = pc.invert(pc.is_in(cells, pa.array(["", table.head[column][0]])))
    return any(
        not headings.is_summary(cell or "sum")
        for cell in cells.filter(others).slice(0, 10).to_pylist()
    )
