"""Initial values for a model with a hidden Markov chain, from no guess of the user's.

L has many local maxima. So several `guesses` are improved by a quasi-Newton method, on a part of a
long series, and only the highest ends go on to Newton's method.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import permutations

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.steps import thinned
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.likelihoods.base import InitialValues, NotConverged, Problem, Start, Statistics
from bayes_langevin.likelihoods.hidden_markov.chain import RegimeChain
from bayes_langevin.likelihoods.hidden_markov.convergence import refined
from bayes_langevin.likelihoods.hidden_markov.degeneracy import collapse, lost_memory
from bayes_langevin.likelihoods.hidden_markov.filter import Filter
from bayes_langevin.likelihoods.hidden_markov.first_regime import FEWEST_TRAJECTORIES
from bayes_langevin.likelihoods.hidden_markov.grid import Grid
from bayes_langevin.likelihoods.hidden_markov.guesses import regime_guesses, variable_guesses
from bayes_langevin.likelihoods.hidden_markov.improvement import (
    DIFFERENCE,
    SAME,
    improved,
    information,
    one_round,
    with_first_regime,
)
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.hidden import hidden_variables, own_equation, read_equation
from bayes_langevin.progress import announce

_SAMPLE = 10_000  # points, on which the guesses are made and improved
_LOOKED_AT = 100  # steps, at which the formulas are tried for their symmetries
_RUNS = 2  # of the quasi-Newton method for each regime beyond the first, or for a hidden variable
_RIVAL = 4.0  # in L below the best, beyond which a maximum bears on no interval
_LOST = 2.0  # the standard error of the logarithm of a scale that a grid cannot follow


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
    _filters: dict[Recording, Filter] = field(default_factory=dict)

    def candidates(self) -> Iterator[Array]:
        """The ends that come near the highest, or one that has collapsed if all have."""
        sound = [pair for pair in self._improved if self.degeneracy(pair[1]) is None]
        ends = sound or self._improved[:1]
        for value, theta in ends:
            if value > ends[0][0] - _RIVAL:
                yield theta

    def start(self, theta: Array) -> Start:
        """The grid is made fine enough before Newton's method begins, which is costly to repeat."""
        problem, box = self.problem, self.problem.model.box()
        if hopeless := self.degeneracy(theta) or lost_memory(self._filter(self.part, theta), theta):
            raise hopeless
        direct = coarse = self._filter(problem.data, theta)
        if isinstance(direct.chain, Grid):
            direct = refined(direct, theta[None])[0]
        if direct is not coarse:
            theta = one_round(direct, theta, box)[1]
            if degeneracy := self.degeneracy(theta):
                raise degeneracy
        theta, lower, upper = problem.fix_signs(self.rows, theta)
        theta = self.relabelled(theta)
        direct = direct.moved_to(theta)
        if problem.equation.regimes and problem.data.n_trajectories >= FEWEST_TRAJECTORIES:
            direct, theta = with_first_regime(direct, theta, box)
        found = information(direct, theta)
        found.require_identifiable(problem.equation.parameters, 10 * DIFFERENCE)
        errors = np.linalg.norm(found.basis(), axis=1)
        if isinstance(direct.chain, RegimeChain):
            direct = direct.on(direct.chain.labelled_as(theta, errors))
        else:
            _require_known_scales(problem.equation, theta, errors)
        return Start(theta, lower, upper, direct.statistics(), found.basis())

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
            keeps_constants = all(np.allclose(a, b, rtol=1e-12, atol=0) for a, b in same)
            if keeps_constants and ((lower <= new) & (new <= upper)).all():
                return maximum if order == sorted(order) else new
        return maximum

    def best_so_far(self) -> tuple[Array, Statistics] | None:
        sound = [theta for _, theta in self._improved if self.degeneracy(theta) is None]
        return (sound[0], self._filter(self.problem.data, sound[0]).statistics()) if sound else None

    def degeneracy(self, theta: Array) -> FitError | None:
        with suppress(InputError):
            return collapse(self._filter(self.part, theta), theta)
        return None

    def explain(self, failures: Sequence[FitError | InputError]) -> FitError | InputError:
        if failures:
            return failures[0]
        return InputError(
            "No parameters were found at which the diffusion is positive and the formulas are "
            "defined for every value of the hidden state. Check their formulas and bounds, or give "
            "start."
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
        best = max(sound, key=partial(self._value, data))
        return [improved(self._filter(data, best), best, self.problem.model.box())]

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
                value, theta = improved(self._filter(part, theta), theta, problem.model.box())
                left -= self.degeneracy(theta) is None
                if all(abs(value - known) > SAME for known, _ in ends):
                    ends.append((value, theta))
        return sorted(ends, key=lambda pair: -pair[0])

    def _filter(self, data: Recording, theta: Array) -> Filter:
        """With a coarse grid. Raises `InputError` if the parameters give none."""
        if data not in self._filters:
            equation = self.problem.equation
            chain = (
                RegimeChain.unlabelled(equation)
                if equation.regimes
                else Grid.around(own_equation(equation), theta, level=0)
            )
            self._filters[data] = Filter.of(equation, data, chain)
        return self._filters[data].moved_to(theta)

    def _value(self, data: Recording, theta: Array) -> float:
        try:
            return self._filter(data, theta).value(theta)
        except InputError:
            return -np.inf


def _require_known_scales(equation: Equation, theta: Array, errors: Array) -> None:
    """Newton's method would otherwise roam, and call for ever new grids."""
    for name, value, error in zip(equation.parameters, theta, errors, strict=True):
        if name in equation.scales and error > _LOST * abs(value):
            raise NotConverged(
                f"The data do not determine {name}, whose standard error is over {_LOST:g} times "
                "its value. Simplify the model, or use a longer series."
            )


def _with(theta: Array, given: dict[int, float]) -> Array:
    return np.array([given.get(i, value) for i, value in enumerate(theta)])
