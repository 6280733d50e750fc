"""What a fit found out about its own estimate, as the JSON attribute `findings` of a saved fit."""

import json
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np

from bayes_langevin.diagnostics.result import SANDWICH, VERDICT, Result, Verdict
from bayes_langevin.diagnostics.sandwich import Sandwich, sandwich_of
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError
from bayes_langevin.predictions.origin import ENDING, as_table, ending_of, keep_ending, last_points

_LAST_POINTS = 5000  # that a forecast can go on from
_FIELDS = ("step_misfit", "thinning_excess", "wrong_peak", "choice", "missed_inputs")


def findings_as_text(result: Result, with_series: bool) -> str:
    """A file without the series also needs what would be worked out from it."""
    findings = {name: getattr(result, name) for name in _FIELDS}
    if not with_series:
        findings[VERDICT] = asdict(verdict_of(result))
        with suppress(InputError):
            findings[SANDWICH] = asdict(sandwich_of(result))
        with suppress(InputError):
            findings[ENDING] = as_table(last_points(ending_of(result.data), _LAST_POINTS))
    return json.dumps(findings, default=np.ndarray.tolist)


def with_findings(result: Result, text: str) -> Result:
    findings = json.loads(text)
    result = replace(result, **{name: findings[name] for name in _FIELDS if name in findings})
    if VERDICT in findings:
        result.once(VERDICT, lambda: Verdict(**findings[VERDICT]))
    if SANDWICH in findings:
        parts = {
            k: np.array(v) if isinstance(v, list) else v for k, v in findings[SANDWICH].items()
        }
        result.once(SANDWICH, lambda: Sandwich(**parts))  # type: ignore[arg-type]
    if ENDING in findings:
        keep_ending(result.data, findings[ENDING])
    return result
