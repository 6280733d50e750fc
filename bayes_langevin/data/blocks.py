"""A series as a stream of blocks, so that no pass needs the whole of it in memory."""

import functools
import mmap
import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import NoReturn, Protocol

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.circles import NO_CIRCLES, Circles
from bayes_langevin.data.drive import Drive, joined_inputs, rows_of_inputs
from bayes_langevin.errors import InputError

BLOCK = 2**18
"""Transitions in a block: 2 MB a variable, which stays in the cache."""

_GOLDEN = (5**0.5 - 1) / 2  # the fractional parts of its multiples are spread most evenly


@dataclass(frozen=True)
class Transitions:
    """Steps from `x` (n, d) at time `t` (n,), by `dx` (n, d) over `tau` (n,). None spans a gap.

    `inputs` (n,) are those at the start of each step, and `next_inputs` those at its end.
    """

    x: Array
    dx: Array
    t: Array
    tau: Array
    inputs: Mapping[str, Array] = field(default_factory=dict)
    next_inputs: Mapping[str, Array] = field(default_factory=dict)

    @property
    def drive(self) -> Drive:
        return Drive(self.t, self.inputs)

    def input_change(self, name: str) -> Array:
        """Over each step. It is 0 for steps that were made up without their ends."""
        return self.next_inputs.get(name, self.inputs[name]) - self.inputs[name]

    def __len__(self) -> int:
        return len(self.tau)

    def __getitem__(self, rows: slice | Array) -> "Transitions":
        inputs = (rows_of_inputs(signals, rows) for signals in (self.inputs, self.next_inputs))
        return Transitions(self.x[rows], self.dx[rows], self.t[rows], self.tau[rows], *inputs)

    @staticmethod
    def join(parts: list["Transitions"]) -> "Transitions":
        x, dx, t, tau = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("x", "dx", "t", "tau")
        )
        inputs = joined_inputs([part.inputs for part in parts])
        return Transitions(x, dx, t, tau, inputs, joined_inputs([p.next_inputs for p in parts]))


