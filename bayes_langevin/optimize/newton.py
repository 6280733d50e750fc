"""Newton's method with bounds, and BFGS (Nocedal and Wright, Numerical Optimization, 2006).

Both work in a `basis` (m, k), a root of the covariance: basis·basisᵀ ≈ the inverse of the observed
information. One unit is then one standard error, so the tolerances mean the same whatever the
units, and however strongly the parameters are correlated. Each Newton iteration renews the basis.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.likelihoods.objective import Objective

# Lengths are in standard errors, and a curvature is 1 where the basis is right.
_DIFFERENCES = (1e-2, 1e-3, 1e-4)  # the first is far above round-off; curved ridges need the rest
_SHORTER_DIFFERENCES = 8  # tries, each 8 times shorter, to keep within the region where D2 > 0
_OVERFLOWING = 1e100  # a curvature that cannot be squared and summed safely
_LEAST_CURVATURE = 1e-6  # keeps a step finite where the surface is flat
_RESCALING = (1e-4, 1e12)  # curvatures believed in one step: a unit grows 100-fold at most
_BACKTRACKS = 30  # each to a third, which ends at the round-off of the step
_SLACK = 1e-9  # in L: a fall that is round-off of its terms
_RELATIVE_SLACK = 1e-14  # and of their sum
_REAL_CHANGE = 1e-6  # in L: clear of both
_STATIONARY = 0.1  # a step so short, where the surface is not concave, marks a saddle
_QUADRATIC = 0.01  # a step so short needs no test, and its gain would drown in round-off
_ROUND_OFF_STEP = 3e-3  # a step below this that has stopped shrinking is round-off
_MAX_STALLS = 4  # steps in a row that gain nothing while the basis is rescaled
_KINK_STEP = 0.3  # the slope that may be left at a top that is a kink
_GOOD_CURVATURE = 0.01  # its relative error, which makes 0.5% in a standard error
_FAIR_CURVATURE = 0.1  # accepted if shorter differences drown in round-off
_BFGS_STEPS = 10  # from close by it needs three or four, so more means trouble
_BFGS_GAIN = 1e-7  # twice the L left to gain: well below the precision of a profile's end
_ALL_BUT_ZERO = 1e-100  # stands for a scale of 0 in a gradient, since √D has no slope there
_JUST_INSIDE = 1e-6  # where the slope at 0 is taken: a filter drops that by a variance of exactly 0
_LOST = 10.0  # the standard error of a logarithm: its scale is on the way to 0


@dataclass(frozen=True, eq=False)
class Surface:
    """L within bounds, in the coordinates u: the logarithm of each scale, and the rest as they are.

    `signs` is the sign of each scale, and 0 for other parameters. The logarithm straightens the
    ridge between a scale and an exponent. `inward` turns θ into u, and `outward` u into θ.
    A logarithm never gets to 0, so the scales that are `near_zero` are left as they are too.
    """

    objective: Objective
    signs: Array
    lower: Array
    upper: Array

    @staticmethod
    def around(
        objective: Objective, theta: Array, lower: Array, upper: Array, near_zero: np.ndarray
    ) -> "Surface":
        equation = objective.equation
        signs = np.sign(theta) * (np.isin(equation.parameters, equation.scales) & ~near_zero)
        free = Surface(objective, signs, lower, upper)
        ends = free.inward(np.array([lower, upper]))
        return Surface(objective, signs, ends.min(axis=0), ends.max(axis=0))

    @cached_property
    def near_zero(self) -> np.ndarray:
        equation = self.objective.equation
        return np.isin(equation.parameters, equation.scales) & (self.signs == 0) & (self.lower >= 0)

    def inward(self, theta: Array) -> Array:
        size = np.where(self.signs < 0, -theta, theta)
        return np.where(self.signs, np.log(np.maximum(size, 1e-300)), theta)

    def outward(self, u: Array) -> Array:
        return np.where(self.signs, self.signs * np.exp(np.minimum(u, 700)), u)

    def stretch(self, u: Array) -> Array:
        """dθ/du."""
        return np.where(self.signs, self.outward(u), 1.0)

    def value(self, u: Array) -> float:
        return float(self.objective.values(self.outward(u)[None])[0])

    def gradients(self, u: Array) -> tuple[Array, Array]:
        theta = np.where(self.near_zero & (u == 0), _ALL_BUT_ZERO, self.outward(u))
        values, slopes = self.objective.gradients(theta)
        with np.errstate(all="ignore"):
            slopes = slopes * self.stretch(u)
        return np.where(np.isfinite(slopes).all(axis=1), values, -np.inf), slopes


@dataclass(frozen=True)
class _Resolution:
    """The scale on which the surface is examined.

    Differences are taken over `difference`. The iteration ends when its step is below `step`, and
    the curvature has changed by less than the share `change`.
    """

    difference: float
    step: float
    change: float


_SMOOTH = _Resolution(_DIFFERENCES[0], step=1e-4, change=0.05)
_COARSE = _Resolution(0.5, step=0.05, change=0.3)  # averages over the kinks of single points


@dataclass(frozen=True)
class Solution:
    """Where an iteration ended. `held` marks the parameters that rest on a bound."""

    u: Array
    value: float
    basis: Array
    held: np.ndarray
    converged: bool


def directions_holding(basis: Array, held: np.ndarray) -> Array:
    """Orthonormal combinations of the basis that leave the `held` parameters unchanged."""
    rows = basis[held & basis.any(axis=1)]
    if not len(rows):
        return np.eye(basis.shape[1])
    return np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))[2][len(rows) :].T


def _off_zero(surface: Surface, u: Array, basis: Array, distance: float) -> Array:
    """With each scale that the basis moves at least so far from 0."""
    least = distance * np.abs(basis).max(axis=1, initial=0)
    return np.where(surface.near_zero, np.maximum(u, least), u)


def _vanished(surface: Surface, u: Array, basis: Array) -> np.ndarray:
    """The scales that are on their bound at or near 0, with L falling away from it."""
    on_bound = surface.near_zero & (u <= surface.lower) & basis.any(axis=1)
    if not on_bound.any():
        return on_bound
    [slope] = surface.gradients(_off_zero(surface, u, basis, _JUST_INSIDE)[None])[1]
    return on_bound & (slope <= 0)


def _split(basis: Array, vanished: np.ndarray) -> tuple[Array, Array]:
    """The basis with those scales held, and a direction for each of them alone.

    L need not be concave in a variance at 0, so its curvature there gives no unit of length.
    """
    if not vanished.any():
        return basis, basis[:, :0]
    others = np.where(vanished[:, None], 0.0, basis @ directions_holding(basis, vanished))
    return others, np.diag(np.linalg.norm(basis, axis=1))[:, vanished]


def _derivatives(
    surface: Surface, u: Array, basis: Array, h: float
) -> tuple[float, Array, Array] | None:
    """The value, gradient and curvature (-Hessian) in the basis, by differences of gradients."""
    k = basis.shape[1]
    for _ in range(_SHORTER_DIFFERENCES):
        here, centre = (_off_zero(surface, u, basis, d + _JUST_INSIDE) for d in (0, h))
        around = centre + h * np.vstack([basis.T, -basis.T])
        values, slopes = surface.gradients(np.vstack([here, around]))
        if not np.isfinite(values[0]):
            break
        with np.errstate(all="ignore"):
            slopes = slopes @ basis
            curvature = (slopes[k + 1 :] - slopes[1 : k + 1]) / (2 * h)
        if np.isfinite(values).all() and np.abs(curvature).max(initial=0) < _OVERFLOWING:
            return values[0], slopes[0], (curvature + curvature.T) / 2
        h /= 8
    return None


def _newton_step(
    surface: Surface, u: Array, basis: Array, gradient: Array, curvature: Array
) -> tuple[Array, float, np.ndarray, Array | None]:
    """The step, its length in standard errors, the parameters held, and a way off a saddle.

    Where the surface is not concave, the size of each curvature is used, so the step leads uphill.
    """
    low, high = u <= surface.lower, u >= surface.upper

    def solve(held: np.ndarray) -> tuple[Array, float, np.ndarray, Array | None]:
        free = directions_holding(basis, held)
        curvatures, axes = np.linalg.eigh(free.T @ curvature @ free)
        axes = free @ axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        moves = np.where(held[:, None], 0.0, basis @ axes)
        slope = gradient @ axes
        escape = moves[:, 0] if len(curvatures) and curvatures[0] <= 0 else None
        return moves @ slope, float(np.linalg.norm(slope)), held, escape

    def pushes_out(step: Array) -> np.ndarray:
        return (low & (step < 0)) | (high & (step > 0))

    # An active set: hold all that are on a bound, then release each that gains by moving inward.
    best = solve(low | high)
    for i in np.flatnonzero((low | high) & basis.any(axis=1)):
        trial = solve(best[2] & (np.arange(len(u)) != i))
        if not pushes_out(trial[0]).any():
            best = trial
    return best


def _advance(surface: Surface, u: Array, step: Array) -> Array:
    """Take the step, or as much of it as stays within the bounds, landing exactly on one."""
    wall = np.where(step > 0, surface.upper, surface.lower)
    with np.errstate(all="ignore"):
        room = np.where(step != 0, (wall - u) / step, np.inf)
    share = min(room.min(), 1.0)
    return np.where(room <= share, wall, u + share * step)


def _line_search(surface: Surface, u: Array, step: Array, value: float) -> Array | None:
    """Backtrack until L is at least `value`. None if it never is."""
    for _ in range(_BACKTRACKS):
        trial = _advance(surface, u, step)
        if (trial == u).all():
            break
        if surface.value(trial) >= value - _SLACK - _RELATIVE_SLACK * abs(value):
            return trial
        step = (trial - u) / 3
    return None


def newton(
    surface: Surface,
    u: Array,
    basis: Array,
    *,
    coarse: bool = False,
    iterations: int = 60,
    h: float = _SMOOTH.difference,
    may_vanish: np.ndarray | bool = False,
) -> Solution:
    """Maximise along the span of the basis, with a Hessian from differences of gradients over `h`.

    It has converged when the gradient vanishes, the surface is concave, and the curvature is
    the same as one step before, which it is not on a slope that flattens out for ever. A small
    gradient that has stopped shrinking is round-off.
    `coarse` looks at the surface on a coarser scale, for a likelihood with many small kinks.
    It gives up as soon as the logarithm of a scale that `may_vanish` runs off.
    """
    resolution = _COARSE if coarse else replace(_SMOOTH, difference=h)
    value = -np.inf
    held = np.zeros(len(u), dtype=bool)
    last_length = np.inf
    stalls = 0
    for _ in range(iterations):
        if (may_vanish & (surface.signs != 0) & (np.linalg.norm(basis, axis=1) > _LOST)).any():
            break
        vanished = _vanished(surface, u, basis)
        free, aside = _split(basis, vanished)
        if (local := _derivatives(surface, u, free, resolution.difference)) is None:
            break
        value, gradient, curvature = local
        curvatures, axes = np.linalg.eigh(curvature)
        steady = np.allclose(np.abs(curvatures), 1, rtol=0, atol=resolution.change)
        axes = axes / np.sqrt(np.clip(np.abs(curvatures), *_RESCALING))
        free, gradient, curvature = free @ axes, gradient @ axes, axes.T @ curvature @ axes
        step, length, held, escape = _newton_step(surface, u, free, gradient, curvature)
        basis = np.hstack([free, aside])
        arrived = length < resolution.step or last_length / 2 < length < _ROUND_OFF_STEP
        if escape is not None and length < _STATIONARY:
            ways = [
                _line_search(surface, u, sign * escape, value + _REAL_CHANGE) for sign in (1, -1)
            ]
            moved = next((way for way in ways if way is not None), None)
        elif steady and arrived:
            moved = _line_search(surface, u, step, value) if coarse else _advance(surface, u, step)
            u = u if moved is None else moved
            return Solution(u, surface.value(u), basis, held, True)
        elif steady and length < _QUADRATIC:
            moved = _advance(surface, u, step)
        else:
            moved = _line_search(surface, u, step, value)
        last_length = length
        stalls = stalls + 1 if moved is None else 0
        if stalls > _MAX_STALLS:
            if coarse and steady and escape is None and length < _KINK_STEP:
                return Solution(u, value, basis, held, True)  # the top is one of the kinks
            break
        u = u if moved is None else moved
    return Solution(u, value, basis, held, False)


def verified_newton(
    surface: Surface, u: Array, basis: Array, may_vanish: np.ndarray | bool = False
) -> Solution:
    """As `newton`, with a curvature that can be trusted.

    Straight differences across a curved ridge add a false curvature, which grows as their square.
    Four times as long a difference shows it, and shorter ones avoid it.
    """
    if surface.objective.equation.has_moving_kink:
        return newton(surface, u, basis, coarse=True, may_vanish=may_vanish)
    doubtful = None
    for h in _DIFFERENCES:
        solution = newton(surface, u, basis, h=h, may_vanish=may_vanish)
        if not solution.converged:
            break
        free = _split(solution.basis, _vanished(surface, solution.u, solution.basis))[0]
        local = _derivatives(surface, solution.u, free, 4 * h)
        wide = 1 if local is None else np.abs(np.linalg.eigvalsh(local[2])).max(initial=0)
        error = (wide - 1) / (4**2 - 1)
        if error < _GOOD_CURVATURE:
            return solution
        u, basis = solution.u, solution.basis
        doubtful = solution if error < _FAIR_CURVATURE else None
    return doubtful or replace(solution, converged=False)


def quasi_newton(surface: Surface, u: Array, basis: Array, iterations: int = 40) -> Solution:
    """As `newton`, from close to the maximum: by BFGS, which needs far fewer gradients.

    If that fails, Newton's method goes on for at most so many `iterations`.
    """
    vanished = _vanished(surface, u, basis)
    free = _split(basis, vanished)[0]
    inverse = np.eye(free.shape[1])
    best, value = u, -np.inf
    step = last = np.zeros(free.shape[1])
    moving = free.any(axis=1)
    for _ in range(_BFGS_STEPS):
        [trial], [slope] = surface.gradients(u[None])
        outside = (((u <= surface.lower) | (u >= surface.upper)) & moving).any()
        if outside or not trial > value - _REAL_CHANGE:
            break
        best, value, gradient = u, trial, slope @ free
        if (product := step @ (last - gradient)) > 0:
            turn = np.eye(len(step)) - np.outer(step, last - gradient) / product
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / product
        step, last = inverse @ gradient, gradient
        if max(step @ gradient, gradient @ gradient) < _BFGS_GAIN:
            if (_vanished(surface, u, basis) != vanished).any():
                break
            return Solution(u, value + step @ gradient / 2, basis, vanished, True)
        u = u + free @ step
    if not iterations:
        return Solution(best, value, basis, np.zeros(len(u), dtype=bool), False)
    solution = newton(surface, best, basis, iterations=iterations)
    if solution.converged or not surface.objective.equation.has_moving_kink:
        return solution
    return newton(surface, solution.u, basis, coarse=True, iterations=iterations // 2)
