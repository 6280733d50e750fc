"""The likelihood, and the choice and verification of its resolution."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import optimize

from bayes_langevin._types import Array, Arrays, Bins, Tensor
from bayes_langevin.backend.adjoint import Adjoint
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.steps import distinct_steps
from bayes_langevin.data.sums.binning import FOURTH, SHIFT, SQUARE, TIME
from bayes_langevin.data.sums.compression import Rows, grouped
from bayes_langevin.errors import InputError
from bayes_langevin.findings import Finding
from bayes_langevin.likelihoods import compiled
from bayes_langevin.likelihoods.base import (
    Correction,
    Likelihood,
    Statistics,
    all_transitions,
    finite_or_impossible,
    unverified,
)
from bayes_langevin.likelihoods.fokker_planck import (
    grids,
    schemes,
    short_time,
    transitions,
    uneven_steps,
)
from bayes_langevin.likelihoods.fokker_planck.lamperti import Axis
from bayes_langevin.likelihoods.refinement import refine
from bayes_langevin.likelihoods.support import FEW_STEP_LENGTHS, Feature, Step, Support
from bayes_langevin.model.equation import Equation

TOLERANCE = 0.03
"""Against the next finer level: on L at the estimate, and on each fall of 2 away from it."""

_NEARLY = 3 * TOLERANCE  # will do for the finest level, since it is the error of the one before
_SPLIT_LEVELS, _VOLUME_LEVELS = 7, 8  # the finest; a grid beyond them is rarely affordable
_ALIKE = 1000  # a grid that resolves one step and spans another this much longer is too large
_FEATURES = Feature.NONLINEAR, Feature.SPLINES, Feature.ANGLE, Feature.MANY_STEPS


def _sum(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> list[Tensor]:
    nodes = grids.under("leading", inputs)
    total = short_time.total(equation, parameters, nodes) if nodes else pt.zeros(())
    for band in grids.bands_of(inputs):
        for stage, grid in grids.stages_of(band).items():
            graph, _, function = schemes.scheme_of(stage, grid)
            *step, node, arrival = graph(equation, parameters, grid)
            exponents = grid["squarings"], grid.get("multiples", grids.ONCE)
            value = Adjoint(function, 2)(*step, *exponents, grid["index"], grid["pair_weight"])
            value += (node * grid["node_weight"]).sum() + (arrival * grid["arrival_weight"]).sum()
            total += grids.STAGES[stage] * value
    return [finite_or_impossible(total)]


def _values(equation: Equation, arrays: Arrays, points: Array) -> Array:
    return compiled.evaluate(_sum, equation, arrays, points, batched=False)[0]


class _Method(NamedTuple):
    """Whether it interpolates in τ, and whether it uses finite volumes in place of splitting.

    They are ordered as they are tried: a later one is more robust.
    """

    interpolates: bool
    volumes: bool

    @staticmethod
    def of(arrays: Arrays) -> "_Method":
        return _Method("lengths" not in arrays, "split_x" not in grids.bands_of(arrays)[-1])

    def build(self, axis: Axis, data: Recording, level: int) -> dict[str, Array]:
        if level > (_VOLUME_LEVELS if self.volumes else _SPLIT_LEVELS):
            raise grids.TooFine
        if self.interpolates:
            return uneven_steps.build(axis, data, self.volumes, level)
        lengths = _few_lengths(data)
        assert lengths is not None  # see `_methods`
        return grids.build(axis, data, lengths, self.volumes, level)


def _few_lengths(data: Recording) -> Array | None:
    """The lengths of the steps, if each can have matrices of its own on one grid."""
    if data.summary.longest_step > _ALIKE * data.summary.shortest_step:
        return None
    return data.once("few lengths", lambda: distinct_steps(data, FEW_STEP_LENGTHS))


def _methods(axis: Axis, data: Recording) -> list[_Method]:
    """Those that suit. Finite volumes always do, as splitting may fail at a pole of the drift."""
    lengths, longest = _few_lengths(data), {}
    if lengths is not None:
        longest[False] = lengths[-1]
    if lengths is None or len(lengths) > 1:
        longest[True] = uneven_steps.bulk(data)
    return [
        _Method(interpolates, volumes)
        for interpolates, length in longest.items()
        for volumes in (False, True)
        if volumes or not grids.needs_volumes(axis, length)
    ]


@dataclass
class _Finer:
    """The next level, made at the estimate, kept for the next verification."""

    arrays: Arrays | None = None


def _finer_levels(
    axis: Axis, data: Recording, present: Arrays, kept: _Finer
) -> Iterator[Iterator[Arrays]]:
    """For the present method and for each later one, its levels that are still to be tried."""

    def levels(method: _Method, first: int, ready: Arrays | None) -> Iterator[Arrays]:
        with suppress(grids.TooFine):
            yield ready or method.build(axis, data, first)
            for level in itertools.count(first + 1):
                yield method.build(axis, data, level)

    is_current = kept.arrays is not None and np.array_equal(kept.arrays["made_at"], axis.theta)
    for method in _methods(axis, data):
        if method == _Method.of(present):
            yield levels(method, int(present["level"]) + 1, kept.arrays if is_current else None)
        elif method > _Method.of(present):
            yield levels(method, 0, None)


def _error(equation: Equation, data: Recording, values: Array, finer: Array) -> float:
    """What `TOLERANCE` limits, from L at the estimate and around it on two levels."""
    change = finer - values
    shape = np.abs(change - change[0]) / np.maximum((values[0] - values) / 2, 1)
    # A constant, which no estimate feels, adds up over a long series and at a kink.
    constant = abs(change[0]) / max(1, data.n_transitions / 3e5, 10 * equation.has_kink)
    return np.max([*shape, constant])


class FokkerPlanck(Likelihood):
    name = "fokker-planck"
    method = "propagators from a numerical solution of the Fokker-Planck equation"
    support = Support(_FEATURES, Step.ANY, unlimited=_FEATURES, walls=True, windings=True)
    is_costly = True
    samples_in_parallel = False

    def correction(self, data: Recording) -> Correction:
        """For initial values at a coarse step: the factors that are exact for an OU process, from
        the share of x that relaxes in one step. The steps must be of about one length."""
        steps = held_part(data, 50_000).transitions()
        x = data.circles.centred(steps.x)[:, 0]
        relaxed = float(np.clip(-(x @ steps.dx[:, 0]) / (x @ x or 1.0), 1e-6, 0.95))
        rate = -np.log1p(-relaxed)
        return Correction(rate / relaxed, -2 * rate / np.expm1(-2 * rate))

    def finer_rows(self, data: Recording, rows: Rows) -> Rows | None:
        return _shortened_rows(data) if _few_lengths(data) is None else None

    def prepare(
        self, equation: Equation, data: Recording, theta: Array, bins: Bins | None
    ) -> Statistics:
        axis = Axis.of(equation, data, theta)
        problem = (
            'The grid for the "fokker-planck" likelihood would be too large: the usual step '
            "is tiny against the range of the data or the largest jump. Mark outliers as missing, "
            'thin the series, or use "small-tau".'
        )
        for method in _methods(axis, data):
            try:
                arrays = method.build(axis, data, 0)
            except grids.TooFine:
                continue
            if np.isfinite(_values(equation, arrays, theta[None])[0]):
                return _statistics(arrays)
            problem = (
                "A step of the series is too improbable under this model to be represented (some "
                "30 standard deviations or more). It is a jump or an outlier: mark it as missing."
            )
        raise InputError(problem)

    def adapt(
        self, equation: Equation, data: Recording, statistics: Statistics, points: Array
    ) -> Statistics:
        if statistics.findings:
            return statistics  # already as fine as it can be
        arrays, axis = statistics.arrays, Axis.of(equation, data, points[0])
        kept = statistics.state if isinstance(statistics.state, _Finer) else _Finer()
        values_at = partial(_values, equation, points=points)
        error_of, error = partial(_error, equation, data), np.inf
        for levels in _finer_levels(axis, data, arrays, kept):
            found = refine(arrays, levels, values_at, error_of, TOLERANCE, skip_invalid=True)
            arrays, error = found.level, error if found.error is None else found.error
            if found.finer is not None:
                kept.arrays = found.finer
                return statistics if arrays is statistics.arrays else _statistics(arrays, kept)
            if error < _NEARLY:
                return statistics if arrays is statistics.arrays else _statistics(arrays)
        detail = f": the last refinement changed L by {error:.2g} (threshold {TOLERANCE})"
        finding = unverified(
            "The Fokker-Planck grid reached its limit before its accuracy was verified"
            f"{detail if np.isfinite(error) else ''}.",
            'Look for outliers, or compare with "small-tau" if the step is fine.',
        )
        return _statistics(arrays, findings=(finding,))

    def expression(
        self, equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
    ) -> Tensor:
        return _sum(equation, parameters, inputs)[0]

    def pointwise(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        arrays = statistics.arrays
        return np.hstack(
            [transitions.log_densities(equation, arrays, part, theta) for part in _parts(data)]
        )

    def residuals(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        arrays = statistics.arrays
        parts = [transitions.normal_scores(equation, arrays, part, theta) for part in _parts(data)]
        return np.concatenate(parts)[:, None]


def _parts(data: Recording) -> list[Transitions]:
    steps, size = all_transitions(data, "A value for each transition was asked for"), 50_000
    return [steps[i : i + size] for i in range(0, len(steps), size)]


def _statistics(
    arrays: Arrays, kept: _Finer | None = None, findings: tuple[Finding, ...] = ()
) -> Statistics:
    method = _Method.of(arrays)
    finest = [list(grids.stages_of(band).values())[-1] for band in grids.bands_of(arrays)]

    def count(name: str) -> str:
        return f"{sum(len(grid[name]) for grid in finest):,}"

    description = "finite volumes" if method.volumes else "splitting"
    description += f", {count('x')} grid points, {count('index')} weighted pairs"
    if method.interpolates:
        description += f", between {count('multiples')} step lengths"
    return Statistics(arrays, description, kept or _Finer(), findings)


def _shortened_rows(data: Recording) -> Rows:
    """For initial values: each step with the effective lengths, (1 - exp(-γτ))/γ and the like, over
    which its drift and its noise act in a fitted OU process.

    At their own lengths, a few pauses would outweigh all the other steps.
    """
    steps = data.transitions(at_most=100_000)
    steps = steps[np.argsort(steps.x[:, 0])]
    x, dx, tau = data.circles.centred(steps.x)[:, 0], steps.dx[:, 0], steps.tau

    def acting(rate: float) -> Array:
        return -np.expm1(-rate * tau) / rate

    def misfit(log_rate: float) -> float:
        rate = np.exp(log_rate)
        variance = acting(2 * rate)
        scatter = np.mean((dx + rate * acting(rate) * x) ** 2 / variance)
        return np.log(scatter) + np.log(variance).mean()

    slowest, fastest = 0.01 / tau.sum(), 3 / np.quantile(tau, 0.1)
    best = optimize.minimize_scalar(misfit, bounds=np.log([slowest, fastest]))
    for_drift, for_noise = acting(np.exp(best.x)), acting(2 * np.exp(best.x))
    weight, sums = for_drift / for_noise, np.ones((len(tau), FOURTH))
    sums[:, TIME] = weight * for_drift
    sums[:, SHIFT] = weight * dx
    sums[:, SQUARE] = dx**2 / for_noise
    return grouped(steps.x[:, 0], sums * data.n_transitions / len(tau), data.n_transitions)
