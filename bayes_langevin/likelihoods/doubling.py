"""The propagator's integrals for a vector state, by scaling and squaring, and their gradient.

A step has the mean `mean`·(1, y). Its first column is the offset, and the rest are E - 1, with
E = exp(Jτ). For a short step, mean and covariance Σ are Taylor series, whose terms all step lengths
share. A longer one is a short one doubled again and again:

    mean(2h) = mean(h) + E·mean(h),    Σ(2h) = Σ(h) + E·Σ(h)·Eᵀ.

Nothing here grows that does not grow in the process, as exp(-Jτ) does in the block matrix of
Van Loan (1978), so stiff equations and long steps keep their digits. D2 may be singular.
"""

import math

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import inlined, loop

_SHORT = 0.25  # the most that the norm of J·h may be
_TERMS = 14  # the first term that is left out of Σ is then below 0.5¹⁴/15!, or 5e-17


@loop
def step_moments(affine: Array, noise: Array, tau: Array) -> tuple[Array, Array]:
    """Mean (u, d, 1 + d) and covariance (u, d, d) for the step lengths (u,).

    `affine` and `noise` are those of `exact.linear_system`. If the drift is not finite, all is NaN.
    """
    d = len(noise)
    means = np.full((len(tau), d, 1 + d), np.nan)
    covariances = np.full((len(tau), d, d), np.nan)
    unit = _short_step(affine, tau)
    if unit > 0:
        mean_terms, spread_terms = _taylor_terms(affine, noise, unit)
        mean, spread, product = _stages(d, tau.max() / unit)
        for k in range(len(tau)):
            last = _double_up(mean_terms, spread_terms, tau[k] / unit, mean, spread, product)
            for i in range(d):
                for j in range(1 + d):
                    means[k, i, j] = mean[last, i, j]
                for j in range(d):
                    covariances[k, i, j] = spread[last, i, j]
    return means, covariances


@loop
def pull_back_moments(
    affine: Array, noise: Array, tau: Array, by_means: Array, by_covariances: Array
) -> tuple[Array, Array]:
    """The adjoint of `step_moments`: from derivatives by its results to those by its arguments.

    The derivatives by the covariances must be symmetric.
    """
    d = len(noise)
    unit = _short_step(affine, tau)
    mean_terms, spread_terms = _taylor_terms(affine, noise, unit)
    by_mean_terms, by_spread_terms = np.zeros(mean_terms.shape), np.zeros(spread_terms.shape)
    mean, spread, product = _stages(d, tau.max() / unit)
    by_mean, by_spread = np.empty((d, 1 + d)), np.empty((d, d))
    work = np.empty((2, d, 1 + d))
    for k in range(len(tau)):
        last = _double_up(mean_terms, spread_terms, tau[k] / unit, mean, spread, product)
        for i in range(d):
            for j in range(1 + d):
                by_mean[i, j] = by_means[k, i, j]
            for j in range(d):
                by_spread[i, j] = by_covariances[k, i, j]
        for stage in range(last - 1, -1, -1):
            _pull_back_doubling(mean, product, stage, by_mean, by_spread, work)
        power = share = math.ldexp(tau[k] / unit, -last)
        for n in range(_TERMS):
            for i in range(d):
                for j in range(1 + d):
                    by_mean_terms[n, i, j] += power * by_mean[i, j]
                for j in range(d):
                    by_spread_terms[n, i, j] += power * by_spread[i, j]
            power *= share
    return _pull_back_taylor(affine, unit, mean_terms, spread_terms, by_mean_terms, by_spread_terms)


@loop
def _short_step(affine: Array, tau: Array) -> float:
    """The longest step for which the series is used, or 0 if the drift is not finite."""
    squares = 0.0
    for i in range(len(affine)):
        for j in range(len(affine)):
            squares += affine[i, 1 + j] ** 2
    return min(_SHORT / np.sqrt(squares), tau.max()) if np.isfinite(squares) else 0.0


@loop
def _taylor_terms(affine: Array, noise: Array, unit: float) -> tuple[Array, Array]:
    """The coefficients of (h/unit)¹, (h/unit)², ... in the mean and in the covariance."""
    d = len(noise)
    mean, spread = np.zeros((_TERMS, d, 1 + d)), np.zeros((_TERMS, d, d))
    for i in range(d):
        for j in range(1 + d):
            mean[0, i, j] = affine[i, j] * unit
        for j in range(d):
            spread[0, i, j] = noise[i, j] * unit
    for n in range(1, _TERMS):
        for i in range(d):
            for k in range(d):
                rate = affine[i, 1 + k] * unit / (n + 1)
                for j in range(1 + d):
                    mean[n, i, j] += rate * mean[n - 1, k, j]
                for j in range(d):  # J·Σ and its transpose
                    spread[n, i, j] += rate * spread[n - 1, k, j]
                    spread[n, j, i] += rate * spread[n - 1, k, j]
    return mean, spread


