"""The unbounded coordinates in which a posterior is sampled."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Tensor
from bayes_langevin.errors import InputError
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.maximum import Maximum


def soft_clip(u: Tensor, lower: Tensor, upper: Tensor, softness: Tensor) -> tuple[Tensor, Tensor]:
    """Map the real line into the bounds, and give the log of the Jacobian.

    It is the identity beyond a few times `softness` from a bound, so it keeps a Gaussian posterior
    Gaussian, and exponential close to one. PyMC's usual logit would squeeze the posterior into a
    tiny part of a wide interval, and start its chains far outside it.
    """
    below, above = (lower - u) / softness, (u - upper) / softness
    near_lower = lower + softness * (pt.softplus(-below) - pt.softplus(above))
    near_upper = upper - softness * (pt.softplus(-above) - pt.softplus(below))
    inside = u + softness * (pt.softplus(below) - pt.softplus(above))
    value = pt.switch(below > 0, near_lower, pt.switch(above > 0, near_upper, inside))
    slope = pt.log1mexp((lower - upper) / softness) - pt.softplus(below) - pt.softplus(above)
    return value, slope


def soft_unclip[T: (Array, Tensor)](
    value: T, lower: T, upper: T, softness: T, xp: ModuleType = np
) -> T:
    """The inverse of `soft_clip`, in NumPy or with `xp=pt` in PyTensor."""
    below, above = (lower - value) / softness, (value - upper) / softness
    return value + softness * (xp.log(-xp.expm1(below)) - xp.log(-xp.expm1(above)))


@dataclass(frozen=True)
class Coordinates:
    """The whitened coordinates z of a posterior: θ = soft_clip(centre + root·z, *box).

    z = 0 gives the parameters `start` (m,). There, `stretch` is the inverse slope of `soft_clip`,
    and root·rootᵀ is the estimate's covariance before the clip.
    """

    lower: Array
    upper: Array
    softness: Array
    start: Array
    stretch: Array
    root: Array

    @property
    def box(self) -> tuple[Array, Array, Array]:
        return self.lower, self.upper, self.softness

    @property
    def centre(self) -> Array:
        return soft_unclip(self.start, *self.box)

    @staticmethod
    def of(model: Specification, maximum: Maximum, margin: float) -> "Coordinates":
        """They start at the estimate, kept `margin` standard errors inside the bounds.

        A parameter with a prior of its own is held by that prior's support and the model's bounds.
        Any other keeps the wide limits of the search, between which its prior is uniform.
        """
        lower, upper, errors = maximum.lower.copy(), maximum.upper.copy(), maximum.errors
        for name, prior in model.priors.items():
            i, given = model.parameters.index(name), model.bounds.get(name, ())
            # The limits of the search give way, but for one at 0, which a sign calls for.
            far = 1e6 * (upper[i] - lower[i])
            low = lower[i] if lower[i] in (0, *given) else lower[i] - far
            high = upper[i] if upper[i] in (0, *given) else upper[i] + far
            lower[i], upper[i] = max(low, prior.support[0]), min(high, prior.support[1])
            if not lower[i] < upper[i]:
                raise InputError(
                    f"The prior of {name} has no mass within its bounds. Change either."
                )
        inset = np.minimum(margin * errors, (upper - lower) / 4)
        is_scale = np.isin(model.parameters, model.equation.scales)
        inset = np.where(is_scale, np.minimum(inset, margin * np.abs(maximum.theta)), inset)
        # A scale near 0 starts one error away, where its logarithm is typical of the posterior.
        inset = np.where(maximum.near_zero, np.minimum(errors, (upper - lower) / 4), inset)
        start = maximum.theta.clip(lower + inset, upper - inset)
        # Far within its softness of 0, a scale of the noise is in effect sampled as its logarithm.
        softness = np.where(is_scale, 30 * np.abs(start), 2 * errors)
        stretch = 1 + sum(
            1 / np.expm1(np.minimum(d / softness, 700)) for d in (start - lower, upper - start)
        )
        stretch = np.minimum(stretch, np.where(is_scale, np.inf, 2 * softness / errors))
        return Coordinates(lower, upper, softness, start, stretch, maximum.basis * stretch[:, None])
