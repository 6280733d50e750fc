"""The waves (sines and cosines) of an equation, and their frequency and phase parameters.

Those are recognised by what they do to the argument, so 2*pi*x/L, k*(x - x0) and w*t + phi are all
alike. `PeriodicTerms` sets them to a wanted frequency, and brings them to a normal form. A `place`
has one coordinate for each variable and a last one for the time, and an `axis` is one of those.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.model import graph
from bayes_langevin.model.equation import Equation
from bayes_langevin.optimize.initial_values.periodogram_peaks import (
    PeriodogramPeak,
    highest_frequency,
)

DECADES = 10.0 ** np.arange(-30, 30.1, 0.5)
"""Wide enough for SI units, from atoms to stars."""

_PERIODIC = ("sin", "cos", "tan")
_ROUND_OFF = 1e-9  # in an argument of order 1

_TURN = 2 * np.pi
_SETTINGS = 6  # of a phase round the circle: the nearest is within 30°, and has 3/4 of the gain
_BISECTIONS = 50  # from half a decade down to round-off
_SYMMETRY_ROWS = 50  # at random, since every twelfth month would show no season
_SAME = 1e-6  # of the largest value: curves that differ by the round-off of a large argument


@dataclass(frozen=True)
class FrequencyParameter:
    """It sets the frequency of a `wave` along an axis. Of several waves, the slowest is named."""

    parameter: int
    wave: int
    axis: int
    in_drift: bool
    in_noise: bool

    def among(self, peaks: list[PeriodogramPeak]) -> list[PeriodogramPeak]:
        """The peaks along its axis, and in the part of the equation that has it."""
        along = [peak for peak in peaks if peak.axis == self.axis]
        return [r for r in along if (self.in_drift if r.in_drift else self.in_noise)]


@dataclass(frozen=True)
class PhaseParameter:
    """A parameter that adds to the argument of a wave. In k*(x - x0) it `shifts` an axis."""

    parameter: int
    wave: int
    shifts: int | None


@dataclass(frozen=True)
class Waves:
    """`amplitudes` are the other parameters of the terms with a wave, the nearest to it first."""

    function: Callable[..., list[Array]] | None = None
    frequencies: tuple[FrequencyParameter, ...] = ()
    phases: tuple[PhaseParameter, ...] = ()
    amplitudes: tuple[int, ...] = ()

    @property
    def parameters(self) -> list[int]:
        return [f.parameter for f in self.frequencies] + [p.parameter for p in self.phases]

    def arguments(self, place: Array, theta: Array) -> Array:
        """Of every wave (k, waves), at one place, for parameter vectors (k, m)."""
        assert self.function is not None
        places = np.repeat(place[:, None], len(theta), axis=1)
        return np.column_stack(self.function(*places, *theta.T))


@lru_cache(maxsize=256)
def waves_of(equation: Equation) -> Waves:
    """Only the waves that run along an axis and have a parameter in their argument."""
    if not any(name in str(term) or not term.text for term in equation.terms for name in _PERIODIC):
        return Waves()
    axes = {name: pt.dvector(name) for name in (*equation.variables, "t")}
    parameters = {name: pt.dvector(name) for name in equation.parameters}
    held = dict.fromkeys(equation.drivers, graph.number(1))  # no period is sought along an input
    terms = [term.build(axes | parameters | held) for term in equation.terms]
    symbols = list(parameters.values())
    nodes = [
        node
        for node in _periodic_nodes(terms)
        if graph.depends_on(node, axes.values()) and graph.depends_on(node, symbols)
    ]
    if not nodes:
        return Waves()
    arguments = [node.owner.inputs[0] for node in nodes]
    waves = Waves(compile_quickly([*axes.values(), *symbols], arguments))
    waves = _with_parameters(equation, waves)
    nearest = [symbol for term in terms for symbol in _outward_from(nodes, term, symbols)]
    order = (symbols.index(symbol) for symbol in dict.fromkeys(nearest))
    return replace(waves, amplitudes=tuple(i for i in order if i not in waves.parameters))


def _periodic_nodes(terms: list[Tensor]) -> list[Tensor]:
    nodes = (node for node in ancestors(terms) if isinstance(node, pt.TensorVariable))
    return [node for node in nodes if node.owner and graph.operation(node) in _PERIODIC]


def _outward_from(waves: list[Tensor], node: Tensor, symbols: list[Tensor]) -> Iterator[Tensor]:
    """The symbols met on the way from the waves out to the node, with repeats."""
    if node.owner and graph.depends_on(node, waves):
        for part in node.owner.inputs:
            yield from _outward_from(waves, part, symbols)
        yield from (symbol for symbol in symbols if graph.depends_on(node, [symbol]))


def _with_parameters(equation: Equation, waves: Waves) -> Waves:
    """Raise each parameter by 1 from values with no special meaning, and see what changes."""
    random = np.random.default_rng(0)
    place = random.uniform(1, 2, equation.dimension + 1)
    m = len(equation.parameters)
    theta = random.uniform(1, 2, m) + np.vstack([np.zeros(m), np.eye(m)])
    here = waves.arguments(place, theta)
    slopes = np.array([waves.arguments(place + step, theta) - here for step in np.eye(len(place))])
    in_drift = {name for term in equation.drift for name in term.names}
    in_noise = {name for _, _, term in equation.noise for name in term.names}
    frequencies, phases = [], []
    for i, name in enumerate(equation.parameters):
        change = here[1 + i] - here[0]
        speeds_up = np.abs(slopes[:, 1 + i] - slopes[:, 0]) > _ROUND_OFF
        if speeds_up.any():
            axis = int(speeds_up.any(axis=1).argmax())
            wave = int(np.where(speeds_up[axis], np.abs(slopes[axis, 0]), np.inf).argmin())
            frequencies.append(
                FrequencyParameter(i, wave, axis, name in in_drift, name in in_noise)
            )
        elif (moves := np.abs(change) > _ROUND_OFF).any():
            wave = int(np.where(moves, np.abs(change), np.inf).argmin())
            like = np.isclose(np.abs(slopes[:, 0, wave]), abs(change[wave]), rtol=_ROUND_OFF)
            phases.append(PhaseParameter(i, wave, int(like.argmax()) if like.any() else None))
    return replace(waves, frequencies=tuple(frequencies), phases=tuple(phases))


@dataclass(frozen=True)
class PeriodicTerms:
    """The waves of an equation over the places from `low` to `high` that the data reach."""

    equation: Equation
    data: Recording
    rows: Rows
    low: Array
    high: Array

    @staticmethod
    def of(equation: Equation, data: Recording, rows: Rows) -> "PeriodicTerms":
        places = np.column_stack([rows.x, rows.t])
        return PeriodicTerms(equation, data, rows, places.min(axis=0), places.max(axis=0))

    @property
    def waves(self) -> Waves:
        return waves_of(self.equation)

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    def frequency(self, theta: Array, omega: FrequencyParameter) -> Array:
        """Cycles for each unit of the axis, with their sign, for parameter vectors (k, m)."""
        ends = np.tile(self.middle, (2, 1))
        ends[:, omega.axis] = self.low[omega.axis], self.high[omega.axis]
        first, last = (self.waves.arguments(end, theta)[:, omega.wave] for end in ends)
        with np.errstate(all="ignore"):
            return (last - first) / (_TURN * self._span(omega))

    def is_aliased(self, theta: Array, omega: FrequencyParameter) -> np.ndarray:
        """Whether the data cannot resolve the wave."""
        return ~(np.abs(self.frequency(theta, omega)) <= highest_frequency(self.data, omega.axis))

    def at_frequency(
        self, theta: Array, omega: FrequencyParameter, frequency: float, lower: Array, upper: Array
    ) -> Array:
        """Copies of `theta` at this frequency and several phases; none if the bounds forbid it."""
        phases = [phase for phase in self.waves.phases if phase.wave == omega.wave]
        phases = [phase for phase in phases if lower[phase.parameter] < upper[phase.parameter]]
        if phases:
            trials = self._at_frequencies(theta, omega, np.array([frequency]), lower, upper)
            return self.at_each_phase(trials, phases[0], lower, upper)
        # The frequency has to set the phase too.
        shifts = np.linspace(-0.5, 0.5, _SETTINGS + 1) * self._fringe(omega)
        return self._at_frequencies(theta, omega, frequency + shifts, lower, upper)

    def at_next_maxima(
        self, theta: Array, omega: FrequencyParameter, lower: Array, upper: Array
    ) -> Array:
        """Without a free phase, L has maxima close beside this one if the data are far from 0."""
        if any(phase.wave == omega.wave for phase in self.waves.phases):
            return np.zeros((0, len(theta)))
        here = np.abs(self.frequency(theta[None], omega))
        others = here + np.array([-1, -0.5, 0.5, 1]) * self._fringe(omega)
        return self._at_frequencies(theta, omega, others, lower, upper)

    def at_each_phase(
        self, theta: Array, phase: PhaseParameter, lower: Array, upper: Array
    ) -> Array:
        """Each of the parameter vectors (k, m) at evenly spaced settings of a phase."""
        i = phase.parameter
        trials = np.repeat(theta, _SETTINGS, axis=0)
        shares = np.tile(np.arange(_SETTINGS) / _SETTINGS, len(theta))
        trials[:, i] = self._origin(phase)
        period = self._period(trials, phase)
        trials[:, i] = self._wrapped(trials[:, i] + shares * period, period, phase, lower, upper)
        return trials.clip(lower, upper)

    def normal_form(self, theta: Array, lower: Array, upper: Array) -> Array:
        """The same D1 and D2 with positive frequencies and amplitudes, and phases nearest to 0."""
        for i in (*(omega.parameter for omega in self.waves.frequencies), *self.waves.amplitudes):
            if theta[i] < 0:
                others = self._made_positive(theta, i, lower, upper)
                theta = next((other for other in others if self._same(theta, other)), theta)
        for phase in self.waves.phases:
            i, other = phase.parameter, theta.copy()
            other[i] = self._wrapped(
                theta[i], self._period(theta[None], phase)[0], phase, lower, upper
            )
            if (
                other[i] != theta[i]
                and lower[i] <= other[i] <= upper[i]
                and self._same(theta, other)
            ):
                theta = other
        return theta

    def _made_positive(self, theta: Array, i: int, lower: Array, upper: Array) -> Iterator[Array]:
        """With one sign changed, and the changes of an amplitude or a phase that may undo that."""
        turned = np.where(np.arange(len(theta)) == i, -theta, theta)
        trials = [turned]
        if i not in self.waves.amplitudes:
            trials += [
                np.where(np.arange(len(theta)) == j, -turned, turned) for j in self.waves.amplitudes
            ]
        for phase in self.waves.phases:
            j, half = phase.parameter, self._period(turned[None], phase)[0] / 2
            for value in (theta[j] + half, half - theta[j], -theta[j]):
                trials.append(turned.copy())
                trials[-1][j] = self._wrapped(value, 2 * half, phase, lower, upper)
        return (trial for trial in trials if ((lower <= trial) & (trial <= upper)).all())

    def _span(self, omega: FrequencyParameter) -> float:
        return float(self.high[omega.axis] - self.low[omega.axis]) or 1.0

    def _fringe(self, omega: FrequencyParameter) -> float:
        """The change of frequency that adds a cycle at the data, or half the width of a peak."""
        return 1 / max(abs(self.middle[omega.axis]), 2 * self._span(omega))

    def _at_frequencies(
        self,
        theta: Array,
        omega: FrequencyParameter,
        frequencies: Array,
        lower: Array,
        upper: Array,
    ) -> Array:
        """By bisection, from the first half decade that holds it. Positive values come first."""
        i = omega.parameter

        def having(values: Array) -> Array:
            return np.where(np.arange(len(theta)) == i, values[:, None], theta)

        def speed(values: Array) -> Array:
            return np.abs(self.frequency(having(values), omega))

        grid = np.array([DECADES, -DECADES]).clip(lower[i], upper[i])
        above = speed(grid.ravel()).reshape(grid.shape) > frequencies[:, None, None]
        crossings = (above[..., :-1] != above[..., 1:]).reshape(len(frequencies), grid[:, 1:].size)
        found = crossings.any(axis=1)
        wanted, first = frequencies[found], crossings[found].argmax(axis=1)
        near, far = grid[:, :-1].ravel()[first], grid[:, 1:].ravel()[first]
        near_is_above = speed(near) > wanted
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            like_near = (speed(middle) > wanted) == near_is_above
            near, far = np.where(like_near, middle, near), np.where(like_near, far, middle)
        return having(near)

    def _origin(self, phase: PhaseParameter) -> float:
        """0, or for a shift such as t0 the place in the data that is nearest to 0."""
        axis = phase.shifts
        return 0.0 if axis is None else float(np.clip(0, self.low[axis], self.high[axis]))

    def _period(self, theta: Array, phase: PhaseParameter) -> Array:
        """The change in the parameter that adds a cycle."""
        axis = phase.shifts
        step = 1.0 if axis is None else (self.high[axis] - self.low[axis] or 1.0)
        moved = theta + step * (np.arange(theta.shape[1]) == phase.parameter)
        before, after = (
            self.waves.arguments(self.middle, p)[:, phase.wave] for p in (theta, moved)
        )
        with np.errstate(all="ignore"):
            period = _TURN * step / np.abs(after - before)
        return np.where(np.isfinite(period) & (period > 0), period, step)

    def _wrapped(
        self, value: Array, period: Array, phase: PhaseParameter, lower: Array, upper: Array
    ) -> Array:
        """By whole periods, as near to the origin as the bounds allow."""
        low, high = lower[phase.parameter], upper[phase.parameter]
        centre = np.clip(self._origin(phase), low + period / 2, high - period / 2)
        if np.isfinite(high - low):
            centre = np.where(high - low < period, (low + high) / 2, centre)
        return value - period * np.rint((value - centre) / period)

    def _same(self, theta: Array, other: Array) -> bool:
        few = self.rows[np.random.default_rng(0).integers(len(self.rows.x), size=_SYMMETRY_ROWS)]
        curves = self.equation.evaluate(few.x, few.drive, np.array([theta, other]))
        return all(np.abs(a - b).max() <= _SAME * np.abs(a).max() for a, b in curves)
