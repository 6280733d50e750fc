"""Dates written as plain numbers: 20200131, 1871.12, Unix time or a spreadsheet's days."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin._types import Array
from bayes_langevin.data.headings import unit_of
from bayes_langevin.data.times import SECONDS, resolution, seconds_in
from bayes_langevin.readers.cells import rough_numbers
from bayes_langevin.readers.table import holds, is_text

COUNTS = ("excel", "matlab", "unix s", "unix ms", "unix us", "unix ns")
SERIAL_DAYS = (10_000, 70_000)
"""A spreadsheet's days from 1927 to 2091."""

MATLAB_DAYS = 693_960
"""MATLAB's datenum of the day from which a spreadsheet counts."""

_YEAR = r"(1[6-9]|2[01])\d\d"
_FORMS = {
    "%Y%m": _YEAR + r"\d\d",
    "%Y%j": _YEAR + r"\d{3}",
    "%Y%m%d": _YEAR + r"\d{4}",
    "%Y%m%d%H": _YEAR + r"\d{6}",
    "%Y%m%d%H%M": _YEAR + r"\d{8}",
    "%Y%m%d%H%M%S": _YEAR + r"\d{10}",
    "%Y.%m": _YEAR + r"\.\d\d?",
    "%y%m%d": r"\d{6}",
    "%H%M%S": r"\d{5,6}",
    "%H%M": r"\d{1,4}",
}
_NEVER_COUNTS = ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S")


def padded(text: pd.Series, form: str) -> pd.Series:
    """With the zeros that a spreadsheet drops: 1871.10 for October, and 093000."""
    text = text.str.removesuffix(".0") if form in _FORMS else text
    if form in ("%H%M%S", "%H%M"):
        return text.str.zfill(len(form))
    if form == "%Y.%m" and text.str.contains(r"\.0\d").any():
        return text.str.ljust(7, "0")
    return text


def _evenness(times: np.ndarray, factor: float) -> float:
    """The share of steps that are within this factor of the usual one."""
    steps = np.diff(times)
    steps = steps[steps != 0]
    usual = np.median(steps) if len(steps) else 0
    return float(np.mean((steps / usual > 1 / factor) & (steps / usual < factor))) if usual else 0.0


def count_format(head: list[str], heading: str, unit: str | None) -> str | None:
    """One of `COUNTS`, if the numbers count from its origin and cannot be meant in the unit."""
    size = np.fmax.reduce(np.abs(rough_numbers(head)), initial=0)
    length = seconds_in(unit) or 0
    is_dated = re.search("dat[eu]|serial|excel", heading, re.I)
    if length and is_dated and SERIAL_DAYS[0] < size < SERIAL_DAYS[1]:
        return "excel"
    tick = next((t for t in ("s", "ms", "us", "ns") if 1e7 < size * SECONDS[t] < 4e9), None)
    named = re.search("stamp|unix|epoch", heading, re.I)
    absurd = size * length > 1000 * SECONDS["year"] and length < SECONDS["year"]
    too_fine_for_floats = tick == "ns" and size > 1e18
    meant = absurd or too_fine_for_floats or (named and length >= 60)
    return f"unix {tick}" if tick and meant else None


def likely_count(t: Array, unit: str | None) -> tuple[str, str] | None:
    """What times that are said to be in this unit may be instead, and its `date_format`."""
    if not (length := seconds_in(unit)) or len(t) < 2:
        return None
    if 1e8 < t[0] < 4e9 and length > 1:
        return "Unix time", "unix s"
    per_hour = 1 / (24 * np.median(np.diff(t[:1000])))
    fits_a_clock = per_hour > 0.9 and abs(per_hour / np.rint(per_hour) - 1) < 1e-3
    if length > SECONDS["day"] or (length < SECONDS["day"] and fits_a_clock and per_hour < 61):
        if 3 * SERIAL_DAYS[0] < t[0] <= t[-1] < SERIAL_DAYS[1]:
            return "a spreadsheet's dates", "excel"
        if SERIAL_DAYS[0] < t[0] - MATLAB_DAYS <= t[-1] - MATLAB_DAYS < SERIAL_DAYS[1]:
            return "MATLAB's dates", "matlab"
    return None


def from_count(cells: pa.Array, form: str, head: list[str]) -> np.ndarray:
    """The moments that numbers of one of the `COUNTS` stand for, or NaT."""
    if is_text(cells):
        cells = pc.replace_substring(cells, ",", ".")
        with suppress(pa.ArrowInvalid):
            cells.slice(0, 100).cast(kind := pa.float64() if holds(cells, ".") else pa.int64())
            cells = cells.cast(kind)
    counts = pd.to_numeric(cells.to_pandas(), errors="coerce", dtype_backend="numpy_nullable")
    if form in ("excel", "matlab"):
        days = counts.to_numpy(float, na_value=np.nan) - MATLAB_DAYS * (form == "matlab")
        tick = _serial_tick(head)
        ticks = np.rint(days * 86_400_000 / tick)
        return np.datetime64("1899-12-30") + (ticks * tick).astype("timedelta64[ms]")
    stamps = pd.to_datetime(counts, unit=form.removeprefix("unix "), errors="coerce")
    return (stamps.dt.round("us") if counts.dtype.kind == "f" else stamps).to_numpy()


