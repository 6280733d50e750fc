"""Which kind of file it is, by its first bytes. Each kind's parser is imported when it is used."""

import bz2
import gzip
import lzma
import os
import re
import shutil
import struct
import sys
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NoReturn

import pyarrow as pa

from bayes_langevin.data.spool import IN_MEMORY
from bayes_langevin.errors import InputError, listing
from bayes_langevin.readers.formats import arrays, columnar, netcdf, records, workbook
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Table
from bayes_langevin.readers.text.lines import Text, guess_encoding
from bayes_langevin.readers.text.reading import text_table

_LARGE = 2**25  # bytes above which reading shows its progress
_START = 2**16  # bytes that show the kind of file and its encoding
_MOST_WRAPPINGS = 3
_FRAME = "data frame"
_PACKED = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_READ = {
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"PAR1": "Parquet",
    rb"ARROW1|FEA1|\xff\xff\xff\xff": "Feather",
    rb"\x93NUMPY": ".npy",
    rb"MATLAB 7\.3 MAT": "MATLAB 7.3",
    rb"MATLAB 5\.0 MAT": "MATLAB",
    rb"\x89HDF|.{512}\x89HDF\r\n": "HDF5",
    rb"CDF[\x01\x02\x05]": "netCDF",
    rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*([\[{\]]|[-\d.eE+]+\s*,|null|NaN))': "JSON",
}
_REFUSED = {
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "an image",
    rb"RIFF....(WAVE|AVI )|fLaC|OggS|ID3[\x02-\x04]|....ftyp": "a sound or video file",
    rb"SIMPLE  =": "a FITS file",
    rb"SQLite format 3": "an SQLite database",
    rb"TDS[mh]": "a LabVIEW TDMS file",
    rb"root\0": "a ROOT file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"GRIB...[\x01\x02]": "a GRIB file",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]": "an SPSS file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"ABF[ 2].\0": "an Axon ABF file",
    rb"0 {7}[ -~]{160}\d\d\.\d\d\.\d{4}\.": "an EDF file",
    rb"ORC[\0-\x1f]|Obj\x01": "an ORC or Avro file",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a tar, 7z or RAR archive",
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|\x1f\x9d": "compressed by Zstandard, LZ4 or compress",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))": "XML or a web page",
    rb"\{\\rtf": "an RTF document",
    rb"version https://git-lfs": "a Git LFS pointer, not the file itself",
}
_DAMAGE = (
    *(OSError, EOFError, ValueError, KeyError, RuntimeError, SyntaxError, tokenize.TokenError),
    *(pa.ArrowException, struct.error, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)
"""What the parsers raise for a file that is not whole."""


@contextmanager
def open_table(source: Any, request: Request, progressbar: bool) -> Iterator[Table]:
    """The table in a file, which stays open while its chunks are read, or in a data frame."""
    if columnar.is_frame(source):
        _require_fitting_options(_FRAME, request)
        yield columnar.open_frame(source)
        return
    try:
        with ExitStack() as stack:
            opened = _open(source, stack, progressbar)
            stream, kind = _unpacked(opened, stack)
            is_plain = stream is opened and source != "-" and Path(source).is_file()
            is_named_mat = kind == "text" and Path(source).suffix == ".mat"
            if is_named_mat and not guess_encoding(_start(stream)):
                kind = "MATLAB"  # version 4 has no mark
            yield _table(kind, stream, Path(source) if is_plain else None, request, stack)
    except InputError:
        raise
    except _DAMAGE as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(f"{reason}. Check the path, and that the file is whole.") from error


def _open(source: str | os.PathLike[str], stack: ExitStack, progressbar: bool) -> Any:
    stream = sys.stdin.buffer if source == "-" else stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
    if source == "-" or not stream.seekable():
        return _copied(stream, stack)
    if progressbar and (size := Path(source).stat().st_size) > _LARGE:
        from rich.console import Console
        from rich.progress import wrap_file

        if (console := Console(stderr=True)).is_terminal or console.is_jupyter:
            return stack.enter_context(
                wrap_file(stream, size, description="Reading", console=console, transient=True)
            )
    return stream


def _copied(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """A stream in which it is quick to go back and forth."""
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY))  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return copy


