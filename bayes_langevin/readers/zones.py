"""Time zones: those that stamps name, and the clock changes in stamps that name none."""

import re
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin._types import Array
from bayes_langevin.data.times import pieces
from bayes_langevin.errors import InputError

HOUR = 3600.0
_HOURS_AHEAD = {
    **{"": 0, "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AWST": 8},
    **{"ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10},
    **{"NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8},
}
_OFFSET = r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?"
_ZONED = (
    r"^(?P<local>[^:]*\d:\d\d(?::\d\d)?(?:[.,]\d+)?(?:\s?[AaPp][Mm])?)\s*"
    r"(?P<zone>Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?(?:\s?[\[(A-Z]\S*)?|[A-Z]{3,5}|\[?\w+/[\w/]+\]?|)"
    r"(?P<year> \d{4})?$"
)
_USUAL = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago"),
)
"""One zone for each widespread rule of changing the clocks."""


def check_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"Unknown time zone {name!r}. Give one such as Europe/Berlin, America/New_York or UTC."
        ) from None
    return name


def names_a_zone(cell: str) -> bool:
    return bool((match := re.match(_ZONED, cell)) and match["zone"])


def without_zone(cells: pa.Array) -> tuple[pa.Array, Array]:
    """The stamps as the local clock showed them, and the seconds by which it was ahead of UTC."""
    first = re.match(_ZONED, cells.drop_null()[0].as_py())
    if first and (zone := first["zone"]) and not first["year"]:
        ending = first.string[first.end("local") :]
        if pc.all(pc.ends_with(cells, ending)).as_py():  # one zone for all, which needs no pattern
            local = pc.utf8_slice_codeunits(cells, 0, -len(ending))
            return local, np.full(len(cells), _ahead(zone) or 0.0)
    local, zones, year = pc.extract_regex(cells, _ZONED).flatten()
    coded = zones.fill_null("").dictionary_encode()
    offsets = [_ahead(zone) for zone in coded.dictionary.to_pylist()]
    if None in offsets:
        raise InputError(
            f"The stamps change between the zones {', '.join(coded.dictionary.to_pylist())}, which "
            "are not all known. Write them as offsets such as +01:00."
        )
    local = pc.coalesce(pc.binary_join_element_wise(local, year, ""), cells)
    return local, np.array(offsets)[coded.indices.to_numpy()]


def _ahead(zone: str) -> float | None:
    if match := re.match(_OFFSET, zone):
        return float(f"{match[1]}1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0))
    return HOUR * _HOURS_AHEAD[zone] if zone in _HOURS_AHEAD else None


def ahead_in(zone: str, t: Array, origin: pd.Timestamp, joined: np.ndarray) -> Array:
    """The seconds ahead of UTC at local times `t` after `origin`; NaN where no clock showed them.

    An hour that comes twice is summer time until the stamps of a run go back.
    """
    local = pd.DatetimeIndex(origin.as_unit("us") + (t * 1e6).astype("timedelta64[us]"))

    def ahead(is_summer: bool) -> Array:
        aware = local.tz_localize(zone, ambiguous=np.full(len(t), is_summer), nonexistent="NaT")
        return np.asarray((local - aware.tz_convert(None)).total_seconds())

    first, second = ahead(True), ahead(False)
    first, second = np.fmax(first, second), np.fmin(first, second)
    twice, rows = first > second, np.arange(len(t))
    begins = np.append(True, ~(twice[:-1] & joined)) | ~twice
    goes_back = np.append(False, (np.diff(t) <= 0) & joined) & twice
    last_back, last_begun = (
        np.maximum.accumulate(np.where(m, rows, -1)) for m in (goes_back, begins)
    )
    return np.where(last_back >= last_begun, second, first)


def has_a_jump(t: Array) -> bool:
    """Whether a step goes back, or is an hour longer than usual. This takes little memory."""
    usual = np.median(np.diff(t[:1000])) if len(t) > 1 else 0
    steps = (np.diff(part) for _, part in pieces(t))
    return any(((step <= 0) | (np.abs(step - usual - HOUR) < HOUR / 2)).any() for step in steps)


def guess_zone(t: Array, origin: pd.Timestamp, joined: np.ndarray) -> str | None:
    """A zone whose clock changes explain the jumps of an hour in local times `t`.

    A jump forward alone could be a lost hour, so it counts only if every step is then the same.
    """
    steps = np.where(joined, np.diff(t), np.nan)
    if not (forward := steps[steps > 0]).size or (usual := np.median(forward)) > 6 * HOUR:
        return None
    near = 0.5 * min(usual, HOUR)
    back = (np.abs(steps + HOUR - usual) < near) | ((steps < 0) & (steps > -HOUR))
    jumps = np.flatnonzero(back | (np.abs(steps - HOUR - usual) < near))
    is_even = np.count_nonzero(np.abs(steps - usual) >= near) == len(jumps)
    goes_back = (steps[jumps] <= 0).any()
    if not len(jumps) or not (is_even or goes_back):
        return None
    pairs = np.column_stack([t[jumps], t[jumps + 1]]).ravel()
    within = np.arange(len(pairs) - 1) % 2 == 0
    for zone in _USUAL:
        change = np.diff(ahead_in(zone, pairs, origin, within))[within]
        mended = steps[jumps] - change
        explains = (mended > 0).all() if goes_back else (np.abs(mended - usual) < near).all()
        if explains and not np.isnan(ahead_in(zone, t, origin, joined)[np.isfinite(t)]).any():
            return zone
    return None
