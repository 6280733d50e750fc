"""A PyTensor operation for a scalar function that computes its own gradient.

That gradient comes from a hand-written adjoint (reverse sweep), as for a filter or a matrix power.
"""

import operator
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from bayes_langevin._types import Array

_WORTH_KEEPING = 10**6  # numbers: with more, getting ready costs little beside a run


class Adjoint(Op):
    """`function(with_gradient, *inputs)` gives the value, then the gradients by the first
    `n_variable` inputs. The other inputs are data. It can be differentiated once."""

    __props__ = ("function", "n_variable")
    default_output = 0

    def __init__(self, function: Callable[..., tuple[Any, ...]], n_variable: int) -> None:
        self.function, self.n_variable = function, n_variable

    def __str__(self) -> str:
        return self.function.__name__

    def make_node(self, *inputs: Variable) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(v.type() for v in tensors[: self.n_variable])])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            for cell, result in zip(outputs, self.function(True, *inputs), strict=True):
                cell[0] = np.asarray(result, dtype=np.float64)

    def first_output(self, *inputs: Any) -> Any:
        """The value alone, which the NumPy backend asks for when nothing needs the gradient."""
        return np.float64(self.function(False, *inputs)[0])

    def on_batch(self, with_gradient: bool, n_axes: int, *inputs: Array) -> list[Array | None]:
        """The outputs for inputs that begin with `n_axes` axes of a batch, which broadcast."""
        batch = np.broadcast_shapes(*(array.shape[:n_axes] for array in inputs))
        calls = []
        for place in np.ndindex(batch):
            within = [tuple(np.mod(place, array.shape[:n_axes])) for array in inputs]
            arguments = [array[*at, ...] for array, at in zip(inputs, within, strict=True)]
            calls.append(self.function(with_gradient, *arguments)[: None if with_gradient else 1])
        outputs = [np.reshape(out, batch + np.shape(out[0])) for out in zip(*calls, strict=True)]
        return [*outputs, *[None] * (1 + self.n_variable - len(outputs))]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), *arguments[-1][: self.n_variable]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < self.n_variable] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        if any(cotangent.type != disconnected_type for cotangent in cotangents[1:]):
            raise NotImplementedError(
                "This likelihood has no second derivative. See fit.covariance."
            )
        data = [disconnected_type() for _ in inputs[self.n_variable :]]
        return [pt.mul(cotangents[0], gradient) for gradient in outputs[1:]] + data


@dataclass(frozen=True)
class Prepared:
    """A function for `Adjoint`, of one vector and then some arrays of data.

    `prepare(*settings, arrays)` gives the function of `with_gradient` and the vector. That is kept
    for the arrays of the last call, if they are small.
    """

    name: str
    prepare: Callable[..., Callable[[bool, Array], tuple[float, Array]]]
    settings: tuple[Hashable, ...]
    _last: list[tuple[tuple[Array, ...], Any]] = field(default_factory=list, compare=False)

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, with_gradient: bool, vector: Array, *arrays: Array) -> tuple[float, Array]:
        for known, function in self._last[:]:  # a copy, since threads share it
            if all(map(operator.is_, known, arrays)):
                return function(with_gradient, vector)
        function = self.prepare(*self.settings, arrays)
        self._last[:] = [(arrays, function)] * (max(map(np.size, arrays)) < _WORTH_KEEPING)
        return function(with_gradient, vector)


def teach_numba() -> None:
    """Let PyTensor's Numba mode call back into Python here, without its warning that this is slow:
    one call does all the work."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

    @numba_funcify.register(Adjoint)
    def _(op: Adjoint, node: Apply, **options: Any) -> Any:
        # A lasting filter for this one operation, since `catch_warnings` is not thread-safe.
        warnings.filterwarnings("ignore", f"Numba will use object mode to run {op}'s", UserWarning)
        return generate_fallback_impl(op, node=node, **options)
