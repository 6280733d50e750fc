"""Which extensions are worth a fit: what each would gain in L, foreseen from the residuals.

The gains are those of Gauss-Newton regressions (`diagnostics/regression.py`). One more hidden
linear state adds a pole to the best predictor, so its regressor is a decaying sum of past
residuals. The same regressions on the sizes of the residuals show a diffusion that changes.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat

import numpy as np
from scipy import linalg, optimize, special

from bayes_langevin._types import Array
from bayes_langevin.backend.periodogram import Periodogram
from bayes_langevin.data.times import SECONDS, seconds_in
from bayes_langevin.diagnostics.bias.non_markov import BLUR
from bayes_langevin.diagnostics.bounds import is_variance
from bayes_langevin.diagnostics.checks.lines import Clock
from bayes_langevin.diagnostics.checks.sensor import (
    holding_findings,
    jitter_findings,
    moving_inputs,
)
from bayes_langevin.diagnostics.checks.terms import moment
from bayes_langevin.diagnostics.findings import FEWEST_CHECKED
from bayes_langevin.diagnostics.regression import AddedTerms, Regression, regression_of
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.model import extensions as ex
from bayes_langevin.model.specification import Specification

PER_PARAMETER = 2.0
"""The price of a parameter in L, which is twice Akaike's."""

_SEARCH = 3.0  # the price of any extension: with one parameter, chance then buys it in 0.2%
_SPURIOUS = 2.0  # more for a trend, which a slow state feigns (Dickey and Fuller, 1979)
# A line costs 1 more if it has so many cycles, and more for fewer. A resonance keeps its phase that
# long too, and is the safer guess, since it does not promise to keep it for ever.
_COHERENT = 80
_PER_HARMONIC = 5.0  # of a dozen idle ones, chance lets one pass in 8% of seasons
_MOST_HARMONICS = 12
_POINTS = 50_000  # of a long series, in which the gains are sought
_CLEAR = 12.0  # a robust χ², beyond which no heavy tail or burst explains a gain
_FAST = (0.0, -0.6, -0.27, 0.3)  # decays in a step: the last residual first; -0.27 is that of blur
_MOST = 0.9  # of another's gain: what explains so much of it needs no further explanation
_CUSTOMARY = (4, 7, 12, 24, 48, 52, 168, 365.25)  # steps in a week, a day or a year
_FEWEST_CYCLES = 2  # of a season in the series, and twice as many if no dates give its period
_STEPS_PER_HARMONIC = 20  # ten for each term
_RIDGE = 1e-4  # keeps the information invertible, where the model has a harmonic already
_SLOW_COSINES = 8  # which have 93% of the variance of a random walk about its mean
_WANDERING_SIZES = 3.0 ** np.arange(9)  # of the first's variance, over its squared error
_DEGREES = 2.0 ** np.arange(1, 7)  # of freedom, of Student's t


@dataclass(frozen=True)
class Extension:
    """`price` is in L, for the search that found it; its parameters cost more. The `detail`
    follows its name."""

    name: str
    apply: Callable[[Specification, ex.Taken], Specification] = field(compare=False)
    price: float = _SEARCH
    detail: str = ""


NOISE = Extension("measurement noise", ex.with_noise)
FORCE = Extension("slow level or coloured noise", ex.with_force)
_INERTIA = Extension("inertia", ex.with_inertia)

type Proposal = tuple[float, *tuple[Extension, ...]]
"""The gain that is foreseen for one extension, or for some that pay only together."""


def proposals(result: Result) -> Iterator[Proposal]:
    """They need not apply to the model."""
    if result.data.n_transitions < FEWEST_CHECKED:
        return
    regression = regression_of(result, residuals_of(result, _POINTS))
    yield from _sensor(result)
    yield (cycle := _cycle(regression))
    yield from (memory := list(_memory(result, regression, cycle[0])))
    yield from _trend(regression)
    yield from _seasons(result, regression)
    yield from _diffusion(result, regression, max((each[0] for each in memory), default=0.0))


