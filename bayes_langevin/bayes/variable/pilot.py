"""The pilot estimate: near it a variable's data are reduced, and its sampler may start."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array, Bins
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points, held_part
from bayes_langevin.data.sums.compression import sketch
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.estimation.choice import AUTO, candidates
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.likelihoods.support import MAX_ROWS
from bayes_langevin.model.specification import Specification, matched
from bayes_langevin.optimize.initial_values.candidates import best_start

_ASSUMED_ERROR = 0.1  # of a parameter, as a share of its value, where there is no fit


@dataclass(frozen=True, eq=False)
class Pilot:
    """The estimate from all the data, with root·rootᵀ its covariance, or a guess at both."""

    model: Specification
    objective: Objective
    theta: Array
    root: Array

    @staticmethod
    def of(result: Result) -> "Pilot":
        return Pilot(result.model, result.objective, result.maximum.theta, result.maximum.basis)

    @property
    def errors(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    def around(self, distance: float) -> Array:
        """Points (2m, m) this many errors away, along the profile of each parameter."""
        spans = (self.root @ self.root.T / self.errors).T
        return self.theta + distance * np.vstack([spans, -spans])


def matched_in_memory(model: Specification, data: Recording) -> tuple[Specification, Recording]:
    """The model and the series as `fit` takes them, with the series in memory."""
    if model.equation.splines:
        raise InputError(
            "Langevin and hierarchical_model do not support smooth curves, which bring a prior of "
            "their own. Use fit.pymc_model, or a model with formulas, such as discover finds."
        )
    if data.n_transitions > MAX_ROWS:
        raise InputError(
            f"An observed variable holds its data, and the limit is {MAX_ROWS:,} transitions (the "
            f"series has {data.n_transitions:,}). Use a part of it, or bl.fit(...).pymc_model."
        )
    return matched(model, held_part(data, len(data)))


def fit_or_guess(
    model: Specification,
    data: Recording,
    name: str | None,
    bins: Bins | None,
    guesses: Callable[[], Array],
) -> Result | Pilot:
    """The fit, or any valid parameters if there is none: priors may settle what data cannot."""
    likelihood = candidates(model, data, name, bins)[0]
    try:
        return fit_quietly(model, data, name, bins)
    except (FitError, InputError) as error:
        if name == AUTO:
            raise
        failure = error
    equation = model.equation
    data = counting_partial_points(data, likelihood.support.partial_points)

    def starts() -> Iterator[Array]:
        if equation.has_ideal_sensor and not equation.jumps:
            with suppress(InputError):
                yield best_start(equation, data, sketch(data, equation.is_driven), *model.box())
        yield from guesses()

    for theta in starts():
        with suppress(InputError), np.errstate(all="ignore"):
            statistics = likelihood.prepare(equation, data, theta, bins)
            objective = Objective(equation, likelihood, data, statistics)
            if np.isfinite(objective.values(theta[None])[0]):
                errors = _ASSUMED_ERROR * np.where(theta == 0, 1.0, np.abs(theta))
                return Pilot(model, objective.adapted(theta, theta[None]), theta, np.diag(errors))
    raise failure
