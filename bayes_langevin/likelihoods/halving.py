"""Weighted nodes for the small-τ likelihood that bring their own check, at any parameters.

Each bin has the four nodes of `Cubics`, and so has each of its halves. The halves give L, and the
whole bin shows how far off that can be: halving divides the error by about 16.
"""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums import binning
from bayes_langevin.data.sums.compression import NODES, Cubics, Rows
from bayes_langevin.likelihoods import compiled, gaussian
from bayes_langevin.model.equation import Equation

_ROWS = 3 * len(NODES) + 2  # of a bin: its nodes, those of its halves, and its edges
_MOST_HALVINGS = 40  # by when a bin is too narrow for the digits of its edges


@dataclass(frozen=True)
class Halved:
    """The arrays of `gaussian.row_terms`, whose last two axes are the rows of a bin and the bins.

    `wholes` has rows without weight at the edges, so that it fails where D2 does at the extremes.
    """

    edges: Array
    used: np.ndarray
    halves: dict[str, Array]
    wholes: dict[str, Array]

    @staticmethod
    def of(data: Recording, edges: Array) -> "Halved":
        whole, halves = (_cubics(data, each) for each in (edges, _divided(edges, 2)))
        used = whole.count > 0
        n_bins, (x, weights) = int(used.sum()), whole.nodes(used)
        ends = whole.places(np.array([-1.0, 1.0]))[used]
        x = np.hstack([x.reshape(n_bins, -1), ends])
        weights = np.hstack([weights.reshape(n_bins, -1, 4), np.zeros((*ends.shape, 4))])
        by_halves = _by_bin(*halves.nodes(used.repeat(2)), n_bins)
        return Halved(edges, used, by_halves, _by_bin(x, weights, n_bins))

    def is_worth_dividing(self, data: Recording, parts: int) -> bool:
        return _is_worthwhile(data, len(self.used) * parts)

    def divided(self, data: Recording, parts: int) -> "Halved":
        return Halved.of(data, np.unique(_divided(self.edges, parts)))


def _divided(edges: Array, parts: int) -> Array:
    """With each bin cut into equal parts."""
    places = np.arange((len(edges) - 1) * parts + 1) / parts
    return np.interp(places, np.arange(len(edges)), edges)


def _is_worthwhile(data: Recording, n_bins: int) -> bool:
    return 2 * _ROWS * n_bins < data.n_transitions


def single_bin(data: Recording) -> dict[str, Array]:
    """Four rows that are exact if the drift is affine and the diffusion constant."""
    rows = Rows.of_sums(*_cubics(data, _range_of(data)).nodes(np.array([True])))
    return gaussian.by_row(gaussian.arrays_of_rows(rows, 0.0))


def halve(equation: Equation, data: Recording, points: Array, tolerance: float) -> Halved | None:
    """Bins that agree with their halves at the points (k, m), or None if they would be too many."""
    edges, exact = _range_of(data), None
    if equation.has_kink:  # one that lies beyond the outermost node would escape the check
        steps = data.transitions()
        exact = _terms(equation, gaussian.arrays_of_steps(equation, steps), points)
    for _ in range(_MOST_HALVINGS):
        if not (_is_worthwhile(data, len(edges) - 1) and np.diff(_divided(edges, 2)).all()):
            break
        bins = Halved.of(data, edges)
        halves, wholes = (
            _terms(equation, arrays, points).sum(axis=1) for arrays in (bins.halves, bins.wholes)
        )
        with np.errstate(invalid="ignore"):
            errors = np.abs(halves - wholes)
            if exact is not None:
                index = binning.locate(steps.x[:, 0], edges)
                errors += np.abs(
                    binning.add_by_bin(index, exact.T, len(edges) - 1)[bins.used].T - halves
                )
        errors = np.where(np.isfinite(errors), errors, np.inf).max(axis=0)
        if errors.sum() <= tolerance:
            return bins
        middles = _divided(edges, 2)[1::2][bins.used]
        edges = np.union1d(edges, middles[errors > tolerance / len(errors)])
    return None


def _range_of(data: Recording) -> Array:
    low, high = data.summary.lowest_origin[0], data.summary.highest_origin[0]
    return np.array([low, high if high > low else low + (abs(low) or 1.0)])


def _cubics(data: Recording, edges: Array) -> Cubics:
    return Cubics(edges, binning.cubic_sums(data, edges))


def _by_bin(x: Array, weights: Array, n_bins: int) -> dict[str, Array]:
    arrays = gaussian.arrays_of_rows(Rows.of_sums(x.ravel(), weights.reshape(-1, 4)), 0.0)
    return {
        name: np.ascontiguousarray(array.reshape(*array.shape[:-1], n_bins, -1).swapaxes(-1, -2))
        for name, array in arrays.items()
        if array.ndim
    }


def _terms(equation: Equation, arrays: dict[str, Array], points: Array) -> Array:
    return compiled.evaluate(gaussian.row_terms, equation, arrays, points)[0]
