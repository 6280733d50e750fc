"""L and its gradient for each trajectory, computed in one of two ways.

A likelihood that is a sum over rows becomes one plain graph for any number of trajectories
(`StackedSums`), which PyMC compiles with the rest of the model. One that runs compiled loops of its
own is called back (`CallbackSums`). That would serve for all, but is many times slower.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import batched

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays, Tensor
from bayes_langevin.bayes.variable.ops import OnDemand
from bayes_langevin.bayes.variable.pilot import Pilot
from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import warn
from bayes_langevin.likelihoods.base import Evaluator, JointEvaluator
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.likelihoods.row_terms import Quadrature, RowTerms, Table

TOLERANCE = 0.02
"""In L, between the bins and their halves, whose own error is then about 0.001. For several
trajectories it grows as the root of their number, as independent errors do."""

# The bins are made for a few test points around the pilot estimate.
_MARGIN = 4  # the factor by which they beat the tolerance there
_REACH = 6.0  # the distance of those points, in standard errors of one trajectory
_HETEROGENEITY = 0.5  # the share of a parameter by which trajectories may well differ
_ROUNDING = 1e-10  # the relative rounding error of L
_FINER = 4  # times as many bins, in each further attempt at far parameters

_CENTRAL = 4.0  # standard errors from the pilot estimate to the edge of its own cell
_WIDEST = 0.5  # that width as a share of the parameter, since a short trajectory has huge errors
_CELLS_KEPT = 64  # for each trajectory; a posterior spans far fewer
_AT_ONCE = 32  # trajectories: a filter's registers for so many still fit in the cache
_BATCHES_KEPT = 4  # versions of each, as its trajectories move between cells

type Cell = tuple[int, ...]


class Sums(ABC):
    """The log-likelihood of the `parts` of a series: its trajectories, or the whole as one.

    `theta` (parts, m) has a parameter vector for each. A part with no transition adds nothing.
    """

    def __init__(self, pilot: Pilot, parts: Sequence[Recording]) -> None:
        self.pilot, self.n_parts = pilot, len(parts)
        self.equation, self.likelihood = pilot.objective.equation, pilot.objective.likelihood
        self.parts = {k: part for k, part in enumerate(parts) if part.n_transitions}

    @abstractmethod
    def graph(self, parameters: Sequence[Tensor]) -> Tensor:
        """L, for parameters that are scalars or vectors by part."""

    @abstractmethod
    def totals(self, theta: Array) -> Array:
        """For each part, L and then its gradient: (parts, 1 + m). L may be NaN for -inf."""

    @abstractmethod
    def pointwise(self, theta: Array) -> Array:
        """The log-density of each transition in order."""

    def matrix(self, parameters: Sequence[Tensor]) -> Tensor:
        """The parameters as a tensor (parts, m)."""
        return pt.stack([value + np.zeros(self.n_parts) for value in parameters], axis=1)

    def total(self, with_gradient: bool, theta: Array, wanted: Array) -> tuple[float, Array]:
        """The function of an `OnDemand`."""
        totals = self.totals(theta) if wanted else np.zeros((len(theta), 1 + theta.shape[1]))
        return totals[:, 0].sum(), np.ascontiguousarray(totals[:, 1:])


class StackedSums(Sums):
    """The rows of all parts in one table, which one graph sums.

    Sufficient statistics are exact at any parameters. A quadrature over bins is not, so every
    evaluation compares the bins with their halves, as adaptive quadrature does. Where they differ,
    a callback takes over, with finer bins or with the transitions themselves.
    """

    def __init__(self, pilot: Pilot, parts: Sequence[Recording], terms: RowTerms) -> None:
        super().__init__(pilot, parts)
        self._terms = terms
        share = TOLERANCE / _MARGIN / np.sqrt(len(self.parts))
        reduced = {k: terms.reduced(p, lambda: self._points, share) for k, p in self.parts.items()}
        self._bins = {k: rows for k, rows in reduced.items() if not isinstance(rows, dict)}
        plain = {k: rows for k, rows in reduced.items() if isinstance(rows, dict)}
        self._plain = self._table(plain) if plain else None
        self._levels = {0: self._halved(self._bins)} if self._bins else {}
        self._tolerance = TOLERANCE * np.sqrt(len(self._bins))
        self._constants = np.zeros(self.n_parts)
        for k, part in self.parts.items():
            self._constants[k] = self._terms.constants(part).sum()

    def graph(self, parameters: Sequence[Tensor]) -> Tensor:
        total = pt.constant(self._constants.sum(), dtype="float64")
        if self._plain is not None:
            total += self._plain.graph(parameters).sum()
        if not self._bins:
            return total
        halves, wholes = (table.graph(parameters) for table in self._levels[0])
        total, error = total + halves.sum(), pt.abs(halves - wholes).sum()
        failed = error > self._tolerance + _ROUNDING * pt.abs(halves).sum()
        instead = OnDemand(self.total, 1)(self.matrix(parameters), failed)
        return pt.switch(pt.isnan(error), np.nan, pt.switch(failed, instead, total))

    def totals(self, theta: Array) -> Array:
        totals = np.zeros((self.n_parts, 1 + theta.shape[1]))
        if self._bins and (accurate := self._accurate_at(theta)) is None:
            totals += self._steps.totals(theta)
        else:
            totals += accurate if self._bins else 0.0
            totals += 0.0 if self._plain is None else self._plain.totals(theta)
        totals[:, 0] += self._constants
        return totals

    def pointwise(self, theta: Array) -> Array:
        return self._steps.values(theta) + self._step_constants

    def _accurate_at(self, theta: Array) -> Array | None:
        """The totals of the coarsest bins that pass their check, if any are worth having."""
        largest = max(self._bins, key=lambda k: self.parts[k].n_transitions)
        level = 0
        while self._bins[largest].is_worth_dividing(self.parts[largest], _FINER**level):
            halves, wholes = self._level(level)
            values = halves.values(theta)
            with np.errstate(invalid="ignore"):
                errors = np.abs(values - wholes.values(theta))
            if not np.nansum(errors) > self._tolerance + _ROUNDING * np.nansum(np.abs(values)):
                totals = halves.totals(theta)
                totals[halves.owner[np.isnan(errors)], 0] = np.nan
                return totals
            level += 1
        return None

    def _level(self, level: int) -> tuple[Table, Table]:
        """The halves and the whole bins, after this many refinements."""
        if level not in self._levels:
            bins = {k: b.divided(self.parts[k], _FINER**level) for k, b in self._bins.items()}
            self._levels[level] = self._halved(bins)
        return self._levels[level]

    def _halved(self, bins: dict[int, Quadrature]) -> tuple[Table, Table]:
        halves = self._table({k: each.halves for k, each in bins.items()})
        return halves, self._table({k: each.wholes for k, each in bins.items()})

    def _table(self, parts: Mapping[int, Arrays]) -> Table:
        return Table.of(self._terms, parts)

    @cached_property
    def _points(self) -> Array:
        """The test points: where a trajectory's posterior may lie, but well short of D2 ≤ 0."""
        centre, points = self.pilot.theta, self.pilot.around(_REACH * np.sqrt(len(self.parts)))
        if len(self.parts) > 1:
            moves = _HETEROGENEITY * np.diag(centre)
            points = np.vstack([points, centre + moves, centre - moves])
        for _ in range(20):
            beyond = centre + 1.25 * (points - centre)
            if (valid := np.isfinite(self.pilot.objective.values(beyond))).all():
                break
            points[~valid] = (centre + points[~valid]) / 2
        return np.vstack([centre, points[valid]])

    @cached_property
    def _steps(self) -> Table:
        return self._table({k: self._terms.transitions(part) for k, part in self.parts.items()})

    @cached_property
    def _step_constants(self) -> Array:
        return np.concatenate([self._terms.constants(part) for part in self.parts.values()])


