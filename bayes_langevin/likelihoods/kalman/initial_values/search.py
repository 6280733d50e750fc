"""From guesses to the highest verified maximum of the filter's likelihood, or of its equal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.drive import Drive, rows_of_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.likelihoods.kalman import Kalman, tuning
from bayes_langevin.likelihoods.kalman.filter import Filter
from bayes_langevin.likelihoods.kalman.frame import SAMPLE, Frame
from bayes_langevin.likelihoods.kalman.initial_values.guesses import Guess, Guesser
from bayes_langevin.likelihoods.kalman.initial_values.scoring import Innovations
from bayes_langevin.likelihoods.kalman.likelihood import statistics_in
from bayes_langevin.likelihoods.kalman.limits import require_filterable
from bayes_langevin.likelihoods.kalman.rows import READINGS, WAIT
from bayes_langevin.likelihoods.kalman.smoother import smoothed
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.maximum import Maximum, fix_signs, maximise
from bayes_langevin.optimize.multistart import Climbs
from bayes_langevin.progress import announce
from bayes_langevin.simulation.linear import coefficients

# Rows of the series on which guesses are ranked, and on which the best are improved.
_RANKING, _IMPROVING = 400, 2000
_GUESSES = 40  # for each parameter
_SUBSTEPS = 3  # in a typical step: stable at any rate that the series can show
_TRIES = (3, 8)  # guesses that are improved: the least, and the most for each variable
_AGREEING = 3  # tries that end at the highest peak, after which no higher one is expected
_WORTH_REFINING = 15.0  # in L below the highest peak, on a part of the series
_WORTH_A_CLIMB = 7.0
_MOST_PEAKS = 3
_NYQUIST = 0.5  # turns in a step
_ALIAS = 3.0  # in L, by which a faster rotation than that must beat a slower one
_MINUS_SIGN = 0.03  # in L: it only chooses among peaks that scoring finds equally high
_OFF_ZERO = 0.3  # standard errors: L is flat in a measurement noise at 0, so a climb starts here
_SAME_PREDICTIONS = 1.0  # standard errors, as well as scoring finds a peak


@dataclass
class FilterClimbs(Climbs):
    """Two peaks are one if they predict the same, as when hidden variables change places."""

    innovations: Innovations | None = None

    def curves_apart(self, peak: Maximum, theta: Array) -> float:
        assert self.innovations is not None
        return self.innovations.apart(peak.theta, theta)


def climb_by_filter(
    model: Specification, data: Recording, likelihood: Likelihood, hints: Sequence[Array]
) -> Climbs:
    """`hints` are parameter vectors to try beside the guesses."""
    equation, box = model.equation, model.box()
    require_filterable(equation)
    part = held_part(data, SAMPLE)
    frame = tuning.with_first_readings(equation, data, Frame.of(equation, data))
    typical = data.summary.duration / data.n_transitions
    frame = replace(frame, substep=float(typical / _SUBSTEPS))
    whole = Filter.of(equation, part, frame)

    def on(n_rows: int) -> Innovations:
        return Innovations(replace(whole, rows=whole.rows[:n_rows]), *box)

    given = {model.index(name): value for name, value in model.start.items()}
    guesses = Guesser(equation, part, frame, _GUESSES * len(model.parameters)).draw(*box, given)
    guesses = _ranked(on(_RANKING), guesses, given)
    guesses = [_with_noise_of(guesses[0], hint, frame, on(1)) for hint in hints] + guesses
    peaks = _distinct(on(_IMPROVING), _improved(on(_IMPROVING), guesses), _WORTH_REFINING)
    refining = Innovations(whole, *box)
    peaks = _distinct(refining, [_refined(refining, guess) for guess in peaks], _WORTH_A_CLIMB)
    rows = _rows_of_states(refining.anchored(peaks[0].anchor).filter, part, peaks[0].theta)
    share = np.sqrt(part.n_transitions / data.n_transitions)

    def climb_from(theta: Array) -> Maximum:
        guess = next(peak for peak in peaks if peak.theta is theta)
        local = started = refining.anchored(guess.anchor)
        if (learnt := tuning.with_best_start(local.filter, part, theta)) is not local.filter:
            started = replace(local, filter=learnt)
            guess, _ = started.improved(guess)
        theta, lower, upper = fix_signs(equation, rows, guess.theta, *box)
        # With the model's own start, which unlike a learnt one fixes no unit of a hidden variable.
        basis = local.basis(replace(guess, theta=theta)) * share
        least = _OFF_ZERO * np.linalg.norm(basis, axis=1)
        theta = np.where(local.is_noise, np.maximum(theta, least), theta).clip(lower, upper)
        if isinstance(likelihood, Kalman):
            first = tuning.with_first_substep(started.filter, part, theta)
            statistics = statistics_in(first, equation, data, theta)
        else:
            statistics = likelihood.prepare(equation, data, theta, None)
        objective = Objective(equation, likelihood, data, statistics)
        return maximise(objective, rows, theta, lower, upper, basis=basis)

    climbs = FilterClimbs(climb_from, rows, innovations=refining.anchored(peaks[0].anchor))
    for peak in peaks:
        climbs.attempt(peak.theta)
    return climbs


def _ranked(on: Innovations, guesses: list[Guess], given: dict[int, float]) -> list[Guess]:
    """The best first, but before all the best with the given values."""
    values = np.array([on.anchored(guess.anchor).filter.value(guess.theta) for guess in guesses])
    ranked = [guesses[k] for k in np.argsort(-values) if np.isfinite(values[k])]
    if not ranked:
        raise InputError(
            "No parameters were found at which the filter can follow these readings. Check the "
            "formulas, the bounds and the units. Each reading needs noise of its own, from the "
            "diffusion or from measurement_noise."
        )
    wished = (g for g in ranked if all(g.theta[i] == value for i, value in given.items()))
    first = next(wished, ranked[0])
    return [first, *(guess for guess in ranked if guess is not first)]


def _with_noise_of(best: Guess, hint: Array, frame: Frame, on: Innovations) -> Guess:
    theta = np.where(on.is_noise, best.theta, hint)
    return Guess(theta, frame.anchor, np.where(theta == 0, best.sizes, np.abs(theta)))


def _improved(on: Innovations, guesses: list[Guess]) -> list[tuple[Guess, float]]:
    ends: list[tuple[Guess, float]] = []
    for guess in guesses[: _TRIES[1] * on.filter.equation.dimension]:
        announce(f"Trying start {len(ends) + 1}")
        to_beat = max((value for _, value in ends), default=-np.inf) - _WORTH_REFINING
        ends.append(on.anchored(guess.anchor).improved(guess, to_beat))
        values = np.array([value for _, value in ends])
        if len(ends) >= _TRIES[0] and (values > values.max() - 1).sum() >= _AGREEING:
            break
    return ends


def _distinct(on: Innovations, found: list[tuple[Guess, float]], depth: float) -> list[Guess]:
    """The highest that differ in their predictions.

    Of equals, that with the slowest rotation and the fewest minus signs. A rotation beyond the
    Nyquist limit is an alias, unless it is clearly the highest.
    """
    ends = [(guess, value, _turns(on.filter, guess)) for guess, value in found]
    ends.sort(key=lambda end: _oddity(end[0], end[2]) - end[1])
    peaks = [ends[0][0]]
    for guess, value, turns in ends[1:]:
        local = on.anchored(guess.anchor)
        is_new = all(not local.apart(guess.theta, peak.theta) < _SAME_PREDICTIONS for peak in peaks)
        if is_new and value > ends[0][1] - depth and not turns > _NYQUIST >= ends[0][2]:
            peaks.append(guess)
    return peaks[:_MOST_PEAKS]


def _turns(of: Filter, guess: Guess) -> float:
    """Of the fastest rotation in a typical step, if the model is linear."""
    equation = of.equation
    if not equation.is_affine or equation.depends_on_time or not np.isfinite(guess.theta).all():
        return 0.0
    slope = coefficients(equation, guess.theta, _first_drive(of))[1]
    frequency = np.abs(np.linalg.eigvals(np.nan_to_num(slope)).imag).max() / (2 * np.pi)
    return float(frequency * np.median(of.rows.table[:, WAIT]))


def _first_drive(of: Filter) -> Drive:
    inputs = of.rows.table[0, READINGS + len(of.equation.readings) :]
    return Drive(0.0, dict(zip(of.equation.inputs, inputs, strict=True)))


def _oddity(guess: Guess, turns: float) -> float:
    """A price in L."""
    return _ALIAS * (turns > _NYQUIST) + turns + _MINUS_SIGN * (guess.theta < 0).sum()


def _refined(on: Innovations, guess: Guess) -> tuple[Guess, float]:
    """On more rows, and anchored where the hidden variables are found to lie."""
    local = on.anchored(guess.anchor)
    if not on.filter.equation.is_seen_directly:
        moved = on.anchored(smoothed(local.filter, guess.theta).mean.mean(axis=0))
        if moved.filter.value(guess.theta) > local.filter.value(guess.theta) - _WORTH_A_CLIMB:
            local = moved
    return local.improved(replace(guess, anchor=local.filter.frame.anchor))


def _rows_of_states(of: Filter, part: Recording, theta: Array) -> Rows:
    """Places at which the formulas can be looked at."""
    states = smoothed(replace(of, rows=of.rows[:_IMPROVING]), theta)
    x, t = states.mean, part.t[states.points]
    inputs = rows_of_inputs(part.in_memory().inputs, states.points[:-1])
    steps = Transitions(x[:-1], np.diff(x, axis=0), t[:-1], np.diff(t), inputs)
    return Rows.of_steps(steps[~states.is_first[1:]])
