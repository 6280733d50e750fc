"""What a sensor makes of a path: the readings, their mean over an exposure, and their noise."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.data.drive import Drive
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.observation import require_short_exposure
from bayes_langevin.simulation.paths import draw_paths

_SLICES = 32  # of an exposure: the trapezoid rule then blurs a random walk right to 0.05%
_FEWER_SLICES = 8  # and to 0.8%, which is enough for a band
_PARTS_AT_A_WALL = 16  # of a step, in paths for a band

type Mover = Callable[[Array, Array, Arrays], Array]
"""From first states (k, d), times (n,) and inputs to the paths (k, n, d)."""


def draw_readings(
    equation: Equation,
    theta: Array,
    x0: Array,
    t: Array,
    inputs: Arrays,
    random: np.random.Generator,
    *,
    substeps: int = 0,
    dt: float | None = None,
    band_step: float | None = None,
    noisy: bool = True,
) -> tuple[Array, Array]:
    """From the states (k, d), the paths (k, n, d) and their readings (k, n, p).

    `x0` is the state as the first exposure opens. Both results have NaN from where a path fails,
    and they are one array for an ideal sensor. `noisy` adds the measurement noise.

    Paths that only serve to make a band have the step of the data as `band_step`. They are less
    fine at walls and within exposures, and `x0` is the state at the first stamp.
    """
    shortest, onward = (band_step or 0.0) / _PARTS_AT_A_WALL, band_step is not None
    move = partial(draw_paths, equation, theta, random=random, substeps=substeps, shortest=shortest)
    if equation.observation.exposure:
        paths, readings = _exposed(equation, theta, move, x0, t, inputs, onward)
    else:
        paths = move(x0, t, inputs, dt=dt)
        readings = paths
        if not equation.is_seen_directly:
            readings = equation.observation.read(equation.values(paths, Drive(t, inputs), theta))
    if noisy and equation.observation.noise:
        readings = paths.copy() if readings is paths else readings
        for first in range(0, len(t), BLOCK):  # by parts, so that temporary arrays stay small
            rows = slice(first, first + BLOCK)
            values = equation.values(paths[:, rows], Drive(t, inputs)[rows], theta)
            readings[:, rows] += equation.observation.draw_noise(values, random)
    return paths, readings


def _exposed(
    equation: Equation, theta: Array, move: Mover, x0: Array, t: Array, inputs: Arrays, onward: bool
) -> tuple[Array, Array]:
    """`draw_readings` with an exposure: each reading is the mean over slices of its window.

    If `onward`, the paths begin at the first stamp, whose window is then empty.
    """
    if not onward:  # a forecast may end with part of a step
        require_short_exposure(equation.observation.exposure, np.diff(t).min(initial=np.inf))
    windows = np.minimum(
        equation.observation.exposure, np.diff(t, prepend=t[0] if onward else -np.inf)
    )
    slices = _FEWER_SLICES if onward else _SLICES
    shares = np.r_[0.5, np.ones(slices - 1), 0.5] / slices
    k, p = len(x0), len(equation.readings)
    states, readings = np.empty((k, len(t), equation.dimension)), np.empty((k, len(t), p))
    now, between = t[0] - windows[0], partial(equation.signals.between, inputs, t)
    for first in range(0, len(t), size := max(BLOCK // slices // k, 1)):
        rows = slice(first, first + size)
        times = t[rows, None] - windows[rows, None] * np.linspace(1, 0, slices + 1)
        times = np.maximum.accumulate(np.append(now, times))  # against round-off
        distinct, place = np.unique(times, return_inverse=True)
        latest = (np.searchsorted(t, distinct, side="right") - 1).clip(0)
        paths = move(x0, distinct, between(latest, distinct))[:, place[1:]]
        before = (np.arange(len(t))[rows] - 1).clip(0).repeat(slices + 1)
        drive = Drive(times[1:], between(before, times[1:]))
        instant = equation.observation.read(equation.values(paths, drive, theta))
        readings[:, rows] = shares @ instant.reshape(k, -1, slices + 1, p)
        states[:, rows] = paths[:, slices :: slices + 1]
        x0, now = paths[:, -1], times[-1]
    return states, readings
