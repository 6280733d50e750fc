"""Rows that are in order, selected by a range of times and placed in time."""

import json
import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_langevin._types import Array
from bayes_langevin.data import calendars, given_step, headings, times
from bayes_langevin.data.blocks import ArraySource
from bayes_langevin.errors import InputError
from bayes_langevin.readers import packed, zones
from bayes_langevin.readers.clock import Clock
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.rows import Readings
from bayes_langevin.readers.table import Table

_MONTH = times.SECONDS["month"]


@dataclass(frozen=True)
class Placed:
    """Runs with a row of NaN between them, their labels, and the unit of their times."""

    source: ArraySource
    labels: tuple[str, ...]
    unit: str | None


def place(rows: Readings, table: Table, clock: Clock | None, request: Request) -> Placed:
    boundaries, labels = times.ONE_RUN, rows.labels
    if rows.run is not None:
        boundaries = np.flatnonzero(~rows.joined()) + 1
        labels = tuple(labels[i] for i in rows.run[np.append(0, boundaries)].tolist())
    x, t, dt, unit = rows.x, None, request.dt, request.time_unit
    if clock is not None:
        timing = _Timing(rows, boundaries, clock, request)
        if dt is None:
            unit = unit or clock.written_unit
            t, dt = timing.from_stamps(unit)
        elif (counts := timing.steps_counted()) is not None:
            if clock.counts_frames:
                t, dt = counts * dt, None
            else:
                x, boundaries = _with_gaps(x, counts, boundaries)
    if rows.likely_id is not None and not (len(boundaries) or request.shape):
        name = table.names[rows.likely_id]
        if headings.is_id(name) or headings.names_quantities(name):
            remedy = _remedy_by_id(table, rows.likely_id, request)
            table.warnings["ids"] = (
                f"The rows are taken as one series. {remedy} "
                'If not, give shape="table" (--shape table).'
            )
    if len(boundaries):
        if t is None:
            t = _since_start(np.arange(len(x), dtype=float), boundaries) * float(dt or 0)
        x, t = (
            np.insert(np.asarray(part, dtype=float), boundaries, np.nan, axis=0) for part in (x, t)
        )
    return Placed(ArraySource(x, t, dt), labels, unit)


def _remedy_by_id(table: Table, column: int, request: Request) -> str:
    name, first = table.label(column), table.head[column][0]
    choice = f'where={{"{name}": "{first}"}} (--where {shlex.quote(f"{name}={first}")})'
    if headings.names_quantities(name):
        return f"If column {name} names what was measured, choose one with {choice}."
    names = [*map(str, request.trajectory), name]
    given = json.dumps(names if request.trajectory else name, ensure_ascii=False)
    flag = shlex.quote(",".join(names))
    remedy = f"If column {name} tells runs apart, give trajectory={given} (--trajectory {flag})."
    if headings.is_id(name) or table.kinds[column] != "text":
        return remedy
    return f"{remedy} If it names what was measured, choose one with {choice}."


def _since_start(values: Array, boundaries: np.ndarray) -> Array:
    starts = np.append(0, boundaries)
    return values - np.repeat(values[starts], np.diff(starts, append=len(values)))


def _with_gaps(x: Array, counts: Array, boundaries: np.ndarray) -> tuple[Array, np.ndarray]:
    """With a row of NaN for each step that was lost."""
    steps = np.diff(counts)
    steps[boundaries - 1] = 1
    places = np.append(0, np.cumsum(steps)).astype(int)
    filled = np.full((places[-1] + 1, x.shape[1]), np.nan)
    filled[places] = x
    return filled, places[boundaries]


def _rolls_over(t: Array) -> bool:
    """Whether uneven times look like the reading of a clock: every long step lands on a round
    number, as from 959 to 1000, or the last two digits never reach 60."""
    steps, last_digits = np.diff(t), np.rint(t * (100 if (t % 1).any() else 1)) % 100
    is_short = np.allclose(100 * t, np.rint(100 * t), rtol=0, atol=1e-6)
    if is_short and len(np.unique(last_digits)) > 20 and last_digits.max() < 60 < len(t):
        return bool((np.diff(last_digits) < 0).sum() > 1)
    usual = np.quantile(steps, 0.4) if len(steps) else 0
    # Lost rows land on round numbers by chance, so jumps that are short must be more.
    long = steps > 2.1 * usual
    if usual <= 0 or not (long.sum() > 3 or (long := steps > 5 * usual).sum() > 1):
        return False
    base = 10 ** np.ceil(np.log10(steps[long]))
    return bool((np.mod(t[1:][long] + usual / 100, base) < 1.1 * usual).all())


