"""The moment conditions for the coefficients of D1 and D2, summed in one pass over a series.

This is the generalised method of moments (Hansen, Econometrica 50, 1029, 1982). With G the
generator of the process and J the slope of D1, the trapezoid rule with the Euler-Maclaurin end
correction gives, for a step from 0 to 1 and given its start,

    mean of Δx/τ      = (D1₀ + D1₁)/2 + (τ/12)(G D1₀ − G D1₁),
    mean of r rᵀ τ/2  = (D2₀ + D2₁)/2 + (τ/12)(K₀ − K₁) + (τ²/24)(S₀ + S₁),

up to terms in τ⁴. Here r is what Δx/τ has beyond the right of the first line, K = G D2 + J D2 +
D2 Jᵀ and S = J D2 Jᵀ. The residual of each line is uncorrelated with every candidate term at the
start of the step, whatever the distribution of the noise, so those terms are the instruments.
The conditions are linear in the coefficients once a pilot estimate supplies the corrections.
"""

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block, Transitions
from bayes_langevin.data.drive import Drive, rows_of_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.discovery.library import Library
from bayes_langevin.errors import InputError

_STEEP = 2.0  # relaxations within a step, beyond which the corrections begin to fail
_NUDGE = 0.3  # of a step, for finite differences: these then smooth a kink as the process does

_CHUNK = 8192  # steps at a time, whose tables stay in the cache
_PIECES = 960  # of the series, whose batch means give the robust errors to 2%
_LONG_PIECES = 120  # the same, for steps that are not independent
_WINDOWS = (4, 16, 64)  # steps over which the recent size of the noise is averaged
_CLIPPED = 9.0  # a squared residual is capped at 3 deviations in the test for bursts


@dataclass(frozen=True, eq=False)
class Pilot:
    """The pilot estimate: `weights` (entries, terms) are its coefficients.

    By variable, `spread` is the size of the noise in a step. For weighing the steps, D2 counts as
    no less than `floor`, and measurement noise adds `excess` to it.
    """

    library: Library
    weights: Array
    spread: Array
    floor: Array
    excess: Array

    def level(self, table: Array) -> Array:
        """What D2 seems to be (d, n), from the table of all terms. It is always positive."""
        diffusion = self.weights[self.library.diagonal] @ table
        return np.maximum(diffusion, self.floor[:, None]) + self.excess[:, None]

    def corrections(self, steps: Transitions) -> tuple[Array, Array]:
        """What the two means have beyond the plain trapezoid (entries, n), and how far to trust
        that (d, n), from 1 down to 0 for a step that starts where the drift is steep."""
        tau, ends = steps.tau, (steps.x + steps.dx).T
        with np.errstate(all="ignore"):
            before, spread_before, steepness = self._rates(steps.x.T, steps.drive, tau)
            after, spread_after, _ = self._rates(ends, steps.drive.later(tau), tau)
            total = tau / 12 * (before - after) + tau**2 / 24 * (spread_before + spread_after)
            trust = 1 / (1 + (steepness / _STEEP**2) ** 2)
        # A nudge may leave the domain of a term.
        return np.where(np.isfinite(total), total, 0.0), np.where(np.isnan(trust), 1.0, trust)

    @cached_property
    def _used(self) -> Array:
        return np.flatnonzero(self.weights.any(axis=0))

    def _values(self, x: Array, drive: Drive) -> Array:
        terms = [self.library.terms[k] for k in self._used]
        return self.weights[:, self._used] @ self.library.table(x, drive, terms)

    def _rates(self, x: Array, drive: Drive, tau: Array) -> tuple[Array, Array, Array]:
        """G D1 and K by entry; S by entry, 0 for those of the drift; and (Jτ)² by variable."""
        library, (d, n) = self.library, x.shape
        here, nudges = self._values(x, drive), _NUDGE * self.spread
        moves = np.diag(nudges)[:, :, None]
        generated, slope, curvatures = np.zeros(here.shape), np.empty((d, d, n)), []
        for i, number in enumerate(library.diagonal):
            up, down = self._values(x + moves[i], drive), self._values(x - moves[i], drive)
            gradient = (up - down) / (2 * nudges[i])
            curvatures.append(up + down - 2 * here)
            generated += here[i] * gradient + here[number] / nudges[i] ** 2 * curvatures[i]
            slope[:, i] = gradient[:d]
        diffusion = np.zeros((d, d, n))
        for number, entry in enumerate(library.entries[d:], d):
            i, j = entry.place
            diffusion[i, j] = diffusion[j, i] = here[number]
            if i != j and self.weights[number].any():
                both = moves[i] + moves[j]
                mixed = self._values(x + both, drive) + self._values(x - both, drive) - 2 * here
                generated += (
                    here[number] / (nudges[i] * nudges[j]) * (mixed - curvatures[i] - curvatures[j])
                )
        if any("t" in library.terms[k].names for k in self._used):
            wait = _NUDGE * tau
            later, earlier = (self._values(x, drive.later(w)) for w in (wait, -wait))
            generated += (later - earlier) / (2 * wait)

        coupled, spread = np.einsum("ikn,kjn->ijn", slope, diffusion), np.zeros(here.shape)
        for number, entry in enumerate(library.entries[d:], d):
            i, j = entry.place
            generated[number] += coupled[i, j] + coupled[j, i]
            spread[number] = (coupled[i] * slope[j]).sum(axis=0)

        # The series in τ diverges where the drift is steep. For a linear drift it is the continued
        # fraction of a hyperbolic cotangent, whose next term gives this damping.
        steepness = np.maximum(np.einsum("ikn,kin->in", slope, slope), 0) * tau**2
        damping = 1 / np.sqrt(1 + steepness / 60)
        first, last = zip(*((e.place[0], e.place[-1]) for e in library.entries), strict=True)
        factor = damping[list(first)] * damping[list(last)]
        return generated * factor, spread * factor, steepness


