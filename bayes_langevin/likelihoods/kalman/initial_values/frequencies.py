"""Guesses for the frequency of a wave in t, which no search by steps would find."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from bayes_langevin._types import Array
from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.program import Program
from bayes_langevin.backend.sweep import run_code
from bayes_langevin.backend.tracer import Trace, values
from bayes_langevin.data.recording import Recording
from bayes_langevin.likelihoods.kalman.formulas import formulas_of
from bayes_langevin.model.equation import Equation

_PADDING = 8  # frequencies for each that the duration resolves
_BACKGROUND = 41  # resolved frequencies, whose median is the level that a line stands above
_LINES = 3  # that are tried, the strongest most often


def tuned(equation: Equation, data: Recording, theta: Array, random: np.random.Generator) -> Array:
    """The vectors (k, m), with each free frequency set to a line in the readings' spectrum."""
    if not equation.depends_on_time:
        return theta
    program, dials = _frequencies(equation)
    if not dials:
        return theta
    lines, registers = _lines(data), program.registers.copy()

    def frequency(parameters: Array, wave: int) -> float:
        inputs = np.r_[np.ones(equation.dimension + 1), parameters, np.ones(len(equation.drivers))]
        registers[: len(inputs)] = inputs
        run_code(program.code, registers)
        return abs(registers[program.results[wave]])

    with np.errstate(all="ignore"):
        for row in theta:
            for parameter, wave in dials.items():
                line = lines[min(random.geometric(0.6), len(lines)) - 1]
                now = frequency(row, wave)
                power = np.log2(
                    frequency(row * (1 + (np.arange(len(row)) == parameter)), wave) / now
                )
                row[parameter] = abs(row[parameter]) * (line / now) ** (1 / power)
    return theta


@lru_cache(maxsize=256)
def _frequencies(equation: Equation) -> tuple[Program, dict[int, int]]:
    """A program for the angular frequency of each sine and cosine, and by parameter the first of
    those that it sets."""
    d = equation.dimension
    trace = Trace(len(equation.arguments))
    trace.call(formulas_of(equation).plain, trace.inputs)
    written = trace.writer.instructions.values()
    phases = values(trace.value_in(read[0]) for op, read in written if op in (Op.SIN, Op.COS))
    rates = trace.slopes(phases, trace.inputs[d : d + 1])
    parameters = trace.inputs[d + 1 :][: len(equation.parameters)]
    dials: dict[int, int] = {}
    for wave, rate in enumerate(rates):
        setting = [i for i, p in enumerate(parameters) if trace.depends(rate, p)]
        if setting and dials.keys().isdisjoint(setting):
            dials[setting[0]] = wave
    return trace.program(rates), dials


def _lines(data: Recording) -> Array:
    """The angular frequencies that stand highest above their surroundings."""
    step = data.summary.duration / data.n_transitions
    known = ~np.isnan(data.t)
    cell = np.rint((data.t[known] - data.t[known].min()) / step).astype(int)
    within = cell < _PADDING * len(data)
    length, height = _PADDING * (cell[within].max() + 1), np.zeros(1)
    for column in data.x[known][within].T:
        signal = np.bincount(cell[within], np.nan_to_num(column - np.nanmean(column)))
        power = np.abs(np.fft.rfft(signal, length)) ** 2
        level = ndimage.median_filter(power[::_PADDING], _BACKGROUND, mode="mirror")
        height = height + power / np.repeat(level, _PADDING)[: len(power)]
    peaks = 1 + np.flatnonzero((height == ndimage.maximum_filter(height, 4 * _PADDING))[1:])
    return 2 * np.pi * peaks[np.argsort(-height[peaks])[:_LINES]] / (length * step)
