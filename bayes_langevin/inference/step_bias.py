"""How far a finite step, or the bins, move a small-τ estimate."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.compression import Rows
from bayes_langevin.inference.maximum import Maximum
from bayes_langevin.inference.objective import Objective
from bayes_langevin.inference.scoring import Linearisation
from bayes_langevin.likelihoods import find_likelihood

THRESHOLD = 1.0
"""Standard errors. A 95% interval that is off by this much holds the truth 83% of the time."""


def step_bias(maximum: Maximum, rows: Rows) -> Array:
    """Estimate minus truth, to first order in τ.

    With G the generator of the process and J the slope of the drift, the steps have

        mean/τ = D1 + (τ/2) G D1,    covariance/(2τ) = D2 + (τ/2)(G D2 + J D2 + D2 Jᵀ),

    and the fit absorbs the part of these corrections that its parameters can express.
    """
    equation, theta = maximum.objective.equation, maximum.theta[None]
    local = Linearisation.at(equation, rows, maximum.theta)
    tau = rows.time / rows.count
    root = np.linalg.cholesky(2 * local.diffusion)
    n, d = rows.x.shape

    def at(move: Array, wait: Array | float = 0.0) -> Array:
        drift, diffusion = equation.evaluate(rows.x + move, rows.t + wait, theta)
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
    return local.step(local.project(half * generated[:, :d], half[:, :, None] * spread))


def binning_bias(maximum: Maximum) -> Array:
    """A binned estimate minus the per-sample one, from one Newton step."""
    binned, likelihood = maximum.objective, find_likelihood("small-tau")
    equation, data = binned.equation, binned.data
    statistics = likelihood.prepare(equation, data, maximum.theta, None)
    [value], [slope] = Objective(equation, likelihood, data, statistics).gradients(
        maximum.theta[None]
    )
    slope = np.where(maximum.held | ~np.isfinite(value), 0.0, slope)
    return -maximum.basis @ (slope @ maximum.basis)


def step_remedy(maximum: Maximum) -> str:
    equation = maximum.objective.equation
    if equation.is_linear:
        return 'Use the "exact" likelihood.'
    if equation.dimension == 1 and not equation.depends_on_time:
        return 'Use the "fokker-planck" likelihood.'
    return "Sample more finely: no other likelihood supports this model."


def describe_bias(maximum: Maximum, bias: Array) -> tuple[float, str]:
    """The largest bias in standard errors, and a phrase for it."""
    sizes = np.abs(bias) / maximum.errors
    worst = int(sizes.argmax())
    name, side = maximum.objective.equation.parameters[worst], "high" if bias[worst] > 0 else "low"
    size = f"{sizes[worst]:.1f}" if sizes[worst] < 10 else f"{sizes[worst]:.0f}"
    return float(sizes[worst]), f"{name} too {side} by about {size} standard errors"
