"""A graph of arrays unrolled into scalar instructions for the register machine.

What depends on the data alone is folded into constants. A small array becomes a register for
each element. The length of the data enters through one sum, which is kept apart: either a sum over
the rows of vectors of data, whose instructions are written once for all rows, or an `Adjoint`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.adjoint import Adjoint
from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.numpy_backend import perform
from bayes_langevin.backend.program import UnsupportedError, Writer

type Registers = NDArray[np.int64]

_REARRANGING = (
    AdvancedSubtensor, Alloc, DimShuffle, Join, MakeVector, Reshape, SpecifyShape, Subtensor,
)  # fmt: skip
_MOST_UNROLLED = 2000  # elements of data: on more, NumPy is faster than the machine
_MOST_INSTRUCTIONS = 500_000  # which take a few seconds to write and to differentiate


@dataclass(frozen=True)
class RowSum:
    """The register `total` is the sum of `term` over the rows of the data."""

    total: int
    term: int


@dataclass(frozen=True)
class Call:
    """The register `total` is the adjoint's value at the `arguments`, followed by the `data`."""

    total: int
    adjoint: Adjoint
    arguments: list[Registers]
    data: list[Array]


class Unrolled:
    """The instructions that lead from the vector `point`, in the first registers, to a scalar."""

    def __init__(self, point: Tensor, scalar: Tensor, data: Mapping[Tensor, Array]) -> None:
        [size] = point.type.shape
        self.writer = Writer(size)
        self.sum: RowSum | Call | None = None
        self.columns: dict[int, Array] = {}  # by the register that stands for one of its rows
        self.n_rows = 0
        self._known: dict[Variable, Array] = dict(data.items())
        self._from_data: set[Variable] = set(data)
        self._registers: dict[Variable, Registers] = {point: np.arange(size)}
        self._by_row: set[Variable] = set()
        nodes = list(toposort([scalar], blockers=[point, *data]))
        self._has_rows = not any(isinstance(node.op, Adjoint) for node in nodes)
        with np.errstate(all="ignore"):
            for node in nodes:
                self._visit(node)
        if isinstance(scalar, Constant):
            self._known[scalar] = scalar.data
        self.result = int(self._place(scalar))

    def _visit(self, node: Apply) -> None:
        self._known |= {part: part.data for part in node.inputs if isinstance(part, Constant)}
        if all(part in self._known for part in node.inputs):
            values = perform(node, self._values(node.inputs))
            self._known.update(zip(node.outputs, values, strict=True))
            if not self._from_data.isdisjoint(node.inputs):
                self._from_data.update(node.outputs)
        elif any(self._is_column(part) for part in node.inputs):
            self._registers[node.outputs[0]] = self._on_rows(node)
        elif isinstance(node.op, Shape | Shape_i):
            [self._known[node.outputs[0]]] = perform(node, [self._place(node.inputs[0])])
        else:
            self._registers[node.outputs[0]] = np.asarray(self._on_elements(node), dtype=np.int64)

    def _on_elements(self, node: Apply) -> Registers:
        op, first = getattr(node.op, "core_op", node.op), node.inputs[0]
        if isinstance(op, Elemwise):
            return self._elementwise(node, [self._place(part) for part in node.inputs])
        if isinstance(op, Sum):
            return self._add_up(self._place(first), op.axis)
        if isinstance(op, Dot) and first.type.ndim == 2:
            left, right = map(self._place, node.inputs)
            multiply = np.frompyfunc(lambda a, b: self.writer.write(Op.MUL, a, b), 2, 1)
            return self._add_up(multiply(left[:, :, None], right), (1,))
        if isinstance(op, CheckAndRaise) and all(self._values(node.inputs[1:])):
            return self._place(first)
        if isinstance(node.op, Adjoint):
            arguments = [self._place(part) for part in node.inputs[: op.n_variable]]
            data = self._values(node.inputs[op.n_variable :])
            return self._keep(Call(self.writer.register(), op, arguments, data))
        if isinstance(node.op, DimShuffle):
            return perform(node, [self._place(first)])[0]
        if isinstance(node.op, _REARRANGING) and node.outputs[0].type.dtype == "float64":
            # It moves the numbers of the registers as it would move their values.
            arguments = [
                self._place(part).astype(float)
                if getattr(part, "dtype", "").startswith("float")
                else self._values([part])[0]
                for part in node.inputs
            ]
            return perform(node, arguments)[0]
        raise UnsupportedError(str(node.op))

    def _on_rows(self, node: Apply) -> Registers:
        if isinstance(node.op, Sum) and node.outputs[0].type.ndim == 0:
            return self._keep(RowSum(self.writer.register(), self._place(node.inputs[0]).item()))
        if isinstance(node.op, Elemwise):
            sources = [self._column(part) for part in node.inputs]
            if all(source.size == 1 for source in sources):
                self._by_row.add(node.outputs[0])
                return self._elementwise(node, sources)
        if isinstance(node.op, AdvancedSubtensor) and node.inputs[0].type.ndim == 1:
            table, index = node.inputs
            if not self._is_column(table) and index.type.dtype == "int64":
                self._by_row.add(node.outputs[0])
                return self._look_up(self._place(table), *self._values([index]))
        raise UnsupportedError(f"{node.op} along the data")

    def _look_up(self, table: Registers, index: Array) -> Registers:
        """Each row's entry of a small table, as the sum of all entries times their indicators."""
        terms = [
            self.writer.write(Op.MUL, int(table[i]), self._column_of(1.0 * (index == i)).item())
            for i in np.unique(index)
        ]
        return self._add_up(np.array([terms]), (1,))

    def _keep(self, found: RowSum | Call) -> Registers:
        if self.sum is not None:
            raise UnsupportedError("a second sum over the data")
        self.sum = found
        return np.array(found.total)

    def _elementwise(self, node: Apply, sources: list[Registers]) -> Registers:
        elements = np.broadcast(*sources)
        if len(self.writer.instructions) + elements.size > _MOST_INSTRUCTIONS:
            raise UnsupportedError("so large a graph")
        written = [self.writer.translate(node, list(map(int, element))) for element in elements]
        return np.reshape(written, elements.shape)

    def _add_up(self, terms: Registers, axes: tuple[int, ...] | None) -> Registers:
        axes = tuple(range(terms.ndim)) if axes is None else axes
        terms = np.moveaxis(terms, axes, range(-len(axes), 0))
        shape = terms.shape[: terms.ndim - len(axes)]
        totals = [
            reduce(lambda a, b: self.writer.write(Op.ADD, a, b), row, self.writer.nothing)
            for row in terms.reshape(int(np.prod(shape)), -1).tolist()
        ]
        return np.reshape(totals, shape)

    def _values(self, parts: list[Variable]) -> list[Array]:
        if not all(part in self._known for part in parts):
            raise UnsupportedError("an index or a condition that depends on the point")
        return [self._known[part] for part in parts]

    def _place(self, part: Variable) -> Registers:
        if part in self._registers:
            return self._registers[part]
        values = np.asarray(self._values([part])[0], dtype=float)
        if part in self._from_data and values.size > _MOST_UNROLLED:
            raise UnsupportedError("large tables")
        constants = [self._constant(value) for value in values.ravel().tolist()]
        return np.array(constants, dtype=np.int64).reshape(values.shape)

    def _constant(self, value: float) -> int:
        """A zero drops its whole term, so a diagonal matrix costs no more than its diagonal."""
        return self.writer.constant(value) if value else self.writer.nothing

    def _is_column(self, part: Variable) -> bool:
        if self._has_rows and part in self._from_data:
            return np.ndim(self._known[part]) == 1 and len(self._known[part]) > 1
        return part in self._by_row

    def _column(self, part: Variable) -> Registers:
        """As `_place`, but a vector of data has one register, which each row fills in turn."""
        if part in self._by_row or not self._is_column(part):
            return self._place(part)
        return self._column_of(self._known[part])

    def _column_of(self, values: Array) -> Registers:
        if self.n_rows not in (0, len(values)):
            raise UnsupportedError("vectors of data that differ in length")
        self.n_rows = len(values)
        if (values == values[0]).all():  # such as an even step, or the weight 1 of each row
            return np.array([self._constant(float(values[0]))])
        for register, column in self.columns.items():
            if column[0] == values[0] and np.array_equal(column, values):
                return np.array([register])
        register = self.writer.register()
        self.columns[register] = values
        return np.array([register])
