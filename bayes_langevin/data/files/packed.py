"""Dates written as plain numbers, such as 20200131 or 1871.12, or Unix time."""

import re

import numpy as np
import pandas as pd

from bayes_langevin.data.times import SECONDS, seconds_in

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
}
_NEVER_COUNTS = ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S")


def padded(text: pd.Series, form: str) -> pd.Series:
    """With the zeros that a spreadsheet drops: 1871.10 for October, and 093000."""
    if form == "%H%M%S":
        return text.str.zfill(6)
    if form == "%Y.%m" and text.str.contains(r"\.0\d").any():
        return text.str.ljust(7, "0")
    return text


def _evenness(times: np.ndarray) -> float:
    """The share of steps that are like the usual one."""
    steps = np.diff(times)
    steps = steps[steps != 0]
    usual = np.median(steps) if len(steps) else 0
    return float(np.mean((steps / usual > 0.2) & (steps / usual < 5))) if usual else 0.0


def unix_format(cells: pd.Series, heading: str, unit: str | None) -> str | None:
    """Such as "unix ms", if these numbers count from 1970 and cannot be meant in the unit."""
    size = pd.to_numeric(cells, errors="coerce").abs().max()
    tick = next((t for t in ("s", "ms", "us", "ns") if 1e7 < size * SECONDS[t] < 4e9), None)
    length, named = seconds_in(unit) or 0, re.search("stamp|unix|epoch", heading, re.I)
    absurd = size * length > 1000 * SECONDS["year"] and length < SECONDS["year"]
    too_fine_for_floats = tick == "ns" and size > 1e18
    meant = absurd or too_fine_for_floats or (named and length >= 60)
    return f"unix {tick}" if tick and meant else None


def from_unix(text: pd.Series, tick: str) -> pd.Series:
    counts = pd.to_numeric(text, errors="coerce", dtype_backend="numpy_nullable")
    stamps = pd.to_datetime(counts, unit=tick, errors="coerce")
    return stamps.dt.round("us") if counts.dtype.kind == "f" else stamps


def packed_period(end: object, form: str | None) -> pd.Period | None:
    """The month, day or moment that a number names, if it is written as the column is."""
    text = str(end).strip()
    if form and form.startswith("unix ") and re.fullmatch(r"-?\d{5,}(\.\d*)?", text):
        return from_unix(pd.Series([text]), form.removeprefix("unix ")).iloc[0].to_period("us")
    if form not in _FORMS or not re.fullmatch(_FORMS[form], text):
        return None
    text = text.ljust(7, "0") if form == "%Y.%m" else text.zfill(6)
    finest = {"m": "M", "j": "D", "d": "D", "H": "h", "M": "min", "S": "s"}[form[-1]]
    return pd.to_datetime(text, format=form).to_period(finest)


def packed_format(cells: pd.Series, heading: str) -> str | None:
    """The format in which these numbers are dates, or None if they are plain times.

    Read as a number, a date jumps wherever a field rolls over.
    """
    text = cells.dropna().astype(str).str.strip().str.removesuffix(".0")
    text = text[text != ""]
    named = any(word in heading.lower() for word in ("dat", "month"))
    gains = {}
    for form, pattern in _FORMS.items():
        if text.empty or not text.str.fullmatch(pattern).all():
            continue
        dates = pd.to_datetime(padded(text, form), format=form, errors="coerce")
        if dates.notna().all():
            gain = _evenness(dates.to_numpy().astype(float)) - _evenness(text.to_numpy(float))
            if gain > 0 or (gain == 0 and (form in _NEVER_COUNTS or (named and form == "%Y%m"))):
                gains[form] = gain
    return max(gains, key=gains.__getitem__, default=None)
