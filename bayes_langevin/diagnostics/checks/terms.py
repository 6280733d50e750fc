"""The terms that a remedy adds to a model, written so that they can be pasted into a formula."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.non_markov import extending
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.likelihoods.support import Step
from bayes_langevin.model import extensions


def unused(result: Result, name: str) -> str:
    """The name, with a number if the model or the data have it already."""
    return extensions.unused(result.model, result.data.unread, name)


def moment(time: float, t: Array) -> str:
    """A time, with enough digits to place it within a thousandth of the range of `t`."""
    digits = 3 - int(np.floor(np.log10(np.ptp(t) or 1.0)))
    return f"{round(time, digits):.15g}"


def since(time: float, t: Array) -> str:
    return extensions.since(float(moment(time, t)))


def wave(result: Result, frequencies: list[float], t: Array) -> tuple[str, dict[str, float]]:
    """Sine waves of any phase, and the initial values of their frequencies."""
    clock, terms, start = since((t.min() + t.max()) / 2, t), [], {}
    for k, frequency in enumerate(frequencies, 1):
        a, b, f = (unused(result, f"{name}{k}") for name in "ABf")
        terms.append(f"{a}*cos(2*pi*{f}*{clock}) + {b}*sin(2*pi*{f}*{clock})")
        start[f] = float(f"{frequency:.{3 + int(np.log10(1 + frequency * np.ptp(t)))}g}")
    return " + ".join(terms), start


def adding(result: Result, i: int, term: str, start: dict[str, float] | None = None) -> str:
    """How to add a term in t to the prediction of reading i. `start` has the frequency of each of
    its waves, which the model may have already."""
    if start and (period := known_period(result, next(iter(start.values())))):
        return (
            f"The model has the period {period:.4g} already. If its phase or its period is a given "
            "number, fit that. Otherwise the wave changes along the series: fit its parts one by "
            f"one. {extending(result)}"
        )
    equation, name = result.equation, result.equation.readings[i]
    place = f"the formula of {name} in observed (--observed)"
    if equation.is_seen_directly or result.likelihood.support.step is Step.HELD:
        variable = equation.reading_terms[i]
        place = f"the drift of {variable}" if equation.written.dimension > 1 else "the drift"
    text = f'Add "+ {term}" to {place}, and fit with likelihood="auto"'
    if not start:
        return f"{text}."
    flags = " ".join(f"--start {key}={value}" for key, value in start.items())
    return f"{text} and start={start} ({flags}).".replace("'", '"')


def known_period(result: Result, frequency: float) -> float | None:
    span = result.data.summary.duration / result.data.n_trajectories
    return extensions.period_near(result.equation, result.maximum.theta, frequency, span)
