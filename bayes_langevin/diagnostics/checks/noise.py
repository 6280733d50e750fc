"""The `noise` check: signs of measurement noise or rounding."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.non_markov import noise_remedy
from bayes_langevin.diagnostics.bias.size import THRESHOLD, bias_of_time_scale
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT, beyond, label
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding

_HARMLESS = 0.002  # a correlation; one lag of one sign can be tested more finely than memory
_MOST_STILL = 0.1  # the share of increments that may be exactly zero


def noise_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    maximum, remedy = result.maximum, noise_remedy(result)
    for i, (r, dx) in enumerate(zip(residuals.values.T, residuals.steps.dx.T, strict=True)):
        lags, name, dx = residuals.correlations(r, 1), label(result, i), dx[np.isfinite(dx)]
        [rho], [z] = lags.rho, lags.z
        z = beyond(min(z, 0), rho, _HARMLESS)
        message = f"Successive residuals{name} have a correlation of {rho:.3f}"
        if z > SIGNIFICANT:
            message += (
                f", as measurement noise of at least {np.sqrt(-rho) * dx.std():.2g} would give"
            )
        yield Finding(
            Code.MEASUREMENT_NOISE,
            Effect.BIAS,
            message + ".",
            remedy,
            z,
            SIGNIFICANT,
            is_cause=True,
        ).with_bias(partial(bias_of_time_scale, maximum, -2 * rho))

        if not len(dx):
            continue
        if (unit := _resolution(dx)) and not result.equation.observation.noise:
            excess = unit**2 / 6 / dx.var()  # each end of a step has the variance unit²/12
            message = (
                f"The values{name} are rounded to {unit:.3g}, which adds {excess:.1%} to the "
                "diffusion."
            )
            size = excess * np.sqrt(result.data.n_transitions / 2)
            yield Finding(
                Code.ROUNDING, Effect.BIAS, message, remedy, size, THRESHOLD, is_cause=True
            ).with_bias(partial(bias_of_time_scale, maximum, excess))
        if still := float(np.mean(dx == 0)):
            message = f"{still:.1%} of the increments{name} are exactly zero."
            advice = "Look for rounding. Mark values that only repeat the last one as missing."
            yield Finding(Code.REPEATED_VALUES, Effect.WIDTH, message, advice, still, _MOST_STILL)


def _resolution(dx: Array) -> float:
    """The unit of which all increments are whole multiples, or 0."""
    sizes = np.abs(dx)[np.abs(dx) > 1e-9 * dx.std()]
    if not len(sizes):
        return 0.0
    unit = np.median(sizes[sizes < 1.5 * sizes.min()])
    small = sizes[sizes < 30 * unit] / unit
    return (
        float(unit)
        if len(small) > 20 and np.mean(np.abs(small - np.rint(small)) < 0.1) > 0.95
        else 0.0
    )
