"""Initial values for an equation with jumps.

A mixture of a narrow and a wide normal distribution is fitted to the residuals of a fit without
jumps, by the EM algorithm (Dempster, Laird and Rubin, 1977). That says what the diffusion and the
jumps should be along x, and a small-τ fit then finds the parameters of each.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.backend.identifiability import Unidentifiable
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.sums.compression import sketch
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.likelihoods.base import InitialValues, NotConverged, Problem
from bayes_langevin.model.terms import make_term

_SAMPLE = 50_000  # transitions, to which the mixture is fitted
_FIRST_SHARES = (0.02, 0.3)  # of steps with a jump: rare large ones, or frequent small ones
_ROUNDS = 40  # of EM, which need only come near
_CLASS = 0.002  # the width in asinh of the bins of residuals, of which there are some thousand
_NARROWEST = 1e-4  # of the variance: the narrow part must not collapse onto a few steps
_SAME_SHARE = 0.3  # in its logarithm: two mixtures so close lead to one maximum
_COLLAPSED = 0.25  # of the smallest step that is not 0: a diffusion below that explains only zeros


@dataclass(frozen=True)
class _Mixture:
    """Standardised residuals as a narrow part, and a `share` with a jump added to it."""

    share: float
    centre: float
    variance: float
    jump_mean: float
    jump_variance: float


@dataclass(frozen=True, eq=False)
class JumpInitialValues(InitialValues):
    """`smooth` is the estimate without jumps, and `steps` are a sample of the transitions."""

    smooth: Array
    steps: Transitions

    @staticmethod
    def of(problem: Problem) -> "JumpInitialValues":
        equation, data = problem.equation, problem.data
        rows = sketch(data, equation.is_driven)
        smooth = problem.fit_rows(equation.without_jumps, rows, *problem.model.box())
        return JumpInitialValues(problem, rows, smooth, data.transitions(at_most=_SAMPLE))

    def candidates(self) -> Iterator[Array]:
        moving = self.steps[self.steps.dx[:, 0] != 0]  # the narrow part would collapse onto zeros
        shift, spread = self._moments(moving, self.smooth)
        given = self.problem.given
        for mixture in _mixtures((moving.dx[:, 0] - shift) / spread):
            for held in (given, {}) if given else ({},):
                with suppress(InputError):
                    yield self._matching(mixture, held)

    def degeneracy(self, theta: Array) -> FitError | None:
        """If the diffusion is too weak for any step but those that repeat a value."""
        sizes, spread = np.abs(self.steps.dx[:, 0]), np.median(self._moments(self.steps, theta)[1])
        if not ((sizes == 0).any() and spread < _COLLAPSED * sizes[sizes > 0].min()):
            return None
        return FitError(
            f"The diffusion collapses onto repeated values: {np.mean(sizes == 0):.0%} of the steps "
            "are exactly 0, and the likelihood rises for ever as the jumps take all the others. "
            "Mark values that only repeat the last one as missing, or leave them out and give the "
            "times."
        )

    def explain(self, failures: Sequence[FitError | InputError]) -> FitError | InputError:
        if not failures:
            return InputError(
                "No parameters were found at which the rate of the jumps is positive and their "
                "size is defined at all the data. Check their formulas and bounds, or give start."
            )
        error = next((e for e in failures if not isinstance(e, NotConverged)), failures[0])
        if not isinstance(error, NotConverged | Unidentifiable):
            return error
        return FitError(
            f"{error} The data may have no jumps: fit the model without them, and see whether the "
            "residuals check passes."
        )

    def _moments(self, steps: Transitions, theta: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of each step, if it has no jump."""
        drift, diffusion = self.problem.equation.evaluate(steps.x, steps.drive, theta[None])
        return drift[0, :, 0] * steps.tau, np.sqrt(2 * np.abs(diffusion[0, :, 0, 0]) * steps.tau)

    def _matching(self, mixture: _Mixture, given: dict[int, float]) -> Array:
        """Parameters at which the jumps' size, their rate and the diffusion match the mixture.

        The jumps come first: a drift that compensates for them, as Merton's does, shares their
        parameters.
        """
        problem, equation, rows = self.problem, self.problem.equation, self.rows
        tau = problem.data.summary.duration / problem.data.n_transitions
        theta, (lower, upper) = self.smooth.copy(), problem.model.box()
        drift, diffusion = (part[0] for part in equation.evaluate(rows.x, rows.drive, theta[None]))
        unit = np.sqrt(2 * diffusion[:, 0] * tau)
        rate = np.full(diffusion.shape, -np.log1p(-mixture.share) / tau)
        drift = drift + mixture.centre * unit / tau
        theta[list(given)] = lower[list(given)] = upper[list(given)] = list(given.values())
        rate_law, size_law = equation.jump_laws
        for law, first, second in (
            (size_law, mixture.jump_mean * unit, mixture.jump_variance * diffusion * tau),
            (rate_law, rate[:, 0], rate),
            (equation.without_jumps, drift, mixture.variance * diffusion),
        ):
            if not law.noise[0][2].names:  # a known size, which may be 0, only weights the rows
                law = replace(law, noise=((0, 0, make_term("size", 1.0, {})),))
            used = np.isin(equation.parameters, [name for term in law.terms for name in term.names])
            if (free := used & (lower < upper)).any():
                found = problem.fit_rows(law, rows.following(first, second), lower, upper)
                theta[free] = lower[free] = upper[free] = found[free]
        return theta


def _mixtures(r: Array) -> list[_Mixture]:
    rare, frequent = (_fit_mixture(r, share) for share in _FIRST_SHARES)
    return [rare] if abs(np.log(rare.share / frequent.share)) < _SAME_SHARE else [rare, frequent]


def _fit_mixture(r: Array, share: float) -> _Mixture:
    """By EM on binned residuals, with the largest `share` of them taken as jumps at first."""
    centre = np.median(r)
    edge = max(np.quantile(np.abs(r - centre), 1 - share), np.finfo(float).eps)
    classes, sizes = np.unique(
        np.round(np.arcsinh((r - centre) / edge) / _CLASS), return_counts=True
    )
    r = centre + edge * np.sinh(_CLASS * classes)
    is_jump = 1.0 * (np.abs(r - centre) >= edge * (1 - _CLASS))
    for _ in range(_ROUNDS):
        weights = sizes * np.array([1 - is_jump, is_jump]) + np.finfo(float).eps
        counts = weights.sum(axis=1)
        means = weights @ r / counts
        squares = (r - means[:, None]) ** 2
        variances = np.maximum((weights * squares).sum(axis=1) / counts, _NARROWEST)
        logs = np.log(counts / np.sqrt(variances))[:, None] - squares / (2 * variances[:, None])
        is_jump = special.expit(logs[1] - logs[0])
    narrow, wide = variances
    share = min(counts[1] / sizes.sum(), 0.9)
    return _Mixture(share, means[0], narrow, means[1] - means[0], max(wide - narrow, narrow / 10))
