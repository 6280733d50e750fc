"""Cells of text to numbers and dates. What could be read in two ways is refused."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_langevin._types import Array
from bayes_langevin.data.files.packed import from_unix, padded
from bayes_langevin.errors import InputError

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "<na>", "#n/a", "#na"}
    | {"nan", "-nan", "nat", "null", "none", "nil", "missing", "nd", "n.d.", "\\n"}
    | {"#div/0!", "#value!", "#num!", "1.#qnan", "1.#ind", "-1.#ind"}
)
_NUMBER = re.compile(
    r"[-+−]?((\d[\d.,'\u00a0\u202f]*|[.,]\d+)([eEdD][-+−]?\d+)?|inf(inity)?)", re.I
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DAY_AND_MONTH = re.compile(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)(?!\d)")
_CLOCK = re.compile(r"\d+:\d\d:\d\d([.,]\d+)?|\d\d?:\d\d|\d+:\d\d[.,]\d+")
_DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?([-/]\d\d?)?|\d{{4}}\.\d\d?\.\d\d?|\d\d?([-/.])\d\d?\3\d{{2,4}}|\d\d?/\d{{4}}"
    rf"|\d{{4}}[- ]?(Q\d|M\d\d)|(\w+,? )?(\d\d?\.?[- /]?)?({_MONTHS})[a-z]*\.?[-, /]*\d[-\d, /]*)"
    r"(,?[T ]+\d\d?:\d\d.*)?",
    re.I,
)


def kind_of(cell: str) -> str:
    """missing, number, date, clock or text."""
    if (cell := cell.strip()).lower() in MISSING:
        return "missing"
    if _DATE.fullmatch(cell):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else "clock" if _CLOCK.fullmatch(cell) else "text"


def _grouped(mark: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+")


class Numbers:
    """Reads one column, chunk by chunk, with one decimal mark for all of it.

    `suspect` is the mark that may as well separate thousands in this file.
    """

    def __init__(
        self, label: str, decimal: str | None, suspect: str, missing: Sequence[Any]
    ) -> None:
        self.label, self.decimal, self.suspect = label, decimal, suspect
        self.words = MISSING | {str(word).strip().lower() for word in missing}
        numeric = (
            str(word).replace(",", ".") for word in missing if kind_of(str(word)) == "number"
        )
        self.sentinels = [float(word.replace("−", "-")) for word in numeric]

    def __call__(self, cells: pd.Series) -> Array:
        if cells.dtype.kind in "fiub":
            values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
            values[np.isin(values, np.array(self.sentinels, dtype=np.float32))] = np.nan
        else:
            values = self._parse(cells.where(cells.notna(), "").astype(str).tolist(), cells.index)
        values[np.isin(values, self.sentinels)] = np.nan
        if np.isinf(values).any():
            raise InputError(
                f"{self.label} {cells.index[np.isinf(values).argmax()]} holds an infinity. Remove "
                "it, or treat it as a gap with missing=inf (--missing inf)."
            )
        return values

    def _parse(self, cells: list[str], lines: pd.Index) -> Array:
        if self.decimal is None and ("," in (text := "".join(cells)) or "." in text):
            self.decimal = (
                self._find_mark(cells, lines) if "," in text or self.suspect == "." else "."
            )
        if self.decimal != "," and "_" not in "".join(cells):
            try:
                return np.array(cells, dtype=float)
            except ValueError:
                pass
        mark = self.decimal or "."
        other = "." if mark == "," else ","
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}' \u00a0\u202f]\d{{3}})+(\{mark}\d*)?")
        values = np.full(len(cells), np.nan)
        for i, raw in enumerate(cells):
            if (cell := raw.strip().lower()) in self.words:
                continue
            cell = cell.replace("−", "-")
            if grouped.fullmatch(cell):
                cell = re.sub(rf"[^-\d{mark}]", "", cell)
            try:
                if other in cell or "_" in cell:
                    raise ValueError
                values[i] = float(cell.replace(mark, ".").replace("d", "e"))
            except ValueError:
                style = f" with the decimal mark {mark!r}" if other in cell else ""
                raise InputError(
                    f"{self.label} {lines[i]} holds {raw.strip()[:40]!r}, which is not a number"
                    f"{style}. Correct it, or "
                    "name it as a gap with missing= (--missing)."
                ) from None
        return values

    def _find_mark(self, cells: list[str], lines: pd.Index) -> str | None:
        marked = [
            (i, c.strip())
            for i, c in enumerate(cells)
            if ("," in c or "." in c) and kind_of(c) == "number"
        ]
        votes = {".": 0, ",": 0}
        for _, cell in marked:
            last = "," if cell.rfind(",") > cell.rfind(".") else "."
            if not _grouped(last).fullmatch(cell):
                votes[last] += 1
            elif cell.count(last) > 1:
                votes["." if last == "," else ","] += 1
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
        for i, cell in marked:
            if self.suspect in cell:
                raise InputError(
                    f"{self.label} {lines[i]} holds {cell!r}, where {self.suspect!r} may mark "
                    "decimals or thousands. Give the decimal mark with decimal= (--decimal)."
                )
        return None if not marked else "," if "," in marked[0][1] else "."


def _ahead_of_utc(cells: pd.Series) -> Array | None:
    """The seconds by which each stamp, as written, is ahead of UTC. None if they name no zone."""
    if cells.dtype.kind == "M":
        local, utc = cells.dt.tz_localize(None), cells.dt.tz_convert(None)
        return (local - utc).dt.total_seconds().to_numpy(float)
    text = cells.astype(str).str.strip()
    if not text.head(20).str.contains(r":\d\d[\d.,]* ?[-+]\d\d").any():
        return None
    sign, hours, minutes = (part for _, part in text.str.extract(r"([-+])(\d\d):?(\d\d)?$").items())
    size = 3600 * hours.astype(float).fillna(0) + 60 * minutes.astype(float).fillna(0)
    return np.where(sign == "-", -size, size)


class Dates:
    """Reads one column of dates or clock times, as seconds after the first."""

    def __init__(self, label: str, date_format: str | None, for_order_only: bool) -> None:
        self.label, self.format, self.for_order_only = label, date_format, for_order_only
        self.origin: Any = None
        self.zones: list[tuple[float, float]] = []

    def __call__(self, cells: pd.Series) -> Array:
        stamps, ahead = cells if cells.dtype.kind in "mM" else self._parse(cells), None
        if getattr(stamps.dtype, "tz", None) is not None:
            ahead = _ahead_of_utc(cells)
            stamps = stamps.dt.tz_convert("UTC").dt.tz_localize(None)
        if self.origin is None and stamps.notna().any():
            self.origin = stamps.dropna().iloc[0]
        if self.origin is None:
            return np.full(len(cells), np.nan)
        seconds = ((stamps - self.origin) / pd.Timedelta(seconds=1)).to_numpy(float, copy=True)
        if ahead is not None:
            t, ahead = (part[np.isfinite(seconds)] for part in (seconds, ahead))
            change = np.diff(ahead, prepend=np.nan) != 0
            change |= np.roll(change, -1)  # the rows on both sides, as time may run either way
            self.zones += zip(t[change], ahead[change], strict=True)
        return seconds

    def _parse(self, cells: pd.Series) -> pd.Series:
        text = cells.astype(str).str.strip().str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        text = text.str.removesuffix(".0") if cells.dtype.kind == "f" else text
        text = text.mask(cells.isna() | text.str.lower().isin(MISSING))
        present = text.dropna()
        if present.empty:
            return pd.to_datetime(text)
        self.format = self.format or self._find_format(present)
        stamps = self._apply(text, self.format)
        if (wrong := stamps.isna() & text.notna()).any():
            raise InputError(
                f"{self.label} {wrong.idxmax()} holds {text[wrong].iloc[0][:40]!r}, which is not a "
                "date like the others. Correct it, or give date_format= (--date-format)."
            )
        return stamps

    @staticmethod
    def _apply(text: pd.Series, form: str) -> pd.Series:
        if form == "clock":
            full = text.where(text.str.count(":") == 2, text + ":00")
            return pd.to_timedelta(full, errors="coerce")
        if form.startswith("unix "):
            return from_unix(text, form.removeprefix("unix "))
        if form == "stopwatch":
            parts = text.str.extract(r"^(\d+):([0-5]\d(?:\.\d+)?)$").astype(float)
            return pd.to_timedelta(60 * parts[0] + parts[1], unit="s").dt.round("us")
        if form == "quarter":
            parts = text.str.extract(r"^(\d{4})[- ]?[Qq]([1-4])$")
            month = parts[1].map({"1": "-01", "2": "-04", "3": "-07", "4": "-10"})
            text, form = parts[0].str.cat(month.astype("string")), "%Y-%m"
        if form in ("day first", "month first"):  # to ISO order, which leaves nothing to guess
            parts = text.str.extract(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d),?[T ]?(.*)$")
            day, month = (parts[0], parts[1]) if form == "day first" else (parts[1], parts[0])
            century = np.where(parts[2].str.len() == 4, "", np.where(parts[2] >= "69", "19", "20"))
            iso = century + parts[2] + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
            valid = pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce").notna()
            text, form = (iso + " " + parts[3]).str.strip().where(valid), "ISO8601"
            if text.str.contains("[AP]M", case=False).any():
                form = "mixed"
        try:
            return pd.to_datetime(padded(text, form), format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"Cannot use the date format {form!r}: {error}") from None

    def _find_format(self, text: pd.Series) -> str:
        first = text.iloc[0]
        if _CLOCK.fullmatch(first):
            if first.count(":") == 1 and "." in first:
                return "stopwatch"
            if first.count(":") == 1 and not self.for_order_only:
                raise InputError(
                    f"{self.label} {text.index[0]} holds {first!r}, which may be hours or minutes. "
                    "Give date_format= (--date-format): %H:%M or %M:%S."
                )
            return "clock"
        if not _DAY_AND_MONTH.match(first):
            known = {
                r"\d\d?/\d{4}": "%m/%Y",
                r"\d{4}M\d\d": "%YM%m",
                r"\d{4}[- ]?[Qq]\d": "quarter",
                r"[A-Za-z]{3}-\d\d": "%b-%y",
            }
            for pattern, form in known.items():
                if re.fullmatch(pattern, first):
                    return form
            return "mixed" if re.search(f"{_MONTHS}|[ap]m", first, re.I) else "ISO8601"
        options = {form: self._apply(text, form) for form in ("day first", "month first")}
        day, month = options.values()
        if day.isna().sum() != month.isna().sum() or day.equals(month):
            return min(options, key=lambda form: options[form].isna().sum())
        if (
            self.for_order_only
            and (np.sign(day.diff().dt.days) == np.sign(month.diff().dt.days)).iloc[1:].all()
        ):
            # Both readings order the rows alike; the tighter one shows any lost rows.
            return min(options, key=lambda form: options[form].diff().max())
        raise InputError(
            f"{self.label} {text.index[0]} holds {first!r}, and no date in the column shows "
            "whether the day or the month comes first. Give date_format= (--date-format), such as "
            "%d/%m/%Y or %m/%d/%Y."
        )
