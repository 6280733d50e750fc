"""The filter of one model on the steps of one series: L, its gradient, and the hidden state.

The forward algorithm sums over the chain's paths. The backward one gives the chance of each state
at each step, and the gradient of L is that of the log-densities with those chances as weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.errors import InputError
from bayes_langevin.findings import Finding
from bayes_langevin.likelihoods.base import Statistics, all_transitions
from bayes_langevin.likelihoods.hidden_markov import loops
from bayes_langevin.likelihoods.hidden_markov.chain import FRESH, Chain, Waits
from bayes_langevin.likelihoods.hidden_markov.emission import SHORT_BUFFER, Emission, step_arrays
from bayes_langevin.model.equation import Equation
from bayes_langevin.progress import spend

_CHUNK = 2**16  # steps × states at a time, so that intermediate arrays stay in the cache
_STAGGER = 8  # further steps: rows whose length is a power of 2 would share a line of the cache
_KEPT = 2**23  # steps × states that the forward pass keeps for the backward one: 150 MB
_NEGLIGIBLE = 1e-12  # the chance of a move, which is then left out of the bands
_PER_STATE = 20  # operations of the loops for a step and a state, beside one for each move
_FLOOR = -230.0  # of a log-density below the highest state's. It keeps products of them normal


class _Chunk(NamedTuple):
    """Some `rows` after the forward pass, as `loops.forward` has them. The `densities` of each step
    were divided by the highest, which `terms` allows for."""

    rows: slice
    densities: Array
    filtered: Array
    norms: Array
    terms: Array


def waits_before(data: Recording, points: Array) -> Array:
    """The time to each of some points from the one before, or NaN if that is of another
    trajectory."""
    t = data.t
    waits = np.diff(t[points]) if data.dt is None else np.diff(points) * data.dt
    return np.append(np.nan, np.where(np.diff(np.cumsum(np.isnan(t))[points]), np.nan, waits))


@dataclass(frozen=True)
class Filter:
    """There is a row for each step, with the state at its start. The chain runs on through gaps.
    Rows that are `blank` have no step, and are there only to ask for the state."""

    equation: Equation
    chain: Chain
    steps: Arrays
    waits: Waits
    blank: np.ndarray | None = None

    @staticmethod
    def of(equation: Equation, data: Recording, chain: Chain) -> "Filter":
        steps = all_transitions(data, "The hidden state links the steps")
        held = held_part(data, len(data))
        waits = Waits.of(waits_before(held, held.transition_rows()), chain.ratio)
        return Filter(equation, chain, step_arrays(equation, steps, data.dt), waits)

    @staticmethod
    def at_points(equation: Equation, data: Recording, chain: Chain, points: Array) -> "Filter":
        """With a row for each of these points of a series in memory, among which its steps
        begin."""
        steps, starts = step_arrays(equation, data.transitions(), data.dt), data.transition_rows()
        nearest = np.searchsorted(starts, points).clip(max=len(starts) - 1)
        waits = Waits.of(waits_before(data, points), chain.ratio)
        return Filter(equation, chain, _rows_of(steps, nearest), waits, starts[nearest] != points)

    @staticmethod
    def from_arrays(equation: Equation, chain: Chain, arrays: Arrays) -> "Filter":
        waits = Waits(*(np.require(arrays[name], None, ["C", "W"]) for name in Waits._fields))
        steps = {name: np.asarray(arrays[name]) for name in ("columns", "tau")}
        n, last = steps["columns"].shape[1], waits.kind + (waits.share > 0)
        if waits.share.shape != (n,) or last.min() < FRESH or last.max() >= len(waits.lengths):
            raise InputError(
                "The rows of this fit are damaged. Fit again."
            )  # the loops would crash
        return Filter(equation, chain, steps, waits)

    def statistics(self, findings: tuple[Finding, ...] = ()) -> Statistics:
        arrays = {**self.steps, **self.waits._asdict(), **self.chain.arrays()}
        return Statistics(arrays, self.chain.describe(), findings=findings)

    def __len__(self) -> int:
        return len(self.waits.kind)

    @property
    def readings(self) -> Array:
        """At the start of each step (readings, n)."""
        return self.steps["columns"][: len(self.equation.readings)]

    @property
    def increments(self) -> Array:
        return self.steps["columns"][len(self.readings) :][: len(self.readings)]

    def on(self, chain: Chain) -> "Filter":
        return replace(self, chain=chain)

    def moved_to(self, theta: Array) -> "Filter":
        """With any grid laid out for these parameters. Raises `InputError` if they give none."""
        return self.on(self.chain.moved_to(theta))

    @cached_property
    def emission(self) -> Emission:
        return Emission.of(self.equation)

    def chunks(self) -> list[slice]:
        """The rows, in parts that are small enough for an array of rows by states."""
        length = _CHUNK // len(self.chain.states) + _STAGGER
        return [slice(row, row + length) for row in range(0, len(self), length)]

    def scores(self, theta: Array, rows: slice) -> list[tuple[Array, Array]]:
        """As `Emission.scores`."""
        return self.emission.scores(theta, self.chain.states, _rows_of(self.steps, rows))

    def terms(self, theta: Array) -> Array:
        """The log-density of each step given those before, with NaN where the model is invalid."""
        return np.concatenate([chunk.terms for chunk in self._forward(theta, self._moves(theta))])

    def value(self, theta: Array) -> float:
        """L, or -inf where the model is invalid."""
        total = self.terms(theta).sum() if self.chain.admits(theta) else np.nan
        return float(total) if np.isfinite(total) else -np.inf

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            start, matrices, pull_back = self.chain.differentiated(theta, self.waits.lengths)
            moves, value, gradient = self._banded(start, matrices), 0.0, np.zeros(len(theta))
            if not (self.chain.admits(theta) and np.isfinite(moves.start).all()):
                return -np.inf, gradient
            by_start, by_into = np.zeros(len(start)), np.zeros(moves.into.shape)
            for rows, chances, _, _, terms in self._backward(theta, moves, by_start, by_into):
                steps = _rows_of(self.steps, rows)
                gradient += self.emission.gradient(theta, self.chain.states, steps, chances)
                value += terms.sum()
            if not np.isfinite(value):
                return -np.inf, np.zeros(len(theta))
            sources, targets, exists = _diagonals(len(start), by_into.shape[1] // 2)
            by_matrices = np.zeros(matrices.shape)
            by_matrices[:, sources[exists], targets[exists]] = by_into[:, exists]
            return value, gradient + pull_back(by_start, by_matrices)

    def smoothed(self, theta: Array) -> Iterator[tuple[slice, Array]]:
        """The chances (K, rows) of the states given all the steps, by chunks from the last."""
        moves = self._moves(theta)
        for chunk in self._backward(theta, moves, 0 * moves.start, 0 * moves.into):
            yield chunk.rows, chunk.densities / chunk.densities.sum(axis=0)

    def all_smoothed(self, theta: Array) -> Array:
        return np.hstack([chances for _, chances in self.smoothed(theta)][::-1])

    def predicted(self, theta: Array) -> Iterator[tuple[slice, Array]]:
        """The same given the earlier steps alone, from the first."""
        size = len(self.chain.states)
        for chunk in self._forward(theta, self._moves(theta)):
            padding = (chunk.filtered.shape[1] - size) // 2
            chances = chunk.filtered[1:, padding : padding + size].T / chunk.densities
            fresh, ratios = self._first_readings(chunk.rows)
            chances[:, fresh] *= np.exp(ratios)
            yield chunk.rows, chances / chances.sum(axis=0)

    def normal_scores(self, theta: Array) -> Array:
        """Φ⁻¹ of the predictive distribution function of each reading (n, readings), given the
        earlier steps and the readings to its left. It is taken from whichever tail is the
        smaller."""
        scores = np.empty((len(self), len(self.equation.readings)))
        for rows, chances in self.predicted(theta):
            each = self.scores(theta, rows)
            for i, (z, variance) in enumerate(each):
                tail = special.ndtr(-np.abs(z))
                below = (chances * np.where(z < 0, tail, 1 - tail)).sum(axis=0)
                above = (chances * np.where(z < 0, 1 - tail, tail)).sum(axis=0)
                least = np.minimum(below, above).clip(np.finfo(float).tiny)
                scores[rows, i] = np.where(below < above, 1, -1) * special.ndtri(least)
                if i + 1 < len(each):
                    logs = np.log(chances) - (z * z + np.log(variance)) / 2
                    chances = special.softmax(logs, axis=0)
        return scores

    def _first_readings(self, rows: slice) -> tuple[Array, Array | float]:
        """Those of some rows that begin a trajectory, and their `Chain.log_ratios`."""
        fresh = np.flatnonzero(self.waits.kind[rows] == FRESH)
        return fresh, self.chain.log_ratios(self.readings[:, rows.start + fresh].T)

    def _moves(self, theta: Array) -> loops.Moves:
        with np.errstate(all="ignore"):
            return self._banded(*self.chain.matrices(theta, self.waits.lengths))

    def _banded(self, start: Array, matrices: Array) -> loops.Moves:
        states = np.arange(len(start))
        # A rate between regimes may be 0, and L still has a slope by it.
        is_kept = (matrices > _NEGLIGIBLE) | (self.equation.regimes is not None)
        reach = (np.abs(states - states[:, None]) * is_kept).max(axis=(1, 2))
        others, own, exists = _diagonals(len(start), int(reach.max()))
        kept = matrices * is_kept
        into, out_of = (np.ascontiguousarray(m[:, others, own] * exists) for m in (kept, kept.mT))
        return loops.Moves(
            start if np.isfinite(kept.sum()) else start * np.nan, into, out_of, reach
        )

    def _chunk(self, theta: Array, moves: loops.Moves, rows: slice, first: Array) -> _Chunk:
        steps = _rows_of(self.steps, rows)
        logs = self.emission.log_densities(theta, self.chain.states, steps)
        spend(logs.size * (_PER_STATE + moves.into.shape[1]))
        if self.blank is not None:
            logs[:, self.blank[rows]] = 0.0
        fresh, ratios = self._first_readings(rows)
        logs[:, fresh] += ratios
        with np.errstate(all="ignore"):
            np.setbufsize(SHORT_BUFFER)
            top = logs.max(axis=0)
            logs -= top
            densities = np.exp(logs.clip(_FLOOR, 0, out=logs), out=logs)
            filtered, norms = np.zeros((len(top) + 1, len(first))), np.empty(len(top))
            filtered[0] = first
            loops.forward(
                moves, self.waits.kind[rows], self.waits.share[rows], densities, filtered, norms
            )
            return _Chunk(rows, densities, filtered, norms, np.log(norms) + top)

    def _forward(self, theta: Array, moves: loops.Moves) -> Iterator[_Chunk]:
        first = np.zeros(len(moves.start) + moves.into.shape[1] - 1)
        for rows in self.chunks():
            yield (chunk := self._chunk(theta, moves, rows, first))
            first = chunk.filtered[-1]

    def _backward(
        self, theta: Array, moves: loops.Moves, by_start: Array, by_into: Array
    ) -> Iterator[_Chunk]:
        """Each chunk with the smoothed chances as its `densities`. Of a long series only the first
        row of a chunk is kept from the forward pass, and the rest is computed again."""
        is_kept = len(self) * len(moves.start) <= _KEPT
        chunks = [
            (chunk.rows, chunk.filtered[0].copy(), chunk if is_kept else None)
            for chunk in self._forward(theta, moves)
        ]
        later = np.ones(len(moves.start))
        for rows, first, kept in reversed(chunks):
            chunk = kept or self._chunk(theta, moves, rows, first)
            kind, share = self.waits.kind[rows], self.waits.share[rows]
            loops.backward(
                moves,
                kind,
                share,
                chunk.densities,
                chunk.filtered,
                chunk.norms,
                later,
                by_start,
                by_into,
            )
            yield chunk


def _rows_of(steps: Arrays, rows: slice | Array) -> Arrays:
    tau = steps["tau"]
    return {"columns": steps["columns"][:, rows], "tau": tau if len(tau) == 1 else tau[rows]}


@lru_cache(maxsize=64)
def _diagonals(size: int, half_width: int) -> tuple[Array, Array, np.ndarray]:
    """For each entry of a band, the state at the other end of its move and its own state, and
    whether there is such another."""
    offsets, own = np.mgrid[-half_width : half_width + 1, :size]
    others = own + offsets
    return others.clip(0, size - 1), own, (others >= 0) & (others < size)
