"""Files of named arrays: which of them stand beside one another as a table."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_langevin.data import headings
from bayes_langevin.data.arrays import MAX_VARIABLES
from bayes_langevin.errors import InputError, listing, unknown
from bayes_langevin.readers import sideways
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import EMPTY, Table, require_narrow, table_of_arrays

MAX_ARRAYS = 100_000


@dataclass(frozen=True)
class Variable:
    """`values` has a `shape`, and is read when it is indexed. `axis` is netCDF's dimension."""

    values: Any
    units: str = ""
    calendar: str | None = None
    axis: str | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        """The shape, without the dimensions of one entry."""
        return tuple(size for size in self.values.shape if size != 1)

    def whole(self) -> np.ndarray:
        return np.asarray(self.values[...]).reshape(self.sizes)


@dataclass(frozen=True)
class _Vector:
    """An array with one long dimension, which is read when it is sliced."""

    values: Any

    def __len__(self) -> int:
        return max(self.values.shape)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.values[tuple(0 if size == 1 else rows for size in self.values.shape)]


def _folder(path: str) -> str:
    return path.rpartition("/")[0]


def _name(path: str) -> str:
    return path.rpartition("/")[2]


def find_paths(variables: Mapping[str, Variable], wanted: object) -> list[str]:
    """The paths that end in this one, in any case. A column of a matrix is as in X[1]."""
    text = str(wanted).strip("/")
    for key in (text, text.rpartition("[")[0], text.replace(".", "/")):
        if key and key in variables:
            return [key]
        if found := [
            path for path in variables if f"/{path}".casefold().endswith(f"/{key}".casefold())
        ]:
            return found if key else []
    return []


def table_of_variables(variables: Mapping[str, Variable], request: Request) -> Table:
    """The arrays in one group and of one length, with any others that the user names."""
    if len(variables) > MAX_ARRAYS:
        raise InputError(f"It has more than {MAX_ARRAYS:,} arrays, which is the limit.")
    usable = {
        path: v for path, v in variables.items() if len(v.sizes) in (1, 2) and 0 not in v.sizes
    }
    if not variables:
        raise InputError(EMPTY)
    if not usable:
        listed = listing([f"{path} {v.values.shape}" for path, v in variables.items()])
        raise InputError(
            f"It has no array of one or two dimensions: {listed}. Select a series in Python, and "
            "pass it to bl.TimeSeries."
        )
    paths = _one_group(usable, request)
    vectors = [path for path in paths if len(usable[path].sizes) == 1]
    matrices = [path for path in paths if path not in vectors]
    if not vectors and len(matrices) == 1 and not any("[" in str(name) for name in request.columns):
        return _lone_matrix(matrices[0], usable[matrices[0]], request)
    length = usable[vectors[0]].sizes[0] if vectors else max(usable[matrices[0]].sizes)
    for name in request.named[bool(request.columns) :]:
        found = find_paths(usable, name)
        if len(found) == 1 and found[0] not in paths and usable[found[0]].sizes == (length,):
            vectors += found
    if not request.time and not any(headings.is_time(_name(path)) for path in vectors):
        vectors += _times_above(usable, paths[0], length)
    columns: dict[str, Any] = {path: _Vector(usable[path].values) for path in vectors}
    for path in matrices:
        matrix = usable[path].whole()
        matrix = matrix if len(matrix) == length else matrix.T
        require_narrow(matrix.shape[1])
        columns |= {f"{path}[{i}]": column for i, column in enumerate(matrix.T)}
    table = table_of_arrays([_name(path) for path in columns], list(columns.values()))
    table.other_names = [
        list(columns),
        [f"/{path}" for path in columns],
        [p.replace("/", ".") for p in columns],
    ]
    table.units = [usable[path].units if path in usable else "" for path in columns]
    table.calendar = next(filter(None, (usable[path].calendar for path in vectors)), None)
    if folder := _folder(paths[0]):
        table.note(f"group {folder}")
    return table


