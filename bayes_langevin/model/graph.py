"""PyTensor graphs of formulas: building them, guarding their gradients, reading their structure."""

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any, TypeGuard

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort, walk

from bayes_langevin._types import Tensor
from bayes_langevin.formula import FUNCTIONS, OPERATORS, Call, Node, names_in

_INFIX = {"add": "+", "sub": "-", "mul": "*", "true_div": "/", "pow": "^"}
_PATTERNS = {
    "neg": "(-{})",
    "sqr": "({}^2)",
    "reciprocal": "(1/{})",
    "cast": "{}",
    "identity": "{}",
}

_KINKED = ("abs", "sign", "minimum", "maximum", "clip", "lt", "le", "gt", "ge")
_TAME = (
    *_KINKED, "add", "sub", "mul", "neg", "sqr", "cast", "identity", "switch", "eq", "neq", "and",
    "or", "invert", "sin", "cos", "tanh", "arctan", "sigmoid", "softplus",
)  # fmt: skip
"""Operations whose value and slope are finite everywhere."""

_VERTICAL_AT = {
    "sqrt": (0,), "pow": (0,), "log": (0,), "arcsin": (-1, 1), "arccos": (-1, 1), "arccosh": (1,),
}  # fmt: skip
"""The values of its first argument at which an operation's slope may be infinite."""

_STAND_IN = "stand-in"  # no symbol can have this name


def number(value: float) -> Tensor:
    """A float64 constant. PyTensor would keep a bare 0.5 as float32."""
    return pt.constant(np.float64(value))


def build(node: Node, symbols: Mapping[str, Tensor]) -> Tensor:
    """The graph of a parsed formula, `guarded` if it needs that."""
    if template := _guarded_formula(node):
        return applied(*template, symbols)
    return _as_written(node, symbols)


