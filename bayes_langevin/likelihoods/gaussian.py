"""The small-τ Gaussian density of a step, summed over rows of transitions (section IV).

This is the Euler-Maruyama likelihood. A row at state x with n transitions adds

    -tr[D2⁻¹ Σ (Δx - D1 τ)(Δx - D1 τ)ᵀ / (4τ)] - (n/2) log det(4π D2) - (d/2) Σ log τ.

Single transitions, the paper's bins and weighted nodes are all such rows.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays, Tensor
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.likelihoods import compiled
from bayes_langevin.likelihoods.base import (
    Likelihood,
    Statistics,
    all_transitions,
    finite_or_impossible,
)
from bayes_langevin.likelihoods.row_terms import Quadrature, RowTerms
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.graph import number

type Matrix = list[list[Tensor]]


def arrays_of_rows(rows: Rows, sum_log_step: float) -> dict[str, Array]:
    """The inputs of the expression. The last axis runs over rows."""
    arrays = {
        "x": rows.x.T,
        "t": rows.t,
        "count": rows.count,
        "time": rows.time,
        "velocity": np.zeros(rows.x.T.shape),
        "shift": rows.shift.T,
        "square": rows.square.T,
    }
    return _with_constant(arrays, sum_log_step)


def arrays_of_steps(equation: Equation, steps: Transitions) -> dict[str, Array]:
    """A row for each transition.

    `shift` and `square` are taken about `velocity`, so they vanish here, and no digits are lost
    when the drift far outweighs the noise.
    """
    n, d = steps.x.shape
    arrays = {
        "x": steps.x.T,
        "t": steps.t,
        "count": np.ones(n),
        "time": steps.tau,
        "velocity": steps.dx.T / steps.tau,
        "shift": np.zeros((d, n)),
        "square": np.zeros((d, d, n)),
    }
    arrays |= compiled.driver_arrays(equation, steps)
    return _with_constant(arrays, float(np.log(steps.tau).sum()))


def _with_constant(arrays: Arrays, sum_log_step: float) -> dict[str, Array]:
    constant = -len(arrays["x"]) / 2 * (sum_log_step + arrays["count"].sum() * np.log(4 * np.pi))
    return {k: np.ascontiguousarray(a) for k, a in arrays.items()} | {
        "constant": np.array(constant)
    }


def decorrelate(matrix: Matrix) -> tuple[Matrix, list[Tensor]]:
    """M and p with M·matrix·Mᵀ = diag(p), M unit lower triangular (row i has i + 1 entries).

    M is the inverse of L in the LDLᵀ decomposition. It is written out entry by entry, so that it
    broadcasts. All p > 0 means positive definite.
    """
    rows: Matrix = []
    pivots: list[Tensor] = []
    for i, column in enumerate(matrix):
        row = [number(0)] * i + [number(1)]
        pivot = column[i]
        for earlier, variance in zip(rows, pivots, strict=True):
            overlap = dot(earlier, column)
            pivot = pivot - overlap * overlap / variance
            for j, entry in enumerate(earlier):
                row[j] = row[j] - overlap / variance * entry
        rows.append(row)
        pivots.append(pivot)
    return rows, pivots


def dot(row: list[Tensor], vector: list[Tensor]) -> Tensor:
    """A row of `decorrelate`, whose last entry is 1, times a vector."""
    return sum((a * b for a, b in zip(row[:-1], vector, strict=False)), vector[len(row) - 1])


def _coefficients(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> tuple[list[Tensor], Matrix, list[Tensor]]:
    axes = range(equation.dimension)
    symbols = compiled.with_drivers(equation, parameters, inputs)
    drift, diffusion = equation.graphs([inputs["x"][i] for i in axes], inputs["t"], symbols)
    return [inputs["velocity"][i] - drift[i] for i in axes], *decorrelate(diffusion)


def row_terms(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> list[Tensor]:
    """What each row adds to the log-likelihood, apart from the constant."""
    excess, rows, pivots = _coefficients(equation, parameters, inputs)
    axes = range(equation.dimension)
    shift = [inputs["shift"][i] for i in axes]
    terms = []
    for row, pivot in zip(rows, pivots, strict=True):
        square = dot(row, [dot(row, [inputs["square"][i, j] for j in axes]) for i in axes])
        mean = dot(row, excess)
        misfit = square + mean * (2 * dot(row, shift) + inputs["time"] * mean)
        terms.append(-0.25 * misfit / pivot - 0.5 * inputs["count"] * pt.log(pivot))
    return [sum(terms[1:], terms[0])]


def _whitened(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> list[Tensor]:
    excess, rows, pivots = _coefficients(equation, parameters, inputs)
    scales = [pt.sqrt(inputs["time"] / (2 * pivot)) for pivot in pivots]
    return [dot(row, excess) * scale for row, scale in zip(rows, scales, strict=True)]


def _constants(steps: Transitions) -> Array:
    return -steps.x.shape[1] / 2 * np.log(4 * np.pi * steps.tau)


class GaussianSteps(Likelihood):
    """The likelihoods that differ only in how they turn transitions into rows."""

    def expression(
        self, equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
    ) -> Tensor:
        [terms] = row_terms(equation, parameters, inputs)
        return finite_or_impossible(terms.sum() + inputs["constant"])

    def steps(self, data: Recording, statistics: Statistics) -> Transitions:
        """Each transition, at the state where this likelihood evaluates it."""
        return all_transitions(data, "A value for each transition was asked for")

    def pointwise(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        steps = self.steps(data, statistics)
        [terms] = compiled.evaluate(row_terms, equation, arrays_of_steps(equation, steps), theta)
        terms += _constants(steps)
        return terms

    def residuals(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        arrays = arrays_of_steps(equation, self.steps(data, statistics))
        return np.concatenate(compiled.evaluate(_whitened, equation, arrays, theta[None])).T

    def terms_by_row(self, equation: Equation, statistics: Statistics) -> RowTerms:
        return GaussianTerms(self, equation, statistics)


class GaussianTerms(RowTerms):
    formula = staticmethod(row_terms)

    def __init__(self, likelihood: GaussianSteps, equation: Equation, whole: Statistics) -> None:
        super().__init__(equation)
        self._likelihood, self._whole = likelihood, whole

    def transitions(self, part: Recording) -> dict[str, Array]:
        return by_row(arrays_of_steps(self.equation, self._likelihood.steps(part, self._whole)))

    def constants(self, part: Recording) -> Array:
        return _constants(part.transitions())

    def reduced(
        self, part: Recording, points: Callable[[], Array], tolerance: float
    ) -> dict[str, Array] | Quadrature:
        reduced = self._likelihood.prepare_part(self.equation, part, points()[0], self._whole)
        return by_row(reduced.arrays)


def by_row(arrays: Arrays) -> dict[str, Array]:
    """Those of the arrays that have an entry for each row."""
    return {name: a for name, a in arrays.items() if not name.startswith(("constant", "edges"))}
