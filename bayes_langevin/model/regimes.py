"""Regimes: some parameters switch between sets of values, as a Markov chain in continuous time.

The regime is one more variable of the state, the last, and it is hidden. It counts from 1, has no
drift and no diffusion, and jumps from a to b at the rate `rate_ab`. In the other formulas, a
parameter Q that switches stands for Q_1·[regime = 1] + Q_2·[regime = 2] + ...
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError, check_count, check_names, listed, unknown
from bayes_langevin.formula import Call, Node
from bayes_langevin.model.part import Dimension, Part
from bayes_langevin.model.terms import Term, make_term
from bayes_langevin.text import Fields

if TYPE_CHECKING:
    from bayes_langevin.model.equation import Equation

REGIME = "regime"
MOST_REGIMES = 5
"""They have 20 rates between them, which few series can determine."""


@dataclass(frozen=True)
class Regimes(Part):
    """`within` is the equation as it was written, which holds within each of `count` regimes with
    that regime's values of the `switching` parameters. `known` are those of the values and rates
    that are constants, by name."""

    count: int
    switching: tuple[str, ...]
    within: "Equation"
    known: tuple[tuple[str, float], ...] = ()

    def labelled(self, name: str) -> list[str]:
        """What a parameter of `within` is called in each regime."""
        is_switching = name in self.switching
        return [f"{name}_{k}" if is_switching else name for k in range(1, self.count + 1)]

    @cached_property
    def rates(self) -> dict[str, tuple[int, int]]:
        """By name, with the row and the column of each in the generator."""
        return {f"rate_{a + 1}{b + 1}": (a, b) for a, b in permutations(range(self.count), 2)}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of all the values and rates, known or not."""
        values = (label for name in self.within.parameters for label in self.labelled(name))
        return (*dict.fromkeys(values), *self.rates)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in dict(self.known))

    @property
    def scales(self) -> set[str]:
        """The parameters that are never negative."""
        scales = (label for name in self.within.scales for label in self.labelled(name))
        return {*scales, *self.rates}

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """The parameters of `within` for each regime (count, m), and the generator."""
        by_name = dict(zip(self.parameters, theta, strict=True)) | dict(self.known)
        values = [[by_name[label] for label in self.labelled(p)] for p in self.within.parameters]
        generator = np.zeros((self.count, self.count))
        for name, place in self.rates.items():
            generator[place] = by_name[name]
        return np.transpose(values), generator - np.diag(generator.sum(axis=1))

    def pack(self, values: Array, generator: Array) -> Array:
        """The inverse of `unpack`."""
        by_name = {name: generator[place] for name, place in self.rates.items()}
        for name, column in zip(self.within.parameters, values.T, strict=True):
            by_name |= dict(zip(self.labelled(name), column, strict=True))
        return np.array([by_name[name] for name in self.parameters])

    def for_each[T](self, table: Mapping[str, T]) -> dict[str, T]:
        """What a table says of a switching parameter by its plain name holds in each regime,
        unless it names that regime's too."""
        plain = {label: table[name] for name in table for label in self.labelled(name)}
        return plain | {name: table[name] for name in table if name not in self.switching}

    def arguments(self) -> dict[str, object]:
        return {"regimes": self.count, "switching": self.switching}

    def fields(self, inputs: Collection[str]) -> Fields:
        text = f"{self.count}, each with its own {listed(self.switching)}"
        return [("regimes", f"{text}; rate_12 leads from 1 to 2")]

    def sentences(self) -> list[str]:
        return [
            f"A hidden Markov chain switches {listed(self.switching)} between {self.count} regimes."
        ]

    def formulas(self) -> list[tuple[Term, Dimension]]:
        units: dict[str, Dimension] = {name: {("time", "t"): -1.0} for name in self.rates}
        for name in self.switching:
            units |= {label: {("name", name): 1.0} for label in self.labelled(name)}
        return [(Term.named(name), units[name]) for name in self.parameters if name in units]


def stationary_shares(generator: Array) -> Array:
    """The share of the time that is spent in each regime, or NaN if that depends on the start."""
    unit = -np.trace(generator)
    try:
        return np.linalg.solve(generator.T + unit, np.full(len(generator), unit)).clip(0)
    except np.linalg.LinAlgError:
        return np.full(len(generator), np.nan)


def with_regimes(
    within: "Equation",
    count: int | None,
    switching: Sequence[str] | None,
    constants: Mapping[str, float],
) -> "Equation":
    """The equation with the regime as its last variable. With no `count` it stays as it is."""
    if count is None or count == 1:
        if count is None and switching is not None:
            raise InputError("switching needs the number of regimes: give regimes=2 (--regimes 2).")
        return within
    count = check_count("regimes", count, 1, MOST_REGIMES)
    regimes = Regimes(count, _check_switching(within, switching), within)
    _require_own_names(regimes, constants)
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
    )


def _check_switching(within: "Equation", given: Sequence[str] | None) -> tuple[str, ...]:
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


def _require_own_names(regimes: Regimes, constants: Mapping[str, float]) -> None:
    within = regimes.within
    new = [REGIME, *regimes.rates, *(n for p in regimes.switching for n in regimes.labelled(p))]
    taken = {*within.arguments, *within.inputs, *within.readings, *{REGIME} & set(constants)}
    if clashes := [name for name in new if name in taken or new.count(name) > 1]:
        raise InputError(f"The regimes need the name {clashes[0]}. Rename what has it now.")
