"""A few values far from all the rest: marks of a gap, and summaries at the foot of a table.

A lone spike amid the series is not named. It may be a measurement, which the checks of a fit judge.
"""

import re
from collections.abc import Iterator

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.arrays import MAX_VARIABLES
from bayes_langevin.data.blocks import BLOCK, take_rows
from bayes_langevin.data.times import pieces
from bayes_langevin.readers.columns import Selection
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.rows import LineNumbers, Readings
from bayes_langevin.readers.table import Table

_CODE = re.compile(r"99(\.9+)?|\d?999+(\.\d+)?|8888+|7777+|3276[78]|65535")
"""Numbers that often mark a gap, with either sign."""

_SAMPLE = 10_000  # values that show the range of the rest
_MOST_MARKS = 3  # different ones at either end of that range
_ENOUGH = 12  # different values, below which the series may be one of a few levels
_FAR_LEVEL = 5  # times the range of the others, since so few levels understate it
_FOOT = 5  # rows: a mean, a standard deviation, a sum, a minimum and a maximum
_SHORTEST = 20  # rows that show what is usual
_JUMP = 3  # times the longest step above it, which Gaussian steps all but never reach
_MATCH = 3e-4  # standard deviations from a summary; one series in 1,000 ends so near by chance


def far_values(
    signal: Array, extent: tuple[float, float] | None = None
) -> Iterator[tuple[float, bool]]:
    """The values that lie further from the rest than the rest extends, each with whether it looks
    like a code. One that does not is suspicious only if it recurs.

    `extent` is the minimum and the maximum, if they are known.
    """
    if extent is None:
        ends = [(np.fmin.reduce(part), np.fmax.reduce(part)) for _, part in pieces(signal)]
        extent = np.fmin.reduce(ends, axis=None), np.fmax.reduce(ends, axis=None)
    start = signal[:BLOCK]
    sample = np.append(start[:: len(start) // _SAMPLE + 1].astype(float), extent)
    levels = np.unique(sample[np.isfinite(sample)])
    is_short = len(signal) < _SHORTEST + _FOOT  # so that only a code stands out
    if len(levels) < _ENOUGH or is_short:
        for end, rest in ((levels[:1], levels[1:]), (levels[-1:], levels[:-1])):
            is_code = bool(len(rest)) and _is_code(end[0])
            factor = 1 if is_code else _FAR_LEVEL
            may_count = is_code or (len(rest) > 2 and not is_short)
            if may_count and np.abs(rest - end).min() > factor * np.ptp(rest):
                yield float(end[0]), is_code
        return
    low, high = _MOST_MARKS, len(levels) - 1 - _MOST_MARKS
    for _ in range(2 * _MOST_MARKS):
        span = levels[high] - levels[low]
        low -= low > 0 and levels[low] - levels[low - 1] <= span
        high += high < len(levels) - 1 and levels[high + 1] - levels[high] <= span
    has_decimals = np.mean(levels[low : high + 1] % 1 == 0) < 0.05
    far = np.append(levels[:low], levels[high + 1 :])
    if len(far) and len(signal) > len(sample):  # the sample may have missed the way there
        far = far[[_stands_alone(signal, value, far, levels[high] - levels[low]) for value in far]]
    for value in far.tolist():
        is_round = has_decimals and value % 1 == 0 and value != signal[0]  # as a start may be
        yield value, _is_code(value) or bool(is_round)


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{abs(value):.7g}")) or abs(value) > 1e29


def _stands_alone(signal: Array, value: float, far: Array, span: float) -> bool:
    near = (part[np.abs(part - value) <= span] for _, part in pieces(signal))
    return all(np.isin(values, far).all() for values in near)


def written(value: float) -> str:
    """With the fewest digits that `missing` needs, in a file of single or double precision."""
    with np.errstate(over="ignore"):
        is_single = float(np.float32(value)) == value
    return str(np.float32(value) if is_single else value).removesuffix(".0")


def _rows_in_the_foot(x: Array, set_apart: int, may_be_summary: bool) -> int:
    """How many of the last values of a series do not seem to belong to it.

    They lie out of its range behind a jump. Or, if they `may_be_summary`, a blank line stands
    before the last `set_apart` of them, or one is the mean or the standard deviation of the rest.
    """
    is_whole, x = len(x) <= _SAMPLE, take_rows(x, slice(-_SAMPLE, None))
    rows = np.flatnonzero(np.isfinite(x))
    if len(rows) < _SHORTEST + _FOOT:
        return 0
    if may_be_summary and 0 < set_apart <= _FOOT:
        return set_apart
    values = x[rows]
    if len(np.unique(values[-1000:-_FOOT])) < _ENOUGH:
        return 0
    steps = np.abs(np.diff(values))
    for count in range(_FOOT, 0, -1):
        above, first = values[:-count], values[-count]
        if is_far := steps[-count] > _JUMP * steps[:-count].max():
            margin = 0 if may_be_summary else np.ptp(above)  # a row with a time must lie further
            is_far = not above.min() - margin <= first <= above.max() + margin
        if is_far or (may_be_summary and is_whole and first % 1 and _summarises(first, above)):
            return int(len(x) - rows[-count])
    return 0


def _summarises(value: float, x: Array) -> bool:
    summaries = np.array([x.mean(), x.std(), x.std(ddof=1)])
    return bool(np.abs(summaries - value).min() < _MATCH * summaries[1])


def warn_of_first_row(rows: Readings, table: Table, request: Request) -> None:
    """Programs in Fortran and C often state the number of rows above them."""
    if table.place != "line" or request.lines[0] or len(rows) < 10:
        return
    first, *others = table.head[0]
    if first == str(len(rows) - 1) and not any(cell.lstrip("-").isdecimal() for cell in others[:9]):
        table.warnings["length"] = (
            f"The first row, {first}, is taken as data, but may only count the others. Name the "
            'first line of data with lines=(first, None) (--lines FIRST "").'
        )


def warn_of_last_rows(
    rows: Readings, numbering: LineNumbers, table: Table, selection: Selection, request: Request
) -> None:
    """Summaries without a label. A row with a time or an id of its own is none, yet may be far."""
    if request.lines[1] or request.time_range or table.holds_runs or len(rows) < 2:
        return
    last = np.arange(max(len(rows) - 10, 0), len(rows))
    if rows.run is not None and np.ptp(rows.run[last]):
        return
    lines, blanks = numbering(last), table.blanks
    is_one_break = bool(blanks) and blanks[-1] - blanks[0] < len(blanks)
    set_apart = int(np.sum(lines > blanks[-1])) if is_one_break else 0
    is_bare = rows.run is None and (rows.t is None or bool(np.isnan(rows.t[-1])))
    for k, column in enumerate(selection.values[:MAX_VARIABLES]):
        if 0 < (count := _rows_in_the_foot(rows.x[:, k], set_apart, is_bare)) < len(last):
            values = rows.x[-count:, k]
            end = max(line for line in (1, *lines[:-count]) if line not in blanks)
            remedy = "remove them"
            if table.has_lines:
                remedy = f'give lines=(None, {end}) (--lines "" {end}); if not, end at {lines[-1]}'
            table.warnings["foot"] = (
                f"The last values of column {table.label(column)}, from {table.place} "
                f"{lines[-count]} on ({', '.join(f'{v:g}' for v in values[np.isfinite(values)])}), "
                "stand apart from the rest, but are taken as data. If they are a mean, a sum or "
                f"the like, {remedy}."
            )
            return
