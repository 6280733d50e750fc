"""PyTensor graphs of formulas: building them, and reading their structure."""

from collections.abc import Collection, Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from bayes_langevin._types import Tensor
from bayes_langevin.backend.numpy_backend import compile_quickly as compile_quickly
from bayes_langevin.formula import FUNCTIONS, OPERATORS, Call, Node

_INFIX = {"add": "+", "sub": "-", "mul": "*", "true_div": "/", "pow": "^"}
_PATTERNS = {
    "neg": "(-{})",
    "sqr": "({}^2)",
    "reciprocal": "(1/{})",
    "cast": "{}",
    "identity": "{}",
}


def number(value: float) -> Tensor:
    """A float64 constant. PyTensor would keep a bare 0.5 as float32."""
    return pt.constant(np.float64(value))


def build(node: Node, symbols: Mapping[str, Tensor]) -> Tensor:
    """The graph of a parsed formula."""
    if not isinstance(node, Call):
        return symbols[node] if isinstance(node, str) else number(node)
    first = build(node.arguments[0], symbols)
    if node.function == "^" and node.arguments[1] in range(1, 13):
        return _whole_power(first, int(node.arguments[1]))  # type: ignore[arg-type]
    rest = [build(argument, symbols) for argument in node.arguments[1:]]
    return (OPERATORS.get(node.function) or getattr(pt, node.function))(first, *rest)


def _whole_power(base: Tensor, exponent: int) -> Tensor:
    """By multiplication, which is many times faster than pow."""
    if exponent == 1:
        return base
    root = _whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def operation(graph: Tensor) -> str:
    scalar = getattr(graph.owner.op, "scalar_op", None)
    name = type(scalar).__name__.lower()
    return {"truediv": "true_div"}.get(name, name.removeprefix("scalar"))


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


def depends_on(graph: Tensor, symbols: Collection[Tensor]) -> bool:
    return not set(symbols).isdisjoint(ancestors([graph]))


def degree(graph: Tensor, symbols: Collection[Tensor]) -> int:
    """0 if the graph is free of the symbols, 1 if it is affine in all of them at once, else 2."""
    if graph.owner is None:
        return int(graph in set(symbols))
    if not depends_on(graph, symbols):
        return 0
    name = operation(graph)
    if name not in ("add", "sub", "neg", "mul", "true_div", "cast", "identity"):
        return 2
    degrees = [degree(argument, symbols) for argument in graph.owner.inputs]
    if name == "true_div":
        return 2 if degrees[1] else degrees[0]
    return min(sum(degrees), 2) if name == "mul" else max(degrees)


def is_separable(graph: Tensor, first: Collection[Tensor], second: Collection[Tensor]) -> bool:
    """Whether it is a function of the first symbols plus a function of the second."""
    if not (depends_on(graph, first) and depends_on(graph, second)):
        return True
    name, inputs = operation(graph), graph.owner.inputs
    involved = [argument for argument in inputs if depends_on(argument, [*first, *second])]
    is_scaled = len(involved) == 1 and (
        name == "mul" or (name == "true_div" and involved[0] is inputs[0])
    )
    is_sum = name in ("add", "sub", "neg", "cast", "identity")
    return (is_sum or is_scaled) and all(is_separable(part, first, second) for part in involved)


def is_proportional(graph: Tensor, symbol: Tensor) -> bool:
    """Whether the graph is a power of the symbol times something free of it."""
    if graph.owner is None:
        return graph is symbol
    name, inputs = operation(graph), graph.owner.inputs
    if name == "pow" and not depends_on(inputs[1], [symbol]):
        return is_proportional(inputs[0], symbol)
    involved = [argument for argument in inputs if depends_on(argument, [symbol])]
    products = ("mul", "true_div", "sqr", "sqrt", "neg", "abs", "cast")
    return name in products and bool(involved) and all(is_proportional(a, symbol) for a in involved)


def kinks(graph: Tensor) -> list[Tensor]:
    """The parts of a graph that are not smooth."""
    rough = ("abs", "sign", "minimum", "maximum", "clip", "lt", "le", "gt", "ge")
    parts = (part for part in ancestors([graph]) if isinstance(part, pt.TensorVariable))
    return [part for part in parts if part.owner and operation(part) in rough]
