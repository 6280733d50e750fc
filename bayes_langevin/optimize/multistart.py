"""Climbs from several starts: the peaks that they reached, and how the others failed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.optimize.maximum import Confounded, FailedClimb, Maximum
from bayes_langevin.optimize.scoring import Linearisation

TIE = 0.1
"""In L. Reduced data and kinks make two climbs to one peak differ by less."""

_SAME_PLACE = 1.0  # standard errors in all the parameters: two peaks cannot be closer
_SAME_CURVES = 0.3  # standard errors in D1 and D2, which is as well as a kink's top is found
_RIVAL_DEPTH = 7.0  # in L: a lower peak is outside even a 99.98% interval
_FAR_BELOW = 10.0  # in L: a peak so far below a failed climb is not worth returning


@dataclass
class Climbs:
    """`peaks` differ in their curves, and the highest is first."""

    climb_from: Callable[[Array], Maximum]
    rows: Rows
    peaks: list[Maximum] = field(default_factory=list)
    failures: list[FitError | InputError] = field(default_factory=list)
    starts: list[Array] = field(default_factory=list)

    def attempt(self, theta: Array) -> None:
        """A start that fails is only recorded."""
        if any(np.array_equal(theta, start) for start in self.starts):
            return
        self.starts.append(theta)
        try:
            peak = self.climb_from(theta)
        except (FitError, InputError) as error:
            self.failures.append(error)
            return
        except ValueError as error:  # of NumPy or SciPy, on values that overflowed
            text = f"L could not be computed at the start ({error}). Give start or bounds."
            self.failures.append(FailedClimb(text))
            return
        twins = [k for k, known in enumerate(self.peaks) if self._are_one(known, peak)]
        if not twins:
            self.peaks.append(peak)
        elif peak.value > self.peaks[twins[0]].value + TIE:
            self.peaks[twins[0]] = peak
        self.peaks.sort(key=lambda known: -known.value)

    @property
    def highest_failure(self) -> FailedClimb | None:
        climbs = [error for error in self.failures if isinstance(error, FailedClimb)]
        return max(climbs, key=lambda error: error.reached, default=None)

    @property
    def shortfall(self) -> float:
        """How far the best peak lies below the end of a climb that failed."""
        if not self.peaks:
            return np.inf
        failure = self.highest_failure
        return (-np.inf if failure is None else failure.reached) - self.peaks[0].value

    def best(self) -> Maximum:
        """The highest peak with its rivals, or the error of the first or the highest failure."""
        if self.shortfall > _FAR_BELOW:
            error = self.failures[0]
            if self.peaks or isinstance(error, Confounded):
                error = self.highest_failure or error
            raise (InputError if isinstance(error, InputError) else FitError)(*error.args) from None
        top, *others = self.peaks
        rivals = [
            replace(peak, objective=top.objective)
            for peak in others
            if peak.value > top.value - _RIVAL_DEPTH
        ]
        return replace(top, rivals=tuple(rivals))

    def curves_apart(self, peak: Maximum, theta: Array) -> float:
        """In standard errors. It is 0 for a relabelling, such as two roots in the other order."""
        equation = peak.objective.equation
        drift, diffusion = equation.evaluate(self.rows.x, self.rows.drive, theta[None])
        return Linearisation.at(equation, self.rows, peak.theta).distance(drift[0], diffusion[0])

    def _are_one(self, known: Maximum, new: Maximum) -> bool:
        if (np.abs(new.theta - known.theta) < _SAME_PLACE * known.errors).all():
            return True
        return self.curves_apart(known, new.theta) < _SAME_CURVES
