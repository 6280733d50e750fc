"""A file as named columns of cells, whatever its format."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from bayes_langevin.errors import InputError
from bayes_langevin.readers.cells import kind_of_column

CHUNK = 500_000
"""Rows of typed columns that are read at a time."""

MAX_COLUMNS = 100_000
EMPTY = "It is empty: there are no rows of data."
_FROM_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_INVISIBLE = re.compile(r"[\u00ad\u200b-\u200f\u2060\ufeff]")


def head_length(width: int) -> int:
    """The number of rows from which a layout is guessed. It keeps the time linear in the width."""
    return min(max(100_000 // max(width, 1), 8), 1000)


def require_narrow(width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"It has {width:,} columns, and the limit is {MAX_COLUMNS:,}. If time runs along the "
            'rows, give shape="rows" (--shape rows).'
        )


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows: the cells of some columns by position, and the line or row of each."""

    cells: dict[int, pa.Array]
    lines: np.ndarray


@dataclass
class Table:
    """`head` has the first cells of each column as text, and `kinds` what each column holds.
    `chunks` reads the columns at some positions, from the start each time.

    `other_names` are further rows of names. `thousands` is the mark that may separate thousands.
    `matrix` holds the last columns whole, if they are a plain array of numbers, and with
    `holds_runs` each of these is a run. `calendar` is that of a climate model's times.
    With `may_end_short`, a last row that lacks cells is data. `index` are the columns that label
    the rows, and so are no values. `mismatch` says why the header does not fit the rows. Text
    and sheets are what `has_lines`, and with `is_spaced` only white space parts the cells.

    Reading the chunks fills `restarts`, the lines of a repeated header, `footer`, and `blanks`,
    the first few blank lines amid the data. `notes` are the guesses that were made, and `warnings`
    has one message for each kind of fault.
    """

    names: list[str]
    kinds: list[str]
    head: list[list[str]]
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    other_names: list[list[str]] = field(default_factory=list)
    units: list[str] | None = None
    place: str = "row"
    thousands: str = ","
    decimal: str | None = None
    matrix: np.ndarray | None = None
    holds_runs: bool = False
    calendar: str | None = None
    may_end_short: bool = False
    index: list[int] = field(default_factory=list)
    mismatch: str | None = None
    has_lines: bool = False
    is_spaced: bool = False
    blanks: list[int] = field(default_factory=list)
    restarts: set[int] = field(default_factory=set)
    footer: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)

    def note(self, guess: str) -> None:
        if guess not in self.notes:
            self.notes.append(guess)

    def label(self, column: int) -> str:
        """The name, or the position from 0 for a column without one."""
        return self.names[column] or str(column)

    def unit_below(self, column: int) -> str:
        """The unit that is stated apart from the name."""
        return self.units[column] if self.units else ""

    def note_unit(self, column: int, unit: str) -> None:
        """For a unit that stands beside the numbers themselves."""
        self.units = self.units or [""] * len(self.names)
        self.units[column] = unit

    def where(self, column: int) -> str:
        """The start of a message about a cell, to which its line is added."""
        return f"Column {self.label(column)}, {self.place}"


type Batches = Callable[[Sequence[int]], Iterator[Sequence[pa.Array]]]


def typed_table(names: Sequence[str], batches: Batches) -> Table:
    """From a function that yields the columns at some positions, piece by piece."""

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        done = 0
        for arrays in batches(wanted):
            if count := len(arrays[0]):
                cells = dict(zip(wanted, map(_decoded, arrays), strict=True))
                yield Chunk(cells, np.arange(done + 1, done + count + 1))
                done += count

    require_narrow(len(names))
    if not names or (first := next(chunks(range(len(names))), None)) is None:
        raise InputError(EMPTY)
    starts = [cells.slice(0, head_length(len(names))) for cells in first.cells.values()]
    head = [as_text(cells).fill_null("").to_pylist() for cells in starts]
    kinds = [_kind_of_type(c.type) or kind_of_column(h) for c, h in zip(starts, head, strict=True)]
    return Table(list(names), kinds, head, chunks)


def table_of_arrays(names: Sequence[str], arrays: Sequence[np.ndarray]) -> Table:
    """From vectors of one length, which are read only when they are sliced."""

    def batches(wanted: Sequence[int]) -> Iterator[list[pa.Array]]:
        length = max(min(CHUNK, 10 * CHUNK // len(wanted)), head_length(len(wanted)))
        for first in range(0, len(arrays[0]), length):
            yield [_as_arrow(np.asarray(arrays[i][first : first + length])) for i in wanted]

    return typed_table(names, batches)


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type)


def holds(cells: pa.Array, marks: str) -> bool:
    """Whether text may hold one of these characters, by a quick look at its bytes."""
    data = cells.buffers()[2]
    raw = b"" if data is None else data.to_pybytes()
    return any(mark.encode() in raw for mark in marks)


def as_text(cells: pa.Array) -> pa.Array:
    """A whole number has neither a point nor an exponent, even if it is stored as a float."""
    if pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
        lacking = ~(np.abs(values) < 2.0**63)
        if (values == np.rint(values))[~lacking].all() and np.isnan(values[lacking]).all():
            cells = pa.array(np.where(lacking, 0, values).astype(np.int64), mask=lacking)
    try:
        return cells.cast(pa.string())
    except pa.ArrowException:  # lists, or bytes that are no text
        return pa.array(["(no single value)"] * len(cells))


def _decoded(cells: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(cells.type):  # not every type of text can be indexed
        cells = _decoded(cells.dictionary).take(cells.indices)
    if pa.types.is_float16(cells.type):
        return cells.cast(pa.float32())
    is_typed = _kind_of_type(cells.type) or pa.types.is_boolean(cells.type)
    return cells if is_typed else as_text(cells).fill_null("")


def _kind_of_type(kind: pa.DataType) -> str | None:
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "number"
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "date"
    return "clock" if pa.types.is_duration(kind) or pa.types.is_time(kind) else None


def _as_arrow(values: np.ndarray) -> pa.Array:
    kind = values.dtype.kind
    if kind in "mM" and np.datetime_data(values.dtype)[0] not in ("s", "ms", "us", "ns"):
        values = values.astype(f"{kind}8[s]")
    if kind == "f" and values.dtype.itemsize > 8:
        values = values.astype(float)
    if kind in "fiubmM":
        return pa.array(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
    return pa.array(
        [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()],
        pa.string(),
    )


def tidied(text: str) -> str:
    """Without the differences that cannot be seen, such as a no-break space for a plain one."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", text)).split())


def alike(labels: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pairs that may be one label: they differ only in case, in the width of their letters, in a
    final stop, or in letters that a wrong encoding garbles."""
    first: dict[str, str] = {}
    for label in labels:
        key = label.casefold().rstrip(".")
        if not key.isascii():
            latin = key.translate(_FROM_FULL_WIDTH).encode("ascii", "ignore").decode()
            key = latin if sum(map(str.isalpha, latin)) > 2 else key
        if len(key) > 2 and (other := first.setdefault(key, label)) != label:
            yield other, label
