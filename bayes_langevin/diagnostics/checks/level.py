"""Whether the level moves along the series: a trend, a shift, a slow season or a wandering mean.

The fit takes such a movement for slow relaxation, so its rates come out too low. Score tests ask
for a trend, for each slow sine wave, and for a level that walks at random. The last is a sum over
cosines in time, whose weights fall as a walk's spectrum does: a point-optimal form of Nyblom's
test (Elliott and Müller, Review of Economic Studies 73, 907, 2006).

Over few relaxation times these statistics are far larger than χ², since the state itself is then
a slow curve (the spurious regression of Granger and Newbold, 1974). So χ² may clear a series, but
the threshold that accuses one comes from simulated autoregressions of as many relaxation times.

A level that wanders can bias a rate by three errors and still pass. So where the test is near its
threshold, the robust interval allows for the bias that it would mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.sums.binning import add_by_bin
from bayes_langevin.diagnostics.bias.non_markov import extending
from bayes_langevin.diagnostics.bias.size import describe_bias, possible_bias
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT, z_of_chi2
from bayes_langevin.diagnostics.checks.terms import adding, moment, since, unused, wave
from bayes_langevin.diagnostics.regression import AddedTerms, Regression, regression_of
from bayes_langevin.diagnostics.relaxation import relaxation_of
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.model.hidden import hidden_variables

_CELLS = 256  # of time, within which a slow term is taken as constant
_MOST_COSINES = 64  # four cells for each half wave
_MOST_CYCLES = 16  # of a slow wave; a faster one is a spectral line
_STEPS_PER_TERM = 10  # the fewest transitions for each cosine or cycle
_FALSE_ALARMS = 0.01  # with those of the other checks, under 2% of right models are refused
_SUSPECTED = 5  # times the false alarms, up to which a level that passes may still move
_CLEARED = 1.9  # a z-score by χ², below which no simulation would suspect the series
_SERIES = 4000  # simulated ones, of which 40 lie beyond the threshold
_COUNTED = 0.2  # the least weight of a cosine that counts toward the bias
_OVERLAPPING = 0.6  # the most time that trajectories on one clock span, over their total duration
_STRETCHES = 8  # whose means describe the movement

_KNEES = (8, 32)
"""A wandering level is taken to outweigh the noise up to this cosine. The first suits one that
biases a rate by a few errors in a few hundred relaxation times, and the second a longer series."""

_WAVES = 1 + len(_KNEES)  # the number of the first test of a wave

_PENALTIES = (0.3, 0.0, 1.0, 1.5)
"""In z, for the trend, the two wandering levels and each wave. The slow wandering level is the
hardest to see, and next a trend in a short series, so they get most of the false alarms."""


@dataclass(frozen=True)
class _Test:
    """The `columns` of terms that it adds, and the share of each that a prior lets count."""

    columns: Array
    weights: Array
    penalty: float


@dataclass(frozen=True)
class _Tests:
    """`terms` (cells, k) are the trend, the cosines, and the waves with these numbers of `cycles`.
    `each` test comes in the same order."""

    terms: Array
    each: list[_Test]
    cycles: Array

    @staticmethod
    def at(times: Array, cosines: int, cycles: int) -> "_Tests":
        """The cosines follow the order of the cells, so that gaps waste none of them."""
        u, k = (times - times[0]) / np.ptp(times) - 0.5, np.arange(1, cosines + 1)
        slow = np.cos(np.pi * np.outer((np.arange(len(u)) + 0.5) / len(u), k))
        turns = np.arange(1.5, cycles + 0.25, 0.5)
        waves = np.exp(2j * np.pi * np.outer(u, turns)).view(float)
        each = [_Test(np.zeros(1, dtype=int), np.ones(1), _PENALTIES[0])]
        for knee, penalty in zip(_KNEES, _PENALTIES[1:], strict=False):
            used = k[: 4 * knee]
            each.append(_Test(used, 1 / (1 + (used / knee) ** 2), penalty))
        pairs = (1 + cosines + np.arange(2 * len(turns))).reshape(-1, 2)
        each += [_Test(pair, np.ones(2), _PENALTIES[-1]) for pair in pairs]
        return _Tests(np.column_stack([u, slow, waves]), each, turns)

    @property
    def penalties(self) -> Array:
        return np.array([test.penalty for test in self.each])


def most_cycles(n: int) -> int:
    """Of the waves that this check looks for in n transitions."""
    return min(_MOST_CYCLES, n // _STEPS_PER_TERM)


def overlap_in_time(residuals: Residuals) -> bool:
    """Whether there are trajectories that run side by side."""
    return bool(np.ptp(residuals.steps.t) < _OVERLAPPING * residuals.steps.tau.sum())


def level_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    regression = regression_of(result, residuals)
    residuals = regression.residuals
    if len(residuals.cells(_STRETCHES)[1]) < _STRETCHES:  # very short trajectories on one clock
        return
    shared = _Search.of(result, regression, *residuals.cells(_CELLS))
    for i, name in enumerate(result.equation.readings):
        given = regression.given_the_last_steps(i)
        found = shared.outcome(given, i)
        if found.z > found.accusing:
            bias = found.terms.bias()
            shape, remedy = _shape_and_remedy(result, given, i, shared.tests, found.terms)
            message = (
                f"The level of {name} {shape}: {_movement(result, residuals, i, shared.spans)}. "
                f"That makes {describe_bias(result.maximum, bias)}."
            )
            yield shared.finding(given, i, found, message, remedy)
        elif own := _within_trajectories(result, given, i):
            yield own
        elif found.z > found.suspecting:
            message = f"The level of {name} may move along the series, or seem to by chance."
            yield Finding(Code.LEVEL, Effect.BIAS, message, "", found.z, found.accusing)
            effect = describe_bias(result.maximum, bias := found.under_the_prior.whole_bias())
            message += f" If it moves, it makes {effect}, which this interval allows for."
            yield possible_bias(Code.LEVEL, message, bias)
        else:
            message = f"The level of {name} shows no movement along the series."
            yield Finding(Code.LEVEL, Effect.BIAS, message, "", found.z, found.accusing)


def _within_trajectories(result: Result, regression: Regression, i: int) -> Finding | None:
    """Movements that differ between trajectories cancel on a common clock, so a few trajectories
    are also laid end to end. None if that shows nothing."""
    residuals, n = regression.residuals, len(regression.left)
    if result.data.n_trajectories > _MOST_COSINES // 2 or not overlap_in_time(residuals):
        return None
    cells = min(_CELLS, n)
    search = _Search.of(result, regression, np.arange(n) * cells // n, np.arange(float(cells)))
    if (found := search.outcome(regression, i)).z <= found.accusing:
        return None
    message = (
        f"The level of {result.equation.readings[i]} moves, and not alike in all trajectories. "
        f"That makes {describe_bias(result.maximum, found.terms.bias())}."
    )
    hidden = _hidden_level(result, np.ptp(residuals.steps.t))
    return search.finding(regression, i, found, message, f"Model it as {hidden}")


@dataclass(frozen=True)
class _Outcome:
    """The largest z-score, its two thresholds, and the `terms` that count in its test. All
    of that test's are also given `under_the_prior` of its alternative."""

    z: float
    suspecting: float
    accusing: float
    terms: AddedTerms
    under_the_prior: AddedTerms


