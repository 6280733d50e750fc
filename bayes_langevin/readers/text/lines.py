"""A stream of bytes as blocks of whole lines in UTF-8.

A quoted cell that spans lines is put on one, so that every row is a line.
"""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import pyarrow as pa

from bayes_langevin.errors import InputError

BLOCK_BYTES = 2**21
MAX_LINE = 2**25
"""Bytes: some three million values."""

MAX_BLANK = 10**6
"""Characters of white space in a row that are sure to be read."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def guess_encoding(start: bytes) -> str | None:
    """None if these first bytes are not text."""
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if 0 in (filled := start.rstrip(b"\0")):
        name = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        letters = start.decode(name, "replace")
        plain = sum(c.isascii() and (c.isprintable() or c.isspace()) for c in letters)
        if plain > 0.7 * len(letters):
            return name
    # A logger that loses its power leaves a run of zeros amid its text.
    filled = re.sub(b"\0+", b"\0", filled)
    controls = len(filled) - len(filled.translate(None, bytes([*range(9), *range(14, 26)])))
    if controls > len(filled) / 50 or (start and not filled):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # digits are the same in every code page, so only a name can suffer
    return "utf-8"


@dataclass(frozen=True)
class Block:
    """Lines from number `first` on, each with its end. `is_cut` if the file's last had none."""

    data: bytes
    first: int
    ends: np.ndarray
    is_last: bool
    is_cut: bool

    def holds(self, characters: str) -> bool:
        return any(character.encode() in self.data for character in characters)

    def between(self, first: int, last: int | None) -> "Block":
        """The lines with these numbers, of which it has at least one."""
        skipped = max(first - self.first, 0)
        ends = self.ends[skipped : None if last is None else last - self.first + 1]
        if len(ends) == len(self.ends):
            return self
        start = self.ends[skipped - 1] if skipped else 0
        return replace(
            self, data=self.data[start : ends[-1]], first=self.first + skipped, ends=ends - start
        )

    def lines(self) -> pa.Array:
        offsets = pa.py_buffer(np.append(np.int32(0), self.ends))
        return pa.StringArray.from_buffers(len(self.ends), offsets, pa.py_buffer(self.data))


class Text:
    """A stream that can be read again from its start."""

    def __init__(self, stream: IO[bytes], encoding: str) -> None:
        try:
            "".encode(encoding)
        except LookupError:
            raise InputError(
                f"Unknown encoding {encoding!r}. Give one such as utf-8 or cp1252."
            ) from None
        self.stream, self.encoding = stream, codecs.lookup(encoding).name

    def blocks(self, first: int = 1, last: int | None = None) -> Iterator[Block]:
        """Of the lines with these numbers."""
        for block in self._all_blocks():
            if last is not None and block.first > last:
                break
            if block.first + len(block.ends) > first:
                yield block.between(first, last)

    def _all_blocks(self) -> Iterator[Block]:
        """The last holds the whole tail of the file, so that a footer can be told from the data."""
        pieces, rest, first = self._pieces(), b"", 1
        piece, following = next(pieces, b""), next(pieces, None)
        while following is not None and (further := next(pieces, None)) is not None:
            end = _end_of_rows(piece, following)
            _require_short(len(rest) + (piece.find(b"\n") if end else len(piece)), first)
            if end:
                block = _block(b"".join([rest, memoryview(piece)[:end]]), first, False, False)
                first, rest = first + len(block.ends), b""
                yield block
            rest += piece[end:]
            piece, following = following, further
        data = b"".join([rest, piece, following or b""]).rstrip(b"\x1a\0")
        is_cut = not data.endswith(b"\n")
        _require_short(data.find(b"\n") if b"\n" in data else len(data), first)
        yield _block(data + b"\n" * is_cut, first, True, is_cut)

    def lines(self, first: int = 1, last: int | None = None) -> Iterator[tuple[int, str]]:
        """One by one with their numbers, without their ends and without blank ones."""
        for block in self.blocks(first, last):
            for number, line in enumerate(io.BytesIO(block.data), block.first):
                if len(line) > 1:
                    yield number, line[:-1].decode()

    def _pieces(self) -> Iterator[bytes]:
        self.stream.seek(0)
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        ascii_is_kept = self.encoding in ("utf-8", "cp1252")
        after_return = False
        while piece := self.stream.read(BLOCK_BYTES):
            if not (ascii_is_kept and piece.isascii() and not decoder.getstate()[0]):
                piece = decoder.decode(piece).replace("\ufeff", "").encode(errors="replace")
            if len(piece) > MAX_BLANK and piece.isspace():
                raise InputError(
                    f"It has more than {MAX_BLANK:,} blank lines or spaces in a row, which is the "
                    "limit. Remove them."
                )
            piece = piece.removeprefix(b"\n") if after_return else piece
            after_return = piece.endswith(b"\r")
            yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def _block(data: bytes, first: int, is_last: bool, is_cut: bool) -> Block:
    ends = _line_ends(data)
    if spans := _spanning_rows(data, ends):
        data = _on_one_line(data, spans)
        ends = _line_ends(data)
    return Block(data, first, ends, is_last, is_cut)


