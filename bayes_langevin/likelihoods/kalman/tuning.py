"""The filter's three free choices, each made finer until L no longer depends on it: the length of
a substep, the number of lags, and the start of the state."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.likelihoods.kalman import lags, splines
from bayes_langevin.likelihoods.kalman.filter import Filter
from bayes_langevin.likelihoods.kalman.frame import FEWEST_NODES, SAMPLE, Frame, is_exact
from bayes_langevin.likelihoods.kalman.rows import (
    FRESH,
    MOST_SUBSTEPS,
    READINGS,
    SUBSTEP,
    WAIT,
    rows_of,
)
from bayes_langevin.likelihoods.kalman.smoother import States, smoothed
from bayes_langevin.likelihoods.refinement import refine
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves

_RELAXATION = 0.7  # the most by which the steepest part of the drift relaxes in a first substep
_SLACK = 1.3  # times the substeps that a table in `splines` has, beyond which it is made anew
_SLOPES = 33  # places at which the slope of the drift is taken
_SUBSTEP_ERROR = 0.1  # in L near the estimate, which moves that by 0.04 standard errors at most
_SUBSTEP_ERROR_IF_LINEAR = 0.01  # where it is the only error
_MOST_AT_A_KINK = 10  # substeps: the error then hardly falls, and is left to the measured bias

_LAGS = (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_PRODUCTS_PER_ROW = 100  # of lagged readings, which cost as much as to filter one row

_ROUNDS = 3  # of EM for the initial state, which need only come near
_PRIOR_STARTS = 5  # how many trajectories' starts weigh as much as the whole series' states
_WANDERS = 1 / 6  # of a turn, as a standard deviation: a normal distribution is then no use
_NARROWEST = 1 / 20  # of a turn: about the error of a smoothed angle, whose own may be unsound
_BETTER = 1.0  # in L, by which a start must beat the last
_FEWEST_STARTS = 10  # for each variable, to show how the first readings scatter
_START_BIAS = 0.5  # standard errors, by a bound that is about twice the bias itself


def first_substep(equation: Equation, data: Recording, frame: Frame, theta: Array) -> Frame:
    """From the steepest slope of the drift, where the data show it."""
    if is_exact(equation) or not equation.is_seen_directly:
        return frame
    if equation.is_noisy_scalar:
        frame = splines.with_enough_nodes(equation, frame, theta)
        places = _SLOPES if frame.nodes == FEWEST_NODES else int(frame.nodes)
        x = np.linspace(frame.box[0], frame.box[1], places)
        rate = np.nanmax(np.abs(np.diff(curves(equation, x, theta[None])[0][0]))) / (x[1] - x[0])
    else:
        steps = data.transitions(at_most=_SLOPES)
        x, nudge = np.where(np.isnan(steps.x), frame.centre, steps.x), 1e-3 * frame.spread
        drifts = [
            equation.evaluate(x + move, steps.drive, theta[None])[0][0]
            for move in (0, *np.diag(nudge))
        ]
        slopes = (np.array(drifts[1:]) - drifts[0]).transpose(1, 2, 0) / nudge
        rate = np.median(np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max(axis=1))
    longest = data.summary.longest_step
    return replace(
        frame, substep=float(_RELAXATION / rate if rate * longest > _RELAXATION else longest)
    )


def stable_substep(equation: Equation, data: Recording, frame: Frame, theta: Array) -> Frame:
    """Shorter substeps, if these let the covariance turn negative where the drift is steepest."""
    if is_exact(equation) or equation.is_noisy_scalar or not equation.is_seen_directly:
        return frame
    trial = frame
    while trial.substep > data.summary.duration / data.n_transitions / MOST_SUBSTEPS:
        if np.isfinite(Filter.of(equation, data, trial).value(theta)):
            return trial
        trial = replace(trial, substep=trial.substep / 2)
    return frame


def with_first_substep(old: Filter, data: Recording, theta: Array) -> Frame:
    """The fewest substeps at which L is about that of the filter, which has some to spare."""
    if is_exact(old.equation):
        return old.frame
    value = old.value(theta)
    frame = replace(old.frame, substep=data.summary.longest_step)
    is_close = abs(Filter.of(old.equation, data, frame).value(theta) - value) < _BETTER
    return frame if is_close else old.frame


def with_enough_substeps(old: Filter, data: Recording, points: Array, share: float = 0.0) -> Filter:
    """Beyond its tolerance, L may err by this `share` of its change from the first point."""
    equation, rows = old.equation, old.rows
    if is_exact(equation):
        return old
    if equation.is_noisy_scalar:
        frame = first_substep(equation, data, old.frame, points[0])
        new = Filter.of(equation, data, frame)
        has_enough = (new.rows.repeats <= _SLACK * rows.repeats).all()
        return old if has_enough and frame.nodes == old.frame.nodes else new
    tolerance = _SUBSTEP_ERROR_IF_LINEAR if equation.is_gaussian else _SUBSTEP_ERROR
    moves = rows.table[:, WAIT] > 0  # unlike a further reading at one time
    finest = np.median(rows.table[moves, WAIT]) / (
        _MOST_AT_A_KINK if equation.has_kink else MOST_SUBSTEPS
    )

    def halved(level: Filter) -> Iterator[Filter]:
        while (substep := np.quantile(level.rows.table[moves, SUBSTEP], 0.9) / 2) > finest:
            yield (level := Filter.of(equation, data, replace(old.frame, substep=float(substep))))

    def values_at(level: Filter) -> Array:
        return np.array([level.value(theta) for theta in points])

    def error_of(values: Array, finer: Array) -> float:
        if not np.isfinite(finer[0]):
            return 0.0  # shorter substeps fail, so these must do
        allowed = share * np.abs(finer - finer[0]) if share else 0.0
        return (np.abs(finer - values) - allowed).max()

    return refine(old, halved(old), values_at, error_of, tolerance).level


def with_sums(direct: Filter, points: Array) -> Filter:
    """With its long even stretches summed, if the filter forgets soon enough for that to pay."""
    rows, spread = direct.rows, direct.frame.spread
    is_plain = rows.table.shape[1] == READINGS + len(spread) and direct.equation.is_gaussian
    if not (rows.step and is_plain) or direct.equation.depends_on_time:
        return direct
    for n_lags, ample in pairwise(_LAGS):
        if (ample * len(spread)) ** 2 > _PRODUCTS_PER_ROW * len(rows) or ample > len(rows) / 8:
            break
        probes = replace(direct, rows=lags.probes(rows, spread, n_lags))
        if all(lags.has_forgotten(probes.outputs(theta), n_lags, len(rows)) for theta in points):
            worthwhile = np.diff(lags.stretches(rows, ample)).sum() > len(rows) / 2
            return direct.summed(ample) if worthwhile else direct
    return direct


def with_enough_lags(old: Filter, data: Recording, points: Array) -> Filter:
    if not old.lags:
        return old
    if all(lags.has_forgotten(old.outputs(theta), old.lags, len(data)) for theta in points):
        return old
    return with_sums(Filter.of(old.equation, data, old.frame), points)


def with_first_readings(equation: Equation, data: Recording, frame: Frame) -> Frame:
    """With the moments of the first readings, if the filter starts so often that they matter.

    Taken at face value, a noisy reading is too far out, and the state seems to relax too fast.
    The variance of the noise is at most half that of a step, which bounds the effect of a start.
    One that lacks a component counts in full.
    """
    d = equation.dimension
    is_exactly_read = equation.has_ideal_sensor and not data.is_partial
    if not equation.is_seen_directly or is_exactly_read or equation.initial or data.circles:
        return frame
    if data.n_gaps + data.n_trajectories < _FEWEST_STARTS * d:
        return frame
    table = rows_of(equation, data, frame).table
    first = table[table[:, FRESH] > 0, READINGS : READINGS + d]
    n_starts, first = len(first), first[np.isfinite(first).all(axis=1)]
    if len(first) < _FEWEST_STARTS * d or not np.ptp(first, axis=0).all():
        return frame
    steps = np.ma.masked_invalid(data.transitions(at_most=SAMPLE).dx).std(axis=0)
    of_noise = 0.0 if equation.has_ideal_sensor else np.max(steps / (2 * first.std(axis=0)))
    bias = of_noise * len(first) + (n_starts - len(first))
    if not bias > _START_BIAS * np.sqrt(data.n_transitions):
        return frame
    covariance = np.cov(first.T).reshape(d, d)
    return replace(frame, start_mean=first.mean(axis=0), start_covariance=covariance)


def learns_start(equation: Equation) -> bool:
    """Whether the start of its hidden variables may be learnt from the series."""
    if equation.is_seen_directly:
        return False
    return equation.initial is None or not equation.has_linear_readings


def with_learnt_start(of: Filter, theta: Array) -> Filter:
    """With a normal distribution of first states, by the EM algorithm (empirical Bayes)."""
    is_one_run = (of.rows.table[:, FRESH] > 0).sum() == 1
    for _ in range(1 if is_one_run else _ROUNDS):
        mean, covariance = _start_shown_by(smoothed(of, theta), of.equation.periods)
        frame = replace(of.frame, start_mean=mean - of.frame.anchor, start_covariance=covariance)
        of = replace(of, frame=replace(frame, diffuse=0.0))
    return of


def with_best_start(old: Filter, data: Recording, theta: Array) -> Filter:
    """With a learnt start learnt again, if that is clearly better at these parameters.

    A nonlinear model always has one, since its own start is only that of a linear stand-in. For a
    linear one the search has chosen (`initial_values/equilibrium.py`).
    """
    equation, has_one = old.equation, old.frame.start_covariance.any()
    if not learns_start(equation) or (equation.has_linear_readings and not has_one):
        return old
    present = Filter.of(equation, held_part(data, SAMPLE), old.frame)
    trial = with_learnt_start(present, theta)
    is_better = trial.value(theta) > present.value(theta) + (_BETTER if has_one else -np.inf)
    return replace(old, frame=trial.frame) if is_better else old


def _start_shown_by(states: States, periods: tuple[float, ...]) -> tuple[Array, Array]:
    """The moments of the first states, drawn toward those of all states if there are few.

    Not so for an angle that wanders round its circle: from so wide a start the filter is lost.
    """
    mean, covariance = _moments(states, states.is_first + _PRIOR_STARTS / len(states.points))
    wanders = [i for i, p in enumerate(periods) if p and covariance[i, i] > (_WANDERS * p) ** 2]
    if wanders:
        first, scatter = _moments(states, states.is_first * 1.0)
        covariance[wanders], covariance[:, wanders] = 0.0, 0.0
        least = (_NARROWEST * np.array(periods)) ** 2
        mean[wanders] = first[wanders]
        covariance[wanders, wanders] = np.maximum(np.diag(scatter), least)[wanders]
    return mean, covariance


def _moments(states: States, weights: Array) -> tuple[Array, Array]:
    mean = np.average(states.mean, axis=0, weights=weights)
    scatter = (states.mean - mean)[:, :, None] * (states.mean - mean)[:, None, :]
    return mean, np.average(states.covariance + scatter, axis=0, weights=weights)
