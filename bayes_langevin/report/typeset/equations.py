"""A model's equations of motion, written out in a notation."""

from dataclasses import dataclass

from bayes_langevin.formula import Call, Node
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import PI
from bayes_langevin.report.typeset.notation import Notation

_NAMES = {"log": "ln", "minimum": "min", "maximum": "max", "sign": "sgn"}

type Line = list[str]
"""The left side with its equals sign, then the pieces between which the line may break."""


def _is(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def _signed(node: Node) -> tuple[bool, Node]:
    """Whether it begins with a minus, and the rest."""
    if isinstance(node, float):
        return node < 0, abs(node)
    if isinstance(node, Call) and node.function == "neg":
        is_negative, rest = _signed(node.arguments[0])
        return not is_negative, rest
    if isinstance(node, Call) and node.function in ("*", "/"):
        is_negative, first = _signed(node.arguments[0])
        return is_negative, Call(node.function, (first, node.arguments[1]), node.depth)
    return False, node


def _summands(node: Node) -> list[tuple[bool, Node]]:
    if not (isinstance(node, Call) and node.function in ("+", "-")):
        return [] if node == 0.0 else [_signed(node)]
    left, right = node.arguments
    if node.function == "+":
        return _summands(left) + _summands(right)
    is_negative, rest = _signed(right)
    return [*_summands(left), (not is_negative, rest)]


def _factors(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function == "*":
        return [factor for part in node.arguments for factor in _factors(part)]
    return [node]


@dataclass(frozen=True)
class Writer:
    notation: Notation

    def formula(self, node: Node) -> str:
        return "".join(self._pieces(node))

    def _pieces(self, node: Node) -> list[str]:
        pieces = []
        for i, (is_negative, part) in enumerate(_summands(node)):
            sign = self.notation.operator("−" if is_negative else "+", spaced=i > 0)
            pieces.append(sign * (is_negative or i > 0) + self._product(part))
        return pieces or [self.notation.digits("0")]

    def _product(self, node: Node) -> str:
        notation, factors = self.notation, _factors(node)
        factors = [factor for factor in factors if factor != 1.0] or factors[:1]
        text = self._factor(factors[0])
        for factor in factors[1:]:
            leading = (
                factor.arguments[0] if isinstance(factor, Call) and _is(factor, "^") else factor
            )
            between = notation.operator("·") if isinstance(leading, float) else notation.space
            text += between + self._factor(factor)
        return text

    def _factor(self, node: Node) -> str:
        notation = self.notation
        if _is(node, "+", "-") or _signed(node)[0] or _is(node, "neg"):
            return notation.bracketed(self.formula(node))
        if isinstance(node, float):
            return notation.number(f"{node:.10g}")
        if isinstance(node, str):
            return notation.name("pi" if node == PI else node)
        arguments = [self.formula(argument) for argument in node.arguments]
        match node.function:
            case "/":
                return notation.fraction(*arguments)
            case "^":
                base = node.arguments[0]
                is_bare = isinstance(base, str) or (isinstance(base, float) and 1e-4 <= base < 1e10)
                inside = arguments[0] if is_bare else notation.bracketed(arguments[0])
                return notation.power(inside, arguments[1])
            case "sqrt":
                return notation.root(*arguments)
            case "abs":
                return notation.bracketed(arguments[0], "||")
        name = notation.word(_NAMES.get(node.function, node.function))
        return name + notation.bracketed(notation.operator(",").join(arguments))

    def lines(self, equation: Equation) -> list[Line]:
        """One for each variable; if their noises are correlated, one for each entry of D2; and
        those of the equation's parts."""
        equation, own_parts = equation.written, equation.parts
        notation, names = self.notation, equation.variables
        equals, plus = notation.operator("="), notation.operator("+")
        is_correlated = any(i != j for i, j, _ in equation.noise)
        amplitudes = {i: term.as_written() for i, j, term in equation.noise if i == j}

        def d(name: str, of: int | None = None) -> str:
            symbol = notation.name(name)
            if of is not None and len(names) > 1:
                symbol = notation.indexed(symbol, notation.name(names[of]))
            return notation.word("d", upright=True) + symbol

        lines = []
        for i, drift in enumerate(equation.drift):
            parts = [self._times(drift.as_written(), d("t"))]
            if is_correlated:
                parts.append([d("xi", i)])
            elif equation.is_sigma:
                parts.append(self._times(amplitudes.get(i, 0.0), d("W", i), follows=True))
            elif amplitudes.get(i, 0.0) != 0.0:
                root = notation.root(self.formula(_twice(amplitudes[i])))
                parts.append([notation.product([root, d("W", i)])])
            parts += [[d(name)] for part in own_parts for name in part.increments()]
            line = [d(names[i]) + equals]
            for first, *rest in filter(None, parts):
                line += [plus * (len(line) > 1) + first, *rest]
            lines.append(line if len(line) > 1 else [*line, notation.digits("0")])
        for i, j, term in equation.noise if is_correlated else ():
            pair = notation.product([d("xi", i), d("xi", j)])
            left = notation.operator("⟨") + pair + notation.operator("⟩") + equals
            lines.append(
                [left, notation.product([self.formula(_twice(term.as_written())), d("t")])]
            )
        for part in own_parts:
            lines += [[self.formula(a) + equals, *self._pieces(b)] for a, b in part.statements()]
        return lines

    def _times(self, node: Node, differential: str, follows: bool = False) -> list[str]:
        """The pieces of node·differential. One that `follows` a plus cannot begin with a minus."""
        summands, notation = _summands(node), self.notation
        if not summands:
            return []
        pieces = self._pieces(node)
        if len(summands) > 1 or (follows and summands[0][0]):
            pieces[0] = notation.operator("(") + pieces[0]
            pieces[-1] += notation.operator(")")
        pieces[-1] = notation.product([pieces[-1], differential])
        return pieces


def _twice(node: Node) -> Node:
    return 2 * node if isinstance(node, float) else Call("*", (2.0, node), 1)
