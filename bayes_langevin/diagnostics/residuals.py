"""The standardised residuals of a fit, in bounded memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.likelihoods.objective import Objective

MOST = 500_000
"""Points whose residuals are held. They show a correlation of 0.005."""


@dataclass(frozen=True)
class Correlations:
    """At lags from 1, with the number of pairs at each.

    `error` comes from the scatter of the products themselves, so it holds under heavy tails and
    bursts of noise, where 1/√pairs is several times too small.
    """

    rho: Array
    error: Array
    pairs: Array

    @property
    def z(self) -> Array:
        return self.rho / self.error


@dataclass(frozen=True)
class Residuals:
    """`values` (n, readings) are independent and standard normal if the model is right. They are
    NaN where a reading is missing.

    `row` is the place of each transition in the series, so that no lag spans a gap. `source`
    is that series or a sample of it, unless they were joined from several.
    """

    values: Array
    steps: Transitions
    row: np.ndarray
    source: Recording | None = None

    @staticmethod
    def of(objective: Objective, part: Recording, theta: Array) -> "Residuals":
        equation, statistics = objective.equation, objective.statistics
        values = objective.likelihood.residuals(equation, part, statistics, theta)
        steps, rows = part.transitions(), part.transition_rows()
        if (given := np.isnan(values).all(axis=1)).any():  # as the first of a diffuse start are
            values, steps, rows = values[~given], steps[~given], rows[~given]
        return Residuals(values, steps, rows, part)

    @property
    def part(self) -> Recording:
        assert self.source is not None
        return self.source

    @cached_property
    def kept(self) -> np.ndarray:
        """The transitions of `part` that have a residual."""
        return np.searchsorted(self.part.transition_rows(), self.row)

    @cached_property
    def run(self) -> np.ndarray:
        """The trajectory of each transition, counted without those that have none."""
        breaks = np.flatnonzero(np.isnan(self.part.t))
        return np.append(0, np.cumsum(np.diff(np.searchsorted(breaks, self.row)) > 0))

    def cells(self, count: int) -> tuple[np.ndarray, Array]:
        """Each transition's cell in time, and the mean time of each cell. There are at most
        `count`, with about as many transitions in each."""
        t = self.steps.t
        borders = np.unique(np.sort(t)[np.arange(count) * len(t) // count])
        cell = np.searchsorted(borders, t, side="right") - 1
        return cell, np.bincount(cell, t) / np.bincount(cell)

    def lagged(self, i: int, lag: int) -> Array:
        """The residual of reading i so many steps before, or 0 if there is none."""
        earlier, now = np.zeros(len(self.values)), self.paired(lag)
        earlier[now] = np.nan_to_num(self.values[now - lag, i])
        return earlier

    def paired(self, lag: int) -> np.ndarray:
        """The indices of the transitions that follow `lag` others without a gap."""
        return lag + np.flatnonzero(self.row[lag:] - self.row[:-lag] == lag)

    def correlations(self, values: Array, lags: int) -> Correlations:
        """Of `values` (n,) with their own past."""
        there = np.isfinite(values)
        centred = np.where(there, values - values[there].mean(), 0) / (values[there].std() or 1.0)
        sums = np.zeros((3, lags))
        for lag in range(1, min(lags + 1, len(values))):
            paired = (self.row[lag:] - self.row[:-lag] == lag) & there[lag:] & there[:-lag]
            products = centred[lag:] * centred[:-lag] * paired
            sums[:, lag - 1] = products.sum(), products @ products, np.count_nonzero(paired)
        total, square, pairs = sums
        count = np.maximum(pairs, 1)
        return Correlations(
            total / count, np.where(square > 0, np.sqrt(square) / count, 1.0), pairs
        )


def residuals_of(result: Result, at_most: int = MOST) -> Residuals:
    """Of every transition, or of stretches spread over a longer series."""
    part = held_part(result.data, at_most)
    key = "residuals", len(part)
    return result.once(key, lambda: Residuals.of(result.objective, part, result.maximum.theta))
