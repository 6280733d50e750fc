"""Maxima of one height with different parameters, which only a hidden state allows.

The readings of a linear model fix its rates, but not which variable has which. So it can be locally
identifiable and still have a twin, like the "flip-flop" of absorption and elimination in
pharmacokinetics. Between the two, where the rates coincide, L has a saddle or a ridge on which a
search may stop. A mere symmetry, of signs or of like variables, is no twin.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.drive import Drive
from bayes_langevin.likelihoods.kalman.filter import Filter
from bayes_langevin.likelihoods.kalman.formulas import formulas_of
from bayes_langevin.likelihoods.kalman.initial_values.guesses import Guess
from bayes_langevin.likelihoods.kalman.initial_values.scoring import Innovations
from bayes_langevin.likelihoods.kalman.rows import READINGS, WAIT
from bayes_langevin.likelihoods.kalman.smoother import smoothed
from bayes_langevin.model.equation import Equation
from bayes_langevin.simulation.exact_steps import coefficients

_COINCIDE = 2.0  # the ratio of two rates within which scoring stops on the ridge between them
_TOO_SLOW = 5.0  # relaxation times in the series: a variable with fewer may be all but idle
_PARTED = (5.0, 25.0)  # factors on one of them, which lead well off that ridge
_NUDGE = 1e-4  # of the logarithm of a parameter, for its effect on the rates
_STEPS = 4  # of Gauss-Newton: one is exact for a rate that is a product of powers
_SAME_SIZE = 0.01  # the share by which a parameter may differ at a mirror image
_SAME_PATH = 0.998  # the correlation of two smoothed variables that are one
_EXACT = 1e-3  # standard errors between the predictions of a mirror image, from round-off
_GLANCE = 40  # rows, on which a change of signs that is no symmetry nearly always shows
_MOST_SIGNS = 4  # that are changed at once, since every subset of them is tried


def first_drive(of: Filter) -> Drive:
    inputs = of.rows.table[0, READINGS + len(of.equation.readings) :]
    return Drive(0.0, dict(zip(of.equation.inputs, inputs, strict=False)))


def exchanged(on: Innovations, guess: Guess) -> Iterator[Guess]:
    """The guess with two rates exchanged, for each pair that the readings may confuse."""
    for pair in _chained(on.filter.equation):
        rates = _rates(on.filter, guess.theta)
        rates[pair] = rates[pair[::-1]]
        yield from _at_rates(on, guess, rates)


def unresolved(of: Filter, guess: Guess) -> list[int]:
    """Two such variables that show only one rate, or none. Theirs are about equal, or one is too
    slow for these rows."""
    duration = of.rows.table[:, WAIT].sum()
    for pair in _chained(of.equation):
        slow, fast = np.sort(_rates(of, guess.theta)[pair])
        if slow > 0 and (fast < _COINCIDE * slow or slow * duration < _TOO_SLOW):
            return pair
    return []


def parted(on: Innovations, guess: Guess) -> Iterator[Guess]:
    """The guess with one of two such rates made much faster than both."""
    pair = unresolved(on.filter, guess)
    for i in pair:
        for factor in _PARTED:
            rates = _rates(on.filter, guess.theta)
            rates[pair] = rates[pair].max()
            rates[i] *= factor
            yield from _at_rates(on, guess, rates)


def _chained(equation: Equation) -> list[list[int]]:
    """Pairs of variables of which one drives the other and not back, in a linear model that has
    fewer readings than variables. Each then has a rate of its own."""
    d, uses = equation.dimension, formulas_of(equation).drift.uses
    if not equation.is_affine or len(equation.readings) >= d:
        return []
    drives = np.linalg.matrix_power(uses | np.eye(d, dtype=bool), d)
    relaxing = np.flatnonzero(np.diag(uses)).tolist()
    return [[i, j] for i, j in combinations(relaxing, 2) if drives[i, j] != drives[j, i]]


def _rates(of: Filter, theta: Array) -> Array:
    return -np.diag(coefficients(of.equation, theta, first_drive(of))[1])


def _at_rates(on: Innovations, guess: Guess, rates: Array) -> Iterator[Guess]:
    """With the least change of parameters that gives these rates, and the rest fitted to them.
    Nothing, if the formulas or the bounds do not allow them."""
    theta, relaxing = guess.theta, rates > 0

    def miss(point: Array) -> Array:
        return np.log(rates / _rates(on.filter, point))[relaxing]

    for _ in range(_STEPS):
        here, nudged = miss(theta), theta * np.exp(_NUDGE * np.eye(len(theta)))
        slopes = (here - np.array([miss(point) for point in nudged])).T / _NUDGE
        if not (slopes.any() and np.isfinite(slopes).all()):
            return
        theta = theta * np.exp(np.linalg.lstsq(slopes, here)[0])
        if (np.abs(miss(theta)) < _SAME_SIZE).all():
            break
    else:
        return
    if ((on.lower <= theta) & (theta <= on.upper)).all():
        held = np.abs(slopes).max(axis=0) > _NUDGE
        lower, upper = (np.where(held, theta, bound) for bound in (on.lower, on.upper))
        start = replace(guess, theta=theta)
        yield replace(on, lower=lower, upper=upper).anchored(guess.anchor).improved(start)[0]


def is_relabelling(on: Innovations, first: Guess, second: Guess) -> bool:
    """For two guesses that predict alike: whether they differ only in signs, or describe the same
    paths, whatever the order, the sign, the unit and the zero of each variable."""
    if np.allclose(np.abs(first.theta), np.abs(second.theta), rtol=_SAME_SIZE, atol=0):
        return True
    paths = np.hstack(
        [smoothed(on.anchored(g.anchor).filter, g.theta).mean for g in (first, second)]
    )
    d = len(first.anchor)
    # A trend makes all levels alike, and a fine step all increments, so both must agree.
    alike = [np.abs(np.corrcoef(x.T)[:d, d:]) for x in (paths, np.diff(paths, axis=0))]
    differs = np.minimum(*alike) < _SAME_PATH  # which a constant path, with its NaN, does not
    return not (differs.all(axis=0).any() or differs.all(axis=1).any())


def with_fewest_minus_signs(on: Innovations, guess: Guess, kept: list[int]) -> Guess:
    """Its mirror image, if changing signs and reflecting hidden variables changes no prediction.
    The parameters that are `kept` keep their signs."""
    theta = guess.theta
    free = [i for i in np.flatnonzero((theta < 0) & (-theta <= on.upper)) if i not in kept]
    subsets = [s for n in range(_MOST_SIGNS, 0, -1) for s in combinations(free[:_MOST_SIGNS], n)]
    if not subsets:
        return guess
    glance, here = on.first_rows(_GLANCE), on.anchored(guess.anchor)
    own = glance.anchored(guess.anchor)
    mirrors = [glance.anchored(anchor) for anchor in _reflections(on.filter.equation, guess.anchor)]
    for subset in subsets:
        image = np.where(np.isin(range(len(theta)), subset), -theta, theta)
        for mirror in mirrors:
            anchor = mirror.filter.frame.anchor
            if (
                own.distance(theta, image, mirror) < _EXACT
                and here.distance(theta, image, on.anchored(anchor)) < _EXACT
            ):
                return replace(guess, theta=image, anchor=anchor)
    return guess


def _reflections(equation: Equation, anchor: Array) -> Iterator[Array]:
    """The state, then with hidden variables negated, or turned by half a circle as an angle is."""
    yield anchor
    read = [term.recipe for term in equation.reading_terms]
    hidden = ~np.isin(equation.variables, [recipe for recipe in read if isinstance(recipe, str)])
    periods = np.array(equation.periods or np.zeros(len(anchor)))
    half_turn = np.where(periods, periods / 2, np.pi)
    for chosen in np.diag(hidden)[hidden]:
        for image in (-anchor, anchor + half_turn, half_turn - anchor):
            yield np.where(chosen, image, anchor)
    if hidden.sum() > 1:
        yield np.where(hidden, -anchor, anchor)
