"""A coordinate search and a random search, for the parameters that do not enter linearly.

Each is tried at the scales of the data and over sixty decades, with the others held. A frequency
is also tried at the peaks of the periodogram, and a phase round the circle. If there are several
such parameters, random combinations give further points to begin from.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.optimize.initial_values.approximation import Approximation, Candidates
from bayes_langevin.optimize.initial_values.periodogram_peaks import PeriodogramPeak, peaks_of_steps
from bayes_langevin.optimize.initial_values.waves import DECADES, FrequencyParameter

_NEARBY = np.array([0.4, 0.6, 0.8, 0.9, 1.0, 1.1, 1.25, 1.6, 2.5])  # fills in half a decade
_BETWEEN_BOUNDS = 9  # evenly spaced values, for a parameter with two bounds

_MANY_ROWS = 1000  # above this, candidates are first sifted on a part of the rows
_SIFTING_ROWS = 400  # enough to tell a hopeless candidate from a fair one
_SIFTED_VALUES = 12  # of one parameter, that go on to all the rows
_DRAWS = 1000  # random combinations: about every pair of the kinds and sizes of value
_SIFTED_DRAWS = 60
_KEPT_DRAWS = 4
_SIDE_MAXIMA = 2  # that are kept beside the best, as they may prove to be rivals
_VALLEY = 0.5  # in L: deeper than the ripples that grouping the steps causes
_PLACES = 40  # across the data, at which side maxima are sought: one for every third row

_STRONGEST = 4  # peaks of the periodogram, at which a wave is tried
_COMPARABLE = 0.4  # of the highest power; the side lobes of a peak have less
_ROWS_FOR_THE_REST = 1500  # for the parameters that are not a wave's
_WORTH_KEEPING = 20.0  # in L below the best: a rival's depth, and what a coarse scan loses
_GUESS_FACTOR = 1.3  # a period that the user gives is taken to be right within this factor

# Penalties in L that settle a tie, and are too small to overrule the data.
_UNNATURAL = 1.0  # on a value that is no scale of the data
_NEGATIVE = 0.01

_SHARES = np.linspace(0.02, 0.98, 11)  # of the data that lie below a place
_BEYOND = np.array([0.3, 1, 3, 10, 100])  # ranges of the data, outside either end


def scan(fit: Approximation, first: Array) -> list[Array]:
    """A few promising parameter vectors, beginning from `first`."""
    return _scan_with_waves(fit, first) if fit.frequencies else _scan_plainly(fit, first)


def _scan_plainly(fit: Approximation, first: Array) -> list[Array]:
    roles = fit.roles
    scanner = _Scanner(fit, first, _kinds_of_value(fit))
    several = len(roles.nonlinear) > 1
    found = scanner.best_combinations() if several else []
    # The drift is fitted alone at first, so that a D2 that is still wrong cannot mislead it.
    sweeps = (True, False) if several or roles.nonlinear[0] in roles.in_drift else (False,)
    for theta in [first, *found[: 3 if len(fit.rows.x) < _MANY_ROWS else 1]]:
        for drift_alone in sweeps:
            for i in roles.nonlinear:
                theta = scanner.vary(theta, i, drift_alone and i in roles.in_drift)
            found.append(theta)
    return found + (scanner.side_maxima(found) if len(fit.rows.x) < _MANY_ROWS else [])


def _scan_with_waves(fit: Approximation, first: Array) -> list[Array]:
    """A weak wave shows only in all the rows. The other parameters are scanned on fewer."""
    scanner = _Scanner(fit, first, _kinds_of_value(fit))
    light = fit.thinned(_ROWS_FOR_THE_REST)
    # A wave with under two cycles in the data has no peak in the periodogram, but this finds it.
    found = list(fit.solve_linear(np.array(_scan_plainly(light, first))).valid()[:1]) or [first]
    theta = found[0]
    others = [i for i in fit.roles.nonlinear if i not in fit.periodic.waves.parameters]
    for _ in range(2 if others or len(fit.frequencies) > 1 else 1):
        periodic_starts = []
        for omega in fit.frequencies:
            periodic_starts += list(starts_at_peaks(fit, theta, omega, peaks_for(fit, omega)))
            theta = next(iter(fit.solve_linear(np.array([theta, *periodic_starts])).valid()), theta)
        for i in fit.roles.nonlinear:
            theta = (replace(scanner, fit=light) if i in others else scanner).vary(theta, i, False)
    # L has a maximum at every peak of the periodogram, and the next highest may be a rival.
    tried = fit.solve_linear(np.array([theta, *found, *periodic_starts]))
    return list(tried.theta[tried.value >= tried.value.max() - _WORTH_KEEPING])


def peaks_for(fit: Approximation, omega: FrequencyParameter) -> list[PeriodogramPeak]:
    return omega.among(peaks_of_steps(fit.data, omega.axis))


def starts_at_peaks(
    fit: Approximation, theta: Array, omega: FrequencyParameter, peaks: list[PeriodogramPeak] | None
) -> Array:
    """The best phase at each peak, the best first. With None, at the peaks near its frequency."""
    if peaks is None:
        [own] = np.abs(fit.periodic.frequency(theta[None], omega))
        band = own / _GUESS_FACTOR, own * _GUESS_FACTOR
        peaks = peaks_of_steps(fit.data, omega.axis, band)
    each = [
        fit.solve_linear(trials).valid()[:1]
        for trials in _trials_at_peaks(fit, theta, omega, omega.among(peaks))
    ]
    return fit.solve_linear(np.vstack([np.zeros((0, len(theta))), *each])).valid()


def _trials_at_peaks(
    fit: Approximation, theta: Array, omega: FrequencyParameter, peaks: list[PeriodogramPeak]
) -> list[Array]:
    """At each strong peak, and at half the strongest, since sin² has twice sin's frequency."""
    strong = [r.frequency for r in peaks[:_STRONGEST] if r.power > _COMPARABLE * peaks[0].power]
    wanted = [*strong, *(frequency / 2 for frequency in strong[:1])]
    return [fit.periodic.at_frequency(theta, omega, f, fit.lower, fit.upper) for f in wanted]


