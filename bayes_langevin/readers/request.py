"""The arguments of `read`, checked."""

import numbers
import reprlib
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_langevin.errors import InputError, check_count, check_step, unknown

SHAPES = ("table", "rows", "columns", "months", "stacked")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}

type Column = str | int


@dataclass(frozen=True)
class Request:
    """None, or an empty tuple, leaves a choice to the reader.

    `separator` is a character or the widths of the columns. With `ignores_times`, the rows are
    taken as they stand. `inputs` pairs each name with its column, and a name of None is to come
    from the heading. `where` pairs columns with the values of the rows to keep.
    """

    columns: tuple[Column, ...]
    time: tuple[Column, ...]
    ignores_times: bool
    trajectory: tuple[Column, ...]
    inputs: tuple[tuple[str | None, Column], ...]
    where: tuple[tuple[Column, tuple[Any, ...]], ...]
    dt: float | None
    time_unit: str | None
    time_zone: str | None
    time_range: tuple[Any, Any] | None
    date_format: str | None
    reverse: bool
    missing: tuple[str | float, ...]
    shape: str | None
    lines: tuple[int | None, int | None]
    separator: str | tuple[int, ...] | None
    decimal: str | None
    encoding: str | None
    sheet: str | None

    @staticmethod
    def checked(**given: Any) -> "Request":
        ignores_times = given["time"] is False
        request = Request(
            **given
            | {
                "columns": several(given["columns"]),
                "time": () if ignores_times else several(given["time"]),
                "ignores_times": ignores_times,
                "trajectory": several(given["trajectory"]),
                "inputs": _inputs(given["inputs"]),
                "where": _where(given["where"]),
                "missing": several(given["missing"]),
                "dt": None if given["dt"] is None else check_step(given["dt"]),
                "lines": _lines(given["lines"]),
                "separator": _separator(given["separator"]),
            }
        )
        _require_sense(request)
        return request

    @property
    def named(self) -> tuple[Column, ...]:
        """Every column that the user names, beginning with those of the values."""
        inputs, where = (column for _, column in self.inputs), (column for column, _ in self.where)
        return (*self.columns, *self.time, *inputs, *self.trajectory, *where)

    @property
    def times_only_order(self) -> bool:
        """Whether the times need not be exact, since they give neither the step nor a range."""
        return self.dt is not None and self.time_range is None


def several(value: Any) -> tuple[Any, ...]:
    """From none, one or a sequence."""
    return () if value is None else (value,) if np.ndim(value) == 0 else tuple(value)


def _require_sense(request: Request) -> None:
    if request.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", got {request.decimal!r}.')
    if request.time_range is not None and np.shape(request.time_range) != (2,):
        raise InputError(f"time_range must be a pair (first, last), got {request.time_range!r}.")
    if request.shape not in (None, *SHAPES):
        raise unknown("shape", request.shape, SHAPES)
    if request.shape not in (None, "table") and request.trajectory:
        raise InputError(
            f"With the shape {request.shape!r}, no column tells the runs apart. Leave out "
            "trajectory or shape."
        )


def _is_column(given: object) -> bool:
    return isinstance(given, str | numbers.Integral) and not isinstance(given, bool)


def _inputs(given: Any) -> tuple[tuple[str | None, Column], ...]:
    if isinstance(given, Mapping):
        pairs = tuple(given.items())
    else:
        pairs = tuple((c if isinstance(c, str) else None, c) for c in several(given))
    if not all(isinstance(name, str | None) and _is_column(column) for name, column in pairs):
        raise InputError(
            "inputs must be the names or positions of columns, or a dict of them by new names, "
            f'such as {{"err": 2}}; got {reprlib.repr(given)}.'
        )
    return pairs


def _where(given: Any) -> tuple[tuple[Column, tuple[Any, ...]], ...]:
    if given is None:
        return ()
    if isinstance(given, Mapping) and all(map(_is_column, given)):
        lists = (list(v) if isinstance(v, Set) else v for v in given.values())
        values = [several(each) for each in lists]
        if all(each and not any(map(callable, each)) for each in values):
            return tuple(zip(given, values, strict=True))
    raise InputError(
        "where must be a dict with a value, or a list of values, for each column, such as "
        f'{{"variable": "temp"}}; got {reprlib.repr(given)}.'
    )


def _lines(lines: Any) -> tuple[int | None, int | None]:
    if lines is None:
        return None, None
    if np.shape(lines) != (2,):
        raise InputError(f"lines must be a pair (first, last), got {lines!r}.")
    first, last = (None if end is None else check_count("Each of lines", end) for end in lines)
    if first and last and first > last:
        raise InputError(f"lines must be a pair (first, last) in that order, got {lines!r}.")
    return first, last


def _separator(given: Any) -> str | tuple[int, ...] | None:
    if given is None:
        return None
    if isinstance(given, str):
        mark = _SEPARATORS.get(given, given)
        if len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '"\r\n':
            return mark
    elif np.ndim(given) == 1 and len(given) and all(isinstance(w, numbers.Real) for w in given):
        return tuple(check_count("A width in separator", width) for width in given)
    raise InputError(
        f'separator must be a mark such as ";", "tab", "space", or the widths of the columns; '
        f"got {given!r}."
    )
