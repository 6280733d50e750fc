"""A bias in standard errors, and in words. A bias is estimate minus truth, by parameter."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.identifiability import RESOLVED
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import FEW, Rows, sketch
from bayes_langevin.diagnostics.bias.expansion import Change
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods.support import Step
from bayes_langevin.model.hidden import given_hidden
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.scoring import Linearisation

THRESHOLD = 1.0
"""Standard errors. A 95% interval that is off by this much holds the truth 83% of the time."""

NEGLIGIBLE = 0.5
"""Standard errors. Off by this much, it still holds the truth 92% of the time."""


def size_of(maximum: Maximum, bias: Array) -> float:
    """The largest bias in standard errors."""
    return float((np.abs(bias) / maximum.errors).max())


def is_beyond_estimate(maximum: Maximum, bias: Array) -> bool:
    """Whether the correction to each step is half of the step. The estimate is then so far off
    that a bias measured there has not even the right sign."""
    in_errors = np.linalg.solve(maximum.basis / maximum.errors[:, None], bias / maximum.errors)
    far = in_errors @ in_errors > maximum.objective.data.n_transitions / 8
    return bool(far) and size_of(maximum, bias) > THRESHOLD


def describe_bias(maximum: Maximum, bias: Array, errors: Array | None = None) -> str:
    """The largest bias as a phrase, in the plain standard errors or in the robust `errors`."""
    sizes = np.abs(bias) / (maximum.errors if errors is None else errors)
    worst = int(sizes.argmax())
    name = maximum.objective.equation.parameters[worst]
    if is_beyond_estimate(maximum, bias):
        return f"{name} wrong by more than can be estimated"
    side = "high" if bias[worst] > 0 else "low"
    size = f"{sizes[worst]:.1f}" if sizes[worst] < 10 else f"{sizes[worst]:.0f}"
    return f"{name} too {side} by about {size} {'standard' if errors is None else 'robust'} errors"


def bias_finding(code: Code, maximum: Maximum, bias: Array, cause: str, remedy: str) -> Finding:
    """It fails if the bias is beyond the threshold. `cause` leads up to its size: "That makes"."""
    size = size_of(maximum, bias)
    message = f"{cause} {describe_bias(maximum, bias)} (threshold {THRESHOLD:g})."
    return Finding(code, Effect.BIAS, message, remedy, size, THRESHOLD, bias)


def possible_bias(code: Code, message: str, bias: Array) -> Finding:
    """One that cannot fail a check, and that the robust interval allows for."""
    return Finding(code, Effect.WIDTH, message, "", 0.0, np.inf, bias)


def possible_biases(findings: Iterable[Finding], errors: Array) -> list[Finding]:
    """Those that exceed one of these errors."""
    return [
        f
        for f in findings
        if f.effect is Effect.WIDTH
        and f.bias is not None
        and (np.abs(f.bias) > THRESHOLD * errors).any()
    ]


def bias_of_time_scale(maximum: Maximum, excess: float) -> Array:
    """The bias if drift and diffusion are both too high by this share of their estimates.

    That is what noise on the readings, blur and short memory do: the process seems to run on
    another time scale.
    """
    equation, data = maximum.objective.equation, maximum.objective.data
    of_a_constant = excess * np.sqrt(data.n_transitions / 2) * maximum.errors  # D2, taken for all
    if maximum.objective.likelihood.support.step is Step.HELD:
        equation, rows = given_hidden(equation), _rows_with_hidden_state(maximum)
    elif equation.has_ideal_sensor and not equation.has_singular_diffusion:
        rows = sketch(data, equation.is_driven)
    else:  # D1 and D2 cannot be evaluated at the data
        return of_a_constant
    try:
        local = Linearisation.at(equation, rows, maximum.theta)
    except np.linalg.LinAlgError:  # a filter's D2 need not be positive at every reading
        return of_a_constant
    return bias_of_change(local, (excess * local.drift, excess * local.diffusion))


def _rows_with_hidden_state(maximum: Maximum) -> Rows:
    """A sample of the steps, with the likeliest hidden state of each among its inputs."""
    objective, part = maximum.objective, held_part(maximum.objective.data, FEW)
    states, steps = objective.latent_states(part, maximum.theta), part.transitions()
    assert states.discrete is not None
    hidden = states.discrete[np.searchsorted(states.points, part.transition_rows())]
    name = objective.equation.variables[hidden.variable]
    return Rows.of_steps(replace(steps, inputs={**steps.inputs, name: hidden.likeliest()}))


def bias_of_change(local: Linearisation, change: Change) -> Array:
    """The fit absorbs the part of a change to D1 and D2 that its parameters can express."""
    return local.step(local.project(*change) * (local.information.singular > RESOLVED))
