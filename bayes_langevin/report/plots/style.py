"""What all figures share: colours, axes and labels."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayes_langevin.errors import InputError
from bayes_langevin.report.plots.fonts import make_legible
from bayes_langevin.text import plain

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#555555"
KINDS = {
    "bpci": RED,
    "calibrated": ORANGE,
    "profile": GREEN,
    "robust": PURPLE,
    "recommended": "black",
    "hdi": BLUE,
    "eti": SKY,
}

MOST_PANELS = 24
"""With a panel for each parameter, more would not be legible on a page."""

type GivenAxes = Axes | Sequence[Axes] | np.ndarray | None
"""What a user may pass as `ax`."""


def make_axes(
    ax: GivenAxes,
    count: int,
    columns: int | None = None,
    size: tuple[float, float] = (4.6, 3.5),
    **options: Any,
) -> np.ndarray:
    """The user's axes, or new ones of `size` inches each, as a flat array."""
    if ax is not None:
        axes = np.ravel(np.array(ax, dtype=object))
        if len(axes) != count:
            raise InputError(f"This plot needs {count} axes in ax, and received {len(axes)}.")
        return axes
    columns = min(columns or count, count)
    rows = -(-count // columns)
    figsize = size[0] * columns, size[1] * rows
    _, grid = plt.subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options
    )
    for axis in grid.flat:
        axis.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.ravel()[:count]


def label(axis: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Labels as plain text, since a name from the user's file may hold a dollar sign."""
    axis.set_xlabel(x, parse_math=False, usetex=False)
    axis.set_ylabel(y, parse_math=False, usetex=False)
    # With its height given, the title does not measure every tick each time that it is drawn.
    axis.set_title(title, parse_math=False, usetex=False, fontsize="medium", y=1)
    for text in (axis.xaxis.label, axis.yaxis.label, axis.title):
        text.set_text(plain(text.get_text()))
        make_legible(text)


def shade(axis: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, **options: Any) -> None:
    """A pale band."""
    options.setdefault("color", BLUE)
    axis.fill_between(x, lower, upper, alpha=0.25, lw=0, **options)


def time_label(time_unit: str | None, name: str = "t") -> str:
    return f"{name} ({time_unit})" if time_unit else name


def per(time_unit: str | None) -> str:
    return f" (per {time_unit})" if time_unit else ""


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def legend(axis: Axes, **options: Any) -> None:
    box = axis.legend(edgecolor="none", framealpha=0.85, fontsize="small", **options)
    for text in (*box.get_texts(), box.get_title()):
        make_legible(text)
