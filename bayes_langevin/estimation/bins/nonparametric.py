"""Drift and diffusion without a model: constant within each bin (section V)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayes_langevin._types import Array, Bins
from bayes_langevin.data.inputs import beside_input
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.data.sums.grid import Grid
from bayes_langevin.diagnostics.bias.wrapping import wrapping_findings
from bayes_langevin.errors import InputError, check_level, check_names, unknown, warn

_COARSE = 0.1  # the share of a displacement that may relax in a step; D2 is low by about as much
_CHOICES = {
    "method": ("mle", "direct"),
    "intervals": ("calibrated", "bpci"),
    "spacing": ("equal-width", "equal-count"),
}


def nonparametric(
    data: TimeSeries,
    bins: Bins | None = None,
    method: str = "mle",
    intervals: str = "calibrated",
    *,
    level: float = 0.95,
    spacing: str = "equal-width",
    inputs: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Estimate D1 and D2 = σ²/2 in each bin, in the limit of a small step.

    Parameters
    ----------
    data : TimeSeries
        Of one variable or two.
    bins : int or array_like, optional
        A number of bins, or their edges; for two variables, a number or a pair. For n
        transitions the default is 1.5 n^(1/3), up to 100; for two variables n^(1/4), up to 30.
    method : {"mle", "direct"}
        Maximum likelihood, or the Kramers-Moyal moments with Student-t and χ² intervals.
    intervals : {"calibrated", "bpci"}
        For "mle": the offset of each diffusion interval is iterated to the level, or is Wilks'.
    level : float
    spacing : {"equal-width", "equal-count"}
    inputs : list of str, optional
        One input of a series of one variable, to bin by as well. `bins` is then as for two
        variables, with the input second.

    Returns
    -------
    pandas.DataFrame
        A row for each bin: the midpoint `x`, `n`, `drift`, `drift_lower`, `drift_upper`,
        `diffusion`, `diffusion_lower`, `diffusion_upper`, `diffusion_nu`, and the edges `x_left`
        and `x_right`. "mle" adds `diffusion_offset`. "direct" adds the fourth coefficient `d4`
        and `pawula`, which is D4 over its value for Gaussian steps. A bin with too few points
        has NaN. Two variables give `y` too, `drift_x`, `drift_y`, `diffusion_x`, `diffusion_y`
        and `diffusion_xy`, each with its interval. An input adds its midpoint and its edges.

    Warns
    -----
    LangevinWarning
        If the step is so coarse that the diffusion is low by more than a tenth, or if the series
        looks like a wrapped angle.
    """
    for what, choice in (("method", method), ("intervals", intervals), ("spacing", spacing)):
        if choice not in _CHOICES[what]:
            raise unknown(what, choice, _CHOICES[what])
    if method == "direct" and intervals == "bpci":
        raise InputError('The direct method has its classical intervals. BpCIs need method="mle".')
    recording = binned = recording_of(data)
    if names := check_names("inputs", () if inputs is None else inputs):
        if len(names) > 1 or recording.n_variables > 1:
            raise InputError(
                "nonparametric bins by one variable and one input at most. Fit a model."
            )
        binned = beside_input(recording, names[0])
    table = bin_table(
        binned, make_grid(binned, bins, spacing), method, intervals, check_level(level)
    )
    if names:
        table = _of_the_state(table, names[0])
        table.attrs["names"] = recording.names
    if outside := binned.n_transitions - table["n"].sum():
        warn(f"{outside:,} transitions begin outside the bin edges, and are left out.")
    if wrapping := next(wrapping_findings(recording, "xy"[: recording.n_variables]), None):
        warn(f"{wrapping.text} plot_fit then shows bins of the steps round the circle.")
    elif (relaxed := _relaxation(table, recording, names)) > _COARSE:
        other = "kalman" if names else "fokker-planck"
        warn(
            f"The step is coarse: the series relaxes by {relaxed:.0%} in one (threshold "
            f"{_COARSE:.0%}), which biases the estimates in every bin, the diffusion by about as "
            f'much. Fit a model with the "exact" or the "{other}" likelihood.'
        )
    return table


