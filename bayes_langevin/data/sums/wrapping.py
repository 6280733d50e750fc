"""Wrap detection: whether a series leaves at one end of its range, and goes on at the other.

The seam is the place on the circle where the two ends of the range meet.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.tails import step_tails

_ANGLES = {"2*pi": 2 * math.pi, "360": 360.0, "pi": math.pi, "180": 180.0, "24": 24.0}
"""Periods that a range hardly ever has by chance."""

_LEAP = 0.85  # of the range: some crossing is longer, and no step of normal white noise
_ORDINARY = (1 / 3, 1 / 12)
"""Of the range: the longest step that counts as ordinary, on the line or across the seam. The
second is for an angle with some large steps, as in gusts, which outnumber the crossings. A
clipped series may look like that, so it finds only the customary periods."""

_NEAR = 1 / 6  # of the range: a point this close to an end shows how large the steps are there
_MEMORY = 0.3  # the least correlation of successive distances from the seam; white noise has none
_CLEAR = 4.0  # standard errors of that correlation
_UNLIKE = 3.0  # the largest ratio between the steps on the two sides of a seam
_ROUNDING = 1e-3  # of a period, by which printed values may exceed it
_ROOM = 10  # the gap that values leave at a seam is about 2 steps over the number of crossings


@dataclass(frozen=True)
class Seam:
    """A column that looks wrapped, its likely period as one would write it, and the evidence."""

    column: int
    period: str
    crossings: int


def seams_of(data: Recording) -> list[Seam]:
    """For most series this costs no more than the pass for the tails of the steps."""
    return [] if data.is_absent else data.once("seams", lambda: list(_seams(data)))


def _seams(data: Recording) -> Iterator[Seam]:
    for column in np.flatnonzero(step_tails(data).leap > _LEAP):
        tried = (_seam(data, int(column), reach) for reach in _ORDINARY)
        if seam := next(filter(None, tried), None):
            yield seam


def _seam(data: Recording, column: int, reach: float) -> Seam | None:
    """A step across a seam is an ordinary one, once the range is taken off it. A switch between
    two levels is not, since their scatter widens the range."""
    low, high = data.summary.minimum[column], data.summary.maximum[column]

    def sums(block: Block) -> Array:
        x = (block.x[:, column] - low) / (high - low)
        size = np.abs(block.increments()[:, column]) / (high - low)
        there, distance = ~np.isnan(size), np.minimum(x, 1 - x)
        before, after = distance[:-1][there], distance[1:][there]
        x, size = x[:-1][there], size[there]
        ordinary = size < reach
        near_ends = size[ordinary & (x < _NEAR)], size[ordinary & (x > 1 - _NEAR)]
        kinds = (
            1 - size[size > 1 - reach],
            size[(size >= 1 - 2 * reach) & (size <= 1 - reach)],
            *near_ends,
            np.concatenate(near_ends) ** 2,
            before,
            before**2,
            before * after,
        )
        return np.array([(len(values), values.sum()) for values in kinds])

    counts, totals = data.reduce(sums).T
    crossings, halfway, *_, n = counts
    if crossings <= halfway:
        return None
    across, _, at_bottom, at_top, step_square, mean, square, product = totals / np.maximum(
        counts, 1
    )
    step = max(at_bottom, at_top)
    memory = (product - mean**2) / max(square - mean**2, 1e-300)
    # Longer steps are likelier to cross, which makes them π/2 times the usual size on average.
    longest = step * (2.2 + 2 / np.sqrt(crossings))
    # In general that is their mean square over their mean, which is more if the angle also jumps.
    # A few jumps then decide the average, so only a customary period gets the benefit of it.
    heavier = max(step_square / max(np.pi / 2 * step**2, 1e-300), 1)
    with_jumps = heavier * step * (2.2 + 2 * heavier**2 / np.sqrt(crossings))
    if not (across < with_jumps and memory > _CLEAR / np.sqrt(n)):
        return None
    span = high - low
    for text, period in _ANGLES.items():
        room = period * (_ROUNDING + across)  # what the values leave of the circle is within a step
        if any(_fills(low - start, high - start, period, room) for start in (0, -period / 2)):
            return Seam(column, text, int(crossings))
    if (
        reach == _ORDINARY[0]
        and across < longest
        and memory > _MEMORY
        and step < _UNLIKE * min(at_bottom, at_top)
    ):
        return Seam(column, _roundest(span, span * (1 + _ROOM * step / crossings)), int(crossings))
    return None


def _fills(low: float, high: float, period: float, room: float) -> bool:
    """Whether values from `low` to `high` lie between 0 and the period, and reach both ends."""
    slack, room = _ROUNDING * period, max(room, period / 16)  # a compass rose has 16 points
    return -slack <= low and high <= period + slack and period - (high - low) <= room


def _roundest(least: float, most: float) -> str:
    """The number with the fewest digits between these two."""
    for digits in range(5):
        unit = 10.0 ** (math.floor(math.log10(least)) - digits)
        if (value := math.ceil(least / unit - 1e-9) * unit) <= most:
            return f"{value:g}"
    return f"{least:g}"