@dataclass(frozen=True)
class Assumptions:
    """What the conditions assume of the steps.

    `coarse`: they are long, so the pilot's corrections are applied.
    `correlated`: successive steps share noise, as from a noisy or blurred sensor. The
    instruments are lagged by one point, and D2 includes the product with the next step.
    `bursts`: the volatility clusters. The recent size of the noise is then a nuisance regressor
    for D2, since x is large after a burst, and would otherwise seem to be its cause.
    `euler`: they are those of Euler's scheme, so D1 and D2 count at their start alone.
    """

    coarse: bool = False
    correlated: bool = False
    bursts: bool = False
    euler: bool = False


@dataclass(frozen=True)
class Conditions:
    """Of one entry, with k terms: its candidates, and then any for bursts.

    The conditions are scores.sum(axis=0) = slope·(coefficients − the pilot's). `scores` (pieces, k)
    are sums over pieces of the series. For Gaussian noise their total has the covariance
    `information` (k, k). `misfit` and `correction` are sums of squares, in such deviations.
    """

    slope: Array
    information: Array
    scores: Array
    misfit: float
    correction: float

    def __add__(self, other: "Conditions") -> "Conditions":
        return Conditions(*_added(self, other))


@dataclass(frozen=True)
class ResidualSums:
    """Sums by variable over the residuals u, in the pilot's deviations, and r, in units of √D2.

    `n` steps give `square` Σu², `raw` Σr², and `inherited`, the part of Σr² that the corrections
    put down to the drift. `pairs` of successive steps give `product` Σuu′, `raw_product` Σrr′, and
    `product_square` Σ(uu′)². `burst` and `burst_square` are the like for the product of u² with its
    recent mean, both centred.
    """

    n: float
    pairs: float
    square: Array
    raw: Array
    inherited: Array
    product: Array
    raw_product: Array
    product_square: Array
    burst: Array
    burst_square: Array

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        return ResidualSums(*_added(self, other))

    @property
    def autocorrelation_z(self) -> Array:
        """The z-score of the correlation of successive residuals."""
        return self.product / np.sqrt(np.maximum(self.product_square, np.finfo(float).tiny))

    @property
    def bursts_z(self) -> Array:
        """The z-score of the correlation of their size with that of the last ones."""
        return self.burst / np.sqrt(np.maximum(self.burst_square, np.finfo(float).tiny))


