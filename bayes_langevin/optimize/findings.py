"""What the search has to say about the maximum that it returns."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.circles import Circles
from bayes_langevin.data.recording import Recording
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.extensions import period_near
from bayes_langevin.optimize.initial_values.approximation import roles_of
from bayes_langevin.optimize.initial_values.periodogram_peaks import (
    PeriodogramPeak,
    highest_frequency,
)
from bayes_langevin.optimize.initial_values.waves import PeriodicTerms
from bayes_langevin.optimize.maximum import Maximum, rewriting_hint
from bayes_langevin.optimize.multistart import TIE, Multistart
from bayes_langevin.optimize.profile_path import FAR, OFFSET, misleading_errors

_CLEAR_PEAK = 8.0  # in the periodogram, beyond chance: noise exceeds it in under 1% of series
_NAMED = 3  # parameters, to say where another maximum lies
_DIGITS = 3  # of the distance to it

_SAMPLE = 200_000  # transitions, which show a correlation of 0.01
_CHANCE = 2.5  # standard errors of a correlation, which chance exceeds in 1% of series
_FEWEST = 30  # with fewer transitions even a correlation of one half could be chance
_SHORT_SHARE = 0.1  # of uneven steps: memory may show in the shortest alone


UNUSABLE_START = Finding(
    Code.NOTE,
    Effect.NONE,
    "The start was not used: with those values the formulas are undefined, or the diffusion is "
    "not positive, at some of the data. The estimate comes from the search alone.",
)


def about_other_maxima(
    maximum: Maximum, multistart: Multistart, plateaus: list[tuple[Array, float]]
) -> list[Finding]:
    """Of a rival within the 95% offset, or else of a place as high that is no maximum."""
    with np.errstate(all="ignore"):
        twins = [rival for rival in maximum.rivals if multistart.predict_alike(maximum, rival)]
    if twins:
        return [_about_a_twin(maximum, twins[0])]
    if maximum.rivals and (fall := maximum.value - maximum.rivals[0].value) < OFFSET:
        where, remedy = _contrast(maximum, maximum.rivals[0].theta)
        text = (
            f"The likelihood has another peak, only {fall:.2g} lower in L, at {where}. The data "
            "cannot choose between them. The profile interval spans both; the standard errors and "
            f"the other intervals describe the higher one alone. {remedy}"
        )
        return [Finding(Code.OTHER_MAXIMUM, Effect.VOID, text)]
    far = [p for p in plateaus if (np.abs(p[0] - maximum.theta) > FAR * maximum.errors).any()]
    failure = multistart.highest_failure
    if failure is not None and failure.theta is not None and multistart.shortfall > TIE:
        far.append((failure.theta, failure.reached))
    theta, value = max(far, key=lambda pair: pair[1], default=(maximum.theta, -np.inf))
    if value < maximum.value - OFFSET:
        return []
    where, remedy = _contrast(maximum, theta)
    height = "higher" if value > maximum.value else "lower"
    text = (
        f"Away from the estimate, toward {where}, L is {abs(value - maximum.value):.2g} {height} "
        "and has no peak that could be verified. The data do not rule that out, and "
        f"the intervals may leave it out. {remedy}"
    )
    return [Finding(Code.OTHER_MAXIMUM, Effect.VOID, text)]


def _about_a_twin(maximum: Maximum, twin: Maximum) -> Finding:
    """Its remedy is a bound halfway between the two, on either side of which there is only one."""
    names, here, there = maximum.objective.equation.parameters, maximum.theta, twin.theta
    apart = np.abs(there - here) / (maximum.errors + twin.errors)
    i = int(np.argmax(apart >= min(apart.max(), FAR)))  # the first that tells them apart
    digits = _DIGITS + max(int(np.log10(max(abs(here[i]) / abs(there[i] - here[i]), 1))), 0)
    where = ", ".join(f"{name} = {v:.{digits}g}" for name, v in zip(names, there, strict=True))
    product, total = here[i] * there[i], here[i] + there[i]
    middle = f"{np.sign(total) * np.sqrt(product) if product > 0 else total / 2:.{digits}g}"
    # A bound at 0 also keeps out a mirror image of the other one.
    low, high = (0 if (side * here[i] > 0 < product) else None for side in (1, -1))
    sides = [f"({low}, {middle})", f"({middle}, {high})"][:: 1 if here[i] < there[i] else -1]
    return Finding(
        Code.OTHER_MAXIMUM,
        Effect.VOID,
        f"The likelihood has a twin maximum of the same height at {where}. It predicts the same "
        "readings from other hidden states, so no amount of these data can choose between the two.",
        f'Choose by what you know: bounds={{"{names[i]}": {sides[0]}}} keeps this estimate, and '
        f'bounds={{"{names[i]}": {sides[1]}}} gives the twin. Or measure another variable.',
    )


def _contrast(maximum: Maximum, other: Array) -> tuple[str, str]:
    """The parameters that differ most, and the bound that would keep the other place out."""
    names, theta = maximum.objective.equation.parameters, maximum.theta
    apart = np.abs(other - theta) / maximum.errors
    order = np.argsort(-apart)[:_NAMED]
    i = order[0]
    digits = _DIGITS + max(int(np.log10(max(abs(theta[i]) / abs(other[i] - theta[i]), 1))), 0)
    where = ", ".join(
        f"{names[j]} = {other[j]:.{digits}g}" for j in order if j == i or apart[j] > 1
    )
    between = theta[i] + (other[i] - theta[i]) * min(0.5, FAR / apart[i])
    side = "below" if other[i] > theta[i] else "above"
    return where, (
        f"If you know that {names[i]} is {side} {between:.{digits}g}, say so in bounds; "
        "otherwise more data are needed."
    )


def about_waves(
    maximum: Maximum, periodic: PeriodicTerms, missed: PeriodogramPeak | None
) -> list[Finding]:
    """Of a period that the steps cannot resolve, and of one that is left in the residuals."""
    equation, found = maximum.objective.equation, []
    axes = [*equation.variables, "t"]
    for omega in periodic.waves.frequencies:
        if periodic.is_aliased(maximum.theta[None], omega)[0]:
            name = equation.parameters[omega.parameter]
            period = 1 / abs(periodic.frequency(maximum.theta[None], omega)[0])
            shortest = 1 / highest_frequency(periodic.data, omega.axis)
            text = (
                f"{name} gives a period of {period:.6g} in {axes[omega.axis]}, and these steps "
                f"resolve none below {shortest:.6g}: a longer period may fit as well. Sample more "
                f"finely, or let {name} reach longer periods."
            )
            found.append(Finding(Code.OTHER_MAXIMUM, Effect.VOID, text))
    if missed is not None and missed.excess > _CLEAR_PEAK:
        along = "" if missed.axis == equation.dimension else f" in {axes[missed.axis]}"
        text = (
            f"The steps have a periodic component of period {1 / missed.frequency:.6g}{along} that "
            "the fit misses. Add a term for it. If the model has one, this is a lesser peak: give "
            "bounds close around that period."
        )
        span = periodic.data.summary.duration / periodic.data.n_trajectories
        if not along and (period := period_near(equation, maximum.theta, missed.frequency, span)):
            text = (
                f"The model has the period {period:.6g}, but its wave leaves some of it in the "
                "steps. If its phase or its period is a given number, fit that. Otherwise the wave "
                "changes along the series: follow it with bl.rolling (the rolling command)."
            )
        found.append(Finding(Code.OTHER_MAXIMUM, Effect.VOID, text))
    return found


def about_the_shape(maximum: Maximum) -> list[Finding]:
    """Of standard errors that are far too small, because L is far from quadratic."""
    objective = maximum.objective
    if maximum.bent:
        return [_about_a_curved_ridge(maximum)]
    names = [objective.equation.parameters[i] for i in misleading_errors(maximum)]
    if not names:
        return []
    text = (
        f"The likelihood is far from quadratic in {', '.join(names)}, so the standard errors "
        "mislead: the 95% interval may reach over twice as far as they suggest. Use "
        'intervals(fit, kind="recommended"), which follows the profile.'
    )
    if not objective.likelihood.assumes_small_step and points_are_uncorrelated(objective.data):
        text += " " + describe_lost_memory(objective.equation)
    return [Finding(Code.NOT_QUADRATIC, Effect.NONE, text)]


def _about_a_curved_ridge(maximum: Maximum) -> Finding:
    equation = maximum.objective.equation
    with np.errstate(divide="ignore"):
        vagueness = maximum.errors / np.abs(maximum.theta)
    name = equation.parameters[max(roles_of(equation).nonlinear, key=lambda i: vagueness[i])]
    text = (
        f"The data hardly determine {name}: other parameters make up for it along a sharply bent "
        "ridge. The likelihood is far from quadratic, so the standard errors mislead, and even the "
        f"profile intervals may be too narrow. Give {name} in constants, or simplify the model."
    )
    return Finding(Code.OTHER_MAXIMUM, Effect.VOID, text + rewriting_hint(equation))


def points_are_uncorrelated(data: Recording) -> bool:
    """Whether no variable is correlated with its own value one step before, beyond chance."""
    if data.n_transitions < _FEWEST:
        return False
    steps = data.transitions(at_most=_SAMPLE)
    shortest = steps[steps.tau <= np.quantile(steps.tau, _SHORT_SHARE)]
    return all(_within_chance(s, data.circles) for s in (steps, shortest) if len(s) >= _FEWEST)


def _within_chance(steps: Transitions, circles: Circles) -> bool:
    before, after = (circles.centred(x) for x in (steps.x, steps.x + steps.dx))
    limit = _CHANCE / np.sqrt(len(steps)) * before.std(axis=0) * after.std(axis=0)
    return bool((np.abs((before * after).mean(axis=0)) < limit).all())


def describe_lost_memory(equation: Equation) -> str:
    """The cause and the remedy, for a series whose points are uncorrelated."""
    named = () if equation.splines else equation.parameters
    rates = [name for name in named if _sets_a_rate(equation, name)]
    which = f" (set by {', '.join(rates)})" if rates else ""
    return (
        f"Successive points are uncorrelated, which bounds the rate of relaxation{which} from "
        "below only: the series forgets its state within one step. No likelihood can tell the "
        "drift from the diffusion then. Sample more finely."
    )


def _sets_a_rate(equation: Equation, name: str) -> bool:
    """Whether the parameter is in the drift, and is more than a constant added to it."""
    terms = [term for term in equation.drift if name in term.names]
    return bool(terms) and equation.degree(terms, [name, *equation.variables]) > 1
