"""The compiled sum of the exact likelihood for a vector state, with its gradient.

`affine` and `noise` are those of `exact.linear_system`. Each column of `z` (1 + 2d, rows) is
(1, y, Δy), stands for `count` transitions, and has the step length `tau[index]`. The densities are
those of Δy.
"""

import numpy as np
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import loop
from bayes_langevin.likelihoods.doubling import pull_back_moments, step_moments

_ROUNDING = 1e-12  # the share by which a singular D2 may seem negative


def vector_log_likelihood(with_gradient: bool, *arrays: Array) -> tuple[float, Array, Array]:
    """The function of an `Adjoint`, for the arrays affine, noise, tau, index, z and count."""
    return _total(with_gradient, *map(_plain, arrays))


def vector_rows(*arrays: Array) -> tuple[Array, Array]:
    """The log-density of each row, and its standard normal errors (rows, d)."""
    return _rows(*map(_plain, arrays))[:2]


def forced_log_likelihood(with_gradient: bool, *arrays: Array) -> tuple[float, Array, Array, Array]:
    """As `vector_log_likelihood`, with a `force` (d, rows) after `noise` that adds to the drift.

    It moves the mean of a step by Φ·force, where Φ = ∫ exp(Js) ds.
    """
    affine, noise, force, tau, index, z, count = map(_plain, arrays)
    response, z = _without_force(affine, noise, force, tau, index, z)
    value, by_affine, by_noise = _total(with_gradient, affine, noise, tau, index, z, count)
    if not (with_gradient and np.isfinite(value)):
        return value, by_affine, by_noise, np.zeros(force.shape)
    _, errors, roots = _rows(affine, noise, tau, index, z, count)
    by_mean = np.einsum("nki,nk->in", np.tril(roots)[index], errors)
    for pushed, push in zip(_pushed(affine), force, strict=True):
        by_means = np.zeros((len(tau), *affine.shape))
        by_means[:, :, 0] = np.column_stack([np.bincount(index, w * push) for w in by_mean])
        by_pushed = pull_back_moments(pushed, noise, tau, by_means, np.zeros(roots.shape))[0]
        by_affine[:, 1:] += by_pushed[:, 1:]
    return value, by_affine, by_noise, np.einsum("nij,in->jn", response, by_mean)


def forced_rows(*arrays: Array) -> tuple[Array, Array]:
    """As `vector_rows`, for the arrays of `forced_log_likelihood`."""
    affine, noise, force, tau, index, z, count = map(_plain, arrays)
    _, z = _without_force(affine, noise, force, tau, index, z)
    return _rows(affine, noise, tau, index, z, count)[:2]


def _pushed(affine: Array) -> list[Array]:
    """With a unit push along each axis as the offset, whose step is then that column of Φ."""
    return [_plain(np.column_stack([push, affine[:, 1:]])) for push in np.eye(len(affine))]


def _without_force(
    affine: Array, noise: Array, force: Array, tau: Array, index: Array, z: Array
) -> tuple[Array, Array]:
    """Φ (rows, d, d), and `z` with the steps that the rest of the drift and the noise made."""
    columns = [step_moments(pushed, noise, tau)[0][:, :, 0] for pushed in _pushed(affine)]
    response, z = np.stack(columns, axis=-1)[index], z.copy()
    z[1 + len(noise) :] -= np.einsum("nij,jn->in", response, force)
    return response, z


def _plain(array: Array) -> Array:
    """Numba would compile the loops again for each layout, and for arrays that are read-only."""
    return array if array.flags.carray else np.array(array, order="C")


