"""The ridge of the likelihood along one parameter, with the others maximised again."""

from dataclasses import dataclass

import numpy as np

from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.newton import Peak, directions_holding, slide

_MAX_POINTS = 40  # on the way to one goal
_MAX_HALVINGS = 8  # of the way, when a guess falls off the ridge
_LAST_HALVING = 30  # leaves enough points to come back from the nearest goal to the farthest
_NEAR_THE_TOP = 2.0  # in L: a guess is judged against the last point, or this level if lower
_OFF_THE_RIDGE = 12.0  # in L below that: five standard errors, from where a slide may go astray
_HOPELESS = 60.0  # in L below the top; the ridge is not followed further


@dataclass(frozen=True)
class Patience:
    """Newton's steps for one point, and the points without a top after which to give up."""

    iterations: int
    failures: int


THOROUGH = Patience(iterations=40, failures=20)


class Ridge:
    """To one side of the estimate, followed point by point."""

    def __init__(
        self,
        maximum: Maximum,
        objective: Objective,
        i: int,
        upward: bool,
        patience: Patience = THOROUGH,
    ) -> None:
        surface, u, basis = maximum.surface(objective)
        self.surface = surface
        fixed = np.arange(len(u)) == i
        self.i, self.top = i, surface.value(u)
        side = (1 if upward else -1) * (surface.signs[i] or 1)
        self.tangent = side * basis @ basis[i] / np.linalg.norm(basis[i])  # per standard error
        self.wall = (surface.upper if side > 0 else surface.lower)[i]
        self.reach = (self.wall - u[i]) / self.tangent[i]
        others = np.where(fixed[:, None], 0.0, basis @ directions_holding(basis, fixed))
        self.path = {0.0: Peak(u, self.top, others, maximum.held, True)}
        self.patience = patience
        self.failures = 0
        self.unit = 1.0  # of L. What counts as a long way down grows with the offset that is sought

    @property
    def is_given_up(self) -> bool:
        return self.failures >= self.patience.failures

    def at(self, s: float) -> Peak:
        """The best point at `s` standard errors, reached by steps short enough to stay on it."""
        surface, goals = self.surface, [s]
        for attempt in range(_MAX_POINTS):
            goal = goals[-1]
            near, *rest = sorted(self.path, key=lambda known: abs(known - goal))
            last = self.path[near]
            slope = (last.u - self.path[rest[0]].u) / (near - rest[0]) if rest else self.tangent
            guess = (last.u + slope * (goal - near)).clip(surface.lower, surface.upper)
            guess[self.i] = self.path[0.0].u[self.i] + goal * self.tangent[self.i]
            guess[self.i] = self.wall if goal == self.reach else guess[self.i]
            value = surface.value(guess)
            level = min(last.value, self.top - _NEAR_THE_TOP * self.unit)
            lost = not value > level - _OFF_THE_RIDGE * self.unit
            if lost and last.basis.size and len(goals) < _MAX_HALVINGS and attempt < _LAST_HALVING:
                goals.append((near + goal) / 2)
                continue
            if self.is_given_up:
                return Peak(guess, value, last.basis, last.held, False)
            if np.isfinite(value) and last.basis.size:
                peak = slide(surface, guess, last.basis, self.patience.iterations)
                self.failures += not peak.converged
            else:
                peak = Peak(guess, value, last.basis, last.held, True)
            if np.isfinite(peak.value):
                basis = peak.basis if peak.converged else last.basis
                self.path[goal] = Peak(peak.u, peak.value, basis, peak.held, peak.converged)
            if goals.pop() == s or not peak.value > self.top - _HOPELESS * self.unit:
                break
        return peak
