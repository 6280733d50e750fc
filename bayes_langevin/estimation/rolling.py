"""Parameters over sliding windows, with the early-warning sign of a tipping point."""

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import track
from scipy.special import ndtri

from bayes_langevin._types import Bins
from bayes_langevin.data.selection import window_of
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import FitError, InputError, check_count, check_level, warn
from bayes_langevin.estimation.choice import candidates
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.model.fixed_points import nearest_like, zeros_of_drift
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.specification import matched

_ENDS = ("", "_lower", "_upper")


def rolling(
    model: Model,
    data: TimeSeries,
    window: int,
    step: int | None = None,
    *,
    likelihood: str | None = None,
    bins: Bins | None = None,
    level: float = 0.95,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Fit a model in each of a series of windows.

    Parameters
    ----------
    model : Model
        Of one variable, free of time.
    data : TimeSeries
    window, step : int
        The points in a window, and between the starts of two: a quarter window by default.
    likelihood, bins
        As for `fit`.
    level : float
    progressbar : bool

    Returns
    -------
    pandas.DataFrame
        A row for each window: its middle `t`, `t_start`, `t_end` and `n_transitions`; each
        parameter with `_lower` and `_upper`; the stable `fixed_point` nearest the window's median
        and the `slope` of the drift there, with their intervals (NaN if there is none); `failed`,
        and a `message` with the reason or any warning. The intervals are marginal, from the
        curvature at the estimate. The slope rises toward 0 as a tipping point nears.
    """
    specification = specification_of(model)
    if not specification.equation.suits_windows:
        raise InputError(
            "rolling does not support a vector state, regimes, inputs, a model that depends on t, "
            "readings that are formulas (observed), or a given start (initial). Leave that out, "
            "or fit parts of the series one by one."
        )
    specification, recording = matched(specification, recording_of(data))
    recording.in_memory()  # which refuses a series that is read in chunks
    candidates(specification, recording, likelihood, bins)  # refuses once, not in each window
    window = check_count("window", window, len(specification.parameters) + 2, len(data))
    step = check_count("step", max(window // 4, 1) if step is None else step)
    z = float(ndtri((1 + check_level(level)) / 2))
    values = [
        name + end for name in (*specification.parameters, "fixed_point", "slope") for end in _ENDS
    ]
    columns = ["t", "t_start", "t_end", "n_transitions", *values, "failed", "message"]
    if clashes := {name for name in columns if columns.count(name) > 1}:
        raise InputError(f"rolling has a column called {min(clashes)!r}. Rename that parameter.")

    rows, console, times = [], Console(stderr=True), data.t
    quiet = not (progressbar and (console.is_terminal or console.is_jupyter))
    starts = range(0, len(data) - window + 1, step)
    for start in track(starts, "Windows", console=console, transient=True, disable=quiet):
        first, last = (end(times[start : start + window]) for end in (np.nanmin, np.nanmax))
        row: dict[str, object] = {"t": (first + last) / 2, "t_start": first, "t_end": last}
        try:
            part = window_of(recording, start, start + window)
            result = fit_quietly(specification, part, likelihood, bins)
            row |= dict(zip(values, _estimates(result, z), strict=True))
            row |= {
                "n_transitions": part.n_transitions,
                "failed": False,
                "message": " ".join(result.warnings),
            }
        except (FitError, InputError) as error:
            row |= {"n_transitions": 0, "failed": True, "message": str(error)}
        rows.append(row)
    table = pd.DataFrame(rows, columns=columns)
    table.attrs = {
        "parameters": specification.parameters,
        "time_unit": data.time_unit,
        "level": level,
    }
    _report(table)
    return table


def _estimates(result: Result, z: float) -> list[float]:
    """Each parameter, the stable point and its slope, each followed by the ends of its interval."""
    maximum, equation = result.maximum, result.equation
    theta, sides = maximum.theta, np.array([0, -z, z])
    ends = theta[:, None] + maximum.errors[:, None] * sides
    for i in np.flatnonzero(np.isin(equation.parameters, equation.scales) & ~maximum.near_zero):
        ends[i] = theta[i] * np.exp(maximum.errors[i] / theta[i] * sides)
    ends = ends.clip(maximum.lower[:, None], maximum.upper[:, None])

    low, high = np.nanmin(result.data.x), np.nanmax(result.data.x)
    span = np.clip([2 * low - high, 2 * high - low], *equation.domain)
    middle = float(np.nanmedian(result.data.x))
    if circles := result.data.circles:
        [middle] = circles.mean(result.data.transitions().x)
        span = middle + circles.period() * np.array([-0.6, 0.6])
    h = 0.01  # standard errors, for the central differences of the delta method
    nearby = theta + h * np.vstack([np.zeros(len(theta)), maximum.basis.T, -maximum.basis.T])
    zeros = zeros_of_drift(equation, nearby, *span)
    centre = nearest_like(zeros[0], middle, stable=True)
    moved = np.array([nearest_like(found, centre[0], stable=True) for found in zeros[1:]])
    errors = np.linalg.norm(np.subtract(*np.split(moved, 2)), axis=0) / (2 * h)
    return [*ends.ravel(), *(centre[:, None] + errors[:, None] * sides).ravel()]


def _report(table: pd.DataFrame) -> None:
    failed = table["failed"]
    for what, which in (("failed", failed), ("gave a warning", ~failed & (table["message"] != ""))):
        if which.any():
            warn(
                f"{which.sum()} of {len(table)} windows {what}; see the message column. "
                f"The first: {table['message'][which].iloc[0]}"
            )
