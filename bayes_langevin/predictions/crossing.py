"""The mean first-passage time of one variable, by quadrature (Gardiner, Stochastic Methods).

The motion is toward larger y. With Φ = ∫ D1/D2 dy, the speed density m = exp(Φ)/D2 and the scale
measure ahead(y) = ∫ exp(-Φ) from y to the end, the mean time from `start` is

    T = ∫ m(y) · ahead(max(y, start)) dy,   from the wall behind to the end.

All is summed in logarithms, since a barrier of a thousand times the noise is no rarity in a draw.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import logsumexp

from bayes_langevin._types import Array

RARE = 1e-3
"""If fewer paths than this cross a barrier beyond the data, what lies behind it is left out."""

_NEAREST = 1e-10  # to an end, of the length of the stretch: a power law is taken to go on from here
_FARTHEST = 1e8  # times that length, where there is no wall behind
_RATIO = 1.3  # of the distances of neighbouring nodes from an end
_CELLS = 48  # in each even part of the first grid
_LEVEL = 1e-9  # in a logarithm: a smaller rise is round-off
_INTEGRABLE = 1e-3  # by which a power must exceed -1, as quadrature gives it no better

type Behind = Literal["reflects", "absorbs", "open"]
type Curves = Callable[[Array], tuple[Array, Array]]
"""From places (n,) to D1 and D2 (k, n)."""


@dataclass(frozen=True)
class Grid:
    """Nodes `y` between `wall` and `end`, either of which may be singular and is not among them.

    `behind` says what the wall does: it reflects, it absorbs as the end does, or there is none
    and the nodes reach far out. Between the `start` and `known`, no barrier is left out.
    """

    y: Array
    wall: float
    known: float
    start: float
    end: float
    behind: Behind

    @staticmethod
    def of(wall: float, known: float, start: float, end: float, absorbs: bool = False) -> "Grid":
        known = max(min(known, start), wall)
        length = end - known

        def distances(place: float, farthest: float) -> Array:
            nearest = max(_NEAREST * min(length, farthest), 1e4 * np.spacing(abs(place)))
            nearest = min(nearest, 1e-3 * farthest)
            count = int(np.log(farthest / nearest) / np.log(_RATIO)) + 2
            return np.geomspace(nearest, farthest, count)

        outer = known - length * np.geomspace(1, _FARTHEST, int(np.log(_FARTHEST) / np.log(_RATIO)))
        even = [(known - length, known), (known, start), (start, end)]
        y = np.concatenate([outer[1:], *(np.linspace(*part, _CELLS + 1) for part in even)])
        is_open = wall < outer[-1]
        near_end = end - distances(end, (end - start) / 8)
        near_wall = outer[-1:] if is_open else wall + distances(wall, min(end - wall, length) / 8)
        inside = y[(y > near_wall[-1]) & (y < near_end[-1])]
        start = max(start, near_wall[2 * (not is_open)])  # the outermost two give the power law
        y = np.unique(np.concatenate([near_wall, inside, near_end, [start]]))
        behind: Behind = "absorbs" if absorbs else "open" if is_open else "reflects"
        return Grid(y, wall, known, start, end, behind)

    def refined(self) -> "Grid":
        return replace(self, y=_with_middles(self.y))


@dataclass(frozen=True)
class Crossing:
    """For each parameter vector: the mean `time`, which may be infinite; and the place of a
    `barrier` behind which the equation was left out, with the share of paths that reach it."""

    time: Array
    barrier: Array
    escaping: Array


def cross(curves: Curves, grid: Grid) -> Crossing:
    with np.errstate(all="ignore"):
        return _cross(curves, grid)


def _cross(curves: Curves, grid: Grid) -> Crossing:
    y, i = grid.y, int(np.searchsorted(grid.y, grid.start))
    phi, density = _exponents(curves, y, i)
    to_end = grid.end - y[::-1]
    to_wall = np.abs(y - (grid.end if grid.behind == "open" else grid.wall))
    ahead = _running(-phi[:, ::-1], to_end)[:, ::-1]
    later = _total((density + ahead)[:, i:][:, ::-1], to_end[: len(y) - i])
    barrier, escaping = np.full(len(phi), np.nan), np.zeros(len(phi))
    if grid.behind == "absorbs":
        behind = _running(-phi, to_wall)
        earlier = _total((density + behind)[:, : i + 1], to_wall[: i + 1])
        both = np.logaddexp(ahead[:, i], behind[:, i])
        log = np.logaddexp(earlier + ahead[:, i], later + behind[:, i]) - both
    else:
        reaching = ahead[:, [i]] - ahead[:, : i + 1]
        first, is_barrier = _first_node(density[:, : i + 1], reaching, y[: i + 1] < grid.known)
        barrier[is_barrier] = y[first[is_barrier]]
        escaping[is_barrier] = np.exp(reaching[is_barrier, first[is_barrier]])
        cells = _cells(density[:, : i + 1], y[: i + 1])
        cells[np.arange(i) < first[:, None]] = -np.inf
        tail = np.where(first == 0, _tail(density, to_wall), -np.inf)
        log = np.logaddexp(logsumexp(np.column_stack([tail, cells]), axis=1) + ahead[:, i], later)
    return Crossing(np.where(np.isnan(log), np.inf, np.exp(log)), barrier, escaping)


def _exponents(curves: Curves, y: Array, anchor: int) -> tuple[Array, Array]:
    """Φ and log m at the nodes, by Simpson's rule outward from the anchor. They are NaN beyond a
    place where D2 is not positive."""
    drift, diffusion = curves(_with_middles(y))
    diffusion = np.where(diffusion > 0, diffusion, np.nan)
    slope = drift / diffusion
    rise = (slope[:, :-1:2] + 4 * slope[:, 1::2] + slope[:, 2::2]) * np.diff(y) / 6
    phi = np.zeros((len(slope), len(y)))
    phi[:, anchor + 1 :] = np.cumsum(rise[:, anchor:], axis=1)
    phi[:, :anchor] = -np.cumsum(rise[:, :anchor][:, ::-1], axis=1)[:, ::-1]
    return phi, phi - np.log(diffusion[:, ::2])


def _first_node(density: Array, reaching: Array, is_beyond: Array) -> tuple[Array, Array]:
    """Where the stretch behind the start begins, and whether that is at a barrier.

    It is the nearest node beyond what is known at which the density rises again outward and
    which few paths reach, or else the last at which the equation is valid. `reaching` is the
    logarithm of the share of paths that get to a node before the end.
    """
    rises = (
        (density[:, :-1] > density[:, 1:] + _LEVEL)
        & is_beyond[1:]
        & (reaching[:, 1:] < np.log(RARE))
    )
    nodes = np.arange(1, density.shape[1])
    barrier = np.where(rises, nodes, 0).max(axis=1, initial=0)
    valid = np.where(np.isfinite(density[:, :-1]), 0, nodes).max(axis=1, initial=0)
    return np.maximum(barrier, valid), barrier > valid


def _with_middles(y: Array) -> Array:
    both = np.repeat(y, 2)[:-1]
    both[1::2] += np.diff(y) / 2
    return both


def _cells(log: Array, y: Array) -> Array:
    """log ∫ exp(log) over each cell: exact for a straight exponent, however steep."""
    fall = np.maximum(np.abs(np.diff(log)), 1e-12)
    share = np.log(-np.expm1(-fall) / fall * np.abs(np.diff(y)))
    return np.maximum(log[:, :-1], log[:, 1:]) + share


def _tail(log: Array, distance: Array) -> Array:
    """The same beyond the first node, for a power of the distance that goes on to 0 or to ∞."""
    growth = np.log(distance[1] / distance[0])
    excess = ((log[:, 1] - log[:, 0]) / growth + 1) * np.sign(growth)
    return np.where(excess > _INTEGRABLE, log[:, 0] + np.log(distance[0] / excess), np.inf)


def _running(log: Array, distance: Array) -> Array:
    """The same from the distance 0 up to each node."""
    parts = np.column_stack([_tail(log, distance), _cells(log, distance)])
    return np.logaddexp.accumulate(parts, axis=1)


def _total(log: Array, distance: Array) -> Array:
    return logsumexp(np.column_stack([_tail(log, distance), _cells(log, distance)]), axis=1)
