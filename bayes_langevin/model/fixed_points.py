"""Zeros of a one-dimensional drift."""

from functools import partial

import numpy as np
from scipy import optimize

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive
from bayes_langevin.model.equation import Equation

_NODES = 1025  # of the grid: two zeros within a thousandth of the range may be missed
_BATCH = 64  # parameter vectors, whose grids together stay in the cache


def curves(
    equation: Equation, x: Array, theta: Array, drive: Drive | float = 0.0
) -> tuple[Array, Array]:
    """D1 and D2 (k, n) of a one-dimensional equation at the places x (n,)."""
    drift, diffusion = equation.evaluate(x[:, None], drive, theta)
    return drift[..., 0], diffusion[..., 0, 0]


def zeros_of_drift(
    equation: Equation, theta: Array, low: float, high: float, drive: Drive | float = 0.0
) -> list[Array]:
    """For each parameter vector, the zeros between `low` and `high` with the slope at each: (z, 2).

    A parabola through the three nearest points of a fine grid places each, and two steps of
    Newton's method take it to round-off.
    """
    x = np.linspace(low, high, _NODES)
    batches = np.split(theta, range(_BATCH, len(theta), _BATCH))
    return [zeros for batch in batches for zeros in _zeros_on(equation, batch, x, drive)]


def _zeros_on(equation: Equation, theta: Array, x: Array, drive: Drive | float) -> list[Array]:
    h, drift = x[1] - x[0], curves(equation, x, theta, drive)[0]
    with np.errstate(all="ignore"):
        k, i = np.nonzero(np.diff(drift > 0) & np.isfinite(np.diff(drift)))
        share = drift[k, i] / (drift[k, i] - drift[k, i + 1])
        j = np.clip(i + np.rint(share).astype(int), 1, len(x) - 2)
        left, middle, right = drift[k, j - 1], drift[k, j], drift[k, j + 1]
        first, second = (right - left) / 2, right - 2 * middle + left
        u = i + share - j
        u -= np.clip((middle + first * u + second * u * u / 2) / (first + second * u), -0.5, 0.5)
        slope = (first + second * u) / h
        # At a pole the sign changes too, but the drift grows toward it.
        beside = np.abs(drift[k, (i - 1).clip(0)]) + np.abs(drift[k, (i + 2).clip(max=len(x) - 1)])
        real = np.isfinite(slope) & (np.abs(drift[k, i + 1] - drift[k, i]) <= 1.5 * beside)
        k, place, slope = k[real], (x[j] + h * u)[real], slope[real]
        for _ in range(2 if real.any() else 0):
            move = curves(equation, place, theta, drive)[0][k, np.arange(len(k))] / slope
            place = np.where(np.abs(move) < h / 2, place - move, place)
    place[np.abs(place) < 1e-12 * np.ptp(x)] = 0.0
    return np.split(np.column_stack([place, slope]), np.searchsorted(k, range(1, len(theta))))


def stable_points(equation: Equation, theta: Array, drive: Drive | float = 0.0) -> list[float]:
    """The few nearest to 0 at which there is noise, the nearest first, and of two as near the
    positive one. The units of the variable are unknown, so 60 decades are searched."""

    def at(x: Array | float) -> Array:
        return np.array(curves(equation, np.ravel(x), theta[None], drive))[:, 0]

    (low, high), sizes = equation.domain, 10.0 ** np.arange(-30, 30, 0.02)
    even = np.linspace(low, high, 999) if np.isfinite(high - low) else np.zeros(0)
    x = np.concatenate([sizes, -sizes, even])
    x = np.unique(x[(x > low) & (x < high)])
    drift = at(x)[0]
    falls = np.flatnonzero((drift[:-1] > 0) & (drift[1:] <= 0))
    root = partial(optimize.brentq, lambda v: at(v)[0].item(), xtol=1e-300, rtol=1e-12, disp=False)
    zeros = [root(x[i], x[i + 1]) for i in falls[np.argsort(np.abs(x[falls]))][:5]]
    noisy = [v for v in zeros if at(v)[1].item() > 0]
    return sorted(noisy, key=lambda v: abs(v) * (1 - 1e-6 * np.sign(v)))


def nearest_like(zeros: Array, place: float, stable: bool) -> Array:
    """The (place, slope) of the nearest zero of the same stability, or NaN."""
    alike = zeros[(zeros[:, 1] < 0) == stable]
    return alike[np.abs(alike[:, 0] - place).argmin()] if len(alike) else np.full(2, np.nan)
