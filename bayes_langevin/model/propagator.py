"""The Gaussian propagator of an equation with affine drift and constant diffusion (section II).

With J the slope of the drift, a step over τ from x has the mean Φ·D1(x) and the covariance Σ:

    Φ = ∫ exp(Js) ds,    Σ = ∫ exp(Js) 2 D2 exp(Jᵀs) ds,    both from 0 to τ.

One variable has a closed form. For several, `doubling` takes the integrals. All is in the
coordinates y = (x - centre)/scale, which keep the matrices balanced whatever the units.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Tensor
from bayes_langevin.model.equation import Equation


def _relative_growth(z: Tensor) -> Tensor:
    """(exp(z) - 1)/z, smooth through z = 0."""
    small = pt.abs(z) < 1e-3
    safe = pt.switch(small, 1.0, z)
    return pt.switch(
        small, 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5))), pt.expm1(safe) / safe
    )


def scalar_propagator(
    equation: Equation, parameters: Mapping[str, Tensor], centre: Tensor, scale: Tensor, tau: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Offset, gain and variance of a step of one variable, whose mean is offset + gain·y.

    `centre` and `scale` are scalars, and the results have the shape of `tau`.
    """
    drift, diffusion = equation.scalar_graphs(centre, None, parameters)
    base = drift / scale
    rate = equation.scalar_graphs(centre + scale, None, parameters)[0] / scale - base
    growth = tau * _relative_growth(rate * tau)
    variance = 2 * diffusion / (scale * scale) * tau * _relative_growth(2 * rate * tau)
    return growth * base, growth * rate, variance


def ramp_lead(decay: Tensor) -> Tensor:
    """A force that changes linearly over a step acts like a constant one: its value this share of
    the step after the middle, since later times count more. `decay` is the slope times the step.

    It is 1/z - 1/(exp(z) - 1) - 1/2, with z the decay.
    """
    small = pt.abs(decay) < 1e-2
    safe = pt.switch(small, 1.0, decay)
    return pt.switch(
        small, decay * (decay * decay / 60 - 1) / 12, 1 / safe - 0.5 / pt.tanh(safe / 2)
    )


def linear_system(
    equation: Equation, parameters: Mapping[str, Tensor], centre: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The matrix (d, 1 + d) that gives the drift of y from (1, y), and 2 D2 (d, d) of y."""
    d = equation.dimension
    corners = np.eye(d, 1 + d, 1)  # the origin, and one unit along each axis
    state = [centre[i] + scale[i] * corners[i] for i in range(d)]
    drift = equation.graphs(state, None, parameters)[0]
    at_corners = pt.stack([entry + np.zeros(1 + d) for entry in drift]) / scale[:, None]
    affine = at_corners - at_corners[:, :1] * corners.sum(axis=0)
    diffusion = equation.graphs([centre[i] for i in range(d)], None, parameters)[1]
    noise = pt.stack([pt.stack(row) for row in diffusion])
    return affine, 2 * noise / (scale[:, None] * scale)
