"""Series from a model, as a user asks for them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.circles import Circles
from bayes_langevin.data.drive import Drive
from bayes_langevin.data.series import TimeSeries
from bayes_langevin.data.times import resolve_times
from bayes_langevin.errors import InputError, check_count, check_seed, check_step
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import stable_points
from bayes_langevin.model.initial import draw_given
from bayes_langevin.model.inputs import InputValues, check_values
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.regimes import stationary_shares
from bayes_langevin.model.terms import Term
from bayes_langevin.ram import within_memory
from bayes_langevin.simulation.exact_steps import draw_stationary
from bayes_langevin.simulation.paths import draw_paths, draw_readings

MAX_POINTS = 10**9

_GRADED = np.append(0, 2.0 ** np.arange(-13, 1))  # times within a step, doubling from 1e-4 of it
_SUBSTEPS = 6  # from one of those to the next

_RELAXATIONS = 10  # in a burn-in, after which e⁻¹⁰ of the start is left
_LONGEST_BURN_IN = 10**5  # steps, for a rate that is all but 0
_BURN_IN = 1000  # steps, if no rate is known


def simulate(
    model: Model,
    parameters: Mapping[str, float],
    n: int | None = None,
    dt: float | None = None,
    seed: int | None = None,
    *,
    x0: ArrayLike | None = None,
    t: ArrayLike | None = None,
    substeps: int | None = None,
    inputs: InputValues | None = None,
) -> TimeSeries:
    """Draw a series from a model.

    The steps are exact for affine drift with constant diffusion, for geometric Brownian motion
    and for the Cox-Ingersoll-Ross process. Any other model, or one with t or inputs, is integrated
    in substeps that adapt to its local rates. The ends of its domain reflect. The result holds
    the model's readings, with their exposure and their noise. An angle is wrapped: from -π if
    its period is 2π, else from 0.

    Parameters
    ----------
    model : Model
    parameters : dict or pandas.Series
        A value for every parameter, such as ``fit.estimates``.
    n : int
        The number of points.
    dt : float
        The time between them.
    seed : int, optional
    x0 : float or array_like of shape (d,), optional
        The first state. By default it is as the model's `initial` says. What that leaves open
        starts after a burn-in from a stable point, or at 0 or 1 if there is none. The first regime
        is drawn from their stationary shares, unless its number follows the variables.
    t : array_like, optional
        Increasing times, in place of `n` and `dt`.
    substeps : int, optional
        A fixed number of substeps, in place of exact or adaptive ones.
    inputs : dict, optional
        For each of the model's inputs a number, or a value for each point, which then gives `n`.
        The burn-in has the first values, and the result carries them all.

    Returns
    -------
    TimeSeries
    """
    specification = specification_of(model)
    equation, theta = specification.equation, specification.vector(parameters)
    values = check_values(inputs, equation.inputs)
    if n is None and t is None and dt is not None:
        n = next((len(signal) for signal in values.values() if signal.ndim), None)
    if (t is None) == (n is None and dt is None):
        raise InputError("Give either n and dt, or the times t.")
    if t is not None and (np.ndim(t) != 1 or np.size(t) < 3):
        raise InputError("t must be a sequence of at least 3 increasing times.")
    n = check_count("n", n, 3, MAX_POINTS) if t is None else int(np.size(t))
    fixed = 0 if substeps is None else check_count("substeps", substeps, 1, 10**6)
    random = np.random.default_rng(check_seed(seed))
    least = n * (8 + 10 * equation.dimension)  # bytes for the times, the path, and masks on it
    with within_memory(least, f"A series of {n:,} points", "Simulate a shorter one."):
        times = np.arange(n) * check_step(dt) if t is None else np.array(resolve_times(t, None)[0])
        signals = _for_each_point(equation, values, n)
        path = _readings(equation, theta, x0, times, signals, random, fixed, dt)
        path = Circles.customary(equation.reading_periods).wrap(path)
        stamps = None if t is None else times
        return TimeSeries(path, dt, t=stamps, names=equation.readings, inputs=signals or None)


def _for_each_point(equation: Equation, values: Arrays, n: int) -> Arrays:
    for name, signal in values.items():
        if signal.shape not in ((), (n,)):
            raise InputError(
                f"Expected the input {name} as a number, or with one value for each point, shape "
                f"({n},), received {signal.shape}."
            )
        if Term.named(name) in equation.observation.noise and (signal < 0).any():
            raise InputError(f"The input {name} is a standard deviation, got {signal.min():g}.")
    return {name: np.full(n, signal) for name, signal in values.items()}


def _readings(
    equation: Equation,
    theta: Array,
    x0: ArrayLike | None,
    times: Array,
    inputs: Arrays,
    random: np.random.Generator,
    substeps: int,
    dt: float | None,
) -> Array:
    """What is measured of a path (n, p), or an error that says where the path failed."""
    if x0 is None:
        start = _initial_state(equation, theta, times, Drive(times, inputs)[0], random)
    else:
        [start] = given_states(equation, theta, x0, 1, random)
    [path], [readings] = draw_readings(
        equation, theta, start[None], times, inputs, random, substeps=substeps, dt=dt
    )
    if not (sound := np.isfinite(path).all(axis=1)).all():
        reached = max(int(sound.argmin()) - 1, 0)
        where = (
            "in the burn-in"
            if not sound[0]
            else f"after t = {times[reached]:g}, from x = {np.squeeze(path[reached])}"
        )
        raise InputError(
            f"The path diverged, or reached a state where a diffusion or a rate is negative or "
            f"a formula undefined, {where}. Check the signs of the parameters, or give the model "
            "a domain."
        )
    if not equation.is_seen_directly and not np.isfinite(readings).all():
        raise InputError(
            "A reading is undefined at a state that the path reached. Check its formula."
        )
    return readings


def draw_steps(
    equation: Equation,
    theta: Array,
    steps: Transitions,
    random: np.random.Generator,
    *,
    graded: bool = False,
) -> Array:
    """New increments (n, d) from the states of these steps, or NaN where one fails.

    Jumps take their rate and size from the start of a step, as the likelihood has them.

    `graded` substeps are fixed, and tiny at first. They are for steps that begin near a singular
    point, where adaptive ones would take very long.
    """
    drive = steps.drive
    shares, substeps = (_GRADED, _SUBSTEPS) if graded else (np.arange(2.0), 0)
    times = steps.t[:, None] + steps.tau[:, None] * shares
    inputs = {name: np.reshape(value, (-1, 1)) for name, value in drive.inputs.items()}
    for name in equation.signals.interpolated:
        inputs[name] = inputs[name] + steps.input_change(name)[:, None] * shares
    paths = draw_paths(equation.without_jumps, theta, steps.x, times, inputs, random, substeps)
    increments = paths[:, -1] - paths[:, 0]
    if equation.jumps:
        values = equation.values(steps.x, drive, theta)
        increments[:, 0] += equation.jumps.draw(values, steps.tau, random)
    return increments


def given_states(
    equation: Equation, theta: Array, x0: ArrayLike, count: int, random: np.random.Generator
) -> Array:
    """Copies (count, d) of the user's state. If that has no regime, one is drawn for each."""
    regimes = equation.regimes
    if regimes is None:
        return np.tile(_checked_state(equation, x0), (count, 1))
    if np.size(x0) == equation.dimension:
        *x0, regime = np.ravel(x0)
        labels = np.full(count, check_count("The regime in x0", regime, 1, regimes.count))
    else:
        labels = _draw_regimes(regimes.unpack(theta)[1], count, random)
    return np.column_stack([np.tile(_checked_state(equation.written, x0), (count, 1)), labels])


