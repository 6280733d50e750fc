"""The generalised Lomb-Scargle periodogram (Zechmeister and Kürster, A&A 496, 577, 2009).

At each frequency a sine wave and a constant are fitted to the signal by least squares. A plain
Fourier transform would favour harmonics where the points are uneven, as for a particle that sits
in the wells of a lattice. The points are rounded to even cells, so that FFTs give all the sums.
"""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from bayes_langevin._types import Array

_OVERSAMPLING = 4  # frequencies within the resolution, which is 1 / (range of the positions)
_LEAST_VARIANCE = 1e-3  # of a wave over the points; with less it is all but a constant
_BACKGROUND = 41  # resolved frequencies, whose median is the level that a line stands above
_SIDE_LOBES = 2  # resolved frequencies to either side of a line, in which no other is sought


class Periodogram:
    """For signals at these `positions` (n,), such as times, in cells of this `width`.

    Frequencies are in cycles for each unit of position, up to 1 / (2 · width).
    """

    def __init__(self, positions: Array, width: float) -> None:
        self._cells = cells = np.rint((positions - positions.min()) / width).astype(int)
        self._size = 2 * fft.next_fast_len(_OVERSAMPLING * (int(cells.max()) + 1) // 2, real=True)
        self.spacing = 1 / (self._size * width)  # of the frequencies
        mean = fft.rfft(np.bincount(cells) / len(cells), self._size)  # of the wave exp(-iωu)
        whole = np.concatenate([mean, mean[-2::-1].conj()])
        self._variance = 1 + _LEAST_VARIANCE - np.abs(mean) ** 2
        self._imbalance = whole[::2] - mean**2  # between its cosine and its sine

    def power(self, signal: Array) -> Array:
        """At each frequency from 0, the gain in L from a sine wave if the signal is white noise.

        Without such a wave it is exponentially distributed, with mean 1.
        """
        signal = signal - signal.mean()
        overlap = fft.rfft(np.bincount(self._cells, signal), self._size)
        power = self._variance * np.abs(overlap) ** 2 - (self._imbalance.conj() * overlap**2).real
        return power / (self._variance**2 - np.abs(self._imbalance) ** 2) / (signal @ signal or 1.0)

    def peaks(
        self, power: Array, count: int, lowest: float = 0.0, highest: float = np.inf
    ) -> list[tuple[float, float]]:
        """The frequency and the power of the highest peaks within a band, the highest first."""
        power = power[: int(min(highest / self.spacing, len(power))) + 1]
        tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        tops = tops[tops * self.spacing >= lowest]
        tops = tops[np.argsort(-power[tops])[:count]]
        left, top, right = power[tops - 1], power[tops], power[tops + 1]
        vertex = tops + (right - left) / (2 * (2 * top - left - right))  # of a parabola
        return list(zip((vertex * self.spacing).tolist(), top.tolist(), strict=True))

    def lines(
        self, signals: Iterable[Array], count: int, lowest: float = 0.0
    ) -> list[tuple[float, float]]:
        """As `peaks`, for spectral lines in coloured noise.

        A line's height is the power over its running median, summed over the signals. Below about
        20 cycles in the range of the positions, red noise itself stands above that median.
        """
        from scipy import ndimage  # which a small fit need not load

        height = np.zeros(1)
        for power in map(self.power, signals):
            level = ndimage.median_filter(power[::_OVERSAMPLING], _BACKGROUND, mode="mirror")
            height = height + power / np.repeat(level, _OVERSAMPLING)[: len(power)]
        nearby = ndimage.maximum_filter(height, 2 * _SIDE_LOBES * _OVERSAMPLING)
        found = self.peaks(height, len(height), lowest)
        return [(f, top) for f, top in found if top >= nearby[round(f / self.spacing)]][:count]