def _times_above(variables: Mapping[str, Variable], path: str, length: int) -> list[str]:
    """A group without times shares those of the nearest group that encloses it."""
    while path:
        path = _folder(path)
        beside = (p for p, v in variables.items() if _folder(p) == path and v.sizes == (length,))
        if found := [p for p in beside if headings.is_time(_name(p))]:
            return found
    return []


def _lone_matrix(path: str, variable: Variable, request: Request) -> Table:
    by_position = tuple(name for name in request.columns if not find_paths({path: variable}, name))
    table = table_of_matrix(variable.whole(), replace(request, columns=by_position))
    if path:
        table.note(f"array {path}")
        n_times = len(table.names) - (0 if table.matrix is None else table.matrix.shape[1])
        parts = [f"{path}[{i}]" for i in range(len(table.names))]
        table.other_names = [table.names[:n_times] + parts[n_times:]]
    return table


def _on_sheet(variables: Mapping[str, Variable], sheet: str, request: Request) -> list[str]:
    """The arrays in a group, or one array with its times."""
    if inside := [path for path in variables if _folder(path) == sheet.strip("/")]:
        return inside
    if not (found := find_paths(variables, sheet)):
        raise unknown("sheet", sheet, dict.fromkeys(_folder(path) or path for path in variables))
    beside = [path for path in variables if _folder(path) == _folder(found[0])]
    times = [path for path in beside if headings.is_time(_name(path)) or path in request.time]
    return found[:1] + [p for p in times if variables[p].sizes[0] in variables[found[0]].sizes]


def _one_group(variables: Mapping[str, Variable], request: Request) -> list[str]:
    """A matrix joins the vectors of its group that are as long as one of its sides."""
    if request.sheet is not None:
        variables = {path: variables[path] for path in _on_sheet(variables, request.sheet, request)}
    groups: dict[tuple[str, str | int], list[str]] = defaultdict(list)
    for path, variable in sorted(variables.items(), key=lambda item: len(item[1].sizes)):
        keys = [
            (_folder(path), variable.axis or size) for size in sorted(variable.sizes, reverse=True)
        ]
        groups[next((key for key in keys if key in groups), keys[0])].append(path)
    wanted = next((name for name in request.columns if isinstance(name, str)), None)
    named = set(find_paths(variables, wanted)) if wanted else set()
    found = [paths for paths in groups.values() if named.intersection(paths)]
    found = found or [paths for paths in groups.values() if _holds_values(paths, variables)]
    if len(found) == 1 or len(groups) == 1:
        return (found or list(groups.values()))[0]
    if wanted and not named:
        raise unknown("column", wanted, variables)
    listed = listing(
        [f"{path} {variables[path].sizes}" for path in variables if not named or path in named]
    )
    raise InputError(
        f"It has the arrays {listed}. Choose one by its path with column= (--column), or a group "
        "or a matrix with sheet= (--sheet)."
    )


def _holds_values(paths: list[str], variables: Mapping[str, Variable]) -> bool:
    """Times alone, or a coordinate, are no table."""
    return any(
        _name(path) != variables[path].axis and not headings.is_time(_name(path)) for path in paths
    )


def table_of_matrix(matrix: np.ndarray, request: Request) -> Table:
    """From columns without names, or from a run in each row."""
    if matrix.dtype.kind not in "fiub":
        raise InputError(f"It holds {matrix.dtype}, not real numbers. Save the series as such.")
    is_open = not (request.shape or request.named)
    if request.shape == "rows" or (is_open and sideways.is_smoother_along_rows(matrix)):
        return sideways.table_of_matrix(matrix, request)
    require_narrow(matrix.shape[1])
    if matrix.shape[1] > max(len(matrix), MAX_VARIABLES) and not request.shape:
        raise InputError(
            f"Expected shape (n,) or (n, columns), received {matrix.shape}. If time runs along the "
            'rows, give shape="rows" (--shape rows), and else "columns" or "table".'
        )
    table = table_of_arrays([""] * matrix.shape[1], list(matrix.T))
    table.matrix = matrix
    return table
