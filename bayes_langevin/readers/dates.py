"""Cells to dates and clock times. What could be read in two ways is refused."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError
from bayes_langevin.readers import packed, zones
from bayes_langevin.readers.cells import CLOCK, MISSING, MONTHS
from bayes_langevin.readers.table import as_text, holds

_DAY_AND_MONTH = r"^(?P<a>\d\d?)[-/. ](?P<b>\d\d?)[-/. ](?P<year>\d{4}|\d\d)(?:,?[T ]+|$)"
_KNOWN = {
    r"\d\d?/\d{4}": "%m/%Y",
    r"\d{4}M\d\d": "%YM%m",
    r"\d{4}[- ]?[Qq]\d": "quarter",
    r"\d{4}[- ]?[Ww]\d\d?(-?\d)?": "week",
    r"[A-Za-z]{3}-\d\d": "%b-%y",
}
_ORDERS = {"day first": r"\3-\2-\1 ", "month first": r"\3-\1-\2 ", "year first": r"\1-\2-\3 "}
_WEEK = r"^(?P<year>\d{4})[- /]?[Ww]?(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?$"
_MERIDIEM = r"(?i)\s?[AP]M$"


def find_format(head: list[str], column: Iterable[pa.Array], where: str, only_orders: bool) -> str:
    """From the first cells, or from as much of the `column` as it takes to tell day from month."""
    first = next((cell for cell in head if cell.lower() not in MISSING), "")
    if CLOCK.fullmatch(first):
        if first.count(":") == 1 and re.search("[.,]", first):
            return "stopwatch"
        if first.count(":") == 1 and not (only_orders or first[-1].isalpha()):
            raise InputError(
                f"{where} holds {first!r}, which may be hours or minutes. "
                "Give date_format= (--date-format): %H:%M or %M:%S."
            )
        return "clock"
    if not re.match(_DAY_AND_MONTH, first):
        known = (form for pattern, form in _KNOWN.items() if re.fullmatch(pattern, first))
        return next(known, "mixed" if re.search(MONTHS, first, re.I) else "ISO8601")
    may_be_year = bool(re.match(r"\d\d\D\d\d\D\d\d(\D|$)", first))
    days = _days_in(pa.array(head))

    def is_settled() -> bool:
        return _order_of(days) is not None and (not may_be_year or len(days) > 2)

    for cells in () if is_settled() else column:
        days = pc.unique(pa.concat_arrays([days, _days_in(cells)]))
        if is_settled():
            break
    day, month, year = (_steps(days, order) for order in _ORDERS)
    order = _order_of(days)
    rivals = {"day first": [day], "month first": [month], None: [day, month]}[order]
    if may_be_year and len(year) and not np.isnan(year).any():
        rivals = [steps for steps in rivals if not np.isnan(steps).any()]
        if not rivals or (_is_one_way(year) and not any(map(_is_one_way, rivals))):
            return "year first"
        is_rival = _is_one_way(year) or not any(map(_is_one_way, rivals))
        if is_rival and all(_span(year) < _span(steps) / 2 for steps in rivals):
            if only_orders and all((np.sign(year) == np.sign(steps)).all() for steps in rivals):
                return "year first"
            raise InputError(
                f"{where} holds {first!r}, which may begin with the year or end with it. Give "
                f'date_format= (--date-format): "year first", "day first" or "month first".'
            )
    if order:
        return order
    day, month = day[~np.isnan(day)], month[~np.isnan(month)]
    if not _count_differing(days) or (only_orders and np.array_equal(np.sign(day), np.sign(month))):
        # Both readings order the rows alike; the tighter one shows any lost rows.
        is_tighter = np.abs(day).max(initial=0) <= np.abs(month).max(initial=0)
        return "day first" if is_tighter else "month first"
    raise InputError(
        f"{where} holds {first!r}, and no date in the column shows whether the day or the month "
        "comes first. Give date_format= (--date-format), such as %d/%m/%Y or %m/%d/%Y."
    )


def _days_in(cells: pa.Array) -> pa.Array:
    """The different dates of three numbers, in their order and without the time of day."""
    starts = pc.unique(pc.utf8_slice_codeunits(cells, 0, 11))
    dates = pc.extract_regex(starts, r"^(?P<date>\d\d?[-/. ]\d\d?[-/. ](?:\d{4}|\d\d))(?:\D|$)")
    return pc.unique(dates.drop_null().flatten()[0])


def _steps(days: pa.Array, order: str) -> Array:
    """In days, and NaN beside a date that does not exist in this order of its numbers."""
    return np.diff(_parsed(days, order)) / np.timedelta64(1, "D")


def _is_one_way(steps: Array) -> bool:
    return bool((steps > 0).all() or (steps < 0).all())


def _span(steps: Array) -> float:
    return float(np.ptp(np.append(0, np.cumsum(steps))))


def _fields(cells: pa.Array) -> list[np.ndarray]:
    parts = pc.extract_regex(cells, _DAY_AND_MONTH).drop_null().flatten()
    return [part.cast(pa.int32()).to_numpy() for part in parts[:2]]


def _count_differing(cells: pa.Array) -> int:
    return int(np.count_nonzero(np.not_equal(*_fields(cells))))


def _order_of(cells: pa.Array) -> str | None:
    first, second = (np.count_nonzero(field > 12) for field in _fields(cells))
    return None if first == second == 0 else "day first" if first >= second else "month first"


class Dates:
    """Reads one column of dates or clock times, chunk by chunk. `form` is a `date_format`."""

    def __init__(self, where: str, form: str, head: list[str]) -> None:
        self.where, self.head = where, head
        leaves_zone = "%" not in form or "%z" in form.lower()
        self.is_zoned = leaves_zone and any(map(zones.names_a_zone, head[:50]))
        self.form = re.sub(r"\s*%[zZ]", "", form) if self.is_zoned else form

    def __call__(self, cells: pa.Array, lines: np.ndarray) -> tuple[np.ndarray, Array | None]:
        """Moments or durations. With a zone, they are in UTC, beside the seconds ahead of that."""
        if pa.types.is_temporal(cells.type):
            return _typed(cells)
        if self.form in packed.COUNTS:
            return packed.from_count(cells, self.form, self.head), None
        cells = as_text(cells)
        if self.form == "ISO8601" and not self.is_zoned:
            with suppress(pa.ArrowInvalid):
                return _plain_iso(cells), None
        is_missing = pc.is_in(pc.ascii_lower(cells), pa.array(MISSING))
        text, ahead = pc.if_else(is_missing, pa.scalar(None, pa.string()), cells), None
        if self.is_zoned and text.null_count < len(text):
            text, ahead = zones.without_zone(text)
        stamps = _parsed(text, self.form)
        if (wrong := np.isnat(stamps) & np.asarray(text.is_valid())).any():
            row = wrong.argmax()
            raise InputError(
                f"{self.where} {lines[row]} holds {cells[row].as_py()[:40]!r}, which is not a "
                "date like the others. Correct it, or give date_format= (--date-format)."
            )
        return stamps if ahead is None else stamps - ahead.astype("timedelta64[s]"), ahead


def _typed(cells: pa.Array) -> tuple[np.ndarray, Array | None]:
    if pa.types.is_time(cells.type):
        cells = cells.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    elif pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    stamps = cells.to_numpy(zero_copy_only=False)
    if getattr(cells.type, "tz", None) is None:
        return stamps, None
    local = cells.to_pandas().dt.tz_localize(None).to_numpy()
    return stamps, (local - stamps) / np.timedelta64(1, "s")


def _plain_iso(cells: pa.Array) -> np.ndarray:
    """pyarrow's parser, which is the quickest and takes nothing else."""
    probe = cells.slice(0, 100)
    is_fine = pc.any(pc.match_substring_regex(probe, r"\.\d{7}")).as_py()
    kind = pa.timestamp("ns" if is_fine else "us")
    probe.cast(kind)  # a failure on all cells is slow
    return cells.cast(kind).to_numpy(zero_copy_only=False)


