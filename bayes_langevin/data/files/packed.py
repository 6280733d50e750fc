"""Dates written as plain numbers, such as 20200131 or 1871.12."""

import numpy as np
import pandas as pd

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
    "%H%M%S": r"\d{6}",
}
_NEVER_COUNTS = ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S")


def padded(text: pd.Series, form: str) -> pd.Series:
    """October as 1871.10 again, where a spreadsheet has made it 1871.1."""
    if form == "%Y.%m" and text.str.contains(r"\.0\d").any():
        return text.str.ljust(7, "0")
    return text


def _evenness(times: np.ndarray) -> float:
    """The share of steps that are like the usual one."""
    steps = np.diff(times)
    steps = steps[steps != 0]
    usual = np.median(steps) if len(steps) else 0
    return float(np.mean((steps / usual > 0.2) & (steps / usual < 5))) if usual else 0.0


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
