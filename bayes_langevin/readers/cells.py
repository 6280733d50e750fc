"""What a cell holds, and so what a column holds."""

import functools
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from bayes_langevin._types import Array

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "<na>", "#n/a"}
    | {"#na", "nan", "-nan", "nat", "null", "none", "nil", "missing", "nd", "n.d.", "\\n"}
    | {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
    | {f"{sign}nan({word})" for sign in ("", "-") for word in ("ind", "snan")}
    | {  # as Microsoft's C library once wrote NaN, padded to the number of decimals
        f"{sign}1.#{word}{'0' * count}"
        for sign in ("", "-")
        for word in ("ind", "qnan", "snan")
        for count in range(13)
    }
    | {"*" * width for width in range(3, 17)}  # Fortran's overflow
)
DATA = frozenset({"number", "date", "clock"})
"""The kinds of cell that make a row one of data."""

CURRENCIES = "$€£¥₹₽₩"
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
CLOCK = re.compile(
    r"(\d+ days?,? )?(\d+:\d\d:\d\d([.,]\d+)?|\d\d?:\d\d|\d+:\d\d[.,]\d+)( ?[AP]M)?", re.I
)
_DIGITS = r"(\d[\d.,'’\u00a0\u202f]*|[.,]\d+)"
_SIGNS = rf"[{CURRENCIES}%‰]"
_NUMBER = re.compile(
    rf"([-+−] *)?({_DIGITS}([eEdD][-+−]?\d+)?|inf(inity)?|\d*\.\d+[-+]\d{{3}})"
    rf"|[-+−]?[1-9]\d{{0,2}}( \d{{3}})+([.,]\d+)?"
    rf"|[-+−(]?({_SIGNS} ?[-−(]?)?{_DIGITS}\)?(\s?{_SIGNS})?\)?",
    re.I,
)
_NEARLY = re.compile(
    rf"([<>~≈≤≥]|[A-Z]{{1,2}}\$|[A-Z]{{3}} )? ?[-+−]?{_DIGITS}([eE][-+]?\d+)?"
    r"(\s?[^\d\s:_-][^\d:]{0,7}|-|\s?(±|\+/?-|\().*)?"
)
_DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?([-/]\d\d?)?|\d{{4}}\.\d\d?\.\d\d?|\d\d?([-/. ])\d\d?\3\d{{2,4}}(?=\D|$)"
    r"|\d{4}年\d\d?月(\d\d?日)?"
    rf"|\d\d?/\d{{4}}|\d{{4}}[- ]?(Q\d|M\d\d|W\d\d?(-?\d)?)"
    rf"|\d{{8}}T\d{{4,6}}\S*|\d{{4}}[-/ ]({MONTHS})[-/ \d]*"
    rf"|(\w+,? )?(\d\d?\.?[- /]?)?({MONTHS})[a-z]*\.?[-, /]*\d[-\d, /]*)"
    r"(,?[T ]+\d\d?:\d\d.*|[T ]\d\d)?",
    re.I,
)
_WRAPPED = re.compile(
    r"([^\d_/\\]{0,20}\d+[.,]\d+([^\d.:_].{0,20})?"  # as in tensor(1.5) or 9.8 m/s2
    r"|[^\w#]{1,3}\d+\W{0,3}|\d+ [^\W\d]+|0x[\da-f]+)",
    re.I,
)
_PLAIN = re.compile(r"-?\d+(\.\d*)?")
_LONGEST = 80  # characters of a number or a date


@functools.lru_cache(maxsize=2**14)
def kind_of(cell: str) -> str:
    """missing, number, date, clock, nearly (a number with something about it), or text."""
    if _PLAIN.fullmatch(cell := cell.strip()):
        return "number"
    if cell.lower() in MISSING:
        return "missing"
    if len(cell) <= _LONGEST:
        for kind, form in (("date", _DATE), ("number", _NUMBER), ("clock", CLOCK)):
            if form.fullmatch(cell):
                return kind
        if _NEARLY.fullmatch(cell):
            return "nearly"
    return "text"


def kind_of_column(cells: Iterable[str]) -> str:
    """The usual kind. Text with numbers of many values among it is nearly numeric, so that it is
    not passed over in the search for the values."""
    filled = [(kind, cell) for cell in cells if (kind := kind_of(cell)) != "missing"]
    counts = Counter(kind for kind, _ in filled)
    usual = max(counts, key=lambda kind: (counts[kind], kind in DATA), default="missing")
    if usual not in ("text", "nearly"):
        return usual
    values = {cell for kind, cell in filled if kind in ("number", "nearly")}
    return "nearly" if len(values) > max(len(filled) / 10, 2) else "text"


def wraps_numbers(cells: list[str]) -> bool:
    """Whether text is mostly numbers of many values, with anything at all about them."""
    values = {cell for cell in cells if _WRAPPED.fullmatch(cell)}
    return len(values) > max(len(set(cells)) / 2, 5)


def rough_numbers(cells: Iterable[str]) -> Array:
    """NaN for what is not plainly a number. They serve to guess a layout, never as values."""

    def number(cell: str) -> float:
        try:
            return float(cell.replace(",", ".").replace("D", "E"))
        except ValueError:
            return np.nan

    values = np.array([number(cell) for cell in cells])
    return np.where(np.abs(values) < 1e150, values, np.nan)


def ramp(values: Array) -> float:
    """The step of numbers that move about evenly, else 0."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 4 or not ((steps > 0).all() or (steps < 0).all()):
        return 0.0
    usual = np.median(steps)
    even = (steps / usual > 0.5).all() and np.mean(np.abs(steps / usual - 1) < 0.35) > 0.9
    return float(usual) if even else 0.0
