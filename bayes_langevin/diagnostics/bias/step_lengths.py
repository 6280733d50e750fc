"""Whether long steps carry as much more noise as their stamps say. Weekends often do not."""

from dataclasses import dataclass

import numpy as np

from bayes_langevin.diagnostics.bias.non_markov import noise_remedy
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result

_NO_MORE_NOISE = -0.6  # the slope is -1 if the increments do not grow with the step at all
_ANTICORRELATED = -3.0  # a z-score


@dataclass(frozen=True)
class LengthEffect:
    """`slope` is that of log(variance of the residuals) on log τ, and `z` its score.

    `excess` is the share by which the fitted diffusion exceeds the variance per unit of time.
    """

    slope: float
    z: float
    excess: float
    message: str
    remedy: str


def length_effect(result: Result, residuals: Residuals) -> LengthEffect | None:
    """None if the steps are even."""
    square = np.nanmean(residuals.values**2, axis=1)
    tau = residuals.steps.tau
    log = np.log(tau) - np.log(tau).mean()
    if result.data.dt is not None or not log.any():
        return None
    square = square / square.mean()
    terms = log * (square - 1)
    # The first allows for noise that varies, and the second is safe when few steps are long.
    variance = max(terms @ terms, square.var() * (log @ log))
    slope = float(terms.sum() / (log @ log))
    excess = float(1 - square @ tau / tau.sum())
    long = log > 0
    ratio = square[long].mean() / square[~long].mean()
    message = f"The residuals of the longer steps have {ratio:.2f} times the variance of the rest."
    z = float(terms.sum() / np.sqrt(variance))
    return LengthEffect(slope, z, excess, message, _remedy(result, residuals, slope))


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
