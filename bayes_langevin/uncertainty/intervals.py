"""Likelihood-ratio intervals: the paper's, the profile, and the robust profile."""

import numpy as np
import pandas as pd
from scipy.special import erf

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.first_look import warn_if_void
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.robust import widening_of
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError, check_level, unknown, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.likelihoods.objective import Objective, verified
from bayes_langevin.uncertainty.profiles import End, widened_ends
from bayes_langevin.uncertainty.slices import DEPTH, Slice, wilks_offset

KINDS = ("bpci", "calibrated", "profile", "robust", "recommended")
COLUMNS = ["lower", "upper", "offset", "nu", "lower_at_bound", "upper_at_bound"]
_DEEPEST = 1e6

type Row = tuple[float | bool, ...]
"""The `COLUMNS` of one parameter."""


def intervals(
    fit: Fit, kind: str = "bpci", level: float | None = None, *, offset: float | None = None
) -> pd.DataFrame:
    """Intervals within which the log-likelihood stays above its maximum plus an offset R.

    Parameters
    ----------
    fit : Fit
    kind : {"bpci", "calibrated", "profile", "robust", "recommended"}
        "bpci" holds the other parameters at the estimate, with R from Wilks' theorem.
        "calibrated" does the same with R iterated until ν is the level. Both are too narrow when
        parameters are correlated. "profile" maximises the others again. "robust" is the profile
        with R scaled to `Fit.robust_errors`, and also holds for heavy tails and bursts of noise.
        Over few relaxation times, or with a small bias of the step, each end gets an R of its own.
        "recommended" is the one to quote: the profile where that holds, else the robust one, and
        none, with a warning that names the next step, where the estimate is biased.
    level : float, optional
        Between 0 and 1; 0.95 by default.
    offset : float, optional
        A negative R in place of `level`, for "bpci" and "profile".

    Returns
    -------
    pandas.DataFrame
        By parameter: `estimate`, `lower`, `upper`, `offset`, `nu`, and `lower_at_bound` and
        `upper_at_bound` for an end that a bound or D2 > 0 cut short. `nu` is the paper's ν(R),
        or for the last three kinds the level. "recommended" adds `kind`: "profile", "robust", or
        "none" with NaN for the ends. Of two offsets, `offset` is the lower.

    Warns
    -----
    LangevinWarning
        If no interval of the fit holds.
    """
    result = result_of(fit)
    if kind not in KINDS:
        raise unknown("kind of interval", kind, KINDS)
    if offset is None:
        table = interval_table(result, kind, check_level(0.95 if level is None else level))
    else:
        table = _offset_table(result, kind, level, offset)
    if kind != "recommended":  # which says so itself
        warn_if_void(result, "These intervals")
    return table


def _offset_table(result: Result, kind: str, level: float | None, offset: float) -> pd.DataFrame:
    if level is not None or kind not in ("bpci", "profile"):
        raise InputError(
            'Give either level or offset. Kinds other than "bpci" and "profile" find the offset '
            "for a level."
        )
    offset = check_offset(offset)
    if kind == "bpci":
        return _table(result, _slice_rows(result, offset, None))
    plain = np.ones((len(result.model.parameters), 2))
    return _table(result, _profile_rows(result, offset, plain, erf(np.sqrt(-offset))))


def interval_table(result: Result, kind: str, level: float) -> pd.DataFrame:
    offset, m = wilks_offset(level), len(result.model.parameters)
    if kind == "recommended":
        verdict = verdict_of(result)
        if verdict.kind is not None:
            return interval_table(result, verdict.kind, level).assign(kind=verdict.kind)
        warn(f"No interval is recommended. {verdict.reason}")
        return _table(result, [(np.nan,) * 4 + (False, False)] * m).assign(kind="none")
    if kind in ("bpci", "calibrated"):
        return _table(result, _slice_rows(result, offset, level if kind == "calibrated" else None))
    widening = widening_of(result, level) if kind == "robust" else np.ones((m, 2))
    return _table(result, _profile_rows(result, offset, widening, level))


def _table(result: Result, rows: list[Row]) -> pd.DataFrame:
    columns = dict(zip(COLUMNS, map(np.array, zip(*rows, strict=True)), strict=True))
    return pd.DataFrame({"estimate": result.maximum.theta, **columns}, result.index)


def check_offset(offset: float) -> float:
    if not isinstance(offset, int | float | np.number) or not -_DEEPEST <= offset < 0:
        raise InputError(
            f"offset must be negative and at least {-_DEEPEST:g}, got {offset!r}. "
            "Wilks' offset for 95% is -1.92."
        )
    return float(offset)


def slice_of(
    result: Result, i: int, objective: Objective | None = None, offset: float = 0.0
) -> Slice:
    """The slice along parameter i, deep enough for the offset. It is made once for a fit."""
    objective = objective or result.objective
    depth = DEPTH if offset > 8 - DEPTH else DEPTH - offset
    key = "slice", objective, i, depth
    return result.once(key, lambda: Slice.through(result.maximum, objective, i, depth))


def _slice_rows(result: Result, offset: float, level: float | None) -> list[Row]:
    theta = result.maximum.theta

    def compute(objective: Objective) -> tuple[list[Row], Array]:
        rows, points = [], np.tile(theta, (len(theta), 2, 1))
        for i in range(len(theta)):
            cut = slice_of(result, i, objective, offset)
            used = offset if level is None else cut.offset_for(level)
            points[i, :, i], at_bound = cut.ends(used)
            rows.append((*points[i, :, i], used, cut.nu(used), *at_bound))
        return rows, points.reshape(-1, len(theta))

    key = "slices", offset, level
    return result.once(key, lambda: verified(result.objective, theta, compute))


def _profile_rows(result: Result, offset: float, widening: Array, level: float) -> list[Row]:
    maximum, names = result.maximum, result.model.parameters

    def compute(objective: Objective) -> tuple[list[list[End]], Array]:
        pairs = []
        for i, sides in enumerate(widening):
            by_width = {w: widened_ends(maximum, objective, i, offset, w) for w in set(sides)}
            pairs.append([by_width[w][side] for side, w in enumerate(sides)])
        return pairs, np.array([end.theta for pair in pairs for end in pair])

    pairs = result.once(
        ("profiles", offset, *widening.flat),
        lambda: verified(result.objective, maximum.theta, compute),
    )
    given_lower, given_upper = result.model.box()
    rows = []
    for i, pair in enumerate(pairs):
        if not all(end.verified for end in pair):
            warn(
                f"The profile of {names[i]} could not be verified: along it the likelihood has "
                "no clear maximum, or a higher one than the estimate. The interval may be too "
                "narrow. Simplify the model, or give bounds."
            )
        ends, cut = [], []
        for end, bound in zip(pair, (maximum.lower[i], maximum.upper[i]), strict=True):
            round_off = 1e-9 * maximum.errors[i] + 1e-12 * abs(bound)
            on_own = end.at_bound and abs(end.theta[i] - bound) < round_off
            ends.append(bound if on_own else end.theta[i])
            # Another parameter that ran into one of the wide bounds cuts this end short too.
            chosen = np.isclose(end.theta, [given_lower, given_upper, 0 * end.theta], 1e-9, 0)
            others = end.held & ~chosen.any(axis=0) & (np.arange(len(names)) != i)
            cut.append(bool(end.at_bound or others.any()))
        rows.append((*ends, offset * widening[i].max() ** 2, level, *cut))
    return rows
