"""What a model takes on trust: that the stated errors are all the noise, that inputs are constant
between stamps, and how the series starts. Each is tested by fitting the model that does not
assume it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.diagnostics.bias.size import THRESHOLD, bias_finding, describe_bias, size_of
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT, z_of_chi2
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import FitError, InputError, listed
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods import accepting
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.extensions import with_interpolation, with_jitter
from bayes_langevin.model.initial import InitialState, Law
from bayes_langevin.optimize.maximum import Maximum, maximise

_POINTS = 20_000  # that are fitted again: a longer series is represented by stretches
_JITTER = 2.5  # a z-score, which right errors exceed in one series of 160
_DECISIVE = 4.0  # in L between two ways to fill in an input: odds of 55 to 1


class _Alternative(NamedTuple):
    """What another model gains in L, the `bias` that this shows, and its own further estimates."""

    gain: float
    bias: Array
    further: Array


def jitter_findings(result: Result) -> Iterator[Finding]:
    """A likelihood-ratio test for more noise than the errors that were given."""
    try:
        larger = with_jitter(result.model, result.data.unread).equation
    except InputError:
        return
    equation, noise = result.equation, larger.observation.noise
    steps = np.nanstd(result.data.transitions(at_most=_POINTS).dx, axis=0)
    has_jitter = [new != old for new, old in zip(noise, equation.observation.noise, strict=True)]
    if (found := _fitted(result, larger, steps[has_jitter] / 4)) is None:
        return
    z, sizes = np.sqrt(2 * max(found.gain, 0)), listed([f"{j:.2g}" for j in found.further])
    if z <= _JITTER:
        message = "The readings show no noise beyond their stated errors."
        yield Finding(Code.STATED_ERRORS, Effect.BIAS, message, "", z, _JITTER)
        return
    by_reading = dict(zip(equation.readings, (term.text for term in noise), strict=True))
    flag = ",".join(f"{name}={text}" for name, text in by_reading.items())
    argument = repr(by_reading).replace("'", '"')
    if len(noise) == 1:
        flag, argument = str(noise[0]), f'"{noise[0]}"'
    yield Finding(
        Code.STATED_ERRORS,
        Effect.BIAS,
        f"The stated errors are too small: the readings have a further noise of {sizes}, which "
        f"makes {describe_bias(result.maximum, found.bias)}.",
        f'Fit that jitter, with measurement_noise={argument} (--measurement-noise "{flag}").',
        z,
        _JITTER,
        found.bias,
        is_cause=True,
    )


def start_findings(result: Result) -> Iterator[Finding]:
    """Hausman's test (1978) of a stated initial state, against the estimate from a diffuse one.

    If the statement is true, twice the difference in the diffuse L is at most a χ² with a degree
    of freedom for each variable that it covers. A start that has parameters can adapt by itself.
    """
    equation, part = result.equation, held_part(result.data, _POINTS)
    names = {name for _, *terms in equation.given_starts for term in terms for name in term.names}
    if not (equation.has_informative_start and equation.is_gaussian):
        return
    if names & set(equation.parameters):
        return
    diffuse, own = replace(equation, initial=InitialState(Law.DIFFUSE)), result.maximum
    try:
        with np.errstate(all="ignore"):
            free = _from_the_estimate(result, diffuse, part, np.zeros(0))
            if part is not result.data:
                own = _from_the_estimate(result, equation, part, np.zeros(0))
    except (FitError, InputError, np.linalg.LinAlgError):
        return
    gain = max(free.value - free.objective.values(own.theta[None])[0], 0)
    z, bias = (
        z_of_chi2(2 * gain, len(equation.given_starts) or equation.dimension),
        own.theta - free.theta,
    )
    if z <= SIGNIFICANT:
        message = "The series agrees with its stated initial state."
        yield Finding(Code.STATED_START, Effect.BIAS, message, "", z, SIGNIFICANT)
        return
    effect = describe_bias(result.maximum, bias)
    message = f"The series does not start as initial says. That makes {effect}."
    remedy = 'Correct it, or assume nothing with initial="diffuse" (--initial diffuse).'
    # The wild first residual would inflate the robust errors that a bias is weighed against.
    kind = Effect.VOID if size_of(result.maximum, bias) > THRESHOLD else Effect.BIAS
    yield Finding(Code.STATED_START, kind, message, remedy, z, SIGNIFICANT, bias, True)


def holding_findings(result: Result) -> Iterator[Finding]:
    """The bias of holding an input that changes within the steps, against interpolating it.

    L may hardly tell the two apart, since other parameters make up for half a step's delay. An
    input that differs at most stamps is then taken to be smooth, unless the user has said not.
    """
    signals = result.equation.signals
    if not (moving := moving_inputs(result)):
        return
    other = with_interpolation(result.model, (), moving).equation
    if (found := _fitted(result, other, np.zeros(0))) is None:
        return
    linear = other.signals.interpolated
    is_vouched_for = set(moving) <= set(signals.known_held)
    if found.gain < (_DECISIVE if is_vouched_for else -_DECISIVE):
        return
    argument, flag = '"linear"', "linear"
    if linear != signals.drivers:
        argument = repr(dict.fromkeys(linear, "linear")).replace("'", '"')
        flag = " --interpolation ".join(f"{name}=linear" for name in linear)
    remedy = f"Give interpolation={argument} (--interpolation {flag})."
    if found.gain < _DECISIVE:
        remedy += ' If it really is constant over each step, say so with interpolation="hold".'
    cause = f"{listed(moving)} changes from stamp to stamp, and holding it over each step makes"
    finding = bias_finding(
        Code.HELD_INPUT, result.maximum, found.bias, f"The input {cause}", remedy
    )
    yield replace(finding, is_cause=True)


def moving_inputs(result: Result) -> list[str]:
    """Those that are held, and differ at most stamps."""
    held = result.equation.signals.held
    steps = held_part(result.data, _POINTS).transitions() if held else None
    return [u for u in held if steps and np.mean(steps.input_change(u) != 0) > 0.5]


def _fitted(result: Result, other: Equation, further: Array) -> _Alternative | None:
    """None if it cannot be fitted. Its `further` parameters are positive, and start at these."""
    part, m = held_part(result.data, _POINTS), len(result.model.parameters)
    try:
        with np.errstate(all="ignore"):
            larger = _from_the_estimate(result, other, part, further)
            is_like = part is result.data and larger.objective.likelihood == result.likelihood
            own = result.maximum
            if not is_like:
                own = _from_the_estimate(result, result.equation, part, np.zeros(0), larger)
    except (FitError, InputError, np.linalg.LinAlgError):
        return None
    return _Alternative(larger.value - own.value, own.theta - larger.theta[:m], larger.theta[m:])


def _from_the_estimate(
    result: Result, equation: Equation, part: Recording, further: Array, like: Maximum | None = None
) -> Maximum:
    """By the fit's own likelihood if that takes the equation, or else by that of the fit `like`."""
    maximum, own = result.maximum, result.likelihood
    able = [one.serving(equation) for one in accepting(equation, part)]
    if not able:
        raise InputError("No likelihood takes this model.")
    likelihood = like.objective.likelihood if like else own if own in able else able[-1]
    theta = np.append(maximum.theta, further)
    if likelihood == own:
        statistics = own.prepare_part(equation, part, theta, result.objective.statistics)
    else:
        statistics = likelihood.prepare(equation, part, theta, None)
    widening = np.sqrt(result.data.n_transitions / part.n_transitions)
    return maximise(
        Objective(equation, likelihood, part, statistics),
        Rows.of_steps(part.transitions(at_most=2)),  # which only serve to find a basis
        theta,
        np.append(maximum.lower, 0 * further),
        np.append(maximum.upper, np.inf * further),
        basis=linalg.block_diag(maximum.basis * widening, np.diag(further / 4)),
    )