def _sensor(result: Result) -> Iterator[Proposal]:
    """The checks have fitted these. Holding an input may bias a fit at little cost in L, so where
    they find that it does, interpolation is wanted whatever it gains."""
    for finding in jitter_findings(result):
        yield finding.value**2 / 2, Extension("jitter", ex.with_jitter)
    if any(finding.failed for finding in holding_findings(result)):
        interpolate = partial(ex.with_interpolation, inputs=moving_inputs(result))
        yield math.inf, Extension("interpolated inputs", interpolate, -2 * PER_PARAMETER)


def _memory(result: Result, regression: Regression, of_a_cycle: float) -> Iterator[Proposal]:
    gains, of_two = _gains_from_the_past(regression, [*_FAST, *_slow_decays(regression)])
    best, equation = int(gains.argmax()), result.equation
    last = [regression.residuals.correlations(r, 1) for r in regression.left.T]
    rho, error = np.mean([(lag.rho[0], lag.error[0]) for lag in last], axis=0)
    # In a model with no memory of its own, noise makes ρ negative, and inertia positive.
    is_bare = equation.dimension == len(equation.readings) and not equation.observation.noise
    if rho < (0 if is_bare else error):
        yield gains[best], NOISE
    if 0 < rho < BLUR + 3 * error:
        length = float(f"{result.data.summary.shortest_step:.12g}")
        exposure = Extension("exposure", partial(ex.with_exposure, length=length))
        yield gains[: len(_FAST)].max(), exposure
        if rho < BLUR - 2 * error:  # a shorter exposure has the L of this pair
            yield gains[: len(_FAST)].max(), exposure, NOISE
    if rho > 0 or not is_bare:
        yield gains[best], _INERTIA
    if is_bare and (rho > 0 or of_a_cycle > gains[best]):  # else noise alone comes first
        yield of_two, _INERTIA, NOISE
    if rho > 0 and of_a_cycle > _MOST * gains[best]:  # it rings, as no level or force can
        return
    if rho > 0 or equation.degree(equation.drift, equation.variables):  # it only smooths a walk
        yield gains[best], FORCE
    for name in ex.levels_of(equation):
        yield gains[len(_FAST) :].max(), _regimes([name])


