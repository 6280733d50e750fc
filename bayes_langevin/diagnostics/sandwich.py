"""The sandwich estimate of the errors, and whether the plain errors disagree with it.

An estimate misses the truth by the sum of the scores of all parts of the series. Long stretches, or
whole trajectories, are as good as independent whatever the noise, so the sum of their squared
scores is its variance. That mends the width of an interval, and never a bias. The penalty of smooth
curves adds its prior's variance to that of the data, as it does in the plain errors.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.tails import step_tails
from bayes_langevin.diagnostics.bias.size import NEGLIGIBLE, size_of
from bayes_langevin.diagnostics.faint_diffusion import faint_diffusion_of
from bayes_langevin.diagnostics.result import SANDWICH, Result
from bayes_langevin.diagnostics.scores import Segments, grouped, segment_scores
from bayes_langevin.diagnostics.short_record import short_record_of
from bayes_langevin.errors import InputError
from bayes_langevin.model.specification import Specification

STRETCHES = 30
"""Fewer would widen the intervals by Student's t; more would cut through the bursts of noise."""

TOO_SMALL = 1.1
"""Errors too small by this factor make a 95% interval hold 92.5% of the time."""

CLEARLY = 1.4
"""Errors too small by this factor make a 95% interval hold 84% of the time."""

FEWEST = 120
"""Transitions: they make the fewest stretches, at their shortest."""

_FALSE_ALARMS = 0.01  # each only replaces an interval that holds by a slightly wider one
_FALSE_WARNINGS = 1e-6  # the nominal chance of a false warning; short segments make it optimistic
_SHORTEST = 15  # transitions in a stretch
_FEWEST_RUNS = 6  # with fewer, Student's t would widen a 95% interval by more than a third
_MOST_LEVERAGE = 0.9  # a stretch that alone sets a parameter leaves no residual to scale up
_FINER = (1, 4, 16)  # segments that are joined for the tests on shorter scales
_SCORE_KURTOSIS = 12  # the excess kurtosis of r² - 1, the score of D2 in one Gaussian step
_ON_A_BOUND = 0.1  # standard errors
_KNOWN = 1e9  # degrees of freedom of an error that is not estimated from the scatter
_MISSED = 1.35  # in a squared error, by which a sample may fall short of the whole series


@dataclass(frozen=True)
class Sandwich:
    """In units of the plain standard errors, by parameter.

    rootᵀ·root is the robust covariance, and `dof` are the degrees of freedom of each
    error. `source` names the parts, as in "30 stretches".
    `surprise` is the ratio at whichever scale makes it least likely under the model, and `chance`
    how likely that is, with the number of scales and parameters allowed for.
    """

    root: Array
    dof: Array
    source: str
    surprise: Array
    chance: Array

    @property
    def ratio(self) -> Array:
        return np.linalg.norm(self.root, axis=0)

    def widening(self, level: float) -> Array:
        """The width of a robust interval over that of a plain one, with Student's t."""
        quantile = (1 + level) / 2
        return self.ratio * special.stdtrit(self.dof, quantile) / special.ndtri(quantile)

    def exceeds(self, ratio: float, chance: float) -> Array:
        """The parameters whose plain errors are too small by this ratio, beyond this chance."""
        return (self.surprise > ratio) & (self.chance < chance)

    def is_wider(self) -> Array:
        return self.exceeds(TOO_SMALL, _FALSE_ALARMS)

    def is_clearly_wider(self) -> Array:
        return self.exceeds(CLEARLY, _FALSE_WARNINGS)


def fewest(model: Specification) -> int:
    """The transitions that a sandwich needs."""
    return max(FEWEST, _SHORTEST * (len(model.parameters) + 2))


def sample_size(model: Specification, data: Recording, work: float) -> int:
    """The points that `quick_sandwich` looks at."""
    return max(int(work / len(model.parameters) / data.n_variables), FEWEST + fewest(model))


def sandwich_of(result: Result) -> Sandwich:
    """From every transition. With too few, a robust interval may still have a short record, a
    faint diffusion or the step to allow for, and the model's own errors then stand in."""
    if (objection := too_little_data(result)) is None:
        return result.once(SANDWICH, lambda: _sandwich(result, result.data))
    is_biased = size_of(result.maximum, result.step_bias) > NEGLIGIBLE
    if not (is_biased or short_record_of(result) or faint_diffusion_of(result)):
        raise InputError(objection)
    basis, ones = result.maximum.surface()[2], np.ones(len(result.maximum.theta))
    return Sandwich(basis.T / np.linalg.norm(basis, axis=1), _KNOWN * ones, "the model", ones, ones)


def too_little_data(result: Result) -> str | None:
    if (n := result.data.n_transitions) >= fewest(result.model):
        return None
    return (
        f"Too little data for robust errors: they need {fewest(result.model):,} transitions, and "
        f'the series has {n:,}. Give a longer series, or use kind="profile", which assumes '
        "Gaussian noise."
    )


