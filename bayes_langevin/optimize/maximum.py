"""One local maximisation: from an initial value to a verified maximum, with bounds around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.errors import FitError
from bayes_langevin.likelihoods.base import NotConverged
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import evaluate
from bayes_langevin.optimize import boundary
from bayes_langevin.optimize.initial_values.approximation import Approximation
from bayes_langevin.optimize.newton import Solution, Surface, verified_newton
from bayes_langevin.optimize.scoring import ROUND_OFF, Linearisation
from bayes_langevin.optimize.variable_projection import variable_projection
from bayes_langevin.progress import announce

_REACH = 2.5  # standard errors around the estimate within which the statistics are verified
_WIDTH = 100.0  # automatic bounds lie this many times |estimate| + error to either side
_LOG_ERRORS = 8.0  # and for a scale at least this many errors of its logarithm above it
_MAX_LOG = 200.0  # keeps such a bound, and its square, within the range of a float
_MAX_REVISIONS = 12  # of the statistics in one maximisation; two or three are usual
_SYMMETRY_ROWS = 200  # show most signs that matter. That of a pulse or a season may need them all
_ROUND_OFF = 1e-14
_VANISHING = 1e-10  # of the median D2: at such a point L is running off to infinity
_ORDINARY_SPREAD = 10.0  # in log D2 over the other rows, so that it vanishes there alone


@dataclass(frozen=True, eq=False)
class Maximum:
    """The estimate, with basis·basisᵀ its covariance, and finite bounds around it.

    `held` marks the parameters that rest on a bound. It is `bent` if it lies on a ridge so curved
    that it took variable projection. `rivals` are the other maxima that are nearly as high.
    """

    objective: Objective
    theta: Array
    value: float
    basis: Array
    lower: Array
    upper: Array
    held: np.ndarray
    bent: bool = False
    rivals: tuple["Maximum", ...] = ()

    @property
    def errors(self) -> Array:
        """Standard errors with the other parameters free."""
        return np.linalg.norm(self.basis, axis=1)

    @property
    def slice_errors(self) -> Array:
        """Standard errors with the other parameters held at the estimate."""
        return self.errors / np.linalg.norm(
            np.linalg.inv(self.basis / self.errors[:, None]), axis=0
        )

    @property
    def log_likelihood(self) -> float:
        """The `value` without any penalty."""
        splines = self.objective.equation.splines
        return float(self.value - splines.log_prior(self.theta) if splines else self.value)

    @property
    def effective_parameters(self) -> float:
        """The number of parameters, which a penalty lowers."""
        splines = self.objective.equation.splines
        return splines.effective_parameters(self.basis).sum() if splines else len(self.theta)

    @cached_property
    def near_zero(self) -> np.ndarray:
        """The scales that the data cannot well tell from 0, and that may be 0."""
        return boundary.near_zero(self.objective, self.theta, self.basis)

    def surface(self, objective: Objective | None = None) -> tuple[Surface, Array, Array]:
        """The surface around it, with the estimate and its basis in the surface's coordinates."""
        objective = objective or self.objective
        surface = Surface.around(objective, self.theta, self.lower, self.upper, self.near_zero)
        u = surface.inward(self.theta).clip(surface.lower, surface.upper)
        return surface, u, self.basis / surface.stretch(u)[:, None]

    def newton_step(self, value: float, slope: Array) -> Array:
        """From the estimate to the maximum of a similar L, given its value and gradient here."""
        return self.basis @ (np.where(self.held | ~np.isfinite(value), 0.0, slope) @ self.basis)


