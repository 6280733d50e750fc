"""How heavy the tails of the raw increments are, from one cheap pass over the whole series."""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import BLOCK, Block, read_only
from bayes_langevin.data.recording import Pass, Recording


@dataclass(frozen=True)
class Tails:
    """Of Δx/√τ, by variable. `largest` is in units of the root mean square.

    `leap` is the largest Δx itself, as a share of the range.
    """

    kurtosis: Array
    largest: Array
    leap: Array


def step_tails(data: Recording) -> Tails:
    return data.make(tails_pass(data))


def tails_pass(data: Recording) -> Pass[Tails]:
    span = data.summary.maximum - data.summary.minimum  # as the unit, so that no power overflows

    def powers(block: Block) -> Array:
        square = np.divide(block.increments().T, span[:, None], order="C")
        square *= square
        if np.isnan(square.sum()):
            square[np.isnan(square)] = 0.0
        leap = largest = square.max(axis=1, initial=0)
        if block.dt is None:
            tau = block.steps()
            square /= np.where(tau > 0, tau, np.inf)  # several readings at one time make no step
            largest = square.max(axis=1, initial=0)
        fourth = np.einsum("in,in->i", square, square)
        return np.array([square.sum(axis=1), fourth, largest, leap])

    def compiled(block: Block) -> Array:
        from bayes_langevin.data.sums.kernels import step_powers  # which loads Numba

        x = read_only(block.x[:, 0])
        return step_powers(x, span[0], block.circles.period() or None)[[0, 1, 2, 2], None]

    def merge(a: Array, b: Array) -> Array:
        return np.vstack([a[:2] + b[:2], np.maximum(a[2:], b[2:])])

    def finish(sums: Array) -> Tails:
        second, fourth, largest, leap = sums
        mean = np.where(second > 0, second, 1.0) / data.n_transitions
        return Tails(fourth / data.n_transitions / mean**2, np.sqrt(largest / mean), np.sqrt(leap))

    is_plain_and_long = data.n_variables == 1 and data.dt is not None and len(data) > BLOCK + 1
    return Pass("tails", compiled if is_plain_and_long else powers, merge, finish)
