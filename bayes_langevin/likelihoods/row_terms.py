"""A log-likelihood that is a plain sum over rows, and the rows of many trajectories in one table.

One graph then serves them all, even if each trajectory has parameters of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Protocol

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays, Tensor
from bayes_langevin.backend.numpy_backend import Function, compile_quickly, gradients
from bayes_langevin.data.recording import Recording
from bayes_langevin.likelihoods.compiled import Builder, Signature, signature_of, symbols_for
from bayes_langevin.model.equation import Equation


class Quadrature(Protocol):
    """Weighted rows that stand for many transitions: those of some bins, and those of their halves.

    The halves give L, and their difference from the wholes bounds its error at any parameters.
    """

    @property
    def halves(self) -> Arrays: ...

    @property
    def wholes(self) -> Arrays: ...

    def is_worth_dividing(self, data: Recording, parts: int) -> bool:
        """Whether `divided` would still have far fewer rows than the data."""

    def divided(self, data: Recording, parts: int) -> "Quadrature":
        """With each bin cut into so many parts."""


class RowTerms(ABC):
    """What a likelihood gives of its terms. The last axis of all arrays runs over rows, except for
    those that are `shared` by all trajectories."""

    formula: Builder
    """What each row adds to L, apart from `constants`."""

    shared: ClassVar[tuple[str, ...]] = ()

    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    @abstractmethod
    def transitions(self, part: Recording) -> Arrays:
        """A row for each transition."""

    @abstractmethod
    def constants(self, part: Recording) -> Array:
        """What the formula leaves out of the log-density of each transition."""

    @abstractmethod
    def reduced(
        self, part: Recording, points: Callable[[], Array], tolerance: float
    ) -> "dict[str, Array] | Quadrature":
        """Few rows that are exact at any parameters, or else a quadrature whose error in L is
        within the tolerance at the parameter vectors `points()`."""


@dataclass(frozen=True, eq=False)
class Table:
    """The last axis of the arrays runs over columns, each of which has an `owner`: the number of
    its trajectory. A column is one row of the likelihood, or several along the axis before."""

    formula: Builder
    equation: Equation
    arrays: Arrays
    owner: Array

    @staticmethod
    def of(terms: RowTerms, parts: Mapping[int, Arrays]) -> "Table":
        """From the arrays of some trajectories, by their numbers."""
        each = list(parts.values())
        arrays = {
            name: first if name in terms.shared else np.concatenate([p[name] for p in each], -1)
            for name, first in each[0].items()
        }
        owner = np.repeat(list(parts), [part["count"].shape[-1] for part in each])
        return Table(terms.formula, terms.equation, arrays, owner)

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
