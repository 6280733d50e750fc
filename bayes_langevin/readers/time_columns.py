"""Which columns hold the time: one, a date with a clock time, or the parts of a date."""

import re

import numpy as np

from bayes_langevin.data import headings
from bayes_langevin.data.times import seconds_in
from bayes_langevin.errors import InputError
from bayes_langevin.readers import dates, packed
from bayes_langevin.readers.cells import MONTHS, ramp, rough_numbers
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Table

type Times = dict[str, int]
"""Positions by role: "time", "clock", or one of `headings.DATE_PARTS`.

A "count" is not known to be the time. It shows faults, but never changes the order of the rows.
"""

_RANGES = {"year": (0, 9999), "quarter": (1, 4), "month": (1, 12), "day": (1, 31)}
_RANGES |= {"week": (0, 53)}
_RANGES |= {"yearday": (1, 366), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
_CYCLES = (12, 23, 24, 31, 59, 365, 366)  # the last month, hour, day or minute
_OF_THE_DAY = ("hour", "minute", "second")


def unit_of(table: Table, column: int) -> str | None:
    return headings.unit_of(table.names[column], table.unit_below(column))


def _ramp(table: Table, column: int) -> float:
    return ramp(rough_numbers(table.head[column])) if table.kinds[column] == "number" else 0.0


def is_counter(table: Table, column: int) -> bool:
    """Whether it numbers the rows."""
    start = rough_numbers(table.head[column][:20])
    looks_so = len(start) > 4 and np.median(np.diff(start)) == 1
    return (
        bool(looks_so) and not headings.is_time(table.names[column]) and _ramp(table, column) == 1
    )


def runs_in_head(table: Table, ids: list[int]) -> list[str]:
    return ["/".join(cells) for cells in zip(*(table.head[i] for i in ids), strict=True)]


def _advances_evenly(table: Table, column: int, ids: list[int]) -> bool:
    """Whether nearly all its steps are equal, as under "Step" or "millis".

    With the step given, such a column shows rows that are lost, repeated or out of order.
    """
    name, values = table.names[column], rough_numbers(table.head[column])
    values = values[known := np.isfinite(values)]
    steps = np.diff(values)
    if ids:  # the rows may come in any order, and the runs share their counts
        runs = np.unique(runs_in_head(table, ids), return_inverse=True)[1][known]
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
    unit = unit_of(table, column)
    is_a_statistic = re.search(r"[ _](min|day|month|year)$", name, re.I)  # as T_min is
    has_unit = seconds_in(unit) and (not is_a_statistic or headings.direction(table.head[column]))
    return bool(has_unit or _ramp(table, column))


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
        if "month" in found or "yearday" in found:
            found.pop("week", None)
        elif "week" in found and "year" in found and _increases(table, found["year"]):
            return {}  # a row for each year
        elif "week" in found:
            found = {part: found[part] for part in ("year", "week") if part in found}
        if "month" in found and "day" in found:
            found.pop("yearday", None)
        elif "yearday" in found:
            found = {k: i for k, i in found.items() if k not in ("quarter", "month", "day")}
        is_dated = "year" in found and bool({"quarter", "month", "week", "yearday"} & {*found})
        return found if is_dated else {}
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
        clocks_in = (re.search(r"\d:\d", re.sub(r"[ T]00:00(:00[.0]*)?Z?$", "", c)) for c in cells)
        if not _holds_dates(table, times["time"]) or any(clocks_in):
            return times
    elif not {"day", "yearday"} & {*times} or "hour" in times:
        return times
    free = [i for i in free if i not in times.values()]
    if len(clocks := [i for i in free if table.kinds[i] == "clock"]) == 1:
        return times | {"clock": clocks[0]}
    days = list(zip(*(table.head[i] for i in times.values()), strict=True))
    if len(set(days)) == len(days):
        return times
    if parts := _named_parts(table, free, _OF_THE_DAY):
        return times | parts
    named = (i for i in free if re.search("time|zeit|hour|hh|hr", table.names[i], re.I))
    clock = next((i for i in named if _is_packed_clock(table, i)), None)
    return times if clock is None else times | {"clock": clock}


def _are_iso_weeks(table: Table, parts: Times) -> bool:
    """Whether they follow one another without a break."""
    mondays = dates.iso_week(*(rough_numbers(table.head[parts[key]]) for key in ("year", "week")))
    return bool((np.diff(np.unique(mondays)) == np.timedelta64(7, "D")).all())


def _packed_dates(table: Table, column: int) -> str | None:
    """The format of a column of numbers that are dates, such as 20210301."""
    cells = table.head[column]
    if table.kinds[column] != "number" or not re.fullmatch(r"\d{6,14}(\.0)?", max(cells[:5])):
        return None
    if packed.are_weeks(cells, table.names[column]):
        return "week"
    form = packed.packed_format(cells, table.names[column])
    return form if form and form.lower().startswith("%y") else None


def _holds_dates(table: Table, column: int) -> bool:
    return table.kinds[column] == "date" or _packed_dates(table, column) in (
        "%Y%m%d",
        "%y%m%d",
        "%Y%j",
    )


def _is_packed_clock(table: Table, column: int) -> bool:
    """Whether numbers beside a date are times of day, such as 1030, and too large for hours."""
    cells = [cell for cell in table.head[column] if cell]
    if table.kinds[column] != "number" or not cells:
        return False
    numbers = rough_numbers(cells)
    seconds = packed.time_of_day(numbers, packed.has_seconds(cells))
    return bool(numbers.max() >= 100 and np.isfinite(seconds).all())


def named_times(table: Table, columns: list[int]) -> Times:
    """The roles of the columns that the user has named."""
    if len(columns) == 1:
        return _with_time_of_day(table, {"time": columns[0]}, list(range(len(table.names))))
    is_clock = table.kinds[columns[-1]] == "clock" or (
        _is_packed_clock(table, columns[-1])
        and not headings.is_part(table.names[columns[-1]], "yearday")
        and (len(columns) > 2 or _holds_dates(table, columns[0]))
    )
    clock = {"clock": columns[-1]} if is_clock else {}
    columns = columns[: len(columns) - len(clock)]
    if len(columns) == 1 or _holds_dates(table, columns[0]):
        roles: tuple[str, ...] = ("time", *_OF_THE_DAY)
    elif len(named := _date_in_parts(table, columns)) == len(columns):
        return named | clock
    elif len(columns) == 2 and 12 < np.fmax.reduce(rough_numbers(table.head[columns[1]])) <= 53:
        roles = ("year", "week")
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
    if "week" in parts and request.dt is not None and not _are_iso_weeks(table, parts):
        parts = {}  # not every table numbers its weeks so, and with the step given it need not
    if parts and (len(named) != 1 or named[0] in parts.values()):
        return _with_time_of_day(table, parts, free)
    if not found and (has_values or len(filled) > 1):
        found = _numeric_times(table, request, filled, has_values)
    if not found and request.date_format:
        found = [i for i in free if kinds[i] == "text" and headings.is_time(names[i])]
    if request.ignores_times:  # they are only kept from being taken for the values
        found = found[:1]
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
        dated = [i for i in named if len(_with_time_of_day(table, {"time": i}, free)) > 1]
        return dated or named
    if 0 in free and not names[0]:
        start = table.head[0][:100]
        are_dates = start == sorted(set(start)) and packed.packed_format(start, "")
        is_stacked = request.shape == "stacked"
        if are_dates or is_stacked or (_ramp(table, 0) and not is_counter(table, 0)):
            return [0]
    likely = [i for i in free if headings.may_be_time(names[i]) and _increases(table, i)]
    dated = [i for i in free[:100] if _packed_dates(table, i) and abs(_trend(table, i)) > 0.8]
    likely = likely or dated * (len(dated) == 1)
    if request.dt is None:
        # One that falls may count down, as the days to a deadline do.
        hinted = [i for i in free if headings.hints_at_time(names[i]) and _trend(table, i) > 0.8]
        hinted = [i for i in hinted if not _is_cyclic(table, i)]
        is_bare = 0 in free and not (any(names) or table.index or table.mismatch)
        if not (likely or hinted) and is_bare and is_counter(table, 0):
            table.warnings["rows"] = (
                "Column 0 is taken as the time, but may only number the rows. If so, give the "
                "step with dt= (--dt), and if not, time=0 (--time 0)."
            )
            return [0]
        return likely or hinted
    frames = [i for i in free if kinds[i] == "number" and headings.is_frame(names[i])]
    counters = [i for i in free[:100] if is_counter(table, i)]
    is_spare = any(names) and len(free) + has_values > len(counters)
    return (frames or likely or counters * is_spare)[:1]


def _is_cyclic(table: Table, column: int) -> bool:
    """As the hour of the day is."""
    values = rough_numbers(table.head[column])
    return np.fmax.reduce(values) in _CYCLES and len(set(values)) < len(values)


def _trend(table: Table, column: int) -> float:
    """From 1 if each new value is larger to -1 if each is smaller. Runs may share the values."""
    steps = np.diff(rough_numbers(dict.fromkeys(table.head[column])))
    signs = np.sign(steps[np.abs(steps) > 0])
    return float(signs.mean()) if len(signs) else 0.0


def _increases(table: Table, column: int) -> bool:
    steps = np.diff(rough_numbers(table.head[column]))
    return len(steps) > 3 and bool(np.mean(steps > 0) > 0.9)


def find_count(table: Table, request: Request, free: list[int], ids: list[int]) -> int | None:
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
    return next((i for i in frames if request.trajectory or _increases(table, i)), None)
