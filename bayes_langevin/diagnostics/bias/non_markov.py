"""What correlated steps do to the estimates, before and after thinning, and the model to use.

Let the residuals have the covariance c(j) at lag j. Over k steps the series then spreads as if its
diffusion were 1 + 2 Σ (1 - j/k) c(j) times the fitted one, and the truth is the limit of large k.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_langevin.diagnostics.bias.size import THRESHOLD, bias_finding, bias_of_time_scale
from bayes_langevin.diagnostics.residuals import Correlations, Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods import find_likelihood
from bayes_langevin.likelihoods.support import MAX_ROWS
from bayes_langevin.model.hidden import hidden_variables
from bayes_langevin.model.specification import series_for
from bayes_langevin.optimize.maximum import Maximum

LAGS = 10
"""Memory beyond this many steps is large at the first of them too."""

_MOST_LAGS = 50  # in the series before thinning, whose steps are shorter
_BEGINS, _GOES_ON = 3.0, 2.0  # z-scores that the first and each later lag must reach to count
_NOISE = 'give the model measurement_noise="eps" (--measurement-noise eps)'

BLUR = 0.25
"""The correlation of successive steps if each reading is the mean over a whole one."""


def excess_from_memory(lags: Correlations) -> float:
    """The share by which the fitted diffusion is too high, summed as far as it is clearest."""
    sums = np.cumsum(lags.rho)
    clearest = np.argmax(sums**2 / np.cumsum(lags.error**2))
    return float(-2 * sums[clearest])


def excess_after_thinning(maximum: Maximum) -> float | None:
    """The same for a thinned series, from the residuals of the points that were left out.

    Its own residuals hide most of it. None if the series was not thinned, and NaN if the
    likelihood cannot take the shorter steps.
    """
    objective, theta = maximum.objective, maximum.theta
    if (origin := objective.data.thinned_from) is None:
        return None
    equation, likelihood = objective.equation, objective.likelihood
    try:
        dense = series_for(equation, origin.sample).on(objective.data.circles)
        statistics = likelihood.prepare(equation, dense, theta, None)
        residuals = Residuals.of(replace(objective, statistics=statistics), dense, theta)
    except InputError:
        return np.nan
    lag, excesses = np.arange(1, _MOST_LAGS + 1), []
    for r in residuals.values.T:
        lags = residuals.correlations(r, _MOST_LAGS)
        counted = np.logical_and.accumulate(np.abs(lags.z) > np.where(lag > 1, _GOES_ON, _BEGINS))
        hidden = np.minimum(lag / origin.every, 1) * lags.rho * np.nanvar(r)
        excesses.append(-2 * hidden[counted].sum())
    # The apparent variance of the state is off too, which adds to it once the step is coarse.
    steps = objective.data.transitions(at_most=len(dense))
    variance = objective.data.circles.centred(steps.x).var(axis=0)
    relaxed = np.minimum(steps.dx.var(axis=0) / (2 * variance), 1)
    return float(max(excesses * (1 + relaxed), key=abs))


def thinning_findings(result: Result, excess: float | None) -> Iterator[Finding]:
    """For what `excess_after_thinning` gave."""
    if excess is None:
        return
    if np.isnan(excess) or not excess:
        message = "The steps before thinning show no memory, so it hides no bias."
        if excess:
            message = "The bias that thinning leaves could not be measured."
        yield Finding(Code.THINNING, Effect.NONE, message, value=0.0, threshold=THRESHOLD)
        return
    cause = (
        "The steps before thinning are correlated, and thinning leaves the diffusion too "
        f"{'high' if excess > 0 else 'low'} by about {100 * abs(excess):.2g}%. That makes"
    )
    bias, remedy = (
        bias_of_time_scale(result.maximum, excess),
        (noise_remedy if excess > 0 else _blur_remedy)(result),
    )
    yield replace(bias_finding(Code.THINNING, result.maximum, bias, cause, remedy), is_cause=True)


def extending(result: Result) -> str:
    """For a finding that several larger models could explain."""
    if result.finding(Code.EXTENDED):
        return "Larger models were tried already: see what became of each."
    how = "bl.extend(fit) (--extend) tries larger models, and says which the data favour."
    is_text = all(term.text is not None for term in result.equation.every_term)
    return how if is_text else f"If you write the model in formulas, {how}"


def memory_remedy(result: Result, residuals: Residuals, i: int) -> str:
    """For reading i. Noise and blur act on successive steps alone, and what they leave at later
    lags has the other sign. Any other memory has several explanations."""
    lags = residuals.correlations(residuals.values[:, i], LAGS)
    first, later = lags.z[0], lags.z[1:]
    if abs(first) >= np.abs(later).max() and (np.sign(first) * later < _BEGINS).all():
        if first < 0:
            return noise_remedy(result)
        if lags.rho[0] < BLUR + _BEGINS * lags.error[0]:
            return _blur_remedy(result)
    return _several_causes(result)


def noise_remedy(result: Result) -> str:
    if result.equation.observation.noise:
        return f"The noise on the readings may not be white. {extending(result)}"
    return _model_it(result, "That is what noise on the readings does", _NOISE)


def settling_noise(result: Result) -> str:
    return _model_it(result, "Unless the sensor is known to be exact, settle it", _NOISE)


def _blur_remedy(result: Result) -> str:
    """Beside a fitted noise or a hidden variable, an exposure may not change L at all."""
    equation, data = result.equation, result.data
    if equation.observation.exposure or equation.observation.noise or hidden_variables(equation):
        return _several_causes(result)
    step = data.thinned_from.sample.summary if data.thinned_from else data.summary
    how = (
        "give the model the time over which a reading is a mean, such as "
        f"exposure={step.shortest_step:.6g} (--exposure)"
    )
    remedy = _model_it(result, "That is what blur does", how)
    return f"{remedy} If the readings are no means, it is a hidden variable. {extending(result)}"


def _several_causes(result: Result) -> str:
    cause = "Inertia, coloured noise or another hidden variable can do that, and so can a season."
    if hidden_variables(result.equation):
        cause = "The hidden variables do not account for all the memory."
    whole = " Fit the series before thinning." * bool(result.data.thinned_from)
    return f"{cause}{whole} {extending(result)}"


def _model_it(result: Result, cause: str, how: str) -> str:
    """With what else must change, for the filter to take the fit."""
    equation, data = result.equation, result.data
    part = "the series before thinning" if data.thinned_from else "it"
    if data.n_transitions > MAX_ROWS:
        part = f"a part of at most {MAX_ROWS:,} transitions"
    # The filter takes all that "exact" does. To ask it would load Numba.
    lacking = find_likelihood("exact").support.lacking(equation, data)
    lacking = lacking and find_likelihood("kalman").support.lacking(equation, data)
    without = "".join(f", and without {f.value}" for f in lacking)
    return f'{cause}: {how}. Then fit {part} with the "kalman" likelihood{without}.'
