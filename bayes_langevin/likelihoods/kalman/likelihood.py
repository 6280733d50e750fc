"""Readings of a state that may be hidden, noisy or blurred: Kalman's filter, or a Gaussian one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Bins, Tensor
from bayes_langevin.backend.adjoint import Adjoint, Prepared
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.likelihoods.base import (
    Correction,
    Evaluator,
    InitialValues,
    JointEvaluator,
    Likelihood,
    Predictor,
    Problem,
    States,
    Statistics,
    finite_or_impossible,
    first_points,
    unverified,
)
from bayes_langevin.likelihoods.kalman import migration, splines, tuning
from bayes_langevin.likelihoods.kalman.filter import (
    ARRAYS,
    Evaluation,
    Filter,
    SideBySide,
    evaluation_of,
    frame_of,
)
from bayes_langevin.likelihoods.kalman.frame import Frame
from bayes_langevin.likelihoods.kalman.limits import require_filterable
from bayes_langevin.likelihoods.kalman.rows import points_given, rows_of
from bayes_langevin.likelihoods.kalman.smoother import smoothed
from bayes_langevin.likelihoods.support import Feature, Step, Support
from bayes_langevin.model.equation import Equation

_NOISE_SHARES = (0.02, 0.48)  # of the variance of a step: a start needs both noise and diffusion
_CORRECTION_POINTS = 100_000  # give that share to 1%
_SHARE_AFAR = 0.002  # of the fall in L: it moves a posterior by a thousandth of its distance
_REFUSED = (Feature.JUMPS, Feature.REGIMES, Feature.VOLATILITY, Feature.SPLINES)
_FEATURES = tuple(feature for feature in Feature if feature not in _REFUSED)
_UNRESOLVED = unverified(
    "The drift or the diffusion changes too often across the data for the filter to be sure to "
    "follow it, which may bias the estimates.",
    "Fit a shorter part of the series.",
)


class Kalman(Likelihood):
    name = "kalman"
    method = "a Kalman filter"
    support = Support(_FEATURES, Step.ANY_IF_LINEAR, unlimited=None, partial_points=True)
    is_costly = True
    infers_states = True

    def describe(self, equation: Equation) -> str:
        return self.method if equation.is_gaussian else "a Gaussian moment-closure filter"

    def initial_values(self, problem: Problem) -> InitialValues | None:
        """Needed if the steps of the data are far from those of the state."""
        data = problem.data
        if problem.equation.shows_its_steps and not (data.is_partial or data.has_replicates):
            return None
        from bayes_langevin.likelihoods.kalman.initial_values import search  # which loads Numba

        return search.initial_values(problem, statistics_in if problem.likelihood == self else None)

    def correction(self, data: Recording) -> Correction:
        """Noise shows as a negative covariance of successive steps, and inflates both curves."""
        dx = np.diff(held_part(data, _CORRECTION_POINTS).x[:, 0])
        dx -= np.nanmean(dx)
        products, variance = dx[1:] * dx[:-1], np.nanvar(dx)
        covariance = np.nansum(products) / max(np.isfinite(products).sum(), 1)
        noise = variance * np.clip(-covariance / variance, *_NOISE_SHARES)
        share = 1 - 2 * noise / variance
        return Correction(share, share, np.sqrt(noise))

    def prepare(
        self, equation: Equation, data: Recording, theta: Array, bins: Bins | None
    ) -> Statistics:
        require_filterable(equation)
        frame = tuning.with_first_readings(equation, data, Frame.of(equation, data))
        frame = tuning.first_substep(equation, data, frame, theta)
        frame = tuning.stable_substep(equation, data, frame, theta)
        return statistics_in(frame, equation, data, theta)

    def adapt(
        self, equation: Equation, data: Recording, statistics: Statistics, points: Array
    ) -> Statistics:
        old = Filter.from_arrays(equation, statistics.arrays)
        new = tuning.with_best_start(old, data, points[0])
        new = tuning.with_enough_substeps(new, data, points)
        new = tuning.with_enough_lags(new, data, points)
        return statistics if new is old else statistics_of(new)

    def prepare_part(
        self, equation: Equation, part: Recording, theta: Array, whole: Statistics
    ) -> Statistics:
        return statistics_in(frame_of(whole.arrays), equation, part, theta)

    def adapt_afar(
        self, equation: Equation, data: Recording, statistics: Statistics, points: Array
    ) -> Statistics:
        old = Filter.from_arrays(equation, statistics.arrays)
        # A noisy scalar takes its substeps from the slope at the first point, so the far one leads.
        leading = points[::-1] if equation.is_noisy_scalar else points
        new = tuning.with_enough_substeps(old, data, leading, _SHARE_AFAR)
        new = tuning.with_enough_lags(new, data, points)
        return statistics if new is old else statistics_of(new)

    def expression(
        self, equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
    ) -> Tensor:
        theta = pt.stack([parameters[name] for name in equation.parameters])
        arrays = [inputs[name] for name in ARRAYS]
        function = Prepared("kalman_filter", evaluation_of, (equation,))
        return finite_or_impossible(pt.as_tensor(Adjoint(function, 1)(theta, *arrays)))

    def pointwise(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        """A first reading, or one after a gap, ends no transition. Its term goes to the next."""
        direct = Filter.of(equation, data, frame_of(statistics.arrays))
        ends = _ends_of_transitions(data)
        place = np.searchsorted(ends, direct.rows.origin).clip(max=len(ends) - 1)
        terms = (direct.terms(direct.outputs(row)).sum(axis=1) for row in theta)
        return np.array([np.bincount(place, row, len(ends)) for row in terms])

    def residuals(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        """Each reading's error, given all before it and the readings to its left."""
        direct = Filter.of(equation, data, frame_of(statistics.arrays))
        errors, variances = np.hsplit(direct.outputs(theta), 2)
        by_point = np.full((len(data) + 1, data.n_variables), np.nan)  # the last is for no point
        with np.errstate(invalid="ignore"):
            by_point[direct.rows.origin] = np.where(
                direct.rows.weights, errors / np.sqrt(variances), np.nan
            )
        return by_point[_ends_of_transitions(data)]

    def conditioning(self, equation: Equation, data: Recording, statistics: Statistics) -> str:
        if not (count := points_given(equation, frame_of(statistics.arrays))):
            return "nothing: the first reading counts too"
        return first_points(count, data, after_gaps=equation.is_noisy_scalar or bool(data.circles))

    def terms_by_reading(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array | None:
        frame = frame_of(statistics.arrays)
        is_plain = points_given(equation, frame) == 1 and not (data.n_gaps or data.is_partial)
        if is_plain or data.is_absent:
            return None
        direct = Filter.of(equation, data, frame)
        terms = np.where(direct.rows.weights, direct.terms(direct.outputs(theta)), np.nan)
        by_point = np.full((len(data) + 1, data.n_variables), np.nan)  # the last is for no point
        by_point[direct.rows.origin] = terms
        return by_point[:-1]

    def latent_states(
        self,
        equation: Equation,
        data: Recording,
        statistics: Statistics,
        theta: Array,
        *,
        in_gaps: bool = False,
    ) -> States:
        frame = frame_of(statistics.arrays)
        return smoothed(
            Filter(equation, frame, rows_of(equation, data, frame, gaps=in_gaps)), theta
        )

    def predictor(self, equation: Equation, data: Recording, statistics: Statistics) -> Predictor:
        """Each reading is also given those to its left, as in the filter."""
        direct, ends = (
            Filter.of(equation, data, frame_of(statistics.arrays)),
            _ends_of_transitions(data),
        )
        row_of = np.zeros(len(data) + 1, dtype=int)  # the last is for rows without a point
        row_of[direct.rows.origin] = np.arange(len(direct.rows))
        rows, evaluation, readings = row_of[ends], Evaluation(direct), data.x[ends]

        def predict(theta: Array, random: np.random.Generator) -> Array:
            errors, variances = np.hsplit(evaluation.run(theta).outputs[rows], 2)
            with np.errstate(invalid="ignore"):
                return readings - errors + np.sqrt(variances) * random.standard_normal(errors.shape)

        return predict

    def evaluator(self, equation: Equation, statistics: Statistics) -> Evaluator:
        return partial(Evaluation(Filter.from_arrays(equation, statistics.arrays)), True)

    def joint_evaluator(
        self, equation: Equation, parts: Sequence[Statistics]
    ) -> JointEvaluator | None:
        filters = [Filter.from_arrays(equation, part.arrays) for part in parts]
        return SideBySide(filters) if SideBySide.suits(filters) else None

    def cruder_evaluator(
        self, equation: Equation, data: Recording, statistics: Statistics
    ) -> Evaluator | None:
        """Each step taken as linear about its mean, as by the extended Kalman filter. If the state
        is known at each point, what the filter leaves out is of a higher order than that."""
        is_smooth = not (equation.has_kink or np.isfinite(equation.domain).any())
        if not (is_smooth and equation.has_ideal_sensor) or data.is_partial:
            return None
        linearised = replace(Filter.from_arrays(equation, statistics.arrays), curvature=0.0)
        return partial(Evaluation(linearised), True)

    def migrated(self, equation: Equation, statistics: Statistics, file_format: int) -> Statistics:
        if file_format == 1:
            return migration.from_format_1(equation, statistics)
        return migration.from_format_2(equation, statistics) if file_format == 2 else statistics


class ExactFilter(Kalman):
    """What "exact" means where only the filter has the formulas. The model is then linear."""

    name = "exact"


def statistics_in(frame: Frame, equation: Equation, data: Recording, theta: Array) -> Statistics:
    return statistics_of(tuning.with_sums(Filter.of(equation, data, frame), theta[None]))


def statistics_of(of: Filter) -> Statistics:
    parts = ["Kalman filter" if of.equation.is_gaussian else "Gaussian filter"]
    if not of.rows.step and of.rows.repeats.max() > 1:
        parts.append(f"up to {of.rows.repeats.max()} substeps")
    equation = of.equation
    n_set = len(equation.given_starts) + len(equation.readings) if equation.initial else 0
    if of.frame.start_covariance.any() and n_set < equation.dimension:
        parts.append("start learnt from the series")
    if of.frame.diffuse:
        parts.append("diffuse start, since the series does not begin in equilibrium")
    findings = (_UNRESOLVED,) if of.frame.nodes >= splines.MOST_NODES else ()
    return Statistics(of.arrays(), ", ".join(parts), findings=findings)


def _ends_of_transitions(data: Recording) -> Array:
    return 1 + held_part(data, len(data)).transition_rows()
