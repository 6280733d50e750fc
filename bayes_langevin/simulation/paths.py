"""Paths from given states: exact where the propagator is known, else in substeps."""

from functools import lru_cache
from itertools import chain

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_langevin._types import Array, Arrays
from bayes_langevin.backend.program import Program, UnsupportedError, assemble
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.data.drive import Drive
from bayes_langevin.errors import InputError
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves
from bayes_langevin.simulation import exact_steps, jumps, linear, platen


def paths_from(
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

    `substeps` and `shortest` are those of `platen.integrate`.
    """
    t = np.require(t, float, ["C", "W"])  # as the loops were compiled for
    paths = np.full((len(x0), len(t), equation.dimension), np.nan)
    paths[:, 0] = x0
    if len(t) == 1:
        return paths
    tau = np.diff(t) if dt is None else np.broadcast_to(float(dt), len(t) - 1)
    with np.errstate(all="ignore"):
        exact = not (substeps or equation.jumps) and _step_exactly(
            equation, theta, tau, random, paths
        )
    if not exact:
        arguments = *machine(equation, theta), *equation.domain, t, substeps, shortest, random
        held = first_input(equation), Drive(t, inputs).table(equation.drivers, len(t))
        for path in paths:
            if equation.jumps:
                jumps.integrate_jumping(*arguments, path, *held, _parts_of_a_step(equation))
            elif equation.drivers:
                platen.integrate_held(*arguments, path, *held)
            else:
                platen.integrate(*arguments, path)
    for part in _parts(paths.reshape(-1, equation.dimension)):
        part[~(np.abs(part) < platen.DIVERGED)] = np.nan
    return paths


def _parts(array: Array) -> list[Array]:
    """Views of consecutive rows, on which temporary arrays stay small."""
    return [array[first : first + BLOCK] for first in range(0, len(array), BLOCK)]


def first_input(equation: Equation) -> int:
    return len(equation.arguments) - len(equation.drivers)


def machine(equation: Equation, theta: Array) -> tuple[Array, Array, Array]:
    """The code, the registers with the parameters in them, and where the results end up."""
    program = _program(equation)
    registers = program.registers.copy()
    registers[equation.dimension + 1 :][: len(theta)] = theta
    return program.code, registers, program.results


@lru_cache(maxsize=256)
def _parts_of_a_step(equation: Equation) -> int:
    assert equation.jumps is not None
    varies = equation.degree([equation.jumps.rate], [*equation.variables, "t"])
    return jumps.PARTS if varies else 1


@lru_cache(maxsize=256)
def _has_affine_drift(equation: Equation) -> bool:
    return not equation.is_driven and equation.degree(equation.drift, equation.variables) <= 1


@lru_cache(maxsize=256)
def _program(equation: Equation) -> Program:
    """From the state, the time and the parameters to D1, D2 row by row, and any jumps."""
    symbols = {name: pt.dscalar(name) for name in equation.arguments}
    state = [symbols[name] for name in equation.variables]
    drift, diffusion = equation.graphs(state, symbols["t"], symbols)
    outputs = [*drift, *chain(*diffusion)]
    if equation.jumps:
        rate, _ = equation.arrivals.scalar_graphs(state[0], symbols["t"], symbols)
        outputs += [rate, *equation.kicks.scalar_graphs(state[0], symbols["t"], symbols)]
    try:
        return assemble(list(symbols.values()), outputs)
    except UnsupportedError as lacking:
        raise InputError(f"simulate does not support {lacking}. Write a formula.") from None


def _step_exactly(
    equation: Equation, theta: Array, tau: Array, random: np.random.Generator, paths: Array
) -> bool:
    """Fill the paths if the equation, with these parameters, has a known propagator."""
    low, high = equation.domain
    if equation.is_linear and not np.isfinite(equation.domain).any():
        if (tau == tau[0]).all():
            lengths, kind = tau[:1], np.zeros(len(tau), np.intp)
        else:
            lengths, kind = np.unique(tau, return_inverse=True)
        mean, root = linear.step_tables(equation, theta, lengths)
        for path in paths:
            exact_steps.linear_steps(mean, root, kind, random, path)
        return True
    lowest = paths[:, 0, 0].min()
    is_positive = equation.dimension == 1 and low <= 0 < lowest and high == np.inf
    if not (is_positive and _has_affine_drift(equation)):
        return False
    x = np.append([0.0, 1.0], lowest * np.geomspace(1e-12, 1e12, 97))
    [drift], [diffusion] = curves(equation, x, theta[None])
    a, b, q = drift[0], drift[1] - drift[0], diffusion[1]
    if q > 0 and a == 0 and np.allclose(diffusion, q * x * x, rtol=1e-12, atol=0):
        for path in paths:
            _step_geometrically(b, q, tau, random, path[:, 0])
        return True
    if q > 0 and a > 0 and np.allclose(diffusion, q * x, rtol=1e-12, atol=0):
        for first in range(0, len(tau), BLOCK):
            step = tau[first : first + BLOCK]
            scale = q / 2 * step * special.exprel(b * step)
            decay = np.exp(b * step)
            for path in paths:
                exact_steps.square_root_steps(2 * a / q, scale, decay, random, path[first:])
        return True
    return False


def _step_geometrically(
    slope: float, q: float, tau: Array, random: np.random.Generator, path: Array
) -> None:
    """With D1 = slope·x and D2 = q·x², the logarithm is a random walk."""
    later = path[1:]
    for part, step in zip(_parts(later), _parts(tau), strict=True):
        part[:] = (slope - q) * step + np.sqrt(2 * q * step) * random.standard_normal(len(step))
    np.exp(np.cumsum(later, out=later), out=later)
    later *= path[0]
