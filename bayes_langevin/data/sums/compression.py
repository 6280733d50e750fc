"""Many transitions as a few weighted points.

A Gaussian log-likelihood of the steps is a sum of smooth functions of x, weighted by 1, τ, Δx and
Δx²/τ. Where those functions are cubics within a bin, the bin's power sums carry all of it, and so
do weights at four Gauss nodes. Weights of blocks, and of bins, merge by addition.
"""

import operator
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.drive import Drive, joined_inputs, rows_of_inputs
from bayes_langevin.data.recording import Pass, Recording
from bayes_langevin.data.sums import binning
from bayes_langevin.data.sums.binning import COUNT, FOURTH, SHIFT, SQUARE, TIME

NODES = np.polynomial.legendre.leggauss(4)[0]
_TO_WEIGHTS = np.linalg.inv(np.vander(NODES, increasing=True).T)

FEW = 2000
"""Up to this many transitions, reducing them saves nothing."""
PARTS = 32  # into which a bin is split
_COLUMNS = ("x", "t", "count", "time", "shift", "square")


@dataclass(frozen=True)
class Rows:
    """Transitions, singly or in groups, each row at one state `x` (n, d) and time `t` (n,).

    The sums are `count` Σ1 and `time` Στ (n,), `shift` ΣΔx (n, d) and `square` ΣΔxΔxᵀ/τ (n, d, d).
    Only single transitions have `inputs` (n,).
    """

    x: Array
    t: Array
    count: Array
    time: Array
    shift: Array
    square: Array
    inputs: Arrays = field(default_factory=dict)

    @property
    def drive(self) -> Drive:
        return Drive(self.t, self.inputs)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Rows":
        columns = {name: getattr(self, name)[chosen] for name in _COLUMNS}
        return Rows(**columns, inputs=rows_of_inputs(self.inputs, chosen))

    def joined(self, other: "Rows") -> "Rows":
        columns = {n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in _COLUMNS}
        return Rows(**columns, inputs=joined_inputs([self.inputs, other.inputs]))

    def following(self, drift: Array, diffusion: Array) -> "Rows":
        """With the steps that a drift (n, d) and a diffusion (n, d, d) would make on average."""
        shift = drift * self.time[:, None]
        square = 2 * diffusion * self.count[:, None, None] + shift[:, :, None] * drift[:, None, :]
        return replace(self, shift=shift, square=square)

    def scaled(self, drift: float, diffusion: float) -> "Rows":
        """With the mean step, and the scatter about it, multiplied by these factors."""
        if drift == diffusion == 1:
            return self
        mean = self.shift[:, :, None] * self.shift[:, None, :] / self.time[:, None, None]
        mean *= (self.count > 1.5)[:, None, None]  # a single step is nearly all scatter
        square = diffusion * (self.square - mean) + drift**2 * mean
        factor = np.where(self.count > 1.5, drift, min(drift, np.sqrt(diffusion)))[:, None]
        return replace(self, shift=factor * self.shift, square=square)

    @staticmethod
    def of_steps(steps: Transitions, weight: float = 1.0) -> "Rows":
        square = steps.dx[:, :, None] * steps.dx[:, None, :] / steps.tau[:, None, None]
        count = np.full(len(steps), weight)
        sums = count, weight * steps.tau, weight * steps.dx, weight * square
        return Rows(steps.x, steps.t, *sums, steps.inputs)

    @staticmethod
    def of_sums(x: Array, sums: Array) -> "Rows":
        """One-dimensional rows, from positions (n,) and sums (n, 4)."""
        shift, square = sums[:, SHIFT, None], sums[:, SQUARE, None, None]
        return Rows(x[:, None], np.zeros(len(x)), sums[:, COUNT], sums[:, TIME], shift, square)


