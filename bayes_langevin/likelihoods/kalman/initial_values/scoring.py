"""Fisher scoring for the filter, whose L is like least squares on its innovations.

An innovation is the error of a reading's prediction. The information follows from the first
derivatives of the innovations and of their variances (Harvey, Forecasting, Structural Time Series
Models and the Kalman Filter, 1989, section 3.4), which are taken by finite differences.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.identifiability import Information
from bayes_langevin.backend.levenberg_marquardt import (
    LEAST_DAMPING,
    LocalModel,
    levenberg_marquardt,
)
from bayes_langevin.likelihoods.kalman.filter import Evaluation, Filter
from bayes_langevin.likelihoods.kalman.initial_values.guesses import Guess

_MOST_GROWTH = 2.0  # of the logarithm of a parameter in one step
_DIFFERENCE = 1e-3  # standard errors, over which a slope is taken
_LEAST_SHARE, _FIRST_SHARE, _MOST_SHARE = 1e-12, 1e-7, 1e-3  # of a parameter, for that difference
_NO_EFFECT = 1e-7  # standard deviations, of the largest difference on all the errors together
_AT_ZERO = 0.01  # standard errors: a scale so small, and falling, is held as if on its bound
_DIFFERENCE_ERROR = 1e-4  # relative, in the slopes: a smaller singular value may be round-off
_UNDETERMINED = 30.0  # such a direction is null if its standard error is this many times the value
_HINT = (
    " Or observe more. The unit and the zero of a hidden variable are free, unless the model "
    "fixes them."
)


@dataclass(frozen=True)
class Innovations:
    """Its coordinates u have the squares of `Equation.deviations`, in which L is smooth at 0."""

    filter: Filter
    lower: Array
    upper: Array

    @cached_property
    def is_noise(self) -> np.ndarray:
        equation = self.filter.equation
        return np.isin(equation.parameters, equation.deviations)

    @cached_property
    def _evaluation(self) -> Evaluation:
        return Evaluation(self.filter)

    @cached_property
    def _counted(self) -> Array:
        """The places of the errors among the flat outputs. Each variance follows p places later."""
        row, reading = np.nonzero(self.filter.rows.weights)
        return 2 * self.filter.rows.weights.shape[1] * row + reading

    def anchored(self, anchor: Array) -> "Innovations":
        frame = replace(self.filter.frame, anchor=anchor)
        return replace(self, filter=replace(self.filter, frame=frame))

    def first_rows(self, count: int) -> "Innovations":
        return replace(self, filter=replace(self.filter, rows=self.filter.rows[:count]))

    def _inward(self, theta: Array) -> Array:
        return np.where(self.is_noise, theta * np.abs(theta), theta)

    def _outward(self, u: Array) -> Array:
        return np.where(self.is_noise, np.sqrt(np.abs(u)), u)

    def at(self, theta: Array) -> Array:
        return self._at(self._inward(theta))

    def _at(self, u: Array) -> Array:
        """The errors, and their variances: (2, n)."""
        outputs = self._evaluation.run(self._outward(u)).outputs.ravel()
        return np.array(
            [outputs[self._counted], outputs[self._counted + len(self.filter.frame.centre)]]
        )

    def distance(self, first: Array, second: Array, other: "Innovations | None" = None) -> float:
        """How much the predictions of two parameter vectors differ, in standard errors. The second
        may have an `other` filter of the same rows."""
        here, there = self.at(first), (other or self).at(second)
        return float(np.linalg.norm(_whitened(there - here, here)))

    def improved(self, guess: Guess, to_beat: float = -np.inf) -> tuple[Guess, float]:
        """The guess after Fisher scoring, and L there. It gives up if it cannot reach `to_beat`."""
        equation = self.filter.equation
        is_scale = np.isin(equation.parameters, equation.scales)
        first, sizes, upper = map(self._inward, (guess.theta, guess.sizes, self.upper))
        lower = np.where(self.is_noise, self._inward(self.lower).clip(0), self.lower)
        differences = _FIRST_SHARE * np.maximum(np.abs(first), sizes)
        known = {first.tobytes(): self._at(first)}  # the latest trials, so that none is run twice

        def linearise(u: Array) -> LocalModel:
            nonlocal differences
            here = known[u.tobytes()]
            design = self._slopes(u, here, differences)
            norms = np.linalg.norm(design, axis=1)
            differences = _differences(u, sizes, norms)
            gradient = design @ _whitened(np.array([-here[0], here[0] ** 2 - here[1]]), here)
            matters = norms * np.maximum(np.abs(u), sizes) > _NO_EFFECT / _MOST_SHARE
            has_vanished = is_scale & (np.abs(u) * norms < _AT_ZERO)
            free = matters & np.where(gradient > 0, u < upper, (u > lower) & ~has_vanished)
            design = design[free] / norms[free, None]
            curvatures, axes = np.linalg.eigh(design @ design.T)
            curvatures, gradient = np.abs(curvatures), gradient[free] / norms[free] @ axes

            def step(damping: float) -> Array:
                change = np.zeros(len(u))
                change[free] = axes @ (gradient / (curvatures + damping)) / norms[free]
                return change

            def evaluate(steps: Array) -> tuple[Array, Array]:
                """A step is tried in the logarithm of every parameter, and of the scales alone."""
                grown = u * np.exp(np.nan_to_num(steps / u).clip(-_MOST_GROWTH, _MOST_GROWTH))
                ways = np.where(u, grown, steps), np.where(is_scale, grown, u + steps)
                trials = np.vstack(ways).clip(lower, upper)
                known.clear()
                known.update({trial.tobytes(): self._at(trial) for trial in trials})
                return trials, np.array([_log_likelihood(known[t.tobytes()]) for t in trials])

            gain = float(gradient**2 @ (0.5 / (curvatures + LEAST_DAMPING)))
            return LocalModel(gain, step, evaluate)

        with np.errstate(all="ignore"):
            value = _log_likelihood(known[first.tobytes()])
            end = levenberg_marquardt(linearise, first, value, costly=True, to_beat=to_beat)
        return replace(guess, theta=self._outward(end.theta)), end.value

    def _slopes(self, u: Array, here: Array, differences: Array) -> Array:
        """(m, 2n), such that its product with its transpose is the information."""
        changes = [_whitened(self._at(u + h) - here, here) for h in np.diag(differences)]
        return np.nan_to_num(np.array(changes) / differences[:, None], posinf=0.0, neginf=0.0)

    def basis(self, guess: Guess) -> Array:
        """A root of the covariance. Refuses parameters that cannot be told apart."""
        u, sizes = self._inward(guess.theta), self._inward(guess.sizes)
        reach = np.maximum(np.abs(u), sizes)
        with np.errstate(all="ignore"):
            here = self._at(u)
            norms = np.linalg.norm(self._slopes(u, here, _FIRST_SHARE * reach), axis=1)
            differences = _differences(u, sizes, norms)
            # Richardson extrapolation, to one side since the other may be out of bounds.
            design = 2 * self._slopes(u, here, differences) - self._slopes(u, here, 2 * differences)
            effect = np.linalg.norm(self._slopes(u, here, _MOST_SHARE * reach), axis=1)
        design[effect * _MOST_SHARE * reach < _NO_EFFECT] = 0.0
        information = Information.of(design.T)
        basis = information.basis()
        undetermined = (np.abs(basis) > _UNDETERMINED * reach[:, None]).any(axis=0)
        names = self.filter.equation.parameters
        information.require_identifiable(names, _DIFFERENCE_ERROR * undetermined, _HINT)
        errors = np.linalg.norm(basis, axis=1)
        stretch = np.where(self.is_noise, (self._outward(u + errors) - guess.theta) / errors, 1.0)
        return basis * stretch[:, None]


def _differences(u: Array, sizes: Array, norms: Array) -> Array:
    most = _MOST_SHARE * np.maximum(np.abs(u), sizes)
    return np.clip(_DIFFERENCE / norms, _LEAST_SHARE * np.abs(u), most)


def _whitened(change: Array, here: Array) -> Array:
    """A change in the errors and in their variances, each in units of its own scatter."""
    return np.concatenate([change[0] / np.sqrt(here[1]), change[1] / (np.sqrt(2) * here[1])])


def _log_likelihood(at: Array) -> float:
    value = -(at[0] ** 2 / at[1] + np.log(2 * np.pi * at[1])).sum() / 2
    return value if np.isfinite(value) else -np.inf
