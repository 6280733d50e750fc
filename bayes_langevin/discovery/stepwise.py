"""Stepwise selection among the extensions of one or more fits, by L less a price.

A forward step screens the extensions of the best model, and fits those that may beat it. A backward
step leaves out one that has become idle. Each set is also tried on the other roots. Linear roots
go first, since their fits are quick.
"""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.arrays import without_unit
from bayes_langevin.data.selection import counting_partial_points, held_part
from bayes_langevin.diagnostics.relaxation import relaxation_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.discovery.screening import PER_PARAMETER, Extension, proposals
from bayes_langevin.discovery.shortlist import AS_GOOD
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.estimation.choice import AUTO, candidates
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.model.specification import Specification
from bayes_langevin.progress import BILLION, OverBudget, announce, budget, spend, work_left

_WORK = 15 * BILLION  # in all, for a series of up to 10⁴ numbers
_NUMBERS = (10**4, 10**5)  # between which it grows in proportion
_FOR_ONE, _FOR_LINEAR = 1 / 3, 0.8  # shares of that: for a fit, and before any nonlinear root
_OVERHEAD = 0.4 * BILLION  # of a fit, to trace and differentiate its model, which nothing counts
_MOST_VARIABLES = 4  # with a drift, unless the first model has over half as many
_SLACK = 2.5  # in L: a first extension that falls short of its price by less may be a rival
_FASTEST = 100  # times the step: a faster mode is one that has run off toward infinity
_AT_ZERO = 1e-3  # standard errors
_NEEDED = 4.0  # standard errors from 0, beyond which a parameter is not idle


@dataclass(frozen=True, eq=False)
class Root:
    """A model to be extended. Its `price` is that of its terms, if they were selected."""

    name: str
    model: Specification
    price: float = 0.0


@dataclass(frozen=True, eq=False)
class Trial:
    """The `model` is the root with these extensions. `value` is its L on the readings that the
    first trial predicts. Without a `result`, there is the `failure` of the fit."""

    root: Root
    extensions: tuple[Extension, ...]
    model: Specification
    result: Result | None = None
    value: float = -math.inf
    failure: FitError | InputError | None = None

    @property
    def added(self) -> int:
        """Parameters, beyond those of the root."""
        return len(self.model.parameters) - len(self.root.model.parameters)

    @property
    def price(self) -> float:
        return self.root.price + sum(e.price for e in self.extensions) + PER_PARAMETER * self.added

    @property
    def score(self) -> float:
        return self.value - self.price


