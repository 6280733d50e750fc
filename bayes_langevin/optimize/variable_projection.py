"""Climbing a ridge that bends too sharply for Newton's straight steps.

In b0 + b1*x + b2*x^b3 the data fix the curve closely and b3 hardly at all, so the b's must follow
b3 along a narrow, bent ridge. With the linear parameters maximised again at every point (variable
projection), what is left is a smooth function of the few others.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.optimize.initial_values.approximation import RoughFit
from bayes_langevin.optimize.newton import Peak, Surface, climb
from bayes_langevin.optimize.scoring import Linearisation

_OUTER_STEPS = 15  # a smooth peak takes five or six, and each costs many inner climbs
_INNER_STEPS = 8  # L is all but a parabola in the linear parameters
_DIFFERENCE = 1e-3  # standard errors along the ridge, for its tangent


@dataclass(frozen=True, eq=False)
class _Crest(Surface):
    """The surface at its highest over all but the scanned parameters.

    `fit` has rows that follow the curves at the start, so it gives a point close to the ridge.
    """

    fit: RoughFit

    @property
    def plain(self) -> Surface:
        return Surface(self.objective, self.signs, self.lower, self.upper)

    @property
    def is_outer(self) -> np.ndarray:
        return np.isin(range(len(self.signs)), self.fit.roles.scanned)

    def directions(self, u: Array) -> tuple[Array, Array]:
        """Roughly: a basis across the ridge, and its tangent for each scanned parameter."""
        local = Linearisation.at(self.fit.equation, self.fit.rows, self.outward(u)).information
        root, outer = local.singular[:, None] * local.right, self.is_outer
        q, r = np.linalg.qr(root[:, ~outer])
        across = np.zeros((len(u), len(r)))
        across[~outer] = np.linalg.inv(r)
        along = np.eye(len(u))[:, outer] - across @ q.T @ root[:, outer]
        units = local.norms * self.stretch(u)
        return across / units[:, None], along / units[:, None] * units[outer]

    def top(self, u: Array) -> tuple[Peak, Array] | None:
        """The highest point with the scanned parameters of `u`, and the rough tangents there."""
        near = self.fit.complete(self.outward(u)[None]).valid()
        if not len(near):
            return None
        u = np.where(self.is_outer, u, self.inward(near[0]))
        across, along = self.directions(u)
        peak = climb(self.plain, u, across, iterations=_INNER_STEPS)
        return (peak, along) if peak.converged else None

    def value(self, u: Array) -> float:
        return -np.inf if (found := self.top(u)) is None else found[0].value

    def gradients(self, u: Array) -> tuple[Array, Array]:
        values, slopes = np.full(len(u), -np.inf), np.zeros(u.shape)
        for k, point in enumerate(u):
            if (found := self.top(point)) is not None:
                peak, along = found
                # Along the tangent, what is left of the slope across the ridge does not count.
                [values[k]], [slope] = self.plain.gradients(peak.u[None])
                slopes[k, self.is_outer] = (
                    slope @ along if not peak.held.any() else slope[self.is_outer]
                )
        return values, slopes


def round_the_bend(surface: Surface, u: Array, basis: Array, fit: RoughFit) -> Peak:
    """As `newton.summit`, for the ridge through `u`."""
    theta, scanned = surface.outward(u), fit.roles.scanned
    drift, diffusion = fit.equation.evaluate(fit.rows.x, fit.rows.drive, theta[None])
    ideal = replace(fit, rows=fit.rows.following(drift[0], diffusion[0]))
    crest = _Crest(surface.objective, surface.signs, surface.lower, surface.upper, ideal)
    outer = np.zeros((len(u), len(scanned)))
    outer[scanned] = np.linalg.qr(basis[scanned].T, mode="r").T
    peak = climb(crest, u, outer, iterations=_OUTER_STEPS, h=_DIFFERENCE)
    failed = Peak(u, surface.value(u), basis, peak.held, False)
    if not peak.converged:
        return failed
    steps = _DIFFERENCE * np.vstack([np.zeros(len(u)), peak.basis.T, -peak.basis.T])
    tops = [found[0] for step in steps if (found := crest.top(peak.u + step)) is not None]
    if len(tops) < len(steps):
        return failed
    # The covariance is that along the ridge plus that across it.
    ahead, behind = np.split(np.array([top.u for top in tops[1:]]), 2)
    basis = np.hstack([(ahead - behind).T / (2 * _DIFFERENCE), tops[0].basis])
    held = np.where(crest.is_outer, peak.held, tops[0].held)
    return Peak(tops[0].u, tops[0].value, basis, held, True)
