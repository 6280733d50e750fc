"""What a sensor makes of a path: the readings, their mean over an exposure, and their noise."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.data.drive import Drive, rows_of_inputs
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.sensor import require_short_exposure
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
    if equation.exposure:
        paths, readings = _exposed(equation, theta, move, x0, t, inputs, onward)
    else:
        paths = move(x0, t, inputs, dt=dt)
        readings = _read(equation, theta, paths, Drive(t, inputs)) if equation.observed else paths
    if noisy and equation.measurement_noise:
        readings = paths.copy() if readings is paths else readings
        _add_noise(equation, theta, readings, inputs, random)
    return paths, readings


def _read(equation: Equation, theta: Array, paths: Array, drive: Drive) -> Array:
    k, n, d = paths.shape
    drive = drive if k == 1 else drive[np.tile(np.arange(n), k)]
    with np.errstate(all="ignore"):
        return equation.read(paths.reshape(-1, d), drive, theta[None]).reshape(k, n, -1)


def _exposed(
    equation: Equation, theta: Array, move: Mover, x0: Array, t: Array, inputs: Arrays, onward: bool
) -> tuple[Array, Array]:
    """`draw_readings` with an exposure: each reading is the mean over slices of its window.

    If `onward`, the paths begin at the first stamp, whose window is then empty.
    """
    if not onward:  # a forecast may end with part of a step
        require_short_exposure(equation.exposure, np.diff(t).min(initial=np.inf))
    windows = np.minimum(equation.exposure, np.diff(t, prepend=t[0] if onward else -np.inf))
    slices = _FEWER_SLICES if onward else _SLICES
    shares = np.r_[0.5, np.ones(slices - 1), 0.5] / slices
    k, p = len(x0), len(equation.readings)
    states, readings = np.empty((k, len(t), equation.dimension)), np.empty((k, len(t), p))
    now = t[0] - windows[0]
    for first in range(0, len(t), size := max(BLOCK // slices // k, 1)):
        rows = slice(first, first + size)
        times = t[rows, None] - windows[rows, None] * np.linspace(1, 0, slices + 1)
        times = np.maximum.accumulate(np.append(now, times))  # against round-off
        distinct, place = np.unique(times, return_inverse=True)
        latest = (np.searchsorted(t, distinct, side="right") - 1).clip(0)
        paths = move(x0, distinct, rows_of_inputs(inputs, latest))[:, place[1:]]
        before = (np.arange(len(t))[rows] - 1).clip(0).repeat(slices + 1)
        instant = _read(equation, theta, paths, Drive(times[1:], rows_of_inputs(inputs, before)))
        readings[:, rows] = shares @ instant.reshape(k, -1, slices + 1, p)
        states[:, rows] = paths[:, slices :: slices + 1]
        x0, now = paths[:, -1], times[-1]
    return states, readings


def _add_noise(
    equation: Equation, theta: Array, readings: Array, inputs: Arrays, random: np.random.Generator
) -> None:
    """To readings (..., n, p): in place, and by parts so that temporary arrays stay small."""
    assert equation.measurement_noise
    known = dict(zip(equation.parameters, theta, strict=True)) | dict(inputs)
    sizes = [known[size] if isinstance(size, str) else size for size in equation.measurement_noise]
    n = readings.shape[-2]
    for first in range(0, n, BLOCK):
        rows = slice(first, first + BLOCK)
        noise = random.standard_normal(readings[..., rows, :].shape)
        for k, size in enumerate(sizes):
            readings[..., rows, k] += np.broadcast_to(size, n)[rows] * noise[..., k]
