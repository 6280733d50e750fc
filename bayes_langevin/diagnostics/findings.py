"""The one list of findings of a fit.

Every fit makes those that are cheap, and warns of the ones that fail (`with_first_findings`). The
checks add theirs when they are first needed (`findings_of`). `CHECKS` sorts them into the rows of
`bl.check`, and `verdict.py` weighs them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from bayes_langevin.diagnostics.bias.bins import bins_findings
from bayes_langevin.diagnostics.bias.non_markov import thinning_findings
from bayes_langevin.diagnostics.bias.size import THRESHOLD, bias_finding, size_of
from bayes_langevin.diagnostics.bias.step import VISIBLE
from bayes_langevin.diagnostics.bias.step_remedy import is_ambiguous, step_remedy
from bayes_langevin.diagnostics.bias.wrapping import wrapping_findings
from bayes_langevin.diagnostics.bounds import bound_findings
from bayes_langevin.diagnostics.checks.artefacts import artefact_findings
from bayes_langevin.diagnostics.checks.changes import change_findings
from bayes_langevin.diagnostics.checks.level import level_findings
from bayes_langevin.diagnostics.checks.lines import line_findings
from bayes_langevin.diagnostics.checks.markov import markov_findings
from bayes_langevin.diagnostics.checks.noise import noise_findings
from bayes_langevin.diagnostics.checks.residuals import residual_findings
from bayes_langevin.diagnostics.checks.sensor import (
    holding_findings,
    jitter_findings,
    start_findings,
)
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT
from bayes_langevin.diagnostics.checks.step_lengths import step_length_findings
from bayes_langevin.diagnostics.checks.trajectories import trajectory_findings
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.sandwich import CLEARLY, FEWEST, quick_sandwich
from bayes_langevin.findings import Code, Effect, Finding

CHECKS = {
    "step": (Code.STEP, Code.STEP_SHAPE, Code.BINS, Code.UNVERIFIED, Code.HELD_INPUT),
    "residuals": (
        Code.DISTRIBUTION,
        Code.AUTOCORRELATION,
        Code.BURSTS,
        Code.DRIFT_FORM,
        Code.DIFFUSION_FORM,
        Code.STEP_LENGTH,
        Code.LINE,
        Code.STATED_START,
    ),
    "markov": (Code.MEMORY, Code.THINNING),
    "noise": (
        Code.MEASUREMENT_NOISE,
        Code.STATED_ERRORS,
        Code.ROUNDING,
        Code.REPEATED_VALUES,
        Code.ARTEFACTS,
    ),
    "stability": (
        Code.LEVEL,
        Code.CHANGE,
        Code.OWN_LEVELS,
        Code.HETEROGENEITY,
        Code.COMMON_MOTION,
    ),
}
"""The findings that each row of `bl.check` stands for."""

FEWEST_CHECKED = 20
"""Transitions, below which the residuals tell nothing."""

FIRST_LOOK = 50_000
"""Transitions × parameters × variables that every fit looks at, which takes a few ms."""

CLEAR = 4.0
"""A z-score that chance exceeds in one series of 16,000."""

_TESTS = {
    "residuals": (residual_findings, line_findings),
    "markov": (markov_findings,),
    "noise": (noise_findings, artefact_findings),
    "stability": (level_findings, change_findings, trajectory_findings),
}
_WITHOUT_FORMULAS = (*CHECKS["step"], Code.ERRORS, Code.BURSTS, Code.ARTEFACTS, Code.CHANGE)
"""The findings whose remedies leave the model as it is."""

_EXPLAINS = 3  # a test of kurtosis reports a few wild steps at up to this many times their size


def with_first_findings(result: Result, thinning_excess: float | None) -> Result:
    """For a result that has only the findings of its search and of its step."""
    step = [_with_remedy(result, f) for f in result.findings if f.code is Code.STEP]
    of_search = [f for f in result.findings if f.code is not Code.STEP]
    biases = [*step, *_winding(result, step)]
    if not result.data.is_absent:
        biases += [*bins_findings(result.maximum), *thinning_findings(result, thinning_excess)]
        biases += [] if any(f.failed for f in biases) else _clear_step_lengths(result)
    found = [*result.objective.statistics.findings, *bound_findings(result), *biases]
    if wrapping := list(wrapping_findings(result.data, result.equation.readings)):
        found = [*wrapping, *(replace(f, is_quiet=True) for f in found)]  # all follow from it
    elif not result.data.is_absent:
        found += _small_errors(result, biases)
    return replace(result, findings=(*of_search, *found))


def _with_remedy(result: Result, step: Finding) -> Finding:
    return replace(step, remedy=step_remedy(result)) if step.failed else step


def _winding(result: Result, step: list[Finding]) -> Iterator[Finding]:
    if not any(f.failed for f in step) and is_ambiguous(result):
        yield Finding(Code.WINDING, Effect.BIAS, step_remedy(result), bias=result.step_bias)


def _clear_step_lengths(result: Result) -> Iterator[Finding]:
    if result.data.dt is not None or result.data.n_transitions < FEWEST:
        return
    for found in step_length_findings(result, residuals_of(result, FIRST_LOOK)):
        if found.value >= CLEAR and found.bias is not None:
            cause = f"{found.message} That makes"
            yield bias_finding(found.code, result.maximum, found.bias, cause, found.remedy)


def _small_errors(result: Result, biases: list[Finding]) -> Iterator[Finding]:
    """Plain errors that are clearly too small, unless a bias outweighs even the robust ones."""
    sandwich = quick_sandwich(result, FIRST_LOOK)
    if sandwich is None or not (wider := sandwich.is_clearly_wider()).any():
        return
    ratio = np.maximum(sandwich.ratio, sandwich.surprise)
    failed = (f.bias for f in biases if f.failed and f.bias is not None)
    if any(size_of(result.maximum, bias / ratio) > THRESHOLD for bias in failed):
        return
    worst = int(np.where(wider, ratio, 0).argmax())
    yield Finding(
        Code.ERRORS,
        Effect.WIDTH,
        f"The standard errors are too small: that of {result.model.parameters[worst]} by a factor "
        f"of about {ratio[worst]:.2g} (threshold {CLEARLY}). The noise has heavy tails, comes "
        "in bursts, or differs between parts of the series.",
        'Use fit.robust_errors, and quote intervals(fit, kind="recommended"), which also looks '
        "for a bias.",
        float(ratio[worst]),
        CLEARLY,
    )


def findings_of(result: Result) -> list[Finding]:
    """All of them, whether they have failed or not."""
    return result.once("findings", lambda: _with_checks(result))


def _with_checks(result: Result) -> list[Finding]:
    checked = list(_checked(result))
    tried = [*jitter_findings(result), *holding_findings(result), *start_findings(result)]
    if any(f.failed for f in tried):  # a model that was fitted says more than a pattern does
        checked = [replace(f, is_cause=False) for f in checked]
    checked += tried
    closer = {finding.code for finding in checked}  # a closer look replaces the first
    found = [*(f for f in result.findings if f.code not in closer), *checked]
    if wrapping := result.finding(Code.WRAPPED):
        return _blaming_the_wrapping(found, wrapping)
    found = _blaming_the_step(result, _blaming_the_change(found))
    return list(map(_for_smooth_curves, found)) if result.equation.splines else found


def _for_smooth_curves(finding: Finding) -> Finding:
    """Most remedies add to a model's formulas, and splines have none."""
    if finding.code in _WITHOUT_FORMULAS or not (finding.failed and finding.remedy):
        return finding
    first = "To change the model, first replace the smooth curves by formulas (bl.discover)."
    return replace(finding, remedy=f"{finding.remedy} {first}")


