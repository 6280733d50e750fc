"""Lists, NumPy, pandas, xarray and Dask objects to plain values, names and time stamps."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.errors import InputError, check_table, warn

MAX_VARIABLES = 20


@dataclass(frozen=True)
class Unpacked:
    """`values` is (n, d). The rest are None unless the object carried them.

    `stamps` is the `index` if that holds times. `units` and `calendar` are what an xarray
    coordinate of numbers says of them. `headings` are the names of an Arrow table's columns.
    """

    values: Any
    names: tuple[str, ...] | None
    stamps: pd.Index | None
    index: pd.Index | None
    units: str | None = None
    calendar: str | None = None
    headings: tuple[str, ...] | None = None


def is_dask(values: object) -> bool:
    return hasattr(values, "__dask_graph__") and hasattr(values, "chunks")


class DefaultNames(tuple[str, ...]):
    """Names that the user did not give."""


def default_names(d: int) -> tuple[str, ...]:
    return DefaultNames("xyz"[:d] if d <= 3 else (f"x{i + 1}" for i in range(d)))


def without_unit(name: str) -> str:
    """A name such as x (µm), without its brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", name)


def unpack(x: Any, needs_stamps: bool = True) -> Unpacked:
    names, stamps, index, headings = None, None, None, None
    about: dict[str, str] = {}
    if hasattr(x, "to_dask_array"):
        return _unpack_dask_frame(x, needs_stamps)
    if hasattr(x, "data_vars"):
        x = x.to_dataarray("variable").transpose(..., "variable")
    if isinstance(x, pd.Series | pd.DataFrame):
        labels = list(x.columns) if isinstance(x, pd.DataFrame) else [x.name]
        if all(isinstance(label, str) for label in labels):
            names = tuple(labels)
        stamps, index = stamps_of(x.index), x.index
        x = _pandas_values(x)
    elif hasattr(x, "dims") and hasattr(x, "coords") and x.ndim:
        if x.ndim == 2 and x.dims[1] in ("t", "time"):
            x = x.transpose()
        if x.dims[0] in x.indexes:
            stamps, about = _coordinate(x.indexes[x.dims[0]], x[x.dims[0]].attrs)
            index = stamps
        if x.ndim == 1 and isinstance(x.name, str):
            names = (x.name,)
        elif x.ndim == 2 and x.dims[1] in x.coords and x[x.dims[1]].dtype.kind in "UO":
            names = tuple(str(label) for label in x[x.dims[1]].values)
        x = x.data
    elif hasattr(x, "__arrow_c_stream__"):
        x, headings = _arrow_values(x)
    values = _as_columns(x if is_dask(x) else _as_numbers(x))
    return Unpacked(
        values, names, stamps, index, about.get("units"), about.get("calendar"), headings
    )


def _arrow_values(table: Any) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """With the names of the columns. NumPy would take a column of dates for numbers."""
    import pyarrow as pa

    cells = pa.chunked_array(table)
    if not pa.types.is_struct(cells.type):
        return cells.to_numpy(), None
    names = tuple(field.name for field in cells.type)
    frame = pa.table(cells.flatten(), list(names)).to_pandas(date_as_object=False)
    return _pandas_values(frame), names


def _coordinate(index: pd.Index, attrs: Mapping[str, str]) -> tuple[pd.Index, dict[str, str]]:
    """With its units and calendar. The dates of a climate model become days."""
    if calendar := getattr(index, "calendar", None):
        import cftime

        units = f"days since {index[0].year:04}-01-01"
        days = cftime.date2num(list(index), units, calendar)
        return pd.Index(days), {"units": units, "calendar": calendar}
    if getattr(index.dtype, "kind", "O") not in "fiu":
        return index, {}
    return index, {key: str(attrs[key]).strip() for key in ("units", "calendar") if key in attrs}


def _is_even(index: Any) -> bool:
    """Whether a Dask index rises by about one step throughout, and so hides no fault."""
    import dask.array

    if index.dtype.kind not in "fiumM":
        return False
    ticks = index.map_partitions(_ticks, meta=(None, float)).to_dask_array(lengths=True)
    if len(ticks) < 2:
        return True
    steps = dask.array.diff(ticks)
    shortest, longest = dask.compute(steps.min(), steps.max())
    return bool(0 < longest < 1.5 * shortest)


def _ticks(index: pd.Index) -> pd.Series:
    return pd.Series(index.astype("int64") if index.dtype.kind in "mM" else index, dtype=float)


def _unpack_dask_frame(x: Any, needs_stamps: bool) -> Unpacked:
    """The values stay where they are. So does an even index, unless it gives the times."""
    frame = x.to_frame() if x.ndim == 1 else x
    _require_real(frame.dtypes)
    if not all(dtype.kind in "fiub" for dtype in frame.dtypes):
        raise InputError("The series must hold numbers. Pass the measured columns alone.")
    labels = tuple(frame.columns)
    names = labels if all(isinstance(label, str) for label in labels) else None
    index = frame.partitions[0].index.compute()
    has_stamps = stamps_of(index) is not None
    if has_stamps and (needs_stamps or not _is_even(frame.index)):
        index = frame.index.compute()
    stamps = index if has_stamps and needs_stamps else None
    values = frame.astype(float).to_dask_array(lengths=True)
    return Unpacked(_as_columns(values), names, stamps, index)


