"""The measured series, and the predictive check of it against simulations of the fit."""

import numpy as np
from matplotlib.axes import Axes

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.trajectories import split
from bayes_langevin.predictions import signatures
from bayes_langevin.predictions.predictive_check import PredictiveCheck
from bayes_langevin.report.plots.style import (
    BLUE,
    GREY,
    label,
    legend,
    make_axes,
    shade,
    time_label,
)

MOST_COLUMNS = 4
"""Of a vector state, or of the inputs. More would not be legible on a page."""

MOST_TRAJECTORIES = 6

_STRETCHES = 1500  # across the figure: more than it has pixels
_DOTS = 300  # points, up to which each is marked
_DATA = "0.1"


def draw_series(data: Recording, inputs: tuple[str, ...]) -> np.ndarray:
    """A panel for each column and each of these inputs. Trajectories lie over each other."""
    columns, inputs = data.names[:MOST_COLUMNS], inputs[:MOST_COLUMNS]
    names = [*columns, *(f"{name} (input)" for name in inputs)]
    axes = make_axes(None, len(names), 1, (9.2, 2.5 if len(names) == 1 else 1.7), sharex=True)
    runs = split(data, slice(MOST_TRAJECTORIES))
    for i, run in enumerate(runs):
        t, *tracks = _outline(run, len(columns), inputs).T
        for k, (axis, values) in enumerate(zip(axes, tracks, strict=True)):
            colour = f"C{i}" if len(runs) > 1 else BLUE if k < len(columns) else GREY
            is_angle = k < len(columns) and data.circles.period(k)  # a line would cross the figure
            is_gap = np.pad(np.isnan(values), 1, constant_values=True)
            is_alone = is_gap[2:] & is_gap[:-2]
            dots = np.isfinite(values) if is_angle or len(t) <= _DOTS else is_alone
            style = "." if is_angle else ".-"
            axis.plot(t, values, style, color=colour, lw=0.6, ms=2.5, mew=0, markevery=dots)
    for axis, name in zip(axes, names, strict=True):
        axis.margins(x=0.005)
        label(axis, y=name)
    label(axes[-1], time_label(data.time_unit), names[-1])
    return axes


def _outline(data: Recording, columns: int, inputs: tuple[str, ...]) -> Array:
    """Rows of the time and the values. Of a long series, the least and the greatest values of
    each short stretch, which draw the same picture. An angle has two of its values there."""
    size = len(data) // _STRETCHES

    def outline(block: Block) -> list[Array]:
        signals = (block.inputs[name] for name in inputs)
        table = np.column_stack([block.times(), block.x[:, :columns], *signals])
        if size < 4:
            return [table]
        firsts = np.arange(0, len(table), size)
        both = np.stack([f.reduceat(table, firsts) for f in (np.fmin, np.fmax)], axis=1)
        for k in (1 + k for k in range(columns) if block.circles.period(k)):
            both[:, :, k] = table[(firsts[:, None] + [0, size - 1]).clip(max=len(table) - 1), k]
        return [both.reshape(-1, table.shape[1])]

    return np.concatenate(data.reduce(outline))


def draw_predictive_check(found: PredictiveCheck) -> np.ndarray:
    """For each column its density, autocorrelation and spectrum, over those of the simulations."""
    part, names = found.part, found.part.names[:MOST_COLUMNS]
    axes = make_axes(None, 3 * len(names), 3, (3.2, 2.9 if len(names) == 1 else 2.4))
    unit = part.time_unit
    for k, (name, (left, middle, right)) in enumerate(zip(names, axes.reshape(-1, 3), strict=True)):
        readings, period = found.readings[..., k], part.circles.period(k)
        if not np.isfinite(readings).any():
            continue
        turn = (part.circles.starts[k], part.circles.starts[k] + period) if period else None
        density = signatures.density(readings, turn)
        correlation, spectrum = signatures.correlation_and_spectrum(readings, part.t, period)
        _compare(left, (density.x[1:] + density.x[:-1]) / 2, density.values)
        _compare(middle, correlation.x, correlation.values)
        _compare(right, spectrum.x, spectrum.values)
        left.set_ylim(bottom=0)
        middle.axhline(0, color="0.85", lw=0.8, zorder=0)
        if (spectrum.values > 0).any():
            right.set(xscale="log", yscale="log")
            right.minorticks_off()  # which take longer to draw than all the rest
        else:
            right.set_visible(False)
        label(left, name, "density")
        label(middle, time_label(unit, "lag"), "autocorrelation")
        label(right, f"frequency (per {unit})" if unit else "frequency", "spectrum")
    legend(axes[1], ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return axes


def _compare(axis: Axes, x: Array, values: Array) -> None:
    data, simulated = values[0], values[1:]
    axis.plot(x, data, color=_DATA, lw=1.2, label="data", zorder=3)
    if len(simulated):
        ends = simulated.min(axis=0), simulated.max(axis=0)
        axis.plot(x, np.median(simulated, axis=0), color=BLUE, lw=1, label="simulations")
        shade(axis, x, *ends)