def _draw_regimes(generator: Array, count: int, random: np.random.Generator) -> Array:
    shares = stationary_shares(generator)
    if (generator < 0)[~np.eye(len(shares), dtype=bool)].any() or not np.isfinite(shares).all():
        raise InputError(
            "The rates between the regimes must not be negative, and must lead from every regime "
            "toward a common one."
        )
    return 1.0 + random.choice(len(shares), count, p=shares / shares.sum())


def _checked_state(equation: Equation, x0: ArrayLike) -> Array:
    try:
        start = np.array(x0, dtype=float).reshape(equation.dimension)
    except (TypeError, ValueError):
        raise InputError(f"x0 must be {equation.dimension} number(s), got {x0!r}.") from None
    low, high = equation.domain
    if not (np.isfinite(start) & (start >= low) & (start <= high)).all():
        raise InputError(f"x0 must be finite and within the domain, {low:g} to {high:g}.")
    return start


def _initial_state(
    equation: Equation, theta: Array, times: Array, first: Drive, random: np.random.Generator
) -> Array:
    given, state = equation.initial.given if equation.initial else (), np.zeros(equation.dimension)
    if equation.regimes:
        state = _typical_switching_state(equation, theta, times, first, random)
    elif len(given) < equation.dimension:
        state = _typical_state(equation, theta, times, first, random)
    state = draw_given(
        given, equation.variables, equation.values(state, first, theta), state, random
    )
    low, high = equation.domain
    if given and not ((state >= low) & (state <= high)).all():
        raise InputError(f"The initial state, {state}, is undefined or outside the domain.")
    return state


