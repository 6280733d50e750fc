"""The unit of each parameter, as far as those of the time and the data settle it.

Each formula gives linear equations for the exponents of the base units: what is added has one
unit, and the argument of exp or sin has none.
"""

import re
from collections.abc import Iterator, Mapping
from fractions import Fraction

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.formula import FUNCTIONS, Node, names_in
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import PI

# Any other number may be a quantity in disguise.
_PURE = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, np.pi, 2 * np.pi, np.log(2))
_SAME_UNIT = ("+", "-", "minimum", "maximum")
_ZERO = 1e-8

type Form = dict[object, float]
"""A product of powers of the units of names, or of places in a formula whose unit is open."""

type Unit = dict[str, Fraction]
"""The exponent of each base unit. It is empty for a pure number."""


def units_of(equation: Equation, data: Recording, derived: Node | None = None) -> dict[str, Unit]:
    """By parameter, and for the `derived` tree under the name ""; none if no unit is known at all.
    [x] stands for the unknown unit of x."""
    columns = dict(zip(equation.readings, data.names, strict=True))
    stated = {} if data.transform else {name: _stated(text) for name, text in columns.items()}
    known = {("read", name): unit for name, unit in stated.items() if unit}
    known |= {("time", "t"): data.time_unit} if data.time_unit else {}
    if not known:
        return {}
    rows = list(_Constraints(equation).rows(derived))
    every = {("read", name): f"[{name}]" for name in equation.readings} | {("time", "t"): "[t]"}
    every |= {("input", name): f"[{name}]" for name in equation.drivers}
    # The formulas may demand that two columns of unknown unit have the same one.
    for bases in (every | known, known):
        if (units := _solved(rows, bases, (*equation.parameters, ""))) is not None:
            return units
    return {}


def _stated(heading: str) -> str | None:
    """The unit in a heading such as x (µm). The brackets of log(price) or x(t) hold none."""
    if not (found := re.search(r"(\w*)[(\[]\s*(.+?)\s*[)\]]$", heading)):
        return None
    before, inside = found.groups()
    is_argument = before.lower() in (*FUNCTIONS, "ln") or (before and inside == "t")
    return None if is_argument else inside


def _times(first: Form, second: Form, power: float = 1.0) -> Form:
    return {key: first.get(key, 0) + power * second.get(key, 0) for key in first | second}


class _Constraints:
    """Forms that must be pure numbers."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._found: list[Form] = []

    def rows(self, derived: Node | None) -> Iterator[Form]:
        equation, time = self._equation, self._form("t")
        state = [self._form(name) for name in equation.variables]
        targets = [_times(x, time, -1) for x in state]
        for i, j, _ in equation.noise:
            diffusion = _times(_times(state[i], state[j]), time, -1)
            targets.append(_times({}, diffusion, 0.5 if equation.is_sigma else 1))
        formulas = [*zip(equation.terms, targets, strict=True)]
        formulas += [(t, dict(unit.items())) for p in equation.parts for t, unit in p.formulas()]
        for term, target in formulas:
            if not isinstance(node := term.as_written(), float):
                yield _times(self._form(node), target, -1)
        if derived is not None:
            yield _times(self._form(derived), {("name", ""): 1}, -1)
        yield from self._found

    def _form(self, node: Node) -> Form:
        if isinstance(node, float):
            return {} if abs(node) in _PURE else {object(): 1}
        if isinstance(node, str):
            kind = "time" if node == "t" else "input" if node in self._equation.drivers else "name"
            return {} if node == PI else {(kind, node): 1}
        function, arguments = node.function, node.arguments
        if function in (*_SAME_UNIT, "arctan2"):  # a number that is added takes the unit, but for 1
            first, second = (
                {object(): 1.0} if isinstance(a, float) and abs(a) != 1 else self._form(a)
                for a in arguments
            )
            self._found.append(_times(first, second, -1))
            return {} if function == "arctan2" else first
        forms = [self._form(argument) for argument in arguments]
        match function, arguments:
            case (("*" | "/"), _):
                return _times(forms[0], forms[1], 1 if function == "*" else -1)
            case (("neg" | "abs"), _):
                return forms[0]
            case "sqrt", _:
                return _times({}, forms[0], 0.5)
            case "^", (_, float(exponent)):
                return _times({}, forms[0], exponent)
            case "^", (base, _):
                self._found.append(forms[1])
                return (
                    {object(): 1} if any(forms[0].values()) and not isinstance(base, float) else {}
                )
            case (("f" | "D1" | "D2"), _):
                return {object(): 1}
        if function != "sign" and set(names_in(node)) & set(self._equation.parameters):
            self._found.append(forms[0])
        return {}


def _solved(
    rows: list[Form], bases: Mapping[tuple[str, str], str], parameters: tuple[str, ...]
) -> dict[str, Unit] | None:
    """None if the formulas contradict each other."""
    unknown = list({key: None for row in rows for key in row if key not in bases})
    names = list(dict.fromkeys(bases.values()))
    matrix = np.array([[row.get(key, 0.0) for key in unknown] for row in rows])
    given = np.zeros((len(rows), len(names)))
    for key, name in bases.items():
        given[:, names.index(name)] -= [row.get(key, 0.0) for row in rows]
    inverse = np.linalg.pinv(matrix, rcond=_ZERO)
    exponents = inverse @ given
    if np.abs(matrix @ exponents - given).max() > _ZERO:
        return None
    is_settled = np.abs(np.einsum("ij,ji->i", inverse, matrix) - 1) < _ZERO
    found = {
        key: row for key, row, fixed in zip(unknown, exponents, is_settled, strict=True) if fixed
    }
    return {p: _unit(names, found["name", p]) for p in parameters if ("name", p) in found}


def _unit(names: list[str], exponents: Array) -> Unit:
    powers = (Fraction(float(exponent)).limit_denominator(1000) for exponent in exponents)
    return {name: power for name, power in zip(names, powers, strict=True) if power}


def unit_as_text(unit: Unit | None) -> str:
    """Such as µm^2 s^-1. It is empty if the unit is not known, and 1 for a pure number."""
    parts = [] if unit is None else parts_of(unit) or [("1", "")]
    return " ".join(base + f"^{power.replace('−', '-')}" * bool(power) for base, power in parts)


def parts_of(unit: Unit) -> list[tuple[str, str]]:
    """Each base with its exponent as text, the positive ones first. A compound is in brackets."""
    parts = []
    for name, power in sorted(unit.items(), key=lambda item: item[1] < 0):
        is_compound = re.search(r"[/\s^*·²³]|\d$", name) and unit != {name: 1}
        exponent = "" if power == 1 else str(power).replace("-", "−")
        parts.append((f"({name})" if is_compound else name, exponent))
    return parts
