"""The chain rule on a program, backward from its result.

This takes microseconds for an instruction where `pytensor.grad` takes a millisecond. The
derivative of each single operation is still PyTensor's.
"""

from collections.abc import Sequence
from functools import cache

import pytensor.tensor as pt

from bayes_langevin.backend.machine import BlockOp, Op
from bayes_langevin.backend.numpy_backend import gradients
from bayes_langevin.backend.program import Program, Writer, assemble

_STEPWISE = {Op.SIGN, Op.FLOOR, BlockOp.FETCH, *(op for op in Op if op >= Op.LT)}


def pull_back(writer: Writer, targets: Sequence[int], slopes: dict[int, int]) -> None:
    """Carry derivatives back through the instructions that write `targets`.

    `slopes` maps a register to the one that holds the result's derivative by it. It gains an entry
    for each register that those instructions read.
    """
    for target in reversed(targets):
        operation, sources = writer.instructions[target]
        if target in slopes and operation not in _STEPWISE:
            shares = writer.include(_rule(operation, len(sources)), [slopes[target], *sources])
            for source, share in zip(sources, shares, strict=True):
                add_slope(writer, slopes, source, share)


def add_slope(writer: Writer, slopes: dict[int, int], register: int, share: int) -> None:
    slopes[register] = writer.write(Op.ADD, slopes.get(register, writer.nothing), share)


@cache
def _rule(operation: Op, n_sources: int) -> Program:
    """From the derivative by an operation's result, and its sources, to the derivatives by them."""
    slope, *sources = pt.dscalars(1 + n_sources)
    result = getattr(pt, operation.name.lower())(*sources)
    return assemble([slope, *sources], gradients(slope * result, sources))
