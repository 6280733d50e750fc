"""A fitted model in a sentence, as code, and as a model file."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.relaxation import relaxation_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import listed
from bayes_langevin.model.extensions import periods_in
from bayes_langevin.model.fixed_points import zeros_of_drift
from bayes_langevin.model.hidden import amplitudes, felt_variables, hidden_variables, volatilities
from bayes_langevin.model.specification import Specification
from bayes_langevin.model.terms import Term
from bayes_langevin.text import rounded

_COUNTABLE = ("hour", "day", "week", "month", "quarter", "year")
_FREE = 5  # relaxation times in the series, which a free walk seems to have on average
_RINGS = 0.5  # a mode's frequency over its rate of decay, from which it visibly overshoots


def in_words(result: Result) -> str:
    """Such as "A damped cycle of 10.4 years, read with noise". It needs the series."""
    equation, sensor = result.equation.written, result.equation.observation
    forces, felt = hidden_forces(result), felt_variables(equation)
    moving = felt.difference(amplitudes(equation)) or felt
    others = [i for i, name in enumerate(result.equation.variables) if name not in moving]
    phrases = [_motion(result, [*forces, *others]), *dict.fromkeys(forces.values())]
    changing = " that wanders" * (moving != felt)
    features = [*_in_time(result, [*equation.drift, *equation.reading_terms], "a trend", changing)]
    noise = [term for *_, term in equation.noise]
    features += _in_time(result, noise, "a change in the diffusion", " in the diffusion")
    if any(name in term.names for term in noise for name in felt):
        features.append("a diffusion that depends on the state")
    features += ["a hidden volatility"] * bool(volatilities(equation))
    if regimes := result.equation.regimes:
        features.append(f"{regimes.count} regimes of {listed(regimes.switching)}")
    features += ["jumps"] * bool(equation.jumps)
    phrases += [f"with {listed(features)}"] if features else []
    phrases += [f"driven by {listed(equation.drivers)}"] if equation.drivers else []
    phrases += [f"averaged over {_span(result, sensor.exposure)}"] if sensor.exposure else []
    sentence = ", ".join(phrases + ["read with noise"] * bool(sensor.noise))
    return f"{sentence[0].upper()}{sentence[1:]}."


SLOW_LEVEL, COLOURED_NOISE = "about a hidden slow level", "driven by coloured noise"


def hidden_forces(result: Result) -> dict[int, str]:
    """By their place, the unread variables that relax on their own and push others."""
    equation, slope = result.equation.written, relaxation_of(result).slope[..., 0]
    velocities = {term.recipe for term in equation.drift}
    pushing = felt_variables(equation).intersection(hidden_variables(equation)) - velocities
    forces = [
        i
        for i, name in enumerate(equation.variables)
        if name in pushing and set(equation.drift[i].names) & {*equation.variables} == {name}
    ]
    slowest = np.abs(_modes(slope, forces)).min()
    return {i: SLOW_LEVEL if -slope[i, i] < slowest else COLOURED_NOISE for i in forces}


def _modes(slope: Array, left_out: list[int]) -> Array:
    return np.linalg.eigvals(np.delete(np.delete(slope, left_out, 0), left_out, 1))


def _motion(result: Result, left_out: list[int]) -> str:
    """From the eigenvalues of the linearised drift. A cycle has the period that it would have
    without its damping."""
    equation, summary = result.equation, result.data.summary
    if equation.dimension == 1 and not (equation.is_affine or equation.is_driven):
        ends = summary.minimum[0], summary.maximum[0]
        [zeros] = zeros_of_drift(equation, result.maximum.theta[None], *ends)
        if (wells := int((zeros[:, 1] < 0).sum())) > 1:
            return f"hops between {wells} wells"
    modes = _modes(relaxation_of(result).slope[..., 0], left_out)
    rings = np.abs(modes.imag) > _RINGS * np.abs(modes.real)
    kinds = [f"a damped cycle of {_span(result, 2 * np.pi / abs(m))}" for m in modes[rings]]
    rates = -modes.real[~rings] * summary.duration
    kinds += ["a random walk"] * bool((np.abs(rates) <= _FREE).any())
    for what, own in ("a relaxation", rates[rates > _FREE]), ("a growth", -rates[rates < -_FREE]):
        times = dict.fromkeys(_span(result, summary.duration / rate) for rate in np.sort(own))
        kinds += [f"{what} over {listed([*times])}"] if times else []
    return " beside ".join(dict.fromkeys(kinds))


def _in_time(result: Result, terms: list[Term], otherwise: str, where: str) -> Iterator[str]:
    """The fundamental periods of the waves in these terms, and any other use of t."""
    found, periods = periods_in(terms, dict(result.estimates)), list[float]()
    for period in sorted(filter(math.isfinite, found), reverse=True):
        if not any(abs(known / period - round(known / period)) < 1e-3 for known in periods):
            periods.append(period)
            yield f"a wave of {_span(result, period)}{where}"
    yield from [otherwise] * (math.inf in found)


def _span(result: Result, length: float) -> str:
    number, unit = f"{float(f'{length:.3g}'):g}", result.data.time_unit
    return f"{number} {unit or 'time unit'}" + "s" * (number != "1" and unit in (None, *_COUNTABLE))


def as_code(result: Result) -> str:
    """Python that makes the model, and fits it to a series called data."""
    lines = [f"    {key}={value!r}," for key, value in _arguments(result.model).items()]
    call = f"fit = bl.fit(model, data, {result.likelihood.name!r}, start={_start(result)})"
    return "\n".join(["model = bl.Model(", *lines, ")", call]).replace("'", '"')


def as_call(model: Specification) -> str:
    """Python that makes a model, in one line."""
    arguments = (f"{key}={value!r}" for key, value in _arguments(model).items())
    return f"bl.Model({', '.join(arguments)})".replace("'", '"')


def as_file(result: Result) -> str:
    """In TOML, for `Model.load` and --model."""

    def line(key: str, value: object) -> str:
        text = json.dumps(value, ensure_ascii=False)
        text = text.replace("[null", "[-inf").replace("null]", "inf]")  # an open limit
        return f"{key} = {text}" if key.isascii() and key.isidentifier() else f'"{key}" = {text}'

    lines, tables = [f"# A model file. Fit it with --likelihood {result.likelihood.name}"], []
    more = {"derived": dict(result.model.derived), "start": _start(result)}
    for key, value in (_arguments(result.model) | more).items():
        if not isinstance(value, dict):
            lines.append(line(key, value))
        elif value:
            tables += ["", f"[{key}]", *map(line, value, value.values())]
    return "\n".join(lines + tables)


def _arguments(model: Specification) -> dict[str, Any]:
    """Those of `Model` that say something."""
    arguments: dict[str, Any] = model.arguments() | {"name": None, "description": None}
    for key in {"diffusion", "sigma", "priors"} & set(arguments):
        arguments[key] = {k: text for k, text in arguments[key].items() if text not in (None, "0")}
    return {key: value for key, value in arguments.items() if value and value != [None, None]}


def _start(result: Result) -> dict[str, float]:
    """The estimates, rounded to their errors."""
    values = list(map(float, map(rounded, result.maximum.theta, result.maximum.errors)))
    within = np.clip(values, *result.model.box()).tolist()
    return dict(zip(result.model.parameters, within, strict=True))
