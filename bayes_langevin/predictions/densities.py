"""The forecast of one variable without paths, from its Fokker-Planck equation.

    ∂p/∂t = -∂(D1 p)/∂x + ∂²(D2 p)/∂x²

Central differences of high order make that a matrix (the method of lines), whose exponential
takes a step of any length. Nothing may leave the grid, and a finer, wider grid must agree. So a
wall, a kink, or paths that diverge leave the forecast to the simulation.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import interpolate, linalg, special
from threadpoolctl import threadpool_limits

from bayes_langevin._types import Array
from bayes_langevin.data.sums.pairs import interpolation
from bayes_langevin.model.fixed_points import curves
from bayes_langevin.predictions.ensemble import Ensemble, EnsembleSummary
from bayes_langevin.progress import announce

_GRIDS = ((64, 0.2), (96, 0.3), (144, 0.5), (216, 0.8), (324, 1.2))
"""The nodes, and the margin on either side as a share of the range of the data."""

_PRODUCTS = 30  # of matrices, in an exponential and its powers
_AT_ONCE = 3  # multiplications in one operation, with the coarser grid and a margin for failure
_EVERY = 50  # one in so many parameter vectors tries a grid first, so a failure costs little
_NEIGHBOURS = 6  # on either side of a node, which makes the differences of order 12
_DEGREE = 7  # of the spline through the nodes, whose integral gives the quantiles
_FINER = 16  # points between two nodes, so that this integral is straight between them
_MOST_LOST = 1e-5  # of the probability: a tenth of one simulated path
_TOLERANCE = 2e-3  # standard deviations, for the coarser grid; 10,000 paths err by 0.027


def solved(
    ensemble: Ensemble, t: Array, shares: Sequence[float], seen: Array, work: float
) -> EnsembleSummary | None:
    """As `Ensemble.summarise`, or None if that must do it, or does it in less than this `work`.

    `seen` has the extremes of the data. The times must be even, but for the last.
    """
    equation, steps = ensemble.equation, np.diff(t)
    is_plain = not (equation.is_driven or equation.jumps or ensemble.circles)
    if not (equation.dimension == 1 and is_plain and equation.has_ideal_sensor):
        return None
    seen, grids = np.append(seen, ensemble.x0), []
    for count, margin in _GRIDS:
        if len(ensemble.theta) * count**2 * (len(steps) + _PRODUCTS * count) < _AT_ONCE * work:
            ends = seen.min() - margin * np.ptp(seen), seen.max() + margin * np.ptp(seen)
            low, high = np.clip(ends, *equation.domain)
            grids.append(np.linspace(low, high, count))
    trial = replace(ensemble, theta=ensemble.theta[::_EVERY], x0=ensemble.x0[::_EVERY])
    for pair in pairwise(grids):
        announce(f"Solving the Fokker-Planck equation on {len(pair[1])} points")
        if _agreed(trial, pair, steps, shares) and (
            found := _agreed(ensemble, pair, steps, shares)
        ):
            return found
    return None


def _agreed(
    ensemble: Ensemble, grids: tuple[Array, Array], steps: Array, shares: Sequence[float]
) -> EnsembleSummary | None:
    """The result on the second grid, if that on the first is the same."""
    found = []
    for x in grids:
        # For matrices this small, the threads of BLAS take five times as long as one does.
        with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
            masses = _masses(ensemble, x, steps)
        if masses is None:
            return None
        mean = masses @ x
        found.append(np.vstack([mean, _quantiles(x, masses, shares)]))
        variance = (masses * (x - mean[:, None]) ** 2).sum(axis=1)
    if not ((found[1] - found[0]) ** 2 < _TOLERANCE**2 * variance).all():
        return None
    zeros = np.zeros((len(steps), 1))
    return EnsembleSummary(mean[:, None], zeros, found[1][1:, :, None], zeros[:, 0])


def _masses(ensemble: Ensemble, x: Array, steps: Array) -> Array | None:
    """The probability (steps, nodes) of each node, as a mean over the parameter vectors."""
    slope, curvature = _differences(len(x), x[1] - x[0])
    total = np.zeros((len(steps), len(x)))
    drifts, diffusions = curves(ensemble.equation, x, ensemble.theta)
    for drift, diffusion, x0 in zip(drifts, diffusions, ensemble.x0[..., 0], strict=True):
        generator = drift[:, None] * slope + diffusion[:, None] * curvature
        if not (np.isfinite(generator).all() and diffusion.min() >= 0):
            return None
        rows, power = interpolation(x, x0).mean(axis=0)[None], linalg.expm(steps[0] * generator)
        final = power if steps[-1] == steps[0] else linalg.expm(steps[-1] * generator)
        while len(rows) < len(steps):
            rows, power = np.vstack([rows, rows @ power]), power @ power
        rows = np.vstack([rows[1 : len(steps)], rows[len(steps) - 1] @ final])
        if not np.abs(rows.sum(axis=1) - 1).max() < _MOST_LOST:
            return None
        total += rows
    return total / total.sum(axis=1, keepdims=True)


def _differences(count: int, h: float) -> tuple[Array, Array]:
    """The matrices of the first and the second derivative (Fornberg, Math. Comp. 51, 699, 1988)."""
    k, m = np.arange(1, count), _NEIGHBOURS
    weights = (-1.0) ** (k + 1) * special.comb(2 * m, m + k) / special.comb(2 * m, m)
    first, second = np.append(0, weights / k), 2 * weights / k**2
    second = np.append(-2 * second.sum(), second)
    return linalg.toeplitz(-first, first) / h, linalg.toeplitz(second) / h**2


def _quantiles(x: Array, masses: Array, shares: Sequence[float]) -> Array:
    """Shape (shares, steps)."""
    density = interpolate.make_interp_spline(x, masses / (x[1] - x[0]), _DEGREE, axis=1)
    fine = np.linspace(x[0], x[-1], _FINER * len(x))
    below = np.maximum.accumulate(density.antiderivative()(fine), axis=1)
    return np.transpose([np.interp(shares, row, fine) for row in below])
