"""The figures of the report, each for the models that have it, with what its caption must add."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from bayes_langevin.data.drive import Drive
from bayes_langevin.data.inputs import typical_drive
from bayes_langevin.errors import InputError, LangevinWarning
from bayes_langevin.predictions.predictive_check import SIMULATIONS, lookalikes_of
from bayes_langevin.report.analysis import Analysis
from bayes_langevin.report.pages import NARROW, as_png, wide_and_narrow
from bayes_langevin.report.plots import series
from bayes_langevin.report.plots.checks import plot_checks
from bayes_langevin.report.plots.curves import plot_fit, plot_landscape
from bayes_langevin.report.plots.parameters import plot_intervals
from bayes_langevin.report.plots.potential import draw_potential
from bayes_langevin.report.plots.states import plot_states
from bayes_langevin.report.plots.style import MOST_PANELS, make_axes

_DRAWS = 1000  # for the landscape
_STACKED = ("fit", "response", "simulations", "checks", "intervals")  # on a phone


@dataclass
class Figures:
    """PNGs by name. `notes` has sentences on some of them, and on any that could not be drawn."""

    images: dict[str, bytes] = field(default_factory=dict)
    for_phones: dict[str, bytes] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)

    def add(self, name: str, draw: Callable[[], object]) -> None:
        """A figure that this fit refuses costs no more than itself. Its doubts stay beside it."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LangevinWarning)
            try:
                self._draw(name, draw)
            except InputError as refusal:
                self.note(name, f"There is no figure of the {name}. {refusal.args[0]}")
        for warning in caught:
            if isinstance(warning.message, LangevinWarning):
                self.note(name, warning.message.args[0])
            else:
                warnings.warn(warning.message, stacklevel=2)

    def _draw(self, name: str, draw: Callable[[], object]) -> None:
        if name not in _STACKED:
            self.images[name] = as_png(draw)
            return
        self.images[name], narrow = wide_and_narrow(draw)
        if narrow is not None:
            self.for_phones[name + NARROW] = narrow

    def note(self, name: str, sentence: str) -> None:
        if sentence not in self.notes.setdefault(name, []):
            self.notes[name].append(sentence)


def figures_of(analysis: Analysis) -> Figures:
    figures, result, posterior = Figures(), analysis.result, analysis.posterior
    equation, data = result.equation, result.data
    figures.add("intervals", partial(draw_intervals, analysis.intervals))
    if not data.is_absent:
        _add_data(figures, analysis)
    has_potential = equation.dimension == 1 and not (equation.observed or equation.depends_on_time)
    has_drift = equation.drift[0].recipe != 0
    if has_potential and has_drift and not (data.is_absent and equation.drivers):
        figures.add("landscape", partial(_draw_landscape, analysis))
    if posterior is None:
        return figures

    from bayes_langevin.report.plots.diagnostics import DIAGNOSTICS, plot_diagnostics  # and ArviZ

    for kind in DIAGNOSTICS:
        if kind != "pair" or len(equation.parameters) >= 2:
            figures.add(kind, partial(plot_diagnostics, posterior, kind))
    return figures


def _add_data(figures: Figures, analysis: Analysis) -> None:
    """The figures that need the series."""
    fit, posterior, level = analysis.fit, analysis.posterior, analysis.level
    equation, data = analysis.result.equation, analysis.result.data
    figures.add("series", partial(series.draw_series, data, equation.drivers))
    figures.add("simulations", partial(_draw_likeness, figures, analysis))
    figures.add("checks", partial(plot_checks, fit))
    if data.n_trajectories > 1:
        shown = min(data.n_trajectories, series.MOST_TRAJECTORIES)
        figures.note("series", f"Each colour is a trajectory: {shown} of {data.n_trajectories:,}.")
    for name in ("series", "simulations") if data.n_variables > series.MOST_COLUMNS else ():
        figures.note(name, f"It shows {series.MOST_COLUMNS} of the {data.n_variables} columns.")

    shows_state = equation.is_seen_directly and not data.is_partial
    if equation.jumps or not (shows_state and equation.has_ideal_sensor):
        figures.add("states", partial(plot_states, fit, level=level))
    if shows_state and equation.dimension <= 2:
        figures.add("fit", partial(plot_fit, fit, posterior, level=level))
    has_one_input = equation.dimension == len(equation.drivers) == 1
    if shows_state and has_one_input and not equation.depends_on_time:
        figures.add("response", partial(plot_landscape, fit, posterior, level=level))


def draw_intervals(table: pd.DataFrame) -> np.ndarray:
    """Of very many parameters, those for which the kind of interval matters most."""
    widths = (table["upper"] - table["lower"]).groupby(table["parameter"], sort=False)
    contrast = widths.max() / widths.min()
    axes = plot_intervals(table[table["parameter"].isin(contrast.nlargest(MOST_PANELS).index)])
    if len(axes) < len(contrast):
        title = f"The {len(axes)} of {len(contrast)} parameters whose intervals differ most"
        axes[0].figure.suptitle(title)
    return axes


def _draw_landscape(analysis: Analysis) -> np.ndarray:
    result = analysis.result
    drivers = result.equation.drivers
    drive = typical_drive(result.data, drivers) if drivers else Drive()
    axes = make_axes(None, 1, size=(8.0, 3.4))
    draw_potential(axes[0], result, analysis.posterior, drive, analysis.level, _DRAWS)
    return axes


def _draw_likeness(figures: Figures, analysis: Analysis) -> np.ndarray:
    found, note = lookalikes_of(analysis.result), partial(figures.note, "simulations")
    n, whole, count = len(found.part), len(analysis.result.data), len(found.readings) - 1
    if count:
        note(
            f"The band is the range of {count} simulations. If the model is right, the data leave "
            f"it at about {2 / (count + 1):.0%} of the places, and not by far."
        )
    if n < whole:
        thinned = f", one in {found.every:,}" * (found.every > 1)
        note(f"It compares {n:,} of the {whole:,} points{thinned}, from the start of the series.")
    if found.restarts:
        note(
            f"The simulations diverged, or reached a state where the fitted equation is not valid, "
            f"{found.restarts:,} times, and were started again."
            + f" {SIMULATIONS - count} did so too often, and are left out."
            * (count < SIMULATIONS)
        )
    return series.draw_likeness(found)
