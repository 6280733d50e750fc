"""Time stamps to numbers, and whether their step is even."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import BLOCK, take_rows
from bayes_langevin.errors import InputError, unknown

_YEAR = 365.25 * 86400
SECONDS = {
    **{"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0},
    **{"hour": 3600.0, "day": 86400.0, "week": 604800.0, "month": _YEAR / 12},
    **{"quarter": _YEAR / 4, "year": _YEAR, "kyr": 1e3 * _YEAR, "myr": 1e6 * _YEAR},
}
_SPELLINGS = {
    **{"µs": "us", "μs": "us", "microsecond": "us", "millisecond": "ms", "nanosecond": "ns"},
    **{"sec": "s", "second": "s", "minute": "min", "h": "hour", "hr": "hour", "d": "day"},
    **{"y": "year", "yr": "year", "ka": "kyr", "ky": "kyr", "picosecond": "ps", "psec": "ps"},
    **{"femtosecond": "fs", "nsec": "ns", "usec": "us", "µsec": "us", "μsec": "us", "msec": "ms"},
    **{
        "milli": "ms",
        "millisec": "ms",
        "micro": "us",
        "microsec": "us",
        "nano": "ns",
        "wk": "week",
    },
}
ONE_RUN = np.zeros(0, dtype=int)
"""As `boundaries`, which are the rows at which a second and further runs begin."""

ORDER_REMEDY = (
    "Sort the rows and remove repeats, give dt if the stamps are only rounded, or keep separate "
    "runs apart as trajectories."
)
_SAMPLE = 100_000
_MOST_SNAPPED = 40 * BLOCK  # stamps, since snapping takes several arrays of their size


def seconds_in(unit: str | None) -> float | None:
    """The length of a unit of time, or None if it is not one."""
    word = str(unit).strip().lower()
    for name in (word, word.removesuffix("s")):
        if (name := _SPELLINGS.get(name, name)) in SECONDS:
            return SECONDS[name]
    return None


def pieces(t: np.ndarray) -> Iterator[tuple[int, Array]]:
    """Overlapping parts, so that a long array of stamps needs no temporary of its size."""
    for first in range(0, max(len(t) - 1, 1), BLOCK):
        yield first, take_rows(t, slice(first, first + BLOCK + 1))


def require_increasing(
    t: np.ndarray,
    place: Callable[[int], str] = "index {}".format,
    remedy: Callable[[int], str] = lambda _: ORDER_REMEDY,
    boundaries: np.ndarray = ONE_RUN,
    replicates: bool = False,
) -> None:
    """With `replicates`, rows may share a time. If just one pair does, that is taken for a slip."""
    repeated: list[int] = []
    for first, part in pieces(t):
        if not np.isfinite(part).all():
            where = place(first + int(np.isfinite(part).argmin()))
            raise InputError(f"The time at {where} is missing. Fill it in, or give dt.")
        rows = first + 1 + np.flatnonzero(part[1:] <= part[:-1])
        rows = rows[~np.isin(rows, boundaries)]
        is_allowed = (t[rows] == t[rows - 1]) & replicates
        repeated += list(rows[is_allowed][:2])
        for row in rows[~is_allowed][:1]:
            fault = "repeated" if t[row] == t[row - 1] else "out of order"
            raise InputError(f"The time at {place(row)} is {fault}. {remedy(row)}")
    if len(repeated) == 1:
        raise InputError(f"The time at {place(repeated[0])} is repeated. {remedy(repeated[0])}")


def has_repeats(t: np.ndarray, boundaries: np.ndarray = ONE_RUN) -> bool:
    """Whether two rows of one run share a time."""
    rows = (first + 1 + np.flatnonzero(part[1:] == part[:-1]) for first, part in pieces(t))
    return not all(np.isin(found, boundaries).all() for found in rows)


def resolution(t: np.ndarray) -> float:
    """The last decimal place to which the stamps were printed, or 0 if they were not rounded."""
    # The largest stamps are the coarsest if a fixed number of digits was printed.
    sample = np.asarray(t[-2000:] if abs(t[-1]) >= abs(t[0]) else t[:2000], dtype=float)
    sample = sample[np.isfinite(sample)]
    top = np.abs(sample).max()
    if top == 0:
        return 0.0
    decade = np.floor(np.log10(top))
    if (largest := np.abs(sample) >= 10**decade).sum() > 2:
        sample = sample[largest]
    for unit in 10 ** (decade - np.arange(14)):
        if (np.abs(sample / unit - np.rint(sample / unit)) <= 8e-16 * top / unit).all():
            return float(unit)
    return 0.0


def wander(t: np.ndarray) -> float:
    """The range of the stamps about an even grid from the first to the last."""
    step, low, high = (float(t[-1]) - float(t[0])) / (len(t) - 1), 0.0, 0.0
    for first, part in pieces(t):
        off = part - float(t[0]) - step * np.arange(first, first + len(part))
        low, high = min(low, off.min()), max(high, off.max())
    return high - low


def regular(t: np.ndarray, boundaries: np.ndarray = ONE_RUN) -> tuple[Array, float | None]:
    """Stamps that are even but for rounding get a step; with rows missing, they are snapped."""
    if len(t) < len(boundaries) + 2 or has_repeats(t, boundaries):
        return np.asarray(t, dtype=float), None
    starts = np.append(0, boundaries)
    lengths = np.diff(starts, append=len(t))
    printed = resolution(t[starts[lengths.argmax()] :][: lengths.max()])
    top = np.abs(t[np.append(starts, starts + lengths - 1)]).max()
    noise = 4 * float(np.spacing(top)) if t.dtype.kind == "f" else 0.0
    t = t if t.dtype == np.float64 else t.astype(float)

    def slack(base: float) -> float:
        return min(noise + 1e-6 * base, base / 3) + (2 * printed if printed <= base / 3 else 0)

    if not len(boundaries):  # in pieces, since one run may not fit in memory
        step = (float(t[-1]) - float(t[0])) / (len(t) - 1)
        longest = max(np.diff(part).max() for _, part in pieces(t))
        if (off := wander(t)) <= slack(step) and longest - step <= 0.51 * slack(step) + noise:
            if off > noise and len(t) <= BLOCK:
                step = float(np.polyfit(np.arange(len(t)), t - t[0], 1)[0])
            return t, float(f"{step:.14g}")
        start = t[:_SAMPLE]  # which usually shows at once that the stamps are on no grid
        if (
            len(t) > _MOST_SNAPPED
            or _on_a_grid(start, starts, np.array([len(start)]), slack, noise)[0] is start
        ):
            return t, None
    return _on_a_grid(t, starts, lengths, slack, noise)


def _on_a_grid(
    t: Array, starts: np.ndarray, lengths: np.ndarray, slack: Callable[[float], float], noise: float
) -> tuple[Array, float | None]:
    """As `regular`, for runs that may share one step and have lost rows."""
    counts = np.diff(t, prepend=np.nan)
    counts[starts] = np.nan
    counts /= counts[counts < 1.5 * np.nanmin(counts)].mean()
    counts[starts] = 0
    counts = np.cumsum(np.rint(counts, out=counts), out=counts)
    total, ends = counts[-1], starts + lengths - 1
    base = (t[ends] - t[starts]).sum() / total
    counts -= np.repeat(counts[starts], lengths)
    grid = np.repeat(t[starts], lengths) + base * counts
    off = t - grid
    spread = (np.maximum.reduceat(off, starts) - np.minimum.reduceat(off, starts)).max()
    if total >= 10 * len(t) or spread > slack(base):
        return t, None
    if total > len(t) - len(starts) or len(starts) == 1:
        return grid, None
    if spread > noise:  # least squares, with an origin for each run
        centred = counts - np.repeat((lengths - 1) / 2, lengths)
        base += centred @ off / (centred @ centred)
    return t, float(f"{base:.14g}")


def unit_length(time_unit: str | None) -> float:
    """In seconds, of the unit that times are to be converted to."""
    if time_unit is None:
        raise InputError(
            "The times are dates or clock times, so the rates need a unit. Give time_unit "
            f"(--time-unit): {', '.join(SECONDS)}. Or give the step, dt (--dt)."
        )
    if (length := seconds_in(time_unit)) is None:
        raise unknown("time_unit", time_unit, SECONDS)
    return length


def scaled(t: Array, dt: float | None, old: float, new: float) -> tuple[Array, float | None]:
    """From a unit of `old` seconds to one of `new`. A temporary file is changed in place."""
    if old == new:
        return t, dt
    result = t if isinstance(t, np.memmap) and t.flags.writeable else np.empty(len(t))
    for first in range(0, len(t), BLOCK):
        result[first : first + BLOCK] = take_rows(t, slice(first, first + BLOCK)) * old / new
    return result, dt and dt * old / new


def from_seconds(
    seconds: Array,
    origin: pd.Timestamp | None,
    time_unit: str | None,
    boundaries: np.ndarray = ONE_RUN,
) -> tuple[Array, float | None]:
    """Increasing seconds after `origin` in the time unit, and their step if it is even.

    Dates on the same day of each month, or at the ends of months, count in whole months.
    """
    length = unit_length(time_unit)
    steps = np.delete(np.diff(seconds[:BLOCK]), boundaries[boundaries < BLOCK] - 1)
    if origin is not None and len(steps) and steps.min() > 27 * 86400:
        dates = pd.DatetimeIndex(origin.as_unit("s") + np.rint(seconds).astype("timedelta64[s]"))
        if (dates.day == np.minimum(dates.day.max(), dates.days_in_month)).all():
            months = 12 * (dates.year - origin.year) + dates.month - origin.month
            seconds = months.to_numpy() * SECONDS["month"]
    return scaled(*regular(seconds, boundaries), 1.0, length)


def resolve_times(stamps: ArrayLike, time_unit: str | None) -> tuple[Array, float | None]:
    """Stamps in order as float64, and their step if it is even. Dates count from the first."""
    if not isinstance(stamps, np.ndarray) or stamps.dtype.kind not in "fiu":
        index = pd.Index(stamps)
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if index.inferred_type in ("date", "datetime"):
            index = pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
        if index.dtype.kind in "mM":
            seconds = np.asarray((index - index[0]) / pd.Timedelta(seconds=1), dtype=float)
            require_increasing(seconds, replicates=True)
            origin = index[0].tz_localize(None) if index.dtype.kind == "M" else None
            return from_seconds(seconds, origin, time_unit)
        if index.dtype.kind not in "fiu":
            raise InputError(
                f"Times must be numbers or dates, got {index[0]!r}. Convert text with "
                "pandas.to_datetime, or read the file with bl.read."
            )
        stamps = index.to_numpy()
    numbers = np.asanyarray(stamps)
    require_increasing(numbers, replicates=True)
    t, dt = regular(numbers)
    return t.copy() if len(t) <= BLOCK else t.view(), dt
