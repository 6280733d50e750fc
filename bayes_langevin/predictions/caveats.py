"""The warnings that go with a prediction."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.diagnostics.first_look import warn_if_void
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import warn

if TYPE_CHECKING:  # a passage time needs no Numba
    from bayes_langevin.predictions.ensemble import EnsembleSummary

_FEW_LOST = 0.1  # of the paths outside the band: so many can fail and hardly move it
_UNSURE = 0.05  # of the band's width, as the Monte Carlo error of the mean
_TOO_MANY = 1.5  # times the nominal share of readings outside their band
_BY_CHANCE = 1e-4
_FAR_AWAY = 2.0  # ranges of the fitted series, which even a random walk takes long to cover


def pass_on_warnings(result: Result, posterior: xr.DataTree | None, what: str) -> None:
    """Those of the verdict and of the sampler, which may have been raised long ago."""
    warn_if_void(result, what)
    if posterior is not None and (warnings := posterior.attrs.get("warnings")):
        warn(f"{what} rests on a doubtful posterior. {' '.join(warnings.splitlines())}")


def check_start(result: Result, what: str, states: Array) -> None:
    """For states (k, d) that the user gave, at which a forecast or a passage starts or ends."""
    fitted, equation = result.data, result.equation
    for j, term in enumerate(equation.reading_terms):
        if term.recipe not in equation.variables or (fitted.circles and fitted.circles.periods[j]):
            continue
        values = states[:, equation.variables.index(str(term.recipe))]
        low, high = fitted.summary.minimum[j], fitted.summary.maximum[j]
        away = np.maximum(values - high, low - values) / (high - low)
        if away.max() > _FAR_AWAY:
            unit = "Check its unit."
            if fitted.transform:
                unit = f"The series was read as {fitted.transform}, so transform this value too."
            warn(
                f"{what} rests on the model far beyond its data: {values[away.argmax()]:.6g} lies "
                f"outside the fitted {fitted.names[j]}, which runs from {low:.6g} to "
                f"{high:.6g}. {unit}"
            )
            return


def check_other_series(result: Result, data: Recording) -> None:
    """For a forecast from the end of `data`, which is not the series of the fit."""
    fitted = result.data
    low, high = fitted.summary.minimum, fitted.summary.maximum
    away = np.maximum(data.summary.minimum - high, low - data.summary.maximum) / (high - low)
    if fitted.transform and data.notes and data.transform != fitted.transform:
        warn(
            f"The fitted series was read with the transform {fitted.transform}, and data with "
            f"{data.transform or 'none'}. Read both with the same, unless they differ in units."
        )
    elif away.max() > _FAR_AWAY:
        i = int(away.argmax())
        warn(
            f"All of {data.names[i]} in data lies far outside the fitted series, which runs from "
            f"{low[i]:.6g} to {high[i]:.6g}. Check that both have the same unit and transform."
        )
    if result.equation.depends_on_time and _restarts_the_clock(fitted, data):
        warn(
            "This model depends on t, and t starts again at 0 in data, since a step or dates count "
            "from the first point. Unless it is a new run, give its times as numbers on the clock "
            "of the fit (t=), or give the whole series from its start."
        )


def _restarts_the_clock(fitted: Recording, data: Recording) -> bool:
    """With several runs in the fit, another that starts at 0 is to be expected."""
    first = next(data.blocks())
    if first.times()[0] != 0 or fitted.n_trajectories > 1:
        return False
    if fitted.is_absent:
        return len(data) < len(fitted)
    return not np.array_equal(first.x[:2], next(fitted.blocks()).x[:2], equal_nan=True)


def check_tails(result: Result, level: float) -> None:
    """The robust spread is that of the parameters. The noise of a path is still the model's."""
    if result.data.is_absent:
        return
    residuals = residuals_of(result).values
    sizes = np.abs(residuals[np.isfinite(residuals)])
    outside = int((sizes > special.ndtri((1 + level) / 2)).sum())
    if outside > _TOO_MANY * (1 - level) * len(sizes) and (
        special.bdtrc(outside - 1, len(sizes), 1 - level) < _BY_CHANCE
    ):
        warn(
            f"One step ahead, a {100 * level:g}% band holds only "
            f"{100 * (1 - outside / len(sizes)):.4g}% of the series' own readings, since the noise "
            "has heavier tails than the model's. The first steps of the forecast will do no "
            "better. Fit a model with jumps, or take a lower level."
        )


def check_paths(summary: "EnsembleSummary", ahead: Array, level: float) -> None:
    if (failing := summary.lost > _FEW_LOST * (1 - level)).any():
        warn(
            f"From {ahead[failing.argmax()]:.4g} ahead, paths diverge or reach a state where the "
            f"diffusion is negative or a formula undefined: {summary.lost.max():.1%} by the "
            "horizon. The forecast is that of the others, and NaN once half are lost. Shorten the "
            "horizon, or give the model bounds or a domain that rule this out."
        )
    width = np.ptp(summary.quantiles, axis=0)
    if (unsure := (summary.error > _UNSURE * width).any(axis=1) & (level >= 0.5)).any():
        warn(
            f"From {ahead[unsure.argmax()]:.4g} ahead, a few paths that run far away decide the "
            "mean. Read the band, and not the mean, or shorten the horizon."
        )
