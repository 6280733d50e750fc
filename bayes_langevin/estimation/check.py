"""The four checks of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_langevin.diagnostics.bias.wrapping import describe_wrapping
from bayes_langevin.diagnostics.checks.markov import markov_findings
from bayes_langevin.diagnostics.checks.noise import noise_findings
from bayes_langevin.diagnostics.checks.residuals import residual_findings
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT, Finding, Findings
from bayes_langevin.diagnostics.checks.step import blaming_the_step, step_findings
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.text import printable

FEWEST_CHECKED = 20


def check(fit: Fit) -> pd.DataFrame:
    """Test whether the model and the likelihood suit the data.

    Returns
    -------
    pandas.DataFrame
        By check: `passed`, `value`, `threshold`, `message` and, if it failed, `remedy`. Each row
        reports the sign that came closest to its threshold, or went furthest beyond it.

        - step: the bias that the likelihood has at this step, in standard errors.
        - residuals: their distribution, autocorrelation, and dependence on x and on the step.
        - markov: whether earlier steps predict the next one, given the present state.
        - noise: signs of measurement noise or rounding.

        A failed check need not void the fit: ``intervals(fit, kind="recommended")`` weighs it.
        With fewer than 20 transitions the last three cannot be made: they do not pass, and
        their value is NaN.
    """
    rows = {}
    for name, findings in findings_of(result_of(fit)).items():
        worst = _worst(findings)
        passed = bool(worst.value <= worst.threshold)
        texts = worst.message, "" if passed else worst.remedy
        rows[name] = passed, worst.value, worst.threshold, *map(printable, texts)
    columns = ["passed", "value", "threshold", "message", "remedy"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="check"), columns)


def _worst(findings: list[Finding]) -> Finding:
    options = [finding for finding in findings if finding.failed and finding.is_cause] or findings
    return options[np.argmax([option.value / option.threshold for option in options])]


def findings_of(result: Result) -> Findings:
    return result.once("findings", lambda: _search(result))


def _search(result: Result) -> Findings:
    found = {"step": list(step_findings(result))}
    for name, search in (
        ("residuals", residual_findings),
        ("markov", markov_findings),
        ("noise", noise_findings),
    ):
        if result.data.n_transitions < FEWEST_CHECKED:
            message = f"Fewer than {FEWEST_CHECKED} transitions are too few to check."
            found[name] = [Finding(np.nan, SIGNIFICANT, message, "Give a longer series.")]
        else:
            found[name] = list(search(result, residuals_of(result)))
    if wrapping := describe_wrapping(result.data, result.equation.readings):
        return _blaming_the_seam(found, *wrapping)
    return blaming_the_step(result, found)


def _blaming_the_seam(found: Findings, fault: str, remedy: str) -> Findings:
    """Jumps across the seam of an angle can fail every check, and look like measurement noise."""
    return {
        name: [replace(f, message=fault, remedy=remedy) if f.failed else f for f in findings]
        for name, findings in found.items()
    }
