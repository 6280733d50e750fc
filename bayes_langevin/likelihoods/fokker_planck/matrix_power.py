"""The sum of weighted logarithms of entries of a matrix power, and its adjoint.

The matrix of a short step is raised to a power by repeated squaring. Its entries are never
negative, so even a probability of 1e-200 keeps its digits, which a diagonalisation would lose.
Matrices come in stacks of tiles.
"""

from functools import lru_cache

import numpy as np

from bayes_langevin._types import Array

_TINY = 1e-150  # products of larger entries never underflow, which would be slow


@lru_cache(maxsize=256)
def addition_chain(squarings: int, multiples: tuple[int, ...]) -> dict[int, tuple[int, int]]:
    """For each exponent in turn, two earlier ones that add up to it. The chain leads to these
    multiples of 2^squarings."""
    parts, unit = {2 << k: (1 << k, 1 << k) for k in range(squarings)}, 1 << squarings

    def reach(multiple: int) -> None:
        if multiple > 1 and multiple * unit not in parts:
            first = multiple - 1 if multiple % 2 else multiple // 2
            reach(first)
            parts[multiple * unit] = first * unit, (multiple - first) * unit

    for multiple in multiples:
        reach(multiple)
    return parts


class Powers:
    """`stack` has the tiles of `matrix` to the power multiple·2^squarings, for each multiple."""

    def __init__(self, matrix: Array, squarings: int, multiples: Array) -> None:
        self._chain = addition_chain(squarings, tuple(multiples.tolist()))
        self._wanted = [multiple << squarings for multiple in multiples.tolist()]
        self._powers = powers = {1: matrix}
        factors = {part for parts in self._chain.values() for part in parts}
        for exponent, parts in {1: None, **self._chain}.items():
            power = matrix if parts is None else powers[parts[0]] @ powers[parts[1]]
            powers[exponent] = power * (power > _TINY) if exponent in factors else power
        self.stack = np.concatenate([powers[exponent] for exponent in self._wanted])

    def log_sum(self, with_gradient: bool, index: Array, weight: Array) -> tuple[float, Array]:
        """Over these entries of the flat stack, with its gradient by the matrix."""
        chosen = self.stack.reshape(-1)[index]
        value = float(weight @ np.log(chosen))
        if not (with_gradient and np.isfinite(value)):
            return value, np.zeros(self._powers[1].shape)
        by_stack = np.zeros(self.stack.shape)
        by_stack.reshape(-1)[index] = weight / chosen
        by_power = dict(zip(self._wanted, np.split(by_stack, len(self._wanted)), strict=True))
        for exponent, (first, second) in reversed(self._chain.items()):
            gradient = by_power.pop(exponent)
            by_power[first] = by_power.get(first, 0) + gradient @ self._powers[second].mT
            by_power[second] = by_power.get(second, 0) + self._powers[first].mT @ gradient
        return value, by_power[1]


def split_powers(first: Array, second: Array, count: Array, multiples: Array) -> Powers:
    """From the logarithms of two half steps."""
    return Powers(_exp(first) @ _exp(second), int(count), multiples)


def _exp(log: Array) -> Array:
    return np.exp(log, out=np.zeros(log.shape), where=~(log < np.log(_TINY)))


def split_likelihood(
    with_gradient: bool, first: Array, second: Array, count: Array, multiples: Array, *data: Array
) -> tuple[Array | float, ...]:
    left, right = _exp(first), _exp(second)
    value, gradient = Powers(left @ right, int(count), multiples).log_sum(with_gradient, *data)
    return (
        (value, gradient @ right.mT * left, left.mT @ gradient * right)
        if with_gradient
        else (value,)
    )


def _halvings(down: Array, up: Array) -> int:
    """Further squarings, if the chance of staying put would otherwise be negative."""
    most = np.nan_to_num((down + up).max(), nan=1.0, posinf=1.0)
    return int(np.clip(np.ceil(np.log2(most)), 0, 40))


def volume_powers(
    down: Array, up: Array, count: Array, multiples: Array, periodic: bool = False
) -> Powers:
    """From the probabilities (tiles, cells) of a move to the cell below and above. What moves off
    the end of a tile is lost, unless the tile is `periodic`."""
    extra, cells = _halvings(down, up), np.arange(down.shape[1])
    down, up, matrix = down / 2**extra, up / 2**extra, np.zeros((*down.shape, len(cells)))
    matrix[:, cells, cells] = 1 - down - up
    matrix[:, cells[1:], cells[:-1]], matrix[:, cells[:-1], cells[1:]] = down[:, 1:], up[:, :-1]
    if periodic:
        matrix[:, 0, -1], matrix[:, -1, 0] = down[:, 0], up[:, -1]
    return Powers(matrix, int(count) + extra, multiples)


def volume_likelihood(
    with_gradient: bool,
    down: Array,
    up: Array,
    count: Array,
    multiples: Array,
    *data: Array,
    periodic: bool = False,
) -> tuple[Array | float, ...]:
    value, gradient = volume_powers(down, up, count, multiples, periodic).log_sum(
        with_gradient, *data
    )
    by_down, by_up = (-np.diagonal(gradient, 0, 1, 2) for _ in range(2))
    by_down[:, 1:] += np.diagonal(gradient, -1, 1, 2)
    by_up[:, :-1] += np.diagonal(gradient, 1, 1, 2)
    if periodic:
        by_down[:, 0] += gradient[:, 0, -1]
        by_up[:, -1] += gradient[:, -1, 0]
    return value, *(part / 2 ** _halvings(down, up) for part in (by_down, by_up))


def periodic_powers(down: Array, up: Array, count: Array, multiples: Array) -> Powers:
    return volume_powers(down, up, count, multiples, periodic=True)


def periodic_likelihood(with_gradient: bool, *arrays: Array) -> tuple[Array | float, ...]:
    return volume_likelihood(with_gradient, *arrays, periodic=True)
