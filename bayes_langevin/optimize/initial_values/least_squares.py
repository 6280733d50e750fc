"""The parameters that enter linearly, by least squares on the Kramers-Moyal coefficients.

The mean of Δx/τ estimates D1, and the scatter about it D2. Many candidates are solved at once, so
every array has the axes (candidate, row, variable), and then one of terms if it has four.
"""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.identifiability import RESOLVED
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.optimize.scoring import scatter

_ROWS_AND_VARIABLES = (1, 2)
_NEIGHBOURS = 5  # to each side of a row: a tenth of them all, so D2 is steady and still local


@dataclass(frozen=True)
class LinearForm:
    """A curve that is `fixed` + Σ coefficient·term, with bounds on the coefficients."""

    fixed: Array
    terms: Array
    lower: Array
    upper: Array

    @staticmethod
    def of(derivatives: Array, chosen: list[int], lower: Array, upper: Array) -> "LinearForm":
        """From a curve and its derivatives, taken where the chosen parameters are zero."""
        value, slopes = derivatives[..., 0], derivatives[..., 1:]
        return LinearForm(value, slopes[..., chosen], lower[chosen], upper[chosen])

    @property
    def n_terms(self) -> int:
        return self.terms.shape[-1]

    def curve(self, coefficients: Array) -> Array:
        """For coefficients with the axes (candidate, term)."""
        return self.fixed + (self.terms @ coefficients[:, None, :, None])[..., 0]

    def bounded(self, coefficients: Array) -> Array:
        return coefficients.clip(self.lower, self.upper)

    def fitted_to(self, target: Array, weight: Array) -> Array:
        """Weighted least squares, without the bounds. NaN for a candidate that is not finite."""
        n_candidates = len(self.fixed)
        if not self.n_terms:
            return np.zeros((n_candidates, 0))
        root = np.sqrt(weight)
        design = (self.terms * root[..., None]).reshape(n_candidates, -1, self.n_terms)
        wanted = ((target - self.fixed) * root).reshape(n_candidates, -1, 1)
        norms = np.linalg.norm(design, axis=1, keepdims=True)
        usable = np.isfinite(norms).all(axis=(1, 2)) & np.isfinite(wanted).all(axis=(1, 2))
        norms[norms == 0] = 1.0
        inverse = np.linalg.pinv(design[usable] / norms[usable], rcond=RESOLVED)
        coefficients = np.full((n_candidates, self.n_terms), np.nan)
        coefficients[usable] = (inverse @ wanted[usable])[..., 0] / norms[usable, 0]
        return coefficients


def diagonal(matrices: Array) -> Array:
    """Of a matrix over the variables, the entry for each variable."""
    return np.einsum("crvv...->crv...", matrices)


def first_diffusion(rows: Rows) -> Array:
    """D2 before any fit, from the size of the steps: around each row if they are sorted by x."""
    sums = diagonal(rows.square[None] / 2)
    overall = sums.sum(axis=1, keepdims=True) / rows.count.sum()
    if rows.x.shape[1] > 1 or rows.t.any():
        return np.broadcast_to(overall, sums.shape)

    def pooled(column: Array) -> Array:
        return np.convolve(column, np.ones(2 * _NEIGHBOURS + 1))[_NEIGHBOURS:-_NEIGHBOURS]

    local = (pooled(sums.ravel()) / pooled(rows.count)).reshape(sums.shape)
    return np.where(local > 0, local, overall)


def fit_drift(drift: LinearForm, rows: Rows, diffusion: Array) -> tuple[Array, Array]:
    """The coefficients, and the D2 that the scatter of the steps about that drift shows."""
    time = rows.time[:, None]
    coefficients = drift.bounded(drift.fitted_to(rows.shift / time, time / diffusion))
    return coefficients, diagonal(scatter(rows, drift.curve(coefficients)))


def fit_noise(
    noise: LinearForm, is_sigma: bool, rows: Rows, seen: Array, expected: Array
) -> list[tuple[Array, Array]]:
    """Ways to match the D2 that is `seen`, each as coefficients with the D2 that they give.

    Least squares, weighted by the `expected` D2, can go negative somewhere. So a cruder way
    follows that cannot.
    """

    def as_written(diffusion: Array) -> Array:
        return np.sqrt(2 * np.abs(diffusion)) if is_sigma else np.abs(diffusion)

    def diffusion_of(coefficients: Array) -> Array:
        return noise.curve(coefficients) ** 2 / 2 if is_sigma else noise.curve(coefficients)

    count = rows.count[:, None]
    typical = as_written(expected)
    has_fixed_part = noise.fixed.any(axis=_ROWS_AND_VARIABLES)
    ways = [noise.fitted_to(as_written(seen), count / typical**2)]
    if noise.n_terms > 1 or (noise.n_terms and has_fixed_part.any()):
        ways.append(_surely_positive(noise.terms, typical))
    results = []
    for coefficients in ways:
        # With no fixed part, one factor on all the coefficients makes seen/D2 average 1.
        ratios = seen / diffusion_of(coefficients) * count
        excess = ratios.sum(axis=_ROWS_AND_VARIABLES) / count.sum() / rows.x.shape[1]
        factor = np.where(has_fixed_part, 1.0, np.sqrt(excess) if is_sigma else excess)
        scaled = noise.bounded(coefficients * factor[:, None])
        results.append((scaled, diffusion_of(scaled)))
    return results


def _surely_positive(terms: Array, typical: Array) -> Array:
    """Each term that keeps one sign, made positive and of the typical size. The rest are 0."""
    positive = (terms >= 0).all(axis=_ROWS_AND_VARIABLES)
    negative = (terms <= 0).all(axis=_ROWS_AND_VARIABLES)
    sign = positive.astype(float) - negative
    size = (np.abs(terms) / typical[..., None]).max(axis=_ROWS_AND_VARIABLES)
    return np.where(sign != 0, sign / size, 0.0)
