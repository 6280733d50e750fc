"""The filter's likelihood seen as least squares on its errors and their variances.

That is Fisher's scoring, which finds its way from much further off than Newton's method does. It
also gives the rank of the problem. No reported estimate comes from here.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import FitError
from bayes_langevin.likelihoods.kalman.filter import Evaluation, Filter
from bayes_langevin.likelihoods.kalman.initial_values.guesses import Guess

_MOST_STEPS = 50
_PATIENCE = 12  # steps, within which a start on a plateau has usually found a way off it
_SETTLED = 0.02  # a gain in L that is not worth another step
_DAMPINGS = (1e-10, 1e4)  # the least and the most, beside an information of 1 for each parameter
_FIRST_DAMPING = 1e-2
_MOST_GROWTH = 2.0  # of the logarithm of a parameter in one step
_NUDGE = 1e-3  # standard errors, over which a slope is taken
_NUDGE_SHARES = (1e-12, 1e-7, 1e-3)  # of the parameter: the least, the first and the most
_NO_EFFECT = 1e-7  # standard deviations, of the largest nudge on all the errors together
_FLAT = 1e-4  # a singular value that may be round-off
_LOST = 30.0  # a standard error of this many times the value is no more than that


@dataclass(frozen=True)
class Innovations:
    """It works on the square of each measurement noise, in which L is smooth down to 0."""

    filter: Filter
    lower: Array
    upper: Array

    @cached_property
    def is_noise(self) -> np.ndarray:
        equation = self.filter.equation
        return np.isin(equation.parameters, equation.noise_parameters)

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

    def _inward(self, theta: Array) -> Array:
        return np.where(self.is_noise, theta * np.abs(theta), theta)

    def _outward(self, u: Array) -> Array:
        return np.where(self.is_noise, np.sqrt(np.abs(u)), u)

    def _at(self, u: Array) -> Array:
        """The errors, and their variances: (2, n)."""
        outputs = self._evaluation.run(self._outward(u)).outputs.ravel()
        return np.array(
            [outputs[self._counted], outputs[self._counted + len(self.filter.frame.centre)]]
        )

    def apart(self, first: Array, second: Array) -> float:
        """How much the predictions of two parameter vectors differ, in standard errors."""
        here, there = self._at(self._inward(first)), self._at(self._inward(second))
        return float(np.linalg.norm(_whitened(there - here, here)))

    def improved(self, guess: Guess, to_beat: float = -np.inf) -> tuple[Guess, float]:
        """By Levenberg and Marquardt's method. Also gives L there. It gives up when its pace
        will not bring it to the value `to_beat`.
        """
        equation = self.filter.equation
        is_scale = np.isin(equation.parameters, equation.scales)
        u, sizes, upper = map(self._inward, (guess.theta, guess.sizes, self.upper))
        lower = np.where(self.is_noise, self._inward(self.lower).clip(0), self.lower)
        nudges, damping = _NUDGE_SHARES[1] * np.maximum(np.abs(u), sizes), _FIRST_DAMPING
        with np.errstate(all="ignore"):
            here = self._at(u)
            value = _log_likelihood(here)
            for done in range(_MOST_STEPS if np.isfinite(value) else 0):
                design = self._slopes(u, here, nudges)
                norms = np.linalg.norm(design, axis=1)
                nudges = _nudges(u, sizes, norms)
                pull = design @ _whitened(np.array([-here[0], here[0] ** 2 - here[1]]), here)
                matters = norms * np.maximum(np.abs(u), sizes) > _NO_EFFECT / _NUDGE_SHARES[2]
                free = matters & np.where(pull > 0, u < upper, u > lower)
                design = design[free] / norms[free, None]
                bends, axes = np.linalg.eigh(design @ design.T)
                pull, before = pull[free] / norms[free] @ axes, value
                while value == before and damping <= _DAMPINGS[1]:
                    step = np.zeros(len(u))
                    step[free] = axes @ (pull / (np.abs(bends) + damping)) / norms[free]
                    growth = np.exp(np.nan_to_num(step / u).clip(-_MOST_GROWTH, _MOST_GROWTH))
                    trials = np.where(u, u * growth, step), np.where(is_scale, u * growth, u + step)
                    for trial in np.clip(trials, lower, upper):
                        there = self._at(trial)
                        if (reached := _log_likelihood(there)) > value:
                            u, here, value = trial, there, reached
                    damping = damping * 10 if value == before else max(damping / 10, _DAMPINGS[0])
                if done >= _PATIENCE and value + (_MOST_STEPS - done) * (value - before) < to_beat:
                    break
                promised = pull**2 @ (1 / (np.abs(bends) + _DAMPINGS[0]))
                if value - before < _SETTLED and (promised < 1 or damping > _FIRST_DAMPING):
                    break
        return replace(guess, theta=self._outward(u)), value

    def _slopes(self, u: Array, here: Array, nudges: Array) -> Array:
        """(m, 2n), such that its product with its transpose is the information."""
        changes = [_whitened(self._at(u + nudge) - here, here) for nudge in np.diag(nudges)]
        return np.nan_to_num(np.array(changes) / nudges[:, None], posinf=0.0, neginf=0.0)

    def basis(self, guess: Guess) -> Array:
        """Directions of one standard error. Refuses parameters that cannot be told apart."""
        u, sizes = self._inward(guess.theta), self._inward(guess.sizes)
        reach = np.maximum(np.abs(u), sizes)
        with np.errstate(all="ignore"):
            here = self._at(u)
            norms = np.linalg.norm(self._slopes(u, here, _NUDGE_SHARES[1] * reach), axis=1)
            nudges = _nudges(u, sizes, norms)
            # Richardson's rule, to one side since the other may be out of bounds.
            design = 2 * self._slopes(u, here, nudges) - self._slopes(u, here, 2 * nudges)
            effect = np.linalg.norm(self._slopes(u, here, _NUDGE_SHARES[2] * reach), axis=1)
        names, norms = np.array(self.filter.equation.parameters), np.linalg.norm(design, axis=1)
        if (idle := (effect * _NUDGE_SHARES[2] * reach < _NO_EFFECT) | (norms == 0)).any():
            raise FitError(
                f"The readings say nothing about {', '.join(names[idle])}: at the best fit that "
                "was found, a change in that changes no prediction. Remove it, give its value in "
                "constants, or observe more."
            )
        axes, singular, _ = np.linalg.svd(design / norms[:, None], full_matrices=False)
        basis = axes / np.maximum(singular, np.finfo(float).eps) / norms[:, None]
        is_flat = (singular < _FLAT) & (np.abs(basis) > _LOST * reach[:, None]).any(axis=0)
        if is_flat.any():
            involved = names[np.linalg.norm(axes[:, is_flat], axis=1) > _FLAT**0.5]
            raise FitError(
                f"The readings cannot tell {', '.join(involved)} apart: a change in one is undone "
                "by the rest. Combine them into one parameter, give one in constants, or observe "
                "more. The unit and the zero of a hidden variable are free, unless the model "
                "fixes them."
            )
        errors = np.linalg.norm(basis, axis=1)
        stretch = np.where(self.is_noise, (self._outward(u + errors) - guess.theta) / errors, 1.0)
        return basis * stretch[:, None]


def _nudges(u: Array, sizes: Array, norms: Array) -> Array:
    least, _, most = _NUDGE_SHARES
    return np.clip(_NUDGE / norms, least * np.abs(u), most * np.maximum(np.abs(u), sizes))


def _whitened(change: Array, here: Array) -> Array:
    """A change in the errors and in their variances, each in units of its own scatter."""
    return np.concatenate([change[0] / np.sqrt(here[1]), change[1] / (np.sqrt(2) * here[1])])


def _log_likelihood(at: Array) -> float:
    value = -(at[0] ** 2 / at[1] + np.log(2 * np.pi * at[1])).sum() / 2
    return value if np.isfinite(value) else -np.inf