def applied(output: Tensor, scalars: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> Tensor:
    """A graph of the `scalars`, at each element of the broadcast `values`."""
    given: dict[Variable, Variable] = {s: pt.as_tensor(values[name]) for name, s in scalars.items()}
    return pt.as_tensor(vectorize_graph(output, given))


@lru_cache(maxsize=1024)
def _guarded_formula(node: Node) -> tuple[Tensor, dict[str, Tensor]] | None:
    """Its graph and the scalars in it, or None if it needs no guard."""

    def is_kinked(part: Node) -> bool:
        return isinstance(part, Call) and (
            part.function in _KINKED or any(map(is_kinked, part.arguments))
        )

    if not is_kinked(node):
        return None
    scalars = {name: pt.dscalar(name) for name in names_in(node)}
    plain = _as_written(node, scalars)
    safe = guarded(plain)
    return None if safe is plain else (safe, scalars)


def _as_written(node: Node, symbols: Mapping[str, Tensor]) -> Tensor:
    if not isinstance(node, Call):
        return symbols[node] if isinstance(node, str) else number(node)
    first = _as_written(node.arguments[0], symbols)
    if node.function == "^" and node.arguments[1] in range(1, 13):
        return _whole_power(first, int(node.arguments[1]))  # type: ignore[arg-type]
    rest = [_as_written(argument, symbols) for argument in node.arguments[1:]]
    return (OPERATORS.get(node.function) or getattr(pt, node.function))(first, *rest)


def _whole_power(base: Tensor, exponent: int) -> Tensor:
    """By multiplication, which is many times faster than pow."""
    if exponent == 1:
        return base
    root = _whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def guarded(graph: Tensor) -> Tensor:
    """A graph of scalars with the same value, whose gradient no unused branch can spoil.

    Reverse-mode autodiff multiplies the slope of an unused branch by 0, and 0 times NaN or ∞ is
    NaN. The derivative of a switch selects and does not multiply, so switches are put where they
    stop that (the "double where" trick). Since they are part of the graph, they serve NumPy, the
    register machine and PyMC's own backends alike.
    """
    return _rewritten(graph, _guard)


def unguarded(graph: Tensor) -> Tensor:
    """A graph of scalars without the switches of `guarded`, for code that needs no gradient."""
    return _rewritten(graph, _behind_guard)


def _rewritten(graph: Tensor, rule: Callable[[Tensor, list[Any]], Tensor | None]) -> Tensor:
    """The `rule` gets each scalar and its rewritten inputs, and gives a substitute or None."""
    new: dict[Variable, Any] = {}
    for node in toposort([graph]):
        result, inputs = node.outputs[0], [new.get(part, part) for part in node.inputs]
        if _is_scalar(result) and (other := rule(result, inputs)) is not None:
            new[result] = other
        elif not new.keys().isdisjoint(node.inputs):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return new.get(graph, graph)


def _is_scalar(part: Variable) -> TypeGuard[Tensor]:
    return isinstance(part, pt.TensorVariable) and part.ndim == 0


def _guard(result: Tensor, inputs: list[Any]) -> Tensor | None:
    """One operation on these inputs, or None if it is safe as it is."""
    name = operation(result)
    if name in _VERTICAL_AT and kinks(inputs[0]):
        # A kink may hold the argument there over a whole range, as in sqrt(maximum(x, 0)).
        argument, *rest = inputs
        for end in map(_stand_in, _VERTICAL_AT[name]):
            argument = pt.switch(pt.eq(argument, end), end, argument)
        return result.owner.op(argument, *rest)
    branches = inputs[1:] if name == "switch" else inputs
    if name not in ("switch", "maximum", "minimum", "clip") or all(map(_is_tame, branches)):
        return None
    if name == "switch":
        return _select(*inputs)
    if name == "clip":
        x, low, high = inputs
        return _select(x < low, low, _select(x > high, high, x))
    a, b = inputs
    return _select((a >= b if name == "maximum" else a <= b) | pt.isnan(a), a, b)


def _stand_in(value: float) -> Tensor:
    """What a guard passes on in place of an argument. Its name marks the switch as a guard."""
    return pt.constant(np.float64(value), name=_STAND_IN)


def _behind_guard(result: Tensor, inputs: list[Any]) -> Tensor | None:
    """The argument that this guard protects, or None if it is no guard."""
    arguments = [part for part in inputs[1:] if part.name != _STAND_IN]
    return arguments[0] if operation(result) == "switch" and len(arguments) == 1 else None


def _select(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """A switch. Where a branch is not used, its wild operations get 1 for each tame argument."""
    branches = []
    for branch, order in ((chosen, 1), (other, -1)):
        parts = [] if _is_tame(branch) else _tame_parts(branch)
        masked = {part: pt.switch(condition, *(part, _stand_in(1))[::order]) for part in parts}
        branches.append(vectorize_graph(branch, masked) if masked else branch)
    return pt.switch(condition, *branches)


def _tame_parts(graph: Tensor) -> list[Variable]:
    """The largest tame scalars within it that can have a gradient."""

    def is_whole(part: Variable) -> TypeGuard[Tensor]:
        return _is_scalar(part) and _is_tame(part)

    def within(part: Variable) -> list[Any]:
        return part.owner.inputs if part.owner and not is_whole(part) else []

    parts = filter(is_whole, walk([graph], within))
    return [p for p in parts if p.dtype.startswith("float") and not isinstance(p, Constant)]


def _is_tame(graph: Variable) -> bool:
    """Whether its value and slope are finite everywhere. A division counts as tame if it is by a
    constant, or within a sine, where it is by a period and must stay as written to be found."""
    names = {node: operation(node.outputs[0]) for node in toposort([graph])}
    in_sines = set(ancestors(node.inputs[0] for node in names if names[node] in ("sin", "cos")))
    return all(
        isinstance(node.inputs[1], Constant) or node.outputs[0] in in_sines
        if name == "true_div"
        else name in _TAME
        for node, name in names.items()
    )


def operation(graph: Variable) -> str:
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
    if (argument := _behind_guard(graph, inputs)) is not None:
        return is_proportional(argument, symbol)
    involved = [argument for argument in inputs if depends_on(argument, [symbol])]
    products = ("mul", "true_div", "sqr", "sqrt", "neg", "abs", "cast")
    return name in products and bool(involved) and all(is_proportional(a, symbol) for a in involved)


def kinks(graph: Tensor) -> list[Tensor]:
    """The parts of a graph that are not smooth."""
    parts = (part for part in ancestors([graph]) if isinstance(part, pt.TensorVariable))
    return [part for part in parts if part.owner and operation(part) in _KINKED]
