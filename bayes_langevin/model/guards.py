"""Guards that keep a gradient finite where a formula has a branch that is not used.

`sqrt(maximum(x, 0))` has a value everywhere, but as written its gradient is NaN below 0.
"""

from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort, walk

from bayes_langevin._types import Tensor
from bayes_langevin.model.graph import KINKED, kinks, operation

_SAFE = (
    *KINKED, "add", "sub", "mul", "neg", "sqr", "cast", "identity", "switch", "eq", "neq", "and",
    "or", "invert", "sin", "cos", "tanh", "arctan", "sigmoid", "softplus",
)  # fmt: skip
"""Operations whose value and slope are finite everywhere."""

_SINGULAR_AT = {
    "sqrt": (0,), "pow": (0,), "log": (0,), "arcsin": (-1, 1), "arccos": (-1, 1), "arccosh": (1,),
}  # fmt: skip
"""The values of its first argument at which an operation's slope may be infinite."""

_STAND_IN = "stand-in"  # no symbol can have this name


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
    if name in _SINGULAR_AT and kinks(inputs[0]):
        # A kink may hold the argument there over a whole range, as in sqrt(maximum(x, 0)).
        argument, *rest = inputs
        for end in map(_stand_in, _SINGULAR_AT[name]):
            argument = pt.switch(pt.eq(argument, end), end, argument)
        return result.owner.op(argument, *rest)
    branches = inputs[1:] if name == "switch" else inputs
    if name not in ("switch", "maximum", "minimum", "clip") or all(map(_is_safe, branches)):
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
    """A switch. Where a branch is not used, its unsafe operations get 1 for each safe argument."""
    branches = []
    for branch, order in ((chosen, 1), (other, -1)):
        parts = [] if _is_safe(branch) else _safe_parts(branch)
        masked = {part: pt.switch(condition, *(part, _stand_in(1))[::order]) for part in parts}
        branches.append(vectorize_graph(branch, masked) if masked else branch)
    return pt.switch(condition, *branches)


def _safe_parts(graph: Tensor) -> list[Variable]:
    """The largest safe scalars within it that can have a gradient."""

    def is_whole(part: Variable) -> TypeGuard[Tensor]:
        return _is_scalar(part) and _is_safe(part)

    def within(part: Variable) -> list[Any]:
        return part.owner.inputs if part.owner and not is_whole(part) else []

    parts = filter(is_whole, walk([graph], within))
    return [p for p in parts if p.dtype.startswith("float") and not isinstance(p, Constant)]


def _is_safe(graph: Variable) -> bool:
    """Whether its value and slope are finite everywhere. A division counts as safe if it is by a
    constant, or within a sine, where it is by a period and must stay as written to be found."""
    names = {node: operation(node.outputs[0]) for node in toposort([graph])}
    in_sines = set(ancestors(node.inputs[0] for node in names if names[node] in ("sin", "cos")))
    return all(
        isinstance(node.inputs[1], Constant) or node.outputs[0] in in_sines
        if name == "true_div"
        else name in _SAFE
        for node, name in names.items()
    )
