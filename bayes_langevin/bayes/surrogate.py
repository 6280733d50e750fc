"""A polynomial surrogate of a costly log posterior, and the Metropolis step that corrects it.

In whitened coordinates a log posterior is -z²/2 plus a small, smooth rest, which a polynomial
follows. NUTS runs on that at next to no cost, and its draws are the proposals of an independence
sampler (Tierney, Ann. Statist. 22, 1701, 1994) on the true density. So a draw costs one value in
place of some four gradients, and an error of the polynomial costs rejections, not accuracy.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array
from bayes_langevin.backend.gradient import GradientProgram, with_gradient

THINNING = 5
"""Draws of NUTS for each proposal. Even their squares are then correlated by only about 0.02."""

REACHES = (10.0, 8.0, 6.5)
"""Standard errors at which the polynomial fades out. The first fits best, but leaves most room for
modes of the polynomial's own."""

_DEGREES = (5, 4, 3)  # the highest that is affordable is taken; a quadratic has no skew
_MOST_TERMS = 300  # so a cubic serves up to 10 parameters
_POINTS_A_TERM = 4  # with so many, the residuals show the error between the points too
_SPREAD = 1.4  # of those points, in standard errors, so that they reach into the tails
_TEMPERING = 0.25  # a residual counts as this power of the density: the tails less, but they do
_PILOT = 200  # draws, at which the true density shows whether all of them are worth its values
_MOST_RESIDUAL = 0.1  # in the log density, at which about a tenth of the proposals is rejected
_LEAST_ACCEPTED = 0.9  # which leaves 0.8 effective draws for each, as NUTS has in the tails
_MOST_WEIGHT = 3.0  # true density over surrogate: above it, a tail may be missing from the latter
_TAIL = 0.01  # the share of the draws that shows the way out: to 2.7 standard errors, if normal
_LEAST_FALLS = {2: 6.0, 3: 10.0}
"""Of the log density, at these multiples of that way. A second mode at the first then has under
0.3% of the mass, and a plateau at the second lies deeper than NUTS would go."""


def design(size: int, random: np.random.Generator) -> Array:
    """The points (n, size) that `fitted` needs. There are none if the parameters are too many."""
    return random.normal(0, _SPREAD, (_POINTS_A_TERM * len(_monomials(size)), size))


def _monomials(size: int) -> list[tuple[int, ...]]:
    """Each as the coordinates that it multiplies, where `size` stands for a factor 1."""
    degrees = [degree for degree in _DEGREES if math.comb(size + degree, degree) <= _MOST_TERMS]
    return list(combinations_with_replacement(range(size + 1), degrees[0])) if degrees else []


def fitted(points: Array, log_densities: Array, reach: float) -> GradientProgram | None:
    """By weighted least squares, or None if no polynomial comes close."""
    is_possible, size = np.isfinite(log_densities), points.shape[1]
    if is_possible.mean() < _LEAST_ACCEPTED:
        return None
    points, log_densities = points[is_possible], log_densities[is_possible]
    log_densities = log_densities - log_densities.max()
    monomials, weights = np.array(_monomials(size)), np.exp(_TEMPERING * log_densities)
    squares, padded = (points**2).sum(axis=1), np.column_stack([points, np.ones(len(points))])
    fading = np.exp(-((squares / reach**2) ** 2))
    terms = (weights * fading)[:, None] * padded[:, monomials].prod(axis=2)
    rest = weights * (log_densities + squares / 2)
    coefficients = np.linalg.lstsq(terms, rest)[0]
    if np.linalg.norm(terms @ coefficients - rest) > _MOST_RESIDUAL * np.linalg.norm(weights):
        return None

    z = pt.tensor("z", dtype="float64", shape=(size,))
    square, factors = (z * z).sum(), pt.concatenate([z, np.ones(1)])
    polynomial = pt.mul(*(factors[column] for column in monomials.T), coefficients).sum()
    return with_gradient(z, polynomial * pt.exp(-pt.sqr(square / reach**2)) - square / 2, {})


def stays_close(z: Array, claimed: Array, log_densities: Callable[[Array], Array]) -> bool:
    """Whether the surrogate's log densities at some of its draws (..., size) are nearly true."""
    some = slice(None, None, -(-claimed.size // _PILOT))
    errors = log_densities(z.reshape(claimed.size, -1)[some]) - claimed.ravel()[some]
    errors = errors[np.isfinite(errors)]  # beyond a wall, a draw is simply rejected
    return len(errors) > 0 and bool(errors.std() < 2 * _MOST_RESIDUAL)


def has_light_tails(z: Array, root: Array, log_densities: Callable[[Array], Array]) -> bool:
    """Whether the true density goes on falling beyond the draws (..., size), for each parameter.

    Proposals never reach a plateau or a second mode out there, so no rejection would tell of it.
    """
    z = z.reshape(-1, len(root))
    order, count = np.argsort(z @ root.T, axis=0), math.ceil(_TAIL * len(z))
    centre = z.mean(axis=0)
    ways = np.vstack([z[order[:count]].mean(axis=0), z[order[-count:]].mean(axis=0)]) - centre
    [top] = log_densities(centre[None])
    return all(
        (log_densities(centre + multiple * ways) < top - fall).all()
        for multiple, fall in _LEAST_FALLS.items()
    )


def accepted(log_weights: Array, random: np.random.Generator) -> Array | None:
    """Which proposal each chain holds after each step, or None if the surrogate proves too poor.

    `log_weights` (chain, proposal) are the true log density minus that of the surrogate.
    """
    with np.errstate(all="ignore"):
        weights = np.exp(log_weights - np.median(log_weights))
    held = np.zeros(weights.shape, dtype=np.int64)
    for chain, own, chances in zip(held, weights, random.random(weights.shape), strict=True):
        chain[0] = np.argmax(own > 0)  # so that no chain starts where the model is invalid
        for i in range(1, len(chain)):
            chain[i] = i if chances[i] * own[chain[i - 1]] < own[i] else chain[i - 1]
    moved = np.mean(np.diff(held) != 0)
    return held if moved >= _LEAST_ACCEPTED and weights.max() <= _MOST_WEIGHT else None
