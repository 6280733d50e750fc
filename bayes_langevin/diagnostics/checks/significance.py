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


# SciPy has these two tests, but `scipy.stats` takes longer to load than all the checks to run.
def z_of_skewness(skewness: float, n: int) -> float:
    """Of n normal values (D'Agostino, Biometrika 57, 679, 1970), and 0 for fewer than 8."""
    if n < 8:
        return 0.0
    y = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    kurtosis = (
        3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    )
    square = np.sqrt(2 * (kurtosis - 1)) - 1
    return float(np.arcsinh(y * np.sqrt((square - 1) / 2)) / np.sqrt(np.log(square) / 2))


def z_of_kurtosis(excess: float, n: int) -> float:
    """The same for the kurtosis (Anscombe and Glynn, Biometrika 70, 227, 1983)."""
    if n < 8:
        return 0.0
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    y = (excess + 6 / (n + 1)) / np.sqrt(variance)
    skewness = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    dof = 6 + 8 / skewness * (2 / skewness + np.sqrt(1 + 4 / skewness**2))
    root = np.cbrt((1 - 2 / dof) / (1 + y * np.sqrt(2 / (dof - 4))))
    return float(np.nan_to_num((1 - 2 / (9 * dof) - root) / np.sqrt(2 / (9 * dof))))


def label(result: Result, i: int) -> str:
    readings = result.equation.readings
    return f" of {readings[i]}" if len(readings) > 1 else ""