def _typical_switching_state(
    equation: Equation, theta: Array, times: Array, first: Drive, random: np.random.Generator
) -> Array:
    """A typical state of one regime. If the drift holds the state, a burn-in follows, so that it
    goes with the regimes before it too."""
    assert equation.regimes is not None
    (values, generator), within = equation.regimes.unpack(theta), equation.written
    [regime] = _draw_regimes(generator, 1, random)
    state = np.append(_typical_state(within, values[int(regime) - 1], times, first, random), regime)
    is_held = within.dimension > 1 or all(stable_points(within, row, first) for row in values)
    if not (is_held and within.degree(within.drift, within.variables)):
        return state
    step = (times[-1] - times[0]) / (len(times) - 1)
    return _burnt_in(equation, theta, state, _BURN_IN * step, first, random)


def _typical_state(
    equation: Equation, theta: Array, times: Array, first: Drive, random: np.random.Generator
) -> Array:
    """A draw from the stationary density: exact for a linear equation, else by a burn-in from a
    stable point. An equation that has none starts at a plain value, such as 0 or 1."""
    d, (low, high) = equation.dimension, equation.domain

    def at(x: Array) -> tuple[Array, Array]:
        drift, diffusion = equation.evaluate(np.reshape(x, (-1, d)), first, theta[None])
        return drift[0], diffusion[0]

    is_unbounded = not np.isfinite(equation.domain).any()
    is_linear = equation.is_affine and not equation.jumps and is_unbounded
    if is_linear and (equation.starts_stationary or not equation.is_driven):
        [state] = draw_stationary(equation, theta, first, 1, random)
        if equation.starts_stationary and np.isnan(state).any():
            raise InputError(
                "With these parameters the model has no stationary distribution. Give x0, or "
                "another initial state."
            )
        return np.nan_to_num(state)

    step = (times[-1] - times[0]) / (len(times) - 1)
    wait = _BURN_IN * step
    if d > 1:
        start = np.zeros(d) if (np.diagonal(at(np.zeros(d))[1][0]) > 0).any() else np.ones(d)
    elif stable := stable_points(equation, theta, first):
        start = np.array(stable[:1])
        spread = np.sqrt(2 * at(start)[1].item() * step)
        rate = abs(np.diff(at(start + spread * np.array([-1, 1]))[0][:, 0]).item()) / (2 * spread)
        wait = min(_RELAXATIONS / rate, _LONGEST_BURN_IN * step) if rate > 0 else wait
    else:
        options = [0.0, 1.0, (low + high) / 2 if np.isfinite(high - low) else low + 1, high - 1]
        inside = [v for v in options if low < v < high]
        return np.array([next((v for v in inside if at(np.array(v))[1].item() > 0), inside[0])])
    return _burnt_in(equation, theta, start, wait, first, random)


def _burnt_in(
    equation: Equation,
    theta: Array,
    start: Array,
    wait: float,
    first: Drive,
    random: np.random.Generator,
) -> Array:
    times = np.linspace(first.t - wait, first.t, 101)
    inputs = {name: np.full(len(times), value) for name, value in first.inputs.items()}
    return draw_paths(equation, theta, start[None], times, inputs, random)[0, -1]
