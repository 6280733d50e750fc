"""A Dask array as a source. Every pass runs on the user's own scheduler."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import dask.array
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from bayes_langevin._types import Array
from bayes_langevin.data.arrays import check_inputs
from bayes_langevin.data.blocks import ArraySource, Block

_FAN_IN = 8  # results that one task merges, in a tree, so that no worker holds them all


@dataclass(frozen=True)
class _Place:
    """Of a chunk in the series. The stamps `t` begin at the row before it, if there is one. Its
    last columns are the inputs."""

    start: int
    t: Array | None
    dt: float | None
    input_names: tuple[str, ...]

    def blocks(self, chunk: Array, before: Array | None) -> Iterator[Block]:
        """Led by the step into the chunk from the last row `before`."""
        rows = np.ma.filled(chunk.astype(float), np.nan) if np.ma.isMA(chunk) else np.asarray(chunk)
        t = self.t
        if before is not None:
            bridge = np.vstack([before, rows[:1]])
            yield from self._blocks(bridge, None if t is None else t[:2], self.start - 1)
            t = None if t is None else t[1:]
        if len(rows) > 1:
            yield from self._blocks(rows, t, self.start)

    def _blocks(self, rows: Array, t: Array | None, start: int) -> Iterator[Block]:
        d = rows.shape[1] - len(self.input_names)
        inputs = dict(zip(self.input_names, rows.T[d:], strict=True))
        return ArraySource(rows[:, :d], t, self.dt, start, inputs).blocks()


def _as_column(signal: Array | dask.array.Array, rows: tuple[int, ...]) -> dask.array.Array:
    if isinstance(signal, dask.array.Array):
        return signal.rechunk((rows,))[:, None]
    return dask.array.from_array(signal[:, None], (rows, 1), name=False)  # which spares a hash


def _last_row(chunk: Array) -> Array:
    return np.ma.filled(chunk[-1:].astype(float), np.nan)  # a copy, which frees the chunk


def _reduce_chunk[T](
    function: Callable[[Block], T],
    merge: Callable[[T, T], T],
    place: _Place,
    chunk: Array,
    before: Array | None,
) -> T:
    return functools.reduce(merge, map(function, place.blocks(chunk, before)))


class DaskSource:
    def __init__(self, values: dask.array.Array, t: Array | None, dt: float | None) -> None:
        sizes = [size for size in values.chunks[0] if size]
        if sizes[0] == 1 and len(sizes) > 1:  # the first block needs a step of its own
            sizes[:2] = [1 + sizes[1]]
        self.values, self.t, self.dt = values.rechunk((tuple(sizes), -1)), t, dt
        self.input_names: tuple[str, ...] = ()

    def with_inputs(self, inputs: Mapping[str, ArrayLike], index: pd.Index | None) -> "DaskSource":
        """In place of any that it has. They are cut where the series is, whatever their chunks."""
        rows, d = self.values.chunks[0], self.values.shape[1] - len(self.input_names)
        signals = check_inputs(inputs, len(self.values), index, lazy=True)
        columns = [_as_column(signal, rows) for signal in signals.values()]
        source = DaskSource(dask.array.hstack([self.values[:, :d], *columns]), self.t, self.dt)
        source.input_names = tuple(signals)
        return source

    def _chunks(self) -> Iterator[tuple[Delayed, _Place]]:
        bounds = itertools.pairwise(np.cumsum([0, *self.values.chunks[0]]).tolist())
        for chunk, (start, stop) in zip(self.values.to_delayed().ravel(), bounds, strict=True):
            t = None if self.t is None else self.t[max(start - 1, 0) : stop]
            yield chunk, _Place(start, t, self.dt, self.input_names)

    def blocks(self) -> Iterator[Block]:
        before = None
        for chunk, place in self._chunks():
            rows = chunk.compute()
            yield from place.blocks(rows, before)
            before = _last_row(rows)

    def reduce[T](self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        work = dask.delayed(functools.partial(_reduce_chunk, function, merge))
        before, parts = None, []
        for chunk, place in self._chunks():
            parts.append(work(place, chunk, before))
            before = dask.delayed(_last_row)(chunk)
        join = dask.delayed(functools.partial(functools.reduce, merge))
        while len(parts) > 1:
            parts = [join(list(group)) for group in itertools.batched(parts, _FAN_IN)]
        return parts[0].compute()