@dataclass(frozen=True)
class _Search:
    """The `tests` for transitions in these `cell`s (n,). The fit's modes relax `spans` times."""

    cell: Array
    tests: _Tests
    spans: Array
    sizes: tuple[int, int]
    alarms: float

    @staticmethod
    def of(result: Result, regression: Regression, cell: Array, times: Array) -> "_Search":
        steps, data = regression.residuals.steps, result.data
        duration, n = steps.tau.sum(), min(len(steps), _STEPS_PER_TERM * len(times) // 2)
        spans = relaxation_of(result).rates(duration) * duration * _steadiness(regression)
        sizes = min(_MOST_COSINES, n // _STEPS_PER_TERM), most_cycles(n)
        # Several trajectories have the test of their own levels besides.
        alarms = _FALSE_ALARMS / data.n_variables / (3 if data.n_trajectories > 1 else 1)
        return _Search(cell, _Tests.at(times, *sizes), spans, sizes, alarms)

    def outcome(self, regression: Regression, i: int) -> _Outcome:
        tests, terms = self.tests, regression.add(i, self.tests.terms, self.cell)
        found = [terms.only(t.columns).shrunk(t.weights).test()[0] for t in tests.each[:_WAVES]]
        pairs = np.array([test.columns for test in tests.each[_WAVES:]], dtype=int)
        found += terms.statistics(pairs.reshape(-1, 2)).tolist()
        z, thresholds = np.array(list(map(_nominal_z, found, tests.each))), [SIGNIFICANT] * 2
        if (z - tests.penalties).max() > _CLEARED:
            mean, spread, largest = _null(_rounded(self.spans), *self.sizes)
            thresholds = np.quantile(largest, 1 - self.alarms * np.array([_SUSPECTED, 1])).tolist()
            z = (np.sqrt(found) - mean) / spread
        z -= tests.penalties
        best = tests.each[z.argmax()]
        counted = terms.only(best.columns[best.weights >= _COUNTED])
        shrunk = terms.only(best.columns).shrunk(best.weights)
        return _Outcome(max(float(z.max()), 0.0), thresholds[0], thresholds[1], counted, shrunk)

    def finding(
        self, regression: Regression, i: int, found: _Outcome, message: str, remedy: str
    ) -> Finding:
        """Slow hops between wells look the same, if the drift lacks the curvature for them."""
        curved = regression.given(i, _powers(regression.residuals.steps.x[:, i]))
        is_cause = self.outcome(curved, i).z > found.accusing / 2
        numbers = found.z, found.accusing, found.terms.bias()
        return Finding(Code.LEVEL, Effect.BIAS, message, remedy, *numbers, is_cause)


def _nominal_z(statistic: float, test: _Test) -> float:
    """A weighted sum of χ² is about a multiple of one (Satterthwaite's rule)."""
    scale = test.weights @ test.weights / test.weights.sum()
    return z_of_chi2(statistic / scale, test.weights.sum() / scale)


def _steadiness(regression: Regression) -> float:
    """The share of the series that counts, if some parts of it are much noisier than others."""
    power = np.array([part.mean() for part in np.array_split(regression.left**2, _STRETCHES)])
    return float(power.mean() ** 2 / (np.mean(power**2) or 1.0))


def _powers(x: Array) -> Array:
    unit = np.nan_to_num((x - np.nanmean(x)) / (np.nanstd(x) or 1.0))
    return np.column_stack([unit**2, unit**3])


def _rounded(spans: Array) -> tuple[float, ...]:
    """Down to powers of √2, so that few simulations serve many fits. An estimate of the
    relaxation times is too high by about 4 (Marriott and Pope, 1954), which is taken off."""
    spans = np.sort(np.clip(spans - 4, 0.5, 2 * _CELLS))
    return tuple(2 ** (np.floor(2 * np.log2(spans)) / 2))


@lru_cache(maxsize=256)
def _null(spans: tuple[float, ...], cosines: int, cycles: int) -> tuple[Array, Array, Array]:
    """For a right model whose modes relax so many times: the mean and the s.d. of the root of each
    statistic, and the largest z-score that these give in each series."""
    random, tests = np.random.default_rng(0), _Tests.at(np.arange(_CELLS), cosines, cycles)
    noise, states = random.standard_normal((_CELLS, _SERIES)), []
    for k, span in enumerate(spans):  # each mode is a regressor, and the first has this noise
        state = random.standard_normal(noise.shape) if k else np.roll(noise, 1, axis=0)
        state[0] = 0.0
        for row in range(1, _CELLS):
            state[row] += np.exp(-span / _CELLS) * state[row - 1]
        states.append(state)
    roots = _roots(tests, noise, states)
    mean, spread = roots.mean(axis=0), roots.std(axis=0)
    return mean, spread, ((roots - mean) / spread - tests.penalties).max(axis=1)


def _roots(tests: _Tests, noise: Array, states: list[Array]) -> Array:
    """Of the statistics (series, tests) for autoregressions, from their noise and their regressors,
    which are (cells, series). Those are taken to be independent of each other."""
    centred = tests.terms - tests.terms.mean(axis=0)
    bases = [np.linalg.qr(centred[:, t.columns])[0] * np.sqrt(t.weights) for t in tests.each]
    basis, starts = np.hstack(bases), np.cumsum([0, *(len(b.T) for b in bases[:-1])])

    def by_test(products: Array) -> Array:
        return np.add.reduceat(products, starts)

    on_terms = basis.T @ noise
    statistics = by_test(on_terms**2)
    for state in (state - state.mean(axis=0) for state in states):
        overlap, square, score = basis.T @ state, (state**2).sum(0), (state * noise).sum(0)
        after = (score - by_test(overlap * on_terms)) ** 2 / (square - by_test(overlap**2))
        statistics += after - score**2 / square
    return np.sqrt(np.maximum(statistics, 0)).T


def level_seems_to_move(x: Array) -> bool:
    """The same tests without a model, on a few of these evenly spaced values (n,), and with
    several times the false alarms. It is meant for a series of few relaxation times."""
    x = x[np.isfinite(x)]
    x = x[np.linspace(0, len(x) - 1, _CELLS + 1).astype(int)]
    state, step = x[:-1] - x[:-1].mean(), np.diff(x)
    slope = state @ step / (state @ state)
    noise = step - slope * state
    spans = _rounded(np.array([-_CELLS * np.log(np.clip(1 + slope, 0.01, 1))]))
    mean, spread, largest = _null(spans, _MOST_COSINES, _MOST_CYCLES)
    threshold = np.quantile(largest, 1 - _SUSPECTED * _FALSE_ALARMS)
    tests = _Tests.at(np.arange(_CELLS), _MOST_COSINES, _MOST_CYCLES)
    [roots] = _roots(tests, noise[:, None] / noise.std(), [state[:, None]])
    return bool(((roots - mean) / spread - tests.penalties).max() > threshold)


def _shape_and_remedy(
    result: Result, regression: Regression, i: int, tests: _Tests, best: AddedTerms
) -> tuple[str, str]:
    """The simple movement that explains most by the Bayesian information criterion, unless the
    terms of the `best` test explain clearly more."""
    t, (cell, times) = regression.residuals.steps.t, regression.residuals.cells(_CELLS)
    terms = regression.add(i, tests.terms, cell)
    shifts = regression.add(i, np.tri(len(times), len(times) - 1, -1), cell)
    by_place = shifts.score**2 / np.maximum(np.diag(shifts.information), 1e-5)
    by_wave = [terms.only(test.columns).gain() for test in tests.each[_WAVES:]] or [0.0]
    gains = np.array([terms.only([0]).gain(), by_place.max(), max(by_wave)])
    simplest = int(np.argmax(gains - np.log(len(times)) * np.array([1, 2, 3])))
    hidden = _hidden_level(result, np.ptp(t))
    if best.gain() - gains[simplest] > len(best.score) + 2 * np.sqrt(len(best.score)):
        return "wanders", f"Model it as {hidden}"
    if simplest == 0:
        middle = since((t.min() + t.max()) / 2, t)
        shape, remedy = "has a trend", adding(result, i, f"{unused(result, 'b')}*{middle}")
    elif simplest == 1:
        when = times[by_place.argmax() :][:2].mean()
        shape = f"shifts near t = {moment(when, t)}"
        remedy = adding(result, i, f"{unused(result, 'c')}*sign{since(when, t)}")
    else:
        frequency = tests.cycles[np.argmax(by_wave)] / np.ptp(times)
        shape = f"rises and falls with a period of about {1 / frequency:.2g}"
        remedy = adding(result, i, *wave(result, [frequency], t))
    return shape, f"{remedy} If it may wander instead, model it as {hidden}"


def _hidden_level(result: Result, duration: float) -> str:
    """The remedy for a level that wanders."""
    if hidden_variables(result.equation):
        return f"a hidden level, unless the model has one. {extending(result)}"
    h, rate, noise = (unused(result, name) for name in ("h", "kh", "Qh"))
    hidden = (
        f'a hidden level: add "+ {h}" to the drift, give {h} the drift "-{rate}*{h}" and the '
        f'diffusion "{noise}", and name what is measured in observed (--observed).'
    )
    if len(rates := relaxation_of(result).rates(duration)):  # or the two may change places
        hidden += f" Keep it the slower with bounds={{'{rate}': (0, {rates.max():.2g})}}."
    return hidden


def _movement(result: Result, residuals: Residuals, i: int, spans: Array) -> str:
    """Between the lowest and the highest of a few stretches. The mean of the readings is no level
    without a restoring force, or with inputs, so the drift stands in for it there."""
    steps, (cell, times) = residuals.steps, residuals.cells(_STRETCHES)
    what, values = "its mean", steps.x[:, i]
    if not len(spans) or result.equation.is_driven or result.data.circles:
        what = "what the drift lacks"
        values = residuals.values[:, i] * np.nanstd(steps.dx[:, i]) / steps.tau.mean()
    there = np.isfinite(values)
    sums = add_by_bin(cell[there], np.column_stack([values, there])[there], len(times))
    means = sums[:, 0] / np.where(sums[:, 1], sums[:, 1], np.nan)
    ends = sorted([np.nanargmin(means), np.nanargmax(means)])
    first, last = (f"{moment(means[k], means[ends] * 30)} near t = {times[k]:.4g}" for k in ends)
    return f"{what} goes from {first} to {last}"
