"""A quick fit of a population, on which its priors are centred and its sampler is scaled.

This is empirical Bayes with a Gaussian variational approximation (Ormerod and Wand, J. Comput.
Graph. Stat. 21, 2, 2012). Each trajectory's deviation from the regression, its random effect, has a
normal posterior. Newton's method moves their means and the fixed effects (the shared parameters,
the means and the slopes) to raise the average of L over those posteriors. The joint mode would be
simpler, but on short trajectories it puts a shared rate several times too high. Between the steps,
the spreads follow the fixed-point rule of MacKay, Neural Computation 4, 415 (1992).
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.bayes.variable.sums import Sums
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.estimation.fitting import fit_quietly

# Unless they say otherwise, these are in standard errors of a single trajectory.
_MOST_ITERATIONS = 50
_MOST_HALVINGS = 20
_CONVERGED = 0.1  # a step in its own standard errors, and a relative change of a spread
_DIFFERENCE = 1e-3  # the step of the finite differences for the curvature
_DAMPING = 1e-2  # a precision, which keeps the step finite in what the data leave open
_NARROWEST = 0.3  # a spread below this is hard to tell from none
_FIRST_SPREAD = 0.5  # as a share of the initial value
_SPARE_FITS = 5  # single trajectories that are fitted, beyond one for each slope

type _Estimates = dict[int, tuple[Array, Array]]
"""Parameters (m,) and their standard errors, by the number of the trajectory."""


@dataclass(frozen=True)
class RandomEffect:
    """A varying parameter: values = mean + regressors·slopes + Normal(0, residual_sd).

    As a function of one of the `values` (trajectories,), L has the curvature -`precision`, and the
    slope `score` at the regression's `fitted` value.
    """

    slopes: Array
    residual_sd: float
    fitted: Array
    values: Array
    precision: Array
    score: Array

    @property
    def sd(self) -> float:
        """Of the whole population."""
        return float(np.sqrt(self.residual_sd**2 + self.slopes @ self.slopes))


@dataclass(frozen=True)
class Approximation:
    """`centre` (m,) has the shared parameters and the means of those that vary, with their standard
    `errors`. There is one of the `effects` for each that varies. Where `is_log` (m,), all numbers
    are for the logarithm of the parameter. `evidence` is a lower bound on the marginal L."""

    is_log: np.ndarray
    centre: Array
    errors: Array
    effects: tuple[RandomEffect, ...]
    evidence: float


def approximate(
    sums: Sums, varies: np.ndarray, is_log: np.ndarray, box: Array, regressors: Sequence[Array]
) -> Approximation:
    """`box` (2, m) bounds the centre, on the parameters' own scale. Each parameter that `varies`
    (m,) has its `regressors` (trajectories, k), of unit variance.

    The search begins at the pooled estimate. Where the trajectories lie apart, that mistakes their
    distances for slow motion and has a rate near 0, so fits of single trajectories are tried too.
    """
    errors = sums.pilot.errors * np.sqrt(len(sums.parts))
    starts = [dict.fromkeys(sums.parts, (sums.pilot.theta, errors))]
    if _lie_apart(sums):
        starts.append(_single_fits(sums, _SPARE_FITS + max(each.shape[1] for each in regressors)))
    with np.errstate(all="ignore"):
        found = [_fitted(sums, varies, is_log, box, regressors, start) for start in starts if start]
    return max(found, key=lambda each: each.evidence if np.isfinite(each.evidence) else -np.inf)


def _lie_apart(sums: Sums) -> bool:
    """Whether some reading varies more between the trajectories than within them."""
    readings = [np.ma.masked_invalid(part.x) for part in sums.parts.values()]
    means, variances = (np.ma.stack([f(x, axis=0) for x in readings]) for f in (np.mean, np.var))
    return bool((means.var(axis=0) > variances.mean(axis=0)).any())


def _single_fits(sums: Sums, count: int) -> _Estimates:
    """Of the longest trajectories, without those that have no maximum."""
    found = {}
    for k in sorted(sums.parts, key=lambda k: -sums.parts[k].n_transitions)[:count]:
        with suppress(FitError, InputError):
            alone = fit_quietly(sums.pilot.model, sums.parts[k], sums.likelihood.name, None)
            found[k] = alone.maximum.theta, alone.maximum.errors
    return found


class _AveragedLikelihood:
    """L at z (trajectories, m), averaged over z + `offsets` (points, trajectories, m).

    z is 0 at the median of the initial values, and counts in about the standard errors of a single
    trajectory. `initial` has the z of those values.
    """

    def __init__(self, sums: Sums, is_log: np.ndarray, start: _Estimates) -> None:
        self._sums, self._is_log = sums, is_log
        theta, errors = np.array(list(start.values())).swapaxes(0, 1)
        size = np.maximum(np.abs(theta), errors / 2)  # an estimate may be 0
        u = np.where(is_log, np.log(size), theta)
        self.origin = np.median(u, axis=0)
        self.unit = np.median(np.where(is_log, np.minimum(errors / size, 1.0), errors), axis=0)
        self.initial = (u - self.origin) / self.unit
        self.offsets = np.zeros((1, 1, len(is_log)))

    def with_scores(self, z: Array) -> tuple[float, Array]:
        value, scores = 0.0, np.zeros(z.shape)
        for u in self.origin + self.unit * (z + self.offsets):
            theta = np.where(self._is_log, np.exp(u), u)
            totals = self._sums.totals(theta)
            value += totals[:, 0].sum()
            scores += totals[:, 1:] * self.unit * np.where(self._is_log, theta, 1.0)
        return value / len(self.offsets), scores / len(self.offsets)

    def average_over(self, z: Array, root: Array) -> tuple[float, Array]:
        """Put the offsets at the 2v sigma points of normal distributions with the covariances
        rootᵀ·root, for `root` (trajectories, v, m), or nearer if the model is invalid there."""
        points = np.sqrt(root.shape[1]) * np.concatenate([root, -root], axis=1).swapaxes(0, 1)
        for share in (1.0, 0.5, 0.25, 0.0):
            self.offsets = share * points
            value, scores = self.with_scores(z)
            if np.isfinite(value):
                break
        return value, scores

    def information(self, z: Array, scores: Array) -> Array:
        """The observed information (trajectories, m, m)."""
        shifted = [self.with_scores(z + _DIFFERENCE * axis)[1] for axis in np.eye(z.shape[1])]
        matrices = (scores[:, None] - np.stack(shifted, axis=1)) / _DIFFERENCE
        matrices = np.nan_to_num(matrices, posinf=0.0, neginf=0.0)
        return (matrices + matrices.swapaxes(1, 2)) / 2


def _positive(matrices: Array) -> Array:
    """With the absolute values of the eigenvalues, so that Newton's step goes uphill."""
    sizes, axes = np.linalg.eigh(matrices)
    return axes * np.abs(sizes)[..., None, :] @ axes.swapaxes(-1, -2)


