"""The orders of magnitude of the parameters, by dimensional analysis of the formulas.

The terms of a sum are of one size, and the argument of a function is near 1. A variable's drift is
its size times a rate, and its diffusion the square of its size times that rate. In logarithms these
are linear equations, which are solved for random rates among those that the series can show.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.program import Program
from bayes_langevin.likelihoods.kalman.formulas import formulas_of, sensor_formulas_of
from bayes_langevin.model.equation import Equation

_SCATTER = 1.0  # in the logarithm, between terms that are taken to be of one size
_FIRM = 30.0  # the weight of a reading's size, which is known, beside those guesses
_WEAK = 0.05  # that of a diffusion which the drift's parameters set, as counting noise is
_KEEPS_SIZE = (Op.NEG, Op.ABS, Op.IDENTITY)
_COMPARES = (Op.ADD, Op.SUB, Op.MINIMUM, Op.MAXIMUM, Op.MOD, Op.CLIP)
_GIVES_ONE = (Op.ARCTAN2, Op.LT, Op.LE, Op.GT, Op.GE, Op.EQ, Op.NEQ)

type Form = Array | None
"""The logarithm of a size: factors on those of `Equation.arguments`, then a constant.
None is a size of 0."""


@dataclass(frozen=True)
class DimensionalAnalysis:
    """`balances` are forms that should be near 0. `results` are those of `Formulas.plain`.

    `places` has (parameter, axis, sign) for each parameter that is added to another of the
    arguments, its axis: a variable, t or a driver.
    """

    balances: list[Array]
    results: list[Form]
    places: list[tuple[int, int, float]]


@lru_cache(maxsize=256)
def analyse(equation: Equation) -> DimensionalAnalysis:
    return _analyse(equation, formulas_of(equation).plain, len(equation.arguments))


def _analyse(equation: Equation, program: Program, n_inputs: int) -> DimensionalAnalysis:
    n_axes = equation.dimension + 1
    parameters = range(n_axes, n_axes + len(equation.parameters))
    *units, constant = np.eye(n_inputs + 1)
    forms: dict[int, Form] = dict(enumerate(units))
    balances, places = [], []

    def form(register: int) -> Form:
        if register in forms:
            return forms[register]
        value = abs(program.registers[register])
        return constant * np.log(value) if 0 < value < np.inf else None

    for operation, target, sources in program.instructions:
        sizes = [size for size in map(form, sources) if size is not None]
        result: Form = 0 * constant
        if operation in _COMPARES or operation in _GIVES_ONE:
            balances += [size - sizes[0] for size in sizes[1:]]
            result = np.mean(sizes, axis=0) if sizes and operation in _COMPARES else result
            axis, *_, other = sorted(sources, key=parameters.__contains__)
            if axis < n_inputs and axis not in parameters and other in parameters:
                places.append((other - n_axes, axis, -1.0 if operation == Op.ADD else 1.0))
        elif len(sizes) < len(sources) or operation == Op.SWITCH:
            result = sizes[-1] if operation == Op.SWITCH else None
        elif operation in _KEEPS_SIZE:
            result = sizes[0]
        elif operation in (Op.MUL, Op.TRUE_DIV):
            result = sizes[0] + sizes[1] * (1 if operation == Op.MUL else -1)
        elif operation == Op.SQRT:
            result = sizes[0] / 2
        elif operation == Op.POW and sources[1] not in forms:
            result = sizes[0] * program.registers[sources[1]]
        elif operation == Op.POW:  # by an exponent near 1
            balances.append(_FIRM * sizes[1])
            result = sizes[0]
        elif operation != Op.SIGN:
            balances.append(sizes[0])
        forms[target] = result
    return DimensionalAnalysis(balances, [form(r) for r in program.results.tolist()], places)


def draw_sizes(
    equation: Equation,
    rates: Array,
    readings: Array | None,
    fluctuation: Array,
    states: Mapping[int, Array],
    random: np.random.Generator,
) -> Array:
    """The sizes (k, arguments), from the logarithms of k sets of guesses.

    They are the `rates` (k, state + 1) of each variable and of t, the sizes of the `readings`
    (k, p), and the share `fluctuation` (k,) of a variable's size by which it fluctuates. The
    sizes of some `states` (k,) may be given in place of the readings', and those of the drivers
    beside them.
    """
    analysis, d = analyse(equation), equation.dimension
    *units, _ = np.eye(len(equation.arguments) + 1)
    drift, rest = analysis.results[:d], analysis.results[d:]
    diffusion, read = rest[: d * d], rest[d * d :]
    forms, targets = [], []
    own = set(equation.parameters).difference(*(term.names for term in equation.drift))
    tied = [
        (i, j)
        for i, j, term in equation.noise
        if own.isdisjoint(term.names) and not set(term.names).isdisjoint(equation.parameters)
    ]

    def require(
        form: Form, less: Array | float, target: Array | float, weight: float = 1.0
    ) -> None:
        if form is not None:
            scatter = random.normal(0, _SCATTER, len(rates)) * min(weight, 1.0)
            forms.append(weight * (form - less))
            targets.append(weight * target + scatter - forms[-1][-1])

    for balance in analysis.balances:
        require(balance, 0.0, 0.0)
    for i in range(d):
        require(drift[i], units[i], rates[:, i])
        for j in range(i + 1):
            rate = (rates[:, i] + rates[:, j]) / 2
            target, weight = rate + 2 * fluctuation - (i != j), _WEAK if (j, i) in tied else 1.0
            require(diffusion[i * d + j], units[i] + units[j], target, weight)
    require(units[d], 0.0, -rates[:, d])
    for form, size in zip(read, [] if readings is None else readings.T, strict=False):
        require(form, 0.0, size, _FIRM)
    for i, size in states.items():
        require(units[i], 0.0, size, _FIRM)
    return np.exp(np.linalg.lstsq(np.array(forms)[:, :-1], np.array(targets))[0].T)


def sensor_sizes(equation: Equation, sizes: Array, free: np.ndarray, targets: Array) -> Array:
    """For the `free` ones among `sensor_arguments`, whose other `sizes` (k, arguments) are known:
    the sizes at which the results of `SensorFormulas` have the sizes `targets` (k, results)."""
    analysis = _analyse(equation, sensor_formulas_of(equation).plain, len(free))
    goals = [(form, np.zeros(len(sizes))) for form in analysis.balances]
    goals += [
        (_FIRM * form, _FIRM * np.log(target))
        for form, target in zip(analysis.results, targets.T, strict=True)
        if form is not None
    ]
    forms, wanted = map(np.array, zip(*goals, strict=True))
    wanted -= forms[:, :-1][:, ~free] @ np.log(sizes[:, ~free]).T + forms[:, -1:]
    return np.exp(np.linalg.lstsq(forms[:, :-1][:, free], wanted)[0].T)
