"""The measured series beside simulations of its fit, at the same times and with the same gaps."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import ArraySource
from bayes_langevin.data.drive import rows_of_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.summary import Summary, summarise
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.predictions.origin import typical_step
from bayes_langevin.simulation.bootstrap import Bootstrap
from bayes_langevin.simulation.readings import draw_readings

SIMULATIONS = 19
"""If the model is right, the data lie outside the range of so many at one place in ten."""

_POINTS = 20_000  # that are compared
_MOST_TRAJECTORIES = 200
_LOOKED_AT = 4 * 10**6  # values from the start of a long series, of which those are chosen
_IN_A_MEMORY = 10  # points that thinning leaves within the time over which the series decorrelates
_SHORT_GAP = 100  # rows, which a simulation runs through. After more it starts from the data
_MOST_RESTARTS = 100  # of one simulation


@dataclass(frozen=True)
class Lookalikes:
    """`part` is what is compared of the series: one point in `every`, from its start.

    `readings` (1 + simulations, n, p) has its values first. `restarts` counts how often a
    simulation diverged or left the states where the equation is valid, and was set back.
    """

    part: Recording
    every: int
    readings: Array
    restarts: int


def lookalikes_of(result: Result) -> Lookalikes:
    """At the estimate. The seed is fixed, so that the same fit always shows the same."""
    part, every = _part_to_compare(result)
    equation, theta, random = result.equation, result.maximum.theta, np.random.default_rng(0)
    starts = result.objective.bootstrap(part, theta)
    x, t, signals = part.x, part.t, part.in_memory().inputs
    signals = {k: v if k in equation.drivers else np.nan_to_num(v) for k, v in signals.items()}
    readings = np.full((SIMULATIONS, *x.shape), np.nan)
    step = typical_step(result.data, None)
    allowed = np.full(SIMULATIONS, _MOST_RESTARTS)

    def simulate(x0: Array, rows: slice) -> Array:
        inputs, x0 = rows_of_inputs(signals, rows), x0.clip(*equation.domain)
        return draw_readings(
            equation, theta, x0, t[rows], inputs, random, dt=part.dt, band_step=step
        )[1]

    for rows, mean, root in _runs(starts):
        x0 = mean + random.standard_normal((SIMULATIONS, len(mean))) @ root.T
        readings[:, rows] = simulate(x0, rows)
        for i in np.flatnonzero(np.isnan(readings[:, rows.stop - 1]).any(axis=1)):
            while allowed[i] and (lost := np.isnan(readings[i, rows]).any(axis=1)).any():
                allowed[i] -= 1
                rest = slice(rows.start + int(lost.argmax()), rows.stop)
                is_known = equation.is_seen_directly and np.isfinite(x[rest.start]).all()
                [readings[i, rest]] = simulate((x[rest.start] if is_known else x0[i])[None], rest)
    sound = (np.isfinite(readings) | np.isnan(x) | ~_covered(starts)[:, None]).all(axis=(1, 2))
    both = part.circles.wrap(np.concatenate([x[None], readings[sound]]))
    both[:, np.isnan(both).any(axis=0)] = np.nan
    return Lookalikes(part, every, both, int((_MOST_RESTARTS - allowed).sum()))


def _covered(starts: Bootstrap) -> Array:
    covered = np.zeros(len(starts.like.t), dtype=bool)
    for run in starts.runs:
        covered[run] = True
    return covered


def _runs(starts: Bootstrap) -> list[tuple[slice, Array, Array]]:
    """Joined across short gaps. To start from the data after each would flatter the model."""
    source = starts.like.in_memory()
    needed = [source.times(), *(source.inputs[name] for name in starts.equation.drivers)]
    is_broken = np.isnan(needed).any(axis=0)
    runs: list[tuple[slice, Array, Array]] = []
    for run, mean, root in zip(starts.runs, starts.mean, starts.root, strict=True):
        gap = is_broken[runs[-1][0].stop : run.start] if runs else np.zeros(0)
        if 0 < len(gap) <= _SHORT_GAP and not gap.any():
            before, mean, root = runs.pop()
            run = slice(before.start, run.stop)
        runs.append((run, mean, root))
    return runs


def _part_to_compare(result: Result) -> tuple[Recording, int]:
    """A long series is thinned if it is finely sampled, so that its slow motion still shows."""
    data, d = result.data, result.data.n_variables
    is_short = len(data) <= _POINTS and data.n_trajectories <= _MOST_TRAJECTORIES
    if is_short and isinstance(data.source, ArraySource):
        return data, 1
    tables: list[Array] = []
    for block in data.blocks():
        table = np.column_stack([block.x, block.times(), *block.inputs.values()])
        if tables or not block.missing().all():
            tables.append(table[1:] if tables else table[block.missing().argmin() :])
        if sum(map(len, tables)) * d >= _LOOKED_AT:
            break
    table, every = np.concatenate(tables), 1
    if len(breaks := np.flatnonzero(np.isnan(table[:, d]))):
        table = table[
            : breaks[_MOST_TRAJECTORIES - 1] if len(breaks) >= _MOST_TRAJECTORIES else None
        ]
    elif not result.equation.drivers:  # which are held from one point to the next
        most = len(table) // _POINTS
        every = max(min(_memory(table[:, :d], data, most * _IN_A_MEMORY) // _IN_A_MEMORY, most), 1)
    table = np.ascontiguousarray(table[::every][:_POINTS])
    dt = data.dt and data.dt * every
    inputs = dict(zip(data.input_names, table[:, d + 1 :].T, strict=True))
    source = ArraySource(table[:, :d], table[:, d], dt, 0, inputs, data.is_partial)
    summary = source.reduce(summarise, Summary.merge)
    part = replace(data.plain, source=source, summary=summary, dt=dt, thinned_from=None)
    return part.on(data.circles), every


def _memory(x: Array, data: Recording, longest: int) -> int:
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
