"""Values that the process did not make: isolated spikes, straight-line fills and stuck values.

No model is needed to find them. Heavy tails, bursts and rounding make the same patterns now and
then, so each kind counts only if there are far more than these would give.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import InputError, listing

_FEWEST = 20  # steps, below which nothing tells an ordinary one
_BY_CHANCE = 1e-3  # the chance that a series without artefacts is said to have one kind of them
_FAR_MORE = 4  # times as many as chance makes, so that most of what is masked deserves it
_NEIGHBOURHOOD = 64  # steps that share a scale
_QUARTILE = special.ndtri(0.75)  # the median of |z|, for a standard normal z
_ORDINARY = 4.0  # standard deviations, within which steps give the slope of the drift
_BETTER = 4.0  # in χ², by which a spike must explain two steps better than one jump does
_RETURN = 12.0  # in χ², within which the step after a spike comes back
_GLARING = 10.0  # standard deviations of a spike that counts even alone
_CONTROL_LAGS = range(2, 7)  # steps so far apart are as wild together as neighbours are
_COARSE = 2.5  # units of rounding in a typical move, below which flat runs are commonplace
_CATCHING_UP = 1.3  # the variance of the steps that end repeats, if the process went on meanwhile


class Kind(Enum):
    """Each with its name for one, and for several."""

    SPIKE = "isolated spike", "isolated spikes"
    FILL = "point on a straight-line fill", "points on straight-line fills"
    STUCK = "stuck value", "stuck values"


@dataclass(frozen=True)
class Artefacts:
    """The `rows` of one column that hold artefacts of one kind."""

    kind: Kind
    column: int
    rows: Array

    def describe(self, data: Recording) -> str:
        of = f" of {data.names[self.column]}" if data.n_variables > 1 else ""
        return f"{len(self.rows):,} {self.kind.value[len(self.rows) > 1]}{of}"

    def places(self) -> str:
        """The rows, counted from 0, with each run as a range."""
        runs = np.split(self.rows, 1 + np.flatnonzero(np.diff(self.rows) > 1))
        return listing([f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs])


def find_artefacts(data: Recording) -> list[Artefacts]:
    """In a series in memory."""
    return data.once("artefacts", lambda: [one for one in _artefacts(data) if len(one.rows)])


def without_artefacts(data: Recording) -> Recording:
    """With gaps in their place, and a note of each kind."""
    found = find_artefacts(data)
    notes = [f"masked: {one.describe(data)}, at index {one.places()}" for one in found]
    notes = notes or ["masked: nothing, since no spike, fill or stuck value was found"]
    try:
        masked = with_gaps(data, mask_of(data, found)) if found else data
    except InputError:
        raise InputError(
            f"Too little is left without the {listing([one.describe(data) for one in found])}. "
            "Give the values as they were measured."
        ) from None
    return replace(masked, notes=(*data.notes, *notes))


def mask_of(data: Recording, found: list[Artefacts]) -> np.ndarray:
    mask = np.zeros((len(data), data.n_variables), dtype=bool)
    for one in found:
        mask[one.rows, one.column] = True
    return mask


def with_gaps(data: Recording, mask: np.ndarray) -> Recording:
    """A series in memory with the values missing where `mask` (n, d) or (n, 1) is true."""
    source = data.plain.in_memory()
    return data.reopened(replace(source, x=np.where(mask, np.nan, source.x)), data.names)


def _artefacts(data: Recording) -> Iterator[Artefacts]:
    values = data.x
    steps = data.circles.shortest(np.diff(values, axis=0))
    tau = np.diff(data.t) if data.dt is None else np.full(len(steps), data.dt)
    tau = np.where(tau > 0, tau, np.nan)  # several readings at one time make no step
    for column, (x, dx) in enumerate(zip(values.T, steps.T, strict=True)):
        if np.isfinite(dx).sum() < _FEWEST or not (span := np.nanmax(np.abs(dx))):
            continue
        unit, dx = _resolution(x) / span, dx / span  # so that no square overflows
        stuck, filled = _stuck(dx, unit[1:]), _filled(dx, tau, np.fmax(unit[:-2], unit[2:]))
        dx[np.concatenate([stuck - 1, filled - 1, filled])] = np.nan
        yield Artefacts(Kind.SPIKE, column, _spikes(x / span, dx, tau, unit[1:]))
        yield Artefacts(Kind.FILL, column, filled)
        yield Artefacts(Kind.STUCK, column, stuck)


def _spikes(x: Array, dx: Array, tau: Array, unit: Array) -> Array:
    """Additive outliers of an autoregression, as against innovation outliers (Fox, 1972; Chang,
    Tiao and Chen, 1988): the step after a spike undoes it, and the step after a jump does not.

    Two wild steps may also cancel by chance. How often is shown by the pairs that would cancel
    with one sign changed, and by those a few steps apart.
    """
    if (n := int(np.isfinite(dx).sum())) < _FEWEST:
        return np.zeros(0, dtype=int)
    errors, persistence = _innovations(x, dx, tau)
    into, out = 1 / np.sqrt(tau[:-1]), persistence[1:] / np.sqrt(tau[1:])
    into, out = np.array([into, out]) / np.hypot(into, out)
    sizes = into * errors[:-1] - out * errors[1:]
    # Sensor noise makes every reading a small spike, and so raises the bar.
    least = -special.ndtri(5 * _BY_CHANCE / n) * max(_robust_scale(sizes), 1)
    is_flicker = np.abs(dx) < 1.5 * unit  # of the last digit, as the state lingers between two
    wild = np.flatnonzero(((np.abs(errors) > np.sqrt(_BETTER)) & ~is_flicker)[:-1])

    def spikes(lag: int, sign: int) -> Array:
        first = wild[wild + lag < len(errors)]
        a, b = errors[first], sign * errors[first + lag]
        square = (into[first] * a - out[first] * b) ** 2
        is_spike = square > np.maximum(least**2, np.maximum(a * a, b * b) + _BETTER)
        return first[is_spike & (a * a + b * b - square < _RETURN)]

    found = spikes(1, 1)
    controls = [spikes(1, -1), *(spikes(lag, sign) for lag in _CONTROL_LAGS for sign in (1, -1))]
    others = sum(map(len, controls))
    chance = special.bdtrc(len(found) - 1, len(found) + others, 1 / (1 + len(controls)))
    if not (chance < _BY_CHANCE and len(found) > _FAR_MORE * len(controls[0])):
        found = found[(np.abs(sizes[found]) > _GLARING) & (others == 0)]
    return found + 1


def _innovations(x: Array, dx: Array, tau: Array) -> tuple[Array, Array]:
    """The errors of a linear drift, each in the scale of its neighbourhood, and the share of a
    displacement that each step keeps."""
    root, offset = np.sqrt(tau), x[:-1] - np.nanmedian(x)
    y, design = dx / root, np.column_stack([root, root * offset])
    centred = y - np.nanmedian(y)
    is_wild = np.abs(centred) > _ORDINARY * _robust_scale(centred)
    calm = np.isfinite(y) & ~is_wild & ~np.roll(is_wild, 1)
    coefficients = np.linalg.lstsq(design[calm], y[calm])[0]
    errors = y - design @ coefficients
    sizes = np.sort(_by_neighbourhood(np.abs(errors)), axis=1)  # with NaN at the end
    local = sizes[np.arange(len(sizes)), np.isfinite(sizes).sum(axis=1) // 2] / _QUARTILE
    scale = np.fmax(local.repeat(_NEIGHBOURHOOD)[: len(errors)], _robust_scale(errors))
    return errors / scale, np.clip(1 + coefficients[1] * tau, 0, 1)


def _robust_scale(values: Array) -> float:
    """From the median size, or from the mean if rounding leaves most of the values near 0."""
    sizes = np.abs(values[np.isfinite(values)])
    if not len(sizes):
        return 1.0
    return max(np.median(sizes) / _QUARTILE, np.quantile(sizes, 0.9) / 3) or sizes.mean() or 1.0


def _by_neighbourhood(values: Array) -> Array:
    padded = np.pad(values, (0, -len(values) % _NEIGHBOURHOOD), constant_values=np.nan)
    return padded.reshape(-1, _NEIGHBOURHOOD)


def _stuck(dx: Array, unit: Array) -> Array:
    """Values that repeat the one before. If the steps that end the repeats are no larger than
    others, the process itself may rest, and only a rest too long for that is an artefact."""
    is_still = dx == 0
    if not is_still.any():
        return np.zeros(0, dtype=int)
    moving = np.isfinite(dx) & ~is_still
    ending = moving & np.roll(is_still, 1)
    others = dx[moving & ~ending]
    went_on = (
        ending.any() and np.mean(dx[ending] ** 2) * len(others) >= _CATCHING_UP * others @ others
    )
    resting = 0.0 if went_on else ending.sum() / moving.sum()
    return 1 + _unlikely_runs(is_still, dx, unit, max(resting, _by_rounding(is_still, dx, unit)))


def _filled(dx: Array, tau: Array, unit: Array) -> Array:
    """Points between two steps of one slope, to within the rounding. How often steps agree by
    chance is shown by those that have another between them."""
    bend = (dx[1:] * tau[:-1] - dx[:-1] * tau[1:]) * 2 / (tau[:-1] + tau[1:])
    is_straight = np.abs(bend) <= 1.5 * unit
    by_rounding, run = _by_rounding(is_straight, dx[1:], unit), np.cumsum(~is_straight)
    rise = np.bincount(run, np.where(is_straight, dx[:-1] + dx[1:], 0))[run]
    is_straight &= np.abs(rise) > 4 * unit  # a level line is a stuck value
    if not is_straight.any():
        return np.zeros(0, dtype=int)
    agree = (np.abs(dx[2:] - dx[:-2]) <= 1.5 * unit[1:]) & (np.abs(dx[2:]) > unit[1:])
    least = max(np.mean(agree & ~is_straight[1:]), by_rounding)
    return 1 + _unlikely_runs(is_straight, bend, 3 * unit, least)


def _by_rounding(is_flat: np.ndarray, dx: Array, unit: Array) -> float:
    """The chance that a flat run goes on, if the rounding is as coarse as the steps; else 0. The
    share of flat values then shows it, and its root allows for their coming in clusters."""
    moves = np.abs(dx / unit)[np.abs(dx) > 0]
    is_coarse = len(moves) and np.median(moves) < _COARSE
    return float(np.sqrt(is_flat.sum() / np.isfinite(dx).sum())) if is_coarse else 0.0


def _unlikely_runs(is_flat: np.ndarray, values: Array, width: Array, least: float) -> Array:
    """The indices in those runs of flat values that chance does not explain.

    By chance a value is flat with about the `width` of the flat ones over the scale of the others
    nearby, or with the chance `least` if that is more. The rarest runs are taken for as long as
    they far outnumber those to be expected.
    """
    squares = np.where(is_flat, np.nan, values * values)
    if not (squares > 0).any():
        return np.zeros(0, dtype=int)
    near = _by_neighbourhood(squares)
    # One value of the usual size stands in where a whole neighbourhood is flat.
    usual = np.median(squares[squares > 0])
    scale = np.sqrt((np.nansum(near, axis=1) + usual) / (np.isfinite(near).sum(axis=1) + 1))
    chance = np.clip(width / scale.repeat(_NEIGHBOURHOOD)[: len(values)], max(least, 1e-300), 1)
    flat = np.flatnonzero(is_flat)
    run = np.cumsum(np.diff(flat, prepend=-2) > 1) - 1
    expected = np.isfinite(values).sum() * np.exp(np.bincount(run, np.log(chance[flat])))
    ordered, count = np.sort(expected), np.arange(1, len(expected) + 1)
    is_excess = (special.pdtrc(count - 1, ordered) < _BY_CHANCE) & (_FAR_MORE * ordered < count)
    return flat[expected[run] <= ordered[is_excess].max(initial=-1)]


def _resolution(x: Array) -> Array:
    """To which each value may have been rounded: a lattice, significant digits, or a float."""
    distinct = np.unique(x[np.isfinite(x)])
    gaps, round_off = np.diff(distinct), 8 * np.spacing(np.abs(distinct).max())
    unit = np.full(len(x), gaps[gaps > round_off].min(initial=np.ptp(distinct)) + round_off)
    size = np.where(np.isfinite(x) & (x != 0), np.abs(x), unit)
    some = size[:: len(x) // 200 + 1][np.abs(x[:: len(x) // 200 + 1]) > 0]
    decade, mantissas = 10 ** np.floor(np.log10(size)), some / 10 ** np.floor(np.log10(some))
    for digits in range(9):
        if np.allclose(mantissas, mantissas.round(digits), rtol=1e-13, atol=0):
            return np.maximum(unit, decade * 10.0**-digits)
    with np.errstate(over="ignore"):
        is_single = (some.astype(np.float32) == some).all()
    return np.maximum(unit, size * 2.0**-23 * is_single)
