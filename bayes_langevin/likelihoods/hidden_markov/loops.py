"""The forward and the backward algorithm (Rabiner, Proceedings of the IEEE 77, 257, 1989), and
draws from the model, as compiled loops.

A transition matrix on a grid is narrow, so it is kept by its diagonals, w to either side of the
main one. A distribution is padded with w entries at both ends, which only meet zeros of the matrix.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import borrowing, loop, summing
from bayes_langevin.backend.machine import Code, run

_LEAST = 1e-150  # chance of a state. Products of smaller ones would be subnormal, and slow


class Moves(NamedTuple):
    """The chain at one parameter vector. `start` is its stationary distribution.

    `into[kind, w + k, j]` is the chance of a move from the state j + k into j, and `out_of` has
    that of the opposite move. They are 0 beyond k = ±`reach[kind]`.
    """

    start: Array
    into: Array
    out_of: Array
    reach: NDArray[np.int64]


@summing
def forward(
    moves: Moves, kind: Array, share: Array, densities: Array, filtered: Array, norms: Array
) -> None:
    """From the first row of `filtered` (n + 1, padded), fill the others with the distribution of
    the state given the steps so far. `norms` (n,) gets the density of each step given those before.
    """
    start, into, _, reach = moves
    size, w = len(start), into.shape[1] // 2
    new = np.empty(size)
    for n in range(len(kind)):
        if kind[n] < 0:
            for j in range(size):
                new[j] = start[j]
        else:
            _move(into, reach, kind[n], share[n], filtered, n, new)
        total = 0.0
        for j in range(size):
            new[j] *= densities[j, n]
            total += new[j]
        norms[n], inverse = total, 1 / total
        for j in range(size):
            filtered[n + 1, np.uint64(w + j)] = max(new[j] * inverse, _LEAST)


@summing
def backward(
    moves: Moves,
    kind: Array,
    share: Array,
    densities: Array,
    filtered: Array,
    norms: Array,
    later: Array,
    by_start: Array,
    by_into: Array,
) -> None:
    """The adjoint of `forward`. It overwrites the `densities` with the chance of each state given
    all the steps, and adds to the derivatives of L by the `moves`.

    `later` (K,) is the derivative by the last filtered distribution, and becomes that by the first.
    It is 1 at the end of a trajectory.
    """
    start, _, out_of, reach = moves
    size, w = len(start), out_of.shape[1] // 2
    slope = np.zeros((1, size + 2 * w))  # by the predicted distribution
    scaled = np.empty(size)
    for n in range(len(kind) - 1, -1, -1):
        inverse = 1 / norms[n]
        for j in range(size):
            slope[0, np.uint64(w + j)] = densities[j, n] * later[j] * inverse
            densities[j, n] = filtered[n + 1, np.uint64(w + j)] * later[j]
        if kind[n] < 0:
            for j in range(size):
                by_start[j] += slope[0, w + j]
                later[j] = 1.0
            continue
        _move(out_of, reach, kind[n], share[n], slope, 0, later)
        for u in range(kind[n], kind[n] + 1 + (share[n] > 0)):
            weight = share[n] if u > kind[n] else 1 - share[n]
            for j in range(size):
                scaled[j] = weight * slope[0, np.uint64(w + j)]
            for k in range(np.uint64(w - reach[u]), np.uint64(w + reach[u] + 1)):
                for j in range(np.uint64(size)):
                    by_into[u, k, j] += filtered[n, j + k] * scaled[j]


@borrowing
def _move(
    bands: Array, reach: Array, kind: int, share: float, vectors: Array, n: int, result: Array
) -> None:
    """Row n of the padded `vectors` times a banded matrix, or a mixture of two."""
    w, other = bands.shape[1] // 2, kind + (share > 0)
    for j in range(len(result)):
        stay = (1 - share) * bands[kind, w, j] + share * bands[other, w, j]
        result[j] = stay * vectors[n, np.uint64(w + j)]
    for u in range(kind, other + 1):
        weight = share if u > kind else 1 - share
        for k in range(1, reach[u] + 1):  # two diagonals at a time, which spares a pass
            down, up = np.uint64(w - k), np.uint64(w + k)
            for j in range(np.uint64(len(result))):
                below, above = vectors[n, j + down], vectors[n, j + up]
                result[j] += weight * (bands[u, down, j] * below + bands[u, up, j] * above)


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
