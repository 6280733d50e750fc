"""Intervals where a diffusion is all but hidden under the measurement noise, as in a ring-down.

Only a few slow components of the series then show it, and the fitted drift absorbs some of those.
So its estimate is too low, as a variance is that is divided by n and not n - p. The intervals of
the drift are then too narrow, as normal ones are in place of Student's.

Both follow from how fast the drift's covariance grows with the diffusion, for each unit of the
signed root of the likelihood ratio. Half the growth of its log-determinant is the adjustment of
REML (D. R. Cox and N. Reid, J. R. Statist. Soc. B 49, 1, 1987). The growth of one variance gives
that parameter's degrees of freedom (F. E. Satterthwaite, Biometrics Bulletin 2, 110, 1946). The
constants are those that are exact for a linear regression, to first order in 1/n.
"""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bounds import is_variance
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.short_record import SHIFT
from bayes_langevin.likelihoods.support import Step
from bayes_langevin.optimize.maximum import Maximum

_KNOWN = 0.08  # a relative error, below which it would take ten drift parameters to give the shift
_HIDDEN = 2.0  # times the relative error that a variance would have without measurement noise
_ROOTS = (2.8, 1.0)  # where the growth is taken: about at the widened upper end, or else nearer
_REACH = np.geomspace(0.5, 500, 16)  # standard errors, over which L is followed to find that place
_DIFFERENCE = 0.05  # standard errors, over which the gradient is differenced


@dataclass(frozen=True)
class FaintDiffusion:
    """`shifts` (m,) is how far the signed root of the likelihood ratio lies below 0 on average, for
    each faint diffusion. `factors` (m,) is Bartlett's factor, for each parameter of the drift."""

    shifts: Array
    factors: Array

    def widening(self, z: float) -> Array:
        """(m, 2), for the lower and the upper ends. No end is drawn in."""
        return np.sqrt(self.factors)[:, None] + np.outer(self.shifts / z, [0, 1])


def faint_diffusion_of(result: Result) -> FaintDiffusion | None:
    """None if Wilks' level holds."""
    return result.once("faint diffusion", lambda: _faint_diffusion(result))


def _faint_diffusion(result: Result) -> FaintDiffusion | None:
    maximum, equation, names = result.maximum, result.equation, result.model.parameters
    if equation.has_ideal_sensor or result.likelihood.support.step is Step.HELD:
        return None
    variances = np.array([is_variance(equation, name) for name in names])
    drift = ~variances & ~maximum.held
    least = max(_KNOWN, _HIDDEN * np.sqrt(2 / result.data.n_transitions))
    faint = variances & (maximum.errors > least * np.abs(maximum.theta))
    noise = [term for *_, term in equation.noise]
    faint &= np.isin(names, [name for term in noise for name in term.names])
    if not (faint.any() and drift.any()):
        return None
    shifts, factors = np.zeros(len(names)), np.ones(len(names))
    for j in np.flatnonzero(faint).tolist():
        is_linear = not equation.is_sigma and equation.degree(noise, [names[j]]) == 1
        absorbed, growth = _growth(maximum, j, 1 if is_linear else 2, drift)
        shifts[j] = absorbed + growth.max() / 3
        factors[drift] += absorbed * growth + growth**2 / 4
    return FaintDiffusion(shifts, factors) if shifts.max() > SHIFT else None


def _growth(maximum: Maximum, j: int, power: int, drift: np.ndarray) -> tuple[float, Array]:
    """Of half the log-determinant of the drift's covariance, and of the logarithm of each variance,
    as parameter j rises by one unit of its signed root. The diffusion goes as that to the `power`.

    No variance grows faster than the diffusion. If one seems to, L has merely left its ridge.
    """
    step = np.copysign(maximum.errors[j], maximum.theta[j]) * (np.arange(len(drift)) == j)
    with np.errstate(all="ignore"):
        falls = maximum.value - maximum.objective.values(maximum.theta + np.outer(_REACH, step))
    roots = np.sqrt(2 * np.fmax.accumulate(np.fmax(falls, 0)))
    if (here := _covariance(maximum, maximum.theta, drift)) is not None:
        for root in _ROOTS:
            raised = maximum.theta + np.exp(np.interp(root, roots, np.log(_REACH))) * step
            if (there := _covariance(maximum, raised, drift)) is not None:
                with np.errstate(divide="ignore"):
                    most = abs(raised[j] / maximum.theta[j]) ** power
                axes = np.linalg.eigvals(np.linalg.solve(here, there)).real.clip(1, most)
                variances = (np.diag(there) / np.diag(here)).clip(1, most)
                return np.log(axes).sum() / 2 / root, np.log(variances) / root
    return 0.0, np.zeros(drift.sum())


def _covariance(maximum: Maximum, theta: Array, chosen: np.ndarray) -> Array | None:
    """Of the chosen parameters with the others held, in units of their errors at the maximum.
    None if L is not concave in them."""
    errors = maximum.slice_errors
    steps = _DIFFERENCE * np.diag(errors)[chosen]
    with np.errstate(all="ignore"):
        slopes = maximum.objective.gradients(theta + np.vstack([-steps, steps]))[1] * errors
    below, above = np.split(slopes[:, chosen], 2)
    information = (below - above) / (2 * _DIFFERENCE)
    information = (information + information.T) / 2
    if not (np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > 0):
        return None
    return np.linalg.inv(information)
