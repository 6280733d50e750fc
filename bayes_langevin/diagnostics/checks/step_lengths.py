"""Whether long steps carry as much more noise as their stamps say. Weekends often do not."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_langevin.diagnostics.bias.non_markov import noise_remedy
from bayes_langevin.diagnostics.bias.size import bias_of_time_scale
from bayes_langevin.diagnostics.checks.significance import HARMLESS_CORRELATION, SIGNIFICANT, beyond
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding

_NO_MORE_NOISE = -0.6  # the slope is -1 if the increments do not grow with the step at all
_ANTICORRELATED = -3.0  # a z-score


def step_length_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    """A score test for the slope of log(variance of the residuals) on log τ, at uneven steps."""
    moves = residuals.steps.tau > 0  # unlike a further reading at one time
    square, tau = np.nanmean(residuals.values[moves] ** 2, axis=1), residuals.steps.tau[moves]
    log = np.log(tau) - np.log(tau).mean()
    if result.data.dt is not None or not log.any():
        return
    square = square / square.mean()
    terms = log * (square - 1)
    # The first allows for noise that varies, and the second is safe when few steps are long.
    variance = max(terms @ terms, square.var() * (log @ log))
    slope = float(terms.sum() / (log @ log))
    # The share by which the fitted diffusion exceeds the variance per unit of time.
    excess = float(1 - square @ tau / tau.sum())
    long = log > 0
    ratio = square[long].mean() / square[~long].mean()
    message = f"The residuals of the longer steps have {ratio:.2f} times the variance of the rest."
    z = beyond(float(terms.sum() / np.sqrt(variance)), excess, 2 * HARMLESS_CORRELATION)
    remedy = _remedy(result, residuals, slope) if z > SIGNIFICANT else ""
    yield Finding(
        Code.STEP_LENGTH, Effect.BIAS, message, remedy, z, SIGNIFICANT, is_cause=True
    ).with_bias(partial(bias_of_time_scale, result.maximum, excess))


def _remedy(result: Result, residuals: Residuals, slope: float) -> str:
    lag_one = min(residuals.correlations(r, 1).z[0] for r in residuals.values.T)
    if slope < 0 and lag_one < _ANTICORRELATED:
        return f"Short steps suffer most from noise on the readings. {noise_remedy(result)}"
    if slope < _NO_MORE_NOISE:
        step = result.data.summary.duration / result.data.n_transitions
        return (
            "Long steps carry no more noise than others, as over the weekends between trading "
            f"days. Count each row as one step: give dt (--dt), which is {step:.4g} on average."
        )
    return (
        "The noise does not grow with the step as the stamps say. Check them, and mark pauses as "
        "gaps with a missing value."
    )
