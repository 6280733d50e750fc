"""Draws of the steps, and from those the error of holding the hidden state over a step.

Two series are drawn with the same hidden path and the same noise. In one the state moves within
each step, as it really does, and in the other it is held, as the likelihood has it. The slope of L
has the mean 0 on the second, so the difference of the two slopes is that on the first, with far
less scatter (common random numbers). The substeps also show what linearising the drift and ignoring
walls do.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend.program import Program, UnsupportedError, assemble
from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.hidden_markov import loops
from bayes_langevin.likelihoods.hidden_markov.chain import RegimeChain, Waits
from bayes_langevin.likelihoods.hidden_markov.emission import Emission
from bayes_langevin.likelihoods.hidden_markov.filter import Filter, waits_before
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.guards import unguarded

_SUBSTEPS = 8  # which show all but an eighth of an error of first order


def next_steps(direct: Filter, theta: Array, random: np.random.Generator) -> Array:
    """A draw of each increment (n, readings), given the measured steps before it."""
    table, d = _table(direct), len(direct.equation.readings)
    for rows, chances in direct.predicted(theta):
        drawn = (np.cumsum(chances, axis=0)[:-1] < random.random(chances.shape[1])).sum(axis=0)
        table[rows, -1] = direct.chain.states[drawn]
    table[:, d : 2 * d] = random.standard_normal((len(table), d))
    return _increments(direct.equation, theta, table)


def slope_errors(
    direct: Filter, data: Recording, theta: Array, random: np.random.Generator
) -> Iterator[Array]:
    """That difference of slopes, for ever new series with the times and the gaps of the data."""
    if direct.equation.regimes:  # the first is drawn here with no regard to the first reading
        direct = direct.on(RegimeChain.unlabelled(direct.equation))
    equation, chain, d = direct.equation, direct.chain, data.n_variables
    coarse, rows = _table(direct), data.transition_rows()
    tau, n = coarse[:, -2], len(coarse)
    fine = coarse.repeat(_SUBSTEPS, axis=0)
    fine[:, -2] /= _SUBSTEPS
    fine[:, 2 * d] += (tau[:, None] * ((np.arange(_SUBSTEPS) + 0.5) / _SUBSTEPS - 0.5)).ravel()
    follows = np.ones((n, _SUBSTEPS), dtype=bool)
    follows[:, 0] = np.diff(rows, prepend=-2) == 1
    waits = fine[:, -2].reshape(n, _SUBSTEPS).copy()
    waits[:, 0] = waits_before(data, rows) - (_SUBSTEPS - 1) * np.roll(waits[:, 1], 1)
    fine_waits = Waits.of(waits.ravel(), chain.ratio)
    start, matrices = chain.matrices(theta, fine_waits.lengths)
    # The held state is that at one time after each stamp, so that it has the likelihood's waits.
    held = _SUBSTEPS * np.arange(n) + (_SUBSTEPS / 2 * tau.min() / tau).astype(int)

    def slope(x: Array, dx: Array) -> Array:
        columns = np.vstack([x.T, dx.T, direct.steps["columns"][2 * d :]])
        return replace(direct, steps={**direct.steps, "columns": columns}).value_and_gradient(
            theta
        )[1]

    while True:
        table, noise = fine.copy(), random.standard_normal((n, _SUBSTEPS, d))
        path = loops.draw_states(start, matrices, fine_waits.kind, fine_waits.share, random)
        table[:, d : 2 * d], table[:, -1] = noise.reshape(-1, d), chain.states[path]
        moving = _increments(equation, theta, table, follows.ravel(), data)
        moving = data.circles.shortest(moving.reshape(n, _SUBSTEPS, d).sum(axis=1))
        coarse[:, :d], coarse[:, -1] = table[::_SUBSTEPS, :d], table[held, -1]
        coarse[:, d : 2 * d] = noise.sum(axis=1) / np.sqrt(_SUBSTEPS)
        x, still = coarse[:, :d].copy(), _increments(equation, theta, coarse)
        lost = ~np.isfinite(moving + still).all(axis=1)  # as where a noise has taken √x below 0
        x[lost], still[lost] = direct.readings.T[lost], direct.increments.T[lost]
        moving[lost] = still[lost]
        yield slope(x, moving) - slope(x, still)


def _table(direct: Filter) -> Array:
    """A row for each step, with the inputs of `Emission.increments` up to the hidden state."""
    tau = np.broadcast_to(direct.steps["tau"], len(direct))
    return np.ascontiguousarray(np.vstack([direct.steps["columns"], tau, 0 * tau]).T)


def _increments(
    equation: Equation,
    theta: Array,
    table: Array,
    follows: np.ndarray | None = None,
    like: Recording | None = None,
) -> Array:
    """Paths `like` some data have the walls, and begin again at the data if they stray from those:
    a model need not mean anything far beyond them."""
    program, d = _program(equation), len(equation.readings)
    registers = program.registers.copy()
    registers[table.shape[1] :][: len(theta)] = theta
    limits = np.outer([-1, 1, -1, 1], np.full(d, np.inf))
    if like is not None:
        low, high = like.summary.minimum, like.summary.maximum
        limits[:2] = np.reshape(equation.written.domain, (2, 1))
        limits[2:] = 2 * low - high, 2 * high - low
    follows = np.zeros(len(table), dtype=bool) if follows is None else follows
    return loops.draw_increments(program.code, registers, program.results, table, follows, limits)


@lru_cache(maxsize=64)
def _program(equation: Equation) -> Program:
    inputs, outputs = Emission.of(equation).increments()
    try:
        return assemble(inputs, [unguarded(output) for output in outputs])
    except UnsupportedError as lacking:
        raise InputError(f"Simulation does not support {lacking}. Write a formula.") from None
