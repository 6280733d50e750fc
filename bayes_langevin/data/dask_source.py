"""A Dask array as a source. Every pass runs on the user's own scheduler."""

import functools
import itertools
from collections.abc import Callable, Iterator

import dask.array
import numpy as np
from dask.delayed import Delayed

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import ArraySource, Block

_FAN_IN = 8  # results that one task merges, in a tree, so that no worker holds them all


def _blocks(
    chunk: Array, before: Array | None, t: Array | None, dt: float | None, start: int
) -> Iterator[Block]:
    """The blocks of a chunk, led by the step into it from the last row `before`."""
    x = np.ma.filled(chunk.astype(float), np.nan) if np.ma.isMA(chunk) else np.asarray(chunk)
    if before is not None:
        bridge = np.vstack([before, x[:1]])
        yield from ArraySource(bridge, None if t is None else t[:2], dt, start - 1).blocks()
        t = None if t is None else t[1:]
    if len(x) > 1:
        yield from ArraySource(x, t, dt, start).blocks()


def _last_row(chunk: Array) -> Array:
    return np.ma.filled(chunk[-1:].astype(float), np.nan)  # a copy, which frees the chunk


def _reduce_chunk[T](
    function: Callable[[Block], T],
    merge: Callable[[T, T], T],
    chunk: Array,
    before: Array | None,
    t: Array | None,
    dt: float | None,
    start: int,
) -> T:
    return functools.reduce(merge, map(function, _blocks(chunk, before, t, dt, start)))


class DaskSource:
    input_names: tuple[str, ...] = ()

    def __init__(self, values: dask.array.Array, t: Array | None, dt: float | None) -> None:
        sizes = [size for size in values.chunks[0] if size]
        if sizes[0] == 1 and len(sizes) > 1:  # the first block needs a step of its own
            sizes[:2] = [1 + sizes[1]]
        self.values, self.t, self.dt = values.rechunk((tuple(sizes), -1)), t, dt

    def _chunks(self) -> Iterator[tuple[Delayed, Array | None, int]]:
        bounds = itertools.pairwise(np.cumsum([0, *self.values.chunks[0]]).tolist())
        for chunk, (start, stop) in zip(self.values.to_delayed().ravel(), bounds, strict=True):
            yield chunk, None if self.t is None else self.t[max(start - 1, 0) : stop], start

    def blocks(self) -> Iterator[Block]:
        before = None
        for chunk, t, start in self._chunks():
            x = chunk.compute()
            yield from _blocks(x, before, t, self.dt, start)
            before = _last_row(x)

    def reduce[T](self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        work = dask.delayed(functools.partial(_reduce_chunk, function, merge))
        before, parts = None, []
        for chunk, t, start in self._chunks():
            parts.append(work(chunk, before, t, self.dt, start))
            before = dask.delayed(_last_row)(chunk)
        join = dask.delayed(functools.partial(functools.reduce, merge))
        while len(parts) > 1:
            parts = [join(list(group)) for group in itertools.batched(parts, _FAN_IN)]
        return parts[0].compute()
