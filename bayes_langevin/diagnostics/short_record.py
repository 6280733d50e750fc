"""Intervals for a series that spans few relaxation times, by Hansen's grid bootstrap.

The estimate of a rate is then too high, and its likelihood ratio is not χ²: a free walk seems to
have a restoring force (Dickey and Fuller, 1979). So each end of an interval is the value for which
the observed signed root of the likelihood ratio is a quantile among series simulated at that value
(B. E. Hansen, Review of Economics and Statistics 81, 594, 1999).

What is simulated is the slow modes of the linearised model. In units of its noise a mode u obeys

    du = (force(t) + slope·u) dt + dW,

and both coefficients are linear in the parameters. The fit to a simulated series is thus a linear
regression, and thousands take a few milliseconds. What the real fit knows beyond these modes enters
as an independent normal part of the score.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive, rows_of_inputs
from bayes_langevin.data.trajectories import breaks
from bayes_langevin.diagnostics.relaxation import Relaxation, drift_and_changes, relaxation_of
from bayes_langevin.diagnostics.result import Result

SHIFT = 0.37
"""The mean of the rate's signed root, from which a record is short. A 95% interval then lies above
the truth twice as often as it should. With a fitted level that is at about 30 relaxation times."""

_FREE_SHIFT = 0.6
"""The same for a free walk. It is 1.5 with a fitted level. With a known one it is 0.4, and Wilks'
interval then holds 94% or more at any rate."""

_CENTRED = 2e-4  # of the range: a mean so near to 0 was subtracted
_LONG = 70  # estimated relaxation times, at which no plausible rate has such a shift
_MANY_RUNS = 16  # the shift falls as the root of their number, from 1.5 for one free walk
_PLAUSIBLE = 2.0  # standard errors below the estimated rate
_STEPS = 96  # of a simulated series, each less than a relaxation time
_SERIES = 4000  # which give the share beyond a 2.5% quantile to ± 0.25%
_MOST_MODES = 3
_NEGLIGIBLE = 0.02  # of the information in some direction
_MOST_GROWTH = 10.0  # e-foldings of an unstable mode, beyond which its statistics are normal anyway
_NEAREST = 0.1  # standard errors from the estimate to an end of its interval
_FADING = 0.3  # of the shift, over which the nearer end goes over to Wilks'


@dataclass(frozen=True)
class _Mode:
    """`force` (steps, 1 + k) and `slope` (1 + k,) are the fitted values, and then their changes
    along k directions of the parameters. `start` (steps,) is the state wherever a run begins, and
    NaN elsewhere. Time is in units of the whole duration, so -slope is the relaxation times."""

    force: Array
    slope: Array
    start: Array


@dataclass(frozen=True)
class ShortRecord:
    """`axes` (m, k) are the directions that the `modes` inform, among the columns of the root of
    the covariance. `rest` (k,) is the information that the fit has there besides."""

    modes: list[_Mode]
    axes: Array
    rest: Array
    n_transitions: int

    @property
    def relaxation_times(self) -> float:
        return float(-self.modes[0].slope[0])

    def signed_roots(self, direction: Array, distance: float) -> Array:
        """Of the likelihood ratio for the parameter of this unit `direction` (m,), in series whose
        truth lies so many standard errors from the estimate along its profile."""
        inside, k = direction @ self.axes, len(self.rest)
        truth, steps = np.append(1, distance * inside), len(self.modes[0].start)
        normals, h = _normals(len(self.modes) * steps + k + 1), 1 / steps
        score = normals[-k - 1 : -1].T * np.sqrt(self.rest)
        information = np.diag(self.rest + 1e-9) + np.zeros((_SERIES, k, k))
        for mode, noise in zip(
            self.modes, np.split(normals[: -k - 1], len(self.modes)), strict=True
        ):
            rate = min(mode.slope @ truth, _MOST_GROWTH) * h
            kicks = np.sqrt(h) * noise + (h * mode.force @ truth)[:, None]
            u = np.empty(noise.shape)
            for row, start in enumerate(mode.start):
                u[row] = u[row - 1] * np.exp(rate) + kicks[row - 1] if np.isnan(start) else start
            force, slope = mode.force[:, 1:], mode.slope[1:]
            score += np.sqrt(h) * (
                noise.T @ force + np.einsum("tb,tb->b", u, noise)[:, None] * slope
            )
            mixed = (u.T @ force)[:, :, None] * slope
            square = np.einsum("tb,tb->b", u, u)[:, None, None] * np.outer(slope, slope)
            information += h * (force.T @ force + mixed + mixed.mT + square)
        weights = np.linalg.solve(information, np.broadcast_to(inside[:, None], (_SERIES, k, 1)))
        outside = max(1 - inside @ inside, 0)
        error = np.einsum("bk,bk->b", weights[..., 0], score) + np.sqrt(outside) * normals[-1]
        return error / np.sqrt(weights[..., 0] @ inside + outside)

    def shift(self, reach: float = _PLAUSIBLE) -> float:
        """The mean of the signed root of the slowest rate, if its truth is as near to 0 as `reach`
        standard errors allow."""
        slope = self.modes[0].slope
        error = np.linalg.norm(slope[1:])
        distance = np.clip(slope[0] / error, -reach, reach)
        return float(self.signed_roots(self.axes @ -slope[1:] / error, distance).mean())

    def critical_values(self, directions: Array, level: float) -> Array:
        """The signed roots (m, 2) at the lower and at the upper end of each interval, as sizes.
        They are NaN for a parameter that the modes do not bear on."""
        from scipy.optimize import brentq  # which a verdict need not load

        z, values = special.ndtri((1 + level) / 2), np.full((len(directions), 2), np.nan)

        def excess(distance: float, direction: Array, side: int) -> float:
            roots = -side * self.signed_roots(direction, side * distance)
            return max(_quantile(roots, z), 2 * _NEAREST) - distance

        for i in np.flatnonzero(((directions @ self.axes) ** 2).sum(axis=1) > 5 * _NEGLIGIBLE):
            for end, side in enumerate((-1, 1)):
                values[i, end] = brentq(excess, _NEAREST, 2 * z + 4, (directions[i], side), 0.02)
        # Just above the threshold the far end is Wilks', and errs. So the near end narrows by
        # degrees, or series on both sides of the threshold would miss the truth too often.
        share = min((self.shift() - SHIFT) / _FADING, 1)
        values = np.where(values < z, z + share * (values - z), values)
        return values * np.sqrt(
            1 + (len(self.rest) + 1.5) / self.n_transitions
        )  # Bartlett's factor


def _quantile(values: Array, z: float) -> float:
    """As far out as the normal score z. Beyond what the series resolve, the tail is continued."""
    resolved = min(z, 2.6)
    return float(np.quantile(values, special.ndtr(resolved)) + (z - resolved) * values.std())


@lru_cache(maxsize=2)
def _normals(rows: int) -> Array:
    """The same for every value of the parameters, so that the quantiles are smooth in them."""
    return np.random.default_rng(0).standard_normal((rows, _SERIES))


def short_record_of(result: Result) -> ShortRecord | None:
    """None if Wilks' level holds."""
    return result.once("short record", lambda: _short_record(result))


