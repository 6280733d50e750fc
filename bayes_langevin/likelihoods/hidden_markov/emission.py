"""The density of a step, given the hidden state that is held over it.

The drift f is linearised about the start of the step, with the slope J (local linearisation: Ozaki,
Statistica Sinica 2, 113, 1992). The step is then normal, with

    mean = ∫ exp(J s) ds · f,    covariance = ∫ exp(J s) · 2 D2 · exp(Jᵀ s) ds,    s from 0 to τ.

That is exact for a linear equation, and Euler's step if the drift is free of the state. The graph
is written for one step and one hidden state. In use, steps lie along a row and states down a
column, so that broadcasting computes only once what does not depend on both.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from bayes_langevin._types import Array, Arrays, Tensor
from bayes_langevin.backend.numpy_backend import Function, compile_quickly
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.likelihoods.compiled import driver_arrays
from bayes_langevin.likelihoods.gaussian import decorrelate, dot
from bayes_langevin.model import graph
from bayes_langevin.model.equation import Equation

SHORT_BUFFER = 128
"""For `np.setbufsize`, which holds within an `np.errstate`. NumPy copies an operand that is
broadcast along rows shorter than its buffer, which more than doubles the time."""

_DOUBLINGS = 3  # of a short step, which leave an error of 0.1% where J τ = 1

type Matrix = dict[tuple[int, int], Tensor]
"""The entries that are not always 0."""


def step_arrays(equation: Equation, steps: Transitions, dt: float | None) -> dict[str, Array]:
    """What the density needs of the steps. `columns` has a row for each reading, then for each
    increment, for the time and for each driver, the last two at the middle of the step."""
    drivers = driver_arrays(equation, steps)
    inputs = [drivers[f"input{i}"] for i in range(len(equation.drivers))]
    columns = np.array([*steps.x.T, *steps.dx.T, steps.t + steps.tau / 2, *inputs])
    return {"columns": columns, "tau": steps.tau if dt is None else np.array([dt])}


class _Normal(NamedTuple):
    """A step's `mean`. The `rows` of `decorrelate` turn its errors into independent ones, which
    have these `variances`."""

    mean: list[Tensor]
    rows: list[list[Tensor]]
    variances: list[Tensor]


@dataclass(frozen=True)
class Emission:
    """The functions take the parameters (m,), the `states` (K,), and `step_arrays` of n steps."""

    equation: Equation
    _functions: dict[tuple[str, bool], Function] = field(default_factory=dict)

    @staticmethod
    @lru_cache(maxsize=64)
    def of(equation: Equation) -> "Emission":
        return Emission(equation)

    def log_densities(self, theta: Array, states: Array, steps: Arrays) -> Array:
        """(K, n), with NaN where the model is invalid."""
        return self._run("density", theta, states, steps)[0]

    def gradient(self, theta: Array, states: Array, steps: Arrays, weights: Array) -> Array:
        """Of the sum of the log-densities with these weights (K, n)."""
        return np.array(self._run("gradient", theta, states, steps, weights))

    def scores(self, theta: Array, states: Array, steps: Arrays) -> list[tuple[Array, Array]]:
        """For each reading, given those to its left: its error in standard deviations, and its
        variance. Both broadcast to (K, n)."""
        outputs = self._run("scores", theta, states, steps)
        return list(zip(outputs[::2], outputs[1::2], strict=True))

    def increments(self) -> tuple[list[Tensor], list[Tensor]]:
        """The scalar graph of a draw, with standard normal numbers in place of the increments. Its
        inputs are the `columns`, the step, the hidden state and the parameters."""
        errors: list[Tensor] = []
        for z, row, variance in zip(
            self._dx, self._normal.rows, self._normal.variances, strict=True
        ):
            errors.append(pt.sqrt(variance) * z - dot(row, [*errors, graph.number(0)]))
        return self._inputs, [a + b for a, b in zip(self._normal.mean, errors, strict=True)]

    @cached_property
    def _symbols(self) -> dict[str, Tensor]:
        return {name: pt.dscalar(name) for name in self.equation.arguments}

    @cached_property
    def _read(self) -> list[str]:
        return [str(term.recipe) for term in self.equation.reading_terms]

    @cached_property
    def _dx(self) -> list[Tensor]:
        return [pt.dscalar() for _ in self._read]

    @cached_property
    def _tau(self) -> Tensor:
        return pt.dscalar()

    @cached_property
    def _inputs(self) -> list[Tensor]:
        equation, symbols = self.equation, self._symbols
        hidden = [symbols[name] for name in equation.variables if name not in self._read]
        return [
            *(symbols[name] for name in self._read),
            *self._dx,
            *(symbols[name] for name in ("t", *equation.drivers)),
            self._tau,
            *(hidden or [pt.dscalar()]),
            *(symbols[name] for name in equation.parameters),
        ]

    @cached_property
    def _normal(self) -> _Normal:
        equation, symbols = self.equation, self._symbols
        state = [symbols[name] for name in equation.variables]
        drift, diffusion = equation.graphs(state, symbols["t"], symbols)
        places = [equation.variables.index(name) for name in self._read]
        axes, entries = range(len(places)), {(i, j) for i, j, _ in equation.noise}
        force = {(a, 0): drift[i] for a, i in enumerate(places)}
        noise = {
            (a, b): diffusion[i][j]
            for a, i in enumerate(places)
            for b, j in enumerate(places)
            if (min(i, j), max(i, j)) in entries
        }
        if not equation.regimes:
            for k in set(range(equation.dimension)) - set(places):
                for a in axes:
                    noise[a, a] = _floored(noise[a, a], state[k], diffusion[k][k], self._tau)
        slope = {  # at a kink it would make L jump
            (a, b): _derivatives(drift[i], graph.number(1), [state[j]])[0]
            for a, i in enumerate(places)
            for b, j in enumerate(places)
            if graph.depends_on(drift[i], [state[j]]) and not graph.kinks(drift[i])
        }
        mean, covariance = _moments(force, slope, noise, self._tau, len(places))
        zero = graph.number(0)
        matrix = [[covariance.get((a, b), zero) for b in axes] for a in axes]
        if all(a == b for a, b in covariance):  # which spares the products with 0
            rows = [[zero] * a + [graph.number(1)] for a in axes]
            return _Normal([mean[a, 0] for a in axes], rows, [matrix[a][a] for a in axes])
        return _Normal([mean[a, 0] for a in axes], *decorrelate(matrix))

    def _outputs(self, kind: str) -> list[Tensor]:
        mean, rows, variances = self._normal
        errors = [dx - expected for dx, expected in zip(self._dx, mean, strict=True)]
        pairs = [(dot(row, errors), v) for row, v in zip(rows, variances, strict=True)]
        if kind == "scores":
            return [part for error, v in pairs for part in (error / pt.sqrt(v), v)]
        hidden, terms = self._inputs[-1 - len(self.equation.parameters)], []
        for error, variance in pairs:
            by_step, by_state = _factors(variance, hidden)
            constant = -0.5 * pt.log(2 * np.pi * by_step) + -0.5 * pt.log(by_state)
            terms.append(error * error / by_step * (-0.5 / by_state) + constant)
        return [sum(terms[1:], terms[0])]

    def _compiled(self, kind: str, is_even: bool) -> Function:
        m = len(self.equation.parameters)
        *columns, tau, state = self._inputs[:-m]
        arrays: dict[Variable, Variable] = {symbol: pt.drow() for symbol in columns}
        arrays |= {
            tau: pt.tensor(dtype="float64", shape=(1, 1 if is_even else None)),
            state: pt.dcol(),
        }
        outputs = list(map(pt.as_tensor, vectorize_graph(self._outputs(kind), arrays)))
        inputs = [*map(pt.as_tensor, arrays.values()), *self._inputs[-m:]]
        if kind == "gradient":
            inputs.append(weights := pt.dmatrix())
            if outputs[0].type.shape[0] == 1:  # there is no hidden state
                weights = weights.sum(axis=0, keepdims=True)
            outputs = _derivatives(outputs[0], weights, self._inputs[-m:])
        return compile_quickly(inputs, outputs)

    def _run(
        self, kind: str, theta: Array, states: Array, steps: Arrays, *more: Array
    ) -> list[Array]:
        if (key := (kind, len(steps["tau"]) == 1)) not in self._functions:
            self._functions[key] = self._compiled(*key)
        arrays = *steps["columns"][:, None], steps["tau"][None], states[:, None]
        with np.errstate():
            np.setbufsize(SHORT_BUFFER)
            return self._functions[key](*arrays, *map(np.array, theta), *more)


def _derivatives(value: Tensor, weights: Tensor, symbols: list[Tensor]) -> list[Tensor]:
    """Of the sum of weights·value. Unlike the gradient of that sum, they need not compute the
    value, and do not take on its shape."""
    conditions = [part for part in ancestors([value]) if getattr(part, "dtype", None) == "bool"]
    options = {"consider_constant": conditions, "disconnected_inputs": "ignore"}
    return grad(None, symbols, known_grads={value: weights}, **options)  # type: ignore[call-overload]


def _factors(value: Tensor, symbol: Tensor) -> tuple[Tensor, Tensor]:
    """It is the product of the first, which is free of the symbol, and the second. A variance such
    as (s·xᵍ·exp(h/2))² then needs no logarithm for each pair of a step and a state."""
    if not graph.depends_on(value, [symbol]):
        return value, graph.number(1)
    if value.owner is None or graph.operation(value) not in ("mul", "true_div"):
        return graph.number(1), value
    free, rest = zip(*(_factors(part, symbol) for part in value.owner.inputs), strict=True)
    return value.owner.op(*free), value.owner.op(*rest)


def _floored(diffusion: Tensor, hidden: Tensor, own: Tensor, tau: Tensor) -> Tensor:
    """A diffusion such as h² vanishes at one value of the hidden variable, whose `own` diffusion
    takes it away from there within the step. So it is kept above the mean square of that change in
    its root, a quarter of a step from the middle. Without this the density has a spike at 0, which
    no real step has and no grid resolves. A diffusion in exp(h) needs no such floor."""
    exponentials = [v for v in ancestors([diffusion]) if v.owner and graph.operation(v) == "exp"]
    if hidden not in ancestors([diffusion], exponentials):
        return diffusion
    [slope] = _derivatives(diffusion, graph.number(1), [hidden])
    floor = tau * own * slope * slope / (8 * diffusion)
    return pt.sign(diffusion) * pt.sqrt(diffusion * diffusion + floor * floor)


def _moments(
    force: Matrix, slope: Matrix, noise: Matrix, tau: Tensor, d: int
) -> tuple[Matrix, Matrix]:
    """The integrals above, by scaling and squaring.

    For a short step h, with Φ = 1 + J h/2 + (J h)²/6, the mean is h Φ f and the covariance
    2h Φ D2 Φᵀ, which is never negative. With E = exp(J h), a step of twice the length has the mean
    (1 + E) mean and the covariance Σ + E Σ Eᵀ.
    """
    if not slope:
        return _scaled(force, tau), _scaled(noise, 2 * tau)
    h, one = tau / 2**_DOUBLINGS, {(i, i): graph.number(1) for i in range(d)}
    short = _scaled(slope, h)
    average = _sum(one, _product(_scaled(short, 0.5), _sum(one, _scaled(short, 1 / 3))))
    growth, integral = _sum(one, _product(short, average)), _scaled(average, h)
    if d == 1:  # the factor on D2 then need not depend on the hidden state
        spread = _scaled(_product(average, average), 2 * h)
    else:
        spread = _scaled(_sandwich(average, noise), 2 * h)
    for _ in range(_DOUBLINGS):
        integral = _sum(integral, _product(growth, integral))
        spread = _sum(spread, _sandwich(growth, spread))
        growth = _product(growth, growth)
    return _product(integral, force), _product(spread, noise) if d == 1 else spread


def _scaled(matrix: Matrix, factor: Tensor | float) -> Matrix:
    factor = graph.number(factor) if isinstance(factor, float) else factor
    return {place: entry * factor for place, entry in matrix.items()}


def _sum(first: Matrix, second: Matrix) -> Matrix:
    return (
        first | second | {place: first[place] + second[place] for place in first if place in second}
    )


def _product(left: Matrix, right: Matrix) -> Matrix:
    total: Matrix = {}
    for (i, k), entry in left.items():
        total = _sum(
            total, {(i, j): entry * other for (row, j), other in right.items() if row == k}
        )
    return total


def _sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    return _product(_product(outer, inner), {(j, i): entry for (i, j), entry in outer.items()})
