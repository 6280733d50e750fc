"""Tables with a year in each row and the months across, as climate indices are published."""

import numpy as np

from bayes_langevin.errors import InputError
from bayes_langevin.readers import headings
from bayes_langevin.readers.cells import MONTHS, kind_of, rough_numbers
from bayes_langevin.readers.numbers import Numbers
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Table, table_of_arrays


def _month_columns(table: Table, request: Request) -> list[int] | None:
    """The year's column and the twelve others. One for the whole year may follow them."""
    names = [name.strip().lower()[:3] for name in table.names]
    if set(MONTHS.split("|")) <= set(names[1:]):
        year = next((i for i, name in enumerate(table.names) if headings.is_part(name, "year")), 0)
        return [year, *(names.index(month, 1) for month in MONTHS.split("|"))]
    filled = sum(kind != "missing" for kind in table.kinds)
    if len(names) < 13 or (request.shape != "months" and filled not in (13, 14)):
        return None
    years = rough_numbers(table.head[0])
    is_yearly = (np.abs(np.diff(years)) == 1).mean() > 0.8 if len(years) > 1 else False
    numbers = [name.lstrip("m0") for name in names[1:13]]
    are_numbered = not any(names[1:13]) or numbers == [str(i + 1) for i in range(12)]
    is_evident = is_yearly and are_numbered and 1500 < years[0] < 2500
    return list(range(13)) if is_evident or request.shape == "months" else None


def by_month(table: Table, request: Request) -> Table:
    """The table with a row for each month if it has them across, and else as it is."""
    is_open = not (request.shape or request.columns or request.time or table.holds_runs)
    if not (request.shape == "months" or (is_open and request.trajectory is None)):
        return table
    if (columns := _month_columns(table, request)) is None:
        if request.shape == "months":
            raise InputError("It lacks a column of years and twelve of months. Leave out shape.")
        return table
    table.may_end_short = True  # in the year that is under way
    readers = [Numbers(table, table.where(i), request.missing) for i in columns]
    parts = [
        np.column_stack(
            [read(chunk.cells[i], chunk.lines) for i, read in zip(columns, readers, strict=True)]
        )
        for chunk in table.chunks(columns)
    ]
    whole = np.concatenate(parts)
    whole = whole[~np.isnan(whole).all(axis=1)]
    if len(whole) > 1 and whole[0, 0] == whole[1, 0] and np.isnan(whole[0]).sum() == 11:
        whole = whole[1:]  # NOAA states the first and the last year above the table
    whole = whole[np.argsort(whole[:, 0], kind="stable")]
    years, values = whole[:, 0], whole[:, 1:].ravel()
    if not ((years % 1 == 0) & (np.abs(years) < 10**4)).all() or (np.diff(years) == 0).any():
        raise InputError(
            f"Column {table.label(columns[0])} must give each row a year of its own. If the months "
            'do not run across, give shape="table" (--shape table).'
        )
    notes = ["a year in each row, with the months across"]
    for mark in table.footer[:1]:  # NOAA states the mark of a gap below the table
        if kind_of(mark) == "number" and "99" in mark:
            values[values == rough_numbers([mark])[0]] = np.nan
            notes.append(f"{mark.strip()} marks a gap")
    months = (12 * (years[:, None].astype(int) - 1970) + np.arange(12)).ravel()
    monthly = table_of_arrays(["month", "value"], [months.astype("datetime64[M]"), values])
    monthly.place, monthly.notes, monthly.doubts = "month", table.notes + notes, table.doubts
    return monthly
