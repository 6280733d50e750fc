"""Parameter vectors that the data allow, from which every band is made."""

import numpy as np
import xarray as xr

from bayes_langevin._types import Array
from bayes_langevin.bayes.sampling import draws_of
from bayes_langevin.diagnostics.adjustment import Adjustment
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.robust import robust_adjustment
from bayes_langevin.diagnostics.sandwich import sandwich_of
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError

DRAWS = 2000
"""From the curvature. Of a posterior, which is slower to make, half as many are taken."""


def plausible(
    result: Result,
    posterior: xr.DataTree | None,
    at_most: int | None = DRAWS,
) -> Array:
    """The estimate, then draws: from the posterior, or else from the curvature at the estimate.

    They are stretched to the robust spread if the verdict calls for it and the posterior lacks it.
    With None for `at_most`, a posterior gives all its draws.
    """
    maximum, adjustment = result.maximum, _adjustment(result)
    surface, centre, basis = maximum.surface()
    if posterior is None:
        z = np.random.default_rng(0).standard_normal(((at_most or DRAWS) // 2, len(centre)))
        u = centre + np.vstack([z, -z]) @ basis.T
    else:
        draws = draws_of(result, posterior, at_most and min(at_most, DRAWS // 2))
        if adjustment is None or posterior.posterior.attrs.get("robust"):
            return np.vstack([maximum.theta, draws])
        u = surface.inward(draws)
        centre = u.mean(axis=0)
    if adjustment is not None:
        unit = np.linalg.norm(basis, axis=1)  # parameters may differ by many decades
        matrix = adjustment.matrix * unit / unit[:, None]
        u = centre + np.linalg.solve(matrix, ((u - centre) / unit).T).T * unit
    inside = ((u >= surface.lower) & (u <= surface.upper)).all(axis=1)
    return np.vstack([maximum.theta, surface.outward(u[inside])])


def _adjustment(result: Result) -> Adjustment | None:
    """The stretch to the robust spread, if the verdict calls for it. Where no interval holds, it
    is made if the plain errors are clearly too small as well."""
    if (kind := verdict_of(result).kind) == "profile":
        return None
    try:
        sandwich = sandwich_of(result)
    except InputError:  # too few transitions, or none at hand
        return None
    if kind == "robust":
        return robust_adjustment(result)
    return Adjustment.of(result.maximum, sandwich) if sandwich.is_clearly_wider().any() else None


def band(values: Array, level: float) -> tuple[Array, Array, Array]:
    """The first row, and the equal-tailed interval of the other rows that are finite."""
    draws = values[1:][np.isfinite(values[1:]).all(axis=1)]
    if not len(draws):
        return values[0], *np.full((2, values.shape[1]), np.nan)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return values[0], lower, upper
