"""Compiled loops for the processes whose steps can be drawn exactly."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import loop


@loop
def linear_steps(
    mean: Array, root: Array, kind: NDArray[np.intp], random: Generator, path: Array
) -> None:
    """Exact steps mean·(1, x) + root·noise, with the tables' row `kind` for each."""
    d = path.shape[1]
    noise = np.zeros(d)
    for n in range(len(kind)):
        for i in range(d):
            noise[i] = random.standard_normal()
        for i in range(d):
            step = mean[kind[n], i, 0]
            for j in range(d):
                step += mean[kind[n], i, 1 + j] * path[n, j] + root[kind[n], i, j] * noise[j]
            path[n + 1, i] = path[n, i] + step


@loop
def square_root_steps(
    dof: float, scale: Array, decay: Array, random: Generator, path: Array
) -> None:
    """Exact steps of the Cox-Ingersoll-Ross process: a scaled non-central χ²."""
    for n in range(len(scale)):
        centre = path[n, 0] * decay[n] / scale[n]
        if dof > 1:
            value = (random.standard_normal() + np.sqrt(centre)) ** 2 + random.chisquare(dof - 1)
        else:
            value = random.chisquare(dof + 2 * random.poisson(centre / 2))
        path[n + 1, 0] = scale[n] * value
