"""Text files: their encoding, comments and separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import IO

from bayes_langevin.data.files.cells import kind_of
from bayes_langevin.data.files.table import HEAD, Row, Table, from_rows
from bayes_langevin.errors import InputError

_COMMENT = ("#", "%", "@")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMA_NUMBER = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?|nan|na", re.I)
_DATE_THEN_CLOCK = re.compile(r"(?<=\d)\s+(?=\d\d?:\d\d)")
_WORDS = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if 0 in start.rstrip(b"\0"):
        raise InputError("It is not text, xlsx, Parquet, .npy or netCDF. Export it as CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # digits are the same in every code page, so only a name can suffer
    return "utf-8"


def _is_comment(line: str) -> bool:
    return line.lstrip('" \t')[:1] in _COMMENT and kind_of(re.split("[,;\t]", line)[0]) != "missing"


def _separator(lines: list[str], decimal: str | None) -> tuple[str | None, str | None]:
    """The separator (" " for any white space, None for one column) and the decimal mark."""
    if match := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" \n")):
        return match[1], decimal
    bare = [re.sub(r'"[^"]*"', "cell", line).strip(" \n") for line in lines]
    body = bare[len(bare) // 2 :]

    def mostly(test: Callable[[str], object]) -> bool:
        return sum(bool(test(line)) for line in body) > len(body) / 2

    for mark in "\t;|":
        if mostly(lambda line, mark=mark: mark in line.strip()):  # type: ignore[misc]
            return mark, decimal
    if mostly(lambda line: "," in line):
        if all(map(_COMMA_NUMBER.fullmatch, body)) and decimal != ".":
            heading = [
                line
                for line in bare[:-1]
                if re.search(r"[^\W\deE]|^e$", line) and kind_of(line) == "text"
            ]
            ragged = any("," not in line for line in body)
            if decimal or ragged or (heading and "," not in heading[-1]):
                return None, decimal
            if not heading:
                raise InputError(
                    f"A line such as {body[0]!r} may be two whole numbers, or one with a decimal "
                    "comma. Give the decimal mark with decimal= (--decimal)."
                )
        words = [line.split() for line in body]
        spaced = all(
            len(w) > 1
            and all(kind_of(c) != "text" and c[-1] != "," != c[0] and c.count(",") < 2 for c in w)
            for w in words
        )
        return (" ", decimal) if spaced and decimal != "." else (",", decimal)
    if mostly(lambda line: "\t" in line):
        return "\t", decimal
    return " " if mostly(
        lambda line: len(_DATE_THEN_CLOCK.sub("T", line).split()) > 1
    ) else None, decimal


def _split(lines: Iterator[str], separator: str | None) -> Iterator[list[str]]:
    """The cells of each line. A quote never reaches past the end of its line."""
    for line in lines:
        line = line.rstrip("\n\x1a\0")
        if "#" in line and '"' not in line:
            line = re.sub(r"(?<=[\d.])\s+#\s.*", "", line)
        if not line.strip(" " if separator == "\t" else None):
            yield []
        elif separator is None:
            yield [line.strip().strip('"')]
        elif separator == " ":
            yield [
                a or b
                for a, b in _WORDS.findall(_DATE_THEN_CLOCK.sub("T", line) if ":" in line else line)
            ]
        elif '"' in line:
            yield next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            yield line.split(separator)


def read_text(stream: IO[bytes], encoding: str | None, decimal: str | None) -> Table:
    start = stream.read(2**16)
    stream.seek(0)
    guessed = encoding is None and _encoding(start)
    try:
        text = io.TextIOWrapper(stream, guessed or encoding, errors="replace")
    except LookupError:
        raise InputError(
            f"Unknown encoding {encoding!r}. Give one such as utf-8 or cp1252."
        ) from None
    numbered = enumerate(text, start=1)
    head: list[tuple[int, str]] = []
    sample: list[str] = []
    comments: list[str] = []
    for number, line in numbered:
        head.append((number, line := line.lstrip("\ufeff")))
        if _is_comment(line):
            comments += [line.lstrip("#%! \t")] if not sample and line.strip("#%-= \t\n") else []
        elif line.strip():
            sample.append(line)
        if len(sample) >= HEAD:
            break
    if not sample:
        raise InputError("It is empty: there are no rows of data.")
    comments = [line[7:] for line in comments if line.startswith("FIELDS ")] or comments  # PLUMED
    separator, decimal = _separator(sample, decimal)

    def rows() -> Iterator[Row]:
        with text:
            kept = (
                item
                for item in itertools.chain(head, numbered)
                if item[1][0:1].isdigit() or not _is_comment(item[1])
            )
            places, lines = itertools.tee(kept)
            yield from zip(
                (n for n, _ in places), _split((line for _, line in lines), separator), strict=True
            )

    try:
        table = from_rows(
            rows(), list(_split(iter(comments), separator)), strict=separator == " ", place="line"
        )
    except csv.Error as error:
        raise InputError(
            f"A line cannot be split into cells ({error}). Check its quotes."
        ) from None
    table.decimal, table.suspect = (
        decimal,
        "." if separator == ";" and "," in "".join(sample[len(sample) // 2 :]) else ",",
    )
    if guessed == "cp1252":
        table.notes.append("not UTF-8, read as cp1252")
    return table
