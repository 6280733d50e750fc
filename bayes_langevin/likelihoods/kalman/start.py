"""What the filter takes the state to be at the first point of a trajectory."""

import numpy as np

from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.tracer import (
    Number,
    Values,
    choose,
    identity,
    symmetric,
    values,
    where,
    zeros,
)
from bayes_langevin.likelihoods.kalman.closure import REACH, Normal
from bayes_langevin.likelihoods.kalman.dynamics import Dynamics
from bayes_langevin.likelihoods.kalman.formulas import TINY, formulas_of
from bayes_langevin.likelihoods.kalman.linear import LinearSystem, Propagator

_DOUBLINGS = 40  # from a step that is short at any rate to the duration of the series
_WIDTH = 2.0  # standard deviations of its reading, within which a free variable may start

# The variance of a reading, over that of the data, at which an unstable model stops spreading.
_CEILING_IF_LINEAR = 1e4
_CEILING = 4.0  # beyond this, the formulas of a nonlinear model may mean nothing


def from_reading(
    dynamics: Dynamics, y: Values, present: list[Number], noise: Values, t: Number
) -> Normal:
    """If every variable is read, the first point itself gives the state.

    The state at the end of an exposure differs from its mean over it, as for free diffusion. A
    missing component is taken to be spread as its column is, unless the frame knows better.
    """
    exposure = dynamics.equation.observation.exposure
    mean = y + dynamics.drift(y, t) * (exposure / 2)
    blur = [dynamics.trace.write(Op.ABS, value) for value in np.diag(dynamics.diffusion(y, t))]
    variance = noise + values(blur) * (2 * exposure / 3)
    state = Normal(mean, identity(len(y)) * variance)
    if dynamics.equation.has_ideal_sensor and len(y) == 1:
        return state
    cross = values(blur) * (exposure / 3) - noise
    state, rest = _among_other_starts(dynamics, state, y, present, cross)
    spread = dynamics.frame.spread
    for i, is_there in enumerate(present):
        is_known = dynamics.trace.write(Op.GT, dynamics.frame.start_covariance[i, i], 0.0)
        unread = choose(is_known, rest.covariance[i, i], spread[i] * spread[i])
        state.mean[i] += choose(is_there, 0.0, rest.mean[i])
        state.covariance[i, i] = choose(is_there, state.covariance[i, i], unread)
    return state


def _among_other_starts(
    dynamics: Dynamics, state: Normal, y: Values, present: list[Number], cross: Values
) -> tuple[Normal, Normal]:
    """A first reading that lies far out among those of all runs is partly the sensor's error.

    This is the regression of that error on the readings, one at a time. `cross` is its covariance
    with its own reading, and the frame has the moments of the first readings, or else zeros.
    It also gives what the readings that are present say of those that are not.
    """
    trace, frame = dynamics.trace, dynamics.frame
    mean, covariance, errors = state.mean, state.covariance, np.diag(state.covariance)
    away, scatter, both = y - frame.start_mean, frame.start_covariance, identity(len(y)) * cross
    for k, is_there in enumerate(present):
        is_known = trace.write(Op.GT, scatter[k, k], 0.0)
        inverse = choose(is_known, 1 / choose(is_known, scatter[k, k], 1.0), 0.0)
        # Readings that scatter less than their errors were aligned or triggered, and say nothing
        # of those. The weight fades smoothly there, which also keeps the variance positive.
        square = errors[k] * inverse * errors[k] * inverse
        fading = trace.write(Op.SQRT, trace.write(Op.SQRT, 1 + square * square * square * square))
        weight = is_there * inverse / fading
        gain, slope = both[:, k] * weight, scatter[k] * weight
        mean, covariance = mean + gain * away[k], covariance - np.outer(gain, both[:, k])
        away, both = away - slope * away[k], both - np.outer(both[:, k], slope)
        scatter = scatter - np.outer(scatter[k], slope)
    return Normal(mean, symmetric(covariance)), Normal(y - away, scatter)


def before_reading(dynamics: Dynamics) -> Normal:
    """The start in the frame if it has one, or else the model's own."""
    frame, settled = dynamics.frame, _settled(dynamics)
    given = dynamics.trace.write(Op.GT, np.trace(frame.start_covariance), 0.0)
    return Normal(
        where(given, frame.start_mean, settled.mean),
        where(given, frame.start_covariance, settled.covariance),
    )


def _settled(dynamics: Dynamics) -> Normal:
    """The state after the model, made linear, has run for as long as the series lasts.

    That is the stationary distribution if there is one. It begins spread as widely as the data,
    which only a free variable remembers.
    """
    equation, frame, trace = dynamics.equation, dynamics.frame, dynamics.trace
    formulas, t = formulas_of(equation), frame.first_time
    origin = zeros(equation.dimension)
    sensor = dynamics.slope(formulas.reading, origin, t)
    inverse = sensor / (sensor * sensor + TINY) / np.maximum(formulas.reading.uses.sum(axis=0), 1)
    spread = frame.spread @ inverse

    slope = dynamics.slope(formulas.drift, origin, t)
    for i in np.flatnonzero(formulas.drift.curved.any(axis=0) & formulas.reading.uses.any(axis=0)):
        reach = identity(len(origin))[i] * (REACH * spread[i] + TINY)  # across the data
        slope[:, i] = (dynamics.drift(reach, t) - dynamics.drift(-reach, t)) / (2 * reach[i])
    system = LinearSystem(
        trace, dynamics.drift(origin, t), slope, 2 * dynamics.diffusion(origin, t)
    )

    ceiling = _CEILING_IF_LINEAR if equation.is_gaussian else _CEILING
    scaled = sensor / frame.spread[:, None]
    step = system.propagator(frame.duration * 0.5**_DOUBLINGS, 0)
    for _ in range(_DOUBLINGS):
        older = step.carried(step.added)
        size = np.trace(scaled @ older.covariance @ scaled.T) / ceiling
        kept = 1 / (1 + size * size)
        change = step.doubled().change * kept + identity(len(origin)) * (kept - 1)
        step = Propagator(change, step.added.moved(older, kept))
    width = identity(len(origin)) * (spread * spread * _WIDTH**2)
    return step(Normal(-(dynamics.reading(origin, t) @ inverse), width))
