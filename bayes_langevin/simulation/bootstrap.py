"""The parametric bootstrap: series from the model, at the times and with the gaps of the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.drive import Drive, rows_of_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.summary import Summary, summarise
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.initial import draw_given
from bayes_langevin.simulation.discrete import Discrete
from bayes_langevin.simulation.exact_steps import draw_stationary, root_of
from bayes_langevin.simulation.paths import draw_readings

_SHORT_GAP = 100  # rows, which a series for a band runs through
_MOST_RESTARTS = 100  # of one series for a band


@dataclass(frozen=True)
class Bootstrap:
    """Each run is a range of rows. Its first state is normal, with `mean` and `covariance`, but
    for a `discrete` variable. If it `begins` a trajectory, what the model's `initial` says of that
    state comes first.

    The readings have the inputs and the sensor of the data `like`. An angle is not wrapped.
    """

    equation: Equation
    like: Recording
    runs: list[slice]
    mean: Array
    covariance: Array
    begins: np.ndarray
    discrete: Discrete | None = None

    def draw(self, theta: Array, random: np.random.Generator, count: int | None = None) -> Array:
        """Readings (count, n, p), or (n, p) without a count. They are NaN in the gaps of the data,
        and from where a path fails to the end of its run.

        Many series share the work of setting up each run, so ask for all of them at once.
        """
        readings, _ = self._draw(theta, random, 1 if count is None else count, band_step=None)
        return readings[0] if count is None else readings

    def draw_for_band(
        self, theta: Array, random: np.random.Generator, count: int, step: float
    ) -> tuple[Array, int]:
        """As `draw`, for series that are plotted beside the data, whose usual step is `step`.

        They run on through short gaps, since to start from the data after each would flatter the
        model. A path that fails is restarted, and the number of restarts is returned too. A series
        that still fails is left out. `draw_readings` says in what else they are coarser.
        """
        readings, restarts = self._across_short_gaps()._draw(theta, random, count, step)  # noqa: SLF001
        in_a_run = np.zeros(readings.shape[1], dtype=bool)
        for run in self.runs:
            in_a_run[run] = True
        is_due = in_a_run[:, None] & ~np.isnan(self.like.x)
        return readings[np.isfinite(readings[:, is_due]).all(axis=1)], restarts

    def series(self, readings: Array) -> Recording:
        """One draw (n, p) as data that a likelihood can take."""
        source = replace(self.like.in_memory(), x=readings)
        summary = source.reduce(summarise, Summary.merge)
        return Recording(source, summary, self.like.dt, self.like.names)

    @cached_property
    def _roots(self) -> Array:
        return np.nan_to_num(root_of(self.covariance)) if self.covariance.any() else self.covariance

    @cached_property
    def _inputs(self) -> Arrays:
        """An error bar that is missing is 0, so that NaN in a reading marks a failed path."""
        given, drivers = self.like.in_memory().inputs, self.equation.drivers
        return {name: u if name in drivers else np.nan_to_num(u) for name, u in given.items()}

    def _draw(
        self, theta: Array, random: np.random.Generator, count: int, band_step: float | None
    ) -> tuple[Array, int]:
        equation, x, t = self.equation, self.like.x, self.like.t
        is_band = band_step is not None
        dt = self.like.dt if is_band else None

        def from_states(x0: Array, rows: slice) -> Array:
            x0, inputs = x0.clip(*equation.domain), rows_of_inputs(self._inputs, rows)
            return draw_readings(
                equation, theta, x0, t[rows], inputs, random, dt=dt, band_step=band_step
            )[1]

        readings, restarts = np.full((count, *x.shape), np.nan), np.zeros(count, dtype=int)
        starts = zip(self.runs, self.mean, self._roots, self.begins, strict=True)
        for number, (run, mean, root, begins) in enumerate(starts):
            x0 = np.tile(mean, (count, 1))
            if root.any() or is_band:  # whether numbers are drawn here decides what a seed gives
                x0 += random.standard_normal(x0.shape) @ root.T
            if self.discrete:
                self.discrete.redraw(number, x0, random)
            if begins:
                x0 = self._as_the_model_says(x0, theta, Drive(t, self._inputs)[run.start], random)
            readings[:, run] = from_states(x0, run)
            for i in np.flatnonzero(np.isnan(readings[:, run.stop - 1]).any(axis=1) & is_band):
                while restarts[i] < _MOST_RESTARTS and np.isnan(readings[i, run]).any():
                    restarts[i] += 1
                    lost = run.start + int(np.isnan(readings[i, run]).any(axis=1).argmax())
                    is_known = equation.is_seen_directly and np.isfinite(x[lost]).all()
                    rest = slice(lost, run.stop)
                    [readings[i, rest]] = from_states((x[lost] if is_known else x0[i])[None], rest)
        readings[:, np.isnan(x)] = np.nan
        return readings, int(restarts.sum())

    def _as_the_model_says(
        self, x0: Array, theta: Array, drive: Drive, random: np.random.Generator
    ) -> Array:
        equation = self.equation
        if equation.starts_stationary:
            return draw_stationary(equation, theta, drive, len(x0), random)
        values = equation.values(x0, drive, theta)
        return draw_given(equation.given_starts, equation.variables, values, x0, random)

    def _across_short_gaps(self) -> "Bootstrap":
        """With runs joined wherever the times and the inputs that drive the model go on."""
        source = self.like.in_memory()
        needed = [source.times(), *(source.inputs[name] for name in self.equation.drivers)]
        is_broken = np.isnan(needed).any(axis=0)
        runs: list[slice] = []
        firsts = []
        for i, run in enumerate(self.runs):
            gap = is_broken[runs[-1].stop : run.start] if runs else np.zeros(0)
            if 0 < len(gap) <= _SHORT_GAP and not gap.any():
                runs[-1] = slice(runs[-1].start, run.stop)
            else:
                runs.append(run)
                firsts.append(i)
        mean, covariance, begins = (p[firsts] for p in (self.mean, self.covariance, self.begins))
        discrete = self.discrete and self.discrete[firsts]
        return Bootstrap(self.equation, self.like, runs, mean, covariance, begins, discrete)
