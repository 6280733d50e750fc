"""One step of the filter, written as a program: take in a row's readings, then move on."""

from dataclasses import replace
from functools import lru_cache, partial
from math import prod

import numpy as np

from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.recurrence import Recurrence, Symbols
from bayes_langevin.backend.tracer import (
    Number,
    Value,
    Values,
    choose,
    identity,
    is_zero,
    split,
    symmetric,
    values,
    zeros,
)
from bayes_langevin.likelihoods.kalman import splines, start
from bayes_langevin.likelihoods.kalman.closure import Moments, Normal, either
from bayes_langevin.likelihoods.kalman.dynamics import Dynamics
from bayes_langevin.likelihoods.kalman.formulas import (
    TINY,
    formulas_of,
    sensor_arguments,
    sensor_formulas_of,
)
from bayes_langevin.likelihoods.kalman.frame import Frame, is_exact, starts_at_reading
from bayes_langevin.likelihoods.kalman.rows import (
    FRESH,
    KIND,
    OPENS,
    READINGS,
    SUBSTEP,
    TIME,
    WAIT,
    n_columns,
)
from bayes_langevin.model.equation import Equation

_ROUNDING = 1e-9  # the share by which a singular D2 may seem negative
_ROUNDED_MEAN = 1e-4  # of its square: with `lanes.MET`, a thousand times the round-off of a mean


@lru_cache(maxsize=256)
def program_of(equation: Equation, is_even: bool, doublings: int, smoothing: bool) -> Recurrence:
    """Its settings are the frame, the even step and the curvature.

    The outputs are the error of each reading, given those before it, and then their variances.
    For `smoothing` they are the state after the readings, the next one, and the slope between.
    """
    step = _Step(equation)
    symbols = step.symbols
    if smoothing:  # copies, by which the next state can be differentiated
        mean = values(symbols.trace.write(Op.IDENTITY, m) for m in step.filtered.mean)
        filtered = replace(step.filtered, mean=mean)
        after = step.moved_on(filtered, is_even, doublings)
        slope = symbols.trace.slopes(after.mean, mean)
        outputs = np.concatenate([filtered.flat(), after.flat(), slope.ravel()])
        return Recurrence(symbols, after.flat(), outputs, step.squared_scale, with_gradient=False)
    after = step.moved_on(step.filtered, is_even, doublings)
    return Recurrence(
        symbols, after.flat(), np.append(step.errors, step.variances), step.squared_scale
    )


def state_size(equation: Equation) -> int:
    return equation.dimension + (len(equation.readings) if equation.observation.exposure else 0)


