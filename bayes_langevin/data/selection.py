"""Parts of a series: its variables put in order, and stretches of it that fit in memory."""

import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayes_langevin._types import Array
from bayes_langevin.data.arrays import DefaultNames, without_unit
from bayes_langevin.data.blocks import BLOCK, ArraySource, Block, MappedSource, Source
from bayes_langevin.data.drive import rows_of_inputs
from bayes_langevin.data.recording import Pass, Recording
from bayes_langevin.data.summary import Summary, summarise
from bayes_langevin.data.trajectories import breaks, numbered
from bayes_langevin.errors import InputError

_STRETCH = 2500  # points: many short stretches see more of a series than a few long ones
_SHORTEST = 40  # so that a stretch still shows memory over several steps


def _columns(columns: list[int], block: Block) -> Block:
    return replace(block, x=np.ascontiguousarray(block.x[:, columns]))


def _shared(names: Sequence[str]) -> int:
    """The number of letters with which all begin."""
    return next((i for i, same in enumerate(zip(*names, strict=False)) if len(set(same)) > 1), 0)


def _column_of(variable: str, names: Sequence[str]) -> int | None:
    """The one column with this name, in any case, or as a part as in "pos_x" and "Xpos"."""
    bare = [without_unit(name).casefold() for name in names]
    start, end = _shared(bare), _shared([name[::-1] for name in bare])
    for fitting in (
        [name == variable for name in names],
        [name == variable.casefold() for name in bare],
        [variable.casefold() in re.split(r"[\W_]+", name) for name in bare],
        [name[start : len(name) - end] == variable.casefold() for name in bare],
    ):
        if sum(fitting) == 1:
            return fitting.index(True)
    return None


def match_variables(data: Recording, variables: Sequence[str]) -> Recording:
    """The columns that belong to a model's variables: by name if all are there, else in order."""
    names = data.names
    if tuple(variables) == names or len(variables) == len(names) == 1:
        return data
    listing = (
        f"The model reads the variables {', '.join(variables)}, the data have {', '.join(names)}."
    )
    if len(variables) != len(names):
        raise InputError(
            f"{listing} Select as many columns as the model reads, or give the model the "
            "measured variables as observed=[...] (--observed)."
        )
    found = [_column_of(variable, names) for variable in variables]
    if all(column in (None, i) for i, column in enumerate(found)):
        return data
    if None in found and isinstance(names, DefaultNames):
        return data
    columns, old = [column for column in found if column is not None], data.source
    if len(set(columns)) < len(variables):
        raise InputError(
            f"{listing} Name the columns so that they match: TimeSeries(..., names=[...])."
        )
    source: Source = MappedSource(old, partial(_columns, columns))
    if isinstance(old, ArraySource) and not isinstance(old.x, np.memmap):
        source = replace(old, x=old.x[:, columns])
    ordered = tuple(names[column] for column in columns)
    return data.reopened(source, ordered)


def counting_partial_points(data: Recording, partial: bool = True) -> Recording:
    """The series in which a point with a missing component counts, or else is a gap."""
    if partial == data.is_partial or data.is_absent:
        return data
    if partial and (data.n_variables == 1 or not data.summary.n_missing):
        return data

    def reopen() -> Recording:
        source = replace(held_part(data.plain, len(data)).in_memory(), partial=partial)
        return data.reopened(source, data.names)

    other = data.once(("partial", partial), reopen)
    return data if partial and other.summary.n_missing == data.summary.n_missing else other


def held_part(data: Recording, at_most: int = 500_000) -> Recording:
    """The series in memory: whole, or as stretches spread over it with about `at_most` points."""
    if len(data) <= at_most and isinstance(data.source, ArraySource):
        return data
    return data.make(part_pass(data, at_most))


def table_of(block: Block) -> Array:
    """A row for each point: its values, its time, and its inputs."""
    return np.column_stack([block.x, block.times(), *block.inputs.values()])