def _checked(result: Result) -> Iterator[Finding]:
    for name, tests in _TESTS.items():
        is_enough = result.data.n_transitions >= FEWEST_CHECKED
        found = [f for test in tests if is_enough for f in test(result, residuals_of(result))]
        yield from found
        if not found:
            message = f"Fewer than {FEWEST_CHECKED} transitions are too few to check."
            remedy = "Give a longer series."
            yield Finding(CHECKS[name][0], Effect.NONE, message, remedy, np.nan, SIGNIFICANT)


def _blaming_the_wrapping(found: list[Finding], wrapping: Finding) -> list[Finding]:
    """The jumps of a wrapped angle can fail every check, and look like measurement noise."""
    message, remedy = wrapping.message, wrapping.remedy
    return [replace(f, message=message, remedy=remedy) if f.failed else f for f in found]


def _blaming_the_change(found: list[Finding]) -> list[Finding]:
    """The slower parts of a series reach further out, so a mixture of straight drifts looks
    curved. That adds no bias to an average, unless it is the clearer finding."""
    changes = [f for f in found if f.code in (Code.CHANGE, Code.HETEROGENEITY) and f.failed]
    if not changes:
        return found
    change = max(changes, key=lambda f: f.value)
    return [
        replace(f, bias=None, remedy=f"{change.message} {change.remedy}")
        if f.code is Code.DRIFT_FORM and f.value < change.value
        else f
        for f in found
    ]


def _blaming_the_step(result: Result, found: list[Finding]) -> list[Finding]:
    """A coarse step leaves patterns in the residuals too. Where one that it must leave is as
    large as a finding, the remedy is that for the step, and the data are not at fault."""
    step, shape = result.finding(Code.STEP), result.finding(Code.STEP_SHAPE)
    assert step is not None and shape is not None

    def is_explained(f: Finding) -> bool:
        is_pattern = f.code in CHECKS["residuals"] + CHECKS["markov"]
        return is_pattern and f.failed and shape.value > max(VISIBLE, f.value / _EXPLAINS)

    if not any(map(is_explained, found)):
        return found
    remedy = step_remedy(result)
    blame = f"The step is too coarse for the {result.likelihood.name} likelihood. {remedy}"
    found = [replace(f, remedy=blame, is_cause=False) if is_explained(f) else f for f in found]
    if step.failed:
        return found
    return [replace(f, threshold=VISIBLE, remedy=remedy) if f is shape else f for f in found]


def worst_of(findings: Iterable[Finding]) -> Finding:
    """One that failed and names a cause, or else that furthest past, or nearest, its threshold.
    A test that could not be made comes before any that passed."""
    able = (f for f in findings if np.isfinite(f.threshold))  # to fail at all
    return max(
        able, key=lambda f: (f.failed and f.is_cause, f.failed, np.isnan(f.value), f.severity)
    )
