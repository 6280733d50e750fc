"""A register machine (bytecode interpreter), through which a graph reaches a compiled loop as data.

So a loop is compiled once for all formulas, and cached on disk. `program.assemble` writes the code.
"""

# ruff: noqa: E701  (one line for each operation of the machine)
import math
from enum import IntEnum, auto

import numpy as np
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import borrowing, loop

type Code = NDArray[np.uint32]
"""A row for each instruction: its operation, the register that it writes, and three that it reads.
Unsigned, which spares each index a test for its sign."""


class Op(IntEnum):
    """The operations, under their names in PyTensor. True is 1 and false is 0."""

    MUL = auto()
    ADD = auto()
    SUB = auto()
    TRUE_DIV = auto()
    NEG = auto()
    IDENTITY = auto()
    POW = auto()
    SQRT = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    LOG2 = auto()
    LOG10 = auto()
    LOG1MEXP = auto()
    SIGMOID = auto()
    SOFTPLUS = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ARCSIN = auto()
    ARCCOS = auto()
    ARCTAN = auto()
    ARCTAN2 = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ARCSINH = auto()
    ARCCOSH = auto()
    ARCTANH = auto()
    ERF = auto()
    ERFC = auto()
    ABS = auto()
    SIGN = auto()
    MINIMUM = auto()
    MAXIMUM = auto()
    CLIP = auto()
    FLOOR = auto()
    MOD = auto()
    SWITCH = auto()
    LT = auto()
    LE = auto()
    GT = auto()
    GE = auto()
    EQ = auto()
    NEQ = auto()
    AND = auto()
    OR = auto()
    INVERT = auto()
    ISNAN = auto()
    ISINF = auto()


class BlockOp(IntEnum):
    """Further operations, which only code for a block of rows has."""

    MUL_ADD = len(Op) + 1  # a·b + c
    FETCH = auto()  # entry a + b of a lookup table
    DEPOSIT = auto()  # add c to the derivative by that entry


@loop
def function_value(operation: int, a: float, b: float, c: float) -> float:
    """Any operation beyond arithmetic. It is called, not inlined, to keep the loops short."""
    # fmt: off
    match operation:
        case Op.POW: return a**b
        case Op.SQRT: return np.sqrt(a)
        case Op.EXP: return np.exp(a)
        case Op.EXPM1: return np.expm1(a)
        case Op.LOG: return np.log(a)
        case Op.LOG1P: return np.log1p(a)
        case Op.LOG2: return np.log2(a)
        case Op.LOG10: return np.log10(a)
        case Op.LOG1MEXP: return np.log1p(-np.exp(a)) if a < -1 else np.log(-np.expm1(a))
        case Op.SIGMOID: return 1 / (1 + np.exp(-a))
        case Op.SOFTPLUS: return np.logaddexp(0.0, a)
        case Op.SIN: return np.sin(a)
        case Op.COS: return np.cos(a)
        case Op.TAN: return np.tan(a)
        case Op.ARCSIN: return np.arcsin(a)
        case Op.ARCCOS: return np.arccos(a)
        case Op.ARCTAN: return np.arctan(a)
        case Op.ARCTAN2: return np.arctan2(a, b)
        case Op.SINH: return np.sinh(a)
        case Op.COSH: return np.cosh(a)
        case Op.TANH: return np.tanh(a)
        case Op.ARCSINH: return np.arcsinh(a)
        case Op.ARCCOSH: return np.arccosh(a)
        case Op.ARCTANH: return np.arctanh(a)
        case Op.ERF: return math.erf(a)
        case Op.ERFC: return math.erfc(a)
        case Op.ABS: return abs(a)
        case Op.SIGN: return np.sign(a)
        case Op.MINIMUM: return np.minimum(a, b)
        case Op.MAXIMUM: return np.maximum(a, b)
        case Op.CLIP: return min(max(a, b), c)
        case Op.FLOOR: return np.floor(a)
        case Op.MOD: return a % b
        case Op.SWITCH: return b if a else c
        case Op.LT: return 1.0 * (a < b)
        case Op.LE: return 1.0 * (a <= b)
        case Op.GT: return 1.0 * (a > b)
        case Op.GE: return 1.0 * (a >= b)
        case Op.EQ: return 1.0 * (a == b)
        case Op.NEQ: return 1.0 * (a != b)
        case Op.AND: return 1.0 * (a != 0 and b != 0)
        case Op.OR: return 1.0 * (a != 0 or b != 0)
        case Op.INVERT: return 1.0 * (a == 0)
        case Op.ISNAN: return 1.0 * np.isnan(a)
        case Op.ISINF: return 1.0 * np.isinf(a)
    # fmt: on
    return np.nan


@borrowing
def run(code: Code, registers: Array) -> None:
    """Carry out the code. It changes neither inputs nor constants, so it can be run again."""
    for row in range(len(code)):
        operation = code[row, 0]
        a = registers[code[row, 2]]
        b = registers[code[row, 3]]
        # Arithmetic is nearly all the work. Two tests in a row beat one jump through a table.
        if operation <= Op.SUB:
            value = a * b if operation == Op.MUL else a + b if operation == Op.ADD else a - b
        elif operation <= Op.IDENTITY:
            value = a / b if operation == Op.TRUE_DIV else -a if operation == Op.NEG else a
        else:
            value = function_value(operation, a, b, registers[code[row, 4]])
        registers[code[row, 1]] = value
