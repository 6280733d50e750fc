"""The ridge of the likelihood along one parameter, with the others maximised again."""

from dataclasses import dataclass

import numpy as np

from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.optimize.initial_values.approximation import roles_of
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.newton import Peak, directions_holding, slide

_MAX_POINTS = 40  # on the way to one goal
_MAX_HALVINGS = 8  # of the way, when a guess falls off the ridge
_LAST_HALVING = 30  # leaves enough points to come back from the nearest goal to the farthest
_NEAR_THE_TOP = 2.0  # in L: a guess is judged against the last point, or this level if lower
_OFF_THE_RIDGE = 12.0  # in L below that: five standard errors, from where a slide may go astray
_HOPELESS = 60.0  # in L below the top; the ridge is not followed further

OFFSET = 1.92
"""The fall in L at the ends of a 95% interval, by Wilks' theorem."""

FAR = 4.0
"""Standard errors. They mislead if the 95% interval reaches this far, twice as far as they say."""

_ORDINARY = (0.7, 1.5)  # times a parabola's fall along a straight line, which is no cause for doubt
_NEAR = 2.0  # standard errors, where a parabola has fallen by 2
_LEAST_FALL = 1.4  # there; a ridge that levels off as a ratio's does is then past OFFSET at FAR
_SHARP_BEND = 50.0  # a fall there which, if the ridge cannot be followed either, is proof enough

# This runs in every fit, and following one ridge costs as much as a short climb.
_ENOUGH = 3  # parameters to name
_MAX_RIDGES = 8


@dataclass(frozen=True)
class Patience:
    """Newton's steps for one point, and the points without a top after which to give up."""

    iterations: int
    failures: int


THOROUGH = Patience(iterations=40, failures=20)
_IF_CHEAP = Patience(iterations=10, failures=3)
_IF_COSTLY = Patience(iterations=0, failures=3)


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


def misleading_errors(maximum: Maximum) -> list[int]:
    """Some of the parameters whose 95% profile interval reaches beyond `FAR` standard errors.

    One batch of values along straight lines clears an ordinary fit. Only where that is in doubt
    is the ridge itself followed. A scale is judged by its logarithm: that its interval is lopsided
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
    # At one distance alone, a bend of the ridge can make up for its flatness.
    shares = both / (distances[:, None] ** 2 / 2)
    ordinary = ((shares > _ORDINARY[0]) & (shares < _ORDINARY[1])).all(axis=0)
    falls = both[0]

    # First the sides that are too flat, then those where the ridge bends most.
    order = np.argsort(np.where(falls <= _LEAST_FALL, -np.inf, -falls), kind="stable")
    doubtful = order[~ordinary[order]]
    found: set[int] = set()
    for k in doubtful[:_MAX_RIDGES]:
        i, sign = sides[k]
        if len(found) < _ENOUGH and i not in found and _reaches_far(maximum, i, sign, falls[k]):
            found.add(i)
    return sorted(found)


def _reaches_far(maximum: Maximum, i: int, sign: int, straight_fall: float) -> bool:
    patience = _IF_COSTLY if maximum.objective.likelihood.is_costly else _IF_CHEAP
    ridge = Ridge(maximum, maximum.objective, i, sign > 0, patience)
    if straight_fall > _LEAST_FALL:
        near = ridge.at(_NEAR)
        if ridge.is_given_up:
            return bool(_SHARP_BEND < straight_fall < np.inf)
        if near.value < ridge.top - _LEAST_FALL:
            return False
    return bool(ridge.at(min(FAR, ridge.reach)).value > ridge.top - OFFSET)


def _suspects(maximum: Maximum) -> list[int]:
    """Not those on a bound, nor the linear ones of a small-τ drift, in which L is a parabola."""
    objective = maximum.objective
    roles = roles_of(objective.equation)
    plain = objective.likelihood.assumes_small_step and not roles.scanned
    return [int(i) for i in np.flatnonzero(~maximum.held) if not (plain and i in roles.drift)]


def _has_room(maximum: Maximum, i: int, sign: int) -> bool:
    return bool(
        maximum.lower[i] < maximum.theta[i] + sign * FAR * maximum.errors[i] < maximum.upper[i]
    )
