"""The PyTensor operations of a Langevin variable, with their rewrites and their Numba forms.

`OnDemand`, `Callback` and `Terms` call back into Python from a compiled model. The others keep an
optimiser from stopping where the likelihood is -inf.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.compile.ops import ViewOp
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import get_numba_type, numba_funcify, numba_njit
from pytensor.raise_op import Assert
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.adjoint import Adjoint
from bayes_langevin.errors import InputError

type Variables = Sequence[Variable]


class OnDemand(Adjoint):
    """L and its gradient from (theta, wanted). Unless `wanted`, it gives zeros without Python."""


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


class _ExplainToJax(GraphRewriter):
    """Only JAX's mode runs this, so only then is JAX imported. It cannot refuse the graph itself,
    since PyTensor would log the error of a rewrite and go on."""

    def apply(self, fgraph: FunctionGraph) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        for kind in (Adjoint, Callback):
            jax_funcify.register(kind, _refuse_jax)


def _refuse_jax(op: Op, *arguments: Any, **options: Any) -> NoReturn:
    raise InputError(
        "This Langevin model calls back into Python, so it cannot run on JAX, as numpyro and "
        'blackjax do. Use pm.sample(nuts_sampler="nutpie") or "pymc", with the default backend.'
    )


optdb.register("explain_langevin_to_jax", _ExplainToJax(), "jax", position=100)


def with_finite_penalty(
    logp: Callable[[Sequence[Tensor]], Tensor], parameters: Sequence[Tensor], penalty: Tensor
) -> Tensor:
    """`logp`, with a finite `penalty` in place of -inf that only an optimiser sees.

    L-BFGS-B, the method of `pm.find_MAP`, stops and reports success as soon as its line search
    meets -inf. From a low but finite value it backs off. So the penalty is finite in a function
    that computes both the value and its gradient, and -inf in any other.
    """
    total = logp([pt.as_tensor(_FiniteGradient()(value)) for value in parameters])
    return pt.switch(pt.isinf(total), _Penalty()(penalty), total)


class _FiniteGradient(ViewOp):
    """The identity, whose gradient drops the NaN that come from where the model is invalid."""

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Any:
        [slope] = cotangents
        return [pt.switch(pt.isnan(slope) | pt.isinf(slope), 0.0, slope)]


class _Penalty(Op):
    """-inf, unless the graph also holds its gradient: then its input."""

    __props__ = ()

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(-np.inf)

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Any:
        return [_PenaltyGradient()(cotangents[0], outputs[0])]


class _PenaltyGradient(Op):
    """Its first input. The second is the penalty that it belongs to."""

    __props__ = ()

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(inputs[0])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Any:
        return [cotangents[0], disconnected_type()]


@register_canonicalize("fast_compile")
@node_rewriter([_PenaltyGradient])
def finite_penalty_beside_its_gradient(
    fgraph: FunctionGraph, node: Apply
) -> dict[Variable, Variable]:
    slope, penalty = node.inputs
    if penalty.owner is None or not isinstance(penalty.owner.op, _Penalty):
        return {node.outputs[0]: slope}
    return {penalty: penalty.owner.inputs[0], node.outputs[0]: slope}


@register_specialize
@node_rewriter([_Penalty])
def infinite_penalty(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return [pt.constant(-np.inf, dtype="float64")]
