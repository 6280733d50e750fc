"""The rows within a range of times, whose ends are written as the file writes its times."""

import numpy as np
import pandas as pd

from bayes_langevin.data import calendars, times
from bayes_langevin.errors import InputError
from bayes_langevin.readers.clock import Clock
from bayes_langevin.readers.packed import packed_period
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.rows import Readings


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
        period = packed_period(end, clock.form)
        if period is None and isinstance(end, str | int):
            if not str(end)[:4].isdigit():
                raise ValueError("the year must come first")
            if ":" not in str(end) or pd.Timestamp(end).tz is None:
                period = pd.Period(str(end))
        moment = pd.Timestamp(end) if period is None else (period + side).start_time
        if moment.tz is not None:
            return (moment.tz_convert(None) - origin).total_seconds()
        local = (moment - origin).total_seconds() - 5e-7 * side * (period is not None)
        zones = sorted(clock.zones) or [(0, 0)]
        return local - next((ahead for t, ahead in zones[::-1] if t + ahead <= local), zones[0][1])
    except (TypeError, ValueError):
        kind = "a number" if origin is None else "a date such as 1998-12-31"
        raise InputError(f"An end of time_range must be {kind}, got {end!r}.") from None
