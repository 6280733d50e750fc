"""A sheet of an xlsx, xlsb, xls or ods workbook, which is read as the text that it shows."""

import datetime
import io
import re
import zipfile
from dataclasses import replace
from typing import IO

from bayes_langevin.errors import InputError, unknown
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Table
from bayes_langevin.readers.text.lines import Text
from bayes_langevin.readers.text.reading import text_table

_MOST_CELLS = 5 * 10**7  # the parser holds the whole rectangle, at 32 bytes a cell
_FOR_SPLITTING = str.maketrans({"\t": " ", "\n": " ", "\r": " ", '"': "″"})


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
    mark = request.decimal or "."
    rows = used[0].to_python(skip_empty_area=False) if used else []
    text = "".join("\t".join([_shown(cell, mark) for cell in row]) + "\n" for row in rows)
    table = text_table(
        Text(io.BytesIO(text.encode()), "utf-8"), replace(request, separator="\t"), "row"
    )
    if len(names) > 1:
        table.note(f"sheet {used[0].name}")
    return table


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
        return int(row) * sum((letter - 64) * 26**i for i, letter in enumerate(column[::-1]))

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
