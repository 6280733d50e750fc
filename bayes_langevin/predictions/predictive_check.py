"""The predictive check: the measured series beside a parametric bootstrap of its fit."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import ArraySource
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import source_of, table_of
from bayes_langevin.data.summary import Summary, summarise
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.predictions.origin import typical_step

SIMULATIONS = 19
"""If the model is right, the data lie outside the range of so many at one place in ten."""

_POINTS = 20_000  # that are compared: the curves are smooth by then, and each is simulated
_MOST_TRAJECTORIES = 200  # each is simulated in a call of its own
_LOOKED_AT = 4 * 10**6  # values from the start of a long series, of which those are chosen
_PER_CORRELATION_TIME = 10  # points that thinning must leave


@dataclass(frozen=True)
class PredictiveCheck:
    """`part` is what is compared of the series: one point in `every`, from its start.

    `readings` (1 + simulations, n, p) has its values first. `restarts` counts how often a
    simulation diverged or left the states where the equation is valid, and was set back.
    """

    part: Recording
    every: int
    readings: Array
    restarts: int


def predictive_check(result: Result) -> PredictiveCheck:
    """At the estimate. The seed is fixed, so that the same fit always shows the same."""
    part, every = _part_to_compare(result)
    theta, random = result.maximum.theta, np.random.default_rng(0)
    bootstrap, step = result.objective.bootstrap(part, theta), typical_step(result.data, None)
    readings, restarts = bootstrap.draw_for_band(theta, random, SIMULATIONS, step)
    both = part.circles.wrap(np.concatenate([part.x[None], readings]))
    both[:, np.isnan(both).any(axis=0)] = np.nan
    return PredictiveCheck(part, every, both, restarts)


def _part_to_compare(result: Result) -> tuple[Recording, int]:
    """A long series is thinned if it is finely sampled, so that its slow motion still shows."""
    data, d = result.data, result.data.n_variables
    is_short = len(data) <= _POINTS and data.n_trajectories <= _MOST_TRAJECTORIES
    if is_short and isinstance(data.source, ArraySource):
        return data, 1
    tables: list[Array] = []
    for block in data.blocks():
        table = table_of(block)
        if tables or not block.missing().all():
            tables.append(table[1:] if tables else table[block.missing().argmin() :])
        if sum(map(len, tables)) * d >= _LOOKED_AT:
            break
    table, every = np.concatenate(tables), 1
    if len(breaks := np.flatnonzero(np.isnan(table[:, d]))):
        if len(breaks) >= _MOST_TRAJECTORIES:
            table = table[: breaks[_MOST_TRAJECTORIES - 1]]
    elif not result.equation.drivers:  # which are held from one point to the next
        most = len(table) // _POINTS
        lag = _correlation_time(table[:, :d], data, most * _PER_CORRELATION_TIME)
        every = max(min(lag // _PER_CORRELATION_TIME, most), 1)
    dt = data.dt and data.dt * every
    source = source_of(np.ascontiguousarray(table[::every][:_POINTS]), data, dt)
    summary = source.reduce(summarise, Summary.merge)
    part = replace(data.plain, source=source, summary=summary, dt=dt, thinned_from=None)
    return part.on(data.circles), every


def _correlation_time(x: Array, data: Recording, longest: int) -> int:
    """The lag, as a power of 2, at which some column's autocorrelation has fallen to a half."""

    def mean_square(differences: Array) -> Array:
        return np.nansum(differences**2, axis=0) / np.isfinite(differences).sum(axis=0).clip(1)

    chosen = np.arange(0, len(x) // 2, len(x) // _POINTS + 1)
    apart = np.random.default_rng(0).permutation(2 * chosen)
    variance = mean_square(data.circles.shortest(x[2 * chosen] - x[apart])) / 2
    lag = 1
    while lag < longest:
        if (mean_square(data.circles.shortest(x[chosen + lag] - x[chosen])) >= variance).any():
            break
        lag *= 2
    return lag
