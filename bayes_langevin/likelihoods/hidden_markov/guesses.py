"""Rough parameters for a model with a hidden Markov chain, from fits in which nothing is hidden.

For regimes, the steps are clustered by what such a fit leaves over short and long windows, and each
cluster is fitted as a regime. For a hidden variable, a few spreads and rates are tried around the
constant value that fits best.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import permutations, product

import numpy as np
from scipy import ndimage

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block, Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import part_of_block
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.base import Problem
from bayes_langevin.likelihoods.hidden_markov.grid import Stationary
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves
from bayes_langevin.model.hidden import own_equation, read_equation

_WINDOWS = (3, 30)  # steps, for regimes that last a few and for those that last long
_ROUNDS = 10  # of k-means, which need only come near
_QUIETEST = 1e-3  # of the usual mean square, so that repeated values have a logarithm
_FITTED = 2000  # steps, which give a diffusion to 3%
_FEWEST = 5  # steps in a cluster that is worth a fit
_MEMORIES = (5, 50, 500)  # steps, for the hidden variable's time of relaxation
_DIVERGENCES = (0.02, 0.2)  # of a step, by one spread of it: a volatility's factors 1.3 and 2.4
_FINE = 0.01  # relaxation times, in a step of the hidden variable that is made up
_SIZES = 10.0 ** np.arange(-30, 30, 0.1)  # among which that spread is sought, in unknown units

type Guess = tuple[float, Array]
"""L, and the parameters."""

type Value = Callable[[Array], float]


def regime_guesses(problem: Problem, part: Recording, value: Value) -> Iterator[Guess]:
    regimes, box = problem.equation.regimes, problem.model.box()
    assert regimes is not None
    within, steps = read_equation(problem.equation.written), part.transitions()
    lower, upper = (regimes.unpack(end)[0] for end in box)
    is_symmetric = not regimes.known and (lower == lower[0]).all() and (upper == upper[0]).all()
    orders = list(map(list, permutations(range(regimes.count))))[: 1 if is_symmetric else None]
    lower, upper = lower.min(axis=0), upper.max(axis=0)
    for i, name in enumerate(within.parameters):
        if name in problem.model.start:  # such as a frequency
            lower[i] = upper[i] = problem.model.start[name]
    plain = problem.fit_rows(within, _some_rows(steps), lower, upper)

    # If the drift switches, its shared parameters are far off in that fit, and a cluster needs all
    # its steps to fit them. With waves they stay, since a cluster shows no frequency.
    is_shared = ~np.isin(within.parameters, regimes.switching)
    in_drift = np.isin(within.parameters, [name for term in within.drift for name in term.names])
    drift_switches = (in_drift & ~is_shared).any()
    is_held = is_shared & ~(in_drift & drift_switches & (not within.depends_on_time))
    lower[is_held] = upper[is_held] = plain[is_held]
    as_rows = Rows.of_steps if drift_switches else _some_rows

    for window in _WINDOWS:
        for features in _features(within, steps, plain, is_shared, window):
            labels = _clusters(features, regimes.count)
            if np.bincount(labels, minlength=regimes.count).min() < _FEWEST:
                continue
            moves = np.ones((regimes.count,) * 2)  # one of each kind, so that no rate starts at 0
            np.add.at(moves, (labels[:-1], labels[1:]), 1)
            rates = moves / np.bincount(labels, steps.tau)[:, None] / 2  # some moves are flicker
            with suppress(InputError):
                clusters = (as_rows(steps[labels == k]) for k in range(regimes.count))
                values = np.array(
                    [problem.fit_rows(within, rows, lower, upper) for rows in clusters]
                )
                values[:, is_shared] = np.median(values[:, is_shared], axis=0)
                trials = [regimes.pack(values[o], rates[np.ix_(o, o)]).clip(*box) for o in orders]
                yield max(((value(theta), theta) for theta in trials), key=lambda guess: guess[0])


def _some_rows(steps: Transitions) -> Rows:
    """Chosen at random, since every twelfth month would show no season."""
    return Rows.of_steps(steps[np.random.default_rng(0).random(len(steps)) < _FITTED / len(steps)])


def _features(
    within: Equation, steps: Transitions, theta: Array, is_shared: np.ndarray, window: int
) -> list[Array]:
    """Sets of columns (n, k) that may tell the regimes apart, as means over a window: the size of
    the residuals, their score for each switching parameter of the drift, the state itself, and all
    of those together."""
    [drift], [diffusion] = within.jacobian(steps.x, steps.drive, theta[None])
    variance = 2 * np.einsum("nii->ni", diffusion[..., 0]) * steps.tau[:, None]
    errors = steps.dx - drift[..., 0] * steps.tau[:, None]
    pulls = drift[..., 1:][..., ~is_shared] * steps.tau[:, None, None]
    scores = np.einsum("ni,nim->nm", errors / variance, pulls)[:, pulls.any(axis=(0, 1))]
    noisy = np.einsum("niim->nim", diffusion[..., 1:])[..., ~is_shared].any(axis=(0, 2))

    def mean(columns: Array) -> Array:
        return ndimage.uniform_filter1d(np.nan_to_num(columns), window, axis=0)

    features = []
    if noisy.any():
        squares = mean((errors**2 / variance)[:, noisy].mean(axis=1, keepdims=True))
        features.append(np.log(squares.clip(_QUIETEST * np.median(squares[squares > 0]))))
    if scores.size:
        features.append(mean(scores))
    if scores.size and within.degree(within.drift, within.variables):
        features.append(mean(steps.x))
    return features if len(features) < 2 else [*features, np.hstack(features)]


def _clusters(columns: Array, count: int) -> Array:
    """By k-means, from equal shares along the first principal axis."""
    points = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + np.finfo(float).tiny)
    along = points @ np.linalg.eigh(points.T @ points)[1][:, -1]
    labels = along.argsort().argsort() * count // len(points)
    for _ in range(_ROUNDS):
        members = labels == np.arange(count)[:, None]
        centres = members @ points / members.sum(axis=1, keepdims=True)
        new = (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        if np.bincount(new, minlength=count).min() < _FEWEST:
            break
        labels = new
    return labels


def variable_guesses(problem: Problem, part: Recording, value: Value) -> list[Guess]:
    """The constant is 0 if the variable's own drift vanishes there: in Q*exp(h) a fit could not
    tell it from Q. Where that fails, it is fitted, as h^2 needs, or else 1, as Q + A*h^2 does."""
    own, steps = own_equation(problem.equation), part.transitions()
    if len(read_equation(problem.equation).parameters) == len(own.parameters):
        raise InputError(
            f"The hidden {own.variables[0]} acts on nothing that is measured. Leave it out."
        )
    generic = np.random.default_rng(0).uniform(0.1, 0.9, (1, len(own.parameters)))
    is_centred = not curves(own, np.zeros(1), generic)[0].any()
    failures = []
    for constants in [(0.0, 0.0)] * is_centred + [(-np.inf, np.inf), (1.0, 1.0)]:
        try:
            guesses = [(value(theta), theta) for theta in _around(problem, steps, *constants)]
        except InputError as error:
            failures.append(error)
        else:
            if any(np.isfinite(found) for found, _ in guesses):
                return guesses
    if failures:
        raise failures[-1]
    return []


def _around(problem: Problem, steps: Transitions, least: float, most: float) -> Iterator[Array]:
    """For the constant that fits best within these bounds."""
    equation, (lower, upper) = problem.equation, problem.model.box()
    read, step = read_equation(equation), float(np.median(steps.tau))
    for i, given in problem.given.items():
        lower[i] = upper[i] = given
    plain = problem.fit_rows(
        read, _some_rows(steps), np.append(lower, least), np.append(upper, most)
    )
    is_own = ~np.isin(equation.parameters, [name for term in read.terms for name in term.names])
    lower, upper = (np.where(is_own, end, plain[:-1]) for end in (lower, upper))
    for spread, memory in product(_spreads(read, steps, plain), _MEMORIES):
        theta = _matching(problem, plain[-1], spread, 1 / (memory * step), lower, upper)
        yield np.where(is_own, theta, plain[:-1])


def _spreads(read: Equation, steps: Transitions, plain: Array) -> list[float]:
    """The changes of the last parameter that give a typical step each of the `_DIVERGENCES`."""
    typical = steps[np.linspace(0, len(steps) - 1, 20).astype(int)]
    moved = plain + np.outer(np.append(0, _SIZES), np.arange(len(plain)) == len(plain) - 1)
    drift, diffusion = read.evaluate(typical.x, typical.drive, moved)
    diffusion = np.einsum("knii->kni", diffusion)
    shift = (drift - drift[0]) ** 2 * typical.tau[:, None] / diffusion[0]
    divergence = (shift + np.log(diffusion / diffusion[0]) ** 2).sum(axis=2).mean(axis=1)[1:] / 4
    return [_SIZES[np.argmax(divergence > d)] for d in _DIVERGENCES if (divergence > d).any()]


def _matching(
    problem: Problem, centre: float, spread: float, rate: float, lower: Array, upper: Array
) -> Array:
    """Parameters at which the hidden variable is most like a linear one with these properties.

    Its formulas may not allow that centre. So they are matched again about the centre that they
    gave, with the distance between the two as part of the spread.
    """
    own = own_equation(problem.equation)
    for _ in range(2):
        h = centre + spread * np.linspace(-1, 1, 9)
        h = h[h * centre > 0] if abs(centre) > spread / 2 else h  # it may have to be positive
        made_up = part_of_block(
            Block(np.append(h, centre)[:, None], None, _FINE / rate, 0),
            slice(0, None),
            own.variables,
        )
        rows = Rows.of_steps(made_up.transitions(), weight=1 / _FINE**2)
        rows = rows.following(
            rate * (centre - rows.x), np.full(rows.square.shape, rate * spread**2)
        )
        theta = problem.fit_rows(own, rows, lower, upper, made_up)
        median = Stationary.of(own, theta).median
        if abs(median - centre) < spread / 2:
            break
        centre, spread = median, float(np.hypot(spread, median - centre))
    return theta
