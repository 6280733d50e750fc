"""The names and units of the columns, from the rows above the data or from comments."""

import itertools
import re
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_langevin.data import headings
from bayes_langevin.errors import listing
from bayes_langevin.readers.cells import kind_of, ramp, rough_numbers
from bayes_langevin.readers.text.dialect import Dialect

_MOST_ROWS = 6
_LONGEST_NAME = 500  # characters, beyond which a name is prose
_LEGEND = re.compile(r'@\s*s(\d+)\s+legend\s+"(.*)"')
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_NUMBERED = re.compile(r"\W*(?:col(?:umn)?\.?\s*(\d+)\s*[:=.)-]?|(\d+)\s*[:.)]?\s)\s*(\S.*)", re.I)
_REMARKS = re.compile("comment|remark|note|flag|status|event", re.I)  # often left empty
_LEAD = re.compile(r"^(FIELDS\s+|(columns|fields)\s*[:=]\s*)", re.I)


@dataclass(frozen=True)
class Header:
    """`mismatch` says why the names do not fit the rows. `spare` are names that fit no column."""

    names: list[str] = field(default_factory=list)
    units: list[str] | None = None
    rows: list[list[str]] = field(default_factory=list)
    mismatch: str | None = None
    spare: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Sample:
    """Some rows of data by column, and what each column holds."""

    columns: list[list[str]]
    kinds: list[str]
    has_quoted_row_numbers: bool

    def split_numbers(self, separator: str | None) -> list[int]:
        """The columns of whole numbers whose decimals or last thousands seem to be in the next."""

        def is_split(left: list[str], right: list[str]) -> bool:
            if not all(re.fullmatch(r"[-+−]?\d+", cell) for cell in left) or len(set(right)) < 3:
                return False
            if separator == " ":
                are_groups = all(re.fullmatch(r"\d{3}([.,]\d+)?", cell) for cell in right)
                return are_groups and max(len(cell.lstrip("-+−")) for cell in left) <= 3
            is_padded = any(re.match(r"0\d", c) for c in right) or len(set(map(len, right))) == 1
            return separator == "," and is_padded and "".join(right).isdecimal()

        pairs = enumerate(itertools.pairwise(self.columns))
        found = (i for i, pair in pairs if is_split(*pair) and not self._is_ordered(i + 1))
        return [i for i in found if not self._counts(i)]

    def may_have_row_names(self, names: list[str], separator: str | None) -> bool:
        """Whether a header that is one name short may leave out the first column, as R's does."""
        first = self.columns[0]
        if self.has_quoted_row_numbers:
            return True
        if len(names) > 1 and headings.names_rows(names[0]) and not self._is_ordered(1):
            return False
        if self.split_numbers(separator):
            return False
        if self.kinds[0] == "number" and not "".join(first).isdecimal():
            return self._is_ordered(0)
        return len(set(first)) == len(first) or self.kinds[0] in ("date", "clock")

    def has_row_names(self, names: list[str]) -> bool:
        """Whether it surely does, and the last column cannot be the one without a name."""
        if len(names) == 1 or not self._counts(0):
            return len(names) == 1
        if self.kinds[1] in ("date", "clock"):
            return True
        if headings.names_rows(names[0]):
            return bool(ramp(rough_numbers(self.columns[1])))
        return len(set(self.columns[-1])) > len(self.columns[-1]) / 10  # so it is no flag

    def holds_units(self, column: int) -> bool:
        return self.kinds[column] == "text" and all(
            map(headings.is_unit, set(self.columns[column]))
        )

    def _counts(self, column: int) -> bool:
        steps = np.diff(rough_numbers(self.columns[column]))
        return bool((steps == steps[:1]).all() and (steps % 1 == 0).all() and steps.all())

    def _is_ordered(self, column: int) -> bool:
        steps = np.sign(np.diff(rough_numbers(self.columns[column])))
        is_one_way = steps.any() and abs(steps.sum()) >= 0.8 * np.count_nonzero(steps)
        return self.kinds[column] in ("date", "clock") or bool(is_one_way)


