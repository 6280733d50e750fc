"""Values worth trying for a parameter whose meaning is unknown: the scales of the data."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows

DECADES = 10.0 ** np.arange(-30, 30.1, 0.5)
"""Wide enough for SI units, from atoms to stars."""

_SHARES = np.linspace(0.02, 0.98, 11)  # of the data that lie below a place
_BEYOND = np.array([0.3, 1, 3, 10, 100])  # ranges of the data, outside either end


def natural_values(data: Recording, rows: Rows, with_times: bool) -> list[Array]:
    """By kind: plain numbers, the data's lengths and times, their inverses, and places in it."""
    places = [np.quantile(x, _SHARES, weights=rows.count, method="inverted_cdf") for x in rows.x.T]
    lengths = np.outer([np.ptp(p) or 1.0 for p in places], [0.03, 0.1, 0.25, 0.5, 1]).ravel()
    times = np.geomspace(data.summary.shortest_step, data.summary.duration, 6)
    sizes = [np.array([1, 0.5, 2, 1.5, 0.25, 3]), lengths, np.append(1 / lengths, lengths**-2)]
    # A level that the series is far from reaching, or is moving away from, lies outside it.
    beyond = [
        p[end] + sign * np.ptp(p) * _BEYOND for p in places for end, sign in ((0, -1), (-1, 1))
    ]
    rest = np.concatenate(
        [times, 1 / times, *beyond, -np.concatenate([*sizes, times, 1 / times]), [0]]
    )
    kinds = [*sizes, np.concatenate(places), rest]
    if with_times:
        spans = np.ptp(rows.t) * np.array([0.01, 0.03, 0.1, 0.3])
        kinds += [np.quantile(rows.t, _SHARES), spans, 1 / spans]
    return kinds


def values_of_input(signal: Array) -> list[Array]:
    """By kind: places in it, such as a threshold, then its widths and their inverses."""
    places = np.quantile(signal, _SHARES)
    widths = (np.ptp(signal) or 1.0) * np.array([0.01, 0.03, 0.1, 0.25, 0.5, 1])
    # A dose may span decades, and a switch has only its two ends.
    return [
        np.union1d(places, np.linspace(signal.min(), signal.max(), 9)[1:-1]),
        widths,
        1 / widths,
    ]
