"""Two discretisations of a step, splitting and finite volumes. Each has a grid, and a graph.

A graph gives two tensors for the matrix of a short step, a term for each node of arrival, and a
term for each of the `arrivals`. Those terms turn the probability of a node into a density in x.

That matrix is raised to a power by repeated squaring, with a hand-written adjoint. Its entries are
never negative, so even a probability of 1e-200 keeps its digits, which a diagonalisation would
lose. Matrices come in stacks of tiles.
"""

from collections.abc import Callable, Container, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Tensor
from bayes_langevin.likelihoods.fokker_planck.lamperti import Axis, gauss_points
from bayes_langevin.model.equation import Equation
from bayes_langevin.progress import spend

type Grid = dict[str, Array]

# Within each cell, derivatives and integrals come from the polynomial through seven points.
_PLACES = (1 - np.cos(np.pi * np.arange(7) / 6)) / 2
_COEFFICIENTS = np.linalg.inv(np.vander(_PLACES, increasing=True))
_DERIVE = (np.vander(_PLACES, 6, increasing=True) * np.arange(1, 7) @ _COEFFICIENTS[1:]).T
_INTEGRATE = (1 / np.arange(1, 8)) @ _COEFFICIENTS

_CROWDING = 1.15  # the largest ratio of the distances of neighbouring nodes from a singular wall

_PER_ENTRY, _AT_ONCE = 10, 25  # operations for each entry of a product, and multiplications in one
_TINY = 1e-150  # products of larger entries never underflow, which would be slow


def cumulative(parts: Tensor) -> Tensor:
    return pt.concatenate([np.zeros(1), pt.cumsum(parts)])


def split_grid(
    axis: Axis, ends: tuple[float, float], cells: int, squarings: int, extremes: tuple[float, float]
) -> Grid:
    """A node at the start of each of these equal cells in y."""
    y = np.linspace(*ends, cells + 1)
    x, h = axis.to_x(y), y[1] - y[0]
    points = x[:-1, None] + np.diff(x)[:, None] * _PLACES
    return {
        "x": x[:-1],
        "edges": axis.to_x(np.append(y[0], y[:-1] + h / 2)),
        "width": np.diff(x),
        "points": points,
        "floor": floor_at(axis, points, extremes),
        "weight": h * axis.sigma(x[:-1]),
        "squarings": np.array(squarings),
    }


def split_graph(
    equation: Equation, parameters: Mapping[str, Tensor], grid: Mapping[str, Tensor]
) -> list[Tensor]:
    """For smooth models away from walls: fourth-order operator splitting, with Gaussian kernels.

    It is the forward scheme of Chin (Phys. Lett. A 226, 344, 1997).

    In y the drift is μ = D1/σ - σ'/2, and the density is exp(U(y') - U(y)) times the kernel of
    exp(-τH), with U = ∫μ dy, H = -∂²/2 + V and V = (μ² + μ')/2. A step of δ is

        exp(-δV/6) · free(δ/2) · exp(-(2δ/3)(V + δ²V'²/48)) · free(δ/2) · exp(-δV/6).

    The trapezoidal rule integrates such Gaussians almost exactly, far tails included.
    """
    points, width, floor = grid["points"], grid["width"][:, None], grid["floor"]
    drift, given = equation.scalar_graphs(points, None, parameters)
    # Beyond the data D2 may fade to nothing. Paths that get there are ended, and not the fit.
    sigma = pt.sqrt(2 * _kept_positive(given, floor))
    fading = pt.switch(floor > 0, pt.maximum(1 - given / (5 * floor + 1e-300), 0), 0.0)
    fading = pt.minimum(fading, 1).max(axis=1)

    def by_y(values: Tensor) -> Tensor:
        return sigma * pt.dot(values, _DERIVE) / width

    mu = (drift - by_y(sigma) / 2) / sigma
    potential = (mu * mu + by_y(mu)) / 2
    y, u = (cumulative(pt.dot(f * width / sigma, _INTEGRATE))[:-1] for f in (1.0, mu))
    weight = grid["weight"] / sigma[:, 0]
    lap = [f[grid["turn"]] for f in (y, u)] if "turn" in grid else None
    y, u, weight, v, force, fading = (
        f[grid["tiles"]] for f in (y, u, weight, potential[:, 0], by_y(potential)[:, 0], fading)
    )
    delta = grid["delta"][:, None]
    outer = pt.maximum(delta * v, -2) + 200 * fading**2
    inner = 2 / 3 * (outer + delta**3 * force**2 / 48)
    # Dividing by the rule's own sum over a Gaussian keeps a grid that has become too coarse from
    # making probability out of nothing.
    ratio = weight / pt.sqrt(np.pi * delta)
    alias = pt.exp(-np.pi / ratio**2)
    arrive = u + pt.log(ratio / pt.maximum(1 + 2 * alias + 2 * alias**4, ratio))
    gap = y[:, None, :] - y[:, :, None]
    if lap is None:
        free = -gap * gap / delta[:, :, None]
    else:  # on a circle the node is also reached a turn earlier and a turn later
        ways = [k * lap[1] - (gap + k * lap[0]) ** 2 / delta[:, :, None] for k in (-1, 0, 1)]
        top = pt.maximum(ways[0], pt.maximum(ways[1], ways[2]))
        free = top + pt.log(sum(pt.exp(pt.maximum(way - top, -50)) for way in ways))
    first = free - (u + outer / 6)[:, :, None] + (arrive - inner / 2)[:, None, :]
    second = free - (u + inner / 2)[:, :, None] + (arrive - outer / 6)[:, None, :]
    return [first, second, -pt.log(grid["weight"]), pt.zeros(0)]


