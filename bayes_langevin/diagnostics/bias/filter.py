"""How far the Gaussian filter's approximation moves an estimate, by simulation from the fit."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.progress import announce
from bayes_langevin.simulation.bootstrap import Bootstrap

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
    data = objective.data
    part, random = held_part(data, _POINTS), np.random.default_rng(0)
    bootstrap = objective.bootstrap(part, theta)
    slope, n_steps = np.zeros(len(theta)), 0
    count = min(_LENGTHS * data.n_transitions // part.n_transitions, _MOST_SERIES)
    for done in range(count):
        announce(f"Measuring the filter's bias on simulated series {done + 1} of {count}")
        simulated = _near_the_data(bootstrap, data, bootstrap.draw(theta, random))
        if simulated.n_transitions >= _FEWEST_STEPS:
            with np.errstate(all="ignore"):
                value, score = objective.for_part(simulated, theta).evaluator()(theta)
            if np.isfinite(value) and np.isfinite(score).all():
                slope, n_steps = slope + score, n_steps + simulated.n_transitions
    if not n_steps:
        return np.zeros(len(theta))
    share = data.n_transitions / n_steps
    bias = maximum.newton_step(0.0, share * slope)
    return np.sign(bias) * np.maximum(np.abs(bias) - np.sqrt(share) * maximum.errors, 0)


def _is_nearly_linear(maximum: Maximum) -> bool:
    """Whether the estimate hardly moves under a cruder approximation than the likelihood's own."""
    objective = maximum.objective
    cruder = objective.likelihood.cruder_evaluator(
        objective.equation, objective.data, objective.statistics
    )
    if cruder is None:
        return False
    with np.errstate(all="ignore"):
        value, slope = cruder(maximum.theta)
    shift = np.abs(maximum.newton_step(value, slope))
    return bool(np.isfinite(value) and (shift < _HARMLESS * maximum.errors).all())


def _near_the_data(bootstrap: Bootstrap, data: Recording, readings: Array) -> Recording:
    """Each run ends where it strays: a model need not mean anything far beyond its data."""
    low, high = data.summary.minimum, data.summary.maximum
    readings = data.circles.wrap(readings)
    strayed = (np.abs(readings - (low + high) / 2) > high - low).any(axis=1)
    for run in bootstrap.runs if strayed.any() else []:
        readings[run][np.logical_or.accumulate(strayed[run])] = np.nan
    return bootstrap.series(readings).on(data.circles)
