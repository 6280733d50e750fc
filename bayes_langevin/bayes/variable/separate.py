"""The likelihoods that run compiled loops, as one operation that takes each trajectory in turn.

Their statistics hold only near the parameters that they were made for. So the space of parameters
is cut into cells that widen away from the anchor, and each cell is verified when first entered.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Tensor
from bayes_langevin.bayes.variable.anchor import Anchor
from bayes_langevin.bayes.variable.callbacks import OnDemand
from bayes_langevin.bayes.variable.sums import Sums
from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import warn
from bayes_langevin.likelihoods.base import Evaluator
from bayes_langevin.likelihoods.objective import Objective

_CENTRAL = 4.0  # standard errors from the anchor to the edge of its own cell
_WIDEST = 0.5  # of a parameter: a short trajectory has errors that reach absurd values
_CELLS_KEPT = 64  # for each trajectory; a posterior spans far fewer

type Cell = tuple[int, ...]


class Separate(Sums):
    def __init__(self, anchor: Anchor, parts: Sequence[Recording]) -> None:
        super().__init__(anchor, parts)
        self._has_warned = False
        self._cells = {k: _Cells(anchor, part) for k, part in self.parts.items()}

    def graph(self, parameters: Sequence[Tensor]) -> Tensor:
        return pt.as_tensor(OnDemand(self.total, 1)(self.matrix(parameters), np.True_))

    def totals(self, theta: Array) -> Array:
        totals = np.zeros((self.n_parts, 1 + theta.shape[1]))
        with np.errstate(all="ignore"):
            for k in self.parts:
                totals[k, 0], totals[k, 1:] = self._solver(k, theta[k]).run(theta[k])
        return totals

    def pointwise(self, theta: Array) -> Array:
        terms = []
        for k, part in self.parts.items():
            statistics = self._solver(k, theta[k]).objective.statistics
            terms.append(self.likelihood.pointwise(self.equation, part, statistics, theta[[k]])[0])
        return np.concatenate(terms)

    def _solver(self, k: int, theta: Array) -> "_Solver":
        solver = self._cells[k].solver_at(theta)
        if (found := solver.objective.statistics.findings) and not self._has_warned:
            self._has_warned = True
            pairs = zip(self.equation.parameters, theta, strict=True)
            place = ", ".join(f"{name} = {value:.3g}" for name, value in pairs)
            warn(f"At {place}, which matters only if the posterior reaches there: {found[0].text}")
        return solver


class _Solver:
    """`run` gives L and its gradient at one parameter vector."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @cached_property
    def run(self) -> Evaluator:
        return self.objective.evaluator()

    def __getstate__(self) -> dict[str, object]:
        return {"objective": self.objective}


class _Cells:
    """Along each parameter, the distance from the anchor doubles from one cell to the next. For a
    scale of the noise it is that of the logarithm."""

    def __init__(self, anchor: Anchor, part: Recording) -> None:
        objective, equation = anchor.objective, anchor.objective.equation
        self._anchor, self._is_whole = anchor, part is objective.data
        if not self._is_whole:
            objective = objective.for_part(part, anchor.theta)
        self._first = _Solver(objective)
        self._is_fixed = not objective.likelihood.adapts
        self._is_scale = np.isin(equation.parameters, equation.scales) & (anchor.theta != 0)
        share = part.n_transitions / anchor.objective.data.n_transitions
        self._unit = np.where(self._is_scale, anchor.theta, 1.0)
        pooled = _CENTRAL * anchor.errors / np.abs(self._unit)
        widest = np.where(
            self._is_scale, _WIDEST, np.maximum(_WIDEST * np.abs(anchor.theta), pooled)
        )
        self._width = np.minimum(pooled / np.sqrt(share), widest)

    def solver_at(self, theta: Array) -> _Solver:
        if self._is_fixed:
            return self._first
        with np.errstate(all="ignore"):
            away = np.where(
                self._is_scale, np.log(np.abs(theta / self._unit)), theta - self._anchor.theta
            )
            cell = np.sign(away) * np.maximum(np.frexp(away / self._width)[1], 0)
        return self._verified(tuple(cell.tolist())) if np.isfinite(away).all() else self._first

    @cached_property
    def _verified(self) -> Callable[[Cell], _Solver]:
        return lru_cache(_CELLS_KEPT)(self._verify)

    def _verify(self, cell: Cell) -> _Solver:
        """The central cell at its faces. Any other at its far corner, or as near to that as the
        model is valid."""
        objective = self._first.objective
        if not any(cell) and self._is_whole:
            return self._first  # as the fit left it
        if any(cell):
            corner = np.sign(cell) * 2.0 ** np.abs(cell)
            tries = (self._points(share * corner[None]) for share in (1.0, 0.75, 0.5))
            points = next((p for p in tries if np.isfinite(objective.values(p)[0])), None)
        else:
            points = self._points(np.vstack([np.eye(len(cell)), -np.eye(len(cell))]))
            points = points[np.isfinite(objective.values(points))]
        points = np.vstack([self._anchor.theta, *([] if points is None else points)])
        statistics = objective.likelihood.adapt_afar(
            objective.equation, objective.data, objective.statistics, points
        )
        if statistics is objective.statistics:
            return self._first
        return _Solver(replace(objective, statistics=statistics))

    def _points(self, places: Array) -> Array:
        """The parameters at these numbers of widths from the anchor."""
        away, centre = places * self._width, self._anchor.theta
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(self._is_scale, centre * np.exp(away), centre + away)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_verified"}
