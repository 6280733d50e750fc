"""An ensemble forecast: simulated paths for many parameter vectors, as a mean and quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.circles import Circles
from bayes_langevin.data.drive import rows_of_inputs
from bayes_langevin.model.equation import Equation
from bayes_langevin.progress import announce
from bayes_langevin.simulation.paths import draw_readings, work_for_a_number

_AT_ONCE = 10**7  # values of all the paths over a stretch of time: 80 MB
_PILOT_PARTS = 100  # of the times, after each of which a pilot path may stop
_NUMBERS_A_COUNT = 4  # that Philox makes for each step of its counter


@dataclass(frozen=True)
class EnsembleSummary:
    """By time and column: the `mean` (n, p), its Monte Carlo `error`, and the `quantiles`
    (q, n, p). `lost` (n,) is the share of paths that have failed, and that these leave out."""

    mean: Array
    error: Array
    quantiles: Array
    lost: Array


@dataclass(frozen=True)
class Ensemble:
    """`x0` (k, paths, d) are the states from which paths set out, for each of `theta` (k, m).
    It follows the variables if `of_state`, else the readings. `circles` are the angles of those.
    `step` is that of the data."""

    equation: Equation
    theta: Array
    x0: Array
    step: float
    of_state: bool
    circles: Circles

    def summarise(
        self, t: Array, inputs: Arrays, shares: Sequence[float], random: np.random.Generator
    ) -> EnsembleSummary:
        """At all the times `t` but the first, which is that of `x0`."""
        x, parts = self.x0.copy(), []
        width = max(self.equation.dimension, len(self.equation.readings))
        size = max(_AT_ONCE // (x[..., 0].size * width), 1)
        for first in range(0, len(t) - 1, size):
            rows = slice(first, first + size + 1)
            values = self.advance(x, t[rows], rows_of_inputs(inputs, rows), random)
            parts += [self._at_one_time(at_a_time, shares) for at_a_time in values]
        mean, error, quantiles, lost = map(np.array, zip(*parts, strict=True))
        return EnsembleSummary(mean, error, quantiles.swapaxes(0, 1), lost)

    def work(self, t: Array, inputs: Arrays, limit: float) -> float:
        """The operations that `summarise` would take, from the random numbers that one pilot path
        uses. Once they pass the `limit`, the rest of the times is extrapolated."""
        pilot, x = replace(self, theta=self.theta[:1]), self.x0[:1, :1].copy()
        source, each = np.random.Philox(0), work_for_a_number(self.equation) * self.x0[..., 0].size
        size = -(-(len(t) - 1) // _PILOT_PARTS)
        for first in range(0, len(t) - 1, size):
            rows = slice(first, first + size + 1)
            pilot.advance(x, t[rows], rows_of_inputs(inputs, rows), np.random.Generator(source))
            work = float(each * _NUMBERS_A_COUNT * int(source.state["state"]["counter"][0]))
            if work > limit:
                return work * float((t[-1] - t[0]) / (t[rows][-1] - t[0]))
        return work

    def advance(self, x: Array, t: Array, inputs: Arrays, random: np.random.Generator) -> Array:
        """Move the states `x` on in place, and return what is seen (n - 1, all paths, p)."""
        equation, steps = self.equation, np.diff(t)
        dt = steps.mean() if np.allclose(steps, steps[0], rtol=1e-6, atol=0) else None
        draw = partial(draw_readings, equation, dt=dt, band_step=self.step, noisy=not self.of_state)
        columns = equation.variables if self.of_state else equation.readings
        values = np.full((len(steps), *x.shape[:2], len(columns)), np.nan)
        for i, theta in enumerate(self.theta):
            announce(f"Simulating the forecast: draw {i + 1} of {len(self.theta)}")
            if not (alive := np.isfinite(x[i]).all(axis=1)).any():
                continue
            paths, readings = draw(theta, x[i, alive], t, inputs, random)
            x[i, alive] = paths[:, -1]
            values[:, i, alive] = (paths if self.of_state else readings)[:, 1:].swapaxes(0, 1)
        return values.reshape(len(steps), -1, len(columns))

    def _at_one_time(
        self, values: Array, shares: Sequence[float]
    ) -> tuple[Array, Array, Array, float]:
        """Of the values (paths, p) at one time. An angle's quantiles lie about its mean."""
        sound = np.isfinite(values).all(axis=1)
        lost = 1 - sound.mean()
        if lost > 0.5:
            nothing = np.full(values.shape[1], np.nan)
            return nothing, nothing, np.tile(nothing, (len(shares), 1)), lost
        values = values[sound] if lost else values
        mean = self.circles.mean(values)
        if self.circles:
            is_angle = np.array(self.circles.periods) > 0
            values = np.where(is_angle, mean + self.circles.shortest(values - mean), values)
        error = values.std(axis=0) / np.sqrt(len(values))
        return mean, error, np.quantile(values, shares, axis=0), lost
