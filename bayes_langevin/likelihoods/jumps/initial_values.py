"""The maximum for an equation with jumps.

The residuals of a fit without jumps are split into a narrow and a wide normal part. That says what
the diffusion and the jumps should be along x, and the usual search finds parameters for each.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import Rows, sketch
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.specification import Specification
from bayes_langevin.model.terms import make_term
from bayes_langevin.optimize.maximum import Confounded, FailedClimb, Maximum, fix_signs, maximise
from bayes_langevin.optimize.multistart import Climbs
from bayes_langevin.optimize.start import best_start

_SAMPLE = 50_000  # transitions that are split
_FIRST_SHARES = (0.02, 0.3)  # of steps with a jump: rare large ones, or frequent small ones
_ROUNDS = 40  # of expectation-maximisation, which need only come near
_CLASS = 0.002  # in asinh: residuals this close are taken as one, which leaves some thousand
_NARROWEST = 1e-4  # of the variance: the narrow part must not collapse onto a few steps
_SAME_SPLIT = 0.3  # in the logarithm of the share
_NUDGE = 1e-6  # of a parameter, for the slope of each step's log-density
_FLAT = 1e-7  # a singular value of those slopes that is round-off
_COLLAPSED = 0.25  # of the smallest step that is not 0: a diffusion below that explains only zeros


@dataclass(frozen=True)
class _Split:
    """Standardised residuals as a narrow part, and a `share` with a jump added to it."""

    share: float
    centre: float
    variance: float
    jump_mean: float
    jump_variance: float


def climb_with_jumps(model: Specification, data: Recording, likelihood: Likelihood) -> Climbs:
    """The climbs, of which at least one reached a peak at which the diffusion has not collapsed."""
    equation, box = model.equation, model.box()
    rows = sketch(data, equation.is_driven)
    smooth = best_start(equation.without_jumps, data, rows, *box)
    steps = data.transitions(at_most=_SAMPLE)

    moving = steps[steps.dx[:, 0] != 0]  # the narrow part would collapse onto the others

    def climb_from(theta: Array) -> Maximum:
        theta, lower, upper = fix_signs(equation, rows, theta, *box)
        objective = Objective(
            equation, likelihood, data, likelihood.prepare(equation, data, theta, None)
        )
        maximum = maximise(objective, rows, theta, lower, upper, basis=_basis(objective, theta))
        if _has_collapsed(equation, steps, maximum.theta):
            raise _collapse(steps)
        return maximum

    climbs = Climbs(climb_from, rows)
    given = {model.index(name): value for name, value in model.start.items()}
    with np.errstate(all="ignore"):
        for split in _splits(_residuals(equation, moving, smooth)):
            for held in (given, {}) if given else ({},):
                with suppress(InputError):
                    climbs.attempt(_start(model, data, rows, smooth, split, held))
    for i, failure in enumerate(climbs.failures):  # L is unbounded there, so its height is no rival
        end = failure.theta if isinstance(failure, FailedClimb) else None
        if end is not None and _has_collapsed(equation, steps, end):
            climbs.failures[i] = _collapse(steps)
    if not climbs.peaks:
        raise _no_maximum(climbs)
    return climbs


def _residuals(equation: Equation, steps: Transitions, theta: Array) -> Array:
    drift, diffusion = equation.evaluate(steps.x, steps.drive, theta[None])
    return (steps.dx[:, 0] - drift[0, :, 0] * steps.tau) / np.sqrt(
        2 * diffusion[0, :, 0, 0] * steps.tau
    )


def _splits(r: Array) -> list[_Split]:
    rare, frequent = (_split(r, share) for share in _FIRST_SHARES)
    return [rare] if abs(np.log(rare.share / frequent.share)) < _SAME_SPLIT else [rare, frequent]


def _split(r: Array, share: float) -> _Split:
    centre = np.median(r)
    edge = max(np.quantile(np.abs(r - centre), 1 - share), np.finfo(float).eps)
    classes, sizes = np.unique(
        np.round(np.arcsinh((r - centre) / edge) / _CLASS), return_counts=True
    )
    r = centre + edge * np.sinh(_CLASS * classes)
    is_jump = 1.0 * (np.abs(r - centre) >= edge * (1 - _CLASS))
    for _ in range(_ROUNDS):
        weights = sizes * np.array([1 - is_jump, is_jump]) + np.finfo(float).eps
        counts = weights.sum(axis=1)
        means = weights @ r / counts
        squares = (r - means[:, None]) ** 2
        variances = np.maximum((weights * squares).sum(axis=1) / counts, _NARROWEST)
        logs = np.log(counts / np.sqrt(variances))[:, None] - squares / (2 * variances[:, None])
        is_jump = special.expit(logs[1] - logs[0])
    narrow, wide = variances
    share = min(counts[1] / sizes.sum(), 0.9)
    return _Split(share, means[0], narrow, means[1] - means[0], max(wide - narrow, narrow / 10))


def _start(
    model: Specification,
    data: Recording,
    rows: Rows,
    smooth: Array,
    split: _Split,
    given: dict[int, float],
) -> Array:
    """Parameters at which each law follows the split. The jumps' come first, since a drift that
    compensates for them, as Merton's does, has them too."""
    equation, tau = model.equation, data.summary.duration / data.n_transitions
    drift, diffusion = (part[0] for part in equation.evaluate(rows.x, rows.drive, smooth[None]))
    unit = np.sqrt(2 * diffusion[:, 0] * tau)
    rate = np.full(diffusion.shape, -np.log1p(-split.share) / tau)
    theta, (lower, upper) = smooth.copy(), model.box()
    theta[list(given)] = lower[list(given)] = upper[list(given)] = list(given.values())
    for law, first, second in (
        (equation.kicks, split.jump_mean * unit, split.jump_variance * diffusion * tau),
        (equation.arrivals, rate[:, 0], rate),
        (equation.without_jumps, drift + split.centre * unit / tau, split.variance * diffusion),
    ):
        if not law.noise[0][2].names:  # a known size, which may be 0, only weights the rows
            law = replace(law, noise=((0, 0, make_term("size", 1.0, {})),))
        used = np.isin(equation.parameters, [name for term in law.terms for name in term.names])
        if (free := used & (lower < upper)).any():
            found = best_start(law, data, rows.following(first, second), lower, upper)
            theta[free] = lower[free] = upper[free] = found[free]
    return theta