def _short_record(result: Result) -> ShortRecord | None:
    data = result.data
    if data.is_absent or data.n_trajectories > _MANY_RUNS:
        return None
    linear = relaxation_of(result)
    angles = np.array(result.equation.periods or [0] * result.equation.dimension) > 0
    if angles.all():  # an angle is bounded, so it cannot run off like a free walk
        return None
    rates, weights = np.linalg.eig(linear.slope[..., 0][np.ix_(~angles, ~angles)].T)
    # The rate of a mode that turns has a nearly normal estimate, however little it is damped.
    slow = (np.abs(rates.imag) * data.summary.duration < 1) & (rates.imag >= 0)
    slow &= -rates.real * data.summary.duration < _LONG
    found = []
    for j in np.flatnonzero(slow)[np.argsort(-rates.real[slow])]:
        for weight in (weights[:, j].real, weights[:, j].imag)[: 1 + bool(rates[j].imag)]:
            found.append(_mode(result, linear, np.eye(len(angles))[:, ~angles] @ weight))
    if not (modes := [mode for mode in found if mode is not None][:_MOST_MODES]):
        return None
    shares, axes = np.linalg.eigh(sum(information for _, information in modes))
    axes, shares = axes[:, shares > _NEGLIGIBLE], shares[shares > _NEGLIGIBLE]
    onto = np.block([[1, np.zeros(len(shares))], [np.zeros((len(axes), 1)), axes]])
    reduced = [_Mode(mode.force @ onto, mode.slope @ onto, mode.start) for mode, _ in modes]
    if _is_centred(result):  # to subtract the mean is to fit a level
        axes, shares = np.pad(axes, ((0, 0), (0, 1))), np.append(shares, 1)
        reduced = [
            _Mode(np.column_stack([m.force, np.ones(len(m.force))]), np.append(m.slope, 0), m.start)
            for m in reduced
        ]
    record = ShortRecord(reduced, axes, np.maximum(1 - shares, 0), data.n_transitions)
    return record if record.shift() > SHIFT and record.shift(np.inf) > _FREE_SHIFT else None


