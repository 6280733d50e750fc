"""The search for terms, by iterated GMM: the pilot estimate is iterated on a sample of the series,
and a pass over all of it then ranks the subsets."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.discovery.library import Choice, Entry, Library, Subset
from bayes_langevin.discovery.moment_conditions import (
    Assumptions,
    Conditions,
    Pilot,
    ResidualSums,
    Sums,
    sums_of,
)
from bayes_langevin.discovery.subsets import Regression, ranked_subsets
from bayes_langevin.errors import InputError
from bayes_langevin.progress import announce

SAMPLE = 20_000
"""Points on which the pilot is improved. They give the weights to a few percent."""

CRITICAL_Z = 3.5
"""For autocorrelation or bursts: the z-score that chance exceeds in one series of 2,000."""

_COARSE = 0.05  # standard deviations of a step: with larger corrections the step counts as coarse
_ROUNDS = 12  # each at least halves the error of the pilot, unless the step is beyond all use
_PASSES = 3  # over a series that is longer than the sample, where each is costly
_SETTLED = 0.3  # standard errors by which the pilot may still move
_LOWEST = 0.05  # the quantile of D2 below which a step gets no more weight
_INHERITED = 0.7  # a variable that owes more of its variance to the drift has no noise of its own
_PAIRED = 0.6  # of the steps must follow another, or the trajectories are too short for lags
_EXACT = 1e-7  # of a step: a smaller residual is round-off
_LEAST_SHARE = 0.1  # of the variance of a step, which is left when measurement noise is taken off

# The most that a term gains which only makes up for Euler's scheme: a multiple of `Sums.change`,
# plus what noise may add.
_ARTEFACT, _BY_CHANCE = 2.0, 10.0


@dataclass(frozen=True)
class Ranking:
    """For each entry, the subsets that were tried, with their misfit plus penalty, best first.

    `noisy` are the numbers of the variables whose steps show measurement noise. The step
    `is_coarse` if its corrections are large, so that a likelihood knows more than these sums.
    `change` is that of `Sums`.
    """

    library: Library
    regressions: tuple[Regression, ...]
    subsets: tuple[dict[Subset, float], ...]
    assumptions: Assumptions
    noisy: tuple[int, ...]
    is_coarse: bool
    change: float

    @property
    def best(self) -> Choice:
        return tuple(next(iter(subsets)) for subsets in self.subsets)

    def penalty(self, choice: Choice) -> float:
        return sum(self.library.penalty(number, subset) for number, subset in enumerate(choice))

    def score(self, choice: Choice) -> float:
        """On the scale of a log-likelihood, less the penalty of the terms."""
        pairs = zip(self.regressions, choice, strict=True)
        return -sum(float(fit.misfits([subset])[0]) for fit, subset in pairs) - self.penalty(choice)

    def rivals(self, each: int) -> dict[Choice, float]:
        """Choices that differ from the best in one entry, with how far behind, nearest first."""
        best, found = self.best, {}
        for number, subsets in enumerate(self.subsets):
            for subset in list(subsets)[1 : each + 1]:
                choice = (*best[:number], subset, *best[number + 1 :])
                found[choice] = subsets[subset] - subsets[best[number]]
        return dict(sorted(found.items(), key=lambda item: item[1]))


@dataclass(frozen=True)
class _Round:
    """The outcome of one pass, and the pilot for the next, which has `moved` by so many errors."""

    ranking: Ranking
    sums: Sums
    pilot: Pilot
    moved: float


def search(library: Library, data: Recording, *, euler: bool = False) -> Ranking:
    """For a process that runs in continuous time, or else for the steps of Euler's scheme."""
    announce("Searching for terms")
    sample, assumptions = held_part(data, SAMPLE), Assumptions(euler=euler)
    steps = sample.transitions()
    rounds = _Rounds(library, library.table(steps.x.T, steps.drive), steps)
    last = rounds.settled(sample, rounds.first_pilot(sample, assumptions), assumptions)
    share = data.n_transitions / sample.n_transitions
    for _ in range(2):  # a better pilot may show what a poor one hid
        if (needed := _needed(last)) != last.ranking.assumptions:
            last = rounds.settled(sample, last.pilot, needed)
    if sample is data:
        return last.ranking
    assumptions = _needed(last)
    if _size_of_corrections(last.sums) * np.sqrt(share) < 1:
        assumptions = replace(assumptions, coarse=False)
    for _ in range(_PASSES):
        last = rounds.one(data, last.pilot, assumptions, last.ranking.best)
        # A wrong drift adds its square to the scatter, which matters from N^(1/4) errors on.
        needed = replace(_needed(last), coarse=assumptions.coarse)
        if last.moved**4 < data.n_transitions and needed == assumptions:
            break
        assumptions = needed
    return last.ranking