def source_of(table: Array, like: Recording, dt: float | None) -> ArraySource:
    """From rows of `table_of`, for the blocks of the series `like`."""
    d = like.n_variables
    inputs = dict(zip(like.input_names, table[:, d + 1 :].T, strict=True))
    return ArraySource(table[:, :d], table[:, d], dt, 0, inputs, like.is_partial)


def part_pass(data: Recording, at_most: int) -> Pass[Recording]:
    """For `held_part`."""
    share = at_most / len(data)
    gap = np.full((1, data.n_variables + 1 + len(data.input_names)), np.nan)

    def take(block: Block) -> list[Array]:
        n = len(block.x)
        if share >= 1:
            return [table_of(block)[int(block.start > 0) :]]
        wanted = max(round(share * n), _SHORTEST if n > BLOCK // 4 else 2)
        count, tables = max(wanted // _STRETCH, 1), []
        for start, stop in pairwise(np.linspace(0, n, count + 1).astype(int)):
            first = start
            if block.part(slice(start, start + 1)).missing().any():
                first += int(block.part(slice(start, stop)).missing().argmin())
            tables += [table_of(block.part(slice(first, min(first + wanted // count, stop)))), gap]
        return tables

    def joined(tables: list[Array]) -> Recording:
        source, labels = source_of(np.concatenate(tables), data, data.dt), data.labels
        if share < 1:  # each stretch is a trajectory, or several, and the last row ends the last
            labels = numbered(int(np.isnan(source.times()).sum()))
        summary = source.reduce(summarise, Summary.merge)
        part = Recording(source, summary, data.dt, data.names, data.time_unit, labels)
        return part.on(data.circles)

    return Pass(("part", at_most), take, operator.add, joined)


def _spread(data: Recording, count: int, length: int) -> np.ndarray:
    return np.linspace(0, len(data) - length, count).astype(int)


def pieces(data: Recording, count: int, length: int) -> Array:
    """The values (count, length, d) in pieces that are spread evenly and do not overlap."""
    if not isinstance(data.source, ArraySource):
        return data.make(pieces_pass(data, count, length))
    windows = sliding_window_view(data.source.x, length, axis=0)
    return np.asarray(windows[_spread(data, count, length)], dtype=float).swapaxes(1, 2)


def pieces_pass(data: Recording, count: int, length: int) -> Pass[Array]:
    starts = _spread(data, count, length)

    def take(block: Block) -> list[Array]:
        first, stop = block.start + int(block.start > 0), block.start + len(block.x)
        near = starts[(starts < stop) & (starts + length > first)]
        rows = (near[:, None] + np.arange(length)).ravel()
        return [block.x[rows[(rows >= first) & (rows < stop)] - block.start]]

    def joined(parts: list[Array]) -> Array:
        return np.concatenate(parts).reshape(count, length, -1)

    return Pass(("pieces", count, length), take, operator.add, joined)


def first_times(data: Recording) -> Array:
    """The first stamp of each trajectory. By these, a part of the series tells a true beginning
    from a place where it was cut."""
    t = held_part(data, len(data)).t
    return np.unique(t[np.append(True, np.isnan(t[:-1])) & ~np.isnan(t)])


def window_of(data: Recording, start: int, stop: int) -> Recording:
    """The rows from `start` up to `stop` of a series in memory, with their own times."""
    whole = data.in_memory()
    rows = slice(start, stop)
    t = np.arange(start, stop) * float(whole.dt or 0) if whole.t is None else whole.t[rows]
    inputs = rows_of_inputs(whole.inputs, rows)
    source = ArraySource(whole.x[rows], t, data.dt, 0, inputs, whole.partial)
    first, last = np.searchsorted(breaks(data), [start, stop])
    labels = data.labels[first : last + 1]
    return Recording.open(source, data.dt, data.names, data.time_unit, labels).on(data.circles)


def part_of_block(block: Block, rows: slice, names: tuple[str, ...]) -> Recording:
    """Some rows of a block as a series of their own, however short or constant."""
    part = replace(block.part(rows), t=block.part(rows).times(), start=0)
    source = ArraySource(part.x, part.t, part.dt, 0, part.inputs, part.partial)
    return Recording(source, summarise(part), part.dt, names).on(part.circles)
