"""Two ways in which trajectories are not independent runs of one process, and bias its estimates:
each has a level of its own, or they move together."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.data.sums.binning import add_by_bin
from bayes_langevin.diagnostics.bias.size import describe_bias
from bayes_langevin.diagnostics.checks.level import overlap_in_time
from bayes_langevin.diagnostics.checks.significance import (
    HARMLESS_CORRELATION,
    SIGNIFICANT,
    beyond,
    label,
)
from bayes_langevin.diagnostics.checks.terms import unused
from bayes_langevin.diagnostics.regression import Regression, regression_of
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.scores import along_the_axes, step_scores
from bayes_langevin.findings import Code, Effect, Finding

_THRESHOLD = 2.3  # a z-score to one side, which 1% of right models exceed
_PRIOR = 4.0  # the variance of the readings over that of levels which are just to be seen
_STRETCHES = 12  # of time, in each of which the trajectories may share another level
_NICKELL = 2.0  # the mean z of N simulated free walks that lie far apart, times √N
_CENTRED = 0.02  # of the s.d. of the readings: means that agree so well were made to
_SAME_TIME = 0.01  # of a step, within which two stamps are one
_IS_LEVEL = 0.9  # the correlation of a parameter's scores with the residuals, if it sets the level


def trajectory_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    if result.data.n_trajectories == 1:
        return
    regression = regression_of(result, residuals)
    if regression.residuals.run[-1] > 0:
        for i in range(len(regression.left.T)):
            yield _own_levels(result, regression, i)
            yield from _common_motion(result, regression, i)


def _own_levels(result: Result, regression: Regression, i: int) -> Finding:
    """Does the level that a trajectory has shown so far predict its next step?

    The mean of its earlier residuals gives the test of Breusch and Pagan (1980) for random
    effects. If it starts in equilibrium, its first reading tells of the level too. A dummy for each
    trajectory would use its future as well, and accuse any short ones (Nickell, 1981).
    """
    residuals, name = regression.residuals, result.equation.readings[i]
    run, x = residuals.run, residuals.steps.x[:, i]
    there, count = np.isfinite(x), np.bincount(run)
    first, r = (count.cumsum() - count)[run], np.nan_to_num(residuals.values[:, i])
    steps, spread = np.arange(len(run)) - first, np.nanstd(x) or 1.0
    unit = np.nan_to_num(x - np.nanmean(x)) / spread
    before, visited = (past - past[first] for past in (r.cumsum() - r, unit.cumsum() - unit))
    # What a step tells of the level, if a reading in equilibrium tells 1.
    worth = np.nanmean(residuals.steps.dx[:, i] ** 2) / (2 * spread) ** 2
    levels = [
        (unit[first] + np.sqrt(worth) * before) / (_PRIOR + 1 + worth * steps),
        before / (steps + count.mean()),
        (visited + unit) / (steps + 1),  # for levels so far apart that they mislead the fit's rate
    ]
    columns = np.column_stack([*levels, residuals.lagged(i, 1)])
    both = regression.add(i, columns)
    *by_level, by_last_step = both.statistics(np.arange(len(columns.T))[:, None])
    if by_last_step > max(by_level):  # as with sensor noise, which is then not to count
        both = regression.given_the_last_steps(i).add(i, columns)
    tests = [both.only([k]) for k in range(len(levels))]
    signed = np.array([np.sign(test.score[0]) * np.sqrt(test.test()[0]) for test in tests])
    # Where the trajectories stay apart, the fit's level and rate act as dummies for two of them.
    apart = max(1 - np.mean((unit - unit[first]) ** 2), 0)
    signed -= _NICKELL * apart / np.sqrt(len(count)) * np.array([1, -1, 1])
    # Levels of their own give a positive score, and have nearly all of the false alarms.
    each = np.maximum(signed - [0.0, 0.5, 0.5], -signed - 1.5)
    z, terms = max(float(each.max()), 0.0), tests[each.argmax()]
    if z <= _THRESHOLD:
        message = f"The trajectories share one level of {name}."
        return Finding(Code.OWN_LEVELS, Effect.BIAS, message, "", z, _THRESHOLD)

    level, bias = _level_parameter(result, residuals, i), terms.bias()
    vary = level or unused(result, "c")
    how = f'bl.hierarchical_model(model, data, ["{vary}"]) (--vary {vary})'
    how = how if level else f'add "+ {vary}" to the drift, and use {how}'
    means = _means(result, residuals, i)[np.bincount(run, there) > 0]
    if means.std() < _CENTRED * np.nanstd(x):
        message = (
            f"Each trajectory of {name} seems to have had its own mean subtracted. That forces it "
            "to return, and makes the rates too high."
        )
        remedy = f"Fit the values as they were measured, with a level for each: {how}."
    else:
        message = (
            f"Each trajectory has its own level or drift of {name}: their means run from "
            f"{means.min():.3g} to {means.max():.3g}. That makes "
            f"{describe_bias(result.maximum, bias)}."
        )
        remedy = f"Give each its own: {how}. Do not subtract their means."
    is_cause = True
    if overlap_in_time(residuals):  # a level that moves alike in all fails this test too
        cell, times = residuals.cells(_STRETCHES)
        own = regression.given(i, np.eye(len(times))[cell]).add(i, columns[:, [each.argmax()]])
        is_cause = own.test()[0] > terms.test()[0] / 4
    return Finding(Code.OWN_LEVELS, Effect.BIAS, message, remedy, z, _THRESHOLD, bias, is_cause)


def _means(result: Result, residuals: Residuals, i: int) -> Array:
    """Of the readings of each trajectory, with the one that ends it."""
    run, steps = residuals.run, residuals.steps
    last = np.flatnonzero(np.diff(run, append=run[-1] + 1))
    x, run = np.append(steps.x[:, i], (steps.x + steps.dx)[last, i]), np.append(run, run[last])
    return np.bincount(run, np.nan_to_num(x)) / np.bincount(run, np.isfinite(x)).clip(1)


def _level_parameter(result: Result, residuals: Residuals, i: int) -> str | None:
    """The parameter whose scores, with the others held, are most like the residuals."""
    scores = along_the_axes(result, step_scores(result, residuals)[0])
    r = np.nan_to_num(residuals.values[:, i])
    likeness = np.abs(r @ scores) / (np.linalg.norm(scores, axis=0) * np.linalg.norm(r) + 1e-300)
    return result.model.parameters[likeness.argmax()] if likeness.max() > _IS_LEVEL else None


def _common_motion(result: Result, regression: Regression, i: int) -> Iterator[Finding]:
    """Are residuals at the same time correlated? This is Pesaran's (2004) test of cross-sectional
    dependence, with the variance that random signs would give."""
    residuals = regression.residuals
    steps, r = residuals.steps, np.nan_to_num(residuals.values[:, i])
    stamp = np.rint((steps.t - steps.t.min()) / (_SAME_TIME * np.median(steps.tau[steps.tau > 0])))
    stamps, when = np.unique(stamp, return_inverse=True)
    powers = np.column_stack([r != 0, r, r * r, r**4])
    count, total, square, fourth = add_by_bin(when, powers, len(stamps)).T
    shared = count > 1
    products, variance = (total**2 - square)[shared].sum(), 2 * (square**2 - fourth)[shared].sum()
    if not shared.any() or variance <= 0:
        return
    # As a χ² with this mean and variance, since few times leave the sum skewed.
    dof = 2 * square[shared].sum() ** 2 / variance
    chance = special.chdtrc(dof, dof * (1 + products / square[shared].sum()))
    z = -special.ndtri(np.clip(chance, 1e-300, 0.5) / 2) if products > 0 else 0.0
    rho = float(products / (count * (count - 1)).sum() / np.mean(r * r))
    z, together = beyond(z, rho, HARMLESS_CORRELATION), float(count @ count / count.sum())
    message = f"At one time, the residuals{label(result, i)} of different trajectories have a "
    message += f"correlation of {rho:.3f}."
    if z <= SIGNIFICANT:
        yield Finding(Code.COMMON_MOTION, Effect.BIAS, message, "", z, SIGNIFICANT)
        return
    # The common part counts as diffusion, and does not average out of the drift either.
    bias = regression.by_variance * rho * (r @ r)
    unaveraged = np.sqrt((together - 1) * rho) * result.maximum.errors
    message = (
        f"The trajectories move together, as when the stage or the fluid drifts. {message} That "
        f"motion makes {min(rho, 1):.0%} of the diffusion, and the errors too small."
    )
    remedy = (
        "Subtract from each step the mean step of all trajectories at that time, and fit again. "
        f"That also takes out 1/{together:.0f} of their own diffusion."
    )
    bias = np.where(np.abs(bias) > unaveraged, bias, unaveraged)
    yield Finding(Code.COMMON_MOTION, Effect.BIAS, message, remedy, z, SIGNIFICANT, bias, True)