@dataclass(frozen=True)
class Sums:
    """`counts` are the steps in each piece. `change` is the sum of squares, in deviations, of what
    the drift's mean over a step differs from its value at the start."""

    entries: tuple[Conditions, ...]
    counts: Array
    scatter: ResidualSums
    change: float

    def __add__(self, other: "Sums") -> "Sums":
        entries = tuple(map(operator.add, self.entries, other.entries))
        scatter = self.scatter + other.scatter
        return Sums(entries, self.counts + other.counts, scatter, self.change + other.change)


def sums_of(data: Recording, pilot: Pilot, assumptions: Assumptions) -> Sums:
    pieces = _LONG_PIECES if assumptions.correlated or assumptions.bursts else _PIECES
    starts = np.arange(pieces) * len(data) // pieces

    def of_block(block: Block) -> list[Sums]:
        found: list[Sums] = []
        for first in range(0, len(block.x) - 1, _CHUNK):
            chunk = _Chunk.of(block.part(slice(first, first + _CHUNK + 1)), starts)
            if len(chunk.steps):
                found = merge(found, [chunk.sums(pilot, assumptions)])
        return found

    def merge(first: list[Sums], second: list[Sums]) -> list[Sums]:
        return [first[0] + second[0]] if first and second else first + second

    return data.reduce(of_block, merge)[0]