def filled_width(cells: list[str]) -> int:
    """Without trailing empty cells."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def is_rule(cells: list[str]) -> bool:
    """A line that is drawn with dashes or the like."""
    return bool(re.fullmatch(r"[-=_+: ]*[-=_]{4}[-=_+: ]*", " ".join(cells[:100])))


def find_header(titles: list[str], comments: list[str], sample: Sample, dialect: Dialect) -> Header:
    """`titles` are the lines above the data that are no comments."""
    kinds, width = sample.kinds, len(sample.kinds)
    needed = max(i for i, kind in enumerate(kinds) if kind not in ("text", "missing")) + 1
    above = [_names_in(line, sample, dialect) for line in titles[-2 * _MOST_ROWS :]]
    above = [cells for cells in above if any(cells) and not is_rule(cells)][-_MOST_ROWS:]
    commented = _in_comments(comments, sample, dialect)
    mismatch, last = None, above[-1] if above and not commented else []
    if 0 < len(last) == width - 1 and sample.may_have_row_names(last, dialect.separator):
        if sample.has_quoted_row_numbers or needed == width:
            above[-1] = ["", *last]
            if not (sample.has_quoted_row_numbers or sample.has_row_names(last)):
                mismatch = _unequal(last, width, "The first column is taken to lack its name.")
        elif kinds[-1] == "text" and (headings.names_units(last[-1]) or not sample.holds_units(-1)):
            mismatch = _unequal(last, width, "The last column is taken to lack its name.")
    rows: list[list[str]] = []
    for cells in reversed(above):
        is_units = not rows and len(above) > 1 and headings.are_units(cells)
        is_title = bool(rows) and filled_width(cells) > max(len(rows[0]), width)
        if is_title or (len(cells) < needed and not is_units):
            break
        rows.insert(0, cells)
    if not any(len(cells) >= needed for cells in rows):
        rows, commented = commented, []
    if not rows:
        is_short = above and all(kind_of(cell) in ("text", "missing") for cell in above[-1])
        return _too_short(above[-1], width) if is_short else Header()
    best = _row_of_names(rows, kinds)
    names, units = [name[:_LONGEST_NAME] for name in rows[best]], None
    for cells in rows[best + 1 :]:
        if filled_width(cells) == 1 < width and not headings.are_units(cells[:1]):
            names[0] = cells[0]  # pandas puts the name of its index on a row of its own
        elif units is None and headings.are_units(cells):
            units = cells
    header = Header(names, units, rows + commented, mismatch)
    is_named = [bool(name) for name in names] + [False] * width
    last_filled = max(i for i, kind in enumerate(kinds) if kind != "missing")
    splits = [] if all(is_named[1 : last_filled + 1]) else sample.split_numbers(dialect.separator)
    if any(is_named[i] and not (is_named[i + 1] and is_named[last_filled]) for i in splits):
        return _too_short(names, width)
    is_spaced = dialect.separator == " " and not dialect.spans
    if is_spaced and len(names) > width and not _REMARKS.search(names[-1]):
        return replace(header, mismatch=_unequal(names, width, "A name may hold a space."))
    return header


def _too_short(names: list[str], width: int) -> Header:
    cause = (
        "If a decimal comma or a space between thousands splits the numbers, save the file with "
        "another separator."
    )
    names = [name for name in names if name]
    return Header(mismatch=_unequal(names, width, cause), spare=names)


def _unequal(names: list[str], width: int, cause: str) -> str:
    amount, listed = "more" if width > len(names) else "fewer", listing([n[:30] for n in names])
    return (
        f"The rows have {amount} cells ({width}) than the header has names ({listed}). {cause} "
        "Give each column one name, or choose by position, from 0, with column= (--column)."
    )


def renames(comment: str, header: Header, dialect: Dialect) -> bool:
    """Whether a comment amid the data is a header that gives the columns other names."""
    text = comment.lstrip("#%! ")
    cells = dialect.split(_LEAD.sub("", text))
    if len(cells) < 2 or cells in header.rows or not header.names:
        return False
    return text.startswith("FIELDS") or sorted(cells) == sorted(header.names)


def _row_of_names(rows: list[list[str]], kinds: list[str]) -> int:
    """The row that tells most columns apart, and names the time. Of equals, the lowest."""

    def merit(i: int) -> tuple[bool, int, bool, int]:
        is_units = i > 0 and headings.are_units(rows[i]) and all(rows[i - 1][1 : len(kinds)][-1:])
        named = [pair for pair in zip(rows[i], kinds, strict=False) if pair[1] != "missing"]
        # The first column may be an index without a name.
        distinct = {name for k, (name, _) in enumerate(named) if name or k == 0}
        # Above two columns of numbers, "Date" may as well open a line of settings.
        has_time = any(
            headings.is_time(name) and (kind != "number" or len(named) > 2) for name, kind in named
        )
        return not is_units, len(distinct), has_time, i

    return max(range(len(rows)), key=merit)


def _names_in(line: str, sample: Sample, dialect: Dialect) -> list[str]:
    """Between spaces, a name may have two words, a date with its clock time two names, and the
    unit after a number none."""
    cells, kinds = dialect.split(line), sample.kinds
    if dialect.separator != " " or len(cells) == len(kinds):
        return cells
    for other in (re.split(r"\s{2,}", line.strip()), line.split()):
        if len(other) == len(kinds):
            return other
    follows = [i > 0 and sample.holds_units(i) for i in range(len(kinds))]
    if (
        len(cells) == follows.count(False)
        and any(follows[:-1])
        and not any(map(headings.names_units, cells))
    ):
        names = iter(cells)
        return ["" if is_unit else next(names) for is_unit in follows]
    if len(cells) == len(kinds) + 1 and "date" in kinds:
        i = kinds.index("date")
        return [*cells[:i], f"{cells[i]} {cells[i + 1]}", *cells[i + 2 :]]
    return cells


def _in_comments(comments: list[str], sample: Sample, dialect: Dialect) -> list[list[str]]:
    """The last comments that have a cell for each column, or else a legend."""
    texts = [line.lstrip("#%! ") for line in comments if line.strip("#%-= \t") and line[0] != "@"]
    texts = [text for text in texts if _LEAD.match(text)][-1:] or texts
    kinds = sample.kinds
    widths = [len(kinds)]
    if kinds[-1] == "missing" and dialect.separator != " ":  # a separator ends each row of data
        widths.append(len(kinds) - 1)
    rows: list[list[str]] = []
    for text in reversed(texts[-2:]):
        # A list that calls itself one need not be parted as the data are.
        ways = [Dialect(","), dialect, Dialect(" ")] if _LEAD.match(text) else [dialect]
        text = _LEAD.sub("", text)
        splits = (_names_in(part, sample, way) for part in (text.lstrip(), text) for way in ways)
        cells = next((cells for cells in splits if len(cells) in widths), None)
        if cells is None or (rows and not headings.are_units(rows[0])):
            break
        rows.insert(0, cells)
    legend = _legend(comments, len(kinds))
    return [*rows, legend] if any(legend) else rows


def _legend(comments: list[str], width: int) -> list[str]:
    """Grace's labels, as GROMACS writes them, or a comment for each column by its number."""
    series = {int(m[1]) + 1: m[2] for line in comments if (m := _LEGEND.match(line))}
    axes = {"xy".index(m[1]): m[2] for line in comments if (m := _AXIS.match(line))}
    if width > 2:
        axes.pop(1, None)
    if names := axes | series:
        return [names.get(i, "") for i in range(width)]
    listed = {int(m[1] or m[2]): m[3].strip() for line in comments if (m := _NUMBERED.match(line))}
    is_whole = sorted(listed) in (list(range(width)), list(range(1, width + 1))) and width > 1
    return [listed[number] for number in sorted(listed)] if is_whole else []