def _other_maxima(value: Array, here: int) -> list[int]:
    """The local maxima that a valley parts from `here`."""
    tops = [k for k in range(1, len(value) - 1) if value[k - 1] < value[k] > value[k + 1]]
    floors = (value[min(k, here) : max(k, here) + 1].min() for k in tops)
    return [
        k
        for k, floor in zip(tops, floors, strict=True)
        if floor < value[k] - _VALLEY and floor < value[here]
    ]


def _kinds_of_value(fit: Approximation) -> list[Array]:
    timed = fit.equation.depends_on_time
    kinds = natural_values(fit.data, fit.rows, timed)
    for name in fit.equation.drivers:
        kinds += values_of_input(fit.rows.inputs[name])
    if timed and not fit.periodic.waves.parameters:  # it may be periodic without a sine
        peaks = peaks_of_steps(fit.data, fit.equation.dimension)[:_STRONGEST]
        frequency = np.array([peak.frequency for peak in peaks] or [1.0])
        kinds.append(np.concatenate([frequency, 2 * np.pi * frequency, 1 / frequency]))
    return kinds


@dataclass(frozen=True)
class _Scanner:
    fit: Approximation
    first: Array
    kinds: list[Array]

    @property
    def natural(self) -> Array:
        return np.concatenate(self.kinds)

    def allowed(self, i: int, values: Array) -> Array:
        """Those within the bounds of parameter i, and then some that are sure to be."""
        low, high = self.fit.lower[i], self.fit.upper[i]
        inside = values[(values > low) & (values < high)]
        if np.isfinite(high - low):
            return np.append(inside, np.linspace(low, high, _BETWEEN_BOUNDS + 2)[1:-1])
        return np.append(inside, self.first[i])

    def vary(self, theta: Array, i: int, drift_alone: bool) -> Array:
        """With the best value of parameter i."""
        fit = self.fit

        def merit(tried: Candidates) -> Array:
            return tried.drift_value if drift_alone else tried.value

        special = self._wave_trials(theta, i)
        trials, penalties = self._plain_trials(theta, i)
        if len(fit.rows.x) > _MANY_ROWS:
            merits = merit(fit.thinned(_SIFTING_ROWS).solve_linear(trials)) - penalties
            chosen = np.argsort(-merits, kind="stable")[: 1 if special else _SIFTED_VALUES]
            trials, penalties = trials[chosen], penalties[chosen]
        tried = fit.solve_linear(np.vstack([trials, *special]))
        penalties = np.append(penalties, np.zeros(len(tried.theta) - len(penalties)))
        merits = merit(tried) - penalties - _NEGATIVE * fit.negatives(tried.theta)
        return tried.theta[merits.argmax()] if np.isfinite(merits.max()) else theta

    def _plain_trials(self, theta: Array, i: int) -> tuple[Array, Array]:
        """Copies of `theta` with other values of parameter i, and the penalty on each."""
        near = self.allowed(i, np.append(theta[i] * _NEARBY, self.natural))
        is_phase = any(phase.parameter == i for phase in self.fit.periodic.waves.phases)
        far = np.zeros(0) if is_phase else self.allowed(i, np.append(DECADES, -DECADES))
        values = np.append(near, far)
        trials = np.where(np.arange(len(theta)) == i, values[:, None], theta)
        return trials, _UNNATURAL * (np.arange(len(values)) >= len(near))

    def _wave_trials(self, theta: Array, i: int) -> list[Array]:
        """A frequency as it is and reversed, and a phase round the circle."""
        fit, trials = self.fit, []
        for omega in fit.frequencies:
            if omega.parameter == i:
                reverse = np.where(np.arange(len(theta)) == i, -theta, theta)
                trials += [np.array([theta, reverse.clip(fit.lower, fit.upper)])]
        for phase in fit.periodic.waves.phases:
            if phase.parameter == i:
                trials += [
                    theta[None],
                    fit.periodic.at_each_phase(theta[None], phase, fit.lower, fit.upper),
                ]
        return trials

    def side_maxima(self, found: list[Array]) -> list[Array]:
        """Beside the best of these, the highest other maxima along each single parameter."""
        fit, tops, heights = self.fit, [], []
        for theta in fit.solve_linear(np.array(found)).valid()[:1]:
            places = np.linspace(fit.rows.x.min(), fit.rows.x.max(), _PLACES)
            for i in fit.roles.nonlinear:
                values = np.unique(
                    self.allowed(i, np.concatenate([self.natural, places, theta[[i]]]))
                )
                tried = fit.solve_linear(
                    np.where(np.arange(len(theta)) == i, values[:, None], theta)
                )
                here = int(np.abs(values - theta[i]).argmin())
                for k in _other_maxima(tried.value, here):
                    tops.append(tried.theta[k])
                    heights.append(tried.value[k] - tried.value[here])
        return [
            tops[k]
            for k in np.argsort(heights)[::-1][:_SIDE_MAXIMA]
            if heights[k] > -_WORTH_KEEPING
        ]

    def best_combinations(self) -> list[Array]:
        """The best few of many random settings of all the nonlinear parameters."""
        fit, draws = self.fit, self._draws()
        value = fit.thinned(_SIFTING_ROWS).solve_linear(draws).value
        tried = fit.solve_linear(draws[np.argsort(-value)[:_SIFTED_DRAWS]])
        return list(tried.theta[np.argsort(-tried.value)[:_KEPT_DRAWS]])

    def _draws(self) -> Array:
        """Each kind of value is as likely as any other, however many values it has."""
        chance = np.concatenate([np.full(len(kind), 1 / len(kind)) for kind in self.kinds])
        random = np.random.default_rng(0)  # a fit gives the same answer every time
        draws = np.tile(self.first, (_DRAWS, 1))
        for i in self.fit.roles.nonlinear:
            drawn = random.choice(self.natural, _DRAWS, p=chance / chance.sum())
            inside = (drawn > self.fit.lower[i]) & (drawn < self.fit.upper[i])
            spare = random.choice(self.allowed(i, self.natural), _DRAWS)
            draws[:, i] = np.where(inside, drawn, spare)
        return draws


