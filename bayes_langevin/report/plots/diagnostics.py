"""Figures that show whether to trust the sampler.

They follow ArviZ's. They are drawn here, with fixed margins, because importing it and laying out
so many panels automatically takes seconds.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec, SubplotSpec
from matplotlib.ticker import MaxNLocator
from scipy import fft, special

from bayes_langevin._types import Array
from bayes_langevin.bayes.convergence import bulk_ess
from bayes_langevin.errors import InputError, unknown
from bayes_langevin.report.plots.style import (
    BLUE,
    GREEN,
    GREY,
    MOST_PANELS,
    ORANGE,
    RED,
    SKY,
    label,
    legend,
    make_axes,
)

DIAGNOSTICS = ("trace", "rank", "pair", "energy")
MOST_PAIRED = 10
"""Parameters in a pair plot, whose panels grow as their square."""

_CHAINS = (BLUE, ORANGE, GREEN, RED, SKY, GREY)
_RANK_ALPHA = 0.01  # how often independent draws take a chain out of the band
_LOW_BFMI = 0.3  # below which the momenta explore the energy too slowly
_CELLS = 512  # of a density: more than its panel has pixels

# In inches. The margins have room for tick labels of eight characters.
_LEFT, _BELOW, _ABOVE, _RIGHT = 0.95, 0.55, 0.3, 0.15
_HEADING = 0.4

type Draws = dict[str, Array]
"""(chain, draw) for each scalar parameter."""


def plot_diagnostics(posterior: xr.DataTree, kind: str = "trace") -> Figure:
    """A diagnostic plot of the sampler, at a size that suits the number of parameters.

    Parameters
    ----------
    posterior : xarray.DataTree
        Of more than 24 parameters (10 for "pair"), those with the fewest effective draws are shown.
    kind : {"trace", "rank", "pair", "energy"}

    Returns
    -------
    matplotlib.figure.Figure
        For more options, call ``az.plot_trace`` and its kin.
    """
    if kind not in DIAGNOSTICS:
        raise unknown("kind of plot", kind, DIAGNOSTICS)
    if not hasattr(posterior, "posterior"):
        raise InputError("plot_diagnostics takes the posterior that bl.sample returns.")
    if kind == "energy":
        return _energy(_statistic(posterior, "energy"))
    draws = _scalars(posterior)
    shown = _least_mixed(draws, MOST_PAIRED if kind == "pair" else MOST_PANELS)
    heading = f"The {len(shown)} of {len(draws)} parameters with the lowest ESS"
    heading = heading if len(shown) < len(draws) else ""
    if kind == "pair":
        if len(shown) < 2:
            raise InputError("A pair plot needs two parameters or more.")
        figure, grid = _grid(len(shown), len(shown), (1.7, 1.7), (0.3, 0.2), heading)
        _pairs(figure, grid, shown, _statistic(posterior, "diverging"))
    else:
        columns = 2 if len(shown) == 4 else min(len(shown), 3)
        rows = math.ceil(len(shown) / columns)
        figure, grid = _grid(rows, columns, (2.9, 1.6), (_LEFT, _BELOW + _ABOVE), heading)
        for i, (name, values) in enumerate(shown.items()):
            draw = _trace if kind == "trace" else _ranks
            draw(_panel(figure, grid[i]), name, values)
    return figure


def _grid(
    rows: int, columns: int, panel: tuple[float, float], gap: tuple[float, float], heading: str
) -> tuple[Figure, GridSpec]:
    """On a new figure. `panel` and `gap` are (across, down) in inches."""
    above = _ABOVE + _HEADING * bool(heading)
    width = _LEFT + columns * panel[0] + (columns - 1) * gap[0] + _RIGHT
    height = _BELOW + rows * panel[1] + (rows - 1) * gap[1] + above
    figure = plt.figure(figsize=(width, height), layout="none")
    if heading:
        figure.suptitle(heading, y=1 - _HEADING / 2 / height, va="center")
    return figure, figure.add_gridspec(
        rows,
        columns,
        left=_LEFT / width,
        right=1 - _RIGHT / width,
        bottom=_BELOW / height,
        top=1 - above / height,
        wspace=gap[0] / panel[0],
        hspace=gap[1] / panel[1],
    )


def _panel(figure: Figure, place: SubplotSpec, above: Axes | None = None) -> Axes:
    axis = figure.add_subplot(place, sharex=above)
    axis.spines[["top", "right"]].set_visible(False)
    axis.locator_params(nbins=4, min_n_ticks=3)
    axis.ticklabel_format(scilimits=(-3, 5))
    return axis


def _scalars(posterior: xr.DataTree) -> Draws:
    draws = {}
    for name, variable in posterior["posterior"].data_vars.items():
        values = variable.transpose(..., "chain", "draw").values
        for index in np.ndindex(values.shape[:-2]):
            draws[f"{name}{list(index) or ''}"] = values[index]
    return draws


def _statistic(posterior: xr.DataTree, name: str) -> Array | None:
    if "sample_stats" not in posterior or name not in posterior["sample_stats"]:
        return None
    return posterior["sample_stats"][name].transpose("chain", "draw").values


def _least_mixed(draws: Draws, count: int) -> Draws:
    if len(draws) <= count:
        return draws
    ess = [bulk_ess(values) for values in draws.values()]
    names = list(draws)
    return {names[i]: draws[names[i]] for i in np.sort(np.argsort(ess)[:count])}


def _density(values: Array) -> tuple[Array, Array]:
    """A Gaussian kernel estimate with Silverman's bandwidth, reflected at the extremes."""
    if not np.ptp(values) > 0:
        return np.empty(0), np.empty(0)
    low, extent = values.min(), np.ptp(values)
    shares = (values.ravel() - low) / extent
    quartiles = np.ptp(np.quantile(shares, [0.25, 0.75])) or np.inf
    bandwidth = 0.9 * min(shares.std(), quartiles / 1.34) * shares.size**-0.2
    heights, edges = np.histogram(shares, _CELLS, density=True)
    damping = np.exp(-((np.pi * bandwidth * np.arange(_CELLS)) ** 2) / 2)
    smooth = np.maximum(fft.idct(fft.dct(heights) * damping), 0)
    return low + extent * (edges[:-1] + edges[1:]) / 2, smooth / extent


