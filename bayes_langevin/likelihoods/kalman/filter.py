"""The filter of one model on the rows of one series: L, its gradient, and the innovations.

L is the prediction error decomposition: the sum of the normal log-densities of those errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate, pairwise, starmap

import numpy as np

from bayes_langevin._types import Array, Arrays
from bayes_langevin.backend.loops import loop
from bayes_langevin.backend.recurrence import Path, Recurrence
from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.kalman import lags, splines
from bayes_langevin.likelihoods.kalman.frame import Frame
from bayes_langevin.likelihoods.kalman.rows import FilterRows, n_columns, rows_of
from bayes_langevin.likelihoods.kalman.step import program_of
from bayes_langevin.model.equation import Equation

_FEWEST_LANES = 8  # which fill a vector register
_LEAST_BUSY = 0.3  # of the lanes, on average: alone, a short series costs three times as much
_FRAME = tuple(entry.name for entry in fields(Frame))
ARRAYS = (*_FRAME, "table", "repeats", "weights", "step", "doublings", "kinds", "products")
"""The statistics, in the order in which `evaluation_of` takes them."""


@dataclass(frozen=True)
class Filter:
    """`products` stand for the rows that `lags.summed` took out, and are empty if it took none."""

    equation: Equation
    frame: Frame
    rows: FilterRows
    products: Array = field(default_factory=lambda: np.zeros((0, 0)))
    curvature: float = 1.0

    @staticmethod
    def of(equation: Equation, data: Recording, frame: Frame) -> "Filter":
        return Filter(equation, frame, rows_of(equation, data, frame))

    @staticmethod
    def from_arrays(equation: Equation, arrays: Arrays) -> "Filter":
        table, repeats, weights, products = (
            np.require(arrays[name], requirements=["C", "W"])  # as the loops were compiled for
            for name in ("table", "repeats", "weights", "products")
        )
        n, p = len(repeats), len(equation.readings)
        shapes = table.shape, weights.shape  # the loops would read beyond a wrong one
        if shapes != ((n, n_columns(equation)), (n, p)) or repeats.min() < 1:
            raise InputError("The rows of this fit are damaged. Fit again.")
        scheme = float(arrays["step"]), int(arrays["doublings"]), arrays["kinds"]
        rows = FilterRows(table, repeats, weights, np.full(len(table), -1), *scheme)
        return Filter(equation, frame_of(arrays), rows, products)

    def arrays(self) -> dict[str, Array]:
        rows = self.rows
        scheme = rows.step, rows.doublings, rows.kinds
        rest = np.ascontiguousarray(rows.table), rows.repeats, rows.weights, *scheme, self.products
        return dict(zip(ARRAYS, map(np.asarray, (*vars(self.frame).values(), *rest)), strict=True))

    @property
    def lags(self) -> int:
        return max(len(self.products) - 1, 0) // len(self.frame.centre)

    def summed(self, n_lags: int) -> "Filter":
        rows, products = lags.summed(self.rows, self.frame.spread, n_lags)
        return replace(self, rows=rows, products=products)

    def program(self, *, smoothing: bool = False) -> Recurrence:
        return program_of(self.equation, self.rows.step > 0, self.rows.doublings, smoothing)

    def settings(self) -> Array:
        return np.append(self.frame.flat(), (self.rows.step, self.curvature))

    def outputs(self, theta: Array, *, smoothing: bool = False) -> Array:
        """For each row, what `program_of` describes."""
        return Evaluation(self, smoothing=smoothing).run(theta).outputs

    def value(self, theta: Array) -> float:
        """L, or -inf where the model is invalid."""
        with np.errstate(all="ignore"):
            value = Evaluation(self)(False, theta)[0]
        return value if np.isfinite(value) else -np.inf

    def terms(self, outputs: Array) -> Array:
        """The log-density of each reading (rows, p), and 0 where it has none."""
        errors, variances = np.hsplit(outputs, 2)
        with np.errstate(all="ignore"):
            return -self.rows.weights * (errors**2 / variances + np.log(2 * np.pi * variances)) / 2


def frame_of(arrays: Arrays) -> Frame:
    return Frame.of_arrays(np.asarray(arrays[name]) for name in _FRAME)


class Evaluation:
    """A filter made ready for many parameter vectors, as an `Adjoint` calls it."""

    def __init__(self, of: Filter, *, smoothing: bool = False) -> None:
        self._program, self._settings = of.program(smoothing=smoothing), of.settings()
        self._rows = replace(of.rows, table=np.ascontiguousarray(of.rows.table))
        self._products = of.products
        self._dealt = self._program.deal(of.rows.repeats)
        self._nodes = None
        if len(of.rows.kinds):
            self._nodes = splines.Nodes(of.equation, of.frame, of.rows.kinds)

    def run(self, theta: Array) -> Path:
        return self._run(theta)[0]

    def _run(self, theta: Array) -> tuple[Path, Path | None]:
        """The filter's path, and that through the nodes of its table if it has one."""
        shared = np.concatenate([theta, self._settings])
        if self._nodes is None:
            return self._program.run(shared, self._rows.table, self._dealt), None
        nodes = self._nodes.run(theta)
        path = self._program.run(shared, self._rows.table, self._dealt, nodes.outputs.ravel())
        if not np.isfinite(nodes.outputs).all():
            path.outputs[:] = np.nan
        return path, nodes

    def __call__(self, with_gradient: bool, theta: Array) -> tuple[float, Array]:
        path, nodes = self._run(theta)
        seeds = np.empty(path.outputs.shape)
        value = _sum(path.outputs, self._rows.weights, self._products, seeds)
        if not (with_gradient and np.isfinite(value)):
            return value, np.zeros(len(theta))
        gradient = self._program.gradient(path, seeds)
        if self._nodes is not None and nodes is not None:
            gradient += self._nodes.program.gradient(nodes, path.lookup[1].reshape(-1, 2))
        return value, gradient


