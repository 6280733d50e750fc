"""A convergence check by successive refinement: a discretisation is made finer until the next
finer one no longer changes the log-likelihood near the estimate."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bayes_langevin._types import Array


class Refined[T](NamedTuple):
    """`level` is the one to use. `finer` is the next, which confirmed it, or None if none did.

    `error` is that of the last comparison, or None if there was nothing to compare.
    """

    level: T
    finer: T | None
    error: float | None


def refine[T](
    level: T,
    finer_levels: Iterable[T],
    values_at: Callable[[T], Array],
    error_of: Callable[[Array, Array], float],
    tolerance: float,
    *,
    skip_invalid: bool = False,
) -> Refined[T]:
    """The coarsest level that agrees with the next, or else the finest.

    `finer_levels` are taken one at a time, so a generator builds only those that are needed.
    `values_at` gives L at the estimate and at points around it. `error_of` compares those of a
    level with those of the next, and NaN counts as too large. With `skip_invalid`, a level whose L
    is not finite at the estimate is passed over.
    """
    values, error = None, None
    for finer in finer_levels:
        values = values_at(level) if values is None else values
        finer_values = values_at(finer)
        with np.errstate(invalid="ignore"):
            error = float(np.nan_to_num(error_of(values, finer_values), nan=np.inf, posinf=np.inf))
        if error <= tolerance:
            return Refined(level, finer, error)
        if np.isfinite(finer_values[0]) or not skip_invalid:
            level, values = finer, finer_values
    return Refined(level, None, error)
