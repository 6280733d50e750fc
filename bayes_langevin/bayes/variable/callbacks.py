"""Operations through which a compiled PyMC model calls back into Python."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import get_numba_type, numba_funcify, numba_njit
from pytensor.raise_op import Assert
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayes_langevin._types import Array
from bayes_langevin.backend.adjoint import Adjoint


class OnDemand(Adjoint):
    """An adjoint of (theta, wanted). Unless it is wanted it gives zeros, without Python."""


class Callback(Op):
    """`function(*inputs)` gives an array of this shape."""

    __props__ = ("function", "shape")

    def __init__(self, function: Callable[..., Array], shape: tuple[int, ...]) -> None:
        self.function, self.shape = function, shape

    def __str__(self) -> str:
        return self.function.__name__

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = self.function(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [self.shape]


class Terms(Callback):
    """The log-density of each transition, from (their total, theta).

    A model's logp needs only their sum, which a rewrite replaces by the total. So the terms are
    computed only where they are asked for one by one, as by `pm.compute_log_likelihood`.
    """

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        weights = pt.as_tensor(cotangents[0])
        alike = Assert("The transitions of a bl.Langevin have a gradient only with equal weights.")
        return [
            pt.as_tensor(alike(weights[0], pt.eq(weights, weights[0]).all())),
            disconnected_type(),
        ]


@register_canonicalize("fast_compile")
@node_rewriter([Sum])
def total_for_sum_of_terms(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    summed = node.inputs[0].owner
    if summed is None or not isinstance(summed.op, Terms):
        return None
    return [summed.inputs[0]] if node.outputs[0].type == summed.inputs[0].type else None


# PyTensor's own way back from Numba warns that it is slow, and pickles the operation into the
# machine code, with all its data. Here the code holds only a number.
_OPERATIONS: WeakValueDictionary[int, Op] = WeakValueDictionary()


def _perform(key: int, n_outputs: int, inputs: tuple[Array, ...]) -> tuple[Array, ...]:
    outputs: list[list[Any]] = [[None] for _ in range(n_outputs)]
    _OPERATIONS[key].perform(None, inputs, outputs)  # type: ignore[arg-type]
    return tuple(cell[0] for cell in outputs)


def _from_numba(op: Op, node: Apply) -> Callable[..., tuple[Array, ...]]:
    key, n_outputs = id(op), len(node.outputs)
    kinds = numba.types.Tuple([get_numba_type(output.type) for output in node.outputs])
    _OPERATIONS[key] = op

    @numba_njit
    def perform(*inputs: Array) -> tuple[Array, ...]:
        with numba.objmode(outputs=kinds):
            outputs = _perform(key, n_outputs, inputs)
        return outputs

    return perform


@numba_funcify.register(Callback)
def _callback_for_numba(op: Callback, node: Apply, **options: Any) -> Callable[..., Array]:
    perform = _from_numba(op, node)
    return numba_njit(lambda *inputs: perform(*inputs)[0])


@numba_funcify.register(OnDemand)
def _on_demand_for_numba(op: OnDemand, node: Apply, **options: Any) -> Callable[..., Any]:
    perform = _from_numba(op, node)

    @numba_njit
    def on_demand(theta: Array, wanted: Array) -> tuple[Array, ...]:
        value, gradient = np.zeros(()), np.zeros(theta.shape)
        if wanted.item():
            results = perform(theta, wanted)
            value[()], gradient[:] = results[0].item(), results[1]
        return value, gradient

    return on_demand