def _fitted(
    sums: Sums,
    varies: np.ndarray,
    is_log: np.ndarray,
    box: Array,
    regressors: Sequence[Array],
    start: _Estimates,
) -> Approximation:
    likelihood, m = _AveragedLikelihood(sums, is_log, start), len(varies)
    # z = design·fixed + random·embed, where `fixed` holds the centre and then all the slopes.
    embed = np.eye(m)[varies]
    owner = np.repeat(np.arange(len(embed)), [columns.shape[1] for columns in regressors])
    by_slope = embed[owner].T * np.hstack(regressors)[:, None, :]
    design = np.concatenate([np.broadcast_to(np.eye(m), (sums.n_parts, m, m)), by_slope], axis=2)
    ends = (np.where(is_log, np.log(box), box) - likelihood.origin) / likelihood.unit
    first = _FIRST_SPREAD * np.where(is_log, 1.0, np.abs(likelihood.origin)) / likelihood.unit
    known, initial = list(start), likelihood.initial[:, varies]
    fixed = np.linalg.lstsq(np.concatenate(design[known][:, varies]), initial.ravel())[0]
    fixed[:m] = fixed[:m].clip(*ends)
    random = np.zeros((sums.n_parts, len(embed)))
    random[known] = initial - (design[known] @ fixed)[:, varies]
    spread = np.maximum(first[varies], random[known].std(axis=0)).clip(1)
    value, scores = likelihood.with_scores(design @ fixed + random @ embed)
    for _ in range(_MOST_ITERATIONS):
        # 1. A slope is part of its population's variance, so that serves as its prior variance.
        variance = spread**2 + np.bincount(owner, fixed[m:] ** 2, len(embed))
        penalty = np.append(np.zeros(m), 1 / variance[owner])
        damping = np.append(_DAMPING / (1 + spread**2 @ embed), np.zeros(len(owner)))

        # 2. Newton's step, with the random effects eliminated by their Schur complement.
        information = likelihood.information(design @ fixed + random @ embed, scores)
        coupling = information[:, varies]
        own = np.linalg.inv(_positive(coupling[:, :, varies]) + np.diag(spread**-2.0))
        response = own @ coupling  # how far a random effect gives way as the fixed part moves
        own_scores = scores[:, varies] - random / spread**2
        reduced = information - coupling.swapaxes(1, 2) @ response
        reduced_scores = scores - np.einsum("kvi,kv->ki", response, own_scores)
        curvature = np.tensordot(design, reduced @ design, ((0, 1), (0, 1)))
        covariance = np.linalg.inv(_positive(curvature) + np.diag(penalty + damping))
        step = covariance @ (np.tensordot(reduced_scores, design) - penalty * fixed)
        step[:m] = (fixed + step)[:m].clip(*ends) - fixed[:m]
        own_steps = np.einsum("kvw,kw->kv", own, own_scores) - response @ design @ step

        # 3. A backtracking line search on the variational bound.
        height = value - (((random / spread) ** 2).sum() + penalty @ fixed**2) / 2
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            new_fixed, new_random = fixed + share * step, random + share * own_steps
            reached = likelihood.with_scores(design @ new_fixed + new_random @ embed)
            cost = ((new_random / spread) ** 2).sum() + penalty @ new_fixed**2
            if reached[0] - cost / 2 > height:
                fixed, random = new_fixed, new_random
                break
        root = np.linalg.cholesky(own).swapaxes(1, 2)
        value, scores = likelihood.average_over(design @ fixed + random @ embed, root @ embed)
        relative = root / spread
        divergence = ((random / spread) ** 2).sum() + (relative**2).sum() - random.size
        evidence = value - divergence / 2 + np.log(np.einsum("kvv->kv", relative)).sum()

        # 4. The squared deviations, over the number of them that the data determine.
        variances = np.einsum("kvv->kv", own)
        precision = (1 / variances - spread**-2.0).clip(0)
        determined = (1 - variances / spread**2).sum(axis=0).clip(1)
        narrowest = _NARROWEST / np.sqrt(precision.mean(axis=0).clip(1))
        before, spread = spread, np.sqrt((random**2).sum(axis=0) / determined).clip(narrowest)
        errors = np.sqrt(np.diag(covariance))
        moves = step / errors, own_steps / np.sqrt(variances), np.log(spread / before)
        if max(np.abs(move).max() for move in moves) < _CONVERGED:
            break

    fitted = (likelihood.origin + likelihood.unit * (design @ fixed))[:, varies]
    effects = tuple(
        RandomEffect(
            slopes=unit * fixed[m:][owner == j],
            residual_sd=unit * spread[j],
            fitted=fitted[:, j],
            values=fitted[:, j] + unit * random[:, j],
            precision=precision[:, j] / unit**2,
            score=random[:, j] / variances[:, j] / unit,
        )
        for j, unit in enumerate(likelihood.unit[varies])
    )
    centre = likelihood.origin + likelihood.unit * fixed[:m]
    return Approximation(is_log, centre, likelihood.unit * errors[:m], effects, evidence)
