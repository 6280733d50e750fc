"""The step lengths of a series."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.recording import Recording

_SAME = 1e-6  # the relative difference of two steps that is only the rounding of their stamps
_WIDEST = 1e-4  # the most by which a chain of such differences may add up within one length


def distinct_steps(data: Recording, limit: int) -> Array | None:
    """In increasing order, those within round-off counted once; None if there are more."""
    if data.dt is not None:
        return np.array([data.dt])

    def few(steps: Array) -> Array | None:
        steps = np.unique(steps)
        first = np.flatnonzero(np.diff(steps, prepend=-np.inf) > _SAME * steps)
        lowest = np.repeat(steps[first], np.diff(first, append=len(steps)))
        is_narrow = (steps <= lowest * (1 + _WIDEST)).all()
        return steps[first] if len(first) <= limit and is_narrow else None

    def of_block(block: Block) -> Array | None:
        return few(block.transitions().tau)

    return data.reduce(
        of_block, lambda a, b: None if a is None or b is None else few(np.append(a, b))
    )


def usual_step(data: Recording) -> float:
    """The length that nine steps in ten do not exceed."""
    return data.once("usual step", lambda: float(np.quantile(data.transitions(100_000).tau, 0.9)))


def nearest_step(tau: Array, lengths: Array) -> np.ndarray:
    """The index of each step among the sorted lengths."""
    return np.searchsorted((lengths[1:] + lengths[:-1]) / 2, tau)
