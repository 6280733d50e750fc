"""Sums over the transitions of a one-dimensional series that begin in each bin.

A bin holds its left edge, and the last bin holds its right edge too. A long series goes through
the compiled loops; a short one through NumPy, so that it pays no compile time.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeGuard

import numpy as np
from scipy import sparse

from bayes_langevin._types import Array, Bins, Edges
from bayes_langevin.data.blocks import BLOCK, Block, Transitions, read_only
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.tails import tails_pass
from bayes_langevin.errors import InputError, check_count

MAX_BINS = 100_000  # every block of a pass has sums for all of them
COUNT, TIME, SHIFT, SQUARE, FOURTH = range(5)
"""The columns of the sums: Σ1, Στ, ΣΔx, ΣΔx²/τ and ΣΔx⁴/τ."""


def is_sequence(bins: Bins) -> TypeGuard[Sequence[int | Edges]]:
    """Whether `bins` holds several things, and is not one number."""
    return hasattr(bins, "__len__") and not isinstance(bins, str) and getattr(bins, "ndim", 1) > 0


def make_edges(data: Recording, bins: Bins, variable: int = 0) -> Array:
    """Edges from a number of equal bins between the extremes, or the user's own, checked."""
    if not is_sequence(bins):
        count = check_count("bins", bins, 1, MAX_BINS)
        summary = data.summary
        return np.unique(
            np.linspace(summary.minimum[variable], summary.maximum[variable], count + 1)
        )
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.array([])
    shaped = edges.ndim == 1 and 2 <= len(edges) <= MAX_BINS + 1
    if not (shaped and np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise InputError(
            f"bins must be a number of bins, or from 2 to {MAX_BINS + 1:,} finite edges in "
            "increasing order."
        )
    return edges


def locate(x: Array, edges: Array) -> np.ndarray:
    """The bin of each value, or -1 outside the edges."""
    index = np.minimum(np.searchsorted(edges, x, side="right") - 1, len(edges) - 2)
    return np.where(x <= edges[-1], index, -1)


def terms(steps: Transitions) -> Array:
    """What each transition adds to the sums, shape (n, 5)."""
    dx, tau = steps.dx[:, 0], steps.tau
    square = dx * dx / tau
    return np.column_stack([np.ones(len(dx)), tau, dx, square, square * dx * dx])


def add_by_bin(index: np.ndarray, values: Array, n_bins: int) -> Array:
    """Sum the rows of `values` (n, ...) by `index`, leaving out those at -1."""
    n, shape = len(values), values.shape[1:]
    members = sparse.csc_array((np.ones(n), index + 1, np.arange(n + 1)), (n_bins + 1, n))
    members.check_format()  # since the product does not check the indices
    return (members @ values.reshape(n, math.prod(shape)))[1:].reshape(n_bins, *shape)


def power_sums(x: Array, weights: Array, edges: Array) -> Array:
    """Σ uᵏ·weights by bin, shape (bins, 4, columns), where u runs from -1 to 1 across a bin."""
    index = locate(x, edges)
    u = 2 * (x - edges[index]) / np.diff(edges)[index] - 1
    powers = np.vander(u, 4, increasing=True)
    return add_by_bin(index, np.einsum("nk,nj->nkj", powers, weights), len(edges) - 1)


def _is_long(data: Recording) -> bool:
    return len(data) > BLOCK + 1


def _compiled(kernel: str, block: Block, edges: Array) -> Array:
    from bayes_langevin.data.sums import kernels

    tau = read_only(block.steps()) if block.dt is None else None
    x, period = read_only(block.x[:, 0]), block.circles.period() or None
    sums = getattr(kernels, kernel)(x, tau, read_only(edges), period)
    if block.dt is not None:
        sums[..., TIME] = sums[..., COUNT] * block.dt
        sums[..., SQUARE:] /= block.dt
    return sums


def plain_sums(data: Recording, edges: Array) -> Array:
    """The five sums in each bin, shape (bins, 5). Points outside the edges are left out."""
    if _is_long(data):  # whoever bins a series also asks whether it is a wrapped angle
        return data.reduce(partial(_compiled, "plain_sums", edges=edges), along=[tails_pass(data)])
    steps = data.transitions()
    return add_by_bin(locate(steps.x[:, 0], edges), terms(steps), len(edges) - 1)


def cubic_sums(data: Recording, edges: Array) -> Callable[[Block], Array]:
    """From a block to the first four sums, each weighted by u⁰ to u³: shape (bins, power, sum)."""

    def of_block(block: Block) -> Array:
        steps = block.transitions()
        return power_sums(steps.x[:, 0], terms(steps)[:, :FOURTH], edges)

    return partial(_compiled, "cubic_sums", edges=edges) if _is_long(data) else of_block


def transitions_in(data: Recording, edges: Array, chosen: np.ndarray) -> Transitions:
    """The transitions that begin in the bins where the mask `chosen` is true."""
    wanted, compiled = np.append(chosen, False), _is_long(data)

    def pick(block: Block) -> list[Transitions]:
        if compiled:
            from bayes_langevin.data.sums import kernels

            index = kernels.bin_index(read_only(block.x[:, 0]), read_only(edges))
        else:
            index = locate(block.x[:-1, 0], edges)
        return [block.transitions(wanted[index])]

    return Transitions.join(data.reduce(pick))
