"""The compiler from scalar PyTensor graphs to the bytecode of the register machine.

The code is in static single assignment form: each instruction has a register of its own. Common
subexpressions are found by value numbering, and dead code is left out.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.machine import Code, Op

type Instruction = tuple[Op, tuple[int, ...]]
"""An operation, and the registers that it reads."""

_BY_CLASS_NAME = {op.name.replace("_", ""): op for op in Op}


class UnsupportedError(Exception):
    """The graph has an operation that the machine lacks. The message names it."""


@dataclass(frozen=True)
class Program:
    """To use it in a loop, copy `registers`, and write the inputs in order at their start.
    After `machine.run(code, registers)`, output i is `registers[results[i]]`."""

    code: Code
    registers: Array
    results: NDArray[np.uint32]

    @cached_property
    def instructions(self) -> list[tuple[Op, int, list[int]]]:
        """The operation, the register written and those read."""
        rows = self.code.tolist()
        return [(Op(op), target, read[: _n_sources(Op(op))]) for op, target, *read in rows]


def assemble(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Program:
    """The program for scalar graphs of scalar inputs. What they share is computed once."""
    writer = Writer(len(inputs))
    places: dict[Variable, int] = {symbol: i for i, symbol in enumerate(inputs)}

    def place(part: Variable) -> int:
        if part.type.ndim:
            raise UnsupportedError("arrays")
        return writer.constant(float(part.data)) if isinstance(part, Constant) else places[part]

    for node in toposort(outputs, blockers=inputs):
        places[node.outputs[0]] = writer.translate(node, [place(part) for part in node.inputs])
    return writer.program([place(output) for output in outputs])


@cache
def _n_sources(operation: Op) -> int:
    if operation in (Op.SWITCH, Op.CLIP):
        return 3
    binary = "MUL ADD SUB TRUE_DIV POW ARCTAN2 MINIMUM MAXIMUM MOD LT LE GT GE EQ NEQ AND OR"
    return 2 if operation.name in binary.split() else 1


class Writer:
    """A program that is being written. An instruction that it already has is not repeated."""

    def __init__(self, n_inputs: int) -> None:
        self.values = [0.0] * n_inputs
        self.instructions: dict[int, Instruction] = {}
        self._known: dict[Instruction | str, int] = {}
        self._one = self.constant(1.0)
        self.nothing = self.register()
        """A zero that stands for an absent term. It removes a product even with NaN."""

    def register(self, value: float = 0.0) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def constant(self, value: float) -> int:
        key = value.hex()  # which tells -0 from 0, and finds NaN again
        if key not in self._known:
            self._known[key] = self.register(value)
        return self._known[key]

    def write(self, operation: Op, *sources: int) -> int:
        """The register that will hold the result."""
        if operation in (Op.MUL, Op.ADD):
            sources = tuple(sorted(sources))
        if (same := self._without_work(operation, sources)) is not None:
            return same
        instruction = operation, sources
        if instruction not in self._known:
            self._known[instruction] = target = self.register()
            self.instructions[target] = instruction
        return self._known[instruction]

    def _without_work(self, operation: Op, sources: tuple[int, ...]) -> int | None:
        """The register that already holds the result, as for a factor 1 or an absent term."""
        first, last = sources[0], sources[-1]
        if operation in (Op.MUL, Op.TRUE_DIV, Op.NEG) and first == self.nothing:
            return first
        if operation == Op.MUL and last == self.nothing:
            return last
        if operation == Op.MUL and self._one in sources:
            return last if first == self._one else first
        if operation == Op.TRUE_DIV and last == self._one:
            return first
        if operation in (Op.ADD, Op.SUB) and last == self.nothing:
            return first
        return last if operation == Op.ADD and first == self.nothing else None

    def translate(self, node: Apply, sources: Sequence[int]) -> int:
        """Write an elementwise operation of PyTensor for one element."""
        kind = type(getattr(node.op, "scalar_op", None))
        name = kind.__name__.upper().removeprefix("SCALAR")
        result_type = node.outputs[0].type.dtype
        from_truth = all(part.type.dtype == "bool" for part in node.inputs)
        if name in ("IDENTITY", "SECOND"):
            return sources[-1]
        if name == "CAST" and result_type == "bool":
            return self.write(Op.NEQ, sources[0], self.constant(0.0))
        if name == "CAST" and (from_truth or result_type.startswith("float")):
            return sources[0]
        if name == "SQR":
            return self.write(Op.MUL, sources[0], sources[0])
        if name == "INTDIV":
            return self.write(Op.FLOOR, self.write(Op.TRUE_DIV, *sources))
        if name == "RECIPROCAL":
            return self.write(Op.TRUE_DIV, self._one, sources[0])
        operation = _BY_CLASS_NAME.get(name)
        if operation is None or (operation in (Op.AND, Op.OR, Op.INVERT) and not from_truth):
            raise UnsupportedError(str(node.op))
        if operation in (Op.MUL, Op.ADD):  # which take any number of terms
            return reduce(lambda a, b: self.write(operation, a, b), sources)
        return self.write(operation, *sources)

    def include(self, program: Program, inputs: Sequence[int]) -> list[int]:
        """Inline another program, with these registers as its inputs. Returns its results."""
        places = dict(enumerate(inputs))

        def place(register: int) -> int:
            if register in places:
                return places[register]
            return self.constant(float(program.registers[register]))

        for operation, target, sources in program.instructions:
            places[target] = self.write(operation, *map(place, sources))
        return [place(result) for result in program.results.tolist()]

    def following(self, sources: Iterable[int]) -> set[int]:
        """These registers, and all that depend on them."""
        found = set(sources)
        for target, (_, read) in self.instructions.items():
            if not found.isdisjoint(read):
                found.add(target)
        return found

    def needed_for(self, results: Sequence[int]) -> list[int]:
        """The registers, in order, whose instructions lead to the results."""
        needed = set(results)
        for target in reversed(self.instructions):
            if target in needed:
                needed.update(self.instructions[target][1])
        return [target for target in self.instructions if target in needed]

    def program(self, results: Sequence[int]) -> Program:
        """Without the instructions that these results do not need."""
        code = self.code(self.needed_for(results))
        return Program(code, np.array(self.values), np.array(results, np.uint32))

    def code(self, targets: Sequence[int]) -> Code:
        """The instructions that write these registers."""
        rows = []
        for target in targets:
            operation, sources = self.instructions[target]
            rows.append((operation, target, *sources, 0, 0)[:5])
        return np.array(rows, dtype=np.uint32).reshape(-1, 5)