@loop
def _pull_back_taylor(
    affine: Array, unit: float, mean: Array, spread: Array, by_mean: Array, by_spread: Array
) -> tuple[Array, Array]:
    """The adjoint of `_taylor_terms`."""
    d = len(affine)
    by_affine, by_noise = np.zeros((d, 1 + d)), np.zeros((d, d))
    for n in range(_TERMS - 1, 0, -1):
        for i in range(d):
            for k in range(d):
                rate = affine[i, 1 + k] * unit / (n + 1)
                by_rate = 0.0
                for j in range(1 + d):
                    by_rate += by_mean[n, i, j] * mean[n - 1, k, j]
                    by_mean[n - 1, k, j] += rate * by_mean[n, i, j]
                for j in range(d):
                    both = by_spread[n, i, j] + by_spread[n, j, i]
                    by_rate += both * spread[n - 1, k, j]
                    by_spread[n - 1, k, j] += rate * both
                by_affine[i, 1 + k] += by_rate * unit / (n + 1)
    for i in range(d):
        for j in range(1 + d):
            by_affine[i, j] += by_mean[0, i, j] * unit
        for j in range(d):
            by_noise[i, j] = (by_spread[0, i, j] + by_spread[0, j, i]) / 2 * unit
    return by_affine, by_noise


@inlined
def _doublings(length: float) -> int:
    """How often a step of this many units must be halved to be short."""
    return math.frexp(length)[1] if length > 1 else 0


@loop
def _stages(d: int, longest: float) -> tuple[Array, Array, Array]:
    """Room for the mean, for Σ and for E·Σ before and after each doubling."""
    n = 1 + _doublings(longest)
    return np.empty((n, d, 1 + d)), np.empty((n, d, d)), np.empty((n, d, d))


@loop
def _double_up(
    mean_terms: Array,
    spread_terms: Array,
    length: float,
    mean: Array,
    spread: Array,
    product: Array,
) -> int:
    """Fill the stages from a short step to one of `length` units, and give the last one's index."""
    d = mean.shape[1]
    last = _doublings(length)
    share = math.ldexp(length, -last)
    for i in range(d):
        for j in range(1 + d):
            mean[0, i, j] = _polynomial(mean_terms, i, j, share)
        for j in range(i + 1):
            spread[0, i, j] = spread[0, j, i] = _polynomial(spread_terms, i, j, share)
    for now in range(last):
        for i in range(d):
            for j in range(1 + d):
                total = 2 * mean[now, i, j]
                for k in range(d):
                    total += mean[now, i, 1 + k] * mean[now, k, j]
                mean[now + 1, i, j] = total
            for j in range(d):
                total = spread[now, i, j]
                for k in range(d):
                    total += mean[now, i, 1 + k] * spread[now, k, j]
                product[now, i, j] = total
            for j in range(i + 1):
                total = spread[now, i, j] + product[now, i, j]
                for k in range(d):
                    total += product[now, i, k] * mean[now, j, 1 + k]
                spread[now + 1, i, j] = spread[now + 1, j, i] = total
    return last


@inlined
def _polynomial(terms: Array, i: int, j: int, share: float) -> float:
    total = 0.0
    for n in range(_TERMS):
        total = (total + terms[_TERMS - 1 - n, i, j]) * share
    return total


@loop
def _pull_back_doubling(
    mean: Array, product: Array, now: int, by_mean: Array, by_spread: Array, work: Array
) -> None:
    """The adjoint of one doubling, in place: from the stage after `now` to `now`."""
    d = len(by_spread)
    for i in range(d):
        for j in range(1 + d):  # by the mean as the factor on the right, and as the summand
            total = 2 * by_mean[i, j]
            for k in range(d):
                total += mean[now, k, 1 + i] * by_mean[k, j]
            work[0, i, j] = total
        for j in range(d):  # by E
            total = 0.0
            for k in range(1 + d):
                total += by_mean[i, k] * mean[now, j, k]
            for k in range(d):
                total += 2 * by_spread[i, k] * product[now, k, j]
            work[0, i, 1 + j] += total
        for j in range(d):  # Eᵀ times the derivative by Σ
            total = by_spread[i, j]
            for k in range(d):
                total += mean[now, k, 1 + i] * by_spread[k, j]
            work[1, i, j] = total
    for i in range(d):
        for j in range(1 + d):
            by_mean[i, j] = work[0, i, j]
        for j in range(d):
            total = work[1, i, j]
            for k in range(d):
                total += work[1, i, k] * mean[now, k, 1 + j]
            by_spread[i, j] += total
