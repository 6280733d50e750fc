"""From a model and a series to the highest verified maximum."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array, Bins
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points
from bayes_langevin.data.sums.compression import Rows, sketch
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.likelihoods.base import Correction, Likelihood
from bayes_langevin.likelihoods.jumps.initial_values import climb_with_jumps
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize import findings as doubts
from bayes_langevin.optimize.domain import invalid_steps
from bayes_langevin.optimize.findings import Doubt
from bayes_langevin.optimize.maximum import FailedClimb, Maximum, fix_signs, maximise
from bayes_langevin.optimize.multistart import TIE, Climbs
from bayes_langevin.optimize.rhythms import Rhythm, leftover_rhythms
from bayes_langevin.optimize.rough import RoughFit, RoughPeak
from bayes_langevin.optimize.scan import heard_by
from bayes_langevin.optimize.sketches import lagged_sketch, wave_sketch
from bayes_langevin.optimize.start import given_starts, retuned, rough_peaks, spare_starts
from bayes_langevin.optimize.uncorrelated import describe_lost_memory, points_are_uncorrelated

_FEW_PARAMETERS = 60  # more need single steps: a sketch's hundred groups cannot tell them apart
_MAX_CLIMBS = 4  # from the rough peaks of one sketch; each costs as much as a plain fit
_MAX_BENT = 4  # scanned parameters, for following a bent ridge: each adds two inner climbs a step
_FEW_NUMBERS = 20_000  # in the statistics: following a bent ridge then takes seconds at most
_WORTH_A_CLIMB = 20.0  # in L below the first start: a rival's depth, and a poor start's
_WORTH_RETUNING = 3.0  # gain in L of a rhythm beyond chance, which one series in ten shows
_OWN_SLOPE = 2.5  # standard errors from a peak, within which a point is on that peak


def find_maximum(
    model: Specification, data: Recording, likelihood: Likelihood, bins: Bins | None
) -> tuple[Maximum, Rows, list[Doubt]]:
    """The maximum, the sketch of the data that led to it, and any doubts about the search."""
    if likelihood.support.partial_points:
        data = counting_partial_points(data)
    if model.equation.jumps:
        return _best_of(climb_with_jumps(model, data, likelihood))
    search = _Search(model, data, likelihood, bins)
    if data.is_partial or not model.equation.shows_its_steps:
        return search.by_filter()
    climbs = Climbs(search.climb_from, search.rows)
    with np.errstate(all="ignore"):  # a wild candidate overflows, and is then left behind
        found = search.from_given_start(climbs)
        plateaus = search.from_the_data(climbs)
        missed = search.retune(climbs)
    try:
        maximum = climbs.best()
    except FitError as error:
        if likelihood.assumes_small_step or not points_are_uncorrelated(data):
            raise
        raise FitError(describe_lost_memory(model.equation)) from error
    found += doubts.about_other_peaks(maximum, climbs, plateaus)
    found += doubts.about_waves(maximum, search.rough.tuner, missed)
    return maximum, search.rows, found + doubts.about_the_shape(maximum)


def _best_of(climbs: Climbs) -> tuple[Maximum, Rows, list[Doubt]]:
    maximum = climbs.best()
    found = doubts.about_other_peaks(maximum, climbs, [])
    return maximum, climbs.rows, found + doubts.about_the_shape(maximum)


@dataclass(frozen=True)
class _Search:
    model: Specification
    data: Recording
    likelihood: Likelihood
    bins: Bins | None

    @property
    def equation(self) -> Equation:
        return self.model.equation

    def by_filter(self) -> tuple[Maximum, Rows, list[Doubt]]:
        """The search where the steps of the data are too far from those of the state."""
        from bayes_langevin.likelihoods.kalman.initial_values.search import (
            climb_by_filter,  # loads Numba
        )

        equation, hints = self.equation, []
        has_steps = equation.is_seen_directly and not self.data.is_partial
        with np.errstate(all="ignore"):
            if has_steps and not equation.has_singular_diffusion:
                with suppress(InputError):
                    hints = [peak.theta for peak in rough_peaks(self.rough)[:1]]
            climbs = climb_by_filter(self.model, self.data, self.likelihood, hints)
        return _best_of(climbs)

    @cached_property
    def correction(self) -> Correction:
        noisy = self.equation.measurement_noise
        return self.likelihood.correction(self.data) if noisy else Correction()

    @cached_property
    def rows(self) -> Rows:
        singly = self.equation.is_driven or len(self.equation.parameters) > _FEW_PARAMETERS
        return self._as_if_fine(sketch(self.data, singly))

    @cached_property
    def rough(self) -> RoughFit:
        fit = RoughFit.of(self.equation, self.data, self.rows, *self.model.box())
        strongest = [rhythm for dial in fit.dials for rhythm in heard_by(fit, dial)[:1]]
        return self._resolving(fit, strongest) if fit.dials else fit

    def _resolving(self, fit: RoughFit, rhythms: list[Rhythm]) -> RoughFit:
        return replace(fit, rows=self._as_if_fine(wave_sketch(self.equation, self.data, rhythms)))

    def _in_domain(self, rows: Rows) -> Rows:
        if not self.equation.measurement_noise:  # which can carry a reading out of it
            return rows
        low, high = self.equation.domain
        return rows[(rows.x[:, 0] > low) & (rows.x[:, 0] < high)]

    def _as_if_fine(self, rows: Rows) -> Rows:
        """Roughly as a fine step without measurement noise would have given them."""
        rows, correction = self._in_domain(rows), self.correction
        finer = None if self.equation.drivers else self.likelihood.finer_rows(self.data, rows)
        return finer or rows.scaled(correction.drift, correction.diffusion)

    def _with_noise(self, theta: Array) -> Array:
        """With a value for the measurement noise, of which a rough fit knows nothing."""
        theta = theta.copy()
        for name in self.equation.noise_parameters:
            i = self.model.index(name)
            if theta[i] != self.model.start.get(name):
                theta[i] = np.clip(self.correction.noise, *(end[i] for end in self.model.box()))
        return theta

    def climb_from(self, theta: Array) -> Maximum:
        equation, data = self.equation, self.data
        theta, lower, upper = fix_signs(
            equation, self.rows, self._with_noise(theta), *self.model.box()
        )
        statistics = self.likelihood.prepare(equation, data, theta, self.bins)
        objective = Objective(equation, self.likelihood, data, statistics)
        try:
            maximum = maximise(objective, self.rows, theta, lower, upper)
        except FailedClimb as failure:
            if failure.theta is None or not self._may_bend(failure, objective):
                raise
            try:
                maximum = maximise(objective, self.rows, failure.theta, lower, upper, bent=True)
            except (FitError, np.linalg.LinAlgError):
                raise failure from None
        reduced = self.rough.tuner.reduced(maximum.theta, lower, upper)
        if reduced is maximum.theta:
            return maximum
        return maximise(maximum.objective, self.rows, reduced, lower, upper, maximum.bent)

    def _may_bend(self, failure: FailedClimb, objective: Objective) -> bool:
        """Whether a climb may have failed on a bent ridge that can be followed at a fair cost."""
        roles, equation = self.rough.roles, self.equation
        return (
            0 < len(roles.scanned) <= _MAX_BENT
            and bool(roles.drift or roles.noise)
            and np.isfinite(failure.reached)
            and not (self.likelihood.is_costly or equation.has_moving_kink)
            and max(array.size for array in objective.statistics.arrays.values()) <= _FEW_NUMBERS
        )

    def from_given_start(self, climbs: Climbs) -> list[Doubt]:
        """It goes first, so that it chooses among peaks that only relabel one another."""
        if not self.model.start:
            return []
        given = {self.model.index(name): value for name, value in self.model.start.items()}
        try:
            starts = given_starts(self.rough, given)
        except InputError:
            return [doubts.UNUSABLE_START]
        if any(self.rough.tuner.too_fast(starts[0][None], dial)[0] for dial in self.rough.dials):
            with suppress(InputError):  # of two aliases the first is kept, so the slow one leads
                starts.insert(0, rough_peaks(self.rough)[0].theta)
        for theta in starts:
            climbs.attempt(theta)
        return []

    def from_the_data(self, climbs: Climbs) -> list[tuple[Array, float]]:
        """Climb from the rough peaks. Returns high points that are no peaks, with their L."""
        fit = self.rough
        try:
            peaks = rough_peaks(fit)
        except InputError:
            if climbs.peaks:
                return []
            raise
        plateaus = self._climb_from_each(climbs, peaks, peaks[0].theta)
        if self.equation.measurement_noise and fit.roles.scanned and not self.equation.is_linear:
            rows = self._in_domain(lagged_sketch(self.data)).scaled(1.0, self.correction.diffusion)
            with suppress(InputError):
                lagged = rough_peaks(replace(fit, rows=rows))
                plateaus += self._climb_from_each(climbs, lagged, peaks[0].theta)
        if not climbs.peaks and not self.equation.measurement_noise:
            # The start may be invalid at points that the sketch left out.
            invalid = invalid_steps(self.equation, self.data, peaks[0].theta)
            if invalid.count:
                fit = replace(fit, rows=fit.rows.joined(Rows.of_steps(invalid.examples)))
                climbs.attempt(rough_peaks(fit)[0].theta)
        if climbs.shortfall > TIE:
            ends = [e.theta for e in climbs.failures if isinstance(e, FailedClimb)]
            failed = [peaks[0].theta, *(theta for theta in ends[:1] if theta is not None)]
            for theta in spare_starts(fit, failed):
                climbs.attempt(theta)
                if climbs.shortfall <= TIE:
                    break
        return plateaus

    def _climb_from_each(
        self, climbs: Climbs, peaks: list[RoughPeak], first: Array
    ) -> list[tuple[Array, float]]:
        """Once there is a maximum, only from the starts that may lead to a rival."""
        plateaus, limit = [], len(climbs.starts) + _MAX_CLIMBS
        for peak in peaks:
            if climbs.peaks and peak.theta is not first:
                best = climbs.peaks[0]
                both = np.array([self._with_noise(peak.theta), self._with_noise(first)])
                if (np.abs(both[0] - best.theta) < _OWN_SLOPE * best.errors).all():
                    continue
                value, of_first = best.objective.values(both)
                if not value > min(of_first, best.value) - _WORTH_A_CLIMB:
                    continue
                if not peak.settled and value < best.value + TIE:
                    if climbs.curves_apart(best, peak.theta) > _OWN_SLOPE:
                        plateaus.append((both[0], float(value)))
                    continue
            if len(climbs.starts) < limit:
                climbs.attempt(peak.theta)
        return plateaus

    def retune(self, climbs: Climbs) -> Rhythm | None:
        """Climb again at the rhythm of the residuals while that helps. Returns the one left."""
        fit = self.rough
        axes = {dial.axis for dial in fit.dials}
        if self.equation.depends_on_time and fit.roles.scanned:
            axes.add(self.equation.dimension)
        # At a coarse step the small-τ residuals have the harmonics of the right period.
        if not (axes and climbs.peaks and self.likelihood.assumes_small_step):
            return None
        for tries_left in range(len(fit.dials), -1, -1):
            best = climbs.peaks[0]
            left = [
                r
                for axis in axes
                for r in leftover_rhythms(self.equation, self.data, best.theta, axis)
            ]
            left.sort(key=lambda rhythm: -rhythm.excess)
            heard = [
                r
                for r in left
                if r.excess > _WORTH_RETUNING and any(d.among([r]) for d in fit.dials)
            ]
            if not (tries_left and heard):
                break
            for theta in retuned(self._resolving(fit, heard[:1]), best.theta, heard):
                climbs.attempt(theta)
            if climbs.peaks[0] is best:
                break
        return left[0] if left else None
