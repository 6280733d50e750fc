"""The names and units of the columns, from the rows above the data or from comments."""

import re
from dataclasses import dataclass, field

from bayes_langevin.data import headings
from bayes_langevin.readers.text.dialect import Dialect

_MOST_ROWS = 6
_LONGEST_NAME = 500  # characters, beyond which a name is prose
_LEGEND = re.compile(r'@\s*s(\d+)\s+legend\s+"(.*)"')
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_NUMBERED = re.compile(r"\W*(?:col(?:umn)?\.?\s*(\d+)\s*[:=.)-]?|(\d+)\s*[:.)]?\s)\s*(\S.*)", re.I)
_LEAD = re.compile(r"^(FIELDS\s+|(columns|fields)\s*[:=]\s*)", re.I)


@dataclass(frozen=True)
class Header:
    names: list[str] = field(default_factory=list)
    units: list[str] | None = None
    rows: list[list[str]] = field(default_factory=list)


def filled_width(cells: list[str]) -> int:
    """Without trailing empty cells."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def is_rule(cells: list[str]) -> bool:
    """A line that is drawn with dashes or the like."""
    return bool(re.fullmatch(r"[-=_+: ]*[-=_]{4}[-=_+: ]*", " ".join(cells[:100])))


def find_header(
    titles: list[str], comments: list[str], kinds: list[str], dialect: Dialect
) -> Header:
    """`titles` are the lines above the data that are no comments. `kinds` are by column."""
    width = len(kinds)
    needed = max(i for i, kind in enumerate(kinds) if kind not in ("text", "missing")) + 1
    above = [_names_in(line, kinds, dialect) for line in titles[-2 * _MOST_ROWS :]]
    above = [cells for cells in above if any(cells) and not is_rule(cells)][-_MOST_ROWS:]
    commented = _in_comments(comments, kinds, dialect)
    if above and len(above[-1]) == width - 1 < needed and not commented:
        above[-1] = ["", *above[-1]]  # R leaves its row names without a heading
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
        return Header()
    best = _row_of_names(rows, kinds)
    names, units = [name[:_LONGEST_NAME] for name in rows[best]], None
    for cells in rows[best + 1 :]:
        if filled_width(cells) == 1 < width and not headings.are_units(cells[:1]):
            names[0] = cells[0]  # pandas puts the name of its index on a row of its own
        elif units is None and headings.are_units(cells):
            units = cells
    return Header(names, units, rows + commented)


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


def _names_in(line: str, kinds: list[str], dialect: Dialect) -> list[str]:
    """Between spaces, a name may have two words, and a date with its clock time two names."""
    cells = dialect.split(line)
    if dialect.separator != " " or len(cells) == len(kinds):
        return cells
    for other in (re.split(r"\s{2,}", line.strip()), line.split()):
        if len(other) == len(kinds):
            return other
    if len(cells) == len(kinds) + 1 and "date" in kinds:
        i = kinds.index("date")
        return [*cells[:i], f"{cells[i]} {cells[i + 1]}", *cells[i + 2 :]]
    return cells


def _in_comments(comments: list[str], kinds: list[str], dialect: Dialect) -> list[list[str]]:
    """The last comments that have a cell for each column, or else a legend."""
    texts = [line.lstrip("#%! ") for line in comments if line.strip("#%-= \t") and line[0] != "@"]
    texts = [text for text in texts if _LEAD.match(text)][-1:] or texts
    widths = [len(kinds)]
    if kinds[-1] == "missing" and dialect.separator != " ":  # a separator ends each row of data
        widths.append(len(kinds) - 1)
    rows: list[list[str]] = []
    for text in reversed(texts[-2:]):
        # A list that calls itself one need not be parted as the data are.
        ways = [Dialect(","), dialect, Dialect(" ")] if _LEAD.match(text) else [dialect]
        text = _LEAD.sub("", text)
        splits = (_names_in(part, kinds, way) for part in (text.lstrip(), text) for way in ways)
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
