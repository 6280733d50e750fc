"""From an equation as it was written to that whose parameters switch between regimes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

from bayes_langevin.errors import InputError, check_count, check_names, unknown
from bayes_langevin.formula import Call, Node
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.regimes import REGIME, Regimes
from bayes_langevin.model.terms import make_term

_MOST_REGIMES = 5  # they have 20 rates between them, which few series can determine


def with_regimes(
    within: Equation,
    count: int | None,
    switching: Sequence[str] | None,
    constants: Mapping[str, float],
) -> Equation:
    """The equation with the regime as its last variable. With no `count` it stays as it is."""
    if count is None or count == 1:
        if count is None and switching is not None:
            raise InputError("switching needs the number of regimes: give regimes=2 (--regimes 2).")
        return within
    count = check_count("regimes", count, 1, _MOST_REGIMES)
    regimes = Regimes(count, _check_switching(within, switching), within.parameters)
    _require_own_names(within, regimes, constants)
    known = {name: constants[name] for name in regimes.names if name in constants}
    if negative := [name for name in regimes.rates if known.get(name, 0) < 0]:
        raise InputError(f"{negative[0]} is a rate, got {known[negative[0]]:g}. Give 0 or more.")
    regimes = replace(regimes, known=tuple(known.items()))

    def chosen(name: str) -> Node:
        values = enumerate((known.get(label, label) for label in regimes.labelled(name)), 1)
        terms = (Call("*", (value, Call("eq", (REGIME, float(k)), 1)), 2) for k, value in values)
        return reduce(lambda total, term: Call("+", (total, term), total.depth + 1), terms)

    nodes = {name: chosen(name) for name in regimes.switching}
    zero, d = make_term("drift", 0, {}), within.dimension
    return replace(
        within,
        variables=(*within.variables, REGIME),
        drift=(*(term.substituted(nodes) for term in within.drift), zero),
        noise=(*((i, j, term.substituted(nodes)) for i, j, term in within.noise), (d, d, zero)),
        parameters=regimes.parameters,
        domain=(-math.inf, math.inf),
        periods=within.periods and (*within.periods, 0.0),
        regimes=regimes,
        within=within,
    )


def _check_switching(within: Equation, given: Sequence[str] | None) -> tuple[str, ...]:
    if within.jumps:
        raise InputError("A model cannot have both regimes and jumps. Leave out one of them.")
    elsewhere = {n for part in within.parts for term, _ in part.formulas() for n in term.names}
    able = tuple(name for name in within.parameters if name not in elsewhere)
    names = able if given is None else check_names("switching", given)
    for name in names:
        if name not in within.parameters:
            raise unknown("parameter in switching,", name, able)
        if name not in able:
            raise InputError(
                f"{name} is a parameter of the sensor or of the initial state, and only those of "
                "the drift and the diffusion alone can switch. Leave it out of switching."
            )
    if not names:
        raise InputError("Regimes need a parameter of the drift or the diffusion that switches.")
    return names


def _require_own_names(within: Equation, regimes: Regimes, constants: Mapping[str, float]) -> None:
    new = [REGIME, *regimes.rates, *(n for p in regimes.switching for n in regimes.labelled(p))]
    taken = {*within.arguments, *within.inputs, *within.readings, *{REGIME} & set(constants)}
    if clashes := [name for name in new if name in taken or new.count(name) > 1]:
        raise InputError(f"The regimes need the name {clashes[0]}. Rename what has it now.")
