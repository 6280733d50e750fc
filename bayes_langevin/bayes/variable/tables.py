"""The rows of many trajectories in one set of arrays, so that one graph serves them all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays, Tensor
from bayes_langevin.backend.numpy_backend import Function, compile_quickly, gradients
from bayes_langevin.likelihoods.compiled import Builder, Signature, signature_of, symbols_for
from bayes_langevin.model.equation import Equation

_SHARED = ("centre", "scale")  # the frame of the exact likelihood
_UNUSED = ("constant", "edges")


@dataclass(frozen=True, eq=False)
class Table:
    """The last axis of the arrays runs over columns, each of which has an `owner`: the number of
    its trajectory. A column is one row of the likelihood, or several along the axis before."""

    formula: Builder
    equation: Equation
    arrays: Arrays
    owner: Array

    @staticmethod
    def of(formula: Builder, equation: Equation, parts: Mapping[int, Arrays]) -> "Table":
        """From the arrays of some trajectories, by their numbers."""
        each = list(parts.values())
        arrays = {
            name: first if name in _SHARED else np.concatenate([p[name] for p in each], axis=-1)
            for name, first in each[0].items()
            if not name.startswith(_UNUSED)
        }
        owner = np.repeat(list(parts), [part["count"].shape[-1] for part in each])
        return Table(formula, equation, arrays, owner)

    def graph(self, parameters: Sequence[Tensor]) -> Tensor:
        """What each column adds to L, for parameters that are scalars or vectors by trajectory."""
        by_column = [value[self.owner] if value.ndim else value for value in parameters]
        inputs = {name: pt.constant(array) for name, array in self.arrays.items()}
        return _columns(self.formula, self.equation, by_column, inputs)

    def values(self, theta: Array) -> Array:
        """As `graph`, for the parameters (trajectories, m)."""
        return self._run(theta, with_gradient=False)[0]

    def totals(self, theta: Array) -> Array:
        """For each trajectory, its sum and then the gradient of that: (trajectories, 1 + m)."""
        outputs = self._run(theta, with_gradient=True)
        return np.column_stack([np.bincount(self.owner, part, len(theta)) for part in outputs])

    def _run(self, theta: Array, with_gradient: bool) -> list[Array]:
        signature = signature_of(self.arrays)
        function = _compile(self.formula, self.equation, signature, with_gradient)
        data = (self.arrays[name] for name, _, _ in signature)
        return function(*(values[self.owner] for values in theta.T), *data)


def _columns(
    formula: Builder, equation: Equation, values: Sequence[Tensor], inputs: Mapping[str, Tensor]
) -> Tensor:
    [terms] = formula(equation, dict(zip(equation.parameters, values, strict=True)), inputs)
    return terms.sum(axis=0) if terms.ndim > 1 else terms


@lru_cache(maxsize=64)
def _compile(
    formula: Builder, equation: Equation, signature: Signature, with_gradient: bool
) -> Function:
    inputs, values = symbols_for(signature), [pt.dvector(name) for name in equation.parameters]
    columns = _columns(formula, equation, values, inputs)
    slopes = gradients(columns.sum(), values) if with_gradient else []
    return compile_quickly([*values, *inputs.values()], [columns, *slopes])
