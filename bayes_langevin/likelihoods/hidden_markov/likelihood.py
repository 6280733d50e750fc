"""The "hidden-markov" likelihood, and the verification of its grid."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays, Bins, Tensor
from bayes_langevin.backend.adjoint import Adjoint, Prepared
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points
from bayes_langevin.errors import listed
from bayes_langevin.likelihoods.base import (
    Evaluator,
    InitialValues,
    Likelihood,
    Predictor,
    Problem,
    States,
    Statistics,
    finite_or_impossible,
)
from bayes_langevin.likelihoods.hidden_markov import holding
from bayes_langevin.likelihoods.hidden_markov.chain import Chain, OneState, RegimeChain
from bayes_langevin.likelihoods.hidden_markov.convergence import refined
from bayes_langevin.likelihoods.hidden_markov.filter import Filter
from bayes_langevin.likelihoods.hidden_markov.first_regime import FirstRegime
from bayes_langevin.likelihoods.hidden_markov.grid import Grid
from bayes_langevin.likelihoods.hidden_markov.initial_values import initial_values
from bayes_langevin.likelihoods.support import Feature, Step, Support
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.hidden import hidden_variables, own_equation
from bayes_langevin.model.initial import Law
from bayes_langevin.simulation.discrete import Discrete

_REFUSED = (
    Feature.INITIAL,
    Feature.MEASUREMENT_NOISE,
    Feature.EXPOSURE,
    Feature.JUMPS,
    Feature.SPLINES,
    Feature.SINGULAR,
)


def _beyond_its_scope(equation: Equation) -> str | None:
    """What it does not support of a hidden state."""
    hidden, names = hidden_variables(equation), equation.variables
    read = [term.recipe for term in equation.reading_terms]
    if len(set(read) & set(names)) < len(read):
        return "readings that are formulas"
    if len(hidden) > 1:
        return f"a second hidden variable: the model hides {listed(hidden)}"
    if equation.initial and not equation.initial.given and equation.initial.law is Law.DIFFUSE:
        return "a diffuse start: the hidden state starts in equilibrium"
    if equation.regimes or not hidden:
        return None
    [name], own = hidden, own_equation(equation)
    if any(i != j and name in (names[i], names[j]) for i, j, _ in equation.noise):
        return f"noise that is correlated with that of the hidden {name}"
    if outside := [*own.outside, *own.parameters[len(equation.parameters) :]]:
        return f"a hidden variable whose own equation depends on {listed(outside)}"
    return "a hidden angle" if own.periods else None


class HiddenMarkov(Likelihood):
    name = "hidden-markov"
    method = "the forward algorithm of a hidden Markov model"
    support = Support(
        tuple(feature for feature in Feature if feature not in _REFUSED),
        Step.HELD,
        unlimited=None,
        requires=(Feature.HIDDEN,),
        beyond=_beyond_its_scope,
    )
    is_costly = True
    infers_states = True

    def serving(self, equation: Equation) -> Likelihood:
        return self if equation.regimes else _OnAGrid()

    def initial_values(self, problem: Problem) -> InitialValues | None:
        """Only for a fit of its own: "kalman" has a better way for the models that it takes."""
        is_own = problem.likelihood.name == self.name and hidden_variables(problem.equation)
        return initial_values(problem) if is_own else None

    def prepare(
        self, equation: Equation, data: Recording, theta: Array, bins: Bins | None
    ) -> Statistics:
        chain: Chain = OneState()
        if equation.regimes:
            chain = RegimeChain.unlabelled(equation)
        elif hidden_variables(equation):
            chain = Grid.around(own_equation(equation), theta, level=0)
        return Filter.of(equation, data, chain).statistics()

    def prepare_part(
        self, equation: Equation, part: Recording, theta: Array, whole: Statistics
    ) -> Statistics:
        return _filter_on(part, equation, whole).statistics()

    def expression(
        self, equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
    ) -> Tensor:
        theta = pt.stack([parameters[name] for name in equation.parameters])
        function = Prepared("forward_algorithm", _evaluation, (equation, tuple(inputs)))
        return finite_or_impossible(pt.as_tensor(Adjoint(function, 1)(theta, *inputs.values())))

    def evaluator(self, equation: Equation, statistics: Statistics) -> Evaluator:
        return _filter(equation, statistics.arrays).value_and_gradient

    def pointwise(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        return np.array(list(map(_filter_on(data, equation, statistics).terms, theta)))

    def residuals(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        return _filter_on(data, equation, statistics).normal_scores(theta)

    def latent_states(
        self,
        equation: Equation,
        data: Recording,
        statistics: Statistics,
        theta: Array,
        *,
        in_gaps: bool = False,
    ) -> States:
        """The hidden state at a point is that which is held over the step from it. In a gap the
        measured variables are NaN."""
        data, chain = counting_partial_points(data, False), _chain(equation, statistics.arrays)
        is_read = ~data.in_memory().missing()
        points = np.flatnonzero(~np.isnan(data.t) if in_gaps else is_read)
        [name], states, d = hidden_variables(equation), chain.states, equation.dimension
        i, chances = (
            equation.variables.index(name),
            np.empty((len(points), len(states)), np.float32),
        )
        mean, covariance = np.empty((len(points), d)), np.zeros((len(points), d, d))
        for term, column in zip(equation.reading_terms, data.x[points].T, strict=True):
            k = equation.variables.index(str(term.recipe))
            mean[:, k], covariance[:, k, k] = column, 0 * column
        probabilities = np.empty((len(states) if equation.regimes else 0, len(points)))
        for rows, weights in Filter.at_points(equation, data, chain, points).smoothed(theta):
            chances[rows], mean[rows, i] = weights.T, states @ weights
            covariance[rows, i, i] = (weights * (states[:, None] - mean[rows, i]) ** 2).sum(axis=0)
            probabilities[:, rows] = weights[: len(probabilities)]
        named = {f"p_{k}": row for k, row in enumerate(probabilities, 1)}
        is_first = np.diff(points, prepend=-2) > 1
        return States(points, mean, covariance, is_first, named, Discrete(i, states, chances))

    def predictor(self, equation: Equation, data: Recording, statistics: Statistics) -> Predictor:
        direct, x = _filter_on(data, equation, statistics), data.transitions().x
        return lambda theta, random: data.circles.wrap(
            x + holding.next_steps(direct, theta, random)
        )

    def slope_errors(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Iterator[Array]:
        random = np.random.default_rng(0)  # so that the same fit always reports the same
        return holding.slope_errors(_filter_on(data, equation, statistics), data, theta, random)


class _OnAGrid(HiddenMarkov):
    """For a hidden variable, whose grid holds only near the parameters that it was laid out for."""

    def adapt(
        self, equation: Equation, data: Recording, statistics: Statistics, points: Array
    ) -> Statistics:
        direct = _filter(equation, statistics.arrays)
        if (
            not isinstance(direct.chain, Grid) or statistics.findings
        ):  # with those, it is the finest
            return statistics
        finer, findings = refined(direct, points)
        return statistics if finer is direct and not findings else finer.statistics(findings)


def _chain(equation: Equation, arrays: Arrays) -> Chain:
    if equation.regimes:
        first = FirstRegime(*(arrays[name] for name in FirstRegime._fields))
        return RegimeChain(equation.regimes, arrays["contrasts"], first)
    return Grid.from_arrays(own_equation(equation), arrays) if "nodes" in arrays else OneState()


def _filter(equation: Equation, arrays: Arrays) -> Filter:
    return Filter.from_arrays(equation, _chain(equation, arrays), arrays)


def _filter_on(data: Recording, equation: Equation, statistics: Statistics) -> Filter:
    return Filter.of(equation, data, _chain(equation, statistics.arrays))


def _evaluation(
    equation: Equation, names: Sequence[str], arrays: Sequence[Array]
) -> Callable[[bool, Array], tuple[float, Array]]:
    direct = _filter(equation, dict(zip(names, arrays, strict=True)))

    def evaluate(with_gradient: bool, theta: Array) -> tuple[float, Array]:
        return direct.value_and_gradient(theta) if with_gradient else (direct.value(theta), theta)

    return evaluate
