"""How far a finite step, or a wall, moves an estimate.

An expansion in τ gives that for most transitions. It fails where one step changes the drift or
the diffusion by much, as next to a point where D2 vanishes. Such steps are simulated instead.
"""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.diagnostics.bias.expansion import Change, first_order, reflection
from bayes_langevin.diagnostics.bias.holding import holding_bias
from bayes_langevin.diagnostics.bias.size import THRESHOLD, bias_of_change, describe_bias, size_of
from bayes_langevin.diagnostics.bias.winding import winding_bias
from bayes_langevin.errors import InputError
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods.support import Step
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.scoring import Linearisation

VISIBLE = 3.0
"""A pattern in the residuals of this many standard deviations can fail the other checks."""

_NONLINEAR = 0.5  # a correction to one step, in its standard deviations, that needs simulating
_MOST_ROWS = 20_000  # transitions that are looked at one by one
_SIMULATED = 40_000  # steps in all, which leave an error of a few percent in the correction
_SMALL_MODEL = 6  # parameters: a larger one costs more for each step, and gets fewer
_REPEATS = (8, 1000)  # the least and the most for one transition
_WEIGHTLESS = 1e-12  # the count of a row that is there only to be looked at
_UNSEEN = 0.05  # standard errors, which would be printed as 0.0


def step_findings(maximum: Maximum, rows: Rows) -> tuple[Finding, Finding]:
    """The bias, and the pattern that the step leaves in the residuals. Neither has a remedy yet."""
    bias, misfit = _bias_and_misfit(maximum, rows)
    return describe_step(maximum, bias + winding_bias(maximum)[0], misfit)


def describe_step(maximum: Maximum, bias: Array, misfit: float) -> tuple[Finding, Finding]:
    likelihood, size = maximum.objective.likelihood, size_of(maximum, bias)
    if size > THRESHOLD:
        walled = likelihood.support.step is Step.ANY and not maximum.objective.data.circles
        reason = ", which ignores the walls" if walled else ""
        message = (
            f"The step is too coarse for the {likelihood.name} likelihood{reason}: it makes "
            f"{describe_bias(maximum, bias)} (threshold {THRESHOLD:g})."
        )
    elif not (likelihood.assumes_small_step or bias.any()):
        message = f"The {likelihood.name} likelihood allows for the step."
    elif size < _UNSEEN:
        message = "The finite step moves no estimate by a twentieth of its standard error."
    else:
        message = f"The finite step makes {describe_bias(maximum, bias)}."
    # The pattern fails nothing by itself. It does once it explains what another check finds.
    pattern = f"The finite step distorts the residuals by {misfit:.0f} standard deviations."
    return (
        Finding(Code.STEP, Effect.BIAS, message, "", size, THRESHOLD, bias),
        Finding(Code.STEP_SHAPE, Effect.WIDTH, pattern, "", misfit, np.inf),
    )


def _bias_and_misfit(maximum: Maximum, rows: Rows) -> tuple[Array, float]:
    """The bias, and the size in standard deviations of what the step leaves in the residuals."""
    equation, likelihood = maximum.objective.equation, maximum.objective.likelihood
    if likelihood.support.step is Step.ANY_IF_LINEAR and not equation.is_gaussian:
        from bayes_langevin.diagnostics.bias.filter import filter_bias  # which loads Numba

        return filter_bias(maximum), 0.0
    if likelihood.support.step is Step.HELD:
        return holding_bias(maximum), 0.0
    if not (_ignores_walls(maximum) or likelihood.assumes_small_step):
        return np.zeros(len(maximum.theta)), 0.0
    one_by_one = likelihood.assumes_small_step and not (likelihood.support.bins or equation.jumps)
    if one_by_one:
        rows = _with_extremes(maximum, rows, _WEIGHTLESS)
    local, change, size = _expanded(maximum, rows)
    nonlinear = size > _NONLINEAR
    if one_by_one and nonlinear.any():
        coarse = rows.count @ nonlinear > rows.count.sum() / 2
        if not (coarse and size_of(maximum, bias_of_change(local, change)) > THRESHOLD):
            local, change = _simulated(maximum)
    whole = local.distance(local.drift + change[0], local.diffusion + change[1])
    absorbed = np.linalg.norm(local.project(*change))
    return bias_of_change(local, change), float(np.sqrt(max(whole**2 - absorbed**2, 0)))


