"""A model as the package works with it, and a series matched to it. `Model` is its public face."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.inputs import driven_by, require_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import match_variables
from bayes_langevin.errors import InputError, check_number, check_table, unknown
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.quantities import Quantity, make_quantities
from bayes_langevin.text import Fields

if TYPE_CHECKING:
    from bayes_langevin.model.priors import Prior  # which loads PyMC

CONVENTION = "dx = D1 dt + sqrt(2 D2) dW (Itô), so D2 = σ²/2"


@dataclass(frozen=True, eq=False)
class Specification:
    """An equation, with the bounds, priors and start that were given for some parameters, and the
    formulas of any `derived` quantities.

    It `starts_near` if that start comes from the fit of a similar model, and so spares a search.
    """

    equation: Equation
    bounds: Mapping[str, tuple[float, float]]
    priors: Mapping[str, "Prior"]
    constants: Mapping[str, float]
    name: str | None = None
    description: str | None = None
    start: Mapping[str, float] = field(default_factory=dict)
    derived: Mapping[str, str] = field(default_factory=dict)
    starts_near: bool = False

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.equation.parameters

    @property
    def variables(self) -> tuple[str, ...]:
        return self.equation.written.variables

    def index(self, name: str) -> int:
        """The place of a parameter that the user named."""
        return self.parameters.index(known(name, self.equation))

    def vector(self, values: Mapping[str, float]) -> Array:
        """A value for every parameter, checked and put in order."""
        given = check_table("parameters", values)
        for name in given:
            known(name, self.equation)
        if missing := [name for name in self.parameters if name not in given]:
            raise InputError(f"No value for {', '.join(missing)}. Give one for every parameter.")
        return np.array([check_number(f"The value of {p}", given[p]) for p in self.parameters])

    def starting_at(self, values: Mapping[str, float] | None) -> "Specification":
        """With these starting values, checked, added to those that it has."""
        start = dict(self.start)
        for name, value in by_parameter("start", values, self.equation).items():
            low, high = self.bounds.get(name, (-math.inf, math.inf))
            start[name] = check_number(f"The start of {name}", value)
            if not low <= start[name] <= high:
                raise InputError(
                    f"The start of {name}, {start[name]:g}, is outside its bounds, {low:g} to "
                    f"{high:g}. Change the start or the bounds."
                )
        return replace(self, start=start)

    def deriving(self, formulas: Mapping[str, str] | None) -> "Specification":
        """With these derived quantities, checked, added to those that it has."""
        derived, regimes = (
            {**self.derived, **check_table("derived", formulas)},
            self.equation.regimes,
        )
        model = replace(self, derived=regimes.in_each(derived) if regimes else derived)
        model.quantities()
        return model

    def quantities(self) -> dict[str, Quantity]:
        return make_quantities(self.derived, self.parameters, self.constants)

    def taking_inputs(self, available: Collection[str]) -> "Specification":
        """With each name in the measurement noise that is one of these inputs given by it."""
        old = self.equation
        if not (taken := [name for name in old.noise_parameters if name in available]):
            return self
        if restricted := {*self.bounds, *self.priors, *self.start}.intersection(taken):
            raise InputError(
                f"{min(restricted)} is an input of the series, but the model has bounds, a prior "
                "or a start for it. Remove those, or rename the parameter."
            )
        parameters = tuple(name for name in old.parameters if name not in taken)
        signals = replace(old.signals, names=(*old.inputs, *taken))
        equation = replace(old, parameters=parameters, signals=signals)
        return replace(self, equation=equation)

    def box(self) -> tuple[Array, Array]:
        """The given lower and upper bounds in order, infinite where open."""
        pairs = [self.bounds.get(name, (-math.inf, math.inf)) for name in self.parameters]
        lower, upper = np.array(pairs).reshape(-1, 2).T
        return lower.copy(), upper.copy()

    def title(self) -> str:
        return f"Model {self.name}" if self.name else "Model"

    def fields(self) -> Fields:
        if self.equation.splines:
            return [*self.equation_fields(), ("prior", "a penalty on their curvature")]
        priors = [(f"prior of {name}", self.prior_text(name)) for name in self.parameters]
        derived = [("derived", f"{name} = {text}") for name, text in self.derived.items()]
        return self.equation_fields() + priors + derived

    def equation_fields(self) -> Fields:
        equation, names = self.equation.written, self.variables

        def label(symbol: str, *index: int) -> str:
            where = ",".join(names[i] for i in dict.fromkeys(index))
            return f"{symbol}[{where}]" if len(names) > 1 else symbol

        noise = "sigma σ" if equation.is_sigma else "diffusion D2"
        fields = [(label("drift D1", i), str(term)) for i, term in enumerate(equation.drift)]
        fields += [(label(noise, i, j), str(term)) for i, j, term in equation.noise]
        return [*fields, *self.conditions(), ("convention", CONVENTION)]

    def conditions(self) -> Fields:
        """What belongs to the model beside its drift and diffusion."""
        equation, names = self.equation, self.variables
        fields = [line for part in equation.parts for line in part.fields(equation.inputs)]
        if self.constants:
            fields.append(("where", ", ".join(f"{k} = {v:g}" for k, v in self.constants.items())))
        for name, period in zip(names, equation.periods, strict=False):
            if period:
                fields.append((f"period[{name}]" if len(names) > 1 else "period", f"{period:g}"))
        if np.isfinite(domain := equation.written.domain).any():
            fields.append(("domain", "{:g} to {:g}".format(*domain)))
        return fields

    def arguments(self) -> dict[str, object]:
        """Those of `Model` that would make it again, as JSON can hold them. A Python function or a
        prior that no text can express is None."""
        equation, names, parts = self.equation.written, self.variables, self.equation.parts

        def limits(pair: tuple[float, float]) -> list[float | None]:
            return [end if np.isfinite(end) else None for end in pair]

        return {
            "drift": {name: term.text for name, term in zip(names, equation.drift, strict=True)},
            "sigma" if equation.is_sigma else "diffusion": {
                ",".join(dict.fromkeys((names[i], names[j]))): term.text
                for i, j, term in equation.noise
            },
            "bounds": {name: limits(pair) for name, pair in self.bounds.items()},
            "priors": {name: prior.text for name, prior in self.priors.items()},
            "constants": dict(self.constants),
            "domain": limits(equation.domain) if len(names) == 1 else None,
            "period": {n: p for n, p in zip(names, equation.periods, strict=False) if p} or None,
            **{key: value for part in parts for key, value in part.arguments().items()},
            "name": self.name,
            "description": self.description,
        }

    def prior_text(self, name: str) -> str:
        prior = str(self.priors.get(name, "uniform"))
        if name in self.bounds:
            return prior + " on ({:g}, {:g})".format(*self.bounds[name])
        return prior if name in self.priors else "uniform on wide bounds scaled to the data"


def known(name: str, equation: Equation) -> str:
    if name not in equation.parameters:
        raise unknown("parameter", name, equation.parameters)
    return name


def by_parameter[T](what: str, given: Mapping[str, T] | None, equation: Equation) -> dict[str, T]:
    """A table of the user's, checked. The plain name of one that switches means all its values."""
    table = check_table(what, given)
    for name in table:
        if not (equation.regimes and name in equation.regimes.switching):
            known(name, equation)
    table = equation.regimes.for_each(table) if equation.regimes else table
    return {name: value for name, value in table.items() if name in equation.parameters}


def series_for(equation: Equation, data: Recording) -> Recording:
    """With its columns in the order of the equation's readings, a gap wherever an input that the
    formulas use is missing, and its angles on their circles."""
    data = driven_by(match_variables(data, equation.readings), equation.drivers)
    require_inputs(data, equation.inputs)
    noise = equation.observation.noise
    if not noise or any(term.is_zero for term in noise):
        data.require_distinct_times()
    return data.with_periods(equation.reading_periods)


def matched(model: Specification, data: Recording) -> tuple[Specification, Recording]:
    """As `series_for`, once each measurement noise that is named like an input is taken from it."""
    if model.equation.noise_parameters:  # else the series need not be opened for its names
        model = model.taking_inputs(data.input_names)
    return model, series_for(model.equation, data)
