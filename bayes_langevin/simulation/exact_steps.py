"""The processes whose steps can be drawn from their propagator: linear equations, geometric
Brownian motion and the Cox-Ingersoll-Ross process (Glasserman, 2004, chapter 3)."""

from functools import lru_cache

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import loop
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves
from bayes_langevin.simulation.linear import step_tables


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
