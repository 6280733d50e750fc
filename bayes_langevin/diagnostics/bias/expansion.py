"""What a Gaussian step leaves out, in closed form, as changes to the drift and the diffusion."""

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.scoring import Linearisation

type Change = tuple[Array, Array]
"""What each row's steps would show, less what the model says: of D1 (n, d) and D2 (n, d, d)."""


def reflection(maximum: Maximum, local: Linearisation) -> Change:
    """What the ends of the domain do to a Gaussian step, by folding back the part beyond them."""
    equation, rows = maximum.objective.equation, local.rows
    x, tau = rows.x[:, 0], rows.time / rows.count
    drift, diffusion = local.drift[:, 0], local.diffusion[:, 0, 0]
    decay = 0.0
    if equation.is_linear:  # the step may then be long
        ends = np.array([x.argmin(), x.argmax()])
        decay = np.minimum(tau * np.diff(drift[ends]) / np.diff(x[ends]), 0)
    mean, spread = (
        x + drift * tau * special.exprel(decay),
        np.sqrt(2 * diffusion * tau * special.exprel(2 * decay)),
    )
    push, squeeze = np.zeros((2, len(x)))
    for side, wall in zip((1, -1), equation.domain, strict=True):
        if np.isfinite(wall):
            z = side * (mean - wall) / spread
            shift = 2 * spread * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z))
            push += side * shift / tau
            squeeze -= z * spread * shift / tau  # the mean square about the wall is unchanged
    return push[:, None], squeeze[:, None, None]


def first_order(maximum: Maximum, local: Linearisation) -> Change:
    """What the small-τ likelihood leaves out, to first order in τ.

    With G the generator of the process and J the slope of the drift, the steps have

        mean/τ = D1 + (τ/2) G D1,    covariance/(2τ) = D2 + (τ/2)(G D2 + J D2 + D2 Jᵀ),

    and the fit absorbs the part of these corrections that its parameters can express.
    """
    equation, theta = maximum.objective.equation, maximum.theta[None]
    rows = local.rows
    tau = rows.time / rows.count
    root = np.linalg.cholesky(2 * local.diffusion)
    n, d = rows.x.shape

    def at(move: Array, wait: Array | float = 0.0) -> Array:
        drift, diffusion = equation.evaluate(rows.x + move, rows.drive.later(wait), theta)
        return np.hstack([drift[0], diffusion[0].reshape(n, d * d)])

    # Differences over a fraction of a typical step, which see a kink as the process does; over a
    # much smaller one where that would leave the model's domain.
    here, generated, coupling = (
        at(np.zeros(d)),
        np.full((n, d + d * d), np.nan),
        np.zeros((n, d, d)),
    )
    for fraction in (0.25, 1e-3, 1e-6):
        h = fraction * tau[:, None]
        with np.errstate(all="ignore"):
            change, slope = (
                (at(local.drift * h / 8, h[:, 0] / 8) - here) * 8 / h,
                np.zeros((n, d, d)),
            )
            for axis in root.transpose(2, 0, 1):
                up, down = at(axis * np.sqrt(h)), at(-axis * np.sqrt(h))
                change += (up + down - 2 * here) / (2 * h)
                slope += ((up - down)[:, :d] / (4 * np.sqrt(h)))[:, :, None] * axis[:, None, :]
        new = ~np.isfinite(generated).all(axis=1) & np.isfinite(change).all(axis=1)
        generated[new], coupling[new] = change[new], slope[new]
        if np.isfinite(generated).all():
            break
    generated = np.nan_to_num(generated)
    spread = generated[:, d:].reshape(n, d, d) + coupling + coupling.transpose(0, 2, 1)
    half = tau[:, None] / 2
    return half * generated[:, :d], half[:, :, None] * spread
