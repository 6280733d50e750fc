"""Tracing: a Python function of one state, as a graph that takes any number of states at once.

The function is called once, on scalars. Arrays that it makes on the way (a stack of terms, say)
are unrolled into their elements. Only arithmetic on scalars is left, which broadcasts over the
series as a formula does, and often is one.
"""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from bayes_langevin._types import Array, Tensor
from bayes_langevin.formula import FUNCTIONS
from bayes_langevin.model.graph import operation
from bayes_langevin.model.guards import guarded

_MOST_ELEMENTS = 1000
"""A larger array is quicker to evaluate as an array than as so many scalars."""


_INFIX = {"add": "+", "sub": "-", "mul": "*", "true_div": "/", "pow": "^"}
_PATTERNS = {
    "neg": "(-{})",
    "sqr": "({}^2)",
    "reciprocal": "(1/{})",
    "cast": "{}",
    "identity": "{}",
}


@dataclass(frozen=True)
class Traced:
    """`output` is a scalar graph of the scalar `symbols`. `key` finds a copy equal to it."""

    symbols: dict[str, Tensor] = field(compare=False)
    output: Tensor = field(compare=False)
    key: uuid.UUID = field(default_factory=uuid.uuid4)

    def __call__(self, **values: Tensor) -> Tensor:
        """The function at each element of the broadcast values."""
        return applied(self._guarded, self.symbols, values)

    @cached_property
    def _guarded(self) -> Tensor:
        return guarded(self.output)


def trace(function: Callable[..., Tensor], names: Sequence[str]) -> Traced:
    """Raises what the function raises, or a TypeError that says why it is of no use."""
    symbols = {name: pt.dscalar(name) for name in names}
    output = pt.as_tensor(function(**symbols))
    if output.ndim:
        raise TypeError("it returns an array for a single state")
    if any(
        not isinstance(v, Constant) and v not in symbols.values() for v in graph_inputs([output])
    ):
        raise TypeError("it uses a random or shared variable, or one that is not an argument")
    try:
        [elements] = _unroll([output], {symbol: _array_of(symbol) for symbol in symbols.values()})
        output = pt.as_tensor(elements[()])
    except _StaysAnArray:
        pass  # PyTensor can still vectorise it, though more slowly
    return Traced(symbols, output.astype("float64"))


