"""The figures in the report of a fit: which models have each, and its caption."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin.data.drive import Drive
from bayes_langevin.data.inputs import typical_drive
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.estimation.fit import as_fit
from bayes_langevin.predictions.predictive_check import SIMULATIONS, predictive_check
from bayes_langevin.report.document import Figure
from bayes_langevin.report.plots import series
from bayes_langevin.report.plots.checks import plot_checks
from bayes_langevin.report.plots.curves import plot_fit, plot_landscape
from bayes_langevin.report.plots.parameters import plot_intervals
from bayes_langevin.report.plots.potential import draw_potential
from bayes_langevin.report.plots.states import plot_states
from bayes_langevin.report.plots.style import MOST_PANELS, make_axes, percent

_DRAWS = 1000  # of the parameters, for the band of the potential


def figures_of(
    result: Result,
    posterior: xr.DataTree | None,
    level: float,
    intervals: pd.DataFrame,
) -> dict[str, Figure]:
    fit, equation, data = as_fit(result), result.equation, result.data
    caveat = " The bands are the robust ones." * (verdict_of(result).kind == "robust")
    figures = {}
    if len(intervals):
        figures["intervals"] = Figure(
            f"The {percent(level)} intervals side by side. The dashed line is the estimate.",
            partial(draw_intervals, intervals),
        )
    has_potential = (
        equation.dimension == 1 and equation.is_seen_directly and not equation.depends_on_time
    )
    has_drift = equation.drift[0].recipe != 0
    if has_potential and has_drift and not (data.is_absent and equation.drivers):
        where = " at the median of each input" * bool(equation.drivers)
        where += " between jumps" * bool(equation.jumps)
        figures["landscape"] = Figure(
            f"The potential of the drift{where}, with its fixed points.{caveat}",
            partial(_draw_landscape, result, posterior, level),
        )
    if data.is_absent:
        return figures

    figures |= _series_figures(result)
    figures["checks"] = Figure(
        "If the model suits the data, the residuals follow the diagonal, and about 95% of their "
        "correlations lie in the grey band. Their spectrum and the running scores stay within the "
        "dashed lines.",
        partial(plot_checks, fit),
    )
    shows_state = equation.is_seen_directly and not data.is_partial
    if equation.jumps or not (shows_state and equation.has_ideal_sensor):
        figures["states"] = Figure(
            "The state over the first points, as the readings and the model reveal it.",
            partial(plot_states, fit, level=level),
        )
    if shows_state and equation.dimension <= 2:
        figures["fit"] = Figure(
            f"The fitted drift and diffusion over the binned data.{caveat}",
            partial(plot_fit, fit, posterior, level=level),
        )
    has_one_input = equation.dimension == len(equation.drivers) == 1
    if shows_state and has_one_input and not equation.depends_on_time:
        figures["response"] = Figure(
            "Where the state would settle if the input were held, and the slope of the drift "
            f"there.{caveat}",
            partial(plot_landscape, fit, posterior, level=level),
        )
    return figures


def _series_figures(result: Result) -> dict[str, Figure]:
    """The series alone, and beside simulations."""
    equation, data = result.equation, result.data
    columns = f" It shows {series.MOST_COLUMNS} of the {data.n_variables} columns."
    columns *= data.n_variables > series.MOST_COLUMNS
    shown = min(data.n_trajectories, series.MOST_TRAJECTORIES)
    colours = f" Each colour is a trajectory: {shown} of {data.n_trajectories:,}." * (shown > 1)
    inputs = ", inputs" * bool(equation.drivers)
    angles = " An angle has the autocorrelation and the spectrum of its cosine and sine."
    notes: list[str] = []
    return {
        "series": Figure(
            f"The series, as it was read.{colours}{columns}",
            partial(series.draw_series, data, equation.drivers),
        ),
        "simulations": Figure(
            f"The data beside simulations of the fit, which have the same times, gaps{inputs} and "
            f"start.{angles * bool(equation.periods)}{columns}",
            partial(_draw_predictive_check, result, notes),
            notes,
        ),
    }


def draw_intervals(table: pd.DataFrame) -> np.ndarray:
    """Of very many parameters, those for which the kind of interval matters most."""
    widths = (table["upper"] - table["lower"]).groupby(table["parameter"], sort=False)
    contrast = widths.max() / widths.min()
    axes = plot_intervals(table[table["parameter"].isin(contrast.nlargest(MOST_PANELS).index)])
    if len(axes) < len(contrast):
        title = f"The {len(axes)} of {len(contrast)} parameters whose intervals differ most"
        axes[0].figure.suptitle(title)
    return axes


def _draw_landscape(result: Result, posterior: xr.DataTree | None, level: float) -> np.ndarray:
    drivers = result.equation.drivers
    drive = typical_drive(result.data, drivers) if drivers else Drive()
    axes = make_axes(None, 1, size=(8.0, 3.4))
    draw_potential(axes[0], result, posterior, drive, level, _DRAWS)
    return axes


def _draw_predictive_check(result: Result, notes: list[str]) -> np.ndarray:
    found = predictive_check(result)
    n, whole, count = len(found.part), len(result.data), len(found.readings) - 1
    if count:
        notes.append(
            f"The band is the range of {count} simulations. If the model is right, the data leave "
            f"it at about {2 / (count + 1):.0%} of the places, and not by far."
        )
    if n < whole:
        thinned = f", one in {found.every:,}" * (found.every > 1)
        notes.append(f"It compares {n:,} of the {whole:,} points{thinned}, from the start.")
    if found.restarts:
        notes.append(
            f"The simulations diverged, or reached a state where the fitted equation is not valid, "
            f"{found.restarts:,} times, and were started again."
            + f" {SIMULATIONS - count} did so too often, and are left out."
            * (count < SIMULATIONS)
        )
    return series.draw_predictive_check(found)
