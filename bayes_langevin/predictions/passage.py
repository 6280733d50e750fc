"""The mean first-passage time of a fitted equation to a level, with its interval."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, check_level, check_number, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves
from bayes_langevin.model.inputs import InputValues
from bayes_langevin.predictions.caveats import check_start, pass_on_warnings
from bayes_langevin.predictions.crossing import Crossing, Grid, cross
from bayes_langevin.predictions.draws import plausible
from bayes_langevin.predictions.landscape import held_drive

_ACCURACY = 1e-5  # the change of the estimate at which the grid is fine enough
_FOR_DRAWS = 1e-2  # the same for the draws, which then take the estimate's correction
_MOST_HALVINGS = 9
_VALUES_AT_ONCE = 2**17  # draws × nodes, which stay in the cache
_NOTICEABLE = 1e-6  # the share of paths that must be left out before that is worth a warning
_VANISHED = 1e-20  # of D2 a cell away, at a place where it touches 0
_ASIDE = 1e-9  # of the way from start to end
_ZOOMS, _PLACES = 12, 65  # narrow a cell down to round-off


def passage_time(
    fit: Fit,
    start: float,
    end: float,
    posterior: xr.DataTree | None = None,
    *,
    level: float = 0.95,
    inputs: InputValues | None = None,
) -> pd.Series:
    """The mean time from the state `start` until the state first reaches `end`.

    The ends of the model's domain reflect. An angle may reach `end` either way round; if that is
    a whole turn or more away, the time is that to turn so far in either direction.

    Parameters
    ----------
    fit : Fit
        Of one variable, without jumps, and free of time.
    start, end : float
    posterior : xarray.DataTree, optional
        For the interval. Without it, the parameters are drawn from the curvature at the estimate.
        Either way their spread is the robust one if the verdict calls for it.
    level : float
    inputs : dict, optional
        For a model with inputs, the value at which each is held.

    Returns
    -------
    pandas.Series
        `estimate`, `lower` and `upper`, in the series' unit of time. The interval is that of the
        mean; single passages scatter far more. It is infinite if paths may wander off for good.

    Warns
    -----
    LangevinWarning
        If no interval of the fit holds, if the posterior came with a warning, if the estimate is
        infinite, if it leaves out rare paths that cross a barrier beyond the data, or if `start` or
        `end` lies far outside the data.
    """
    result, level = result_of(fit), check_level(level)
    start, end = check_number("start", start), check_number("end", end)
    equation = result.equation
    if equation.dimension > 1 or equation.depends_on_time or equation.jumps:
        raise InputError(
            "passage_time does not support a vector state, jumps, regimes, or a model that depends "
            "on t. Time the passages in bl.simulate(fit.model, fit.estimates, n, dt, x0=...)."
        )
    drive = held_drive(result, "passage_time", inputs)
    theta = plausible(result, posterior)
    passage = passage_of(result, theta, drive, start, end, level)
    pass_on_warnings(result, posterior, "The passage time")
    check_start(result, "The passage time", np.array([[start], [end]]))
    for message in passage.warnings:
        warn(message)
    return pd.Series(
        {"estimate": passage.estimate, "lower": passage.lower, "upper": passage.upper},
        name="passage_time",
    )


@dataclass(frozen=True)
class Passage:
    estimate: float
    lower: float
    upper: float
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Heading:
    """The equation along y = sign·x, so that the end lies at the larger y."""

    equation: Equation
    drive: Drive
    sign: float

    def curves(self, theta: Array, y: Array) -> tuple[Array, Array]:
        drift, diffusion = curves(self.equation, self.sign * y, theta, self.drive)
        return self.sign * drift, diffusion

    def cross(self, theta: Array, grid: Grid) -> Crossing:
        return cross(lambda y: self.curves(theta, y), grid)


def passage_of(
    result: Result, theta: Array, drive: Drive, start: float, end: float, level: float
) -> Passage:
    """For the estimate and the draws in `theta`, as `plausible` gives them."""
    low, high = result.equation.domain
    for name, place in (("start", start), ("end", end)):
        if not low <= place <= high:
            raise InputError(f"{name} must lie in the model's domain, {low:g} to {high:g}.")
    if start == end:
        return Passage(0.0, 0.0, 0.0)
    heading = _Heading(result.equation, drive, math.copysign(1, end - start))
    grids = [_first_grid(result, heading, theta[:1], heading.sign * start, heading.sign * end)]
    found = [heading.cross(theta[:1], grids[0])]
    for _ in range(_MOST_HALVINGS):
        grids.append(grids[-1].refined())
        found.append(heading.cross(theta[:1], grids[-1]))
        if math.isclose(found[-1].time[0], found[-2].time[0], rel_tol=_ACCURACY):
            break
    estimate = float(found[-1].time[0])
    grid, rough = next(
        (grid, crossing.time[0])
        for grid, crossing in zip(grids, found, strict=True)
        if math.isclose(crossing.time[0], estimate, rel_tol=_FOR_DRAWS)
    )
    size = max(_VALUES_AT_ONCE // len(grid.y), 1)
    batches = np.split(theta[1:], range(size, len(theta) - 1, size))
    times = np.concatenate([heading.cross(batch, grid).time for batch in batches])
    times *= estimate / rough if math.isfinite(estimate) else 1.0
    shares = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(times, shares, method="inverted_cdf")  # which can take infinities
    warnings = _warnings(found[-1], found[-2], heading.sign, start, end)
    return Passage(estimate, float(lower), float(upper), warnings)


def _first_grid(result: Result, heading: _Heading, theta: Array, start: float, end: float) -> Grid:
    """Along y. It goes back as far as the domain, or the equation at the estimate, allows."""
    equation, summary, sign = result.equation, result.data.summary, heading.sign
    if period := equation.periods and equation.periods[0]:
        back = end - period if end - start < period else 2 * start - end
        grid = Grid.of(back, back, start, end, absorbs=True)
    else:
        seen = (
            []
            if not equation.is_seen_directly
            else [sign * summary.minimum[0], sign * summary.maximum[0]]
        )
        grid = Grid.of(min(sign * np.array(equation.domain)), min([start, *seen]), start, end)
    first = start + _ASIDE * (end - start)  # a path may set out from a wall
    blocked = _wall_along(heading, theta, np.append(first, grid.y[grid.y > first]))
    wall = _wall_along(heading, theta, np.append(first, grid.y[grid.y < first][::-1]))
    if not np.any(heading.curves(theta, np.array([start]))):  # nothing moves it from there
        blocked = start
    elif period and blocked is None:
        blocked = wall
    if blocked is not None:
        place = 0.0 if abs(blocked) < 2 * _ASIDE * (end - start) else sign * blocked
        raise InputError(
            f"At {place:.6g}, the fitted diffusion is not positive or a formula is undefined, so "
            "no passage leads across. Choose start and end on the data's side of it."
        )
    return grid if wall is None else Grid.of(wall, grid.known, start, end)


def _valid_diffusion(heading: _Heading, theta: Array, y: Array) -> Array:
    """D2, or 0 where the equation is invalid."""
    [drift], [diffusion] = heading.curves(theta, y)
    return np.where((diffusion > 0) & ~np.isnan(drift), diffusion, 0.0)


def _wall_along(heading: _Heading, theta: Array, y: Array) -> float | None:
    """The first place along the nodes where the equation stops being valid, or D2 touches 0."""
    diffusion = _valid_diffusion(heading, theta, y)
    if not diffusion[0]:
        return float(y[0])
    dips = np.append((diffusion[1:-1] < diffusion[:-2]) & (diffusion[1:-1] <= diffusion[2:]), False)
    for i in 1 + np.flatnonzero((diffusion[1:] == 0) | dips):
        first, last = y[i - 1], y[i + bool(diffusion[i])]
        for _ in range(_ZOOMS):
            places = np.linspace(first, last, _PLACES)
            values = _valid_diffusion(heading, theta, places)
            k = int(values.argmin())  # the first 0, if there is one
            first, last = places[max(k - 1, 0)], places[min(k + bool(values[k]), _PLACES - 1)]
        if values[k] <= _VANISHED * diffusion[i - 1]:
            return float(places[k])
    return None


def _warnings(
    found: Crossing, coarser: Crossing, sign: float, start: float, end: float
) -> tuple[str, ...]:
    [time], [rougher], [escaping] = found.time, coarser.time, found.escaping
    if math.isinf(time):
        return (
            f"The mean time from {start:g} to {end:g} is infinite, or beyond 1e308: in the fitted "
            "model, paths may wander off or die out first, or never get there. If a wall holds "
            "them back, give the model a domain. For the chance to be there by some time, see "
            "bl.forecast.",
        )
    warnings = []
    if escaping > _NOTICEABLE:
        warnings.append(
            f"The fitted model has a barrier at {sign * found.barrier[0]:.3g}, beyond the data, "
            f"which one path in {1 / escaping:,.0f} reaches before {end:g}. The time is as if they "
            "turned back there. To set the wall yourself, give the model a domain."
        )
    if not math.isclose(time, rougher, rel_tol=_FOR_DRAWS):
        warnings.append(
            "The passage time still changes by more than 1% on the finest grid, so drift or "
            "diffusion have a very sharp feature on the way. Check it with bl.simulate."
        )
    return tuple(warnings)
