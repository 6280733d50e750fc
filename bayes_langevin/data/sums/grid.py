"""Sums over the cells of a grid, in one dimension or two."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array, Bins
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums import binning
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.data.sums.tails import tails_pass
from bayes_langevin.errors import InputError, check_count


@dataclass(frozen=True)
class Grid:
    """Edges for each variable. Cells are numbered with the last variable running fastest."""

    edges: tuple[Array, ...]

    @staticmethod
    def of(data: Recording, bins: Bins) -> "Grid":
        """From a number of bins or edges; in two dimensions, from one number or a pair."""
        d = data.n_variables
        if d > 2:
            raise InputError(
                f"Bins are supported for one or two variables, and the data have {d}. "
                'Fit a model with likelihood="small-tau".'
            )
        each: Sequence[Bins] = list(bins) if d > 1 and binning.is_sequence(bins) else [bins] * d
        if len(each) != d:
            raise InputError("For two variables, bins is a number, or a pair of numbers or edges.")
        grid = Grid(tuple(binning.make_edges(data, b, i) for i, b in enumerate(each)))
        if grid.size > binning.MAX_BINS:
            raise InputError(f"{grid.size:,} bins exceed the limit of {binning.MAX_BINS:,}.")
        return grid

    @staticmethod
    def of_equal_counts(data: Recording, bins: Bins) -> "Grid":
        """Quantiles of the points that begin a transition, from a million of them at most."""
        count = check_count("With equal counts, bins", bins, 1, binning.MAX_BINS)
        edges = np.quantile(data.transitions(at_most=10**6).x, np.linspace(0, 1, count + 1), axis=0)
        edges[0], edges[-1] = data.summary.minimum, data.summary.maximum
        each = [np.unique(column) for column in edges.T]
        return Grid.of(data, each[0] if len(each) == 1 else each)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def midpoints(self) -> Array:
        """Shape (cells, d)."""
        axes = np.meshgrid(*((e[:-1] + e[1:]) / 2 for e in self.edges), indexing="ij")
        return np.column_stack([axis.ravel() for axis in axes])

    def locate(self, x: Array) -> np.ndarray:
        """The cell of each state (n, d), or -1 outside."""
        index = np.array([binning.locate(c, e) for c, e in zip(x.T, self.edges, strict=True)])
        cell = np.ravel_multi_index(tuple(index), self.shape, mode="clip")
        return np.where((index >= 0).all(axis=0), cell, -1)

    def sums(self, data: Recording) -> tuple[Rows, Array]:
        """A row at the midpoint of every cell, empty ones too, and ΣΔx⁴/τ (cells, d)."""
        d = len(self.edges)

        def add(block: Block) -> Array:
            steps = block.transitions()
            rows = Rows.of_steps(steps)
            square = rows.square.reshape(len(steps), d * d)
            fourth = steps.dx**4 / steps.tau[:, None]
            terms = np.column_stack([rows.count, rows.time, rows.shift, square, fourth])
            return binning.add_by_bin(self.locate(steps.x), terms, self.size)

        if d == 1:
            sums = binning.plain_sums(data, self.edges[0])
        else:
            sums = data.reduce(add, along=[tails_pass(data)])
        shift, square = sums[:, 2 : 2 + d], sums[:, 2 + d : -d].reshape(-1, d, d)
        rows = Rows(self.midpoints, np.zeros(self.size), sums[:, 0], sums[:, 1], shift, square)
        return rows, sums[:, -d:]
