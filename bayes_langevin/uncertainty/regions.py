"""The joint region of section III: all parameter vectors with L ≥ L̂ + R."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, check_level, check_seed, unknown, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.optimize.newton import Surface, directions_holding, quasi_newton
from bayes_langevin.uncertainty import rays
from bayes_langevin.uncertainty.intervals import check_offset
from bayes_langevin.uncertainty.slices import wilks_offset


@dataclass(frozen=True, eq=False)
class Region:
    """A joint region of all the parameters. Made by `region`.

    Attributes
    ----------
    offset : float
        R: the region holds every point within the bounds where L ≥ L̂ + R.
    nu : float
        Its share of the integral of the likelihood, whatever priors the model has.
    nu_error : float
        The standard error of a sampled `nu`, or the change in the last refinement of a quadrature.
    method : {"quadrature", "sampling"}
    """

    offset: float
    nu: float
    nu_error: float
    method: str
    _result: Result = field(repr=False)

    def contains(self, parameters: Mapping[str, float]) -> bool:
        """Whether a value for every parameter lies in the region."""
        maximum, theta = self._result.maximum, self._result.model.vector(parameters)
        if ((theta < maximum.lower) | (theta > maximum.upper)).any():
            return False
        return bool(maximum.objective.values(theta[None])[0] >= maximum.value + self.offset)

    def outline(self, first: str, second: str, others: str = "maximised") -> pd.DataFrame:
        """Points on the region's edge in the plane of two parameters, as a closed curve.

        With `others` "maximised" it is the shadow of the whole region; with "held", its cut
        through the estimate.
        """
        model, maximum = self._result.model, self._result.maximum
        pair = [model.index(name) for name in (first, second)]
        if others not in ("maximised", "held"):
            raise unknown("choice of others", others, ("maximised", "held"))
        if first == second:
            raise InputError("An outline needs two different parameters.")
        surface, centre, basis = maximum.surface()
        shown = np.isin(range(len(centre)), pair)
        inner = directions_holding(basis, shown)
        if others == "held":
            plane = np.where(shown[:, None], basis @ directions_holding(basis, ~shown), 0.0)
            free = np.zeros((len(centre), 0))
        else:
            plane = basis @ np.linalg.qr(basis[pair].T)[0]
            free = np.where(shown[:, None], 0.0, basis @ inner)
        angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
        steps = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane.T
        edge = [_edge(surface, centre, step, shown, free, self.offset) for step in steps]
        points = surface.outward(np.array([*edge, edge[0]]))
        return pd.DataFrame(points[:, pair], columns=[first, second])


def _edge(
    surface: Surface, centre: Array, step: Array, shown: np.ndarray, free: Array, offset: float
) -> Array:
    top, target = surface.value(centre), np.sqrt(-offset)

    def point(radius: float) -> Array:
        return (centre + radius * step).clip(surface.lower, surface.upper)

    def excess(radius: float) -> float:
        value = surface.value(point(radius))
        if free.size and np.isfinite(value):
            value = quasi_newton(surface, point(radius), free).value
        return float(np.sqrt(np.clip(top - value, 0, 4 * target**2)) - target)

    with np.errstate(all="ignore"):
        room = (np.where(step > 0, surface.upper, surface.lower) - centre) / step
    reach = room[shown & (step != 0)].min()
    inner, outer = 0.0, min(1.6 * target, reach)
    while excess(outer) < 0:
        if outer == reach:
            return point(reach)
        inner, outer = outer, min(2 * outer, reach)
    return point(brentq(excess, inner, outer, xtol=1e-4))


def region(
    fit: Fit,
    level: float | None = None,
    *,
    kind: str = "calibrated",
    offset: float | None = None,
    seed: int = 0,
) -> Region:
    """The joint region of all the parameters (the paper's BpCR), with its ν.

    Parameters
    ----------
    fit : Fit
    level : float, optional
        0.95 by default.
    kind : {"calibrated", "wilks"}
        R is iterated until ν is the level, or taken from χ² with one degree of freedom for each
        parameter.
    offset : float, optional
        A negative R in place of `level`.
    seed : int
        For the sampling estimate of ν, which is used for more than three parameters.

    Returns
    -------
    Region
    """
    result = result_of(fit)
    if kind not in ("calibrated", "wilks"):
        raise unknown("kind of region", kind, ("calibrated", "wilks"))
    if offset is not None and level is not None:
        raise InputError("Give either level or offset.")
    level = check_level(0.95 if level is None else level)
    maximum, m = result.maximum, len(fit.model.parameters)
    fixed = (
        check_offset(offset)
        if offset is not None
        else wilks_offset(level, m)
        if kind == "wilks"
        else None
    )
    costly, random = maximum.objective.likelihood.is_costly, np.random.default_rng(check_seed(seed))
    nodes, parts = 16 if costly else 32, []
    for refinement in range(2 if costly else 7):
        if m <= 3:
            parts.append(
                rays.integrate(maximum, *rays.sphere_rule(m, refinement), nodes + 16 * refinement)
            )
            whole = parts[-1]
        else:
            for _ in range(max(len(parts), 8)):
                parts.append(
                    rays.integrate(
                        maximum, *rays.sphere_sample(m, 2 * m if costly else 40, random), nodes
                    )
                )
            whole = rays.Distribution.pooled(parts)
        used = whole.offset_for(level) if fixed is None else fixed
        nu = whole.nu(used)
        if m <= 3:
            error = abs(nu - parts[-2].nu(used)) if refinement else np.inf
        else:  # the standard error of a ratio of means
            misses = [(part.nu(used) - nu) * part.mass[-1] / whole.mass[-1] for part in parts]
            error = float(np.std(misses, ddof=1) * np.sqrt(len(parts)))
        if error < (1e-4 if m <= 3 else 5e-4):
            break
    if error > 0.005:
        warn(
            f"ν of the joint region is uncertain by {error:.3f} (threshold 0.005): the likelihood "
            "is far from Gaussian. Narrow the bounds, or use the posterior."
        )
    return Region(used, nu, error, "quadrature" if m <= 3 else "sampling", result)
