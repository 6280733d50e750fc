"""Platen's explicit scheme of weak order 2 (Kloeden and Platen, 1992, section 15.1).

It takes the Euler step, and corrects it with the drift and the noise amplitude at a few supporting
points in place of their derivatives. The amplitude is the lower triangular root of 2 D2, so its
column j multiplies the j-th Wiener process. With jumps the scheme is jump-adapted: it runs up to
the time of each jump, and on from where that lands.

`drift` (points, d) and `amplitude` (points, d, d) hold their values at these points:

    0                the state x
    1 to 2d          x + drift·h ± column j·√h, a substep later
    2d + 1 to 4d     x ± column j·√h, which only a vector state needs
    4d + 1           the end of the Euler step
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bayes_langevin._types import Array
from bayes_langevin.backend.loops import borrowing, loop
from bayes_langevin.backend.machine import Code, run

DIVERGED = 1e150
"""A state beyond this has run away: its square is about to overflow."""

CHANGE = 0.02
"""The most by which drift and noise may change within a substep, as a rate times its length."""

_RATE, _MEAN, _HALF_SQUARE = 2, 3, 4  # of the jumps, among the program's results after D1 and D2
_HERE = 0  # the point that is the state itself
_FIRST_SUBSTEPS = 16  # a guess, which the first substep corrects
_MOST_SUBSTEPS = 20_000  # for each step, so that a singular point cannot stall the path
_AIM = 0.8  # of CHANGE, so that few substeps have to be tried again
_MOST_GROWTH = 1.25  # from one substep to the next, since a calm spot may be narrow
_WORTH_RETRYING = 1.01  # a substep is tried again only if it would shrink by this factor
_UNEVEN = 0.005  # a smaller change of the noise leaves 7 standard deviations to where it dies out
_REACH = 3  # standard deviations of a substep, within which it may hit a wall
_FEWEST_WITHOUT_NOISE = 12  # substeps, which give an integrated noise its variance to 0.2%
_SWINGS = 5  # of a drift within a substep, below which it counts as noise and not as a speed
_ROUNDING = 1e-12  # the share by which a singular D2 may seem negative
_TINY = 1e-300  # keeps a division finite where there is no noise or no change


class Scheme(NamedTuple):
    """An equation at one parameter vector, and how finely to integrate it.

    The program maps the state, the time, the parameters and the inputs to D1, D2 row by row, and
    any jumps. Unless `substeps` fixes it, the length of a substep follows from its supporting
    points, before its noise is drawn, so it adds no bias. Only the drift may take it below
    `shortest`: a wall, or a place where the noise dies out, would demand thousands of substeps.
    """

    code: Code
    registers: Array  # with the parameters filled in
    results: NDArray[np.uint32]
    first_input: int  # its register
    low: float  # the walls, which reflect
    high: float
    substeps: int  # in each step, or 0 for adaptive ones
    shortest: float
    jump_parts: int  # of a step, in each of which the rate counts as constant; 0 without jumps


@loop
def integrate(scheme: Scheme, t: Array, inputs: Array, random: Generator, paths: Array) -> None:
    """Fill each of the `paths` (k, n, d) from its first row, as far as the equation stays valid.

    The times are (k, n) and the inputs (k, n, inputs), or have 1 for k if all paths share them.
    Each row of the inputs is held until the next time.
    """
    for i in range(len(paths)):
        if scheme.jump_parts:
            _jump_diffusion(scheme, t[i % len(t)], inputs[i % len(inputs)], random, paths[i])
        else:
            _diffusion(scheme, t[i % len(t)], inputs[i % len(inputs)], random, paths[i])


@loop
def integrate_switching(
    scheme: Scheme,
    values: Array,
    generator: Array,
    t: Array,
    inputs: Array,
    random: Generator,
    paths: Array,
) -> None:
    """As `integrate`, for paths whose last variable is a regime that counts from 1.

    The scheme is that of the other variables, and takes a row of `values` as its parameters. The
    waits between switches are drawn exactly (Gillespie's method).
    """
    d = paths.shape[2] - 1
    piece, ends = np.zeros((2, d)), np.zeros(2)
    for i in range(len(paths)):
        path, times, held = paths[i], t[i % len(t)], inputs[i % len(inputs)]
        piece[0] = path[0, :d]
        if not np.isfinite(path[0]).all():
            continue
        regime = int(path[0, d]) - 1
        for n in range(1, len(times)):
            ends[1] = times[n - 1]
            while ends[1] < times[n] and np.isfinite(piece[0, 0]):
                leaving = abs(generator[regime, regime])
                ends[0] = ends[1]
                ends[1] = min(ends[0] + random.standard_exponential() / leaving, times[n])
                if ends[1] > ends[0]:
                    scheme.registers[d + 1 : d + 1 + values.shape[1]] = values[regime]
                    piece[1] = np.nan
                    _diffusion(scheme, ends, held[n - 1 :], random, piece)
                    piece[0] = piece[1]
                if ends[1] < times[n]:
                    rates = np.cumsum(np.maximum(generator[regime], 0.0))
                    regime = int(np.count_nonzero(rates < random.random() * rates[-1]))
            if not np.isfinite(piece[0, 0]):
                break
            path[n, :d], path[n, d] = piece[0], regime + 1


@loop
def _diffusion(scheme: Scheme, t: Array, inputs: Array, random: Generator, path: Array) -> None:
    """One path (n, d), without its jumps."""
    code, registers, results, first_input, low, high, substeps, shortest, _ = scheme
    d = path.shape[1]
    n_supports = 2 if d == 1 else 4 * d
    end = 4 * d + 1
    drift = np.zeros((end + 1, d))
    amplitude = np.zeros((end + 1, d, d))
    x = path[0].copy()
    new = np.zeros(d)
    wiener = np.zeros(d)
    area = np.zeros((d, d))
    wish = 0.0  # for the length of the next substep
    for n in range(1, len(t)):
        tau = left = t[n] - t[n - 1]
        if n == 1 or inputs.shape[1]:  # after an input has changed, the last substep is no guide
            wish = max(tau / _FIRST_SUBSTEPS, _FIRST_SUBSTEPS * shortest)
        _hold(inputs, n - 1, registers, first_input)
        while left > 0:
            parts = np.rint(left / tau * substeps) if substeps else np.ceil(left / wish)
            h = left / max(parts, 1)
            root = np.sqrt(h)
            now = t[n] - left

            change = unevenness = 0.0  # of the drift, and of the noise
            smooth = True  # if a point lies where the equation is invalid, the step stays Euler's
            for point in range(1 + n_supports):
                later = _HERE < point <= 2 * d
                for i in range(d):
                    shift = _shift(drift, amplitude, point, i, h * later, root)
                    registers[i] = _reflect(x[i] + shift, low, high)
                registers[d] = now + h * later
                run(code, registers)
                if not _read_coefficients(registers, results, drift, amplitude, point):
                    if point == _HERE:
                        return
                    smooth = False
                    unevenness = 1.0
                elif later:
                    of_drift, of_noise = _change(drift, amplitude, point, root)
                    change, unevenness = max(change, of_drift), max(unevenness, of_noise)
            if smooth and not substeps:
                change = max(change, _change_without_noise(drift, amplitude, h / tau))

            if d == 1 and min(x[0] - low, high - x[0]) < _REACH * amplitude[_HERE, 0, 0] * root:
                # A mirror is exact for noise alone, so near a wall the drift must be small.
                push = abs(drift[_HERE, 0]) * root / (amplitude[_HERE, 0, 0] + _TINY)
                unevenness = max(unevenness, push)
            change = max(change, min(unevenness, _AIM * CHANGE * h / shortest))
            if not substeps:
                growth = min(_AIM * CHANGE / (change + _TINY), _MOST_GROWTH)
                wish = max(h * growth, tau / _MOST_SUBSTEPS)
                if change > CHANGE and h > _WORTH_RETRYING * wish:
                    continue

            _draw_noise(random, h, root, wiener, area)
            _euler_step(x, drift, amplitude, h, wiener, new)
            if smooth:
                for i in range(d):
                    registers[i] = _reflect(new[i], low, high)
                registers[d] = now + h
                run(code, registers)
                smooth = _read_coefficients(registers, results, drift, amplitude, end)
            if smooth:
                _correct(drift, amplitude, h, root, wiener, area, new)
            if not substeps and (unevenness > _UNEVEN or not smooth):
                # Noise cannot carry a path across a place where it dies out. Only the drift can.
                for i in range(d):
                    registers[i] = _reflect(new[i], low, high)
                registers[d] = now + h
                run(code, registers)
                if not _read_coefficients(registers, results, drift, amplitude, end):
                    for i in range(d):
                        new[i] = x[i] + drift[_HERE, i] * h
            for i in range(d):
                x[i] = _reflect(new[i], low, high)
                if not abs(x[i]) < DIVERGED:
                    return
            left = left - h if parts > 1 else 0.0
        path[n] = x


@loop
def _jump_diffusion(
    scheme: Scheme, t: Array, inputs: Array, random: Generator, path: Array
) -> None:
    """One path (n, 1). The wait for a jump has no memory, so each part of a step draws it anew."""
    code, registers, results, first_input, low, high, _, _, parts = scheme
    piece, ends = np.full((2, 1), path[0, 0]), np.zeros(2)
    for n in range(1, len(t)):
        _hold(inputs, n - 1, registers, first_input)
        tau = left = t[n] - t[n - 1]
        while left > 0:
            ends[0] = t[n] - left
            registers[0], registers[1] = piece[0, 0], ends[0]
            run(code, registers)
            rate = registers[results[_RATE]]
            if rate < 0 or not np.isfinite(rate):
                return
            wait = random.standard_exponential() / rate
            part = left if left < 1.5 * tau / parts else tau / parts
            left -= min(wait, part)
            ends[1] = t[n] - left
            piece[1, 0] = np.nan if ends[1] > ends[0] else piece[0, 0]
            if ends[1] > ends[0]:
                _diffusion(scheme, ends, inputs[n - 1 :], random, piece)
            x = piece[1, 0]
            if wait < part:
                registers[0], registers[1] = x, ends[1]
                run(code, registers)
                size = np.sqrt(2 * registers[results[_HALF_SQUARE]])
                x = x + registers[results[_MEAN]] + size * random.standard_normal()
                x = _reflect(x, low, high)
            if not np.isfinite(x):
                return
            piece[0, 0] = x
        path[n, 0] = piece[0, 0]


@borrowing
def _hold(inputs: Array, row: int, registers: Array, first_input: int) -> None:
    for j in range(inputs.shape[1]):
        registers[first_input + j] = inputs[row, j]


@borrowing
def _reflect(x: float, low: float, high: float) -> float:
    if x < low:
        x = 2 * low - x
    if x > high:
        x = max(2 * high - x, low)
    return x


@borrowing
def _shift(drift: Array, amplitude: Array, point: int, i: int, wait: float, root: float) -> float:
    """From the state to a supporting point, in variable i."""
    column = ((point - 1) // 2) % drift.shape[1]
    sign = 1.0 if point % 2 else -1.0
    shift = drift[_HERE, i] * wait + sign * amplitude[_HERE, i, column] * root
    return 0.0 if point == _HERE else shift


@borrowing
def _read_coefficients(
    registers: Array, results: NDArray[np.uint32], drift: Array, amplitude: Array, point: int
) -> bool:
    """Keep D1 and the Cholesky factor of 2 D2 for this point, and say whether they are finite."""
    d = drift.shape[1]
    valid = True
    for i in range(d):
        drift[point, i] = registers[results[i]]
        for j in range(i + 1):
            rest = whole = 2 * registers[results[d + i * d + j]]
            for k in range(j):
                rest -= amplitude[point, i, k] * amplitude[point, j, k]
            if i == j:
                amplitude[point, i, i] = np.sqrt(0.0 if -_ROUNDING * whole <= rest < 0 else rest)
            else:
                amplitude[point, i, j] = rest / amplitude[point, j, j] if rest else 0.0
        valid &= np.isfinite(drift[point, i] + amplitude[point, i, i])
    return valid


@borrowing
def _change(drift: Array, amplitude: Array, point: int, root: float) -> tuple[float, float]:
    """How far the coefficients at a point differ from those at the state, in proportion to h.

    The drift is measured against the speed of the state, and the amplitude against itself.
    """
    of_drift = of_noise = 0.0
    for i in range(drift.shape[1]):
        variance = _TINY
        difference = 0.0
        for j in range(i + 1):
            variance += amplitude[_HERE, i, j] ** 2
            difference += (amplitude[point, i, j] - amplitude[_HERE, i, j]) ** 2
        if variance == _TINY and difference == 0 and drift.shape[1] > 1:
            continue
        speed = np.sqrt(variance) / root + abs(drift[_HERE, i])
        of_drift = max(of_drift, abs(drift[point, i] - drift[_HERE, i]) / speed)
        of_noise = max(of_noise, difference / variance)
    return of_drift, of_noise


@borrowing
def _change_without_noise(drift: Array, amplitude: Array, share: float) -> float:
    """As `_change`, for the variables of a vector state that have no noise of their own.

    Their drift, such as a velocity, follows the noise of the others, which is no error. But the
    variance that they gain that way is right only if a substep is a small `share` of the step.
    """
    change, d = 0.0, drift.shape[1]
    for i in range(d if d > 1 else 0):
        variance, shaking, bending = 0.0, 0.0, 0.0
        for j in range(d):
            up, down = drift[1 + 2 * j, i], drift[2 + 2 * j, i]
            variance += amplitude[_HERE, i, j] ** 2
            shaking += abs(up - down)
            bending = max(bending, abs((up + down) / 2 - drift[_HERE, i]))
        if variance == 0:
            speed = abs(drift[_HERE, i]) + shaking * _SWINGS + _TINY
            change = max(change, bending / speed, CHANGE * share * _FEWEST_WITHOUT_NOISE)
    return change


@borrowing
def _draw_noise(random: Generator, h: float, root: float, wiener: Array, area: Array) -> None:
    """The Wiener increments, and the two-point variables that stand in for their Lévy areas."""
    for j in range(len(wiener)):
        wiener[j] = root * random.standard_normal()
        area[j, j] = -h
        for k in range(j):
            area[j, k] = h if random.random() < 0.5 else -h
            area[k, j] = -area[j, k]


@borrowing
def _euler_step(
    x: Array, drift: Array, amplitude: Array, h: float, wiener: Array, new: Array
) -> None:
    for i in range(len(x)):
        new[i] = x[i] + drift[_HERE, i] * h
        for j in range(i + 1):
            new[i] += amplitude[_HERE, i, j] * wiener[j]


@borrowing
def _correct(
    drift: Array, amplitude: Array, h: float, root: float, wiener: Array, area: Array, new: Array
) -> None:
    """Raise the Euler step in `new` to second order: the trapezoid rule for the drift, and the
    curvature and slope of each column j of the amplitude along each column k."""
    d = len(new)
    for i in range(d):
        new[i] += (drift[4 * d + 1, i] - drift[_HERE, i]) * h / 2
        for j in range(i + 1):
            for k in range(d):
                point = 1 + 2 * k + (0 if k == j else 2 * d)
                up = amplitude[point, i, j]
                down = amplitude[point + 1, i, j]
                new[i] += (up + down - 2 * amplitude[_HERE, i, j]) * wiener[j] / 4
                new[i] += (up - down) * (wiener[j] * wiener[k] + area[k, j]) / (4 * root)
