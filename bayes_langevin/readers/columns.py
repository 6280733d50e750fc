"""Which columns hold the values, the times and the ids of the runs, and which rows are wanted."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow.compute as pc

from bayes_langevin.data import headings
from bayes_langevin.data.arrays import MAX_VARIABLES, without_unit
from bayes_langevin.errors import InputError, listing, unknown
from bayes_langevin.readers.cells import kind_of_column, wraps_numbers
from bayes_langevin.readers.request import Column, Request
from bayes_langevin.readers.table import Chunk, Table, alike, as_text, head_length, tidied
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
    ids: list[int]
    are_runs: bool

    @property
    def quantities(self) -> list[list[int]]:
        """The columns of each variable and input. Runs are one quantity, and may be many."""
        values = [self.values] if self.are_runs else [[i] for i in self.values]
        return values + [[i] for i in self.inputs]

    @property
    def used(self) -> list[int]:
        return [*self.values, *self.inputs, *self.times.values(), *self.ids]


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
            if table.mismatch:
                table.warnings.setdefault("names", table.mismatch)
            return found[0]
    if text.isdecimal() and int(text) < len(table.names):
        return int(text)
    if table.mismatch and not any(table.names):
        raise InputError(f"It is unclear which column is {text!r}. {table.mismatch}")
    raise unknown("column", wanted, map(table.label, range(len(table.names))))


def _columns_called(table: Table, wanted: Column) -> list[int]:
    """The name of a matrix X stands for X[0], X[1] and so on."""
    part = re.compile(rf"(.*/)?{re.escape(str(wanted).strip('/'))}\[\d+\]")
    for names in table.other_names if wanted not in table.names else ():
        if found := [i for i, name in enumerate(names) if part.fullmatch(name)]:
            return found
    return [find_column(table, wanted)]


def _listed_columns(table: Table, wanted: tuple[Column, ...]) -> list[int]:
    """The command names several with commas between."""
    if len(wanted) == 1 and "," in (text := str(wanted[0])) and not _matches(table.names, text):
        wanted = tuple(text.split(","))
    return [find_column(table, name) for name in wanted]


def choose(table: Table, request: Request) -> Selection:
    values = [i for name in request.columns for i in _columns_called(table, name)]
    inputs = [find_column(table, column) for _, column in request.inputs]
    ids = _listed_columns(table, request.trajectory)
    taken = {*values, *inputs, *ids}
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
    table: Table, request: Request, values: list[int], free: list[int], ids: list[int]
) -> tuple[list[int], Times]:
    """`values` are the columns that the user has named as such, and `free` those not named."""
    if not values:
        _look_further(table, free)
    free = [i for i in free if table.kinds[i] != "missing"]
    if request.time:
        times = named_times(table, _listed_columns(table, request.time))
    else:
        times = find_times(table, request, free, bool(values))
    free = [i for i in free if i not in times.values()]
    frames = frames_beside(table, request, free)
    if frames is not None and (values or len(free) > 1):
        times = {"time": frames}
        free.remove(frames)
    labels = {*table.index, *(find_column(table, column) for column, _ in request.where)}
    values = values or _find_values(table, request, [i for i in free if i not in labels])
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
    if request.ignores_times:
        values = [i for i in values if not headings.is_time(table.names[i])] or values
    is_open = not request.trajectory and request.shape is None
    are_runs = is_open and all(headings.is_run(table.names[i]) for i in values)
    if len(values) == 1 or (values and (are_runs or request.shape == "columns")):
        return values
    listed = listing([table.label(i) for i in values or range(len(table.names))])
    if not values:
        raise InputError(f"It has no column of values: {listed}. Choose with column= (--column).")
    advice = "Choose with column= (--column)."
    if table.mismatch:
        advice = table.mismatch
    elif ids := [table.label(i) for i in values if headings.is_id(table.names[i])]:
        advice += f" If {ids[0]} tells runs apart, name it as trajectory= (--trajectory)."
    elif len(values) > 2 or len(table.head[0]) < 3:
        advice += ' If each column or each row is a run, give shape="columns" or "rows" (--shape).'
    raise InputError(f"It has several columns of numbers: {listed}. {advice}")


def names_of_inputs(table: Table, selection: Selection, request: Request) -> tuple[str, ...]:
    """One that is given by its position is called by its heading, without the unit."""
    names = []
    for (name, _), column in zip(request.inputs, selection.inputs, strict=True):
        if not (name := name or without_unit(table.names[column])):
            raise InputError(
                f'Column {column} has no name. Give the input one, as in inputs={{"u": {column}}} '
                f"(--input u={column})."
            )
        names.append(name)
    if len(set(names)) < len(names):
        raise InputError(f"The inputs need different names, got {', '.join(names)}. Give a dict.")
    return tuple(names)


def likely_ids(table: Table, selection: Selection) -> list[int]:
    """Unread columns that may tell runs or quantities apart: by their name, or as they part equal
    times."""
    if selection.are_runs:
        return []
    keys = [*selection.times.values(), *selection.ids] if selection.times else []
    stamps = list(zip(*(table.head[i] for i in keys), strict=True))
    has_repeats, used = len(set(stamps)) < len(stamps), set(selection.used)

    def is_likely(i: int) -> bool:
        cells, name = table.head[i], table.names[i]
        if len(set(cells)) > len(cells) / 2:
            return False
        is_word = table.kinds[i] == "text"
        if not selection.ids and (
            headings.is_id(name) or (is_word and headings.names_quantities(name))
        ):
            return True
        may_part = has_repeats and (is_word or bool(selection.ids))
        return may_part and len(set(zip(stamps, cells, strict=True))) == len(cells)

    return [i for i in range(len(table.names)) if i not in used and is_likely(i)][:3]


def keep_rows_where(table: Table, request: Request) -> None:
    """Narrow the table to the rows that `where` asks for, before anything is guessed from them."""
    if not request.where:
        return
    if table.holds_runs:
        raise InputError("Its runs lie in rows, so no column can choose rows. Leave out where.")
    tests = [(find_column(table, column), values) for column, values in request.where]
    every_row, seen = table.chunks, [dict[object, str]() for _ in tests]

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        for chunk in every_row(list(dict.fromkeys([*wanted, *(i for i, _ in tests)]))):
            keep = np.ones(len(chunk.lines), dtype=bool)
            for (i, values), found in zip(tests, seen, strict=True):
                coded = as_text(chunk.cells[i]).fill_null("").dictionary_encode()
                texts = coded.dictionary.to_pylist()
                meanings = list(map(_meaning, texts))
                found.update(zip(meanings, texts, strict=True))
                asked = set(map(_meaning, values))
                keep &= np.array([m in asked for m in meanings])[coded.indices.to_numpy()]
            if keep.any():
                yield Chunk({i: chunk.cells[i].filter(keep) for i in wanted}, chunk.lines[keep])
        for (i, values), found in zip(tests, seen, strict=True):
            chosen = [found.get(_meaning(value), "") for value in values]
            for kept, other in alike([*chosen, *found.values()]):
                if kept in chosen and other not in chosen:
                    table.warnings["where"] = (
                        f"Rows whose {table.label(i)} is {other!r} are left out. If that is "
                        f"{kept!r} too, list both in where (--where)."
                    )

    def is_missed() -> bool:
        pairs = zip(tests, seen, strict=True)
        return any(_meaning(v) not in found for (_, values), found in pairs for v in values)

    width = len(table.names)
    head: list[list[str]] = [[] for _ in range(width)]
    for chunk in chunks(range(width)):
        for i, cells in chunk.cells.items():
            head[i] += as_text(cells[: head_length(width) - len(head[i])]).fill_null("").to_pylist()
        if len(head[0]) == head_length(width) and not is_missed():
            break
    for (i, values), found in zip(tests, seen, strict=True):
        for value in (value for value in values if _meaning(value) not in found):
            raise unknown(f"value of column {table.label(i)}:", value, found.values())
    if not head[0]:
        raise InputError("No row has all these values at once. Check where (--where).")
    for i, cells in enumerate(head):  # the values of one quantity may be words, and of one numbers
        if table.kinds[i] not in ("date", "clock"):
            table.kinds[i] = kind_of_column(cells)
    table.head, table.chunks, table.matrix = head, chunks, None
    asked = (f"{table.label(i)} is {' or '.join(map(str, values))}" for i, values in tests)
    table.note(f"rows where {' and '.join(asked)}")


def _meaning(value: object) -> object:
    """What is the same for 1 and "1.0", for True and "true", and for a date and its midnight."""
    text = tidied(str(value))
    if re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d{1,3})?", text):
        return Decimal(text.replace(",", "."))
    if text.lower() in ("true", "false"):
        return text.lower()
    return re.sub(r"(?<=\d)[ T]00:00:00(\.0*)?$|(?<=:\d\d)\.0+$", "", text)
