"""The structure of a PyTensor graph: what it depends on, its degree, its factors and its kinks."""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from bayes_langevin._types import Tensor

KINKED = ("abs", "sign", "minimum", "maximum", "clip", "lt", "le", "gt", "ge")
"""Operations that are not smooth."""


def number(value: float) -> Tensor:
    """A float64 constant. PyTensor would keep a bare 0.5 as float32."""
    return pt.constant(np.float64(value))


def operation(graph: Variable) -> str:
    scalar = getattr(graph.owner.op, "scalar_op", None)
    name = type(scalar).__name__.lower()
    return {"truediv": "true_div"}.get(name, name.removeprefix("scalar"))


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
    """Whether a graph without guards is a power of the symbol times something free of it."""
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
    parts = (part for part in ancestors([graph]) if isinstance(part, pt.TensorVariable))
    return [part for part in parts if part.owner and operation(part) in KINKED]
