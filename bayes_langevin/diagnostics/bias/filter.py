"""How far the Gaussian filter's approximation moves an estimate, by simulation from the fit."""

from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.summary import Summary, summarise
from bayes_langevin.likelihoods.kalman.filter import Evaluation, Filter, frame_of
from bayes_langevin.likelihoods.replicas import Replicas
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.progress import announce

_POINTS = 20_000  # in one simulated series
_LENGTHS = 9  # of the data are simulated, which leaves an error of a third of a standard error
_MOST_SERIES = 50
_FEWEST_STEPS = 10  # that a simulated series must last to count
_HARMLESS = 0.3  # standard errors


def filter_bias(maximum: Maximum) -> Array:
    """Estimate minus truth: one Newton step on series for which the estimate is the truth.

    What lies within the error of that simulation is not counted.
    """
    objective, theta = maximum.objective, maximum.theta
    if _is_nearly_linear(maximum):
        return np.zeros(len(theta))
    data, frame = objective.data, frame_of(objective.statistics.arrays)
    part, random = held_part(data, _POINTS), np.random.default_rng(0)
    replicas = Replicas.of(objective, theta, part)
    slope, n_steps = np.zeros(len(theta)), 0
    count = min(_LENGTHS * data.n_transitions // part.n_transitions, _MOST_SERIES)
    for done in range(count):
        announce(f"Measuring the filter's bias on simulated series {done + 1} of {count}")
        simulated = _near_the_data(replicas, data, replicas.draw(theta, random))
        if simulated.n_transitions >= _FEWEST_STEPS:
            with np.errstate(all="ignore"):
                value, pull = Evaluation(Filter.of(objective.equation, simulated, frame))(
                    True, theta
                )
            if np.isfinite(value) and np.isfinite(pull).all():
                slope, n_steps = slope + pull, n_steps + simulated.n_transitions
    if not n_steps:
        return np.zeros(len(theta))
    share = data.n_transitions / n_steps
    bias = maximum.newton_step(0.0, share * slope)
    return np.sign(bias) * np.maximum(np.abs(bias) - np.sqrt(share) * maximum.errors, 0)


def _is_nearly_linear(maximum: Maximum) -> bool:
    """Whether the estimate hardly moves if each step is taken as linear about its mean.

    With the state known at each point, what the filter leaves out is of a higher order than that.
    """
    objective = maximum.objective
    equation = objective.equation
    rough = equation.has_kink or np.isfinite(equation.domain).any()
    if rough or not equation.has_ideal_sensor or objective.data.is_partial:
        return False
    cruder = replace(Filter.from_arrays(equation, objective.statistics.arrays), curvature=0.0)
    with np.errstate(all="ignore"):
        value, slope = Evaluation(cruder)(True, maximum.theta)
    shift = np.abs(maximum.newton_step(value, slope))
    return bool(np.isfinite(value) and (shift < _HARMLESS * maximum.errors).all())


def _near_the_data(replicas: Replicas, data: Recording, readings: Array) -> Recording:
    """Each run ends where it strays: a model need not mean anything far beyond its data."""
    low, high = data.summary.minimum, data.summary.maximum
    strayed = (np.abs(readings - (low + high) / 2) > high - low).any(axis=1)
    for run in replicas.runs if strayed.any() else []:
        readings[run][np.logical_or.accumulate(strayed[run])] = np.nan
    like = replicas.like
    source = replace(like.in_memory(), x=readings)
    return Recording(source, source.reduce(summarise, Summary.merge), like.dt, like.names)
