"""From many guesses to the few that are worth a run of Newton's method."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.drive import rows_of_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods.base import InitialValues, Problem, Start, Statistics
from bayes_langevin.likelihoods.kalman import tuning
from bayes_langevin.likelihoods.kalman.filter import Filter
from bayes_langevin.likelihoods.kalman.frame import SAMPLE, Frame
from bayes_langevin.likelihoods.kalman.initial_values import equilibrium, twins
from bayes_langevin.likelihoods.kalman.initial_values.guesses import Guess, Guesser
from bayes_langevin.likelihoods.kalman.initial_values.scoring import Innovations
from bayes_langevin.likelihoods.kalman.limits import noiseless_variables, require_filterable
from bayes_langevin.likelihoods.kalman.rows import WAIT
from bayes_langevin.likelihoods.kalman.smoother import smoothed
from bayes_langevin.model.equation import Equation
from bayes_langevin.progress import BILLION, announce, budget
from bayes_langevin.simulation.exact_steps import coefficients

# Rows of the series on which guesses are ranked, and on which the best are improved.
_RANKING, _IMPROVING = 400, 2000
_GUESSES = 40  # for each parameter
_SUBSTEPS = 3  # in a typical step: stable at any rate that the series can show
_TRIES = (3, 8)  # guesses that are improved: the least, and the most for each variable
_WORK = 5 * BILLION  # for those tries
_IF_LINEAR = 4  # times as much, since it takes no substeps, and so cannot stall
_AGREEING = 3  # tries that end at the highest maximum, after which no higher one is expected
_WORTH_REFINING = 15.0  # in L below the highest maximum, on `_IMPROVING` rows
_WORTH_A_RUN = 7.0  # the same on all the rows: a lower one is outside even a 99.98% interval
_MOST_CANDIDATES = 3
_NYQUIST = 0.5  # cycles in a step
_ALIAS = 3.0  # in L, by which a faster rotation than that must beat a slower one
_MINUS_SIGN = 0.03  # in L: it only chooses among maxima that scoring finds equally high
_OFF_ZERO = 0.3  # standard errors: L is flat in a measurement noise at 0, so Newton starts here
_SAME_PREDICTIONS = 1.0  # standard errors, which is as well as scoring finds a maximum
_SAME_HEIGHT = 2.0  # in L: a try that ends lower than the best by more has led to no twin
_SAME_PLACE = 0.1  # the share of each parameter by which two of its ends at one maximum may differ

type Reduction = Callable[[Frame, Equation, Recording, Array], Statistics]

_CUT_SHORT = Finding(
    Code.NOTE,
    Effect.NONE,
    "The search for initial values used up its budget of work before several tries agreed, so a "
    "higher maximum may exist.",
    "If you know rough values, give them in start.",
)


@dataclass
class _Tries:
    """Where each try of a search ended, and whether its budget `is_spent`."""

    ends: list[Guess] = field(default_factory=list)
    is_spent: bool = False


def initial_values(problem: Problem, reduce: Reduction | None) -> InitialValues:
    """`reduce` makes the filter's statistics. It is None if the values serve another likelihood."""
    equation, data, box = problem.equation, problem.data, problem.model.box()
    require_filterable(equation)
    part = held_part(data, SAMPLE)
    frame = tuning.with_first_readings(equation, data, Frame.of(equation, data))
    typical = data.summary.duration / data.n_transitions
    frame = replace(frame, substep=float(typical / _SUBSTEPS))
    whole = Innovations(Filter.of(equation, part, frame), *box)
    guesser = Guesser(equation, part, frame, _GUESSES * len(equation.parameters))
    guesses, is_learnt = guesser.draw(*box, problem.given), False
    tries = _Tries()
    if tuning.learns_start(equation) and equation.has_linear_readings:
        whole, best, is_learnt = _under_the_better_start(problem, whole, part, guesses, tries)
    else:
        best = _searched(problem, whole, guesses, tries)
    if not equation.is_seen_directly:
        best = _with_twins(whole, best, tries.ends, problem.given)
        best = [twins.with_fewest_minus_signs(whole, guess, [*problem.given]) for guess in best]
    whole = whole.anchored(best[0].anchor)
    rows = _rows_of_states(whole.filter, part, best[0].theta)
    return _FilterValues(problem, rows, best, whole, part, reduce, is_learnt, tries)


