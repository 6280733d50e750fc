"""With dt given, the stamps may be coarse or missing, yet disorder and lost rows matter."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_langevin.data import headings, times
from bayes_langevin.data.arrays import stamps_of
from bayes_langevin.errors import InputError, warn

RARE = 0.05
"""The share of repeated stamps up to which they are faults, and not a coarse clock."""

_LABELS = 300  # that show which way an index runs
_SAMPLE = 10**6  # rows that show the usual step
_DAY = times.SECONDS["day"]
_HOLIDAY = 7 * _DAY  # the longest step between working days that passes without a warning
_APART = "If these are separate runs, keep them apart as trajectories."
_PER_UNIT = np.array([1, 60, 1e3, 3600, 1e6, 1e9, _DAY, 24, 1440, 7, 12, 52, 365, 365 * _DAY])
"""How many of the unit of the stamps may make one of the unit of dt, or the other way round."""


class StampCheck:
    """What is `found` in some stamps, by kind. NaN stands between runs, and dates are in seconds.

    `place` names a row, and `remedy` says what to do if its time is repeated or out of order.
    `long` counts the longer intervals, each of which is one step.
    """

    def __init__(self, place: Callable[[int], str], remedy: Callable[[int], str]) -> None:
        self.place, self.remedy = place, remedy
        self.found: dict[str, str] = {}
        self.long, self.are_coarse = 0, False

    def of_stamps(
        self, t: np.ndarray, if_lost: str, dt: float | None, rounded: bool = True
    ) -> None:
        if len(back := _rows_after(t, lambda steps: steps < 0)):
            raise InputError(
                f"The time at {self.place(back[0])} is out of order. {self.remedy(back[0])}"
            )
        sample = np.diff(t[:_SAMPLE])
        if not (sample := sample[np.isfinite(sample)]).size:
            return
        usual = np.median(sample[sample > 0]) if sample.any() else np.inf
        repeats = _rows_after(t, lambda steps: steps == 0)
        long = _rows_after(t, lambda steps: steps > 1.75 * usual)
        # An even step that is printed with too few digits slips by one digit at even intervals.
        slips = np.sort(np.append(repeats, long))
        is_slipping = (
            rounded
            and len(slips) > 3
            and np.ptp(np.diff(slips)) <= 2
            and sample.max() < 2.1 * usual
        )
        is_rare = len(repeats) < RARE * len(t)
        self.are_coarse = bool(len(repeats) and (is_slipping if is_rare else _agree(sample, dt)))
        if len(repeats) and not self.are_coarse:
            self.found["repeats"] = (
                f"The time is repeated in {len(repeats):,} place(s), first at "
                f"{self.place(repeats[0])}, and dt makes each a step. {self.remedy(repeats[0])}"
            )
        if self.are_coarse and (row := _first_short_tick(t[:_SAMPLE])) is not None:
            self.found["short"] = (
                f"Rows seem to be missing: fewer than usual have the time at {self.place(row)}, "
                "and dt joins their neighbours. Fill in NaN for each."
            )
        if is_slipping and (not len(repeats) or not len(long)):
            return
        self.long = len(long)
        kind = "lost"
        if usual == _DAY and np.mean(sample == 3 * usual) > 0.1:  # working days
            kind, long = "closed", _rows_after(t, lambda steps: steps > _HOLIDAY)
            if_lost = "Unless these are holidays, put a row of NaN there."
        if len(long):
            self.found[kind] = (
                f"Rows seem to be missing in {len(long):,} place(s), first before "
                f"{self.place(long[0])}, and dt joins their neighbours. {if_lost}"
            )

    def of_counts(self, t: np.ndarray, if_lost: str, dt: float | None = None) -> None:
        """Numbers that may not be times at all, so that disorder is only told."""
        if len(back := _rows_after(t, lambda steps: steps < 0)):
            self.found["afresh"] = (
                f"The count of rows starts again or goes back at {self.place(back[0])}, and the "
                f"rows are taken as they stand. Sort them if that order is wrong. {_APART}"
            )
        else:
            self.of_stamps(t, if_lost, dt, rounded=False)

    def of_row_numbers(self, t: np.ndarray, if_lost: str) -> None:
        """Row numbers are rightly in disorder once a table has been sorted."""
        is_shuffled = np.mean(np.diff(t[:_SAMPLE]) == 1) <= 0.6
        if not (is_shuffled and len(_rows_after(t, lambda steps: steps < 0))):
            self.of_counts(t, if_lost)


def _rows_after(t: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The rows that end a step which meets the test."""
    return np.concatenate(
        [first + 1 + np.flatnonzero(test(np.diff(part))) for first, part in times.pieces(t)]
    )