class SideBySide:
    """The filters of several trajectories, run at once, each with its own parameters."""

    def __init__(self, filters: Sequence[Filter]) -> None:
        self._program = filters[0].program()
        self._settings = np.column_stack([each.settings() for each in filters])
        self._table = np.vstack([each.rows.table for each in filters])
        self._weights = np.vstack([each.rows.weights for each in filters])
        self._dealt = self._program.deal_apart([each.rows.repeats for each in filters])
        self._products = [each.products for each in filters]
        self._parts = list(starmap(slice, pairwise([0, *accumulate(len(f.rows) for f in filters)])))

    @staticmethod
    def suits(filters: Sequence[Filter]) -> bool:
        """They must share a program, need no table of nodes, and keep enough lanes busy."""
        steps = [each.rows.repeats.sum() for each in filters]
        programs = {None if len(each.rows.kinds) else each.program() for each in filters}
        is_busy = len(steps) >= _FEWEST_LANES and sum(steps) >= _LEAST_BUSY * len(steps) * max(
            steps
        )
        return is_busy and len(programs) == 1 and None not in programs

    def __call__(self, theta: Array) -> Array:
        """L and then its gradient (trajectories, 1 + m). One that fails makes all of them NaN."""
        path = self._program.run(np.vstack([theta.T, self._settings]), self._table, self._dealt)
        seeds, values = np.empty(path.outputs.shape), []
        for rows, products in zip(self._parts, self._products, strict=True):
            values.append(_sum(path.outputs[rows], self._weights[rows], products, seeds[rows]))
        return np.column_stack([values, self._program.gradient(path, seeds).T])


@loop
def _sum(outputs: Array, weights: Array, products: Array, seeds: Array) -> float:
    """L, of the rows and of those that were summed. `seeds` gets its derivatives by the outputs."""
    value = _normal_terms(outputs, weights, seeds)
    return value + lags.steady_terms(outputs, products, seeds) if len(products) else value


@loop
def _normal_terms(outputs: Array, weights: Array, seeds: Array) -> float:
    """The sum of the log-densities. `seeds` gets its derivatives by the errors and variances."""
    total, p = 0.0, weights.shape[1]
    for row in range(len(outputs)):
        part = 0.0
        for k in range(p):
            error, variance, weight = outputs[row, k], outputs[row, p + k], weights[row, k]
            score = error / variance
            part -= weight * (error * score + np.log(2 * np.pi * variance)) / 2
            seeds[row, k] = -weight * score
            seeds[row, p + k] = weight * (score * score - 1 / variance) / 2
        total += part
    return total


def evaluation_of(equation: Equation, arrays: Sequence[Array]) -> Evaluation:
    """From the `ARRAYS` in their order."""
    return Evaluation(Filter.from_arrays(equation, dict(zip(ARRAYS, arrays, strict=True))))
