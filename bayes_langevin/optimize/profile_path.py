"""The path of the profile likelihood: one parameter is moved, and the others maximised again.

It is followed by predictor-corrector continuation. As in the profile plots of Bates and Watts
(Nonlinear Regression Analysis and Its Applications, 1988), it shows where L is so far from a
parabola that standard errors mislead.
"""

from dataclasses import dataclass

import numpy as np

from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.optimize.initial_values.approximation import roles_of
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.newton import Solution, directions_holding, quasi_newton

_MAX_POINTS = 40  # on the way to one goal
_MAX_HALVINGS = 8  # of a step along it, when a prediction falls off the path
_LAST_HALVING = 30  # attempt, which leaves enough of them to finish the steps that were halved
_NEAR_THE_TOP = 2.0  # in L: a prediction is judged against the last point, or this fall
_OFF_THE_PATH = 12.0  # in L below that: five standard errors, from where BFGS may go astray
_HOPELESS = 60.0  # in L below the top; the path is not followed further

OFFSET = 1.92
"""The fall in L at the ends of a 95% interval, by Wilks' theorem."""

FAR = 4.0
"""Standard errors. They mislead if the 95% interval reaches this far, twice as far as they say."""

_ORDINARY = (0.7, 1.5)  # times a parabola's fall along a straight line, which is no cause for doubt
_NEAR = 2.0  # standard errors, where a parabola has fallen by 2
_LEAST_FALL = 1.4  # there; a profile that levels off as a ratio's does is then past OFFSET at FAR
_SHARPLY_CURVED = 50.0  # a fall there which, if the path cannot be followed either, is proof enough

# This runs in every fit, and following one path costs as much as a short maximisation.
_ENOUGH = 3  # parameters to name
_MAX_PATHS = 8


@dataclass(frozen=True)
class Patience:
    """Newton iterations for one point, and how many points may fail before the path is given up."""

    iterations: int
    failures: int


THOROUGH = Patience(iterations=40, failures=20)
_IF_CHEAP = Patience(iterations=10, failures=3)
_IF_COSTLY = Patience(iterations=0, failures=3)


class ProfilePath:
    """For parameter i, to one side of the estimate. `path` has the points found so far, by their
    distance in standard errors."""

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
        self.path = {0.0: Solution(u, self.top, others, maximum.held, True)}
        self.patience = patience
        self.failures = 0
        self.unit = 1.0  # of L. What counts as a long way down grows with the offset that is sought

    @property
    def is_given_up(self) -> bool:
        return self.failures >= self.patience.failures

    def at(self, s: float) -> Solution:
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
            lost = not value > level - _OFF_THE_PATH * self.unit
            if lost and last.basis.size and len(goals) < _MAX_HALVINGS and attempt < _LAST_HALVING:
                goals.append((near + goal) / 2)
                continue
            if self.is_given_up:
                return Solution(guess, value, last.basis, last.held, False)
            if np.isfinite(value) and last.basis.size:
                solution = quasi_newton(surface, guess, last.basis, self.patience.iterations)
                self.failures += not solution.converged
            else:
                solution = Solution(guess, value, last.basis, last.held, True)
            if np.isfinite(solution.value):
                basis = solution.basis if solution.converged else last.basis
                self.path[goal] = Solution(
                    solution.u, solution.value, basis, solution.held, solution.converged
                )
            if goals.pop() == s or not solution.value > self.top - _HOPELESS * self.unit:
                break
        return solution


def misleading_errors(maximum: Maximum) -> list[int]:
    """Some of the parameters whose 95% profile interval reaches beyond `FAR` standard errors.

    One batch of values along straight lines clears an ordinary fit. Only where that is in doubt
    is the path itself followed. A scale is judged by its logarithm: that its interval is lopsided
    in a short series is ordinary.
    """
    sides = [
        (i, sign) for i in _suspects(maximum) for sign in (-1, 1) if _has_room(maximum, i, sign)
    ]
    if not sides:
        return []
    surface, u, basis = maximum.surface()
    which, signs = np.array(sides).T
    directions = basis[which] / np.linalg.norm(basis[which], axis=1, keepdims=True) @ basis.T
    sides_in_u = signs * np.where(surface.signs[which] < 0, -1, 1)
    distances = np.array([_NEAR, FAR])
    points = u + distances[:, None, None] * sides_in_u[:, None] * directions
    points = points.reshape(-1, len(u)).clip(surface.lower, surface.upper)
    both = maximum.value - maximum.objective.values(surface.outward(points)).reshape(2, -1)
    # At one distance alone, a curved path can hide that the profile is flat.
    shares = both / (distances[:, None] ** 2 / 2)
    ordinary = ((shares > _ORDINARY[0]) & (shares < _ORDINARY[1])).all(axis=0)
    falls = both[0]

    # First the sides that are too flat, then those where the path curves most.
    order = np.argsort(np.where(falls <= _LEAST_FALL, -np.inf, -falls), kind="stable")
    doubtful = order[~ordinary[order]]
    found: set[int] = set()
    for k in doubtful[:_MAX_PATHS]:
        i, sign = sides[k]
        if len(found) < _ENOUGH and i not in found and _reaches_far(maximum, i, sign, falls[k]):
            found.add(i)
    return sorted(found)


def _reaches_far(maximum: Maximum, i: int, sign: int, straight_fall: float) -> bool:
    patience = _IF_COSTLY if maximum.objective.likelihood.is_costly else _IF_CHEAP
    profile = ProfilePath(maximum, maximum.objective, i, sign > 0, patience)
    if straight_fall > _LEAST_FALL:
        near = profile.at(_NEAR)
        if profile.is_given_up:
            return bool(_SHARPLY_CURVED < straight_fall < np.inf)
        if near.value < profile.top - _LEAST_FALL:
            return False
    return bool(profile.at(min(FAR, profile.reach)).value > profile.top - OFFSET)


def _suspects(maximum: Maximum) -> list[int]:
    """Not those on a bound or scales near 0, whose intervals are always lopsided, nor the linear
    ones of a small-τ drift, in which L is a parabola."""
    objective = maximum.objective
    roles = roles_of(objective.equation)
    plain = objective.likelihood.assumes_small_step and not roles.nonlinear
    inside = np.flatnonzero(~(maximum.held | maximum.near_zero))
    return [int(i) for i in inside if not (plain and i in roles.drift)]


def _has_room(maximum: Maximum, i: int, sign: int) -> bool:
    return bool(
        maximum.lower[i] < maximum.theta[i] + sign * FAR * maximum.errors[i] < maximum.upper[i]
    )
