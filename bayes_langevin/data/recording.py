"""A series as the package works with it. `TimeSeries` is its public face."""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import AbsentSource, ArraySource, Block, Source, Transitions
from bayes_langevin.data.circles import NO_CIRCLES, Circles
from bayes_langevin.data.summary import Summary, require_usable, summarise
from bayes_langevin.data.times import ORDER_REMEDY
from bayes_langevin.errors import InputError

TRANSFORM = "transform: "
"""Opens the note that gives the formula which was applied to the values."""


@dataclass(frozen=True)
class Pass[T]:
    """A reduction whose result is kept under `key`, so that it can be made early, along with
    another. `finish` turns the merged results of `function` into it, and goes to no worker."""

    key: Hashable
    function: Callable[[Block], Any]
    merge: Callable[[Any, Any], Any]
    finish: Callable[[Any], T]


@dataclass(frozen=True, eq=False)
class Recording:
    """`dt` is None if the step is uneven. `notes` are what a reader has to say about the file, and
    `unread` the names of its other columns. `labels` has a different name for each trajectory;
    a row whose time is NaN lies between one and the next.

    With `circles`, every pass sees the angles wrapped, and their steps the shortest way
    round, and so does `summary`. The `source` keeps the user's own values, as does `plain`.
    """

    source: Source
    summary: Summary
    dt: float | None
    names: tuple[str, ...]
    time_unit: str | None = None
    labels: tuple[str, ...] = ("0",)
    notes: tuple[str, ...] = ()
    thinned_from: "Thinning | None" = None
    unread: tuple[str, ...] = ()
    circles: Circles = NO_CIRCLES
    before_wrapping: "Recording | None" = None
    _passes: dict[Hashable, object] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def open(
        source: Source,
        dt: float | None,
        names: tuple[str, ...],
        time_unit: str | None = None,
        labels: tuple[str, ...] = ("0",),
        notes: tuple[str, ...] = (),
    ) -> "Recording":
        """Make the first pass over the source, and refuse a series that cannot be used."""
        if len(set(names)) < len(names):
            raise InputError(f"The variables need different names, got {', '.join(names)}.")
        summary = source.reduce(summarise, Summary.merge)
        if summary.n_transitions < 2 and len(names) > 1 and isinstance(source, ArraySource):
            # Sensors that are never read together are still of use to a filter.
            require_usable(replace(source, partial=True).reduce(summarise, Summary.merge), names)
        else:
            require_usable(summary, names)
        return Recording(source, summary, dt, names, time_unit, labels, notes)

    def reopened(self, source: Source, names: tuple[str, ...]) -> "Recording":
        """The same series, read in another way."""
        other = Recording.open(source, self.dt, names)
        return replace(self.plain, source=source, summary=other.summary, names=names).on(
            self.circles
        )

    @property
    def plain(self) -> "Recording":
        """The series as it was given, with no column taken for an angle."""
        return self if self.before_wrapping is None else self.before_wrapping

    def with_periods(self, periods: tuple[float, ...]) -> "Recording":
        """The series with these periods by column: 0, or none at all, for what is no angle."""
        if periods == self.circles.periods:
            return self
        summary = self.plain.summary
        return self.on(Circles.holding(periods, summary.minimum, summary.maximum))

    def on(self, circles: Circles) -> "Recording":
        plain = self.plain
        if not circles:
            return plain

        def wrapped() -> Recording:
            if plain.is_absent:
                summary = plain.summary.within(circles)
            else:
                summary = plain.reduce(lambda block: summarise(block.on(circles)), Summary.merge)
            return replace(plain, summary=summary, circles=circles, before_wrapping=plain)

        return plain.once(circles, wrapped)

    def __len__(self) -> int:
        return self.summary.n_points

    @property
    def n_variables(self) -> int:
        return len(self.names)

    @property
    def transform(self) -> str | None:
        notes = (note for note in self.notes if note.startswith(TRANSFORM))
        return next((note.removeprefix(TRANSFORM) for note in notes), None)

    @property
    def n_trajectories(self) -> int:
        return len(self.labels)

    @property
    def n_transitions(self) -> int:
        return self.summary.n_transitions

    @property
    def n_gaps(self) -> int:
        return max(self.summary.n_gaps - (self.n_trajectories - 1), 0)

    @property
    def is_absent(self) -> bool:
        """Whether only the summary is left, because the series was too long to save."""
        return isinstance(self.source, AbsentSource)

    @property
    def is_partial(self) -> bool:
        """Whether a point with a missing component counts, and is not a gap."""
        return isinstance(self.source, ArraySource) and self.source.partial

    @property
    def has_replicates(self) -> bool:
        """Whether several readings share a time, so that some steps have no length."""
        return bool(self.summary.shortest_step == 0)

    def require_distinct_times(self) -> None:
        if self.has_replicates:
            raise InputError(
                "Some times are repeated. If those rows are several readings at one time, fit a "
                "model with a measurement_noise on each column (--measurement-noise eps). "
                f"Otherwise: {ORDER_REMEDY}"
            )

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.source.input_names

    @property
    def x(self) -> Array:
        """The values (n, d) of a series in memory."""
        return self.circles.wrap(np.asarray(self.in_memory().x, dtype=np.float64))

    @property
    def t(self) -> Array:
        return self.in_memory().times()

    def in_memory(self) -> ArraySource:
        if not isinstance(self.source, ArraySource):
            raise InputError(
                "This series is read in chunks and is not held in memory. Select a part of it, "
                "or load it as an array."
            )
        return self.source

    def blocks(self) -> Iterator[Block]:
        return (block.on(self.circles) for block in self.source.blocks())

    def reduce[T](
        self,
        function: Callable[[Block], T],
        merge: Callable[[T, T], T] = operator.add,
        along: Sequence[Pass[object]] = (),
    ) -> T:
        """The series is read once, also for those of the passes `along` that are still to come."""
        due = [each for each in along if each.key not in self._passes]
        functions = [function, *(each.function for each in due)]
        merges = [merge, *(each.merge for each in due)]
        circles = self.circles  # so that a worker is not sent the whole series

        def of_block(block: Block) -> list[Any]:
            block = block.on(circles)
            return [each(block) for each in functions]

        def merged(first: list[Any], second: list[Any]) -> list[Any]:
            return [each(a, b) for each, a, b in zip(merges, first, second, strict=True)]

        own, *others = self.source.reduce(of_block, merged)
        for each, total in zip(due, others, strict=True):
            self._passes[each.key] = each.finish(total)
        return own

    def make[T](self, wanted: Pass[T], along: Sequence[Pass[object]] = ()) -> T:
        return self.once(
            wanted.key, lambda: wanted.finish(self.reduce(wanted.function, wanted.merge, along))
        )

    def once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """The result of a pass that several callers need, made for the first of them."""
        if key not in self._passes:
            self._passes[key] = make()
        return self._passes[key]  # type: ignore[return-value]

    def transitions(self, at_most: int | None = None) -> Transitions:
        """Every transition in order, or about `at_most` of them spread evenly over the series."""
        stride = 1 if at_most is None else -(-self.n_transitions // at_most)
        return Transitions.join(self.reduce(lambda block: [block.every(stride)]))

    def transition_rows(self) -> Array:
        """The row at which each transition begins, for a series in memory."""
        present = ~self.in_memory().missing()
        return np.flatnonzero(present[:-1] & present[1:])

    def describe(self) -> str:
        unit = f" {self.time_unit}" if self.time_unit else ""
        parts = [f"{self.n_transitions:,} transitions"]
        if self.n_trajectories > 1:
            parts.append(f"{self.n_trajectories:,} trajectories")
        parts.append({0: "no gaps", 1: "1 gap"}.get(self.n_gaps, f"{self.n_gaps:,} gaps"))
        if self.dt is None:
            low, high = self.summary.shortest_step, self.summary.longest_step
            parts.append(f"uneven steps from {low:.6g} to {high:.6g}{unit}")
        else:
            parts.append(f"step {self.dt:.6g}{unit}")
        parts += ["several readings at one time"] * self.has_replicates
        return f"{', '.join(self.names)}: {', '.join(parts)}"


@dataclass(frozen=True)
class Thinning:
    """A sample of a series before it was thinned to one point in `every`. It shows the memory
    that thinning hides."""

    sample: Recording
    every: int