def simpler_by_euler(ranking: Ranking, data: Recording) -> Ranking | None:
    """The search for steps of Euler's scheme, if it needs plainer terms and explains as much.

    A simulation without substeps lacks what the drift does within a step. Taken as continuous,
    it needs small further terms to undo that.
    """
    best = ranking.best
    losses = [
        loss
        for fit, subset in zip(ranking.regressions, best, strict=True)
        for loss in fit.losses(subset).values()
    ]
    if min(losses, default=np.inf) > _ARTEFACT * ranking.change + _BY_CHANCE:
        return None
    other = search(ranking.library, data, euler=True)
    is_simpler = other.penalty(other.best) < ranking.penalty(best)
    is_better = other.score(other.best) > ranking.score(best) and not other.assumptions.correlated
    return other if is_simpler and is_better else None


def _size_of_corrections(sums: Sums) -> float:
    """The most standard errors by which they could move any coefficient."""
    return float(np.sqrt(max(entry.correction for entry in sums.entries)))


def _needed(last: _Round) -> Assumptions:
    """Those of the last round, and any more that its residuals call for."""
    scatter, old = last.sums.scatter, last.ranking.assumptions
    has_lags = scatter.pairs > _PAIRED * scatter.n
    correlated = bool(has_lags and (np.abs(scatter.autocorrelation_z) > CRITICAL_Z).any())
    bursts = bool((scatter.bursts_z > CRITICAL_Z).any())
    return replace(old, correlated=old.correlated or correlated, bursts=old.bursts or bursts)


