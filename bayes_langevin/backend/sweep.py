"""The vectorised interpreter of the register machine, and its sum over rows of data.

Each instruction is carried out on a block of rows at once, so that dispatching it costs little,
and the processor's vector units do the rest. A slot is a register with a value for each row.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import loop
from bayes_langevin.backend.machine import BlockOp, Code, Op, function_value, run

BLOCK = 128
"""Rows at a time. The few dozen slots of a program then fit in the processor's first cache."""


class Plan(NamedTuple):
    """`before` leads from the point to what the sum needs, and `after` from it to the results."""

    registers: Array  # the constants, after room for the point
    columns: Array  # the data (columns, rows), which fill the first slots
    before: Code
    spread: NDArray[np.uint32]  # (register, slot) for each number that all rows share
    rows: Code  # on slots
    totals: NDArray[np.uint32]  # (register, slot) for each sum
    after: Code
    results: NDArray[np.uint32]  # the registers of the value and of its gradient


@loop
def run_code(code: Code, registers: Array) -> None:
    run(code, registers)


@loop
def run_plan(plan: Plan, registers: Array) -> None:
    """`registers` are a copy of the plan's, with the point filled in."""
    run_code(plan.before, registers)
    if len(plan.totals):
        _sum_over_rows(plan.columns, plan.spread, plan.rows, plan.totals, registers)
    run_code(plan.after, registers)


@loop
def _sum_over_rows(
    columns: Array,
    spread: NDArray[np.uint32],
    code: Code,
    totals: NDArray[np.uint32],
    registers: Array,
) -> None:
    n_columns, n_rows = columns.shape
    width = min(n_rows, BLOCK)
    slots = np.empty((code[:, 1:].max() + 1, width))
    for k in range(len(spread)):
        slot, value = spread[k, 1], registers[spread[k, 0]]
        for i in range(width):
            slots[slot, i] = value
    for k in range(len(totals)):
        slot = totals[k, 1]
        for i in range(width):
            slots[slot, i] = 0.0
    for first in range(0, n_rows, BLOCK):
        count = min(n_rows - first, BLOCK)
        for k in range(n_columns):
            for i in range(count):
                slots[k, i] = columns[k, np.uint64(first + i)]  # unsigned spares a test
        run_on_block(code, slots, count, slots[:0])
    for k in range(len(totals)):
        slot, total = totals[k, 1], 0.0
        for i in range(width):
            total += slots[slot, i]
        registers[totals[k, 0]] = total


@loop
def run_on_block(code: Code, slots: Array, count: int, lookup: Array) -> None:
    """The commonest operations have loops of their own, which the compiler can vectorise.

    `lookup` (2, entries) has the table for `BlockOp.FETCH`, and the derivatives by it.
    """
    for row in range(len(code)):
        operation, target = code[row, 0], code[row, 1]
        a, b, c = code[row, 2], code[row, 3], code[row, 4]
        if operation == Op.MUL:
            for i in range(count):
                slots[target, i] = slots[a, i] * slots[b, i]
        elif operation == Op.ADD and target == a:
            for i in range(count):
                slots[target, i] += slots[b, i]
        elif operation == Op.ADD:
            for i in range(count):
                slots[target, i] = slots[a, i] + slots[b, i]
        elif operation == BlockOp.MUL_ADD and target == c:
            for i in range(count):
                slots[target, i] += slots[a, i] * slots[b, i]
        elif operation == BlockOp.MUL_ADD:
            for i in range(count):
                slots[target, i] = slots[a, i] * slots[b, i] + slots[c, i]
        elif operation == Op.SUB:
            for i in range(count):
                slots[target, i] = slots[a, i] - slots[b, i]
        elif operation == Op.TRUE_DIV:
            for i in range(count):
                slots[target, i] = slots[a, i] / slots[b, i]
        elif operation == Op.NEG:
            for i in range(count):
                slots[target, i] = -slots[a, i]
        elif operation == Op.IDENTITY:
            for i in range(count):
                slots[target, i] = slots[a, i]
        elif operation == Op.SWITCH:
            for i in range(count):
                chosen, other = slots[b, i], slots[c, i]
                slots[target, i] = chosen if slots[a, i] else other
        elif operation == Op.EQ:
            for i in range(count):
                slots[target, i] = slots[a, i] == slots[b, i]
        elif operation == Op.GE:
            for i in range(count):
                slots[target, i] = slots[a, i] >= slots[b, i]
        elif operation == Op.LE:
            for i in range(count):
                slots[target, i] = slots[a, i] <= slots[b, i]
        elif operation == Op.MAXIMUM:
            for i in range(count):
                slots[target, i] = np.maximum(slots[a, i], slots[b, i])
        elif operation == Op.MINIMUM:
            for i in range(count):
                slots[target, i] = np.minimum(slots[a, i], slots[b, i])
        elif operation == Op.SQRT:
            for i in range(count):
                slots[target, i] = np.sqrt(slots[a, i])
        elif operation == Op.FLOOR:
            for i in range(count):
                slots[target, i] = np.floor(slots[a, i])
        elif operation == BlockOp.FETCH:
            for i in range(count):
                entry = slots[a, i] + slots[b, i]
                is_there = 0 <= entry < lookup.shape[1]
                slots[target, i] = lookup[0, np.uint32(entry)] if is_there else np.nan
        elif operation == BlockOp.DEPOSIT:
            for i in range(count):
                entry = slots[a, i] + slots[b, i]
                if 0 <= entry < lookup.shape[1]:
                    lookup[1, np.uint32(entry)] += slots[c, i]
        elif operation == Op.LOG:
            for i in range(count):
                slots[target, i] = np.log(slots[a, i])
        else:
            for i in range(count):
                slots[target, i] = function_value(operation, slots[a, i], slots[b, i], slots[c, i])