def _start(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    start = stream.read(_START)
    stream.seek(0)
    return start


def _first_match[T](table: dict[bytes, T], start: bytes) -> T | None:
    return next((value for mark, value in table.items() if re.match(mark, start, re.S)), None)


def _unpacked(stream: IO[bytes], stack: ExitStack) -> tuple[IO[bytes], str]:
    """What is inside any compression, and its kind."""
    for depth in range(_MOST_WRAPPINGS):
        start = _start(stream)
        kind = _first_match(_READ, start) or "text"
        if (unpack := _first_match(_PACKED, start)) is not None:
            stream = stack.enter_context(unpack(stream))  # type: ignore[operator]
            continue
        if depth and kind not in ("text", "JSON"):
            stream = _copied(stream, stack)
        if kind != "zip":
            return stream, kind
        archive = stack.enter_context(zipfile.ZipFile(stream))
        names = [
            m.filename
            for m in archive.infolist()
            if not m.is_dir() and not re.search(r"(^|/)(\.|__MACOSX)", m.filename)
        ]
        if "content.xml" in names or any(name.startswith("xl/") for name in names):
            return stream, "workbook"
        if names and all(name.endswith(".npy") for name in names):
            return stream, ".npz"
        if "[Content_Types].xml" in names:
            _refuse("a Word or PowerPoint document")
        if len(names) != 1:
            raise InputError(
                f"It is a zip archive of {len(names)} files: {listing(names)}. Unpack it, and name "
                "the files to read."
            )
        if archive.getinfo(names[0]).flag_bits & 1:
            raise InputError("It is a zip archive with a password. Unpack it.")
        stream = stack.enter_context(archive.open(names[0]))
    _refuse("an archive within archives")


def _refuse(what: str) -> NoReturn:
    raise InputError(
        f"It is {what}. Save the series as CSV, or as xlsx, Parquet, .npy, .mat, HDF5 or netCDF; "
        "or load it in Python and pass it to bl.read as a data frame, or to bl.TimeSeries."
    )


def _table(
    kind: str, stream: IO[bytes], path: Path | None, request: Request, stack: ExitStack
) -> Table:
    """`path` is given if the file can be mapped as it lies."""
    _require_fitting_options(kind, request)
    stream.seek(0)
    match kind:
        case "workbook":
            return workbook.open_sheet(stream, request)
        case "Parquet":
            return columnar.open_parquet(stream)
        case "Feather":
            return columnar.open_feather(stream, path)
        case "JSON" if (table := records.open_json(stream, request)) is not None:
            return table
        case ".npy":
            return arrays.open_npy(path or stream, request)
        case ".npz":
            return arrays.open_npz(stream, request)
        case "MATLAB":
            return arrays.open_matlab(stream, request)
        case "netCDF":
            return netcdf.open_classic(stream, request)
        case "HDF5" | "MATLAB 7.3":
            return netcdf.open_hdf5(stream, path, request, stack, is_matlab=kind != "HDF5")
    start = _start(stream)
    if refused := _first_match(_REFUSED, start):
        _refuse(refused)
    if (encoding := request.encoding or guess_encoding(start)) is None:
        suffix = f" ({path.suffix})" if path and path.suffix else ""
        _refuse(f"not text, but a binary file of an unknown kind{suffix}")
    table = text_table(Text(stream, encoding), request)
    if encoding == "cp1252" and not request.encoding:
        table.note("not UTF-8, read as cp1252")
    return table


def _require_fitting_options(kind: str, request: Request) -> None:
    what = f"a {kind}" if kind == _FRAME else f"a {kind} file"
    if request.sheet is not None and kind in ("text", "Parquet", "Feather", ".npy", _FRAME):
        raise InputError("It is not a workbook, so it has no sheets. Leave out sheet.")
    if request.separator is not None and kind != "text":
        raise InputError(f"It is {what}, not text. Leave out separator.")
    if request.encoding is not None and kind == _FRAME:
        raise InputError(f"It is {what}, not text. Leave out encoding.")
    if any(request.lines) and kind not in ("text", "workbook"):
        raise InputError(f"It is {what}, which has no lines. Leave out lines, or give time_range.")
    if request.shape == "rows" and kind in ("Parquet", "Feather", _FRAME):
        raise InputError(
            f'The shape "rows" is not read from {what}. Transpose the table, or save it as CSV.'
        )
