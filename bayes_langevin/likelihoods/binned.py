"""The paper's binned likelihood (section VI): drift and diffusion at the midpoints of bins."""

from dataclasses import replace

from bayes_langevin._types import Array, Bins
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.grid import Grid
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods import gaussian
from bayes_langevin.likelihoods.base import Statistics
from bayes_langevin.likelihoods.support import Feature, Step, Support
from bayes_langevin.model.equation import Equation

_FEATURES = (Feature.NONLINEAR, Feature.VECTOR, Feature.ANGLE, Feature.MANY_STEPS)


class Binned(gaussian.GaussianSteps):
    name = "binned"
    method = "the Gaussian short-time propagator, with drift and diffusion evaluated in bins"
    support = Support(_FEATURES, Step.FINE, unlimited=_FEATURES, bins=True)

    def prepare(
        self, equation: Equation, data: Recording, theta: Array, bins: Bins | None
    ) -> Statistics:
        grid = Grid.of(data, (100 if equation.dimension == 1 else 30) if bins is None else bins)
        rows, _ = grid.sums(data)
        if outside := data.n_transitions - int(rows.count.sum()):
            summary = data.summary
            ends = zip(summary.minimum, summary.maximum, strict=True)
            spans = " and ".join(f"{low:g} to {high:g}" for low, high in ends)
            raise InputError(
                f"{outside:,} transitions begin outside the bin edges. Give edges that cover "
                f"the data, {spans}."
            )
        used = rows.count > 0
        arrays = gaussian.arrays_of_rows(rows[used], data.summary.sum_log_step)
        arrays |= {f"edges{i}": edges for i, edges in enumerate(grid.edges)}
        shape = " × ".join(map(str, grid.shape))
        return Statistics(arrays, f"{shape} bins, {used.sum()} of them with data")

    def prepare_part(
        self, equation: Equation, part: Recording, theta: Array, whole: Statistics
    ) -> Statistics:
        rows, _ = _grid_of(whole, part).sums(part)
        arrays = gaussian.arrays_of_rows(rows[rows.count > 0], part.summary.sum_log_step)
        return replace(whole, arrays={**whole.arrays, **arrays})

    def steps(self, data: Recording, statistics: Statistics) -> Transitions:
        grid, steps = _grid_of(statistics, data), super().steps(data, statistics)
        return replace(steps, x=grid.midpoints[grid.locate(steps.x)])


def _grid_of(statistics: Statistics, data: Recording) -> Grid:
    return Grid(tuple(statistics.arrays[f"edges{i}"] for i in range(data.n_variables)))
