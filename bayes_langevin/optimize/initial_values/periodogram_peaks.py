"""Periodic components of the steps, along t or along a variable.

L has a local maximum in a frequency at each, too narrow for any scan to find.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.periodogram import Periodogram
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.model.equation import Equation

MAX_STEPS = 2**21
"""Of a longer series, an even sample of this many transitions is searched."""

_SAMPLE = 10_000  # transitions, for the size of a typical step
_MAX_CELLS = 2**21  # along the axis, which keeps a transform within a second
_CELLS_IN_A_PERIOD = 4  # at the highest frequency, where rounding to cells then costs a fifth
_FINEST_SHARE = 1 / 64  # of the range of x: a period that is searched however long the steps are
_PEAKS = 4  # of one signal: the fundamental may be weaker than its first harmonics

type Band = tuple[float, float]
"""The lowest and the highest frequency to look at."""

_ALL = (0.0, np.inf)


@dataclass(frozen=True)
class PeriodogramPeak:
    """Its `frequency` is in cycles for each unit of the axis, and its `power` is the gain in L from
    such a sine wave. The highest power that noise alone would show is about `chance`.
    """

    axis: int
    frequency: float
    power: float
    chance: float
    in_drift: bool

    @property
    def excess(self) -> float:
        return self.power - self.chance


def highest_frequency(data: Recording, axis: int) -> float:
    """Along t, Nyquist's limit. Along a variable, one cycle in a typical step."""
    if axis == data.n_variables:
        return 1 / (2 * data.summary.shortest_step)
    sizes = data.once("step sizes", lambda: data.transitions(at_most=_SAMPLE).dx.std(axis=0))
    finest = _FINEST_SHARE * (data.summary.maximum[axis] - data.summary.minimum[axis])
    return float(1 / min(sizes[axis] or finest, finest))


def peaks_of_steps(data: Recording, axis: int, band: Band = _ALL) -> list[PeriodogramPeak]:
    """Before any model is fitted, the strongest first."""

    def find() -> list[PeriodogramPeak]:
        steps = data.transitions(at_most=MAX_STEPS)
        root = np.sqrt(steps.tau)[:, None]
        # The restoring force cancels most of a slow drive, so its share is taken out first.
        x = _standardised(steps.x)
        design = root * np.column_stack([np.ones(len(x)), x, x * x, x * x * x])
        velocity = steps.dx / root
        cubic = np.linalg.lstsq(design.T @ design, design.T @ velocity, rcond=1e-12)[0]
        return _peaks(data, steps, velocity - design @ cubic, axis, band)

    return data.once(("periodogram", axis, band), find)


def peaks_of_residuals(
    equation: Equation, data: Recording, theta: Array, axis: int
) -> list[PeriodogramPeak]:
    """Of the residuals of a fit, the strongest first."""
    steps = data.transitions(at_most=MAX_STEPS)
    drift, diffusion = (part[0] for part in equation.evaluate(steps.x, steps.drive, theta[None]))
    tau = steps.tau[:, None]
    with np.errstate(all="ignore"):
        residuals = (steps.dx - drift * tau) / np.sqrt(np.einsum("nii->ni", diffusion) * tau)
    return _peaks(data, steps, np.where(np.isfinite(residuals), residuals, 0.0), axis, _ALL)


def _standardised(x: Array) -> Array:
    spread = x.std(axis=0)
    return (x - x.mean(axis=0)) / np.where(spread > 0, spread, 1.0)


def _signals(steps: Transitions, residuals: Array, along_t: bool) -> Iterator[tuple[Array, bool]]:
    """Each with whether it shows the drift: a force, the size of the noise, and a stiffness."""
    for residual, x in zip(residuals.T, _standardised(steps.x).T, strict=True):
        yield residual, True
        yield np.abs(residual), False
        if along_t:
            yield residual * x, True


def _peaks(
    data: Recording, steps: Transitions, residuals: Array, axis: int, band: Band
) -> list[PeriodogramPeak]:
    along_t = axis == data.n_variables
    position = steps.t if along_t else steps.x[:, axis]
    if not along_t:
        highest = highest_frequency(data, axis)
    else:
        stride = -(-data.n_transitions // MAX_STEPS)
        highest = 1 / (2 * stride * float(np.median(steps.tau)))
    on_a_grid = along_t and data.dt is not None
    width = 1 / highest / (2 if on_a_grid else _CELLS_IN_A_PERIOD)
    if np.ptp(position) > _MAX_CELLS * width:
        coarsening = np.ceil(np.ptp(position) / width / _MAX_CELLS)
        width, highest = width * coarsening, highest / coarsening
    periodogram = Periodogram(position, width)
    chance = float(np.log(1 + np.ptp(position) * highest))
    band = band[0], min(band[1], highest)
    found = [
        PeriodogramPeak(axis, frequency, power, chance, in_drift)
        for signal, in_drift in _signals(steps, residuals, along_t)
        for frequency, power in periodogram.peaks(periodogram.power(signal), _PEAKS, *band)
    ]
    return sorted(found, key=lambda peak: -peak.power)
