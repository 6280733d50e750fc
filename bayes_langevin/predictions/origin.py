"""The forecast origin: the end of a series, and the filtered state there."""

from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import ArraySource, Block
from bayes_langevin.data.drive import joined_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import part_of_block
from bayes_langevin.data.trajectories import split
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, unknown
from bayes_langevin.likelihoods.base import States
from bayes_langevin.simulation.exact_steps import root_of

ORIGIN = "ending"
"""The key under which a series keeps its end, even if it was too long to be saved."""

_MOST = 100_000  # points: a filter that remembers more has as good as settled by then
_FEWEST = 64  # the shortest past that is tried
_FORGOTTEN = 0.003  # of the state's standard deviation, by which a shorter past may move it
_ROUNDING = 1e-9  # of the state itself, for a variable that is read without error


def origin_of(data: Recording, trajectory: str | int | None = None) -> Block:
    """The last points up to the last reading: of the series, or of the trajectory so labelled."""
    if trajectory is not None and str(trajectory) not in data.labels:
        raise unknown("trajectory", trajectory, data.labels)
    if trajectory is None or str(trajectory) == data.labels[-1]:
        return data.once(ORIGIN, lambda: _find_origin(data))
    k = data.labels.index(str(trajectory))
    return _find_origin(data if data.is_absent else split(data, slice(k, k + 1))[0])


def _find_origin(data: Recording) -> Block:
    if data.is_absent:
        raise InputError(
            "The series was too long to be saved with this fit, so its end is not known. Give the "
            "series or its last part as data=, or the state to start from as x0= (--x0)."
        )
    block = data.reduce(_up_to_last_reading, _joined)
    if block is None:
        raise InputError("This trajectory has no reading to start from. Choose another.")
    breaks = np.flatnonzero(np.isnan(block.times()))
    return last_points(block, len(block.x) - 1 - breaks[-1] if len(breaks) else _MOST)


def last_points(block: Block, n: int) -> Block:
    return block.part(slice(max(len(block.x) - n, 0), None))


def _up_to_last_reading(block: Block) -> Block | None:
    present = np.flatnonzero(~block.missing())
    return last_points(block.part(slice(0, present[-1] + 1)), _MOST) if len(present) else None


def _joined(earlier: Block | None, later: Block | None) -> Block | None:
    if earlier is None or later is None or later.start != earlier.start + len(earlier.x) - 1:
        return later or earlier
    parts = [earlier, later.part(slice(1, None))]
    whole = replace(
        earlier,
        x=np.concatenate([part.x for part in parts]),
        t=np.concatenate([part.times() for part in parts]),
        inputs=joined_inputs([part.inputs for part in parts]),
    )
    return last_points(whole, _MOST)


def typical_step(data: Recording, origin: Block | None) -> float:
    if data.dt is not None:
        return data.dt
    if origin is not None and len(origin.x) > 1:
        return float(np.median(origin.steps()))
    return float(np.exp(data.summary.sum_log_step / data.n_transitions))


def draw_last_states(
    result: Result, origin: Block, theta: Array, each: int, random: np.random.Generator
) -> Array:
    """For each parameter vector (k, m), draws (k, each, d) of the state at the last reading."""
    last = _last_states(result, origin, theta)
    with np.errstate(invalid="ignore"):
        root = np.nan_to_num(root_of(np.array([state.covariance[0] for state in last])))
    mean = np.array([state.mean for state in last])
    drawn = mean + random.standard_normal((len(theta), each, mean.shape[2])) @ root.mT
    for state, draws in zip(last, drawn, strict=True):
        if state.discrete and np.isfinite(state.mean).all():
            state.discrete.redraw(0, draws, random)
    return drawn.clip(*result.equation.domain)


def _last_states(result: Result, origin: Block, theta: Array) -> list[States]:
    """The first parameter vector tells how much of the past the filter needs."""
    equation = result.equation

    def part(n: int) -> Recording:
        return part_of_block(last_points(origin, n), slice(0, None), equation.readings)

    if equation.has_ideal_sensor and np.isfinite(origin.x[-1]).all():
        return [States.as_read(part(2)).last()] * len(theta)

    def filtered(n: int, theta: Array) -> list[States]:
        """At the last point, the smoothed state is the filtered one."""
        past = part(n)
        return [result.objective.latent_states(past, row, in_gaps=True).last() for row in theta]

    transitions = np.flatnonzero(~(origin.missing()[:-1] | origin.missing()[1:]))
    if not len(transitions):
        raise InputError(
            "The filter needs two readings in a row to find the state, and this trajectory has "
            "none. Choose another, or give the state to start from as x0= (--x0)."
        )
    [whole], n = filtered(_MOST, theta[:1]), max(_FEWEST, len(origin.x) - transitions[-1])
    while n < len(origin.x) and not _agree(whole, *filtered(n, theta[:1])):
        n *= 4
    return filtered(n, theta)


def _agree(whole: States, part: States) -> bool:
    deviations = [np.sqrt(np.diagonal(state.covariance[0]).clip(0)) for state in (whole, part)]
    change = np.abs(part.mean - whole.mean) + np.abs(deviations[1] - deviations[0])
    return bool((change <= _FORGOTTEN * deviations[0] + _ROUNDING * np.abs(whole.mean)).all())


def as_table(origin: Block) -> dict[str, object]:
    """For JSON."""
    return {"x": origin.x, "t": origin.times(), "inputs": origin.inputs, "partial": origin.partial}


def keep_origin(data: Recording, table: dict) -> None:
    """Give a series that is absent the end that `as_table` described."""
    inputs = {name: np.array(signal) for name, signal in table["inputs"].items()}
    x, t = np.array(table["x"]), np.array(table["t"])
    [block] = ArraySource(x, t, data.dt, 0, inputs, table["partial"]).blocks()
    data.once(ORIGIN, lambda: block.on(data.circles))
