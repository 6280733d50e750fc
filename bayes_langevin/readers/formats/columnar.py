"""Parquet and Feather: columns that carry their own names and types."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import pyarrow as pa

from bayes_langevin.readers.table import CHUNK, Table, typed_table


def _shown(names: Sequence[str]) -> list[str]:
    return ["" if name.startswith("__index_level") else name for name in names]


def open_parquet(stream: IO[bytes]) -> Table:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(stream, pre_buffer=False)
    names = file.schema_arrow.names

    def batches(wanted: Sequence[int]) -> Iterator[list[pa.Array]]:
        columns = [names[i] for i in wanted]
        length = max(min(CHUNK, 10 * CHUNK // len(columns)), 100)
        for batch in file.iter_batches(length, columns=columns, use_threads=False):
            yield [batch.column(name) for name in columns]

    return typed_table(_shown(names), batches)


def open_feather(stream: IO[bytes], path: Path | None) -> Table:
    from pyarrow import feather, ipc

    is_stream = stream.read(4) == b"\xff" * 4
    stream.seek(0)
    if is_stream:
        whole = ipc.open_stream(stream).read_all()
    else:
        whole = feather.read_table(str(path) if path else stream, memory_map=path is not None)

    def batches(wanted: Sequence[int]) -> Iterator[list[pa.Array]]:
        return (batch.columns for batch in whole.select(list(wanted)).to_batches(CHUNK))

    return typed_table(_shown(whole.column_names), batches)
