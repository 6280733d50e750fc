"""Columns that carry their own names and types: Parquet, Feather, and tables in memory."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_langevin.data import headings
from bayes_langevin.errors import InputError
from bayes_langevin.readers.table import CHUNK, Batches, Table, typed_table

_UNNAMED = "__index_level_"  # as pandas calls an index without a name
_PERIOD = "pandas.period"
_OLD_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
"""Letters that files hold if pandas wrote them before its version 2.2."""


def _table(schema: pa.Schema, batches: Batches) -> Table:
    frequencies = {i: found for i, field in enumerate(schema) if (found := _frequency(field))}

    def with_dates(wanted: Sequence[int]) -> Iterator[list[pa.Array]]:
        for arrays in batches(wanted):
            yield [
                _period_starts(cells, frequencies[i]) if i in frequencies else cells
                for i, cells in zip(wanted, arrays, strict=True)
            ]

    names = ["" if name.startswith(_UNNAMED) else name for name in schema.names]
    table = typed_table(names, with_dates)
    table.index = [i for i, name in enumerate(schema.names) if name.startswith(_UNNAMED)]
    return table


def _frequency(field: pa.Field) -> str | None:
    """Of a column of pandas periods. pyarrow knows that type only once pandas has registered it."""
    about = field.metadata or {}
    if getattr(field.type, "extension_name", None) == _PERIOD:
        written = field.type.__arrow_ext_serialize__()
    elif about.get(b"ARROW:extension:name") == _PERIOD.encode():
        written = about[b"ARROW:extension:metadata"]
    else:
        return None
    frequency = json.loads(written)["freq"]
    return re.sub(r"(?<![A-Z-])[AHTSLUN](?![A-Z])", lambda old: _OLD_FREQUENCIES[old[0]], frequency)


def _period_starts(cells: pa.Array, frequency: str) -> pa.Array:
    ordinals = getattr(cells, "storage", cells).fill_null(pd.NaT.value).to_numpy()
    return pa.array(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).to_timestamp())


def _whole_table(whole: pa.Table) -> Table:
    def batches(wanted: Sequence[int]) -> Iterator[list[pa.Array]]:
        return (batch.columns for batch in whole.select(list(wanted)).to_batches(CHUNK))

    # A table that was put together row by row has too few rows in a batch to show its layout.
    is_scattered = whole.num_columns and whole.column(0).num_chunks > 1 + len(whole) // 1000
    whole = whole.combine_chunks() if is_scattered else whole
    return _table(whole.schema, batches)


def open_parquet(stream: IO[bytes]) -> Table:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(stream, pre_buffer=False)
    names = file.schema_arrow.names

    def batches(wanted: Sequence[int]) -> Iterator[list[pa.Array]]:
        columns = [names[i] for i in wanted]
        length = max(min(CHUNK, 10 * CHUNK // len(columns)), 100)
        for batch in file.iter_batches(length, columns=columns, use_threads=False):
            yield [batch.column(name) for name in columns]

    return _table(file.schema_arrow, batches)


def open_feather(stream: IO[bytes], path: Path | None) -> Table:
    from pyarrow import feather, ipc

    is_stream = stream.read(4) == b"\xff" * 4
    stream.seek(0)
    if is_stream:
        return _whole_table(ipc.open_stream(stream).read_all())
    return _whole_table(feather.read_table(str(path) if path else stream, memory_map=bool(path)))


def is_frame(source: object) -> bool:
    """Whether it is a pandas object, or one with Arrow's PyCapsule interface."""
    is_arrow = hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__")
    return is_arrow or isinstance(source, pd.DataFrame | pd.Series)


def open_frame(frame: Any) -> Table:
    if isinstance(frame, pd.DataFrame | pd.Series):
        return _pandas_table(pd.DataFrame(frame))
    try:
        cells = pa.chunked_array(
            frame if hasattr(frame, "__arrow_c_stream__") else [pa.array(frame)]
        )
    except pa.ArrowException as error:
        raise InputError(f"Arrow cannot take it over ({error}). Convert it to pandas.") from None
    if not pa.types.is_struct(cells.type):
        return _whole_table(pa.table([cells], [str(getattr(frame, "name", ""))]))
    return _whole_table(pa.Table.from_arrays(cells.flatten(), schema=pa.schema(list(cells.type))))


def _pandas_table(frame: pd.DataFrame) -> Table:
    """The index follows the columns, which so keep their positions."""
    width, index = frame.shape[1], frame.index
    levels = [frame.columns.get_level_values(i) for i in range(frame.columns.nlevels)]
    rows = [list(map(str, level)) for level in levels if list(level) != list(range(width))]
    names = [" ".join(filter(None, parts)) for parts in zip(*rows, strict=True)] or [""] * width
    columns = [column for _, column in frame.items()]
    if index.name is not None or not index.equals(pd.RangeIndex(len(frame))):
        for level in map(index.get_level_values, range(index.nlevels)):
            # As in a TimeSeries, an index of floats holds the times.
            is_time = level.dtype.kind == "f" and not any(map(headings.is_time, names))
            names.append(str(level.name) if level.name is not None else "time" * is_time)
            columns.append(level)
    table = _whole_table(pa.table(list(map(_as_arrow, columns)), names))
    table.index = list(range(width, len(names)))
    table.other_names = [row + names[width:] for row in rows if len(rows) > 1]
    return table


def _as_arrow(column: pd.Series | pd.Index) -> pa.Array | pa.ChunkedArray:
    """What has no one type, such as numbers among words, becomes text."""
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        cells = np.array(list(map(str, column)), dtype=object)
        return pa.array(cells, pa.string(), mask=np.asarray(pd.isna(column)))
