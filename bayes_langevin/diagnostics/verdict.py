"""Which interval to quote: the one verdict that every output leads with."""

from collections.abc import Iterable

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.size import NEGLIGIBLE, THRESHOLD, describe_bias
from bayes_langevin.diagnostics.bias.step_remedy import step_remedy
from bayes_langevin.diagnostics.findings import FEWEST_CHECKED, findings_of
from bayes_langevin.diagnostics.result import VERDICT, Result, Verdict
from bayes_langevin.diagnostics.sandwich import Sandwich, fewest, quick_sandwich
from bayes_langevin.findings import Code, Effect, Finding

_WORK = 10**7  # transitions × parameters × variables for the sandwich: a few tenths of a second
_TOO_SMALL = 1.1  # errors too small by this factor make a 95% interval hold 92.5% of the time
_FALSE_ALARMS = 0.01  # each only replaces an interval that holds by a slightly wider one


def verdict_of(result: Result) -> Verdict:
    return result.once(VERDICT, lambda: _judge(result))


def _judge(result: Result) -> Verdict:
    """By the worst effect among the findings that failed."""
    if refusal := _refusal(result.findings, None):  # which spares the checks
        return refusal
    maximum = result.maximum
    if result.data.is_absent:  # as in a file of format 1, which kept no verdict
        unseen = Verdict(None, "The series was not saved, so it cannot be checked. Fit it again.")
        return _refusal(result.findings, maximum.errors) or unseen
    failed = [f for f in findings_of(result) if f.failed and f.effect is not Effect.NONE]
    widths = sorted((f for f in failed if f.effect is Effect.WIDTH), key=lambda f: -f.severity)
    sandwich = quick_sandwich(result, _WORK)
    ratio = None if sandwich is None else _ratio(sandwich, is_suspect=bool(widths))
    robust = None if ratio is None else maximum.errors * np.maximum(ratio, 1)

    if refusal := _refusal(failed, maximum.errors if robust is None else robust):
        return refusal
    if sandwich is not None and ratio is not None:
        worst = int(ratio.argmax())
        sentences = [
            f"The plain error of {result.model.parameters[worst]} is {ratio[worst]:.2g} times too "
            f"small, judged by {sandwich.source}.",
            *[finding.message for finding in widths if finding.code is not Code.ERRORS][:1],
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


def _refusal(findings: Iterable[Finding], errors: Array | None) -> Verdict | None:
    """For a finding that voids every interval, or else for a bias beyond any of these errors."""
    failed = [finding for finding in findings if finding.failed]
    if void := [finding for finding in failed if finding.effect is Effect.VOID]:
        return Verdict(None, min(void, key=lambda f: list(Code).index(f.code)).text)
    if errors is None:
        return None
    for finding in sorted(failed, key=lambda f: -f.value if f.is_cause else 0):
        if finding.bias is not None and (np.abs(finding.bias) > THRESHOLD * errors).any():
            return Verdict(None, f"The estimates are biased. {finding.text}")
    return None


def _ratio(sandwich: Sandwich, is_suspect: bool) -> Array | None:
    """Robust over plain errors, or None if the plain ones hold. After a failed check they are
    suspect already, so a ratio need not be significant by itself."""
    if not sandwich.exceeds(_TOO_SMALL, np.inf if is_suspect else _FALSE_ALARMS).any():
        return None
    return sandwich.ratio if sandwich.ratio.max() > _TOO_SMALL else sandwich.surprise


def _small_bias(result: Result, robust: Array | None) -> list[str]:
    """A bias of the step that is below the threshold, but costs a few percent of coverage."""
    maximum = result.maximum
    if not (
        np.abs(result.step_bias) > NEGLIGIBLE * (maximum.errors if robust is None else robust)
    ).any():
        return []
    phrase = describe_bias(maximum, result.step_bias, robust)
    return [f"The step makes {phrase}, which is tolerable. {step_remedy(result)}"]
