"""Setting the waves of an equation to a rhythm of the data, and reducing their phases."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.model.equation import Equation
from bayes_langevin.optimize.rhythms import highest_frequency
from bayes_langevin.optimize.trial_values import DECADES
from bayes_langevin.optimize.waves import Frequency, Phase, Waves, waves_of

_TURN = 2 * np.pi
_SETTINGS = 6  # of a phase round the circle: the nearest is within 30°, and has 3/4 of the gain
_BISECTIONS = 50  # from half a decade down to round-off
_SYMMETRY_ROWS = 50  # a change that matters shows at nearly every row
_SAME = 1e-6  # of the largest value: curves that differ by the round-off of a large argument


@dataclass(frozen=True)
class Tuner:
    """The waves of an equation over the places from `low` to `high` that the data reach."""

    equation: Equation
    data: Recording
    rows: Rows
    low: Array
    high: Array

    @staticmethod
    def of(equation: Equation, data: Recording, rows: Rows) -> "Tuner":
        places = np.column_stack([rows.x, rows.t])
        return Tuner(equation, data, rows, places.min(axis=0), places.max(axis=0))

    @property
    def waves(self) -> Waves:
        return waves_of(self.equation)

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    def frequency(self, theta: Array, dial: Frequency) -> Array:
        """Turns for each unit of the axis, with their sign, for parameter vectors (k, m)."""
        ends = np.tile(self.middle, (2, 1))
        ends[:, dial.axis] = self.low[dial.axis], self.high[dial.axis]
        first, last = (self.waves.arguments(end, theta)[:, dial.wave] for end in ends)
        with np.errstate(all="ignore"):
            return (last - first) / (_TURN * self._span(dial))

    def too_fast(self, theta: Array, dial: Frequency) -> np.ndarray:
        """Whether the data cannot resolve the wave."""
        return ~(np.abs(self.frequency(theta, dial)) <= highest_frequency(self.data, dial.axis))

    def tuned(
        self, theta: Array, dial: Frequency, frequency: float, lower: Array, upper: Array
    ) -> Array:
        """Copies of `theta` at this frequency and several phases; none if the bounds forbid it."""
        phases = [phase for phase in self.waves.phases if phase.wave == dial.wave]
        phases = [phase for phase in phases if lower[phase.parameter] < upper[phase.parameter]]
        if phases:
            trials = self._at_frequencies(theta, dial, np.array([frequency]), lower, upper)
            return self.round_the_circle(trials, phases[0], lower, upper)
        # The frequency has to set the phase too.
        shifts = np.linspace(-0.5, 0.5, _SETTINGS + 1) * self._fringe(dial)
        return self._at_frequencies(theta, dial, frequency + shifts, lower, upper)

    def beside(self, theta: Array, dial: Frequency, lower: Array, upper: Array) -> Array:
        """The next peaks of a wave with no free phase, which crowd if the data are far from 0."""
        if any(phase.wave == dial.wave for phase in self.waves.phases):
            return np.zeros((0, len(theta)))
        here = np.abs(self.frequency(theta[None], dial))
        others = here + np.array([-1, -0.5, 0.5, 1]) * self._fringe(dial)
        return self._at_frequencies(theta, dial, others, lower, upper)

    def round_the_circle(self, theta: Array, phase: Phase, lower: Array, upper: Array) -> Array:
        """Each of the parameter vectors (k, m) at evenly spaced settings of a phase."""
        i = phase.parameter
        trials = np.repeat(theta, _SETTINGS, axis=0)
        shares = np.tile(np.arange(_SETTINGS) / _SETTINGS, len(theta))
        trials[:, i] = self._origin(phase)
        period = self._period(trials, phase)
        trials[:, i] = self._wrapped(trials[:, i] + shares * period, period, phase, lower, upper)
        return trials.clip(lower, upper)

    def reduced(self, theta: Array, lower: Array, upper: Array) -> Array:
        """The same D1 and D2 with positive frequencies and amplitudes, and phases nearest to 0."""
        for i in (*(dial.parameter for dial in self.waves.frequencies), *self.waves.amplitudes):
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

    def _span(self, dial: Frequency) -> float:
        return float(self.high[dial.axis] - self.low[dial.axis]) or 1.0

    def _fringe(self, dial: Frequency) -> float:
        """The change of frequency that adds a turn at the data, or half the width of a peak."""
        return 1 / max(abs(self.middle[dial.axis]), 2 * self._span(dial))

    def _at_frequencies(
        self, theta: Array, dial: Frequency, frequencies: Array, lower: Array, upper: Array
    ) -> Array:
        """By bisection, from the first half decade that holds it. Positive values come first."""
        i = dial.parameter

        def having(values: Array) -> Array:
            return np.where(np.arange(len(theta)) == i, values[:, None], theta)

        def speed(values: Array) -> Array:
            return np.abs(self.frequency(having(values), dial))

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

    def _origin(self, phase: Phase) -> float:
        """0, or for a shift such as t0 the place in the data that is nearest to 0."""
        axis = phase.shifts
        return 0.0 if axis is None else float(np.clip(0, self.low[axis], self.high[axis]))

    def _period(self, theta: Array, phase: Phase) -> Array:
        """The change in the parameter that adds a turn."""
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
        self, value: Array, period: Array, phase: Phase, lower: Array, upper: Array
    ) -> Array:
        """By whole periods, as near to the origin as the bounds allow."""
        low, high = lower[phase.parameter], upper[phase.parameter]
        centre = np.clip(self._origin(phase), low + period / 2, high - period / 2)
        if np.isfinite(high - low):
            centre = np.where(high - low < period, (low + high) / 2, centre)
        return value - period * np.rint((value - centre) / period)

    def _same(self, theta: Array, other: Array) -> bool:
        stride = len(self.rows.x) // _SYMMETRY_ROWS + 1
        x, drive = self.rows.x[::stride], self.rows.drive[::stride]
        curves = self.equation.evaluate(x, drive, np.array([theta, other]))
        return all(np.abs(a - b).max() <= _SAME * np.abs(a).max() for a, b in curves)
