"""The shortlist: the models that the search ranks highest, fitted and ranked by penalised L."""

from dataclasses import dataclass, field

import numpy as np

from bayes_langevin._types import Bins
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points, held_part
from bayes_langevin.diagnostics.bias.size import THRESHOLD, size_of
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.sandwich import quick_sandwich
from bayes_langevin.discovery.library import Choice
from bayes_langevin.discovery.moment_conditions import Assumptions
from bayes_langevin.discovery.search import CRITICAL_Z, Ranking, simpler_by_euler
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.estimation.choice import AUTO, candidates
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.likelihoods import accepting
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.findings import points_are_uncorrelated
from bayes_langevin.progress import BILLION, OverBudget, announce, budget, work_left

AS_GOOD = 2.0
"""Behind the best by less than this, a model has odds of better than 1 to 7."""

_EULER = "small-tau"  # is exact for the steps of Euler's scheme
_NEAR = 3.0  # behind the best in the search, within which a model is fitted: odds of 20 to 1
_NEAR_IF_COARSE = 4.5  # where the search knows less than the likelihood does
_MOST_RIVALS = _MOST_FAILURES = _MOST_REVISIONS = 3  # each costs a fit, which may take seconds
_QUICK_SAMPLE, _LARGE_SAMPLE = 50_000, 10**6  # numbers for the sandwich; rare bursts need many
_WIDER, _BY_CHANCE = 1.1, 0.01  # robust over plain errors: the ratio that counts, and its p-value
_FIRST_SHARE = 3  # times the budget of all the rivals, for a model that may be the only one
_IDLE_NOISE = 2.0  # standard errors, within which of 0 a measurement noise is not needed


@dataclass(frozen=True)
class RankedFit:
    """`behind` is its distance from the best in log-likelihood, after the penalty of the terms."""

    choice: Choice
    result: Result
    behind: float


@dataclass(frozen=True)
class Shortlist:
    """`ranked` has the best first. If there is a `misspecification`, such that L would reward
    false terms, it is in the order of the search. `failed` has the models that were ahead in the
    search but could not be fitted, with the reason. `dropped` are rivals that took too much work.
    `is_euler` says that the steps are taken for those of Euler's scheme.
    """

    ranked: list[RankedFit]
    misspecification: str
    failed: dict[Choice, str]
    dropped: list[Choice]
    is_euler: bool


def fit_shortlist(
    ranking: Ranking, data: Recording, likelihood: str, bins: Bins | None
) -> Shortlist:
    fitted = _Fits(ranking, data, likelihood, bins, ranking.noisy)
    leader = fitted.first_fit()
    if likelihood in (AUTO, _EULER) and (simpler := simpler_by_euler(ranking, data)):
        other = _Fits(simpler, data, _EULER, bins, ())
        if other.try_fit(simpler.best) and other.score(simpler.best) > fitted.score(leader):
            fitted, ranking, leader = other, simpler, simpler.best
    failed = {choice: str(error) for choice, error in fitted.errors.items()}
    with budget(_work_for(data), is_strict=False):
        fitted.fit_rivals(leader)
        fitted.revise(leader)
    dropped = [c for c, e in fitted.errors.items() if isinstance(e, OverBudget) and c not in failed]
    misspecification = fitted.misspecification()
    scores = {c: ranking.score(c) if misspecification else fitted.score(c) for c in fitted.fits}
    best = max(scores.values())
    ranked = [RankedFit(c, fitted.fits[c], best - score) for c, score in scores.items()]
    ranked.sort(key=lambda fit: fit.behind)
    return Shortlist(ranked, misspecification, failed, dropped, ranking.assumptions.euler)


def _work_for(data: Recording) -> float:
    """The budget of the rivals together. Those of a right model take under half of it."""
    return 1.5 * BILLION + 200_000 * data.n_transitions * data.n_variables**2


