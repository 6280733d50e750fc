"""The `residuals` check: are they normal, uncorrelated, and alike at every state and step?"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.non_markov import LAGS, excess_from_memory, extending
from bayes_langevin.diagnostics.bias.size import bias_of_time_scale
from bayes_langevin.diagnostics.checks.significance import (
    HARMLESS_CORRELATION,
    SIGNIFICANT,
    beyond,
    label,
    z_of_chi2,
    z_of_kurtosis,
    z_of_skewness,
)
from bayes_langevin.diagnostics.checks.step_lengths import step_length_findings
from bayes_langevin.diagnostics.residuals import Correlations, Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods import find_likelihood

_ROBUST = 'The plain errors are then too small: use intervals(fit, kind="recommended").'
_HARMLESS_KURTOSIS = 0.05  # which widens the error of a diffusion by 1%
_HARMLESS_SKEWNESS = 0.15
_HARMLESS_SCALE = 0.95  # the largest residual is judged as if the noise were 5% wider
_HARMLESS_MEAN = 0.005  # of a step's standard deviation; twice as much for a variance


def residual_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    for i, r in enumerate(residuals.values.T):
        name, there = f"residuals{label(result, i)}", np.isfinite(r)
        correlated, bursts = _over_time(result, residuals, name, r)
        yield from _shape(name, r[there], bursts.remedy if bursts.failed else _tails_remedy(result))
        yield from (correlated, bursts)
        yield from _over_state(result, name, r[there], residuals.steps.x[there, i])
    yield from step_length_findings(result, residuals)


def _tails_remedy(result: Result) -> str:
    equation = result.equation
    cause = "Heavy tails point to jumps, or to bad points, which you can mark as missing."
    if equation.jumps:
        return f"Normal jumps do not account for these tails. Look for bad points. {_ROBUST}"
    if (
        find_likelihood("small-tau").support.objection(equation, result.data)
        or equation.dimension > 1
    ):
        return f"{cause} {_ROBUST}"
    return (
        f'{cause} {_ROBUST} Or model them: jumps={{"rate": "lam", "size": "z"}} (--jumps rate=lam '
        '--jumps size=z), with the "small-tau" likelihood.'
    )


def _shape(name: str, r: Array, tails: str) -> Iterator[Finding]:
    found = partial(Finding, Code.DISTRIBUTION, Effect.WIDTH, threshold=SIGNIFICANT)
    unit = (r - r.mean()) / r.std()
    skew, kurtosis = np.mean(unit * unit * unit), np.mean((unit * unit) ** 2) - 3

    z = beyond(z_of_kurtosis(kurtosis, len(r)), kurtosis, _HARMLESS_KURTOSIS)
    light = "The steps are not Gaussian: look for rounding, clipping or an oscillation."
    message = f"The {name} have an excess kurtosis of {kurtosis:.2f}."
    # Light tails make the plain errors too large, if anything.
    yield (
        found(message, tails, z)
        if kurtosis > 0
        else replace(found(message, light, z), effect=Effect.NONE)
    )

    z = beyond(z_of_skewness(skew, len(r)), skew, _HARMLESS_SKEWNESS)
    remedy = f"The diffusion may depend on the state, or one tail is heavy. {tails}"
    yield found(f"The {name} have a skewness of {skew:.2f}.", remedy, z)

    largest = np.abs(r).max()
    log_chance = special.log_ndtr(-_HARMLESS_SCALE * largest) + np.log(len(r))
    z = -special.ndtri_exp(min(log_chance, np.log(0.5)))
    message = f"The largest of the {name} is {largest:.1f} standard deviations."
    yield found(message, tails, float(z))


def _over_time(result: Result, residuals: Residuals, name: str, r: Array) -> Iterator[Finding]:
    def strongest(what: str, lags: Correlations, z: Array) -> tuple[float, str]:
        lag = int(np.abs(z).argmax())
        overall = z_of_chi2(z @ z, int((lags.pairs > 0).sum()) or 1)
        message = f"The {what} have a correlation of {lags.rho[lag]:.3f} at lag {lag + 1}."
        return beyond(overall, lags.rho[lag], HARMLESS_CORRELATION), message

    depth = min(LAGS, len(r) // 5)
    lags = residuals.correlations(r, depth)
    z, message = strongest(name, lags, lags.z)
    remedy = f"The drift may have the wrong form, or lack a season. {extending(result)}"
    bias = partial(bias_of_time_scale, result.maximum, excess_from_memory(lags))
    yield Finding(Code.AUTOCORRELATION, Effect.BIAS, message, remedy, z, SIGNIFICANT).with_bias(
        bias
    )

    sizes = residuals.correlations(np.abs(r - np.nanmean(r)), depth)
    z, message = strongest(f"sizes of the {name}", sizes, sizes.rho * np.sqrt(sizes.pairs))
    remedy = f"The noise comes in bursts, or varies in a way that the diffusion misses. {_ROBUST}"
    if result.equation.has_ideal_sensor:  # as a hidden volatility and regimes require
        remedy += f" {extending(result)}"
    yield Finding(Code.BURSTS, Effect.WIDTH, message, remedy, z, SIGNIFICANT)


def _over_state(result: Result, name: str, r: Array, x: Array) -> Iterator[Finding]:
    """A wrong curve shows as a mean or a variance that differs along x."""
    groups = np.array_split(r[np.argsort(x)], np.clip(len(r) // 100, 2, 10))
    counts = np.array([len(group) for group in groups])
    means = np.array([group.mean() for group in groups])
    squares = np.array([np.mean(group**2) for group in groups]) + 1e-300
    remedy = "The {} may have the wrong form. Compare it with the bins in plot_fit.".format

    # A quiet group still shares the error of the fitted drift, which comes from all the noise.
    variances = np.maximum(squares, np.mean(r * r))
    z, worst = z_of_chi2(counts @ (means**2 / variances), len(groups)), max(means, key=abs)
    message = f"Over part of the range, the {name} have a mean of {worst:.3f}."
    # A missing term of z standard errors moves the others by up to z of theirs.
    bias, z = z * result.maximum.errors, beyond(z, worst, _HARMLESS_MEAN)
    yield Finding(Code.DRIFT_FORM, Effect.BIAS, message, remedy("drift"), z, SIGNIFICANT, bias)

    logs = np.log(squares) + 1 / counts  # the logarithm of a mean square is low by 1/n
    spread = max(np.var(r * r / np.mean(r * r)), 2)  # 2 for normal residuals, more for heavy tails
    z, worst = z_of_chi2(counts @ logs**2 / spread, len(groups)), max(logs, key=abs)
    message = f"Over part of the range, the {name} have a variance of {np.exp(worst):.2f}."
    z = beyond(z, worst, 2 * _HARMLESS_MEAN)
    yield Finding(Code.DIFFUSION_FORM, Effect.WIDTH, message, remedy("diffusion"), z, SIGNIFICANT)
