"""The measured series."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_langevin._types import Array
from bayes_langevin.data import headings
from bayes_langevin.data.arrays import (
    Unpacked,
    check_inputs,
    default_names,
    index_of,
    is_dask,
    unpack,
)
from bayes_langevin.data.artefacts import without_artefacts
from bayes_langevin.data.blocks import ArraySource, Source
from bayes_langevin.data.calendars import in_unit
from bayes_langevin.data.given_step import check_index
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.steps import thinned
from bayes_langevin.data.times import resolve_times, seconds_in
from bayes_langevin.data.trajectories import distinct, join_sources, numbered, split
from bayes_langevin.errors import InputError, check_count, check_step, warn
from bayes_langevin.text import printable

type Values = ArrayLike | TimeSeries

_START = 200  # rows that show whether a column is the time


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
        So are the times of an xarray coordinate with `units`. Otherwise a label.
    names : sequence of str, optional
        Names of the variables. The default is the column names, or else x, y, z.
    inputs : dict of array_like, shape (n,), optional
        Signals measured beside the values, by name, such as the error of each point. They are
        paired with the points by position, with a warning if their index differs. Those of a Dask
        array may be Dask arrays too, with any chunks.
    """

    def __init__(
        self,
        x: Values,
        dt: float | None = None,
        *,
        t: ArrayLike | None = None,
        time_unit: str | None = None,
        names: Sequence[str] | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        source, step, found, time_unit = _make_source(x, dt, t, time_unit)
        if inputs is not None:
            index = next((each for each in map(index_of, (x, t)) if each is not None), None)
            source = _with_inputs(source, inputs, index)
        names = [names] if isinstance(names, str) else names
        if names is not None and len(names) != len(found):
            raise InputError(f"Expected {len(found)} name(s), one a column, received {len(names)}.")
        names = found if names is None else tuple(names)
        labels = recording_of(x).labels if isinstance(x, TimeSeries) and t is None else numbered(1)
        self._recording = Recording.open(source, step, names, time_unit, labels)

    @classmethod
    def from_trajectories(
        cls,
        trajectories: Iterable[Values] | Mapping[Hashable, Values],
        dt: float | None = None,
        *,
        t: Iterable[ArrayLike] | Mapping[Hashable, ArrayLike] | None = None,
        time_unit: str | None = None,
    ) -> "TimeSeries":
        """Independent runs of one process. No increment joins two of them.

        Parameters
        ----------
        trajectories : iterable or dict, of array_like or of TimeSeries
            Of any lengths; they are joined in memory. With `dt`, time starts again at 0 in each.
            The keys of a dict label them. Runs with inputs are given as `TimeSeries`.
        dt, t, time_unit
            As for `TimeSeries`, with one array of stamps for each trajectory.
        """
        given = dict(trajectories if isinstance(trajectories, Mapping) else enumerate(trajectories))
        runs = list(given.values())
        if isinstance(t, Mapping):
            if t.keys() != given.keys():
                raise InputError(
                    "t and the trajectories differ in their keys. Give each its times."
                )
            t = [t[key] for key in given]
        stamps: list[ArrayLike | None] = [None] * len(runs) if t is None else list(t)
        if not runs:
            raise InputError("The list of trajectories is empty. Give at least one.")
        if len(stamps) != len(runs):
            raise InputError(f"Expected {len(runs)} arrays of times, received {len(stamps)}.")
        parts = [_make_source(x, dt, ts, time_unit) for x, ts in zip(runs, stamps, strict=True)]
        units = {run.time_unit for run in runs if isinstance(run, TimeSeries)}
        units |= {unit for *_, unit in parts}
        if len(units - {None}) > 1:
            raise InputError("The trajectories have different time units. Convert them to one.")
        names = parts[0][2]
        for _, _, other, _ in parts:
            if len(other) != len(names) or (len(names) > 1 and other != names):
                raise InputError(f"The trajectories differ in their variables: {names}, {other}.")
        stated = (headings.unit_of_values(other[0]) for _, _, other, _ in parts)
        if len(unlike := headings.distinct_units(stated)) > 1 and all(
            map(headings.is_unit, unlike)
        ):
            warn(
                f"The trajectories are pooled, though their names give {' and '.join(unlike)}. "
                "Convert them to one unit, and give them one name."
            )
        held = [part for part, *_ in parts if isinstance(part, ArraySource)]
        if len(held) < len(parts):
            raise InputError(
                "Trajectories must fit in memory. Join larger ones into one array, with a NaN "
                "between."
            )
        source = join_sources(held)
        unit = next(iter(units - {None}), None)
        labels = distinct(
            label for key, run in given.items() for label in _labels_of(key, run, t is None)
        )
        return as_series(Recording.open(source, source.dt, names, unit, labels), cls)

    @property
    def x(self) -> Array:
        """The values, shape (n,) or (n, d), with a row of NaN between trajectories."""
        x = self._recording.x
        x = x[:, 0] if self.n_variables == 1 else x.view()
        x.flags.writeable = False
        return x

    @property
    def t(self) -> Array:
        """The time of each row of `x`."""
        t = self._recording.t.view()
        t.flags.writeable = False
        return t

    @property
    def dt(self) -> float | None:
        """The step, or None if it is uneven."""
        return self._recording.dt

    @property
    def time_unit(self) -> str | None:
        """The unit of `t` and `dt`, if known."""
        return self._recording.time_unit

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables."""
        return self._recording.names

    @property
    def n_variables(self) -> int:
        """The dimension of the state."""
        return self._recording.n_variables

    @property
    def n_transitions(self) -> int:
        """The number of increments, none of which spans a gap."""
        return self._recording.n_transitions

    @property
    def n_gaps(self) -> int:
        """The number of runs of missing values, apart from the breaks between trajectories."""
        return self._recording.n_gaps

    def __len__(self) -> int:
        return len(self._recording)

    def thin(self, every: int) -> "TimeSeries":
        """Keep one point in `every`. No new increment spans a gap.

        A longer step shrinks the bias of measurement noise and short memory, but only as 1/every,
        and hides it from the checks. A fit of the result says how much is left. Use
        ``likelihood="auto"``, since the step also adds to the bias of the small-τ one.
        """
        return as_series(thinned(self._recording, check_count("every", every)), type(self))

    def mask_artefacts(self) -> "TimeSeries":
        """The series with its isolated spikes, straight-line fills and stuck values as gaps.

        The result lists them when it is printed. A spike is a single value that the next step
        undoes, so jumps and heavy tails stay. The series must be in memory.
        """
        return as_series(without_artefacts(self._recording), type(self))

    def describe(self) -> str:
        """One line: the variables, the number of transitions, the gaps and the step."""
        return self._recording.describe()

    def __repr__(self) -> str:
        return printable("\n".join([f"TimeSeries of {self.describe()}", *self._recording.notes]))


def recording_of(data: object) -> Recording:
    """The way into a `TimeSeries`."""
    if not isinstance(data, TimeSeries):
        raise InputError(
            f"Expected a TimeSeries, received {type(data).__name__}. Wrap the values with their "
            "step: bl.TimeSeries(x, dt=...)."
        )
    return data._recording  # noqa: SLF001


def as_series(recording: Recording, kind: type[TimeSeries] = TimeSeries) -> TimeSeries:
    series = kind.__new__(kind)
    series._recording = recording.plain  # noqa: SLF001
    return series


def _with_inputs(source: Source, inputs: Mapping[str, ArrayLike], index: pd.Index | None) -> Source:
    """They stay out of memory if the series does."""
    if isinstance(source, ArraySource):
        return replace(source, inputs=check_inputs(inputs, len(source.x), index))
    if not hasattr(source, "with_inputs"):
        raise InputError("This series takes no new inputs. Give them with the values themselves.")
    return source.with_inputs(inputs, index)


def _labels_of(key: Hashable, run: Values, keeps_breaks: bool) -> list[str]:
    """A run that is itself several trajectories stays so, unless new times run through them."""
    inner = recording_of(run).labels if isinstance(run, TimeSeries) and keeps_breaks else ()
    return [f"{key}/{label}" for label in inner] if len(inner) > 1 else [str(key)]


def _warn_of_relabelling(stated: str | None, wanted: str | None) -> None:
    if wanted and seconds_in(stated) not in (None, seconds_in(wanted)):
        warn(
            f"The times are in {stated}, but are taken as {wanted} unchanged, since here time_unit "
            "is only a label. Convert them and give them as t=, or leave out time_unit."
        )


def _warn_of_times_among(found: Unpacked) -> None:
    """A variable looks like the time if it is called so and runs one way, or if it alone moves in
    equal steps."""
    if is_dask(found.values) or len(start := np.asarray(found.values[:_START], dtype=float)) < 10:
        return
    with np.errstate(all="ignore"):
        steps = np.diff(start, axis=0)
        is_one_way = np.abs(np.sign(np.nan_to_num(steps)).sum(axis=0)) > 0.8 * len(steps)
        is_even = is_one_way & (np.ptp(steps, axis=0) < 0.01 * np.abs(steps[0]))
    for i in np.flatnonzero(is_one_way):
        name = (found.names or found.headings or [""] * len(is_even))[i]
        is_named = headings.hints_at_time(name) or headings.is_frame(name) or name == "t"
        if is_named or (is_even[i] and not is_one_way.all()):
            warn(
                f"Column {name or i} looks like the time, but is taken as a variable. Pass the "
                "measured columns alone, with the times as t=, or give the table to bl.read."
            )
            return


def _make_source(
    x: Values, dt: float | None, t: ArrayLike | None, time_unit: str | None
) -> tuple[Source, float | None, tuple[str, ...], str | None]:
    """The source, its step if that is even, the names of its columns, and its time unit."""
    if isinstance(x, TimeSeries):
        if dt is None and t is None:
            _warn_of_relabelling(x.time_unit, time_unit)
            return recording_of(x).source, x.dt, x.names, time_unit
        if t is None and recording_of(x).n_trajectories > 1:
            dt = check_step(dt)
            runs = [replace(run.in_memory(), t=None, dt=dt) for run in split(recording_of(x))]
            return join_sources(runs), dt, x.names, time_unit
        source, step, *_ = _make_source(x.x, dt, t, time_unit)
        assert isinstance(source, ArraySource)
        return replace(source, inputs=recording_of(x).in_memory().inputs), step, x.names, time_unit
    if dt is not None and t is not None:
        raise InputError("Give either the step dt or the time stamps t, not both.")
    found = unpack(x, needs_stamps=dt is None and t is None)
    values, names = found.values, found.names or default_names(found.values.shape[1])
    _warn_of_times_among(found)
    stamps = None
    if dt is not None:
        dt = check_step(dt)
        if found.index is not None:
            check_index(found.index, dt)
    else:
        units = found.units if t is None else getattr(t, "attrs", {}).get("units")
        t = found.stamps if t is None else t
        if t is None:
            raise InputError(
                "The time step is missing. Give dt (the time between two samples), or stamps t."
                + " bl.read finds the times in a table's columns or index."
                * (found.index is not None or bool(found.headings))
            )
        if np.shape(t) != (len(values),):
            raise InputError(
                f"Expected one time for each value, shape ({len(values)},), received {np.shape(t)}."
            )
        stamps, dt = resolve_times(t, time_unit)
        if np.asarray(t[:1]).dtype.kind in "fiu":  # type: ignore[index]
            if units:
                stamps, dt, time_unit = in_unit(stamps, dt, units, found.calendar, time_unit)
            elif isinstance(name := getattr(t, "name", None), str):
                _warn_of_relabelling(headings.unit_of(name), time_unit)
        stamps.flags.writeable = False
    if is_dask(values):
        from bayes_langevin.data.dask_source import DaskSource

        return DaskSource(values, stamps, dt), dt, names, time_unit
    return ArraySource(values, stamps, dt), dt, names, time_unit