def volume_grid(
    axis: Axis, ends: list[tuple[float, bool]], cells: int, extremes: tuple[float, float]
) -> Grid:
    """Equal cells in y, with Gauss points in each half of each."""
    y = np.linspace(ends[0][0], ends[1][0], 2 * cells + 1)
    halves, (inner, weights) = axis.to_x(y), gauss_points(y)
    inner = axis.to_x(inner)
    # The density of arrival may be singular at a wall, so its nodes crowd toward one.
    parts = 16 if axis.equation.has_kink else 1  # a kink of the model is one of that density too
    arrivals = np.clip(axis.to_x(np.linspace(y[0], y[-1], 2 * parts * cells + 1)), *extremes)
    for (_, is_wall), wall, side, nearest in zip(
        ends, halves[[0, -1]], (1, -1), extremes, strict=True
    ):
        if is_wall and abs(np.log(np.divide(*axis.sigma(inner[::side, ::side][0, :2])))) > 0.1:
            distance = np.sort(np.abs(halves - wall))[1:]
            last_wide = np.flatnonzero(distance[1:] / distance[:-1] > _CROWDING).max(initial=0)
            limit = distance[min(last_wide + 1, len(distance) // 2)]
            closest = min(max(abs(nearest - wall), 1e-14 * limit), np.abs(inner - wall).min())
            count = np.log(limit / closest) / np.log(_CROWDING)
            crowd = limit / _CROWDING ** np.arange(1, count + 1)
            arrivals = np.append(arrivals[np.abs(arrivals - wall) >= limit], wall + side * crowd)
    arrivals = np.unique(arrivals)
    gaps = np.diff(arrivals)
    if gaps[0] < gaps[1] / 3:  # the lowest datum lies just short of a node
        arrivals = np.delete(arrivals, 1)
    if gaps[-1] < gaps[-2] / 3:
        arrivals = np.delete(arrivals, -2)
    knots, place = np.unique(np.append(inner, arrivals), return_inverse=True)
    points, spans = gauss_points(knots)
    return {
        "x": halves[1::2],
        "edges": halves[::2],
        "arrivals": arrivals,
        "knots": knots,
        "points": points,
        "points_floor": floor_at(axis, points, extremes),
        "knots_floor": floor_at(axis, knots, extremes),
        "spans": spans,
        "inner": place[: inner.size].reshape(inner.shape),
        "inner_weight": weights * axis.sigma(inner),
        "arrival_knots": place[inner.size :],
    }


def volume_graph(
    equation: Equation, parameters: Mapping[str, Tensor], grid: Mapping[str, Tensor]
) -> list[Tensor]:
    """For kinks and walls: finite volumes of second order, with reflecting ends.

    The cells form a birth-death process with exponentially fitted fluxes, as in the scheme of
    Scharfetter and Gummel (1969).

    With Φ = ∫ D1/D2 dx, a cell has the mass m = ∫ exp(Φ)/D2 dx, and the way to the next one the
    resistance S = ∫ exp(-Φ) dx. The rate of a move is 1/(m S). No derivative is needed.
    """
    drift, diffusion = equation.scalar_graphs(grid["points"], None, parameters)
    diffusion = _kept_positive(diffusion, grid["points_floor"])
    phi = cumulative((grid["spans"] * drift / diffusion).sum(axis=1))
    at_knots = _kept_positive(
        equation.scalar_graphs(grid["knots"], None, parameters)[1], grid["knots_floor"]
    )
    log_speed = phi - pt.log(at_knots)

    def log_integrals(values: Tensor, halves: slice) -> Tensor:
        logs = (values[grid["inner"]] + pt.log(grid["inner_weight"]))[halves].reshape((-1, 8))
        level = logs[:, 3]
        return level + pt.log(pt.exp(logs - level[:, None]).sum(axis=1))

    mass, resistance = log_integrals(log_speed, slice(None)), log_integrals(-phi, slice(1, -1))
    down = pt.concatenate([np.zeros(1), pt.exp(-mass[1:] - resistance)])
    up = pt.concatenate([pt.exp(-mass[:-1] - resistance), np.zeros(1)])
    moves = [rate[grid["tiles"]] * grid["delta"][:, None] for rate in (down, up)]
    return [*moves, -mass, log_speed[grid["arrival_knots"]]]


def _kept_positive(diffusion: Tensor, floor: Tensor) -> Tensor:
    """Beyond the data, where `floor` is above 0, D2 is not allowed to fade to nothing."""
    return pt.switch(
        (floor > 0) & (diffusion < floor), floor, pt.switch(diffusion > 0, diffusion, np.nan)
    )


def floor_at(axis: Axis, x: Array, extremes: tuple[float, float]) -> Array:
    return np.where((x < extremes[0]) | (x > extremes[1]), axis.sigma(x) ** 2 / 100, 0.0)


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
        spend(matrix.size * (len(self._chain) + 1) * (_PER_ENTRY + matrix.shape[-1] / _AT_ONCE))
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


def periodic_likelihood(with_gradient: bool, *arrays: Array) -> tuple[Array | float, ...]:
    return volume_likelihood(with_gradient, *arrays, periodic=True)


class Scheme(NamedTuple):
    graph: Callable[..., list[Tensor]]
    powers: Callable[[Array, Array, Array, Array], Powers]
    likelihood: Callable[..., tuple[Array | float, ...]]


def scheme_of(stage: str, grid: Container[str]) -> Scheme:
    if stage == "split":
        return Scheme(split_graph, split_powers, split_likelihood)
    if "turn" in grid:
        return Scheme(volume_graph, partial(volume_powers, periodic=True), periodic_likelihood)
    return Scheme(volume_graph, volume_powers, volume_likelihood)
