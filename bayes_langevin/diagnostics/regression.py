"""Score tests for terms that the drift lacks, and the bias of leaving them out, for any likelihood.

This is the Gauss-Newton regression (Davidson and MacKinnon, Estimation and Inference in
Econometrics, 1993, chapter 6). The residuals r are regressed on X = -∂r/∂θ, which is all that the
fit could absorb, and on the added terms W. With W̃ the part of W that X does not explain,

    statistic = rᵀW̃ (W̃ᵀ diag(r²) W̃)⁻¹ W̃ᵀr,    bias = (XᵀX)⁻¹ XᵀW (W̃ᵀW̃)⁻¹ W̃ᵀr.

The statistic is χ² under heavy tails and bursts too (Wooldridge, Econometric Theory 6, 17, 1990).
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.sums.binning import add_by_bin
from bayes_langevin.diagnostics.residuals import Residuals, residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.scores import ROUGH_STEP

_WORK = 2 * 10**6  # numbers in X, which then takes a few tenths of a second
_FEWEST_POINTS = 1000  # that are looked at, however large the model
_STEP = 1e-3  # standard errors, for the derivatives of the residuals
_NEW = 1e-5  # the share of a term that must be left by the others, to exceed the error of X


@dataclass(frozen=True)
class AddedTerms:
    """The sums of the formulas above for k terms, each scaled to the length 1 from `lengths`.

    `effect` (m, k) is the bias for each unit of a coefficient. `by_variance` (m,) is that for each
    unit of Σr² that the terms explain, and that the fit took for noise.
    """

    score: Array
    information: Array
    variance: Array
    lengths: Array
    effect: Array
    by_variance: Array

    def only(self, columns: Array | list[int]) -> "AddedTerms":
        square = np.ix_(columns, columns)
        sums = self.score[columns], self.information[square], self.variance[square]
        return AddedTerms(*sums, self.lengths[columns], self.effect[:, columns], self.by_variance)

    def shrunk(self, weights: Array) -> "AddedTerms":
        """With normal priors on the coefficients, which leave each term this share of its χ²."""
        ridge = np.diag(1 / weights - 1)
        noise = np.trace(self.variance) / max(np.trace(self.information), _NEW)
        return replace(
            self, information=self.information + ridge, variance=self.variance + noise * ridge
        )

    def test(self) -> tuple[float, int]:
        """The statistic, and its degrees of freedom."""
        return float(self.statistics(np.arange(len(self.score))[None])[0]), len(self.score)

    def statistics(self, columns: Array) -> Array:
        """Of several tests at once, each of the terms in one row of `columns`."""
        values, vectors = np.linalg.eigh(self.variance[columns[:, :, None], columns[:, None, :]])
        along = np.einsum("ki,kij->kj", self.score[columns], vectors)
        return (along**2 / np.where(values > _NEW, values, np.inf)).sum(axis=1)

    def coefficients(self) -> Array:
        """Of the terms as they were given, in standard deviations of a residual."""
        root = _inverse_root(self.information)
        return root @ (self.score @ root) / self.lengths

    def gain(self) -> float:
        """By how much the terms lower Σr², which is about twice their gain in L."""
        return float(self.coefficients() * self.lengths @ self.score)

    def bias(self) -> Array:
        """Less the share that so many terms would show by chance."""
        statistic, dof = self.test()
        return self.whole_bias() * (1 - dof / max(statistic, dof))

    def whole_bias(self) -> Array:
        return self.effect @ (self.coefficients() * self.lengths) + self.by_variance * self.gain()


@dataclass(frozen=True)
class Regression:
    """`axes` (n, readings, k) are an orthonormal basis of the regressors, and `left` (n, readings)
    is what they leave of the `residuals`. Both are 0 where a reading is missing. `effect` (m, k)
    is the change of the parameters that absorbs each axis.

    `unfitted` (k, k) is the covariance that the fit has left in the residuals along the axes. That
    is 0 in least squares. It is more where the estimate also rests on the size of the residuals,
    as with measurement noise, or on points beyond these. `left` keeps that part.
    """

    residuals: Residuals
    left: Array
    axes: Array
    effect: Array
    by_variance: Array
    unfitted: Array

    def given(self, i: int, columns: Array) -> "Regression":
        """With these further regressors (n, k) of reading i, which are of no interest.

        The residuals are conditioned on their sums along these. That is a projection only if
        nothing is unfitted. Otherwise a projection would put all of a regressor's sum on the
        little of it that is new, and could make a pattern there.
        """
        flat, new = self._flat_axes, np.zeros((*self.left.shape, columns.shape[1]))
        new[:, i] = columns * np.isfinite(self.residuals.values[:, i, None])
        new = new.reshape(len(flat), -1)
        new /= _lengths(np.einsum("nk,nk->k", new, new))
        rest = new - flat @ (flat.T @ new)
        axes = np.hstack([flat, rest @ _inverse_root(rest.T @ rest)])
        known, added = len(flat.T), len(axes.T) - len(flat.T)
        unfitted, along = np.eye(known + added), axes.T @ new
        unfitted[:known, :known] = self.unfitted
        root = _inverse_root(along.T @ unfitted @ along)
        gain = unfitted @ along @ root
        left = self.left - (axes @ (gain @ (self.left.ravel() @ new @ root))).reshape(
            self.left.shape
        )
        return replace(
            self,
            left=left,
            axes=axes.reshape(*left.shape, -1),
            effect=np.pad(self.effect, ((0, 0), (0, added))),
            unfitted=unfitted - gain @ gain.T,
        )

    def given_the_last_steps(self, i: int) -> "Regression":
        """So that sensor noise or inertia does not pass for something slow."""
        return self.given(i, np.column_stack([self.residuals.lagged(i, lag) for lag in (1, 2)]))

    def add(self, i: int, terms: Array, cell: Array | None = None) -> AddedTerms:
        """Terms in the prediction of reading i, with a row for each transition, or else one for
        each `cell` (n,) that transitions belong to."""
        r, axes, flat = self.left[:, i], self.axes[:, i], self._flat_axes
        there = np.isfinite(self.residuals.values[:, i])
        sums = np.column_stack([there, r, r * r, axes, axes * (r * r)[:, None]])
        if cell is not None:
            sums = add_by_bin(cell, sums, len(terms))
        count, total, square = sums[:, :3].T
        lengths = _lengths(count @ terms**2)
        terms = terms / lengths
        overlap, weighted = np.split(sums[:, 3:].T @ terms, 2)
        scores = flat * self.left.reshape(-1, 1)
        variance = terms.T * square @ terms - overlap.T @ weighted - weighted.T @ overlap
        variance += overlap.T @ (scores.T @ scores) @ overlap
        variance += overlap.T @ self.unfitted @ overlap * square.sum() / count.sum()
        information = terms.T * count @ terms - overlap.T @ overlap
        effect = self.effect @ overlap
        return AddedTerms(total @ terms, information, variance, lengths, effect, self.by_variance)

    @property
    def _flat_axes(self) -> Array:
        return self.axes.reshape(self.left.size, -1)


def regression_of(result: Result, residuals: Residuals) -> Regression:
    """On the transitions of the residuals, or on fewer if the model is large. The regressors
    include a constant for each reading."""
    most = max(_WORK // len(result.model.parameters) // result.data.n_variables, _FEWEST_POINTS)
    sample = residuals if len(residuals.part) <= most else residuals_of(result, most)
    return result.once(("regression", len(sample.part)), lambda: _regression(result, sample))


def _regression(result: Result, residuals: Residuals) -> Regression:
    basis, r = result.maximum.basis, np.nan_to_num(residuals.values, posinf=0, neginf=0)
    share = len(r) / result.data.n_transitions
    design = -np.nan_to_num(_slopes(result, residuals), posinf=0, neginf=0)
    # A parameter of the noise rescales the residuals, which is no change of the prediction.
    rescaling = np.linalg.lstsq(r.T @ r, np.tensordot(r, design, (0, 0)).reshape(len(r.T), -1))[0]
    design = (design.reshape(len(r), -1) - r @ rescaling).reshape(r.size, -1)
    by_variance = basis @ np.einsum("iim->m", rescaling.reshape(len(r.T), len(r.T), -1)) / len(r.T)

    information, directions = np.linalg.eigh(design.T @ design / share)
    used = information > _NEW
    information, directions = information[used], directions[:, used]
    axes = design @ (directions / np.sqrt(share * information))
    # The whole information is 1 in any direction. Where X has less, the noise holds the rest.
    whole = np.where(information > 0.5, information, 1.0)
    effect = basis @ directions * np.sqrt(information / share) / whole
    left = r - (axes @ (r.ravel() @ axes)).reshape(r.shape)
    axes, unfitted = axes.reshape(*r.shape, -1), np.diag((1 - share * information).clip(0))
    found = Regression(residuals, left, axes, effect, by_variance / share, unfitted)
    for i in range(len(r.T)):
        found = found.given(i, np.ones((len(r), 1)))
    return found


def _slopes(result: Result, residuals: Residuals) -> Array:
    """Of the residuals (n, readings, m), along each column of the root of the covariance."""
    objective = result.objective
    surface, centre, basis = result.maximum.surface()
    step = ROUGH_STEP if objective.equation.has_moving_kink else _STEP

    def along(direction: Array) -> Array:
        ahead = centre + step * direction
        h = step if ((surface.lower <= ahead) & (ahead <= surface.upper)).all() else -step
        theta = surface.outward(centre + h * direction)
        with np.errstate(all="ignore"):
            moved = objective.likelihood.residuals(
                objective.equation, residuals.part, objective.statistics, theta
            )
            return (moved[residuals.kept] - residuals.values) / h

    return np.stack([along(direction) for direction in basis.T], axis=-1)


def _lengths(squares: Array) -> Array:
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _inverse_root(matrix: Array) -> Array:
    """R with Rᵀ·matrix·R = 1, without the directions in which the matrix all but vanishes."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values > _NEW] / np.sqrt(values[values > _NEW])
