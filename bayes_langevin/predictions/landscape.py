"""What a fitted equation implies, with bands: stationary density, potential and fixed points."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import cumulative_simpson

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.drive import Drive
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, check_level, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves, nearest_like, zeros_of_drift
from bayes_langevin.model.inputs import InputValues, check_values
from bayes_langevin.predictions.caveats import pass_on_warnings
from bayes_langevin.predictions.draws import band, plausible

_CELLS = 1200
_ON_THE_SEAM = 1e-4  # of half a turn: a zero this close to the end of one counts for its start
_MARGINS = (0.1, 1, 10, 100)  # ranges of the data to either side, within which zeros are sought
_POINT_COLUMNS = (
    "x",
    "lower",
    "upper",
    "slope",
    "slope_lower",
    "slope_upper",
    "stable",
    "probability",
)


def _require_landscape(equation: Equation, what: str) -> None:
    if equation.regimes:
        raise InputError(
            f"{what} does not support regimes. fit.model.drift(x, fit.estimates) gives the drift "
            "in each, and bl.simulate a series from which to take a histogram."
        )
    if equation.dimension > 1 or equation.depends_on_time:
        raise InputError(f"{what} does not support a vector state or a model that depends on t.")
    if not equation.is_seen_directly:
        raise InputError(f"{what} does not support readings that are formulas. See bl.states.")


def span_of(result: Result, margin: float) -> tuple[float, float]:
    equation, summary = result.equation, result.data.summary
    if circles := result.data.circles:
        return circles.starts[0], circles.starts[0] + circles.period()
    low, high = summary.minimum[0], summary.maximum[0]
    ends = np.clip([low - margin * (high - low), high + margin * (high - low)], *equation.domain)
    return ends[0], ends[1]


def held_drive(result: Result, what: str, inputs: InputValues | None) -> Drive:
    values = check_values(inputs, result.equation.drivers)
    if any(value.size > 1 for value in values.values()):
        raise InputError(f"{what} takes one value for each input. Call it once for each value.")
    return Drive(0.0, {name: value.item() for name, value in values.items()})


def _table(x: Array, name: str, values: Array, level: float) -> pd.DataFrame:
    return pd.DataFrame(
        dict(zip(("x", name, "lower", "upper"), (x, *band(values, level)), strict=True))
    )


def _integral_from(anchor: int, slopes: Array, x: Array) -> Array:
    """∫ slopes dx from x[anchor], outward both ways, so that a NaN spoils only what lies beyond."""
    h = x[1] - x[0]
    right = cumulative_simpson(slopes[:, anchor:], dx=h, initial=0)
    left = cumulative_simpson(slopes[:, anchor::-1], dx=h, initial=0)
    return np.hstack([-left[:, :0:-1], right])


def potential(
    fit: Fit,
    posterior: xr.DataTree | None = None,
    *,
    level: float = 0.95,
    inputs: InputValues | None = None,
) -> pd.DataFrame:
    """U(x) = -∫ D1 dx over the range of the data, or one turn of an angle; 0 at its lowest.

    Parameters
    ----------
    fit : Fit
        Of one variable, free of time.
    posterior : xarray.DataTree, optional
        For the band. Without it, the band follows from the curvature at the estimate. Either way
        it is the robust one if the verdict calls for it.
    level : float
    inputs : dict, optional
        For a model with inputs, the value at which each is held.

    Returns
    -------
    pandas.DataFrame
        `x`, `potential` (x² per time), `lower` and `upper`.

    Warns
    -----
    LangevinWarning
        If no interval of the fit holds, or the posterior came with a warning.
    """
    result = result_of(fit)
    _require_landscape(result.equation, "potential")
    drive = held_drive(result, "potential", inputs)
    table = potential_of(result, plausible(result, posterior), drive, level)
    pass_on_warnings(result, posterior, "The potential")
    return table


def potential_of(result: Result, theta: Array, drive: Drive, level: float) -> pd.DataFrame:
    x = np.linspace(*span_of(result, 0), 401)
    drift, _ = curves(result.equation, x, theta, drive)
    values = _integral_from(len(x) // 2, -drift, x)
    return _table(x, "potential", values - values[:, [np.nanargmin(values[0])]], check_level(level))


def stationary_density(
    fit: Fit,
    posterior: xr.DataTree | None = None,
    *,
    level: float = 0.95,
    inputs: InputValues | None = None,
) -> pd.DataFrame:
    """p(x) ∝ exp(∫ D1/D2 dx)/D2, around the data.

    It is normalised over the range of the data and half as much to either side, within the
    model's domain. Beyond the data it ends where D2 ≤ 0, or where it would rise again.
    For an angle it is the periodic density over one turn, with the flux that a tilt drives.
    The arguments are those of `potential`.

    Returns
    -------
    pandas.DataFrame
        `x`, `density`, `lower` and `upper`.

    Warns
    -----
    LangevinWarning
        If it has not decayed at those ends, so that there may be no stationary state.
    """
    result = result_of(fit)
    _require_landscape(result.equation, "stationary_density")
    low, high = span_of(result, 0.5)
    if result.equation.jumps:
        raise InputError(
            "stationary_density does not support jumps. Take the histogram of a long simulation: "
            "bl.simulate(fit.model, fit.estimates, n, dt)."
        )
    h, equation, summary = (high - low) / _CELLS, result.equation, result.data.summary
    x = low + h * (np.arange(_CELLS) + 0.5)
    drive = held_drive(result, "stationary_density", inputs)
    drift, diffusion = curves(equation, x, plausible(result, posterior), drive)
    pass_on_warnings(result, posterior, "The stationary density")
    if result.data.circles:
        return _table(x, "density", _on_circle(drift, diffusion, h), check_level(level))
    first, last = np.searchsorted(x, [summary.minimum[0], summary.maximum[0]]).clip(1, _CELLS - 1)
    with np.errstate(all="ignore"):
        diffusion = np.where(diffusion > 0, diffusion, np.nan)
        log = _integral_from((first + last) // 2, drift / diffusion, x) - np.log(diffusion)
    for outside in (log[:, last - 1 :], log[:, first::-1]):
        falling = np.diff(outside, axis=1) < 0
        turned = np.maximum.accumulate(falling, axis=1) & ~falling | np.isnan(outside[:, 1:])
        outside[:, 1:][np.maximum.accumulate(turned, axis=1)] = -np.inf
    with np.errstate(all="ignore"):
        density = np.exp(log - log.max(axis=1, keepdims=True))
    ends = density[0][np.isfinite(log[0])][[0, -1]]
    if (ends[np.array([low, high]) != equation.domain] > 0.01).any():
        warn(
            "The density has not fallen below 1% of its peak beyond the data, so the fitted model "
            "may have no stationary state. It is normalised over the range shown only."
        )
    density /= h * density.sum(axis=1, keepdims=True)
    return _table(x, "density", density, check_level(level))


def _on_circle(drift: Array, diffusion: Array, h: float) -> Array:
    if not (diffusion[0] > 0).all():
        raise InputError(
            "The fitted diffusion is not positive all the way round the circle, so there is no "
            "stationary density on it. Write it so that it is, as in exp(a + b*cos(x))."
        )
    sound = ((diffusion > 0) & np.isfinite(drift + diffusion)).all(axis=1)
    log = np.full(drift.shape, np.nan)
    log[sound] = _log_density_on_circle(drift[sound], diffusion[sound], h)
    density = np.exp(log - log.max(axis=1, keepdims=True))
    return density / (h * density.sum(axis=1, keepdims=True))


def _log_density_on_circle(drift: Array, diffusion: Array, h: float) -> Array:
    """Up to a constant, from D1 and D2 (k, n) at places h apart that fill one turn.

    With Φ = ∫ D1/D2 dx, the periodic density with the same flux everywhere is

        p(x) ∝ exp(Φ(x))/D2(x) · ∫ exp(-Φ(y)) dy, from x to x + period.

    The integral is a constant if Φ is periodic, and then there is no flux. See Risken, The
    Fokker-Planck Equation, chapter 11.
    """
    slope = drift / diffusion
    phi = cumulative_simpson(np.hstack([slope, slope[:, :1]]), dx=h, initial=0)
    half = np.maximum(np.abs(np.diff(phi)) / 2, 1e-10)
    # Over each cell: exact for a straight Φ however steep, with a term for its curvature.
    cells = half - (phi[:, 1:] + phi[:, :-1]) / 2 + np.log(-np.expm1(-2 * half) / (2 * half))
    cells += h * (np.roll(slope, -1, axis=1) - slope) / 12
    ahead = np.logaddexp.accumulate(cells[:, ::-1], axis=1)[:, ::-1]
    behind = np.logaddexp.accumulate(cells[:, :-1], axis=1) - phi[:, -1:]
    ahead[:, 1:] = np.logaddexp(ahead[:, 1:], behind)
    return phi[:, :-1] + ahead - np.log(diffusion)


def fixed_points(
    fit: Fit,
    posterior: xr.DataTree | None = None,
    *,
    level: float = 0.95,
    inputs: InputValues | None = None,
) -> pd.DataFrame:
    """The zeros of the drift within the data, and a tenth of their range to either side.

    For an angle, those in one turn; an interval may reach beyond its end.

    The arguments are those of `potential`, but an input may have many values. For a turbine,
    ``inputs={"wind": speeds}`` gives its power curve. At a value that leaves no zero within that
    range, they are sought up to a hundred times the range of the data away.

    Returns
    -------
    pandas.DataFrame
        A row for each: `x`, `lower`, `upper`; the drift's `slope`, `slope_lower`, `slope_upper`;
        `stable`; and `probability`, the share of draws in which the point exists. A column for
        each input comes first, and a value without a fixed point has no row.
    """
    result = result_of(fit)
    _require_landscape(result.equation, "fixed_points")
    values = check_values(inputs, result.equation.drivers)
    table = fixed_points_of(result, plausible(result, posterior), values, check_level(level))
    pass_on_warnings(result, posterior, "The fixed points")
    return table


def fixed_points_of(result: Result, theta: Array, values: Arrays, level: float) -> pd.DataFrame:
    span = span_of(result, _MARGINS[0])
    if clashes := set(values) & set(_POINT_COLUMNS):
        raise InputError(f"fixed_points has a column called {min(clashes)!r}. Rename that input.")
    settings = list(zip(*(value.ravel() for value in values.values()), strict=True)) or [()]
    rows = []
    beyond = result.data.circles.period() / 2  # so that a draw's zero may cross an angle's seam
    for setting in settings:
        drive = Drive(0.0, dict(zip(values, setting, strict=True)))
        low, high = _span_of_zeros(result, drive) if values and not beyond else span
        estimated, *drawn = zeros_of_drift(
            result.equation, theta, low - beyond, high + beyond, drive
        )
        shifted = estimated[:, 0] + _ON_THE_SEAM * beyond
        listed = estimated[(shifted >= low) & (shifted < high)] if beyond else estimated
        rows += [(*setting, *_with_band(zero, estimated, drawn, level)) for zero in listed]
    return pd.DataFrame(rows, columns=[*values, *_POINT_COLUMNS])


def _span_of_zeros(result: Result, drive: Drive) -> tuple[float, float]:
    """An input that is held can carry the state far beyond where a changing one took it."""
    equation, ends = result.equation, span_of(result, 0)
    for margin in _MARGINS:
        span = span_of(result, margin)
        [zeros] = zeros_of_drift(equation, result.maximum.theta[None], *span, drive)
        if len(zeros):
            break
    places = np.append(ends, zeros[:, 0])
    room = _MARGINS[0] * np.ptp(places)  # for the bands
    low, high = np.clip([places.min() - room, places.max() + room], *equation.domain)
    return low, high


def _with_band(
    zero: Array, estimated: Array, drawn: list[Array], level: float
) -> tuple[float, ...]:
    """The row of one of the `estimated` zeros."""
    stable = bool(zero[1] < 0)
    matches = np.array([nearest_like(zeros, zero[0], stable) for zeros in drawn])
    # A draw's zero counts only if it is closer to this one than to any other of its kind.
    alike = estimated[(estimated[:, 1] < 0) == stable, 0]
    matches[alike[np.abs(matches[:, :1] - alike).argmin(axis=1)] != zero[0]] = np.nan
    place, slope = np.transpose(band(np.vstack([zero, matches]), level))
    return (*place, *slope, stable, np.isfinite(matches[:, 0]).mean())
