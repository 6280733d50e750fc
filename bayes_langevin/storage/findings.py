"""What a fit found out about its own estimate, as the JSON attribute `findings` of a saved fit."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.size import possible_biases
from bayes_langevin.diagnostics.bias.step import describe_step
from bayes_langevin.diagnostics.findings import findings_of, with_first_findings
from bayes_langevin.diagnostics.result import SANDWICH, VERDICT, Result, Verdict
from bayes_langevin.diagnostics.sandwich import Sandwich, sandwich_of
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.predictions.origin import ORIGIN, as_table, keep_origin, last_points, origin_of

_LAST_POINTS = 5000  # that a forecast can go on from


def findings_as_text(result: Result, with_series: bool) -> str:
    """A file without the series also needs what would be worked out from it."""
    kept = list(result.findings)
    if not (with_series or result.data.is_absent):
        kept += possible_biases(findings_of(result), result.maximum.errors)
    findings: dict[str, object] = {
        "list": list(map(asdict, kept)),
        "choice": result.choice,
    }
    if not with_series:
        findings[VERDICT] = asdict(verdict_of(result))
        with suppress(InputError):
            findings[SANDWICH] = asdict(sandwich_of(result))
        with suppress(InputError):
            findings[ORIGIN] = as_table(last_points(origin_of(result.data), _LAST_POINTS))
    return json.dumps(findings, default=lambda array: array.tolist())


def with_findings(result: Result, text: str, step_bias: Array, warnings: Sequence[str]) -> Result:
    """For a result that has none yet. The last two are all that format 1 kept of them."""
    findings = json.loads(text)
    result = replace(result, choice=findings.get("choice"))
    if "list" in findings:
        result = replace(result, findings=tuple(map(_read_finding, findings["list"])))
    else:
        result = _before_format_3(result, findings, step_bias, warnings)
    if VERDICT in findings:
        result.once(VERDICT, lambda: Verdict(**findings[VERDICT]))
    if SANDWICH in findings:
        parts = {
            k: np.array(v) if isinstance(v, list) else v for k, v in findings[SANDWICH].items()
        }
        result.once(SANDWICH, lambda: Sandwich(**parts))  # type: ignore[arg-type]
    if ORIGIN in findings:
        keep_origin(result.data, findings[ORIGIN])
    return result


def _read_finding(table: dict[str, Any]) -> Finding:
    bias = None if table["bias"] is None else np.array(table["bias"])
    typed = {"code": Code(table["code"]), "effect": Effect(table["effect"]), "bias": bias}
    return Finding(**table | typed)


def _before_format_3(
    result: Result, kept: dict[str, Any], step_bias: Array, warnings: Sequence[str]
) -> Result:
    """Those files have the text of each warning, and a few numbers. The findings are made again
    from these, and kept quiet, so that the warnings stay as they were written."""
    texts = {
        Code.MISSED_INPUT: kept.get("missed_inputs"),
        Code.OTHER_MAXIMUM: kept.get("wrong_peak"),
    }
    void = [Finding(code, Effect.VOID, text) for code, text in texts.items() if text]
    step = describe_step(result.maximum, step_bias, kept.get("step_misfit", 0.0))
    result = with_first_findings(
        replace(result, findings=(*void, *step)), kept.get("thinning_excess")
    )
    quiet = [replace(finding, is_quiet=True) for finding in result.findings]
    notes = [Finding(Code.NOTE, Effect.NONE, text) for text in warnings]
    return replace(result, findings=(*quiet, *notes))
