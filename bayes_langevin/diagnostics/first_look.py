"""What `fit` and its users say of the verdict, so as not to be silent where no interval holds.

The verdict on a long series takes many times as long as its fit. So such a series gets a first
look of bounded cost, and the verdict only if that shows something.
"""

from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Pass, Recording
from bayes_langevin.data.selection import part_pass, pieces, pieces_pass
from bayes_langevin.diagnostics.checks.level import level_seems_to_move
from bayes_langevin.diagnostics.checks.noise import noise_findings
from bayes_langevin.diagnostics.checks.significance import z_of_chi2
from bayes_langevin.diagnostics.checks.trajectories import trajectory_findings
from bayes_langevin.diagnostics.findings import CLEAR, FIRST_LOOK, findings_of
from bayes_langevin.diagnostics.relaxation import STATE_SAMPLE, relaxation_of
from bayes_langevin.diagnostics.residuals import MOST, Residuals, residuals_of
from bayes_langevin.diagnostics.result import VERDICT, Result, Verdict
from bayes_langevin.diagnostics.sandwich import FEWEST
from bayes_langevin.diagnostics.verdict import AVERAGE, refusal_of, verdict_of, worst_fault
from bayes_langevin.errors import warn
from bayes_langevin.findings import Code, Effect, Finding

_SHORT = 50_000  # points that are judged in full, in a tenth of a second
_TRACKED = 200_000  # points in which levels are compared, since each trajectory tells little
_SMALL = 10**6  # and as many points × parameters × variables, for a large model
_SUSPECT = 3.5  # a z-score; a false alarm only costs time
_MEANS = (8, 64)  # stretches, of the whole series and of each of these, whose means are compared
_RELAXED = 4  # relaxation times in a short stretch, from which their means are independent
_PIECES = 4  # of a long series, in which weak faults are sought
_BAND = 64  # frequencies, over which a spectrum is taken as flat
_HARMLESS = 0.002  # a correlation, as in the check for noise
_CORRELATED = 2.5  # a z-score beyond that, just short of the one that fails the check
_PROBES = 32  # points in each of the shorter stretches
_ALL_PROBES = _MEANS[0] * _MEANS[1] * _PROBES


def with_verdict_warning(result: Result) -> Result:
    """With a warning if nothing can be quoted, or if a parameter clearly changes."""
    loud = {f.effect for f in result.findings if f.failed and not f.is_quiet}
    if loud & {Effect.VOID, Effect.BIAS}:  # which warn already
        return result
    if _is_spared(result):
        return result
    kept = result.findings
    if refusal := refusal_of(result):
        message = f"Quote no interval. {refusal.reason}"
        kept = tuple(replace(f, is_quiet=True) if f.code is Code.ERRORS else f for f in kept)
    else:
        changes = [f for f in findings_of(result) if f.code is Code.CHANGE and f.failed]
        if not changes or changes[0].value < CLEAR or Effect.WIDTH in loud:
            return result
        message = f"{changes[0].message} {AVERAGE} {changes[0].remedy}"
    return replace(result, findings=(*kept, Finding(Code.VERDICT, Effect.NONE, message)))


def warn_if_void(result: Result, what: str) -> None:
    """For whatever is made from a fit of which no interval holds."""
    if result.has(VERDICT) or result.data.is_absent or not _is_long(result):
        verdict: Verdict | None = verdict_of(result)
    elif _has_small_errors(result) or result.finding(Code.VERDICT):
        verdict = refusal_of(result)
    else:
        verdict = worst_fault(result.findings, result.maximum.errors)
        verdict = verdict or (None if _is_spared(result) else refusal_of(result))
    if verdict is not None and verdict.kind is None:
        warn(f"{what} may not hold, since no interval of this fit does. {verdict.reason}")


def first_look_passes(data: Recording) -> list[Pass[object]]:
    """The parts of a long series that it looks at, beside the sample of residuals."""
    long_pieces = pieces_pass(data, _PIECES, _piece_length(data))
    return [long_pieces, pieces_pass(data, _ALL_PROBES, 1), part_pass(data, STATE_SAMPLE)]


def _piece_length(data: Recording) -> int:
    return min(len(data), MOST) // _PIECES


def _is_long(result: Result) -> bool:
    size = len(result.data) * len(result.model.parameters) * result.data.n_variables
    return len(result.data) > _SHORT or size > _SMALL


def _has_small_errors(result: Result) -> bool:
    return any(f.effect is Effect.WIDTH and f.failed and not f.is_quiet for f in result.findings)


def _is_spared(result: Result) -> bool:
    """Whether the checks wait until they are asked for."""
    if not _is_long(result) or _has_small_errors(result):
        return False
    return not result.once("is suspect", lambda: _is_suspect(result))