def _basis(objective: Objective, theta: Array) -> Array:
    """Directions of about one standard error, from the scatter of the slopes of single steps."""
    equation, part = objective.equation, held_part(objective.data, _SAMPLE)
    nudges = _NUDGE * np.where(theta == 0, 1.0, np.abs(theta))
    points = theta + np.vstack([np.diag(nudges), -np.diag(nudges)])
    up, down = np.split(
        objective.likelihood.pointwise(equation, part, objective.statistics, points), 2
    )
    slopes = np.nan_to_num((up - down) / (2 * nudges[:, None]))
    slopes *= np.sqrt(objective.data.n_transitions / part.n_transitions)
    norms = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), np.finfo(float).tiny)
    axes, singular, _ = np.linalg.svd(slopes / norms, full_matrices=False)
    if (flat := singular < _FLAT).any():
        names = np.array(equation.parameters)[np.linalg.norm(axes[:, flat], axis=1) > _FLAT**0.5]
        raise Confounded(
            f"The data cannot tell {', '.join(names)} apart from the rest of the model. Combine "
            "them into one parameter, or give all but one in constants."
        )
    return axes / singular / norms


def _has_collapsed(equation: Equation, steps: Transitions, theta: Array) -> bool:
    """Whether the diffusion is too weak for any step but those that repeat a value."""
    sizes = np.abs(steps.dx[:, 0])
    diffusion = equation.evaluate(steps.x, steps.drive, theta[None])[1][0, :, 0, 0]
    spread = np.median(np.sqrt(2 * np.abs(diffusion) * steps.tau))
    return bool((sizes == 0).any() and spread < _COLLAPSED * sizes[sizes > 0].min())


def _collapse(steps: Transitions) -> FitError:
    return FitError(
        f"The diffusion collapses onto repeated values: {np.mean(steps.dx == 0):.0%} of the steps "
        "are exactly 0, and the likelihood rises for ever as the jumps take all the others. Mark "
        "values that only repeat the last one as missing, or leave them out and give the times."
    )


def _no_maximum(climbs: Climbs) -> FitError | InputError:
    if not climbs.failures:
        return InputError(
            "No parameters were found at which the rate of the jumps is positive and their size "
            "is defined at all the data. Check their formulas and bounds, or give start."
        )
    error = next((e for e in climbs.failures if not isinstance(e, FailedClimb)), climbs.failures[0])
    if not isinstance(error, FailedClimb | Confounded):
        return error
    return FitError(
        f"{error} The data may have no jumps: fit the model without them, and see whether the "
        "residuals check passes."
    )
