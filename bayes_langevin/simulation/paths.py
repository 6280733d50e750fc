"""Paths from given states: exact where the propagator is known, else by Platen's scheme."""

from functools import lru_cache
from itertools import chain

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays
from bayes_langevin.backend.program import Program, UnsupportedError, assemble
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.errors import InputError
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.guards import unguarded
from bayes_langevin.simulation import platen
from bayes_langevin.simulation.exact_steps import step_exactly

_JUMP_PARTS = 16  # of a step, if the rate of jumps depends on the state or the time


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
    if t.ndim == 1 and not (substeps or equation.jumps):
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
    platen.integrate(_scheme(equation, theta, substeps, shortest), t, held, random, paths)
    return paths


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
