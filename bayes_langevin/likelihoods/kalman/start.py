"""The initialisation of the filter: the state at the first point of a trajectory."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.tracer import (
    Number,
    Value,
    Values,
    choose,
    identity,
    symmetric,
    values,
    where,
    zeros,
)
from bayes_langevin.likelihoods.kalman.closure import SIGMA_POINT, Normal, either
from bayes_langevin.likelihoods.kalman.dynamics import Dynamics
from bayes_langevin.likelihoods.kalman.formulas import TINY, formulas_of, sensor_formulas_of
from bayes_langevin.likelihoods.kalman.linear import LinearSystem, Propagator

_DOUBLINGS = 40  # from a step that is short at any rate to the duration of the series
_WIDTH = 2.0  # standard deviations of its reading, within which a free variable may start

# The variance of a reading, over that of the data, at which an unstable model stops spreading.
_CEILING_IF_LINEAR = 1e4
_CEILING = 4.0  # beyond this, the formulas of a nonlinear model may mean nothing

_MORE_DOUBLINGS = 20  # after which a stable model has forgotten how it began
_DIFFUSE = 1e6  # a variance, over that of the data: wide, and it leaves ten digits to later ones
_UNOBSERVED = 1e-100  # keeps that variance finite for a variable that affects no reading
_FAINT = 0.01  # of a later slope: a variance taken from a smaller one would cost over four digits
_NEWTON_STEPS = 12  # with each a factor of 4 or better, they span the range of any data
_DAMPINGS = (1.0, 0.25, 0.06)  # of such a step, of which the best is taken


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
    """Shrinkage: a first reading far out among those of all runs is partly the sensor's error.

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
    """As the model's `initial` says of the variables that it does not give.

    Otherwise, and where a nonlinear model could not bear a diffuse state, the frame says whether
    it is diffuse, learnt from the series, or the one that the model settles to.
    """
    equation = dynamics.equation
    if equation.starts_stationary:
        return _stationary(dynamics)
    if equation.initial is not None and equation.has_linear_readings:
        return _diffuse(dynamics)
    frame, settled = dynamics.frame, _settled(dynamics)
    given = dynamics.trace.write(Op.GT, np.trace(frame.start_covariance), 0.0)
    state = either(given, Normal(frame.start_mean, frame.start_covariance), settled)
    return (
        either(frame.diffuse, _diffuse(dynamics), state) if equation.has_linear_readings else state
    )


def with_given(sensor: Dynamics, state: Normal, y: Values, t: Number) -> Normal:
    """With each variable whose initial value is given set to that, independently of the others."""
    equation, frame = sensor.equation, sensor.frame
    mean, covariance = state.mean.copy(), state.covariance.copy()
    laws = sensor.value(sensor_formulas_of(equation).initial, zeros(len(mean)), t).reshape(-1, 2)
    columns = [term.recipe for term in equation.reading_terms]
    for given, (value, variance) in zip(equation.given_starts, laws, strict=True):
        i = equation.variables.index(given.variable)
        mean[i], covariance[i], covariance[:, i] = value - frame.anchor[i], 0.0, 0.0
        covariance[i, i] = variance
        if equation.periods and equation.periods[i] and given.variable in columns:
            k, period = columns.index(given.variable), equation.periods[i]
            turns = (y[k] + frame.centre[k] - value) / period  # to the winding of its reading
            mean[i] += sensor.trace.write(Op.FLOOR, turns + 0.5) * period
    return Normal(mean, covariance)


def solved_for_readings(
    dynamics: Dynamics,
    state: Normal,
    y: Values,
    present: list[Number],
    noise: Callable[[Normal], Values],
    t: Number,
) -> tuple[Normal, list[bool]]:
    """The diffuse start of a nonlinear model: each reading is solved for a variable that is not
    given, which takes on its error. Also says which readings were spent on that."""
    equation, function = dynamics.equation, formulas_of(dynamics.equation).reading
    given = [start.variable for start in equation.given_starts]
    free, spent = [i for i, name in enumerate(equation.variables) if name not in given], []
    for k, is_there in enumerate(present):
        j = next((i for i in free if function.uses[k, i]), None)
        spent.append(j is not None)
        if j is None:
            continue
        free.remove(j)
        mean = _root(dynamics, state.mean, k, j, y[k], t)
        slope = dynamics.slope(function, mean, t)[k]
        inverse = slope[j] / (slope[j] * slope[j] + TINY)
        change = identity(len(mean))
        change[j] = -slope * inverse
        change[j, j] = 0.0
        covariance = change @ state.covariance @ change.T
        covariance[j, j] += noise(Normal(mean, 0 * covariance))[k] * inverse * inverse
        state = either(is_there, Normal(mean, symmetric(covariance)), state)
    return state, spent


