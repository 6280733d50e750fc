"""The propagator of dy = (offset + slope·y) dt + noise, written into the filter's program.

It is a Taylor series for a short step, doubled again and again (scaling and squaring). The "exact"
likelihood does the same on numbers, in `likelihoods.doubling`. A program has no loops, so here the
number of doublings is fixed when it is written.
"""

from dataclasses import dataclass

from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.tracer import (
    Trace,
    Value,
    Values,
    choose,
    identity,
    is_zero,
    symmetric,
    zeros,
)
from bayes_langevin.likelihoods.kalman.closure import Normal

SHORT = 0.1
"""The rate times the step up to which the series is good to 1e-9."""

_TERMS = 7  # of the series, which gives that accuracy


@dataclass(frozen=True)
class Propagator:
    """From y, a step has the mean y + change·y + `added.mean`. Keeping the change apart from y
    keeps the digits of a slow rate."""

    change: Values
    added: Normal

    def __call__(self, state: Normal) -> Normal:
        return self.carried(state).moved(self.added, 1.0)

    def carried(self, state: Normal) -> Normal:
        gain = self.change + identity(len(self.change))
        return Normal(gain @ state.mean, symmetric(gain @ state.covariance @ gain.T))

    def doubled(self) -> "Propagator":
        return Propagator(2 * self.change + self.change @ self.change, self(self.added))


@dataclass(frozen=True)
class LinearSystem:
    """`noise` is 2 D2."""

    trace: Trace
    offset: Values
    slope: Values
    noise: Values

    def propagator(self, time: Value, doublings: int) -> Propagator:
        if len(self.offset) == 1:
            return self._in_closed_form(time)
        step = self._series(time * 0.5**doublings)
        for _ in range(doublings):
            step = step.doubled()
        return step

    def _series(self, h: Value) -> Propagator:
        """By Horner's rule, on coefficients that do not depend on the step."""
        terms = [Propagator(self.slope, Normal(self.offset, self.noise))]
        for order in range(2, _TERMS + 1):
            slope, last = self.slope / order, terms[-1]
            half = slope @ last.added.covariance
            added = Normal(slope @ last.added.mean, symmetric(half + half.T))
            terms.append(Propagator(slope @ last.change, added))
        size = len(self.offset)
        total = Propagator(zeros(size, size), Normal(zeros(size), zeros(size, size)))
        for term in reversed(terms):
            added = total.added.moved(term.added, 1.0)
            change = (total.change + term.change) * h
            total = Propagator(change, Normal(added.mean * h, added.covariance * h))
        return total

    def _in_closed_form(self, time: Value) -> Propagator:
        decay = self.slope[0, 0] * time
        growth = time * _relative_growth(self.trace, decay)
        change = self.slope * growth
        return Propagator(
            change, Normal(self.offset * growth, self.noise * growth * (1 + change / 2))
        )


def _relative_growth(trace: Trace, z: Value) -> Value:
    """(exp(z) - 1)/z, smooth through z = 0."""
    if is_zero(z):
        return 1.0
    small = trace.write(Op.LT, z * z, 1e-6)
    safe = choose(small, 1.0, z)
    series = 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5)))
    return choose(small, series, trace.write(Op.EXPM1, safe) / safe)
