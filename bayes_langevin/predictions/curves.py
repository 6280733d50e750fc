"""`curves`: the fitted drift and diffusion with their bands. And the features of smooth ones."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive
from bayes_langevin.data.inputs import typical_drive
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError, check_level
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model import fixed_points
from bayes_langevin.predictions.caveats import pass_on_warnings
from bayes_langevin.predictions.draws import band, plausible
from bayes_langevin.predictions.landscape import fixed_points_of, span_of

_PLACES = 201
_AT_ONCE = 500  # places, whose draws then take a few megabytes


def curves(
    fit: Fit,
    posterior: xr.DataTree | None = None,
    x: ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """D1 and D2 of a fit of one variable, with pointwise bands.

    A model with inputs is taken at their medians, and one that depends on t at the middle time.
    For other values, see `Model.drift` and `Model.diffusion`.

    Parameters
    ----------
    fit : Fit
    posterior : xarray.DataTree, optional
        For the bands. Without it, they follow from the curvature at the estimate. Either way they
        are the robust ones if the verdict calls for it.
    x : array_like, optional
        The places. By default 201 over the range of the data, or over one turn of an angle.
    level : float

    Returns
    -------
    pandas.DataFrame
        `x`; `drift` (x per time), `drift_lower` and `drift_upper`; `diffusion` (D2 = σ²/2, x² per
        time), `diffusion_lower` and `diffusion_upper`. Then any t and inputs, as they were held.

    Warns
    -----
    LangevinWarning
        If no interval of the fit holds, or the posterior came with a warning.
    """
    result = result_of(fit)
    table = curves_of(result, posterior, x, check_level(level))
    pass_on_warnings(result, posterior, "The bands")
    return table


def curves_of(
    result: Result, posterior: xr.DataTree | None, x: ArrayLike | None, level: float
) -> pd.DataFrame:
    equation, places = result.equation, _places(result, x)
    drive = typical_drive(result.data, equation.drivers) if equation.is_driven else Drive()
    theta, parts = plausible(result, posterior), []
    for part in np.split(places, range(_AT_ONCE, len(places), _AT_ONCE)):
        both = fixed_points.curves(equation, part, theta, drive)
        parts.append(np.column_stack([part, *(end for c in both for end in _band(c, level))]))
    names = [name + end for name in ("drift", "diffusion") for end in ("", "_lower", "_upper")]
    table = pd.DataFrame(np.vstack(parts), columns=["x", *names])
    held = {"t": drive.t, **drive.inputs}
    return table.assign(**{name: held[name] for name in equation.outside if name not in table})


def _band(values: Array, level: float) -> Array:
    """As `band`, where a place at which the formula is undefined must not spoil the others."""
    defined, ends = np.isfinite(values[0]), np.tile(values[0], (3, 1))
    ends[:, defined] = band(values[:, defined], level)
    return ends


def _places(result: Result, x: ArrayLike | None) -> Array:
    if result.equation.dimension > 1:
        raise InputError(
            "curves does not support a vector state or regimes. See plot_fit, or evaluate the fit "
            "with fit.model.drift(x, fit.estimates)."
        )
    if x is None and not result.equation.is_seen_directly:
        raise InputError("The state is hidden, so the data do not give its range. Give x.")
    if x is None:
        return np.linspace(*span_of(result, 0), _PLACES)
    try:
        places = np.array(x, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        places = np.array([np.nan])
    if places.ndim > 1 or not (places.size and np.isfinite(places).all()):
        raise InputError(f"x must be a finite number or a list of them, got {x!r}.")
    return places


def features(result: Result, level: float) -> pd.DataFrame:
    """What the curves show within the data, as in the table of `derived`, with each `formula`
    and its `dimension` in x and t.

    These are the fixed points, the rate and D2 at the stable ones, and the barriers between those.
    Curves without a stable point are given at the middle knot.
    """
    equation, kind, theta = result.equation, verdict_of(result).kind, plausible(result, None)
    assert equation.splines is not None
    points, (low, high) = fixed_points_of(result, theta, {}, level), span_of(result, 0)
    points = points[points["x"].between(low, high)]
    rows: dict[str, tuple[object, ...]] = {}

    def add(name: str, formula: str, dimension: str, values: Array) -> None:
        rows[name] = *np.ravel(band(values[:, None], level)), formula, dimension

    step = np.diff(equation.splines.knots).min() / 100
    wells = points.loc[points["stable"].astype(bool), "x"].to_list()
    for point in points.itertuples():
        number = sum(points["stable"][points["x"] <= point.x] == point.stable)
        name = f"{'stable' if point.stable else 'unstable'} point {number}"
        doubt = f", in {point.probability:.0%} of the curves" * bool(point.probability < level)
        rows[name] = point.x, point.lower, point.upper, f"D1 = 0{doubt}", "x"
        if point.stable:
            drift, diffusion = fixed_points.curves(equation, point.x + step * np.arange(2), theta)
            # The curves that lack the point count too, by their slope at its place.
            _, [lower], [upper] = band(-np.diff(drift) / step, level)
            rates = -point.slope, min(lower, -point.slope_upper), max(upper, -point.slope_lower)
            rows[f"rate at point {number}"] = *rates, "-dD1/dx", "1/t"
            add(f"diffusion at point {number}", "D2", "x^2/t", diffusion[:, 0])
    if not wells:
        middle = np.array([np.median(equation.splines.knots)])
        drift, diffusion = fixed_points.curves(equation, middle, theta)
        add("drift in the middle", f"D1 at {middle[0]:.6g}", "x/t", drift[:, 0])
        add("diffusion in the middle", f"D2 at {middle[0]:.6g}", "x^2/t", diffusion[:, 0])
    period = result.data.circles.period()
    ends = [*wells, *(well + period for well in wells[:1] if period)]
    for i in range(len(ends) - 1):
        margin = np.diff(points["x"]).min() / 2
        first, second = i + 1, (i + 1) % len(wells) + 1
        for start, end, way in (
            (ends[i], ends[i + 1], f"from {first} to {second}"),
            (ends[i + 1], ends[i], f"from {second} back to {first}"),
        ):
            potential, free_energy = _barriers(result, theta, start, end, margin)
            add(f"barrier {way}", "rise of -∫ D1 dx", "x^2/t", potential)
            add(f"barrier in kT {way}", "rise of log D2 - ∫ D1/D2 dx", "1", free_energy)
    columns = ["estimate", "lower", "upper", "formula", "dimension"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    if kind is None:
        table[["lower", "upper"]] = np.nan
    table.insert(3, "kind", {"profile": "band", "robust": "robust band", None: "none"}[kind])
    return table.rename_axis("quantity")


def _barriers(
    result: Result, theta: Array, start: float, end: float, margin: float
) -> tuple[Array, Array]:
    """The largest rise of the potential, and of the free energy, on the way from one well to the
    next. For each of the parameter vectors it is taken between the places of the estimate's.

    If D2 varies, the free energy is lowest beside a stable point, so the way begins at a `margin`.
    """
    x = np.linspace(start - np.copysign(margin, end - start), end, _PLACES)
    drift, diffusion = fixed_points.curves(result.equation, x, theta)

    potential = -cumulative_trapezoid(drift, x, initial=0)
    free_energy = np.log(diffusion) - cumulative_trapezoid(drift / diffusion, x, initial=0)

    def rise(height: Array, guide: Array) -> Array:
        top = (guide - np.minimum.accumulate(guide)).argmax()
        return height[:, top] - height[:, guide[: top + 1].argmin()]

    # A free energy that only falls has no barrier, and is taken across that of the potential.
    guide = free_energy if (np.diff(free_energy[0]) > 0).any() else potential
    return rise(potential, potential[0]), rise(free_energy, guide[0])
