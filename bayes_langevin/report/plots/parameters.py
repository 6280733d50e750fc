"""Figures of the parameters: their intervals, likelihood curves and joint region."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayes_langevin.bayes.sampling import draws_of
from bayes_langevin.errors import check_level
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.report.plots.style import (
    BLUE,
    GREY,
    KINDS,
    GivenAxes,
    label,
    legend,
    make_axes,
    percent,
    shade,
)
from bayes_langevin.uncertainty.comparison import compare_intervals
from bayes_langevin.uncertainty.intervals import intervals, slice_of
from bayes_langevin.uncertainty.profiles import profile_curve
from bayes_langevin.uncertainty.regions import region
from bayes_langevin.uncertainty.slices import wilks_offset


def plot_intervals(
    fit: Fit | pd.DataFrame,
    posterior: xr.DataTree | None = None,
    *,
    level: float = 0.95,
    ax: GivenAxes = None,
) -> np.ndarray:
    """Every kind of interval side by side, with the posterior mass that each holds.

    Parameters
    ----------
    fit : Fit or pandas.DataFrame
        A fit, or the table from `compare_intervals`. An arrowhead marks an end at a bound.
    posterior : xarray.DataTree, optional
    level : float
    ax : sequence of Axes, optional
        One for each parameter.

    Returns
    -------
    numpy.ndarray of Axes
    """
    table = fit if isinstance(fit, pd.DataFrame) else compare_intervals(fit, posterior, level)
    groups = table.groupby("parameter", sort=False)
    axes = make_axes(ax, len(groups), 2 if len(groups) == 4 else 3, (3.9, 2.1))
    for axis, (name, part) in zip(axes, groups, strict=True):
        axis.axvline(part["estimate"].iloc[0], color=GREY, lw=0.8, ls="--")
        for y, row in enumerate(part.itertuples()):
            colour = KINDS[row.kind]
            axis.plot([row.lower, row.upper], [y, y], color=colour, lw=4, solid_capstyle="butt")
            for end, cut, marker in (
                (row.lower, row.lower_at_bound, "<"),
                (row.upper, row.upper_at_bound, ">"),
            ):
                if cut:
                    axis.plot(end, y, marker, color=colour, ms=9)
            if np.isfinite(row.posterior_mass):
                mass, place = f"{row.posterior_mass:.0%}", axis.get_yaxis_transform()
                axis.text(1.02, y, mass, transform=place, va="center", size="small", color=GREY)
        if part["posterior_mass"].notna().any():
            axis.text(1.02, 1.0, "mass", transform=axis.transAxes, fontsize="small", color=GREY)
        axis.set_yticks(range(len(part)), part["kind"])
        axis.set_ylim(len(part) - 0.4, -0.6)
        axis.locator_params(axis="x", nbins=5)
        label(axis, name)
    return axes


def plot_likelihood(
    fit: Fit,
    parameter: str,
    posterior: xr.DataTree | None = None,
    *,
    level: float = 0.95,
    ax: GivenAxes = None,
) -> Axes:
    """The slice, the profile and the marginal posterior of one parameter, each with a peak of 1.

    The slice and the profile cross the dashed line at the ends of the BpCI and of the profile
    interval.

    Parameters
    ----------
    fit : Fit
    parameter : str
    posterior : xarray.DataTree, optional
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    result = result_of(fit)
    i, offset = result.model.index(parameter), wilks_offset(check_level(level))
    [axis] = make_axes(ax, 1, size=(5.5, 3.6))
    if posterior is not None:
        from arviz_stats.base import array_stats

        draws = draws_of(result, posterior)[:, i]
        centre, unit = np.median(draws), result.maximum.errors[i]
        grid, density, _ = array_stats.kde((draws - centre) / unit)
        shade(axis, centre + unit * grid, 0, density / density.max(), label="marginal posterior")
    cut = slice_of(result, i)
    first, last = cut.ends(min(-8, 2 * offset))[0]
    x = np.linspace(first, last, 300)
    axis.plot(x, np.exp(cut.values(x)), color=KINDS["bpci"], label="slice (others held)")
    x, fall = profile_curve(result.maximum, i, min(-6, 2 * offset))
    axis.plot(x, np.exp(fall), color=KINDS["profile"], label="profile (others maximised)")
    axis.axhline(np.exp(offset), color=GREY, lw=0.8, ls="--", label=f"Wilks' {percent(level)}")
    lower, upper = intervals(fit, "profile", level).loc[parameter, ["lower", "upper"]]
    margin = 0.5 * (upper - lower)
    axis.set(xlim=(max(x[0], lower - margin), min(x[-1], upper + margin)), ylim=(0, 1.3))
    label(axis, parameter, "relative likelihood or density")
    legend(axis, ncols=2, loc="upper center")
    return axis


def plot_region(
    fit: Fit,
    first: str,
    second: str,
    posterior: xr.DataTree | None = None,
    *,
    level: float = 0.95,
    ax: GivenAxes = None,
) -> Axes:
    """The joint region in the plane of two parameters, over the posterior draws.

    With more than two parameters it shows the region's shadow on that plane, and its cut through
    the estimate. The other arguments are those of `plot_likelihood`.

    Returns
    -------
    Axes
    """
    joint, pair = region(fit, level), [first, second]
    shadow = joint.outline(first, second)
    [axis] = make_axes(ax, 1, size=(5.2, 4.2))
    if posterior is not None:
        draws = draws_of(result_of(fit), posterior, 4000)[
            :, [fit.model.parameters.index(p) for p in pair]
        ]
        axis.plot(
            *draws.T, ".", ms=2, color=BLUE, alpha=0.3, label="posterior draws", rasterized=True
        )
    axis.plot(*shadow.to_numpy().T, color=KINDS["profile"], label=f"{percent(level)} joint region")
    if len(fit.model.parameters) > 2:
        cut = joint.outline(first, second, "held")
        axis.plot(*cut.to_numpy().T, color=KINDS["bpci"], ls="--", label="its cut, others held")
    axis.plot(*fit.estimates[pair], "k+", ms=9, label="estimate")
    label(axis, first, second)
    legend(axis)
    return axis