class CallbackSums(Sums):
    """One operation, which calls the likelihood for a batch of parts at once, or else for each.

    A grid or a filter's reduction holds only near the parameters that it was made for. So the
    space of parameters is cut into `_Cells`, and each is verified when it is first entered.
    """

    def __init__(self, pilot: Pilot, parts: Sequence[Recording]) -> None:
        super().__init__(pilot, parts)
        self._has_warned = False
        self._cells = {k: _Cells(pilot, part) for k, part in self.parts.items()}
        self._widths = np.ones((self.n_parts, len(pilot.theta)))
        self._widths[list(self._cells)] = [cells.width for cells in self._cells.values()]
        by_length = sorted(self.parts, key=lambda k: self.parts[k].n_transitions, reverse=True)
        self._batches = list(map(list, batched(by_length, _AT_ONCE)))

    def graph(self, parameters: Sequence[Tensor]) -> Tensor:
        return pt.as_tensor(OnDemand(self.total, 1)(self.matrix(parameters), np.True_))

    def totals(self, theta: Array) -> Array:
        totals = np.zeros((self.n_parts, 1 + theta.shape[1]))
        with np.errstate(all="ignore"):
            solvers = self._solvers(theta)
            for batch in self._batches:
                joint = self._joint(*(solvers[k] for k in batch))
                totals[batch] = np.nan if joint is None else joint(theta[batch])
            for k in np.flatnonzero(~np.isfinite(totals).all(axis=1)).tolist():
                totals[k, 0], totals[k, 1:] = solvers[k].run(theta[k])
        return totals

    def pointwise(self, theta: Array) -> Array:
        terms = []
        for k, solver in self._solvers(theta).items():
            part, statistics = self.parts[k], solver.objective.statistics
            terms.append(self.likelihood.pointwise(self.equation, part, statistics, theta[[k]])[0])
        return np.concatenate(terms)

    @cached_property
    def _joint(self) -> Callable[..., JointEvaluator | None]:
        def of(*solvers: _Solver) -> JointEvaluator | None:
            parts = [solver.objective.statistics for solver in solvers]
            return self.likelihood.joint_evaluator(self.equation, parts)

        return lru_cache(_BATCHES_KEPT * len(self._batches))(of)

    def _solvers(self, theta: Array) -> dict[int, "_Solver"]:
        """For each part, that of the cell in which its parameters lie."""
        centre, is_scale = self.pilot.theta, _are_scales(self.pilot)
        with np.errstate(all="ignore"):
            away = np.where(is_scale, np.log(np.abs(theta / centre)), theta - centre)
            places = (np.sign(away) * np.maximum(np.frexp(away / self._widths)[1], 0)).tolist()
        is_finite, solvers = np.isfinite(away).all(axis=1), {}
        for k, cells in self._cells.items():
            solvers[k] = cells.solver_in(tuple(places[k]) if is_finite[k] else None)
            if (found := solvers[k].objective.statistics.findings) and not self._has_warned:
                self._has_warned = True
                pairs = zip(self.equation.parameters, theta[k], strict=True)
                at = ", ".join(f"{name} = {value:.3g}" for name, value in pairs)
                warn(f"At {at}, which matters only if the posterior reaches there: {found[0].text}")
        return solvers

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_joint"}