@dataclass(frozen=True)
class Cubics:
    """The power sums (bins, 4, 4) of a one-dimensional series in bins with these edges."""

    edges: Array
    sums: Array

    @staticmethod
    def of(data: Recording, edges: Array) -> "Cubics":
        return Cubics(edges, data.reduce(binning.cubic_sums(data, edges)))

    @property
    def count(self) -> Array:
        return self.sums[:, 0, COUNT]

    @property
    def has_spread(self) -> np.ndarray:
        """By bin, whether it may hold different values, which dividing it would part."""
        count, first, second = self.sums[:, :3, COUNT].T
        is_near_an_edge = (count * (1 - 1e-6) < np.abs(first)) & (np.abs(first) < count)
        return (second * count > first**2 * (1 + 1e-9)) | is_near_an_edge

    def means(self) -> tuple[Array, Array]:
        """The mean position (n,) and the sums (n, 4) of each bin that is not empty."""
        used = self.count > 0
        middle, right = self.places(np.array([0.0, 1.0]))[used].T
        sums = self.sums[used, 0]
        return middle + (right - middle) * self.sums[used, 1, COUNT] / sums[:, COUNT], sums

    def places(self, u: Array) -> Array:
        """The positions (bins, len(u)) of the relative places u, which run from -1 to 1."""
        return self.edges[:-1, None] + np.diff(self.edges)[:, None] * (u + 1) / 2

    def nodes(self, chosen: np.ndarray) -> tuple[Array, Array]:
        """Positions (n,) and weights (n, 4) that stand for the bins where `chosen` is true."""
        weights = _TO_WEIGHTS @ self.sums[chosen]
        return self.places(NODES)[chosen].ravel(), weights.reshape(-1, 4)

    def split(self, data: Recording, chosen: np.ndarray) -> "Cubics":
        """Divide the chosen bins, in one more pass over the data."""
        inner = self.places(np.linspace(-1, 1, PARTS + 1)[1:-1])[chosen]
        return Cubics.of(data, np.union1d(self.edges, inner))


def fine_cubics(data: Recording) -> Cubics:
    """Narrow bins over the data, none of which holds much of it. Made once for a series."""
    return data.make(_cubics_pass(data))


def _cubics_pass(data: Recording) -> Pass[Cubics]:
    n, summary = data.n_transitions, data.summary
    bins = 256 if n <= 3e6 else 1024 if n <= 2e8 else 4096  # the error goes as n / bins⁴
    low, high = summary.lowest_origin[0], summary.highest_origin[0]
    edges = np.unique(np.linspace(low, high if high > low else low + abs(low) + 1, bins + 1))

    def finish(sums: Array) -> Cubics:
        cubics = Cubics(edges, sums)
        for _ in range(8):  # outliers may leave most of the data in a few bins, which are split
            if not (chosen := (cubics.count > n / 8) & cubics.has_spread).any():
                break
            cubics = cubics.split(data, chosen)
        return cubics

    return Pass("cubics", binning.cubic_sums(data, edges), operator.add, finish)


def _sample_pass(data: Recording, keep_times: bool) -> Pass[Transitions]:
    stride = -(-data.n_transitions // (10_000 if keep_times else 4000))
    key = "transitions", stride
    return Pass(key, lambda block: [block.every(stride)], operator.add, Transitions.join)


def sketch_pass(data: Recording, keep_times: bool) -> Pass[object]:
    """What `sketch` needs of a long series."""
    is_sample = keep_times or data.n_variables > 1
    return _sample_pass(data, keep_times) if is_sample else _cubics_pass(data)


def sketch(data: Recording, keep_times: bool) -> Rows:
    """A small, rough stand-in for the data with positive weights, for initial values and scales.

    One-dimensional data become about a hundred groups, narrow both in x and in their share of
    the data. Otherwise it is an even sample of the transitions, weighted up to the whole.
    """
    if keep_times or data.n_variables > 1:
        steps = data.make(_sample_pass(data, keep_times))
        return Rows.of_steps(steps, data.n_transitions / len(steps))
    if data.n_transitions <= FEW:
        steps = data.transitions()
        steps = steps[np.argsort(steps.x[:, 0])]
        x, sums = steps.x[:, 0], binning.terms(steps)[:, :FOURTH]
    else:
        x, sums = fine_cubics(data).means()
    return grouped(x, sums, data.n_transitions)


def grouped(x: Array, sums: Array, n_transitions: int) -> Rows:
    """Sums (n, 4) at increasing positions, merged into about a hundred rows."""
    share = np.cumsum(sums[:, COUNT]) / n_transitions
    # A group ends after 1/64 of the data or 1/48 of their range, whichever comes first.
    group = np.floor(64 * share) + np.floor(48 * (x - x[0]) / (np.ptp(x) or 1))
    first = np.flatnonzero(np.diff(group, prepend=-1))
    totals = np.add.reduceat(sums, first)
    return Rows.of_sums(np.add.reduceat(x * sums[:, COUNT], first) / totals[:, COUNT], totals)
