"""Drift and diffusion over a plane."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_langevin._types import Array
from bayes_langevin.report.plots.style import BLUE, GivenAxes, label, make_axes

_FEWEST = 10


def draw(
    table: pd.DataFrame, model: Callable[[Array], tuple[Array, Array]] | None, ax: GivenAxes
) -> np.ndarray:
    """Binned drift as arrows and binned D2 as colour; a model adds streamlines and contours."""
    axes, names = make_axes(ax, 4, 2, (4.6, 3.9)), table.attrs.get("names", ("x", "y"))
    edges = [np.union1d(table[f"{axis}_left"], table[f"{axis}_right"]) for axis in "xy"]
    used = table[table["n"] >= min(_FEWEST, table["n"].max())]
    cells = tuple(np.searchsorted(e, used[f"{a}_left"]) for a, e in zip("xy", edges, strict=True))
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
        image = np.full([len(e) - 1 for e in edges], np.nan)
        image[cells] = used[f"diffusion_{key}"]
        low, high = np.quantile(np.nan_to_num(image[cells]), [0.02, 0.98])
        low, high = (low, high) if i == j else (-max(-low, high), max(-low, high))
        mesh = axis.pcolormesh(
            *edges, image.T, cmap="viridis" if i == j else "RdBu_r", vmin=low, vmax=high
        )
        bar = axis.figure.colorbar(mesh, ax=axis)
        title = f"diffusion D2[{','.join(dict.fromkeys((names[i], names[j])))}]"
        if fitted is not None and np.nanmax(surface := fitted[1][..., i, j]) > np.nanmin(surface):
            levels = np.linspace(low, high, 7)[1:-1]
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