def _searched(
    problem: Problem, whole: Innovations, guesses: list[Guess], tries: _Tries
) -> list[Guess]:
    """The guesses that are worth a run. It adds to the `tries`."""
    equation, frame = problem.equation, whole.filter.frame
    guesses = _ranked(whole.first_rows(_RANKING), guesses, problem.given)
    if equation.is_seen_directly and not (
        problem.data.is_partial or problem.data.has_replicates or equation.has_singular_diffusion
    ):
        with suppress(InputError):  # blur and noise bias the small-τ estimate, but it may be near
            in_motion = np.isin(equation.parameters, [n for t in equation.terms for n in t.names])
            theta = np.where(in_motion, problem.small_step_estimate(), guesses[0].theta)
            sizes = np.where(theta == 0, guesses[0].sizes, np.abs(theta))
            guesses.insert(0, Guess(theta, frame.anchor, sizes))
    first = whole.first_rows(_IMPROVING)
    found = _improved(first, guesses, tries)
    tries.ends += [guess for guess, _ in found]
    best = _distinct(first, found, _WORTH_REFINING)
    return _distinct(whole, [_refined(whole, guess) for guess in best], _WORTH_A_RUN)


def _under_the_better_start(
    problem: Problem, settled: Innovations, part: Recording, guesses: list[Guess], tries: _Tries
) -> tuple[Innovations, list[Guess], bool]:
    """For a linear model with hidden variables, which may start in equilibrium or otherwise.
    Gives the filter and the guesses to go on with, and whether the start is to be learnt.

    A wrong start bends the parameters until they suit it, so each start is judged at its own
    maximum. If there is any doubt, the search is made with a diffuse one, which suits any series.
    """
    best: list[Guess] = []
    is_arbitrary = bool(noiseless_variables(problem.equation))
    if not (problem.equation.is_driven or is_arbitrary):  # else it has no equilibrium to speak of
        best = _searched(problem, settled, guesses, tries)
        first = settled.anchored(best[0].anchor).first_rows(_IMPROVING)
        is_arbitrary = equilibrium.is_arbitrary(first, best[0])
        if not (is_arbitrary or equilibrium.is_doubtful(first, best[0])):
            return settled, best, False
    frame = replace(settled.filter.frame, diffuse=1.0)
    diffuse = replace(settled, filter=Filter.of(problem.equation, part, frame))
    free = _searched(problem, diffuse, [*best, *guesses], tries)
    if not is_arbitrary:
        found = [settled.anchored(guess.anchor).improved(guess) for guess in (*best, *free)]
        best = _distinct(settled, found, _WORTH_A_RUN)
        is_arbitrary = equilibrium.is_arbitrary(settled, best[0])
        if not (is_arbitrary or equilibrium.is_rejected(settled, best[0], diffuse, free[0])):
            return settled, best, False
    return diffuse, free, equilibrium.is_worth_learning(settled, diffuse, free[0], problem.data)


