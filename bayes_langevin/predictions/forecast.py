"""What a fitted equation expects of the series from its last reading on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.circles import NO_CIRCLES, Circles
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, check_level, check_seed
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.inputs import InputValues, check_values
from bayes_langevin.model.specification import series_for
from bayes_langevin.predictions import densities
from bayes_langevin.predictions.caveats import (
    check_other_series,
    check_paths,
    check_start,
    check_tails,
    pass_on_warnings,
)
from bayes_langevin.predictions.draws import plausible
from bayes_langevin.predictions.ensemble import Ensemble
from bayes_langevin.predictions.origin import draw_last_states, origin_of, typical_step
from bayes_langevin.progress import BILLION, showing_progress
from bayes_langevin.simulation.simulate import given_states

MOST_ROWS = 1000
"""A longer horizon has a row for every second step, or third, unless an input varies."""

_DRAWS = 400  # of the parameters
_PATHS = 10_000  # place the end of a 95% band to 1.4% of its distance from the mean
_BEYOND = 100  # paths outside the band at least, so that a higher level takes more of them
_HIGHEST_LEVEL = 0.9999
_MOST_STEPS = 10**7
_MOST_WORK = 3600 * BILLION  # operations: an hour on one core
_SLACK = 1e-3  # of a step, within which a horizon counts as a whole number of them


@dataclass(frozen=True)
class Request:
    """The arguments of `forecast` that say what is to be forecast, as the user gave them."""

    horizon: float | None
    inputs: InputValues | None = None
    states: bool = False
    data: TimeSeries | None = None
    trajectory: str | int | None = None
    x0: ArrayLike | None = None
    seed: int | None = 0


@dataclass(frozen=True)
class Forecast:
    """At the times `ahead` (n,) of the time `origin`, for each of the `names`: the `mean` (n, p),
    and the `lower` and `upper` ends (levels, n, p). `past` has the readings that led up to it."""

    names: tuple[str, ...]
    origin: float
    ahead: Array
    levels: tuple[float, ...]
    mean: Array
    lower: Array
    upper: Array
    time_unit: str | None
    circles: Circles
    past: Block | None

    def describe_origin(self) -> str:
        places = 2 - math.floor(math.log10(self.ahead[0]))
        return f"t = {round(self.origin, places):.15g} {self.time_unit or ''}".strip()

    def table(self) -> pd.DataFrame:
        """With the band of the first level."""
        index = pd.Index(self.ahead, name="ahead")
        if len(self.names) > 1:
            index = pd.MultiIndex.from_product([self.names, index], names=["variable", "ahead"])
        columns = {"mean": self.mean, "lower": self.lower[0], "upper": self.upper[0]}
        table = pd.DataFrame({key: values.T.ravel() for key, values in columns.items()}, index)
        table.attrs = {
            "names": self.names,
            "origin": self.origin,
            "level": self.levels[0],
            "time_unit": self.time_unit,
            "periods": self.circles.periods,
        }
        return table


def forecast(
    fit: Fit,
    horizon: float,
    posterior: xr.DataTree | None = None,
    level: float = 0.95,
    *,
    inputs: InputValues | None = None,
    states: bool = False,
    data: TimeSeries | None = None,
    trajectory: str | int | None = None,
    x0: ArrayLike | None = None,
    seed: int | None = 0,
) -> pd.DataFrame:
    """The readings to come: their mean, and a band that holds each with the probability `level`.

    It simulates 10,000 paths from the last reading, or from the state that the filter infers
    there. The band includes the noise, the sensor, and the uncertainty of state and parameters.
    That of the parameters is the robust one if the verdict calls for it. Where the paths
    would take long, one variable with an ideal sensor gets its density from the Fokker-Planck
    equation instead. A forecast that would take over an hour is refused.

    Parameters
    ----------
    fit : Fit
    horizon : float
        How far ahead, in the series' unit of time. It is rounded up to a whole step if the last
        reading's exposure would overlap the one before.
    posterior : xarray.DataTree, optional
        Without it, the parameters are drawn from the curvature at the estimate.
    level : float
    inputs : dict, optional
        For each input a number, or a value for each stamp to come. As in the series, a value acts
        from its stamp on, so the last measured one drives the first step.
    states : bool
        Forecast the variables, hidden ones too, in place of the readings with their noise.
    data : TimeSeries, optional
        Go on from the end of this series, in place of the fitted one. It needs the same
        transform, and for a model in t the same clock.
    trajectory : str or int, optional
        Of several, the one to go on from: its name in the file, or else its number from 0. By
        default the last.
    x0 : float or array_like of shape (d,), optional
        Start from this state, known exactly, at the time of the last reading. The regime is drawn
        from their stationary shares, unless its number follows the variables.
    seed : int, optional
        Of the simulation.

    Returns
    -------
    pandas.DataFrame
        `mean`, `lower` and `upper` by the time `ahead`: at each step of the series (evenly thinned
        to 1,000 rows unless an input varies) and at the horizon. With several readings the index
        is (`variable`, `ahead`). ``attrs["origin"]`` is the time of the last reading. An angle has
        its circular mean, and a band about it that may reach beyond the end of the turn.

    Warns
    -----
    LangevinWarning
        If no interval of the fit holds, if the posterior came with a warning, if the series' own
        steps leave such a band too often, if paths diverge, or if `data` seems to differ from
        the fitted series in its scale or its clock.
    """
    request = Request(horizon, inputs, states, data, trajectory, x0, seed)
    return forecast_of(result_of(fit), posterior, request, [level]).table()


def forecast_of(
    result: Result, posterior: xr.DataTree | None, request: Request, levels: Sequence[float]
) -> Forecast:
    """The first of the `levels` is the highest."""
    equation, level = result.equation, check_level(levels[0])
    if level > _HIGHEST_LEVEL:
        raise InputError(f"A forecast is simulated, so its level can be {_HIGHEST_LEVEL} at most.")
    random = np.random.default_rng(check_seed(request.seed))
    data = result.data if request.data is None else _like_fitted(result, request.data)
    past = _past(result, data, request)
    future = check_values(request.inputs, equation.drivers if request.states else equation.inputs)
    step, exposure = (
        typical_step(data, past),
        0.0 if request.states else equation.observation.exposure,
    )
    ahead, shown = _times_ahead(request.horizon, step, future, exposure)
    origin = 0.0 if past is None else float(past.times()[-1])
    inputs = _along(future, past, len(ahead))

    theta = plausible(result, posterior, at_most=_DRAWS)
    each = math.ceil(max(_PATHS, _BEYOND / (1 - level)) / len(theta))
    if request.x0 is not None:
        x0 = np.array([given_states(equation, row, request.x0, each, random) for row in theta])
    else:
        assert past is not None
        x0 = draw_last_states(result, past, theta, each, random)
        # The curvature may give parameters under which the past is impossible, as a rate below 0.
        if (is_possible := np.isfinite(x0).all(axis=2).any(axis=1))[0]:
            theta, x0 = theta[is_possible], x0[is_possible]
    of_state = bool(request.states)
    circles = NO_CIRCLES if of_state and not equation.is_seen_directly else data.circles
    shares = [(1 + side * each_level) / 2 for side in (-1, 1) for each_level in levels]
    t = np.append(0, ahead) + origin * equation.depends_on_time  # a large origin costs digits
    ensemble = Ensemble(equation, theta, x0, step, of_state, circles)
    with showing_progress():
        work, seen = ensemble.work(t, inputs, _MOST_WORK), result.data.summary
        summary = densities.solved(ensemble, t, shares, np.append(seen.minimum, seen.maximum), work)
        if summary is None and work > _MOST_WORK:
            raise _too_long(ensemble, t, inputs, work)
        summary = summary or ensemble.summarise(t, inputs, shares, random)

    pass_on_warnings(result, posterior, "The forecast")
    if request.x0 is not None:
        check_start(result, "The forecast", x0[0, :1])
    if request.data is not None:
        check_other_series(result, data)
    check_tails(result, level)
    check_paths(summary, ahead, level)
    lower, upper = np.split(summary.quantiles[:, shown], 2)
    names = equation.variables if of_state else data.names
    return Forecast(
        tuple(names),
        origin,
        ahead[shown],
        tuple(levels),
        summary.mean[shown],
        lower,
        upper,
        data.time_unit,
        circles,
        past if request.x0 is None and not (of_state and not equation.is_seen_directly) else None,
    )


def _too_long(ensemble: Ensemble, t: Array, inputs: Arrays, work: float) -> InputError:
    """With a horizon that was tried, since the work for a long row of the table has a cap."""
    horizon, left = t[-1] - t[0], work
    while left > _MOST_WORK:
        horizon = float(f"{horizon * _MOST_WORK / left / 3:.1g}")  # a margin, for the pilot's luck
        shorter = t[0] + np.append(0, _times_ahead(horizon, ensemble.step, {}, 0.0)[0])
        held = {name: np.interp(shorter, t, values) for name, values in inputs.items()}
        left = ensemble.work(shorter, held, _MOST_WORK)
    return InputError(
        f"This forecast would take hours: its {ensemble.x0[..., 0].size:,} paths need at "
        f"least {work / _MOST_WORK:,.1f} times the work allowed, which is about an hour's. "
        f"Shorten the horizon to {horizon:g} or less. Or draw a few long paths with simulate."
    )


def _like_fitted(result: Result, series: TimeSeries) -> Recording:
    equation, data = result.equation, recording_of(series)
    units = data.time_unit, result.data.time_unit
    if None not in units and units[0] != units[1]:
        raise InputError(
            f"The times of data are in {units[0]}, and those of the fit in {units[1]}. Read the "
            f'data with time_unit="{units[1]}".'
        )
    partial = result.likelihood.support.partial_points
    return counting_partial_points(series_for(equation, data), partial)


def _past(result: Result, data: Recording, request: Request) -> Block | None:
    """None only for a given state, if the end of the series is lost and its time is not needed."""
    try:
        return origin_of(data, request.trajectory)
    except InputError:
        if request.x0 is None or request.trajectory is not None or not data.is_absent:
            raise
    if result.equation.depends_on_time:
        raise InputError(
            "This model depends on t, and the series was too long to be saved with the fit. Give "
            "the series or its last part as data=."
        )
    return None


def _times_ahead(
    horizon: object, step: float, future: Arrays, exposure: float
) -> tuple[Array, slice]:
    """The times to simulate, and those of them that get a row."""
    is_number = isinstance(horizon, int | float | np.integer | np.floating)
    if not is_number or isinstance(horizon, bool | np.timedelta64) or not 0 < horizon < math.inf:  # type: ignore[operator]
        raise InputError(
            f"horizon must be a positive number, got {horizon!r}. Give the time ahead in the unit "
            f"of the series, whose step is {step:.6g}."
        )
    span = float(horizon)  # type: ignore[arg-type]
    if span > _MOST_STEPS * step:
        raise InputError(
            f"The horizon, {span:g}, is more than {_MOST_STEPS:,} steps of {step:.6g}. Give it in "
            "the unit of the series. For the far future, see stationary_density."
        )
    n = max(math.ceil(span / step - _SLACK), 1)
    if span - (n - 1) * step < exposure - _SLACK * step:  # two exposures cannot overlap
        span = float(f"{n * step:.12g}")
    varying = {name: values for name, values in future.items() if values.ndim}
    for name, values in varying.items():
        if values.shape != (n,):
            raise InputError(
                f"Expected the input {name} as a number, or with a value for each of the {n:,} "
                f"steps of {step:.6g} up to the horizon, received shape {values.shape}. For "
                f"{len(values):,} values, the horizon is {len(values) * step:.10g}."
            )
    every = 1 if varying else math.ceil(n / MOST_ROWS)
    steps = np.arange(every, n, every)
    has_extra = bool(future) and every > 1  # the given inputs take over after one step
    ahead = step * (np.append(1, steps) if has_extra else steps)
    rounded = [float(f"{time:.12g}") for time in ahead]  # so that the row at 0.3 can be looked up
    return np.append(rounded, span), slice(int(has_extra), None)


def _along(future: Arrays, past: Block | None, n: int) -> Arrays:
    """Each input at the last reading and at the n times ahead."""
    inputs = {}
    for name, given in future.items():
        values = np.broadcast_to(given, n)
        inputs[name] = np.append(values[0] if past is None else past.inputs[name][-1], values)
    return inputs
