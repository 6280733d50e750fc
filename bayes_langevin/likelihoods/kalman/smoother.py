"""The Kalman smoother: the state at each point given all the readings.

It is that of Rauch, Tung and Striebel (AIAA Journal 3, 1445, 1965).
"""

from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import loop
from bayes_langevin.likelihoods.base import States
from bayes_langevin.likelihoods.kalman.filter import Filter
from bayes_langevin.likelihoods.kalman.rows import FRESH
from bayes_langevin.likelihoods.kalman.step import state_size

_KNOWN = 1e-12  # the share of a variable's variance below which the others determine it


def smoothed(of: Filter, theta: Array) -> States:
    rows, d = of.rows.one_for_each_substep(), of.equation.dimension
    outputs = replace(of, rows=rows).outputs(theta, smoothing=True)
    size, fresh = state_size(of.equation), rows.table[:, FRESH] > 0
    mean, covariance = np.empty((len(rows), size)), np.empty((len(rows), size, size))
    _run_back(outputs, fresh, mean, covariance)
    own = rows.origin >= 0
    return States(
        rows.origin[own], mean[own, :d] + of.frame.anchor, covariance[own, :d, :d], fresh[own]
    )


@loop
def _run_back(outputs: Array, fresh: Array, mean: Array, covariance: Array) -> None:
    """With P the filter's covariance, P' its prediction and Φ the slope between, the gain
    G = P Φᵀ P'⁻¹ carries back what later readings changed in the prediction."""
    size = mean.shape[1]
    flat = size * (size + 3) // 2
    expected, predicted = np.empty(size), np.empty((size, size))
    gain, work = np.empty((size, size)), np.empty((size, size))
    for row in range(len(outputs) - 1, -1, -1):
        _unpack(outputs[row, :flat], mean[row], covariance[row])
        if row + 1 == len(outputs) or fresh[row + 1]:
            continue
        _unpack(outputs[row, flat:], expected, predicted)
        for i in range(size):
            for j in range(size):
                gain[i, j] = 0.0
                for k in range(size):
                    gain[i, j] += covariance[row, i, k] * outputs[row, 2 * flat + j * size + k]
        _divide(gain, predicted, work)
        for i in range(size):
            for j in range(size):
                mean[row, i] += gain[i, j] * (mean[row + 1, j] - expected[j])
                work[i, j] = 0.0
                for k in range(size):
                    work[i, j] += gain[i, k] * (covariance[row + 1, k, j] - predicted[k, j])
            for j in range(i + 1):
                for k in range(size):
                    covariance[row, i, j] += work[i, k] * gain[j, k]
                covariance[row, j, i] = covariance[row, i, j]


@loop
def _unpack(flat: Array, mean: Array, covariance: Array) -> None:
    place = len(mean)
    for i in range(len(mean)):
        mean[i] = flat[i]
        for j in range(i, len(mean)):
            covariance[i, j] = covariance[j, i] = flat[place]
            place += 1


@loop
def _divide(left: Array, matrix: Array, work: Array) -> None:
    """left·matrix⁻¹ in place, by Gauss-Jordan on columns. A variable that the others determine is
    left out, so the matrix may be singular."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            work[i, j] = matrix[i, j]
    for k in range(size):
        inverse = 1 / work[k, k] if work[k, k] > _KNOWN * matrix[k, k] else 0.0
        for i in range(size):
            left[i, k] *= inverse
            work[i, k] *= inverse
        for j in range(size):
            factor = work[k, j] if j != k else 0.0
            for i in range(size):
                left[i, j] -= factor * left[i, k]
                work[i, j] -= factor * work[i, k]
