"""The columns of the time, read as one number for each row."""

import re
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin._types import Array
from bayes_langevin.data import headings
from bayes_langevin.data.times import seconds_in
from bayes_langevin.errors import InputError
from bayes_langevin.readers import dates, packed
from bayes_langevin.readers.cells import MONTHS, rough_numbers
from bayes_langevin.readers.numbers import Numbers
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Chunk, Table, as_text
from bayes_langevin.readers.time_columns import Times, is_counter, unit_of

_SECOND = np.timedelta64(1, "s")
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}


class Clock:
    """Numbers stay as they are. Dates and clock times become seconds after `origin`, the first.

    That is UTC for dates with a time zone. `zones` has (t, seconds ahead of UTC) at each change.
    `form` is the `date_format`, which is None for numbers.
    """

    def __init__(self, table: Table, columns: Times, request: Request) -> None:
        self.table, self.columns = table, columns
        self.first = next(iter(columns.values()))
        self.name = " and ".join(table.label(i) for i in columns.values())
        self.origin: pd.Timestamp | pd.Timedelta | None = None
        self.zones: list[tuple[float, float]] = []
        self.form = self._find_form(request) if "time" in columns else None
        self._is_one_text = "clock" in columns and any(f"%{h}" in (self.form or "") for h in "HI")
        self._dates = {}
        if self.form:
            self._dates["time"] = dates.Dates(
                table.where(self.first), self.form, table.head[self.first]
            )
        self._is_named = bool(request.time)
        if (
            "clock" in columns
            and not self._is_one_text
            and table.kinds[columns["clock"]] != "number"
        ):
            i = columns["clock"]
            self._dates["clock"] = dates.Dates(table.where(i), "clock", table.head[i])
        self._numbers = {role: Numbers(table, table.where(i)) for role, i in columns.items()}

    @property
    def heading(self) -> str:
        return self.table.names[self.first]

    @property
    def is_in_parts(self) -> bool:
        return "year" in self.columns

    @property
    def counts_frames(self) -> bool:
        return self.origin is None and headings.is_frame(self.heading)

    @property
    def only_checks(self) -> bool:
        """Nobody has called the column a time, so its faults are told but never refused."""
        return "count" in self.columns

    @property
    def counts_rows(self) -> bool:
        is_number = self.origin is None and self.table.kinds[self.first] == "number"
        is_index = is_number and not self.counts_frames and is_counter(self.table, self.first)
        return is_index or self.only_checks

    @property
    def written_unit(self) -> str | None:
        """The unit in the heading, or beside each time. Of dates, only a known one counts, or the
        week or the hour if the user has named that as their last part."""
        if self._is_named and (last := list(self.columns)[-1]) in ("week", "hour"):
            return last
        if "time" not in self.columns:
            return None
        unit = self._numbers["time"].sign or unit_of(self.table, self.first)
        return unit if self.origin is None or seconds_in(unit) else None

    @property
    def period(self) -> float | None:
        """The seconds after which a clock without a date starts again."""
        form = self.form or ""
        if len(self.columns) > 1 or not (isinstance(self.origin, pd.Timedelta) or "%M" in form):
            return None
        if any(f"%{field}" in form for field in "dj"):
            return None
        return 3600.0 if form == "stopwatch" or form.startswith("%M") else 86400.0

    @property
    def local_origin(self) -> pd.Timestamp | None:
        """The origin, if the times are dates that name no zone."""
        is_local = not (self.zones or self.period)
        return self.origin if is_local and isinstance(self.origin, pd.Timestamp) else None

    @property
    def lacks_the_century(self) -> bool:
        first = next(filter(None, self.table.head[self.first]), "")
        is_short = "%y" in (self.form or "") or not re.search(r"\d{4}", first.partition(":")[0])
        return is_short and isinstance(self.origin, pd.Timestamp)

    def _find_form(self, request: Request) -> str | None:
        table, i = self.table, self.first
        head, heading = table.head[i], table.names[i]
        if request.date_format:
            return None if request.date_format == "number" else request.date_format
        if packed.are_weeks(head, heading):
            table.note("dates read as weeks")
            return "week"
        if table.kinds[i] not in ("number", "nearly"):
            column = (as_text(chunk.cells[i]) for chunk in table.chunks([i]))
            where = f"Column {table.label(i)}"
            found = dates.find_format(head, column, where, request.times_only_order)
            if found.endswith("first"):
                table.note(f"dates read with the {found}")
            return found
        form = packed.packed_format(head, heading)
        if not (form or unit_of(table, i) or headings.is_age(heading)):
            unit = request.time_unit if request.dt is None else None
            form = packed.count_format(head, heading, unit)
        if form:
            table.note(f"dates read as {form}")
        return form

    def __call__(self, chunk: Chunk) -> Array:
        cells = {role: chunk.cells[i] for role, i in self.columns.items()}
        if not (self.form or self.is_in_parts):
            return self._plain(chunk)
        if self._is_one_text:
            both = (as_text(cells["time"]), as_text(cells.pop("clock")))
            cells["time"] = pc.ascii_trim(pc.binary_join_element_wise(*both, " "), " ")
        ahead = None
        if self.is_in_parts:
            stamps = self._from_parts(cells, chunk.lines)
        else:
            stamps, ahead = self._dates["time"](cells["time"], chunk.lines)
        if "clock" in cells and "clock" not in self._dates:
            stamps = stamps + self._packed_clock(cells["clock"], chunk.lines)
        elif "clock" in cells:
            stamps = stamps + self._dates["clock"](cells["clock"], chunk.lines)[0].astype("m8[us]")
        for role in _SECONDS_IN.keys() & cells.keys():
            count = self._numbers[role](cells[role], chunk.lines)
            stamps = stamps + np.rint(1e6 * _SECONDS_IN[role] * count).astype("m8[us]")
        return self._seconds(stamps, ahead)

    def _packed_clock(self, cells: pa.Array, lines: np.ndarray) -> np.ndarray:
        i, numbers = self.columns["clock"], self._numbers["clock"](cells, lines)
        has_seconds = packed.has_seconds(self.table.head[i])
        form = "hhmmss" if has_seconds else "hhmm"
        self.table.note(f"column {self.table.label(i)} read as {form}")
        seconds = packed.time_of_day(numbers, has_seconds)
        if (wrong := np.isnan(seconds) & ~np.isnan(numbers)).any():
            raise InputError(
                f"{self.table.where(i)} {lines[wrong.argmax()]} holds {numbers[wrong.argmax()]:g}, "
                f"which is no time of day as {form}. Correct it, or write the times as hh:mm:ss."
            )
        return np.rint(1e6 * seconds).astype("m8[us]")

    def _plain(self, chunk: Chunk) -> Array:
        (read,), cells = self._numbers.values(), chunk.cells[self.first]
        try:
            return read(cells, chunk.lines)
        except InputError:
            if not self.only_checks:
                raise
            return rough_numbers(as_text(cells).fill_null("").to_pylist())

    def _seconds(self, stamps: np.ndarray, ahead: Array | None) -> Array:
        if self.origin is None:
            if np.isnat(stamps).all():
                return np.full(len(stamps), np.nan)
            first = stamps[np.isnat(stamps).argmin()]
            self.origin = pd.Timestamp(first) if stamps.dtype.kind == "M" else pd.Timedelta(first)
        seconds = (stamps - self.origin.to_numpy()) / _SECOND
        if ahead is not None:
            self.note_zones(seconds, ahead)
        return seconds

    def note_zones(self, seconds: Array, ahead: Array) -> None:
        t, ahead = (part[np.isfinite(seconds)] for part in (seconds, ahead))
        change = np.diff(ahead, prepend=np.nan) != 0
        change |= np.roll(change, -1)  # the rows on both sides, as time may run either way
        self.zones += zip(t[change], ahead[change], strict=True)

    def _from_parts(self, cells: dict[str, pa.Array], lines: np.ndarray) -> np.ndarray:
        def part(role: str) -> Array:
            if role not in cells:
                return np.ones(len(lines))
            if role == "month" and self.table.kinds[self.columns[role]] == "text":
                names = pc.utf8_lower(pc.utf8_slice_codeunits(cells[role], 0, 3))
                found = pc.index_in(names, pa.array(MONTHS.split("|"))).cast(pa.float64())
                return 1 + found.to_numpy(zero_copy_only=False)
            return self._numbers[role](cells[role], lines)

        year, month, day = part("year"), part("month") + 3 * (part("quarter") - 1), part("day")
        is_short = all(len(cell) <= 2 for cell in self.table.head[self.first])
        if is_short and "yy" in self.heading.lower():
            year = year + np.where(year >= 69, 1900, 2000)
        if "week" in cells:
            self.table.note("weeks as in ISO 8601")
            days = dates.iso_week(year, week := part("week"))
            if (wrong := np.isnat(days) & np.isfinite(year + week)).any():
                row = wrong.argmax()
                self._refuse_date(lines[row], f"week {week[row]:g} of {year[row]:g}", "ISO year")
            return days.astype("M8[us]")
        months = (12 * (year - 1970) + month - 1).astype("m8[M]") + np.datetime64("1970-01")
        days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
        wrong = (days.astype("M8[M]") != months) | (month < 1) | (month > 12)
        wrong |= (year + month + day) % 1 > 0
        if (wrong := wrong & ~np.isnat(days)).any():
            row = wrong.argmax()
            date = f"the date {year[row]:g}-{month[row]:g}-{day[row]:g}"
            self._refuse_date(lines[row], date, "calendar")
        return (days + (part("yearday") - 1).astype("m8[D]")).astype("M8[us]")

    def _refuse_date(self, line: int, date: str, calendar: str) -> NoReturn:
        raise InputError(
            f"{self.table.place.capitalize()} {line} has {date}, which is in no {calendar}. "
            "Correct it, or take the rows as they stand with time=False (--time none) and dt."
        )
