"""The fixed points of a fit: on its potential with the times between wells, or along an input."""

from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive
from bayes_langevin.data.selection import held_part
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.inputs import InputValues, check_values
from bayes_langevin.predictions.draws import DRAWS, plausible
from bayes_langevin.predictions.landscape import fixed_points, fixed_points_of, potential_of
from bayes_langevin.predictions.passage import Passage, passage_of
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
)
from bayes_langevin.text import plain

_MOST_WELLS = 4  # with more, the times between them would hide the figure
_WALLS = 3.0  # times the highest barrier, up to which the walls of several wells are shown
_ROW = 0.11  # of the height of the axes, for an arrow with its time
_VALUES = 33  # of an input, across its range
_DOTS = 5000  # of the data; more would only blacken the figure


def draw_potential(
    axis: Axes,
    result: Result,
    posterior: xr.DataTree | None,
    drive: Drive,
    level: float,
    draws: int = DRAWS,
) -> None:
    theta = plausible(result, posterior, at_most=draws)
    table = potential_of(result, theta, drive, level)
    held = {name: np.array(value) for name, value in drive.inputs.items()}
    points = fixed_points_of(result, theta, held, level)
    points["height"] = np.interp(points["x"].astype(float), table["x"], table["potential"])
    axis.plot(table["x"], table["potential"], color=BLUE)
    shade(axis, table["x"], table["lower"], table["upper"])
    for stable, part in points.groupby("stable"):
        axis.hlines(part["height"], part["lower"], part["upper"], RED, lw=1.2)
        face, name = (RED, "stable") if stable else ("white", "unstable")
        axis.plot(part["x"], part["height"], "o", color=RED, mfc=face, label=name)
    title = drive.describe(result.equation.drivers)
    wells = points.loc[points["stable"].astype(bool), "x"].to_list()
    has_times = 2 <= len(wells) <= _MOST_WELLS and not result.equation.jumps
    if has_times:
        _draw_times(axis, result, _passages(result, theta, drive, wells, level), points)
        caveat = ", which may not hold" * (verdict_of(result).kind is None)
        title = "; ".join(filter(None, [title, f"mean times ({percent(level)} intervals{caveat})"]))
    label(axis, result.data.names[0], "potential −∫ D1 dx", title)
    if len(points):
        legend(axis, **({"loc": "lower center", "ncols": 2} if has_times else {}))


def _passages(
    result: Result, theta: np.ndarray, drive: Drive, wells: list[float], level: float
) -> dict[tuple[float, float], Passage]:
    passages = {}
    for pair in pairwise(wells):
        for start, end in (pair, pair[::-1]):
            try:
                passages[start, end] = passage = passage_of(result, theta, drive, start, end, level)
            except InputError:  # the noise vanishes between the two, so neither is ever left
                continue
            for warning in passage.warnings if np.isfinite(passage.estimate) else ():
                warn(warning)
    return passages


def _draw_times(
    axis: Axes, result: Result, passages: dict[tuple[float, float], Passage], points: pd.DataFrame
) -> None:
    """Above the curve, one below the other, so that no two can overlap."""
    low, high = axis.get_ylim()
    high = min(high, _WALLS * points["height"].max()) if points["height"].max() > 0 else high
    low = min(max(low, -high), -0.25 * high)  # the legend lies below the wells
    room = min(_ROW * len(passages), 0.6)
    axis.set_ylim(low, low + (high - low) / (1 - room))
    unit = f" {plain(result.data.time_unit)}" if result.data.time_unit else ""
    place = axis.get_xaxis_transform()
    for i, ((start, end), passage) in enumerate(passages.items()):
        y = 1 - (i + 0.9) * room / len(passages)
        arrow = {"arrowstyle": "->", "color": GREY, "shrinkA": 0, "shrinkB": 0}
        axis.annotate("", (end, y), (start, y), place, place, arrow)
        time, lower, upper = map(_time, (passage.estimate, passage.lower, passage.upper))
        text = f"{time}{unit} ({lower} to {upper})"
        middle = (start + end) / 2
        axis.text(
            middle, y + 0.02, text, transform=place, ha="center", size="small", parse_math=False
        )


def _time(value: float) -> str:
    if np.isinf(value):
        return "∞"
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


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
                shade(axis, branch[name], *ends, color=colour, zorder=2)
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