def _trace(axis: Axes, name: str, values: Array) -> None:
    for i, chain in enumerate(values):
        axis.plot(chain, color=_CHAINS[i % len(_CHAINS)], lw=0.5, alpha=0.7)
    axis.margins(x=0)
    label(axis, "draw", title=name)


def _ranks(axis: Axes, name: str, values: Array) -> None:
    """Each chain's distribution function of the ranks among all chains, less the uniform one."""
    chains, n = values.shape
    order = values.ravel().argsort().argsort().reshape(chains, n)
    ranks = np.sort(order + 1, axis=1) / values.size
    excess = (np.arange(n) + 0.5) / n - ranks
    for i in range(chains):
        axis.plot(ranks[i], excess[i], color=_CHAINS[i % len(_CHAINS)], lw=1)
    label(axis, "fractional rank", "ECDF − uniform", name)
    if chains == 1:
        return
    # For independent draws each curve is a Brownian bridge of this scale, so its largest
    # excursion follows Kolmogorov's distribution.
    scale, largest = np.sqrt((1 - 1 / chains) / n), np.abs(excess).max()
    band = scale * special.kolmogi(_RANK_ALPHA / chains)
    p = min(chains * special.kolmogorov(largest / scale), 1)
    reach = 1.4 * max(band, largest)
    axis.axhspan(-band, band, color="0.93", zorder=0)
    axis.set(xlim=(0, 1), ylim=(-reach, reach))
    colour = RED if p < _RANK_ALPHA else GREY
    axis.text(0.02, 0.91, f"p = {p:.2f}", transform=axis.transAxes, size="small", color=colour)


def _pairs(figure: Figure, grid: GridSpec, draws: Draws, diverging: Array | None) -> None:
    names, flat = list(draws), [values.ravel() for values in draws.values()]
    diverged = np.flatnonzero(False if diverging is None else diverging)
    opacity = np.clip(1000 / len(flat[0]), 0.3, 0.9)
    for column, x in enumerate(flat):
        top = axis = _panel(figure, grid[column, column])
        top.fill_between(*_density(x), color=BLUE, alpha=0.35)
        top.set(yticks=[], ylim=(0, None))
        top.spines["left"].set_visible(False)
        for row in range(column + 1, len(flat)):
            axis, y = _panel(figure, grid[row, column], top), flat[row]
            axis.plot(x, y, ".", color=BLUE, ms=3, mew=0, alpha=opacity, rasterized=True)
            axis.plot(x[diverged], y[diverged], ".", color=RED, ms=5)
            label(axis, y=names[row])
        label(axis, names[column], axis.get_ylabel())
        top.locator_params(axis="x", nbins=3, min_n_ticks=2)
    for axis in figure.axes:
        axis.label_outer()


def _energy(energy: Array | None) -> Figure:
    if energy is None:
        raise InputError("An energy plot needs the sample_stats of NUTS, as bl.sample gives them.")
    left, right = make_axes(None, 2, size=(4.5, 3.2), width_ratios=(1, 2.5))
    bfmi = (np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)
    left.scatter(bfmi, range(len(bfmi)), color=np.where(bfmi < _LOW_BFMI, RED, BLUE))
    left.axvline(_LOW_BFMI, color=GREY, lw=0.8, ls="--")
    left.set(xlim=(0, None), ylim=(len(bfmi) - 0.5, -0.5))
    left.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label(left, "BFMI", "chain")
    for name, values, colour in (
        ("marginal", energy - energy.mean(), BLUE),
        ("transition", np.diff(energy), ORANGE),
    ):
        right.fill_between(*_density(values), color=colour, alpha=0.4, label=name)
    right.set_ylim(bottom=0)
    label(right, "energy about its mean, and its change in a draw", "density")
    legend(right)
    return left.figure