def make_grid(data: Recording, bins: Bins | None, spacing: str = "equal-width") -> Grid:
    data.require_distinct_times()
    if bins is None or (isinstance(bins, str) and bins == "auto"):
        n = data.n_transitions
        # The mean squared error of a histogram is least with n^(1/(d + 2)) bins along each axis.
        count, most = (1.5 * n ** (1 / 3), 100) if data.n_variables == 1 else (n**0.25, 30)
        bins = min(round(count), most)
    return Grid.of(data, bins) if spacing == "equal-width" else Grid.of_equal_counts(data, bins)


def bin_table(
    data: Recording, grid: Grid, method: str, intervals: str, level: float
) -> pd.DataFrame:
    rows, fourth = grid.sums(data)
    axes = "xy"[: data.n_variables]
    columns: dict[str, Array] = dict(zip(axes, rows.x.T, strict=True))
    columns["n"] = rows.count.astype(int)
    for i, axis in enumerate(axes):
        sums = rows.count, rows.time, rows.shift[:, i], rows.square[:, i, i]
        part = bin_columns(*sums, method, intervals == "calibrated", level)
        if method == "direct":
            with np.errstate(all="ignore"):
                part["d4"] = np.where(fourth[:, i] > 0, fourth[:, i] / (24 * rows.count), np.nan)
                part["pawula"] = 2 * part["d4"] * rows.count / (rows.time * part["diffusion"] ** 2)
        for name, values in part.items():
            head, bar, tail = name.partition("_")
            columns[f"{head}_{axis}{bar}{tail}" if len(axes) > 1 else name] = values
    if len(axes) > 1:
        columns |= _cross_columns(rows, columns, method, level)
    cells = np.unravel_index(np.arange(grid.size), grid.shape)
    for axis, edges, cell in zip(axes, grid.edges, cells, strict=True):
        columns |= {f"{axis}_left": edges[cell], f"{axis}_right": edges[cell + 1]}
    table = pd.DataFrame(columns)
    table.attrs = {"names": data.names, "time_unit": data.time_unit, "level": level}
    return table


