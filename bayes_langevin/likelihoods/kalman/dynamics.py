"""The filter's prediction: how the mean and the covariance of the state move between two readings.

The moment equations are those of Särkkä and Solin, Applied Stochastic Differential Equations
(2019), chapter 9. With an exposure the state has a further entry for each reading: its running
mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.tracer import Trace, Value, Values, symmetric, values, zeros
from bayes_langevin.likelihoods.kalman.closure import (
    Moments,
    Normal,
    moments,
    root_columns,
    runge_kutta,
)
from bayes_langevin.likelihoods.kalman.formulas import TINY, Function, formulas_of
from bayes_langevin.likelihoods.kalman.frame import Frame
from bayes_langevin.likelihoods.kalman.linear import LinearSystem
from bayes_langevin.model.equation import Equation


@dataclass(frozen=True)
class Dynamics:
    """A model within a trace. States are relative to the anchor, and readings to the centre.

    `parameters` are followed by the drivers of the row. Those are as constant within its step,
    unless `ramps` has the slope of each entry, which counts from the time `stamp`.
    `curvature` is 1, or 0 for a filter that knows only the slopes at the mean.
    """

    equation: Equation
    trace: Trace
    parameters: Values
    frame: Frame
    curvature: Value
    ramps: Values | None = None
    stamp: Value = 0.0

    def drift(self, y: Values, t: Value) -> Values:
        return self.value(formulas_of(self.equation).drift, y, t)

    def diffusion(self, y: Values, t: Value) -> Values:
        return self.value(formulas_of(self.equation).diffusion, y, t).reshape(len(y), len(y))

    def reading(self, y: Values, t: Value) -> Values:
        if self.equation.is_seen_directly:
            return y
        return self.value(formulas_of(self.equation).reading, y, t) - self.frame.centre

    def slope(self, function: Function, y: Values, t: Value) -> Values:
        return self.trace.call(function.slope, self._arguments(y, t)).reshape(-1, len(y))

    def value(self, function: Function, y: Values, t: Value) -> Values:
        return self.trace.call(function.value, self._arguments(y, t))

    def _arguments(self, y: Values, t: Value) -> list[Value]:
        moved = 0.0 if self.ramps is None else self.ramps * (t - self.stamp)
        return [*(self.frame.anchor + y), t, *(self.parameters + moved)]

    def averaged(
        self, function: Function, at: Callable[[Values, Value], Values], state: Normal, t: Value
    ) -> Moments:
        """The moments of D1, D2 or the readings, of which `at` gives the values."""
        d = self.equation.dimension
        slope = zeros(len(function.uses), len(state.mean))
        slope[:, :d] = self.slope(function, state.mean[:d], t)
        curved = np.flatnonzero(function.curved.any(axis=0)).tolist()
        columns = root_columns(self.trace, state.covariance, curved)
        curvature = values(self.curvature if row.any() else 0.0 for row in function.curved)
        return moments(lambda y: at(y[:d], t).ravel(), slope, state, columns, curvature)

    def rates(self, state: Normal, t: Value, window: Value) -> Normal:
        """The moment equations: dm/dt = ⟨D1⟩ and dP/dt = Cov(x, D1) + Cov(D1, x) + 2⟨D2⟩."""
        formulas, d = formulas_of(self.equation), self.equation.dimension
        drift = self.averaged(formulas.drift, self.drift, state, t)
        velocity, cross = drift.mean, drift.cross
        if self.equation.observation.exposure:
            reading = self.averaged(formulas.reading, self.reading, state, t)
            velocity = np.append(velocity, reading.mean / window)
            cross = np.hstack([cross, reading.cross / window])
        diffusion = self.averaged(formulas.diffusion, self.diffusion, state, t).mean.reshape(d, d)
        for i in np.flatnonzero(formulas.diffusion.uses[:: d + 1].any(axis=1)):
            diffusion[i, i] = self.trace.write(Op.MAXIMUM, diffusion[i, i], 0.0)
        spreading = cross + cross.T
        spreading[:d, :d] += 2 * diffusion
        return Normal(velocity, symmetric(spreading))

    def substep(self, state: Normal, t: Value, h: Value, window: Value) -> Normal:
        change = runge_kutta(lambda now, later: self.rates(now, t + later, window), state, h)
        return state.moved(change, 1.0)

    def _ramped_step(self, state: Normal, t: Value, h: Value, doublings: int) -> Normal:
        """The exact step with inputs that change linearly. The time since its start becomes one
        more variable, on which the drift then depends linearly."""
        d = self.equation.dimension
        origin, held = zeros(d), replace(self, ramps=None)
        offset, slope = self.drift(origin, t), zeros(d + 1, d + 1)
        slope[:d, :d] = held.slope(formulas_of(self.equation).drift, origin, 0.0)
        length = self.trace.write(Op.MAXIMUM, h, TINY**0.5)  # a step may have no length
        slope[:d, d] = (self.drift(origin, t + h) - offset) / length
        noise = Normal(origin, 2 * held.diffusion(origin, 0.0)).padded(d + 1).covariance
        system = LinearSystem(self.trace, np.append(offset, 1.0), slope, noise)
        return system.propagator(h, doublings)(state.padded(d + 1)).part(d)

    def linear_step(self, state: Normal, t: Value, h: Value, doublings: int) -> Normal:
        """The exact step of a linear model, of which the exposure is the last part."""
        if self.ramps is not None:
            return self._ramped_step(state, t, h, doublings)
        formulas, d = formulas_of(self.equation), self.equation.dimension
        origin = zeros(d)
        slope = self.slope(formulas.drift, origin, 0.0)
        noise = 2 * self.diffusion(origin, 0.0)
        system = LinearSystem(self.trace, self.drift(origin, 0.0), slope, noise)
        if not self.equation.observation.exposure:
            return system.propagator(h, doublings)(state)
        window = self.trace.write(Op.MINIMUM, h, self.equation.observation.exposure)
        size = len(state.mean)
        opened = system.propagator(h - window, doublings)(state.part(d)).padded(size)
        by_state = np.vstack([slope, self.slope(formulas.reading, origin, 0.0) / window])
        wider = LinearSystem(
            self.trace,
            np.append(system.offset, self.reading(origin, 0.0) / window),
            np.hstack([by_state, zeros(size, size - d)]),
            Normal(origin, noise).padded(size).covariance,
        )
        return wider.propagator(window, doublings)(opened)
