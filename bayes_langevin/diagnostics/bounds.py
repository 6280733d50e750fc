"""Estimates on or near their bounds, and whether the data press against those."""

from collections.abc import Iterator

from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.model.equation import Equation

_ON_IT = 1e-3  # standard errors
_REJECTED = 2.0  # a z-score, which a true value of 0 exceeds in one series of 44


def bound_findings(result: Result) -> Iterator[Finding]:
    maximum = result.maximum
    for i, name in enumerate(result.model.parameters):
        for side, bound in (("lower", maximum.lower[i]), ("upper", maximum.upper[i])):
            is_given = bound in result.model.bounds.get(name, ())
            distance = abs(maximum.theta[i] - bound) / maximum.errors[i]
            rests, where = distance < _ON_IT, f"its {side} bound, {bound:g}"
            if rests and is_given and _is_pressed(result, i, bound):
                yield Finding(
                    Code.BOUND,
                    Effect.VOID,
                    f"The estimate of {name} rests on {where}, and the data press against it, so "
                    "its standard error and Wilks' level are not reliable.",
                    f"Widen the bound. If it is physical, give {name} that value in constants, or "
                    "change the model.",
                )
            elif rests or (distance < 1 and is_given and not _is_scale(result, name, bound)):
                near = "rests on" if rests else "is within one standard error of"
                yield Finding(
                    Code.BOUND,
                    Effect.NONE,
                    f"The estimate of {name} {near} {where}, so its interval ends there, "
                    "and its standard error means little.",
                    "Widen the bound unless it is physical."
                    if is_given
                    else "The data do not need this parameter.",
                )


def _is_scale(result: Result, name: str, bound: float) -> bool:
    return bound == 0 and name in result.equation.scales


def _is_pressed(result: Result, i: int, bound: float) -> bool:
    """For an estimate on a bound that the user gave. A bound of 0 states a sign, and the truth may
    well be 0 itself. So it counts only if a score test rejects it. It never counts for a variance,
    nor does a bound that the data cannot tell from 0, such as 1e-6."""
    if is_variance(result.equation, result.model.parameters[i]):
        return bool(abs(bound) > result.maximum.errors[i])
    if bound != 0:
        return True
    [score] = result.objective.gradients(result.maximum.theta[None])[1]
    return bool(abs(score[i]) * result.maximum.errors[i] > _REJECTED)


def is_variance(equation: Equation, name: str) -> bool:
    """Whether it is the size of a noise, or of one term of the diffusion."""
    if name in (*equation.scales, *equation.noise_parameters, *equation.deviations):
        return True
    noise = [term for i, j, term in equation.noise if i == j]
    return equation.degree(equation.drift, [name]) == 0 and equation.degree(noise, [name]) == 1
