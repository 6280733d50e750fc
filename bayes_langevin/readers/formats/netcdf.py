"""HDF5 and netCDF, with the CF conventions for gaps, packed numbers and dates."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from bayes_langevin.errors import InputError
from bayes_langevin.readers.formats import classic
from bayes_langevin.readers.formats.variables import MAX_ARRAYS, Variable, table_of_variables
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
        lacking = np.zeros(raw.shape, dtype=bool)
        for mark in (np.asarray(mark) for mark in marks if not isinstance(mark, str)):
            lacking |= np.isin(raw, mark.astype(raw.dtype) if raw.dtype.kind == "f" else mark)
        if attrs.get("_Unsigned") == "true" and raw.dtype.kind == "i":
            raw = raw.astype(f"u{raw.dtype.itemsize}")
        values = raw
        if "scale_factor" in attrs or "add_offset" in attrs:
            values = raw * float(attrs.get("scale_factor", 1)) + float(attrs.get("add_offset", 0))
        ends = [attrs.get("valid_min"), attrs.get("valid_max")]
        ends = list(np.ravel(attrs["valid_range"])) if "valid_range" in attrs else ends
        for end, beyond in zip(ends, (np.less, np.greater), strict=False):
            if isinstance(end, np.number):  # of the stored numbers, unless it has another type
                is_packed = end.dtype.kind != "f" or raw.dtype.kind == "f"
                lacking |= beyond(raw, end.astype(raw.dtype)) if is_packed else beyond(values, end)
        values = np.where(lacking, np.nan, values) if lacking.any() else values
        return _as_dates(values, attrs) if self.are_dates else values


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


def open_hdf5(stream: IO[bytes], request: Request, stack: ExitStack, is_matlab: bool) -> Table:
    import h5py

    file = stack.enter_context(h5py.File(stream))
    if "bayes_langevin_format" in file.attrs:
        raise InputError("It is a saved result, not a series. Open it with bl.load.")
    variables: dict[str, Variable] = {}

    def visit(path: str, node: Any) -> bool | None:
        if "pandas_type" in node.attrs:
            raise InputError(
                "It is a pandas HDFStore. Load it with pandas.read_hdf and pass the column to "
                "bl.TimeSeries, or save it with to_parquet."
            )
        if not isinstance(node, h5py.Dataset) or not node.shape or path.startswith("#"):
            return None
        if node.dtype.names:
            names = (name for name in node.dtype.names if not node.dtype[name].shape)
            variables.update({f"{path}/{name}": Variable(_Field(node, name)) for name in names})
        elif is_matlab:
            is_text = _plain(node.attrs.get("MATLAB_class")) == "char"
            if node.dtype.kind in "fiu" and not (is_text or "MATLAB_object_decode" in node.attrs):
                is_matrix = sum(size > 1 for size in node.shape) == 2
                variables[path] = Variable(node[...].T if is_matrix else node)
        elif not str(_plain(node.attrs.get("NAME"))).startswith("This is a netCDF dimension but"):
            axes = _axes(path, node, "_NCProperties" in file.attrs)
            variables[path] = _variable(node, node.attrs, axes)
        return len(variables) > MAX_ARRAYS or None

    file.visititems(visit)
    return _table(variables, request)


def _axes(path: str, dataset: Any, is_netcdf: bool) -> list[str] | None:
    marks = ("_Netcdf4", "DIMENSION_LIST")
    if not (is_netcdf or any(key.startswith(marks) for key in dataset.attrs)):
        return None
    return [(scales[0].name if len(scales) else path).rpartition("/")[2] for scales in dataset.dims]