@dataclass(frozen=True)
class _Chunk:
    """Steps, and whether each `follows` the one before without a gap. The steps of a piece run
    from one of the `edges` up to the next."""

    steps: Transitions
    follows: np.ndarray
    edges: np.ndarray

    @staticmethod
    def of(part: Block, starts: np.ndarray) -> "_Chunk":
        """`starts` are the rows of the series at which pieces begin."""
        missing = part.missing()
        rows = np.flatnonzero(~(missing[:-1] | missing[1:]))
        if len(rows) < len(missing) - 1:
            steps = part.transitions()
        else:  # the same, without a copy
            ends = part.x[:-1], part.increments(), part.times()[:-1], part.steps()
            steps = Transitions(*ends, rows_of_inputs(part.inputs, slice(-1)))
        edges = np.append(np.searchsorted(rows, starts - part.start), len(rows))
        return _Chunk(steps, np.diff(rows, prepend=-2) == 1, edges)

    def sums(self, pilot: Pilot, assumptions: Assumptions) -> Sums:
        library, steps, tau = pilot.library, self.steps, self.steps.tau
        x, dx = np.ascontiguousarray(steps.x.T), np.ascontiguousarray(steps.dx.T)
        known = library.table(x, steps.drive)
        middle = known
        if not assumptions.euler:
            middle = library.table(x + dx, steps.drive.later(tau))
            middle += known
            middle /= 2
        self._require_finite(pilot, middle)
        mean = pilot.weights @ middle
        change = (mean[: len(x)] - pilot.weights[: len(x)] @ known) * np.sqrt(tau / 2)
        correction, trust = np.zeros(mean.shape), np.ones(x.shape)
        if assumptions.coarse:
            correction, trust = pilot.corrections(steps)
            mean += correction
        counted = np.ones(len(steps))
        if assumptions.correlated:
            known = library.table(np.roll(x, 1, axis=1), steps.drive)
            counted *= self.follows & np.roll(self.follows, -1)
            trust = np.roll(trust, 1, axis=1)

        level, residual = pilot.level(known), dx / tau - mean[: len(x)]
        raw = residual * np.sqrt(tau / 2)
        standard = raw / np.sqrt(level)
        entries = []
        for number, (entry, rows) in enumerate(zip(library.entries, library.rows, strict=True)):
            i, j = entry.place[0], entry.place[-1]
            terms, means = _rows_of(known, rows), _rows_of(middle, rows)
            if entry.is_drift:
                misfit, weight = residual[i], counted * tau / (2 * level[i])
            else:
                misfit = raw[i] * raw[j] - mean[number]
                weight = counted / (level[i] * level[j] * (1 + (i == j)))
                if assumptions.correlated:
                    following = np.roll(residual[[i, j]] * tau, -1, axis=1)
                    misfit += (residual[i] * following[1] + residual[j] * following[0]) / 2
                if assumptions.bursts and i == j:
                    recent = level[i] * _recent(standard[i] ** 2 - 1, 1 + assumptions.correlated)
                    terms, means = np.vstack([terms, recent]), np.vstack([means, recent])
            if assumptions.coarse:  # to trust a step less is to scale its terms down
                believed = np.minimum(trust[i], trust[j])
                terms = terms * believed
                sizes = np.array([misfit, correction[number]]) ** 2 @ (weight * believed**2)
            else:
                sizes = np.array([(misfit * misfit) @ weight, 0.0])
            weighted = terms * weight
            slope, information = weighted @ means.T, weighted @ terms.T
            weighted *= misfit
            entries.append(Conditions(slope, information, self._by_piece(weighted), *sizes))
        scatter = self._scatter(standard, raw, correction[library.diagonal])
        counts = self._by_piece(counted[None])[:, 0]
        return Sums(tuple(entries), counts, scatter, float((change**2 / level).sum()))

    def _by_piece(self, values: Array) -> Array:
        """Sums (pieces, k) of values (k, n)."""
        sums, here = np.zeros((len(self.edges) - 1, len(values))), np.diff(self.edges) > 0
        sums[here] = np.add.reduceat(values, self.edges[:-1][here], axis=1).T
        return sums

    def _scatter(self, standard: Array, raw: Array, inherited: Array) -> ResidualSums:
        paired = self.follows[1:]
        product, square = standard[:, 1:] * standard[:, :-1] * paired, standard**2
        clipped = np.minimum(square, _CLIPPED)
        clipped -= clipped.mean(axis=1, keepdims=True)
        # Two steps back, since noise on a reading also links the sizes of neighbouring steps.
        burst = np.array([row * _recent(row, 2, _WINDOWS[1:2])[0] for row in clipped])
        return ResidualSums(
            len(self.steps),
            float(paired.sum()),
            square.sum(axis=1),
            (raw**2).sum(axis=1),
            inherited.sum(axis=1),
            product.sum(axis=1),
            (raw[:, 1:] * raw[:, :-1]) @ paired,
            (product**2).sum(axis=1),
            burst.sum(axis=1),
            (burst**2).sum(axis=1),
        )

    def _require_finite(self, pilot: Pilot, table: Array) -> None:
        if np.isfinite(table.sum()):
            return
        k, row = np.argwhere(~np.isfinite(table))[0]
        start = self.steps.x[row]
        ends = (", ".join(f"{v:.6g}" for v in x) for x in (start, start + self.steps.dx[row]))
        raise InputError(
            f"The term {pilot.library.terms[k]} is not finite in the step from "
            f"{' to '.join(ends)}. Leave the term out, or mark such values as missing."
        )


def _added(first: object, second: object) -> list[Any]:
    """The fields of two dataclasses, added in pairs."""
    return list(map(operator.add, vars(first).values(), vars(second).values()))


def _rows_of(table: Array, rows: Array) -> Array:
    """Without a copy if they are the first, as for the default candidates."""
    return table[: len(rows)] if (rows == np.arange(len(rows))).all() else table[rows]


def _recent(values: Array, delay: int, windows: tuple[int, ...] = _WINDOWS) -> Array:
    """Means (windows, n) of so many earlier values, the last of which is `delay` steps back."""
    n, lead = len(values), max(windows) + delay
    total = np.concatenate([np.zeros(lead), np.cumsum(values)])
    last = lead - delay
    return np.array(
        [(total[last : last + n] - total[last - m : last - m + n]) / m for m in windows]
    )