class _Timing:
    """`boundaries` are the rows at which the second and later runs begin."""

    def __init__(
        self, rows: Readings, boundaries: np.ndarray, clock: Clock, request: Request
    ) -> None:
        self.rows, self.boundaries, self.clock, self.request = rows, boundaries, clock, request
        self.notes, self.warnings = clock.table.notes, clock.table.warnings
        if headings.is_age(clock.heading) and not request.reverse:
            self.warnings["age"] = (
                f"Column {clock.name} looks like an age, but is read as a time, so the series runs "
                "from the present into the past. Give reverse=True (--reverse)."
            )

    def _place(self, row: int) -> str:
        assert self.rows.lines is not None
        return f"column {self.clock.name}, {self.clock.table.place} {self.rows.lines[row]:.0f}"

    def _remedy(self, row: int) -> str:
        """For a time that is repeated or out of order."""
        t, clock = self.rows.times, self.clock
        if self.rows.likely_id is not None:
            return _remedy_by_id(clock.table, self.rows.likely_id, self.request)
        if clock.local_origin is not None and 0.5 < (t[row - 1] - t[row]) / zones.HOUR <= 1:
            return "If the clocks were put back, give the zone as time_zone= (--time-zone)."
        if t[row] < t[row - 1] and t[row] <= t[0] and self.rows.run is None:
            return (
                'If trajectories stand below one another, give shape="stacked" (--shape stacked), '
                "or name the column of their ids as trajectory= (--trajectory)."
            )
        if self.request.dt is None:
            return times.ORDER_REMEDY
        return (
            "Sort the rows and remove repeats, keep separate runs apart as trajectories "
            "(--trajectory), or take the rows as they stand with time=False (--time none)."
        )

    def _require_increasing(self, replicates: bool = False) -> None:
        t = self.rows.times
        times.require_increasing(t, self._place, self._remedy, self.boundaries, replicates)

    def from_stamps(self, unit: str | None) -> tuple[Array, float | None]:
        t, clock = self.rows.times, self.clock
        self.notes.insert(0, f"times from column {clock.name}")
        # Rows that a column of ids tells apart are more likely of different trajectories.
        self._require_increasing(replicates=self.rows.likely_id is None)
        if clock.origin is not None:
            origin = clock.origin if isinstance(clock.origin, pd.Timestamp) else None
            return times.from_seconds(t, origin, unit, self.boundaries)
        written, table = clock.written_unit, clock.table
        if times.seconds_in(written) and unit != written:
            self.notes.append(f"times converted from {written}")
            since = table.units[clock.first] if table.units and table.calendar else written
            return calendars.converted(t, str(since), table.calendar, unit, self.boundaries)
        if (stated := written or headings.other_unit_in(clock.heading)) and unit not in (
            None,
            stated,
        ):
            self.warnings["unit"] = calendars.unknown_unit(stated, unit)
        t, dt = times.regular(t, self.boundaries)
        first_run = t[: self.boundaries[0]] if len(self.boundaries) else t
        self._warn_of_numbers(first_run, dt, None if written else unit)
        return t, dt

    def _warn_of_numbers(self, t: Array, dt: float | None, unit: str | None) -> None:
        """`t` is the first run, and `unit` one that only the user has stated."""
        if times.has_repeats(t):
            return
        if dt is None and len(t) > 30 and times.wander(t) <= 2 * times.resolution(t):
            steps = np.diff(t[:10_000])
            if 0.1 < np.mean(steps > steps.mean()) < 0.9:
                self.warnings["rounded"] = (
                    "The times are taken as uneven, but may be an even step printed with too few "
                    f"digits. If so, give dt (--dt): about {(t[-1] - t[0]) / (len(t) - 1):.6g}."
                )
        if self.request.date_format == "number":
            return
        if dt is None and _rolls_over(t[:10_000]):
            self.warnings["packed"] = (
                "The times jump to round numbers, as a date or a clock time written as one number "
                "does. If they are such, give date_format= (--date-format) or dt (--dt)."
            )
        if likely := packed.likely_count(t, unit):
            kind, form = likely
            self.warnings["count"] = (
                f"The times are taken to be in {unit}. If they are {kind}, give "
                f'date_format="{form}" (--date-format "{form}"), and if not, "number".'
            )

    def steps_counted(self) -> Array | None:
        """With the step given: the number of steps up to each row, if rows are lost and the times
        show exactly how many. Else each row is one step, and the faults are told."""
        clock, rows = self.clock, self.rows
        use = "checked against" if clock.only_checks else "ordered by"
        self.notes.insert(0, f"{use} column {clock.name}, with the step given")
        if clock.counts_frames:
            self._require_increasing()
            return self._frames()
        t = np.insert(rows.times, self.boundaries, np.nan) if len(self.boundaries) else rows.times
        breaks = self.boundaries + np.arange(len(self.boundaries))

        def row_of(i: int) -> int:
            return i - int(np.searchsorted(breaks, i))

        check = given_step.StampCheck(
            lambda i: self._place(row_of(i)), lambda i: self._remedy(row_of(i))
        )
        if_lost = "Leave out dt and name that column with time= (--time), or fill in NaN."
        if clock.only_checks:
            check.of_counts(t, if_lost, self.request.dt)
        elif clock.counts_rows:
            check.of_row_numbers(t, if_lost)
        else:
            check.of_stamps(t, "Leave out dt to use the times.", self.request.dt)
        are_mixed = rows.likely_id is not None and not (
            clock.only_checks or self.request.trajectory
        )
        if "repeats" in check.found and are_mixed:
            self._require_increasing()
        only_lost = check.found.keys() == {"lost"}
        if only_lost and (counts := self._calendar_steps()) is not None:
            return counts
        if "length" in self.warnings:  # that row is what goes back
            check.found.pop("afresh", None)
        self.warnings.update(check.found)
        if check.long:
            self.notes.append(f"{check.long:,} longer intervals count as one step each")
        if check.are_coarse:
            self.notes.append("the stamps are coarser than the step")
        return None

    def _frames(self) -> Array | None:
        """A file may keep only every so many frames, and dt is then the time between those."""
        steps = self.rows.steps()
        steps = steps[np.isfinite(steps)]
        if not len(steps):
            return None
        are_whole = (steps % 1 == 0).all()
        stride = float(np.gcd.reduce(steps.astype(int)) if are_whole else np.median(steps))
        if stride != 1:
            self.notes.append(f"dt is the time of {stride:g} frames")
        if not (lost := np.flatnonzero(self.rows.steps() > 1.5 * stride)).size:
            return None
        self.warnings["lost"] = (
            f"Frames seem to be missing in {len(lost):,} place(s), first before "
            f"{self._place(lost[0] + 1)}. The time is frame number × dt, so steps are uneven."
        )
        return _since_start(self.rows.times, self.boundaries) / stride

    def _calendar_steps(self) -> Array | None:
        """Months, and dates that are given in parts, leave no doubt about what is lost."""
        steps = self.rows.steps()
        usual = np.nanmin(steps)
        is_monthly = self.clock.origin is not None and usual >= 28 * 86400
        if not (is_monthly or self.clock.is_in_parts) or np.isnan(self.rows.times).any():
            return None
        usual = _MONTH * np.rint(usual / _MONTH) if is_monthly else usual
        counts = np.rint(steps / usual)
        is_on_a_grid = np.nanmax(np.abs(steps - counts * usual)) <= 0.15 * usual
        if not is_on_a_grid or np.nansum(counts) > 20 * len(steps):
            return None
        self.notes.append(f"{np.nansum(counts - 1):,.0f} lost row(s) are gaps")
        return np.append(0, np.nancumsum(counts))


