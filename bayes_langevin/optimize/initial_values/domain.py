"""Points of the data at which the equation is not valid: how many, where, and why."""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block, Transitions
from bayes_langevin.data.drive import Drive
from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import InputError
from bayes_langevin.model.equation import Equation

_EXAMPLES = 100  # invalid steps that are kept
_PROBES = 20  # valid steps, whose times and states are tried in place of an invalid one's


@dataclass(frozen=True)
class Invalid:
    """The steps that begin where the equation is not valid: their number, and the first few."""

    count: int
    first_row: int
    examples: Transitions

    def merge(self, later: "Invalid") -> "Invalid":
        examples = Transitions.join([self.examples, later.examples])[:_EXAMPLES]
        first_row = self.first_row if self.count else later.first_row
        return Invalid(self.count + later.count, first_row, examples)


def _faults(
    equation: Equation, x: Array, drive: Drive, theta: Array
) -> tuple[np.ndarray, np.ndarray]:
    """By point: whether the equation is invalid, and whether that is because it is undefined."""
    drift, diffusion = (part[0] for part in equation.evaluate(x, drive, theta[None]))
    undefined = ~np.isfinite(drift).all(axis=1) | ~np.isfinite(diffusion).all(axis=(1, 2))
    diffusion[undefined] = 0.0
    return np.linalg.eigvalsh(diffusion)[:, 0] <= 0, undefined


def invalid_steps(equation: Equation, data: Recording, theta: Array) -> Invalid:
    def of_block(block: Block) -> Invalid:
        steps, missing = block.transitions(), block.missing()
        rows = block.start + np.flatnonzero(~(missing[:-1] | missing[1:]))
        invalid = _faults(equation, steps.x, steps.drive, theta)[0]
        if equation.observation.noise:  # noise can carry a reading out of the domain
            invalid &= (steps.x[:, 0] > equation.domain[0]) & (steps.x[:, 0] < equation.domain[1])
        found = np.flatnonzero(invalid)
        return Invalid(
            len(found), int(rows[found[0]]) if len(found) else 0, steps[found[:_EXAMPLES]]
        )

    return data.reduce(of_block, Invalid.merge)


def outside_domain(equation: Equation, data: Recording, trials: Array) -> InputError:
    """The error for when no candidate is valid, told by the one (k, m) that comes nearest."""
    found = [(invalid_steps(equation, data, theta), theta) for theta in trials]
    invalid, theta = min(found, key=lambda pair: pair[0].count)
    if invalid.count in (0, data.n_transitions):  # then no point is to blame
        return InputError(
            "No parameters were found for which the formulas are defined and the diffusion is "
            "positive: the data may lie outside the model's domain. Check the formulas, the bounds "
            "and the units, or give start. A series without noise cannot be fitted."
        )
    first = invalid.examples[:1]
    undefined = _faults(equation, first.x, first.drive, theta)[1][0]
    fault = "the formulas are undefined" if undefined else "the diffusion is not positive"
    state = ", ".join(f"{v} = {p:g}" for v, p in zip(equation.variables, first.x[0], strict=True))
    when, row = f"t = {first.t[0]:.10g}", f"row {invalid.first_row + 1:,} of the series"
    if _drive_is_the_cause(equation, data, first, theta):
        cause, place = when, row
        remedy = "Leave those times out with time_range (--time-range), or shift t in the formula."
        if equation.drivers:
            cause = first.drive[0].describe(equation.outside)
            remedy = "Change the formula so that it holds there, or mark such inputs as missing."
    else:
        cause, place = state, f"{row} ({when})"
        remedy = "Check the formulas, the bounds and the units, or mark such values as missing."
        if equation.dimension == 1 and np.ptp(invalid.examples.x) == 0:
            value = f"{first.x[0, 0]:.15g}"
            remedy = (
                f"If {value} is a rounded or absent reading, mark it as missing "
                f"(--missing {value}, or NaN in an array). If not, use a model that allows it."
            )
    points = "1 point, in" if invalid.count == 1 else f"{invalid.count:,} points, the first in"
    return InputError(
        f"The data lie outside the model's domain: {fault} at {cause}, and no parameters were "
        f"found that mend it. This concerns {points} {place}. {remedy}"
    )


def _drive_is_the_cause(equation: Equation, data: Recording, at: Transitions, theta: Array) -> bool:
    """Whether other times or inputs mend the point more often than other states do."""
    others = data.transitions(at_most=_PROBES)
    n = len(others)
    at_other_times = _faults(equation, np.repeat(at.x, n, axis=0), others.drive, theta)[0]
    at_other_states = _faults(equation, others.x, at.drive[0], theta)[0]
    return bool(at_other_times.sum() < at_other_states.sum())
