"""Starting points from the data alone, whatever the units.

Parameters that enter linearly follow from least squares (`linear`), and the others are scanned
(`scan`). The best candidates are then improved by Fisher scoring (`rough`).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.model.equation import Equation
from bayes_langevin.optimize.initial_values.approximation import RoughFit, RoughPeak, nudged
from bayes_langevin.optimize.initial_values.domain import outside_domain
from bayes_langevin.optimize.initial_values.periodogram_peaks import Rhythm
from bayes_langevin.optimize.initial_values.scan import scan, tuned_starts
from bayes_langevin.optimize.scoring import Linearisation

# Prices in L that choose among equivalent peaks, and are too small to overrule the data.
_NEGATIVE = 0.05
_LARGE = 0.01  # for each factor of e

_WORTH_A_CLIMB = 10.0  # in L below the best: a rival's depth, and the error of the rough L
_SAME_CURVES = 0.5  # standard errors between two rough fits of one peak
_MIRRORED = 2  # ridges that are followed through infinity
_SPARE_STARTS = 3


def best_start(
    equation: Equation, data: Recording, rows: Rows, lower: Array, upper: Array
) -> Array:
    """The rough small-τ estimate within the bounds."""
    return rough_peaks(RoughFit.of(equation, data, rows, lower, upper))[0].theta


def rough_peaks(fit: RoughFit) -> list[RoughPeak]:
    """The rough estimate, and then the other peaks that come near it in height."""
    candidates = _candidates(fit)
    peaks = _ranked(fit, [fit.improve(theta) for theta in candidates])
    runaways = [peak for peak in peaks if not peak.settled][:_MIRRORED]
    peaks += [fit.improve(theta) for peak in runaways for theta in mirrored(fit, peak.theta)]
    best = _ranked(fit, peaks)[0].theta
    for dial in fit.dials:
        beside = fit.tuner.beside(best, dial, fit.lower, fit.upper)
        peaks += [fit.improve(theta) for theta in fit.complete(beside).valid()]
    return _ranked(fit, peaks)


def spare_starts(fit: RoughFit, failed: list[Array]) -> Iterator[Array]:
    """For when the climbs from the rough peaks have failed, and ended at these points."""
    if fit.roles.scanned:
        for theta in failed:
            yield from mirrored(fit, theta)
        yield from _candidates(fit)[:_SPARE_STARTS]


def mirrored(fit: RoughFit, theta: Array) -> Array:
    """The best change of one sign, if any: k*(m - x) runs out to m = -∞ and comes back from +∞."""
    signs = 1 - 2 * np.eye(len(theta))[fit.roles.scanned]
    trials = (theta * signs).clip(fit.lower, fit.upper)
    return fit.complete(trials[(trials != theta).any(axis=1)]).valid()[:1]


def given_starts(fit: RoughFit, given: Mapping[int, float]) -> list[Array]:
    """The user's values with the best of the others, as they are and after scoring."""
    lower, upper = fit.lower.copy(), fit.upper.copy()
    lower[list(given)] = upper[list(given)] = list(given.values())
    theta = rough_peaks(replace(fit, lower=lower, upper=upper))[0].theta
    # A period has to be right to a fraction of a turn over the whole series, which a guess is not.
    tuned = theta
    for dial in fit.dials:
        if dial.parameter in given:
            tuned = np.vstack([tuned_starts(fit, tuned, dial, None), tuned])[0]
    return [theta, fit.improve(tuned).theta]


def retuned(fit: RoughFit, theta: Array, rhythms: list[Rhythm]) -> list[Array]:
    """A start with one of the waves moved to a rhythm that the fit has left over, if any can be."""
    trials = [start for dial in fit.dials for start in tuned_starts(fit, theta, dial, rhythms)[:1]]
    lowest = fit.score(theta[None])[0] - _WORTH_A_CLIMB
    peaks = [fit.improve(start) for start in trials if fit.score(start[None])[0] > lowest]
    return [peak.theta for peak in _ranked(fit, peaks)[:1]]


def _candidates(fit: RoughFit) -> Array:
    """Valid parameter vectors, the best first."""
    first = _first_guess(fit)
    with np.errstate(invalid="ignore"):  # -inf less -inf, between invalid candidates
        found = scan(fit, first) if fit.roles.scanned else [first]
    tried = fit.complete(np.unique(found, axis=0))
    if not len(valid := tried.valid()):
        # Least squares gives nothing where a formula is undefined, so 1 stands in for its result.
        solved = tried.theta[:_SPARE_STARTS]
        plain = np.where(np.isfinite(solved) & (solved != 0), solved, 1.0).clip(
            fit.lower, fit.upper
        )
        trials = np.vstack([plain, np.ones(len(first)).clip(fit.lower, fit.upper)])
        raise outside_domain(fit.equation, fit.data, nudged(trials))
    return valid


def _ranked(fit: RoughFit, peaks: list[RoughPeak]) -> list[RoughPeak]:
    """The highest first, without the hopeless ones and without repeats of the same curves."""
    if len(peaks) < 2:
        return peaks
    peaks = sorted(peaks, key=lambda peak: _oddity(fit, peak.theta) - peak.score)
    # A row that stands for many transitions magnifies the noise in the rough L.
    lowest = peaks[0].score - _WORTH_A_CLIMB * fit.rows.count.min()
    kept: list[tuple[RoughPeak, Linearisation]] = []
    for peak in peaks:
        if peak.score >= lowest:
            local = Linearisation.at(fit.equation, fit.rows, peak.theta)
            alike = [
                k
                for k, known in kept
                if known.distance(local.drift, local.diffusion) < _SAME_CURVES
            ]
            if not alike or (peak.settled and not any(known.settled for known in alike)):
                kept.append((peak, local))
    return [peak for peak, _ in kept]


def _first_guess(fit: RoughFit) -> Array:
    """1 for each scanned parameter and 0 for the rest, or else a value within the bounds."""
    lower, upper = fit.lower, fit.upper
    plain = np.isin(range(len(lower)), fit.roles.scanned).astype(float)
    with np.errstate(invalid="ignore"):
        inner = np.where(np.isfinite(upper - lower), (lower + upper) / 2, plain.clip(lower, upper))
    return np.where((lower <= plain) & (plain <= upper), plain, inner)


def _oddity(fit: RoughFit, theta: Array) -> float:
    large = np.log1p(np.abs(theta[fit.roles.scanned])).sum()
    return _NEGATIVE * fit.negatives(theta[None])[0] + _LARGE * large
