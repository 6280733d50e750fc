"""The summary statistics of the predictive check: density, autocorrelation and spectrum.

Each is computed in the same way on the data and on the simulations. So whatever gaps, uneven times
or a finite length do to the curve of the data, they do to the other curves too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from bayes_langevin._types import Array

_BANDS = 40  # of frequency, evenly spaced in its logarithm
_FEWEST_POINTS = 8  # in a trajectory that has a spectrum
_MOST_SLOTS = 10  # of the even grid for each point, if uneven times come in clusters
_DECAYED, _DECAYS_SHOWN = 0.2, 3  # the plot spans 3 times the lag at which 0.2 is left
_FEWEST_LAGS = 12
_STRAYS = 0.002  # of the simulated values at either end, which may lie beyond the bins


@dataclass(frozen=True)
class Curves:
    """`values` (series, n) along `x` (n,); for a density, `x` (n + 1,) has the edges of bins."""

    x: Array
    values: Array


def density(readings: Array, turn: tuple[float, float] | None) -> Curves:
    """Of `readings` (series, n), with the data first. `turn` is that of an angle."""
    present = readings[:, np.isfinite(readings[0])]
    low, high = present[0].min(), present[0].max()
    if low == high:
        return Curves(np.array([low]), np.zeros((len(readings), 0)))
    others = np.quantile(present[:, :: present.shape[1] // 2000 + 1], [_STRAYS, 1 - _STRAYS])
    others = others.clip(2 * low - high, 2 * high - low)
    first, last = turn or (min(low, others[0]), max(high, others[1]))
    across_data = np.clip(2 * present.shape[1] ** (1 / 3), 8, 50)
    bins = int(across_data * (1 if turn else (last - first) / (high - low)))
    edges = np.linspace(first, last, bins + 1)
    counts = [np.histogram(row, bins, (first, last))[0] for row in present]
    return Curves(edges, np.array(counts) / present.shape[1] / np.diff(edges))


def correlation_and_spectrum(readings: Array, t: Array, period: float) -> tuple[Curves, Curves]:
    """Of `readings` (series, n) at times that are NaN between trajectories. The spectrum is
    one-sided, by cycles per time. An angle counts as its cosine and sine together."""
    present = np.isfinite(readings[0])
    phase = 2 * np.pi * readings[:, present] / (period or np.inf)
    parts = np.array([np.cos(phase), np.sin(phase)]) if period else readings[None, :, present]
    parts = parts - parts.mean(axis=2, keepdims=True)
    starts = 1 + np.flatnonzero(np.diff(np.cumsum(np.isnan(t))[present]))
    times = np.split(t[present], starts)
    waits = np.concatenate([np.diff(run) for run in times])
    waits = waits[waits > 0]
    step = max(np.median(waits), waits.mean() / _MOST_SLOTS) if len(waits) else 1.0
    runs = [
        _on_grid(values, np.rint((run - run[0]) / step).astype(int))
        for values, run in zip(np.split(parts, starts, axis=2), times, strict=True)
    ]
    return _correlation(runs, step), _spectrum(runs, step)


def _on_grid(values: Array, slots: Array) -> tuple[Array, Array]:
    """The first value in each slot, with straight lines across those that are empty; and which
    slots have a value."""
    slots, first = np.unique(slots, return_index=True)
    filled = np.zeros(slots[-1] + 1, dtype=bool)
    filled[slots] = True
    place = np.interp(np.arange(len(filled)), slots, np.arange(len(slots)))
    before, share = place.astype(int), place % 1
    after = (before + 1).clip(max=len(slots) - 1)
    return values[..., first[before]] * (1 - share) + values[..., first[after]] * share, filled


def _correlation(runs: list[tuple[Array, Array]], step: float) -> Curves:
    longest = max(len(filled) for _, filled in runs)
    lags = max(longest // 4, min(_FEWEST_LAGS, longest // 2 + 1))
    products, pairs = np.zeros((runs[0][0].shape[1], lags)), np.zeros(lags)
    for values, filled in runs:
        n = min(len(filled), lags)
        size = fft.next_fast_len(len(filled) + n, real=True)
        power = (np.abs(fft.rfft(values * filled, size)) ** 2).sum(axis=0)
        products[:, :n] += fft.irfft(power, size)[:, :n]
        pairs[:n] += fft.irfft(np.abs(fft.rfft(filled, size)) ** 2, size)[:n]
    with np.errstate(all="ignore"):
        covariance = np.where(pairs > 0.5, products / pairs, np.nan)
        rho = covariance / covariance[:, :1]
    slowest = np.fmax(np.abs(rho[0]), np.abs(np.median(rho, axis=0)))
    # An oscillation passes through 0 long before it has decayed, so look a while ahead.
    alive = np.cumsum(np.append(0, slowest > _DECAYED))
    lag = np.arange(lags)
    decayed = alive[(3 * lag + 1).clip(max=lags)] == alive[lag]
    shown = max(_DECAYS_SHOWN * decayed.argmax() if decayed.any() else lags, _FEWEST_LAGS)
    return Curves(lag[:shown] * step, rho[:, :shown])


def _spectrum(runs: list[tuple[Array, Array]], step: float) -> Curves:
    """Periodograms under Hann's window, averaged over trajectories and within bands."""
    longest = max(len(filled) for _, filled in runs)
    edges = np.geomspace(1.5 / max(longest, _FEWEST_POINTS), 0.5 + 1e-9, _BANDS + 1)
    sums, counts = np.zeros((1 + runs[0][0].shape[1], _BANDS)), np.zeros(_BANDS)
    for values, filled in runs:
        if (n := len(filled)) < _FEWEST_POINTS:
            continue
        window = np.sin(np.pi * np.arange(n) / n) ** 2
        power = (np.abs(fft.rfft(values * window)) ** 2).sum(axis=0) * 2 * step / (window @ window)
        frequency = fft.rfftfreq(n)[2:]  # the window spreads the mean over the first two
        band = np.searchsorted(edges, frequency) - 1
        counts += np.bincount(band, minlength=_BANDS)
        sums += [np.bincount(band, row, _BANDS) for row in (frequency / step, *power[:, 2:])]
    means = sums[:, counts > 0] / counts[counts > 0]
    return Curves(means[0], means[1:])