def _ignores_walls(maximum: Maximum) -> bool:
    objective = maximum.objective
    return (
        bool(np.isfinite(objective.equation.domain).any())
        and not objective.likelihood.support.walls
    )


def _with_extremes(maximum: Maximum, rows: Rows, count: float) -> Rows:
    """With a row at each end of a one-dimensional series, which a sketch or a sample would miss."""
    equation, summary = maximum.objective.equation, maximum.objective.data.summary
    if equation.dimension > 1 or equation.is_driven:
        return rows
    x = np.array([summary.lowest_origin, summary.highest_origin])
    tau = np.full(2, summary.duration / summary.n_transitions)
    return rows.joined(Rows.of_steps(Transitions(x, 0 * x, np.zeros(2), tau), count))


def _expanded(maximum: Maximum, rows: Rows) -> tuple[Linearisation, Change, Array]:
    """The change by the closed forms, and the size of its first-order term in each row."""
    local = Linearisation.at(maximum.objective.equation, rows, maximum.theta)
    drift, diffusion = np.zeros(local.drift.shape), np.zeros(local.diffusion.shape)
    if maximum.objective.likelihood.assumes_small_step:
        drift, diffusion = first_order(maximum, local)
    whitener, tau = local.whitener, rows.time / rows.count
    with np.errstate(all="ignore"):
        size = tau / 2 * ((whitener @ drift[..., None]) ** 2).sum(axis=(1, 2))
        size += ((whitener @ diffusion @ whitener.mT) ** 2).mean(axis=1).sum(axis=1)
    if _ignores_walls(maximum):
        push, squeeze = reflection(maximum, local)
        drift, diffusion = drift + push, diffusion + squeeze
    return local, (drift, diffusion), np.sqrt(size)


def _simulated(maximum: Maximum) -> tuple[Linearisation, Change]:
    """As `_expanded`, for single transitions, with the nonlinear ones drawn from the model."""
    from bayes_langevin.simulation.simulate import draw_steps  # which loads Numba

    equation, data = maximum.objective.equation, maximum.objective.data
    steps = data.transitions(at_most=_MOST_ROWS)
    rows = Rows.of_steps(steps, data.n_transitions / len(steps))
    if len(steps) < data.n_transitions:
        rows = _with_extremes(maximum, rows, 1.0)
    local, (drift, diffusion), size = _expanded(maximum, rows)
    budget = int(_SIMULATED * min(_SMALL_MODEL / len(maximum.theta), 1) / equation.dimension**2)
    worst = np.argsort(-size)[: budget // _REPEATS[0] + 1]
    nonlinear = worst[size[worst] > _NONLINEAR]
    if not len(nonlinear):
        return local, (drift, diffusion)
    hard = rows[nonlinear]
    tau, repeats = hard.time / hard.count, int(np.clip(budget // len(hard.x), *_REPEATS))
    steps = Transitions(hard.x, hard.shift, hard.t, tau, hard.inputs)
    again = steps[np.arange(len(steps)).repeat(repeats)]
    random = np.random.default_rng(0)  # so that the same fit always reports the same
    try:
        dx = draw_steps(equation, maximum.theta, again, random, graded=True)
    except InputError:  # a Python function that cannot be simulated
        return local, (drift, diffusion)
    # A step that left the model's domain tells nothing, and counts as one without error.
    error = dx.reshape(len(tau), repeats, -1) - (local.drift[nonlinear] * tau[:, None])[:, None]
    arrived = np.isfinite(error).all(axis=2)
    error[~arrived] = 0.0
    scatter = error.mT @ error / (2 * tau[:, None, None])
    drift[nonlinear] = error.mean(axis=1) / tau[:, None]
    expected = arrived.sum(axis=1)[:, None, None] * local.diffusion[nonlinear]
    diffusion[nonlinear] = (scatter - expected) / repeats
    return local, (drift, diffusion)