def _are_scales(pilot: Pilot) -> Array:
    equation = pilot.objective.equation
    return np.isin(equation.parameters, equation.scales) & (pilot.theta != 0)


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
    """A grid of boxes in the space of parameters, each with a solver that is accurate within it.

    Along each parameter, the distance from the pilot estimate doubles from one cell to the next.
    For a scale of the noise, that is the distance of the logarithm.
    """

    def __init__(self, pilot: Pilot, part: Recording) -> None:
        objective = pilot.objective
        self._anchor, self._is_whole = pilot, part is objective.data
        if not self._is_whole:
            objective = objective.for_part(part, pilot.theta)
        self._first = _Solver(objective)
        self._is_fixed = not objective.likelihood.adapts
        self._is_scale = _are_scales(pilot)
        share = part.n_transitions / pilot.objective.data.n_transitions
        pooled = _CENTRAL * pilot.errors / np.abs(np.where(self._is_scale, pilot.theta, 1.0))
        widest = np.where(
            self._is_scale, _WIDEST, np.maximum(_WIDEST * np.abs(pilot.theta), pooled)
        )
        self.width = np.minimum(pooled / np.sqrt(share), widest)

    def solver_in(self, cell: Cell | None) -> _Solver:
        return self._first if self._is_fixed or cell is None else self._verified(cell)

    @cached_property
    def _verified(self) -> Callable[[Cell], _Solver]:
        return lru_cache(_CELLS_KEPT)(self._verify)

    def _verify(self, cell: Cell) -> _Solver:
        """Check the reduction, and refine it if need be: for the central cell at its faces, and for
        any other at its far corner, or as near to that as the model is valid."""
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
        """The parameters at these numbers of widths from the pilot estimate."""
        away, centre = places * self.width, self._anchor.theta
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(self._is_scale, centre * np.exp(away), centre + away)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_verified"}
