"""Estimates and intervals in each bin, in closed form (section V and appendix A)."""

import numpy as np
from scipy import special

from bayes_langevin._types import Array


def diffusion_ratios(n: Array, offset: Array | float) -> Array:
    """y = estimate/D2 at the lower and the upper end, shape (2, bins).

    The slice is L - L̂ = -(n/2)(y - 1 - log y). Newton's method solves it for log y.
    """
    fall = -2 * offset / n
    root = np.sqrt(2 * fall)
    w = np.array([np.log1p(fall + root), -root - fall / 3])
    for _ in range(6):  # from these asymptotic values, that reaches round-off
        w -= (np.expm1(w) - w - fall) / np.expm1(w)
    return np.exp(w)


def diffusion_miss(n: Array, ratios: Array) -> Array:
    """1 - ν. Under the slice, n·y follows χ² with n - 2 degrees of freedom."""
    return special.chdtrc(n - 2, n * ratios[0]) + special.chdtr(n - 2, n * ratios[1])


def calibrated_offset(n: Array, level: float) -> Array:
    """The R of each bin at which ν is the level, by Newton's method on log(1 - ν)."""
    offset = np.full(len(n), -special.gammaincinv(0.5, level))
    for _ in range(30):
        y = diffusion_ratios(n, offset)
        miss, half = diffusion_miss(n, y), n / 2 - 1
        density = np.exp(half * np.log(n * y / 2) - n * y / 2 - special.gammaln(half))  # of log y
        slope = (2 * density / (n * np.abs(y - 1))).sum(axis=0) / miss
        step = np.log(miss / (1 - level)) / slope
        offset = np.minimum(offset - step, offset / 10)
        if not (np.abs(step) > 1e-9 * -offset).any():
            break
    return offset


def bin_columns(
    n: Array, time: Array, shift: Array, square: Array, method: str, calibrate: bool, level: float
) -> dict[str, Array]:
    """The columns for one variable, from Σ1, Στ, ΣΔx and ΣΔx²/τ. Too few points give NaN."""
    with np.errstate(all="ignore"):
        drift, raw = shift / time, square / (2 * n)
        spread = raw - shift * drift / (2 * n)
        spread = np.where((n >= 2) & (spread > 1e-13 * raw), spread, np.nan)
        error = np.sqrt(2 * spread / time)
    enough = np.where((n >= (3 if method == "mle" else 2)) & np.isfinite(spread), n, np.nan)
    if method == "mle":
        half = error * special.ndtri((1 + level) / 2)
        offset = 0 * enough - special.gammaincinv(0.5, level)
        offset = calibrated_offset(enough, level) if calibrate else offset
        ratios = diffusion_ratios(enough, offset)
        diffusion, ends, nu = spread, spread / ratios, 1 - diffusion_miss(enough, ratios)
        extra = {"diffusion_offset": offset}
    else:
        half = error * special.stdtrit(enough - 1, (1 + level) / 2)
        tails = np.array([[1 - level], [1 + level]]) / 2
        ends = raw - spread + n * spread / special.chdtri(enough - 1, tails)
        ends[:, n < 3] = np.nan
        diffusion, nu, extra = np.where(raw > 0, raw, np.nan), 0 * ends[0] + level, {}
    return {
        "drift": drift,
        "drift_lower": drift - half,
        "drift_upper": drift + half,
        "diffusion": diffusion,
        "diffusion_lower": ends[0],
        "diffusion_upper": ends[1],
        "diffusion_nu": nu,
        **extra,
    }