def _misspecification(result: Result, assumptions: Assumptions) -> str:
    """Why L would reward false terms, if it would. The fit is tested for it anew, since a coarse
    step alone can mislead the tests of the search."""
    if assumptions.correlated:
        residuals = residuals_of(result)
        if any(abs(residuals.correlations(r, 1).z[0]) > CRITICAL_Z for r in residuals.values.T):
            return "successive steps are correlated"
    sandwich = quick_sandwich(result, _LARGE_SAMPLE if assumptions.bursts else _QUICK_SAMPLE)
    if sandwich is not None and sandwich.exceeds(_WIDER, _BY_CHANCE).any():
        return "the robust errors exceed the plain ones"
    if not assumptions.euler and size_of(result.maximum, result.step_bias) > THRESHOLD:
        return f"the step biases the {result.likelihood.name} likelihood"
    return ""


@dataclass
class _Fits:
    """The fits that have been tried. Every model reads the `noisy` variables with noise."""

    ranking: Ranking
    data: Recording
    likelihood: str
    bins: Bins | None
    noisy: tuple[int, ...]
    fits: dict[Choice, Result] = field(default_factory=dict)
    errors: dict[Choice, FitError | InputError] = field(default_factory=dict)

    def has_tried(self, choice: Choice) -> bool:
        return choice in self.fits or choice in self.errors

    def _model(self, choice: Choice) -> Specification:
        return self.ranking.library.specification(choice, self.noisy)

    def _able(self, choice: Choice) -> list[Likelihood]:
        return list(accepting(self._model(choice).equation, self.data))

    def _likelihood_for(self, choice: Choice) -> str:
        """One whose values compare with those of the first fit: all assume a fine step, or none."""
        if self.likelihood != AUTO or not self.fits:
            return self.likelihood
        first = next(iter(self.fits.values())).likelihood
        alike = (a for a in self._able(choice) if a.assumes_small_step == first.assumes_small_step)
        return next(alike, first).name

    def try_fit(self, choice: Choice) -> bool:
        announce(f"Fitting {self.ranking.library.describe(choice)}")
        allowed = work_left() / 2  # so that a costly rival starves no other
        if not self.fits and self.likelihood == AUTO:
            allowed = _FIRST_SHARE * _work_for(self.data)
        try:
            with budget(allowed):
                model, likelihood = self._model(choice), self._likelihood_for(choice)
                self.fits[choice] = fit_quietly(model, self.data, likelihood, self.bins)
        except (FitError, InputError) as error:
            self.errors[choice] = error
        return choice in self.fits

    def first_fit(self) -> Choice:
        """The best choice that can be fitted. It settles the likelihood and the sensor."""
        best = self.ranking.best
        if self.noisy and self._needs_its_noise(best):
            return best
        self.noisy, self.fits, self.errors = (), {}, {}
        candidates(
            self._model(best), self.data, self.likelihood, self.bins
        )  # which refuses by name
        if self.try_fit(best):
            return best
        if self.likelihood == AUTO and points_are_uncorrelated(self.data):
            self.likelihood, self.errors = _EULER, {}  # the only one that does not refuse those
        others = list(self.ranking.rivals(_MOST_FAILURES))[:_MOST_FAILURES]
        for choice in dict.fromkeys([best, *others, self._with_plainest_diffusion(best)]):
            if not self.has_tried(choice) and self.try_fit(choice):
                return choice
        error = self.errors[best]
        terms = self.ranking.library.describe(best)
        raise type(error)(f"The search found {terms}, which cannot be fitted. {error}") from error

    def _needs_its_noise(self, choice: Choice) -> bool:
        if not self.try_fit(choice):
            return False
        result = self.fits[choice]
        names = list(result.equation.noise_parameters)
        return bool((result.estimates[names] > _IDLE_NOISE * result.std_errors[names]).any())

    def _with_plainest_diffusion(self, choice: Choice) -> Choice:
        entries = self.ranking.library.entries
        return tuple(
            subset if entry.is_drift else (0,) * (entry.is_diagonal and bool(subset))
            for entry, subset in zip(entries, choice, strict=True)
        )

    def fit_rivals(self, leader: Choice) -> None:
        """Those near the best. If none is, one to compare with, by the same likelihood if any."""
        gaps = self.ranking.rivals(_MOST_RIVALS)
        untried = [choice for choice in gaps if not self.has_tried(choice)]
        own, library = self.fits[leader].likelihood, self.ranking.library
        if own.is_costly and library.has_a_wall(leader):
            # A diffusion that nearly vanishes next to the data needs a grid ten times as costly.
            untried = [c for c in untried if library.has_a_wall(c) or gaps[c] < AS_GOOD]
        limit = _NEAR_IF_COARSE if self.ranking.is_coarse else _NEAR
        for choice in untried[:_MOST_RIVALS]:
            if gaps[choice] < limit:
                self.try_fit(choice)
        spare = (c for c in untried[: 2 * _MOST_RIVALS] if not self.has_tried(c))
        for choice in sorted(spare, key=lambda c: own not in self._able(c))[:_MOST_FAILURES]:
            if len(self.fits) == 1:
                self.try_fit(choice)

    def score(self, choice: Choice) -> float:
        """Penalised L, without the readings after gaps, which only a filter predicts."""
        result = self.fits[choice]
        value, terms = result.maximum.value, result.objective.terms_by_reading(result.maximum.theta)
        if terms is not None:
            whole = counting_partial_points(held_part(result.data, len(result.data)), False)
            value -= np.nansum(np.delete(terms, whole.transition_rows() + 1, axis=0))
        return value - self.ranking.penalty(choice)

    def misspecification(self) -> str:
        """Why the likelihood would reward false terms, or "" if it would not."""
        result = self.fits[max(self.fits, key=self.score)]
        return result.once(
            "false terms", lambda: _misspecification(result, self.ranking.assumptions)
        )

    def revise(self, leader: Choice) -> None:
        for _ in range(_MOST_REVISIONS):
            if self.misspecification():
                break
            if not (untried := [c for c in self._revisions(leader) if not self.has_tried(c)]):
                break
            for choice in untried:
                self.try_fit(choice)

    def _revisions(self, leader: Choice) -> list[Choice]:
        """Two more to try: the leader with all changes that raised its score; the best, pruned."""
        merged = list(leader)
        for choice in sorted(self.fits, key=self.score):
            if self.score(choice) > self.score(leader):
                merged = [
                    c if c != a else m for c, a, m in zip(choice, leader, merged, strict=True)
                ]
        return list(dict.fromkeys([tuple(merged), self._pruned(max(self.fits, key=self.score))]))

    def _pruned(self, choice: Choice) -> Choice:
        """Backward elimination by Wald statistics, while a term gains less than its penalty."""
        library, result = self.ranking.library, self.fits[choice]
        unit = result.maximum.basis / result.maximum.errors[:, None]
        z, correlation = result.maximum.theta / result.maximum.errors, unit @ unit.T
        while True:
            options = []
            for number, (entry, subset) in enumerate(zip(library.entries, choice, strict=True)):
                for k in set(subset) - entry.required_by(subset):
                    rest = tuple(other for other in subset if other != k)
                    i = result.model.index(library.parameter(number, k))
                    saved = library.penalty(number, subset) - library.penalty(number, rest)
                    if rest or not entry.is_diagonal:
                        smaller = (*choice[:number], rest, *choice[number + 1 :])
                        loss = z[i] ** 2 / max(2 * correlation[i, i], np.finfo(float).eps)
                        options.append((saved - loss, smaller, i))
            if not options or max(options)[0] <= 0:
                return choice
            _, choice, i = max(options)
            slopes = correlation[i] / correlation[i, i]
            z, correlation = z - slopes * z[i], correlation - np.outer(slopes, correlation[i])
