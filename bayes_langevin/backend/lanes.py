"""A recurrence over many rows, forward and backward, run in parallel in time.

The machine is fast only on a block of rows at once, but each step of a recurrence needs the one
before. So the steps are cut into consecutive stretches, one for each lane of the block. Each lane
first starts afresh, which is wrong, and then again from the end of the lane before, until it meets
its earlier path. A filter forgets its start, so that is soon. One that never forgets is still
right, after as many sweeps as there are lanes.

The registers (n, 1) are shared by all lanes. Or they are (n, lanes), and each lane is a series of
its own, with its own parameters.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import borrowing, loop
from bayes_langevin.backend.machine import Code
from bayes_langevin.backend.sweep import run_code, run_on_block

STATE, RESULT, SQUARED_SCALE, CARRIED, OUTPUT = range(5)
"""The first slots come in groups as long as the state, in this order:

    group          forward               backward
    STATE          the state             the state
    RESULT         the next state        the adjoint of the state
    SQUARED_SCALE  of the next state     of the state
    CARRIED        unused                the adjoint of the next state
    OUTPUT         the outputs           their adjoints

There are as many slots for outputs as there are outputs. After them come the number of the step
within its row (its turn), and the row's columns."""

MET = 1e-11
"""Two paths have met if each entry of their states differs by this share of its scale."""

_SPENT = 1e-9  # an adjoint is dropped once a change of the state by its scale moves L by less
_LINE = 8  # numbers in a line of the cache, at which slots start so that no vector straddles two


class Sweep(NamedTuple):
    """The code for one direction. `before` and `after` run once, on registers."""

    before: Code
    spread: NDArray[np.uint32]  # (register, slot) for each number that all steps share
    columns: NDArray[np.uint32]  # (column, slot) for those of the table that are read
    step: Code  # on slots
    totals: NDArray[np.uint32]  # (register, slot) for each sum over the steps
    after: Code
    n_slots: int
    work: float  # operations for a step of one lane


@loop
def run_forward(
    sweep: Sweep,
    registers: Array,
    table: Array,
    lookup: Array,
    rows: Array,
    states: Array,
    outputs: Array,
) -> tuple[bool, int]:
    """Fill `states` (steps + 1, state, lanes) and `outputs`. Says whether all is finite, and how
    many steps were run.

    `rows` (steps, 2, lanes) has the row of each step and its turn within it.
    """
    n_steps, size, lanes = len(rows), states.shape[1], states.shape[2]
    first_output, n_outputs = OUTPUT * size, outputs.shape[1]
    turn = first_output + n_outputs
    slots = _slots(sweep, registers, lanes)
    right = 0  # the lanes up to this one have begun from the true state
    for number in range(lanes):
        for k in range(size):
            states[0, k, 0] = 0.0
            for lane in range(1, lanes):
                states[0, k, lane] = states[n_steps, k, lane - 1] if number else 0.0
        for step in range(n_steps):
            _load(sweep.columns, table, rows, states, step, turn, slots)
            if number == step == 0:
                for lane in range(lanes):
                    slots[turn, lane] = 0.0
                    slots[turn + 1, lane] = 1.0
            run_on_block(sweep.step, slots, lanes, lookup)
            for lane in range(lanes):
                if rows[step, 1, lane] == 0:
                    for k in range(n_outputs):
                        outputs[rows[step, 0, lane], k] = slots[first_output + k, lane]
            apart = _first_apart(slots, states, step + 1) if number else 0
            for k in range(size):
                for lane in range(lanes):
                    states[step + 1, k, lane] = slots[RESULT * size + k, lane]
            if apart == lanes:
                return _are_finite(states, lanes), number * n_steps + step + 1
        right = max(right, apart) + 1
        if not _are_finite(states, min(right, lanes)):
            return False, (number + 1) * n_steps
    return True, lanes * n_steps