def _parsed(text: pa.Array, form: str) -> np.ndarray:
    """NaT for a cell that is not of this form."""
    if pc.any(pc.match_substring(text, ",")).as_py() and "," not in form:
        text = pc.replace_substring_regex(text, r"(:\d\d),(\d)", r"\1.\2")
    has_meridiem = pc.any(pc.match_substring_regex(text.slice(0, 100), _MERIDIEM)).as_py()
    if has_meridiem and "%" not in form:
        stamps = _parsed(pc.replace_substring_regex(text, _MERIDIEM, ""), form)
        hours = stamps.astype(f"{stamps.dtype.kind}8[h]").astype(int) % 24
        am, pm = (
            np.asarray(pc.ends_with(text, end, ignore_case=True).fill_null(False))
            for end in ("am", "pm")
        )
        shift = 12 * (pm & (hours < 12)) - 12 * (am & (hours == 12))
        return stamps + shift.astype("timedelta64[h]")
    if form in ("clock", "stopwatch"):
        return _durations(text, form)
    if form == "quarter":
        for quarter, month in enumerate(("01", "04", "07", "10"), start=1):
            pattern = rf"^(\d{{4}})[- ]?[Qq]{quarter}$"
            text = pc.replace_substring_regex(text, pattern, rf"\1-{month}")
        form = "%Y-%m"
    if form == "week":
        year, week, day = (
            pc.utf8_lpad(part, 1, "1").cast(pa.float64()).to_numpy(zero_copy_only=False)
            for part in pc.extract_regex(text, _WEEK).flatten()
        )
        return (iso_week(year, week) + (day - 1).astype("m8[D]")).astype("M8[us]")
    if re.search("%[UVW]", form) and not re.search("%[aAuw]", form):  # a week needs its day
        text = pc.binary_join_element_wise(text, "0" if "%U" in form else "1", " ")
        form += " %w"
    if form in _ORDERS:  # to ISO order, which leaves nothing to guess
        text = pc.replace_substring_regex(text, _DAY_AND_MONTH, _ORDERS[form])
        for years, century in ((r"69|[7-9]\d", "19"), (r"\d\d", "20")):
            text = pc.replace_substring_regex(text, rf"^({years})-", rf"{century}\1-")
        text, form = pc.ascii_rtrim(text, " "), "ISO8601"
    if form == "ISO8601":
        with suppress(pa.ArrowInvalid):
            return _plain_iso(text)
        if holds(text, "年"):
            text = pc.replace_substring_regex(text, "月$|日", "")
            text = pc.replace_substring_regex(text, "[年月]", "-")
    return _by_pandas(packed.padded(text.to_pandas(), form), form)