def _first_short_tick(t: np.ndarray) -> int | None:
    """The first row of a coarse stamp that far fewer rows share than usual, within a run."""
    steps = np.diff(t)
    ticks = np.flatnonzero(steps != 0)
    is_inner = np.isfinite(steps[ticks[:-1]] + steps[ticks[1:]])
    starts, counts = ticks[:-1][is_inner] + 1, np.diff(ticks)[is_inner]
    if len(counts) < 3:
        return None
    usual = np.median(counts)
    is_short = counts < min(0.7 * usual, usual - 1)  # months differ, and a stamp may slip by a row
    return int(starts[is_short.argmax()]) if is_short.any() else None


def _agree(steps: np.ndarray, dt: float | None) -> bool:
    """Whether stamps that often repeat advance by dt a row, in some unit."""
    ticks = np.flatnonzero(steps > 0)
    if dt is None or len(ticks) < 2:
        return dt is not None  # such as the date of a run that lasts less than a day
    rate = np.median(steps[ticks]) * (len(ticks) - 1) / (ticks[-1] - ticks[0])
    return bool(np.abs(np.abs(np.log(rate / dt)) - np.log(_PER_UNIT)).min() < 0.1)


def _runs_backwards(index: pd.Index) -> bool:
    """Of labels that are not known to be times. Plain row numbers that count down to 0 show that
    the user has turned the rows already."""
    if getattr(index.dtype, "kind", "O") in "fmM":
        return False
    if index.name is None and index.dtype.kind in "iu" and index[-1] < len(index):
        return False
    labels = index[:_LABELS]
    if labels.inferred_type == "string" and re.search("[a-z]{3}", labels[0], re.I):
        dates = pd.to_datetime(labels, format="mixed", errors="coerce", utc=True)
        labels = labels if dates.hasnans else dates  # whose months may have names
    return headings.direction(list(map(str, labels))) < 0


def check_index(index: pd.Index, dt: float) -> None:
    """The same for the index of a pandas or xarray object."""
    index = index if (stamps := stamps_of(index)) is None else stamps
    kind = getattr(index.dtype, "kind", "O")
    check = StampCheck("row {}".format, lambda _: f"Sort the rows and remove repeats. {_APART}")
    if_lost = "Keep lost rows as NaN, or give the times in place of dt."
    if isinstance(index, pd.MultiIndex):
        warn(f"The index has several levels, and all rows are taken as one series. {_APART}")
    elif _runs_backwards(index):
        warn(
            f"The index runs backwards, from {index[0]} to {index[-1]}, but the rows are taken in "
            "their order. If the newest is first, turn them round with [::-1], and if not, pass "
            "the values alone."
        )
    elif len(index) < 3 or kind not in "fiumM" or isinstance(index, pd.RangeIndex):
        return
    elif kind in "mM":
        seconds = (index - index[0]) / pd.Timedelta(seconds=1)
        check.of_stamps(np.asarray(seconds, dtype=float), if_lost, dt)
    elif index.is_monotonic_increasing and (kind == "f" or not index.is_unique):
        check.of_stamps(index.to_numpy(), if_lost, dt)
    elif index.is_monotonic_increasing or (kind != "f" and index.name is None):
        check.of_row_numbers(index.to_numpy(), if_lost)
    else:
        warn(
            "The index does not increase, and the rows are taken in the order given. Sort them "
            f"by time, or pass the values alone if that order is right. {_APART}"
        )
    for message in check.found.values():
        warn(message)
