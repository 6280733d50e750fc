"""Figures that show whether to trust a fit."""

import numpy as np
from scipy.special import ndtri

from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.estimation.check import check
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.report.plots.style import (
    BLUE,
    GREEN,
    GREY,
    RED,
    GivenAxes,
    label,
    legend,
    make_axes,
)


def plot_checks(fit: Fit, *, ax: GivenAxes = None) -> np.ndarray:
    """The four checks against their thresholds, and the residuals behind them.

    Parameters
    ----------
    fit : Fit
    ax : sequence of Axes, optional
        Four: the checks, a normal quantile plot, the autocorrelation of the residuals, and that
        of their sizes.

    Returns
    -------
    numpy.ndarray of Axes
    """
    table, residuals = check(fit), residuals_of(result_of(fit))
    readings = result_of(fit).equation.readings
    axes, n = make_axes(ax, 4, 2, (4.6, 3.1)), len(residuals.values)
    ratio = (table["value"] / table["threshold"]).fillna(0)
    bars = axes[0].barh(table.index, ratio, color=np.where(table["passed"], GREEN, RED), height=0.6)
    axes[0].bar_label(
        bars, np.where(table["passed"], "passed", "failed"), padding=3, fontsize="small"
    )
    axes[0].axvline(1, color=GREY, lw=0.8, ls="--")
    axes[0].set_xscale("symlog", linthresh=1)
    axes[0].set(xlim=(0, max(4 * ratio.max(), 3)), ylim=(3.6, -0.6))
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
        for axis, values in zip(axes[2:], (r, np.abs(r - ordered.mean())), strict=True):
            axis.plot(
                np.arange(1, lags + 1),
                residuals.correlations(values, lags).rho,
                "o-",
                lw=0.7,
                **style,
            )
    axes[1].axline((0, 0), slope=1, color=GREY, lw=0.8)
    label(axes[1], "normal quantile", "residual")
    for axis, what in zip(axes[2:], ("residuals", "|residuals|"), strict=True):
        axis.axhspan(-1.96 / np.sqrt(n), 1.96 / np.sqrt(n), color="0.9", zorder=0)
        label(axis, "lag (steps)", f"autocorrelation of {what}")
    if len(readings) > 1:
        legend(axes[1])
    return axes
