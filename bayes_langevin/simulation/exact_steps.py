"""The processes whose steps can be drawn from their propagator: linear equations, geometric
Brownian motion and the Cox-Ingersoll-Ross process (Glasserman, 2004, chapter 3)."""

from functools import lru_cache

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import linalg, special

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import loop
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.data.drive import Drive
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves


def step_exactly(
    equation: Equation, theta: Array, tau: Array, random: Generator, paths: Array
) -> bool:
    """Fill the paths (k, n, d) from their first rows if the equation, with these parameters, has
    a known propagator, and say whether it has."""
    low, high = equation.domain
    if equation.is_linear and not np.isfinite(equation.domain).any():
        if (tau == tau[0]).all():
            lengths, kind = tau[:1], np.zeros(len(tau), np.intp)
        else:
            lengths, kind = np.unique(tau, return_inverse=True)
        _linear_steps(*step_tables(equation, theta, lengths), kind, random, paths)
        return True
    lowest = paths[:, 0, 0].min()
    is_positive = equation.dimension == 1 and low <= 0 < lowest and high == np.inf
    if not (is_positive and _has_affine_drift(equation)):
        return False
    # D1 = a + b·x. The form of D2 is tested on 24 decades, since it may depend on a parameter.
    x = np.append([0.0, 1.0], lowest * np.geomspace(1e-12, 1e12, 97))
    [drift], [diffusion] = curves(equation, x, theta[None])
    a, b, q = drift[0], drift[1] - drift[0], diffusion[1]
    if q > 0 and a == 0 and np.allclose(diffusion, q * x * x, rtol=1e-12, atol=0):
        for path in paths:
            _geometric_steps(b, q, tau, random, path[:, 0])
        return True
    if q > 0 and a > 0 and np.allclose(diffusion, q * x, rtol=1e-12, atol=0):
        for first in range(0, len(tau), BLOCK):
            step = tau[first : first + BLOCK]
            scale = q / 2 * step * special.exprel(b * step)
            _square_root_steps(2 * a / q, scale, np.exp(b * step), first, random, paths)
        return True
    return False


@lru_cache(maxsize=256)
def _has_affine_drift(equation: Equation) -> bool:
    return not equation.is_driven and equation.degree(equation.drift, equation.variables) <= 1


@loop
def _linear_steps(
    mean: Array, root: Array, kind: NDArray[np.intp], random: Generator, paths: Array
) -> None:
    """Steps mean·(1, x) + root·noise, with the tables' row `kind` for each."""
    d = paths.shape[2]
    noise = np.zeros(d)
    for k in range(len(paths)):
        path = paths[k]
        for n in range(len(kind)):
            for i in range(d):
                noise[i] = random.standard_normal()
            for i in range(d):
                step = mean[kind[n], i, 0]
                for j in range(d):
                    step += mean[kind[n], i, 1 + j] * path[n, j] + root[kind[n], i, j] * noise[j]
                path[n + 1, i] = path[n, i] + step


def _geometric_steps(slope: float, q: float, tau: Array, random: Generator, path: Array) -> None:
    """With D1 = slope·x and D2 = q·x², the logarithm is a random walk."""
    later = path[1:]
    for first in range(0, len(tau), BLOCK):  # so that temporary arrays stay small
        step = tau[first : first + BLOCK]
        noise = np.sqrt(2 * q * step) * random.standard_normal(len(step))
        later[first : first + BLOCK] = (slope - q) * step + noise
    np.exp(np.cumsum(later, out=later), out=later)
    later *= path[0]


@loop
def _square_root_steps(
    dof: float, scale: Array, decay: Array, first: int, random: Generator, paths: Array
) -> None:
    """Steps of the Cox-Ingersoll-Ross process from row `first` on: a scaled non-central χ²."""
    for k in range(len(paths)):
        path = paths[k, first:]
        for n in range(len(scale)):
            centre = path[n, 0] * decay[n] / scale[n]
            if dof > 1:
                value = (random.standard_normal() + np.sqrt(centre)) ** 2
                value += random.chisquare(dof - 1)
            else:
                value = random.chisquare(dof + 2 * random.poisson(centre / 2))
            path[n + 1, 0] = scale[n] * value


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
