"""The score of each segment of a series, for any likelihood.

A parameter's score is the slope of the segment's log-likelihood along that parameter's profile:
the direction in which it moves by one standard error and the others follow. The curvature in the
same direction is the segment's share of the information. Both come from differences of `pointwise`.
"""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import part_of_block
from bayes_langevin.data.sums.binning import add_by_bin
from bayes_langevin.optimize.maximum import Maximum

SEGMENTS = 960
"""With this many, the errors that they give are good to 2%, and 30 stretches hold 32 each."""

_SMOOTH_STEP = 0.03  # standard errors: short for a curved profile path, and long against round-off
_ROUGH_STEP = 0.5  # for a moving kink, where L is smooth only on this scale
_MOST_VALUES = 2**22  # of pointwise terms that are held at a time


@dataclass(frozen=True)
class Segments:
    """Consecutive parts of a series, none of which is empty.

    `score` (segments, m) is in standard errors. If the model is right, the scores are uncorrelated,
    and their variances are `information` (segments, m), which adds up to 1 over the whole series.
    `run` (segments,) numbers the trajectory that holds each, or a group of short trajectories.
    """

    count: Array
    run: Array
    score: Array
    information: Array


def segment_scores(maximum: Maximum, data: Recording) -> Segments:
    """In one pass over `data`, which is the fitted series or a part of it."""
    objective, names = maximum.objective, data.names
    equation, likelihood, statistics = (
        objective.equation,
        objective.likelihood,
        objective.statistics,
    )
    points, near, far = _stencil(maximum)
    runs = _run_starts(data)
    starts = np.union1d(runs, np.arange(SEGMENTS) * len(data) // SEGMENTS)
    length = max(_MOST_VALUES // len(points), 1000)

    def sums_of(block: Block) -> Array:
        """By segment: the count, and the change of L from the estimate to each other point."""
        sums = np.zeros((len(starts), len(points)))
        for first in range(0, len(block.x) - 1, length):
            part = part_of_block(block, slice(first, first + length + 1), names)
            if part.n_transitions:
                terms = likelihood.pointwise(equation, part, statistics, points)
                terms[1:] -= terms[0]
                terms[0] = 1.0
                rows = block.start + first + part.transition_rows()
                segment = np.searchsorted(starts, rows, side="right") - 1
                begins = np.flatnonzero(np.diff(segment, prepend=-1))
                sums[segment[begins]] += np.add.reduceat(terms, begins, axis=1).T
        return sums

    sums = data.reduce(sums_of)
    used = sums[:, 0] > 0
    to_near, to_far = np.hsplit(sums[used, 1:], 2)
    # The parabola through the three points: change = score·s - information·s²/2.
    information = 2 * (to_near / near - to_far / far) / (far - near)
    score = to_near / near + information * near / 2
    run = np.searchsorted(runs, starts[used], side="right") - 1
    return Segments(sums[used, 0], run, score, information)


def _stencil(maximum: Maximum) -> tuple[Array, Array, Array]:
    """The estimate and two points along each profile (1 + 2m, m), with how far along they lie.

    They lie to either side, or both to one side where the model is invalid on the other.
    """
    surface, centre, basis = maximum.surface()
    profiles = basis @ basis.T / np.linalg.norm(basis, axis=1)[:, None]
    rough = maximum.objective.equation.has_moving_kink
    step = _ROUGH_STEP if rough else _SMOOTH_STEP

    def at(distance: Array) -> Array:
        return surface.outward(centre + distance[:, None] * profiles)

    near, far = np.full(len(centre), step), np.full(len(centre), -step)
    values = maximum.objective.values(np.vstack([at(near), at(far)]))
    ahead, behind = np.isfinite(values).reshape(2, -1)
    near, far = np.where(ahead, near, 2 * far), np.where(behind, far, 2 * near)
    return np.vstack([maximum.theta, at(near), at(far)]), near, far


def _run_starts(data: Recording) -> Array:
    """The row at which each trajectory begins, or every so many of them if there are very many."""
    if data.n_trajectories == 1:
        return np.zeros(1, dtype=int)
    breaks = data.reduce(lambda block: [block.start + np.flatnonzero(np.isnan(block.times()))])
    starts = np.union1d(0, np.concatenate(breaks))
    return starts[:: -(-len(starts) // SEGMENTS)]


def grouped(segments: Segments, group: Array) -> Segments:
    """With the segments that have the same number in `group` joined."""
    _, first, index = np.unique(group, return_index=True, return_inverse=True)
    count, score, information = (
        add_by_bin(index, column, len(first))
        for column in (segments.count, segments.score, segments.information)
    )
    return Segments(count, segments.run[first], score, information)
