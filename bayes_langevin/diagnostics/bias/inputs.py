"""Two ways in which a model misses its inputs: they were not declared, or were thinned away."""

from collections.abc import Iterator

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.arrays import without_unit
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.drive import Drive, rows_of_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.diagnostics.bias.size import THRESHOLD, bias_of_change, describe_bias, size_of
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.specification import series_for
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.scoring import Linearisation

_STEPS = 10_000  # of the thinned series that are looked at
_SHORTEST_WORD = 3  # letters; a shorter name such as D or k is another symbol in another case


def undeclared_inputs(equation: Equation, data: Recording) -> Iterator[Finding]:
    """Parameters that have the name of a column."""

    def is_named(column: str, name: str) -> bool:
        bare = without_unit(column).strip()
        return bare == name or (len(name) >= _SHORTEST_WORD and bare.casefold() == name.casefold())

    columns = (*data.unread, *data.input_names)
    names = [p for p in equation.parameters if any(is_named(column, p) for column in columns)]
    if not names:
        return
    listed = ", ".join(f'"{name}"' for name in names)
    flags = " ".join(f"--input {name}" for name in names)
    fact = "is a column of the data, but is fitted as a constant"
    if len(names) > 1:
        fact = "are columns of the data, but are fitted as constants"
    yield Finding(
        Code.MISSED_INPUT,
        Effect.VOID,
        f"{', '.join(names)} {fact}.",
        f"To use the measured values, give inputs=[{listed}] to both Model and read ({flags}). If "
        "a constant is meant, rename it in the formula.",
    )


def thinned_inputs(maximum: Maximum) -> Iterator[Finding]:
    """Whether it matters that a thinned series holds inputs which did change."""
    equation, origin = maximum.objective.equation, maximum.objective.data.thinned_from
    if origin is None or not equation.drivers:
        return
    dense = series_for(equation, origin.sample).plain
    rows = _rows_within_steps(dense, origin.every)
    signals = [dense.in_memory().inputs[name][rows[:, :-1]] for name in equation.drivers]
    if all((signal == signal[:, :1]).all() for signal in signals):
        return
    effect = "biases the estimates"
    if equation.shows_its_steps:
        bias = _bias_of_holding(maximum, dense, rows)
        if size_of(maximum, bias) <= THRESHOLD:
            return
        effect = f"makes {describe_bias(maximum, bias)} (threshold {THRESHOLD:g})"
    yield Finding(
        Code.MISSED_INPUT,
        Effect.VOID,
        "The model holds each input from one stamp to the next, but thinning left out values at "
        f"which {' or '.join(equation.drivers)} changed. That {effect}.",
        "Fit the series before thinning.",
    )


def _rows_within_steps(dense: Recording, every: int) -> Array:
    """The rows (steps, every + 1) from the start to the end of long steps that span no gap."""
    starts = dense.transition_rows()
    place = np.arange(0, len(starts) - every + 1, every)
    whole = starts[place][starts[place + every - 1] - starts[place] == every - 1]
    return whole[:: len(whole) // _STEPS + 1, None] + np.arange(every + 1)


def _bias_of_holding(maximum: Maximum, dense: Recording, rows: Array) -> Array:
    """A step feels the mean of D1 and D2 over the inputs within it. What the fitted drift misses
    of that also adds to the scatter."""
    equation, theta = maximum.objective.equation, maximum.theta
    x, t, inputs = dense.x, dense.t, dense.in_memory().inputs
    first, last = rows[:, 0], rows[:, -1]
    tau = t[last] - t[first]
    steps = Transitions(x[first], x[last] - x[first], t[first], tau, rows_of_inputs(inputs, first))
    weight = maximum.objective.data.n_transitions / len(steps)
    local = Linearisation.at(equation, Rows.of_steps(steps, weight), theta)
    drift, diffusion = -local.drift, -local.diffusion
    for row in rows.T[:-1]:
        share = (t[row + 1] - t[row]) / tau
        felt = equation.evaluate(steps.x, Drive(steps.t, rows_of_inputs(inputs, row)), theta[None])
        drift = drift + share[:, None] * felt[0][0]
        diffusion = diffusion + share[:, None, None] * felt[1][0]
    scatter = tau[:, None, None] / 2 * drift[:, :, None] * drift[:, None, :]
    return bias_of_change(local, (drift, diffusion + scatter))
