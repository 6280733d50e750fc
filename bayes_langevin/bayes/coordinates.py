"""The unbounded coordinates in which a posterior is sampled."""

from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Tensor
from bayes_langevin.errors import InputError
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.maximum import Maximum


def soft_clip(u: Tensor, lower: Tensor, upper: Tensor, softness: Tensor) -> tuple[Tensor, Tensor]:
    """Map the real line into the bounds, and give the log of the slope.

    It is the identity beyond a few times `softness` from a bound, so it keeps a Gaussian posterior
    Gaussian, and exponential close to one. PyMC's usual logit would squeeze the posterior into a
    speck of a wide interval, and start its chains far outside it.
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


def sampling_frame(model: Specification, maximum: Maximum, margin: float) -> dict[str, Array]:
    """The box of the posterior, with the `centre` before `soft_clip` and the inverse `slope` there.

    `start` is the estimate, kept `margin` standard errors inside the box. A parameter with a
    prior of its own is held by that prior's support and the model's bounds, not the wide ones.
    """
    lower, upper, errors = maximum.lower.copy(), maximum.upper.copy(), maximum.errors
    for name, prior in model.priors.items():
        i, given = model.parameters.index(name), model.bounds.get(name, ())
        far = 1e6 * (upper[i] - lower[i])
        low = lower[i] if lower[i] in (0, *given) else lower[i] - far
        high = upper[i] if upper[i] in (0, *given) else upper[i] + far
        lower[i], upper[i] = max(low, prior.support[0]), min(high, prior.support[1])
        if not lower[i] < upper[i]:
            raise InputError(f"The prior of {name} has no mass within its bounds. Change either.")
    inset = np.minimum(margin * errors, (upper - lower) / 4)
    is_scale = np.isin(model.parameters, model.equation.scales)
    inset = np.where(is_scale, np.minimum(inset, margin * np.abs(maximum.theta)), inset)
    start = maximum.theta.clip(lower + inset, upper - inset)
    softness = np.where(is_scale, 30 * np.abs(start), 2 * errors)  # a scale is sampled as its log
    slope = 1 + sum(
        1 / np.expm1(np.minimum(d / softness, 700)) for d in (start - lower, upper - start)
    )
    slope = np.minimum(slope, np.where(is_scale, np.inf, 2 * softness / errors))
    return {
        "lower": lower,
        "upper": upper,
        "softness": softness,
        "start": start,
        "centre": soft_unclip(start, lower, upper, softness),
        "slope": slope,
    }
