"""How the lines of a text divide into cells: one line by Python, or many by pyarrow."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayes_langevin.errors import InputError
from bayes_langevin.readers.cells import DATA, kind_of
from bayes_langevin.readers.table import holds

_COMMA_NUMBER = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?|nan|na", re.I)
_WORDS = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^\d\s)\]][^)\]]{0,40}[)\]])?)')
# Between spaces, a date, its clock time and what follows that are one cell.
_JOINS = (
    (r"(\b\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4})\s+(\d\d?:\d\d)", r"\1T\2"),
    (r"(\d:\d\d(?:[.,]\d+)?) ([AP]M|UTC|GMT|[A-Z]{1,3}[SDE]T)\b", r"\1\2"),
)
_LONE_SIGN = (r"(^|\s)([-+−])[ \t]+(\.?\d)", r"\1\2\3")
_TOUCHING = re.compile(r"\.\d*[-.*]|\d\*{3}")
_AFTER_EXPONENT = re.compile(r"(?<=\d[eEdD][-+]\d\d)(?=-\d?\.\d)")  # as in 1.5E+00-2.5E+00
_SAMPLE = 1000  # lines
_REMARK = re.compile(r"(?<=[\d.])\s+#\s.*")


@dataclass(frozen=True)
class Dialect:
    """`separator` is " " for any white space, and None for a single column or given widths.

    `spans` are where the cells of columns of fixed width start and end, with None for an edge that
    is ragged. They place the cells of a line that has too few or, without a separator, of all.
    With `joins_signs`, a sign belongs to the next number, however far from it.
    """

    separator: str | None
    spans: tuple[tuple[int | None, int | None], ...] = ()
    joins_signs: bool = False

    def describe(self) -> str:
        return "spaces" if self.separator == " " else repr(self.separator)

    def split(self, line: str) -> list[str]:
        """The cells, and none for a blank line. A quote never reaches past the end of its line."""
        if "#" in line and '"' not in line:
            line = _REMARK.sub("", line)
        if not line.strip(" " if self.separator == "\t" else None):
            return []
        if self.separator is None:
            cells = [line[start:end] for start, end in self.spans] or [line]
        elif self.separator == " ":
            cells = _words(re.sub(*_LONE_SIGN, line) if self.joins_signs else line)
            if len(cells) < len(self.spans):
                cells = self._placed(line) or self._cut(line) or cells
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(
                    f"A line cannot be split into cells ({error}). Check its quotes."
                ) from None
        else:
            cells = line.split(self.separator)
            if line.isprintable() and " " not in line:  # nothing to strip
                return cells
        return [cell.strip().strip('"') for cell in cells]

    def split_all(self, lines: pa.Array) -> pa.ListArray:
        """The cells of each line, however many it has."""
        if (
            self.separator is None
            or self.joins_signs
            or holds(lines, '"#' + ":([" * (self.separator == " "))
        ):
            plain = replace(self, spans=()) if self.separator else self
            cells = [plain.split(line[:-1]) for line in lines.to_pylist()]
            return pa.array(cells, pa.list_(pa.string()))
        if self.separator == " ":
            return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
        rows = pc.split_pattern(lines, self.separator)
        return pa.ListArray.from_arrays(rows.offsets, pc.utf8_trim_whitespace(rows.values))

    def _placed(self, line: str) -> list[str] | None:
        """Each word in the column with which it is flush, and the others blank."""
        cells = [""] * len(self.spans)
        for word in re.finditer(r"\S+", line):
            found = [
                i
                for i, (start, end) in enumerate(self.spans)
                if word.start() == start or word.end() == end
            ]
            if len(found) != 1 or any(cells[found[0] :]) or _TOUCHING.search(word[0]):
                return None
            cells[found[0]] = word[0]
        return cells

    def _cut(self, line: str) -> list[str] | None:
        """Numbers that fill their fields and so touch, as in 1.25-999.9."""
        ends = [end for _, end in self.spans if end is not None]
        if len(ends) < len(self.spans) or len(line.rstrip()) != ends[-1]:
            return None
        cells = [line[start:end] for start, end in itertools.pairwise([0, *ends])]
        return cells if all(kind_of(cell) in ("number", "missing") for cell in cells) else None

    def parse(
        self, lines: pa.Array, width: int, wanted: Sequence[int]
    ) -> tuple[np.ndarray, list[pa.Array]]:
        """Which of the lines have `width` cells, and the wanted columns of these, untrimmed."""
        regular = np.ones(len(lines), dtype=bool)
        if not len(lines):
            return regular, [lines] * len(wanted)
        if self.separator is None:
            spans = [self.spans[i] for i in wanted] if self.spans else []
            fields = [pc.utf8_slice_codeunits(lines, *span) for span in spans] or [lines]
            return regular, [pc.ascii_trim_whitespace(field) for field in fields]
        if self.separator != " ":
            return _parse_delimited(lines, self.separator, width, wanted)
        if self.joins_signs:
            lines = pc.replace_substring_regex(lines, *_LONE_SIGN)
        if holds(lines, ":"):
            for pattern, joined in _JOINS:
                lines = pc.replace_substring_regex(lines, pattern, joined)
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        offsets = rows.offsets.to_numpy()
        regular = np.diff(offsets) == width
        starts = offsets[:-1][regular]
        return regular, [rows.values.take(starts + i) for i in wanted]


def _words(line: str) -> list[str]:
    for pattern, joined in _JOINS if ":" in line else ():
        line = re.sub(pattern, joined, line)
    if "-" in line:
        line = _AFTER_EXPONENT.sub(" ", line)
    if not any(mark in line for mark in '"(['):
        return line.split()
    return [quoted or word for quoted, word in _WORDS.findall(line)]


def _parse_delimited(
    lines: pa.Array, separator: str, width: int, wanted: Sequence[int]
) -> tuple[np.ndarray, list[pa.Array]]:
    regular = np.ones(len(lines), dtype=bool)

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        regular[row.number - 1] = False
        return "skip"

    _, offsets, data = lines.buffers()
    start, stop = np.frombuffer(offsets, np.int32)[[lines.offset, lines.offset + len(lines)]]
    names = [str(i) for i in wanted]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data[start:stop]),
        pyarrow.csv.ReadOptions(
            use_threads=False,
            block_size=stop - start + 1,
            column_names=list(map(str, range(width))),
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, include_columns=names, column_types=dict.fromkeys(names, pa.string())
        ),
    )
    if table.num_rows != regular.sum():  # a quote that stayed open took in further lines
        return np.zeros(len(lines), dtype=bool), [lines.slice(0, 0)] * len(wanted)
    return regular, [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def find_dialect(
    above: list[str], body: list[str], given: str | tuple[int, ...] | None, decimal: str | None
) -> Dialect:
    """From lines that are surely in the table, and those above them."""
    if isinstance(given, tuple):
        return Dialect(None, tuple(itertools.pairwise(itertools.accumulate(given, initial=0))))
    if given is None and (
        match := re.fullmatch(r'"?sep=([!-~\t])"?', [*above, *body][0].strip(" "))
    ):
        given = match[1]
    separator = given or _separator(above, body, decimal)
    if separator != " ":
        return Dialect(separator)
    lines = [*above, *body]
    return Dialect(" ", joins_signs=True) if _has_lone_signs(lines[-_SAMPLE:]) else _spaced(lines)


def _has_lone_signs(lines: list[str]) -> bool:
    """Whether signs stand apart from their numbers, as in "-   0.35 g". A dash that marks a gap
    differs in that its row needs it to be as wide as the others."""
    signed = re.findall(_LONE_SIGN[0], "\n".join(lines))
    if len(signed) < 2:
        return False
    rows = [line for line in lines if re.search(r"\d", line)]
    (width, n_apart), (_, n_joined) = (
        Counter(len(line.split()) for line in way).most_common(1)[0]
        for way in (rows, [re.sub(*_LONE_SIGN, line) for line in rows])
    )
    if n_joined != n_apart or len(signed) < 0.9 * len(rows):
        return n_joined > n_apart
    is_named = any(len(line.split()) == width and not re.search(r"\d", line) for line in lines)
    is_sign = any(sign == "+" for _, sign, _ in signed) or rows[-1].lstrip()[0] in "-−"
    return is_sign and not is_named


def _separator(above: list[str], body: list[str], decimal: str | None) -> str | None:
    above, body = (
        [re.sub(r'"[^"]*"', "cell", x).strip(" ") for x in part] for part in (above, body)
    )

    def mostly(test: Callable[[str], object]) -> bool:
        return sum(bool(test(line)) for line in body) > len(body) / 2

    for mark in "\t;|":
        if mostly(lambda line, mark=mark: mark in line.strip()):  # type: ignore[misc]
            return mark
    if mostly(lambda line: "\t" in line) and any("\t" in line.strip() for line in above[:50]):
        return "\t"  # all columns but one are empty
    if mostly(lambda line: "," in line):
        if decimal == ".":
            return ","
        if _is_one_column(above, body, decimal):
            return None
        spaced = all(
            len(words) > 1
            and all(
                kind_of(c) not in ("text", "nearly") and c[-1] != "," != c[0] and c.count(",") < 2
                for c in words
            )
            for words in map(str.split, body)
        )
        return " " if spaced else ","
    if mostly(lambda line: "\t" in line):
        return "\t"
    is_one_cell = mostly(lambda line: len(_words(line)) < 2 or _has_a_sign(line))
    return None if is_one_cell else " "


def _has_a_sign(line: str) -> bool:
    """As in "4.5 %" or "$ 12"."""
    words = line.split()
    return len(words) == 2 and kind_of(line) == "number" and "text" in map(kind_of, words)


def _is_one_column(above: list[str], body: list[str], decimal: str | None) -> bool:
    """Whether the commas are decimal marks."""
    numbers = [line for line in body if _COMMA_NUMBER.fullmatch(line)]
    if len(numbers) < len(body) - sum(kind_of(line) == "missing" for line in body) or not numbers:
        return False
    heading = [
        x for x in above if re.search(r"[^\W\deE]|^e$", x) and kind_of(x) in ("text", "nearly")
    ]
    if decimal or any("," not in line for line in body) or (heading and "," not in heading[-1]):
        return True
    if not heading:
        raise InputError(
            f"A line such as {body[0]!r} may be two whole numbers, or one with a decimal "
            "comma. Give the decimal mark with decimal= (--decimal)."
        )
    return False


def _spaced(lines: list[str]) -> Dialect:
    """With fixed widths, if in the fullest rows each column is flush to the left or the right."""
    lines = [x for x in lines[-_SAMPLE:] if any(kind_of(word) in DATA for word in x.split()[:2])]
    spans = [[word.span() for word in re.finditer(r"\S+", line)] for line in lines]
    counts = Counter(map(len, spans))
    width = max((width for width, count in counts.items() if count > 1), default=0)
    if not width or any(len(_words(line)) != len(line.split()) for line in lines[-5:]):
        return Dialect(" ")
    full = np.array([row for row in spans if len(row) == width])
    is_flush = np.ptp(full, axis=0) == 0
    are_apart = full[:, :-1, 1].max(axis=0) < full[:, 1:, 0].min(axis=0)
    if not (is_flush.any(axis=1).all() and are_apart.all()):
        return Dialect(" ")
    return Dialect(" ", tuple(map(tuple, np.where(is_flush, full[0], np.array(None)).tolist())))
