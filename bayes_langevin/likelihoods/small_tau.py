"""The small-τ (Euler-Maruyama) likelihood of section IV, on weighted nodes if that loses nothing.

For a fit, narrow bins are split, or their points kept, until a bound on their error is small. Their
nodes are then merged into wide bins wherever that changes the likelihood too little to matter.

In a user's own PyMC model the parameters are not known in advance, so there each bin brings its
own estimate of its error: the nodes of its two halves (`_Halved`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array, Arrays, Bins
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums import binning
from bayes_langevin.data.sums.binning import COUNT, FOURTH, SQUARE, TIME
from bayes_langevin.data.sums.compression import FEW, NODES, PARTS, Cubics, Rows, fine_cubics
from bayes_langevin.likelihoods import compiled, gaussian
from bayes_langevin.likelihoods.base import Likelihood, Statistics, all_transitions
from bayes_langevin.likelihoods.jumps.likelihood import JumpMixture
from bayes_langevin.likelihoods.row_terms import Quadrature, RowTerms
from bayes_langevin.likelihoods.support import MAX_ROWS, Feature, Step, Support
from bayes_langevin.model.equation import Equation

TOLERANCE = 1e-3
"""In log-likelihood: once for the narrow bins, and twice for merging them."""

_THIN = 256  # a bin with no more points than this keeps them, and is not split
_MAX_BINS = 20_000  # the bound on the error evaluates the model at nine places in each
_MAX_PASSES = 8  # each divides a bin by `PARTS`, so that more would reach round-off
_MAX_REVISIONS = 6  # a fit that needs new bins so often is better off with the per-sample sum
_CHECKS = np.array([-1, -0.65, 0, 0.65, 1])  # where a cubic through the nodes errs most
_MISFIT = np.hstack([np.vander(_CHECKS, 4) @ np.linalg.inv(np.vander(NODES, 4)), -np.eye(5)])
"""From a function at the nodes and the checks, to the error of that cubic at the checks."""

_ROWS = 3 * len(NODES) + 2  # of a bin: its nodes, those of its halves, and its edges
_MOST_HALVINGS = 40  # by when a bin is too narrow for the digits of its edges


@dataclass(frozen=True)
class _Fine:
    """Narrow bins, the mask of those whose points are kept, and the weighted points of both."""

    cubics: Cubics
    kept: np.ndarray
    x: Array
    weights: Array
    verified_at: Array
    revisions: int = 0


class SmallTau(gaussian.GaussianSteps):
    name = "small-tau"
    method = "the Gaussian short-time propagator (the Euler-Maruyama approximation)"
    support = Support(
        (
            Feature.NONLINEAR,
            Feature.SPLINES,
            Feature.VECTOR,
            Feature.MANY_VARIABLES,
            Feature.TIME,
            Feature.INPUTS,
            Feature.INPUTS_NOT_ADDED,
            Feature.CURVED_RAMPS,
            Feature.JUMPS,
            Feature.ANGLE,
            Feature.MANY_STEPS,
        ),
        Step.FINE,
        unlimited=(
            Feature.NONLINEAR,
            Feature.SPLINES,
            Feature.JUMPS,
            Feature.ANGLE,
            Feature.MANY_STEPS,
        ),
    )

    def serving(self, equation: Equation) -> Likelihood:
        return _WithJumps() if equation.jumps else self

    def prepare(
        self, equation: Equation, data: Recording, theta: Array, bins: Bins | None
    ) -> Statistics:
        if equation.is_driven or equation.dimension > 1:
            return _per_sample(
                equation, data, "The model depends on time or inputs, or has several variables"
            )
        n = data.n_transitions
        if n <= FEW or (equation.has_moving_kink and n <= MAX_ROWS):
            return _per_sample(equation, data, "A parameter moves a kink of the model")
        return _reduce(equation, data, None, theta[None])

    def adapt(
        self, equation: Equation, data: Recording, statistics: Statistics, points: Array
    ) -> Statistics:
        if len(statistics.arrays["count"]) == data.n_transitions:
            return statistics
        kept = statistics.state
        fine = kept if isinstance(kept, _Fine) else _refine(equation, data, None, points)
        if fine is not None and not _inaccurate(equation, fine.cubics, fine.kept, points).any():
            terms = _row_terms(equation, statistics.arrays, points)
            error = terms.sum(axis=1) - _terms(equation, fine.x, fine.weights, points).sum(axis=1)
            if (np.abs(error) <= 2 * TOLERANCE).all():
                return statistics
        return _reduce(equation, data, fine, points)

    def terms_by_row(self, equation: Equation, statistics: Statistics) -> RowTerms:
        return _Terms(self, equation, statistics)


class _Terms(gaussian.GaussianTerms):
    def reduced(
        self, part: Recording, points: Callable[[], Array], tolerance: float
    ) -> dict[str, Array] | Quadrature:
        equation = self.equation
        if equation.is_driven or equation.dimension > 1 or equation.has_moving_kink:
            return self.transitions(part)
        if equation.is_affine:
            return _single_bin(part)
        return _halve(equation, part, points(), tolerance) or self.transitions(part)


class _WithJumps(JumpMixture):
    name = SmallTau.name
    support = SmallTau.support


def _per_sample(equation: Equation, data: Recording, reason: str) -> Statistics:
    arrays = gaussian.arrays_of_steps(equation, all_transitions(data, reason))
    return Statistics(arrays, "per-sample sum")


def _terms(equation: Equation, x: Array, weights: Array, points: Array) -> Array:
    return _row_terms(equation, gaussian.arrays_of_rows(Rows.of_sums(x, weights), 0.0), points)


def _row_terms(equation: Equation, arrays: Arrays, points: Array) -> Array:
    return compiled.evaluate(gaussian.row_terms, equation, arrays, points)[0]


def _reduce(equation: Equation, data: Recording, fine: _Fine | None, points: Array) -> Statistics:
    if fine is not None and fine.revisions:  # the first points were only a rough start
        points = np.concatenate([points, fine.verified_at])
    fine = _refine(equation, data, fine, points)
    if fine is None:
        return _per_sample(
            equation, data, "The model is too rough for the data to be reduced without loss"
        )
    x, weights = _merge(equation, fine, points)
    # Rows without weight at the extremes make the likelihood vanish where D2 does there.
    summary = data.summary
    x = np.concatenate([x, summary.lowest_origin, summary.highest_origin])
    rows = Rows.of_sums(x, np.concatenate([weights, np.zeros((2, 4))]))
    description = f"loss-free statistics, {len(x):,} weighted points"
    return Statistics(gaussian.arrays_of_rows(rows, summary.sum_log_step), description, fine)


def _inaccurate(equation: Equation, cubics: Cubics, kept: np.ndarray, points: Array) -> np.ndarray:
    """The fewest bins without which the bound on the error is within the tolerance.

    A bin's error is at most the misfit of each cubic, times the absolute sum that it multiplies.
    """
    used = np.flatnonzero((cubics.count > 0) & ~kept)
    places = cubics.places(np.concatenate([NODES, _CHECKS]))[used].T
    count, time, square = (cubics.sums[used, 0, column] for column in (COUNT, TIME, SQUARE))
    bound = np.zeros(len(used))
    for batch in np.array_split(points, 1 + len(points) * places.size // 2**17):
        values = equation.evaluate(places.reshape(-1, 1), 0.0, batch)
        drift, diffusion = (value.reshape(len(batch), *places.shape) for value in values)
        with np.errstate(all="ignore"):
            rate = 0.25 / diffusion
            factors = (rate, 2 * drift * rate, drift * drift * rate, 0.5 * np.log(diffusion))
            sums = (square, np.sqrt(square * time), time, count)
            errors = sum(
                np.abs(_MISFIT @ f) * total for f, total in zip(factors, sums, strict=True)
            )
        bound = np.maximum(bound, np.max(errors, axis=(0, 1), initial=0))
    order = np.argsort(bound)  # NaN sorts last, and is inaccurate
    inaccurate = np.zeros(len(kept), dtype=bool)
    inaccurate[used[order]] = ~(np.cumsum(bound[order]) <= TOLERANCE)
    return inaccurate


def _refine(equation: Equation, data: Recording, old: _Fine | None, points: Array) -> _Fine | None:
    """Narrow bins that are accurate at the points, or None if most of the data must be kept."""
    revisions = 0 if old is None else old.revisions + 1
    if revisions > _MAX_REVISIONS:
        return None
    cubics = fine_cubics(data) if old is None else old.cubics
    for passes in range(_MAX_PASSES + 1):
        kept = _inaccurate(equation, cubics, np.zeros(len(cubics.count), dtype=bool), points)
        crowded = kept & (cubics.count > _THIN)
        room = len(kept) + PARTS * crowded.sum() <= _MAX_BINS
        if passes == _MAX_PASSES or not crowded.any() or not room:
            break
        cubics = cubics.split(data, crowded)
    if cubics.count[kept].sum() > min(data.n_transitions / 2, MAX_ROWS / 10):
        return None
    if old is not None and cubics is old.cubics and not (kept & ~old.kept).any():
        return replace(old, verified_at=points, revisions=revisions)
    x, weights = cubics.nodes((cubics.count > 0) & ~kept)
    if kept.any():
        steps = binning.transitions_in(data, cubics.edges, kept)
        x = np.concatenate([x, steps.x[:, 0]])
        weights = np.concatenate([weights, binning.terms(steps)[:, :FOURTH]])
    return _Fine(cubics, kept, x, weights, points, revisions)


def _merge(equation: Equation, fine: _Fine, points: Array) -> tuple[Array, Array]:
    """Replace weighted points by the nodes of ever narrower bins, wherever the two agree."""
    x, weights = fine.x, fine.weights
    terms = _terms(equation, x, weights, points).T
    done: list[tuple[Array, Array]] = []
    for stride in (len(fine.kept) // 12, *(4**k for k in range(5, -1, -1))):
        if stride > len(fine.kept) // 12 or not len(x):
            continue
        edges = np.append(fine.cubics.edges[: -1 : max(stride, 1)], fine.cubics.edges[-1])
        index, n_bins = binning.locate(x, edges), len(edges) - 1
        wide = Cubics(edges, binning.power_sums(x, weights, edges))
        worth = np.bincount(index, minlength=n_bins) > len(NODES)
        if not worth.any():
            continue
        merged = (
            _terms(equation, *wide.nodes(worth), points).reshape(len(points), -1, 4).sum(axis=2)
        )
        error = np.full(n_bins, np.inf)
        error[worth] = np.abs(merged.T - binning.add_by_bin(index, terms, n_bins)[worth]).max(
            axis=1
        )
        order = np.argsort(error)
        accepted = np.zeros(n_bins, dtype=bool)
        accepted[order] = np.cumsum(error[order]) <= TOLERANCE / 2 ** (len(done) + 1)
        done.append(wide.nodes(accepted))
        left = ~accepted[index]
        x, weights, terms = x[left], weights[left], terms[left]
    positions, sums = zip(*done, (x, weights), strict=True)
    return np.concatenate(positions), np.concatenate(sums)


@dataclass(frozen=True)
class _Halved:
    """Each bin has the four nodes of `Cubics`, and so has each of its halves. The halves give L,
    and the whole bin shows how far off that can be: halving divides the error by about 16.

    They are arrays of `gaussian.row_terms`, whose last two axes are the rows of a bin and the bins.
    `wholes` has rows without weight at the edges, so that it fails where D2 does at the extremes.
    """

    edges: Array
    used: np.ndarray
    halves: dict[str, Array]
    wholes: dict[str, Array]

    @staticmethod
    def of(data: Recording, edges: Array) -> "_Halved":
        whole, halves = (Cubics.of(data, each) for each in (edges, _divided(edges, 2)))
        used = whole.count > 0
        n_bins, (x, weights) = int(used.sum()), whole.nodes(used)
        ends = whole.places(np.array([-1.0, 1.0]))[used]
        x = np.hstack([x.reshape(n_bins, -1), ends])
        weights = np.hstack([weights.reshape(n_bins, -1, 4), np.zeros((*ends.shape, 4))])
        by_halves = _by_bin(*halves.nodes(used.repeat(2)), n_bins)
        return _Halved(edges, used, by_halves, _by_bin(x, weights, n_bins))

    def is_worth_dividing(self, data: Recording, parts: int) -> bool:
        return _is_worthwhile(data, len(self.used) * parts)

    def divided(self, data: Recording, parts: int) -> "_Halved":
        return _Halved.of(data, np.unique(_divided(self.edges, parts)))


def _divided(edges: Array, parts: int) -> Array:
    """With each bin cut into equal parts."""
    places = np.arange((len(edges) - 1) * parts + 1) / parts
    return np.interp(places, np.arange(len(edges)), edges)


def _is_worthwhile(data: Recording, n_bins: int) -> bool:
    return 2 * _ROWS * n_bins < data.n_transitions


def _single_bin(data: Recording) -> dict[str, Array]:
    """Four rows that are exact if the drift is affine and the diffusion constant."""
    rows = Rows.of_sums(*Cubics.of(data, _range_of(data)).nodes(np.array([True])))
    return gaussian.by_row(gaussian.arrays_of_rows(rows, 0.0))


def _halve(equation: Equation, data: Recording, points: Array, tolerance: float) -> _Halved | None:
    """Bins that agree with their halves at the points (k, m), or None if they would be too many."""
    edges, exact = _range_of(data), None
    if equation.has_kink:  # one that lies beyond the outermost node would escape the check
        steps = data.transitions()
        exact = _row_terms(equation, gaussian.arrays_of_steps(equation, steps), points)
    for _ in range(_MOST_HALVINGS):
        if not (_is_worthwhile(data, len(edges) - 1) and np.diff(_divided(edges, 2)).all()):
            break
        bins = _Halved.of(data, edges)
        halves, wholes = (
            _row_terms(equation, arrays, points).sum(axis=1)
            for arrays in (bins.halves, bins.wholes)
        )
        with np.errstate(invalid="ignore"):
            errors = np.abs(halves - wholes)
            if exact is not None:
                index = binning.locate(steps.x[:, 0], edges)
                errors += np.abs(
                    binning.add_by_bin(index, exact.T, len(edges) - 1)[bins.used].T - halves
                )
        errors = np.where(np.isfinite(errors), errors, np.inf).max(axis=0)
        if errors.sum() <= tolerance:
            return bins
        middles = _divided(edges, 2)[1::2][bins.used]
        edges = np.union1d(edges, middles[errors > tolerance / len(errors)])
    return None


def _range_of(data: Recording) -> Array:
    low, high = data.summary.lowest_origin[0], data.summary.highest_origin[0]
    return np.array([low, high if high > low else low + (abs(low) or 1.0)])


def _by_bin(x: Array, weights: Array, n_bins: int) -> dict[str, Array]:
    arrays = gaussian.arrays_of_rows(Rows.of_sums(x.ravel(), weights.reshape(-1, 4)), 0.0)
    return {
        name: np.ascontiguousarray(array.reshape(*array.shape[:-1], n_bins, -1).swapaxes(-1, -2))
        for name, array in arrays.items()
        if array.ndim
    }
