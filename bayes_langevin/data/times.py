"""Time stamps to numbers, and whether their step is even."""

from typing import Any

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError


def resolve_times(stamps: Any, time_unit: str | None) -> tuple[Array, float | None]:
    """Increasing stamps as float64, and their step if it is even."""
    t = np.array(stamps, dtype=float)
    steps = np.diff(t)
    if not (steps > 0).all():
        raise InputError("Times must increase.")
    dt = float((t[-1] - t[0]) / (len(t) - 1))
    return t, dt if np.allclose(steps, dt, rtol=1e-9, atol=0) else None
