"""The `noise` check: signs of measurement noise or rounding."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.non_markov import memory_remedy, noise_remedy, settling_noise
from bayes_langevin.diagnostics.bias.size import THRESHOLD, bias_of_time_scale
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT, beyond, label
from bayes_langevin.diagnostics.regression import regression_of
from bayes_langevin.diagnostics.residuals import Residuals, residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding

_HARMLESS = 0.002  # a correlation; one lag of one sign can be tested more finely than memory
_MOST_STILL = 0.1  # the share of increments that may be exactly zero
_LIMIT = 1.96  # standard errors, for the end of a 95% interval
_MUCH = 0.25  # of the diffusion: unseen noise that could make more of it is worth a sentence
_ALL = 0.9
_LONG = 5000  # transitions, in which so much noise is seen at any step that resolves the process


def noise_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    maximum = result.maximum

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
            memory_remedy(result, residuals, i) if z > SIGNIFICANT else "",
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
                Code.ROUNDING,
                Effect.BIAS,
                message,
                noise_remedy(result) if size > THRESHOLD else "",
                size,
                THRESHOLD,
                is_cause=True,
            ).with_bias(partial(bias_of_time_scale, maximum, excess))
        if still := float(np.mean(dx == 0)):
            message = f"{still:.1%} of the increments{name} are exactly zero."
            advice = "Look for rounding. Mark values that only repeat the last one as missing."
            yield Finding(Code.REPEATED_VALUES, Effect.WIDTH, message, advice, still, _MOST_STILL)


def unseen_noise(result: Result) -> str | None:
    """How far sensor noise that passes this check could move an estimate, if that is much.

    Noise gives the residuals a negative correlation ρ with the last one, and the share -2ρ of the
    fitted diffusion is then the sensor's. This takes the lower limit of ρ.
    """
    equation, maximum = result.equation, result.maximum
    if not equation.has_ideal_sensor or result.data.n_transitions > _LONG:
        return None
    regression, limits = regression_of(result, residuals_of(result)), []
    for i in range(equation.dimension):
        last = regression.add(i, regression.residuals.lagged(i, 1)[:, None])
        error = 1 / (last.lengths[0] * np.sqrt(max(last.information[0, 0], 1e-12)))
        limits.append(-2 * (last.coefficients()[0] - _LIMIT * error))
    if (share := max(limits)) < _MUCH:
        return None
    whole = bias_of_time_scale(maximum, 1.0)
    i = int(np.argmax(np.abs(whole) / maximum.errors))
    name, value = result.model.parameters[i], maximum.theta[i]
    effect = f"account for all of {name}"
    if share < _ALL and value:
        # A diffusion falls by the share, and a σ by its root.
        truth = value * (1 - share) ** (whole[i] / value)
        effect = f"bias {name}, whose true value may then be as little as {truth:.2g}"
    return f"Sensor noise too weak to be seen here could {effect}. {settling_noise(result)}"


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
