"""Which likelihood to use: the one that was asked for, or the cheapest without a material bias."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_langevin._types import Bins
from bayes_langevin.data.recording import Recording
from bayes_langevin.diagnostics.bias.size import NEGLIGIBLE, describe_bias, size_of
from bayes_langevin.diagnostics.bias.step import VISIBLE
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import FitError, InputError, unknown
from bayes_langevin.findings import Code
from bayes_langevin.likelihoods import LIKELIHOODS, accepting, find_likelihood, require_support
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.likelihoods.support import Feature
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.hidden import volatilities
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.findings import points_are_uncorrelated
from bayes_langevin.progress import BILLION, OverBudget, budget, work_left

AUTO = "auto"

_WORK = 15 * BILLION  # for a further likelihood; fits that end well take a tenth of it
_WORK_PER_NUMBER = 500_000  # of the series, besides: a thousand runs of a nonlinear filter
_FOR_SPLINES = 3  # times as much, since their curvature takes a gradient for each coefficient

_HIDDEN_MARKOV = "hidden-markov"
_ON_REQUEST = ("binned", _HIDDEN_MARKOV)  # where another likelihood takes the model, that is better


def candidates(
    model: Specification, data: Recording, name: str | None, bins: Bins | None
) -> list[Likelihood]:
    """The one likelihood, or for "auto" those to try, once they are known to take the fit."""
    equation = model.equation
    if name is not None and (not isinstance(name, str) or name not in (*LIKELIHOODS, AUTO)):
        raise unknown("likelihood", name, [*LIKELIHOODS, AUTO])
    default = _default(equation, data)
    likelihood = find_likelihood(default if name in (None, AUTO) else name)
    if not equation.parameters:
        raise InputError("The model has no parameters to fit. Put a name in place of a number.")
    if bins is not None and not likelihood.support.bins:
        raise InputError(f'bins applies to the "binned" likelihood, not to "{name or default}".')
    _require_domain(equation, data)
    _require_use_of_starts(equation)
    if name == AUTO and default != _HIDDEN_MARKOV:
        able = [one for one in accepting(equation, data) if one.name not in _ON_REQUEST]
        if able:
            return [one.serving(equation) for one in able]
    require_support(likelihood, equation, data)
    return [likelihood.serving(equation)]


def _default(equation: Equation, data: Recording) -> str:
    """The filter learns little of a hidden variable from the size of the noise, or nothing."""
    if equation.has_ideal_sensor and equation.shows_its_steps:
        return "small-tau"
    if equation.regimes or Feature.VOLATILITY.is_in(equation, data):
        return _HIDDEN_MARKOV
    if volatilities(equation) and not find_likelihood(_HIDDEN_MARKOV).support.objection(
        equation, data
    ):
        return _HIDDEN_MARKOV
    return "kalman"


def _require_use_of_starts(equation: Equation) -> None:
    if equation.initial is None:
        return
    used = replace(equation, initial=replace(equation.initial, given=equation.given_starts))
    names = {name for term in used.every_term for name in term.names}
    if idle := [name for name in equation.parameters if name not in names]:
        raise InputError(
            f"{idle[0]} is the initial value of a variable that is read without noise, so the "
            "first reading gives it. Leave it out of initial, or give it a spread between "
            f'trajectories, as ("{idle[0]}", "spread").'
        )


def _require_domain(equation: Equation, data: Recording) -> None:
    equation = equation.written
    low, high = equation.domain
    least, most = data.summary.minimum.min(), data.summary.maximum.max()
    if equation.has_ideal_sensor and (least < low or most > high):
        raise InputError(
            f"The data lie outside the model's domain, {low:g} to {high:g}: they run from "
            f"{least:g} to {most:g}. Check the column and its units, mark such values as missing, "
            "or change the domain."
        )


def cheapest_unbiased(likelihoods: list[Likelihood], fit: Callable[[Likelihood], Result]) -> Result:
    """The first fit whose step does not matter, or else the least biased, with the reason."""
    results: list[Result] = []
    errors, reasons = [], []
    for likelihood in likelihoods:
        try:
            with budget(_allowance(results[0]) if results else np.inf):
                result = fit(likelihood)
        except OverBudget:
            reasons.append(
                f"{likelihood.name} exceeds its budget of work, unless asked for by name"
            )
            continue
        except (InputError, FitError) as error:
            errors.append(error)
            reasons.append(f"{likelihood.name} fails")
            if results and isinstance(error, FitError):
                equation, data = results[0].equation, results[0].data
                if points_are_uncorrelated(data):
                    raise  # as any likelihood would that allows for the step
                if equation.is_linear and np.isinf(equation.domain).all() and not data.circles:
                    break  # the others compute the same function
            continue
        size = size_of(result.maximum, result.step_bias)
        shape = result.finding(Code.STEP_SHAPE)
        if size <= NEGLIGIBLE and (shape is None or shape.value <= VISIBLE):
            left = f"a bias of only {size:.1f} standard errors" if size else "no bias"
            verdict = f"{likelihood.name} has {left} at this step"
            return replace(result, choice="; ".join([*reasons, verdict]))
        results.append(result)
        fault = f"makes {describe_bias(result.maximum, result.step_bias)}"
        reasons.append(
            f"{likelihood.name} {fault if size > NEGLIGIBLE else 'misses the shape of a step'}"
        )
    if not results:
        raise errors[0]
    best = min(results, key=lambda result: size_of(result.maximum, result.step_bias))
    return replace(
        best, choice="; ".join([*reasons, f"{best.likelihood.name} is the least biased"])
    )


def _allowance(first: Result) -> float:
    """Within a larger search, half of what that has left, so that there is a fit to return."""
    work = _WORK + _WORK_PER_NUMBER * first.data.n_transitions * first.data.n_variables
    return min(work * (_FOR_SPLINES if first.equation.splines else 1), work_left() / 2)
