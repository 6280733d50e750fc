"""netCDF files with checksums, since HDF5's own leave out contiguous arrays and strings.

A SHA-256 of the whole file follows its end. It is verified before HDF5 reads anything, because one
wrong bit in the heap of strings can send HDF5 into an endless loop. A program that writes to the
file drops that digest, so each variable and each group's attributes also have a CRC-32 inside it.
"""

import hashlib
import io
import json
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from bayes_langevin.errors import listing
from bayes_langevin.ram import within_memory

CHECKSUMS = "checksums"
"""The attribute of the root that holds the CRCs, as JSON by path."""

_MARK = b"\nsha256 "  # between the end of the HDF5 file and its digest
_TRAILER = len(_MARK) + 64  # bytes


class DamagedError(ValueError):
    """The contents of a file are not those that were written."""


def encode(tree: xr.DataTree) -> bytes:
    """The bytes of the file. It is built in memory, since HDF5 crashes if a write fails."""
    image = io.BytesIO()
    # The file, and a copy of its largest array.
    with within_memory(2 * tree.nbytes, "Saving the result", "Save fewer draws or groups."):
        tree.to_netcdf(image, engine="h5netcdf")
        with h5netcdf.File(image, "a") as file:
            file.attrs[CHECKSUMS] = json.dumps(dict(_checksums(file)))
        digest = hashlib.sha256(image.getvalue()).hexdigest()
        image.seek(0, io.SEEK_END)
        image.write(_MARK + digest.encode())
    return image.getvalue()


def decode(path: Path) -> xr.DataTree:
    """The contents of a file, verified if it has checksums. What was added to it has none."""
    _verify_digest(path.read_bytes())
    with h5netcdf.File(path, "r") as file:
        if written := json.loads(file.attrs.get(CHECKSUMS, "{}")):
            found = dict(_checksums(file))
            if changed := [name for name, value in written.items() if found.get(name) != value]:
                raise DamagedError(f"wrong checksum of {listing(changed)}")
    with xr.open_datatree(path, engine="h5netcdf") as opened:
        return opened.load()


def _verify_digest(contents: bytes) -> None:
    body, trailer = memoryview(contents)[:-_TRAILER], contents[-_TRAILER:]
    if trailer.startswith(_MARK) and trailer != _MARK + hashlib.sha256(body).hexdigest().encode():
        raise DamagedError("wrong checksum of the whole file")


def _checksums(group: h5netcdf.Group) -> Iterator[tuple[str, int]]:
    """Of the values as they are stored, which do not depend on how xarray decodes them."""
    yield group.name, _crc({k: v for k, v in group.attrs.items() if k != CHECKSUMS})
    for name, variable in group.variables.items():
        contents = {**variable.attrs, "/dimensions": variable.dimensions, "/values": variable[...]}
        yield f"{group.name.rstrip('/')}/{name}", _crc(contents)
    for child in group.groups.values():
        yield from _checksums(child)


def _crc(contents: Mapping[str, object]) -> int:
    """Of the names, shapes and values. Text counts as UTF-8, and numbers as little-endian."""
    crc = 0
    for name in sorted(contents):
        array = np.atleast_1d(contents[name])  # type: ignore[call-overload]
        crc = zlib.crc32(f"{name}{array.shape}".encode(), crc)
        if array.dtype.kind in "OSU":
            texts = (t if isinstance(t, bytes) else str(t).encode() for t in array.flat)
            crc = zlib.crc32(b"\0".join(texts), crc)
        else:
            crc = zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, crc)
    return crc
