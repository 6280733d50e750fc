"""Derived quantities: formulas of a model's parameters, such as a relaxation time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array
from bayes_langevin.backend.numpy_backend import Function, compile_quickly, gradients
from bayes_langevin.errors import InputError, check_names, check_table, unknown
from bayes_langevin.formula import MAX_DEPTH, Call, Node, names_in, parse, substituted
from bayes_langevin.model.terms import Term, make_term

_EDGES = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), "a"),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), "1 - a^2"),
    **{"/": "b", "log1p": "1 + a", "arccosh": "a - 1", "tan": "cos(a)"},
}
"""By function of a and b: what is 0 where it has a pole, or where its domain ends."""


@dataclass(frozen=True)
class Quantity:
    """A function of the `parameters`, of which the `tree` need name only some."""

    tree: Node
    parameters: tuple[str, ...]

    @property
    def used(self) -> list[int]:
        return sorted(map(self.parameters.index, set(names_in(self.tree))))

    def values(self, theta: Array) -> Array:
        """(k,) at parameter vectors (k, m), and NaN where it is undefined."""
        return self.gradients(theta)[0]

    def gradients(self, theta: Array) -> tuple[Array, Array]:
        """The values, and their gradients (k, m)."""
        value, *slopes = np.broadcast_arrays(*_compiled(self)(*theta.T))
        return value, np.column_stack(slopes)

    def edges(self) -> list["Quantity"]:
        """Quantities at whose zeros this one may have a pole or stop being defined, the innermost
        first: each denominator, the argument of each root and logarithm, and the like."""
        found = (Quantity(tree, self.parameters) for tree in dict.fromkeys(_edges(self.tree)))
        return [edge for edge in found if edge.used]


@lru_cache(maxsize=256)
def _compiled(quantity: Quantity) -> Function:
    symbols = {name: pt.dvector(name) for name in quantity.parameters}
    value, columns = Term(None, quantity.tree, ()).build(symbols), list(symbols.values())
    return compile_quickly(columns, [value, *gradients(value.sum(), columns)])


def _edges(node: Node) -> Iterator[Node]:
    if not isinstance(node, Call):
        return
    for argument in node.arguments:
        yield from _edges(argument)
    if node.function in _EDGES:
        arguments = dict(zip("ab", node.arguments, strict=False))
        yield substituted(parse(_EDGES[node.function]), arguments)
    elif node.function == "^":
        base, power = node.arguments
        if not (isinstance(power, float) and power >= 0 and power.is_integer()):
            yield base


def make_quantities(
    formulas: Mapping[str, str], parameters: Sequence[str], constants: Mapping[str, float]
) -> dict[str, Quantity]:
    """A formula may use the parameters, the constants and the quantities before it."""
    formulas = check_table("derived", formulas)
    trees: dict[str, Node] = {}
    for name in check_names("derived", list(formulas)):
        if not isinstance(text := formulas[name], str):
            raise InputError(
                f'Give {name} as a formula in quotes, such as "Q/gamma": got {text!r}.'
            )
        term = make_term(f"derived quantity {name}", text, constants)
        known = {**trees, **{parameter: parameter for parameter in parameters}}
        if stray := [used for used in term.names if used not in known]:
            error = unknown("name", stray[0], [*known, *constants])
            raise InputError(
                f"The derived quantity {name} = {term} must be a formula of the model's "
                f"parameters and constants. {error} Or remove it."
            )
        trees[name] = tree = substituted(parse(text, constants), known)
        if isinstance(tree, Call) and tree.depth > 3 * MAX_DEPTH:
            raise InputError(f"The derived quantity {name} has too many operations. Simplify it.")
    return {name: Quantity(tree, tuple(parameters)) for name, tree in trees.items()}
