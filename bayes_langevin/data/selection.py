"""Parts of a series: its variables put in order, and stretches of it that fit in memory."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_langevin.data.arrays import DefaultNames, without_unit
from bayes_langevin.data.blocks import BLOCK, ArraySource, Block, Source
from bayes_langevin.data.series import TimeSeries
from bayes_langevin.errors import InputError


@dataclass(frozen=True)
class _Columns:
    source: Source
    columns: list[int]

    def _select(self, block: Block) -> Block:
        return replace(block, x=np.ascontiguousarray(block.x[:, self.columns]))

    def blocks(self) -> Iterator[Block]:
        return map(self._select, self.source.blocks())

    def reduce[T](self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        return self.source.reduce(lambda block: function(self._select(block)), merge)


def require_series(data: object) -> None:
    if not isinstance(data, TimeSeries):
        raise InputError(
            f"Expected a TimeSeries, received {type(data).__name__}. Wrap the values with their "
            "step: bl.TimeSeries(x, dt=...)."
        )


def _shared(names: Sequence[str]) -> int:
    """The number of letters with which all begin."""
    return next((i for i, same in enumerate(zip(*names, strict=False)) if len(set(same)) > 1), 0)


def _column_of(variable: str, names: Sequence[str]) -> Any:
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


def match_variables(data: TimeSeries, variables: Sequence[str]) -> TimeSeries:
    """The columns that belong to a model's variables: by name if all are there, else in order."""
    require_series(data)
    names = data.names
    if tuple(variables) == names or len(variables) == len(names) == 1:
        return data
    listing = f"The model has the variables {', '.join(variables)}, the data {', '.join(names)}."
    if len(variables) != len(names):
        raise InputError(f"{listing} Select as many columns as the model has variables.")
    columns, old = [_column_of(variable, names) for variable in variables], data._source
    if all(column in (None, i) for i, column in enumerate(columns)):
        return data
    if None in columns and isinstance(names, DefaultNames):
        return data
    if None in columns or len(set(columns)) < len(columns):
        raise InputError(
            f"{listing} Name the columns so that they match: TimeSeries(..., names=[...])."
        )
    source: Source = _Columns(old, columns)
    if isinstance(old, ArraySource) and not isinstance(old.x, np.memmap):
        source = replace(old, x=old.x[:, columns])
    ordered = tuple(names[column] for column in columns)
    return TimeSeries._from_source(
        source, data.dt, ordered, data.time_unit, data._n_trajectories, data._notes
    )


def held_part(data: TimeSeries, at_most: int = 500_000) -> TimeSeries:
    """The series in memory: whole, or as stretches spread over it with about `at_most` points."""
    if len(data) <= at_most and isinstance(data._source, ArraySource):
        return data
    if (key := ("part", at_most)) in data._cache:
        return data._cache[key]
    share, gap = at_most / len(data), np.full((1, data.n_variables + 1), np.nan)

    def take(block: Block) -> list[np.ndarray]:
        table = np.column_stack([block.x, block.times()])
        if share >= 1:
            return [table[int(block.start > 0) :]]
        first = int(np.isnan(block.x).any(axis=1).argmin())
        length = max(round(share * len(table)), 40 if len(table) > BLOCK // 4 else 2)
        return [table[first : first + length].copy(), gap]

    pieces = data._reduce(take)
    table = np.concatenate(pieces)
    source = ArraySource(table[:, :-1], table[:, -1], data.dt)
    runs = data._n_trajectories if share >= 1 else len(pieces) // 2
    data._cache[key] = TimeSeries._from_source(source, data.dt, data.names, data.time_unit, runs)
    return data._cache[key]


def window_of(data: TimeSeries, start: int, stop: int) -> TimeSeries:
    """The rows from `start` up to `stop` of a series in memory, with their own times."""
    whole = data._in_memory()
    rows = slice(start, stop)
    t = np.arange(start, stop) * float(whole.dt or 0) if whole.t is None else whole.t[rows]
    source = ArraySource(whole.x[rows], t, data.dt)
    return TimeSeries._from_source(source, data.dt, data.names, data.time_unit)
