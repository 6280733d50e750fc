"""The steady-state Kalman filter, whose cost at an even step does not grow with the series.

Some `lags` points after a gap the gain is constant, and each error is the same linear function of
the last `lags` readings. Their sum of squares then needs only the products of those readings, taken
as differences and one level so that a random walk keeps its digits. The function itself is the
filter's response to a step, for which short runs of rows, the probes, are added to the table.
"""

from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import loop
from bayes_langevin.likelihoods.kalman.rows import FRESH, READINGS, FilterRows

_SHORTEST = 4  # times the lags: a shorter stretch is run through, since its ends must be anyway
_FORGOTTEN = 1e-4  # the most that the response beyond the last lag may change L
_ROUNDING = 1e-9  # of the response, in standard deviations of an error


def stretches(rows: FilterRows, lags: int) -> Array:
    """(first, stop) of each run of whole points at even steps that is long enough to be summed."""
    whole = np.isfinite(rows.table[:, READINGS:]).all(axis=1)
    joined = whole[:-1] & whole[1:] & (rows.repeats[:-1] == 1) & (rows.table[1:, FRESH] == 0)
    runs = np.flatnonzero(np.diff(joined, prepend=False, append=False)).reshape(-1, 2)
    runs[:, 1] += 1
    return runs[runs[:, 1] - runs[:, 0] >= _SHORTEST * lags]


def summed(rows: FilterRows, spread: Array, lags: int) -> tuple[FilterRows, Array]:
    """The rows that are still to be run through, followed by the probes, and the products."""
    runs, weights = stretches(rows, lags), rows.weights.copy()
    kept = np.ones(len(rows), dtype=bool)
    for first, stop in runs:
        kept[first + lags : stop] = False
        weights[first + lags : stop] = 0.0
        if stop < len(rows) and not rows.table[stop, FRESH]:
            kept[stop - lags : stop] = True  # from which the filter learns the state at the gap
    readings = rows.table[:, READINGS:] / spread
    products = _products([readings[first:stop] for first, stop in runs], lags)
    rest = replace(rows, weights=weights)[np.flatnonzero(kept)]
    return rest.joined(probes(rows, spread, lags)), products


def probes(rows: FilterRows, spread: Array, lags: int) -> FilterRows:
    """A run for each reading, in which that one steps up by its spread after `lags` rows."""
    p = len(spread)
    table = np.tile(rows.table[0], (p, 2 * lags, 1))
    table[:, 1:, FRESH] = 0.0
    table[:, :lags, READINGS:] = 0.0
    table[:, lags:, READINGS:] = np.diag(spread)[:, None, :]
    n = 2 * lags * p
    parts = table.reshape(n, -1), np.ones(n, np.int64), np.zeros((n, p)), np.full(n, -1)
    return FilterRows(*parts, rows.step, rows.doublings)


def has_forgotten(outputs: Array, lags: int, n_rows: int) -> bool:
    """Whether the probes' errors and variances are constant over the last quarter of the lags."""
    p = outputs.shape[1] // 2
    halves = outputs[-2 * lags * p :].reshape(2 * p, lags, 2 * p)[:, -1 - lags // 4 :]
    variances = outputs[-1, p:]
    with np.errstate(all="ignore"):
        variation = np.ptp(halves, axis=1) / np.append(np.sqrt(variances), variances)
    return bool(variation.max() < max(_FORGOTTEN / n_rows, _ROUNDING))


@loop
def steady_terms(outputs: Array, products: Array, seeds: Array) -> float:
    """L of the summed rows. Its derivatives by the probes' outputs are added to `seeds`."""
    p, size = outputs.shape[1] // 2, len(products)
    lags, count = (size - 1) // p, products[-1, -1]
    first = len(outputs) - 2 * lags * p
    rows = np.full((2, size), first + lags - 1)  # each weight is one probe's error less another's
    for i in range(size - 1):
        rows[1, i] += 2 * lags * (i // lags)
        rows[0, i] = rows[1, i] + 1 + i % lags
    total, weights, score = 0.0, np.empty(size), np.empty(size)
    for k in range(p):
        variance, squares = outputs[-1, p + k], 0.0
        for i in range(size):
            weights[i] = outputs[rows[0, i], k] - (outputs[rows[1, i], k] if i < size - 1 else 0.0)
            score[i] = 0.0
        for j in range(size):
            weight = weights[j] / variance
            for i in range(size):
                score[i] += products[j, i] * weight
        for i in range(size):
            squares += weights[i] * score[i]
            seeds[rows[0, i], k] -= score[i]
            seeds[rows[1, i], k] += score[i] if i < size - 1 else 0.0
        seeds[-1, p + k] += (squares - count) / (2 * variance)
        total -= (squares + count * np.log(2 * np.pi * variance)) / 2
    return total


def _products(runs: list[Array], lags: int) -> Array:
    """Σ z zᵀ over all but the first `lags` points of each run (n, p).

    For each reading z has its last lags - 1 differences, newest first, and the level before them.
    It ends in a 1. Only the first row and column of each block of differences need a pass: moving
    down a diagonal adds a product at the run's head, and takes one away at its tail.
    """
    p, n = runs[0].shape[1], lags - 1
    blocks, sums, count = np.zeros((p, lags, p, lags)), np.zeros((p, lags)), 0
    edges = np.zeros((p, n, p, n))
    for run in runs:
        levels = np.ascontiguousarray(run.T)
        steps, oldest = np.diff(levels), levels[:, 1:-n]
        count += oldest.shape[1]
        for i in range(p):
            sums[i, :n] += levels[i, : -n - 1 : -1] - levels[i, n:0:-1]
            for j in range(p):
                edges[i, 0, j] += np.correlate(steps[j, 1:], steps[i, n:])[::-1]
                blocks[i, n, j, :n] += np.correlate(steps[j, 1:], oldest[i])[::-1]
        sums[:, n] += oldest.sum(axis=1)
        blocks[:, n, :, n] += oldest @ oldest.T
        head, tail = steps[:, n - 1 : 0 : -1], steps[:, :-n:-1]
        edges[:, 1:, :, 1:] += np.multiply.outer(head, head) - np.multiply.outer(tail, tail)
    edges[:, 1:, :, 0] = edges[:, 0, :, 1:].transpose(1, 2, 0)
    for lag in range(1, n):
        edges[:, lag, :, 1:] += edges[:, lag - 1, :, :-1]
    blocks[:, :n, :, :n] = edges
    blocks[:, :n, :, n] = blocks[:, n, :, :n].transpose(1, 2, 0)
    column = sums.reshape(-1, 1)
    return np.block([[blocks.reshape(p * lags, -1), column], [column.T, np.array([[count]])]])