@dataclass(frozen=True, eq=False)
class _FilterValues(InitialValues):
    """The best `guesses`, with the `innovations` of the `part` of the series that they fit.
    Those have a diffuse start if that of the fit `is_learnt`."""

    guesses: list[Guess]
    innovations: Innovations
    part: Recording
    reduce: Reduction | None
    is_learnt: bool
    tries: _Tries

    def notes(self) -> list[Finding]:
        return [_CUT_SHORT] * self.tries.is_spent

    def candidates(self) -> list[Array]:
        return [guess.theta for guess in self.guesses]

    def start(self, theta: Array) -> Start:
        problem, part = self.problem, self.part
        guess = next(guess for guess in self.guesses if guess.theta is theta)
        local = started = self.innovations.anchored(guess.anchor)
        if self.is_learnt:
            own = Filter.of(problem.equation, part, replace(local.filter.frame, diffuse=0.0))
            started = equilibrium.learnt(replace(local, filter=own), local, guess)
        elif (learnt := tuning.with_best_start(local.filter, part, theta)) is not local.filter:
            started = replace(local, filter=learnt)
        if started is not local:
            guess, _ = started.improved(guess)
        theta, lower, upper = problem.fix_signs(self.rows, guess.theta)
        # A learnt initial state would fix the unit of a hidden variable, and so hide that the
        # model leaves it free. Identifiability is therefore tested without it.
        basis = local.basis(replace(guess, theta=theta))
        basis *= np.sqrt(part.n_transitions / problem.data.n_transitions)
        least = _OFF_ZERO * np.linalg.norm(basis, axis=1)
        theta = np.where(local.is_noise, np.maximum(theta, least), theta).clip(lower, upper)
        if self.reduce is None:
            statistics = problem.likelihood.prepare(problem.equation, problem.data, theta, None)
        else:
            frame = tuning.with_first_substep(started.filter, part, theta)
            statistics = self.reduce(frame, problem.equation, problem.data, theta)
        return Start(theta, lower, upper, statistics, basis)

    def distance(self, maximum: Array, other: Array, statistics: Statistics) -> float:
        return self.innovations.distance(maximum, other)

    def is_relabelling(self, maximum: Array, other: Array) -> bool:
        pair = (replace(self.guesses[0], theta=theta) for theta in (maximum, other))
        return twins.is_relabelling(self.innovations.first_rows(_IMPROVING), *pair)

    def best_so_far(self) -> tuple[Array, Statistics] | None:
        problem, theta = self.problem, self.guesses[0].theta
        if self.reduce is None:
            return None
        frame = self.innovations.filter.frame
        return theta, self.reduce(frame, problem.equation, problem.data, theta)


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


def _improved(on: Innovations, guesses: list[Guess], tries: _Tries) -> list[tuple[Guess, float]]:
    """Fisher scoring from each guess in turn, until several agree on the highest L.

    That proves nothing where they leave a parameter undetermined, or two rates coincide, since
    many tries stop on such a ridge. In the second case, further tries start well off it.
    """
    ends: list[tuple[Guess, float]] = []
    allowed = _WORK * (_IF_LINEAR if on.filter.equation.is_gaussian else 1)
    with budget(allowed, is_strict=False) as work:
        for guess in guesses[: _TRIES[1] * on.filter.equation.dimension]:
            announce(f"Trying start {len(ends) + 1}")
            to_beat = max((value for _, value in ends), default=-np.inf) - _WORTH_REFINING
            ends.append(on.anchored(guess.anchor).improved(guess, to_beat))
            values = np.array([value for _, value in ends])
            is_agreed = len(ends) >= _TRIES[0] and (values > values.max() - 1).sum() >= _AGREEING
            if is_agreed and _is_determined(on, ends[values.argmax()][0]):
                break
            if work.left < 0 and len(ends) >= _TRIES[0]:
                tries.is_spent = True
                break
    value = max(value for _, value in ends)
    high = [guess for guess, end in sorted(ends, key=lambda e: -e[1]) if end > value - _WORTH_A_RUN]
    on_the_ridge = next((guess for guess in high if twins.unresolved(on.filter, guess)), None)
    for guess in twins.parted(on, on_the_ridge) if on_the_ridge else ():
        ends.append(on.anchored(guess.anchor).improved(guess, value - _WORTH_REFINING))
        if ends[-1][1] > value + _WORTH_REFINING:
            break
    return ends


def _is_determined(on: Innovations, guess: Guess) -> bool:
    try:
        on.anchored(guess.anchor).basis(guess)
    except FitError:
        return False
    return True


