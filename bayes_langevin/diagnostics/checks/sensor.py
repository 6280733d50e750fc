"""What a model takes on trust of its sensor: that the stated errors are all the noise, and that
inputs are constant between stamps. Each is tested by fitting the model that does not assume it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.diagnostics.bias.size import bias_finding, describe_bias
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import FitError, InputError, listed
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods import accepting
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import make_term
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
    equation, observation = result.equation, result.equation.observation
    stated = dict(zip(equation.readings, observation.noise, strict=False))
    stated = {name: term for name, term in stated.items() if term.text and not term.is_zero}
    if not stated or any(name in equation.parameters for t in stated.values() for name in t.names):
        return
    steps = np.nanstd(result.data.transitions(at_most=_POINTS).dx, axis=0)
    formulas, starts, noise = {}, {}, list(observation.noise)
    for name, term in stated.items():
        jitter, k = "j" if len(stated) == 1 else f"j_{name}", equation.readings.index(name)
        while jitter in (*equation.arguments, *equation.inputs, *result.model.constants):
            jitter += "j"
        size = term.text if isinstance(term.recipe, str | float) else f"({term.text})"
        formulas[name], starts[jitter] = f"sqrt({size}^2 + {jitter}^2)", steps[k] / 4
        noise[k] = make_term("measurement_noise", formulas[name], result.model.constants)
    larger = replace(
        equation,
        parameters=(*equation.parameters, *starts),
        observation=replace(observation, noise=tuple(noise)),
    )
    if (found := _fitted(result, larger, starts)) is None:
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


def holding_findings(result: Result) -> Iterator[Finding]:
    """The bias of holding an input that changes within the steps, against interpolating it.

    L may hardly tell the two apart, since other parameters make up for half a step's delay. An
    input that differs at most stamps is then taken to be smooth, unless the user has said not.
    """
    signals, part = result.equation.signals, held_part(result.data, _POINTS)
    steps = part.transitions() if signals.held else None
    moving = [u for u in signals.held if steps and np.mean(steps.input_change(u) != 0) > 0.5]
    if not moving:
        return
    linear = tuple(u for u in signals.drivers if u in (*signals.interpolated, *moving))
    other = replace(result.equation, signals=replace(signals, interpolated=linear))
    if (found := _fitted(result, other, {})) is None:
        return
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


def _fitted(result: Result, other: Equation, further: Mapping[str, float]) -> _Alternative | None:
    """None if it cannot be fitted. Its `further` parameters are positive, and start at these."""
    part, m = held_part(result.data, _POINTS), len(result.model.parameters)
    try:
        with np.errstate(all="ignore"):
            larger = _from_the_estimate(result, other, part, np.array([*further.values()]))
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