@dataclass(frozen=True)
class _Rounds:
    """`table` has the values of all terms at the `steps` of the sample."""

    library: Library
    table: Array
    steps: Transitions

    @property
    def tau(self) -> float:
        return float(self.steps.tau.mean())

    def first_pilot(self, sample: Recording, assumptions: Assumptions) -> Pilot:
        """With every term in the drift, so that none is missed for want of another."""
        library, steps = self.library, self.steps
        spread = np.sqrt((steps.dx**2).mean(axis=0))
        spread = np.where(spread > 0, spread, 1.0)
        weights = np.zeros((len(library.entries), len(library.terms)))
        blank = Pilot(library, weights, spread, spread**2 / (2 * self.tau), 0 * spread)
        regressions = _regressions(sums_of(sample, blank, assumptions), blank, assumptions)
        weights = weights.copy()
        for i in range(len(library.variables)):
            rows = library.rows[i]
            weights[i, rows] = regressions[i].coefficients(tuple(range(len(rows))))
        return replace(blank, weights=weights)

    def settled(self, sample: Recording, pilot: Pilot, assumptions: Assumptions) -> _Round:
        """With the corrections for a coarse step, unless they lead nowhere."""
        plain = replace(assumptions, coarse=False)
        first = last = self.one(sample, pilot, plain, ((),) * len(self.library.entries))
        for trial in dict.fromkeys([replace(assumptions, coarse=not assumptions.euler), plain]):
            last, seen = first, [first.ranking.best]
            for _ in range(_ROUNDS):
                try:
                    with np.errstate(all="raise", under="ignore"):
                        last = self.one(sample, last.pilot, trial, last.ranking.best)
                except (FloatingPointError, np.linalg.LinAlgError):
                    break
                # Two choices that are about as good may take turns for ever.
                is_cycle = last.ranking.best in seen[1:-1] and last.ranking.best != seen[-1]
                if last.moved < _SETTLED or is_cycle:
                    return last
                seen.append(last.ranking.best)
        return last

    def one(self, data: Recording, pilot: Pilot, assumptions: Assumptions, hint: Choice) -> _Round:
        library, sums = self.library, sums_of(data, pilot, assumptions)
        scatter = sums.scatter
        if (exact := 2 * self.tau * scatter.raw / scatter.n <= (_EXACT * pilot.spread) ** 2).any():
            raise InputError(
                f"The steps of {data.names[exact.argmax()]} have no noise, so there is no "
                "diffusion to estimate. Check that it is measured, and not a time or a counter."
            )
        regressions = _regressions(sums, pilot, assumptions)
        is_noiseless = scatter.inherited > _INHERITED * scatter.raw
        is_noiseless |= [not len(library.rows[number]) for number in library.diagonal]
        subsets, weights, moved = [], np.zeros(pilot.weights.shape), 0.0
        for number, (entry, fit) in enumerate(zip(library.entries, regressions, strict=True)):
            ranked: dict[Subset, float] = {(): 0.0}
            rows = library.rows[number]
            if entry.is_drift or is_noiseless.all() or not is_noiseless[list(entry.place)].any():
                ranked = ranked_subsets(library, number, fit, hint[number])
            if entry.is_diagonal and len(ranked) > 1:
                ranked = _positive(ranked, self.table[rows])
            weights[number, rows] = fit.coefficients(next(iter(ranked)))
            change = fit.design @ (weights[number, rows] - pilot.weights[number, rows])
            moved = max(moved, float(np.linalg.norm(change)))
            subsets.append(ranked)
        noisy = tuple(np.flatnonzero(scatter.autocorrelation_z < -CRITICAL_Z).tolist())
        is_coarse = _size_of_corrections(sums) > _COARSE * np.sqrt(scatter.n)
        ranking = Ranking(
            library, regressions, tuple(subsets), assumptions, noisy, is_coarse, sums.change
        )
        return _Round(ranking, sums, self._pilot(weights, scatter, assumptions), moved)

    def _pilot(self, weights: Array, scatter: ResidualSums, assumptions: Assumptions) -> Pilot:
        tau, apparent = self.steps.tau, scatter.raw / scatter.n
        diffusion = weights[self.library.diagonal] @ self.table
        lagged = scatter.raw_product / max(scatter.pairs, 1)  # negative under measurement noise
        excess = np.maximum(-2 * lagged, 0) * assumptions.correlated
        # Where a guess at D2 nears 0 and the steps do not, a few of them would get all the weight.
        lowest = np.quantile(diffusion, _LOWEST, axis=1)
        misfit = self.steps.dx.T - weights[: len(diffusion)] @ self.table * tau
        seen = np.mean(misfit**2 / (2 * tau), axis=1, where=diffusion <= lowest[:, None])
        floor = np.maximum(lowest, np.minimum(seen, apparent) - excess)
        floor = np.where(floor > 0, floor, apparent)
        return Pilot(self.library, weights, np.sqrt(2 * apparent * self.tau), floor, excess)


def _positive(ranked: dict[Subset, float], table: Array) -> dict[Subset, float]:
    """The subsets that can be a diffusion, given the values of the candidates. One with a term of
    one sign can: a fit may lean on that term where the estimate here dips below 0."""
    one_sign = (table.min(axis=1) > 0) | (table.max(axis=1) < 0)
    ranked = {subset: score for subset, score in ranked.items() if subset}
    return {s: score for s, score in ranked.items() if one_sign[list(s)].any()} or ranked


def _regressions(sums: Sums, pilot: Pilot, assumptions: Assumptions) -> tuple[Regression, ...]:
    library, scatter = pilot.library, sums.scatter
    variance = long_run = scatter.square / scatter.n
    if assumptions.correlated:  # the noise on a reading cancels between its two steps
        long_run = variance + 2 * scatter.product / scatter.pairs
        long_run = np.maximum(long_run, _LEAST_SHARE * variance)

    def scale(entry: Entry, conditions: Conditions) -> float:
        if entry.is_drift:
            return float(long_run[entry.place[0]])
        # Heavy tails count everywhere, also where no large step happens to have been seen.
        return max(variance[list(entry.place)].prod(), conditions.misfit / sums.counts.sum())

    return tuple(
        Regression.of(conditions, sums.counts, weights[rows], scale(entry, conditions))
        for entry, rows, conditions, weights in zip(
            library.entries, library.rows, sums.entries, pilot.weights, strict=True
        )
    )
