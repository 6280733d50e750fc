"""A variance whose maximum is at or near 0, the boundary of its range.

With measurement noise, or noise in another variable, L stays finite where a diffusion vanishes, and
is often highest there (Shephard and Harvey, J. Time Ser. Anal. 11, 339, 1990). Such a scale is
maximised as it is, since its logarithm would run off for ever.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from bayes_langevin._types import Array
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.optimize.newton import Solution, Surface, directions_holding

_SMALL = 3.0  # standard errors from 0: the profile of any parameter may take such a scale there
_WITHIN_REACH = 4.5  # the fall in L at so many. Beyond it the logarithm is the straighter axis
_ON_IT = 1e-3  # standard errors. L is flat in a σ at 0, so Newton's steps only come ever closer
_ONE_ERROR = 0.5  # the fall in L at one standard error
_STRIDE, _MAX_STRIDES = 8.0, 40  # to bracket that fall, from a unit that may be decades off


def is_small(theta: Array, errors: Array) -> np.ndarray:
    return theta < _SMALL * errors


def may_vanish(objective: Objective, theta: Array, among: np.ndarray | bool = True) -> np.ndarray:
    """The scales of the diffusion at whose 0, with the others as in `theta`, L is finite."""
    equation = objective.equation
    chosen = among & np.isin(equation.parameters, equation.scales) & (theta >= 0)
    has_other_noise = equation.dimension > 1 or not equation.has_ideal_sensor
    if equation.jumps or not (has_other_noise and chosen.any()):
        return np.zeros(len(theta), dtype=bool)
    with np.errstate(all="ignore"):
        points = np.where(np.diag(chosen)[chosen], 0.0, theta)
        chosen[chosen] = np.isfinite(objective.values(points))
    return chosen


def near_zero(objective: Objective, theta: Array, basis: Array) -> np.ndarray:
    """The scales that are small beside their errors, and whose 0 is within the reach of profiles.

    L is tried there with the others held, and with the others following as on a parabola.
    """
    errors = np.linalg.norm(basis, axis=1)
    chosen = may_vanish(objective, theta, is_small(theta, errors))
    for i in np.flatnonzero(chosen):
        points = theta - np.outer([0, 0, theta[i] / errors[i] ** 2], basis @ basis[i])
        points[1:, i] = 0.0
        with np.errstate(all="ignore"):
            here, *there = objective.values(points)
        chosen[i] = max(there) > here - _WITHIN_REACH
    return chosen


def settled(surface: Surface, solution: Solution) -> Solution:
    """With each scale that has reached its lower bound exactly on it, and an error for it.

    L has a slope there, and need not be concave. So the standard error is the distance at which L
    has fallen as far as a parabola does at one, and the others' errors are those with it held.
    """
    errors = np.linalg.norm(solution.basis, axis=1)
    on_bound = surface.near_zero & (solution.u - surface.lower < _ON_IT * errors)
    if not (solution.converged and on_bound.any()):
        return solution
    u = np.where(on_bound, surface.lower, solution.u)
    for i in np.flatnonzero(on_bound).tolist():
        errors[i] = _one_error(surface, u, i, errors[i])
    if not np.isfinite(errors).all():
        return replace(solution, converged=False)
    others = solution.basis @ directions_holding(solution.basis, on_bound)
    basis = np.hstack([np.where(on_bound[:, None], 0.0, others), np.diag(errors)[:, on_bound]])
    return Solution(u, surface.value(u), basis, solution.held | on_bound, True)


def _one_error(surface: Surface, u: Array, i: int, unit: float) -> float:
    """At most the width of its bounds, which is infinite if L never falls and there are none."""
    top, room = surface.value(u), surface.upper[i] - u[i]

    def excess(distance: float) -> float:
        fall = top - surface.value(u + distance * (np.arange(len(u)) == i))
        return min(fall, 1 / _ON_IT) - _ONE_ERROR

    here = min(unit, room)
    is_beyond = excess(here) > 0
    for _ in range(_MAX_STRIDES):
        there = here / _STRIDE if is_beyond else min(here * _STRIDE, room)
        if (excess(there) > 0) != is_beyond:
            return brentq(excess, here, there, xtol=1e-6 * min(here, there))
        if (here := there) == room:
            break
    return room
