"""Which columns hold the values, the times and the ids of the runs."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow.compute as pc

from bayes_langevin.data import headings
from bayes_langevin.data.arrays import MAX_VARIABLES, without_unit
from bayes_langevin.errors import InputError, listing, unknown
from bayes_langevin.readers.cells import kind_of_column, wraps_numbers
from bayes_langevin.readers.request import Column, Request
from bayes_langevin.readers.table import Table, as_text
from bayes_langevin.readers.time_columns import (
    Times,
    find_count,
    find_times,
    frames_beside,
    is_counter,
    named_times,
)


@dataclass(frozen=True)
class Selection:
    """Positions of columns. With `are_runs`, each of the `values` is a run and not a variable."""

    values: list[int]
    inputs: list[int]
    times: Times
    ids: int | None
    are_runs: bool

    @property
    def used(self) -> list[int]:
        ids = [] if self.ids is None else [self.ids]
        return [*self.values, *self.inputs, *self.times.values(), *ids]


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _matches(names: Sequence[str], text: str) -> list[int]:
    """By name, then ignoring case and spaces, then a unit in brackets or after a comma."""
    for form in (str, _key, lambda name: _key(without_unit(name).partition(", ")[0])):
        key = text if form is str else _key(text)
        if found := [i for i, name in enumerate(names) if key and form(name) == key]:
            return found
    return []


def _rows_of_names(table: Table) -> Iterator[list[str]]:
    """Each row of the header, and then two of them together."""
    yield table.names
    yield from table.other_names
    for upper, lower in itertools.permutations([table.names, *table.other_names], 2):
        yield [f"{a} {b}" for a, b in zip(upper, lower, strict=True)]


def find_column(table: Table, wanted: Column) -> int:
    """By name, and else by position. A column keeps the name by which the user calls it."""
    text = str(wanted)
    for names in _rows_of_names(table) if isinstance(wanted, str) else ():
        if len(found := _matches(names, text)) > 1:
            raise InputError(
                f"The columns {found[:40]} are all called {text!r}. Give a position, from 0."
            )
        if found:
            table.names[found[0]] = names[found[0]]
            return found[0]
    if text.isdecimal() and int(text) < len(table.names):
        return int(text)
    raise unknown("column", wanted, map(table.label, range(len(table.names))))


def _columns_called(table: Table, wanted: Column) -> list[int]:
    """The name of a matrix X stands for X[0], X[1] and so on."""
    part = re.compile(rf"(.*/)?{re.escape(str(wanted).strip('/'))}\[\d+\]")
    for names in table.other_names if wanted not in table.names else ():
        if found := [i for i, name in enumerate(names) if part.fullmatch(name)]:
            return found
    return [find_column(table, wanted)]


def _time_columns(table: Table, wanted: tuple[Column, ...]) -> list[int]:
    """The command names several with commas between."""
    if len(wanted) == 1 and "," in (text := str(wanted[0])) and not _matches(table.names, text):
        wanted = tuple(text.split(","))
    return [find_column(table, name) for name in wanted]


def choose(table: Table, request: Request) -> Selection:
    values = [i for name in request.columns for i in _columns_called(table, name)]
    inputs = [find_column(table, name) for name in request.inputs]
    ids = None if request.trajectory is None else find_column(table, request.trajectory)
    taken = {*values, *inputs, ids}
    if table.holds_runs:
        assert table.matrix is not None
        first = len(table.names) - table.matrix.shape[1]
        times = {"time": 0} if first else {}
        values = values or [i for i in range(first, len(table.names)) if i not in taken]
    else:
        free = [i for i in range(len(table.names)) if i not in taken]
        values, times = _values_and_times(table, request, values, free, ids)
    were_found = not request.columns and len(values) > 1
    are_runs = table.holds_runs or request.shape == "columns" or were_found
    if len(values) > MAX_VARIABLES and not are_runs:
        raise InputError(
            f"A state has at most {MAX_VARIABLES} variables, and {len(values):,} columns are "
            'named. If each is a run, give shape="columns" (--shape columns).'
        )
    selection = Selection(values, inputs, {} if request.ignores_times else times, ids, are_runs)
    if len(set(selection.used)) < len(selection.used):
        raise InputError("One column is named twice. Give different columns for values and times.")
    return selection


def _values_and_times(
    table: Table, request: Request, values: list[int], free: list[int], ids: int | None
) -> tuple[list[int], Times]:
    """`values` are the columns that the user has named as such, and `free` those not named."""
    if not values:
        _look_further(table, free)
    free = [i for i in free if table.kinds[i] != "missing"]
    if request.time:
        times = named_times(table, _time_columns(table, request.time))
    else:
        times = find_times(table, request, free, bool(values))
    free = [i for i in free if i not in times.values()]
    frames = frames_beside(table, request, free)
    if frames is not None and (values or len(free) > 1):
        times = {"time": frames}
        free.remove(frames)
    values = values or _find_values(table, request, free)
    spare = [i for i in free if i not in values]
    if not times and (count := find_count(table, request, spare, ids)) is not None:
        times = {"count": count}
    return values, times


def _look_further(table: Table, columns: list[int]) -> None:
    """A column of text may yet hold the values: wrapped in words or signs, or below a stretch
    that is empty or repeats one word."""
    for i in columns:
        is_named_time = headings.is_time(table.names[i])
        if table.kinds[i] == "text" and not is_named_time and wraps_numbers(table.head[i]):
            table.kinds[i] = "nearly"
    filled = [i for i, kind in enumerate(table.kinds) if kind != "missing" or table.names[i]]
    empty = [i for i in columns if table.kinds[i] == "missing" and i <= max(filled, default=0)]
    stuck = [i for i in columns if table.kinds[i] == "text" and len(set(table.head[i])) == 1]
    for chunk in table.chunks(empty + stuck) if empty + stuck else ():
        for i in empty + stuck:
            cells = pc.unique(as_text(chunk.cells[i]))
            kind = kind_of_column(cells.drop_null().slice(0, 100).to_pylist())
            if table.kinds[i] == "missing" or kind == "number":
                table.kinds[i] = kind
        if "missing" not in {table.kinds[i] for i in empty}:
            break


def _find_values(table: Table, request: Request, free: list[int]) -> list[int]:
    """The one column of values, or several that are runs. One that is nearly numeric counts."""
    values = [i for i in free if table.kinds[i] in ("number", "nearly")]
    values = [i for i in values if not is_counter(table, i)] or values
    is_open = request.trajectory is None and request.shape is None
    are_runs = is_open and all(headings.is_run(table.names[i]) for i in values)
    if len(values) == 1 or (values and (are_runs or request.shape == "columns")):
        return values
    listed = listing([table.label(i) for i in values or range(len(table.names))])
    if not values:
        raise InputError(f"It has no column of values: {listed}. Choose with column= (--column).")
    advice = "Choose with column= (--column)."
    if ids := [table.label(i) for i in values if headings.is_id(table.names[i])]:
        advice += f" If {ids[0]} tells runs apart, name it as trajectory= (--trajectory)."
    elif len(values) > 2 or len(table.head[0]) < 3:
        advice += ' If each column or each row is a run, give shape="columns" or "rows" (--shape).'
    raise InputError(f"It has several columns of numbers: {listed}. {advice}")


def likely_ids(table: Table, selection: Selection) -> list[int]:
    """Unread columns that may tell runs apart: by their name, or as they part equal times."""
    if selection.ids is not None or selection.are_runs:
        return []
    stamps = list(zip(*(table.head[i] for i in selection.times.values()), strict=True))
    has_repeats, used = len(set(stamps)) < len(stamps), set(selection.used)

    def is_likely(i: int) -> bool:
        cells = table.head[i]
        if len(set(cells)) > len(cells) / 2:
            return False
        if headings.is_id(table.names[i]):
            return True
        is_word = table.kinds[i] == "text"
        return is_word and has_repeats and len(set(zip(stamps, cells, strict=True))) == len(cells)

    return [i for i in range(len(table.names)) if i not in used and is_likely(i)][:3]
