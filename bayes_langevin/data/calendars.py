"""Times that count a stated unit, as in "days since 1850-01-01", perhaps in a model's calendar."""

import re

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data import times
from bayes_langevin.errors import warn

_DAY = times.SECONDS["day"]


def counted_unit(units: str) -> str:
    return re.split(r"\s+since\b", units.strip(), flags=re.I)[0]


def unknown_unit(written: str, wanted: str | None) -> str:
    """The warning for times that cannot be converted."""
    return (
        f"The times are given in {written!r}, which is no known unit, so they are taken as "
        f"{wanted} unchanged. If that is wrong, leave out time_unit or give dt."
    )


def in_unit(
    t: Array, dt: float | None, units: str, calendar: str | None, wanted: str | None
) -> tuple[Array, float | None, str | None]:
    """The stamps, step and time unit of an xarray coordinate, as a file would give them."""
    written = counted_unit(units)
    if wanted in (None, written):
        return t, dt, written
    if not times.seconds_in(written):
        warn(unknown_unit(written, wanted))
        return t, dt, wanted
    return *converted(np.array(t), units, calendar, wanted), wanted


def converted(
    t: Array,
    units: str,
    calendar: str | None,
    wanted: str | None,
    boundaries: np.ndarray = times.ONE_RUN,
) -> tuple[Array, float | None]:
    """Increasing counts of a known unit in the wanted one, and their step if it is even.

    In months and longer units, a model's monthly times are even, and its 360 days are a year.
    """
    length, target = times.seconds_in(counted_unit(units)) or 1.0, times.unit_length(wanted)
    if calendar and length <= _DAY and target >= times.SECONDS["month"]:
        if (months := _months(t, units, calendar, length)) is not None:
            t, length = months, times.SECONDS["month"]
        elif calendar == "360_day":
            length *= times.SECONDS["year"] / (360 * _DAY)
    return times.scaled(*times.regular(t, boundaries), length, target)


def _months(t: Array, units: str, calendar: str, length: float) -> Array | None:
    """The months since the origin, if each time lies at the same place within another month."""
    if len(t) < 2 or "since" not in units or np.diff(t[:1000]).min() * length < 27 * _DAY:
        return None
    import cftime

    try:
        origin, *dates = cftime.num2date(np.append(0, t), units, calendar)
    except (ValueError, OverflowError):
        return None
    within = np.array([(date.day - 1 + date.hour / 24) / date.daysinmonth for date in dates])
    whole = np.array([12 * (date.year - origin.year) + date.month - origin.month for date in dates])
    return whole + within[0] if np.ptp(within) < 0.1 else None


def count_at(date: str, side: int, units: str, calendar: str) -> float:
    """The count at the start (side 0) or the end (side 1) of a month or a day, such as 1998-12."""
    import cftime

    year, month, *day = map(int, date.split("-"))
    moment = cftime.datetime(year, month, day[0] if day else 1, calendar=calendar)
    days = 1 if day else moment.daysinmonth
    tick = times.seconds_in(counted_unit(units)) or _DAY
    return float(cftime.date2num(moment, units, calendar)) + side * (days * _DAY - 1) / tick
