"""Transitions as weights on pairs of nodes: the transpose of Lagrange interpolation.

If f(x, x') is a quintic in each variable between nodes, its sum over all transitions is the sum of
weight·f over pairs of nodes. Weighted pairs can be moved to other nodes in the same way.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import BLOCK, Block, Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.steps import nearest_step

ORDER = 6
"""Nodes in a stencil, through which a quintic passes."""


def _denominators(nodes: Array) -> Array:
    """The barycentric weights (stencils, 6) of each run of consecutive nodes."""
    windows = np.lib.stride_tricks.sliding_window_view(nodes, ORDER)
    gaps = (windows[:, :, None] - windows[:, None, :]) / (nodes[-1] - nodes[0])
    return 1 / (gaps + np.eye(ORDER)).prod(axis=2)


def stencil(nodes: Array, x: Array) -> tuple[np.ndarray, Array]:
    """The six nodes around each x (n, 6), and their Lagrange weights."""
    first = np.clip(np.searchsorted(nodes, x) - ORDER // 2, 0, len(nodes) - ORDER)
    index = first[:, None] + np.arange(ORDER)
    gaps, weights = (x - nodes[index.T]) / (nodes[-1] - nodes[0]), _denominators(nodes).T[:, first]
    weights[1:] *= np.cumprod(gaps[:-1], axis=0)
    weights[:-1] *= np.cumprod(gaps[:0:-1], axis=0)[::-1]
    return index, weights.T


def _by_rows(index: np.ndarray, values: Array, columns: int) -> sparse.csr_array:
    """The matrix whose row n has `values[n]` at `index[n]`."""
    starts = np.arange(len(index) + 1) * math.prod(index.shape[1:])
    return sparse.csr_array((values.ravel(), index.ravel(), starts), (len(index), columns))


def interpolation(nodes: Array, x: Array) -> sparse.csr_array:
    """The matrix that takes values at the nodes to values at each x."""
    return _by_rows(*stencil(nodes, x), len(nodes))


@dataclass(frozen=True)
class Pairs:
    """Steps from `start` to `stop` (n,). Each has a `weight` (n, k) on k of the step lengths, whose
    numbers are in `tau_index` (n, k)."""

    start: Array
    stop: Array
    tau_index: np.ndarray
    weight: Array

    @staticmethod
    def of_steps(steps: Transitions, lengths: Array) -> "Pairs":
        """Each step at the nearest of the lengths."""
        x, tau_index = steps.x[:, 0], nearest_step(steps.tau, lengths)[:, None]
        return Pairs(x, x + steps.dx[:, 0], tau_index, np.ones(tau_index.shape))

    def spread(self, nodes: Array, n_lengths: int) -> sparse.csr_array:
        """Weights with a row for each length and first node, and a column for each second node."""
        i, left = stencil(nodes, self.start)
        rows = i[:, None, :] + len(nodes) * self.tau_index[:, :, None]
        first = _by_rows(rows, left[:, None, :] * self.weight[:, :, None], n_lengths * len(nodes))
        return sparse.csr_array(first.T @ interpolation(nodes, self.stop))

    def end_weights(self, nodes: Array) -> Array:
        """Weights for a function of x' alone."""
        return self.weight.sum(axis=1) @ interpolation(nodes, self.stop)


def condense(data: Recording, nodes: Array, lengths: Array) -> Pairs:
    """All transitions as weighted pairs of these nodes, in one pass."""

    def run(block: Block) -> sparse.csr_array:
        if len(data) <= BLOCK + 1 or block.circles:  # the loop begins a step where the last ended
            return Pairs.of_steps(block.transitions(), lengths).spread(nodes, len(lengths))
        from bayes_langevin.data.sums.kernels import pair_weights

        tau_index = (
            nearest_step(block.steps(), lengths) if len(lengths) > 1 else np.zeros(1, np.int64)
        )
        x = np.require(block.x[:, 0], requirements=["C", "W"])
        return sparse.csr_array(
            pair_weights(x, tau_index, len(lengths), nodes, _denominators(nodes))
        )

    found = data.reduce(run).tocoo()
    tau_index, first = np.divmod(found.row.astype(np.int64), len(nodes))
    return Pairs(nodes[first], nodes[found.col], tau_index[:, None], found.data[:, None])
