"""Spikes, straight-line fills and stuck values, and how far they move the estimates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.artefacts import Artefacts, Kind, find_artefacts, mask_of, with_gaps
from bayes_langevin.diagnostics.bias.size import NEGLIGIBLE, describe_bias, size_of
from bayes_langevin.diagnostics.checks.significance import SIGNIFICANT
from bayes_langevin.diagnostics.checks.terms import moment
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError
from bayes_langevin.findings import Code, Effect, Finding

_REMEDY = "Make them gaps with data.mask_artefacts() (--mask-artefacts), which lists them."


def artefact_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    part = residuals.part
    found = [_unexplained(one, residuals) for one in find_artefacts(part)]
    if not (found := [one for one in found if len(one.rows)]):
        return
    holder = "The series" if len(part) == len(result.data) else "A sample of the series"
    first = moment(part.t[min(one.rows[0] for one in found)], residuals.steps.t)
    listed = " and ".join(one.describe(part) for one in found)
    message, bias = f"{holder} has {listed}, from t = {first}.", _bias(result, residuals, found)
    if bias is None:
        yield Finding(Code.ARTEFACTS, Effect.VOID, message, "Give the values as measured.")
        return
    message += f" That makes {describe_bias(result.maximum, bias)}."
    size = size_of(result.maximum, bias)
    yield Finding(Code.ARTEFACTS, Effect.BIAS, message, _REMEDY, size, NEGLIGIBLE, bias, True)


def _unexplained(found: Artefacts, residuals: Residuals) -> Artefacts:
    """Without the spikes that the model expects, such as readings with a large stated error."""
    if found.kind is not Kind.SPIKE:
        return found
    is_wild = np.abs(np.nan_to_num(residuals.values)).max(axis=1) > SIGNIFICANT
    return replace(found, rows=np.intersect1d(found.rows, residuals.row[is_wild] + 1))


def _bias(result: Result, residuals: Residuals, found: list[Artefacts]) -> Array | None:
    """One Newton step to the fit without them. None if nothing is left to fit."""
    maximum = result.maximum
    try:
        clean = with_gaps(residuals.part, mask_of(residuals.part, found))
        parts = [result.objective.for_part(part, maximum.theta) for part in (residuals.part, clean)]
    except InputError:
        return None
    with np.errstate(all="ignore"):
        (_, before), (value, after) = (part.evaluator()(maximum.theta) for part in parts)
    change = before / residuals.part.n_transitions - after / clean.n_transitions
    return maximum.newton_step(value, np.nan_to_num(change) * result.data.n_transitions)
