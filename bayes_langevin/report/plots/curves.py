"""Figures of drift and diffusion, and of what follows from them."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayes_langevin._types import Array, Bins
from bayes_langevin.data.drive import Drive
from bayes_langevin.data.inputs import typical_drive
from bayes_langevin.data.selection import counting_partial_points
from bayes_langevin.data.sums import binning
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, check_level
from bayes_langevin.estimation.bins.nonparametric import bin_columns, bin_table, make_grid
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.fixed_points import curves
from bayes_langevin.model.inputs import InputValues
from bayes_langevin.predictions import landscape
from bayes_langevin.predictions.draws import band, plausible
from bayes_langevin.report.plots.fields import CURVES, WELL_FILLED, draw_along_input, draw_plane
from bayes_langevin.report.plots.potential import draw_potential, draw_response, values_to_plot
from bayes_langevin.report.plots.style import (
    BLUE,
    GREY,
    RED,
    GivenAxes,
    label,
    legend,
    make_axes,
    per,
    percent,
    shade,
    time_label,
)


def _points(axis: Axes, table: pd.DataFrame, curve: str, name: str | None) -> list[float]:
    """Draw bins with their intervals. Returns the range of the well-filled ones."""
    columns = [curve, f"{curve}_lower", f"{curve}_upper"]
    filled = table["n"] >= np.clip(table["n"].max() / 100, WELL_FILLED, table["n"].max())
    for part, alpha, text in ((table[filled], 0.9, name), (table[~filled], 0.3, None)):
        axis.vlines(part["x"], part[columns[1]], part[columns[2]], GREY, lw=0.8, alpha=0.7 * alpha)
        axis.plot(part["x"], part[curve], "o", ms=3, color=GREY, alpha=alpha, label=text)
    shown = table.loc[filled, columns].to_numpy().ravel()
    return list(shown[np.isfinite(shown)])


def _frame(axis: Axes, values: list[float], curve: str, name: str, time_unit: str | None) -> None:
    if values and np.ptp(values) > 0:
        axis.set_ylim(min(values) - 0.08 * np.ptp(values), max(values) + 0.08 * np.ptp(values))
    if curve == "drift":
        axis.axhline(0, color="0.85", lw=0.8, zorder=0)
    label(axis, name, CURVES[curve] + per(time_unit))


def plot_nonparametric(table: pd.DataFrame, *, ax: GivenAxes = None) -> np.ndarray:
    """Drift and diffusion in each bin, with intervals. Thinly filled bins are pale.

    Parameters
    ----------
    table : pandas.DataFrame
        From `nonparametric`.
    ax : sequence of Axes, optional
        Two, or four for two variables: the drift field and the three entries of D2.

    Returns
    -------
    numpy.ndarray of Axes
    """
    if not isinstance(table, pd.DataFrame) or not {"drift", "drift_x"} & set(table):
        raise InputError("plot_nonparametric takes the table that bl.nonparametric returns.")
    if "drift_x" in table:
        return draw_plane(table, None, ax)
    if binned := [c.removesuffix("_left") for c in table if c.endswith("_left") and c != "x_left"]:
        return draw_along_input(table, binned[0], ax)
    axes, [name] = make_axes(ax, 2), table.attrs.get("names", ["x"])
    for axis, curve in zip(axes, CURVES, strict=True):
        shown = _points(
            axis, table, curve, f"bins, {percent(table.attrs.get('level', 0.95))} intervals"
        )
        _frame(axis, shown, curve, name, table.attrs.get("time_unit"))
    legend(axes[0])
    return axes


def _adjusted(result: Result, edges: Array, drive: Drive, level: float) -> pd.DataFrame:
    """Bins of the fitted curves plus the residuals, each scaled as a small-τ step would be.

    Unlike plain bins, these have no bias from a coarse step or from measurement noise.
    """
    residuals = residuals_of(result)
    steps = residuals.steps
    x = steps.x[:, 0].clip(*result.equation.domain)
    drift, diffusion = (c[0] for c in curves(result.equation, x, result.maximum.theta[None], drive))
    index, r, bins = binning.locate(steps.x[:, 0], edges), residuals.values[:, 0], len(edges) - 1
    noise = np.sqrt(2 * np.abs(diffusion) * steps.tau) * r
    terms = np.column_stack([np.ones(len(r)), steps.tau, noise, noise**2 / steps.tau, drift, x])
    n, time, shift, square, mean, place = binning.add_by_bin(index, terms, bins).T
    table = pd.DataFrame(bin_columns(n, time, shift, square, "mle", True, level))
    with np.errstate(all="ignore"):
        table[["drift", "drift_lower", "drift_upper"]] += (mean / n)[:, None]
        return table.assign(x=place / n, n=n)


def plot_fit(
    fit: Fit,
    posterior: xr.DataTree | None = None,
    *,
    bins: Bins | None = None,
    level: float = 0.95,
    ax: GivenAxes = None,
) -> np.ndarray:
    """The fitted drift and diffusion, with bands, over the binned data.

    Plain bins are biased by a coarse step and by measurement noise. For a likelihood that allows
    for those, and for a model that depends on time (shown at the middle time), they are drawn as
    crosses, and the points are the fitted curves plus the binned residuals. So are the points of a
    model with inputs, which is shown at their medians.

    Parameters
    ----------
    fit : Fit
        Of one variable or two.
    posterior : xarray.DataTree, optional
        For the bands. Without it, they follow from the curvature at the estimate.
    bins : int or array_like, optional
    level : float
    ax : sequence of Axes, optional
        Two, or four for two variables.

    Returns
    -------
    numpy.ndarray of Axes
    """
    result = result_of(fit)
    data, equation, level = result.data, result.equation, check_level(level)
    if not equation.is_seen_directly:
        raise InputError(
            "plot_fit bins the measured state, and this model's is hidden. Use plot_states."
        )
    if data.has_replicates:
        raise InputError(
            "plot_fit bins steps, and readings at one time make none. Use plot_states."
        )
    data = counting_partial_points(data, False)
    grid = make_grid(data, bins)
    table = bin_table(data, grid, "mle", "calibrated", level)
    drive = typical_drive(data, equation.drivers) if equation.is_driven else Drive()
    if equation.dimension > 1:
        return draw_plane(
            table,
            lambda x: (
                fit.model.drift(x, fit.estimates, drive.t, inputs=drive.inputs),
                fit.model.diffusion(x, fit.estimates, drive.t, inputs=drive.inputs),
            ),
            ax,
        )
    direct = result.likelihood.assumes_small_step and not (equation.is_driven or equation.jumps)
    points = table if direct else _adjusted(result, grid.edges[0], drive, level)
    first, last = np.clip(grid.edges[0][[0, -1]], *equation.domain)
    x = np.linspace(first, last, 300)
    drift, diffusion = curves(equation, x, plausible(result, posterior), drive)
    source = "from the curvature" if posterior is None else "of the posterior"
    axes = make_axes(ax, 2)
    for axis, curve, values in zip(axes, CURVES, (drift, diffusion), strict=True):
        best, lower, upper = band(values[:, 1:-1], level)
        name = (
            f"fit at {drive.describe(equation.outside)}"
            if equation.is_driven
            else f"fit ({result.likelihood.name})"
        )
        axis.plot(x[1:-1], best, color=BLUE, zorder=3, label=name)
        shade(axis, x[1:-1], lower, upper, label=f"{percent(level)} band {source}")
        shown = _points(axis, points, curve, "binned data" if direct else "fit + binned residuals")
        if not (direct or equation.drivers):  # plain bins would mix all values of an input
            raw = table[table["n"] >= WELL_FILLED]
            axis.plot(raw["x"], raw[curve], "x", ms=3.5, mew=0.8, color=RED, label="plain bins")
            shown += list(raw[curve].dropna())
        _frame(axis, [*shown, *best[np.isfinite(best)]], curve, data.names[0], data.time_unit)
    legend(axes[0])
    return axes


def plot_landscape(
    fit: Fit,
    posterior: xr.DataTree | None = None,
    *,
    level: float = 0.95,
    inputs: InputValues | None = None,
    ax: GivenAxes = None,
) -> np.ndarray:
    """The stationary density over the data's histogram, and the potential with its fixed points.

    The arguments are those of `plot_fit`. Stable points are filled, unstable ones open. Arrows
    between neighbouring wells give the mean time from one to the other, as `passage_time` does.

    `inputs` are as for `fixed_points`. If one has several values, the figure shows the fixed points
    along it, such as a power curve, and the slope of the drift at them. For a model with one input
    that is the default, over the input's range.

    Returns
    -------
    numpy.ndarray of two Axes
    """
    values = values_to_plot(fit, inputs)
    if any(value.size > 1 for value in values.values()):
        return draw_response(fit, posterior, level, values, ax)
    result, level = result_of(fit), check_level(level)
    density = landscape.stationary_density(fit, posterior, level=level, inputs=values)
    axes, data = make_axes(ax, 2), result.data
    held = ", ".join(f"{name} = {value.item():.4g}" for name, value in values.items())
    if not (values or data.is_absent):  # the data mix the densities of many values of an input
        edges = make_grid(data, None).edges[0]
        count = binning.plain_sums(data, edges)[:, binning.COUNT]
        heights = count / count.sum() / np.diff(edges)
        axes[0].stairs(heights, edges, fill=True, color="0.85", label="data")
    axes[0].plot(density["x"], density["density"], color=BLUE, label="fit")
    shade(axes[0], density["x"], density["lower"], density["upper"], label=f"{percent(level)} band")
    if not data.circles:
        low, high = data.summary.minimum[0], data.summary.maximum[0]
        axes[0].set_xlim(low - 0.15 * (high - low), high + 0.15 * (high - low))
    label(axes[0], data.names[0], "stationary density", held)
    legend(axes[0])
    drive = landscape.held_drive(result, "plot_landscape", values)
    draw_potential(axes[1], result, posterior, drive, level)
    return axes


def plot_rolling(table: pd.DataFrame, *, ax: GivenAxes = None) -> np.ndarray:
    """Each parameter over time, and last the slope of the drift at its stable point.

    Parameters
    ----------
    table : pandas.DataFrame
        From `rolling`. Windows that failed are marked on the time axis.
    ax : sequence of Axes, optional
        One for each parameter, and one more.

    Returns
    -------
    numpy.ndarray of Axes
    """
    if not isinstance(table, pd.DataFrame) or not {"slope", "failed"} <= set(table):
        raise InputError("plot_rolling takes the table that bl.rolling returns.")
    names = [name for name in table if f"{name}_lower" in table and name != "fixed_point"]
    axes = make_axes(ax, len(names), 1, (7.5, 1.7), sharex=True)
    for axis, name in zip(axes, names, strict=True):
        colour = RED if name == "slope" else BLUE
        axis.plot(table["t"], table[name], ".-", color=colour, ms=3, lw=1)
        shade(axis, table["t"], table[f"{name}_lower"], table[f"{name}_upper"], color=colour)
        label(axis, y=name)
    axes[-1].axhline(0, color=GREY, lw=0.8, ls="--")
    if (failed := table.loc[table["failed"], "t"]).size:
        heights, place = np.full(len(failed), 0.05), axes[-1].get_xaxis_transform()
        axes[-1].plot(failed, heights, "x", color=GREY, transform=place, label="failed")
        legend(axes[-1])
    unit = table.attrs.get("time_unit")
    label(axes[-1], time_label(unit, "middle of the window"), "slope of the drift")
    return axes
