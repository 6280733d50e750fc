"""The header of a classic netCDF file, in its versions 1, 2 and 5.

SciPy does not read version 5, and holds a whole file in memory. The netCDF4 package would bring a
second HDF5 library beside h5py's, and become xarray's default for every file that ArviZ opens.
"""

import math
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

_TYPES = dict(
    enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1)
)
_LONGEST_ENTRY = 2**26  # bytes of a name or an attribute
_READ_AT_ONCE = 2**24  # bytes


@dataclass(frozen=True)
class Stored:
    """An array in the file, whose rows lie `stride` bytes apart from `begin` on."""

    stream: IO[bytes]
    dtype: np.dtype
    shape: tuple[int, ...]
    axes: list[str]
    attrs: dict[str, Any]
    begin: int
    stride: int

    @property
    def row_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape[1:])

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = (slice(None),) if index is ... else index
        rows = range(self.shape[0])[first]
        if isinstance(rows, int):
            return self._rows(range(rows, rows + 1))[0, *rest]
        count = max(_READ_AT_ONCE // self.stride, 1)
        parts = [self._rows(rows[i : i + count]) for i in range(0, len(rows), count)]
        return np.concatenate(parts)[:, *rest]

    def _rows(self, rows: range) -> np.ndarray:
        self.stream.seek(self.begin + rows.start * self.stride)
        data = _exactly(self.stream, (len(rows) - 1) * self.stride + self.row_bytes)
        shape = len(rows), self.row_bytes // self.dtype.itemsize
        table = np.ndarray(shape, self.dtype, data, strides=(self.stride, self.dtype.itemsize))
        return table.copy().reshape(len(rows), *self.shape[1:])


def _exactly(stream: IO[bytes], count: int) -> bytes:
    if len(data := stream.read(count)) < count:
        raise EOFError("The netCDF file ends too soon")
    return data


class _Header:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.version = stream, stream.read(4)[3]

    def integer(self, size: int | None = None) -> int:
        return int.from_bytes(_exactly(self.stream, size or (8 if self.version == 5 else 4)))

    def values(self, dtype: np.dtype) -> bytes:
        if (size := self.integer() * dtype.itemsize) > _LONGEST_ENTRY:
            raise ValueError("The netCDF header is damaged")
        return _exactly(self.stream, size + -size % 4)[:size]

    def name(self) -> str:
        return self.values(np.dtype("S1")).decode(errors="replace")

    def entries(self) -> range:
        self.integer(4)  # which list this is
        return range(self.integer())

    def attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self.entries():
            name, dtype = self.name(), np.dtype(_TYPES[self.integer(4)])
            data = self.values(dtype)
            found[name] = data.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found


def read_header(stream: IO[bytes]) -> dict[str, Stored]:
    """The arrays of numbers by name. Those along the unlimited dimension are interleaved."""
    header = _Header(stream)
    records = header.integer()
    dimensions = dict(enumerate((header.name(), header.integer()) for _ in header.entries()))
    header.attributes()
    found, interleaved = {}, []
    for _ in header.entries():
        name = header.name()
        axes = [dimensions[header.integer()] for _ in range(header.integer())]
        attrs, dtype = header.attributes(), np.dtype(_TYPES[header.integer(4)])
        header.integer()  # the size, which may have overflowed
        begin = header.integer(4 if header.version == 1 else 8)
        shape = tuple(size or records for _, size in axes)
        stored = Stored(stream, dtype, shape, [axis for axis, _ in axes], attrs, begin, 0)
        found[name] = replace(stored, stride=stored.row_bytes)
        if axes and axes[0][1] == 0:
            interleaved.append(name)
    if len(interleaved) > 1:
        stride = sum(found[name].row_bytes + -found[name].row_bytes % 4 for name in interleaved)
        found |= {name: replace(found[name], stride=stride) for name in interleaved}
    return {name: v for name, v in found.items() if v.shape and v.dtype.kind != "S"}
