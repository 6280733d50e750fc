"""A cheap approximation of L, for many candidate parameter vectors at once.

It is the small-τ likelihood of `Rows`, which stand for the data as about a hundred groups of steps,
or as a sample of single steps. Its linear parameters are solved for by least squares, so that only
the nonlinear ones need a search (separable least squares).
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.identifiability import RESOLVED
from bayes_langevin.backend.levenberg_marquardt import LocalModel, levenberg_marquardt
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.drive import Drive
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums import binning
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import Term
from bayes_langevin.optimize.initial_values.least_squares import (
    LinearForm,
    diagonal,
    first_diffusion,
    fit_drift,
    fit_noise,
)
from bayes_langevin.optimize.initial_values.periodogram_peaks import (
    MAX_STEPS,
    PeriodogramPeak,
    highest_frequency,
)
from bayes_langevin.optimize.initial_values.waves import FrequencyParameter, PeriodicTerms, waves_of
from bayes_langevin.optimize.scoring import Linearisation, euler_log_likelihood

_ALIASED = 1e9  # a penalty in L on a wave too fast for the data: only bounds can force one
_BATCH = 2**17  # numbers in the derivatives of one batch, so that they stay in the cache

_CLEAR_GAIN = 60.0  # in L: a periodogram peak this high stands far above those of the noise
_LEAST_STEPS = 4000  # for the rest of the model, however strong its wave
_GROUPS_IN_A_PERIOD = 4  # in the shortest that is searched; most periods are far longer
_LAGGED_GROUPS = 100  # as many as ordinary rows have


@dataclass(frozen=True)
class Roles:
    """How each parameter, by its index, enters the equation.

    D1 is linear in those of `drift`, all at once, and the noise as written (D2 or σ) in those of
    `noise`. Least squares give both. The `nonlinear` ones have to be scanned.
    """

    drift: list[int]
    noise: list[int]
    nonlinear: list[int]
    in_drift: set[int]
    noise_varies: bool


@lru_cache(maxsize=256)
def roles_of(equation: Equation, held: tuple[int, ...] = ()) -> Roles:
    """The `held` parameters have given values, and no role."""
    names, waves = equation.parameters, waves_of(equation)
    drift = list(equation.drift)
    variances = [term for i, j, term in equation.noise if i == j]

    def used(terms: list[Term]) -> list[int]:
        mentioned = {name for term in terms for name in term.names}
        return [i for i, name in enumerate(names) if name in mentioned and i not in held]

    def linear(terms: list[Term], others: list[Term]) -> list[int]:
        shared = used(others)
        own = [i for i in used(terms) if i not in shared]
        if equation.degree(terms, [names[i] for i in own]) == 1:
            return own
        chosen: list[int] = []
        # A frequency can be scanned only if the amplitude is solved for, so that comes first.
        for i in dict.fromkeys([*(i for i in waves.amplitudes if i in own), *own]):
            if equation.degree(terms, [names[j] for j in (*chosen, i)]) == 1:
                chosen.append(i)
        return chosen

    of_drift = linear(drift, variances)
    of_noise = linear(variances, drift)
    nonlinear = [i for i in used(drift + variances) if i not in of_drift + of_noise]
    nonlinear = list(dict.fromkeys([*(i for i in waves.parameters if i in nonlinear), *nonlinear]))
    noise_varies = equation.degree(variances, [*equation.variables, *equation.outside]) > 0
    return Roles(of_drift, of_noise, nonlinear, set(used(drift)), noise_varies)


class Candidates(NamedTuple):
    """Parameter vectors (k, m) with the `value` of L, and that which judges the drift alone."""

    theta: Array
    value: Array
    drift_value: Array

    def valid(self) -> Array:
        """The parameter vectors with a finite L, the best first."""
        order = np.argsort(-self.value, kind="stable")
        return self.theta[order[np.isfinite(self.value[order])]]


class Estimate(NamedTuple):
    """Where Fisher scoring ended. On a bound, a kink or an endless ridge it has not `converged`."""

    theta: Array
    value: float
    converged: bool


def nudged(theta: Array) -> Array:
    """Moved off the whole numbers, at which x^θ is defined for negative x by accident only."""
    return np.where(theta == 0, 1e-300, theta * (1 + 1e-15))


@dataclass(frozen=True)
class Approximation:
    """An equation, the rows that it should fit, and the bounds of its parameters.

    A parameter whose bounds are equal is held. `extremes` are further states (n, d) at which the
    equation must be valid, since rows are averages.
    """

    equation: Equation
    data: Recording
    rows: Rows
    periodic: PeriodicTerms
    extremes: Array
    lower: Array
    upper: Array

    @staticmethod
    def of(
        equation: Equation, data: Recording, rows: Rows, lower: Array, upper: Array
    ) -> "Approximation":
        extremes = np.array([data.summary.lowest_origin, data.summary.highest_origin])
        if equation.dimension > 1 or equation.is_driven:  # the rows are single steps
            extremes = extremes[:0]
        elif equation.observation.noise:  # noise can carry a reading out of the domain
            low, high = equation.domain
            extremes = extremes[(extremes[:, 0] > low) & (extremes[:, 0] < high)]
        return Approximation(
            equation, data, rows, PeriodicTerms.of(equation, data, rows), extremes, lower, upper
        )

    @cached_property
    def roles(self) -> Roles:
        return roles_of(self.equation, tuple(np.flatnonzero(self.lower == self.upper).tolist()))

    @property
    def frequencies(self) -> list[FrequencyParameter]:
        """The frequency parameters that are not held."""
        return [f for f in self.periodic.waves.frequencies if f.parameter in self.roles.nonlinear]

    def negatives(self, theta: Array) -> Array:
        """How many of the signs that may be arbitrary are negative. A phase's sign is not."""
        waves = self.periodic.waves
        signed = {*self.roles.nonlinear, *waves.amplitudes} - {p.parameter for p in waves.phases}
        return (theta[:, sorted(signed)] < 0).sum(axis=1)

    def _alias_penalty(self, theta: Array) -> Array:
        is_aliased = [self.periodic.is_aliased(theta, omega) for omega in self.frequencies]
        return _ALIASED * np.sum(is_aliased, axis=0)

    def thinned(self, at_most: int) -> "Approximation":
        n = len(self.rows.x)
        return replace(self, rows=self.rows[np.arange(0, n, n // at_most + 1)])

    def value(self, theta: Array) -> Array:
        """L up to a constant, and -inf where the equation is not valid."""
        n = len(self.rows.x)
        x = np.vstack([self.rows.x, self.extremes])
        t = np.append(self.rows.t, np.zeros(len(self.extremes)))
        drift, diffusion = self.equation.evaluate(x, Drive(t, self.rows.inputs), nudged(theta))
        valid = (diffusion[:, n:] > 0).all(axis=(1, 2, 3))
        valid &= np.isfinite(drift[:, n:]).all(axis=(1, 2))
        value = euler_log_likelihood(self.rows, drift[:, :n], diffusion[:, :n])
        return np.where(valid, value - self._alias_penalty(theta), -np.inf)

    def solve_linear(self, theta: Array) -> Candidates:
        """Keep the nonlinear parameters of each candidate, and solve for the linear ones."""
        if not len(theta):
            return Candidates(theta, np.zeros(0), np.zeros(0))
        size = max(_BATCH // (self.rows.square.size * theta.shape[1]), 1)
        with np.errstate(all="ignore"):
            parts = [self._solve(theta[i : i + size].copy()) for i in range(0, len(theta), size)]
        return Candidates(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _solve(self, theta: Array) -> Candidates:
        """Fit D1 with weights from D2, then D2 to what is left; twice if D2 is not constant."""
        equation, roles, rows = self.equation, self.roles, self.rows
        at = nudged(theta)
        at[:, roles.drift + roles.noise] = 0.0
        drift_table, noise_table = equation.as_written(rows.x, rows.drive, at, derive=True)
        drift = LinearForm.of(drift_table, roles.drift, self.lower, self.upper)
        noise = LinearForm.of(diagonal(noise_table), roles.noise, self.lower, self.upper)

        expected = first_diffusion(rows)
        best = theta
        best_value = np.full(len(theta), -np.inf)
        for sweep in range(2 if roles.noise_varies else 1):
            theta[:, roles.drift], seen = fit_drift(drift, rows, expected)
            if sweep == 0:
                drift_value = _value_of_drift(rows, seen, expected) - self._alias_penalty(theta)
            for way, diffusion in fit_noise(noise, equation.is_sigma, rows, seen, expected):
                theta[:, roles.noise] = way
                value = self.value(theta)
                better = value > best_value
                best = np.where((better | np.isinf(best_value))[:, None], theta, best)
                best_value = np.maximum(value, best_value)
                expected = np.where(better[:, None, None], diffusion, expected)
        return Candidates(best, best_value, drift_value)

    def fisher_scoring(self, theta: Array) -> Estimate:
        """Improve all the parameters together, by Levenberg and Marquardt's method."""
        is_scale = np.isin(self.equation.parameters, self.equation.scales)
        rank = 0

        def linearise(at: Array) -> LocalModel:
            nonlocal rank
            local = Linearisation.at(self.equation, self.rows, at)
            resolved = local.information.singular > RESOLVED
            misfit, rank = local.misfit() * resolved, int(resolved.sum())
            gain = misfit @ misfit / 2

            def evaluate(steps: Array) -> tuple[Array, Array]:
                with np.errstate(all="ignore"):
                    trials = np.where(is_scale, at * np.exp(steps / at), at + steps)
                trials = trials.clip(self.lower, self.upper)
                here, *values = self.value(np.vstack([at, trials]))
                if not (self.roles.nonlinear and values[0] < here + gain / 2):
                    return trials, np.array(values)
                # The full step has left a curved ridge. Variable projection leads back onto it.
                solved = self.solve_linear(trials)
                return np.vstack([trials, solved.theta]), np.append(values, solved.value)

            return LocalModel(gain, lambda damping: local.step(misfit, damping), evaluate)

        end = levenberg_marquardt(linearise, theta, self.value(theta[None])[0])
        converged = end.stationary and rank >= len(theta) - self._n_unseen
        theta = self.periodic.normal_form(end.theta, self.lower, self.upper)
        return Estimate(theta, end.value, converged)

    @property
    def _n_unseen(self) -> int:
        """The parameters that are in neither D1 nor D2, such as the noise of the readings."""
        used = {name for term in self.equation.terms for name in term.names}
        return len(set(self.equation.parameters) - used)


def _value_of_drift(rows: Rows, seen: Array, expected: Array) -> Array:
    """L = -(N/2) log Σ seen/expected, for a D2 of the expected shape and the best size."""
    value = -np.log((seen / expected).sum(axis=2) @ rows.count) * rows.count.sum() / 2
    return np.where(np.isfinite(value), value, -np.inf)


def rows_resolving(equation: Equation, data: Recording, peaks: list[PeriodogramPeak]) -> Rows:
    """Rows that resolve any period, and are enough to show the weakest of these peaks."""
    steps = data.transitions(at_most=MAX_STEPS)
    if equation.dimension == 1 and not equation.is_driven:
        x = steps.x[:, 0]
        return _grouped(steps, x, np.floor(x * highest_frequency(data, 0) * _GROUPS_IN_A_PERIOD))
    gain = min((peak.power for peak in peaks), default=np.inf)
    share = max(_CLEAR_GAIN / gain, _LEAST_STEPS / len(steps))
    # At random, since every twelfth month would show no season.
    return Rows.of_steps(steps[np.random.default_rng(0).random(len(steps)) < share])


def lagged_rows(data: Recording) -> Rows:
    """One variable's steps, each placed at the reading before the one that it starts from.

    A reading that noise has raised is followed by a fall, which looks like a restoring force. The
    reading before it shares no noise with the step, so it serves as an instrumental variable.
    """
    steps = data.transitions(at_most=MAX_STEPS)
    x = steps.x[:, 0]
    follows = np.isclose(x[:-1] + steps.dx[:-1, 0], x[1:], rtol=0, atol=1e-9 * np.ptp(x))
    if not follows.any():
        return Rows.of_steps(steps)
    before = x[:-1][follows]
    ranks = before.argsort().argsort()
    return _grouped(steps[1:][follows], before, ranks * _LAGGED_GROUPS // len(ranks))


def _grouped(steps: Transitions, x: Array, labels: Array) -> Rows:
    group = np.unique(labels, return_inverse=True)[1]
    sums = binning.add_by_bin(
        group, binning.terms(steps)[:, : binning.FOURTH], int(group.max()) + 1
    )
    return Rows.of_sums(np.bincount(group, x) / sums[:, binning.COUNT], sums)
