"""NumPy's and MATLAB's files."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayes_langevin.data import spool
from bayes_langevin.errors import InputError
from bayes_langevin.readers.formats.variables import Variable, table_of_matrix, table_of_variables
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import EMPTY, Table


def open_npy(source: Path | IO[bytes], request: Request) -> Table:
    """Only a large file is mapped, since a mapped series changes when its file is written again."""
    is_large = isinstance(source, Path) and source.stat().st_size > spool.IN_MEMORY
    array = np.load(source, mmap_mode="r" if is_large else None, allow_pickle=False)
    if array.dtype.names:
        return table_of_variables(dict(fields_of("", array)), request)
    if array.ndim not in (1, 2):
        raise InputError(
            f"Expected shape (n,) or (n, columns), received {array.shape}. Save a part of it."
        )
    if not array.size:
        raise InputError(EMPTY)
    return table_of_matrix(array[:, None] if array.ndim == 1 else array, request)


def open_npz(stream: IO[bytes], request: Request) -> Table:
    variables: dict[str, Variable] = {}
    with np.load(stream, allow_pickle=False) as archive:
        for name in archive:
            try:
                variables |= fields_of(name, archive[name])
            except ValueError as error:  # such as settings, which were saved beside the series
                if "pickle" not in str(error):
                    raise
    return table_of_variables(variables, request)


def fields_of(path: str, array: np.ndarray) -> Iterator[tuple[str, Variable]]:
    """The array, or the arrays in its fields and cells, by their paths."""
    prefix = f"{path}/" if path else ""
    if array.dtype.names:
        for name in array.dtype.names:
            yield from fields_of(prefix + name, array[name])
    elif array.dtype.kind != "O":
        yield path, Variable(array)
    else:
        cells: list[Any] = [cell for cell in array.ravel() if isinstance(cell, np.ndarray)]
        if len(cells) == 1:
            yield from fields_of(path, cells[0])
        elif cells and all(cell.size == 1 and cell.dtype.kind in "fiuU" for cell in cells):
            yield path, Variable(np.array([cell.item() for cell in cells]))
        else:
            for number, cell in enumerate(cells, start=1):
                yield from fields_of(f"{prefix}{number}", cell)


def open_matlab(stream: IO[bytes], request: Request) -> Table:
    """Before version 7.3, which is HDF5."""
    from scipy.io import matlab

    try:
        content = matlab.loadmat(stream)
    except (matlab.MatReadError, TypeError, IndexError) as error:
        raise InputError(
            f"It is a MATLAB file that cannot be read ({error}). Save it again."
        ) from None
    if (
        any(isinstance(value, matlab.MatlabOpaque) for value in content.values())
        and not request.columns
    ):
        raise InputError(
            "It holds a MATLAB object, such as a table or datetime, which only MATLAB can read. "
            "Save plain arrays, use writetable, or name a plain array with column= (--column)."
        )
    variables: dict[str, Variable] = {}
    for name, value in content.items():
        if type(value) is np.ndarray and not name.startswith("__"):
            variables |= fields_of(name, value)
    return table_of_variables(variables, request)
