"""Reverse-mode automatic differentiation (autodiff) of a program for the register machine.

The adjoint of a register is the derivative of the result by it. The instructions that compute the
adjoints are appended to the same program, from the last instruction to the first (Griewank and
Walther, Evaluating Derivatives, 2008). This takes microseconds for an instruction where
`pytensor.grad` takes a millisecond. The derivative of each single operation is still PyTensor's.
"""

from collections.abc import Sequence
from functools import cache

import pytensor.tensor as pt

from bayes_langevin.backend.machine import BlockOp, Op
from bayes_langevin.backend.numpy_backend import gradients
from bayes_langevin.backend.program import Program, Writer, assemble

_PIECEWISE_CONSTANT = {Op.SIGN, Op.FLOOR, BlockOp.FETCH, *(op for op in Op if op >= Op.LT)}


def pull_back(writer: Writer, targets: Sequence[int], adjoints: dict[int, int]) -> None:
    """The reverse sweep through the instructions that write `targets`.

    `adjoints` maps a register to the one that holds its adjoint. It gains an entry for
    each register that those instructions read.
    """
    for target in reversed(targets):
        operation, sources = writer.instructions[target]
        if target in adjoints and operation not in _PIECEWISE_CONSTANT:
            shares = writer.include(_rule(operation, len(sources)), [adjoints[target], *sources])
            for source, share in zip(sources, shares, strict=True):
                add_adjoint(writer, adjoints, source, share)


def add_adjoint(writer: Writer, adjoints: dict[int, int], register: int, share: int) -> None:
    adjoints[register] = writer.write(Op.ADD, adjoints.get(register, writer.nothing), share)


@cache
def _rule(operation: Op, n_sources: int) -> Program:
    """The vector-Jacobian product: from the result's adjoint and the sources to their adjoints."""
    adjoint, *sources = pt.dscalars(1 + n_sources)
    result = getattr(pt, operation.name.lower())(*sources)
    return assemble([adjoint, *sources], gradients(adjoint * result, sources))
