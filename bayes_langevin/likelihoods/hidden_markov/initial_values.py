"""Initial values for a model with a hidden Markov chain, from no guess of the user's.

L has many local maxima. So several `guesses` are improved by a quasi-Newton method, on a part of a
long series, and only the highest ends go on to Newton's method.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import permutations

import numpy as np
from scipy import optimize

from bayes_langevin._types import Array
from bayes_langevin.backend.identifiability import Information
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.steps import thinned
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.likelihoods.base import InitialValues, NotConverged, Problem, Start, Statistics
from bayes_langevin.likelihoods.hidden_markov.chain import FRESH, RegimeChain
from bayes_langevin.likelihoods.hidden_markov.convergence import refined
from bayes_langevin.likelihoods.hidden_markov.filter import Filter
from bayes_langevin.likelihoods.hidden_markov.first_regime import FEWEST_TRAJECTORIES, FirstRegime
from bayes_langevin.likelihoods.hidden_markov.grid import Grid
from bayes_langevin.likelihoods.hidden_markov.guesses import regime_guesses, variable_guesses
from bayes_langevin.model.hidden import hidden_variables, own_equation, read_equation
from bayes_langevin.progress import announce

_SAMPLE = 10_000  # points, on which the guesses are made and improved
_LOOKED_AT = 100  # steps, at which the formulas are tried for their symmetries
_RUNS = 2  # of the quasi-Newton method for each regime beyond the first, or for a hidden variable
_ROUNDS = 8  # of one run. Each has new coordinates, and a new grid
_ITERATIONS = 3  # in a round, for each parameter
_SETTLED = 2.0  # a gain in L, after which another round would find the same coordinates
_FLAT = 0.02  # the slope of L, for one standard error, at which a round ends
_SAME = 0.05  # in L: two runs have ended at one maximum
_RIVAL = 4.0  # in L below the best, beyond which a maximum bears on no interval
_DIFFERENCE = 1e-6  # of a parameter, for the slopes of the terms of L
_SMALL_STEPS = 0.01  # the share of the steps, other than repeats, that count as the smallest
_COLLAPSED = 0.25  # of their size: a diffusion below that explains only the repeats
_FORGOTTEN = 0.05  # the memory that a chain has left after one step, if it has as good as none
_LOST = 2.0  # the standard error of the logarithm of a scale that a grid cannot follow
_FEWEST_STEPS = 3.0  # in a regime: a narrow one with fewer has collapsed onto them


def initial_values(problem: Problem) -> "ChainInitialValues":
    part, equation = held_part(problem.data, _SAMPLE), problem.equation
    steps = part.transitions(at_most=_LOOKED_AT)
    x, dx = np.ones((2, len(steps), equation.dimension))
    places = [equation.variables.index(str(term.recipe)) for term in equation.reading_terms]
    x[:, places], dx[:, places] = steps.x, steps.dx
    if equation.regimes:
        x[:, -1] += np.arange(len(x)) % equation.regimes.count
    else:
        x[:, equation.variables.index(hidden_variables(equation)[0])] = np.linspace(0.1, 1, len(x))
    return ChainInitialValues(problem, Rows.of_steps(replace(steps, x=x, dx=dx)), part)


@dataclass(frozen=True, eq=False)
class ChainInitialValues(InitialValues):
    """`part` is the series, or a sample of it. The `rows` have some values of the hidden state."""

    part: Recording

    def candidates(self) -> Iterator[Array]:
        """The ends that come near the highest, or one that has collapsed if all have."""
        sound = [pair for pair in self._improved if self.degeneracy(pair[1]) is None]
        ends = sound or self._improved[:1]
        for value, theta in ends:
            if value > ends[0][0] - _RIVAL:
                yield theta

    def start(self, theta: Array) -> Start:
        """Newton's method takes many gradients for a step, so it gets the whole series and a grid
        that is fine enough only at their maximum."""
        if hopeless := self.degeneracy(theta) or self._lost_memory(theta):
            raise hopeless
        problem, equation = self.problem, self.problem.equation
        direct = coarse = self._filter(problem.data, theta)
        if isinstance(direct.chain, Grid):
            direct = refined(direct, theta[None])[0]
        if direct is not coarse:
            theta = self._round(direct, theta, direct.value(theta))[1]
            if degeneracy := self.degeneracy(theta):
                raise degeneracy
        theta, lower, upper = problem.fix_signs(self.rows, theta)
        theta = self.relabelled(theta)
        if isinstance(direct.chain, Grid):
            direct = direct.on(direct.chain.moved_to(theta))
        elif problem.data.n_trajectories >= FEWEST_TRAJECTORIES:
            direct, theta = self._with_first_regime(direct, theta)
        information = _information(direct, theta)
        information.require_identifiable(equation.parameters, 10 * _DIFFERENCE)
        basis = information.basis()
        errors = np.linalg.norm(basis, axis=1)
        if isinstance(direct.chain, RegimeChain):
            direct = direct.on(direct.chain.labelled_as(theta, errors))
        elif (
            lost := np.isin(equation.parameters, equation.scales) & (errors > _LOST * np.abs(theta))
        ).any():
            raise NotConverged(  # Newton's method would roam, and call for ever new grids
                f"The data do not determine {equation.parameters[lost.argmax()]}, whose standard "
                f"error is over {_LOST:g} times its value. Simplify the model, or use a longer "
                "series."
            )
        return Start(theta, lower, upper, direct.statistics(), basis)

    def relabelled(self, maximum: Array) -> Array:
        """With the regimes in the order of the first switching parameter, as far as the constants
        and the bounds allow them to swap."""
        if (regimes := self.problem.equation.regimes) is None:
            return maximum
        (values, generator), (lower, upper) = regimes.unpack(maximum), self.problem.model.box()
        key = values[:, regimes.plain.index(regimes.switching[0])]
        for order in sorted(map(list, permutations(range(regimes.count))), key=lambda o: [*key[o]]):
            relabelled = values[order], generator[np.ix_(order, order)]
            new = regimes.pack(*relabelled)
            same = zip(regimes.unpack(new), relabelled, strict=True)
            if (
                all(np.allclose(a, b, 1e-12, 0) for a, b in same)
                and ((lower <= new) & (new <= upper)).all()
            ):
                return maximum if order == sorted(order) else new
        return maximum

    def best_so_far(self) -> tuple[Array, Statistics] | None:
        sound = [theta for _, theta in self._improved if self.degeneracy(theta) is None]
        return (sound[0], self._filter(self.problem.data, sound[0]).statistics()) if sound else None

    def degeneracy(self, theta: Array) -> FitError | None:
        """If a hidden state is too narrow for any step but those that repeat a value, or a few."""
        try:
            direct = self._filter(self.part, theta)
        except InputError:
            return None
        each = direct.emission.scores(theta, direct.chain.states, direct.steps)
        for (_, variance), dx in zip(each, self.part.transitions().dx.T, strict=True):
            spreads = np.sqrt(np.broadcast_to(variance, (len(direct.chain.states), len(dx))))
            values, counts = np.unique(dx, return_counts=True)
            offsets = np.abs(dx - values[counts.argmax()])
            is_repeat = (offsets == 0) & (counts.max() > 1)
            narrow = _COLLAPSED * np.quantile(offsets[offsets > 0], _SMALL_STEPS)
            if not spreads.min() < narrow:
                continue
            chances = np.hstack([part for _, part in direct.smoothed(theta)][::-1])
            is_narrow = (chances * (spreads < narrow)).sum(axis=0)
            if is_narrow @ is_repeat > is_narrow.sum() / 2 > _FEWEST_STEPS / 2:
                return FitError(
                    f"The diffusion collapses onto repeated values: {is_repeat.mean():.0%} of the "
                    f"steps are exactly {values[counts.argmax()]:.3g}, and the likelihood rises "
                    "for ever as a hidden state without noise takes those. Mark values that only "
                    "repeat the last one as missing, or leave them out and give the times."
                )
            if self.problem.equation.regimes and is_narrow.sum() < _FEWEST_STEPS:
                return FitError(
                    "A regime collapses onto a few steps, and the likelihood rises for ever as its "
                    "diffusion falls to 0. Fit fewer regimes, or let fewer parameters switch."
                )
        return None

    def explain(self, failures: Sequence[FitError | InputError]) -> FitError | InputError:
        if failures:
            return failures[0]
        return InputError(
            "No parameters were found at which the diffusion is positive and the formulas are "
            "defined for every value of the hidden state. Check their formulas and bounds, or give "
            "start."
        )

    def _with_first_regime(self, direct: Filter, theta: Array) -> tuple[Filter, Array]:
        """Its regression and the parameters are improved in turn."""
        chain, fresh = direct.chain, direct.waits.kind == FRESH
        assert isinstance(chain, RegimeChain)
        x, better = direct.steps["columns"][: len(direct.equation.readings), fresh].T, direct
        for _ in range(_ROUNDS):
            start = chain.matrices(theta, direct.waits.lengths[:1])[0].clip(np.finfo(float).eps)
            chances = np.hstack(
                [part[:, fresh[rows]] for rows, part in direct.smoothed(theta)][::-1]
            )
            first = FirstRegime.learnt(x, chances / start[:, None], start)
            if not first.is_used:
                return direct, theta
            better = direct.on(replace(chain, first=first))
            value = better.value(theta)
            reached, theta = self._round(better, theta, value)
            if reached < value + _SAME:
                break
        return better, theta

    def _lost_memory(self, theta: Array) -> FitError | None:
        direct, sizes = self._filter(self.part, theta), np.abs(self.part.transitions().dx)
        _, [matrix] = direct.chain.matrices(theta, np.array([np.median(direct.steps["tau"])]))
        if not np.trace(matrix) - 1 < _FORGOTTEN:  # the sum of all eigenvalues but the 1
            return None
        return FitError(
            "The best hidden state changes afresh at every step, so its rates have no upper limit. "
            "That is what heavy tails, a wild step or repeated values do: the largest step is "
            f"{sizes.max() / np.median(sizes[sizes > 0]):.0f} times the median, and "
            f"{np.mean(sizes == 0):.0%} are 0. Mark bad values as missing. Or fit the model "
            "without the hidden state, whose robust intervals allow for heavy tails."
        )

    @cached_property
    def _improved(self) -> list[tuple[float, Array]]:
        """L and the parameters at the end of each run, the highest first.

        Stretches of a long series show a noise that switches. A slow force shows only over a long
        time, so for that the series is thinned. Only the best of those ends goes on.
        """
        data, equation = self.problem.data, self.problem.equation
        ends = self._runs_on(self.part)
        if self.part is data:
            return ends
        if equation.degree(read_equation(equation).drift, hidden_variables(equation)):
            with suppress(InputError):  # as if the trajectories are short
                ends += self._runs_on(held_part(thinned(data, -(-len(data) // _SAMPLE)), _SAMPLE))
        sound = [theta for _, theta in ends if self.degeneracy(theta) is None]
        if not sound:
            return ends
        return [self._improve(data, max(sound, key=partial(self._value, data)))]

    def _runs_on(self, part: Recording) -> list[tuple[float, Array]]:
        problem, regimes = self.problem, self.problem.equation.regimes
        make = regime_guesses if regimes else variable_guesses
        ranked = sorted(make(problem, part, partial(self._value, part)), key=lambda pair: -pair[0])
        guesses = [theta for value, theta in ranked if np.isfinite(value)]
        given = [_with(theta, problem.given) for theta in guesses[:1] if problem.given]
        left = len(given) + _RUNS * (regimes.count - 1 if regimes else 1)
        ends: list[tuple[float, Array]] = []
        for theta in [*given, *guesses]:
            announce(f"Searching for the hidden state: run {len(ends) + 1}")
            if left and np.isfinite(self._value(part, theta)):
                value, theta = self._improve(part, theta)
                left -= self.degeneracy(theta) is None
                if all(abs(value - known) > _SAME for known, _ in ends):
                    ends.append((value, theta))
        return sorted(ends, key=lambda pair: -pair[0])

    def _filter(self, data: Recording, theta: Array) -> Filter:
        """With a coarse grid. Raises `InputError` if the parameters give none."""
        equation = self.problem.equation
        if equation.regimes:
            chain = RegimeChain.unlabelled(equation)
            return data.once(("regimes", equation), lambda: Filter.of(equation, data, chain))
        return Filter.of(equation, data, Grid.around(own_equation(equation), theta, 0))

    def _value(self, data: Recording, theta: Array) -> float:
        try:
            return self._filter(data, theta).value(theta)
        except InputError:
            return -np.inf

    def _improve(self, data: Recording, theta: Array) -> tuple[float, Array]:
        """Rounds of L-BFGS, in the logarithms of the scales and in units of a standard error."""
        direct = self._filter(data, theta)
        value = direct.value(theta)
        for _ in range(_ROUNDS):
            reached, new = self._round(direct, theta, value)
            gain = reached - value
            if isinstance(direct.chain, Grid):
                try:
                    direct = direct.on(direct.chain.moved_to(new))
                except InputError:
                    break
                reached = direct.value(new)
            if not np.isfinite(reached):
                break
            value, theta = reached, new
            if gain < _SETTLED or self.degeneracy(theta):
                break
        return value, theta

    def _round(self, direct: Filter, theta: Array, value: float) -> tuple[float, Array]:
        equation, (lower, upper) = self.problem.equation, self.problem.model.box()
        is_scale = np.isin(equation.parameters, equation.scales) & (theta != 0)
        unit = np.where(is_scale, theta, 1.0)
        information = _information(direct, theta)
        # No direction is taken as so flat that one unit would change a scale by more than e.
        design = information.singular[:, None] * information.right * information.norms * unit
        design = np.vstack([design, np.diag(1.0 * is_scale)])
        scaled = Information.of(design)
        basis = replace(scaled, singular=scaled.singular.clip(1e-4)).basis()
        best: tuple[float, Array] = value, theta

        def cost(z: Array) -> tuple[float, Array]:
            nonlocal best
            u = basis @ z
            trial = np.where(is_scale, theta * np.exp(u), theta + u)
            inside = trial.clip(lower, upper)
            found, slope = direct.value_and_gradient(inside)
            if not (np.isfinite(found) and np.isfinite(slope).all()):
                return float(z @ z), 2 * z  # above the start, and leading back to it
            best = (found, inside) if found > best[0] else best
            return value - found, -(
                slope * np.where(is_scale, trial, 1) * (inside == trial)
            ) @ basis

        options = {"maxiter": _ITERATIONS * len(theta), "gtol": _FLAT, "ftol": 1e-7, "maxls": 8}
        optimize.minimize(cost, np.zeros(len(theta)), jac=True, method="L-BFGS-B", options=options)
        return best


def _information(direct: Filter, theta: Array) -> Information:
    """The outer product of the scores of the steps, by forward differences. In a long series
    those of neighbouring steps are added up first, which leaves its mean as it is."""
    here, h = direct.terms(theta), _DIFFERENCE * np.where(theta == 0, 1.0, np.abs(theta))
    firsts = np.arange(0, len(here), -(-len(here) // _SAMPLE))
    slopes = [
        np.add.reduceat(direct.terms(theta + step) - here, firsts) / step.sum()
        for step in np.diag(h)
    ]
    return Information.of(np.nan_to_num(np.transpose(slopes), posinf=0, neginf=0))


def _with(theta: Array, given: dict[int, float]) -> Array:
    return np.array([given.get(i, value) for i, value in enumerate(theta)])
