"""Multistart: a local maximisation from each of several initial values, and the best of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.likelihoods.base import InitialValues, NotConverged
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.optimize.maximum import Maximum, maximise

TIE = 0.1
"""In L. Reduced data and kinks make two runs to one maximum differ by less."""

_SAME_PLACE = 1.0  # standard errors in all the parameters: two maxima cannot be closer
_SAME_PREDICTIONS = 0.3  # standard errors, which is as well as the top of a kink is found
_RIVAL_DEPTH = 7.0  # in L: a lower maximum is outside even a 99.98% interval
_FAR_BELOW = 10.0  # in L: a maximum so far below the end of a failed run is not worth returning


@dataclass
class Multistart:
    """`maxima` are more than relabellings of each other, and the highest is first. Of twins, which
    predict alike, that which was found first is taken as the higher.

    `local` is the local optimiser, with the arguments of `maximise`.
    """

    initial: InitialValues
    local: Callable[..., Maximum] = maximise
    maxima: list[Maximum] = field(default_factory=list)
    failures: list[FitError | InputError] = field(default_factory=list)
    tried: list[Array] = field(default_factory=list)

    def run(self) -> Maximum:
        """The highest maximum with its rivals, or the error that explains why there is none."""
        with np.errstate(all="ignore"):  # a wild candidate overflows, and is then left behind
            for theta in self.initial.candidates():
                if not any(np.array_equal(theta, known) for known in self.tried):
                    self._attempt(theta)
        if self.shortfall > _FAR_BELOW:
            highest = self.highest_failure
            error = self.initial.explain([highest] if self.maxima and highest else self.failures)
            raise (InputError if isinstance(error, InputError) else FitError)(*error.args) from None
        top, *others = self.maxima
        rivals = [other for other in others if other.value > top.value - _RIVAL_DEPTH]
        return replace(top, rivals=tuple(replace(r, objective=top.objective) for r in rivals))

    @property
    def highest_failure(self) -> NotConverged | None:
        return NotConverged.highest(self.failures)

    @property
    def shortfall(self) -> float:
        """How far the best maximum lies below the end of a run that failed."""
        if not self.maxima:
            return np.inf
        failure = self.highest_failure
        return (-np.inf if failure is None else failure.reached) - self.maxima[0].value

    def _attempt(self, theta: Array) -> None:
        initial, problem = self.initial, self.initial.problem
        self.tried.append(theta)
        try:
            theta, lower, upper, statistics, basis = initial.start(theta)
            objective = Objective(problem.equation, problem.likelihood, problem.data, statistics)
            maximum = self.local(objective, initial.rows, theta, lower, upper, basis=basis)
        except NotConverged as error:  # L is unbounded at a degenerate end, so that is no rival
            degeneracy = None if error.theta is None else initial.degeneracy(error.theta)
            self.failures.append(degeneracy or error)
        except (FitError, InputError) as error:
            self.failures.append(error)
        except ValueError as error:  # of NumPy or SciPy, on values that overflowed
            text = f"L could not be computed at the start ({error}). Give start or bounds."
            self.failures.append(NotConverged(text))
        else:
            if degeneracy := initial.degeneracy(maximum.theta):
                self.failures.append(degeneracy)
            elif (relabelled := initial.relabelled(maximum.theta)) is not maximum.theta:
                self._attempt(relabelled)
            else:
                self._keep(maximum)

    def _keep(self, new: Maximum) -> None:
        for k, known in enumerate(self.maxima):
            if self._are_one(known, new):
                if new.value <= known.value + TIE:
                    return
                del self.maxima[k]
                break
        place = sum(
            known.value + TIE * self.predict_alike(known, new) >= new.value for known in self.maxima
        )
        self.maxima.insert(place, new)

    def predict_alike(self, known: Maximum, new: Maximum) -> bool:
        distance = self.initial.distance(known.theta, new.theta, known.objective.statistics)
        return distance < _SAME_PREDICTIONS

    def _are_one(self, known: Maximum, new: Maximum) -> bool:
        if (np.abs(new.theta - known.theta) < _SAME_PLACE * known.errors).all():
            return True
        return self.predict_alike(known, new) and self.initial.is_relabelling(
            known.theta, new.theta
        )