def _root(dynamics: Dynamics, mean: Values, k: int, j: int, y: Value, t: Number) -> Values:
    """The state with variable j moved until reading k is y, by a damped Newton's method."""
    function, axis = formulas_of(dynamics.equation).reading, identity(len(mean))[j]
    is_curved = function.curved[k, j]

    def error(at: Values) -> Value:
        return y - dynamics.reading(at, t)[k]

    for _ in range(_NEWTON_STEPS if is_curved else 1):
        slope = dynamics.slope(function, mean, t)[k, j]
        step = axis * (error(mean) * slope / (slope * slope + TINY))
        best = mean + step
        for share in _DAMPINGS[1:] if is_curved else ():
            trial = mean + step * share
            new, old = error(trial), error(best)
            best = where(dynamics.trace.write(Op.LT, new * new, old * old), trial, best)
        mean = best
    return mean


def _sensor_slope(dynamics: Dynamics) -> Values:
    """Of the readings by the state, at the start. A variable that is read times an input or a wave
    may hardly show there, and then has its slope from later on."""
    equation, frame = dynamics.equation, dynamics.frame
    reading, origin = formulas_of(equation).reading, zeros(equation.dimension)
    first = dynamics.slope(reading, origin, frame.first_time)
    if not equation.degree(equation.reading_terms, equation.outside):
        return first
    time, *drivers = frame.later_drive
    parameters = values([*dynamics.parameters[: len(equation.parameters)], *drivers])
    later = replace(dynamics, parameters=parameters).slope(reading, origin, time)
    for place, (now, then) in zip(np.ndindex(first.shape), np.broadcast(first, later), strict=True):
        is_faint = dynamics.trace.write(Op.LT, now * now, _FAINT**2 * then * then)
        first[place] = choose(is_faint, then, now)
    return first


def _diffuse(dynamics: Dynamics) -> Normal:
    """A normal so wide that only the readings count: the approximate diffuse initialisation of
    Durbin and Koopman, Time Series Analysis by State Space Methods (2012), chapter 5.

    A variable's unit is the change in it that would move a reading by its spread within d steps.
    """
    equation, frame = dynamics.equation, dynamics.frame
    formulas, t, origin = formulas_of(equation), frame.first_time, zeros(equation.dimension)
    effect = _sensor_slope(dynamics) / frame.spread[:, None]
    step, sensitivity = (
        dynamics.slope(formulas.drift, origin, t) * frame.mean_step,
        origin + _UNOBSERVED,
    )
    for _ in origin:
        sensitivity, effect = sensitivity + (effect * effect).sum(axis=0), effect @ step
    return Normal(origin, identity(len(origin)) * (_DIFFUSE / sensitivity))


def _stationary(dynamics: Dynamics) -> Normal:
    """Of a linear model, with its inputs held at their first values. NaN if it is unstable."""
    origin, t = zeros(dynamics.equation.dimension), dynamics.frame.first_time
    slope = dynamics.slope(formulas_of(dynamics.equation).drift, origin, t)
    noise = 2 * dynamics.diffusion(origin, t)
    system = LinearSystem(dynamics.trace, dynamics.drift(origin, t), slope, noise)
    time = dynamics.frame.duration * 2.0**_MORE_DOUBLINGS
    return system.propagator(time, _DOUBLINGS + _MORE_DOUBLINGS).added


def _settled(dynamics: Dynamics) -> Normal:
    """The state after the model, made linear, has run for as long as the series lasts.

    That is the stationary distribution if there is one. It begins spread as widely as the data,
    which only a free variable remembers.
    """
    equation, frame, trace = dynamics.equation, dynamics.frame, dynamics.trace
    formulas, t = formulas_of(equation), frame.first_time
    origin = zeros(equation.dimension)
    sensor = _sensor_slope(dynamics)
    inverse = sensor / (sensor * sensor + TINY) / np.maximum(formulas.reading.uses.sum(axis=0), 1)
    spread = frame.spread @ inverse

    slope = dynamics.slope(formulas.drift, origin, t)
    for i in np.flatnonzero(formulas.drift.curved.any(axis=0) & formulas.reading.uses.any(axis=0)):
        reach = identity(len(origin))[i] * (SIGMA_POINT * spread[i] + TINY)  # across the data
        slope[:, i] = (dynamics.drift(reach, t) - dynamics.drift(-reach, t)) / (2 * reach[i])
    system = LinearSystem(
        trace, dynamics.drift(origin, t), slope, 2 * dynamics.diffusion(origin, t)
    )

    ceiling = _CEILING_IF_LINEAR if equation.is_gaussian else _CEILING
    scaled = sensor / frame.spread[:, None]
    step = system.propagator(frame.duration * 0.5**_DOUBLINGS, 0)
    for _ in range(_DOUBLINGS):
        # Once the variance passes the ceiling, a doubling forgets the older half of the time.
        older = step.carried(step.added)
        size = np.trace(scaled @ older.covariance @ scaled.T) / ceiling
        kept = 1 / (1 + size * size)
        change = step.doubled().change * kept + identity(len(origin)) * (kept - 1)
        step = Propagator(change, step.added.moved(older, kept))
    width = identity(len(origin)) * (spread * spread * _WIDTH**2)
    return step(Normal(-(dynamics.reading(origin, t) @ inverse), width))
