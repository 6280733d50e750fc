"""Whether a parameter changes along the series, or differs between trajectories.

If it does, its scores have one sign here and the other there. Their running sum is the basis of
the tests of Nyblom (1989) and Hansen (1992). We take its largest standardised value, which is the
sup-LM test of Andrews (Econometrica 61, 821, 1993), since that also says where the change is.

Bursts make successive scores alike too. So the variance of a sum is never less than the scatter
between the stretches within it.

The estimate of a rate that changes lies near the slower value, since that part holds more of the
information. The robust interval reaches from there over the mean in time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.data.artefacts import with_gaps
from bayes_langevin.data.sums.binning import add_by_bin
from bayes_langevin.diagnostics.bias.size import possible_bias
from bayes_langevin.diagnostics.checks.terms import moment
from bayes_langevin.diagnostics.regression import regression_of
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.scores import along_the_axes, step_scores
from bayes_langevin.errors import InputError, listing
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.optimize.newton import newton
from bayes_langevin.text import rounded

_THRESHOLD = 3.8  # a z-score; the largest over all places exceeds it in 0.4% of steady series
_STRETCHES = 40
_SHORTEST = 5  # transitions in a stretch
_TRIMMED = 0.15  # of the series at either end, where no change is sought, as Andrews advises
_MANY_RUNS = 10  # from which the scatter within them tells the tails of their scores
_ITERATIONS = 20  # of Newton's method, for the estimate on one part
_CLEAR = 3.0  # errors by which two estimates must differ for a second parameter to be named

type _Estimate = tuple[Array, Array]
"""The parameters, and their standard errors."""


@dataclass(frozen=True)
class RunningScores:
    """The sums of the scores up to each of the `times` (k,), as z-scores (k, m) by parameter."""

    times: Array
    z: Array

    @property
    def threshold(self) -> float:
        """Each parameter is one more chance of a false alarm."""
        return float(np.sqrt(_THRESHOLD**2 + 2 * np.log(self.z.shape[1])))


def change_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    residuals = regression_of(result, residuals).residuals
    if (running := running_scores(result, residuals)) is not None:
        place, i = np.unravel_index(np.abs(running.z).argmax(), running.z.shape)
        z, message = abs(float(running.z[place, i])), "No parameter changes along the series."
        if z > running.threshold:
            time, t = running.times[place], residuals.part.t
            where = f"near t = {moment(time, residuals.steps.t)}"
            early, late = (_estimate(result, residuals, rows) for rows in (t <= time, t >= time))
            message = f"{result.model.parameters[i]} changes along the series, {where}."
            if early is not None and late is not None:
                share = np.average(residuals.steps.t < time, weights=residuals.steps.tau)
                changed = _clearly_changed(early, late)
                message = _describe_change(result, where, early, late, changed)
                yield _mean_in_time(result, share * early[0] + (1 - share) * late[0], changed)
        remedy = "Fit the parts one by one."
        if result.equation.suits_windows:
            remedy = f"{remedy[:-1]}, or follow the change with bl.rolling (the rolling command)."
        yield Finding(Code.CHANGE, Effect.WIDTH, message, remedy, z, running.threshold)
    if result.data.n_trajectories > 1 and residuals.run[-1] > 0:
        yield _between_trajectories(result, residuals)


def running_scores(result: Result, residuals: Residuals) -> RunningScores | None:
    """None for too short a series. A parameter may change with the others held, or with them
    following along its profile, and the larger of the two z-scores counts."""
    cell, times = residuals.cells(min(_STRETCHES, len(residuals.values) // _SHORTEST))
    k, margin = len(times), int(np.ceil(_TRIMMED * len(times)))
    if margin < 2:
        return None
    score, weight = _scores_and_weights(result, residuals)
    total, share, square = (add_by_bin(cell, a, k) for a in (score, weight, score * score))
    total -= share * total.sum(axis=0)  # which is not 0 on a bound, or for a part of the series
    is_early = np.arange(k) < np.arange(margin, k - margin + 1)[:, None]
    before, after = (_variance(part, total, share, square) for part in (is_early, ~is_early))
    u = is_early @ share
    # A quiet part may be a pause between bursts, so the pooled variance counts too.
    variance = np.maximum((1 - u) ** 2 * before + u**2 * after, u * (1 - u) * (before + after))
    following, held = np.hsplit(is_early @ total / np.sqrt(variance), 2)
    borders = np.full(k, np.inf)
    np.minimum.at(borders, cell, residuals.steps.t)
    borders = borders[margin : k - margin + 1]
    return RunningScores(borders, np.where(abs(held) > abs(following), held, following))


def _scores_and_weights(result: Result, residuals: Residuals) -> tuple[Array, Array]:
    """Scores (n, 2m) along the profiles and then along the axes, and each transition's share of
    their information. Along the axes that is not known, and is taken to be even."""
    score, information = step_scores(result, residuals)
    held = along_the_axes(result, score)
    information = np.hstack([np.maximum(information, 1e-100), np.ones(held.shape)])
    return np.hstack([score, held]), information / information.sum(axis=0)


def _variance(parts: Array, total: Array, share: Array, square: Array) -> Array:
    """Of the sum over the stretches in each of the `parts` (parts, stretches), from their scatter
    about their own estimate."""
    count = parts.sum(axis=1, keepdims=True)
    scatter = total - share * (parts @ total / (parts @ share))[:, None]
    between = np.einsum("pk,pkm->pm", parts, scatter * scatter) * count / (count - 1)
    return np.maximum(between, parts @ square) + 1e-12


def _clearly_changed(early: _Estimate, late: _Estimate) -> Array:
    """The parameters that differ between two parts, the clearest first. There is at least one."""
    z = np.abs(early[0] - late[0]) / np.hypot(early[1], late[1])
    order = np.argsort(-z)
    return order[z[order] >= min(max(_CLEAR, z.max() / 2), z.max())]


def _describe_change(
    result: Result, where: str, early: _Estimate, late: _Estimate, changed: Array
) -> str:
    names = result.model.parameters
    changes = [
        f"{names[i]} from {rounded(early[0][i], early[1][i])} to {rounded(late[0][i], late[1][i])}"
        for i in changed[:3]
    ]
    return f"The parameters change along the series, most of all {where}: {listing(changes)}."


def _mean_in_time(result: Result, mean: Array, changed: Array) -> Finding:
    maximum, bias = result.maximum, np.zeros(len(mean))
    bias[changed] = (maximum.theta - mean)[changed]
    i = int(np.argmax(np.abs(bias) / maximum.errors))
    message = (
        f"If each part counts by its duration, {result.model.parameters[i]} averages "
        f"{rounded(mean[i], maximum.errors[i])}, which this interval allows for."
    )
    return possible_bias(Code.CHANGE, message, bias)


def _estimate(result: Result, residuals: Residuals, rows: Array) -> _Estimate | None:
    """From these rows alone; None if they have no maximum nearby."""
    maximum = result.maximum
    try:
        part = with_gaps(residuals.part, ~rows[:, None])
        surface, u, basis = maximum.surface(result.objective.for_part(part, maximum.theta))
    except InputError:
        return None
    basis = basis * np.sqrt(result.data.n_transitions / part.n_transitions)
    coarse = result.equation.has_moving_kink
    found = newton(surface, u, basis, coarse=coarse, iterations=_ITERATIONS)
    errors = np.linalg.norm(found.basis, axis=1) * np.abs(surface.stretch(found.u))
    return (surface.outward(found.u), errors) if found.converged else None


def _between_trajectories(result: Result, residuals: Residuals) -> Finding:
    """An analysis of variance of the scores: between trajectories, over that within them."""
    run, m = residuals.run, len(result.model.parameters)
    score, weight = (a[:, m:] for a in _scores_and_weights(result, residuals))
    score, runs = score - score.mean(axis=0), int(run[-1]) + 1
    count, parts = np.bincount(run), max(2, _STRETCHES // runs)
    stretch = (
        run * parts + (np.arange(len(run)) - (count.cumsum() - count)[run]) * parts // count[run]
    )
    total, share, variance = (add_by_bin(run, a, runs) for a in (score, weight, score * score))
    scatter = add_by_bin(stretch, score - (total / count[:, None])[run], runs * parts)
    within = (scatter * scatter).reshape(runs, parts, -1).sum(axis=1) * parts / (parts - 1)
    variance = variance + 1e-12
    variance *= np.maximum(within.sum(axis=0) / variance.sum(axis=0), 1)
    expected = (variance * (1 - share)).sum(axis=0)
    ratio = (total * total).sum(axis=0) / expected
    spread = 2 * (variance * variance * (1 - share)).sum(axis=0)
    if runs >= _MANY_RUNS:
        spread = np.maximum(spread, ((within - variance) ** 2).sum(axis=0) * (parts - 1))
    dof = 2 * expected**2 / spread * (parts - 1) / parts  # Satterthwaite's rule, for both sums
    z = -special.ndtri(special.chdtrc(dof, dof * ratio).clip(1e-300, 0.5) / 2)
    i = int(z.argmax())
    name, message = result.model.parameters[i], "The trajectories share their parameters."
    threshold = float(np.sqrt((_THRESHOLD - 0.5) ** 2 + 2 * np.log(m)))
    if z[i] > threshold:
        seen = len(run) / result.data.n_transitions
        excess = (ratio[i] - 1) * expected[i] / (share[:, i] @ share[:, i])
        size = np.sqrt(excess) / seen * result.maximum.slice_errors[i]
        message = (
            f"{name} differs between the trajectories, by about {size:.2g} to either side of "
            f"{result.maximum.theta[i]:.3g}."
        )
    remedy = f'Give each its own: bl.hierarchical_model(model, data, ["{name}"]) (--vary {name}).'
    return Finding(Code.HETEROGENEITY, Effect.WIDTH, message, remedy, float(z[i]), threshold)
