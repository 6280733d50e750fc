"""The small-τ (Euler) likelihood of grouped steps, and its Fisher scoring as least squares.

It gives initial values, standard errors and the rank of the problem, and the first-order effect
of a change in D1 and D2 on the estimate. No reported estimate comes from here.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.identifiability import RESOLVED, Information
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.model.equation import Equation

ROUND_OFF = 3e-14
"""A singular value of the design below this is round-off alone."""

_HUGE = 1e150  # the square of more would overflow


def scatter(rows: Rows, drift: Array) -> Array:
    """Σ (Δx - D1 τ)(Δx - D1 τ)ᵀ/(2τ n) in each row, which estimates D2: shape (..., n, d, d)."""
    velocity = rows.shift / rows.time[:, None]
    within = rows.square - rows.shift[:, :, None] * velocity[:, None, :]
    excess = velocity - drift
    between = rows.time[:, None, None] * excess[..., :, None] * excess[..., None, :]
    return (within + between) / (2 * rows.count[:, None, None])


def euler_log_likelihood(rows: Rows, drift: Array, diffusion: Array) -> Array:
    """L up to a constant for each of k candidates, and -inf where D2 is not positive definite."""
    with np.errstate(all="ignore"):
        spread, diffusion, total = scatter(rows, drift), diffusion.copy(), np.zeros(len(drift))
        for i in range(rows.x.shape[1]):  # Gaussian elimination, on both matrices at once
            pivot = diffusion[..., i, i].copy()
            total = total - 0.5 * (spread[..., i, i] / pivot + np.log(pivot)) @ rows.count
            factor = diffusion[..., i + 1 :, i] / pivot[..., None]
            for matrix in (diffusion, spread):
                matrix[..., i + 1 :, :] -= factor[..., :, None] * matrix[..., i, None, :]
                matrix[..., :, i + 1 :] -= factor[..., None, :] * matrix[..., :, i, None]
    return np.where(np.isfinite(total), total, -np.inf)


@dataclass(frozen=True)
class Linearisation:
    """The least-squares problem at one parameter vector, with the Fisher information there.

    The design has the derivatives of D1 and D2 in each row, whitened by their sampling errors.
    Those of D2 are taken along `noise_axes`, the few directions in which a parameter can move it.
    The information includes any penalty, which damps the effect of a change as it does the fit's.
    """

    rows: Rows
    drift: Array
    diffusion: Array
    whitener: Array
    noise_axes: Array
    information: Information

    @staticmethod
    def at(equation: Equation, rows: Rows, theta: Array) -> "Linearisation":
        drift, diffusion = (part[0] for part in equation.jacobian(rows.x, rows.drive, theta[None]))
        whitener = np.linalg.inv(np.linalg.cholesky(diffusion[..., 0]))
        in_noise = np.isin(equation.parameters, [n for *_, t in equation.noise for n in t.names])
        blocks = _whiten(rows, whitener, drift[..., 1:], diffusion[..., 1:][..., in_noise])
        by_drift, by_noise = (np.where(np.abs(block) < _HUGE, block, 0.0) for block in blocks)
        noise_axes, by_noise = np.linalg.qr(by_noise)
        design = np.vstack([by_drift, by_noise @ np.eye(len(theta))[in_noise]])
        penalised = np.vstack([design, equation.splines.root]) if equation.splines else design
        information = Information.of(penalised)
        information = replace(information, left=information.left[: len(design)])
        values = drift[..., 0], diffusion[..., 0]
        return Linearisation(rows, *values, whitener, noise_axes, information)

    def project(self, drift: Array, diffusion: Array) -> Array:
        """A change in D1 (n, d) and D2 (n, d, d), along the singular directions."""
        first, second = _whiten(self.rows, self.whitener, drift[..., None], diffusion[..., None])
        return np.append(first, second[:, 0] @ self.noise_axes) @ self.information.left

    def distance(self, drift: Array, diffusion: Array) -> float:
        """How far other curves lie from these, in standard errors."""
        change = (drift - self.drift)[..., None], (diffusion - self.diffusion)[..., None]
        return float(np.linalg.norm(np.vstack(_whiten(self.rows, self.whitener, *change))))

    def misfit(self) -> Array:
        """`project` of what the data ask for, less what the model gives."""
        velocity = self.rows.shift / self.rows.time[:, None]
        return self.project(velocity - self.drift, scatter(self.rows, self.drift) - self.diffusion)

    def step(self, projected: Array, damping: float = 0.0) -> Array:
        """The change in the parameters that best makes a projected change."""
        of = self.information
        gain = of.singular / (of.singular**2 + damping + RESOLVED**2)
        return (projected * gain) @ of.right / of.norms

    def confounded(self, ignore: np.ndarray) -> np.ndarray:
        """The parameters that take part in a change that leaves D1 and D2 as they are."""
        return self.information.confounded(ROUND_OFF) & ~ignore


def _whiten(rows: Rows, whitener: Array, drift: Array, diffusion: Array) -> tuple[Array, Array]:
    """Changes of D1 (n, d, p) and of D2 (n, d, d, q) in standard errors, as p and q columns."""
    n, d, _, q = diffusion.shape
    i, j = np.triu_indices(d)  # D2 is symmetric, so an entry off its diagonal stands for two
    weights = np.sqrt(np.outer(rows.count, np.where(i == j, 0.5, 1.0)))
    with np.errstate(all="ignore"):
        first = np.sqrt(rows.time / 2)[:, None, None] * (whitener @ drift)
        on_one_side = (whitener @ diffusion.reshape(n, d, d * q)).reshape(n, d, d, q)
        second = (whitener[:, None] @ on_one_side)[:, i, j] * weights[..., None]
    return first.reshape(n * d, -1), second.reshape(weights.size, q)
