"""The trajectories of a population, pooled and alone, beside the population itself."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.report.plots.style import BLUE, ORANGE, label, make_axes, percent
from bayes_langevin.text import plain

_MOST_NAMED = 30  # trajectories whose labels fit under the axis
_CURVES = 1000  # draws behind the band of the population


def plot_population(
    table: pd.DataFrame, draws: xr.Dataset, logs: Collection[str], level: float
) -> np.ndarray:
    """A row of two panels for each parameter of the table. `logs` are those that are log-normal."""
    groups = table.groupby("parameter", sort=False)
    axes = make_axes(None, 2 * len(groups), 2, (4.4, 3.4), sharey="row", width_ratios=(4, 1))
    for (name, rows), (left, right) in zip(groups, axes.reshape(-1, 2), strict=True):
        _trajectories(left, rows.sort_values("mean"), name in logs, level)
        label(left, "trajectory, in order of its value", name)
        _density(right, draws, name, name in logs, level)
    axes[0].figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return axes


def _trajectories(axis: Axes, rows: pd.DataFrame, is_log: bool, level: float) -> None:
    place, few = np.arange(1, len(rows) + 1), len(rows) <= _MOST_NAMED
    alone, reach = rows["unpooled"], special.ndtri((1 + level) / 2) * rows["unpooled_error"]
    inward, outward = (np.log, np.exp) if is_log else (np.asarray, np.asarray)
    with np.errstate(all="ignore"):
        middle, reach = inward(alone), reach / alone if is_log else reach
        ends = outward(middle - reach), outward(middle + reach)
    width, size = (1.5, 4) if few else (0.7, 2)
    for shift, colour, centre, (low, high), text in (
        (0.15, ORANGE, alone, ends, "unpooled fit"),
        (-0.15, BLUE, rows["mean"], (rows["lower"], rows["upper"]), "partial pooling"),
    ):
        axis.vlines(place + shift, low, high, colour, linewidth=width, alpha=1 if few else 0.55)
        axis.plot(
            place + shift, centre, "o", color=colour, ms=size, label=f"{text}, {percent(level)}"
        )

    # A short trajectory alone may be far off, and would squeeze the rest.
    typical = np.asarray(middle)[np.isfinite(middle)]
    shown = [*inward(rows["lower"]), *inward(rows["upper"])]
    shown += list(np.quantile(typical, [0.05, 0.95])) if len(typical) else []
    margin = 0.25 * np.ptp(shown)
    if is_log:
        axis.set_yscale("log")
        axis.yaxis.set_major_formatter("{x:g}")
        axis.yaxis.set_minor_formatter(_PlainLog(minor_thresholds=(2, 0.6)))
    axis.set_ylim(*outward([min(shown) - margin, max(shown) + margin]))
    if few:
        names = [plain(name)[-16:] for name in rows["trajectory"]]
        axis.set_xticks(place, names, rotation=90 * (max(map(len, names)) > 3), parse_math=False)


class _PlainLog(LogFormatter):
    """0.4 in place of 4e-01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def _density(axis: Axes, draws: xr.Dataset, name: str, is_log: bool, level: float) -> None:
    def some(end: str) -> Array:
        values = draws[f"{name}_{end}"].values.ravel()
        return values[:: len(values) // _CURVES + 1, None]

    y = (np.geomspace if is_log else np.linspace)(*axis.get_ylim(), 300)
    spread = some("log_sd" if is_log else "sd")
    z = (np.log(y / some("median")) if is_log else y - some("mean")) / spread
    densities = np.exp(-z * z / 2) / spread
    low, middle, high = np.quantile(densities, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    axis.fill_betweenx(y, low, high, color=BLUE, alpha=0.2, linewidth=0)
    axis.plot(middle, y, color=BLUE)
    axis.set_xlim(0, min(1.05 * high.max(), 3 * middle.max()))
    axis.set_xticks([])
    label(axis, "population")
