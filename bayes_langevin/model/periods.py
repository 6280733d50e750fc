"""Variables that are angles: their periods, and the test that every formula repeats with them."""

import math
from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayes_langevin import formula
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.errors import InputError, check_number, unknown
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import Term

type Period = float | str | Mapping[str, float | str]

_TOLERANCE = 1e-4  # of the range of a formula, which lets 6.2832 pass for 2π
_TRIALS, _PLACES = 24, 48  # sets of values for the other names, and angles for each


def make_periods(
    given: Period | None, variables: tuple[str, ...], constants: Mapping[str, float]
) -> tuple[float, ...]:
    """A period for each variable, 0 if it is no angle; or nothing if none is."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        if len(variables) > 1:
            raise InputError(
                f"Give the period as a dict by variable, such as {{{variables[0]!r}: 360}} "
                f"(--period {variables[0]}=360)."
            )
        given = {variables[0]: given}
    for name in given:
        if name not in variables:
            raise unknown("variable in the period,", name, variables)
    periods = tuple(_period(given[v], constants) if v in given else 0.0 for v in variables)
    return periods if given else ()


def _period(given: float | str, constants: Mapping[str, float]) -> float:
    value = formula.parse(given, constants) if isinstance(given, str) else given
    if isinstance(given, str) and not isinstance(value, float):
        raise InputError(
            f'The period must be known, such as 360 or "2*pi", and cannot be fitted: got {given!r}.'
        )
    if (period := check_number("The period", value)) <= 0:
        raise InputError(f"The period must be positive, such as 360 or 2*pi, got {period:g}.")
    return period


def require_periodic(equation: Equation) -> None:
    """Refuse an equation that is not the same one period further on, whatever its parameters."""
    if equation.periods and np.isfinite(equation.domain).any():
        raise InputError("A circle has no ends, so give either a period or a domain.")
    noise = [term for *_, term in equation.noise]
    readings = [term for term in equation.reading_terms if term.recipe not in equation.variables]
    for name, period in zip(equation.variables, equation.periods, strict=False):
        for term in (*equation.terms, *readings) if period else ():
            squared = equation.is_sigma and term in noise and term not in equation.drift
            if name in term.names and not _repeats(term, name, period, squared):
                raise InputError(_refusal(term, name, period, squared))


def _refusal(term: Term, name: str, period: float, squared: bool) -> str:
    in_radians = math.isclose(period, 2 * math.pi, rel_tol=_TOLERANCE)
    phase = name if in_radians else f"2*pi*{name}/{period:.10g}"
    problem = f"{term} is not periodic in {name} with the period {period:.10g}."
    if not in_radians and _repeats(term, name, 2 * math.pi, squared):
        return (
            f"{problem} Its functions take radians: write {phase} in place of {name}, or give "
            'period="2*pi" if the data are in radians.'
        )
    return (
        f"{problem} Build it from terms such as sin({phase} - c) and cos(2*{phase}). What "
        f"multiplies {name} there must make whole waves in a period, so it cannot be a parameter. "
        "Or unwrap the series (numpy.unwrap with period=, on the values that are not NaN) and "
        "leave the period out of the model."
    )


def _repeats(term: Term, name: str, period: float, squared: bool) -> bool:
    """Tried at random values, some of them close to 0, where a narrow bump would be."""
    random, others = np.random.default_rng(0), [n for n in term.names if n != name]
    symbols = {name: pt.drow(name)} | {other: pt.dcol(other) for other in others}
    function = compile_quickly(list(symbols.values()), [term.build(symbols)])
    sizes = np.append(np.full(_PLACES // 2, period), np.geomspace(1e-3, 3, _PLACES // 2))
    x = sizes.clip(max=period) * random.uniform(-1, 1, (1, _PLACES))
    values = np.exp(random.normal(-0.5, 1, (len(others), _TRIALS, 1)))
    with np.errstate(all="ignore"):
        here, there = (function(x + shift, *values)[0] ** (1 + squared) for shift in (0, period))
        defined = np.isfinite(here)
        highest, lowest = (
            f.reduce(np.where(defined, here, np.nan), axis=1, keepdims=True)
            for f in (np.fmax, np.fmin)
        )
        allowed = _TOLERANCE * (highest - lowest) + 1e-12 * np.abs(here)
        differs = np.where(defined, ~(np.abs(there - here) <= allowed), np.isfinite(there))
    # Next to a pole or a jump, the rounding of the period shows at a few places.
    return bool(differs.mean() < 0.05)
