"""A series as the table that the filter steps through: a reading, then the wait for the next."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.kalman.frame import Frame, is_exact
from bayes_langevin.likelihoods.kalman.linear import SHORT
from bayes_langevin.likelihoods.kalman.splines import kinds_of
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.observation import require_short_exposure

FRESH, TIME, WAIT, SUBSTEP, OPENS, KIND, READINGS = range(7)
"""The columns: whether the filter starts here, the time, the wait until the next row, the length
of each of its substeps, whether an exposure opens, and the kind of a basic model's step. Then the
readings, and then the inputs."""

MOST_SUBSTEPS = 200
"""For a typical step."""

_ROUNDING = 1e-6  # the share by which two steps may differ and be the same
_LONGEST_GAP = 2000  # typical steps; after a longer gap, a filter with substeps starts afresh
_FASTEST = 100  # the highest rate, per typical step, that a linear model keeps all digits for
_EVEN_DOUBLINGS = 16  # a single step length is computed once, so it can afford far higher rates
_MOST_TURNS = 3  # for each row, up to which crossing gaps in even steps is the cheaper way


@dataclass(frozen=True)
class FilterRows:
    """Row i takes `repeats[i]` substeps, and stems from the point `origin[i]`, or -1 for none.

    `weights` (rows, readings) is 1 where a reading has a term in L. For a linear model, `step` is
    the length of all substeps, or 0 if they differ, and `doublings` is that of the propagator.
    For a basic model that is not linear, `kinds` has the length of a substep in each of its tables.
    """

    table: Array
    repeats: Array
    weights: Array
    origin: Array
    step: float = 0.0
    doublings: int = 0
    kinds: Array = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, chosen: slice | Array) -> "FilterRows":
        return self._with(part[chosen] for part in self._parts())

    def joined(self, other: "FilterRows") -> "FilterRows":
        return self._with(
            map(np.concatenate, zip(self._parts(), FilterRows._parts(other), strict=True))
        )

    def _parts(self) -> list[Array]:
        return [self.table, self.repeats, self.weights, self.origin]

    def _with(self, parts: Iterable[Array]) -> "FilterRows":
        table, repeats, weights, origin = parts
        return replace(self, table=table, repeats=repeats, weights=weights, origin=origin)

    def one_for_each_substep(self) -> "FilterRows":
        source = np.repeat(np.arange(len(self)), self.repeats)
        turn = np.arange(len(source)) - (np.cumsum(self.repeats) - self.repeats)[source]
        rows, later = self[source], turn > 0
        rows.table[:, TIME] += turn * rows.table[:, SUBSTEP]
        rows.table[later, OPENS] = 0.0
        _blank(rows, later)
        return replace(rows, repeats=np.ones(len(rows), np.int64))


def rows_of(equation: Equation, data: Recording, frame: Frame, *, gaps: bool = False) -> FilterRows:
    """With `gaps`, each missing point within a trajectory has a row too.

    So it has if inputs drive the model. Where one of those is missing, the filter starts afresh.
    """
    source = held_part(data, len(data)).in_memory()
    x, t = np.asarray(source.x, dtype=float), source.times()
    empty = np.isnan(x).all(axis=1)
    breaks = empty if equation.has_basic_noise and not gaps else np.isnan(t)
    for name in equation.drivers:
        breaks = breaks | np.isnan(source.inputs[name])
    run = np.cumsum(breaks) if breaks.any() else np.zeros(len(x), dtype=np.int8)
    points = np.flatnonzero(~empty)
    if gaps or equation.drivers:
        latest_run = np.maximum.accumulate(np.where(empty, -1, run))
        points = np.flatnonzero((latest_run == run) & ~breaks)
    kept = slice(None) if len(points) == len(x) else points
    waits = np.diff(t[kept])
    if data.dt is not None:
        waits[np.diff(points) == 1] = data.dt
    inputs = np.array([source.inputs[name][points] for name in equation.inputs])
    readings = x[kept] - frame.centre
    if len(inputs) and equation.observation.noise:
        _require_errors(equation, inputs, readings, points)
    columns = np.column_stack([readings, *np.nan_to_num(inputs)])
    return make_rows(equation, frame, t[kept], waits, np.diff(run[kept]) > 0, columns, points)


def make_rows(
    equation: Equation,
    frame: Frame,
    t: Array,
    waits: Array,
    breaks: Array,
    columns: Array,
    origin: Array,
) -> FilterRows:
    """For n points, with the `waits` and `breaks` (n - 1,) between them."""
    typical = float(np.median(waits[~breaks][:: len(waits) // 10_000 + 1]))
    if not (is_exact(equation) or equation.has_basic_noise):
        breaks = breaks | (waits > _LONGEST_GAP * typical)
    last = np.append(breaks, True)
    waits = np.where(last, typical, np.append(waits, 0.0))
    require_short_exposure(equation.observation.exposure, waits.min())
    table = np.zeros((READINGS + columns.shape[1], len(t))).T  # by column, to be filled quickly
    table[:, FRESH] = np.append(True, breaks)
    table[:, TIME] = t
    table[:, WAIT] = table[:, SUBSTEP] = waits
    table[:, OPENS] = 1.0
    table[:, READINGS:] = columns
    weights = np.isfinite(columns[:, : len(equation.readings)]) * (1 - table[:, FRESH, None])
    rows = FilterRows(table, np.ones(len(t), np.int64), weights, origin)
    if is_exact(equation):
        return _in_whole_steps(rows, last, typical)
    if equation.has_basic_noise:
        lengths, kind = kinds_of(waits[~last])
        substeps = np.ceil(lengths / frame.substep * (1 - _ROUNDING)).clip(1, MOST_SUBSTEPS)
        return in_kinds(rows, last, lengths, substeps, kind)
    if equation.observation.exposure:
        rows, last = _with_openings(rows, last, equation.observation.exposure)
    substep = max(frame.substep, typical / MOST_SUBSTEPS)
    repeats = np.where(last, 1, np.ceil(rows.table[:, WAIT] / substep * (1 - _ROUNDING)))
    rows.table[:, SUBSTEP] = np.where(last, 0.0, rows.table[:, WAIT] / repeats)
    return replace(rows, repeats=repeats.astype(np.int64))


def in_kinds(
    rows: FilterRows, last: Array, lengths: Array, substeps: Array, kind: Array
) -> FilterRows:
    """`kind` says for all but the `last` rows which of the lengths their wait is nearest to."""
    rows.table[~last, KIND] = kind
    rows.repeats[~last] = substeps[kind]
    rows.table[:, SUBSTEP] = np.where(last, 0.0, rows.table[:, WAIT] / rows.repeats)
    return replace(rows, kinds=lengths / substeps)


def _in_whole_steps(rows: FilterRows, last: Array, typical: float) -> FilterRows:
    """One propagator serves all rows if each wait is a whole number of the shortest."""
    waits = rows.table[:, WAIT]
    step = float(waits[~last].min())
    turns = np.where(last, 1.0, waits / step)
    whole = np.rint(turns)
    if (np.abs(turns - whole) <= _ROUNDING * whole).all() and whole.mean() <= _MOST_TURNS:
        rows.table[:, SUBSTEP] = step
        return replace(rows, repeats=whole.astype(np.int64), step=step, doublings=_EVEN_DOUBLINGS)
    needed = np.log2(_FASTEST * waits.max() / typical / SHORT)
    return replace(rows, doublings=4 * int(np.ceil(needed / 4)))  # so that few programs are written


def _with_openings(rows: FilterRows, last: Array, exposure: float) -> tuple[FilterRows, Array]:
    """A row without a reading where an exposure opens after a dark time."""
    dark = rows.table[:, WAIT] - exposure
    source = np.repeat(np.arange(len(rows)), 1 + (~last & (dark > _ROUNDING * exposure)))
    added = np.diff(source, prepend=-1) == 0
    before = np.roll(added, -1)
    rows = rows[source]
    rows.table[before, WAIT] = dark[source[before]]
    rows.table[added, TIME] += dark[source[added]]
    rows.table[added, WAIT] = exposure
    _blank(rows, added)
    return rows, last[source]


def _blank(rows: FilterRows, chosen: Array) -> None:
    rows.table[chosen, FRESH] = 0.0
    rows.table[chosen, READINGS : READINGS + rows.weights.shape[1]] = np.nan
    rows.weights[chosen] = 0.0
    rows.origin[chosen] = -1


def _require_errors(equation: Equation, inputs: Array, readings: Array, points: Array) -> None:
    for term, values in zip(equation.observation.noise, readings.T, strict=True):
        if (size := term.recipe) in equation.inputs:
            errors = inputs[equation.inputs.index(size)]
            if (bad := ~np.isnan(values) & ~((errors >= 0) & (errors < np.inf))).any():
                raise InputError(
                    f"The input {size} is {errors[bad][0]:g} at index {points[bad][0]}, but must "
                    "be a standard deviation. Mend it, or mark that reading as missing."
                )
