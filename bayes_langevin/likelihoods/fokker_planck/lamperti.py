"""The Lamperti transform y = ∫ dx/σ, in which the noise has unit strength, and the range of y
that a grid must cover."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import InputError
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PROBES = 65  # of the drift, in one turn of an angle


def gauss_points(edges: Array) -> tuple[Array, Array]:
    """Nodes and weights (intervals, 4) for the integral over each interval."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (_NODES + 1), half * _WEIGHTS


def extremes_of(data: Recording) -> tuple[float, float]:
    """The lowest and highest end of a step. Those of an angle may lie beyond its turn."""
    if data.circles:
        return _ends_of_steps(data)[:2]
    return data.summary.minimum[0], data.summary.maximum[0]


def _ends_of_steps(data: Recording) -> tuple[float, float, float]:
    """The lowest, the highest, and the size of the largest step."""

    def of_block(block: Block) -> Array:
        steps = block.transitions()
        ends = np.append(steps.x, steps.x + steps.dx)
        return np.array([v.max(initial=-np.inf) for v in (-ends, ends, np.abs(steps.dx))])

    low, high, largest = data.once("ends of steps", lambda: data.reduce(of_block, np.maximum))
    return -low, high, largest


@dataclass(frozen=True)
class Circle:
    """One turn of an angle: its `length` in y, and the `fastest` drift in y on it.

    `has_rest` if the drift changes sign, and `has_small_steps` if none is near half a turn.
    """

    length: float
    fastest: float
    has_rest: bool
    has_small_steps: bool

    @staticmethod
    def of(data: Recording, x: Array, y: Array, log_weight: Array) -> "Circle | None":
        """None if the variable is no angle, or if its noise vanishes somewhere on the way round."""
        if not (period := data.circles.period()):
            return None
        low, high, largest = _ends_of_steps(data)
        if x[0] > low - period / 2 or x[-1] < max(high, low + period) + period / 2:
            return None
        start, stop = np.interp([low, low + period], x, y)
        probes = np.linspace(start, stop, _PROBES)
        drift = np.diff(np.interp(probes, y, log_weight)) / (2 * np.diff(probes))
        has_rest = bool(drift.min() < 0 < drift.max())
        return Circle(stop - start, np.abs(drift).max(), has_rest, largest < period / 4)


@dataclass(frozen=True)
class Axis:
    """For one parameter vector. `y` is a fine mesh, with `log_weight` = 2∫(drift in y) dy on it.

    The data lie between the indices `first` and `last`. The mesh ends at the domain, or where the
    model stops making sense. `rate` is the steepest slope of the drift in y within the data.
    """

    equation: Equation
    theta: Array
    y: Array
    to_x: CubicHermiteSpline
    log_weight: Array
    first: int
    last: int
    rate: float
    circle: Circle | None = None

    @staticmethod
    def of(equation: Equation, data: Recording, theta: Array) -> "Axis":
        (low, high), period = extremes_of(data), data.circles.period()
        x = _mesh_of_turns(low, high, period) if period else _mesh(low, high, *equation.domain)
        points, weights = gauss_points(x)
        drift, diffusion = (
            c[0].reshape(-1, 5)
            for c in curves(equation, np.column_stack([x[:-1], points]).ravel(), theta[None])
        )
        invalid = np.flatnonzero(~((diffusion > 0) & np.isfinite(drift + diffusion)).all(axis=1))
        first, last = np.searchsorted(x, [low, high])
        if (within := invalid[(invalid >= first) & (invalid < last)]).size:
            raise InputError(
                "The data lie outside the model's domain: the diffusion is not positive, or a "
                f"formula undefined, at x = {x[within[0]]:g}. Mark such values as missing."
            )
        start, stop = (
            invalid[invalid < first].max(initial=-1) + 1,
            invalid[invalid >= last].min(initial=len(x) - 1),
        )
        x, drift, diffusion, weights = (
            x[start : stop + 1],
            drift[start:stop],
            diffusion[start:stop],
            weights[start:stop],
        )
        sigma = np.sqrt(2 * np.append(diffusion[:, 0], diffusion[-1, -1]))
        first, last = first - start, last - start

        def integral(values: Array) -> Array:
            """From the lowest datum outward, so that a huge far part costs no digits."""
            parts = (values[:, 1:] * weights).sum(axis=1)
            return np.concatenate(
                [-np.cumsum(parts[:first][::-1])[::-1], [0], np.cumsum(parts[first:])]
            )

        y, log_weight = (
            integral(1 / np.sqrt(2 * diffusion)),
            integral(drift / diffusion) - np.log(sigma),
        )
        distinct = np.diff(y, prepend=-np.inf) > 1e-12 * y[last]
        first, last = np.cumsum(distinct)[[first, last]] - 1
        y, x, sigma, log_weight = y[distinct], x[distinct], sigma[distinct], log_weight[distinct]
        probes = np.linspace(y[first], y[last], _PROBES if period else 17)
        rate = np.abs(np.diff(np.interp(probes, y, log_weight), 2)).max() / (
            2 * (probes[1] - probes[0]) ** 2
        )
        to_x, circle = CubicHermiteSpline(y, x, sigma), Circle.of(data, x, y, log_weight)
        return Axis(equation, theta, y, to_x, log_weight, first, last, rate, circle)

    @property
    def span(self) -> float:
        """The width of the data."""
        return self.y[self.last] - self.y[self.first]

    @property
    def longest_substep(self) -> float:
        """On a circle, one in which neither the noise nor the drift gets far round."""
        if (circle := self.circle) is None:
            return np.inf
        return min((circle.length / 8) ** 2, circle.length / 4 / max(circle.fastest, 1e-300))

    def sigma(self, x: Array) -> Array:
        return np.sqrt(2 * curves(self.equation, x.ravel(), self.theta[None])[1][0]).reshape(
            x.shape
        )

    def ends(self, reach: float, depth: float) -> list[tuple[float, bool]]:
        """The lowest and highest y that paths between the data need, and whether each is a wall.

        They stray by at most `reach`, and not where their weight has fallen by `depth`.
        """
        found = []
        for side, edge in ((-1, self.first), (1, self.last)):
            y, weight = self.y[edge::side], self.log_weight[edge::side]
            far = (np.abs(y - y[0]) >= reach) | (weight < weight[0] - depth)
            found.append((y[far.argmax()], False) if far.any() else (y[-1], self.circle is None))
        return found


def _mesh_of_turns(low: float, high: float, period: float) -> Array:
    """Even over the data, and over whole turns to either side."""
    turns = low + period * np.linspace(-1, 3, 4097)
    return np.union1d(np.linspace(low, high, 513), turns)


def _mesh(low: float, high: float, floor: float, ceiling: float) -> Array:
    """Even over the data, and geometric away from them and toward each place where σ may vanish."""
    width, outward = high - low, np.geomspace(1e-3, 1e6, 500)
    parts = [np.linspace(low, high, 513), low - width * outward, high + width * outward]
    for anchor in {floor, ceiling, 0.0} - {-np.inf, np.inf}:
        if not low < anchor < high:
            near, far = sorted([abs(anchor - low), abs(anchor - high)])
            distances = np.exp(np.arange(np.log(near or far) - 28, np.log(far), 0.05))
            parts += [anchor + distances * (1 if anchor <= low else -1), np.array([anchor])]
    x = np.unique(np.concatenate(parts))
    return x[(x >= floor) & (x <= ceiling)]
