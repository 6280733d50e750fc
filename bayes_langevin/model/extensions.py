"""Extensions: each is a function from a model to a larger one, which keeps its terms and names.

New names avoid those that are `taken`, such as the columns of the data. An extension that does not
apply to a model raises `InputError`.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError
from bayes_langevin.formula import Call, names_in
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.specification import Specification, by_parameter
from bayes_langevin.model.terms import Term, evaluate, make_term

_APART = 1.5  # cycles over a series, by less than which two waves are one that changes

MOST_WANDERING = 4
"""Waves, each of which adds two variables to the filter's state."""

type Taken = Collection[str]


@dataclass(frozen=True)
class Wave:
    """The `harmonics` of a `period`, with their phases counted from the time `origin`. A period
    that `is_estimated` gets a name among the constants. The `nyquist` harmonic is a zigzag from
    stamp to stamp, of which only a reading can show the cosine."""

    period: float
    harmonics: tuple[int, ...]
    origin: float
    is_estimated: bool = False
    nyquist: int = 0


def with_noise(model: Specification, taken: Taken) -> Specification:
    """White noise on each reading."""
    draft = _Draft(model, taken)
    _require(not model.equation.observation.noise, "The readings have noise already.")
    sizes = {name: draft.new("eps", name) for name in model.equation.readings}
    return draft.finished(measurement_noise=sizes)


def with_jitter(model: Specification, taken: Taken) -> Specification:
    """More noise on the readings than their stated errors."""
    equation, observation = model.equation, model.equation.observation
    noise, jitters = list(observation.noise), []
    stated = [k for k, term in enumerate(noise) if term.text and not term.is_zero]
    is_known = all(set(noise[k].names).isdisjoint(equation.parameters) for k in stated)
    _require(bool(stated) and is_known, "The readings have no stated errors.")
    for k in stated:
        jitters.append(unused(model, taken, f"j_{equation.readings[k]}" if stated[1:] else "j"))
        size = noise[k] if isinstance(noise[k].recipe, str | float) else f"({noise[k]})"
        formula = f"sqrt({size}^2 + {jitters[-1]}^2)"
        noise[k] = make_term("measurement_noise", formula, model.constants)
    sensor, parameters = replace(observation, noise=tuple(noise)), (*equation.parameters, *jitters)
    return replace(model, equation=replace(equation, parameters=parameters, observation=sensor))


def with_exposure(model: Specification, taken: Taken, length: float) -> Specification:
    """Each reading is a mean over this long."""
    _require(not model.equation.observation.exposure, "The readings have an exposure already.")
    return _Draft(model, taken).finished(exposure=length)


def with_interpolation(model: Specification, taken: Taken, inputs: Sequence[str]) -> Specification:
    """These inputs follow a straight line from stamp to stamp."""
    signals = model.equation.signals
    linear = tuple(u for u in signals.drivers if u in (*signals.interpolated, *inputs))
    held = tuple(u for u in signals.known_held if u not in inputs)
    signals = replace(signals, interpolated=linear, known_held=held)
    return replace(model, equation=replace(model.equation, signals=signals))


def with_trend(model: Specification, taken: Taken, origin: float) -> Specification:
    """A level that moves at a steady pace. Without a restoring force, that is the drift's own.
    A model without a level also gains one."""
    draft = _Draft(model, taken)
    for name, variable in draft.forced.items():
        term = f"{draft.coefficient('b', name)}*{since(origin)}"
        term = term if levels_of(model.equation) else f"{draft.coefficient('b0', name)} + {term}"
        if model.equation.degree(model.equation.drift, [draft.read[name]]):
            draft.add(name, term)
        else:
            draft.drift[variable] += f" + {term}"
    return draft.finished()


def with_wave(model: Specification, taken: Taken, wave: Wave) -> Specification:
    """A season or a spectral line, with its harmonics."""
    draft = _Draft(model, taken)
    phase = draft.phase(wave)
    for name in model.equation.readings:
        draft.add(name, draft.harmonics(wave, phase, "AB", name, draft.adds_to_readings))
    return draft.finished()


