"""The likelihood along one parameter with the others held, and the paper's ν(R) (section III).

ν(R) is the share of ∫ exp(L) dθ that lies in the interval around the estimate where L ≥ L̂ + R.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import gammaincinv

from bayes_langevin._types import Array
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.optimize.maximum import Maximum

DEPTH = 25.0
"""A slice ends at a bound, where D2 stops being positive, or where L has fallen this far."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # for exp(L) between two knots
_LADDER = np.concatenate([[0.7, 1.4, 2.1, 3, 4, 5.5], 7.5 * 1.5 ** np.arange(200)])
"""Standard errors from the estimate, at which a slice is first evaluated."""

_RUNGS = 7  # of the ladder at a time, which reach the end of a Gaussian slice


def wilks_offset(level: float, dimensions: int = 1) -> float:
    """R = -χ²/2 at this level."""
    return -float(gammaincinv(dimensions / 2, level))


class Slice:
    """L - L̂ as a spline, refined until it matches the function wherever that matters.

    `function` takes an array of values. `unit` is a rough standard error.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        centre: float,
        unit: float,
        bounds: tuple[float, float],
        depth: float = DEPTH,
        tolerance: float = 1e-6,
    ) -> None:
        self.centre, self.unit, self.bounds = centre, unit, bounds
        self._reach = [(bound - centre) / unit for bound in bounds]
        ladders = [np.append(np.sign(r) * _LADDER[0.99 * abs(r) > _LADDER], r) for r in self._reach]
        ladders = [ladder if abs(ladder[-1]) >= 1e-9 else ladder[:0] for ladder in ladders]
        # One call for all that is needed first, since a call may cost more than its values.
        firsts = [np.clip(centre + unit * ladder[:_RUNGS], *bounds) for ladder in ladders]
        values = function(np.concatenate([centre + unit * 1e-5 * np.arange(6), *firsts]))
        close, *sides = np.split(values, [6, 6 + len(firsts[0])])
        top = close[0]
        # Third differences of points so close are round-off, below which no spline can get.
        round_off = np.abs(np.diff(close, 3)).max() if close.min() > -np.inf else 0
        self._function = lambda s: function(np.clip(centre + unit * s, *bounds)) - top
        left, right = (
            self._walk(ladder, side - top, depth)
            for ladder, side in zip(ladders, sides, strict=True)
        )
        s, fall = np.hstack([left[:, ::-1], [[0.0], [0.0]], right])
        self._refine(s, fall, max(tolerance, round_off))
        knots = self._spline.x
        self._mass = np.append(0, np.cumsum(self._integral(knots[:-1], knots[1:])))

    @staticmethod
    def through(maximum: Maximum, objective: Objective, i: int, depth: float = DEPTH) -> "Slice":
        def function(values: Array) -> Array:
            theta = np.tile(maximum.theta, (len(values), 1))
            theta[:, i] = values
            return objective.values(theta)

        bounds = maximum.lower[i], maximum.upper[i]
        tolerance = 1e-4 if objective.likelihood.is_costly else 1e-6
        return Slice(function, maximum.theta[i], maximum.slice_errors[i], bounds, depth, tolerance)

    def _walk(self, ladder: Array, falls: Array, depth: float) -> Array:
        """Places and values (2, n) outward from the centre, to the end of the slice. `falls` are
        the values at the first places of the ladder."""
        found = [(0.0, 0.0)]
        for first in range(0, len(ladder), _RUNGS):
            places = ladder[first : first + _RUNGS]
            for place, fall in zip(places, self._function(places) if first else falls, strict=True):
                if not fall > -2 * depth:
                    return (
                        np.array(found[1:] + self._edge(*found[-1], place, depth)).reshape(-1, 2).T
                    )
                found.append((place, fall))
                if fall < -depth - np.log1p(abs(place)) / 2:
                    return np.array(found[1:]).T
        return np.array(found[1:]).reshape(-1, 2).T

    def _edge(
        self, inner: float, fall: float, outer: float, depth: float
    ) -> list[tuple[float, float]]:
        """Close in on a cliff, until what lies beyond the last place is negligible."""
        found = []
        while fall > -depth and abs(outer - inner) > 1e-9 * max(abs(inner), 1):
            middle = (inner + outer) / 2
            [value] = self._function(np.array([middle]))
            if value > -2 * depth:
                inner, fall = middle, value
                found.append((inner, fall))
            else:
                outer = middle
        return found

    def _refine(self, s: Array, fall: Array, tolerance: float) -> None:
        """Halve each gap between knots until the spline predicts L at its middle."""
        untested = np.ones(len(s) - 1, dtype=bool)
        for _ in range(14):
            middle = ((s[:-1] + s[1:]) / 2)[untested]
            actual = np.maximum(self._function(middle), fall.min() - DEPTH)
            guess = CubicSpline(s, fall)(middle)
            weight = np.exp(np.clip(np.maximum(actual, guess) + 3, -7, 0))
            weight *= np.minimum(4 * np.diff(s)[untested], 1) ** 2  # a narrow gap holds little
            wrong = np.abs(actual - guess) * weight > 8 * tolerance  # halving gains 16
            order = np.argsort(np.append(s, middle))
            wrong = np.append(np.zeros(len(s), dtype=bool), wrong)[order]
            s, fall = np.append(s, middle)[order], np.append(fall, actual)[order]
            untested = (wrong[:-1] | wrong[1:]) & (np.diff(s) > 1e-8)
            if not untested.any() or len(s) > 1000:
                break
        self._spline, self._fall = CubicSpline(s, fall), fall

    def _integral(self, start: Array | float, stop: Array | float) -> Array:
        half = np.asarray(stop - start) / 2
        values = self._spline((start + half)[..., None] + half[..., None] * _NODES)
        return half * (np.exp(np.minimum(values, self._fall.max() + 1)) @ _WEIGHTS)

    def _share_below(self, s: float) -> float:
        knots = self._spline.x
        i = min(int(np.searchsorted(knots, s, side="right")) - 1, len(knots) - 2)
        return float((self._mass[i] + self._integral(knots[i], s)) / self._mass[-1])

    def _crossings(self, offset: float) -> list[float]:
        """Where L first falls to the offset on either side, or else the end of the slice."""
        knots, below = self._spline.x, self._fall < offset
        left, right = np.flatnonzero(below & (knots < 0)), np.flatnonzero(below & (knots > 0))

        def root(i: int) -> float:
            (a, b, c, d), width = self._spline.c[:, i].tolist(), knots[i + 1] - knots[i]

            def excess(h: float) -> float:
                return (((a * h + b) * h + c) * h + d if h < width else self._fall[i + 1]) - offset

            return knots[i] + brentq(excess, 0, width, xtol=1e-13)

        return [
            root(left[-1]) if len(left) else knots[0],
            root(right[0] - 1) if len(right) else knots[-1],
        ]

    def ends(self, offset: float) -> tuple[Array, np.ndarray]:
        """The two ends of the interval, and whether each is cut short by the domain."""
        places = np.array(self._crossings(offset))
        on_bound = np.isclose(places, self._reach, rtol=1e-12, atol=1e-9)
        values = np.where(on_bound, self.bounds, self.centre + self.unit * places)
        return values, places == self._spline.x[[0, -1]]

    def nu(self, offset: float) -> float:
        low, high = self._crossings(offset)
        return self._share_below(high) - self._share_below(low)

    def share(self, low: float, high: float) -> float:
        """The share of the integral between two values of the parameter."""
        places = np.clip(
            (np.array([low, high]) - self.centre) / self.unit, *self._spline.x[[0, -1]]
        )
        return self._share_below(places[1]) - self._share_below(places[0])

    def offset_for(self, level: float) -> float:
        """The R at which ν is the level."""
        return brentq(lambda offset: self.nu(offset) - level, self._fall.min() - 1, 0, xtol=1e-10)

    def values(self, theta: Array) -> Array:
        """L - L̂ at values of the parameter; -inf beyond the ends of the slice."""
        s, knots = (theta - self.centre) / self.unit, self._spline.x
        return np.where((s >= knots[0] - 1e-9) & (s <= knots[-1] + 1e-9), self._spline(s), -np.inf)
