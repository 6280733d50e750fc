"""A model's formulas and their slopes, as pieces from which the filter's step is written."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Tensor
from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.program import Program, UnsupportedError, assemble
from bayes_langevin.backend.tracer import Number, Trace, Value, Values, split, values
from bayes_langevin.errors import InputError
from bayes_langevin.model.equation import Equation

TINY = 1e-200
"""Stands for 0 under a root or a logarithm, where the slope must stay finite."""

_NEED_A_POSITIVE = (Op.SQRT, Op.LOG, Op.LOG2, Op.LOG10, Op.POW)


@dataclass(frozen=True)
class Function:
    """Programs from `Equation.arguments` to some formulas, and to their slopes by the state.

    `uses` (formulas, variables) says where a slope can differ from 0. `curved` says along which
    variables a formula's slopes change.
    """

    value: Program
    slope: Program
    uses: np.ndarray
    curved: np.ndarray


@dataclass(frozen=True)
class Formulas:
    """D1, D2 row by row, and the readings. `plain` has all three, as they were written."""

    drift: Function
    diffusion: Function
    reading: Function
    plain: Program


@lru_cache(maxsize=256)
def formulas_of(equation: Equation) -> Formulas:
    symbols = {name: pt.dscalar(name) for name in equation.arguments}
    drift, diffusion = equation.graphs(
        [symbols[v] for v in equation.variables], symbols["t"], symbols
    )
    readings = [term.build(symbols) for term in equation.reading_terms]
    plain, d = _assembled(symbols, [*drift, *chain(*diffusion), *readings]), equation.dimension
    functions = _functions(plain, len(symbols), d, (d, d * d, len(readings)))
    return Formulas(next(functions), next(functions), next(functions), plain)


@dataclass(frozen=True)
class SensorFormulas:
    """The variance of each reading's noise, and the mean and variance of each given initial value.

    Their programs also take the inputs that are no drivers, after `Equation.arguments`.
    """

    noise: Function
    initial: Function
    plain: Program


def sensor_arguments(equation: Equation) -> tuple[str, ...]:
    return (*equation.arguments, *(u for u in equation.inputs if u not in equation.drivers))


@lru_cache(maxsize=256)
def sensor_formulas_of(equation: Equation) -> SensorFormulas:
    symbols = {name: pt.dscalar(name) for name in sensor_arguments(equation)}
    noise = [term.build(symbols) for term in equation.observation.noise]
    variances, initial = [size * size for size in noise], []
    for given in equation.given_starts:
        deviation = given.deviation.build(symbols)
        initial += [given.mean.build(symbols), deviation * deviation]
    plain = _assembled(symbols, [*variances, *initial])
    functions = _functions(plain, len(symbols), equation.dimension, (len(noise), len(initial)))
    return SensorFormulas(next(functions), next(functions), plain)


def _assembled(symbols: Mapping[str, Tensor], outputs: list[Tensor]) -> Program:
    try:
        return assemble(list(symbols.values()), outputs)
    except UnsupportedError as lacking:
        raise InputError(
            f'The "kalman" likelihood does not support {lacking}. Write a formula.'
        ) from None


def _functions(plain: Program, n_inputs: int, d: int, sizes: Sequence[int]) -> Iterator[Function]:
    """For groups of the program's results, of these sizes. Its first d inputs are the state."""
    trace = Trace(n_inputs)
    state = trace.inputs[:d]
    for results in split(_kept_in_range(trace, plain, state), sizes):
        slopes = trace.slopes(results, state)
        uses = np.array([[trace.depends(values([r]), x) for x in state] for r in results])
        curved = np.array([[trace.depends(row, x) for x in state] for row in slopes])
        yield Function(trace.program(results), trace.program(slopes), uses, curved)


def _kept_in_range(trace: Trace, program: Program, state: Values) -> Values:
    """The program's results, with a floor under each root, power and logarithm of the state.

    A normal distribution reaches beyond the range of a variable that must be positive.
    """
    known: dict[int, Value] = dict(enumerate(trace.inputs))
    of_state = set(range(len(state)))

    def value(register: int) -> Value:
        return known.get(register, float(program.registers[register]))

    for operation, target, sources in program.instructions:
        arguments = [value(source) for source in sources]
        power = arguments[-1]
        is_whole_power = operation == Op.POW and not isinstance(power, Number) and power % 1 == 0
        if operation in _NEED_A_POSITIVE and sources[0] in of_state and not is_whole_power:
            arguments[0] = trace.write(Op.MAXIMUM, arguments[0], TINY)
        known[target] = trace.write(operation, *arguments)
        if of_state.intersection(sources):
            of_state.add(target)
    return values(map(value, program.results.tolist()))
