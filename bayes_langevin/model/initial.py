"""The initial state: what is known of each trajectory at its first stamp."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError, listed, unknown
from bayes_langevin.formula import Call, Node
from bayes_langevin.model.part import Dimension, Part, normal
from bayes_langevin.model.terms import Formula, Term, Values, evaluate, make_term
from bayes_langevin.text import Fields

type Initial = str | Mapping[str, Formula | Sequence[Formula]]


class Law(StrEnum):
    """Of the variables whose initial values are not given."""

    STATIONARY = auto()
    """They are drawn from the equation's own stationary distribution."""

    DIFFUSE = auto()
    """Nothing is assumed of them."""


class Given(NamedTuple):
    """A variable starts with this `mean` and standard deviation, independently of the others."""

    variable: str
    mean: Term
    deviation: Term

    def __str__(self) -> str:
        spread = "" if self.deviation.is_zero else f" with s.d. {self.deviation}"
        return f"{self.variable} = {self.mean}{spread}"


@dataclass(frozen=True)
class InitialState(Part):
    """Some variables may be `given`, and the rest follow the `law`."""

    law: Law
    given: tuple[Given, ...] = ()

    def arguments(self) -> dict[str, object]:
        given = {
            name: mean.text if deviation.is_zero else [mean.text, deviation.text]
            for name, mean, deviation in self.given
        }
        return {"initial": given or self.law.value}

    def fields(self, inputs: Collection[str]) -> Fields:
        return [("initial state", ", ".join(map(str, self.given)) or self.law.value)]

    def sentences(self) -> list[str]:
        if self.given:
            return [f"Each trajectory was taken to start at {listed([*map(str, self.given)])}."]
        return [f"The initial state was taken to be {self.law.value}."]

    def formulas(self) -> list[tuple[Term, Dimension]]:
        return [(term, {("name", name): 1.0}) for name, *terms in self.given for term in terms]

    def statements(self) -> list[tuple[Node, Node]]:
        return [
            (
                Call(name, (0.0,), 1),
                mean.as_written() if deviation.is_zero else normal(mean.as_written(), deviation),
            )
            for name, mean, deviation in self.given
        ]


def draw_given(
    given: Sequence[Given],
    variables: Sequence[str],
    values: Values,
    states: Array,
    random: np.random.Generator,
) -> Array:
    """The states (..., d) with each given variable drawn anew."""
    states = states.copy()
    for name, *terms in given:
        mean, deviation = np.moveaxis(evaluate(terms, values), -1, 0)
        noise = random.standard_normal(states.shape[:-1])
        states[..., variables.index(name)] = mean + deviation * noise
    return states


def make_initial(
    initial: Initial | None, variables: tuple[str, ...], constants: Mapping[str, float]
) -> InitialState | None:
    if initial is None:
        return None
    if isinstance(initial, str) and initial in Law:
        return InitialState(Law(initial))
    if not isinstance(initial, Mapping) or not initial:
        raise InputError(
            f'initial must be "stationary", "diffuse", or a dict by variable such as '
            f'{{"{variables[-1]}": 0}} (--initial {variables[-1]}=0); got {initial!r}.'
        )
    for name in initial:
        if name not in variables:
            raise unknown("variable in initial,", name, variables)
    given = (_given(name, initial[name], variables, constants) for name in initial)
    return InitialState(Law.DIFFUSE, tuple(given))


def _given(
    name: str,
    value: Formula | Sequence[Formula],
    variables: tuple[str, ...],
    constants: Mapping[str, float],
) -> Given:
    pair = value if isinstance(value, tuple | list) else (value, 0)
    if len(pair) != 2:
        raise InputError(
            f"The initial value of {name} must be a formula, or a pair (mean, standard deviation); "
            f"got {value!r}."
        )
    mean, deviation = (make_term(f"initial value of {name}", part, constants) for part in pair)
    if mean.recipe in Law:
        raise InputError(
            f'"{mean}" is for the whole state: give initial="{mean}". A variable that a dict '
            "leaves out is diffuse."
        )
    if used := [v for v in variables if v in (*mean.names, *deviation.names)]:
        raise InputError(
            f"The initial value of {name} depends on the variable {used[0]}. Give that one a "
            f'parameter as its initial value, such as "{used[0]}0", and use the parameter in both.'
        )
    if isinstance(deviation.recipe, float) and deviation.recipe < 0:
        raise InputError(f"The initial s.d. of {name} must not be negative, got {deviation}.")
    return Given(name, mean, deviation)
