"""Random parameter vectors of the right orders of magnitude, each with a typical state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.periodogram import Periodogram
from bayes_langevin.backend.program import Program
from bayes_langevin.backend.sweep import run_code
from bayes_langevin.backend.tracer import Trace, values
from bayes_langevin.data.recording import Recording
from bayes_langevin.likelihoods.kalman.formulas import formulas_of, sensor_arguments
from bayes_langevin.likelihoods.kalman.frame import Frame
from bayes_langevin.likelihoods.kalman.initial_values.dimensional_analysis import (
    analyse,
    draw_sizes,
    sensor_sizes,
)
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import evaluate

_NOISE = (0.02, 0.7)  # of the s.d. of a step, which white noise alone would make √2 times its own
_FLIPPED = 0.1  # the chance that a parameter is guessed to be negative
_NEWTON_STEPS = 20  # toward a state at rest, for a nonlinear model
_HALVINGS = 0.5 ** np.arange(0, 24, 2)  # of such a step, until it helps
_CLOSE = 0.1  # in the natural sizes of the drift and of the readings
_LONGEST = 8  # times the number of points: cells of the periodogram, however long the gaps are
_LINES = 3  # of the readings' spectrum, at which a frequency is tried
_FIRST_CHANCE = 0.6  # of the strongest line, and then of each next among those left


@dataclass(frozen=True)
class Guess:
    """`anchor` is a typical state. `sizes` are the parameters' orders of magnitude, which still
    serve as units when a value is near 0."""

    theta: Array
    anchor: Array
    sizes: Array


@dataclass(frozen=True)
class Guesser:
    """The same series always gets the same guesses."""

    equation: Equation
    data: Recording
    frame: Frame
    count: int
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def draw(self, lower: Array, upper: Array, given: Mapping[int, float]) -> list[Guess]:
        """`count` guesses within the bounds. Half of them have the `given` values."""
        equation, d = self.equation, self.equation.dimension
        rates = self._rates()
        sizes, anchors = self._sizes_and_anchors(rates)
        guesses = []
        for k, theta in enumerate(self._values(sizes[:, d + 1 :])):
            fixed = given if self.random.random() < 0.5 else {}
            theta = _within(theta, lower, upper, self.random)
            theta[list(fixed)] = list(fixed.values())
            shifts = _balance(equation)[1] & ~np.isin(range(len(theta)), list(fixed))
            units = sizes[k, :d] * np.exp(rates[k, :d])
            anchor, theta = self._at_rest(anchors[k], theta, shifts, sizes[k], units)
            if not equation.has_linear_readings:  # whose rest may lie far from where it starts
                anchor[list(self._first_values)] = list(self._first_values.values())
            theta = self._at_first_state(theta, anchor, fixed)
            guesses.append(Guess(theta.clip(lower, upper), anchor, sizes[k, d + 1 :]))
        return guesses

    @cached_property
    def _steps(self) -> Array:
        """The standard deviation of each reading's steps."""
        steps = np.array([np.diff(column[~np.isnan(column)]).std() for column in self.data.x.T])
        return np.where(steps > 0, steps, self.frame.spread)

    @cached_property
    def _seen(self) -> dict[int, Array]:
        """The readings of each variable that is read as it is."""
        variables = self.equation.variables
        pairs = zip(self.equation.reading_terms, self.data.x.T, strict=True)
        return {variables.index(t.recipe): column for t, column in pairs if t.recipe in variables}

    @cached_property
    def _hidden(self) -> np.ndarray:
        return ~np.isin(range(self.equation.dimension), list(self._seen))

    @cached_property
    def _first_values(self) -> dict[int, float]:
        """Of the hidden variables whose given initial value has a size whatever its parameters."""
        found = {}
        for given in self.equation.given_starts:
            i = self.equation.variables.index(given.variable)
            [value] = evaluate([given.mean], dict.fromkeys(given.mean.names, 0.0))
            if self._hidden[i] and value and np.isfinite(value):
                found[i] = float(value)
        return found

    @cached_property
    def _drivers(self) -> dict[int, Array]:
        """The values of each driver, by its place among the equation's arguments."""
        inputs, arguments = self.data.in_memory().inputs, self.equation.arguments
        signals = {arguments.index(name): inputs[name] for name in self.equation.drivers}
        return {i: signal[~np.isnan(signal)] for i, signal in signals.items()}

    @cached_property
    def _mean_drivers(self) -> Array:
        return np.array([signal.mean() for signal in self._drivers.values()])

    def _known_sizes(self, guesses: slice) -> dict[int, Array]:
        """Logarithms. A driver may matter on the scale of its spread, or of its distance from 0."""
        sizes = {i: np.full(self.count, np.log(abs(x))) for i, x in self._first_values.items()}
        for i, signal in self._drivers.items():
            level = np.sqrt(np.mean(signal**2)) or 1.0
            sizes[i] = np.log(self.random.choice([signal.std() or level, level], self.count))
        return {i: size[guesses] for i, size in sizes.items()}

    def _rates(self) -> Array:
        """Log rates for each variable and for t. In half the guesses the variables share one."""
        duration, d = self.data.summary.duration, self.equation.dimension
        fastest = self.data.n_transitions / duration
        rates = self.random.uniform(-np.log(duration), np.log(fastest), (self.count, d + 1))
        rates[::2, :d] = rates[::2, :1]
        return rates

    def _sizes_and_anchors(self, rates: Array) -> tuple[Array, Array]:
        """A reading may matter on the scale of its steps, its spread, or its distance from 0."""
        equation, frame, d = self.equation, self.frame, self.equation.dimension
        share = self.random.uniform(-1, 1, (self.count, 1)).clip(0)
        readings = np.log(frame.spread) + share * np.log(self._steps / frame.spread)
        fluctuation = np.zeros(self.count)
        if not equation.is_gaussian:
            readings[1::3] = level = np.log(np.hypot(frame.centre, frame.spread))
            fluctuation[1::3] = np.mean(np.log(frame.spread) - level)
        sizes = draw_sizes(
            equation, rates, readings, fluctuation, self._known_sizes(slice(None)), self.random
        )
        sizes = sizes[:, : d + 1 + len(equation.parameters)]
        self._add_sensor_sizes(sizes)
        anchors, half = np.tile(frame.anchor, (self.count, 1)), slice(self.count // 2, None)
        if not equation.is_gaussian:  # the formulas may need a hidden variable to be positive
            anchors[half, self._hidden] = sizes[half, :d][:, self._hidden]

        # Behind a reading such as log(x), the size of x follows only from solving for it.
        if nonlinear := np.flatnonzero(formulas_of(equation).reading.curved.any(axis=0)).tolist():
            none = np.zeros(len(equation.parameters), dtype=bool)
            for anchor, size in zip(anchors[half], sizes[half], strict=True):
                anchor[:] = self._at_rest(anchor, size[d + 1 :], none, size, np.full(d, np.inf))[0]
            known = {
                i: np.log(np.abs(anchors[half, i]) + sizes[half, i] * _CLOSE) for i in nonlinear
            }
            known |= self._known_sizes(half)
            again = draw_sizes(equation, rates[half], None, fluctuation[half], known, self.random)
            of_motion = np.flatnonzero(~self._is_of_sensor[: sizes.shape[1]])
            sizes[half, of_motion] = again[:, of_motion]
        return sizes, anchors

    @cached_property
    def _is_of_sensor(self) -> np.ndarray:
        """Of `sensor_arguments`, the parameters that only the noise or the initial values have."""
        equation = self.equation
        moving = {
            name for term in (*equation.terms, *equation.reading_terms) for name in term.names
        }
        return np.isin(sensor_arguments(equation), [*set(equation.parameters) - moving])

    def _add_sensor_sizes(self, sizes: Array) -> None:
        """A noise is a share of a reading's steps. An initial value has its variable's size."""
        equation, free = self.equation, self._is_of_sensor
        if not free.any():
            return
        targets = []
        for term, step, spread in zip(
            equation.observation.noise, self._steps, self.frame.spread, strict=False
        ):
            # From a given start, a rough guess misses the whole path, and needs a noise as wide.
            least, most = _NOISE[0] * step, spread if equation.given_starts else _NOISE[1] * step
            deviations = np.full(self.count, step)
            if not set(term.names).isdisjoint(equation.parameters):
                deviations = least * (most / least) ** self.random.random(self.count)
            targets.append(deviations**2)
        for given in equation.given_starts:
            size = sizes[:, equation.variables.index(given.variable)]
            targets += [size, size * size]
        inputs = self.data.in_memory().inputs
        names = sensor_arguments(equation)[sizes.shape[1] :]
        levels = [np.sqrt(np.nanmean(inputs[name] ** 2)) or 1.0 for name in names]
        every = np.hstack([sizes, np.tile(levels, (self.count, 1))])
        found = sensor_sizes(equation, every, free, np.column_stack(targets))
        sizes[:, free[: sizes.shape[1]]] = found

    def _at_first_state(self, theta: Array, anchor: Array, fixed: Mapping[int, float]) -> Array:
        """With each parameter that is just an initial value at the first reading of its variable,
        or else at the anchor."""
        theta, names = theta.copy(), self.equation.parameters
        for given in self.equation.given_starts:
            if (
                given.mean.recipe in names
                and (j := names.index(str(given.mean.recipe))) not in fixed
            ):
                i = self.equation.variables.index(given.variable)
                readings = self._seen.get(i, anchor[i : i + 1])
                theta[j] = readings[~np.isnan(readings)][0] or theta[j]
        return theta

    def _values(self, sizes: Array) -> Array:
        """Mostly positive sizes. A location is drawn from the data, and a frequency is a line."""
        equation = self.equation
        flipped = self.random.random(sizes.shape) < _FLIPPED
        flipped &= ~np.isin(equation.parameters, [*equation.scales, *equation.deviations])
        theta = np.where(flipped, -sizes, sizes)
        axes = self._seen | {equation.dimension: self.data.t} | self._drivers
        for parameter, axis, sign in analyse(equation).places:
            if (column := axes.get(axis)) is not None:
                theta[:, parameter] = sign * self.random.choice(
                    column[~np.isnan(column)], self.count
                )
        return _at_spectral_lines(equation, self.data, theta, self.random)

    def _at_rest(
        self, anchor: Array, theta: Array, shifts: np.ndarray, sizes: Array, drifts: Array
    ) -> tuple[Array, Array]:
        """Move the hidden variables and the parameters that are `shifts`, until the readings are at
        their mean and the drift is small beside `drifts`. By Newton's method."""
        d, program = len(anchor), _balance(self.equation)[0]
        free = np.concatenate([self._hidden, [False], shifts])
        point = np.concatenate([anchor, [self.frame.first_time], theta])
        target, units = (
            np.append(np.zeros(d), self.frame.centre),
            np.append(drifts, self.frame.spread),
        )
        registers = program.registers.copy()
        registers[len(point) :][: len(self._drivers)] = self._mean_drivers

        def misfit(at: Array) -> tuple[Array, Array]:
            registers[: len(at)] = at
            run_code(program.code, registers)
            table = registers[program.results].reshape(len(units), -1)
            return (target - table[:, 0]) / units, (table[:, 1:] * sizes / units[:, None])[:, free]

        error, slopes = misfit(point)
        for _ in range(1 if self.equation.is_gaussian else _NEWTON_STEPS):
            if not (free.any() and np.isfinite(slopes).all() and _CLOSE < error @ error < np.inf):
                break
            step = np.zeros(len(point))
            step[free] = np.linalg.lstsq(slopes, error)[0] * sizes[free]
            for share in _HALVINGS:
                new_error, new_slopes = misfit(point + share * step)
                if new_error @ new_error < error @ error - _CLOSE:
                    point, error, slopes = point + share * step, new_error, new_slopes
                    break
            else:
                break
        return point[:d], point[d + 1 :]


def _within(theta: Array, lower: Array, upper: Array, random: np.random.Generator) -> Array:
    """A value beyond its bounds takes the other sign, or else a place between them."""

    def is_inside(value: Array) -> np.ndarray:
        return (lower < value) & (value < upper)

    with np.errstate(invalid="ignore"):
        between = lower + (upper - lower) * random.random(len(theta))
        beside = np.where(np.isfinite(lower), lower + np.abs(theta), upper - np.abs(theta))
    other = np.where(np.isfinite(between), between, beside)
    return np.where(is_inside(theta), theta, np.where(is_inside(-theta), -theta, other))


@lru_cache(maxsize=256)
def _balance(equation: Equation) -> tuple[Program, np.ndarray]:
    """A program for D1 and the readings, each followed by its slopes by the state, t and the
    parameters.

    Also gives the parameters that only add a constant to those.
    """
    d = equation.dimension
    trace, n_free = Trace(len(equation.arguments)), d + 1 + len(equation.parameters)
    results = np.delete(trace.call(formulas_of(equation).plain, trace.inputs), slice(d, d + d * d))
    slopes = trace.slopes(results, trace.inputs[:n_free])
    axes = [*trace.inputs[: d + 1], *trace.inputs[n_free:]]
    varies = [any(trace.depends(by, x) for x in axes) for by in slopes.T[d + 1 :]]
    return trace.program(np.column_stack([results, slopes])), ~np.array(varies)


def _at_spectral_lines(
    equation: Equation, data: Recording, theta: Array, random: np.random.Generator
) -> Array:
    """The vectors (k, m), with each free frequency set to a line in the readings' spectrum."""
    if not equation.depends_on_time:
        return theta
    program, waves = _frequencies(equation)
    if not waves:
        return theta
    lines, registers = _lines(data), program.registers.copy()

    def frequency(parameters: Array, wave: int) -> float:
        inputs = np.r_[np.ones(equation.dimension + 1), parameters, np.ones(len(equation.drivers))]
        registers[: len(inputs)] = inputs
        run_code(program.code, registers)
        return abs(registers[program.results[wave]])

    with np.errstate(all="ignore"):
        for row in theta:
            for parameter, wave in waves.items():
                line = lines[min(random.geometric(_FIRST_CHANCE), len(lines)) - 1]
                now = frequency(row, wave)
                # The frequency is a power of the parameter, such as -1 for a period.
                power = np.log2(
                    frequency(row * (1 + (np.arange(len(row)) == parameter)), wave) / now
                )
                row[parameter] = abs(row[parameter]) * (line / now) ** (1 / power)
    return theta


@lru_cache(maxsize=256)
def _frequencies(equation: Equation) -> tuple[Program, dict[int, int]]:
    """A program for the angular frequency of each sine and cosine, and by parameter the first of
    those that it sets."""
    d = equation.dimension
    trace = Trace(len(equation.arguments))
    trace.call(formulas_of(equation).plain, trace.inputs)
    written = trace.writer.instructions.values()
    phases = values(trace.value_in(read[0]) for op, read in written if op in (Op.SIN, Op.COS))
    rates = trace.slopes(phases, trace.inputs[d : d + 1])
    parameters = trace.inputs[d + 1 :][: len(equation.parameters)]
    waves: dict[int, int] = {}
    for wave, rate in enumerate(rates):
        setting = [i for i, p in enumerate(parameters) if trace.depends(rate, p)]
        if setting and waves.keys().isdisjoint(setting):
            waves[setting[0]] = wave
    return trace.program(rates), waves


def _lines(data: Recording) -> Array:
    """The angular frequencies that stand highest above their surroundings."""
    step = data.summary.duration / data.n_transitions
    used = data.t - np.nanmin(data.t) < _LONGEST * len(data) * step
    signals = np.nan_to_num(data.x[used] - np.nanmean(data.x[used], axis=0)).T
    lines = Periodogram(data.t[used], step).lines(signals, _LINES)
    return 2 * np.pi * np.array([f for f, _ in lines] or [1 / data.summary.duration])
