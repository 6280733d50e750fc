"""The observed series of a variable, and new ones like it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Tensor
from bayes_langevin.bayes.variable.ops import Terms, with_finite_penalty
from bayes_langevin.bayes.variable.pilot import Pilot
from bayes_langevin.bayes.variable.sums import CallbackSums, StackedSums
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.trajectories import split
from bayes_langevin.likelihoods.base import Predictor, finite_or_impossible

_PENALTY = 1e4  # in L for each transition, which is far below any plausible fit


class Paths:
    """The value of the variable is the reading that ends each transition. The first point of a
    trajectory, and the first after a gap, are given, as they are in the likelihood."""

    def __init__(self, pilot: Pilot, *, by_trajectory: bool, one_step: bool) -> None:
        self.pilot, self.data, self.one_step = pilot, pilot.objective.data, one_step
        parts = split(self.data) if by_trajectory else [self.data]
        objective = pilot.objective
        terms = objective.likelihood.terms_by_row(objective.equation, objective.statistics)
        self.sums = (
            CallbackSums(pilot, parts) if terms is None else StackedSums(pilot, parts, terms)
        )
        self.shape = (self.data.n_transitions, self.data.n_variables)[
            : 1 + (self.data.n_variables > 1)
        ]

    @property
    def observed(self) -> Array:
        return self.data.x[self.data.transition_rows() + 1].reshape(self.shape)

    def logp(self, parameters: Sequence[Tensor], *, for_optimiser: bool) -> Tensor:
        """The log-density of each transition. For an optimiser, invalid parameters get a finite
        penalty, which grows with the distance from the pilot estimate and so leads back."""
        theta = self.sums.matrix(parameters)
        if for_optimiser:
            distance = (((theta - self.pilot.theta) / self.pilot.errors) ** 2).sum()
            penalty = -_PENALTY * self.shape[0] * (1 + pt.log1p(distance))
            total = with_finite_penalty(self._total, parameters, penalty)
        else:
            total = self._total(parameters)
        return pt.as_tensor(Terms(self.terms, self.shape[:1])(total, theta))

    def _total(self, parameters: Sequence[Tensor]) -> Tensor:
        total, model = self.sums.graph(parameters), self.pilot.model
        for name, (low, high) in model.bounds.items():
            value = parameters[model.index(name)]
            total += pt.switch((value >= low) & (value <= high), 0.0, -np.inf).sum()
        return finite_or_impossible(total)

    def terms(self, total: Array, theta: Array) -> Array:
        """The function of a `Terms`."""
        if not np.isfinite(total):
            return np.full(self.shape[0], -np.inf)
        return self.sums.pointwise(np.array(theta))

    def draw(self, theta: Array, seed: Array) -> Array:
        """New readings, with NaN from where a path diverges, or D2 turns negative."""
        random, theta = np.random.default_rng(int(seed)), np.array(theta)
        parts = [predict(theta[k], random) for k, predict in self._predictors.items()]
        return np.concatenate(parts).reshape(self.shape)

    @cached_property
    def _predictors(self) -> dict[int, Predictor]:
        make = self.pilot.objective.predictor if self.one_step else self._path_simulator
        return {k: make(part) for k, part in self.sums.parts.items()}

    def _path_simulator(self, part: Recording) -> Predictor:
        bootstrap = self.pilot.objective.bootstrap(part, self.pilot.theta)
        ends = part.transition_rows() + 1
        return lambda theta, random: part.circles.wrap(bootstrap.draw(theta, random)[ends])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_predictors"}
