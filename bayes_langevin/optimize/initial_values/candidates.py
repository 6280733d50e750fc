"""The maxima of the approximate likelihood, which are the initial values for Newton's method.

A scan gives parameter vectors, Fisher scoring improves each, and the distinct ends are ranked.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.model.equation import Equation
from bayes_langevin.optimize.initial_values.approximation import Approximation, Estimate, nudged
from bayes_langevin.optimize.initial_values.domain import outside_domain
from bayes_langevin.optimize.initial_values.periodogram_peaks import PeriodogramPeak
from bayes_langevin.optimize.initial_values.scan import scan, starts_at_peaks
from bayes_langevin.optimize.scoring import Linearisation

# Penalties in L that choose among equivalent maxima, and are too small to overrule the data.
_NEGATIVE = 0.05
_LARGE = 0.01  # for each factor of e

_WORTH_A_RUN = 10.0  # in L below the best: a rival's depth, and the error of the approximation
_SAME_CURVES = 0.5  # standard errors between two estimates of one maximum
_MIRRORED = 2  # estimates that ran off toward infinity, and are tried with the other sign
_SPARE_STARTS = 3  # of the scan's, tried as they are if every run has failed


def best_start(
    equation: Equation, data: Recording, rows: Rows, lower: Array, upper: Array
) -> Array:
    """The approximate small-τ estimate within the bounds."""
    return approximate_maxima(Approximation.of(equation, data, rows, lower, upper))[0].theta


def approximate_maxima(fit: Approximation) -> list[Estimate]:
    """The highest, and then the others that come near it in height."""
    candidates = _candidates(fit)
    estimates = _ranked(fit, [fit.fisher_scoring(theta) for theta in candidates])
    runaways = [estimate for estimate in estimates if not estimate.converged][:_MIRRORED]
    estimates += [fit.fisher_scoring(theta) for e in runaways for theta in mirrored(fit, e.theta)]
    best = _ranked(fit, estimates)[0].theta
    for omega in fit.frequencies:
        nearby = fit.periodic.at_next_maxima(best, omega, fit.lower, fit.upper)
        estimates += [fit.fisher_scoring(theta) for theta in fit.solve_linear(nearby).valid()]
    return _ranked(fit, estimates)


def spare_starts(fit: Approximation, failed: list[Array]) -> Iterator[Array]:
    """Further initial values, for when Newton's method has failed from or at these points."""
    if fit.roles.nonlinear:
        for theta in failed:
            yield from mirrored(fit, theta)
        yield from _candidates(fit)[:_SPARE_STARTS]


def mirrored(fit: Approximation, theta: Array) -> Array:
    """The best change of one sign, if any: k*(m - x) runs out to m = -∞ and comes back from +∞."""
    signs = 1 - 2 * np.eye(len(theta))[fit.roles.nonlinear]
    trials = (theta * signs).clip(fit.lower, fit.upper)
    return fit.solve_linear(trials[(trials != theta).any(axis=1)]).valid()[:1]


def given_starts(fit: Approximation, given: Mapping[int, float]) -> list[Array]:
    """The user's values with the best of the others, as they are and after scoring."""
    lower, upper = fit.lower.copy(), fit.upper.copy()
    lower[list(given)] = upper[list(given)] = list(given.values())
    theta = approximate_maxima(replace(fit, lower=lower, upper=upper))[0].theta
    # A period has to be right to a part of a cycle over the whole series, which a guess is not.
    moved = theta
    for omega in fit.frequencies:
        if omega.parameter in given:
            moved = np.vstack([starts_at_peaks(fit, moved, omega, None), moved])[0]
    return [theta, fit.fisher_scoring(moved).theta]


def start_at_missed_peak(
    fit: Approximation, theta: Array, peaks: list[PeriodogramPeak]
) -> list[Array]:
    """A start with one of the waves moved to a peak in the residuals' periodogram, if any can."""
    trials = [x for omega in fit.frequencies for x in starts_at_peaks(fit, theta, omega, peaks)[:1]]
    lowest = fit.value(theta[None])[0] - _WORTH_A_RUN
    estimates = [fit.fisher_scoring(x) for x in trials if fit.value(x[None])[0] > lowest]
    return [estimate.theta for estimate in _ranked(fit, estimates)[:1]]


def _candidates(fit: Approximation) -> Array:
    """Valid parameter vectors, the best first."""
    first = _first_guess(fit)
    with np.errstate(invalid="ignore"):  # -inf less -inf, between invalid candidates
        found = scan(fit, first) if fit.roles.nonlinear else [first]
    tried = fit.solve_linear(np.unique(found, axis=0))
    if not len(valid := tried.valid()):
        # Least squares gives nothing where a formula is undefined, so 1 stands in for its result.
        solved = tried.theta[:_SPARE_STARTS]
        plain = np.where(np.isfinite(solved) & (solved != 0), solved, 1.0).clip(
            fit.lower, fit.upper
        )
        trials = np.vstack([plain, np.ones(len(first)).clip(fit.lower, fit.upper)])
        raise outside_domain(fit.equation, fit.data, nudged(trials))
    return valid


def _ranked(fit: Approximation, estimates: list[Estimate]) -> list[Estimate]:
    """The highest first, without the hopeless ones and without repeats of the same curves."""
    if len(estimates) < 2:
        return estimates
    estimates = sorted(estimates, key=lambda e: _penalty(fit, e.theta) - e.value)
    # A row that stands for many transitions magnifies the noise in the approximate L.
    lowest = estimates[0].value - _WORTH_A_RUN * fit.rows.count.min()
    kept: list[tuple[Estimate, Linearisation]] = []
    for estimate in estimates:
        if estimate.value >= lowest:
            local = Linearisation.at(fit.equation, fit.rows, estimate.theta)
            alike = [
                k
                for k, known in kept
                if known.distance(local.drift, local.diffusion) < _SAME_CURVES
            ]
            if not alike or (estimate.converged and not any(known.converged for known in alike)):
                kept.append((estimate, local))
    return [estimate for estimate, _ in kept]


def _first_guess(fit: Approximation) -> Array:
    """1 for each nonlinear parameter and 0 for the rest, or else a value within the bounds."""
    lower, upper = fit.lower, fit.upper
    plain = np.isin(range(len(lower)), fit.roles.nonlinear).astype(float)
    with np.errstate(invalid="ignore"):
        inner = np.where(np.isfinite(upper - lower), (lower + upper) / 2, plain.clip(lower, upper))
    return np.where((lower <= plain) & (plain <= upper), plain, inner)


def _penalty(fit: Approximation, theta: Array) -> float:
    large = np.log1p(np.abs(theta[fit.roles.nonlinear])).sum()
    return _NEGATIVE * fit.negatives(theta[None])[0] + _LARGE * large
