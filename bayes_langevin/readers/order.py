"""The rows of a file, run after run and each in the order of time.

Each function undoes one habit of instruments, says so in the table's notes, and leaves rows that
do not show that habit as they are. What is still wrong afterwards is refused in `timing`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_langevin.data import times
from bayes_langevin.data.given_step import RARE
from bayes_langevin.data.trajectories import numbered
from bayes_langevin.errors import InputError
from bayes_langevin.readers import zones
from bayes_langevin.readers.clock import Clock
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.rows import Readings
from bayes_langevin.readers.table import Table

_CENTURY = 36_525 * 86_400.0  # seconds from a date in 1901 to 1999 to the same a century on


def in_order(rows: Readings, table: Table, clock: Clock | None, request: Request) -> Readings:
    rows = _ordered(rows, table, clock, request)
    has_times = clock is not None and not (clock.counts_rows or clock.counts_frames)
    return _without_events(rows, table, request) if has_times and rows.has_empty_rows else rows


def _ordered(rows: Readings, table: Table, clock: Clock | None, request: Request) -> Readings:
    notes = table.notes
    if rows.run is not None and (np.diff(rows.run) < 0).any():
        rows = rows[np.argsort(rows.run, kind="stable")]
    if clock is None:
        if request.shape == "stacked":
            raise InputError("Stacked runs are told apart by their times. Name them with time=.")
        if not request.reverse:
            return rows
        notes.append("rows reversed")
        return _turned(rows)
    rows = _forward(rows, clock, request, notes)
    if request.time_zone is not None:
        rows = _in_zone(rows, clock, request.time_zone)
    if _increases(rows):
        return _across_clock_changes(rows, clock, request, notes)
    if request.dt is not None and clock.counts_rows and request.shape != "stacked":
        return _without_overlaps(rows, table)
    rows = _past_midnight(rows, clock, notes)
    rows = _across_centuries(rows, clock, notes)
    rows = _stacked(rows, table, request)
    rows = _across_clock_changes(rows, clock, request, notes)
    rows = _without_overlaps(rows, table)
    rows = _without_stairs(rows, notes)
    rows = _sorted(rows, clock, request, notes)
    return _without_copies(rows, request, notes)


def _increases(rows: Readings) -> bool:
    if rows.run is not None:
        return not (rows.steps() <= 0).any()
    return not any((np.diff(part) <= 0).any() for _, part in times.pieces(rows.times))


def _turned(rows: Readings) -> Readings:
    """Each run back to front."""
    rows = rows[::-1]
    return rows if rows.run is None else rows[np.argsort(rows.run, kind="stable")]


def _forward(rows: Readings, clock: Clock, request: Request, notes: list[str]) -> Readings:
    if request.reverse and clock.origin is None:
        rows = replace(rows, t=np.negative(rows.times))
        notes.append("read as ages, oldest first")
    elif clock.only_checks:
        return rows
    steps = rows[:100_000].steps()
    if not (np.abs(steps) > 0).any():
        steps = rows[:: len(rows) // 1000 + 1].steps()
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        if np.count_nonzero(steps > 0) < 0.2 * len(steps):  # else they are shuffled
            notes.append("newest first in the file, so turned round")
        return _turned(rows)
    if request.reverse and clock.origin is not None:
        raise InputError("The dates run forward, and dates are not ages. Leave out reverse.")
    return rows


def _run_starts(rows: Readings) -> np.ndarray:
    """For each row, the first row of its run."""
    return np.maximum.accumulate(np.where(np.append(True, ~rows.joined()), np.arange(len(rows)), 0))


def _past_midnight(rows: Readings, clock: Clock, notes: list[str]) -> Readings:
    if (period := clock.period) is None:
        return rows
    steps = rows.steps()
    wraps = (steps < -period / 2) & (steps >= -period)
    if not wraps.any() or np.count_nonzero(steps < 0) > np.count_nonzero(wraps):
        return rows
    turns = np.append(0, np.cumsum(wraps))
    notes.append(f"the clock passes {'midnight' if period > zones.HOUR else 'the full hour'}")
    return replace(rows, t=rows.times + period * (turns - turns[_run_starts(rows)]))


def _across_centuries(rows: Readings, clock: Clock, notes: list[str]) -> Readings:
    """Years of two digits are read as 1969 to 2068, so 68 to 69 seems to go back a century."""
    if not clock.lacks_the_century or not (wraps := rows.steps() < -0.9 * _CENTURY).any():
        return rows
    turns = np.append(0, np.cumsum(wraps))
    run_ends = len(rows) - 1 - _run_starts(rows[::-1])[::-1]
    notes.append("years of two digits begin before 1969")
    return replace(rows, t=rows.times - _CENTURY * (turns[run_ends] - turns))


def _is_restart(rows: Readings, table: Table) -> np.ndarray:
    """Whether a repeated header lies between each row and the next."""
    assert rows.lines is not None
    return np.diff(np.searchsorted(sorted(table.restarts), rows.lines)) != 0


def _stacked(rows: Readings, table: Table, request: Request) -> Readings:
    """Runs below one another. Without being told, only if each has a header and starts afresh."""
    if rows.run is not None or request.shape == "table":
        return rows
    t = rows.times
    begins = np.diff(t) < 0
    if request.shape != "stacked":
        begins &= _is_restart(rows, table) & (t[1:] <= t[0])
    if not begins.any():
        return rows
    table.notes.append("a new run wherever the time starts again")
    return replace(
        rows, run=np.append(0, np.cumsum(begins)), labels=numbered(int(begins.sum()) + 1)
    )


def _across_clock_changes(
    rows: Readings, clock: Clock, request: Request, notes: list[str]
) -> Readings:
    if request.time_zone or (origin := clock.local_origin) is None:
        return rows
    if not zones.has_a_jump(rows.times):
        return rows
    if (zone := zones.guess_zone(rows.times, origin, rows.joined())) is None:
        return rows
    notes.append(f"the clocks change as in {zone}")
    return _in_zone(rows, clock, zone)


def _in_zone(rows: Readings, clock: Clock, zone: str) -> Readings:
    """Local times in UTC."""
    if (origin := clock.local_origin) is None:
        raise InputError("time_zone is for dates and times that name no zone. Leave it out.")
    ahead = zones.ahead_in(zones.check_zone(zone), rows.times, origin, rows.joined())
    if (skipped := np.isnan(ahead) & np.isfinite(rows.times)).any():
        assert rows.lines is not None
        raise InputError(
            f"No clock in {zone} showed the time at {clock.table.place} "
            f"{rows.lines[skipped.argmax()]:.0f}. Check time_zone (--time-zone)."
        )
    first = ahead[np.isfinite(ahead).argmax()]
    clock.origin = origin - pd.Timedelta(seconds=first)
    t = rows.times - (ahead - first)
    clock.note_zones(t, ahead)
    return replace(rows, t=t)


def _are_equal(rows: Readings, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    first, second = rows.x[a], rows.x[b]
    return ((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=1)


def _without_overlaps(rows: Readings, table: Table) -> Readings:
    """A program that resumes from a checkpoint writes some times again, and the later rows hold.

    It shows by a repeated header, or by a first row that is a copy of an earlier one.
    """
    t, steps = rows.times, rows.steps()
    is_restart = _is_restart(rows, table)
    backs = np.flatnonzero((steps < 0) | ((steps == 0) & is_restart))
    if not len(backs) or (len(backs) > len(rows) / 10 and not is_restart[backs].all()):
        return rows
    keep, starts = np.ones(len(rows), dtype=bool), _run_starts(rows)
    for before, back in zip([-1, *backs], backs, strict=False):
        start = max(before + 1, starts[back])
        first = start + np.searchsorted(t[start : back + 1], t[back + 1])
        again = np.arange(first, back + 1) + back + 1 - first  # the rows that replace these
        is_covered = again[-1] < len(rows) and np.array_equal(t[first : back + 1], t[again])
        is_copy = is_covered and _are_equal(rows, first[None], again[:1])[0]
        if first == starts[back] or not (is_restart[back] or is_copy):
            return rows
        keep[first : back + 1] = False
    table.notes.append(
        f"{len(backs):,} restart(s), whose rows replace {np.sum(~keep):,} before them"
    )
    return rows[keep]


def _without_stairs(rows: Readings, notes: list[str]) -> Readings:
    """A staircase gives each value twice, at the start and at the end of its interval."""
    steps = rows.steps()
    treads = np.flatnonzero(steps > 0)
    risers = np.count_nonzero(steps == 0)
    alternate = 3 <= risers <= len(treads) + 2 * len(rows.labels) and (np.diff(treads) > 1).all()
    if (steps < 0).any() or not alternate:
        return rows
    treads_are_flat = _are_equal(rows, treads, treads + 1).all()
    are_copies = _are_equal(rows, treads + 1, np.minimum(treads + 2, len(rows) - 1)).all()
    if are_copies or not treads_are_flat:
        return rows
    notes.append("a staircase, so each value is taken once, in the middle of its interval")
    return replace(rows[treads], t=rows.times[treads] + steps[treads] / 2)


def _sorted(rows: Readings, clock: Clock, request: Request, notes: list[str]) -> Readings:
    """Tracks and calendar dates come in any order. Other rows are sorted only if that gives one
    even step, since disorder may as well be a wrong stamp."""
    if not (rows.steps() < 0).any() or np.isnan(rows.times).any():
        return rows
    keys = [rows.times] if rows.run is None else [rows.times, rows.run]
    ordered = rows[np.lexsort(keys)]
    steps = ordered.steps()
    any_order = bool(request.trajectory) or clock.is_in_parts
    if not (any_order or 0 < np.nanmax(steps) < 1.2 * np.nanmin(steps)):
        return rows
    notes.append("rows sorted by time")
    return ordered


def _without_copies(rows: Readings, request: Request, notes: list[str]) -> Readings:
    """Rows that repeat both time and values, if no others repeat a time. With the step given, many
    such rows may be the readings of a slow sensor."""
    repeats = np.flatnonzero(rows.steps() == 0)
    if not len(repeats) or (request.dt is not None and len(repeats) > RARE * len(rows)):
        return rows
    if not _are_equal(rows, repeats, repeats + 1).all():
        return rows
    notes.append(f"{len(repeats):,} repeated row(s) left out")
    return rows[~np.isin(np.arange(len(rows)), repeats + 1)]


def _without_events(rows: Readings, table: Table, request: Request) -> Readings:
    """A row without values that lies off the even grid of the readings is no gap. It logs an
    event, or another sensor. With the step given, many such rows are themselves the steps."""
    is_filled = ~np.isnan(rows.x).all(axis=1)
    steps = rows[is_filled].steps()
    if len(steps := steps[np.isfinite(steps)]) < 4 or steps.min() <= 0:
        return rows
    usual = np.median(steps)

    def is_on_the_grid(spans: np.ndarray) -> np.ndarray:
        counts = np.abs(spans) / usual
        return (np.abs(counts - np.rint(counts)) < 1e-3) & (counts > 0.5)

    if not is_on_the_grid(steps).all():
        return rows
    filled, empty = np.flatnonzero(is_filled), np.flatnonzero(~is_filled)
    after = np.searchsorted(filled, empty)
    is_event = np.zeros(len(empty), dtype=bool)
    for near in (filled[np.maximum(after - 1, 0)], filled[np.minimum(after, len(filled) - 1)]):
        spans = rows.times[empty] - rows.times[near]
        is_joined = True if rows.run is None else rows.run[empty] == rows.run[near]
        is_event |= is_joined & np.isfinite(spans) & ~is_on_the_grid(spans)
    events = empty[is_event]
    if not len(events) or (request.dt is not None and len(events) > len(filled) / 4):
        return rows
    assert rows.lines is not None
    table.note(
        f"left out {len(events):,} row(s) without values between the even steps, first "
        f"{table.place} {rows.lines[events[0]]:.0f}"
    )
    return rows[np.delete(np.arange(len(rows)), events)]
