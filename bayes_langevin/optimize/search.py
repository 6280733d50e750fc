"""From a model and a series to the highest verified maximum.

A likelihood may bring its own initial values. Otherwise they are approximate maxima of the small-τ
likelihood, and this file decides which of those are worth a run of Newton's method.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array, Bins
from bayes_langevin.backend.identifiability import Unidentifiable
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points
from bayes_langevin.data.sums.compression import Rows, sketch
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods import LIKELIHOODS, find_likelihood
from bayes_langevin.likelihoods.base import (
    Correction,
    InitialValues,
    Likelihood,
    NotConverged,
    Problem,
    Start,
    Statistics,
)
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.likelihoods.support import Step
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize import findings
from bayes_langevin.optimize.findings import describe_lost_memory, points_are_uncorrelated
from bayes_langevin.optimize.initial_values.approximation import (
    Approximation,
    Estimate,
    lagged_rows,
    rows_resolving,
)
from bayes_langevin.optimize.initial_values.candidates import (
    approximate_maxima,
    best_start,
    given_starts,
    spare_starts,
    start_at_missed_peak,
)
from bayes_langevin.optimize.initial_values.domain import invalid_steps
from bayes_langevin.optimize.initial_values.periodogram_peaks import (
    PeriodogramPeak,
    peaks_of_residuals,
)
from bayes_langevin.optimize.initial_values.scan import peaks_for
from bayes_langevin.optimize.maximum import Maximum, first_basis, fix_signs, maximise
from bayes_langevin.optimize.multistart import TIE, Multistart
from bayes_langevin.optimize.scoring import Linearisation
from bayes_langevin.optimize.smaller import smaller_models
from bayes_langevin.optimize.smoothing import penalised_maximum

_FEW_PARAMETERS = 60  # more need single steps: a hundred groups of steps cannot tell them apart
_MAX_RUNS = 4  # from the approximate maxima of one set of rows; each costs as much as a plain fit
_MAX_NONLINEAR = 4  # parameters, for variable projection: each adds two inner maximisations a step
_FEW_NUMBERS = 20_000  # in the statistics: variable projection then takes seconds at most
_WORTH_A_RUN = 20.0  # in L below the first candidate: a rival's depth, and a poor candidate's loss
_WORTH_A_RESTART = 3.0  # power of a periodogram peak beyond chance, which one series in ten shows
_OWN_SLOPE = 2.5  # standard errors from a maximum, within which a point would lead back to it
_WELL_KNOWN = 5.0  # standard errors from 0. The rates of a needless regime never come to that


def find_maximum(
    model: Specification, data: Recording, likelihood: Likelihood, bins: Bins | None
) -> tuple[Maximum, Rows, list[Finding]]:
    """The maximum, the rows that stood for the data on the way, and the findings of the search."""
    if likelihood.support.partial_points:
        data = counting_partial_points(data)
    problem = _Problem(model, data, likelihood, bins)
    if model.equation.splines:  # whose L has one maximum, and whose coefficients nobody quotes
        return *penalised_maximum(problem), []
    if (own := _own_initial_values(problem)) is None:
        search = _SmallStepValues(problem, problem.rows)
        maximum, rows = search.multistart.run(), search.rows
        found = search.findings(maximum)
    else:
        (maximum, found), rows = _from_own_values(problem, own), own.rows
    return maximum, rows, found + findings.about_the_shape(maximum)


def _from_own_values(problem: Problem, own: InitialValues) -> tuple[Maximum, list[Finding]]:
    """A hidden variable that the data do not need is refused. A needless regime only voids the
    intervals, so that numbers of regimes can still be compared."""
    equation, multistart = problem.equation, Multistart(own)
    names = np.array(equation.parameters)

    def refuse_if_needless(at: tuple[Array, Statistics] | None, scales: Sequence[str]) -> None:
        if at and (needless := _needless_state(problem, *at, scales)):
            raise FitError(needless) from None

    is_on_a_grid = problem.likelihood.support.step is Step.HELD and not equation.regimes
    if is_on_a_grid:
        refuse_if_needless(own.best_so_far(), equation.parameters)  # else its grid would roam
    try:
        maximum = multistart.run()
    except FitError:
        if not is_on_a_grid:
            refuse_if_needless(own.best_so_far(), equation.parameters)
        raise
    estimate = maximum.theta, maximum.objective.statistics
    if not equation.regimes:
        refuse_if_needless(estimate, names[maximum.near_zero & maximum.held].tolist())
    else:
        doubtful = names[np.abs(maximum.theta) < _WELL_KNOWN * maximum.errors].tolist()
        if needless := _needless_state(problem, *estimate, doubtful):
            return maximum, [Finding(Code.OTHER_MAXIMUM, Effect.VOID, needless)]
    return maximum, findings.about_other_maxima(maximum, multistart, []) + own.notes()


def _needless_state(
    problem: Problem, theta: Array, statistics: Statistics, scales: Sequence[str]
) -> str | None:
    """Name a smaller model, with one of these scales at 0, if it fits as well as `theta` does."""
    likelihood, data = problem.likelihood, problem.data
    for smaller in smaller_models(problem.model, scales):
        try:
            maximum = find_maximum(smaller.model, data, likelihood, None)[0]
        except (FitError, InputError):
            continue
        own = likelihood.pointwise(problem.equation, data, statistics, theta[None])
        other = likelihood.pointwise(
            smaller.model.equation, data, maximum.objective.statistics, maximum.theta[None]
        )
        fall = (own - other)[(own != 0) & (other != 0)].sum()  # a diffuse start leaves terms out
        if fall < smaller.threshold:
            return smaller.describe(fall)
    return None


def _own_initial_values(problem: Problem) -> InitialValues | None:
    """The likelihood's. If it has none, and there is no small-τ estimate either, another's."""
    sources = [problem.likelihood]
    if not problem.equation.shows_its_steps:
        sources += map(find_likelihood, LIKELIHOODS)
    with np.errstate(all="ignore"):
        return next(filter(None, (source.initial_values(problem) for source in sources)), None)


class _Problem(Problem):
    """With rows that stand for the data as if the step were fine and the readings exact."""

    def small_step_estimate(self) -> Array:
        return approximate_maxima(self.approximation)[0].theta

    def fit_rows(
        self,
        equation: Equation,
        rows: Rows,
        lower: Array,
        upper: Array,
        data: Recording | None = None,
    ) -> Array:
        return best_start(equation, self.data if data is None else data, rows, lower, upper)

    def fix_signs(self, rows: Rows, theta: Array) -> tuple[Array, Array, Array]:
        return fix_signs(self.equation, rows, theta, *self.model.box())

    @cached_property
    def correction(self) -> Correction:
        noisy = self.equation.observation.noise
        return self.likelihood.correction(self.data) if noisy else Correction()

    @cached_property
    def rows(self) -> Rows:
        singly = self.equation.is_driven or len(self.equation.parameters) > _FEW_PARAMETERS
        return self._as_if_fine(sketch(self.data, singly))

    @cached_property
    def approximation(self) -> Approximation:
        fit = Approximation.of(self.equation, self.data, self.rows, *self.model.box())
        strongest = [peak for omega in fit.frequencies for peak in peaks_for(fit, omega)[:1]]
        return self.resolving(fit, strongest) if fit.frequencies else fit

    def resolving(self, fit: Approximation, peaks: list[PeriodogramPeak]) -> Approximation:
        return replace(fit, rows=self._as_if_fine(rows_resolving(self.equation, self.data, peaks)))

    def in_domain(self, rows: Rows) -> Rows:
        if not self.equation.observation.noise:  # which can carry a reading out of it
            return rows
        low, high = self.equation.domain
        return rows[(rows.x[:, 0] > low) & (rows.x[:, 0] < high)]

    def _as_if_fine(self, rows: Rows) -> Rows:
        rows, correction = self.in_domain(rows), self.correction
        finer = None if self.equation.drivers else self.likelihood.finer_rows(self.data, rows)
        return finer or rows.scaled(correction.drift, correction.diffusion)

    def with_noise(self, theta: Array) -> Array:
        """With a value for the measurement noise, which the small-τ likelihood does not have."""
        theta = theta.copy()
        for name in self.equation.noise_parameters:
            i = self.model.index(name)
            if theta[i] != self.model.start.get(name):
                theta[i] = np.clip(self.correction.noise, *(end[i] for end in self.model.box()))
        return theta


@dataclass(frozen=True, eq=False)
class _SmallStepValues(InitialValues):
    """Each candidate is chosen in the light of what the `multistart` has found so far.

    The lists fill on the way. `plateaus` are high points that are no maxima, with their L, and
    `missed` are the peaks in the periodogram of the best maximum's residuals.
    """

    problem: _Problem
    found: list[Finding] = field(default_factory=list)
    plateaus: list[tuple[Array, float]] = field(default_factory=list)
    missed: list[PeriodogramPeak] = field(default_factory=list)

    @cached_property
    def multistart(self) -> Multistart:
        return Multistart(self, self._maximise)

    def candidates(self) -> Iterator[Array]:
        model = self.problem.model
        if model.starts_near and len(model.start) == len(model.parameters):
            yield model.vector(model.start)
            if self.multistart.maxima:
                return
        yield from self._from_the_user()  # first, to choose among maxima that are relabellings
        yield from self._from_the_data()
        yield from self._from_the_residuals()

    def start(self, theta: Array) -> Start:
        problem, equation = self.problem, self.problem.equation
        theta, lower, upper = problem.fix_signs(self.rows, problem.with_noise(theta))
        statistics = problem.likelihood.prepare(equation, problem.data, theta, problem.bins)
        return Start(theta, lower, upper, statistics, first_basis(equation, self.rows, theta))

    def distance(self, maximum: Array, other: Array, statistics: Statistics) -> float:
        equation, rows = self.problem.equation, self.rows
        if not maximum[np.isin(equation.parameters, equation.scales)].all():
            return super().distance(maximum, other, statistics)  # small-τ needs a diffusion
        drift, diffusion = equation.evaluate(rows.x, rows.drive, other[None])
        return Linearisation.at(equation, rows, maximum).distance(drift[0], diffusion[0])

    def explain(self, failures: Sequence[FitError | InputError]) -> FitError | InputError:
        problem, error = self.problem, failures[0]
        if isinstance(error, Unidentifiable):  # perhaps only there, if another run got further
            error = NotConverged.highest(failures) or error
        any_step = not problem.likelihood.assumes_small_step
        if isinstance(error, FitError) and any_step and points_are_uncorrelated(problem.data):
            return FitError(describe_lost_memory(problem.equation))
        return error

    def findings(self, maximum: Maximum) -> list[Finding]:
        missed = self.missed[0] if self.missed else None
        return [
            *self.found,
            *findings.about_other_maxima(maximum, self.multistart, self.plateaus),
            *findings.about_waves(maximum, self.problem.approximation.periodic, missed),
        ]

    def _maximise(
        self,
        objective: Objective,
        rows: Rows,
        theta: Array,
        lower: Array,
        upper: Array,
        basis: Array,
    ) -> Maximum:
        """Newton's method, or else variable projection. Waves end in their normal form."""
        try:
            maximum = maximise(objective, rows, theta, lower, upper, basis=basis)
        except NotConverged as failure:
            if failure.theta is None or not self._may_project(failure, objective):
                raise
            try:
                maximum = maximise(objective, rows, failure.theta, lower, upper, bent=True)
            except (FitError, np.linalg.LinAlgError):
                raise failure from None
        normal_form = self.problem.approximation.periodic.normal_form(maximum.theta, lower, upper)
        if normal_form is maximum.theta:
            return maximum
        return maximise(maximum.objective, rows, normal_form, lower, upper, maximum.bent)

    def _may_project(self, failure: NotConverged, objective: Objective) -> bool:
        """Whether variable projection applies, at a fair cost."""
        roles = self.problem.approximation.roles
        return (
            0 < len(roles.nonlinear) <= _MAX_NONLINEAR
            and bool(roles.drift or roles.noise)
            and np.isfinite(failure.reached)
            and not (objective.likelihood.is_costly or objective.equation.has_moving_kink)
            and max(array.size for array in objective.statistics.arrays.values()) <= _FEW_NUMBERS
        )

    def _from_the_user(self) -> list[Array]:
        if not self.problem.given:
            return []
        fit = self.problem.approximation
        try:
            starts = given_starts(fit, self.problem.given)
        except InputError:
            self.found.append(findings.UNUSABLE_START)
            return []
        if any(fit.periodic.is_aliased(starts[0][None], omega)[0] for omega in fit.frequencies):
            with suppress(InputError):  # of two aliases the first is kept, so the slow one leads
                starts.insert(0, self.problem.small_step_estimate())
        return starts

    def _from_the_data(self) -> Iterator[Array]:
        problem, multistart, fit = self.problem, self.multistart, self.problem.approximation
        equation, data = problem.equation, problem.data
        try:
            estimates = approximate_maxima(fit)
        except InputError:
            if multistart.maxima:
                return
            raise
        first = estimates[0].theta
        yield from self._promising(estimates, first)
        if equation.observation.noise and fit.roles.nonlinear and not equation.is_linear:
            rows = problem.in_domain(lagged_rows(data)).scaled(1.0, problem.correction.diffusion)
            with suppress(InputError):
                yield from self._promising(approximate_maxima(replace(fit, rows=rows)), first)
        if not multistart.maxima and not equation.observation.noise:
            # The equation may be invalid at points that the rows left out.
            invalid = invalid_steps(equation, data, first)
            if invalid.count:
                fit = replace(fit, rows=fit.rows.joined(Rows.of_steps(invalid.examples)))
                yield approximate_maxima(fit)[0].theta
        if multistart.shortfall > TIE:
            ends = [e.theta for e in multistart.failures if isinstance(e, NotConverged)]
            for theta in spare_starts(fit, [first, *(end for end in ends[:1] if end is not None)]):
                yield theta
                if multistart.shortfall <= TIE:
                    break

    def _promising(self, estimates: list[Estimate], first: Array) -> Iterator[Array]:
        """Once there is a maximum, only those that may lead to a rival."""
        problem, multistart = self.problem, self.multistart
        limit = len(multistart.tried) + _MAX_RUNS
        for estimate in estimates:
            if multistart.maxima and estimate.theta is not first:
                best, theta = multistart.maxima[0], problem.with_noise(estimate.theta)
                if (np.abs(theta - best.theta) < _OWN_SLOPE * best.errors).all():
                    continue
                value, of_first = best.objective.values(
                    np.array([theta, problem.with_noise(first)])
                )
                if not value > min(of_first, best.value) - _WORTH_A_RUN:
                    continue
                if not estimate.converged and value < best.value + TIE:
                    if self.distance(best.theta, theta, best.objective.statistics) > _OWN_SLOPE:
                        self.plateaus.append((theta, float(value)))
                    continue
            if len(multistart.tried) < limit:
                yield estimate.theta

    def _from_the_residuals(self) -> Iterator[Array]:
        """Move a wave to a peak in the periodogram of the residuals, for as long as that helps."""
        problem, maxima, fit = self.problem, self.multistart.maxima, self.problem.approximation
        equation, axes = problem.equation, {omega.axis for omega in fit.frequencies}
        if equation.depends_on_time and fit.roles.nonlinear:
            axes.add(equation.dimension)
        # At a coarse step the small-τ residuals have the harmonics of the right period.
        if not (axes and maxima and problem.likelihood.assumes_small_step):
            return
        for tries_left in range(len(fit.frequencies), -1, -1):
            best = maxima[0]
            left = [
                r for a in axes for r in peaks_of_residuals(equation, problem.data, best.theta, a)
            ]
            self.missed[:] = sorted(left, key=lambda peak: -peak.excess)
            usable = [
                peak
                for peak in self.missed
                if peak.excess > _WORTH_A_RESTART
                and any(omega.among([peak]) for omega in fit.frequencies)
            ]
            if not (tries_left and usable):
                break
            yield from start_at_missed_peak(problem.resolving(fit, usable[:1]), best.theta, usable)
            if maxima[0] is best:
                break