def applied(output: Tensor, scalars: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> Tensor:
    """A graph of the `scalars`, at each element of the broadcast `values`."""
    given: dict[Variable, Variable] = {s: pt.as_tensor(values[name]) for name, s in scalars.items()}
    return pt.as_tensor(vectorize_graph(output, given))


def to_text(graph: Tensor) -> str | None:
    """A formula for a graph over named scalars, or None if it uses what formulas lack."""
    if isinstance(graph, Constant):
        return f"({float(graph.data)!r})" if graph.data < 0 else repr(float(graph.data))
    if graph.owner is None:
        return graph.name
    name = operation(graph)
    if name not in {*_INFIX, *_PATTERNS, *FUNCTIONS} or not graph.dtype.startswith("float"):
        return None
    parts: list[str | None] = [to_text(argument) for argument in graph.owner.inputs]
    if None in parts:
        return None
    if name in _INFIX:
        return f"({f' {_INFIX[name]} '.join(map(str, parts))})"
    return _PATTERNS.get(name, name + "({})").format(", ".join(map(str, parts)))


class _StaysAnArray(Exception):
    """An operation cannot be written out element by element."""


def _array_of(scalar: object) -> Array:
    array = np.empty((), object)
    array[()] = scalar
    return array


def _unroll(outputs: Sequence[Variable], inputs: Mapping[Variable, Array]) -> list[Array]:
    """Each output as an array of numbers or, where a symbol enters, of scalar graphs."""
    known = dict(inputs)

    def value(part: Variable) -> Array:
        return part.data if isinstance(part, Constant) else known[part]

    for node in toposort(outputs):
        arguments = [value(part) for part in node.inputs]
        symbolic = any(_is_symbolic(argument) for argument in arguments)
        if symbolic and any(np.size(argument) > _MOST_ELEMENTS for argument in arguments):
            raise _StaysAnArray
        results = _on_elements(node, arguments) if symbolic else _perform(node, arguments)
        for part, result in zip(node.outputs, results, strict=True):
            known[part] = _array_of(result) if isinstance(result, Variable) else np.asarray(result)
    return [value(part) for part in outputs]


def _is_symbolic(values: Array) -> bool:
    return isinstance(values, np.ndarray) and values.dtype == object


def _perform(node: Apply, arguments: list[Array]) -> list[Array]:
    cells: list[list[Array]] = [[np.empty(0)] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, arguments, cells)
    return [cell[0] for cell in cells]


def _on_elements(node: Apply, arguments: list[Array]) -> list[Array]:
    op, first, rest = node.op, arguments[0], arguments[1:]
    if isinstance(op, OpFromGraph):  # such as softmax, which is a graph of plainer operations
        return _unroll(op.inner_outputs, dict(zip(op.inner_inputs, arguments, strict=True)))
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return [_each(op, *arguments)]
    if isinstance(op, CAReduce):
        axes = tuple(range(first.ndim)) if op.axis is None else op.axis
        return [_reduce(Elemwise(op.scalar_op), _each(_as_type_of(node), first), axes)]
    places_are_known = not any(map(_is_symbolic, rest))
    match type(op.core_op if isinstance(op, Blockwise) else op).__name__:
        case "Dot":
            products = _each(pt.mul, first[..., None], rest[0][..., None, :, :])
            return [_reduce(pt.add, products, (products.ndim - 2,))]
        case _ if isinstance(op, Blockwise):
            raise _StaysAnArray
        case "IfElse":
            count = len(node.outputs)
            return [_each(pt.switch, first, rest[i], rest[count + i]) for i in range(count)]
        case "MakeVector":
            return [np.stack([_graphs(part) for part in arguments])]
        case "Join":
            return [np.concatenate([_graphs(part) for part in arguments], op.axis)]
        case "CumOp":
            return [(np.cumsum if op.mode == "add" else np.cumprod)(first, op.axis)]
        case "Shape":
            return [np.array(first.shape, np.int64)]
        case "IncSubtensor" if not any(map(_is_symbolic, rest[1:])):
            return [_with_part_changed(node, first, *rest)]
        case "Alloc" if places_are_known:
            return [np.broadcast_to(first, tuple(map(int, rest)))]
        case (
            "DimShuffle" | "Subtensor" | "AdvancedSubtensor" | "Reshape" | "JoinDims" | "SplitDims"
        ) if places_are_known:
            # These only move elements about, so their places can stand in for them.
            places = np.arange(first.size, dtype=float).reshape(first.shape)
            [moved] = _perform(node, [places, *rest])
            return [first.ravel()[np.asarray(moved, np.int64)]]
    raise _StaysAnArray


def _with_part_changed(node: Apply, whole: Array, part: Array, *index: Array) -> Array:
    """Numbering the elements of the part from 1 shows where each of them goes."""
    numbers = np.arange(1.0, part.size + 1).reshape(part.shape)
    [numbered] = _perform(node, [np.zeros(whole.shape), numbers, *index])
    changed = numbered > 0
    result, new = _graphs(whole), _graphs(part).ravel()[numbered[changed].astype(int) - 1]
    result[changed] = new if node.op.set_instead_of_inc else _each(pt.add, result[changed], new)
    return result


def _as_type_of(node: Apply) -> Callable[[Tensor], Tensor]:
    """A sum of truths is a count."""
    return lambda element: element.astype(node.outputs[0].type.dtype)


def _graphs(values: Array) -> Array:
    return _each(lambda element: element, values)


def _each(function: Callable[..., object], *arrays: Array) -> Array:
    spread = np.broadcast_arrays(*arrays)
    result = np.empty(spread[0].shape, object)
    for place in np.ndindex(result.shape):
        result[place] = function(*(pt.as_tensor(array[place]) for array in spread))
    return result


def _reduce(function: Callable[..., object], array: Array, axes: Sequence[int]) -> Array:
    """Pairwise, so that the graph of a long sum stays shallow."""
    kept = [size for axis, size in enumerate(array.shape) if axis not in axes]
    if not array.size:
        raise _StaysAnArray
    rows = np.moveaxis(array, list(axes), range(len(axes))).reshape(-1, math.prod(kept))
    while len(rows) > 1:
        paired = len(rows) // 2 * 2
        rows = np.concatenate([_each(function, rows[:paired:2], rows[1:paired:2]), rows[paired:]])
    return rows.reshape(kept)
