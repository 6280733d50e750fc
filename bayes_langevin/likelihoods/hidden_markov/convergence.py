"""The grid of a hidden variable is made finer and wider until L stands still."""

from collections.abc import Iterator

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.findings import Finding
from bayes_langevin.likelihoods.base import unverified
from bayes_langevin.likelihoods.hidden_markov.filter import Filter
from bayes_langevin.likelihoods.hidden_markov.grid import SIZES, Grid
from bayes_langevin.likelihoods.refinement import refine

TOLERANCE = 0.05
"""In the fall of L from the estimate, against the next grid, and as much again for each unit of
that fall. It moves an estimate by a tenth of its standard error at most."""

_OFFSET = 0.2  # in L itself, which no estimate feels and no comparison of models turns on
_OFFSET_PER_STEP = 2e-5  # and which adds up over a long series
_AT_AN_END = 1e-4  # the chance of the last node at some step, from which the grid may be too short
_FURTHER = 1.5  # normal scores, by which it is then made longer
_FINEST = len(SIZES) - 1


def refined(direct: Filter, points: Array) -> tuple[Filter, tuple[Finding, ...]]:
    """The filter itself if its grid holds at these parameter vectors, of which the estimate is the
    first. Else one on a better grid, with a finding if even the finest leaves the estimates
    open."""
    grid = direct.chain
    assert isinstance(grid, Grid)

    def values_at(level: Grid) -> Array:
        return np.array(list(map(direct.on(level).value, points)))

    def error_of(values: Array, finer: Array) -> float:
        offset = abs(finer[0] - values[0]) / (_OFFSET + _OFFSET_PER_STEP * len(direct))
        return max(TOLERANCE * offset, _error_in_the_fall(values, finer))

    def finer_grids() -> Iterator[Grid]:
        """Each reaches further on a side where the hidden variable comes to the end of the last."""
        last = grid
        for level in range(min(grid.level + 1, _FINEST), _FINEST + 1):
            reach = last.reach + _FURTHER * _reaches_the_ends(direct.on(last), points)
            yield (last := Grid.around(grid.own, points[0], level, reach))

    found = refine(grid, finer_grids(), values_at, error_of, TOLERANCE).level
    better = direct if found is grid else direct.on(found)
    if found.level < _FINEST:
        return better, ()
    coarser = Grid.around(grid.own, points[0], _FINEST - 1, found.reach - _FURTHER / 2)
    if (error := _error_in_the_fall(values_at(coarser), values_at(found))) <= 2 * TOLERANCE:
        return better, ()  # the finest has less than half of the error of the one before
    [name] = grid.own.variables
    finding = unverified(
        f"On the finest grid for the hidden {name}, the shape of L still changes by {error:.2g} "
        f"(threshold {2 * TOLERANCE}). Repeated values, a wild step or a sudden change may pull "
        f"{name} further than its equation allows.",
        "Mark bad values as missing, or fit regimes in its place.",
    )
    return better, (finding,)


def _reaches_the_ends(direct: Filter, points: Array) -> np.ndarray:
    ends = [
        chances[[0, -1]].max(axis=1) for theta in points for _, chances in direct.smoothed(theta)
    ]
    return (np.array(ends) > _AT_AN_END).any(axis=0)


def _error_in_the_fall(values: Array, finer: Array) -> float:
    change = finer - values
    return float((np.abs(change - change[0]) / (1 + np.abs(finer[0] - finer))).max())
