"""Variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10, 413, 1973).

In b0 + b1*x + b2*x^b3 the data fix the curve closely and b3 hardly at all, so the b's must follow
b3 along a narrow ridge, too curved for Newton's straight steps. With the linear parameters
maximised again at every point, what is left is a smooth function of the few nonlinear ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.optimize.initial_values.approximation import Approximation
from bayes_langevin.optimize.newton import Solution, Surface, newton
from bayes_langevin.optimize.scoring import Linearisation

_OUTER_STEPS = 15  # a smooth maximum takes five or six, and each costs many inner maximisations
_INNER_STEPS = 8  # L is all but a parabola in the linear parameters
_DIFFERENCE = 1e-3  # standard errors along the ridge, for its tangent


@dataclass(frozen=True, eq=False)
class _Projected(Surface):
    """The surface with the linear parameters maximised out.

    The rows of `fit` follow D1 and D2 at the initial value, so its least squares land near the
    ridge, where the inner maximisation begins.
    """

    fit: Approximation

    @property
    def plain(self) -> Surface:
        return Surface(self.objective, self.signs, self.lower, self.upper)

    @property
    def is_outer(self) -> np.ndarray:
        return np.isin(range(len(self.signs)), self.fit.roles.nonlinear)

    def directions(self, u: Array) -> tuple[Array, Array]:
        """Roughly: a basis across the ridge, and its tangent for each nonlinear parameter."""
        local = Linearisation.at(self.fit.equation, self.fit.rows, self.outward(u)).information
        root, outer = local.singular[:, None] * local.right, self.is_outer
        q, r = np.linalg.qr(root[:, ~outer])
        across = np.zeros((len(u), len(r)))
        across[~outer] = np.linalg.inv(r)
        along = np.eye(len(u))[:, outer] - across @ q.T @ root[:, outer]
        units = local.norms * self.stretch(u)
        return across / units[:, None], along / units[:, None] * units[outer]

    def top(self, u: Array) -> tuple[Solution, Array] | None:
        """The highest point with the nonlinear parameters of `u`, and the tangents there."""
        near = self.fit.solve_linear(self.outward(u)[None]).valid()
        if not len(near):
            return None
        u = np.where(self.is_outer, u, self.inward(near[0]))
        across, along = self.directions(u)
        solution = newton(self.plain, u, across, iterations=_INNER_STEPS)
        return (solution, along) if solution.converged else None

    def value(self, u: Array) -> float:
        return -np.inf if (found := self.top(u)) is None else found[0].value

    def gradients(self, u: Array) -> tuple[Array, Array]:
        values, slopes = np.full(len(u), -np.inf), np.zeros(u.shape)
        for k, point in enumerate(u):
            if (found := self.top(point)) is not None:
                solution, along = found
                # Along the tangent, what is left of the slope across the ridge does not count.
                [values[k]], [slope] = self.plain.gradients(solution.u[None])
                slopes[k, self.is_outer] = (
                    slope @ along if not solution.held.any() else slope[self.is_outer]
                )
        return values, slopes


def variable_projection(surface: Surface, u: Array, basis: Array, fit: Approximation) -> Solution:
    """As `verified_newton`, for the ridge through `u`."""
    theta, nonlinear = surface.outward(u), fit.roles.nonlinear
    drift, diffusion = fit.equation.evaluate(fit.rows.x, fit.rows.drive, theta[None])
    ideal = replace(fit, rows=fit.rows.following(drift[0], diffusion[0]))
    projected = _Projected(surface.objective, surface.signs, surface.lower, surface.upper, ideal)
    outer = np.zeros((len(u), len(nonlinear)))
    outer[nonlinear] = np.linalg.qr(basis[nonlinear].T, mode="r").T
    solution = newton(projected, u, outer, iterations=_OUTER_STEPS, h=_DIFFERENCE)
    failed = Solution(u, surface.value(u), basis, solution.held, False)
    if not solution.converged:
        return failed
    steps = _DIFFERENCE * np.vstack([np.zeros(len(u)), solution.basis.T, -solution.basis.T])
    tops = [found[0] for step in steps if (found := projected.top(solution.u + step)) is not None]
    if len(tops) < len(steps):
        return failed
    # The covariance is that along the ridge plus that across it.
    ahead, behind = np.split(np.array([top.u for top in tops[1:]]), 2)
    basis = np.hstack([(ahead - behind).T / (2 * _DIFFERENCE), tops[0].basis])
    held = np.where(projected.is_outer, solution.held, tops[0].held)
    return Solution(tops[0].u, tops[0].value, basis, held, True)
