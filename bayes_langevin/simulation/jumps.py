"""A path with jumps: Platen's scheme up to the time of each jump, and on from where it lands."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import loop
from bayes_langevin.backend.machine import Code, run
from bayes_langevin.simulation.platen import integrate, reflect

PARTS = 16
"""Of a step, in each of which a rate that depends on the state or the time counts as constant."""

_RATE, _MEAN, _HALF_SQUARE = 2, 3, 4  # among the program's results, after D1 and D2


@loop
def integrate_jumping(
    code: Code,
    registers: Array,
    results: NDArray[np.uint32],
    low: float,
    high: float,
    t: Array,
    substeps: int,
    shortest: float,
    random: Generator,
    path: Array,
    first_input: int,
    inputs: Array,
    parts: int,
) -> None:
    """As `integrate_held`. A wait has no memory, so it is drawn anew in each of the `parts`."""
    piece, ends = np.full((2, 1), path[0, 0]), np.zeros(2)
    for n in range(1, len(t)):
        for j in range(inputs.shape[1]):
            registers[first_input + j] = inputs[n - 1, j]
        tau = left = t[n] - t[n - 1]
        while left > 0:
            ends[0] = t[n] - left
            registers[0], registers[1] = piece[0, 0], ends[0]
            run(code, registers)
            rate = registers[results[_RATE]]
            if rate < 0 or not np.isfinite(rate):
                return
            wait = random.standard_exponential() / rate
            hold = left if left < 1.5 * tau / parts else tau / parts
            left -= min(wait, hold)
            ends[1] = t[n] - left
            piece[1, 0] = np.nan if ends[1] > ends[0] else piece[0, 0]
            if ends[1] > ends[0]:
                integrate(
                    code, registers, results, low, high, ends, substeps, shortest, random, piece
                )
            x = piece[1, 0]
            if wait < hold:
                registers[0], registers[1] = x, ends[1]
                run(code, registers)
                size = np.sqrt(2 * registers[results[_HALF_SQUARE]])
                x = reflect(
                    x + registers[results[_MEAN]] + size * random.standard_normal(), low, high
                )
            if not np.isfinite(x):
                return
            piece[0, 0] = x
        path[n, 0] = piece[0, 0]