def _serial_tick(head: list[str]) -> int:
    """The milliseconds of which all these days are multiples, but for their rounding in print."""
    days = rough_numbers(head)
    days = days[np.isfinite(days)]
    printed = 86_400_000 * resolution(days) if len(days) else 0.0
    for tick in (3_600_000, 60_000, 1000):
        off = np.abs(86_400_000 * days / tick - np.rint(86_400_000 * days / tick)) * tick
        if (off <= min(0.51 * printed, tick / 4)).all():
            return tick
    return 1


def packed_period(end: object, form: str | None) -> pd.Period | None:
    """The month, day or moment that a number names, if it is written as the column is."""
    text = str(end).strip()
    if form in COUNTS and re.fullmatch(r"-?\d{5,}(\.\d*)?", text):
        moment = pd.Timestamp(from_count(pa.array([text]), form, [text])[0])
        return moment.to_period("D" if "unix" not in form and text.isdecimal() else "us")
    if form not in _FORMS or not re.fullmatch(_FORMS[form], text):
        return None
    text = text.ljust(7, "0") if form == "%Y.%m" else text.zfill(4 if form == "%H%M" else 6)
    finest = {"m": "M", "j": "D", "d": "D", "H": "h", "M": "min", "S": "s"}[form[-1]]
    return pd.to_datetime(text, format=form).to_period(finest)


def packed_format(head: list[str], heading: str) -> str | None:
    """The format in which these numbers are dates, or None if they are plain times.

    Read as a number, a date jumps wherever a field rolls over.
    """
    cells = [cell.removesuffix(".0") for cell in head if cell]
    named = any(word in heading.lower() for word in ("dat", "month"))
    gains = {}
    for form, pattern in _FORMS.items():
        if not cells or not all(re.fullmatch(pattern, cell) for cell in cells):
            continue
        if form == "%H%M" and not _may_be_hours_and_minutes(cells, heading):
            continue
        text = pd.Series(cells)
        dates = pd.to_datetime(padded(text, form), format=form, errors="coerce")
        if dates.isna().any():
            continue
        moments, numbers = dates.to_numpy().astype(float), text.to_numpy(float)
        gain = 0.0 if form == "%H%M" else _evenness(moments, 5) - _evenness(numbers, 5)
        if gain == 0 and (even := _evenness(moments, 1.2)) > 0.8:  # as from 1030 to 1100
            gain = max(even - _evenness(numbers, 1.2), 0)
        is_said = (named and form == "%Y%m") or (form == "%H%M" and _says_hhmm(cells, heading))
        if gain > 0 or (gain == 0 and (form in _NEVER_COUNTS or is_said)):
            gains[form] = gain
    return max(gains, key=gains.__getitem__, default=None)


def are_weeks(head: list[str], heading: str) -> bool:
    """As 202007 or 2020-07 under such a heading."""
    return "week" in heading.lower() and all(re.fullmatch(rf"{_YEAR}-?[0-5]\d|", c) for c in head)


def _says_hhmm(cells: list[str], heading: str) -> bool:
    """By its name, or by whole hours that are padded, as in 0900."""
    are_hours = all(re.fullmatch(r"\d\d00", cell) for cell in cells) and min(cells) < "1000"
    return are_hours or "hhmm" in heading.lower()


def _may_be_hours_and_minutes(cells: list[str], heading: str) -> bool:
    """A count with a stated unit is none, and one that jumps once from 59 to 100 has lost rows."""
    numbers = np.array(cells, dtype=int)
    is_clock = (numbers % 100 < 60).all() and 200 <= numbers.max() < 2400
    return bool(is_clock) and not seconds_in(unit_of(heading))


def time_of_day(numbers: Array, has_seconds: bool) -> Array:
    """The seconds after midnight that hhmm or hhmmss stands for, or NaN if it is no such time."""
    hours, rest = np.divmod(numbers * (1 if has_seconds else 100), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    total = 3600 * hours + 60 * minutes + seconds
    is_valid = (minutes < 60) & (seconds < 60) & (total >= 0) & (total <= 86_400)
    return np.where(is_valid & (has_seconds | (seconds == 0)), total, np.nan)


def has_seconds(head: list[str]) -> bool:
    """Whether times of day that are written as numbers are hhmmss, and not hhmm."""
    return any(len(cell.partition(".")[0]) > 4 for cell in head)
