"""Quoted cells that span lines, which are put on one so that every row is a line."""

import itertools
import re

import numpy as np

type Span = tuple[int, int]

_LONGEST_ROW = 10_000  # bytes, beyond which a quote is taken to be astray
_CELL = rb'(?:"(?:[^"]|"")*+"|[^"\n,;\t]*+)'
_ROW = re.compile(rb"%b(?:[,;\t]%b)++\n" % (_CELL, _CELL))


def line_ends(data: bytes) -> np.ndarray:
    return np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")).astype(np.int32) + 1


def spanning_rows(data: bytes, ends: np.ndarray) -> list[Span]:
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


def on_one_line(data: bytes, spans: list[Span]) -> bytes:
    """Empty comments follow each row, so that the later lines keep their numbers."""
    edges = [0, *itertools.chain(*spans), len(data)]
    parts = [data[start:stop] for start, stop in itertools.pairwise(edges)]
    parts[1::2] = [
        row[:-1].replace(b"\n", b" ") + b"\n" + b"#\n" * (row.count(b"\n") - 1)
        for row in parts[1::2]
    ]
    return b"".join(parts)


def end_of_rows(piece: bytes, following: bytes) -> int:
    """The end of the last line of a piece, or else of the last before a row that goes on."""
    end = piece.rfind(b"\n") + 1
    near = piece.rfind(b"\n", 0, max(end - _LONGEST_ROW, 0)) + 1
    around = piece[near:] + following[:_LONGEST_ROW]
    spans = spanning_rows(around, line_ends(around))
    return next((near + start for start, stop in spans if start < end - near < stop), end)