class _Step:
    """`filtered` is the state given this row's readings."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.size = equation, state_size(equation)
        shapes, p = Frame.shapes(equation), len(equation.readings)
        self.symbols = symbols = Symbols.make(
            len(equation.parameters),
            sum(map(prod, shapes)) + 2,
            self.size * (self.size + 3) // 2,
            n_columns(equation),
        )
        self.trace, self.row = symbols.trace, symbols.row
        *settings, self.even_step, curvature = symbols.settings
        parts = split(values(settings), [prod(shape) for shape in shapes])
        self.frame = Frame.of_arrays(map(np.reshape, parts, shapes))
        curvature = curvature if equation.has_ideal_sensor else 1.0
        inputs, self.further = split(self.row[READINGS + p :], [len(equation.inputs), 0])
        names = (*equation.parameters, *equation.inputs)
        known = dict(zip(names, (*symbols.parameters, *inputs), strict=True))
        held = values(known[name] for name in (*equation.parameters, *equation.drivers))
        self.dynamics = Dynamics(equation, self.trace, held, self.frame, curvature)
        every = values(known[name] for name in sensor_arguments(equation)[equation.dimension + 1 :])
        self.sensor = replace(self.dynamics, parameters=every)
        self.is_first_turn = self.trace.write(Op.EQ, symbols.turn, 0.0)
        self.errors, self.variances = zeros(p), zeros(p)
        self.filtered = self._filtered()
        self.variances[0] += self._nan_if_invalid()

    def _filtered(self) -> Normal:
        given, t = self.row[READINGS:][: len(self.errors)], self.row[TIME]
        present = [self.trace.write(Op.EQ, y, y) for y in given]
        readings = values(choose(there, y, 0.0) for there, y in zip(present, given, strict=True))
        fresh, state = (
            self.row[FRESH] * self.is_first_turn,
            Normal.of_flat(self.symbols.state, self.size),
        )
        d, at_reading = self.equation.dimension, starts_at_reading(self.equation)
        spent = [True] * len(present)  # on the start, so that they cannot update it again
        if not at_reading:
            first, spent = self._before_updates(readings, present)
            state = either(fresh, self._as_exposed(first), state)
        noise = self._noise(state)
        for k, there in enumerate(present):
            counts = self.is_first_turn - fresh if spent[k] else self.is_first_turn
            state = self._updated(state, k, readings[k], noise[k], there * counts)
        if not at_reading:
            return state
        noise = self._noise(Normal(readings, zeros(d, d)))
        first = start.from_reading(self.dynamics, readings, present, noise, t)
        return either(fresh, first.padded(self.size), state)

    def _before_updates(self, y: Values, present: list[Number]) -> tuple[Normal, list[bool]]:
        """The first state of a run, and which of the readings it has taken in already."""
        equation, t = self.equation, self.row[TIME]
        state = start.before_reading(self.dynamics)
        if equation.given_starts:
            state = either(self.further[-1], start.with_given(self.sensor, state, y, t), state)
        if equation.initial is None or equation.has_linear_readings:
            return state, [False] * len(y)
        return start.solved_for_readings(self.dynamics, state, y, present, self._noise, t)

    def _noise(self, state: Normal) -> Values:
        """The variance of each reading's noise, averaged over the state if it depends on that."""
        if not self.equation.observation.noise:
            return zeros(len(self.errors))
        function = sensor_formulas_of(self.equation).noise
        at = partial(self.sensor.value, function)
        return self.sensor.averaged(function, at, state, self.row[TIME]).mean

    def _as_exposed(self, state: Normal) -> Normal:
        """With the running means of a first exposure, which lag behind the state by half of it."""
        if not (exposure := self.equation.observation.exposure):
            return state
        dynamics, formulas, t = self.dynamics, formulas_of(self.equation), self.frame.first_time
        sensor = dynamics.slope(formulas.reading, state.mean, t)
        earlier = identity(len(state.mean)) - dynamics.slope(formulas.drift, state.mean, t) * (
            exposure / 2
        )
        both = np.vstack([identity(len(state.mean)), sensor @ earlier])
        mean = dynamics.reading(state.mean, t) - sensor @ dynamics.drift(state.mean, t) * (
            exposure / 2
        )
        covariance = both @ state.covariance @ both.T
        d = len(state.mean)
        covariance[d:, d:] += (
            sensor @ dynamics.diffusion(state.mean, t) @ sensor.T * (2 * exposure / 3)
        )
        return Normal(np.append(state.mean, mean), symmetric(covariance))

    def _entry_read(self, k: int) -> int | None:
        """The entry of the state that reading k is, if it is not a formula."""
        if self.equation.observation.exposure:
            return self.equation.dimension + k
        recipe, variables = self.equation.reading_terms[k].recipe, self.equation.variables
        return variables.index(recipe) if recipe in variables else None

    def _expected(self, state: Normal, k: int) -> Moments:
        entry, chosen = self._entry_read(k), slice(k, k + 1)
        function = formulas_of(self.equation).reading
        if entry is None:
            found = self.dynamics.averaged(function, self.dynamics.reading, state, self.row[TIME])
            return Moments(found.mean[chosen], found.variance[chosen], found.cross[:, chosen])
        mean, chosen = state.mean[entry], slice(entry, entry + 1)
        if not (self.equation.observation.exposure or self.equation.is_seen_directly):
            mean += self.frame.anchor[entry] - self.frame.centre[k]
        return Moments(values([mean]), state.covariance[entry, chosen], state.covariance[:, chosen])

    def _updated(self, state: Normal, k: int, y: Value, noise: Value, used: Value) -> Normal:
        """Kalman's update by one reading. The noises are independent, so they can take turns."""
        expected = self._expected(state, k)
        self.errors[k] = error = (y - expected.mean[0]) * used
        self.variances[k] = variance = choose(used, expected.variance[0] + noise, 1.0)
        weight, cross = used / variance, expected.cross[:, 0]
        gain = cross * weight
        covariance = state.covariance - np.outer(gain, cross)
        if (entry := self._entry_read(k)) is not None:  # the same, without a difference
            covariance[entry] = covariance[:, entry] = cross * (noise * weight + (1 - used))
        return Normal(state.mean + gain * error, symmetric(covariance))

    def _nan_if_invalid(self) -> Value:
        """0 if D2 is positive or singular at the anchor."""
        origin = zeros(self.equation.dimension)
        rest = whole = self.dynamics.diffusion(origin, self.frame.first_time)
        valid: Value = 1.0
        for i in range(len(origin)):
            if not is_zero(rest[i, i]):
                pivot = rest[i, i] + (_ROUNDING * whole[i, i] + TINY)
                valid *= self.trace.write(Op.GT, pivot, 0.0)
                rest = rest - np.outer(rest[i] / pivot, rest[i])
        return self.trace.write(Op.SWITCH, valid, 0.0, np.nan)

    def moved_on(self, state: Normal, is_even: bool, doublings: int) -> Normal:
        h, dynamics = self.row[SUBSTEP], self._with_ramps()
        t = self.row[TIME] + self.symbols.turn * h
        if is_exact(self.equation):
            return dynamics.linear_step(state, t, self.even_step if is_even else h, doublings)
        if self.equation.is_noisy_scalar:
            return splines.substep(self.trace, state, self.frame, self.row[KIND], h)
        cleared = state.part(self.equation.dimension).padded(self.size)
        state = either(self.row[OPENS] * self.is_first_turn, cleared, state)
        return dynamics.substep(state, t, h, self.row[WAIT])

    def _with_ramps(self) -> Dynamics:
        equation, names = self.equation, self.equation.signals.interpolated
        if not names:
            return self.dynamics
        slopes = dict(zip(names, self.further, strict=False))
        ramps = values(slopes.get(name, 0.0) for name in (*equation.parameters, *equation.drivers))
        return replace(self.dynamics, ramps=ramps, stamp=self.further[len(names)])

    def squared_scale(self, flat: Values) -> Values:
        state = Normal.of_flat(flat, self.size)
        variance = np.diag(state.covariance)
        rounding = state.mean * state.mean * _ROUNDED_MEAN
        return Normal(variance + rounding, np.outer(variance, variance)).flat()
