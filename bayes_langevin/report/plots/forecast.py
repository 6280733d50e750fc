"""The fan chart of a forecast, after the readings that led up to it."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayes_langevin._types import Array
from bayes_langevin.data.circles import Circles
from bayes_langevin.data.series import TimeSeries
from bayes_langevin.errors import InputError, check_level
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.inputs import InputValues
from bayes_langevin.predictions.forecast import Forecast, Request, forecast_of
from bayes_langevin.report.plots.style import (
    BLUE,
    GREY,
    GivenAxes,
    label,
    legend,
    make_axes,
    percent,
)

_INNER = (0.8, 0.5)
_PAST = 2.0  # horizons, of which the readings are shown
_FEWEST_PAST = 20
_OPACITY = 0.2


def plot_forecast(
    fit: Fit | pd.DataFrame,
    horizon: float | None = None,
    posterior: xr.DataTree | None = None,
    level: float | None = None,
    *,
    inputs: InputValues | None = None,
    states: bool = False,
    data: TimeSeries | None = None,
    trajectory: str | int | None = None,
    x0: ArrayLike | None = None,
    seed: int | None = 0,
    ax: GivenAxes = None,
) -> np.ndarray:
    """The last readings, and the forecast with bands at 50%, 80% and the level (0.95 by default).

    The arguments are those of `forecast`.

    Parameters
    ----------
    fit : Fit or pandas.DataFrame
        A fit, or the table from `forecast`, which has one band and no readings.
    ax : sequence of Axes, optional
        One for each reading, or with `states` for each variable.

    Returns
    -------
    numpy.ndarray of Axes
    """
    if isinstance(fit, pd.DataFrame):
        others = horizon, posterior, level, inputs, data, trajectory, x0
        if states or seed != 0 or any(given is not None for given in others):
            raise InputError(
                "A forecast's table is drawn as it is. Give it alone, or give the fit."
            )
        return draw_forecast(_of_table(fit), ax)
    request = Request(horizon, inputs, states, data, trajectory, x0, seed)
    levels = fan_levels(0.95 if level is None else level)
    return draw_forecast(forecast_of(result_of(fit), posterior, request, levels), ax)


def fan_levels(level: float) -> list[float]:
    return [check_level(level), *(inner for inner in _INNER if inner < level)]


def _of_table(table: pd.DataFrame) -> Forecast:
    if not ({"mean", "lower", "upper"} <= set(table) and "ahead" in table.index.names):
        raise InputError("plot_forecast takes a fit, or the table that bl.forecast returns.")
    about, names = table.attrs, table.attrs.get("names", ("",))
    if table.index.nlevels > 1:
        shown = tuple(table.index.unique("variable"))
    else:  # one variable that was picked from several has lost its name
        shown = names if len(names) == 1 else ("",)
    periods = dict(zip(names, about.get("periods", ()), strict=False))
    mean, lower, upper = (
        table[key].to_numpy().reshape(len(shown), -1).T for key in ("mean", "lower", "upper")
    )
    circles = Circles.customary([periods.get(name, 0.0) for name in shown])
    return Forecast(
        shown,
        about.get("origin", 0.0),
        table.index.unique("ahead").to_numpy(),
        (about.get("level", np.nan),),
        mean,
        lower[None],
        upper[None],
        about.get("time_unit"),
        circles,
        None,
    )


def draw_forecast(forecast: Forecast, ax: GivenAxes = None) -> np.ndarray:
    count = len(forecast.names)
    columns, height = 1 + (count > 5), 3.6 if count == 1 else 2.2
    axes = make_axes(ax, count, columns, (8.0 if columns == 1 else 5.5, height), sharex=True)
    view = _centred(forecast)
    for k, (axis, name) in enumerate(zip(axes, forecast.names, strict=True)):
        if forecast.past is not None:
            t = forecast.past.times() - forecast.origin
            n = max(int((t >= -_PAST * forecast.ahead[-1]).sum()), _FEWEST_PAST)
            _draw_past(axis, t[-n:], view.wrap(forecast.past.x[-n:])[:, k], bool(view.period(k)))
        _draw_fan(axis, forecast, k, view)
        axis.axvline(0, color="0.8", lw=0.8, zorder=0)
        label(axis, y=name)
    for axis in axes[-columns:]:
        label(axis, f"time after {forecast.describe_origin()}", axis.get_ylabel())
    legend(axes[0], ncols=5, loc="lower right", bbox_to_anchor=(1, 1), columnspacing=1.2)
    return axes


def _centred(forecast: Forecast) -> Circles:
    """For each angle, the period that is centred on the start of the forecast."""
    periods = forecast.circles.periods
    starts = (first - period / 2 for first, period in zip(forecast.mean[0], periods, strict=False))
    return Circles(periods, tuple(np.nan_to_num(list(starts))))


def _draw_past(axis: Axes, t: Array, x: Array, is_angle: bool) -> None:
    """A line would cross the whole figure where an angle wraps, and not show lone readings."""
    has_dots = is_angle or len(t) <= 100 or np.isnan(x).any()
    style = "." if is_angle else ".-" if has_dots else "-"
    axis.plot(t, x, style, color=GREY, lw=0.8, ms=3, label="readings")


def _draw_fan(axis: Axes, forecast: Forecast, k: int, view: Circles) -> None:
    """An angle's fan is drawn once for each turn that brings it into view."""
    t, mean, turns = forecast.ahead, forecast.mean[:, k], [0.0]
    lower, upper = forecast.lower[..., k], forecast.upper[..., k]
    if period := view.period(k):
        shift = np.unwrap(np.nan_to_num(mean), period=period) - mean
        mean, lower, upper = mean + shift, lower + shift, upper + shift
        start = view.starts[k]
        first, last = np.floor(
            (np.nan_to_num([np.fmin.reduce(lower[0]), np.fmax.reduce(upper[0])]) - start) / period
        )
        turns = list(-period * np.arange(first, last + 1))
        axis.set_ylim(start, start + period)
    if len(t) == 1:  # a single time is given some width, to be seen
        t = t * np.array([0.8, 1.2])
        mean, lower, upper = (values.repeat(2, axis=-1) for values in (mean, lower, upper))
    for turn in turns:
        for ends in zip(lower + turn, upper + turn, strict=True):
            axis.fill_between(t, *ends, color=BLUE, alpha=_OPACITY, lw=0)
    axis.set_ylim(axis.get_ylim())  # a few paths can take the mean far beyond the bands
    for turn in turns:
        axis.plot(t, mean + turn, color=BLUE, lw=1.5, label="mean" if turn == turns[0] else None)
    for i, level in enumerate(forecast.levels):  # the bands lie over each other
        name = percent(level) if np.isfinite(level) else "band"
        axis.fill_between([], [], color=BLUE, alpha=1 - (1 - _OPACITY) ** (i + 1), lw=0, label=name)