@loop
def _total(
    with_gradient: bool,
    affine: Array,
    noise: Array,
    tau: Array,
    index: NDArray[np.int64],
    z: Array,
    count: Array,
) -> tuple[float, Array, Array]:
    d = len(noise)
    terms, errors, roots = _rows(affine, noise, tau, index, z, count)
    value = terms.sum()
    if not (with_gradient and np.isfinite(value)):
        return value, np.zeros((d, 1 + d)), np.zeros((d, d))

    # With e the error of a row and w = Σ⁻¹e, it adds w·(1, y) to the derivative by the mean, and
    # (w wᵀ - count·Σ⁻¹)/2 to that by Σ.
    by_means, by_covariances = np.zeros((len(tau), d, 1 + d)), np.zeros((len(tau), d, d))
    counts = np.zeros(len(tau))
    w = np.empty(d)
    for row in range(len(count)):
        step = index[row]
        counts[step] += count[row]
        for i in range(d):
            w[i] = 0.0
            for k in range(i, d):
                w[i] += roots[step, k, i] * errors[row, k]
        for i in range(d):
            for j in range(1 + d):
                by_means[step, i, j] += w[i] * z[j, row]
            for j in range(d):
                by_covariances[step, i, j] += w[i] * w[j] / 2
    for step in range(len(tau)):
        for k in range(d):
            for i in range(k + 1):
                for j in range(k + 1):
                    inverse = roots[step, k, i] * roots[step, k, j]
                    by_covariances[step, i, j] -= counts[step] * inverse / 2
    by_affine, by_noise = pull_back_moments(affine, noise, tau, by_means, by_covariances)
    return value, by_affine, by_noise


@loop
def _rows(
    affine: Array, noise: Array, tau: Array, index: NDArray[np.int64], z: Array, count: Array
) -> tuple[Array, Array, Array]:
    """As `vector_rows`, and then the inverse of the Cholesky factor of Σ for each step length."""
    d = len(noise)
    means, roots = step_moments(affine, noise, tau)
    log_norms = _invert_roots(roots)
    valid = 1.0 if _is_semidefinite(noise) else np.nan  # Σ can be positive where D2 is not
    terms, errors = np.empty(len(count)), np.zeros((len(count), d))
    for row in range(len(count)):
        step = index[row]
        terms[row] = valid * count[row] * log_norms[step]
        for i in range(d):
            error = z[1 + d + i, row]
            for j in range(1 + d):
                error -= means[step, i, j] * z[j, row]
            for k in range(i, d):
                errors[row, k] += roots[step, k, i] * error
            terms[row] -= errors[row, i] ** 2 / 2
    return terms, errors, roots


@loop
def _invert_roots(matrices: Array) -> Array:
    """Put the inverse of its Cholesky factor in the lower triangle of each covariance.

    Returns the log of the normal density's height for each, which is not finite if it is singular.
    """
    d = matrices.shape[1]
    log_norms = np.full(len(matrices), -d / 2 * np.log(2 * np.pi))
    factor = np.empty(d)  # a row of the Cholesky factor
    for step in range(len(matrices)):
        for i in range(d):
            variance = matrices[step, i, i]
            for j in range(i):
                factor[j] = 0.0
                for k in range(j + 1):
                    factor[j] += matrices[step, j, k] * matrices[step, i, k]
                variance -= factor[j] ** 2
            matrices[step, i, i] = weight = 1 / np.sqrt(variance)
            log_norms[step] += np.log(weight)
            for j in range(i):
                total = 0.0
                for k in range(j, i):
                    total += factor[k] * matrices[step, k, j]
                matrices[step, i, j] = -weight * total
    return log_norms


@loop
def _is_semidefinite(matrix: Array) -> bool:
    """By Gaussian elimination, in which a pivot may be zero only if its whole column is."""
    rest = matrix.copy()
    for i in range(len(rest)):
        pivot = rest[i, i] + _ROUNDING * matrix[i, i]
        if not pivot >= 0:
            return False
        for j in range(i + 1, len(rest)):
            if rest[j, i] != 0:
                for k in range(i + 1, j + 1):
                    rest[j, k] -= rest[j, i] * rest[k, i] / pivot
    return True
