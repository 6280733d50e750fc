"""The likelihood, stretched about its maximum until its curvature is that of the sandwich.

This is the adjustment of Chandler and Bate, Biometrika 94, 167 (2007). Priors and bounds apply
to the parameters as they are, and only the likelihood sees them drawn toward the estimate.
"""

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Tensor
from bayes_langevin.diagnostics.sandwich import Sandwich
from bayes_langevin.optimize.maximum import Maximum

_LEVEL = 0.95  # at which the posterior is as wide as the robust interval, Student's t included
_FEWEST_DOF = 15  # below this, t differs from a normal in shape, which no stretching can give
_NARROWEST = 0.05  # of the plain width: by chance a few stretches may all agree in some direction


@dataclass(frozen=True)
class Adjustment:
    """In the coordinates of `Surface`, the likelihood at u is the plain one at
    centre + matrix·(u - centre). `widened` is the maximum with the covariance that this gives."""

    signs: Array
    near_zero: np.ndarray
    centre: Array
    matrix: Array
    widened: Maximum

    @staticmethod
    def of(maximum: Maximum, sandwich: Sandwich) -> "Adjustment":
        surface, centre, basis = maximum.surface()
        errors = np.linalg.norm(basis, axis=1, keepdims=True)
        widening = replace(sandwich, dof=np.maximum(sandwich.dof, _FEWEST_DOF)).widening(_LEVEL)
        spread = sandwich.root.T * (widening / sandwich.ratio)[:, None]
        # A variance at 0 has a long tail, along which it must not drag the other parameters.
        alone = maximum.near_zero & maximum.held
        own = np.diag(np.linalg.norm(spread, axis=1))[:, alone]
        spread = np.hstack([np.where(alone[:, None], 0.0, spread), own])
        axes, widths, _ = np.linalg.svd(np.linalg.solve(basis / errors, spread))
        widths = np.maximum(widths, _NARROWEST)
        whiten = np.linalg.inv(basis / errors) / errors.T
        matrix = basis @ (axes / widths) @ axes.T @ whiten
        widened = replace(maximum, basis=maximum.basis @ (axes * widths) @ axes.T)
        return Adjustment(surface.signs, surface.near_zero, centre, matrix, widened)

    def seen[T: (Array, Tensor)](self, theta: T, xp: ModuleType = pt) -> T:
        """Where the plain likelihood is evaluated for the parameters (..., m)."""
        is_scale = self.signs != 0
        u = xp.where(is_scale, xp.log(xp.where(is_scale, self.signs * theta, 1.0)), theta)
        u = self.centre + ((u - self.centre)[..., None, :] * self.matrix).sum(axis=-1)
        u = xp.where(self.near_zero, xp.maximum(u, 0.0), u)
        return xp.where(is_scale, self.signs * xp.exp(xp.where(is_scale, u, 0.0)), u)
