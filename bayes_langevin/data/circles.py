"""Columns that are angles: the branch cut of each, and the shortest way round its circle."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array

_SLACK = 1e-3  # of a period: printed with three digits, π lies this far beyond the branch cut


@dataclass(frozen=True)
class Circles:
    """By column: the period, or 0 if it is no angle, and the lowest value of its principal range.

    Arrays have the columns along their last axis. Without angles they come back untouched.
    """

    periods: tuple[float, ...] = ()
    starts: tuple[float, ...] = ()

    @staticmethod
    def customary(periods: Sequence[float]) -> "Circles":
        return Circles(tuple(periods), tuple(map(_customary_start, periods)))

    @staticmethod
    def holding(periods: Sequence[float], lowest: Array, highest: Array) -> "Circles":
        """With the range that values between these extremes were wrapped to, if there is one."""
        return Circles(tuple(periods), tuple(map(_start_below, periods, lowest, highest)))

    def __bool__(self) -> bool:
        return any(self.periods)

    def period(self, column: int = 0) -> float:
        return self.periods[column] if self else 0.0

    def _angles(self) -> Iterator[tuple[int, float]]:
        return ((column, period) for column, period in enumerate(self.periods) if period)

    def wrap(self, x: Array) -> Array:
        """The principal values."""
        wrapped = np.array(x, dtype=float) if self else x
        for i, period in self._angles():
            wrapped[..., i] -= period * np.floor((x[..., i] - self.starts[i]) / period)
        return wrapped

    def shortest(self, dx: Array) -> Array:
        """The differences, taken the shortest way round."""
        short = np.array(dx, dtype=float) if self else dx
        for i, period in self._angles():
            short[..., i] -= period * np.rint(dx[..., i] / period)
        return short

    def mean(self, x: Array) -> Array:
        """Of the rows of `x` (n, d). That of an angle is the circular mean."""
        mean = x.mean(axis=0)
        for i, period in self._angles():
            mean[i] = np.angle(np.exp(2j * np.pi * x[:, i] / period).sum()) * period / (2 * np.pi)
        return self.wrap(mean)

    def centred(self, x: Array) -> Array:
        """The rows of `x` (n, d) less their mean."""
        return self.shortest(x - self.mean(x))


NO_CIRCLES = Circles()


def _customary_start(period: float) -> float:
    """Radians run from -π; degrees, hours and the like from 0."""
    return -period / 2 if math.isclose(period, 2 * math.pi, rel_tol=_SLACK) else 0.0


def _start_below(period: float, lowest: float, highest: float) -> float:
    slack = _SLACK * period
    for start in (_customary_start(period), 0.0, -period / 2):
        if start - slack <= lowest and highest <= start + period + slack:
            return start
    if highest - lowest <= period:
        return float(lowest + highest - period) / 2
    return _customary_start(period)
