"""When a test of the residuals fails.

Most values are in standard errors, and count only what exceeds a tolerance that is harmless in
practice: otherwise any long series would fail on a trifle.
"""

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.result import Result

SIGNIFICANT = 3.0

HARMLESS_CORRELATION = 0.005
"""It changes a diffusion by 1%."""


def beyond(z: float, effect: float, tolerance: float) -> float:
    """The part of a z-score that the effect owes to exceeding the tolerance."""
    return abs(z) * max(1 - tolerance / max(abs(effect), 1e-300), 0)


def z_of_chi2(statistic: float | Array, dof: float) -> float:
    """The two-sided normal score that is as unlikely."""
    p = special.chdtrc(dof, statistic)
    return float(-special.ndtri(p / 2) if p > 1e-300 else np.sqrt(statistic))


def label(result: Result, i: int) -> str:
    readings = result.equation.readings
    return f" of {readings[i]}" if len(readings) > 1 else ""
