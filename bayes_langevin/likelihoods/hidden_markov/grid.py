"""One hidden variable h with an equation of its own, as a Markov chain on a grid.

The nodes are evenly spaced in the Lamperti coordinate y = ∫ dh/√(2 D2), in which the noise is that
of a Wiener process. Each has its share m of the stationary density exp(∫ D1/D2 dh)/D2. For a short
time τ, the chance of a move is

    P(i → j) ∝ exp(-(yᵢ - yⱼ)²/2τ) · √mⱼ · bⱼ,

where the factors b make m stationary (Sinkhorn's scaling). That is the Schrödinger bridge from m to
m, and its error for a linear drift of rate k is (kτ)²/6. A longer time is reached by squaring.

A sum over nodes converges far faster for such a smooth kernel than for hops between neighbours. But
in a very short time the kernel reaches no neighbour, so hops make up the variance that it lacks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, softmax

from bayes_langevin._types import Array, Arrays
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.hidden_markov.chain import COMPLEX_STEP, Chain, PullBack
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves, stable_points

SIZES = (32, 48, 80, 128, 208, 320)
"""The nodes at each level. Multiples of 16 fill the processor's vector registers."""

_REACH = (4.8, 4.8)  # normal scores: a millionth of the stationary distribution lies beyond each
_NEAR_A_WALL = 3  # cells: a grid that would end so near goes on to the wall
_OUTER, _GROWTH = 24, 1.3  # cells to either side, each wider than the last: 1,800 times in all
_ESCAPED = 1e-3  # a share in the outermost cell, at which there is no stationary distribution
_SINKHORN_ROUNDS = 4  # each halves the error at least, and far more for a smooth m
_NEGLIGIBLE = -32.0  # in the logarithm of a chance
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)  # between nodes, where 1/h may be steep
_ARRAYS = ("nodes", "widths", "ends", "reach", "spacing", "level")
_OFFSETS = np.sinh(np.linspace(0, 14, 1400))  # of the table, in spreads: 1% apart, out to 10⁶


@dataclass(frozen=True)
class Stationary:
    """A table of the stationary distribution: at the values `h`, the Lamperti coordinate `y` and
    the share of it that lies `below` and `above`. `walls` says whether the table ends at one."""

    h: Array
    y: Array
    below: Array
    above: Array
    walls: tuple[bool, bool]

    @staticmethod
    def of(own: Equation, theta: Array) -> "Stationary":
        """Raises `InputError` if there is none."""
        for centre in stable_points(own, theta)[:1]:
            with np.errstate(all="ignore"):
                (left, has_floor), (right, has_ceiling) = (
                    _outward(own, theta, centre, side) for side in (-1, 1)
                )
                h, walls = np.union1d(left, right), (has_floor, has_ceiling)
                middle, width = (h[1:] + h[:-1]) / 2, np.diff(h)
                [drift], [diffusion] = curves(own, middle, theta[None])
                rise, origin = drift / diffusion * width, int(np.searchsorted(h, centre))
                mass = softmax(_integral(rise, origin)[:-1] + rise / 2 + np.log(width / diffusion))
            if (mass[[0, -1]] < np.where(walls, 1, _ESCAPED**3)).all():
                y = _integral(width / np.sqrt(2 * diffusion), origin)
                return Stationary(h, y, _integral(mass, 0), -_integral(mass, len(mass)), walls)
        [name] = own.variables
        raise InputError(
            f"The hidden {name} has no stationary distribution, which its grid needs. Give it a "
            f'drift that restores it, such as "-k*{name}" or "k*(m - {name})", and a diffusion.'
        )

    @property
    def median(self) -> float:
        return float(np.interp(0.5, self.below, self.h))


