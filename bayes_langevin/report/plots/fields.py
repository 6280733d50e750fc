"""Binned drift and diffusion over a plane: of two variables, or of the state and an input."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar

from bayes_langevin._types import Array
from bayes_langevin.report.plots.style import BLUE, GivenAxes, label, legend, make_axes, per

CURVES = {"drift": "drift D1", "diffusion": "diffusion D2 = σ²/2"}
WELL_FILLED = 10
"""Transitions in a bin, below which it is left out or drawn pale."""


class _Bins:
    """The well-filled bins of a table, with the axes `across` and `up`."""

    def __init__(self, table: pd.DataFrame, across: str, up: str) -> None:
        self.edges = [np.union1d(table[f"{a}_left"], table[f"{a}_right"]) for a in (across, up)]
        self.rows = table[table["n"] >= min(WELL_FILLED, table["n"].max())]
        lefts = self.rows[f"{across}_left"], self.rows[f"{up}_left"]
        self._cells = tuple(map(np.searchsorted, self.edges, lefts))

    def image(self, column: str) -> Array:
        image = np.full([len(edges) - 1 for edges in self.edges], np.nan)
        image[self._cells] = self.rows[column]
        return image

    def paint(self, axis: Axes, column: str, is_signed: bool) -> Colorbar:
        """The colours leave out the 2% of bins at either end, which are mostly noise."""
        low, high = np.quantile(np.nan_to_num(self.rows[column]), [0.02, 0.98])
        if is_signed:
            low, high = min(low, -high), max(-low, high)
        colours = "RdBu_r" if is_signed else "viridis"
        mesh = axis.pcolormesh(*self.edges, self.image(column).T, cmap=colours, vmin=low, vmax=high)
        return axis.figure.colorbar(mesh, ax=axis)


def draw_plane(
    table: pd.DataFrame, model: Callable[[Array], tuple[Array, Array]] | None, ax: GivenAxes
) -> np.ndarray:
    """Binned drift as arrows and binned D2 as colour; a model adds streamlines and contours."""
    axes, names = make_axes(ax, 4, 2, (4.6, 3.9)), table.attrs.get("names", ("x", "y"))
    bins = _Bins(table, "x", "y")
    used = bins.rows
    spans = [np.linspace(used[f"{a}_left"].min(), used[f"{a}_right"].max(), 60) for a in "xy"]
    fitted = None if model is None else model(np.stack(np.meshgrid(*spans), axis=-1))

    speed = np.hypot(used["drift_x"] / np.ptp(spans[0]), used["drift_y"] / np.ptp(spans[1]))
    scale = max(np.quantile(speed, 0.9), 1e-300) * used["x"].nunique() / 1.3
    arrows = used[["x", "y", "drift_x", "drift_y"]].to_numpy().T
    axes[0].quiver(*arrows, angles="xy", scale_units="xy", scale=scale, color="0.2", zorder=3)
    if fitted is not None:
        axes[0].streamplot(
            *spans, *np.moveaxis(fitted[0], -1, 0), color=BLUE, linewidth=0.7, density=0.7
        )
    label(
        axes[0], names[0], names[1], "drift D1" + (" (arrows: bins; lines: fit)" if model else "")
    )

    for axis, (key, i, j) in zip(axes[1:], (("x", 0, 0), ("y", 1, 1), ("xy", 0, 1)), strict=True):
        bar = bins.paint(axis, f"diffusion_{key}", is_signed=i != j)
        title = f"diffusion D2[{','.join(dict.fromkeys((names[i], names[j])))}]"
        if fitted is not None and np.nanmax(surface := fitted[1][..., i, j]) > np.nanmin(surface):
            levels = np.linspace(*bar.mappable.get_clim(), 7)[1:-1]
            lines = axis.contour(
                *spans, surface, levels, colors="white" if i == j else "0.2", linewidths=0.8
            )
            axis.clabel(lines, fmt="%.2g", fontsize="x-small")
            title += " (lines: fit)"
        elif fitted is not None:
            bar.ax.axhline(surface[0, 0], color="black")
            title += f" (fit: {surface[0, 0]:.3g})"
        label(axis, names[0], names[1], title)
    for axis in axes:
        axis.set(xlim=spans[0][[0, -1]], ylim=spans[1][[0, -1]])
    return axes


def draw_along_input(table: pd.DataFrame, name: str, ax: GivenAxes) -> np.ndarray:
    """Drift and diffusion as colour over the input and the state, with the drift's stable zeros."""
    axes, [state] = make_axes(ax, 2, size=(5.2, 3.9)), table.attrs.get("names", ["x"])
    bins = _Bins(table, name, "x")
    for axis, (curve, title) in zip(axes, CURVES.items(), strict=True):
        bins.paint(axis, curve, is_signed=curve == "drift")
        label(axis, name, state, title + per(table.attrs.get("time_unit")))
    _mark_stable_zeros(axes[0], bins.edges[::-1], bins.image("drift").T)
    return axes


def _mark_stable_zeros(axis: Axes, edges: list[Array], drift: Array) -> None:
    x, along = ((e[:-1] + e[1:]) / 2 for e in edges)
    i, j = np.nonzero((drift[:-1] > 0) & (drift[1:] <= 0))
    share = drift[i, j] / (drift[i, j] - drift[i + 1, j])
    if len(i):
        zeros = x[i] + share * np.diff(x)[i]
        axis.plot(along[j], zeros, "o", ms=4, color="black", label="stable zeros")
        legend(axis)
