"""Cells of one variable that all take the same time to diffuse across.

They are equal in the Lamperti coordinate ∫ dx/σ: of one width if the noise is constant, and
geometric if it is in proportion to x. So a skewed range is resolved at both of its ends.
"""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows, fine_cubics

_GROUPS, _FEWEST = 64, 25  # at most, and transitions in each, which give its σ to 15%
_CROWDED = 1 / 40  # of the data in one bin, which no bin of a normal density holds
_MAX_SPLITS = 6  # each resolves a decade and a half
_QUIETEST = 1e-3  # of the next groups' σ, for one whose values are stuck


def narrow_rows(data: Recording) -> Rows:
    """The sums in a few hundred bins, none of which holds much of the data."""

    def make() -> Rows:
        cubics, most = fine_cubics(data), max(_CROWDED * data.n_transitions, _FEWEST)
        for _ in range(_MAX_SPLITS):
            if not (crowded := (cubics.count > most) & cubics.has_spread).any():
                break
            cubics = cubics.split(data, crowded)
        return Rows.of_sums(*cubics.means())

    return data.once("narrow rows", make)


def diffusive_edges(data: Recording, cells: int) -> Array:
    """From the lowest to the highest value, or over one turn of an angle."""
    rows, n = narrow_rows(data), data.n_transitions
    group = (rows.count.cumsum() - rows.count / 2) * np.clip(n // _FEWEST, 1, _GROUPS) // n
    first = np.flatnonzero(np.diff(group, prepend=-1))
    squares, count = (np.add.reduceat(sums, first) for sums in (rows.square[:, 0, 0], rows.count))
    sigma = np.sqrt(squares / count)
    sigma = np.maximum(sigma, _QUIETEST * np.maximum(np.roll(sigma, 1), np.roll(sigma, -1)))
    low, high = data.summary.minimum[0], data.summary.maximum[0]
    if circles := data.circles:
        low, high = circles.starts[0], circles.starts[0] + circles.period()
    x = np.concatenate([[low], rows.x[first[1:], 0], [high]])
    lengths = np.diff(x) / np.where(sigma > 0, sigma, np.inf)
    # An outlier, or an empty part of the circle, must not take most of the cells.
    y = np.append(0, np.minimum(lengths, np.sort(lengths)[:-2].sum() or np.inf).cumsum())
    return np.concatenate([[low], np.interp(np.arange(1, cells) / cells * y[-1], y, x), [high]])