def _is_suspect(result: Result) -> bool:
    """From the sample that the fit took for its first sandwich."""
    data = result.data
    residuals = residuals_of(result, FIRST_LOOK // len(result.model.parameters) // data.n_variables)
    found = list(noise_findings(result, residuals))
    if data.n_trajectories > 1:
        found += trajectory_findings(result, residuals_of(result, _TRACKED // data.n_variables))
    return (
        any(f.failed and f.effect is Effect.BIAS for f in found)
        or any(_has_pattern(residuals, i) for i in range(data.n_variables))
        or any(_has_weak_fault(result, residuals, i) for i in range(data.n_variables))
        or _level_moves(result)
    )


def _has_pattern(residuals: Residuals, i: int) -> bool:
    """Memory, a spectral line, a curve that the drift lacks, or steps of one slope."""
    r, dx = np.nan_to_num(residuals.values[:, i]), residuals.steps.dx[:, i]
    r, x = (r - r.mean()) / (r.std() or 1.0), residuals.steps.x[:, i]
    x = np.nan_to_num((x - np.nanmean(x)) / (np.nanstd(x) or 1.0))
    terms = np.array([np.roll(r, 1), np.roll(r, 2), x * x - 1, x * (x * x - 3)]) * r
    z = terms.sum(axis=1) / np.sqrt(np.einsum("kn,kn->k", terms, terms) + 1e-300)
    power = np.abs(np.fft.rfft(r, 1 << len(r).bit_length())) ** 2 / len(r)
    straight, by_chance = (
        np.count_nonzero(np.abs(dx[lag:] - dx[:-lag]) < 1e-4 * np.abs(dx[lag:])) for lag in (1, 2)
    )
    return bool(
        np.abs(z).max() > _SUSPECT
        or power.max() > np.log(len(r)) + _SUSPECT**2 / 2 + 1
        or straight - by_chance > _SUSPECT * np.sqrt(straight + by_chance)
    )


def _has_weak_fault(result: Result, residuals: Residuals, i: int) -> bool:
    """Noise, memory, a hum or a stuck sensor that the sample misses, and that still biases a long
    series.

    The best linear function of a step's two ends stands in for its residual. That is cheap on as
    many points as the checks use. Its correlations are those of the residuals, but for a
    difference that the sample shows (a control variate).
    """
    data, steps, equation = result.data, residuals.steps, result.equation
    there = np.isfinite(residuals.values[:, i] + steps.dx[:, i])
    if there.sum() < FEWEST:
        return False
    r, x, dx = residuals.values[there, i], steps.x[there, i], steps.dx[there, i]
    design, spread = np.array([x - x.mean(), dx - dx.mean()]), np.array([x.std(), dx.std()])
    if not spread.all():
        return True
    design /= spread[:, None]
    slopes = np.linalg.lstsq(design @ design.T, design @ r)[0]
    stand_in, (by_x, by_dx) = r.mean() + slopes @ design, slopes / spread
    offset = r.mean() - by_x * x.mean() - by_dx * dx.mean()
    is_white = equation.has_ideal_sensor and not equation.is_driven

    sums = np.zeros(5)
    for k, piece in enumerate(pieces(data, _PIECES, _piece_length(data))[..., i]):
        e = by_dx * piece[1:] + (by_x - by_dx) * piece[:-1] + offset
        is_step = ~np.isnan(e)
        e[~is_step] = 0.0
        if is_white and k in (0, _PIECES - 1) and _has_line(e):
            return True
        counts = map(np.count_nonzero, (is_step, piece[1:] == piece[:-1]))
        sums += [e @ e, e[1:] @ e[:-1], e[2:] @ e[:-2], *counts]
    square, *products, count, still = sums
    if not square or still / count > 2 * np.mean(dx == 0) + _HARMLESS:
        return True
    r, stand_in = (values / np.sqrt(np.mean(values**2)) for values in (r, stand_in))
    for lag, product in enumerate(products, 1):
        own, other = (values[lag:] * values[:-lag] for values in (r, stand_in))
        rho = product / square + (own - other).mean()
        error = np.sqrt(other.var() / count + (own - other).var() / len(own))
        if abs(rho) > _HARMLESS + _CORRELATED * error:
            return True
    return False


def _has_line(values: Array) -> bool:
    """Fisher's g test within each band of frequencies, but for the lowest."""
    size = 1 << len(values).bit_length() - 1
    bands = np.abs(np.fft.rfft(values[:size])[_BAND : size // 2]).reshape(-1, _BAND) ** 2
    share = (bands.max(axis=1) / (bands.sum(axis=1) + 1e-300)).max(initial=0)
    return bool(bands.size * (1 - share) ** (_BAND - 1) < np.exp(-(_SUSPECT**2) / 2))


def _level_moves(result: Result) -> bool:
    """Whether the means of long stretches of the whole series scatter more than those of short
    ones imply. A sample of residuals is too short to show that. Without a restoring force, the
    steps take the place of the values."""
    probes, (long, short) = pieces(result.data, _ALL_PROBES, 1)[:, 0], _MEANS

    def scatters(values: Array) -> bool:
        return any(_scatter(column.reshape(long, short, -1)) > _SUSPECT for column in values.T)

    if not scatters(probes):
        return False
    duration = result.data.summary.duration
    if not len(rates := relaxation_of(result).rates(duration)):
        return scatters(np.diff(probes, axis=0, prepend=probes[:1]))
    if rates.min() * duration > _RELAXED * long * short:
        return True
    with np.errstate(all="ignore"):  # the short stretches are not independent
        return any(level_seems_to_move(x) for x in probes.T if np.isfinite(x).any())


def _scatter(values: Array) -> float:
    """The z-score of an analysis of variance, for values (long stretches, short ones, points)."""
    means = np.nan_to_num(values - np.nanmean(values)).mean(axis=2)
    between = means.mean(axis=1).var() * means.size / (means.var(axis=1).mean() or 1.0)
    return z_of_chi2(between, len(means) - 1)
