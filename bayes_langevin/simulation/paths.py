"""Paths from given states, and what a sensor reads of them.

A step is exact where the propagator is known, and is else made by Platen's scheme.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import chain

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays
from bayes_langevin.backend.program import Program, UnsupportedError, assemble
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.data.drive import Drive
from bayes_langevin.errors import InputError
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.guards import unguarded
from bayes_langevin.model.observation import require_short_exposure
from bayes_langevin.simulation import platen
from bayes_langevin.simulation.exact_steps import step_exactly

_JUMP_PARTS = 16  # of a step, if the rate of jumps depends on the state or the time

_SLICES = 32  # of an exposure: the trapezoid rule then blurs a random walk right to 0.05%
_FEWER_SLICES = 8  # and to 0.8%, which is enough for a band
_PARTS_AT_A_WALL = 16  # of a step, in paths for a band
_PER_NUMBER, _PER_INSTRUCTION = 100, 9  # operations, as measured; a substep runs the code 4 times

type Mover = Callable[[Array, Array, Arrays], Array]
"""From first states (k, d), times (n,) and inputs to the paths (k, n, d)."""


def draw_paths(
    equation: Equation,
    theta: Array,
    x0: Array,
    t: Array,
    inputs: Arrays,
    random: np.random.Generator,
    substeps: int = 0,
    dt: float | None = None,
    shortest: float = 0.0,
) -> Array:
    """A path (k, n, d) from each of the states (k, d), with NaN from where it fails.

    The times (n,) and the inputs (n,) are shared by all paths, or are (k, n). Only shared times
    allow exact steps. `dt` is their even step, free of rounding, if they have one. `substeps` and
    `shortest` are those of `platen.Scheme`.
    """
    t = np.require(t, float, ["C", "W"])  # as the loops were compiled for
    n, d = t.shape[-1], equation.dimension
    paths = np.full((len(x0), n, d), np.nan)
    paths[:, 0] = x0
    if n == 1:
        return paths
    if t.ndim == 1 and not (substeps or equation.jumps or equation.regimes):
        tau = np.diff(t) if dt is None else np.broadcast_to(float(dt), n - 1)
        with np.errstate(all="ignore"):
            is_filled = step_exactly(equation, theta, tau, random, paths)
        if is_filled:
            for part in np.array_split(paths.reshape(-1, d), len(x0) * n // BLOCK + 1):
                part[~(np.abs(part) < platen.DIVERGED)] = np.nan
            return paths
    t = t.reshape(-1, n)
    columns = [inputs[name] for name in equation.drivers]
    if equation.signals.interpolated:
        columns += [*equation.signals.slopes(inputs, t), t]
    held = np.empty((*t.shape, len(columns)))
    for j, column in enumerate(columns):
        held[..., j] = column
    if equation.regimes is None:
        platen.integrate(_scheme(equation, theta, substeps, shortest), t, held, random, paths)
        return paths
    values, generator = map(np.ascontiguousarray, equation.regimes.unpack(theta))
    if (generator >= 0)[~np.eye(len(values), dtype=bool)].all():
        scheme = _scheme(equation.written, values[0], substeps, shortest)
        platen.integrate_switching(scheme, values, generator, t, held, random, paths)
    return paths


def work_for_a_number(equation: Equation) -> int:
    """The operations that go with each random number in a path, to a factor of about 3."""
    try:
        return _PER_NUMBER + _PER_INSTRUCTION * len(_program(equation.written).code)
    except InputError:  # exact steps need no program
        return _PER_NUMBER


def _scheme(equation: Equation, theta: Array, substeps: int, shortest: float) -> platen.Scheme:
    program = _program(equation)
    registers = program.registers.copy()
    registers[equation.dimension + 1 :][: len(theta)] = theta
    low, high = map(float, equation.domain)
    return platen.Scheme(
        program.code,
        registers,
        program.results,
        first_input=len(equation.arguments) - len(equation.drivers),
        low=low,
        high=high,
        substeps=substeps,
        shortest=float(shortest),
        jump_parts=_jump_parts(equation),
    )


@lru_cache(maxsize=256)
def _jump_parts(equation: Equation) -> int:
    if not equation.jumps:
        return 0
    varies = equation.degree([equation.jumps.rate], [*equation.variables, "t"])
    return _JUMP_PARTS if varies else 1


@lru_cache(maxsize=256)
def _program(equation: Equation) -> Program:
    """From the state, the time, the parameters and the inputs to D1, D2 row by row, and any jumps.
    If inputs are interpolated, their slopes follow, and the stamp from which those count."""
    symbols = {name: pt.dscalar(name) for name in equation.arguments}
    arguments = list(symbols.values())
    if names := equation.signals.interpolated:
        *slopes, stamp = ramps = [pt.dscalar() for _ in range(len(names) + 1)]
        arguments += ramps
        for name, slope in zip(names, slopes, strict=True):
            symbols[name] += slope * (symbols["t"] - stamp)
    state = [symbols[name] for name in equation.variables]
    drift, diffusion = equation.graphs(state, symbols["t"], symbols)
    outputs = [*drift, *chain(*diffusion)]
    if equation.jumps:
        rate, mean, variance = equation.jumps.graphs(symbols)
        outputs += [rate, mean, variance / 2]  # as a drift and a diffusion
    try:
        return assemble(arguments, [unguarded(output) for output in outputs])
    except UnsupportedError as lacking:
        raise InputError(f"simulate does not support {lacking}. Write a formula.") from None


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
