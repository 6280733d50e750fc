"""A tracer: arithmetic that records a program for the register machine instead of computing.

A `Number` overloads the operators, so NumPy's arrays of objects give matrix algebra. A plain float
is a constant that is folded while tracing, so a product with a zero entry costs nothing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from bayes_langevin.backend.autodiff import pull_back
from bayes_langevin.backend.machine import BlockOp, Op
from bayes_langevin.backend.program import Program, Writer

type Value = Number | float
type Values = NDArray[np.object_]


class Trace:
    """A program that is being written. Its first registers are the `inputs`."""

    def __init__(self, n_inputs: int) -> None:
        self.writer = Writer(n_inputs)
        self.inputs = values(Number(self, register) for register in range(n_inputs))

    def register_of(self, value: Value) -> int:
        return value.register if isinstance(value, Number) else self.writer.constant(float(value))

    def value_in(self, register: int) -> Value:
        is_known = register >= len(self.inputs) and register not in self.writer.instructions
        return self.writer.values[register] if is_known else Number(self, register)

    def write(self, operation: Op | BlockOp, *sources: Value) -> "Number":
        return Number(self, self.writer.write(cast(Op, operation), *map(self.register_of, sources)))

    def call(self, program: Program, arguments: Iterable[Value]) -> Values:
        results = self.writer.include(program, [self.register_of(a) for a in arguments])
        return values(map(self.value_in, results))

    def slopes(self, results: Values, sources: Values) -> Values:
        """The Jacobian (n, k) of the results by the sources, each with the other sources held."""
        writer, rows = self.writer, []
        held = [self.register_of(source) for source in sources]
        moving = writer.following(held).difference(held)
        for result in map(self.register_of, results):
            found = {result: writer.constant(1.0)}
            pull_back(writer, [r for r in writer.needed_for([result]) if r in moving], found)
            rows += [self.value_in(found.get(source, writer.nothing)) for source in held]
        return values(rows).reshape(len(results), len(sources))

    def depends(self, results: Values, source: Value) -> bool:
        moving = self.writer.following([self.register_of(source)])
        return any(isinstance(r, Number) and r.register in moving for r in results.flat)

    def program(self, results: Values) -> Program:
        return self.writer.program([self.register_of(result) for result in results.flat])


@dataclass(frozen=True, slots=True)
class Number:
    """A traced value, which a register will hold. With an array, NumPy goes element by element."""

    trace: Trace
    register: int

    def _write(self, operation: Op, first: Value, second: Value) -> "Number":
        if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
            return NotImplemented
        return self.trace.write(operation, first, second)

    def __add__(self, other: Value) -> Value:
        return self if is_zero(other) else self._write(Op.ADD, self, other)

    def __sub__(self, other: Value) -> Value:
        if isinstance(other, Number) and other.register == self.register:
            return 0.0
        return self if is_zero(other) else self._write(Op.SUB, self, other)

    def __rsub__(self, other: float) -> Value:
        return -self if is_zero(other) else self._write(Op.SUB, other, self)

    def __mul__(self, other: Value) -> Value:
        return 0.0 if is_zero(other) else self._write(Op.MUL, self, other)

    def __truediv__(self, other: Value) -> Value:
        if isinstance(other, int | float):
            return self * (1 / other)
        return self._write(Op.TRUE_DIV, self, other)

    def __rtruediv__(self, other: float) -> Value:
        return 0.0 if is_zero(other) else self._write(Op.TRUE_DIV, other, self)

    def __neg__(self) -> "Number":
        return self.trace.write(Op.NEG, self)

    __radd__ = __add__
    __rmul__ = __mul__


def is_zero(value: Value) -> bool:
    """Whether it is known to be 0 while the program is written."""
    return isinstance(value, int | float) and value == 0


def values(items: Iterable[Value]) -> Values:
    return np.fromiter(items, dtype=object)


def zeros(*shape: int) -> Values:
    return np.full(shape, 0.0, dtype=object)


def identity(size: int) -> Values:
    return np.eye(size).astype(object)


def symmetric(matrix: Values) -> Values:
    """With the lower triangle taken from the upper, so that each entry is computed once."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def choose(condition: Value, chosen: Value, other: Value) -> Value:
    """What is not chosen must still be finite, for the sake of the gradient."""
    if not isinstance(condition, Number):
        return chosen if condition else other
    return chosen if chosen == other else condition.trace.write(Op.SWITCH, condition, chosen, other)


def where(condition: Value, chosen: Values, other: Values) -> Values:
    """`choose`, entry by entry."""
    pairs = zip(chosen.flat, other.flat, strict=True)
    return values(choose(condition, *pair) for pair in pairs).reshape(chosen.shape)


def split(inputs: Values, sizes: Sequence[int]) -> list[Values]:
    return np.split(inputs, np.cumsum(sizes)[:-1])
