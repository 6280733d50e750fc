"""With dt given, the stamps may be coarse or missing, but disorder and lost rows still matter."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_langevin.data.times import require_increasing
from bayes_langevin.errors import warn

_MOST = 10**7
_APART = "If these are separate runs, keep them apart as trajectories."


def doubt_stamps(
    t: np.ndarray, place: Callable[[int], str], remedy: str, rounded: bool = True
) -> int:
    """Returns the number of longer intervals that count as one step. Dates are in seconds."""
    steps = np.diff(t := t[:_MOST])
    if (steps < 0).any():
        require_increasing(np.array([1, 0]), lambda _: place(1 + int((steps < 0).argmax())))
    if not (usual := np.nanmedian(steps) if np.isfinite(steps).any() else 0) > 0:
        return 0
    repeats, long = steps == 0, steps > 1.75 * usual
    # An even step that is printed with too few digits slips by one digit at even intervals.
    slips = np.flatnonzero(repeats | long)
    if rounded and len(slips) > 3 and np.ptp(np.diff(slips)) <= 2 and steps.max() < 2.1 * usual:
        return 0
    if 0 < repeats.mean() < 0.05:
        warn(
            f"The time at {place(1 + int(repeats.argmax()))} is repeated, and dt makes it a step. "
            "Remove the row if it is a copy."
        )
    working_days = usual == 86400 and np.mean(steps == 3 * usual) > 0.1
    if long.any() and not working_days:
        warn(
            f"Rows seem to be missing in {long.sum():,} place(s), first before "
            f"{place(1 + int(long.argmax()))}, and dt joins their neighbours. {remedy}"
        )
    return int(long.sum())


def doubt_row_numbers(t: np.ndarray, place: Callable[[int], str], remedy: str) -> int:
    """As `doubt_stamps`. Row numbers are rightly in disorder once a table has been sorted."""
    steps = np.diff(t[:_MOST])
    if not (steps < 0).any():
        return doubt_stamps(t, place, remedy, rounded=False)
    if np.mean(steps == 1) > 0.6:
        warn(f"The count of rows starts again at {place(1 + int((steps < 0).argmax()))}. {_APART}")
    return 0


def doubt_index(index: pd.Index) -> None:
    """The same for the index of a pandas or xarray object."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    kind, place = getattr(index.dtype, "kind", "O"), "row {}".format
    remedy = "Keep lost rows as NaN, or give the times in place of dt."
    if isinstance(index, pd.MultiIndex):
        warn(f"The index has several levels, and all rows are taken as one series. {_APART}")
    elif len(index) < 3 or kind not in "fiumM" or isinstance(index, pd.RangeIndex):
        return
    elif kind in "mM":
        seconds = (index[:_MOST] - index[0]) / pd.Timedelta(seconds=1)
        doubt_stamps(np.asarray(seconds, dtype=float), place, remedy)
    elif kind == "f" and index.is_monotonic_increasing:
        doubt_stamps(index[:_MOST].to_numpy(), place, remedy)
    elif index.is_monotonic_increasing or (kind != "f" and index.name is None):
        doubt_row_numbers(index[:_MOST].to_numpy(float), place, remedy)
    else:
        warn(
            "The index does not increase, and the rows are taken in the order given. Sort them "
            f"by time, or pass the values alone if that order is right. {_APART}"
        )