def within_range(rows: Readings, clock: Clock, request: Request) -> Readings:
    """Of each run, all from its first row in the range to its last, so that no fault is hidden."""
    if (span := request.time_range) is None:
        return rows
    first, last = (_end(end, clock, side) for side, end in enumerate(span))
    if period := clock.period:  # an end may lie beyond midnight
        latest = np.fmax.reduce(rows.times)
        first += period if first < 0 and first + period <= latest else 0
        last += period if last < max(first, 0) else 0
    if request.reverse and first > last:
        first, last = last, first
    if request.reverse and clock.origin is None:
        first, last = -last, -first
    start, stop = (
        f"the {side}" if end is None else end
        for side, end in zip(("start", "end"), span, strict=True)
    )
    clock.table.note(f"from {start} to {stop}")
    if rows.run is None:
        found = [
            row + np.flatnonzero((t >= first) & (t <= last)) for row, t in times.pieces(rows.times)
        ]
        ends = [row for inside in found if len(inside) for row in inside[[0, -1]]]
        return rows[ends[0] : ends[-1] + 1] if ends else rows[:0]
    inside = (rows.times >= first) & (rows.times <= last)
    begun = np.maximum.accumulate(np.where(inside, rows.run, -1)) == rows.run
    unfinished = (
        np.minimum.accumulate(np.where(inside, rows.run, len(rows.labels))[::-1])[::-1] == rows.run
    )
    return rows[begun & unfinished]


def _end(end: float | str | pd.Timestamp | None, clock: Clock, side: int) -> float:
    """The first (side 0) or last (side 1) of the clock's times that `end` stands for."""
    if end is None:
        return (-np.inf, np.inf)[side]
    origin, table = clock.origin, clock.table
    try:
        if origin is None and table.calendar and table.units and "-" in str(end)[1:]:
            return calendars.count_at(str(end), side, table.units[clock.first], table.calendar)
        if origin is None:
            return float(end)
        if isinstance(origin, pd.Timedelta):
            return (pd.Timedelta(end) - origin).total_seconds()
        period = packed.packed_period(end, clock.form)
        if period is None and isinstance(end, str | int):
            if not str(end)[:4].isdigit():
                raise ValueError("the year must come first")
            if ":" not in str(end) or pd.Timestamp(end).tz is None:
                period = pd.Period(str(end))
        moment = pd.Timestamp(end) if period is None else (period + side).start_time
        if moment.tz is not None:
            return (moment.tz_convert(None) - origin).total_seconds()
        local = (moment - origin).total_seconds() - 5e-7 * side * (period is not None)
        changes = sorted(clock.zones) or [(0, 0)]
        return local - next(
            (ahead for t, ahead in changes[::-1] if t + ahead <= local), changes[0][1]
        )
    except (TypeError, ValueError):
        kind = "a number" if origin is None else "a date such as 1998-12-31"
        raise InputError(f"An end of time_range must be {kind}, got {end!r}.") from None
