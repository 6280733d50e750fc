"""The first lines of a text, and the stretch among them that is surely the table."""

import itertools
import re
from dataclasses import dataclass

from bayes_langevin.errors import InputError
from bayes_langevin.readers.cells import kind_of
from bayes_langevin.readers.table import EMPTY
from bayes_langevin.readers.text.lines import Text

COMMENT_MARKS = "#%@"
_LINES, _CHARACTERS = 1000, 10**6  # of a head that holds a table
_PREAMBLE = 10**5  # lines that may stand before it
_STREAK = 20  # lines of one pattern that make a table
_CLIP = 4000  # characters of a line that show its pattern
_WORD = re.compile(r"(?<![\d.])(?!nan\b|na\b|inf\b|null\b)[^\W\d_]{2}|\b[^\W\d_]\b", re.I)
MARKED_ID = re.compile(rf'"?[{COMMENT_MARKS}]\w[^\s,;|]*[,;|\t ]')
"""The start of a row whose id begins as a comment does."""

type Line = tuple[int, str]


def is_comment(line: str) -> bool:
    start = line.lstrip('" \t')
    if not start or start[0] not in COMMENT_MARKS:
        return False
    return kind_of(re.split("[,;\t ]", start, maxsplit=1)[0].strip('"')) != "missing"


@dataclass(frozen=True)
class Head:
    """Numbered lines that are not blank. Those in `lines[body]` are surely rows of data."""

    lines: list[Line]
    comments: list[Line]
    body: slice

    def clipped(self, rows: slice) -> list[str]:
        return [_clip(line) for _, line in self.lines[rows]]


def read_head(text: Text, first: int | None, last: int | None) -> Head:
    """Reads on until a table is in sight. `first` and `last` are its lines, if they are known."""
    source = text.lines(max((first or 1) - _LINES, 1), last)
    lines: list[Line] = []
    comments: list[Line] = []
    allowed, size = _LINES * (2 if first else 1), 0
    for number, line in itertools.islice(source, _PREAMBLE):
        if is_comment(line):
            comments.append((number, line))
        elif line.strip():
            lines.append((number, line))
            size += len(line) * (number >= (first or 0))
        if len(lines) >= allowed or (size > _CHARACTERS and len(lines) >= _STREAK):
            if size > _CHARACTERS or len(_streak(lines)) >= _STREAK:
                break
            allowed *= 10
    marked = [line for line in comments if MARKED_ID.match(line[1]) and _pattern(line[1])]
    if len(marked) > 2 and not any(_pattern(line) for _, line in lines[1:]):  # every id has a mark
        lines, comments = sorted(lines + marked)[:_LINES], sorted({*comments} - {*marked})
    if not lines and len(comments) == _PREAMBLE:
        raise InputError(
            f"It begins with over {_PREAMBLE:,} comments, which is the limit. Remove them."
        )
    above = sum(number < (first or 0) for number, _ in lines)
    if above == len(lines):
        raise InputError(EMPTY)
    streak = _streak(lines[above:])
    if len(streak) < 5 or first:
        streak = range(len(lines) - above)
    return Head(lines, comments, slice(above + streak[len(streak) // 2], above + streak.stop))


def _clip(line: str) -> str:
    return line if len(line) <= _CLIP else re.sub(r"[^\s,;|]{0,80}$", "", line[:_CLIP])


def _pattern(line: str) -> tuple[int, ...] | None:
    """What the rows of one table have in common. A line without a digit has none."""
    if not re.search(r"\d", line := line[:_CLIP]):
        return None
    if not _WORD.search(line, 0, _CLIP // 10):
        return (0,)
    line = re.sub(r'"[^"]*"', "cell", line)
    marks = [(ord(mark), line.count(mark)) for mark in "\t;|," if mark in line]
    return marks[0] if marks else (ord(" "), len(line.split()))


def _streak(lines: list[Line]) -> range:
    """The longest run of lines with one pattern, and the later of two as long."""
    longest, start = range(0), 0
    for pattern, group in itertools.groupby(_pattern(line) for _, line in lines):
        stop = start + len(list(group))
        if pattern and stop - start >= len(longest):
            longest = range(start, stop)
        start = stop
    return longest