def _with_twins(
    whole: Innovations, best: list[Guess], ends: list[Guess], given: dict[int, float]
) -> list[Guess]:
    """With those `ends` that predict as the best does, and with what exchanging its rates leads to.
    The best stays first, unless a twin is nearer to the `given` values."""
    first = whole.first_rows(_IMPROVING)
    on = first.anchored(best[0].anchor)
    others = [e for e in ends if not np.allclose(e.theta, best[0].theta, _SAME_PLACE, 0)]
    swapped = [on.improved(guess) for guess in twins.exchanged(on, best[0])]
    if not (others or swapped):
        return best
    is_all = len(whole.filter.rows) <= _IMPROVING
    top, value = (best[0], on.filter.value(best[0].theta)) if is_all else on.improved(best[0])
    known, added = [top], []
    trials = [guess for guess, end in swapped if end > value - _SAME_HEIGHT]
    for end in others:
        if on.distance(top.theta, end.theta, first.anchored(end.anchor)) < _SAME_PREDICTIONS:
            trials.append(end)
    for guess in trials:
        is_alias = _turns(on.filter, guess) > _NYQUIST
        if not (is_alias or any(twins.is_relabelling(first, k, guess) for k in [*known, *best])):
            known.append(guess)
            added.append(_refined(whole, guess))
        if len(known) == _MOST_CANDIDATES:
            break
    if not added:
        return best
    lowest = whole.anchored(best[0].anchor).filter.value(best[0].theta) - _SAME_HEIGHT
    equals = [best[0], *(guess for guess, end in added if end > lowest)]

    def remoteness(guess: Guess) -> float:
        return sum(
            abs(guess.theta[i] - v) / (abs(guess.theta[i]) + abs(v)) for i, v in given.items()
        )

    return [*sorted(equals, key=remoteness), *best[1:]]


def _distinct(on: Innovations, found: list[tuple[Guess, float]], depth: float) -> list[Guess]:
    """The highest that differ in their predictions.

    Of equals, that with the slowest rotation and the fewest minus signs. A rotation beyond the
    Nyquist limit is an alias, unless it is clearly the highest.
    """
    ends = [(guess, value, _turns(on.filter, guess)) for guess, value in found]
    ends.sort(key=lambda end: _penalty(end[0], end[2]) - end[1])
    kept = [ends[0][0]]
    for guess, value, turns in ends[1:]:
        local = on.anchored(guess.anchor)
        is_new = all(
            not local.distance(guess.theta, other.theta) < _SAME_PREDICTIONS for other in kept
        )
        if is_new and value > ends[0][1] - depth and not turns > _NYQUIST >= ends[0][2]:
            kept.append(guess)
    return kept[:_MOST_CANDIDATES]


def _turns(of: Filter, guess: Guess) -> float:
    """The cycles of the fastest rotation in a typical step, if the model is linear."""
    equation = of.equation
    if not equation.is_affine or equation.depends_on_time or not np.isfinite(guess.theta).all():
        return 0.0
    slope = coefficients(equation, guess.theta, twins.first_drive(of))[1]
    frequency = np.abs(np.linalg.eigvals(np.nan_to_num(slope)).imag).max() / (2 * np.pi)
    return float(frequency * np.median(of.rows.table[:, WAIT]))


def _penalty(guess: Guess, turns: float) -> float:
    """In L, to choose among maxima of about one height."""
    return _ALIAS * (turns > _NYQUIST) + turns + _MINUS_SIGN * (guess.theta < 0).sum()


def _refined(on: Innovations, guess: Guess) -> tuple[Guess, float]:
    """On more rows, and anchored where the hidden variables are found to lie."""
    local = on.anchored(guess.anchor)
    if not on.filter.equation.is_seen_directly:
        moved = on.anchored(smoothed(local.filter, guess.theta).mean.mean(axis=0))
        if moved.filter.value(guess.theta) > local.filter.value(guess.theta) - _WORTH_A_RUN:
            local = moved
    return local.improved(replace(guess, anchor=local.filter.frame.anchor))


def _rows_of_states(of: Filter, part: Recording, theta: Array) -> Rows:
    """The smoothed states, as places at which the formulas can be looked at."""
    states = smoothed(replace(of, rows=of.rows[:_IMPROVING]), theta)
    x, t = states.mean, part.t[states.points]
    inputs = rows_of_inputs(part.in_memory().inputs, states.points[:-1])
    steps = Transitions(x[:-1], np.diff(x, axis=0), t[:-1], np.diff(t), inputs)
    return Rows.of_steps(steps[~states.is_first[1:] & (steps.tau > 0)])
