"""Which columns hold the time: one, a date with a clock time, or the parts of a date."""

import re

import numpy as np

from bayes_langevin.data import headings
from bayes_langevin.data.times import seconds_in
from bayes_langevin.errors import InputError
from bayes_langevin.readers import packed
from bayes_langevin.readers.cells import MONTHS, ramp, rough_numbers
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Table

type Times = dict[str, int]
"""Positions by role: "time", "clock", or one of `headings.DATE_PARTS`.

A "count" is not known to be the time. It shows faults, but never changes the order of the rows.
"""

_RANGES = {"year": (0, 9999), "quarter": (1, 4), "month": (1, 12), "day": (1, 31)}
_RANGES |= {"yearday": (1, 366), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
_CYCLES = (12, 23, 24, 31, 59, 365, 366)  # the last month, hour, day or minute
_OF_THE_DAY = ("hour", "minute", "second")


def unit_of(table: Table, column: int) -> str | None:
    return headings.unit_of(table.names[column], table.units[column] if table.units else "")


def _ramp(table: Table, column: int) -> float:
    return ramp(rough_numbers(table.head[column])) if table.kinds[column] == "number" else 0.0


def is_counter(table: Table, column: int) -> bool:
    """Whether it numbers the rows."""
    start = rough_numbers(table.head[column][:20])
    looks_so = len(start) > 4 and np.median(np.diff(start)) == 1
    return (
        bool(looks_so) and not headings.is_time(table.names[column]) and _ramp(table, column) == 1
    )


def _advances_evenly(table: Table, column: int, ids: int | None) -> bool:
    """Whether nearly all its steps are equal, as under "Step" or "millis".

    With the step given, such a column shows rows that are lost, repeated or out of order.
    """
    name, values = table.names[column], rough_numbers(table.head[column])
    values = values[known := np.isfinite(values)]
    steps = np.diff(values)
    if ids is not None:  # the rows may come in any order, and the runs share their counts
        runs = np.unique(table.head[ids], return_inverse=True)[1][known]
        order = np.lexsort([values, runs])
        if len(set(values)) < len(values):
            steps = np.diff(values[order])[np.diff(runs[order]) == 0]
        elif np.count_nonzero(np.diff(runs)) > runs.max(initial=0):
            return False
    if headings.is_part(name, "year") and steps.any() and (steps >= 0).all():
        return True  # beside seasons or weeks
    if len(steps) < 10 or (usual := np.median(steps)) <= 0:
        return False
    is_cyclic = any(headings.is_part(name, part) for part in _RANGES) or (
        not name and values.max() in _CYCLES
    )
    is_even = np.mean(np.abs(steps / usual - 1) < 0.01) > 0.85
    return bool(is_even and not (is_cyclic and (steps < 0).any()))


def _is_surely_time(table: Table, column: int) -> bool:
    """T may be a temperature, and so may t_in. Such a column must also look the part."""
    name = table.names[column].strip()
    if name == "t" or not re.fullmatch(r"[tT]([\W_].*)?", name):
        return True
    return bool(seconds_in(unit_of(table, column)) or _ramp(table, column))


def _can_be(table: Table, column: int, part: str) -> bool:
    cells = [cell for cell in table.head[column] if cell]
    if part == "month" and cells and all(re.match(MONTHS, cell, re.I) for cell in cells):
        return table.kinds[column] == "text"
    values, (low, high) = rough_numbers(cells), _RANGES[part]
    is_whole = (values % 1 == 0) | (part == "second")
    return bool(cells) and bool(np.mean((values >= low) & (values <= high) & is_whole) > 0.9)


def _named_parts(table: Table, free: list[int], parts: tuple[str, ...]) -> Times:
    """Each part after the one before, so that mm is the month and then the minute."""
    found: Times = {}
    for part in parts:
        if part in _OF_THE_DAY[1:] and _OF_THE_DAY[_OF_THE_DAY.index(part) - 1] not in found:
            break
        fitting = (
            i for i in free if headings.is_part(table.names[i], part) and i not in found.values()
        )
        if (column := next((i for i in fitting if _can_be(table, i, part)), None)) is not None:
            found[part] = column
    return found


def _date_in_parts(table: Table, free: list[int]) -> Times:
    if any(table.names):
        found = _named_parts(table, free, tuple(headings.DATE_PARTS))
        if "month" in found:
            found.pop("quarter", None)
        if "month" in found and "day" in found:
            found.pop("yearday", None)
        elif "yearday" in found:
            found = {k: i for k, i in found.items() if k not in ("quarter", "month", "day")}
        return found if "year" in found and {"quarter", "month", "yearday"} & {*found} else {}
    found = {}
    for column, part in zip(free[:-1], ("year", "month", "day", *_OF_THE_DAY), strict=False):
        stamps = list(zip(*(table.head[i] for i in found.values()), strict=True))
        if (found and len(set(stamps)) > 0.9 * len(stamps)) or not _can_be(table, column, part):
            break
        found[part] = column
    is_dated = len(found) > 1 and 1500 < rough_numbers(table.head[found["year"]])[0] < 2500
    return found if is_dated else {}


def _with_time_of_day(table: Table, times: Times, free: list[int]) -> Times:
    """A date without a time of day takes it from a column of clock times, or of hours."""
    if "time" in times:
        cells = table.head[times["time"]]
        is_bare = not any(
            re.search(r"\d:\d", re.sub(r"[ T]00:00(:00[.0]*)?Z?$", "", c)) for c in cells
        )
        is_date = table.kinds[times["time"]] == "date" or (
            "dat" in table.names[times["time"]].lower()
            and all(len(cell) == 8 and cell.isdecimal() for cell in cells)
        )
        if not (is_bare and is_date):
            return times
    elif not {"day", "yearday"} & {*times} or "hour" in times:
        return times
    free = [i for i in free if i not in times.values()]
    if len(clocks := [i for i in free if table.kinds[i] == "clock"]) == 1:
        return times | {"clock": clocks[0]}
    dates = list(zip(*(table.head[i] for i in times.values()), strict=True))
    return times | _named_parts(table, free, _OF_THE_DAY) if len(set(dates)) < len(dates) else times


def named_times(table: Table, columns: list[int]) -> Times:
    """The roles of the columns that the user has named."""
    if len(columns) == 1:
        return _with_time_of_day(table, {"time": columns[0]}, list(range(len(table.names))))
    clock = {"clock": columns[-1]} if table.kinds[columns[-1]] == "clock" else {}
    columns = columns[: len(columns) - len(clock)]
    if len(columns) == 1 or table.kinds[columns[0]] == "date":
        roles: tuple[str, ...] = ("time", *_OF_THE_DAY)
    elif len(named := _date_in_parts(table, columns)) == len(columns):
        return named | clock
    else:
        roles = ("year", "month", "day", *_OF_THE_DAY)
    if len(columns) > len(roles):
        raise InputError(
            f"time takes at most the columns of the {', '.join(roles)}, in that order."
        )
    return dict(zip(roles, columns, strict=False)) | clock


def find_times(table: Table, request: Request, free: list[int], has_values: bool) -> Times:
    """Among the `free` columns. Given the step, one that counts frames or rows will do."""
    names, kinds = table.names, table.kinds
    filled = [i for i in free if kinds[i] != "text"]
    found = [i for i in free if kinds[i] == "date"]
    found = [i for i in found if len(set(table.head[i])) > 1] or found  # not the date of a download
    named = [i for i in free if kinds[i] == "number" and headings.is_time(names[i])]
    parts = {} if found else _date_in_parts(table, free)
    if parts and (len(named) != 1 or named[0] in parts.values()):
        return _with_time_of_day(table, parts, free)
    if not found and (has_values or len(filled) > 1):
        found = _numeric_times(table, request, filled, has_values)
    if not found and request.date_format:
        found = [i for i in free if kinds[i] == "text" and headings.is_time(names[i])]
    if len(found) > 1:
        listed = ", ".join(map(table.label, found))
        raise InputError(f"The times may be in {listed}. Choose one with time= (--time).")
    return _with_time_of_day(table, {"time": found[0]}, free) if found else {}


def _numeric_times(table: Table, request: Request, free: list[int], has_values: bool) -> list[int]:
    names, kinds = table.names, table.kinds
    named = [i for i in free if headings.is_time(names[i]) and _is_surely_time(table, i)]
    if clocks := [i for i in free if kinds[i] == "clock"]:
        dated = [i for i in named if "clock" in _with_time_of_day(table, {"time": i}, free)]
        return dated or clocks
    if named:
        return named
    if 0 in free and not names[0]:
        start = table.head[0][:100]
        are_dates = start == sorted(set(start)) and packed.packed_format(start, "")
        is_stacked = request.shape == "stacked"
        if are_dates or is_stacked or (_ramp(table, 0) and not is_counter(table, 0)):
            return [0]
    likely = [i for i in free if headings.may_be_time(names[i]) and _increases(table, i)]
    if request.dt is None:
        return likely
    frames = [i for i in free if kinds[i] == "number" and headings.is_frame(names[i])]
    counters = [i for i in free[:100] if is_counter(table, i)]
    is_spare = any(names) and len(free) + has_values > len(counters)
    return (frames or likely or counters * is_spare)[:1]


def _increases(table: Table, column: int) -> bool:
    steps = np.diff(rough_numbers(table.head[column]))
    return len(steps) > 3 and bool(np.mean(steps > 0) > 0.9)


def find_count(table: Table, request: Request, free: list[int], ids: int | None) -> int | None:
    """For a file without times, once the values are chosen."""
    if not request.times_only_order or request.time_zone or request.date_format:
        return None
    numbers = (i for i in free[:100] if table.kinds[i] == "number")
    return next((i for i in numbers if _advances_evenly(table, i, ids)), None)


def frames_beside(table: Table, request: Request, free: list[int]) -> int | None:
    """With the step given, frame numbers say more than the times do: they count the lost ones."""
    if not request.times_only_order or request.time or request.reverse or request.time_zone:
        return None
    frames = (i for i in free if table.kinds[i] == "number" and headings.is_frame(table.names[i]))
    return next((i for i in frames if request.trajectory is not None or _increases(table, i)), None)
