"""The warnings of a fit. Each is cheap, since every fit looks for all of them."""

from collections.abc import Callable

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.bins import BINS_REMEDY, binning_bias
from bayes_langevin.diagnostics.bias.non_markov import describe_thinning, memory_remedy
from bayes_langevin.diagnostics.bias.size import THRESHOLD, bias_of_pace, describe_bias, size_of
from bayes_langevin.diagnostics.bias.step_lengths import length_effect
from bayes_langevin.diagnostics.bias.step_remedy import is_ambiguous, step_remedy
from bayes_langevin.diagnostics.bias.wrapping import describe_wrapping
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.sandwich import CLEARLY, FEWEST, quick_sandwich
from bayes_langevin.likelihoods.support import Step

_WORK = 50_000  # transitions × parameters × variables for the look at the errors: a few ms
_CLEAR = 4.0  # a z-score that chance exceeds in one series of 16,000


def doubts_about(result: Result) -> list[str]:
    """A bias comes first, and the errors are doubted only if they outweigh it."""
    maximum = result.maximum
    if wrapping := describe_wrapping(result.data, result.equation.readings):
        return [" ".join(wrapping)]  # all else follows from it
    biases = biases_of(result)
    doubts = [*result.objective.statistics.doubts, *_bounds(result), *(text for _, text in biases)]
    sandwich = quick_sandwich(result, _WORK)
    if sandwich is not None and (wider := sandwich.is_clearly_wider()).any():
        ratio = np.maximum(sandwich.ratio, sandwich.surprise)
        if not any(size_of(maximum, bias / ratio) > THRESHOLD for bias, _ in biases):
            doubts.append(_errors(result, np.where(wider, ratio, 0)))
    return doubts


def biases_of(result: Result) -> list[tuple[Array, str]]:
    """Each bias beyond the threshold, with its warning. No prior mends one."""
    biases = [found for find in (_step, _bins, _thinning) if (found := find(result))]
    return biases or [found for found in [_step_lengths(result)] if found]


type Biased = tuple[Array, str] | None
"""A bias beyond the threshold, with its warning."""


def _beyond(result: Result, bias: Array, cause: str, remedy: Callable[[], str]) -> Biased:
    if not size_of(result.maximum, bias) > THRESHOLD:
        return None
    phrase = describe_bias(result.maximum, bias)
    return bias, f"{cause} {phrase} (threshold {THRESHOLD:g}). {remedy()}"


def _step(result: Result) -> Biased:
    likelihood = result.likelihood
    walled = likelihood.support.step is Step.ANY and not result.data.circles
    reason = ", which ignores the walls" if walled else ""
    cause = f"The step is too coarse for the {likelihood.name} likelihood{reason}: it makes"
    found = _beyond(result, result.step_bias, cause, lambda: step_remedy(result))
    if found is None and is_ambiguous(result):
        return result.step_bias, step_remedy(result)
    return found


def _bins(result: Result) -> Biased:
    if not result.likelihood.support.bins:
        return None
    bias = binning_bias(result.maximum)
    return _beyond(result, bias, "The bins are too wide: they make", lambda: BINS_REMEDY)


def _thinning(result: Result) -> Biased:
    if not (excess := result.thinning_excess) or np.isnan(excess):
        return None
    cause = f"{describe_thinning(excess)} That makes"
    bias = bias_of_pace(result.maximum, excess)
    return _beyond(result, bias, cause, lambda: memory_remedy(result, negative=excess > 0))


def _step_lengths(result: Result) -> Biased:
    if result.data.dt is not None or result.data.n_transitions < FEWEST:
        return None
    effect = length_effect(result, residuals_of(result, _WORK))
    if effect is None or abs(effect.z) < _CLEAR:
        return None
    bias = bias_of_pace(result.maximum, effect.excess)
    return _beyond(result, bias, f"{effect.message} That makes", lambda: effect.remedy)


def _errors(result: Result, ratio: Array) -> str:
    worst = int(ratio.argmax())
    return (
        f"The standard errors are too small: that of {result.model.parameters[worst]} by a factor "
        f"of about {ratio[worst]:.2g} (threshold {CLEARLY}). The noise has heavy tails, comes "
        "in bursts, or differs between parts of the series. Use fit.robust_errors, and quote "
        'intervals(fit, kind="recommended"), which also looks for a bias.'
    )


def _bounds(result: Result) -> list[str]:
    model, maximum = result.model, result.maximum
    doubts = []
    for i, name in enumerate(model.parameters):
        given = model.bounds.get(name, ())
        for side, bound in (("lower", maximum.lower[i]), ("upper", maximum.upper[i])):
            distance = abs(maximum.theta[i] - bound) / maximum.errors[i]
            natural = bound == 0 and name in model.equation.scales
            if distance < 1e-3 or (distance < 1 and bound in given and not natural):
                where = "rests on" if distance < 1e-3 else "is within one standard error of"
                remedy = (
                    "Widen the bound unless it is physical."
                    if bound in given
                    else "The data do not need this parameter."
                )
                doubts.append(
                    f"The estimate of {name} {where} its {side} bound, {bound:g}, so its standard "
                    f"error and Wilks' level are not reliable. {remedy}"
                )
    return doubts
