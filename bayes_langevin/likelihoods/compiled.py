"""Run an expression over many parameter vectors, compiling it once for each equation."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from bayes_langevin._types import Array, Arrays, Tensor
from bayes_langevin.backend.numpy_backend import Function, compile_in_stages
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.model.equation import Equation

if TYPE_CHECKING:
    from bayes_langevin.backend.gradient import GradientProgram

type Builder = Callable[[Equation, Mapping[str, Tensor], Mapping[str, Tensor]], list[Tensor]]
type Signature = tuple[tuple[str, str, int], ...]

_BATCH = 2**16  # elements in an intermediate array: small enough to stay in the cache


def signature_of(arrays: Arrays) -> Signature:
    given = ((name, np.asarray(arrays[name])) for name in sorted(arrays))
    return tuple((name, _name_of(array.dtype), array.ndim) for name, array in given)


@lru_cache
def _name_of(dtype: np.dtype) -> str:
    """NumPy works it out anew each time, which adds a twentieth to a fit."""
    return dtype.name


def symbols_for(signature: Signature) -> dict[str, Tensor]:
    return {name: pt.tensor(name, dtype=kind, shape=(None,) * n) for name, kind, n in signature}


def driver_arrays(equation: Equation, steps: Transitions) -> dict[str, Array]:
    """The equation's drivers at each step, under names that no other array has. One that is
    interpolated has its value at the middle of the step, and also its change over it."""
    arrays = {}
    for i, name in enumerate(equation.drivers):
        arrays[f"input{i}"] = steps.inputs[name]
        if name in equation.signals.interpolated:
            change = arrays[f"input{i}_change"] = steps.input_change(name)
            arrays[f"input{i}"] = steps.inputs[name] + change / 2
    return arrays


def with_drivers(
    equation: Equation,
    parameters: Mapping[str, Tensor],
    arrays: Mapping[str, Tensor],
    lead: Tensor | None = None,
) -> dict[str, Tensor]:
    """The symbols that `Equation.graphs` takes: the parameters, and those of `driver_arrays`.
    With `lead`, an interpolated input is taken this share of a step after the middle."""
    symbols = dict(parameters)
    for i, name in enumerate(equation.drivers):
        symbols[name] = arrays[f"input{i}"]
        if lead is not None and name in equation.signals.interpolated:
            symbols[name] += lead * arrays[f"input{i}_change"]
    return symbols


def evaluate(
    builder: Builder,
    equation: Equation,
    arrays: Arrays,
    theta: Array,
    *,
    batched: bool = True,
) -> list[Array]:
    """The outputs of `builder`, each with a first axis for the parameter vectors (k, m).

    The builder is the key of the cache, so it must not be a new closure each time.
    """
    data = [np.asarray(arrays[name]) for name in sorted(arrays)]
    function = _compile(builder, equation, signature_of(arrays), batched)(*data)
    theta = np.asarray(theta, dtype=float)
    if not batched:
        results = [function(*(np.array(value) for value in row)) for row in theta]
        return [np.stack(column) for column in zip(*results, strict=True)]
    size = max(_BATCH // max(max(array.size for array in data), 1), 1)
    parts = []
    for first in range(0, max(len(theta), 1), size):
        batch = theta[first : first + size]
        k, outputs = len(batch), function(*batch.T)
        parts.append([out if len(out) == k else out.repeat(k, axis=0) for out in outputs])
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def as_program(builder: Builder, equation: Equation, arrays: Arrays) -> "GradientProgram | None":
    """The builder's one scalar and its gradient on the register machine, if that can run it."""
    from bayes_langevin.backend.gradient import with_gradient  # which loads Numba
    from bayes_langevin.backend.program import UnsupportedError

    theta, inputs, scalar = _scalar_graph(builder, equation, signature_of(arrays))
    try:
        return with_gradient(theta, scalar, {inputs[n]: np.asarray(arrays[n]) for n in arrays})
    except UnsupportedError:
        return None


@lru_cache(maxsize=64)
def _scalar_graph(
    builder: Builder, equation: Equation, signature: Signature
) -> tuple[Tensor, dict[str, Tensor], Tensor]:
    inputs = symbols_for(signature)
    theta = pt.tensor("theta", dtype="float64", shape=(len(equation.parameters),))
    parameters = {name: theta[i] for i, name in enumerate(equation.parameters)}
    [scalar] = builder(equation, parameters, inputs)
    return theta, inputs, scalar


@lru_cache(maxsize=256)
def _compile(
    builder: Builder, equation: Equation, signature: Signature, batched: bool
) -> Callable[..., Function]:
    """From the arrays to the function of the parameters."""
    inputs = symbols_for(signature)
    parameters = {name: pt.dscalar(name) for name in equation.parameters}
    outputs, arguments = builder(equation, parameters, inputs), list(parameters.values())
    if batched:
        vectors = {scalar: pt.dvector(scalar.name) for scalar in arguments}
        many = [pt.as_tensor(output) for output in vectorize_graph(outputs, vectors)]
        outputs = [
            new if new.ndim > old.ndim else new[None]
            for new, old in zip(many, outputs, strict=True)
        ]
        arguments = list(vectors.values())
    if equation.splines:  # whose basis is most of the work, and is worth its memory
        return compile_in_stages(list(inputs.values()), arguments, outputs)
    function = compile_in_stages([], [*inputs.values(), *arguments], outputs)()
    return lambda *data: partial(function, *data)