@loop
def run_backward(
    sweep: Sweep,
    registers: Array,
    table: Array,
    lookup: Array,
    rows: Array,
    states: Array,
    seeds: Array,
) -> None:
    """The reverse sweep: carry `seeds`, the adjoints of the outputs, back into the registers.

    That is linear, so what reaches the start of a lane is passed on to the one before in a further
    sweep, until it has decayed to nothing.
    """
    n_steps, size, lanes = len(rows), states.shape[1], states.shape[2]
    first_output, n_outputs = OUTPUT * size, seeds.shape[1]
    slots = _slots(sweep, registers, lanes)
    spent = False
    for number in range(lanes):
        for step in range(n_steps - 1, -1, -1):
            _load(sweep.columns, table, rows, states, step, first_output + n_outputs, slots)
            for lane in range(lanes):
                seeded = number == 0 and rows[step, 1, lane] == 0
                for k in range(n_outputs):
                    slots[first_output + k, lane] = seeds[rows[step, 0, lane], k] if seeded else 0.0
            run_on_block(sweep.step, slots, lanes, lookup)
            spent = number > 0 and _is_spent(slots, size)
            if spent:
                break
            for k in range(size):
                for lane in range(lanes):
                    slots[CARRIED * size + k, lane] = slots[RESULT * size + k, lane]
        if spent:
            break
        for k in range(size):
            for lane in range(lanes):
                following = slots[RESULT * size + k, lane + 1] if lane + 1 < lanes else 0.0
                slots[CARRIED * size + k, lane] = following
    last = registers.shape[1] - 1
    for k in range(len(sweep.totals)):
        for lane in range(lanes):
            registers[sweep.totals[k, 0], min(lane, last)] += slots[sweep.totals[k, 1], lane]
    _run_once(sweep.after, registers)


@loop
def deal_rows(repeats: NDArray[np.int64], rows: Array) -> None:
    """Fill `rows` for rows that take `repeats` steps each. Spare steps are turns of the last."""
    row = turn = 0
    for lane in range(rows.shape[2]):
        for step in range(len(rows)):
            rows[step, 0, lane] = row
            rows[step, 1, lane] = min(turn, repeats[row])
            turn += 1
            if turn == repeats[row] and row + 1 < len(repeats):
                row += 1
                turn = 0


@loop
def _run_once(code: Code, registers: Array) -> None:
    if registers.shape[1] == 1:
        run_code(code, registers.reshape(-1))
    else:
        run_on_block(code, registers, registers.shape[1], registers[:0])


@loop
def _slots(sweep: Sweep, registers: Array, lanes: int) -> Array:
    _run_once(sweep.before, registers)
    last = registers.shape[1] - 1
    room = np.zeros(sweep.n_slots * lanes + _LINE)
    first = -np.int64(room.ctypes.data // room.itemsize) % _LINE
    slots = room[first : first + sweep.n_slots * lanes].reshape(sweep.n_slots, lanes)
    for k in range(len(sweep.spread)):
        for lane in range(lanes):
            slots[sweep.spread[k, 1], lane] = registers[sweep.spread[k, 0], min(lane, last)]
    return slots


@borrowing
def _load(
    columns: NDArray[np.uint32],
    table: Array,
    rows: Array,
    states: Array,
    step: int,
    turn: int,
    slots: Array,
) -> None:
    lanes = slots.shape[1]
    for k in range(states.shape[1]):
        for lane in range(lanes):
            slots[k, lane] = states[step, k, lane]
    for lane in range(lanes):
        slots[turn, lane] = rows[step, 1, lane]
    for k in range(len(columns)):
        column, slot = columns[k, 0], columns[k, 1]
        for lane in range(lanes):
            slots[slot, lane] = table[rows[step, 0, lane], column]


@borrowing
def _first_apart(slots: Array, states: Array, step: int) -> int:
    """The first lane whose new state is not the one stored, or the number of lanes."""
    size, lanes = states.shape[1], states.shape[2]
    for lane in range(lanes):
        for k in range(size):
            new, old = slots[RESULT * size + k, lane], states[step, k, lane]
            close = (new - old) ** 2 <= MET * MET * slots[SQUARED_SCALE * size + k, lane] < np.inf
            if not (close or new == old or not (np.isfinite(new) or np.isfinite(old))):
                return lane
    return lanes


@borrowing
def _is_spent(slots: Array, size: int) -> bool:
    for lane in range(slots.shape[1]):
        for k in range(size):
            effect = slots[RESULT * size + k, lane] ** 2 * slots[SQUARED_SCALE * size + k, lane]
            if effect > _SPENT * _SPENT:
                return False
    return True


@borrowing
def _are_finite(states: Array, lanes: int) -> bool:
    """Whether the first lanes end in a finite state."""
    for k in range(states.shape[1]):
        for lane in range(lanes):
            if not np.isfinite(states[-1, k, lane]):
                return False
    return True
