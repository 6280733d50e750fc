"""R-hat and the effective sample size of Vehtari et al., Bayesian Analysis 16, 667 (2021).

These are ArviZ's numbers. To import ArviZ for them would double the time to a first posterior.
Draws have the shape (chain, draw).
"""

import numpy as np
from scipy import fft, special

from bayes_langevin._types import Array

_TAILS = (0.05, 0.95)


def r_hat(draws: Array) -> float:
    """The larger of the split R-hats of the ranks, and of the ranks about the median."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves))
    ratios = []
    for scores in map(_normal_scores, (halves, folded)):
        within, pooled = _variances(scores)
        ratios.append(np.sqrt(pooled / within))
    return float(np.max(ratios))


def bulk_ess(draws: Array) -> float:
    return float(_ess(_normal_scores(_halves(draws))))


def tail_ess(draws: Array, tails: tuple[float, float] = _TAILS) -> float:
    """The smaller of the effective sample sizes for these two quantiles."""
    halves = _halves(draws)
    return float(np.min([_ess(1.0 * (halves <= end)) for end in np.quantile(draws, tails)]))


def least_ess(draws: Array) -> float:
    return float(np.min([bulk_ess(draws), tail_ess(draws)]))


def _halves(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    """The normal quantile of each rank, with Blom's offsets. Equal draws share their mean rank."""
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape)


def _variances(draws: Array) -> tuple[float, float]:
    """Within the chains, and over all of them."""
    n = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    return within, within * (n - 1) / n + draws.mean(axis=1).var(ddof=1)


def _ess(draws: Array) -> float:
    """By Geyer's initial monotone sequence: pairs of autocorrelations, while they are > 0."""
    n = draws.shape[1]
    within, pooled = _variances(draws)
    if not pooled > 0:
        return draws.size if pooled == 0 else np.nan
    padded = fft.next_fast_len(2 * n)
    power = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded)) ** 2
    covariance = fft.irfft(power.mean(axis=0), padded)[:n] / n
    correlation = np.append(1.0, 1 - (within - covariance[1:]) / pooled)
    pairs = correlation[: 2 * max((n - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(correlation[2 * last], 0)
    return draws.size / max(time, 1 / np.log10(draws.size))
