"""From a guess to near a maximum, by L-BFGS. That takes one gradient for a step, where Newton's
method takes two for each parameter, and it may be started far away."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from bayes_langevin._types import Array
from bayes_langevin.backend.identifiability import Information
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.hidden_markov.chain import FRESH, RegimeChain
from bayes_langevin.likelihoods.hidden_markov.degeneracy import collapse
from bayes_langevin.likelihoods.hidden_markov.filter import Filter
from bayes_langevin.likelihoods.hidden_markov.first_regime import FirstRegime

DIFFERENCE = 1e-6
"""Of a parameter, for the slopes of the terms of L."""

SAME = 0.05
"""In L. Two runs that end closer than this have found one maximum."""

_ROUNDS = 8  # of one run
_ITERATIONS = 3  # in a round, for each parameter
_SETTLED = 2.0  # a gain in L, after which another round would find the same coordinates
_FLAT = 0.02  # the slope of L, for one standard error, at which a round ends
_LEAST_SINGULAR = 1e-4  # keeps a unit finite along a ridge, as that between two equal regimes
_MOST_SCORES = 10_000  # from which the information is taken

type Box = tuple[Array, Array]
"""The lower and the upper bounds."""


def improved(direct: Filter, theta: Array, box: Box) -> tuple[float, Array]:
    """L and the parameters after some rounds, each of which has new coordinates and a new grid."""
    direct = direct.moved_to(theta)
    value = direct.value(theta)
    for _ in range(_ROUNDS):
        gain, new = one_round(direct, theta, box)
        try:
            direct = direct.moved_to(new)
        except InputError:
            break
        if not np.isfinite(reached := direct.value(new)):
            break
        value, theta = reached, new
        if gain < _SETTLED or collapse(direct, theta):
            break
    return value, theta


def one_round(direct: Filter, theta: Array, box: Box) -> tuple[float, Array]:
    """The gain in L, and the parameters. It works in the logarithms of the scales, and in units of
    a standard error, but one unit changes no scale by more than a factor e."""
    equation, first = direct.equation, direct.value(theta)
    is_scale = np.isin(equation.parameters, equation.scales) & (theta != 0)
    found = information(direct, theta)
    root = found.singular[:, None] * found.right * found.norms * np.where(is_scale, theta, 1.0)
    scaled = Information.of(np.vstack([root, np.diag(1.0 * is_scale)]))
    basis = replace(scaled, singular=scaled.singular.clip(_LEAST_SINGULAR)).basis()
    best: tuple[float, Array] = 0.0, theta

    def cost(z: Array) -> tuple[float, Array]:
        nonlocal best
        u = basis @ z
        trial = np.where(is_scale, theta * np.exp(u), theta + u)
        inside = trial.clip(*box)
        value, slope = direct.value_and_gradient(inside)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return float(z @ z), 2 * z  # above the start, and leading back to it
        if value - first > best[0]:
            best = value - first, inside
        slope = slope * np.where(is_scale, trial, 1) * (inside == trial)
        return first - value, -slope @ basis

    options = {"maxiter": _ITERATIONS * len(theta), "gtol": _FLAT, "ftol": 1e-7, "maxls": 8}
    optimize.minimize(cost, np.zeros(len(theta)), jac=True, method="L-BFGS-B", options=options)
    return best


def with_first_regime(direct: Filter, theta: Array, box: Box) -> tuple[Filter, Array]:
    """Its regression on the first reading and the parameters are improved in turn."""
    chain, fresh, better = direct.chain, direct.waits.kind == FRESH, direct
    assert isinstance(chain, RegimeChain)
    for _ in range(_ROUNDS):
        start = chain.matrices(theta, direct.waits.lengths[:1])[0].clip(np.finfo(float).eps)
        evidence = direct.all_smoothed(theta)[:, fresh] / start[:, None]
        first = FirstRegime.learnt(direct.readings.T[fresh], evidence, start)
        if not first.is_used:
            return direct, theta
        better = direct.on(replace(chain, first=first))
        gain, theta = one_round(better, theta, box)
        if gain < SAME:
            break
    return better, theta


def information(direct: Filter, theta: Array) -> Information:
    """The outer product of the scores of the steps, by forward differences. In a long series
    those of neighbouring steps are added up first, which leaves its mean as it is."""
    equation, sizes = direct.equation, np.where(theta == 0, 1.0, np.abs(theta))
    if equation.regimes:  # one rate may be as good as 0
        is_rate = np.isin(equation.parameters, list(equation.regimes.rates))
        sizes[is_rate] = theta[is_rate].max(initial=0)
    here = direct.terms(theta)
    firsts = np.arange(0, len(here), -(-len(here) // _MOST_SCORES))
    changes = [direct.terms(theta + step) - here for step in np.diag(DIFFERENCE * sizes)]
    slopes = np.add.reduceat(changes, firsts, axis=1).T / (DIFFERENCE * sizes)
    return Information.of(np.nan_to_num(slopes, posinf=0, neginf=0))