def _require_short(length: int, number: int) -> None:
    if length > MAX_LINE:
        raise InputError(
            f"Line {number} is longer than {MAX_LINE // 2**20} MB, which is the limit. Write a "
            "value on each line, or save the series as .npy."
        )


type Span = tuple[int, int]

_LONGEST_ROW = 10_000  # bytes, beyond which a quote is taken to be astray
_CELL = rb'(?:"(?:[^"]|"")*+"|[^"\n,;\t]*+)'
_ROW = re.compile(rb"%b(?:[,;\t]%b)++\n" % (_CELL, _CELL))


def _line_ends(data: bytes) -> np.ndarray:
    return np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")).astype(np.int32) + 1


def _spanning_rows(data: bytes, ends: np.ndarray) -> list[Span]:
    """The bytes at which each row of several lines starts and stops."""
    if b'"' not in data or not len(ends):
        return []
    starts = np.append(0, ends[:-1])
    is_quote = np.frombuffer(data, np.uint8)[: ends[-1]] == ord('"')
    spans = [(0, 0)]
    for start in starts[np.logical_xor.reduceat(is_quote, starts)].tolist():
        row = start >= spans[-1][1] and _ROW.match(data, start, start + _LONGEST_ROW)
        if row and not _takes_in_rows(row[0]):
            spans.append(row.span())
    return spans[1:]


def _takes_in_rows(row: bytes) -> bool:
    """Whether the quotes are ditto marks or astray, as each line between them is a row itself."""
    first, *others = row.splitlines()
    return any(
        mark in first and all(x.count(mark) >= first.count(mark) for x in others if x)
        for mark in (b",", b";", b"\t")
    ) and all(re.search(rb"\d", line) for line in others if line)


def _on_one_line(data: bytes, spans: list[Span]) -> bytes:
    """Empty comments follow each row, so that the later lines keep their numbers."""
    edges = [0, *itertools.chain(*spans), len(data)]
    parts = [data[start:stop] for start, stop in itertools.pairwise(edges)]
    parts[1::2] = [
        row[:-1].replace(b"\n", b" ") + b"\n" + b"#\n" * (row.count(b"\n") - 1)
        for row in parts[1::2]
    ]
    return b"".join(parts)


def _end_of_rows(piece: bytes, following: bytes) -> int:
    """The end of the last line of a piece, or else of the last before a row that goes on."""
    end = piece.rfind(b"\n") + 1
    near = piece.rfind(b"\n", 0, max(end - _LONGEST_ROW, 0)) + 1
    around = piece[near:] + following[:_LONGEST_ROW]
    spans = _spanning_rows(around, _line_ends(around))
    return next((near + start for start, stop in spans if start < end - near < stop), end)