@dataclass(frozen=True)
class Block:
    """Consecutive points. Every block but the first begins with the last point of the one before.

    `x` is float64, C-ordered and (n, d). `dt` is the step if it is even. `t` holds the stamps,
    or is None when they are `start * dt` onward. `start` is the row of the first point. `inputs`
    are signals (n,) measured beside `x`, by name. If `partial`, a point counts as long as any of
    its components is there, so transitions may hold NaN. `circles` says which columns are angles.
    """

    x: Array
    t: Array | None
    dt: float | None
    start: int
    inputs: Mapping[str, Array] = field(default_factory=dict)
    partial: bool = False
    circles: Circles = NO_CIRCLES

    def on(self, circles: Circles) -> "Block":
        return replace(self, x=circles.wrap(self.x), circles=circles) if circles else self

    def part(self, rows: slice) -> "Block":
        t = None if self.t is None else self.t[rows]
        inputs = rows_of_inputs(self.inputs, rows)
        return replace(self, x=self.x[rows], t=t, start=self.start + rows.start, inputs=inputs)

    def missing(self) -> np.ndarray:
        """Whether each point is part of a gap."""
        return _missing(self.x, self.partial)

    def times(self, rows: np.ndarray | None = None) -> Array:
        if self.t is not None:
            return self.t if rows is None else self.t[rows]
        assert self.dt is not None
        counted = np.arange(len(self.x), dtype=float) if rows is None else rows.astype(float)
        return (self.start + counted) * self.dt

    def steps(self) -> Array:
        """The time between each point and the next, gaps included."""
        if self.dt is not None:
            return np.full(len(self.x) - 1, self.dt)
        return np.diff(self.times())

    def increments(self) -> Array:
        """From each point to the next, gaps included. An angle goes the shortest way round."""
        return self.circles.shortest(np.diff(self.x, axis=0))

    def transitions(self, among: Array | bool = True) -> Transitions:
        """The steps that span no gap, optionally only those where the mask `among` is true."""
        missing = self.missing()
        return self._steps_from(np.flatnonzero(~(missing[:-1] | missing[1:]) & among))

    def every(self, stride: int) -> Transitions:
        """One of each so many transitions, at a place that keeps time with no period: every twelfth
        month would show no season. Also those at which an input is extreme, as in a rare pulse."""
        missing = self.missing()
        rows = np.flatnonzero(~(missing[:-1] | missing[1:]))
        if stride == 1 or not len(rows):
            return self._steps_from(rows)
        strata = np.arange(-(-len(rows) // stride))
        places = stride * (strata + (self.start + strata) * _GOLDEN % 1)
        chosen = places.astype(int).clip(max=len(rows) - 1)
        for signal in rows_of_inputs(self.inputs, rows).values():
            chosen = np.union1d(chosen, [signal.argmin(), signal.argmax()])
        return self._steps_from(rows[chosen])

    def _steps_from(self, rows: np.ndarray) -> Transitions:
        """They are copies, which do not keep the block in memory."""
        ends = rows + 1
        x, t = self.x.take(rows, axis=0), self.times(rows)
        dx = self.circles.shortest(self.x.take(ends, axis=0) - x)
        tau = self.times(ends) - t if self.dt is None else np.full(len(rows), self.dt)
        inputs = (rows_of_inputs(self.inputs, each) for each in (rows, ends))
        return Transitions(x, dx, t, tau, *inputs)


def _missing(x: Array, partial: bool) -> np.ndarray:
    return functools.reduce(np.logical_and if partial else np.logical_or, np.isnan(x).T)


class Source(Protocol):
    """Where the points of a series live."""

    @property
    def input_names(self) -> tuple[str, ...]:
        """Those of each block's inputs."""

    def blocks(self) -> Iterator[Block]:
        """The blocks, in order."""

    def reduce[T](self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        """Apply `function` to every block, perhaps in parallel, and merge the results in order."""


def take_rows(array: Array, rows: slice) -> Array:
    """Rows as float64. A mapped file lets go of its pages, so that resident memory stays small."""
    if getattr(array, "mode", None) not in ("r", "r+") or not hasattr(mmap, "MADV_DONTNEED"):
        return np.ascontiguousarray(array[rows], dtype=np.float64)
    part = np.array(array[rows], dtype=np.float64, order="C")
    array._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]  # noqa: SLF001
    return part


def read_only(array: Array) -> Array:
    """A read-only view, so that Numba sees one type and compiles each loop once."""
    view = np.ascontiguousarray(array, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def threaded_map[T](function: Callable[[Block], T], blocks: Iterator[Block]) -> Iterator[T]:
    """Map in order on all cores, holding only a few blocks at a time."""
    workers = min(os.cpu_count() or 1, 8)
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[T]] = deque()
        for block in blocks:
            pending.append(pool.submit(function, block))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        for future in pending:
            yield future.result()


@dataclass(frozen=True)
class ArraySource:
    """An array of shape (n, d) of any real type, in memory or memory-mapped. See `Block`."""

    x: np.ndarray
    t: Array | None
    dt: float | None
    start: int = 0
    inputs: Mapping[str, Array] = field(default_factory=dict)
    partial: bool = False

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(self.inputs)

    def missing(self) -> np.ndarray:
        return _missing(self.x, self.partial)

    def times(self) -> Array:
        return Block(self.x, self.t, self.dt, 0).times()

    def blocks(self) -> Iterator[Block]:
        for first in range(0, max(len(self.x) - 1, 1), BLOCK):
            rows = slice(first, first + BLOCK + 1)
            t = None if self.t is None else take_rows(self.t, rows)
            inputs = {name: take_rows(signal, rows) for name, signal in self.inputs.items()}
            yield Block(
                take_rows(self.x, rows), t, self.dt, self.start + first, inputs, self.partial
            )

    def reduce[T](self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        mapper = threaded_map if len(self.x) > BLOCK + 1 else map
        return functools.reduce(merge, mapper(function, self.blocks()))


@dataclass(frozen=True)
class MappedSource:
    """Another source, with a `change` to the values of each block."""

    source: Source
    change: Callable[[Block], Block]

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.source.input_names

    def blocks(self) -> Iterator[Block]:
        return map(self.change, self.source.blocks())

    def reduce[T](self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        change = self.change  # so that a worker is not sent the whole series
        return self.source.reduce(lambda block: function(change(block)), merge)


class AbsentSource:
    """The source of a series that was too long to save."""

    def _refuse(self) -> NoReturn:
        raise InputError(
            "This needs the series itself, which was too long to be saved with the fit. "
            "Read the data and fit them again."
        )

    @property
    def input_names(self) -> tuple[str, ...]:
        self._refuse()

    def blocks(self) -> Iterator[Block]:
        self._refuse()

    def reduce[T](self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        self._refuse()