def with_wandering_waves(
    model: Specification, taken: Taken, estimates: Mapping[str, float]
) -> Specification:
    """The amplitudes of the longest waves in the readings change by random walks from 0, all of one
    diffusion. That is the stochastic trigonometric season of Harvey, Forecasting, Structural Time
    Series Models and the Kalman Filter (1989). The waves' parameters then hold at the start."""
    draft, walks = _Draft(model, taken), {}
    initial = draft.arguments.get("initial") or {}
    _require(draft.adds_to_readings and isinstance(initial, dict), "The season cannot wander.")
    for name, term in zip(draft.readings, model.equation.reading_terms, strict=True):
        size = draft.new("Qs", name)
        for k, period in enumerate(longest_periods([term], estimates), 1):
            for letter, function in ("A", "cos"), ("B", "sin"):
                walks[walk := draft.new(f"d{letter}{k}", name)] = 0
                draft.drift[walk], draft.noise[walk] = "0", size
                draft.add(name, f"{walk}*{function}(2*pi*t/{period:.12g})")
    _require(bool(walks), "The readings have no wave.")
    return draft.finished(initial=initial | walks)


def with_seasonal_diffusion(model: Specification, taken: Taken, wave: Wave) -> Specification:
    """The logarithm of the diffusion follows a wave."""
    draft = _Draft(model, taken)
    draft.scale_noise(draft.harmonics(wave, draft.phase(wave), "CD", "", False))
    return draft.finished()


def with_force(model: Specification, taken: Taken) -> Specification:
    """A hidden Ornstein-Uhlenbeck force. If it is slower than the state, it is a level that
    wanders; if it is faster, coloured noise."""
    draft = _Draft(model, taken)
    for name, variable in draft.forced.items():
        h, rate, size = (draft.new(symbol, name) for symbol in ("h", "kh", "Qh"))
        draft.drift[variable] += f" + {h}"
        draft.drift[h], draft.noise[h] = f"-{rate}*{h}", size
    return draft.finished()


def with_inertia(model: Specification, taken: Taken) -> Specification:
    """A hidden velocity, which relaxes at the rate g toward the drift. As g grows the smaller model
    returns, so each parameter keeps its unit and its meaning."""
    draft, velocity, rate = _Draft(model, taken), {}, {}
    for name, variable in draft.forced.items():
        _require(variable == draft.read[name], "The model has inertia already.")
        v = velocity[variable] = draft.new("v", name)
        g = rate[variable] = draft.new("g", name)
        draft.drift[variable], draft.drift[v] = v, f"{g}*({draft.drift[variable]} - {v})"
    for key in [key for key in draft.noise if velocity.keys() >= set(key.split(","))]:
        rates = [rate[variable] for variable in key.split(",")]
        factor = "*".join(rates) if rates[1:] or model.equation.is_sigma else f"{rates[0]}^2"
        moved = ",".join(velocity[variable] for variable in key.split(","))
        draft.noise[moved] = f"{factor}*{_factor(draft.noise.pop(key))}"
    return draft.finished()


def with_cycle(model: Specification, taken: Taken, frequency: float) -> Specification:
    """A hidden damped oscillator, near this angular frequency, which keeps no phase."""
    draft = _Draft(model, taken)
    for name in model.equation.readings:
        c, u, w, g, size = (draft.new(symbol, name) for symbol in ("c", "vc", "wc", "gc", "Qc"))
        draft.add(name, c)
        draft.drift |= {c: u, u: f"-{w}^2*{c} - {g}*{u}"}
        draft.noise[u], draft.start[w] = size, frequency
    return draft.finished()


def with_volatility(model: Specification, taken: Taken) -> Specification:
    """The logarithm of the diffusion follows a hidden Ornstein-Uhlenbeck process."""
    draft = _Draft(model, taken)
    h, rate, size = map(draft.new, ("h", "kh", "Qh"))
    draft.scale_noise(h)
    draft.drift[h], draft.noise[h] = f"-{rate}*{h}", size
    return draft.finished()


