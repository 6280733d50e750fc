"""A finite floor where the likelihood is -inf, which only an optimiser sees.

L-BFGS-B, the method of `pm.find_MAP`, stops and reports success as soon as its line search meets
-inf. From a low but finite value it backs off. So the floor is finite in a function that computes
both the value and its gradient, and -inf in any other.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from bayes_langevin._types import Array, Tensor

type Variables = Sequence[Variable]


def with_floor(
    logp: Callable[[Sequence[Tensor]], Tensor], parameters: Sequence[Tensor], floor: Tensor
) -> Tensor:
    total = logp([pt.as_tensor(_FiniteSlope()(value)) for value in parameters])
    return pt.switch(pt.isinf(total), _Floor()(floor), total)


class _FiniteSlope(ViewOp):
    """The identity, whose gradient drops the NaN that come from where the model is invalid."""

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Any:
        [slope] = cotangents
        return [pt.switch(pt.isnan(slope) | pt.isinf(slope), 0.0, slope)]


class _Floor(Op):
    """-inf, unless the graph also holds its gradient: then its input."""

    __props__ = ()

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(-np.inf)

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Any:
        return [_SlopeOfFloor()(cotangents[0], outputs[0])]


class _SlopeOfFloor(Op):
    """Its first input. The second is the floor that it belongs to."""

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
@node_rewriter([_SlopeOfFloor])
def finite_floor_beside_its_slope(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable]:
    slope, floor = node.inputs
    if floor.owner is None or not isinstance(floor.owner.op, _Floor):
        return {node.outputs[0]: slope}
    return {floor: floor.owner.inputs[0], node.outputs[0]: slope}


@register_specialize
@node_rewriter([_Floor])
def infinite_floor(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return [pt.constant(-np.inf, dtype="float64")]
