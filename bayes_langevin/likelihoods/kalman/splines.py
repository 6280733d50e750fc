"""The substep of a nonlinear scalar model with measurement noise, from a table.

With one variable and no t, what a substep does to a known state depends on that state alone. So it
is worked out once for each node of a grid, and interpolated. The uncertain state is split into
three Gauss-Hermite points, each of which moves as if it were known.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.machine import BlockOp, Op
from bayes_langevin.backend.recurrence import Path, Recurrence, Symbols
from bayes_langevin.backend.tracer import Trace, Value, Values, choose, values, zeros
from bayes_langevin.data.steps import nearest_step
from bayes_langevin.likelihoods.kalman.closure import (
    SIGMA_POINT,
    SIGMA_WEIGHT,
    Normal,
    moments,
    root_columns,
    runge_kutta,
)
from bayes_langevin.likelihoods.kalman.formulas import formulas_of
from bayes_langevin.likelihoods.kalman.frame import Frame
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves

MOST_NODES = 2**15 + 1
"""Enough for some two thousand periods of a wave."""

_SPLINE_ERROR = 1e-3  # of the variation of a curve, on average: what 10⁶ points could just show
_FEW_LENGTHS = 20  # steps of more lengths than this share tables
_TABLES_PER_LOG = 33  # of the length, so that they are 3% apart
_ROUNDING = 1e-6  # the share by which two steps may differ and be the same


def kinds_of(waits: Array) -> tuple[Array, Array]:
    """The step lengths that get a table, and the nearest of those to each wait."""
    lengths = np.unique(waits)
    lengths = lengths[np.diff(lengths, prepend=0.0) > _ROUNDING * lengths]
    if len(lengths) > _FEW_LENGTHS:
        count = 2 + int(_TABLES_PER_LOG * np.log(waits.max() / waits.min()))
        lengths = np.geomspace(waits.min(), waits.max(), count)
    return lengths, nearest_step(waits, lengths)


def is_resolved(equation: Equation, frame: Frame, theta: Array) -> bool:
    """Whether the spline through the frame's nodes finds D1 and D2 halfway between them."""
    x = np.linspace(frame.box[0], frame.box[1], 2 * int(frame.nodes) - 1)
    for [curve] in curves(equation, x, theta[None]):
        nodes, halfway = curve[::2], curve[3:-3:2]
        spline = (9 * (nodes[1:-2] + nodes[2:-1]) - nodes[:-3] - nodes[3:]) / 16
        variation = np.abs(curve - curve.mean()).mean() + _ROUNDING * np.abs(curve).mean()
        if np.abs(spline - halfway).mean() > _SPLINE_ERROR * variation:
            return False
    return True


def with_enough_nodes(equation: Equation, frame: Frame, theta: Array) -> Frame:
    """A drift that repeats, over data that cross many of its periods, needs many."""
    while frame.nodes < MOST_NODES and not is_resolved(equation, frame, theta):
        frame = replace(frame, nodes=2 * frame.nodes - 1)
    return frame


class Nodes:
    """The table's nodes, for each length of a substep."""

    def __init__(self, equation: Equation, frame: Frame, substeps: Array) -> None:
        places = np.linspace(frame.box[0], frame.box[1], int(frame.nodes))
        h, x = np.meshgrid(substeps, places, indexing="ij")
        self.program = _table_program(equation)
        self._box = frame.box
        self._rows = np.column_stack([np.ones(h.size), x.ravel(), h.ravel()])
        self._dealt = self.program.deal(np.ones(h.size, np.int64), has_memory=False)

    def run(self, theta: Array) -> Path:
        return self.program.run(np.append(theta, self._box), self._rows, self._dealt)


@lru_cache(maxsize=256)
def _table_program(equation: Equation) -> Recurrence:
    """From a node, the change of the mean and the variance per unit of time, by the moment
    equations. Its settings are the box, beyond which D1 and D2 are taken as constant."""
    symbols, formulas = Symbols.make(len(equation.parameters), 2, 1, 3), formulas_of(equation)
    trace, (_, node, h), (low, high) = symbols.trace, symbols.row, symbols.settings

    def coefficients(x: Values) -> Values:
        arguments = [_clipped(trace, x[0], low, high), 0.0, *symbols.parameters]
        return np.append(
            *(trace.call(f.value, arguments) for f in (formulas.drift, formulas.diffusion))
        )

    def rates(now: Normal, later: Value) -> Normal:
        columns = root_columns(trace, now.covariance, [0])
        found = moments(coefficients, zeros(2, 1), now, columns, values([1.0, 1.0]))
        return Normal(found.mean[:1], 2 * (found.cross[:, :1] + found.mean[1]))

    change = runge_kutta(rates, Normal(values([node]), zeros(1, 1)), h).flat() / h
    change[1] = choose(trace.write(Op.GE, coefficients(values([node]))[1], 0.0), change[1], np.nan)
    return Recurrence(symbols, zeros(1), change, lambda state: state)


def substep(trace: Trace, state: Normal, frame: Frame, kind: Value, h: Value) -> Normal:
    box = frame.box - frame.anchor[0]  # as the state is
    [column] = root_columns(trace, state.covariance, [0])
    per_node = (frame.nodes - 1) / (box[1] - box[0])
    mean: Value = 0.0
    square: Value = 0.0
    for offset, share in (
        (-SIGMA_POINT, SIGMA_WEIGHT),
        (0.0, 1 - 2 * SIGMA_WEIGHT),
        (SIGMA_POINT, SIGMA_WEIGHT),
    ):
        place = (state.mean[0] - box[0] + column[0] * offset) * per_node
        drift, spreading = _interpolated(trace, place, kind, frame.nodes)
        move = column[0] * offset + drift * h
        mean += move * share
        square += (move * move + spreading * h) * share
    return Normal(state.mean + mean, values([square - mean * mean]).reshape(1, 1))


def _interpolated(trace: Trace, place: Value, kind: Value, nodes: Value) -> Values:
    """Catmull and Rom's spline through four nodes. It ends at the last node but one."""
    place = _clipped(trace, place, 1.0, nodes - 2.0)
    node = trace.write(Op.FLOOR, trace.write(Op.MINIMUM, place, nodes - 3.0))
    u, first = place - node, 2 * (kind * nodes - 1 + node)
    near = values(trace.write(BlockOp.FETCH, first, float(k)) for k in range(8)).reshape(4, 2)
    square = u * u
    before, after = u * (u - 0.5 - 0.5 * square), 0.5 * square * (u - 1)
    next_one = u * (0.5 + 2 * u - 1.5 * square)
    return near[1] + values([before, next_one, after]) @ (near[[0, 2, 3]] - near[1])


def _clipped(trace: Trace, x: Value, low: Value, high: Value) -> Value:
    return trace.write(Op.MINIMUM, trace.write(Op.MAXIMUM, x, low), high)