def _of_the_state(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """From a table whose second variable, y, is an input, which has no drift or diffusion."""
    kept = [column for column in table if not {"y", "xy"} & set(column.split("_")[1:])]
    columns = [name + c[1:] if c.startswith("y") else c.replace("_x", "") for c in kept]
    if len(set(columns)) < len(columns):
        raise InputError(f"nonparametric has a column called {name!r}. Rename that input.")
    return table[kept].set_axis(columns, axis="columns")


def _cross_columns(
    rows: Rows, columns: dict[str, Array], method: str, level: float
) -> dict[str, Array]:
    """The off-diagonal diffusion, with the large-n error of a covariance."""
    with np.errstate(all="ignore"):
        mean = rows.shift[:, 0] * rows.shift[:, 1] / rows.time if method == "mle" else 0.0
        product = columns["diffusion_x"] * columns["diffusion_y"]
        cross = (rows.square[:, 0, 1] - mean) / (2 * rows.count) + 0 * product
        dof = np.where(rows.count >= 3, rows.count - 2, np.nan)
        half = special.stdtrit(dof, (1 + level) / 2) * np.sqrt((product + cross**2) / dof)
    return {
        "diffusion_xy": cross,
        "diffusion_xy_lower": cross - half,
        "diffusion_xy_upper": cross + half,
    }


def _relaxation(table: pd.DataFrame, data: Recording, inputs: Sequence[str]) -> float:
    """The share of a displacement that one step undoes, or 0 unless that is clearly coarse."""
    used = table["n"].to_numpy() > 0
    n, tau = table["n"].to_numpy()[used], data.summary.duration / data.n_transitions
    worst = 0.0
    for axis in "xy"[: data.n_variables]:
        x = table[axis].to_numpy()[used]
        drift = table[f"drift_{axis}" if data.n_variables > 1 else "drift"].to_numpy()[used]
        if len(x) > 2:
            # A displacement is counted from the mean at the same value of any input.
            held = table[inputs[0]].to_numpy()[used] if inputs else np.zeros(len(x))
            group = np.unique(held, return_inverse=True)[1]
            x = x - (np.bincount(group, n * x) / np.bincount(group, n))[group]
            worst = max(worst, -tau * (n * x) @ drift / ((n * x) @ x or np.inf))
    count = max(n.sum(), 1)
    margin = 2 * np.sqrt(2 * worst / count) + 4 / count  # 2 errors of an AR(1) slope, and its bias
    return worst if worst - margin > _COARSE else 0.0


def diffusion_ratios(n: Array, offset: Array | float) -> Array:
    """y = estimate/D2 at the lower and the upper end, shape (2, bins).

    The slice is L - L̂ = -(n/2)(y - 1 - log y). Newton's method solves it for log y.
    """
    fall = -2 * offset / n
    root = np.sqrt(2 * fall)
    w = np.array([np.log1p(fall + root), -root - fall / 3])
    for _ in range(6):  # from these asymptotic values, that reaches round-off
        w -= (np.expm1(w) - w - fall) / np.expm1(w)
    return np.exp(w)


def diffusion_miss(n: Array, ratios: Array) -> Array:
    """1 - ν. Under the slice, n·y follows χ² with n - 2 degrees of freedom."""
    return special.chdtrc(n - 2, n * ratios[0]) + special.chdtr(n - 2, n * ratios[1])


def calibrated_offset(n: Array, level: float) -> Array:
    """The R of each bin at which ν is the level, by Newton's method on log(1 - ν)."""
    offset = np.full(len(n), -special.gammaincinv(0.5, level))
    for _ in range(30):
        y = diffusion_ratios(n, offset)
        miss, half = diffusion_miss(n, y), n / 2 - 1
        density = np.exp(half * np.log(n * y / 2) - n * y / 2 - special.gammaln(half))  # of log y
        slope = (2 * density / (n * np.abs(y - 1))).sum(axis=0) / miss
        step = np.log(miss / (1 - level)) / slope
        offset = np.minimum(offset - step, offset / 10)
        if not (np.abs(step) > 1e-9 * -offset).any():
            break
    return offset


def bin_columns(
    n: Array, time: Array, shift: Array, square: Array, method: str, calibrate: bool, level: float
) -> dict[str, Array]:
    """The columns for one variable, from Σ1, Στ, ΣΔx and ΣΔx²/τ. Too few points give NaN."""
    with np.errstate(all="ignore"):
        drift, raw = shift / time, square / (2 * n)
        spread = raw - shift * drift / (2 * n)
        spread = np.where((n >= 2) & (spread > 1e-13 * raw), spread, np.nan)
        error = np.sqrt(2 * spread / time)
    enough = np.where((n >= (3 if method == "mle" else 2)) & np.isfinite(spread), n, np.nan)
    if method == "mle":
        half = error * special.ndtri((1 + level) / 2)
        offset = 0 * enough - special.gammaincinv(0.5, level)
        offset = calibrated_offset(enough, level) if calibrate else offset
        ratios = diffusion_ratios(enough, offset)
        diffusion, ends, nu = spread, spread / ratios, 1 - diffusion_miss(enough, ratios)
        extra = {"diffusion_offset": offset}
    else:
        half = error * special.stdtrit(enough - 1, (1 + level) / 2)
        tails = np.array([[1 - level], [1 + level]]) / 2
        ends = raw - spread + n * spread / special.chdtri(enough - 1, tails)
        ends[:, n < 3] = np.nan
        diffusion, nu, extra = np.where(raw > 0, raw, np.nan), 0 * ends[0] + level, {}
    return {
        "drift": drift,
        "drift_lower": drift - half,
        "drift_upper": drift + half,
        "diffusion": diffusion,
        "diffusion_lower": ends[0],
        "diffusion_upper": ends[1],
        "diffusion_nu": nu,
        **extra,
    }
