"""Run a PyTensor graph on NumPy, one operation after another.

It is ready in milliseconds where Numba takes seconds, and as fast when called on batches. Unlike
a function in PyTensor's own Python mode it keeps no state, so threads can share it, and it spends
about a microsecond on each operation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from pytensor.gradient import grad
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.graph.traversal import ancestors
from pytensor.scalar import basic as scalar
from pytensor.scalar.math import Softplus
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import local_useless_fill
from pytensor.tensor.rewriting.blockwise import local_useless_unbatched_blockwise
from pytensor.tensor.type import TensorType
from pytensor.tensor.utils import import_func_from_string

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.adjoint import Adjoint
from bayes_langevin.progress import spend

type Function = Callable[..., list[Array]]
type _Step = tuple[Callable[..., Any], list[int], list[int], list[int]]
"""An operation, and the places that it reads, writes and is the last to read."""

_PER_NODE = 3000  # operations that Python takes for a node, beside one for each element

# The algebraic rewrites would take seconds, and could undo an order chosen to keep digits.
_TIDY = in2out(local_useless_unbatched_blockwise, local_useless_fill)

# PyTensor would loop over the elements in Python for these.
_VECTORISED: dict[type, Callable[..., Any]] = {
    scalar.Second: lambda shape, value: np.full(np.broadcast(shape, value).shape, value),
    scalar.Identity: lambda x: x,
    Softplus: lambda x: np.logaddexp(0, x),
}


def _elementwise(op: Elemwise, node: Any) -> Callable[..., Any] | None:
    dtype = node.outputs[0].dtype
    if isinstance(op.scalar_op, scalar.Cast):
        return lambda x: np.asarray(x, dtype)
    spec = getattr(op.scalar_op, "nfunc_spec", None)
    function = _VECTORISED.get(type(op.scalar_op)) or (spec and import_func_from_string(spec[0]))
    # NumPy picks a type of its own for a function of whole numbers, such as float16.
    if not function or not (
        dtype == "bool" or any(i.dtype == dtype == "float64" for i in node.inputs)
    ):
        return None
    if spec and len(node.inputs) != spec[1]:
        return (lambda *terms: functools.reduce(function, terms)) if spec[1] == 2 else None
    return function


def _convert(node: Apply, *, first_output_only: bool) -> Callable[..., Any]:
    op = node.op
    if first_output_only and isinstance(op, Adjoint):
        return lambda *arguments: [op.first_output(*arguments), *[None] * (len(node.outputs) - 1)]
    if isinstance(op, Blockwise) and isinstance(op.core_op, Adjoint):
        return functools.partial(op.core_op.on_batch, not first_output_only, op.batch_ndim(node))
    if isinstance(op, Elemwise) and (function := _elementwise(op, node)):
        return function
    if isinstance(op, DimShuffle):
        order, index = (
            [*op.shuffle, *op.drop],
            (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop)),
        )
        return lambda x: np.asarray(x).transpose(order)[index]
    if isinstance(op, Sum):
        return lambda x: np.add.reduce(x, op.axis, node.outputs[0].type.dtype)
    op.prepare_node(node, None, None, "py")
    tensors = [isinstance(i.type, TensorType) for i in node.inputs]  # NumPy hands on bare scalars

    def run(*arguments: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(
            node,
            [np.asarray(a) if t else a for t, a in zip(tensors, arguments, strict=True)],
            cells,
        )
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return run


def perform(node: Apply, arguments: Sequence[Array]) -> list[Array]:
    """The outputs of one operation."""
    result = _convert(node, first_output_only=False)(*arguments)
    return [result] if len(node.outputs) == 1 else result


def gradients(value: Tensor, symbols: Sequence[Tensor]) -> list[Tensor]:
    """PyTensor's reverse-mode derivative of a scalar by each symbol; 0 for one that is unused."""
    # PyTensor would carry a 0 back through each condition, and a NaN there would spoil the sum.
    conditions = [part for part in ancestors([value]) if getattr(part, "dtype", None) == "bool"]
    slopes = grad(value, list(symbols), consider_constant=conditions, disconnected_inputs="ignore")
    return cast("list[Tensor]", slopes)


def compile_quickly(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Function:
    """Arguments must be arrays of exactly the inputs' types. Invalid values give NaN, silently."""
    return compile_in_stages([], inputs, outputs)()


def compile_in_stages(
    fixed: Sequence[Tensor], inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Callable[..., Function]:
    """Takes the `fixed` arguments, and gives the function of the other `inputs`. What depends on
    the fixed ones alone is computed once, and held (loop-invariant code motion)."""
    graph = FunctionGraph([*fixed, *inputs], list(outputs), clone=True)
    _TIDY.rewrite(graph)
    MergeOptimizer().rewrite(graph)
    varying, early, late = set(graph.inputs[len(fixed) :]), [], []
    for node in graph.toposort():
        if fixed and varying.isdisjoint(node.inputs):
            early.append(node)
        else:
            late.append(node)
            varying.update(node.outputs)
    nodes = early + late
    used = [*graph.inputs, *(v for node in nodes for v in (*node.inputs, *node.outputs))]
    slot = {variable: i for i, variable in enumerate(dict.fromkeys([*used, *graph.outputs]))}
    constants = [v.data if isinstance(v, Constant) else None for v in slot]
    last_use = {v: node for node in nodes for v in node.inputs if v not in graph.outputs}
    steps = [
        (
            _convert(node, first_output_only=not any(graph.clients[v] for v in node.outputs[1:])),
            [slot[v] for v in node.inputs],
            [slot[v] for v in node.outputs],
            [slot[v] for v in node.inputs if last_use.get(v) is node],
        )
        for node in nodes
    ]
    results = [slot[v] for v in graph.outputs]

    def call(held: list[Any], *arguments: Array) -> list[Array]:
        values = [*held[: len(fixed)], *arguments, *held[len(fixed) + len(arguments) :]]
        _run(steps[len(early) :], values)
        return [np.asarray(values[i]) for i in results]

    def bind(*arguments: Array) -> Function:
        held = [*arguments, *constants[len(arguments) :]]
        _run(steps[: len(early)], held)
        return functools.partial(call, held)

    return bind


def _run(steps: Sequence[_Step], values: list[Any]) -> None:
    elements = 0
    with np.errstate(all="ignore"):
        for function, reads, writes, spent in steps:
            result = function(*[values[i] for i in reads])
            if len(writes) == 1:
                values[writes[0]] = result
                elements += getattr(result, "size", 0)
            else:
                for i, part in zip(writes, result, strict=True):
                    values[i] = part
            for i in spent:  # each may be as large as the data
                values[i] = None
    spend(_PER_NODE * len(steps) + elements)
