"""The score of each segment of a series, for any likelihood.

A parameter's score is the slope of the segment's log-likelihood along that parameter's profile:
the direction in which it moves by one standard error and the others follow. The curvature in the
same direction is the segment's share of the information. Both come from differences of `pointwise`.
"""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import BLOCK, ArraySource, Block
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import part_of_block
from bayes_langevin.data.sums.binning import add_by_bin
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.optimize.maximum import Maximum

SEGMENTS = 960
"""With this many, the errors that they give are good to 2%, and 30 stretches hold 32 each."""

ROUGH_STEP = 0.5
"""Standard errors. With a moving kink, L is smooth only on this scale."""

_SMOOTH_STEP = 0.03  # standard errors: short for a curved profile path, and long against round-off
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


def step_scores(result: Result, residuals: Residuals) -> tuple[Array, Array]:
    """The score and the information (n, m) of each transition that has one of these residuals."""
    return _parabola(result, _kept_changes(result, residuals.part)[1:, residuals.kept].T)


def along_the_axes(result: Result, score: Array) -> Array:
    """The scores (n, m) for a change of each parameter alone, again with the variance 1 in all."""
    basis = result.maximum.surface()[2]
    unit = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    precision = np.linalg.pinv(unit @ unit.T, hermitian=True)
    return score @ precision / np.sqrt(np.diag(precision))


def segment_scores(result: Result, data: Recording) -> Segments:
    """In one pass over `data`, which is the fitted series or a part of it."""
    runs, points = _run_starts(data), _stencil_of(result)[0]
    starts = np.union1d(runs, np.arange(SEGMENTS) * len(data) // SEGMENTS)
    length = max(_MOST_VALUES // len(points), 1000)

    def add(sums: Array, changes: Array, rows: Array) -> Array:
        segment = np.searchsorted(starts, rows, side="right") - 1
        begins = np.flatnonzero(np.diff(segment, prepend=-1))
        sums[segment[begins]] += np.add.reduceat(changes, begins, axis=1).T
        return sums

    def sums_of(block: Block) -> Array:
        sums = np.zeros((len(starts), len(points)))
        for first in range(0, len(block.x) - 1, length):
            part = part_of_block(block, slice(first, first + length + 1), data.names)
            if part.n_transitions:
                add(sums, _changes(result, part), block.start + first + part.transition_rows())
        return sums

    if len(data) <= min(length, BLOCK) and isinstance(data.source, ArraySource):
        empty = np.zeros((len(starts), len(points)))
        sums = add(empty, _kept_changes(result, data), data.transition_rows())
    else:
        sums = data.reduce(sums_of)
    used = sums[:, 0] > 0
    run = np.searchsorted(runs, starts[used], side="right") - 1
    return Segments(sums[used, 0], run, *_parabola(result, sums[used, 1:]))


def _changes(result: Result, part: Recording) -> Array:
    """A row of ones, which counts the transitions, and then the change of each one's term of L
    from the estimate to each other point of the stencil."""
    objective, points = result.objective, _stencil_of(result)[0]
    terms = objective.likelihood.pointwise(objective.equation, part, objective.statistics, points)
    terms[1:] -= terms[0]
    terms[0] = 1.0
    return terms


def _kept_changes(result: Result, part: Recording) -> Array:
    """The sandwich and the tests of stability share them."""
    return result.once(("changes of L", len(part)), lambda: _changes(result, part))


def _parabola(result: Result, changes: Array) -> tuple[Array, Array]:
    """Through the three points of each profile: change = score·s - information·s²/2."""
    (_, near, far), (to_near, to_far) = _stencil_of(result), np.hsplit(changes, 2)
    information = 2 * (to_near / near - to_far / far) / (far - near)
    return to_near / near + information * near / 2, information


def _stencil_of(result: Result) -> tuple[Array, Array, Array]:
    return result.once("stencil", lambda: _stencil(result.maximum))


def _stencil(maximum: Maximum) -> tuple[Array, Array, Array]:
    """The estimate and two points along each profile (1 + 2m, m), with how far along they lie.

    They lie to either side, or both to one side where the model is invalid on the other.
    """
    surface, centre, basis = maximum.surface()
    profiles = basis @ basis.T / np.linalg.norm(basis, axis=1)[:, None]
    rough = maximum.objective.equation.has_moving_kink
    step = ROUGH_STEP if rough else _SMOOTH_STEP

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
