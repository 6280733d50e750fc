"""One right-hand side, given as a formula, a number or a Python function, and its graph."""

import inspect
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
import pytensor.tensor as pt

from bayes_langevin import formula
from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.numpy_backend import Function, compile_quickly
from bayes_langevin.errors import InputError
from bayes_langevin.model import graph
from bayes_langevin.model.guards import guarded
from bayes_langevin.model.tracing import Traced, applied, to_text, trace

type Formula = str | float | Callable[..., Tensor | float]

type Values = Mapping[str, Array | float]
"""Of the names in some formulas. They broadcast against each other."""

_HIGHEST_WHOLE_POWER = 12  # that is multiplied out; the rounding error grows with the exponent

PI = "𝜋"
"""The name that stands for π in `Term.as_written`, since the parser would turn π into its value."""


@dataclass(frozen=True)
class Term:
    """Equal terms build equal graphs.

    `text` is a formula for it, or None for a Python function that no formula can express.
    `recipe` is the parsed formula, or the graph of that function.
    `names` are the symbols that it uses.
    """

    text: str | None = field(compare=False)
    recipe: formula.Node | Traced
    names: tuple[str, ...]

    def build(self, symbols: Mapping[str, Tensor]) -> Tensor:
        if isinstance(self.recipe, Traced):
            return self.recipe(**{name: symbols[name] for name in self.names})
        return _build(self.recipe, symbols)

    @staticmethod
    def named(name: str) -> "Term":
        return Term(name, name, (name,))

    @property
    def is_zero(self) -> bool:
        return self.recipe == 0

    def substituted(self, nodes: Mapping[str, formula.Node]) -> "Term":
        """With these trees in place of some names. Its text stays as it was written."""
        if nodes.keys().isdisjoint(self.names):
            return self
        trees = [nodes.get(name, name) for name in self.names]
        names = tuple(dict.fromkeys(name for tree in trees for name in formula.names_in(tree)))
        if not isinstance(self.recipe, Traced):
            return Term(self.text, formula.substituted(self.recipe, nodes), names)

        def composed(**symbols: Tensor) -> Tensor:
            return self.build(symbols | {name: _build(nodes[name], symbols) for name in used})

        used = nodes.keys() & set(self.names)
        return Term(self.text, trace(composed, names), names)

    def as_written(self) -> formula.Node:
        """Its tree, in which constants keep their names. A Python function is some f."""
        if self.text is None:
            return formula.Call("f", self.names, 1)
        try:
            return formula.parse(re.sub(r"\b(pi|π)\b", PI, self.text))
        except InputError:  # e^x, with e among the constants
            assert isinstance(self.recipe, float | str | formula.Call)
            return self.recipe

    def __str__(self) -> str:
        return self.text or f"<Python function of {', '.join(self.names)}>"


def evaluate(terms: Sequence[Term], values: Values) -> Array:
    """The terms along a last axis, after the shape that all the values broadcast to."""
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    names, function = _compiled(tuple(terms), len(shape))
    arguments = (np.array(values[name], float, copy=None, ndmin=len(shape)) for name in names)
    with np.errstate(all="ignore"):
        outputs = function(*np.broadcast_arrays(*arguments))
    return np.stack([np.broadcast_to(output, shape) for output in outputs], axis=-1)


def is_even(terms: Sequence[Term], name: str) -> bool:
    """Whether the sign of this name changes the square of no term, at some random values."""
    random = np.random.default_rng(0)
    values = {other: random.uniform(0.1, 0.9, 8) for term in terms for other in term.names}
    here, there = (evaluate(terms, values | {name: sign * values[name]}) for sign in (1, -1))
    return np.allclose(here**2, there**2, rtol=1e-12, atol=0, equal_nan=True)


@lru_cache(maxsize=256)
def _compiled(terms: tuple[Term, ...], ndim: int) -> tuple[list[str], Function]:
    names = list(dict.fromkeys(name for term in terms for name in term.names))
    symbols = {name: pt.tensor(name, dtype="float64", shape=(None,) * ndim) for name in names}
    return names, compile_quickly(list(symbols.values()), [term.build(symbols) for term in terms])


def make_term(role: str, given: object, constants: Mapping[str, float]) -> Term:
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not math.isfinite(given):
            raise InputError(f"The {role} must be finite, got {given}.")
        given = repr(float(given))
    if isinstance(given, str):
        try:
            tree = formula.parse(given, constants)
        except InputError as error:
            raise InputError(f"In the {role}: {error}") from None
        return Term(" ".join(given.split()), tree, tuple(dict.fromkeys(formula.names_in(tree))))
    if callable(given):
        return _trace(role, given, constants)
    raise InputError(
        f'The {role} must be a formula such as "-gamma*x" or a Python function, got {given!r}.'
    )


def _trace(role: str, function: Callable[..., Tensor], constants: Mapping[str, float]) -> Term:
    """Call the function once on symbols, and keep it as a formula where one can express it."""
    try:
        arguments = inspect.signature(function).parameters.values()
        if any(a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments):
            raise TypeError("each argument needs a name of its own")
        fixed = {a.name: graph.number(constants[a.name]) for a in arguments if a.name in constants}
        names = tuple(a.name for a in arguments if a.default is a.empty and a.name not in fixed)
        traced = trace(partial(function, **fixed), names)
    except Exception as error:
        raise InputError(
            f"The {role} function cannot be used ({error}). Write it as lambda x, a, b: ..., "
            "with arithmetic and the functions of pytensor.tensor."
        ) from error
    used = tuple(name for name in names if graph.depends_on(traced.output, [traced.symbols[name]]))
    text = to_text(traced.output)
    if text is not None and not set(used) & set(formula.CONSTANTS):
        try:
            return Term(text[1:-1] if text[0] == "(" else text, formula.parse(text), used)
        except InputError:
            pass  # beyond the limits of a formula, so it stays a function
    return Term(None, traced, names)


def _build(node: formula.Node, symbols: Mapping[str, Tensor]) -> Tensor:
    """The graph of a parsed formula, `guarded` if it needs that."""
    if template := _guarded_formula(node):
        return applied(*template, symbols)
    return _plain_graph(node, symbols)


@lru_cache(maxsize=1024)
def _guarded_formula(node: formula.Node) -> tuple[Tensor, dict[str, Tensor]] | None:
    """Its graph and the scalars in it, or None if it needs no guard."""

    def is_kinked(part: formula.Node) -> bool:
        return isinstance(part, formula.Call) and (
            part.function in graph.KINKED or any(map(is_kinked, part.arguments))
        )

    if not is_kinked(node):
        return None
    scalars = {name: pt.dscalar(name) for name in formula.names_in(node)}
    plain = _plain_graph(node, scalars)
    safe = guarded(plain)
    return None if safe is plain else (safe, scalars)


def _plain_graph(node: formula.Node, symbols: Mapping[str, Tensor]) -> Tensor:
    if not isinstance(node, formula.Call):
        return symbols[node] if isinstance(node, str) else graph.number(node)
    first = _plain_graph(node.arguments[0], symbols)
    if node.function == "^" and node.arguments[1] in range(1, _HIGHEST_WHOLE_POWER + 1):
        return _whole_power(first, int(node.arguments[1]))  # type: ignore[arg-type]
    rest = [_plain_graph(argument, symbols) for argument in node.arguments[1:]]
    return (formula.OPERATORS.get(node.function) or getattr(pt, node.function))(first, *rest)


def _whole_power(base: Tensor, exponent: int) -> Tensor:
    """By multiplication, which is many times faster than pow."""
    if exponent == 1:
        return base
    root = _whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root
