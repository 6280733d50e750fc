"""A compiled log density as C functions, which nutpie's chains call side by side without Python.

Importing this file loads them, or compiles them if they are not on disk yet.
"""

from collections.abc import Callable
from ctypes import c_void_p

import numpy as np
from numba import carray, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayes_langevin.backend.loops import c_function, inlined
from bayes_langevin.backend.sweep import Plan, run_plan

_FINE = 0
_IMPOSSIBLE = 4  # which nutpie takes for a divergence
_NUMBERS = types.CPointer(types.float64)
_TABLE_SHAPE = (len(Plan._fields) + 1, 3)


def address_table(plan: Plan) -> NDArray[np.int64]:
    """The address and the first and last length of each array, then a row for `stop`.

    The plan must outlive the table.
    """
    rows = [(array.ctypes.data, array.shape[0], array.shape[-1]) for array in plan]
    return np.array([*rows, (0, 0, 0)], dtype=np.int64)


def stop(table: NDArray[np.int64]) -> None:
    """Put a standard normal density in place of the plan, so that the draws in hand end soon."""
    table[-1, 0] = 1


@intrinsic
def _pointer(context: BaseContext, address: types.Integer) -> tuple[Signature, Callable]:
    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@inlined
def _array(table: NDArray[np.int64], row: int, kind: type) -> NDArray:
    return carray(_pointer(table[row, 0]), (table[row, 1], table[row, 2]), kind)


@c_function(types.int64(types.uint64, _NUMBERS, _NUMBERS, _NUMBERS, types.voidptr))
def log_density(
    size: int, point: c_void_p, gradient: c_void_p, value: c_void_p, addresses: c_void_p
) -> int:
    table = carray(addresses, _TABLE_SHAPE, np.int64)
    z, slope = carray(point, size), carray(gradient, size)
    if table[-1, 0]:
        carray(value, 1)[0] = 0.0
        for i in range(len(z)):
            carray(value, 1)[0] -= z[i] * z[i] / 2
            slope[i] = -z[i]
        return _FINE
    plan = Plan(
        carray(_pointer(table[0, 0]), table[0, 1], np.float64),
        _array(table, 1, np.float64),
        _array(table, 2, np.uint32),
        _array(table, 3, np.uint32),
        _array(table, 4, np.uint32),
        _array(table, 5, np.uint32),
        _array(table, 6, np.uint32),
        carray(_pointer(table[7, 0]), table[7, 1], np.uint32),
    )
    registers = plan.registers.copy()
    for i in range(len(z)):
        registers[i] = z[i]
    run_plan(plan, registers)
    carray(value, 1)[0] = registers[plan.results[0]]
    for i in range(len(z)):
        slope[i] = registers[plan.results[1 + i]]
    for result in plan.results:
        if not np.isfinite(registers[result]):
            return _IMPOSSIBLE
    return _FINE


@c_function(types.int64(types.uint64, types.uint64, _NUMBERS, _NUMBERS, types.voidptr))
def keep_draw(size: int, n_kept: int, point: c_void_p, kept: c_void_p, addresses: c_void_p) -> int:
    z, draw = carray(point, size), carray(kept, n_kept)
    for i in range(len(z)):
        draw[i] = z[i]
    return _FINE
