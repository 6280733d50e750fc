"""Guesses for the frequency of a wave in t, from the periodogram of the readings."""

from functools import lru_cache

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.periodogram import Periodogram
from bayes_langevin.backend.program import Program
from bayes_langevin.backend.sweep import run_code
from bayes_langevin.backend.tracer import Trace, values
from bayes_langevin.data.recording import Recording
from bayes_langevin.likelihoods.kalman.formulas import formulas_of
from bayes_langevin.model.equation import Equation

_LONGEST = 8  # times the number of points: cells of the periodogram, however long the gaps are
_LINES = 3  # that are tried
_FIRST_CHANCE = 0.6  # of the strongest line, and then of each next among those left


def at_spectral_lines(
    equation: Equation, data: Recording, theta: Array, random: np.random.Generator
) -> Array:
    """The vectors (k, m), with each free frequency set to a line in the readings' spectrum."""
    if not equation.depends_on_time:
        return theta
    program, waves = _frequencies(equation)
    if not waves:
        return theta
    lines, registers = _lines(data), program.registers.copy()

    def frequency(parameters: Array, wave: int) -> float:
        inputs = np.r_[np.ones(equation.dimension + 1), parameters, np.ones(len(equation.drivers))]
        registers[: len(inputs)] = inputs
        run_code(program.code, registers)
        return abs(registers[program.results[wave]])

    with np.errstate(all="ignore"):
        for row in theta:
            for parameter, wave in waves.items():
                line = lines[min(random.geometric(_FIRST_CHANCE), len(lines)) - 1]
                now = frequency(row, wave)
                # The frequency is a power of the parameter, such as -1 for a period.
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
    waves: dict[int, int] = {}
    for wave, rate in enumerate(rates):
        setting = [i for i, p in enumerate(parameters) if trace.depends(rate, p)]
        if setting and waves.keys().isdisjoint(setting):
            waves[setting[0]] = wave
    return trace.program(rates), waves


def _lines(data: Recording) -> Array:
    """The angular frequencies that stand highest above their surroundings."""
    step = data.summary.duration / data.n_transitions
    used = data.t - np.nanmin(data.t) < _LONGEST * len(data) * step
    signals = np.nan_to_num(data.x[used] - np.nanmean(data.x[used], axis=0)).T
    lines = Periodogram(data.t[used], step).lines(signals, _LINES)
    return 2 * np.pi * np.array([f for f, _ in lines] or [1 / data.summary.duration])
