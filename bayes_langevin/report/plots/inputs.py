"""Figures along an input: the fixed points of a fit, and bins of the state and the input."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayes_langevin._types import Array
from bayes_langevin.data.selection import held_part
from bayes_langevin.errors import InputError
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.inputs import InputValues, check_values
from bayes_langevin.predictions.landscape import fixed_points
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
)

_VALUES = 33  # of an input, across its range
_DOTS = 5000  # of the data; more would only blacken the figure
_FEWEST = 10  # transitions in a bin that is drawn


def values_to_plot(fit: Fit, inputs: InputValues | None) -> dict[str, Array]:
    """Those that were given, or else the range of a model's only input."""
    result = result_of(fit)
    names = result.equation.drivers
    if inputs is None and len(names) == 1:
        signal = held_part(result.data).in_memory().inputs[names[0]]
        inputs = {names[0]: np.unique(np.linspace(np.nanmin(signal), np.nanmax(signal), _VALUES))}
    return check_values(inputs, names)


def draw_response(
    fit: Fit, posterior: xr.DataTree | None, level: float, values: dict[str, Array], ax: GivenAxes
) -> np.ndarray:
    """The fixed points over the data, and the slope of the drift at them."""
    varied = [name for name, value in values.items() if np.ptp(value) > 0]
    if len(varied) != 1:
        raise InputError("Give different values for one input, and a single one for each other.")
    [name] = varied
    table = fixed_points(fit, posterior, level=level, inputs=values)
    data, axes = result_of(fit).data, make_axes(ax, 2)
    steps, along = data.transitions(at_most=_DOTS), np.unique(values[name])
    axes[0].plot(steps.inputs[name], steps.x[:, 0], ".", ms=2, color="0.75", label="data", zorder=1)
    for stable, part in table.drop_duplicates([name, "x"]).groupby("stable"):
        colour, kind = (BLUE, "stable") if stable else (RED, "unstable")
        for number, branch in enumerate(_branches(part, name, along)):
            for axis, column, prefix in ((axes[0], "x", ""), (axes[1], "slope", "slope_")):
                style = ("-" if stable else "--") if len(branch) > 1 else "o"
                text = None if number else f"{kind}, {percent(level)} band"
                axis.plot(branch[name], branch[column], style, color=colour, ms=3, label=text)
                ends = branch[f"{prefix}lower"], branch[f"{prefix}upper"]
                axis.fill_between(branch[name], *ends, color=colour, alpha=0.3, lw=0, zorder=2)
    held = ", ".join(f"{n} = {v.flat[0]:.4g}" for n, v in values.items() if n != name)
    axes[1].axhline(0, color=GREY, lw=0.8, ls="--")
    label(axes[0], name, f"fixed point of {data.names[0]}", held)
    label(axes[1], name, "slope of the drift" + per(data.time_unit), held)
    legend(axes[0])
    return axes


def _branches(points: pd.DataFrame, name: str, along: Array) -> list[pd.DataFrame]:
    """Points that a line may join. Where their number changes, as at a fold, only those that are
    each other's nearest are joined."""
    branches: list[list[int]] = []
    before = points[:0]
    for value in along:
        here = points[points[name] == value]
        distance = np.abs(here["x"].to_numpy()[:, None] - before["x"].to_numpy())
        for i, row in enumerate(here.index):
            j = i if len(here) == len(before) else distance[i].argmin() if len(before) else None
            if j is not None and (len(here) == len(before) or distance[:, j].argmin() == i):
                next(rows for rows in branches if rows[-1] == before.index[j]).append(row)
            else:
                branches.append([row])
        before = here
    return [points.loc[rows] for rows in branches]


def draw_bins(table: pd.DataFrame, name: str, ax: GivenAxes) -> np.ndarray:
    """Drift and diffusion as colour over the input and the state, with the drift's stable zeros."""
    axes, [state] = make_axes(ax, 2, size=(5.2, 3.9)), table.attrs.get("names", ["x"])
    edges = [np.union1d(table[f"{axis}_left"], table[f"{axis}_right"]) for axis in ("x", name)]
    used = table[table["n"] >= min(_FEWEST, table["n"].max())]
    cells = (
        np.searchsorted(edges[0], used["x_left"]),
        np.searchsorted(edges[1], used[f"{name}_left"]),
    )
    titles = {"drift": "drift D1", "diffusion": "diffusion D2 = σ²/2"}
    for axis, (curve, title) in zip(axes, titles.items(), strict=True):
        image = np.full([len(e) - 1 for e in edges], np.nan)
        image[cells] = used[curve]
        low, high = np.quantile(np.nan_to_num(image[cells]), [0.02, 0.98])
        if curve == "drift":
            high = max(-low, high)
            mesh = axis.pcolormesh(*edges[::-1], image, cmap="RdBu_r", vmin=-high, vmax=high)
            _mark_stable_zeros(axis, edges, image)
        else:
            mesh = axis.pcolormesh(*edges[::-1], image, cmap="viridis", vmin=low, vmax=high)
        axis.figure.colorbar(mesh, ax=axis)
        label(axis, name, state, title + per(table.attrs.get("time_unit")))
    return axes


def _mark_stable_zeros(axis: Axes, edges: list[Array], drift: Array) -> None:
    x, along = ((e[:-1] + e[1:]) / 2 for e in edges)
    i, j = np.nonzero((drift[:-1] > 0) & (drift[1:] <= 0))
    share = drift[i, j] / (drift[i, j] - drift[i + 1, j])
    if len(i):
        zeros = x[i] + share * np.diff(x)[i]
        axis.plot(along[j], zeros, "o", ms=4, color="black", label="stable zeros")
        legend(axis)