def with_regimes(model: Specification, taken: Taken, switching: Sequence[str]) -> Specification:
    """Two regimes, each with its own values of these parameters."""
    _require(not model.equation.regimes, "The model has regimes already.")
    return _Draft(model, taken).finished(regimes=2, switching=switching)


def with_jumps(model: Specification, taken: Taken) -> Specification:
    """Normal jumps of mean 0, at a steady rate."""
    draft = _Draft(model, taken)
    _require(model.equation.jumps is None, "The model has jumps already.")
    return draft.finished(jumps={"rate": draft.new("lam"), "size": draft.new("z")})


def levels_of(equation: Equation) -> list[str]:
    """The parameters that move the drift or a reading, and not its slope."""
    terms, random = [*equation.drift, *equation.reading_terms], np.random.default_rng(0)
    values: dict[str, Any] = {name: random.uniform(0.1, 0.9) for name in equation.parameters}
    values |= {
        name: random.uniform(0.1, 0.9, 2) for name in (*equation.variables, *equation.outside)
    }
    here = evaluate(terms, values)
    changes = {p: evaluate(terms, values | {p: 1.0}) - here for p in equation.parameters}
    return [name for name, by in changes.items() if by.any() and np.allclose(*by)]


def periods_in(terms: Sequence[Term], estimates: Mapping[str, float]) -> list[float]:
    """That of each sine and cosine of t in these terms, and infinity for each other use of t."""

    def within(node: object) -> Iterator[float]:
        if isinstance(node, Call) and node.function in ("sin", "cos") and "t" in names_in(node):
            names = tuple(dict.fromkeys(names_in(node)))
            values = {name: estimates.get(name, 1.0) for name in names} | {"t": np.arange(2)}
            phases = evaluate([Term(None, node.arguments[0], names)], values)
            yield float(2 * np.pi / (np.ptp(phases) or np.nan))
        elif isinstance(node, Call):
            yield from (period for argument in node.arguments for period in within(argument))
        elif node == "t":
            yield np.inf

    return [period for term in terms for period in within(term.recipe)]


def longest_periods(terms: Sequence[Term], estimates: Mapping[str, float]) -> list[float]:
    """Of the waves in these terms, each once."""
    periods = {float(f"{period:.12g}") for period in periods_in(terms, estimates)}
    return sorted(filter(np.isfinite, periods), reverse=True)[:MOST_WANDERING]


def period_near(equation: Equation, theta: Array, frequency: float, span: float) -> float | None:
    """That of a wave in the drift or a reading, if a series this long cannot tell it from one of
    this frequency."""
    estimates = dict(zip(equation.parameters, theta, strict=True))
    periods = periods_in([*equation.drift, *equation.reading_terms], estimates)
    return next((p for p in periods if p < span and abs(1 / p - frequency) * span < _APART), None)


def require_formulas(model: Specification) -> None:
    _require(
        model.equation.splines is None,
        "Smooth curves cannot be extended. Use discover(data, extend=True), which finds formulas.",
    )
    _require(
        all(term.text is not None for term in model.equation.every_term),
        "Only a model that formulas express can be extended. Write its functions as text.",
    )


def unused(model: Specification, taken: Taken, name: str) -> str:
    """The name, with a number if it is in use."""
    equation = model.equation
    used = {*equation.arguments, *equation.inputs, *equation.readings, *model.constants, *taken}
    return next(new for k in count(1) if (new := name + str(k) * (k > 1)) not in used)


def since(origin: float) -> str:
    return f"(t - {origin:.15g})".replace("- -", "+ ") if origin else "t"


def _require(condition: bool, reason: str) -> None:
    if not condition:
        raise InputError(reason)


def _factor(formula: str) -> str:
    return f"({formula})" if "+" in formula or "-" in formula else formula


