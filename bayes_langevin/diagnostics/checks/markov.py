"""The `markov` check: given the present state, do earlier steps predict the next one?"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.non_markov import (
    LAGS,
    excess_from_memory,
    memory_remedy,
)
from bayes_langevin.diagnostics.bias.size import bias_of_time_scale
from bayes_langevin.diagnostics.checks.significance import (
    HARMLESS_CORRELATION,
    SIGNIFICANT,
    beyond,
    label,
    z_of_chi2,
)
from bayes_langevin.diagnostics.residuals import Residuals
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.findings import Code, Effect, Finding

_DEPTHS = (8, 2)  # lags to look back, if at least half of the transitions have so many before them
_FEWEST = 15


def markov_findings(result: Result, residuals: Residuals) -> Iterator[Finding]:
    """A score test, with the variance taken from the scores so that it holds for any noise."""
    r = np.nan_to_num(residuals.values)
    depth = next((lag for lag in _DEPTHS if len(residuals.paired(lag)) > max(len(r) / 2, 200)), 1)
    now = residuals.paired(depth)
    if len(now) < _FEWEST:
        message = "Too few successive transitions to check."
        yield Finding(Code.MEMORY, Effect.NONE, message, "Give longer runs.", np.nan, SIGNIFICANT)
        return
    past = [r[now - lag] for lag in range(1, min(depth, 2) + 1)]
    if depth > 2:
        past.append(sum(r[now - lag] for lag in range(3, depth + 1)) / np.sqrt(depth - 2))
    x = residuals.steps.x[now]
    basis = _smooth_basis(np.where(np.isnan(x), np.nanmean(residuals.steps.x, axis=0), x))
    both = np.hstack([r[now], *past])
    both -= basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ both, rcond=1e-12)[0]
    future, history = np.hsplit(both / both.std(axis=0), [r.shape[1]])
    for i, column in enumerate(future.T):
        scores = history * column[:, None]
        total = scores.sum(axis=0)
        z = z_of_chi2(total @ np.linalg.pinv(scores.T @ scores) @ total, len(total))
        rho = total[np.abs(total).argmax()] / len(now)
        z = beyond(z, rho, HARMLESS_CORRELATION)
        yield Finding(
            Code.MEMORY,
            Effect.BIAS,
            f"Given the present state, the next step{label(result, i)} has a correlation of "
            f"{rho:.3f} with earlier ones.",
            memory_remedy(result, residuals, i) if z > SIGNIFICANT else "",
            z,
            SIGNIFICANT,
            is_cause=True,
        ).with_bias(partial(_bias, result, residuals, i, rho))


def _bias(result: Result, residuals: Residuals, i: int, strongest: float) -> Array:
    """Lags that cancel, or that lie between variables, still count as much as the strongest."""
    excess = excess_from_memory(residuals.correlations(residuals.values[:, i], LAGS))
    return bias_of_time_scale(result.maximum, max(excess, -2 * strongest, key=abs))


def _smooth_basis(x: Array) -> Array:
    """Functions of the present state, flexible enough to stand for any drift."""
    n, degree = len(x), int(np.clip(len(x) // 50, 1, 6))
    ranks = 2 * np.argsort(np.argsort(x, axis=0), axis=0) / n - 1
    shapes = [np.polynomial.legendre.legvander(rank, degree)[:, 1:] for rank in ranks.T]
    return np.column_stack([np.ones(n), (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300), *shapes])
