"""A series as the table that the filter steps through: a reading, then the wait for the next."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.circles import Circles
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.kalman.frame import Frame, is_exact, starts_at_reading
from bayes_langevin.likelihoods.kalman.linear import SHORT
from bayes_langevin.likelihoods.kalman.splines import kinds_of
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.observation import require_short_exposure

FRESH, TIME, WAIT, SUBSTEP, OPENS, KIND, READINGS = range(7)
"""The columns: whether the filter starts here, the time, the wait until the next row, the length
of each of its substeps, whether an exposure opens, and which table of `splines` serves it. Then
the readings, and the inputs. If some of those are interpolated, their slopes follow, and the stamp
from which these count. If initial values are given, the last says whether a trajectory begins."""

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
    Where `splines` serves, `kinds` has the length of a substep in each of its tables.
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


def n_columns(equation: Equation) -> int:
    ramps = len(equation.signals.interpolated)
    further = ramps + bool(ramps) + bool(equation.given_starts)
    return READINGS + len(equation.readings) + len(equation.inputs) + further


def points_given(equation: Equation, frame: Frame, *, begins: bool = True) -> int:
    """The first points of a trajectory, on which L is conditional: as many as it takes to learn the
    variables of which nothing is assumed. Where the filter restarts within one, that is all."""
    if equation.starts_stationary:
        return 0
    if starts_at_reading(equation) or not (equation.initial or frame.diffuse):
        return 1
    n_diffuse = equation.dimension - begins * len(equation.given_starts)
    return (
        -(-n_diffuse // len(equation.readings))
        if equation.has_linear_readings
        else min(n_diffuse, 1)
    )


def rows_of(equation: Equation, data: Recording, frame: Frame, *, gaps: bool = False) -> FilterRows:
    """With `gaps`, each missing point within a trajectory has a row too.

    So it has if inputs drive the model, and so has the first if initial values are given for it.
    Where an input or a measured angle is missing, the filter starts afresh.
    """
    source = held_part(data, len(data)).in_memory()
    x, t = np.asarray(source.x, dtype=float), source.times()
    empty = np.isnan(x).all(axis=1)
    breaks = empty if equation.is_noisy_scalar and not gaps else np.isnan(t)
    for name in equation.drivers:
        breaks = breaks | np.isnan(source.inputs[name])
    if data.circles:  # it may have turned any number of times
        x = data.circles.wrap(x)
        breaks = breaks | np.isnan(x[:, np.flatnonzero(data.circles.periods)]).any(axis=1)
    begins = np.isin(t, frame.first_times) & np.append(True, np.isnan(t[:-1]))
    empty = (empty & ~begins) | breaks
    run = np.cumsum(breaks) if breaks.any() else np.zeros(len(x), dtype=np.int8)
    points = np.flatnonzero(~empty)
    if gaps or equation.drivers:
        latest_run = np.maximum.accumulate(np.where(empty, -1, run))
        points = np.flatnonzero((latest_run == run) & ~breaks)
    kept = slice(None) if len(points) == len(x) else points
    waits = np.diff(t[kept])
    if data.dt is not None:
        waits[np.diff(points) == 1] = data.dt
    restarts, readings = np.diff(run[kept]) > 0, x[kept] - frame.centre
    if data.circles:
        readings = _unwrapped(readings, restarts, data.circles)
    inputs = {name: source.inputs[name][points] for name in equation.inputs}
    _require_errors(equation, inputs, readings, points)
    further = list(np.nan_to_num([*inputs.values()]))
    if equation.signals.interpolated:
        further += [*equation.signals.slopes(inputs, t[kept]), t[kept]]
    if equation.given_starts:
        further.append(begins[kept])
    columns = np.column_stack([readings, *further])
    return make_rows(equation, frame, t[kept], waits, restarts, columns, points)


def _unwrapped(readings: Array, restarts: Array, circles: Circles) -> Array:
    """With each step of an angle taken the shortest way round, from the start of each run."""
    steps = np.diff(readings, axis=0, prepend=readings[:1])
    turns = np.nancumsum(circles.shortest(steps) - steps, axis=0)
    firsts = np.maximum.accumulate(np.arange(len(readings)) * np.append(True, restarts))
    return readings + turns - turns[firsts]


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
    typical = float(np.median(waits[~breaks & (waits > 0)][:: len(waits) // 10_000 + 1]))
    if not (is_exact(equation) or equation.is_noisy_scalar):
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
    rows = FilterRows(table, np.ones(len(t), np.int64), _weights(equation, frame, table), origin)
    if is_exact(equation):
        return _in_whole_steps(rows, last, typical)
    if equation.is_noisy_scalar:
        # A wait of 0 takes the table of the shortest, with a substep of no length.
        lengths, kind = kinds_of(waits[~last].clip(waits[waits > 0].min()))
        substeps = np.ceil(lengths / frame.substep * (1 - _ROUNDING)).clip(1, MOST_SUBSTEPS)
        return by_step_length(rows, last, lengths, substeps, kind)
    if equation.observation.exposure:
        rows, last = _with_openings(rows, last, equation.observation.exposure)
    substep = max(frame.substep, typical / MOST_SUBSTEPS)
    repeats = np.where(last, 1, np.ceil(rows.table[:, WAIT] / substep * (1 - _ROUNDING)).clip(1))
    rows.table[:, SUBSTEP] = np.where(last, 0.0, rows.table[:, WAIT] / repeats)
    return replace(rows, repeats=repeats.astype(np.int64))


def _weights(equation: Equation, frame: Frame, table: Array) -> Array:
    """1 for each reading, except those that L is conditional on."""
    present = np.isfinite(table[:, READINGS : READINGS + len(equation.readings)])
    if starts_at_reading(equation) or not (equation.initial or frame.diffuse):
        return present * (1 - table[:, FRESH, None])
    firsts = np.maximum.accumulate(np.arange(len(table)) * (table[:, FRESH] > 0))
    begins = table[firsts, -1] > 0 if equation.given_starts else np.ones(len(table), dtype=bool)
    given = np.where(
        begins, points_given(equation, frame), points_given(equation, frame, begins=False)
    )
    if not equation.has_linear_readings:
        return present * (1 - table[:, FRESH] * given)[:, None]
    # A further reading at the same time tells nothing of another variable.
    is_later = (table[:, FRESH] > 0) | (np.roll(table[:, WAIT], 1) > 0)
    is_new = present & is_later[:, None]
    count = np.cumsum(is_new, axis=0)
    return present * (count - (count - is_new)[firsts] > given[:, None]).astype(float)


def by_step_length(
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
    turns = np.where(last, 1.0, waits / step) if step else np.array([np.inf])
    whole = np.rint(turns)
    if whole.mean() <= _MOST_TURNS and (np.abs(turns - whole) <= _ROUNDING * whole).all():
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


def _require_errors(equation: Equation, inputs: Arrays, readings: Array, points: Array) -> None:
    """An input in the noise of a reading must be there, and if it is that noise, not negative."""
    for noise, values in zip(equation.observation.noise, readings.T, strict=False):
        for name in inputs.keys() & noise.names:
            least, errors = 0.0 if noise.recipe == name else -np.inf, inputs[name]
            if (bad := ~np.isnan(values) & ~((errors >= least) & np.isfinite(errors))).any():
                raise InputError(
                    f"The input {name} is {errors[bad][0]:g} at index {points[bad][0]}, but must "
                    "be a standard deviation. Mend it, or mark that reading as missing."
                )