def natural_values(data: Recording, rows: Rows, with_times: bool) -> list[Array]:
    """By kind: plain numbers, the data's lengths and times, their inverses, and places in it."""
    places = [np.quantile(x, _SHARES, weights=rows.count, method="inverted_cdf") for x in rows.x.T]
    lengths = np.outer([np.ptp(p) or 1.0 for p in places], [0.03, 0.1, 0.25, 0.5, 1]).ravel()
    times = np.geomspace(data.summary.shortest_step, data.summary.duration, 6)
    sizes = [np.array([1, 0.5, 2, 1.5, 0.25, 3]), lengths, np.append(1 / lengths, lengths**-2)]
    # A level that the series is far from reaching, or is moving away from, lies outside it.
    beyond = [
        p[end] + sign * np.ptp(p) * _BEYOND for p in places for end, sign in ((0, -1), (-1, 1))
    ]
    rest = np.concatenate(
        [times, 1 / times, *beyond, -np.concatenate([*sizes, times, 1 / times]), [0]]
    )
    kinds = [*sizes, np.concatenate(places), rest]
    if with_times:
        spans = np.ptp(rows.t) * np.array([0.01, 0.03, 0.1, 0.3])
        kinds += [np.quantile(rows.t, _SHARES), spans, 1 / spans]
    return kinds


def values_of_input(signal: Array) -> list[Array]:
    """By kind: places in it, such as a threshold, then its widths and their inverses."""
    places = np.quantile(signal, _SHARES)
    widths = (np.ptp(signal) or 1.0) * np.array([0.01, 0.03, 0.1, 0.25, 0.5, 1])
    # A dose may span decades, and a switch has only its two ends.
    return [
        np.union1d(places, np.linspace(signal.min(), signal.max(), 9)[1:-1]),
        widths,
        1 / widths,
    ]
