"""Which interval to quote: the one verdict that every output leads with."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.size import (
    NEGLIGIBLE,
    THRESHOLD,
    describe_bias,
    possible_biases,
)
from bayes_langevin.diagnostics.bias.step_remedy import step_remedy
from bayes_langevin.diagnostics.checks.noise import unseen_noise
from bayes_langevin.diagnostics.faint_diffusion import faint_diffusion_of
from bayes_langevin.diagnostics.findings import CHECKS, FEWEST_CHECKED, findings_of, worst_of
from bayes_langevin.diagnostics.result import VERDICT, Result, Verdict
from bayes_langevin.diagnostics.sandwich import TOO_SMALL, Sandwich, fewest, quick_sandwich
from bayes_langevin.diagnostics.short_record import ShortRecord, short_record_of
from bayes_langevin.findings import Code, Effect, Finding

AVERAGE = "The estimates are averages, in which each part counts by its information."

_WORK = 10**7  # transitions × parameters × variables for the sandwich: a few tenths of a second

_FIRST_CAUSES = (Code.ARTEFACTS, Code.COMMON_MOTION, Code.LINE, Code.OWN_LEVELS)
"""They fail other tests too, often by more, so they are named before any other cause."""


def verdict_of(result: Result) -> Verdict:
    return result.once(VERDICT, lambda: refusal_of(result) or _recommendation(result))


def refusal_of(result: Result) -> Verdict | None:
    """The verdict, if it is that no interval holds."""
    return result.once("refusal", lambda: _refusal(result))


def _refusal(result: Result) -> Verdict | None:
    if refusal := worst_fault(result.findings, None):  # which spares the checks
        return refusal
    errors = result.maximum.errors
    if result.data.is_absent:  # as in a file of format 1, which kept no verdict
        unseen = Verdict(None, "The series was not saved, so it cannot be checked. Fit it again.")
        return worst_fault(result.findings, errors) or unseen
    failed = _failed(result)
    if worst_fault(failed, errors):  # a bias is weighed against the errors that hold
        ratio = _ratio(result)
        if refusal := worst_fault(failed, errors if ratio is None else errors * ratio.clip(1)):
            return refusal
    if result.data.n_transitions < fewest(result.model) and (widths := _widths(result)):
        return Verdict(
            None,
            f"{widths[0].message} The plain errors may then be too small, and robust ones need "
            f"{fewest(result.model):,} transitions. Give a longer series.",
        )
    return None


def worst_fault(findings: Iterable[Finding], errors: Array | None) -> Verdict | None:
    """A finding that voids every interval, or else a bias beyond any of these errors."""
    failed = [finding for finding in findings if finding.failed]
    if void := [finding for finding in failed if finding.effect is Effect.VOID]:
        return Verdict(None, min(void, key=lambda f: list(Code).index(f.code)).text)
    if errors is None:
        return None

    def rank(f: Finding) -> tuple[int, float]:
        first = _FIRST_CAUSES.index(f.code) if f.code in _FIRST_CAUSES else len(_FIRST_CAUSES)
        return (first, -f.value) if f.is_cause else (len(_FIRST_CAUSES), 0)

    for finding in sorted(failed, key=rank):
        if finding.bias is not None and (np.abs(finding.bias) > THRESHOLD * errors).any():
            return Verdict(None, f"The estimates are biased. {finding.text}")
    return None


def _recommendation(result: Result) -> Verdict:
    record, caveats = short_record_of(result), list(_caveats(result))
    if reasons := list(_reasons_for_robust(result, record)):
        return Verdict("robust", " ".join(reasons + caveats), is_short=record is not None)
    if result.data.n_transitions < FEWEST_CHECKED:
        reason = "It assumes that the model is right, which so short a series cannot show."
    elif any(f.failed and f.code in chain(*CHECKS.values()) for f in findings_of(result)):
        reason = "What the checks found moves the estimates too little to matter."
    elif caveats:
        reason = "The checks passed, but so short a series can hide a bias from them."
    else:
        reason = "The checks found no bias, and no sign that the errors are too small."
    return Verdict("profile", " ".join([reason, *caveats]))


def _reasons_for_robust(result: Result, record: ShortRecord | None) -> Iterator[str]:
    """Each is a sentence or two. That the estimates are averages comes first."""
    maximum, ratio, sandwich = result.maximum, _ratio(result), _sandwich(result)
    unstable = [f for f in _failed(result) if f.code in CHECKS["stability"]]
    if unstable and sandwich is not None:
        worst = worst_of(unstable)
        yield f"{worst.message} {AVERAGE} {worst.remedy}"
    if sandwich is not None and ratio is not None:
        i = int(ratio.argmax())
        yield (
            f"The plain error of {result.model.parameters[i]} is {ratio[i]:.2g} times too "
            f"small, judged by {sandwich.source}."
        )
        told = (Code.ERRORS, *CHECKS["stability"])
        yield from [f.message for f in _widths(result) if f.code not in told][:1]
    if record is not None:
        times = record.relaxation_times
        spans = f"only about {times:.0f} relaxation times"
        yield (
            f"The series spans {spans if times >= 1.5 else 'about one relaxation time or less'}. "
            "A rate then comes out too high, so that even a free walk seems to have a restoring "
            "force, and Wilks' level fails. This interval is calibrated by simulation."
        )
    if faint := faint_diffusion_of(result):
        yield (
            f"{result.model.parameters[faint.shifts.argmax()]} hardly shows beside the other "
            "noise, so it tends to come out too low, and the errors of the drift with it. This "
            "interval allows for that."
        )
    robust = None if ratio is None else maximum.errors * ratio.clip(1)
    if (
        np.abs(result.step_bias) > NEGLIGIBLE * (maximum.errors if robust is None else robust)
    ).any():
        phrase = describe_bias(maximum, result.step_bias, robust)
        yield f"The step makes {phrase}, which this interval allows for. {step_remedy(result)}"
    if sandwich is not None:
        errors = maximum.errors * sandwich.ratio.clip(1)
        yield from (f.message for f in possible_biases(findings_of(result), errors))


def _caveats(result: Result) -> Iterator[str]:
    """What the recommended interval does not allow for."""
    yield from (f.text for f in _failed(result) if f.code in (Code.ARTEFACTS, Code.LINE))
    if result.data.n_transitions >= FEWEST_CHECKED and (noise := unseen_noise(result)):
        yield noise


def _failed(result: Result) -> list[Finding]:
    return [f for f in findings_of(result) if f.failed and f.effect is not Effect.NONE]


def _widths(result: Result) -> list[Finding]:
    widths = (f for f in _failed(result) if f.effect is Effect.WIDTH)
    return sorted(widths, key=lambda f: -f.severity)


def _sandwich(result: Result) -> Sandwich | None:
    return result.once("verdict's sandwich", lambda: quick_sandwich(result, _WORK))


def _ratio(result: Result) -> Array | None:
    """Robust over plain errors, or None if the plain ones hold. After a failed check they are
    suspect already, so a ratio need not be significant by itself."""
    if (sandwich := _sandwich(result)) is None:
        return None
    if not (sandwich.surprise > TOO_SMALL if _widths(result) else sandwich.is_wider()).any():
        return None
    return sandwich.ratio if sandwich.ratio.max() > TOO_SMALL else sandwich.surprise
