"""Text to a tree of operations. A formula is parsed here, and never run as Python."""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from bayes_langevin.errors import InputError, unknown

MAX_LENGTH = 4000  # characters: a formula may come from a file, and must not take long to compile
MAX_DEPTH = 100  # of its tree, well within Python's limit on recursion
_RUN = 64  # a longer sum is added up in runs of terms, so that its length is not its depth

CONSTANTS = {"pi": math.pi, "π": math.pi}

FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "erf", "erfc")},
    **{name: getattr(math, name) for name in ("sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "arccosh": math.acosh,
    "arctan2": math.atan2,
    "abs": abs,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "sigmoid": lambda x: (1 + math.tanh(x / 2)) / 2,
    "minimum": min,
    "maximum": max,
}
"""Each function under its name in `pytensor.tensor`, with its value for plain numbers."""

_BINARY = ("arctan2", "minimum", "maximum")
_ALIASES = {
    "ln": "log",
    "min": "minimum",
    "max": "maximum",
    **{f"a{name[3:]}": name for name in FUNCTIONS if name.startswith("arc")},
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}
_SPELLINGS = {"**": "^", "−": "-", "·": "*", "×": "*"}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*)"
    r"|(?P<symbol>\*\*|\S)"
)


@dataclass(frozen=True)
class Call:
    """An operator or a function, applied."""

    function: str
    arguments: tuple["Node", ...]
    depth: int


type Node = float | str | Call


def parse(text: str, constants: Mapping[str, float] | None = None) -> Node:
    """The tree of a formula: a number, a name or a `Call`. Parts without a name are folded."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Shorten it, or give a Python function."
        )
    return _Parser(text, {**CONSTANTS, **(constants or {})}).formula()


def names_in(node: Node) -> Iterator[str]:
    """The names in a tree from left to right, with repeats."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from names_in(argument)


def substituted(node: Node, nodes: Mapping[str, Node]) -> Node:
    """The tree with these in place of some of its names. Its `depth` counts every operation, which
    bounds the size of formulas that build on one another."""
    if isinstance(node, Call):
        arguments = tuple(substituted(argument, nodes) for argument in node.arguments)
        size = 1 + sum(argument.depth for argument in arguments if isinstance(argument, Call))
        return Call(node.function, arguments, size)
    return nodes.get(node, node) if isinstance(node, str) else node


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    place: int


class _Parser:
    """Recursive descent with the usual precedence: `-x^2` is -(x^2), and `^` binds rightward."""

    def __init__(self, text: str, constants: Mapping[str, float]) -> None:
        self.text, self.constants = re.sub(r"\s", " ", text), constants
        self.tokens = [
            _Token(str(m.lastgroup), _SPELLINGS.get(m[0], m[0]), m.start())
            for m in _TOKEN.finditer(self.text)
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = self.nesting = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def fail(self, token: _Token, problem: str) -> NoReturn:
        first = max(token.place - 50, 0)
        shown = "".join(c if c.isprintable() else "?" for c in self.text[first : first + 70])
        raise InputError(
            f"Cannot read the formula: {problem}\n    {shown}\n    {' ' * (token.place - first)}^"
        )

    def formula(self) -> Node:
        if self.next.kind == "end":
            raise InputError("The formula is empty. Write one such as -gamma*x, or 0 for none.")
        node = self.sum()
        if self.next.kind != "end":
            self.unexpected()
        return node

    def unexpected(self) -> NoReturn:
        token, before = self.next, self.tokens[self.position - 1].text
        if token.kind == "end":
            self.fail(token, "a closing bracket is missing.")
        if token.kind in ("name", "number") or token.text == "(":
            self.fail(token, f"an operator is missing. Did you mean {before}*{token.text}?")
        if token.text in _SUPERSCRIPTS:
            self.fail(token, f"write a power as {before}^{_SUPERSCRIPTS.index(token.text)}.")
        hints = {
            ")": "This bracket was never opened.",
            ",": "Write decimals with a point.",
            "=": "Give the right-hand side alone.",
            ".": "Write a function without its module, as in exp(x).",
        }
        hint = hints.get(token.text, "Use + - * / ^ and round brackets.")
        self.fail(token, f"unexpected {token.text!r}. {hint}")

    def too_deep(self, token: _Token) -> NoReturn:
        self.fail(token, f"it nests more than {MAX_DEPTH} operations. Simplify it.")

    def apply(self, token: _Token, function: str, *arguments: Node) -> Node:
        if all(isinstance(argument, float) for argument in arguments):
            try:
                value = (OPERATORS.get(function) or FUNCTIONS[function])(*arguments)
            except (ArithmeticError, ValueError):
                value = math.nan
            return self.finite(token, value)
        if function == "/" and arguments[1] == 0.0:
            self.fail(token, "this divides by zero.")
        depth = 1 + max(a.depth if isinstance(a, Call) else 0 for a in arguments)
        if depth > MAX_DEPTH:
            self.too_deep(token)
        return Call(function, arguments, depth)

    def finite(self, token: _Token, value: complex) -> float:
        if isinstance(value, complex) or not math.isfinite(value):
            self.fail(token, "this is not a finite real number. Check the constants.")
        return value

    def sum(self) -> Node:
        node = self.run_of_terms(self.product())
        while self.next.text in ("+", "-"):
            node = self.apply(self.next, "+", node, self.run_of_terms(0.0))
        return node

    def run_of_terms(self, node: Node) -> Node:
        for _ in range(_RUN):
            if self.next.text not in ("+", "-"):
                break
            token = self.take()
            node = self.apply(token, token.text, node, self.product())
        return node

    def product(self) -> Node:
        node = self.factor()
        while self.next.text in ("*", "/"):
            token = self.take()
            node = self.apply(token, token.text, node, self.factor())
        return node

    def factor(self) -> Node:
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            self.too_deep(self.next)
        if self.next.text in ("+", "-"):
            token = self.take()
            node = self.factor() if token.text == "+" else self.apply(token, "neg", self.factor())
        else:
            node = self.atom()
            if self.next.text == "^":
                token, exponent = self.take(), self.factor()
                if node == "e" and not isinstance(exponent, float):
                    self.fail(token, "e would be a parameter here. Write exp(...) instead.")
                node = self.apply(token, "^", node, exponent)
        self.nesting -= 1
        return node

    def atom(self) -> Node:
        token = self.take()
        if token.kind == "number":
            return self.finite(token, float(token.text))
        if token.text == "(":
            node = self.sum()
            self.close()
            return node
        if token.kind != "name":
            self.fail(token, "expected a number, a name or a bracket here.")
        function = _ALIASES.get(token.text, token.text)
        if self.next.text == "(":
            return self.call(token, function)
        if token.text in FUNCTIONS:
            self.fail(token, f"{token.text} is a function. Write {token.text}(...).")
        return self.constants.get(token.text, token.text)

    def call(self, token: _Token, function: str) -> Node:
        if function not in FUNCTIONS:
            error = unknown("function", token.text, FUNCTIONS)
            self.fail(token, f"for a product, write {token.text}*(...). {error}")
        arguments: list[Node] = []
        while self.next.text == ("," if arguments else "("):
            self.take()
            arguments.append(self.sum())
        self.close()
        expected = 2 if function in _BINARY else 1
        if len(arguments) != expected:
            self.fail(token, f"{token.text} takes {expected} argument(s), not {len(arguments)}.")
        return self.apply(token, function, *arguments)

    def close(self) -> None:
        if self.next.text != ")":
            self.unexpected()
        self.take()