class Search:
    """From some trials that have their results. `trials` are in the order in which they were made,
    and `leaders` are those that were once the best. Those that are `dropped` exceeded their budget,
    or came after the search had run out of its own and so `is_cut_short`."""

    def __init__(self, firsts: list[tuple[Trial, Result]]) -> None:
        self._reference = firsts[0][1]
        self._data = data = counting_partial_points(self._reference.data, False)
        self._work = _WORK * np.clip(data.n_transitions * data.n_variables, *_NUMBERS) / _NUMBERS[0]
        self.trials: list[Trial] = []
        self.leaders: list[Trial] = []
        self.dropped: list[Trial] = []
        self.is_cut_short = False
        for trial, result in firsts:
            self._record(trial, result)
        roots = [trial.root for trial in self.trials]
        linear = [trial for trial in self.trials if trial.root.model.equation.is_gaussian]
        others = [trial for trial in self.trials if trial not in linear]
        with budget(self._work, is_strict=False):
            with budget(self._work * (_FOR_LINEAR if others else 1), is_strict=False):
                self._improve(linear, [trial.root for trial in linear])
            self._improve(others, roots)

    @property
    def best(self) -> Trial:
        return max(self.trials, key=lambda trial: trial.score)

    def _improve(self, unscreened: list[Trial], roots: list[Root]) -> None:
        while unscreened:
            self.leaders.append(best := self.best)
            own = best.extensions
            if best in unscreened:
                self._vary(best, [(best.root, own[:k] + own[k + 1 :]) for k in range(len(own))])
            self._vary(best, [(root, own) for root in roots])
            self._forward([each for each in unscreened if each is not best or self.best is best])
            unscreened = [] if self.best is best else [self.best]

    def _forward(self, parents: list[Trial]) -> None:
        queue = []
        for parent in parents:
            assert parent.result is not None
            announce("Screening extensions")
            slack = 0.0 if parent.extensions else _SLACK
            for gain, *more in proposals(parent.result):
                if gain > _SLACK and {*more}.isdisjoint(parent.extensions):
                    trial = self._planned(parent.root, (*parent.extensions, *more), parent)
                    if trial is not None and gain + slack > trial.price - parent.price:
                        # The error of foreseeing a gain grows about as its root.
                        queue.append((parent.value + gain, math.sqrt(gain), trial))
        tries: Counter[object] = Counter()  # an extension that does not lead may try a second root
        reached: dict[float, float] = {}  # what one extension did, others of its screen may do
        for foreseen, error, trial in sorted(queue, key=lambda e: e[2].price - e[0] - e[1]):
            names = *(extension.name for extension in trial.extensions), trial.added
            hope = max(foreseen, reached.get(foreseen, foreseen)) + error - trial.price
            if tries[names] < 2 and hope > self.best.score - AS_GOOD:
                self._fit(trial)
                last = self.trials[-1]
                tries[names] += (
                    2 if last is self.best or isinstance(last.failure, OverBudget) else 1
                )
                reached.setdefault(foreseen, last.value)

    def _vary(self, best: Trial, plans: list[tuple[Root, tuple[Extension, ...]]]) -> None:
        """Fits those of these models that lack no parameter which the best clearly needs."""
        assert best.result is not None
        z = (best.result.estimates / best.result.std_errors).abs()
        needed = set(z.index[z > _NEEDED])
        for root, extensions in plans:
            trial = self._planned(root, extensions, best)
            if trial is not None and needed <= set(trial.model.parameters):
                self._fit(trial)

    def _planned(self, root: Root, extensions: tuple[Extension, ...], like: Trial) -> Trial | None:
        """With the estimates of another as its start, or None if no likelihood takes it. The last
        extension may have to come first, since what the others add depends on the model."""
        assert like.result is not None
        data, most = self._data, max(_MOST_VARIABLES, 2 * len(root.model.variables))
        taken = [without_unit(name).strip() for name in (*data.unread, *data.input_names)]
        for order in dict.fromkeys([extensions, extensions[-1:] + extensions[:-1]]):
            with suppress(InputError):
                model = reduce(lambda model, each: each.apply(model, taken), order, root.model)
                candidates(model, data, AUTO, None)
                known = {k: v for k, v in like.result.estimates.items() if k in model.parameters}
                if sum(not drift.is_zero for drift in model.equation.drift) <= most:
                    model = replace(model.starting_at(known), starts_near=True)
                    return Trial(root, extensions, model)
        return None

    def _fit(self, trial: Trial) -> None:
        if any(trial.model.equation == known.model.equation for known in self.trials):
            return
        if work_left() < 2 * _OVERHEAD:
            self.is_cut_short = True
            self.dropped.append(trial)
            return
        announce(f"Trying {', '.join(extension.name for extension in trial.extensions)}")
        spend(_OVERHEAD)
        try:
            with budget(min(_FOR_ONE * self._work, work_left())):
                result = fit_quietly(trial.model, self._data, AUTO, None)
            _refuse_a_degenerate_fit(result, trial.root.model)
        except (FitError, InputError) as error:
            self.trials.append(replace(trial, failure=error))
            self.dropped += [trial] * isinstance(error, OverBudget)
        else:
            self._record(trial, result)

    def _record(self, trial: Trial, result: Result) -> None:
        value = self._reference.maximum.value + _gain(result, self._reference)
        self.trials.append(replace(trial, result=result, value=value))


def _refuse_a_degenerate_fit(result: Result, root: Specification) -> None:
    """Such a fit gains by imitating another extension, or by the filter's round-off."""
    summary = result.data.summary
    if (relaxation_of(result).rates(summary.duration) * summary.shortest_step > _FASTEST).any():
        raise FitError("It has a rate that is far too fast for the steps to show.")
    for name in set(result.equation.scales) - set(root.parameters):
        if result.estimates[name] < _AT_ZERO * result.std_errors[name]:
            raise FitError("What it adds has no noise.")


def _gain(result: Result, other: Result) -> float:
    """In L, on the readings that both predict. A filter also predicts those after a gap, and it
    may need the first few to learn its state."""
    pair = result, other
    own = [each.objective.terms_by_reading(each.maximum.theta) for each in pair]
    if all(terms is None for terms in own):
        return result.maximum.value - other.maximum.value
    first, second = (
        _by_point(r) if t is None else t.sum(axis=1) for r, t in zip(pair, own, strict=True)
    )
    return float(np.nansum(first - second))


def _by_point(result: Result) -> Array:
    data, statistics = held_part(result.data, len(result.data)), result.objective.statistics
    terms, theta = np.full(len(data), np.nan), result.maximum.theta[None]
    [terms[data.transition_rows() + 1]] = result.likelihood.pointwise(
        result.equation, data, statistics, theta
    )
    return terms
