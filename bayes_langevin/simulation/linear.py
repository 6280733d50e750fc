"""The tables from which the steps of a linear equation are drawn."""

import numpy as np
from scipy import linalg, special

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive
from bayes_langevin.model.equation import Equation


def coefficients(
    equation: Equation, theta: Array, drive: Drive | float = 0.0
) -> tuple[Array, Array, Array]:
    """The drift at the origin (d,), its slope (d, d), and 2 D2 (d, d)."""
    d = equation.dimension
    [drift], [diffusion] = equation.evaluate(np.eye(1 + d, d, -1), drive, theta[None])
    return drift[0], (drift[1:] - drift[0]).T, 2 * diffusion[0]


def draw_stationary(
    equation: Equation, theta: Array, drive: Drive | float, count: int, random: np.random.Generator
) -> Array:
    """States (count, d) from the stationary distribution, with any inputs held for ever. They are
    NaN if there is none."""
    base, slope, noise = coefficients(equation, theta, drive)
    if not (np.isfinite(slope).all() and np.linalg.eigvals(slope).real.max() < 0):
        return np.full((count, len(base)), np.nan)
    # In units that balance the slope, since x and v may differ by many decades.
    balanced, (unit, _) = linalg.matrix_balance(slope, permute=False, separate=True)
    units = np.outer(unit, unit)
    with np.errstate(invalid="ignore"):
        root = root_of(units * linalg.solve_continuous_lyapunov(balanced, -noise / units))
    draws = random.standard_normal((count, len(base)))
    return np.linalg.solve(slope, -base) + np.array([root @ draw for draw in draws])


def step_tables(equation: Equation, theta: Array, tau: Array) -> tuple[Array, Array]:
    """For each step length, the matrix (d, 1 + d) that gives the mean from (1, x), and the root
    (d, d) of the covariance.

    The covariance is not that of `likelihoods.doubling`, though it is the same to rounding: its
    last bit decides the signs of the root's axes, and with them the path that a seed gives.
    """
    base, slope, noise = coefficients(equation, theta)
    d = equation.dimension
    identity = np.eye(d)
    on_both_sides = np.kron(slope, identity) + np.kron(identity, slope)
    mean = _integrate(slope, np.column_stack([slope, base]), tau)
    covariance = _integrate(on_both_sides, noise.reshape(-1, 1), tau).reshape(-1, d, d)
    return np.roll(mean, 1, axis=2), np.ascontiguousarray(root_of(covariance))


def _integrate(matrix: Array, columns: Array, tau: Array) -> Array:
    """∫ exp(matrix·s) ds · columns from 0 to each τ."""
    n, k = columns.shape
    lengths = tau[:, None, None]
    if n == 1:
        return lengths * special.exprel(matrix * lengths) * columns
    block = np.block([[matrix, columns], [np.zeros((k, n + k))]])
    if not np.isfinite(block).all():  # which expm would refuse
        return np.full((len(tau), n, k), np.nan)
    return np.array([linalg.expm(length * block)[:n, n:].copy() for length in tau])


def root_of(covariance: Array) -> Array:
    """Square roots of matrices that may be singular, in any units; NaN if one is negative."""
    scale = np.sqrt(np.einsum("...ii->...i", covariance))[..., None]
    unit = np.where(scale > 0, scale, 1.0)
    values, axes = np.linalg.eigh(np.nan_to_num(covariance / unit / np.swapaxes(unit, -1, -2)))
    return scale * axes * np.sqrt(np.where(values > -1e-10, values.clip(0), np.nan))[..., None, :]
