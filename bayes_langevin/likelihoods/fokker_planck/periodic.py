"""Periodic boundary conditions for an angle, whose steps may wind round any number of times.

The grid lies on the line as any other, and covers both ends of each step taken the shortest way
round. But `turn` of its nodes make one turn, and its one tile is a cyclic matrix of that size, in
which the last node is next to the first. A power of that matrix sums over all windings.
"""

import numpy as np
from scipy import sparse, special

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.sums.pairs import Pairs, interpolation, stencil
from bayes_langevin.likelihoods.fokker_planck.lamperti import Axis

_FEWEST_NODES = 24  # in a turn at level 0
_CHEAP_NODES = 128  # up to which a cyclic matrix costs no more than tiles
_SPREADS = 7  # in √τ: a winding that needs so large a step has a chance of 1e-12
_MARGIN = 2  # nodes beyond the data on each side
_FIRST = 1  # node of the cyclic matrix; the one before it has no neighbour below
_CHUNK = 2**19  # probabilities of arrival that are held at a time
_TINY = 1e-300


def is_needed(axis: Axis, longest: float, h: float) -> bool:
    """Whether to use a cyclic matrix for steps up to this long and nodes h apart. Tiles on the
    line serve for a fine grid, if only the shortest way round is possible."""
    if (circle := axis.circle) is None:
        return False
    if circle.length / h <= _CHEAP_NODES:
        return True
    travel = circle.fastest * longest
    if travel + _SPREADS * np.sqrt(longest) < circle.length / 2:
        return False
    return not (circle.has_small_steps and (circle.has_rest or travel < circle.length / 4))


def layout(axis: Axis, h: float, level: int) -> tuple[tuple[float, float], int, int]:
    """The ends in y of a grid with cells at most h wide, its cells, and those in one turn."""
    assert axis.circle is not None
    turn = int(np.ceil(max(axis.circle.length / h, _FEWEST_NODES / 0.85**level)))
    h = axis.circle.length / turn
    cells = max(turn, int(np.ceil(axis.span / h))) + 2 * _MARGIN + 1
    low = axis.y[axis.first] - _MARGIN * h
    return (low, low + cells * h), cells, turn


def entries(grid: Arrays, tau_index: Array, i: Array, j: Array) -> np.ndarray:
    """The place in the flat stack of the steps from node i to node j."""
    turn = int(grid["turn"])
    return (tau_index * turn + within_turn(grid, i)) * turn + within_turn(grid, j)


def within_turn(grid: Arrays, node: Array) -> np.ndarray:
    return (node - _FIRST) % int(grid["turn"])


def tile(grid: Arrays, pairs: sparse.coo_array, lengths: Array) -> dict[str, Array]:
    """As `grids.tile`: a tile for each length, or one for all if they are multiples."""
    (first, stop), turn = grid["used"], int(grid["turn"])
    tau_index, i = np.divmod(pairs.row.astype(np.int64), stop - first)
    j = pairs.col.astype(np.int64) + first
    index, place = np.unique(entries(grid, tau_index, i + first, j), return_inverse=True)
    units = lengths[:1] / grid["multiples"][0] if "multiples" in grid else lengths
    return {
        "tiles": np.tile(_FIRST + np.arange(turn), (len(units), 1)),
        "delta": units / 2.0 ** grid["squarings"],
        "index": index,
        "pair_weight": np.bincount(place, pairs.data),
        "node_weight": np.bincount(j, pairs.data, len(grid["x"])),
    }


def logits(grid: Arrays, stack: Array, pairs: Pairs, at_nodes: bool) -> Array:
    """Of the distribution function of each pair at each of its lengths.

    A circle has no lowest value. It is cut where an arrival from that start is least likely, so
    that the tails are the unlikely steps. `stack` holds masses of cells, or densities `at_nodes`.
    """
    turn, nodes = int(grid["turn"]), np.arange(len(grid["x"]))
    logs = np.log(np.maximum(stack, _TINY))
    if at_nodes:  # the mean over a cell, from the slope and the curvature of the logarithm
        below, above = np.roll(logs, 1, axis=2), np.roll(logs, -1, axis=2)
        half = np.clip(np.abs(above - below) / 4, 1e-8, 20)
        logs += np.log(np.sinh(half) / half) + np.clip(above - 2 * logs + below, -24, 24) / 24
    place = interpolation(grid["x"], pairs.stop) @ nodes - _FIRST + 0.5  # in cells, round the turn
    i, left = stencil(grid["x"], pairs.start)
    rows, result = logs.reshape(-1, turn), np.empty(pairs.tau_index.shape)
    size = max(_CHUNK // (turn * pairs.tau_index.shape[1]), 1)
    for first in range(0, len(place), size):
        own = slice(first, first + size)
        index = pairs.tau_index[own, :, None] * turn + within_turn(grid, i[own, None, :])
        weights = np.broadcast_to(left[own, None, :], index.shape)
        starts = np.arange(0, index.size + 1, index.shape[2])
        mix = sparse.csr_array(
            (weights.ravel(), index.ravel(), starts), (len(starts) - 1, len(rows))
        )
        arrivals = (mix @ rows).reshape(*index.shape[:2], turn)
        cut = np.einsum("nk,nkc->nc", pairs.weight[own], arrivals).argmin(axis=1)
        order = (cut[:, None, None] + np.arange(turn)) % turn
        mass = np.exp(np.take_along_axis(arrivals, order, axis=2).clip(np.log(_TINY), 0))
        result[own] = _logit_at((place[own] - cut) % turn, mass)
    return result


def _logit_at(place: Array, mass: Array) -> Array:
    """At places (n,) from 0 to the number of cells, for masses (n, lengths, cells).

    Toward an end the logit is linear in the logarithm of the distance to it, so that part is
    taken out before it is interpolated.
    """
    cells = mass.shape[2]
    edges, place = np.arange(1.0, cells), place.clip(1e-9, cells - 1e-9)
    index, weights = stencil(edges, place.clip(edges[0], edges[-1]))
    below = np.take_along_axis(np.cumsum(mass, axis=2), index[:, None], axis=2)
    above = np.take_along_axis(
        np.cumsum(mass[..., ::-1], axis=2), cells - 2 - index[:, None], axis=2
    )
    rest = np.log(below) - np.log(above) - special.logit(edges / cells)[index[:, None]]
    return (rest * weights[:, None]).sum(axis=2) + special.logit(place / cells)[:, None]
