"""Which interval to quote: the one verdict that every output leads with."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.bins import BINS_REMEDY, binning_bias
from bayes_langevin.diagnostics.bias.size import NEGLIGIBLE, THRESHOLD, describe_bias, size_of
from bayes_langevin.diagnostics.bias.step_remedy import step_remedy
from bayes_langevin.diagnostics.bias.wrapping import describe_wrapping
from bayes_langevin.diagnostics.checks.significance import Finding
from bayes_langevin.diagnostics.checks.step import step_findings
from bayes_langevin.diagnostics.result import VERDICT, Result, Verdict
from bayes_langevin.diagnostics.sandwich import Sandwich, fewest, quick_sandwich
from bayes_langevin.estimation.check import FEWEST_CHECKED, findings_of

_WORK = 10**7  # transitions × parameters × variables for the sandwich: a few tenths of a second
_TOO_SMALL = 1.1  # errors too small by this factor make a 95% interval hold 92.5% of the time
_FALSE_ALARMS = 0.01  # each only replaces an interval that holds by a slightly wider one


def verdict_of(result: Result) -> Verdict:
    return result.once(VERDICT, lambda: _judge(result))


def _judge(result: Result) -> Verdict:
    if wrapping := describe_wrapping(result.data, result.equation.readings):
        return Verdict(None, " ".join(wrapping))
    if reason := result.missed_inputs or result.wrong_peak:
        return Verdict(None, reason)
    if result.data.is_absent:
        return _judge_unseen(result)
    failed = [f for findings in findings_of(result).values() for f in findings if f.failed]
    if result.likelihood.support.bins:
        failed.append(_bins(result))
    sandwich, maximum = quick_sandwich(result, _WORK), result.maximum
    widths = sorted((f for f in failed if f.bias is None), key=lambda f: -f.value / f.threshold)
    ratio = None if sandwich is None else _ratio(sandwich, doubted=bool(widths))
    robust = None if ratio is None else maximum.errors * np.maximum(ratio, 1)

    for finding in sorted(failed, key=lambda f: -f.value if f.is_cause else 0):
        bias = np.zeros(len(maximum.theta)) if finding.bias is None else finding.bias()
        if (np.abs(bias) > THRESHOLD * (maximum.errors if robust is None else robust)).any():
            return Verdict(None, f"The estimates are biased. {finding.message} {finding.remedy}")
    if sandwich is not None and ratio is not None:
        worst = int(ratio.argmax())
        sentences = [
            f"The plain error of {result.model.parameters[worst]} is {ratio[worst]:.2g} times too "
            f"small, judged by {sandwich.source}.",
            *(finding.message for finding in widths[:1]),
        ]
        return Verdict("robust", " ".join(sentences + _small_bias(result, robust)))
    if sandwich is None and widths:
        return Verdict(
            None,
            f"{widths[0].message} The plain errors may then be too small, and robust ones need "
            f"{fewest(result):,} transitions. Give a longer series.",
        )
    if result.data.n_transitions < FEWEST_CHECKED:
        reason = "It assumes that the model is right, which so short a series cannot show."
    elif failed:
        reason = "What the checks found moves the estimates too little to matter."
    else:
        reason = "The checks found no bias, and no sign that the errors are too small."
    return Verdict("profile", " ".join([reason, *_small_bias(result, None)]))


def _ratio(sandwich: Sandwich, doubted: bool) -> Array | None:
    """Robust over plain errors, or None if the plain ones hold. After a failed check they are
    doubted already, so a ratio need not be significant by itself."""
    if not sandwich.exceeds(_TOO_SMALL, np.inf if doubted else _FALSE_ALARMS).any():
        return None
    return sandwich.ratio if sandwich.ratio.max() > _TOO_SMALL else sandwich.surprise


def _bins(result: Result) -> Finding:
    bias = binning_bias(result.maximum)
    message = f"The bins make {describe_bias(result.maximum, bias)}."
    return Finding(size_of(result.maximum, bias), THRESHOLD, message, BINS_REMEDY, lambda: bias)


def _small_bias(result: Result, robust: Array | None) -> list[str]:
    """A bias of the step that is below the threshold, but costs a few percent of coverage."""
    maximum = result.maximum
    if not (
        np.abs(result.step_bias) > NEGLIGIBLE * (maximum.errors if robust is None else robust)
    ).any():
        return []
    phrase = describe_bias(maximum, result.step_bias, robust)
    return [f"The step makes {phrase}, which is tolerable. {step_remedy(result)}"]


def _judge_unseen(result: Result) -> Verdict:
    """For a fit that was saved in format 1 without its series, which the checks would need."""
    if size_of(result.maximum, result.step_bias) > THRESHOLD:
        [finding] = step_findings(result)
        return Verdict(None, f"The estimates are biased. {finding.message} {finding.remedy}")
    return Verdict(None, "The series was not saved, so it cannot be checked. Fit it again.")
