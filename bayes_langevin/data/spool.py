"""An array that grows chunk by chunk, and moves to a temporary file once it is large."""

import tempfile
from typing import IO

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError

IN_MEMORY = 2**26
"""Bytes."""


class Spool:
    def __init__(self) -> None:
        self._chunks: list[Array] = []
        self._file: IO[bytes] | None = None
        self._shape: tuple[int, ...] = (0,)

    def add(self, chunk: Array) -> None:
        self._chunks.append(np.ascontiguousarray(chunk, dtype=np.float64))
        self._shape = (self._shape[0] + len(chunk), *chunk.shape[1:])
        if 8 * np.prod(self._shape) > IN_MEMORY:
            try:
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                while self._chunks:
                    self._file.write(self._chunks.pop(0).tobytes())
                self._file.flush()
            except OSError as error:
                raise InputError(
                    f"Cannot keep the series in a temporary file: {error.strerror}. Free some "
                    "space, or point TMPDIR to a larger disk."
                ) from error

    def finish(self) -> Array:
        """The whole array. A file behind it disappears with the last reference."""
        if self._file is None:
            return np.concatenate(self._chunks) if self._chunks else np.zeros(self._shape)
        with self._file:
            return np.memmap(self._file, np.float64, "r+", shape=self._shape)
