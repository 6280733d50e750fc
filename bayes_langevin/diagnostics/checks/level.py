"""Whether the level moves along the series: a trend, a shift, a slow season or a wandering mean.

The fit takes such a movement for slow relaxation, so its rates come out too low. Score tests ask
for a trend, for each slow sine wave, and for a level that walks at random. The last is a sum over
cosines in time, whose weights fall as a walk's spectrum does: a point-optimal form of Nyblom's
test (Elliott and Müller, Review of Economic Studies 73, 907, 2006).

Over few relaxation times these statistics are far larger than χ², since the state itself is then
a slow curve (the spurious regression of Granger and Newbold, 1974). So χ² may clear a series, but
the threshold that accuses one comes from simulated autoregressions of as many relaxation times.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.sums.binning import add_by_bin
from bayes_langevin.diagnostics.bias.size import describe_bias
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT, z_of_chi2
from bayes_langevin.diagnostics.checks.terms import adding, moment, since, unused, wave
from bayes_langevin.diagnostics.regression import AddedTerms, Regression, regression_of
from bayes_langevin.diagnostics.relaxation import relaxation_of
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding

_CELLS = 256  # of time, within which a slow term is taken as constant
_MOST_COSINES = 64  # four cells for each half wave
_MOST_CYCLES = 16  # of a slow wave; a faster one is a spectral line
_STEPS_PER_TERM = 10  # the fewest transitions for each cosine or cycle
_FALSE_ALARMS = 0.01  # with those of the other checks, under 2% of right models are refused
_CLEARED = 2.4  # a z-score by χ², below which no simulation would accuse the series
_SERIES = 4000  # simulated ones, of which 40 lie beyond the threshold
_COUNTED = 0.2  # the least weight of a cosine that counts toward the bias
_STRETCHES = 8  # whose means describe the movement

_KNEES = (8, 32)
"""A wandering level is taken to outweigh the noise up to this cosine. The first suits one that
biases a rate by a few errors in a few hundred relaxation times, and the second a longer series."""

_WAVES = 1 + len(_KNEES)  # the number of the first test of a wave

_PENALTIES = (0.5, 0.0, 0.5, 1.0)
"""In z, for the trend, the two wandering levels and each wave. The slow wandering level is the
hardest to see, so it gets about half of the false alarms."""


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


def level_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    regression = regression_of(result, residuals)
    steps = regression.residuals.steps
    cell, times = regression.residuals.cells(_CELLS)
    if len(times) < _STRETCHES:  # very short trajectories on one clock
        return
    duration, n = steps.tau.sum(), min(len(steps), _STEPS_PER_TERM * len(times) // 2)
    spans = relaxation_of(result).rates(duration) * duration * _steadiness(regression)
    cosines = min(_MOST_COSINES, n // _STEPS_PER_TERM)
    # Several trajectories have the test of their own levels besides.
    alarms = _FALSE_ALARMS / result.data.n_variables / (3 if result.data.n_trajectories > 1 else 1)
    tests = _Tests.at(times, cosines, most_cycles(n))

    def weigh(terms: AddedTerms) -> tuple[float, float, _Test]:
        """The largest z-score, its threshold, and the test that has it."""
        found = [terms.only(t.columns).shrunk(t.weights).test()[0] for t in tests.each[:_WAVES]]
        pairs = np.array([test.columns for test in tests.each[_WAVES:]], dtype=int)
        found += terms.statistics(pairs.reshape(-1, 2)).tolist()
        z, threshold = np.array(list(map(_nominal_z, found, tests.each))), SIGNIFICANT
        if (z - tests.penalties).max() > _CLEARED:
            mean, spread, threshold = _null(_rounded(spans), cosines, most_cycles(n), alarms)
            z = (np.sqrt(found) - mean) / spread
        z -= tests.penalties
        return max(float(z.max()), 0.0), threshold, tests.each[z.argmax()]

    for i, name in enumerate(result.equation.readings):
        given = regression.given_the_last_steps(i)
        terms = given.add(i, tests.terms, cell)
        z, threshold, best = weigh(terms)
        if z <= threshold:
            message = f"The level of {name} shows no movement along the series."
            yield Finding(Code.LEVEL, Effect.BIAS, message, "", z, threshold)
            continue
        counted = terms.only(best.columns[best.weights >= _COUNTED])
        bias = counted.bias()
        shape, remedy = _shape_and_remedy(result, given, i, tests, counted)
        message = (
            f"The level of {name} {shape}: {_movement(result, regression.residuals, i, spans)}. "
            f"That makes {describe_bias(result.maximum, bias)}."
        )
        # Slow hops between wells look the same, if the drift lacks the curvature for them.
        curved = given.given(i, _powers(steps.x[:, i])).add(i, tests.terms, cell)
        is_cause = weigh(curved)[0] > threshold / 2
        yield Finding(Code.LEVEL, Effect.BIAS, message, remedy, z, threshold, bias, is_cause)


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
def _null(
    spans: tuple[float, ...], cosines: int, cycles: int, alarms: float
) -> tuple[Array, Array, float]:
    """For a right model whose modes relax so many times: the mean and the s.d. of the root of each
    statistic, and the threshold for the largest z-score that these give."""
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
    largest = ((roots - mean) / spread - tests.penalties).max(axis=1)
    return mean, spread, float(np.quantile(largest, 1 - alarms))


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
    mean, spread, threshold = _null(spans, _MOST_COSINES, _MOST_CYCLES, 4 * _FALSE_ALARMS)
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
    h, rate, noise = (unused(result, name) for name in ("h", "kh", "Qh"))
    hidden = (
        f'a hidden level: add "+ {h}" to the drift, give {h} the drift "-{rate}*{h}" and the '
        f'diffusion "{noise}", and name what is measured in observed (--observed).'
    )
    if len(rates := relaxation_of(result).rates(np.ptp(t))):  # or the two may change places
        hidden += f" Keep it the slower with bounds={{'{rate}': (0, {rates.max():.2g})}}."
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
