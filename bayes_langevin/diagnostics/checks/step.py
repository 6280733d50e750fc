"""The `step` check: what the likelihood leaves out of a step."""

from collections.abc import Iterator
from dataclasses import replace

from bayes_langevin.diagnostics.bias.size import THRESHOLD, describe_bias, size_of
from bayes_langevin.diagnostics.bias.step import VISIBLE
from bayes_langevin.diagnostics.bias.step_remedy import step_remedy
from bayes_langevin.diagnostics.checks.significance import Finding, Findings
from bayes_langevin.diagnostics.result import Result

_EXPLAINS = 3  # a test of kurtosis reports a few wild steps at up to this many times their size
_UNSEEN = 0.05  # standard errors, which would be printed as 0.0


def step_findings(result: Result) -> Iterator[Finding]:
    maximum, likelihood, bias = result.maximum, result.likelihood, result.step_bias
    if not (likelihood.assumes_small_step or bias.any()):
        yield Finding(0.0, THRESHOLD, f"The {likelihood.name} likelihood allows for the step.", "")
        return
    size = size_of(maximum, bias)
    message = f"The finite step makes {describe_bias(maximum, bias)}."
    if size < _UNSEEN:
        message = "The finite step moves no estimate by a twentieth of its standard error."
    remedy = step_remedy(result) if size > THRESHOLD else ""
    yield Finding(size, THRESHOLD, message, remedy, lambda: bias)


def blaming_the_step(result: Result, found: Findings) -> Findings:
    """A coarse step leaves patterns in the residuals too. Where one that it must leave is as
    large as a finding, the remedy is that for the step, and the data are not at fault."""
    misfit = result.step_misfit

    def is_explained(finding: Finding) -> bool:
        return finding.failed and misfit > max(VISIBLE, finding.value / _EXPLAINS)

    blamed = {name: found[name] for name in ("residuals", "markov")}
    if not any(is_explained(finding) for findings in blamed.values() for finding in findings):
        return found
    remedy = (
        f"The step is too coarse for the {result.likelihood.name} likelihood. {step_remedy(result)}"
    )
    for name, findings in blamed.items():
        blamed[name] = [
            replace(f, remedy=remedy, is_cause=False) if is_explained(f) else f for f in findings
        ]
    if not any(finding.failed for finding in found["step"]):
        message = f"The finite step distorts the residuals by {misfit:.0f} standard deviations."
        blamed["step"] = [*found["step"], Finding(misfit, VISIBLE, message, step_remedy(result))]
    return found | blamed
