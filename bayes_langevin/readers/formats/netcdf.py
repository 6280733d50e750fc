"""HDF5 and netCDF, with the CF conventions for gaps, packed numbers and dates."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayes_langevin.errors import InputError
from bayes_langevin.readers.formats import classic
from bayes_langevin.readers.formats.variables import (
    MAX_ARRAYS,
    Variable,
    find_paths,
    table_of_variables,
)
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Table

_DEFAULT_FILLS = {
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
    **{"i8": -9223372036854775806, "u8": 18446744073709551614},
    **{"f4": 9.969209968386869e36, "f8": 9.969209968386869e36},
}
"""What netCDF leaves where nothing was written. Bytes have too few values to spare one."""

_USED = (
    *("units", "unit", "calendar", "_FillValue", "missing_value", "scale_factor", "add_offset"),
    *("valid_range", "valid_min", "valid_max", "_Unsigned", "NAME", "MATLAB_class"),
)


@dataclass(frozen=True)
class _Decoded:
    """Stored numbers, which are unpacked when they are indexed. Gaps become NaN."""

    stored: Any
    attrs: Mapping[str, Any]
    is_netcdf: bool
    are_dates: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    def __getitem__(self, index: Any) -> np.ndarray:
        raw, attrs = np.asarray(self.stored[index]), self.attrs
        if raw.dtype.kind not in "fiu":
            return raw
        default: Any = _DEFAULT_FILLS.get(raw.dtype.str[1:], []) if self.is_netcdf else []
        marks = (attrs.get("_FillValue", default), attrs.get("missing_value", []))
        ends = [attrs.get("valid_min"), attrs.get("valid_max")]
        ends = list(np.ravel(attrs["valid_range"])) if "valid_range" in attrs else ends
        signed, lacking = raw, np.zeros(raw.shape, dtype=bool)
        if _is_unsigned(raw.dtype, attrs, ends):
            raw = raw.astype(f"u{raw.dtype.itemsize}")
            ends = [_as_unsigned(end, raw.dtype) for end in ends]
        for mark in (np.asarray(mark) for mark in marks if not isinstance(mark, str)):
            lacking |= np.isin(signed, mark.astype(raw.dtype) if raw.dtype.kind == "f" else mark)
            lacking |= raw is not signed and np.isin(raw, mark)
        values = raw
        if "scale_factor" in attrs or "add_offset" in attrs:
            values = raw * float(attrs.get("scale_factor", 1)) + float(attrs.get("add_offset", 0))
        for end, beyond in zip(ends, (np.less, np.greater), strict=False):
            if not isinstance(end, np.number):
                continue
            if raw.dtype.kind == "f":
                lacking |= beyond(raw, end.astype(raw.dtype))
            else:  # a whole number bounds the stored numbers, and a float the unpacked ones
                lacking |= beyond(values if end.dtype.kind == "f" else raw, end)
        values = np.where(lacking, np.nan, values) if lacking.any() else values
        return _as_dates(values, attrs) if self.are_dates else values


def _is_unsigned(dtype: np.dtype, attrs: Mapping[str, Any], ends: list[Any]) -> bool:
    """Classic netCDF lacks unsigned types. An attribute marks them, or a range such as 0 to 255."""
    if dtype.kind != "i" or "_Unsigned" in attrs:
        return dtype.kind == "i" and str(attrs["_Unsigned"]).lower() == "true"
    if len(ends) != 2 or not all(isinstance(end, np.integer) for end in ends):
        return False
    return ends[0] >= 0 and np.iinfo(dtype).max < int(ends[1]) <= 2 * np.iinfo(dtype).max + 1


def _as_unsigned(end: Any, dtype: np.dtype) -> Any:
    """An end of the valid range that has the variable's own type is unsigned as that is."""
    is_alike = isinstance(end, np.signedinteger) and end.itemsize == dtype.itemsize
    return end.astype(dtype) if is_alike else end


