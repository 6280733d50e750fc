"""The likelihoods that are sums over rows, as one plain graph for any number of trajectories."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays, Tensor
from bayes_langevin.bayes.variable.anchor import Anchor
from bayes_langevin.bayes.variable.callbacks import OnDemand
from bayes_langevin.bayes.variable.sums import Sums
from bayes_langevin.data.recording import Recording
from bayes_langevin.likelihoods.row_terms import Quadrature, RowTerms, Table

TOLERANCE = 0.02
"""In L, between the bins and their halves, whose own error is then about 0.001. For several
trajectories it grows as the root of their number, as independent errors do."""

_MARGIN = 4  # by which the bins beat the tolerance at the points that they are made for
_REACH = 6.0  # standard errors of one trajectory, to those points
_UNLIKE = 0.5  # the share of a parameter by which trajectories may well differ
_ROUNDING = 1e-10  # of L
_FINER = 4  # times as many bins, in each further attempt at far parameters


class Stacked(Sums):
    """Rows that are exact at any parameters are just summed. Weighted nodes are checked in every
    evaluation, and where they fail, finer ones or the transitions themselves take over."""

    def __init__(self, anchor: Anchor, parts: Sequence[Recording], terms: RowTerms) -> None:
        super().__init__(anchor, parts)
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
        """Where the posterior of a trajectory may lie, but well short of where D2 fails."""
        centre, points = self.anchor.theta, self.anchor.around(_REACH * np.sqrt(len(self.parts)))
        if len(self.parts) > 1:
            moves = _UNLIKE * np.diag(centre)
            points = np.vstack([points, centre + moves, centre - moves])
        for _ in range(20):
            beyond = centre + 1.25 * (points - centre)
            if (valid := np.isfinite(self.anchor.objective.values(beyond))).all():
                break
            points[~valid] = (centre + points[~valid]) / 2
        return np.vstack([centre, points[valid]])

    @cached_property
    def _steps(self) -> Table:
        return self._table({k: self._terms.transitions(part) for k, part in self.parts.items()})

    @cached_property
    def _step_constants(self) -> Array:
        return np.concatenate([self._terms.constants(part) for part in self.parts.values()])
