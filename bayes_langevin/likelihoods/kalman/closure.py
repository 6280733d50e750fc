"""Gaussian closure: means and covariances of formulas, taking the state to be normal.

It is the divided-difference filter of second order (Nørgaard, Poulsen and Ravn, Automatica 36,
1627, 2000), a sigma-point method.

The part of a formula that is linear about the mean is treated exactly. The rest is averaged over
Gauss-Hermite points, which lie √3 standard deviations to either side along each column of the
covariance's root. That is exact for a cubic in one variable.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.tracer import Trace, Value, Values, is_zero, symmetric, where, zeros
from bayes_langevin.likelihoods.kalman.formulas import TINY

SIGMA_POINT = 3**0.5
"""Standard deviations from the mean to a point."""

SIGMA_WEIGHT = 1 / 6
"""The weight of each point. The mean itself has the rest."""


@dataclass(frozen=True)
class Normal:
    mean: Values
    covariance: Values

    def moved(self, rate: "Normal", time: Value) -> "Normal":
        return Normal(self.mean + rate.mean * time, self.covariance + rate.covariance * time)

    def part(self, size: int) -> "Normal":
        return Normal(self.mean[:size], self.covariance[:size, :size])

    def padded(self, size: int) -> "Normal":
        """With further variables that are known to be 0."""
        whole, known = Normal(zeros(size), zeros(size, size)), len(self.mean)
        whole.mean[:known] = self.mean
        whole.covariance[:known, :known] = self.covariance
        return whole

    def flat(self) -> Values:
        """The mean, then the upper triangle row by row."""
        return np.append(self.mean, self.covariance[np.triu_indices(len(self.mean))])

    @staticmethod
    def of_flat(flat: Values, size: int) -> "Normal":
        upper = zeros(size, size)
        upper[np.triu_indices(size)] = flat[size:]
        return Normal(flat[:size], symmetric(upper))


def either(condition: Value, chosen: Normal, other: Normal) -> Normal:
    return Normal(
        where(condition, chosen.mean, other.mean),
        where(condition, chosen.covariance, other.covariance),
    )


@dataclass(frozen=True)
class Moments:
    """Of k formulas: their `mean` and `variance` (k,), and `cross` (n, k) with the state."""

    mean: Values
    variance: Values
    cross: Values


def root_columns(trace: Trace, covariance: Values, variables: Sequence[int]) -> list[Values]:
    """The first columns of a Cholesky factor that takes these variables first.

    Within a Runge-Kutta step a singular covariance is not quite positive, so no entry is allowed
    to exceed its variable's standard deviation.
    """

    def root(variance: Value) -> Value:
        if is_zero(variance):
            return 0.0
        return trace.write(Op.SQRT, trace.write(Op.MAXIMUM, variance, TINY))

    columns, rest = [], covariance
    for place, j in enumerate(variables):
        if is_zero(rest[j, j]):
            continue
        column = zeros(len(rest))
        column[j] = root(rest[j, j])
        for i in set(range(len(rest))).difference(variables[: place + 1]):
            if not (is_zero(rest[i, j]) or is_zero(covariance[i, i])):
                limit = root(covariance[i, i])
                least = trace.write(Op.MAXIMUM, rest[i, j] / column[j], -limit)
                column[i] = trace.write(Op.MINIMUM, least, limit)
        columns.append(column)
        rest = symmetric(rest - np.outer(column, column))
    return columns


def moments(
    function: Callable[[Values], Values],
    slope: Values,
    state: Normal,
    columns: Sequence[Values],
    curvature: Values,
) -> Moments:
    """`slope` (k, n) is that at the mean. A `curvature` (k,) of 0 keeps only the linear part."""
    centre = function(state.mean)
    cross = state.covariance @ slope.T
    mean, variance = centre, (slope * cross.T).sum(axis=1)
    for column in columns:
        above = function(state.mean + column * SIGMA_POINT)
        below = function(state.mean - column * SIGMA_POINT)
        linear = slope @ column
        # What the formula has beyond its linear part, split by its symmetry about the mean.
        even = ((above - centre) + (below - centre)) * (curvature * SIGMA_WEIGHT)
        odd = ((above - below) / (2 * SIGMA_POINT) - linear) * curvature
        mean = mean + even
        cross = cross + np.outer(column, odd)
        variance = variance + (2 * linear + odd) * odd + 2 * even * even
    return Moments(mean, variance, cross)


def runge_kutta(rate: Callable[[Normal, Value], Normal], state: Normal, h: Value) -> Normal:
    """The change over h by the classical rule of order 4. `rate` also gets the time elapsed."""
    first = rate(state, 0.0)
    second = rate(state.moved(first, h / 2), h / 2)
    third = rate(state.moved(second, h / 2), h / 2)
    fourth = rate(state.moved(third, h), h)
    total = first.moved(fourth, 1.0).moved(second.moved(third, 1.0), 2.0)
    return Normal(total.mean * (h / 6), total.covariance * (h / 6))
