"""The grid of a hidden variable is made finer and wider until L stands still."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.findings import Finding
from bayes_langevin.likelihoods.base import unverified
from bayes_langevin.likelihoods.hidden_markov.filter import Filter
from bayes_langevin.likelihoods.hidden_markov.grid import SIZES, Grid
from bayes_langevin.likelihoods.refinement import refine

TOLERANCE = 0.05
"""In L against the next grid, and as much again for each unit by which L has fallen from the
estimate. That moves an estimate by a tenth of its standard error at most."""

_OFFSET_PER_STEP = 2e-5  # a constant in L, which no estimate feels, adds up over a long series


def refined(direct: Filter, points: Array) -> tuple[Filter, tuple[Finding, ...]]:
    """The filter itself if its grid holds at these parameter vectors, of which the estimate is the
    first. Else one on a better grid, with a finding if even the finest could not be verified."""
    grid = direct.chain
    assert isinstance(grid, Grid)

    def values_at(level: Grid) -> Array:
        return np.array(list(map(direct.on(level).value, points)))

    def error_of(values: Array, finer: Array) -> float:
        change, fall = finer - values, np.abs(finer[0] - finer)
        offset = abs(change[0]) / (1 + _OFFSET_PER_STEP / TOLERANCE * len(direct))
        return max(offset, (np.abs(change - change[0]) / (1 + fall)).max())

    levels = range(min(grid.level + 1, len(SIZES) - 1), len(SIZES))
    finer = (Grid.around(grid.own, points[0], level) for level in levels)
    found = refine(grid, finer, values_at, error_of, TOLERANCE)
    better, [name] = direct if found.level is grid else direct.on(found.level), grid.own.variables
    if found.finer is not None:
        return better, ()
    finding = unverified(
        f"On the finest grid for the hidden {name}, L still changes by {found.error:.2g} "
        f"(threshold {TOLERANCE}). Repeated values or a wild step may pull {name} ever further.",
        "Mark those as missing, or add a constant to the diffusion so that it cannot vanish.",
    )
    return better, (finding,)