def _as_dates(counts: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    import xarray as xr

    stated = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    variable = xr.Variable("row", counts.ravel(), stated)
    return xr.coders.CFDatetimeCoder(use_cftime=False).decode(variable).values.reshape(counts.shape)


def _plain(value: Any) -> Any:
    """An attribute as text, one number or several."""
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _variable(stored: Any, attrs: Mapping[str, Any], axes: list[str] | None) -> Variable:
    """`axes` are the names of the dimensions, which only netCDF has."""
    attrs = {key: _plain(attrs[key]) for key in _USED if key in attrs}
    units = str(attrs.get("units", attrs.get("unit", "")))
    values = _Decoded(stored, attrs, axes is not None)
    long = [axis for axis, size in zip(axes or (), stored.shape, strict=False) if size != 1]
    variable = Variable(values, units, axis=long[0] if len(long) == 1 else None)
    if " since " not in units or len(variable.sizes) != 1 or 0 in stored.shape:
        return variable
    try:
        ends = [values[(end,) * len(stored.shape)] for end in (0, -1)]
        _as_dates(np.array(ends), attrs)
    except (ValueError, OverflowError):  # a model's calendar, or months: numbers with a unit
        return replace(variable, calendar=str(attrs.get("calendar", "standard")).lower())
    return replace(variable, values=replace(values, are_dates=True))


def _table(variables: dict[str, Variable], request: Request) -> Table:
    """Of a netCDF file with plain series, the arrays of two dimensions are bounds and the like."""
    named = {str(name).partition("[")[0].strip("/") for name in (*request.columns, request.sheet)}
    if any(v.axis not in (None, path.rpartition("/")[2]) for path, v in variables.items()):
        variables = {path: v for path, v in variables.items() if len(v.sizes) != 2 or path in named}
    variables = {
        path: v for path, v in variables.items() if not path.endswith(("_bnds", "_bounds"))
    }
    return table_of_variables(variables, request)


def open_classic(stream: IO[bytes], request: Request) -> Table:
    found = classic.read_header(stream)
    return _table({name: _variable(v, v.attrs, v.axes) for name, v in found.items()}, request)


@dataclass(frozen=True)
class _Field:
    """One field of a table of records."""

    dataset: Any
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dataset.shape

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.dataset[index][self.name]


def open_hdf5(
    stream: IO[bytes], path: Path | None, request: Request, stack: ExitStack, is_matlab: bool
) -> Table:
    """`path` is given if the file lies on a disk as it is."""
    import h5py

    file = stack.enter_context(h5py.File(stream))
    if "bayes_langevin_format" in file.attrs:
        raise InputError("It is a saved result, not a series. Open it with bl.load.")
    datasets = dict(islice(_datasets(file, "", set(), follows_outside=False), MAX_ARRAYS + 1))
    # Only by its path can HDF5 find other files. Through a stream, a virtual dataset crashes it.
    if path and any(node is None or node.is_virtual for node in datasets.values()):
        file = stack.enter_context(h5py.File(path))
        datasets = dict(islice(_datasets(file, "", set(), follows_outside=True), MAX_ARRAYS + 1))
    variables: dict[str, Variable] = {}
    for name, node in _without_aliases(file, datasets, request).items():
        stored = _Unreadable(name, node.shape) if _lacks_sources(node, path) else node
        if node.dtype.names:
            fields = (field for field in node.dtype.names if not node.dtype[field].shape)
            variables |= {f"{name}/{field}": Variable(_Field(stored, field)) for field in fields}
        elif is_matlab:
            is_text = _plain(node.attrs.get("MATLAB_class")) == "char"
            if node.dtype.kind in "fiu" and not (is_text or "MATLAB_object_decode" in node.attrs):
                is_matrix = sum(size > 1 for size in node.shape) == 2
                variables[name] = Variable(stored[...].T if is_matrix else stored)
        elif not str(_plain(node.attrs.get("NAME"))).startswith("This is a netCDF dimension but"):
            axes = _axes(name, node, "_NCProperties" in file.attrs)
            variables[name] = _variable(stored, node.attrs, axes)
    return _table(variables, request)


def _datasets(
    group: Any, folder: str, above: set[Any], follows_outside: bool
) -> Iterator[tuple[str, Any]]:
    """Each by every path that leads to it. None stands for a link to another file."""
    import h5py

    for name in (name for name in group if not name.startswith("#")):
        if (
            not follows_outside
            and group.id.links.get_info(name.encode()).type == h5py.h5l.TYPE_EXTERNAL
        ):
            yield folder + name, None
        elif (node := group.get(name)) is None:  # a link that leads nowhere
            continue
        elif "pandas_type" in node.attrs:
            raise InputError(
                "It is a pandas HDFStore. Load it with pandas.read_hdf and pass the table to "
                "bl.read, or save it with to_parquet."
            )
        elif isinstance(node, h5py.Group) and node.id not in (inside := above | {group.id}):
            yield from _datasets(node, f"{folder}{name}/", inside, follows_outside)
        elif isinstance(node, h5py.Dataset) and node.shape:
            yield folder + name, node


def _without_aliases(file: Any, datasets: dict[str, Any], request: Request) -> dict[str, Any]:
    """A second path to a dataset counts if only it has the name that the user gives, or if it
    adds the dataset to another group, as when runs share their times."""
    datasets = {path: node for path, node in datasets.items() if node is not None}
    if len({node.id for node in datasets.values()}) == len(datasets):
        return datasets
    first: dict[Any, str] = {}
    for path in sorted(datasets, key=lambda path: _is_soft_link(file, path)):
        first.setdefault(datasets[path].id, path)
    originals = {path: datasets[path] for path in first.values()}
    kept, rivals = dict(originals), set()
    for name in request.named:
        if find_paths(originals, name) and name in request.columns:
            rivals.update(find_paths(datasets, name))
        elif not find_paths(originals, name):
            kept |= {path: datasets[path] for path in find_paths(datasets, name)}
    held = {(path.rpartition("/")[0], node.id) for path, node in kept.items()}
    folders = {folder for folder, _ in held} | {str(request.sheet).strip("/")}
    for path, node in datasets.items():
        folder = path.rpartition("/")[0]
        if folder in folders and (folder, node.id) not in held and path not in rivals:
            kept[path] = node
            held.add((folder, node.id))
    return {path: node for path, node in datasets.items() if path in kept}


def _is_soft_link(file: Any, path: str) -> bool:
    import h5py

    return isinstance(file.get(path, getlink=True), h5py.SoftLink)


def _lacks_sources(dataset: Any, path: Path | None) -> bool:
    """HDF5 puts a fill value, mostly 0, for each part of a virtual dataset that it cannot find."""
    if not dataset.is_virtual:
        return False
    files = {source.file_name for source in dataset.virtual_sources()} - {"."}
    return path is None or not all(
        any(place.exists() for place in (path.parent / f, path.parent / Path(f).name, Path(f)))
        for f in files
        if "%" not in f  # a pattern, which stands for as many files as there are
    )


@dataclass(frozen=True)
class _Unreadable:
    path: str
    shape: tuple[int, ...]

    def __getitem__(self, index: Any) -> np.ndarray:
        raise InputError(
            f"{self.path} is a virtual dataset whose sources cannot be reached. Name the unpacked "
            "file by its path, and keep its source files beside it."
        )


def _axes(path: str, dataset: Any, is_netcdf: bool) -> list[str] | None:
    marks = ("_Netcdf4", "DIMENSION_LIST")
    if not (is_netcdf or any(key.startswith(marks) for key in dataset.attrs)):
        return None
    return [(scales[0].name if len(scales) else path).rpartition("/")[2] for scales in dataset.dims]
