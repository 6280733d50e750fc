"""Compiled loops over one block. They release the GIL, so blocks run on threads.

`tau` holds the step of each transition. If the step is even it is None, and the sums are those for
a step of 1, without Στ. `period` is that of an angle, or None. Numba compiles a loop without the
branches for what is None, which makes it twice as fast.
"""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import inlined, loop, summing

_ROUND_OFF = 1e-9  # of a bin, in the place of a value among up to 100,000


@inlined
def _shortest(dx: float, period: float | None) -> float:
    return dx if period is None else dx - period * np.rint(dx / period)


@loop
def _search(x: float, edges: Array) -> np.uint64:
    last = len(edges) - 2
    low, high = 0, last
    while low < high:
        middle = (low + high + 1) >> 1
        if edges[middle] <= x:
            low = middle
        else:
            high = middle - 1
    return np.uint64(low)


@loop
def bin_index(x: Array, edges: Array) -> np.ndarray:
    """The bin in which each transition begins, or the number of bins if there is none.

    The first loop takes the bins to be equal, and is vectorised. The second searches for the values
    that lie too near an edge for that. Unsigned indices need no test for their sign.
    """
    bins, first, last = len(edges) - 1, edges[0], edges[-1]
    density = bins / (last - first)
    reach = 0.5 - _ROUND_OFF - np.abs((edges - first) * density - np.arange(bins + 1)).max()
    index, unsure = np.empty(len(x) - 1, np.uint32), 0
    for i in range(len(index)):
        place = (x[i] - first) * density
        whole = np.floor(place)
        is_sure = (abs(place - whole - 0.5) < reach) & (place > 0) & (place < bins)
        is_sure &= not np.isnan(x[i + 1])
        index[i] = np.int32(whole if is_sure else bins)
        unsure += not is_sure
    for i in range(len(index) if unsure else 0):
        if index[i] == bins and first <= x[i] <= last and not np.isnan(x[i + 1]):
            index[i] = _search(x[i], edges)
    return index


@loop
def plain_sums(x: Array, tau: Array | None, edges: Array, period: float | None) -> Array:
    sums = np.zeros((len(edges), 5))
    index = bin_index(x, edges)
    for i in range(len(index)):
        b, dx = index[i], _shortest(x[i + 1] - x[i], period)
        square = dx * dx
        weighted = square if tau is None else square / tau[i]
        sums[b, 0] += 1.0
        if tau is not None:
            sums[b, 1] += tau[i]
        sums[b, 2] += dx
        sums[b, 3] += weighted
        sums[b, 4] += weighted * square
    return sums[:-1]


@loop
def cubic_sums(x: Array, tau: Array | None, edges: Array, period: float | None) -> Array:
    sums = np.zeros((len(edges), 4, 4))
    stretch = np.append(2 / (edges[1:] - edges[:-1]), 0.0)
    index = bin_index(x, edges)
    for i in range(len(index)):
        b, dx = index[i], _shortest(x[i + 1] - x[i], period)
        u = (x[i] - edges[b]) * stretch[b] - 1
        step = 1.0 if tau is None else tau[i]
        square, power = dx * dx / step, 1.0
        for k in range(4):
            sums[b, k, 0] += power
            if tau is not None:
                sums[b, k, 1] += power * step
            sums[b, k, 2] += power * dx
            sums[b, k, 3] += power * square
            power *= u
    return sums[:-1]


@loop
def pair_weights(
    x: Array, tau_index: np.ndarray, n_lengths: int, nodes: Array, denominators: Array
) -> Array:
    """As `Pairs.spread`. `tau_index` has an entry for each transition, or one for all."""
    size, order = len(nodes), denominators.shape[1]
    weights, scale = np.zeros((n_lengths * size, size)), 1 / (nodes[-1] - nodes[0])
    old, new, before = np.zeros(order), np.zeros(order), -1
    for n in range(len(x)):
        if np.isnan(x[n]):
            before = -1
            continue
        place = np.int64(_search(x[n], nodes))
        first = min(max(int(place) + 1 - order // 2, 0), size - order)
        left = right = 1.0
        for k in range(order):
            new[k] = left * denominators[first, k]
            left *= (x[n] - nodes[first + k]) * scale
        for k in range(order - 1, -1, -1):
            new[k] *= right
            right *= (x[n] - nodes[first + k]) * scale
        if before >= 0:
            row = before + size * tau_index[n - 1 if len(tau_index) > 1 else 0]
            for k in range(order):
                for m in range(order):
                    weights[np.uint64(row + k), np.uint64(first + m)] += old[k] * new[m]
        for k in range(order):
            old[k] = new[k]
        before = first
    return weights


@loop
def plane_weights(
    places: Array, counts: Array, shape: tuple[int, int], denominators: Array
) -> Array:
    """The Lagrange weights of points (2, n), times their counts, summed on an even grid.

    A place is counted in nodes from the first, and lies within the grid.
    """
    order, weights = len(denominators), np.zeros(shape)
    along, first = np.zeros((2, order)), np.zeros(2, np.int64)
    for n in range(places.shape[1]):
        for axis in range(2):
            first[axis] = min(max(int(places[axis, n]) + 1 - order // 2, 0), shape[axis] - order)
            u, left, right = places[axis, n] - first[axis], 1.0, 1.0
            for k in range(order):
                along[axis, k] = left * denominators[k]
                left *= u - k
            for k in range(order - 1, -1, -1):
                along[axis, k] *= right
                right *= u - k
        for k in range(order):
            row, weight = np.uint64(first[0] + k), along[0, k] * counts[n]
            for m in range(order):
                weights[row, np.uint64(first[1] + m)] += weight * along[1, m]
    return weights


@summing
def step_powers(x: Array, unit: float, period: float | None) -> Array:
    """The sums of the squares and the fourth powers of Δx/unit, and the largest square.

    The bits of positive floats are in the same order as integers, whose maximum is vectorised.
    """
    second, fourth, largest, scale = 0.0, 0.0, np.int64(0), 1 / unit
    for i in range(len(x) - 1):
        dx = _shortest(x[i + 1] - x[i], period) * scale
        square = 0.0 if np.isnan(dx) else dx * dx
        second += square
        fourth += square * square
        largest = np.maximum(largest, np.float64(square).view(np.int64))
    return np.array([second, fourth, np.int64(largest).view(np.float64)])
