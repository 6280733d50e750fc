"""The log-likelihood of one series as a function of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.numpy_backend import gradients
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import first_times
from bayes_langevin.errors import warn
from bayes_langevin.likelihoods import compiled
from bayes_langevin.likelihoods.base import Evaluator, Likelihood, Predictor, States, Statistics
from bayes_langevin.model.equation import Equation

if TYPE_CHECKING:
    from bayes_langevin.simulation.bootstrap import Bootstrap

_IRRELEVANT = 50.0  # in L below the centre: no interval or posterior reaches so far
_SHRINK, _MAX_SHRINKS = 0.6, 12  # which bring such a point to 0.2% of its distance at most
_MAX_REVISIONS = 10  # of the statistics, for one result
_MIXTURES = 8  # an error in any one direction shows in each, at a sixth of its size or so

_SMALL_MODEL = 20
"""Parameters and entries of D2. With more, the register machine repays the half second that it
takes to load, since NumPy needs a symbolic gradient, and a pass through memory for each term."""


@dataclass(frozen=True)
class _Graph:
    likelihood: Likelihood
    with_gradient: bool

    def __call__(
        self, equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
    ) -> list[Tensor]:
        value = self.likelihood.expression(equation, parameters, inputs)
        if not self.with_gradient:
            return [value]
        return [value, *gradients(value, list(parameters.values()))]


@dataclass(frozen=True, eq=False)
class Objective:
    """The likelihood's one expression, bound to the statistics of the data.

    For splines, the values and the gradients include their penalty.
    """

    equation: Equation
    likelihood: Likelihood
    data: Recording
    statistics: Statistics

    def values(self, theta: Array) -> Array:
        """L (k,) at parameter vectors (k, m); -inf where the model is invalid."""
        value, splines = self._evaluate(theta, with_gradient=False)[0], self.equation.splines
        return value + splines.log_prior(theta) if splines else value

    def gradients(self, theta: Array) -> tuple[Array, Array]:
        """L (k,) and its gradient (k, m)."""
        value, *slopes = self._evaluate(theta, with_gradient=True)
        if splines := self.equation.splines:
            pull = theta @ splines.root.T @ splines.root
            return value + splines.log_prior(theta), np.column_stack(slopes) - pull
        return value, np.column_stack(slopes)

    def evaluator(self) -> Evaluator:
        """The quickest way to L and its gradient at one parameter vector after another."""

        def by_expression(theta: Array) -> tuple[float, Array]:
            [value], [gradient] = self.gradients(theta[None])
            return value, gradient

        return self.likelihood.evaluator(self.equation, self.statistics) or by_expression

    def for_part(self, part: Recording, theta: Array) -> "Objective":
        """The same function of a part of the series, or of a series simulated like it."""
        statistics = self.likelihood.prepare_part(self.equation, part, theta, self.statistics)
        return replace(self, data=part, statistics=statistics)

    def latent_states(self, part: Recording, theta: Array, *, in_gaps: bool = False) -> States:
        """See `Likelihood.latent_states`. `part` is the series in memory, or some of it."""
        return self.likelihood.latent_states(
            self.equation, part, self.statistics, theta, in_gaps=in_gaps
        )

    def conditioning(self) -> str:
        return self.likelihood.conditioning(self.equation, self.data, self.statistics)

    def terms_by_reading(self, theta: Array) -> Array | None:
        return self.likelihood.terms_by_reading(self.equation, self.data, self.statistics, theta)

    def predictor(self, part: Recording) -> Predictor:
        return self.likelihood.predictor(self.equation, part, self.statistics)

    def bootstrap(self, like: Recording, theta: Array) -> "Bootstrap":
        """Series like this part of the data. A run starts at the measured state after each gap.
        Where the data do not give that, it starts at what the likelihood infers with `theta`."""
        from bayes_langevin.simulation.bootstrap import Bootstrap  # which loads Numba

        equation = self.equation
        is_read = (equation.has_ideal_sensor and not like.is_partial) or equation.is_noisy_scalar
        states = States.as_read(like) if is_read else self.latent_states(like, theta)
        first, last = states.is_first, np.roll(states.is_first, -1)
        runs = list(map(slice, states.points[first], states.points[last] + 1))
        begins = np.zeros(len(runs), dtype=bool)
        if equation.has_informative_start:
            begins = np.isin(like.t[states.points[first]], first_times(self.data))
        mean, covariance = states.mean[first], states.covariance[first]
        discrete = states.discrete and states.discrete[first]
        return Bootstrap(equation, like, runs, mean, covariance, begins, discrete)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_program"}

    @cached_property
    def _program(self) -> Callable[[Array], tuple[float, Array]] | None:
        size = len(self.equation.parameters) + self.equation.dimension**2
        if size <= _SMALL_MODEL or self.likelihood.is_costly or self.equation.splines:
            return None
        graph = _Graph(self.likelihood, with_gradient=False)
        return compiled.as_program(graph, self.equation, self.statistics.arrays)

    def _evaluate(self, theta: Array, with_gradient: bool) -> list[Array]:
        if self._program is not None:
            values, slopes = zip(*map(self._program, theta), strict=True)
            return [np.array(values), *np.transpose(slopes)]
        graph, batched = _Graph(self.likelihood, with_gradient), not self.likelihood.is_costly
        arrays = self.statistics.arrays
        return compiled.evaluate(graph, self.equation, arrays, theta, batched=batched)

    def adapted(self, centre: Array, points: Array) -> "Objective":
        """Itself if its statistics are accurate at the centre and the points, else a better one.

        A point where L is impossible, or too low to matter, is first drawn toward the centre.
        The many coefficients of splines matter only together, so a few mixtures stand for theirs.
        """
        if not self.likelihood.adapts or self.data.is_absent:
            return self
        if self.equation.splines and len(points) > _MIXTURES:
            signs = np.random.default_rng(0).choice([-1, 1], (_MIXTURES, len(points)))
            points = centre + signs @ (points - centre) / np.sqrt(len(points))
        points = np.vstack([centre, points])
        values = self.values(points)
        for _ in range(_MAX_SHRINKS):
            if not (far := ~(values > values[0] - _IRRELEVANT)).any():
                break
            points[far] = centre + _SHRINK * (points[far] - centre)
            values[far] = self.values(points[far])
        points = np.vstack([centre, points[1:][values[1:] > values[0] - _IRRELEVANT]])
        statistics = self.likelihood.adapt(self.equation, self.data, self.statistics, points)
        return self if statistics is self.statistics else replace(self, statistics=statistics)


def verified[T](
    objective: Objective, centre: Array, compute: Callable[[Objective], tuple[T, Array]]
) -> T:
    """Compute a result, and again if the statistics prove too coarse at the points it reached."""
    known = objective.statistics.findings
    for _ in range(_MAX_REVISIONS):
        result, points = compute(objective)
        better = objective.adapted(centre, points)
        if better is objective:
            break
        objective = better
    else:
        warn(
            "The reduced data could not be verified this far from the estimate. Narrow the bounds."
        )
    for finding in objective.statistics.findings:
        if finding not in known:
            warn(finding.text)
    return result
