"""The first pass over a series: counts and ranges, and the faults that make it unusable."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.circles import Circles
from bayes_langevin.errors import InputError


@dataclass(frozen=True)
class Summary:
    """Counts and ranges. The ranges have one entry for each variable.

    `lowest_origin` and `highest_origin` cover only points that begin a transition: those are
    the points where a small-step likelihood evaluates drift and diffusion.
    """

    n_points: int
    n_missing: int
    n_gaps: int
    n_transitions: int
    minimum: Array
    maximum: Array
    lowest_origin: Array
    highest_origin: Array
    shortest_step: float
    longest_step: float
    duration: float
    sum_log_step: float

    def merge(self, other: "Summary") -> "Summary":
        return Summary(
            self.n_points + other.n_points,
            self.n_missing + other.n_missing,
            self.n_gaps + other.n_gaps,
            self.n_transitions + other.n_transitions,
            np.minimum(self.minimum, other.minimum),
            np.maximum(self.maximum, other.maximum),
            np.minimum(self.lowest_origin, other.lowest_origin),
            np.maximum(self.highest_origin, other.highest_origin),
            min(self.shortest_step, other.shortest_step),
            max(self.longest_step, other.longest_step),
            self.duration + other.duration,
            self.sum_log_step + other.sum_log_step,
        )

    def within(self, circles: Circles) -> "Summary":
        """For a series that is not at hand: an angle that leaves its turn is taken to fill it."""
        start, period = np.array(circles.starts), np.array(circles.periods)
        leaves = (period > 0) & ((self.minimum < start) | (self.maximum > start + period))
        return replace(
            self,
            minimum=np.where(leaves, start, self.minimum),
            maximum=np.where(leaves, start + period, self.maximum),
            lowest_origin=np.where(leaves, start, self.lowest_origin),
            highest_origin=np.where(leaves, start + period, self.highest_origin),
        )


def _extent(
    x: Array, least: np.ufunc = np.minimum, most: np.ufunc = np.maximum
) -> tuple[Array, Array]:
    """Column by column, since NumPy is ten times as slow across a few columns at once."""
    lowest = [least.reduce(column, initial=np.inf) for column in x.T]
    return np.array(lowest), np.array([most.reduce(column, initial=-np.inf) for column in x.T])


def summarise(block: Block) -> Summary:
    """The summary of one block. The point that it shares with the one before is not counted."""
    x, shared = block.x, int(block.start > 0)
    origins = _extent(x[:-1])
    extent = np.minimum(origins[0], x[-1]), np.maximum(origins[1], x[-1])
    n, n_missing, n_gaps = len(x) - 1, 0, 0
    whole: slice | np.ndarray = slice(None)
    if not np.isfinite(extent).all():
        if np.isinf(x).any():
            row = block.start + int(np.isinf(x).any(axis=1).argmax())
            raise InputError(
                f"The series holds an infinity at index {row}. Replace it with NaN to mark a gap."
            )
        missing = block.missing()
        whole = joined = ~(missing[:-1] | missing[1:])
        n, n_missing = int(joined.sum()), int(missing[shared:].sum())
        n_gaps = int((missing[1:] & ~missing[:-1]).sum() + (missing[0] and not shared))
        origins = _extent(x[:-1].compress(joined, axis=0), np.fmin, np.fmax)
        extent = _extent(x.compress(~missing, axis=0), np.fmin, np.fmax)
    if block.dt is not None:
        steps = block.dt, block.dt, n * block.dt, n * float(np.log(block.dt))
    else:
        tau = block.steps()[whole]
        shortest = tau.min(initial=np.inf)
        steps = (
            shortest,
            tau.max(initial=0),
            tau.sum(),
            np.log(tau if shortest else tau[tau > 0]).sum(),
        )
    return Summary(len(x) - shared, n_missing, n_gaps, n, *extent, *origins, *steps)


def require_usable(summary: Summary, names: tuple[str, ...]) -> None:
    if summary.n_missing == summary.n_points:
        raise InputError("The series is empty: every value is missing. Check the column.")
    if summary.n_transitions < 2:
        raise InputError(
            f"Too few points: the series has {summary.n_transitions} transition(s) between "
            "neighbouring values, and at least 2 are needed. Give a longer series."
        )
    if not summary.duration:
        raise InputError("All the readings have the same time. Check the times, or give dt.")
    for name, low, high in zip(names, summary.minimum, summary.maximum, strict=True):
        if low > high:
            raise InputError(
                f"Every value of {name} is missing. Check the column, or leave it out."
            )
        if low == high:
            raise InputError(
                f"The series is constant ({name} = {low:g} throughout), so it has no drift or "
                "diffusion to estimate. Check that this is the right column."
            )