def _is_centred(result: Result) -> bool:
    data = result.data
    if data.n_variables > 1 or not result.equation.is_seen_directly:
        return False
    total = data.reduce(lambda block: np.nansum(block.x[int(block.start > 0) :]))
    mean = total / (len(data) - data.summary.n_missing)
    return bool(abs(mean) < _CENTRED * (data.summary.maximum - data.summary.minimum)[0])


def _mode(result: Result, linear: Relaxation, weights: Array) -> tuple[_Mode, Array] | None:
    """The mode weights·x, and the information (m, m) that it holds in the data. None if it has no
    noise, or if its rate is not fitted."""
    data, root_time = result.data, np.sqrt(result.data.summary.duration)
    variance = 2 * weights @ linear.diffusion @ weights
    if not (variance > 0).all():
        return None
    noise = np.sqrt(variance)
    drift = weights @ linear.drift / noise[:, None] * root_time
    u = (linear.states - linear.states.mean(axis=0)) @ weights / noise.mean() / root_time
    slope = u @ drift / (u @ u or 1.0)
    if slope[1:] @ slope[1:] * np.mean(u * u) < 5 * _NEGLIGIBLE:
        return None
    steps = min(_STEPS, data.n_transitions, len(u))
    kept = np.arange(steps) * len(u) // steps
    force = np.tile(drift.mean(axis=0), (steps, 1))
    if result.equation.is_driven:
        rows, part = np.append(linear.rows[kept], linear.rows[len(u) // 2]), linear.part
        drive = Drive(part.t[rows], rows_of_inputs(part.in_memory().inputs, rows))
        centre = np.tile(linear.states.mean(axis=0), (len(rows), 1))
        driven = weights @ drift_and_changes(result, centre, drive)[0] / noise.mean() * root_time
        force += driven[:-1] - driven[-1]
    run = np.arange(steps) * data.n_trajectories // steps
    if len(linear.part) == len(data):
        run = np.searchsorted(breaks(data), linear.rows[kept])
    start = np.where(np.diff(run, prepend=-1) > 0, u[kept], np.nan)
    # The points are few, so the state's own variance takes the place of theirs.
    sampled = (u[kept] - u[kept].mean()) * u.std() / (u[kept].std() or 1.0)
    design = force[:, 1:] + np.outer(sampled, slope[1:])
    return _Mode(force, slope, start), design.T @ design / steps
