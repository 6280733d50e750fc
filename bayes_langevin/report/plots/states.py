"""The path of the state, with its errors and the readings."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from scipy.special import ndtri

from bayes_langevin.data.drive import Drive
from bayes_langevin.data.selection import held_part
from bayes_langevin.errors import check_count, check_level
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.likelihoods.base import JUMPED
from bayes_langevin.model.regimes import REGIME
from bayes_langevin.predictions.states import states_of
from bayes_langevin.report.plots.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    GivenAxes,
    label,
    legend,
    make_axes,
    percent,
    shade,
    time_label,
)

_REGIME_COLOURS = (BLUE, ORANGE, GREEN, RED, GREY)


def plot_states(
    fit: Fit, *, points: int = 400, start: int = 0, level: float = 0.95, ax: GivenAxes = None
) -> np.ndarray:
    """Each variable along time, as `states` gives it, with the readings where it is read.

    Parameters
    ----------
    fit : Fit
    points, start : int
        How many rows of `states` to show, and the first. The plot ends with that row's trajectory.
    level : float
        Of the band.
    ax : sequence of Axes, optional
        One for each variable, and then one for each reading that is a formula. For a model
        with jumps, two: the series, and the chance of a jump in each step. With regimes, one for
        each variable, and one for their chances.

    Returns
    -------
    numpy.ndarray of Axes
    """
    result = result_of(fit)
    equation, data = result.equation, held_part(result.data, len(result.data))
    table, z = states_of(result), ndtri((1 + check_level(level)) / 2)
    rows = np.arange(check_count("start", start, 0, len(table) - 1), len(table))[
        : check_count("points", points, 2)
    ]
    if data.n_trajectories > 1:
        trajectory = table.index.get_level_values("trajectory")[rows]
        rows = rows[trajectory == trajectory[0]]
    shown, measured = table.iloc[rows], data.x[~np.isnan(data.t)][rows]
    t, names = shown.index.get_level_values("t").to_numpy(), equation.variables
    if equation.jumps:
        return _plot_jumps(shown, names[0], data.time_unit, ax)
    if equation.regimes:
        return _plot_regimes(
            shown, equation.written.variables, equation.regimes.count, data.time_unit, ax
        )
    formulas = [k for k, term in enumerate(equation.reading_terms) if term.recipe not in names]
    axes = make_axes(ax, len(names) + len(formulas), 1, (8.0, 2.2), sharex=True)
    dots = {"ls": "", "marker": ".", "ms": 3.5, "color": GREY, "label": "readings", "zorder": 3}

    for axis, name in zip(axes, names, strict=False):
        mean, error = shown[name], z * shown[f"{name}_sd"]
        axis.plot(t, mean, color=BLUE, lw=1.2, label="smoothed")
        shade(axis, t, mean - error, mean + error, label=f"{percent(level)} band")
        for k, term in enumerate(equation.reading_terms):
            if term.recipe == name:
                axis.plot(t, measured[:, k], **dots)
        is_read = any(term.recipe == name for term in equation.reading_terms)
        label(axis, y=name if is_read else f"{name} (hidden)")
    drive = Drive(data.t, data.in_memory().inputs)[~np.isnan(data.t)][rows]
    expected = equation.read(shown[list(names)].to_numpy(), drive, result.maximum.theta[None])[0]
    for axis, k in zip(axes[len(names) :], formulas, strict=True):
        axis.plot(t, expected[:, k], color=BLUE, lw=1.2)
        axis.plot(t, measured[:, k], **dots)
        label(axis, y=equation.readings[k])
    label(axes[-1], time_label(data.time_unit), axes[-1].get_ylabel())
    legend(axes[0], ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
    return axes


def _plot_jumps(shown: pd.DataFrame, name: str, time_unit: str | None, ax: GivenAxes) -> np.ndarray:
    axes = make_axes(ax, 2, 1, (8.0, 2.2), sharex=True)
    t, x, chance = shown.index.get_level_values("t"), shown[name].to_numpy(), shown[JUMPED]
    axes[0].plot(t, x, color=GREY, lw=0.9)
    likely = 1 + np.flatnonzero(chance.iloc[1:] > 0.5)
    steps = [[(t[i - 1], x[i - 1]), (t[i], x[i])] for i in likely]
    axes[0].add_collection(
        LineCollection(steps, colors=RED, lw=1.8, label="more likely than not a jump")
    )
    axes[1].vlines(t, 0, chance, color=BLUE, lw=1)
    axes[1].set_ylim(0, 1.03)
    label(axes[0], y=name)
    label(axes[1], time_label(time_unit), "chance of a jump")
    legend(axes[0], loc="lower right", bbox_to_anchor=(1, 1))
    return axes


def _plot_regimes(
    shown: pd.DataFrame, names: tuple[str, ...], count: int, time_unit: str | None, ax: GivenAxes
) -> np.ndarray:
    axes = make_axes(ax, len(names) + 1, 1, (8.0, 2.2), sharex=True)
    t, colours = shown.index.get_level_values("t"), np.array(_REGIME_COLOURS[:count])
    for axis, name in zip(axes, names, strict=False):
        points = np.column_stack([t, shown[name]])
        steps = np.stack([points[:-1], points[1:]], axis=1)
        axis.add_collection(
            LineCollection(list(steps), colors=colours[shown[REGIME][:-1] - 1], lw=1)
        )
        axis.autoscale_view()
        label(axis, y=name)
    chances = [shown[f"p_{k}"] for k in range(1, count + 1)]
    labels = [f"regime {k}" for k in range(1, count + 1)]
    axes[-1].stackplot(t, *chances, colors=colours, labels=labels, step="post", lw=0, alpha=0.8)
    axes[-1].set_ylim(0, 1)
    label(axes[-1], time_label(time_unit), "chance of each regime")
    legend(axes[-1], ncols=count, loc="lower right", bbox_to_anchor=(1, 1))
    return axes
