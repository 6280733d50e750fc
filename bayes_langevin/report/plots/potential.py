"""The potential of a fit, with its fixed points and the times between its wells."""

from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayes_langevin.data.drive import Drive
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError, warn
from bayes_langevin.predictions.draws import DRAWS, adjustment_for, plausible
from bayes_langevin.predictions.landscape import fixed_points_of, potential_of
from bayes_langevin.predictions.passage import Passage, passage_of
from bayes_langevin.report.plots.style import BLUE, GREY, RED, label, legend, percent
from bayes_langevin.text import plain

_MOST_WELLS = 4  # with more, the times between them would hide the figure
_WALLS = 3.0  # times the highest barrier, up to which the walls of several wells are shown
_ROW = 0.11  # of the height of the axes, for an arrow with its time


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
    axis.fill_between(table["x"], table["lower"], table["upper"], color=BLUE, alpha=0.25, lw=0)
    for stable, part in points.groupby("stable"):
        axis.hlines(part["height"], part["lower"], part["upper"], RED, lw=1.2)
        face, name = (RED, "stable") if stable else ("white", "unstable")
        axis.plot(part["x"], part["height"], "o", color=RED, mfc=face, label=name)
    title = drive.describe(result.equation.drivers)
    wells = points.loc[points["stable"].astype(bool), "x"].to_list()
    has_times = 2 <= len(wells) <= _MOST_WELLS and not result.equation.jumps
    if has_times:
        theta = plausible(result, posterior, adjustment_for(result), draws)
        _draw_times(axis, result, _passages(result, theta, drive, wells, level), points)
        doubt = ", which may not hold" * (verdict_of(result).kind is None)
        title = "; ".join(filter(None, [title, f"mean times ({percent(level)} intervals{doubt})"]))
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
            for doubt in passage.doubts if np.isfinite(passage.estimate) else ():
                warn(doubt)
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