def _cycle(regression: Regression) -> Proposal:
    """For each of some widths, at the top of the periodogram when it is smoothed over that."""
    n, step = len(regression.left), float(regression.residuals.steps.tau.mean())
    power = (np.abs(np.fft.rfft(regression.left, axis=0)) ** 2).sum(axis=1)
    found = [(0.0, 0.0)]
    for width in 3 ** np.arange(1, int(np.log(n / 8) / np.log(3)) + 1):
        sums = np.cumsum(power)
        top = int((sums[width:] - sums[:-width])[width // 2 :].argmax()) + width
        pole = np.exp((2j * top - width / 2) * np.pi / n)
        terms = _added(regression, [_past(r, pole)[:, None].view(float) for r in regression.left.T])
        found.append((_gain(regression, terms, [0, 1]), 2 * np.pi * top / (n * step)))
    gain, frequency = max(found)
    cycle = partial(ex.with_cycle, frequency=frequency)
    return gain, Extension("hidden cycle", cycle, _SEARCH + np.log(n) / 3)


def _trend(regression: Regression) -> Iterator[Proposal]:
    t = regression.residuals.steps.t
    middle = _middle(t)
    gain = _gain(regression, _added(regression, repeat((t - middle)[:, None])), [0])
    yield gain, Extension("trend", partial(ex.with_trend, origin=middle), _SEARCH + _SPURIOUS)


def _seasons(result: Result, regression: Regression) -> Iterator[Proposal]:
    """A further wave, and amplitudes that wander. A season that changes much fits badly while it
    is fixed, so it is proposed wandering too."""
    estimates = dict(result.estimates)
    wandering = Extension("wandering season", partial(ex.with_wandering_waves, estimates=estimates))
    if periods := ex.longest_periods(result.equation.reading_terms, estimates):
        yield _gain_of_wandering(regression, periods), wandering
    waves = list(_waves(result, regression, "", ex.with_wave))
    yield from ((gain, extension) for gain, extension, _ in waves)
    for gain, extension, wave in waves[-1:]:
        if gain > extension.price:
            for i in range(len(regression.left.T)):
                regression = regression.given(i, _wave_columns(regression, wave))
            periods = [wave.period / k for k in wave.harmonics[: ex.MOST_WANDERING]]
            if (more := _gain_of_wandering(regression, periods)) > _SEARCH + PER_PARAMETER:
                yield gain + more, extension, wandering


def _gain_of_wandering(regression: Regression, periods: list[float]) -> float:
    """A random walk is a sum of slow cosines, the j-th with a variance in proportion to 1/j². This
    is the marginal likelihood of those times the waves, at the best of some sizes. What the last
    steps foretell is left to other extensions."""
    t, total = regression.residuals.steps.t, 0.0
    orders = np.arange(1, np.clip(np.ptp(t) / max(periods) // 2, 1, _SLOW_COSINES) + 1)
    slow = np.cos(np.pi * np.outer((t - t.min()) / np.ptp(t), orders))
    waves = np.exp(2j * np.pi * t[:, None] / periods).view(float)
    columns = (waves[:, :, None] * slow[:, None]).reshape(len(t), -1)
    for i in range(len(regression.left.T)):
        given = regression.given_the_last_steps(i)
        terms, r = given.add(i, columns), given.left[:, i]
        prior = terms.lengths / np.tile(orders, len(waves.T)) / np.sqrt(len(t))
        strengths, axes = np.linalg.eigh(terms.information * np.outer(prior, prior))
        sizes = _WANDERING_SIZES[:, None]
        explained = (terms.score * prior @ axes) ** 2 * sizes / (1 + sizes * strengths)
        fit = -np.count_nonzero(r) * np.log((1 - explained.sum(axis=1) / (r @ r)).clip(1e-12))
        total += (fit - np.log1p(sizes * strengths).sum(axis=1)).max() / 2
    return total


def _waves(
    result: Result, regression: Regression, where: str, apply: Callable[..., Specification]
) -> Iterator[tuple[float, Extension, ex.Wave]]:
    """The best of the seasons that the dates or the step suggest, and of the highest line. After a
    line comes any season that is within its resolution, and whose phase may have wandered."""
    t, tau, data = regression.residuals.steps.t, regression.residuals.steps.tau, result.data
    step, span = float(np.median(tau[tau > 0])), np.ptp(t)
    if unit := seconds_in(data.time_unit):
        periods = [SECONDS[name] / unit for name in ("day", "week", "year")]
    else:
        periods = [1.0, *(steps * data.dt for steps in _CUSTOMARY if data.dt)]
        periods = [period for period in periods if period <= span / (2 * _FEWEST_CYCLES)]
    waves = [ex.Wave(p, (), t.min()) for p in periods if 2 * step < p <= span / _FEWEST_CYCLES]
    clock = Clock.all_of(regression.residuals)[0]
    if not clock.group.any():  # so it has the true times
        periodogram = Periodogram(clock.positions, clock.width)
        power = sum(map(periodogram.power, regression.left[: len(clock.positions)].T))
        lowest = 2 * _FEWEST_CYCLES / span
        for f, _ in periodogram.peaks(np.asarray(power), 1, lowest):  # which may be a harmonic
            waves += [ex.Wave(k / f, (), _middle(t), True) for k in (1, 2, 3) if f / k >= lowest]

    noise = [term for *_, term in result.equation.noise]
    own = noise if where else [*result.equation.drift, *result.equation.reading_terms]
    known = np.array(ex.periods_in(own, dict(result.estimates)))
    waves = [_harmonics(regression, wave, step if data.dt else step / 2, known) for wave in waves]
    waves = [wave for wave in waves if wave.harmonics]

    def price(wave: ex.Wave) -> float:
        if wave.is_estimated:
            search = np.log(len(t)) + _COHERENT * wave.period / span
        else:
            search = np.log(len(waves))
        return _SEARCH + search + (_PER_HARMONIC - 2 * PER_PARAMETER) * (len(wave.harmonics) - 1)

    def worth(wave: ex.Wave) -> float:
        gain = _gain_of_wave(regression, wave)
        return gain - price(wave) - 2 * PER_PARAMETER * len(wave.harmonics)

    if not waves:
        return
    best = max(waves, key=worth)
    # A multiple of the true period has all its harmonics, and gains a little more by chance.
    shorter = (wave for wave in waves if wave.period < best.period / 1.5)
    best = max((w for w in shorter if worth(w) > _MOST * worth(best)), key=worth, default=best)
    if best.is_estimated and worth(best) > -_SEARCH:
        best = _refined(regression, best)
    near = (
        w for w in waves if not w.is_estimated and abs(1 / w.period - 1 / best.period) * span < 1
    )
    for wave in dict.fromkeys([best, *near]):
        count = f", {len(wave.harmonics)} harmonics" * (len(wave.harmonics) > 1)
        name = ("line" if wave.is_estimated else "season") + where
        detail = f" (period {wave.period:.4g}{count})"
        extension = Extension(name, partial(apply, wave=wave), price(wave), detail)
        yield _gain_of_wave(regression, wave), extension, wave


def _refined(regression: Regression, wave: ex.Wave) -> ex.Wave:
    """With the period that gains most, within the resolution of the periodogram."""

    def shifted(by: float) -> ex.Wave:
        return replace(wave, period=float(f"{wave.period * (1 + by / cycles):.9g}"))

    cycles = np.ptp(regression.residuals.steps.t) / wave.period * max(wave.harmonics)
    best = optimize.minimize_scalar(
        lambda by: -_gain_of_wave(regression, shifted(by)), bounds=(-0.5, 0.5)
    )
    return shifted(best.x)


def _wave_columns(regression: Regression, wave: ex.Wave) -> Array:
    """The cosine and the sine of each harmonic."""
    turns = (regression.residuals.steps.t - wave.origin) / wave.period
    columns = np.exp(2j * np.pi * np.outer(turns, wave.harmonics)).view(float)
    columns[:, -1] *= wave.harmonics[-1] != wave.nyquist
    return columns


def _wave_terms(regression: Regression, wave: ex.Wave) -> list[AddedTerms]:
    return _added(regression, repeat(_wave_columns(regression, wave)))


def _gain_of_wave(regression: Regression, wave: ex.Wave) -> float:
    return _gain(regression, _wave_terms(regression, wave), [*range(2 * len(wave.harmonics))])


def _harmonics(regression: Regression, wave: ex.Wave, step: float, known: Array) -> ex.Wave:
    """With the fundamental and those that pay by a Wald test, less the periods that are `known`."""
    highest = round(wave.period / step / 2, 6)
    most = min(int(highest), _MOST_HARMONICS, len(regression.left) // _STEPS_PER_HARMONIC)
    orders = tuple(range(1, max(most, 1) + 1))
    wave = replace(wave, harmonics=orders, nyquist=orders[-1] * (orders[-1] == highest))
    terms, gains = _wave_terms(regression, wave), np.zeros(len(orders))
    for each, r in zip(terms, regression.left.T, strict=True):
        inverse = linalg.inv(each.information + _RIDGE * np.eye(len(each.score)))
        b, variance = inverse @ each.score, (r @ r - each.gain()) / max(len(r) - len(inverse), 1)
        for k, pair in enumerate(np.arange(len(b)).reshape(-1, 2)):
            gains[k] += b[pair] @ linalg.solve(inverse[np.ix_(pair, pair)], b[pair]) / variance / 2
    kept = [k for k in orders if k == 1 or gains[k - 1] > _PER_HARMONIC * len(terms)]
    span = np.ptp(regression.residuals.steps.t)
    new = (k for k in kept if (np.abs(k / wave.period - 1 / known) * span > 1).all())
    return replace(wave, harmonics=tuple(new))


def _diffusion(result: Result, regression: Regression, of_memory: float) -> Iterator[Proposal]:
    """Jumps, regimes and a volatility rule out any model of a memory. That biases the estimates,
    where they only widen the errors, so they must promise far more than it does."""
    there = np.isfinite(regression.residuals.values)
    sizes = np.abs(regression.left) - np.mean(np.abs(regression.left), axis=0, where=there)
    sizes = sizes * there / np.std(sizes, axis=0, where=there)
    of_sizes = replace(regression, left=sizes, axes=0 * regression.axes)
    tails = _tails(regression.left[there])
    bursts = _gains_from_the_past(of_sizes, _slow_decays(of_sizes))[0].max()
    waves = _waves(result, of_sizes, " in the diffusion", ex.with_seasonal_diffusion)
    # Bursts would feign any slow wave.
    yield from ((gain, extension) for gain, extension, _ in waves if gain > bursts)
    if of_memory > _CLEAR / 2 and bursts + tails < 2 * of_memory:
        return
    if bursts > PER_PARAMETER:  # else the tails have another cause
        yield bursts + tails, Extension("hidden volatility", ex.with_volatility)
        scales = [name for name in result.model.parameters if is_variance(result.equation, name)]
        yield bursts + tails, _regimes(scales)
    yield tails, Extension("jumps", ex.with_jumps)


def _tails(r: Array) -> float:
    """The gain of Student's t over the normal distribution."""
    square, nu = r * r / np.mean(r * r), _DEGREES[:, None]
    scale = np.ones((len(nu), 1))
    for _ in range(10):  # the EM algorithm, for the square of the scale
        scale = np.mean(square * (nu + 1) / (nu + square / scale), axis=1, keepdims=True)
    logs = -special.betaln(nu / 2, 0.5) - np.log(nu * scale) / 2
    logs = logs - (nu + 1) / 2 * np.log1p(square / (nu * scale))
    return float(logs.sum(axis=1).max() + len(r) * (np.log(2 * np.pi) + 1) / 2)


def _regimes(switching: list[str]) -> Extension:
    apply = partial(ex.with_regimes, switching=switching)
    return Extension(f"regimes of {' and '.join(switching)}", apply)


def _gains_from_the_past(regression: Regression, decays: list[float]) -> tuple[Array, float]:
    """For each decay alone, and for the best with one more."""
    pasts = (np.column_stack([_past(r, decay) for decay in decays]) for r in regression.left.T)
    terms, every = _added(regression, pasts), range(len(decays))
    gains = np.array([_gain(regression, terms, [k]) for k in every])
    return gains, max(_gain(regression, terms, [int(gains.argmax()), k]) for k in every)


def _middle(t: Array) -> float:
    return float(moment((t.min() + t.max()) / 2, t))


def _slow_decays(regression: Regression) -> list[float]:
    """In one step, of memories from two steps to a tenth of the series."""
    return list(1 - 0.5 ** np.arange(1, max(np.log2(len(regression.left) / 10), 2), 0.5))


def _past(r: Array, decay: complex) -> Array:
    """Σ decay^j · r[i - 1 - j], for each i. SciPy's filter takes longer to load."""
    sums, lag = np.append(0 * decay, r[:-1]), 1
    while lag < len(r) and abs(decay) > 1e-6:
        sums[lag:] += decay * sums[:-lag]
        decay, lag = decay * decay, 2 * lag
    return sums


def _added(regression: Regression, columns: Iterable[Array]) -> list[AddedTerms]:
    """For each reading, its further regressors."""
    return list(map(regression.add, range(len(regression.left.T)), columns))


def _gain(regression: Regression, terms: list[AddedTerms], columns: list[int]) -> float:
    """In L, from these columns in every reading."""
    total = 0.0
    for each, r in zip((each.only(columns) for each in terms), regression.left.T, strict=True):
        gain = -np.count_nonzero(r) / 2 * np.log(max(1 - each.gain() / (r @ r), 1e-12))
        robust = each.test()[0]
        total += gain if robust > _CLEAR else min(gain, robust / 2)
    return total