def check_inputs(
    inputs: Mapping[str, ArrayLike] | None,
    n_points: int,
    index: pd.Index | None = None,
    *,
    lazy: bool = False,
) -> dict[str, Any]:
    """Signals that were measured beside a series, each with a value for every point.

    They are paired with the points by position. `index` is that of the series, if it has one.
    Dask arrays are loaded, unless `lazy`.
    """
    if isinstance(inputs, pd.DataFrame) or hasattr(inputs, "to_dask_array"):
        inputs = dict(cast(pd.DataFrame, inputs).items())
    signals = {}
    for name, given in check_table("inputs", inputs).items():
        shape = _shape_of(given)
        if not isinstance(name, str) or shape != (n_points,):
            raise InputError(
                f"Expected the input {name!r} by name, with one value for each point, shape "
                f"({n_points},), received {shape}."
            )
        values = unpack(given, needs_stamps=False).values[:, 0]
        if is_dask(values) and not lazy:
            values = _as_numbers(values.compute())
        signals[name] = values if is_dask(values) else np.asarray(values, dtype=float)
        own = index_of(given)
        if (
            index is not None
            and own is not None
            and (row := _first_difference(index, own)) is not None
        ):
            warn(
                f"The index of the input {name} does not match that of the series: at row {row} "
                f"it has {own[row]}, and the series {index[row]}. They are paired by "
                "position. Align them first, as with reindex, or pass the input's values alone."
            )
    return signals


def _shape_of(values: Any) -> tuple[int, ...]:
    """Dask may have to count the rows."""
    if hasattr(values, "to_dask_array"):
        return (len(values), *values.shape[1:])
    if is_dask(values) and np.isnan(values.size):
        return values.copy().compute_chunk_sizes().shape
    return np.shape(values)


def _first_difference(a: pd.Index, b: pd.Index) -> int | None:
    """None too if one index is pandas' default, and so says nothing about the other's labels."""
    if len(a) != len(b) or a.equals(b):
        return None
    a, b = (each if (stamps := stamps_of(each)) is None else stamps for each in (a, b))
    for one, other in ((a, b), (b, a)):
        is_default = one.name is None and one.equals(pd.RangeIndex(len(one)))
        if is_default and (other.dtype.kind not in "iu" or other.name is not None):
            return None
    if a.dtype.kind in "fiu" and b.dtype.kind in "fiu":
        step = np.ptp(a.to_numpy(float)) / len(a)
        differ = ~np.isclose(a, b, rtol=0, atol=step / 100)  # as times are rounded
    else:
        differ = a.to_flat_index().astype(object) != b.to_flat_index().astype(object)
    return int(differ.argmax()) if differ.any() else None


def index_of(x: Any) -> pd.Index | None:
    """The labels of the rows of a pandas, xarray or Dask table."""
    if hasattr(x, "to_dask_array"):
        return x.index.compute()
    if isinstance(x, pd.Series | pd.DataFrame):
        return x.index
    return x if isinstance(x, pd.Index) else next(iter(getattr(x, "indexes", {}).values()), None)


def stamps_of(index: pd.Index) -> pd.Index | None:
    """The index, unless it only numbers the rows."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype == object and index.inferred_type in ("date", "datetime"):
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    kind = getattr(index.dtype, "kind", "O")
    return index if kind in "fmM" or (kind in "iu" and index.name is not None) else None


def _require_real(dtypes: pd.Series) -> None:
    for name, dtype in dtypes.items():
        if dtype.kind in "mMc":
            raise InputError(
                f"Column {name!r} holds {dtype}, not real numbers. Pass the measured columns "
                "alone, and the times as t= or as the index. Or give the table to bl.read."
            )


def _pandas_values(x: pd.Series | pd.DataFrame) -> np.ndarray:
    frame = x.to_frame() if isinstance(x, pd.Series) else x
    _require_real(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in frame.dtypes):
        return frame.to_numpy()
    return frame.astype(object).where(frame.notna(), np.nan).to_numpy()


def _as_numbers(x: Any) -> np.ndarray:
    """A read-only real array. Up to one block it is a copy; a longer array is used in place."""
    if isinstance(x, str | bytes) or hasattr(x, "__fspath__"):
        raise InputError(f"TimeSeries takes values, got {x!r}. To read a file, use bl.read.")
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(float), np.nan)
    try:
        values = np.asanyarray(x) if isinstance(x, np.memmap) else np.asarray(x)
    except ValueError:
        raise InputError(
            "The rows differ in length. For several trajectories, use TimeSeries.from_trajectories."
        ) from None
    if values.dtype.kind in "OUS":
        try:
            values = values.astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The series must hold numbers ({error}). Mark a missing value with NaN."
            ) from None
    values = values.copy() if values.size <= BLOCK else values.view()
    values.flags.writeable = False
    return values


def _as_columns(values: Any) -> Any:
    if values.dtype.kind not in "fiub":
        raise InputError(
            f"The series must hold real numbers, got {values.dtype}. Give a complex series as "
            "two columns, and times as t=."
        )
    if is_dask(values) and np.isnan(values.size):
        values = values.copy().compute_chunk_sizes()
    if values.size == 0:
        raise InputError("The series is empty. Give at least 3 values.")
    if values.ndim not in (1, 2):
        raise InputError(f"Expected shape (n,) or (n, d), received {values.shape}.")
    if values.ndim == 2 and values.shape[1] > MAX_VARIABLES:
        raise InputError(
            f"Expected shape (n, d) with time down the rows and d ≤ {MAX_VARIABLES}, received "
            f"{values.shape}. Transpose it, or use TimeSeries.from_trajectories if each row is "
            "a trajectory."
        )
    return values[:, None] if values.ndim == 1 else values