def _integral(increments: Array, origin: int) -> Array:
    """Along the last axis, outward from one of the points between the increments, so that far ones
    cost the near ones no digits."""
    left, right = increments[..., :origin], increments[..., origin:]
    left = -left[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return np.concatenate([left, np.zeros((*left.shape[:-1], 1)), right.cumsum(axis=-1)], axis=-1)


def _outward(own: Equation, theta: Array, centre: float, side: int) -> tuple[Array, bool]:
    """Values from the centre to one side, and whether they end at a wall, where D2 vanishes."""

    def count_valid(h: Array) -> int:
        [drift], [diffusion] = curves(own, h, theta[None])
        return int(np.logical_and.accumulate(np.isfinite(drift) & (diffusion > 0)).sum())

    sizes = 10.0 ** np.arange(-30, 30, 0.1)
    [drift], [diffusion] = curves(own, centre + side * np.append(0, sizes), theta[None])
    spread = sizes[np.argmax(~(np.abs(drift[1:]) * sizes < diffusion[0]))]
    h = centre + side * spread * _OFFSETS
    if side * centre < 0:  # a diffusion such as S*h^2 vanishes at 0 alone
        h = side * np.union1d(side * h, 0)
    if (count := count_valid(h)) in (0, len(h)):
        return h[:count], False
    inside, wall = h[count - 1], h[count]
    for _ in range(5):  # each round gives three more digits
        between = np.linspace(inside, wall, 1000)
        inside, wall = between[count_valid(between) - 1 :][:2]
    approach = wall + (centre - wall) * np.geomspace(1, 1e-12, len(_OFFSETS))
    return np.append(h[:count], approach[approach != wall]), True


@dataclass(frozen=True)
class Grid(Chain):
    """`own` is the hidden variable's equation, and its cells have these `nodes` and `widths` in h.

    The states are the cells from `ends[0]` up to `ends[1]`. Those outside only count toward the
    whole of the stationary density, so that L stays right where the parameters make that far wider
    than the data need. `spacing` is that in y, for the parameters that the grid was laid out for.
    """

    own: Equation
    nodes: Array
    widths: Array
    ends: Array
    reach: Array
    spacing: float
    level: int

    ratio = 1.25  # the variance of a move is still exact, and its kurtosis right to 1%

    @staticmethod
    def around(own: Equation, theta: Array, level: int, reach: ArrayLike = _REACH) -> "Grid":
        """Its ends are the quantiles of the stationary distribution with the normal scores
        `reach`."""
        table, count = Stationary.of(own, theta), SIZES[level]
        y, tails = table.y, ndtr(-(scores := np.asarray(reach)))
        low, high = np.interp(tails[0], table.below, y), np.interp(-tails[1], -table.above, y)
        near = _NEAR_A_WALL * (high - low) / count
        low = y[0] if table.walls[0] and low - y[0] < near else low
        high = y[-1] if table.walls[1] and y[-1] - high < near else high
        spacing = (high - low) / count
        outer = spacing * np.cumsum(_GROWTH ** np.arange(_OUTER))
        before, after = low - outer[low - outer >= y[0]], high + outer[high + outer <= y[-1]]
        edges = np.concatenate([before[::-1], np.linspace(low, high, count + 1), after])
        nodes = np.interp((edges[1:] + edges[:-1]) / 2, y, table.h)
        widths = np.diff(edges) * np.sqrt(2 * curves(own, nodes, theta[None])[1][0])
        return Grid(own, nodes, widths, len(before) + np.array([0, count]), scores, spacing, level)

    def moved_to(self, theta: Array) -> "Grid":
        return Grid.around(self.own, theta, self.level, self.reach)

    @staticmethod
    def from_arrays(own: Equation, arrays: Arrays) -> "Grid":
        nodes, widths, ends, reach, spacing, level = (np.asarray(arrays[name]) for name in _ARRAYS)
        return Grid(own, nodes, widths, ends, reach, float(spacing), int(level))

    def arrays(self) -> dict[str, Array]:
        return {name: np.asarray(getattr(self, name)) for name in _ARRAYS}

    def describe(self) -> str:
        return f"forward algorithm over {len(self.states)} values of {self.own.variables[0]}"

    @property
    def states(self) -> Array:
        return self.nodes[slice(*self.ends)]

    def matrices(self, theta: Array, lengths: Array) -> tuple[Array, Array]:
        [start], [matrices] = self._matrices(*curves(self.own, self._places, theta[None]), lengths)
        return start, matrices

    def differentiated(self, theta: Array, lengths: Array) -> tuple[Array, Array, PullBack]:
        """By a complex step along each parameter of its own equation."""
        used = [
            i
            for i, name in enumerate(self.own.parameters)
            if any(name in term.names for term in self.own.terms)
        ] or [0]
        tables = (
            part.reshape(len(self._places), -1).T
            for part in self.own.jacobian(self._places[:, None], 0.0, theta[None])
        )
        drift, diffusion = (table[0] + 1j * COMPLEX_STEP * table[1:][used] for table in tables)
        start, matrices = self._matrices(drift, diffusion, lengths)

        def pull_back(by_start: Array, by_matrices: Array) -> Array:
            slopes = start.imag @ by_start + (matrices.imag * by_matrices).sum(axis=(1, 2, 3))
            return np.bincount(used, slopes / COMPLEX_STEP, len(theta))

        return start[0].real.copy(), matrices[0].real, pull_back

    @cached_property
    def _places(self) -> Array:
        """The nodes, and then the points of a quadrature between each and the next."""
        between = self.nodes[:-1, None] + np.diff(self.nodes)[:, None] * (_POINTS + 1) / 2
        return np.append(self.nodes, between)

    def _matrices(self, drift: Array, diffusion: Array, lengths: Array) -> tuple[Array, Array]:
        """For each row of D1 and D2 at the `_places`. It is analytic, so they may be complex."""
        n, (first, end) = len(self.nodes), self.ends.tolist()
        slopes = np.array([drift / diffusion, 1 / np.sqrt(2 * diffusion)])[..., n:]
        between = slopes.reshape(2, len(drift), n - 1, -1) @ _WEIGHTS * np.diff(self.nodes) / 2
        exponent, y = _integral(between, (first + end) // 2)
        logs = exponent + np.log(self.widths / diffusion[:, :n])
        shares = np.exp(logs - logs.real.max())
        shares /= shares.sum(axis=1, keepdims=True)
        escaped = max(
            shares[0, 0].real * (first == _OUTER), shares[0, -1].real * (n - end == _OUTER)
        )
        if escaped > _ESCAPED or not diffusion.real.min() > 0:
            shares[:] = np.nan
        # The kernel is kept between one spacing and √2 wide, or narrower if the wait is shorter.
        doublings = np.ceil(np.log2(lengths / (2 * self.spacing**2))).clip(0)
        inner = np.s_[:, None, first:end]
        matrices = _bridge(y[inner], logs[inner], (lengths / 2**doublings)[:, None])
        for done in range(int(doublings.max())):
            longer = matrices[:, doublings > done]
            matrices[:, doublings > done] = longer @ longer
        return shares[:, first:end], matrices


def _bridge(y: Array, log_mass: Array, tau: Array) -> Array:
    """The matrices (..., K, K) of the formula above, for nodes (..., K) and short times (...,
    1)."""
    tilt, nodes = (log_mass[..., None, :] - log_mass[..., None]) / 2, np.arange(y.shape[-1] - 1)
    exponents = tilt - (y[..., None, :] - y[..., None]) ** 2 * (0.5 / tau[..., None])
    kernel = np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > _NEGLIGIBLE)
    hops, uphill = _missing_hops(tau / np.diff(y) ** 2), np.exp(tilt[..., nodes, nodes + 1])
    kernel[..., nodes, nodes + 1] += hops * uphill
    kernel[..., nodes + 1, nodes] += hops / uphill
    factors = 1 / np.sqrt(kernel.sum(axis=-1, keepdims=True))
    for _ in range(_SINKHORN_ROUNDS):
        factors = np.sqrt(factors / (kernel @ factors))
    return kernel * factors.mT * (1 / (kernel @ factors))


def _missing_hops(variance: Array) -> Array:
    """What must be added to a normal kernel at the nodes ±1, for it to have this variance in
    squared spacings. Beyond 0.9 it lacks less than a millionth."""
    is_narrow, squares = variance.real < 0.9, np.arange(1.0, 7) ** 2
    variance = np.where(is_narrow, variance, 0.5)
    kernel = np.exp(-0.5 / variance[..., None] * squares)
    return is_narrow * (variance * (0.5 + kernel.sum(axis=-1)) - kernel @ squares) / (1 - variance)
