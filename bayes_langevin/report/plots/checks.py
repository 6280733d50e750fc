"""Figures that show whether to trust a fit."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from bayes_langevin._types import Array
from bayes_langevin.backend.periodogram import Periodogram
from bayes_langevin.data.sums.binning import add_by_bin
from bayes_langevin.diagnostics.checks.changes import running_scores
from bayes_langevin.diagnostics.checks.lines import Clock
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT
from bayes_langevin.diagnostics.findings import CHECKS, findings_of, worst_of
from bayes_langevin.diagnostics.regression import regression_of
from bayes_langevin.diagnostics.residuals import Residuals, residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.scores import along_the_axes, step_scores
from bayes_langevin.estimation.check import check
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.findings import Code
from bayes_langevin.report.plots.style import (
    BLUE,
    GREEN,
    GREY,
    RED,
    GivenAxes,
    label,
    legend,
    make_axes,
    time_label,
)

_BANDS = 600  # of the spectrum
_BY_CHANCE = 0.003  # that white noise has an ordinate above the dashed line
_STRETCHES = 20  # whose mean residuals are shown
_MOST_SCORES = 3
_MOST_STEMS = 5


def plot_checks(fit: Fit, *, ax: GivenAxes = None) -> np.ndarray:
    """The checks against their thresholds, and the residuals behind them.

    Parameters
    ----------
    fit : Fit
    ax : sequence of Axes, optional
        Six: the checks, a normal quantile plot, the autocorrelation of the residuals, that of
        their sizes, their spectrum, and the stability of the level and of the parameters. Four
        leave out the last two.

    Returns
    -------
    numpy.ndarray of Axes
    """
    table, residuals = check(fit), residuals_of(result_of(fit))
    readings = result_of(fit).equation.readings
    count = 4 if ax is not None and np.size(np.array(ax, dtype=object)) == 4 else 6
    axes, n = make_axes(ax, count, 2, (4.6, 3.1)), len(residuals.values)
    ratio = (table["value"] / table["threshold"]).fillna(0)
    bars = axes[0].barh(table.index, ratio, color=np.where(table["passed"], GREEN, RED), height=0.6)
    axes[0].bar_label(
        bars, np.where(table["passed"], "passed", "failed"), padding=3, fontsize="small"
    )
    axes[0].axvline(1, color=GREY, lw=0.8, ls="--")
    axes[0].set_xscale("symlog", linthresh=1)
    axes[0].set(xlim=(0, max(4 * ratio.max(), 3)), ylim=(len(table) - 0.4, -0.6))
    axes[0].xaxis.set_major_formatter("{x:g}")
    label(axes[0], "value / threshold")

    lags = max(min(30, n // 5), 1)
    for i, (name, r) in enumerate(zip(readings, residuals.values.T, strict=True)):
        style = {"color": BLUE if i == 0 else f"C{i}", "ms": 3, "label": name}
        ordered = np.sort(r[np.isfinite(r)])
        if not len(ordered):
            continue
        half = np.unique(np.geomspace(1, (len(ordered) + 1) // 2, 250).astype(int)) - 1
        ranks = np.union1d(half, len(ordered) - 1 - half)
        axes[1].plot(ndtri((ranks + 0.5) / len(ordered)), ordered[ranks], "o", **style)
        for axis, values in zip(axes[2:4], (r, np.abs(r - ordered.mean())), strict=True):
            axis.plot(
                np.arange(1, lags + 1),
                residuals.correlations(values, lags).rho,
                "o-",
                lw=0.7,
                **style,
            )
    axes[1].axline((0, 0), slope=1, color=GREY, lw=0.8)
    label(axes[1], "normal quantile", "residual")
    for axis, what in zip(axes[2:4], ("residuals", "|residuals|"), strict=True):
        axis.axhspan(-1.96 / np.sqrt(n), 1.96 / np.sqrt(n), color="0.9", zorder=0)
        label(axis, "lag (steps)", f"autocorrelation of {what}")
    if len(readings) > 1:
        legend(axes[1])
    if count == 6:
        _draw_spectrum(axes[4], result_of(fit), residuals)
        _draw_stability(axes[5], result_of(fit), residuals)
    return axes


def _draw_spectrum(axis: Axes, result: Result, residuals: Residuals) -> None:
    """The mean of each of many bands, with a stem for an ordinate that stands out."""
    clock = Clock.all_of(residuals)[0]
    periodogram, n = Periodogram(clock.positions, clock.width), len(clock.positions)
    limit = np.log(n / _BY_CHANCE)
    for i, r in enumerate(np.nan_to_num(residuals.values[:n]).T):
        power = periodogram.power(r)
        starts = np.unique(np.geomspace(2, max(len(power) - 1, 2), _BANDS).astype(int))
        means = np.add.reduceat(power, starts) / np.diff(starts, append=len(power))
        axis.plot(starts * periodogram.spacing, means, lw=0.7, color=f"C{i}" if i else BLUE)
        for frequency, height in periodogram.peaks(power, _MOST_STEMS):
            if height > limit:
                axis.plot([frequency] * 2, [0, height], color=RED, lw=1)
    axis.axhline(limit, color=GREY, lw=0.8, ls="--")
    axis.set(xscale="log", ylim=(0, None))
    # Minor ticks take as long to draw as a panel, and so does the first power of ten in TeX.
    axis.minorticks_off()
    axis.xaxis.set_major_formatter("{x:g}")
    unit = result.data.time_unit
    label(axis, "frequency" + (f" (per {unit})" if unit else ""), "periodogram of residuals")


def _draw_stability(axis: Axes, result: Result, residuals: Residuals) -> None:
    """Along the series, or by trajectory if it is there that the check fails."""
    worst = worst_of(f for f in findings_of(result) if f.code in CHECKS["stability"])
    is_by_run = worst.failed and worst.code in (Code.OWN_LEVELS, Code.HETEROGENEITY)
    residuals = regression_of(result, residuals).residuals
    group, places = residuals.cells(_STRETCHES)
    if is_by_run:
        first = residuals.steps.x[np.flatnonzero(np.diff(residuals.run, prepend=-1)), 0]
        group, places = first.argsort().argsort()[residuals.run], np.arange(len(first))
    r = np.nan_to_num(residuals.values)
    means = add_by_bin(group, r, len(places)) / np.sqrt(np.bincount(group))[:, None]
    dots = axis.plot(places, means, "o", ms=3, color=GREY)
    dots[0].set_label("mean residual")
    limit = SIGNIFICANT
    if is_by_run:
        scores = along_the_axes(result, step_scores(result, residuals)[0])
        z = add_by_bin(group, scores, len(places)) * np.sqrt(len(r) / np.bincount(group))[:, None]
        if worst.code is Code.HETEROGENEITY:
            _draw_scores(axis, result, places, z, ".")
    elif (running := running_scores(result, residuals)) is not None:
        _draw_scores(axis, result, running.times, running.z, "-")
        limit = running.threshold
    for side in (-1, 1):
        axis.axhline(side * limit, color=GREY, lw=0.8, ls="--")
    axis.set_ylim(top=1.6 * axis.get_ylim()[1])  # room for the legend
    if is_by_run:
        label(axis, "trajectories, in the order of their first readings", "score (standard errors)")
    else:
        label(axis, time_label(result.data.time_unit), "running score (standard errors)")
    legend(axis, loc="upper center", ncols=2 if result.equation.splines else 1 + _MOST_SCORES)


def _draw_scores(axis: Axes, result: Result, x: Array, z: Array, style: str) -> None:
    """Of the parameters that change the most."""
    shown = np.argsort(-np.abs(z).max(axis=0))[:_MOST_SCORES]
    for i, color in zip(shown, (RED, BLUE, GREEN), strict=False):
        axis.plot(x, z[:, i], style, lw=1.2, color=color, label=result.model.parameters[i])
