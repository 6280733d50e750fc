"""Profile-likelihood intervals: where L, maximised over the others, reaches an offset."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import exprel

from bayes_langevin._types import Array
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.newton import Solution
from bayes_langevin.optimize.profile_path import THOROUGH, Patience, ProfilePath

_ORDINARY_DEPTH = 10.0  # in L: for a deeper offset, the path's own limits on a fall are scaled up
_MAX_TRIALS = 60  # secants need five; halving down to round-off needs the rest
_ROOT_TOLERANCE = 2e-6  # standard errors
_NARROWEST = 1e-7  # a bracket so narrow lies across a cliff of L, where D2 reaches 0
_HIGHER = 0.01  # in L above the estimate: more than the error of reduced data
_SHORT = 0.02  # in L above the offset: the profile was cut off before it got there
_RIVAL_REACH = 3.0  # times as far as a parabola would; beyond it a rival is not followed
_GROWTH = 3  # the most by which a trial may outrun the last one inside
_FAR_DOWN = 2.0  # times the plain standard errors, from where a lost end is continued
_WHILE_LOCAL = Patience(iterations=15, failures=2)  # little, since there is another way to the end
_SECANTS = 4  # in a row, before one halving that makes sure of progress


@dataclass(frozen=True)
class End:
    """Where a profile reached its offset. `theta` has all the parameters there."""

    theta: Array
    at_bound: bool
    held: np.ndarray
    verified: bool


class Profile(ProfilePath):
    """The profile to one side of the estimate, and the place where it has fallen by an offset."""

    def end(self, offset: float, local: bool = False) -> End:
        """By a safeguarded secant method on sqrt(2 (L̂ - L)), which is nearly linear.

        A `local` end is not sought beyond a valley, and is then not verified.
        """
        target = np.sqrt(-2 * offset)
        self.unit = max(-offset / _ORDINARY_DEPTH, 1.0)
        inner, outer, s = 0.0, np.inf, min(target, self.reach)
        last, inside, sound = (0.0, 0.0), self.path[0.0], True
        for count in range(_MAX_TRIALS):
            if self.reach <= 0 or self.is_given_up:
                break
            point = self.at(s)
            root = np.sqrt(2 * max(self.top - point.value, 0))
            if abs(root - target) < _ROOT_TOLERANCE:
                return self._finish(point, False, sound and point.converged)
            if local and point.value > inside.value + _HIGHER:
                return self._finish(inside, False, False)
            if root < target:
                inner, inside, sound = s, point, sound and point.value < self.top + _HIGHER
            else:
                outer = s
            if inner == self.reach or outer - inner < _NARROWEST * max(inner, 1):
                break
            with np.errstate(all="ignore"):
                secant = s + (target - root) * (s - last[0]) / np.float64(root - last[1])
            last = (s, root) if np.isfinite(root) else last
            if np.isinf(outer):
                s = min(secant if inner < secant < _GROWTH * inner else _GROWTH * inner, self.reach)
            else:
                s = (
                    secant
                    if inner < secant < outer and (count + 1) % (_SECANTS + 1)
                    else (inner + outer) / 2
                )
        short = inside.value > self.top + offset + _SHORT
        sound = sound and not self.is_given_up and (inside.converged or short)
        return self._finish(inside, short, sound)

    def _finish(self, point: Solution, at_bound: bool, verified: bool) -> End:
        return End(self.surface.outward(point.u), at_bound, point.held, verified)


def profile_ends(
    maximum: Maximum, objective: Objective, i: int, offset: float, local: bool = False
) -> list[End]:
    """The lowest and highest value of parameter i within the offset, around any of the maxima."""
    ends, patience = [], _WHILE_LOCAL if local else THOROUGH
    for side in (-1, 1):
        end = Profile(maximum, objective, i, side > 0, patience).end(offset, local)
        for rival in maximum.rivals:
            left = offset + maximum.value - rival.value
            farthest = rival.theta[i] + side * _RIVAL_REACH * np.sqrt(-2 * offset) * rival.errors[i]
            if left < 0 and side * (farthest - end.theta[i]) > 0:
                other = Profile(rival, objective, i, side > 0, patience).end(left, local)
                end = other if side * (other.theta[i] - end.theta[i]) > 0 else end
        ends.append(end)
    return ends


def widened_ends(
    maximum: Maximum, objective: Objective, i: int, offset: float, widening: float
) -> list[End]:
    """The ends at `widening` times as many standard errors as the offset stands for.

    So far down, the path may lead off to another maximum, such as a diffusion that collapses onto
    repeated values. An end that is lost in this way is continued from the plain interval instead,
    on the shifted logarithmic scale that makes that interval symmetric.
    """
    if widening < _FAR_DOWN:
        return profile_ends(maximum, objective, i, offset * widening**2)
    deep = profile_ends(maximum, objective, i, offset * widening**2, local=True)
    if all(end.verified for end in deep):
        return deep
    plain = profile_ends(maximum, objective, i, offset)
    arms = np.array([end.theta[i] for end in plain]) - maximum.theta[i]
    is_whole = arms.all() and not any(end.at_bound for end in plain)
    skew = np.array([-1, 1]) * (np.log(-arms[1] / arms[0]) if is_whole else 0.0)
    far = maximum.theta[i] + arms * widening * exprel(widening * skew) / exprel(skew)
    ends = []
    for lost, near, value in zip(deep, plain, far, strict=True):
        theta = near.theta.copy()
        theta[i] = np.clip(value, maximum.lower[i], maximum.upper[i])
        continued = replace(near, theta=theta, at_bound=near.at_bound or theta[i] != value)
        ends.append(lost if lost.verified else continued)
    return ends


def profile_curve(maximum: Maximum, i: int, offset: float) -> tuple[Array, Array]:
    """Values of parameter i in increasing order, and L - L̂ at each, down to about the offset."""
    points = {maximum.theta[i]: 0.0}
    for upward in (False, True):
        profile = Profile(maximum, maximum.objective, i, upward)
        far = profile.surface.inward(profile.end(offset).theta)[i] - profile.path[0.0].u[i]
        last = far / profile.tangent[i]
        for s in np.sinh(np.linspace(0, np.arcsinh(last), 13)[1:]) if last > 0 else ():
            point = profile.at(s)
            points[profile.surface.outward(point.u)[i]] = point.value - profile.top
    x, fall = np.array(sorted(item for item in points.items() if np.isfinite(item[1]))).T
    root = np.sign(x - maximum.theta[i]) * np.sqrt(np.maximum(-fall, 0))
    fine = np.interp(np.linspace(0, len(x) - 1, 10 * len(x)), np.arange(len(x)), x)
    return fine, -(PchipInterpolator(x, root)(fine) ** 2)
