"""The observation model: what is read of the state, over what exposure, and with what noise."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError, check_names, check_number, listed, unknown
from bayes_langevin.formula import Call, Node
from bayes_langevin.model.part import Dimension, Part, normal
from bayes_langevin.model.terms import Formula, Term, Values, evaluate, make_term
from bayes_langevin.text import Fields

_JITTER = 0.05  # the share by which an exposure may exceed a step, as rounded stamps make it

type Observed = str | Sequence[str] | Mapping[str, Formula]
type Noise = Formula | Mapping[str, Formula]


@dataclass(frozen=True)
class Observation(Part):
    """The data's columns have these `names`. Each is one of the `readings`, which are formulas of
    the state's `variables`, as a mean over the `exposure` before its stamp. White noise is added to
    it, with the standard deviation in `noise`. That is empty if no reading has any."""

    variables: tuple[str, ...]
    names: tuple[str, ...]
    readings: tuple[Term, ...]
    noise: tuple[Term, ...] = ()
    exposure: float = 0.0

    @property
    def is_direct(self) -> bool:
        """Whether the columns are the variables, though perhaps noisy or blurred."""
        return self.names == self.variables == tuple(term.recipe for term in self.readings)

    @property
    def is_ideal(self) -> bool:
        """Whether the data are the state itself: all of it, with no noise and no blur."""
        return self.is_direct and not (self.noise or self.exposure)

    def is_read_exactly(self, variable: str) -> bool:
        """Whether some column is this variable, with no noise on it."""
        exact = [term.is_zero for term in self.noise] or [True] * len(self.names)
        return any(
            term.recipe == variable and e for term, e in zip(self.readings, exact, strict=True)
        )

    def arguments(self) -> dict[str, object]:
        def by_name(terms: tuple[Term, ...]) -> dict[str, str | None]:
            return {name: term.text for name, term in zip(self.names, terms, strict=True)}

        return {
            "observed": None if self.is_direct else by_name(self.readings),
            "measurement_noise": by_name(self.noise) if self.noise else None,
            "exposure": self.exposure,
        }

    def fields(self, inputs: Collection[str]) -> Fields:
        fields = []
        if not self.is_direct:
            pairs = zip(self.names, self.readings, strict=True)
            texts = (name if term.recipe == name else f"{name} = {term}" for name, term in pairs)
            fields.append(("observed", ", ".join(texts)))
        if self.noise:
            sizes = [f"{s}{' (given for each point)' * (s.recipe in inputs)}" for s in self.noise]
            each = (f"{size} on {name}" for size, name in zip(sizes, self.names, strict=True))
            text = sizes[0] if len(set(sizes)) == 1 else ", ".join(each)
            fields.append(("measurement noise", f"white, s.d. {text}"))
        if self.exposure:
            fields.append(("exposure", f"{self.exposure:g}"))
        return fields

    def sentences(self) -> list[str]:
        read, sentences = {name for term in self.readings for name in term.names}, []
        if hidden := [name for name in self.variables if name not in read]:
            verb = "was" if len(hidden) == 1 else "were"
            sentences.append(f"Of the state, {listed(hidden)} {verb} not measured.")
        effects = ["white Gaussian measurement noise"] if self.noise else []
        effects += [f"averaging over an exposure of {self.exposure:.4g}"] if self.exposure else []
        return sentences + ([f"The model includes {listed(effects)}."] if effects else [])

    def formulas(self) -> list[tuple[Term, Dimension]]:
        units = [{("read", name): 1.0} for name in self.names]
        return [*zip(self.readings, units, strict=True), *zip(self.noise, units, strict=False)]

    def statements(self) -> list[tuple[Node, Node]]:
        statements: list[tuple[Node, Node]] = []
        for k, name in enumerate(self.names if not self.is_ideal else ()):
            right = self.readings[k].as_written()
            right = Call("mean", (right,), 1) if self.exposure else right
            if self.noise and not self.noise[k].is_zero:
                right = Call("+", (right, normal(0.0, self.noise[k])), 3)
            statements.append((Call("read", (name,), 1) if name in self.variables else name, right))
        return statements

    def read(self, values: Values) -> Array:
        """The readings (..., p) at an instant, without their noise."""
        return evaluate(self.readings, values)

    def draw_noise(self, values: Values, random: np.random.Generator) -> Array:
        """For the readings (..., p)."""
        sizes = evaluate(self.noise, values)
        return sizes * random.standard_normal(sizes.shape)


def make_observation(
    observed: Observed | None,
    noise: Noise | None,
    exposure: float | None,
    variables: tuple[str, ...],
    constants: Mapping[str, float],
) -> Observation:
    readings = _readings(observed, variables, constants)
    length = 0.0 if exposure is None else check_number("exposure", exposure)
    if length < 0:
        raise InputError(f"exposure is a length of time, got {length:g}. Give 0 or more.")
    names = tuple(readings)
    sizes = _noise(noise, names, constants)
    return Observation(variables, names, tuple(readings.values()), sizes, length)


def _readings(
    observed: Observed | None, variables: tuple[str, ...], constants: Mapping[str, float]
) -> dict[str, Term]:
    if observed is None:
        return {name: Term.named(name) for name in variables}
    names = check_names("observed", observed)
    if not names:
        raise InputError(f"observed is empty. Name what was measured, from {', '.join(variables)}.")
    if not isinstance(observed, Mapping):
        for name in names:
            if name not in variables:
                raise unknown("variable in observed,", name, variables)
        observed = {name: name for name in names}
    terms = [make_term(f"reading {name}", observed[name], constants) for name in names]
    for name, term in zip(names, terms, strict=True):
        if not set(term.names) & set(variables):
            raise InputError(
                f"The reading {name} = {term} does not depend on the state. Write it as a formula "
                f"of {', '.join(variables)}."
            )
    return dict(zip(names, terms, strict=True))


def _noise(
    given: Noise | None, readings: tuple[str, ...], constants: Mapping[str, float]
) -> tuple[Term, ...]:
    if given is None:
        return ()
    by_reading = given if isinstance(given, Mapping) else dict.fromkeys(readings, given)
    for name in by_reading:
        if name not in readings:
            raise unknown("reading in measurement_noise,", name, readings)

    def size(value: Formula) -> Term:
        if isinstance(value, str) and value.isidentifier() and value not in constants:
            return Term.named(value)  # even if a function has that name
        term = make_term("measurement_noise", value, constants)
        if isinstance(term.recipe, float) and term.recipe < 0:
            raise InputError(f"measurement_noise is a standard deviation, got {term.recipe:g}.")
        return term

    sizes = tuple(size(by_reading.get(name, 0.0)) for name in readings)
    return () if all(term.is_zero for term in sizes) else sizes


def require_short_exposure(exposure: float, shortest_step: float) -> None:
    if exposure > (1 + _JITTER) * shortest_step:
        raise InputError(
            f"The exposure, {exposure:g}, is longer than the shortest step, {shortest_step:g}, so "
            "readings would overlap. Give it in the unit of the times, or thin the series."
        )
