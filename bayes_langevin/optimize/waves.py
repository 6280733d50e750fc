"""The sines and cosines of an equation, and the parameters that set their frequency and phase.

They are told by what they do to the argument, so 2*pi*x/L, k*(x - x0) and w*t + phi are all alike.
A place has one coordinate for each variable and a last one for the time; an `axis` is one of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.model import graph
from bayes_langevin.model.equation import Equation
from bayes_langevin.optimize.rhythms import Rhythm

_PERIODIC = ("sin", "cos", "tan")
_ROUND_OFF = 1e-9  # in an argument of order 1


@dataclass(frozen=True)
class Frequency:
    """A parameter that sets how fast a wave turns along an axis: the slowest wave, of several."""

    parameter: int
    wave: int
    axis: int
    in_drift: bool
    in_noise: bool

    def among(self, rhythms: list[Rhythm]) -> list[Rhythm]:
        """Those along its axis, and in the part of the equation that has it."""
        along = [rhythm for rhythm in rhythms if rhythm.axis == self.axis]
        return [r for r in along if (self.in_drift if r.in_drift else self.in_noise)]


@dataclass(frozen=True)
class Phase:
    """A parameter that adds to the argument of a wave. In k*(x - x0) it `shifts` an axis."""

    parameter: int
    wave: int
    shifts: int | None


@dataclass(frozen=True)
class Waves:
    """`amplitudes` are the other parameters of the terms with a wave, the nearest to it first."""

    function: Callable[..., list[Array]] | None = None
    frequencies: tuple[Frequency, ...] = ()
    phases: tuple[Phase, ...] = ()
    amplitudes: tuple[int, ...] = ()

    @property
    def parameters(self) -> list[int]:
        return [f.parameter for f in self.frequencies] + [p.parameter for p in self.phases]

    def arguments(self, place: Array, theta: Array) -> Array:
        """Of every wave (k, waves), at one place, for parameter vectors (k, m)."""
        assert self.function is not None
        places = np.repeat(place[:, None], len(theta), axis=1)
        return np.column_stack(self.function(*places, *theta.T))


@lru_cache(maxsize=256)
def waves_of(equation: Equation) -> Waves:
    """Only the waves that run along an axis and have a parameter in their argument."""
    if not any(name in str(term) or not term.text for term in equation.terms for name in _PERIODIC):
        return Waves()
    axes = {name: pt.dvector(name) for name in (*equation.variables, "t")}
    parameters = {name: pt.dvector(name) for name in equation.parameters}
    held = dict.fromkeys(equation.drivers, graph.number(1))  # no wave is tuned along an input
    terms = [term.build(axes | parameters | held) for term in equation.terms]
    symbols = list(parameters.values())
    nodes = [
        node
        for node in _periodic_nodes(terms)
        if graph.depends_on(node, axes.values()) and graph.depends_on(node, symbols)
    ]
    if not nodes:
        return Waves()
    arguments = [node.owner.inputs[0] for node in nodes]
    waves = Waves(compile_quickly([*axes.values(), *symbols], arguments))
    waves = _with_parameters(equation, waves)
    nearest = [symbol for term in terms for symbol in _outward_from(nodes, term, symbols)]
    order = (symbols.index(symbol) for symbol in dict.fromkeys(nearest))
    return replace(waves, amplitudes=tuple(i for i in order if i not in waves.parameters))


def _periodic_nodes(terms: list[Tensor]) -> list[Tensor]:
    nodes = (node for node in ancestors(terms) if isinstance(node, pt.TensorVariable))
    return [node for node in nodes if node.owner and graph.operation(node) in _PERIODIC]


def _outward_from(waves: list[Tensor], node: Tensor, symbols: list[Tensor]) -> Iterator[Tensor]:
    """The symbols met on the way from the waves out to the node, with repeats."""
    if node.owner and graph.depends_on(node, waves):
        for part in node.owner.inputs:
            yield from _outward_from(waves, part, symbols)
        yield from (symbol for symbol in symbols if graph.depends_on(node, [symbol]))


def _with_parameters(equation: Equation, waves: Waves) -> Waves:
    """Raise each parameter by 1 from values with no special meaning, and see what changes."""
    random = np.random.default_rng(0)
    place = random.uniform(1, 2, equation.dimension + 1)
    m = len(equation.parameters)
    theta = random.uniform(1, 2, m) + np.vstack([np.zeros(m), np.eye(m)])
    here = waves.arguments(place, theta)
    slopes = np.array([waves.arguments(place + step, theta) - here for step in np.eye(len(place))])
    in_drift = {name for term in equation.drift for name in term.names}
    in_noise = {name for _, _, term in equation.noise for name in term.names}
    frequencies, phases = [], []
    for i, name in enumerate(equation.parameters):
        change = here[1 + i] - here[0]
        speeds_up = np.abs(slopes[:, 1 + i] - slopes[:, 0]) > _ROUND_OFF
        if speeds_up.any():
            axis = int(speeds_up.any(axis=1).argmax())
            wave = int(np.where(speeds_up[axis], np.abs(slopes[axis, 0]), np.inf).argmin())
            frequencies.append(Frequency(i, wave, axis, name in in_drift, name in in_noise))
        elif (moves := np.abs(change) > _ROUND_OFF).any():
            wave = int(np.where(moves, np.abs(change), np.inf).argmin())
            like = np.isclose(np.abs(slopes[:, 0, wave]), abs(change[wave]), rtol=_ROUND_OFF)
            phases.append(Phase(i, wave, int(like.argmax()) if like.any() else None))
    return replace(waves, frequencies=tuple(frequencies), phases=tuple(phases))
