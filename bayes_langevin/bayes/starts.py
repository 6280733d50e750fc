"""A start for a random variable that is no `initval`.

An `initval` would put every particle of `pm.sample_smc` on one point, and `pm.do`, `pm.observe`
and `copy` refuse a model that has one. This takes the place of the support point alone, so draws
from the prior stay as they are, and the user's own `initval` still wins.
"""

from copy import copy
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.initial_point import initial_point_rewrites_db
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

from bayes_langevin._types import Array, Tensor


def start_at(variable: Tensor, value: Array | float) -> None:
    """The start goes on a copy of the variable's operation, which a rebuilt graph keeps."""
    op = variable.owner.op = copy(variable.owner.op)
    op.langevin_start = np.asarray(value, dtype=variable.dtype)


class _Started:
    langevin_start: Array


@_support_point.register(_Started)
def _start_of(op: _Started, variable: Tensor, *inputs: Tensor) -> Tensor:
    return pt.constant(op.langevin_start)


@cache
def _started(kind: type) -> type:
    return type(f"Started{kind.__name__}", (_Started, kind), {})


class _UseStarts(GraphRewriter):
    """PyMC hands this a copy of the model's graph, from which it then takes the initial point."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.apply_nodes:
            if hasattr(node.op, "langevin_start"):
                kind: type = type(node.op)
                twin: Any = object.__new__(_started(kind))
                vars(twin).update(vars(node.op))
                node.op = twin


initial_point_rewrites_db.register("use_langevin_starts", _UseStarts(), "basic", position=10)
