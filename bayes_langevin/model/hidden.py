"""The hidden variables of an equation: how they act on the readings, and their own equation."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

from bayes_langevin.formula import Call, names_in
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.observation import make_observation


def hidden_variables(equation: Equation) -> tuple[str, ...]:
    """Those that enter no reading. A regime is one."""
    read = {name for term in equation.reading_terms for name in term.names}
    return tuple(name for name in equation.variables if name not in read)


def felt_variables(equation: Equation) -> set[str]:
    """Those that enter a reading, or act on one through the drift, directly or not."""
    drifts = dict(zip(equation.variables, equation.drift, strict=True))
    felt = drifts.keys() - set(hidden_variables(equation))
    for _ in drifts:
        felt |= {name for variable in felt for name in drifts[variable].names if name in drifts}
    return felt


def volatilities(equation: Equation) -> list[str]:
    """The hidden variables on which the diffusion of a felt one depends, other than their own."""
    felt, names = felt_variables(equation), equation.variables
    entries = [({names[i], names[j]}, term) for i, j, term in equation.noise]
    return [
        name
        for name in hidden_variables(equation)
        if any(name in term.names and pair <= felt - {name} for pair, term in entries)
    ]


def amplitudes(equation: Equation) -> list[str]:
    """The variables that enter a reading times a function of t, such as a wave."""

    def within(node: object) -> Iterator[str]:
        if isinstance(node, Call) and node.function == "*" and "t" in names_in(node):
            yield from (name for name in names_in(node) if name in equation.variables)
        elif isinstance(node, Call):
            yield from (name for argument in node.arguments for name in within(argument))

    return [name for term in equation.reading_terms for name in within(term.recipe)]


def read_equation(equation: Equation) -> Equation:
    """That of the variables that are read, in the order of the data's columns."""
    return _restricted(equation, tuple(str(term.recipe) for term in equation.reading_terms))


def given_hidden(equation: Equation) -> Equation:
    """The same, with the hidden variables as inputs."""
    read = read_equation(equation)
    names = (*read.drivers, *hidden_variables(equation))
    signals = replace(read.signals, names=names, drivers=names)
    return replace(read, parameters=equation.parameters, signals=signals)


def own_equation(equation: Equation) -> Equation:
    """That of the hidden variables."""
    return _restricted(equation, hidden_variables(equation))


@lru_cache(maxsize=256)
def _restricted(equation: Equation, variables: tuple[str, ...]) -> Equation:
    """The equation of these variables alone, read directly. Any other variable that it depends on
    becomes a further parameter, after the equation's own."""
    places = [equation.variables.index(name) for name in variables]
    drift = tuple(equation.drift[i] for i in places)
    noise = tuple(
        (min(places.index(i), places.index(j)), max(places.index(i), places.index(j)), term)
        for i, j, term in equation.noise
        if i in places and j in places
    )
    used = {name for term in (*drift, *(term for *_, term in noise)) for name in term.names}
    others = (name for name in equation.variables if name in used - set(variables))
    drivers = tuple(name for name in equation.drivers if name in used)
    interpolated = tuple(name for name in equation.signals.interpolated if name in used)
    periods = tuple(equation.periods[i] for i in places) if equation.periods else ()
    return replace(
        equation,
        variables=variables,
        drift=drift,
        noise=noise,
        parameters=(*equation.parameters, *others),
        observation=make_observation(None, None, None, variables, {}),
        signals=replace(
            equation.signals, names=drivers, drivers=drivers, interpolated=interpolated
        ),
        periods=periods if any(periods) else (),
        initial=None,
        regimes=None,
        within=None,
    )