def iso_week(year: Array, week: Array) -> np.ndarray:
    """The Monday of each week of ISO 8601, or NaT if its year has no such week."""
    years = (year - 1970).astype("m8[Y]") + np.datetime64("1970", "Y")
    fourth = years.astype("M8[D]") + np.timedelta64(3, "D")  # 4 January is always in week 1
    weekday = (fourth.astype(np.int64) + 3) % 7  # 1970 began on a Thursday
    mondays = fourth + (7 * (week - 1) - weekday).astype("m8[D]")
    thursdays = mondays + np.timedelta64(3, "D")
    return np.where(thursdays.astype("M8[Y]") == years, mondays, np.datetime64("NaT", "D"))


def _by_pandas(text: pd.Series, form: str) -> np.ndarray:
    def parsed(form: str) -> pd.Series:
        return pd.to_datetime(text, format=form, errors="coerce", utc=True).dt.tz_localize(None)

    try:
        # One format for all is many times quicker than a guess at each cell. pandas would warn of
        # the order of day and month, if the month had no name.
        first = text.dropna().head(1).tolist() if form == "mixed" else []
        is_named = first and re.search(MONTHS, first[0], re.I)
        if is_named and (guess := pd.tseries.api.guess_datetime_format(first[0])):
            stamps = parsed(guess)
            if stamps.count() == text.count():
                return stamps.to_numpy()
        return parsed(form).to_numpy()
    except (ValueError, re.error) as error:
        raise InputError(f"Cannot use the date format {form!r}: {error}") from None


def _durations(text: pa.Array, form: str) -> np.ndarray:
    seconds = r"(?P<s>[0-6]\d(?:\.\d+)?)"
    pattern = rf"^(?:(?P<D>\d+) days?,? )?(?P<h>\d+):(?P<m>[0-5]\d)(?::{seconds})?$"
    parts = pc.extract_regex(text, pattern if form == "clock" else rf"^(?P<m>\d+):{seconds}$")
    total = np.zeros(len(text))
    for field, part in zip(parts.type, parts.flatten(), strict=True):
        count = pc.utf8_lpad(part, 1, "0").cast(pa.float64()).to_numpy(zero_copy_only=False)
        total += count * (np.timedelta64(1, field.name) / np.timedelta64(1, "ns"))
    return np.rint(total).astype("timedelta64[ns]")
