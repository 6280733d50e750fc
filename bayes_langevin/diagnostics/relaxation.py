"""The fitted drift as a linear one, whose rates say how many relaxation times the series spans.

The slope is that of a straight line through the drift at the visited states (statistical
linearisation). For a double well that is the slow rate of the hops, and not the fast one in a well.
"""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive, rows_of_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.diagnostics.result import Result

STATE_SAMPLE = 20_000  # of a long series, from which the states are taken
_WORK = 200_000  # derivatives of the drift and the diffusion that are evaluated
_STATES = (50, 1000)  # the fewest and the most that the line goes through
_FIXED = 1e-6  # a slope's standard error times the duration, below which no parameter moves it


@dataclass(frozen=True)
class Relaxation:
    """`states` (n, d) are the visited ones in order, at the `rows` of a `part` of the
    series. `drift` (n, d, 1 + m) and `diffusion` (n, d, d) hold there, with t and the inputs at
    their values in the middle row. `slope` (d, d, 1 + m) is that of the line.

    A last axis of 1 + m has the value, and then its change along each column of the root of the
    covariance.
    """

    part: Recording
    rows: Array
    states: Array
    drift: Array
    diffusion: Array
    slope: Array

    def rates(self, duration: float) -> Array:
        """Of the modes, or none if the fit could not change them."""
        changes = np.einsum("iim->im", self.slope[..., 1:])
        is_fitted = np.abs(changes).max() * duration > _FIXED
        return np.abs(np.linalg.eigvals(self.slope[..., 0])) if is_fitted else np.zeros(0)


def relaxation_of(result: Result) -> Relaxation:
    return result.once("relaxation", lambda: _linearised(result))


def drift_and_changes(result: Result, states: Array, drive: Drive) -> tuple[Array, Array]:
    """D1 (n, d, 1 + m) as in `Relaxation`, and D2 (n, d, d). What is undefined counts as 0."""
    maximum = result.maximum
    drift, diffusion = (
        np.nan_to_num(part[0], posinf=0, neginf=0)
        for part in result.equation.jacobian(states, drive, maximum.theta[None])
    )
    return np.concatenate([drift[..., :1], drift[..., 1:] @ maximum.basis], -1), diffusion[..., 0]


def _linearised(result: Result) -> Relaxation:
    equation, part = result.equation, held_part(result.data, STATE_SAMPLE)
    if equation.is_seen_directly and not part.is_partial:
        rows = np.flatnonzero(~part.in_memory().missing())
        states = part.x[rows]
    else:
        latent = result.objective.latent_states(part, result.maximum.theta)
        rows, states = latent.points, latent.mean
    d, m = equation.dimension, len(equation.parameters)
    count = min(int(np.clip(_WORK // (d * d * m), *_STATES)), len(rows))
    kept = np.linspace(0, len(rows) - 1, count).astype(int)
    rows, states = rows[kept], states[kept]
    middle = rows[[count // 2]]
    drive = Drive(part.t[middle], rows_of_inputs(part.in_memory().inputs, middle))
    drift, diffusion = drift_and_changes(result, states, drive)
    offsets = part.circles.centred(states) if equation.is_seen_directly else states
    offsets = offsets - offsets.mean(axis=0)
    spread = np.where(offsets.any(axis=0), offsets.std(axis=0), 1.0)
    slope = np.linalg.lstsq(offsets / spread, (drift - drift.mean(axis=0)).reshape(count, -1))[0]
    slope = (slope / spread[:, None]).reshape(d, d, -1).transpose(1, 0, 2)
    return Relaxation(part, rows, states, drift, diffusion, slope)
