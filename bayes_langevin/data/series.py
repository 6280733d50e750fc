"""The measured series."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.arrays import default_names, is_dask, unpack
from bayes_langevin.data.blocks import ArraySource, Block, Source, Transitions
from bayes_langevin.data.given_step import doubt_index
from bayes_langevin.data.summary import Summary, require_usable, summarise
from bayes_langevin.data.thinning import thin_source
from bayes_langevin.data.times import resolution, resolve_times
from bayes_langevin.errors import InputError, check_count, check_step


class TimeSeries:
    """A measured series: values, and the time between them.

    Parameters
    ----------
    x : array_like, shape (n,) or (n, d)
        A list, or a NumPy, pandas, xarray or Dask array. NaN marks a gap, which no increment
        spans. An array of more than 262,144 values is used in place: do not change it afterwards.
    dt : float, optional
        The step. Rates come out per unit of `dt`. It overrides the times in an index, which
        must still be in order.
    t : array_like, shape (n,), optional
        Increasing time stamps, numbers or dates, in place of `dt`. With neither, the index of a
        pandas or xarray object is used if it holds times.
    time_unit : str, optional
        The unit that dates are converted to, such as "s", "day" or "year" (365.25 days).
        Otherwise a label.
    names : sequence of str, optional
        Names of the variables. The default is the column names, or else x, y, z.
    """

    def __init__(
        self,
        x: Any,
        dt: float | None = None,
        *,
        t: Any = None,
        time_unit: str | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        source, found = _make_source(x, dt, t, time_unit)
        names = [names] if isinstance(names, str) else names
        if names is not None and len(names) != len(found):
            raise InputError(f"Expected {len(found)} name(s), one a column, received {len(names)}.")
        self._open(source, source.dt, found if names is None else tuple(names), time_unit)

    def _open(
        self,
        source: Source,
        dt: float | None,
        names: tuple[str, ...],
        time_unit: str | None,
        n_trajectories: int = 1,
        notes: tuple[str, ...] = (),
        summary: Summary | None = None,
    ) -> None:
        if len(set(names)) < len(names):
            raise InputError(f"The variables need different names, got {', '.join(names)}.")
        self._source, self._dt, self._names, self._time_unit = source, dt, names, time_unit
        self._n_trajectories = n_trajectories
        self._notes = notes  # what a reader has to say about the file
        self._cache: dict[Any, Any] = {}  # results of passes that several callers need
        self._summary = summary or source.reduce(summarise, Summary.merge)
        require_usable(self._summary, names)

    @classmethod
    def _from_source(cls, source: Source, *args: Any, **kwargs: Any) -> Self:
        series = cls.__new__(cls)
        series._open(source, *args, **kwargs)
        return series

    @classmethod
    def from_trajectories(
        cls,
        trajectories: Iterable[Any],
        dt: float | None = None,
        *,
        t: Iterable[Any] | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """Independent runs of one process. No increment joins two of them.

        Parameters
        ----------
        trajectories : iterable of array_like or of TimeSeries
            Of any lengths; they are joined in memory. With `dt`, time starts again at 0 in each.
        dt, t, time_unit
            As for `TimeSeries`, with one array of stamps for each trajectory.
        """
        runs = list(trajectories)
        stamps = [None] * len(runs) if t is None else list(t)
        if not runs:
            raise InputError("The list of trajectories is empty. Give at least one.")
        if len(stamps) != len(runs):
            raise InputError(f"Expected {len(runs)} arrays of times, received {len(stamps)}.")
        parts = [_make_source(x, dt, ts, time_unit) for x, ts in zip(runs, stamps, strict=True)]
        units = {run.time_unit for run in runs if isinstance(run, TimeSeries)} | {time_unit}
        if len(units - {None}) > 1:
            raise InputError("The trajectories have different time units. Convert them to one.")
        names = parts[0][1]
        for _, other in parts:
            if len(other) != len(names) or (len(names) > 1 and other != names):
                raise InputError(f"The trajectories differ in their variables: {names}, {other}.")
        source = join_sources([part for part, _ in parts])
        unit = next(iter(units - {None}), None)
        return cls._from_source(source, source.dt, names, unit, len(runs))

    @property
    def x(self) -> Array:
        """The values, shape (n,) or (n, d), with a row of NaN between trajectories."""
        x = np.asarray(self._in_memory().x, dtype=np.float64)
        x = x[:, 0] if self.n_variables == 1 else x.view()
        x.flags.writeable = False
        return x

    @property
    def t(self) -> Array:
        """The time of each row of `x`."""
        t = _stamps(self._in_memory()).view()
        t.flags.writeable = False
        return t

    @property
    def dt(self) -> float | None:
        """The step, or None if it is uneven."""
        return self._dt

    @property
    def time_unit(self) -> str | None:
        """The unit of `t` and `dt`, if known."""
        return self._time_unit

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables."""
        return self._names

    @property
    def n_variables(self) -> int:
        """The dimension of the state."""
        return len(self._names)

    @property
    def n_transitions(self) -> int:
        """The number of increments, none of which spans a gap."""
        return self._summary.n_transitions

    @property
    def n_gaps(self) -> int:
        """The number of runs of missing values, apart from the breaks between trajectories."""
        return max(self._summary.n_gaps - (self._n_trajectories - 1), 0)

    def __len__(self) -> int:
        return self._summary.n_points

    def thin(self, every: int) -> "TimeSeries":
        """Keep one point in `every`. No new increment spans a gap.

        A longer step hides measurement noise and short memory. Fit the result with the exact or
        the Fokker-Planck likelihood, since it also adds to the bias of the small-τ one.
        """
        every = check_count("every", every)
        dt = None if self._dt is None else self._dt * every
        source, notes = (
            thin_source(self._source, every, dt),
            (*self._notes, f"thinned to 1 in {every}"),
        )
        return self._from_source(
            source, dt, self._names, self._time_unit, self._n_trajectories, notes
        )

    def describe(self) -> str:
        """One line: the variables, the number of transitions, the gaps and the step."""
        summary, unit = self._summary, f" {self._time_unit}" if self._time_unit else ""
        parts = [f"{self.n_transitions:,} transitions"]
        if self._n_trajectories > 1:
            parts.append(f"{self._n_trajectories:,} trajectories")
        parts.append({0: "no gaps", 1: "1 gap"}.get(self.n_gaps, f"{self.n_gaps:,} gaps"))
        if self._dt is None:
            low, high = summary.shortest_step, summary.longest_step
            parts.append(f"uneven steps from {low:.6g} to {high:.6g}{unit}")
        else:
            parts.append(f"step {self._dt:.6g}{unit}")
        return f"{', '.join(self._names)}: {', '.join(parts)}"

    def __repr__(self) -> str:
        return "\n".join([f"TimeSeries of {self.describe()}", *self._notes])

    def _in_memory(self) -> ArraySource:
        if not isinstance(self._source, ArraySource):
            raise InputError(
                "This series is read in chunks and is not held in memory. Select a part of it, "
                "or load it as an array."
            )
        return self._source

    def _blocks(self) -> Iterator[Block]:
        return self._source.blocks()

    def _reduce[T](
        self, function: Callable[[Block], T], merge: Callable[[T, T], T] = operator.add
    ) -> T:
        return self._source.reduce(function, merge)

    def _transitions(self, at_most: int | None = None) -> Transitions:
        """Every transition in order, or about `at_most` of them spread evenly over the series."""
        stride = 1 if at_most is None else -(-self.n_transitions // at_most)
        return Transitions.join(self._reduce(lambda block: [_strided(block, stride)]))


def _strided(block: Block, stride: int) -> Transitions:
    steps = block.transitions()
    return steps[np.arange(0, len(steps), stride)]  # an index array copies, and frees the block


def _stamps(source: ArraySource) -> Array:
    return Block(source.x, source.t, source.dt, 0).times()


def _make_source(x: Any, dt: Any, t: Any, time_unit: str | None) -> tuple[Any, tuple[str, ...]]:
    if isinstance(x, TimeSeries):
        if dt is None and t is None:
            return x._source, x.names
        return _make_source(x.x, dt, t, time_unit)[0], x.names
    if dt is not None and t is not None:
        raise InputError("Give either the step dt or the time stamps t, not both.")
    found = unpack(x)
    values, names = found.values, found.names or default_names(found.values.shape[1])
    if dt is not None:
        dt = check_step(dt)
        if found.index is not None:
            doubt_index(found.index)
    else:
        t = found.stamps if t is None else t
        if t is None:
            raise InputError(
                "The time step is missing. Give dt (the time between two samples), or stamps t."
            )
        if np.shape(t) != (len(values),):
            raise InputError(
                f"Expected one time for each value, shape ({len(values)},), received {np.shape(t)}."
            )
        t, dt = resolve_times(t, time_unit)
        t.flags.writeable = False
    if is_dask(values):
        from bayes_langevin.data.dask_source import DaskSource

        return DaskSource(values, t, dt), names
    return ArraySource(values, t, dt), names


def join_sources(parts: list[Any]) -> ArraySource:
    """One array with a row of NaN between trajectories, which every pass then treats as a gap."""
    if not all(isinstance(part, ArraySource) for part in parts):
        raise InputError(
            "Trajectories must fit in memory. Join larger ones into one array, with a NaN between."
        )
    gap = np.full((1, parts[0].x.shape[1]), np.nan)
    x = np.concatenate([piece for part in parts for piece in (gap, part.x)][1:])
    t = np.concatenate([piece for part in parts for piece in ([np.nan], _stamps(part))][1:])
    x.flags.writeable = t.flags.writeable = False
    return ArraySource(x, t, _common_step([part for part in parts if len(part.x) > 1]))


def _common_step(parts: list[ArraySource]) -> float | None:
    """The step of the longest part, if the others have it too, up to the rounding of stamps."""
    if not parts or any(part.dt is None for part in parts):
        return None
    longest = max(parts, key=lambda part: len(part.x))
    step, printed = longest.dt or 0.0, 0.0 if longest.t is None else resolution(longest.t)
    slack = 2 * printed if printed <= step / 3 else 0.0
    drifts = (abs((p.dt or 0.0) - step) - 1e-9 * step - slack / (len(p.x) - 1) for p in parts)
    return step if max(drifts) <= 0 else None
