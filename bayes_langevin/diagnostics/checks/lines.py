"""Spectral lines in the residuals, such as mains hum or a daily cycle.

The highest ordinate of the periodogram is tested as in Fisher's g test (1929), with two changes.
It is measured against the spectrum around it, so that a broad resonance is no line. And half of
the chance of a false alarm goes to the low frequencies, in proportion to 1/f, since a line biases
the rates most there. A sharp resonance passes that test, but has further peaks close beside it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.backend.periodogram import Periodogram
from bayes_langevin.diagnostics.bias.non_markov import extending
from bayes_langevin.diagnostics.bias.size import describe_bias
from bayes_langevin.diagnostics.checks.level import most_cycles
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT, label
from bayes_langevin.diagnostics.checks.terms import adding, known_period, wave
from bayes_langevin.diagnostics.regression import Regression, regression_of
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.model.hidden import hidden_variables

_MOST_CELLS = 2**18  # of a periodogram, which then takes a tenth of a second
_SPARSEST = 8  # cells for each transition; beyond it, long gaps are closed
_CANDIDATES = 10  # peaks that are weighed
_MOST_LINES = 3
_CLOSE = 0.25  # of a frequency: two peaks so near are one resonance, where harmonics are not
_RIVAL = 0.15  # of the power of the first peak; less is what a slightly wrong frequency leaves
_NEIGHBOURS = np.r_[-40:-2, 3:41]  # resolved frequencies, whose median is the background
_RINGING = (
    'If the system itself rings, give it a hidden velocity, as the model "damped-oscillator" has. '
    "If something shakes it, that is a hidden cycle. "
)


@dataclass(frozen=True)
class Clock:
    """The `positions` (n,) in time of the transitions, in cells of this `width`. A line has one
    phase in each `group` of them."""

    positions: Array
    width: float
    group: Array

    @staticmethod
    def all_of(residuals: Residuals) -> list["Clock"]:
        """The stamps themselves, if they fit. And the parts end to end, each with its own phase,
        if there are several trajectories or long gaps."""
        t, tau = residuals.steps.t, residuals.steps.tau
        width, clocks = float(np.median(tau[tau > 0])), []
        if np.ptp(tau) > 0.01 * width:  # uneven stamps resolve more than their median step
            width /= 2
        if np.ptp(t) <= width * min(_SPARSEST * len(t), _MOST_CELLS):
            clocks.append(Clock(t, width, np.zeros(len(t), dtype=int)))
        if residuals.run[-1] > 0 or not clocks:
            waits = np.diff(t)
            is_new = (np.diff(residuals.run) > 0) | (waits > len(t) * width / _SPARSEST)
            positions = np.append(0, np.where(is_new, tau[:-1], waits).cumsum())
            positions = positions[positions <= width * _MOST_CELLS]
            clocks.append(Clock(positions, width, np.append(0, is_new.cumsum())))
        return clocks


def line_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    regression = regression_of(result, residuals)
    clocks = Clock.all_of(regression.residuals)
    periodograms = [Periodogram(clock.positions, clock.width) for clock in clocks]
    t, trials = regression.residuals.steps.t, len(clocks) * len(regression.left.T)
    for i in range(len(regression.left.T)):
        frequencies: list[float] = []
        rest, waves, highest = regression, [], 0.0
        while len(frequencies) < _MOST_LINES:
            each = zip(clocks, periodograms, strict=True)
            peaks = [(*_highest(rest, i, *pair, trials), pair[0]) for pair in each]
            z, frequency, clock = max(peaks, key=lambda peak: peak[0])
            highest = max(highest, z)
            if z <= SIGNIFICANT:
                break
            frequencies.append(frequency)
            waves.append(_fitted_wave(rest.left[:, i], t, clock.group, frequency))
            rest = rest.given(i, waves[-1][:, None])
        name = f"The residuals{label(result, i)}"
        if not frequencies:
            message = f"{name} have no spectral line."
            yield Finding(Code.LINE, Effect.BIAS, message, "", highest, SIGNIFICANT)
            continue
        bias = regression.add(i, np.column_stack(waves)).bias()
        term, start = wave(result, frequencies, t)
        unit = f" per {result.data.time_unit}" if result.data.time_unit else ""
        places = [f"{f:g}{unit} (period {1 / f:.4g})" for f in start.values()]
        is_known = known_period(result, frequencies[0])
        if not is_known and _is_resonance(np.array(frequencies), np.var(waves, axis=1)):
            found, causes = f"a resonance near the frequency {places[0]}", _RINGING
            causes *= not hidden_variables(result.equation)
            remedy = f"Unlike a forcing, it keeps no phase. {causes}{extending(result)}"
        else:
            found = "a spectral line at the frequency" if len(waves) == 1 else "spectral lines at"
            found, remedy = f"{found} {' and '.join(places)}", adding(result, i, term, start)
            if result.data.n_trajectories > 1:
                remedy += " Give the trajectories their times on one clock, or fit them one by one."
        message = f"{name} have {found}. That makes {describe_bias(result.maximum, bias)}."
        yield Finding(Code.LINE, Effect.BIAS, message, remedy, highest, SIGNIFICANT, bias, True)


def _is_resonance(frequencies: Array, powers: Array) -> bool:
    is_close = np.abs(frequencies[1:] / frequencies[0] - 1) < _CLOSE
    return bool(powers[1:][is_close].sum() > _RIVAL * powers[0])


def _highest(
    regression: Regression, i: int, clock: Clock, periodogram: Periodogram, trials: int
) -> tuple[float, float]:
    """The z-score and the frequency of the peak that chance explains least."""
    n, span = len(clock.positions), np.ptp(clock.positions)
    lowest, highest = max(most_cycles(n), 1), span / clock.width / 2  # in cycles
    if highest < 2 * lowest:
        return 0.0, 0.0
    power = periodogram.power(regression.left[:n, i])

    def z_of(frequency: float, height: float) -> float:
        near = np.rint((frequency + _NEIGHBOURS / span) / periodogram.spacing).astype(int)
        around = power[near[(near > 0) & (near < len(power))]]
        height /= max(np.median(around) / np.log(2), 1) if len(around) else 1
        # Between the resolved frequencies a peak has √height more chances (Davies, 1987).
        chances = 2 * min(highest, frequency * span * np.log(highest / lowest)) * trials
        log_chance = np.log(chances * np.sqrt(max(height, 1))) - height
        return float(-special.ndtri_exp(min(log_chance, 0) - np.log(2)))

    peaks = periodogram.peaks(power, _CANDIDATES, lowest / span)
    z, frequency = max(((z_of(*peak), peak[0]) for peak in peaks), default=(0.0, 0.0))
    if z > SIGNIFICANT - 1:  # the score test allows for bursts, and for what the fit absorbed
        phase = np.zeros(len(regression.left), dtype=complex)
        phase[:n] = np.exp(2j * np.pi * frequency * (clock.positions - clock.positions.min()))
        z = z_of(frequency, regression.add(i, phase[:, None].view(float)).test()[0] / 2)
    return abs(z), frequency


def _fitted_wave(r: Array, t: Array, group: Array, frequency: float) -> Array:
    """With the amplitude and the phase that each group has."""
    phase = np.exp(2j * np.pi * frequency * (t - t.min()))
    cosine, sine = (np.bincount(group, r * part) for part in (phase.real, phase.imag))
    return (cosine[group] * phase.real + sine[group] * phase.imag) / np.bincount(group)[group]
