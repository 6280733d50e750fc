"""The likelihood in the coordinates in which it is climbed."""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.likelihoods.objective import Objective


@dataclass(frozen=True, eq=False)
class Surface:
    """The objective within bounds, over the logarithm of each scale and the rest as they are.

    `signs` is the sign of each scale, and 0 for other parameters. The logarithm straightens the
    ridge between a scale and an exponent.
    """

    objective: Objective
    signs: Array
    lower: Array
    upper: Array

    @staticmethod
    def around(objective: Objective, theta: Array, lower: Array, upper: Array) -> "Surface":
        equation = objective.equation
        signs = np.sign(theta) * np.isin(equation.parameters, equation.scales)
        free = Surface(objective, signs, lower, upper)
        ends = free.inward(np.array([lower, upper]))
        return Surface(objective, signs, ends.min(axis=0), ends.max(axis=0))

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
        values, slopes = self.objective.gradients(self.outward(u))
        with np.errstate(all="ignore"):
            slopes = slopes * self.stretch(u)
        return np.where(np.isfinite(slopes).all(axis=1), values, -np.inf), slopes