def fix_signs(
    equation: Equation, rows: Rows, theta: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Make σ and each parameter of arbitrary sign positive. Bound those, and scales, at 0."""
    generic = np.where(theta == 0, 1.0, theta)
    flips = list(np.eye(len(theta), dtype=bool))
    stride = len(rows.x) // _SYMMETRY_ROWS + 1
    few = rows[::stride]

    def is_symmetry(flip: np.ndarray) -> bool:
        return shows_no_change(flip, few) and (stride == 1 or shows_no_change(flip, rows))

    def shows_no_change(flip: np.ndarray, at: Rows) -> bool:
        x, drive, pair = at.x, at.drive, np.array([generic, np.where(flip, -generic, generic)])
        both = [
            part for law in (equation, *equation.jump_laws) for part in law.evaluate(x, drive, pair)
        ]
        both += [equation.read(x, drive, pair)] if not equation.is_seen_directly else []
        values = equation.values(x, drive, pair[:, None])
        if spreads := [*equation.observation.noise, *(g.deviation for g in equation.given_starts)]:
            both.append(evaluate(spreads, values) ** 2)
        both += [evaluate([given.mean], values) for given in equation.given_starts]
        return all(np.allclose(a, b, rtol=_ROUND_OFF, atol=0, equal_nan=True) for a, b in both)

    def flipped(flip: np.ndarray) -> Array:
        other = np.where(flip, -theta, theta)
        return other if ((lower <= other) & (other <= upper)).all() else theta

    if equation.is_sigma:
        sigma = equation.as_written(few.x, few.drive, theta[None], derive=False)[1][0, ..., 0]
        for i, _, term in equation.noise:
            odd = [
                n in term.names and equation.degree([term], [n]) == 1 for n in equation.parameters
            ]
            if sigma[:, i, i].mean() < 0 and is_symmetry(np.array(odd)):
                theta = flipped(np.array(odd))
    even = np.array([is_symmetry(flip) for flip in flips])
    for flip in np.array(flips)[even & (theta < 0)]:
        theta = flipped(flip)
    signed = even | np.isin(equation.parameters, equation.scales)
    lower = np.where(signed & (theta >= 0), np.maximum(lower, 0), lower)
    return theta, lower, np.where(signed & (theta < 0), np.minimum(upper, 0), upper)


def _refuse_a_collapse(local: Linearisation) -> None:
    """L is unbounded where D2 can vanish at one point that the drift passes through."""
    least = np.einsum("nii->ni", local.diffusion)
    least = (least / np.median(least, axis=0)).min(axis=1)
    if least.min() < _VANISHING and np.ptp(np.log(np.sort(least)[2:])) < _ORDINARY_SPREAD:
        place = ", ".join(f"{value:.6g}" for value in local.rows.x[least.argmin()])
        raise FitError(
            "No maximum was found: the likelihood rises for ever as the diffusion falls to 0 at "
            f"the lone value {place}. If that is an outlier, mark it as missing. If not, give "
            "bounds that keep the diffusion positive."
        )


def first_basis(equation: Equation, rows: Rows, theta: Array) -> Array:
    """A root of the small-τ covariance. Refuses parameters that cannot be told apart."""
    local = Linearisation.at(equation, rows, theta)
    noise = np.isin(equation.parameters, equation.noise_parameters)
    _refuse_a_collapse(local)
    hint = f" (The state is called {', '.join(equation.variables)}; other names are parameters.)"
    local.information.require_identifiable(equation.parameters, ROUND_OFF, hint, ignore=noise)
    basis = local.information.basis()
    if noise.any():  # it is absent from D1 and D2, so it has the last direction to itself
        basis[noise], basis[:, -1] = 0.0, 0.0
        typical = np.sqrt(rows.square.sum() * rows.time.sum()) / rows.count.sum()
        basis[noise, -1] = typical / np.sqrt(rows.count.sum())
    return basis


def maximise(
    objective: Objective,
    rows: Rows,
    theta: Array,
    lower: Array,
    upper: Array,
    bent: bool = False,
    basis: Array | None = None,
) -> Maximum:
    """Newton's method from `theta`, and again whenever the statistics prove too coarse at its end.

    If `bent`, by variable projection. `basis` is a first root of the covariance.
    """
    equation = objective.equation
    basis = first_basis(equation, rows, theta) if basis is None else basis
    may_vanish = boundary.may_vanish(objective, theta) & (lower >= 0)
    near_zero = may_vanish & boundary.near_zero(objective, theta, basis)
    surface = Surface.around(objective, theta, lower, upper, near_zero)
    start, first = theta, basis
    u = surface.inward(theta)
    basis = basis / surface.stretch(u)[:, None]
    for _ in range(_MAX_REVISIONS):
        announce(f"Maximising the {objective.likelihood.name} likelihood")
        if bent:
            fit = Approximation.of(equation, objective.data, rows, lower, upper)
            solution = variable_projection(surface, u, basis, fit)
        else:
            solution = verified_newton(surface, u, basis, may_vanish)
        reached, root = surface.outward(solution.u), solution.basis
        root = root * surface.stretch(solution.u)[:, None]
        small = may_vanish & boundary.is_small(reached, np.linalg.norm(root, axis=1))
        if (small & ~near_zero).any() and (solution.held.any() or not solution.converged):
            near_zero = near_zero | small
            surface = Surface.around(objective, reached, lower, upper, near_zero)
            u = surface.inward(reached.clip(lower, upper))
            basis = root / surface.stretch(u)[:, None]
            continue
        solution = boundary.settled(surface, solution)
        if solution.converged:
            u, basis = solution.u, solution.basis
        elif objective.likelihood.is_costly and np.isfinite(solution.value):
            u = solution.u  # it may have left the range that its grid was made for
        spans = basis @ basis.T / np.linalg.norm(basis, axis=1)  # column i: along the profile of i
        points = (u + _REACH * np.vstack([spans.T, -spans.T])).clip(surface.lower, surface.upper)
        better = objective.adapted(surface.outward(u), surface.outward(points))
        if better is objective:
            break
        objective = better
        surface = Surface(objective, surface.signs, surface.lower, surface.upper)
    else:
        raise FitError("The data could not be reduced accurately near the estimate. Add bounds.")
    if not solution.converged:
        raise _failure(surface, solution, start, first)
    theta = surface.outward(u).clip(lower, upper)
    theta = np.where(solution.held, np.where(theta - lower < upper - theta, lower, upper), theta)
    errors = np.linalg.norm(basis, axis=1)
    basis = basis * surface.stretch(u)[:, None]
    width = _WIDTH * (np.abs(theta) + np.linalg.norm(basis, axis=1))
    growth = np.abs(theta) * np.exp(np.minimum(_LOG_ERRORS * errors, _MAX_LOG))
    width = np.where(surface.signs, np.maximum(width, growth), width)
    width = np.where(near_zero, _WIDTH * width, width)  # L may fall only as its logarithm there
    lower = np.where(np.isfinite(lower), lower, theta - width)
    upper = np.where(np.isfinite(upper), upper, theta + width)
    return Maximum(objective, theta, solution.value, basis, lower, upper, solution.held, bent)


def rewriting_hint(equation: Equation) -> str:
    """A sentence to append, if a ridge may come only from the way the model is written."""
    if equation.depends_on_time:
        return " If the times begin far from 0, count them from the first."
    is_line = equation.degree(equation.drift, equation.variables) == 1
    if is_line and equation.degree(equation.drift, equation.parameters) > 1:
        return " The level m in k*(m - x) is lost when k is near 0, which a - k*x avoids."
    return ""


def _failure(surface: Surface, solution: Solution, start: Array, first: Array) -> FitError:
    """Name the parameters that moved, or whose error changed, the most."""
    names = surface.objective.equation.parameters
    start = surface.inward(start)
    with np.errstate(all="ignore"):
        first = first / surface.stretch(start)[:, None]
        before, after = np.linalg.norm(first, axis=1), np.linalg.norm(solution.basis, axis=1)
        movement = np.abs(np.log(after / before)) + np.log1p(np.abs(solution.u - start) / before)
    movement = np.nan_to_num(movement, nan=np.finfo(float).max)
    theta = surface.outward(solution.u)
    suspects = ", ".join(
        f"{names[i]} (last at {theta[i]:.4g})"
        for i in np.flatnonzero(movement >= movement.max() / 2)
    )
    failure = NotConverged(
        f"No maximum of the likelihood could be verified for {suspects}. The likelihood may rise "
        "for ever, or be flat, in that direction: the data do not determine it. Simplify the "
        "model, give start or bounds, or use a longer or more finely sampled series."
        + rewriting_hint(surface.objective.equation)
    )
    failure.reached, failure.theta = solution.value, theta
    return failure