class _Draft:
    """The arguments of a `Model`, to be edited. `noise` is its diffusion or its σ."""

    def __init__(self, model: Specification, taken: Taken) -> None:
        require_formulas(model)
        equation = model.equation.written
        self.model, self.taken, self.start = model, set(taken), dict(model.start)
        arguments: dict[str, Any] = model.arguments()
        self.arguments = arguments
        self.drift: dict[str, str] = self.arguments["drift"]
        self.role = "sigma" if equation.is_sigma else "diffusion"
        self.noise = {key: text for key, text in self.arguments[self.role].items() if text != "0"}
        self.readings = dict(zip(equation.readings, map(str, equation.reading_terms), strict=True))

    @property
    def read(self) -> dict[str, str]:
        """By reading, the first variable in it."""
        terms = zip(self.readings, self.model.equation.reading_terms, strict=True)
        return {name: next(v for v in term.names if v in self.drift) for name, term in terms}

    @property
    def forced(self) -> dict[str, str]:
        """By reading, the variable on which a force acts: its own, or that one's velocity."""
        return {
            name: self.drift[v] if v not in self.noise and self.drift[v] in self.drift else v
            for name, v in self.read.items()
        }

    @property
    def adds_to_readings(self) -> bool:
        """In a linear model a term in the drift and one in the reading come to much the same, and
        the second has the reading's unit. Jumps, regimes and angles allow only the first."""
        equation = self.model.equation
        is_plain = not (equation.jumps or equation.periods or equation.regimes)
        return is_plain and equation.has_linear_readings

    def new(self, symbol: str, reading: str = "") -> str:
        suffix = f"_{reading}" if reading and len(self.readings) > 1 else ""
        self.taken.add(name := unused(self.model, self.taken, symbol + suffix))
        return name

    def coefficient(self, symbol: str, reading: str) -> str:
        """A new parameter, at whose 0 the smaller model returns."""
        self.start[name := self.new(symbol, reading)] = 0.0
        return name

    def add(self, reading: str, term: str) -> None:
        if self.adds_to_readings:
            self.readings[reading] += f" + {term}"
        else:
            self.drift[self.forced[reading]] += f" + {term}"

    def scale_noise(self, logarithm: str) -> None:
        """That of the variables which are forced."""
        exponent = f"{_factor(logarithm)}/2" if self.role == "sigma" else logarithm
        forced = set(self.forced.values())
        for key in [key for key in self.noise if forced >= set(key.split(","))]:
            self.noise[key] = f"{_factor(self.noise[key])}*exp({exponent})"

    def phase(self, wave: Wave) -> str:
        """In turns."""
        if wave.is_estimated:
            self.arguments["constants"][period := self.new("P")] = wave.period
            return f"{since(wave.origin)}/{period}"
        return since(wave.origin) + f"/{wave.period:.12g}" * (wave.period != 1)

    def harmonics(self, wave: Wave, phase: str, letters: str, reading: str, is_read: bool) -> str:
        return " + ".join(
            f"{self.coefficient(f'{letter}{k}', reading)}*{function}({2 * k}*pi*{phase})"
            for k in wave.harmonics
            for letter, function in zip(letters, ("cos", "sin"), strict=True)
            if k != wave.nyquist or (is_read and function == "cos")
        )

    def finished(self, **more: object) -> Specification:
        drift = {name: text.removeprefix("0 + ") for name, text in self.drift.items()}
        arguments = self.arguments | more | {"drift": drift, self.role: self.noise, "priors": None}
        arguments |= {"observed": self.readings, "description": None}
        if len(drift) > 1:
            arguments["domain"] = None
        larger = specification_of(Model(**arguments))
        with suppress(InputError):  # if a quantity has a parameter that now switches
            larger = larger.deriving(self.model.derived)
        priors = by_parameter("priors", self.model.priors, larger.equation)
        return replace(larger, priors=priors).starting_at(self.start)
