"""A sheet of an xlsx, xlsb, xls or ods workbook, which is read as the text that it shows."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from bayes_langevin.errors import InputError, unknown
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Chunk, Table
from bayes_langevin.readers.text.lines import Text
from bayes_langevin.readers.text.reading import text_table

_MOST_CELLS = 5 * 10**7  # the parser holds the whole rectangle, at 32 bytes a cell
_FOR_SPLITTING = str.maketrans({"\t": " ", "\n": " ", "\r": " ", '"': "″"})
_DAY_0 = datetime.date(1899, 12, 31)
_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_UNSAVED = (
    "The sheet's formulas have no saved values. Open it in a spreadsheet program and save it again."
)


def open_sheet(stream: IO[bytes], request: Request) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    _require_compact(stream)
    stream.seek(0)
    try:
        with CalamineWorkbook.from_filelike(stream) as book:
            names = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
            if request.sheet is not None and request.sheet not in names:
                raise unknown("sheet", request.sheet, names)
            sheets = map(book.get_sheet_by_name, [request.sheet] if request.sheet else names)
            used = [sheet for sheet in sheets if sheet.start is not None]
    except CalamineError as error:
        raise InputError(
            f"It is no workbook that can be read ({error}). Save it again as xlsx or CSV, without "
            "a password."
        ) from None
    if len(used) > 1:
        listed = ", ".join(sheet.name for sheet in used)
        raise InputError(f"It has the sheets {listed}. Choose one with sheet= (--sheet).")
    rows = used[0].to_python(skip_empty_area=False) if used else []
    n_merged = _fill_merged(rows, used[0].merged_cell_ranges or []) if used else 0
    _count_on_past_midnight(rows)
    mark = request.decimal or "."
    text = "".join("\t".join([_shown(cell, mark) for cell in row]) + "\n" for row in rows)
    has_empty_cells = len(rows) < 3 or any("" in row for row in rows[-1000:])
    unsaved = _unsaved_formulas(stream, used[0].name) if used and has_empty_cells else {}
    try:
        table = text_table(
            Text(io.BytesIO(text.encode()), "utf-8"), replace(request, separator="\t"), "row"
        )
    except InputError as error:
        raise InputError(f"{error} {_UNSAVED}" if unsaved else str(error)) from None
    if len(names) > 1:
        table.note(f"sheet {used[0].name}")
    if n_merged:
        table.note("a merged cell counts in each of its rows")
    return _refusing_unsaved(table, unsaved) if unsaved else table


def _fill_merged(rows: list[list[Any]], ranges: list[Any]) -> int:
    """Copy each cell that is merged down rows of data into all of them. Returns how many are."""
    count = 0
    for (top, column), (bottom, _) in ranges:
        below = rows[top + 1 : bottom + 1]
        if below and column < len(below[0]) and any(isinstance(c, int | float) for c in below[0]):
            count += 1
            for row in below:
                row[column] = rows[top][column]
    return count


def _count_on_past_midnight(rows: list[list[Any]]) -> None:
    """A sheet counts days, and shows 1.25 as 06:00. calamine gives a time of day for a count below
    1, and for a larger one a date in 1900."""
    for column in {i for row in rows[:100] + rows[-100:] for i, c in enumerate(row) if _is_time(c)}:
        for row in rows:
            if isinstance(cell := row[column], datetime.date) and cell.year <= 1900:
                days = (datetime.date(cell.year, cell.month, cell.day) - _DAY_0).days
                days += days >= 60  # a sheet has a 29 February 1900
                row[column] = f"{days} days, {getattr(cell, 'time', datetime.time)()}"


def _is_time(cell: object) -> bool:
    return isinstance(cell, datetime.time)


def _unsaved_formulas(stream: IO[bytes], sheet: str) -> dict[int, list[int]]:
    """The rows, by column, of the formulas of an xlsx sheet that no program has calculated."""
    if not zipfile.is_zipfile(stream):
        return {}
    archive = zipfile.ZipFile(stream)
    try:
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{name}"))
            for name in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        about = next(s.attrib for s in book.iterfind(".//{*}sheet") if s.get("name") == sheet)
        key = next(value for name, value in about.items() if name.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except (KeyError, StopIteration):  # ods or xlsb
        return {}
    found: dict[int, list[int]] = {}
    for column, row, attributes in _FORMULA.findall(content) if b"<f" in content else ():
        if b't="str"' not in attributes:  # whose value may be an empty text
            found.setdefault(_number_of(column) - 1, []).append(int(row))
    return found


def _refusing_unsaved(table: Table, unsaved: dict[int, list[int]]) -> Table:
    """Such a formula would pass for a gap."""
    plain = table.chunks

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        for chunk in plain(wanted):
            for i in unsaved.keys() & wanted:
                if (rows := np.intersect1d(chunk.lines, unsaved[i])).size:
                    raise InputError(f"{table.where(i)} {rows[0]} is a formula. {_UNSAVED}")
            yield chunk

    table.chunks = chunks
    return table


def _number_of(column: bytes) -> int:
    """From its letters: A is 1."""
    return sum((letter - 64) * 26**i for i, letter in enumerate(column[::-1]))


def _shown(cell: object, mark: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", mark)
    if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
        return f"{cell} 00:00:00"  # as the other rows of its column may be written
    return str(cell).translate(_FOR_SPLITTING)


def _require_compact(stream: IO[bytes]) -> None:
    """A stray value in a far corner of an xlsx sheet would take more memory than there is."""
    if not zipfile.is_zipfile(stream):
        return

    def size(column: bytes, row: bytes) -> int:
        return int(row) * _number_of(column)

    archive = zipfile.ZipFile(stream)
    for name in (
        name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/\w+\.xml", name)
    ):
        with archive.open(name) as sheet:
            stated = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
        if stated and size(*stated.groups()) > _MOST_CELLS:
            filled = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*><[vi]', archive.read(name))
            column = max((column for column, _ in filled), key=lambda c: (len(c), c), default=b"A")
            row = max((row for _, row in filled), key=int, default=b"1")
            if size(column, row) > _MOST_CELLS:
                raise InputError(
                    f"A sheet has values up to column {column.decode()} and row {row.decode()}, "
                    f"and the limit is {_MOST_CELLS:,} cells. Delete stray ones, or save it as CSV."
                )
