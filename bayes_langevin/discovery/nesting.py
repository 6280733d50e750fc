"""Whether one model is a special case of another, where the data do not show the state."""

from itertools import product

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import evaluate, make_term

_MOST_EXTRA = 6  # parameters, each of which doubles the search
_PLACES = 20
_ROUND_OFF = 1e-12


def is_nested_by_name(small: Result, full: Result) -> bool:
    """Whether `full` becomes `small` when its further parameters are 0, 1 or a known noise, with
    each of them still having an effect. The others must have the same names in both."""
    inner, outer = small.equation, full.equation
    extra = [name for name in outer.parameters if name not in inner.parameters]
    sensors = [
        (e.variables, e.readings, e.observation.exposure, {*e.inputs} - {*e.drivers})
        for e in (inner, outer)
    ]
    shared = set(inner.parameters) <= set(outer.parameters)
    if sensors[0] != sensors[1] or not shared or len(extra) > _MOST_EXTRA:
        return False
    estimates = dict(zip(inner.parameters, small.maximum.theta, strict=True))
    random = np.random.default_rng(1)
    inputs = {name: random.uniform(0.1, 7, _PLACES) for name in (*inner.inputs, *outer.inputs)}
    drive = Drive(np.linspace(0.1, 7, _PLACES), inputs)
    target = _formulas(inner, estimates, drive)
    known = {term.recipe for term in inner.observation.noise if isinstance(term.recipe, float)}

    def matches(values: dict[str, float]) -> bool:
        return np.allclose(_formulas(outer, values, drive), target, rtol=_ROUND_OFF, atol=0)

    for fixed in product({0.0, 1.0} | known, repeat=len(extra)):
        values = estimates | dict(zip(extra, fixed, strict=True))
        moved = [values | {name: values[name] + full.std_errors[name]} for name in extra]
        if matches(values) and not any(map(matches, moved)):
            return True
    return False


def _formulas(equation: Equation, values: dict[str, float], drive: Drive) -> Array:
    """D1, D2 and the readings at places of many sizes, their noise, and the initial values."""
    sizes = np.random.default_rng(0).uniform(-9, 3, (_PLACES, 1))
    x = 10.0**sizes * np.linspace(1, 2, equation.dimension)
    theta = np.array([[values[name] for name in equation.parameters]])
    noise = equation.observation.noise or (make_term("noise", 0, {}),) * len(equation.readings)
    given = sorted(equation.given_starts, key=lambda start: start.variable)
    symbols = equation.values(x, drive, theta[0])
    errors = np.abs(evaluate([*noise, *(start.deviation for start in given)], symbols))
    means = [evaluate([start.mean], symbols) for start in given]
    parts = [*equation.evaluate(x, drive, theta), equation.read(x, drive, theta), errors, *means]
    return np.nan_to_num(np.concatenate(parts, axis=None))
