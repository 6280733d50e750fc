"""The forward and the backward algorithm (Rabiner, Proceedings of the IEEE 77, 257, 1989), and
draws from the model, as compiled loops.

A transition matrix on a grid is narrow, so it is kept by its diagonals: `bands[kind, w + k, j]` is
the chance of a move from the state j + k to j, where w is half of the width. Of these,
`reach[kind]` to either side are not 0. A distribution is padded with w zeros at both ends.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import borrowing, loop
from bayes_langevin.backend.machine import Code, run

_LEAST = 1e-150  # chance of a state. Products of smaller ones would be subnormal, and slow


class Moves(NamedTuple):
    """The chain at one parameter vector. `start` is its stationary distribution."""

    start: Array
    bands: Array
    reach: NDArray[np.int64]


@loop
def forward(
    moves: Moves, kind: Array, share: Array, densities: Array, filtered: Array, norms: Array
) -> None:
    """From the first row of `filtered` (n + 1, padded), fill the others with the distribution of
    the state given the steps so far. `norms` (n,) gets the density of each step given those before.
    """
    start, bands, reach = moves
    size, w = len(start), bands.shape[1] // 2
    new = np.empty(size)
    for n in range(len(kind)):
        for j in range(size):
            new[j] = start[j] if kind[n] < 0 else 0.0
        for u in range(kind[n], kind[n] + (kind[n] >= 0) + (share[n] > 0)):
            weight = share[n] if u > kind[n] else 1 - share[n]
            for k in range(w - reach[u], w + reach[u] + 1):
                for j in range(size):
                    new[j] += weight * bands[u, k, j] * filtered[n, np.uint64(j + k)]
        total = 0.0
        for j in range(size):
            new[j] *= densities[j, n]
            total += new[j]
        norms[n], inverse = total, 1 / total
        for j in range(size):
            filtered[n + 1, np.uint64(w + j)] = max(new[j] * inverse, _LEAST)


@loop
def backward(
    moves: Moves,
    kind: Array,
    share: Array,
    densities: Array,
    filtered: Array,
    norms: Array,
    later: Array,
    slopes: Moves,
) -> None:
    """The adjoint of `forward`. It overwrites the `densities` with the chance of each state given
    all the steps, and adds the derivatives of L by the `moves` to the `slopes`.

    `later` (padded,) is the derivative by the last filtered distribution, and becomes that by the
    first. It is 1 at the end of a trajectory.
    """
    start, bands, reach = moves
    by_start, by_bands, _ = slopes
    size, w = len(start), bands.shape[1] // 2
    slope = np.empty(size)
    for n in range(len(kind) - 1, -1, -1):
        inverse = 1 / norms[n]
        for j in range(size):
            slope[j] = densities[j, n] * later[np.uint64(w + j)] * inverse
            densities[j, n] = filtered[n + 1, np.uint64(w + j)] * later[np.uint64(w + j)]
        for j in range(size):
            later[np.uint64(w + j)] = 1.0 if kind[n] < 0 else 0.0
        if kind[n] < 0:
            for j in range(size):
                by_start[j] += slope[j]
        for u in range(kind[n], kind[n] + (kind[n] >= 0) + (share[n] > 0)):
            weight = share[n] if u > kind[n] else 1 - share[n]
            for k in range(w - reach[u], w + reach[u] + 1):
                for j in range(size):
                    later[np.uint64(j + k)] += weight * bands[u, k, j] * slope[j]
                for j in range(size):
                    by_bands[u, k, j] += weight * filtered[n, np.uint64(j + k)] * slope[j]


@loop
def draw_states(
    start: Array, matrices: Array, kind: Array, share: Array, random: Generator
) -> Array:
    """A path of the chain, as the number of its state at each row."""
    path = np.zeros(len(kind), np.int64)
    for n in range(len(kind)):
        u = kind[n] + (share[n] > 0 and random.random() < share[n])
        left, j = random.random(), 0
        while j < len(start) - 1:
            left -= start[j] if kind[n] < 0 else matrices[u, path[n - 1], j]
            if left < 0:
                break
            j += 1
        path[n] = j
    return path


@loop
def draw_increments(
    code: Code, registers: Array, results: Array, table: Array, follows: Array, limits: Array
) -> Array:
    """Run the program of a draw on each row of the `table`, which begins with the readings.

    A row that `follows` gets its readings from the end of the row before, unless that has strayed.
    `limits` (4, readings) are the walls, which reflect, and the ends of the range to keep within.
    """
    d = len(results)
    increments = np.empty((len(table), d))
    for n in range(len(table)):
        if follows[n] and _is_within(table, increments, n - 1, limits):
            for i in range(d):
                table[n, i] = table[n - 1, i] + increments[n - 1, i]
        for i in range(table.shape[1]):
            registers[i] = table[n, i]
        run(code, registers)
        for i in range(d):
            end = table[n, i] + registers[results[i]]
            beyond = min(end - limits[0, i], 0.0) + max(end - limits[1, i], 0.0)
            increments[n, i] = registers[results[i]] - 2 * beyond
    return increments


@borrowing
def _is_within(table: Array, increments: Array, n: int, limits: Array) -> bool:
    for i in range(increments.shape[1]):
        if not limits[2, i] < table[n, i] + increments[n, i] < limits[3, i]:
            return False
    return True
