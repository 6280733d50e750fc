"""The model without a hidden variable, or a regime, that the data do not need.

If the noise of such a variable is 0 it rests, and its other parameters drop out of L (Davies,
Biometrika 74, 33, 1987). So do the rates between two regimes that are alike. L then has no single
maximum, so the answer is the smaller model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_langevin.errors import InputError, listed
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.specification import Specification
from bayes_langevin.model.switching import with_regimes
from bayes_langevin.model.terms import Term, evaluate

_BY_CHANCE = 0.01  # the share of series in which a variable that is absent would seem to be needed
_PRICE = 2.5  # in L, for each parameter of a regime. χ² does not hold for their number


@dataclass(frozen=True)
class FewerRegimes:
    """The `model` with one regime less, and so many `parameters` less."""

    model: Specification
    parameters: int

    @property
    def threshold(self) -> float:
        """The fall in L from which the larger model is needed."""
        return _PRICE * self.parameters

    def describe(self, fall: float) -> str:
        count = self.model.equation.regimes.count if self.model.equation.regimes else 1
        fewer, remedy = f"{count}", f"Fit with regimes={count} (--regimes {count})."
        if count == 1:
            fewer, remedy = "none", "Leave out regimes and switching."
        return (
            f"The data show no sign of {count + 1} regimes. L is {_lower(fall)} with {fewer}, and "
            f"chance alone can give {self.threshold:g}. {remedy}"
        )


@dataclass(frozen=True)
class Smaller:
    """The `model` without these `variables`, which have no noise if the `scale` is 0. It has the
    `constants` in their place, and `arguments` are those of its `Model`."""

    scale: str
    variables: list[str]
    dropped: list[str]
    constants: dict[str, float]
    arguments: dict[str, Any]
    model: Specification

    @property
    def threshold(self) -> float:
        return special.chdtri(1 + len(self.dropped), _BY_CHANCE) / 2

    def describe(self, fall: float) -> str:
        """The fact and the remedy, if its L is so much lower."""
        names, verb = listed(self.variables), "drops" if len(self.dropped) == 1 else "drop"
        given = ", ".join(f"{name} = {value:g}" for name, value in self.constants.items())
        call = ", ".join(f"{key}={value!r}" for key, value in self.arguments.items())
        return (
            f"The data show no sign of the hidden {names}. L is {_lower(fall)} with {self.scale} = "
            f"0, where {listed(self.dropped)} {verb} out and cannot be estimated. Leave {names} "
            "out of the drift and the noise"
            + (f", and give {given} in constants" if given else "")
            + ("" if self.variables[0] in self.constants else ", so that it is a parameter")
            + f". This smaller model fits: bl.Model({call})"
        )


def _lower(fall: float) -> str:
    return f"only {fall:.2f} lower" if round(fall, 2) > 0 else "no lower"


def smaller_models(model: Specification, names: Sequence[str]) -> Iterator[Smaller | FewerRegimes]:
    """One for each scale of these names at whose 0 other parameters drop out, the last first. Or,
    if they hold a rate between regimes, the one with fewer of those."""
    equation = model.equation
    if any(term.text is None for term in equation.every_term):  # a Python function
        return
    if regimes := equation.regimes:
        if not regimes.known and not regimes.rates.keys().isdisjoint(names):
            fewer = with_regimes(equation.written, regimes.count - 1, regimes.switching, {})
            bounds = {p: ends for p, ends in model.bounds.items() if p in regimes.plain}
            start = {p: value for p, value in model.start.items() if p in regimes.plain}
            plain = Specification(fewer, bounds, {}, model.constants, start=start)
            yield FewerRegimes(plain, len(equation.parameters) - len(fewer.parameters))
        return
    for scale in reversed(equation.scales):
        if scale in names and (variables := _resting(equation, scale)):
            try:
                smaller = _without(model, scale, variables)
            except InputError:  # what is left is no model
                continue
            if smaller.dropped:
                yield smaller


def _resting(equation: Equation, scale: str) -> list[str]:
    """The hidden variables that this noise alone moves, if they act on the readings."""
    drifts = dict(zip(equation.variables, equation.drift, strict=True))
    moving = {*equation.outside, *(term.recipe for term in equation.reading_terms)}
    for i, j, term in equation.noise:
        if i == j and not term.is_zero and scale not in term.names:
            moving.add(equation.variables[i])
    for _ in drifts:
        moving |= {name for name, term in drifts.items() if moving.intersection(term.names)}
    resting = [name for name in drifts if name not in moving]
    others = [*equation.reading_terms, *(drifts[name] for name in drifts if name in moving)]
    others += [term for i, _, term in equation.noise if equation.variables[i] in moving]
    is_felt = any(name in term.names for term in others for name in resting)
    return resting if is_felt and len(resting) < len(drifts) else []


def _without(model: Specification, scale: str, variables: list[str]) -> Smaller:
    """A variable that rests at 0 becomes a constant, and any other a parameter of its name."""
    equation, random = model.equation, np.random.default_rng(0)
    drifts = dict(zip(equation.variables, equation.drift, strict=True))
    generic = {name: random.uniform(0.1, 0.9) for name in (*equation.arguments, *equation.inputs)}

    def matters(name: str, terms: list[Term], at: dict[str, float]) -> bool:
        return bool((evaluate(terms, at) != evaluate(terms, at | {name: generic[name] / 2})).any())

    own, at_zero = [drifts[name] for name in variables], dict.fromkeys(variables, 0.0)
    relaxes = any(name in term.names for term in own for name in variables)
    constants = at_zero if relaxes and not evaluate(own, generic | at_zero).any() else {}

    def build(constants: dict[str, float], unknown: list[str]) -> dict[str, Any]:
        arguments: dict[str, Any] = model.arguments() | {"name": None, "description": None}
        for key in ("drift", "diffusion", "sigma", "period", "initial", "bounds", "priors"):
            if isinstance(table := arguments.get(key), dict):
                gone = {*variables, *unknown}
                arguments[key] = {k: v for k, v in table.items() if gone.isdisjoint(k.split(","))}
        arguments["constants"] |= constants
        return {key: value for key, value in arguments.items() if value}

    left = specification_of(Model(**build(constants, list(model.parameters)))).equation
    idle = [p for p in left.parameters if not matters(p, left.every_term, generic | constants)]
    constants = constants | dict.fromkeys(idle, 1.0)  # such as c in c*f
    lost = [p for p in model.parameters if p in idle or p not in left.parameters]
    arguments = build(constants, lost)
    dropped = [name for name in lost if name != scale]
    return Smaller(
        scale, variables, dropped, constants, arguments, specification_of(Model(**arguments))
    )