def quick_sandwich(result: Result, work: float) -> Sandwich | None:
    """For a first look, from about `work` numbers, or None if there is too little data.

    A longer series is represented by a sample, unless that would miss rare jumps that matter.
    """
    data, needed = result.data, fewest(result.model)
    if data.n_transitions < needed:
        return None
    at_most = sample_size(result.model, data, work)
    if len(data) > at_most and (sample := held_part(data, at_most)).n_transitions >= needed:
        # The squared error of a diffusion is in proportion to the kurtosis less 1.
        whole, part = (step_tails(series).kurtosis - 1 for series in (data, sample))
        if result.equation.jumps or (whole < _MISSED * part).all():
            return _sandwich(result, sample)
        if (sampled := _sandwich(result, sample)).is_clearly_wider().any():
            return sampled
    return sandwich_of(result)


def _sandwich(result: Result, data: Recording) -> Sandwich:
    maximum, segments = result.maximum, segment_scores(result, data)
    share = data.n_transitions / maximum.objective.data.n_transitions
    splines, profiles = result.equation.splines, maximum.basis @ maximum.basis.T / maximum.errors
    prior = splines.root @ profiles if splines else profiles[:0]
    of_data = np.maximum(1 - (prior * prior).sum(axis=0), 1 - _MOST_LEVERAGE)
    if splines:
        prior[len(prior) // 2 :] *= np.sqrt(splines.dispersion)
    total = np.maximum(segments.information.sum(axis=0) / of_data, share) if share < 1 else 1.0
    if (
        share == 1
    ):  # an estimate that rests on a bound leaves a score that all segments have in common
        common = _weights(segments) * segments.score.sum(axis=0)
        segments = replace(segments, score=segments.score - common)
    room = np.minimum(maximum.theta - maximum.lower, maximum.upper - maximum.theta)
    on_bound = room < _ON_A_BOUND * maximum.errors
    # The error of a variance at 0 is not that of a parabola, with which its scores could agree.
    segments = replace(segments, score=np.where(on_bound & maximum.near_zero, 0.0, segments.score))
    cluster, source = _clusters(segments, round(maximum.effective_parameters))

    order = np.arange(len(cluster))
    scales = [grouped(segments, cluster * len(order) + order // size) for size in _FINER]
    scales.append(grouped(segments, cluster))
    ratios, chances = [], []
    for scale in scales:
        score, dof = _corrected(scale, share * of_data)
        variance = (score * score).sum(axis=0) / total + (prior * prior).sum(axis=0)
        null_dof = dof / (1 + _SCORE_KURTOSIS / 2 / scale.count.mean())
        ratios.append(np.sqrt(variance))
        chances.append(special.chdtrc(null_dof, null_dof * variance))
    rarest, m = np.argmin(chances, axis=0), len(maximum.theta)
    chance = np.minimum(np.min(chances, axis=0) * len(scales) * m, 1)

    # On a bound the slope of L may vanish, as for a noise of 0, and say nothing of the spread.
    lacking = np.where(on_bound, max(variance.max(), 1) - variance, 0)
    parts = [score / np.sqrt(total), prior, np.diag(np.sqrt(lacking))]
    root, dof = np.linalg.qr(np.vstack(parts), mode="r"), dof / of_data**2
    return Sandwich(root, dof, source, np.array(ratios)[rarest, np.arange(m)], chance)


def _clusters(segments: Segments, m: int) -> tuple[Array, str]:
    """Which segments belong together: whole trajectories if there are enough, else stretches."""
    sizes = np.bincount(segments.run, segments.count)
    if sizes.sum() ** 2 / (sizes @ sizes) >= max(_FEWEST_RUNS, m + 2) - 0.5:
        return segments.run, "whole trajectories"
    n = segments.count.sum()
    stretches = int(min(max(STRETCHES, 3 * m), n // _SHORTEST))  # m² entries need more than m
    before = np.cumsum(segments.count) - segments.count
    return (before * stretches // n).astype(int), f"{stretches} stretches"


def _corrected(clusters: Segments, share: Array) -> tuple[Array, Array]:
    """The scores, corrected for a small sample, and the degrees of freedom of their squares.

    The fit absorbs a share h of the variance of a score, where h is that cluster's share of the
    information (Bell and McCaffrey's correction). Uneven shares leave fewer degrees of freedom
    (Satterthwaite's rule). `share` is how much of the information these clusters hold in all.
    """
    weight = _weights(clusters)
    leverage = np.minimum(share * weight, _MOST_LEVERAGE)
    dof = np.maximum(1 / (weight * weight).sum(axis=0) - share, 1)
    return clusters.score / np.sqrt(1 - leverage), dof


def _weights(segments: Segments) -> Array:
    """Shares of the information. A curved profile path can make a segment's seem negative."""
    information = np.maximum(segments.information, np.finfo(float).tiny)
    return information / information.sum(axis=0)
