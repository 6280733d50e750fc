"""The path of the state, as the readings and the fitted model reveal it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points, held_part
from bayes_langevin.data.trajectories import numbered
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.likelihoods import find_likelihood, require_support
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.regimes import REGIME


def states(fit: Fit) -> pd.DataFrame:
    """Every variable at every time, hidden or not, given all the readings before and after.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    pandas.DataFrame
        A row for each time `t`, those in gaps included, with the mean of each variable and its
        standard deviation: `x`, `x_sd`, `v`, `v_sd`. With several trajectories the index is
        (`trajectory`, `t`), with their names as text, or else their numbers from 0. The errors
        take the parameters as known, at their estimates. Times before a trajectory's first
        reading have NaN. For a model with jumps there is also `jump_probability`: the chance
        that the step which ends at `t` held a jump. With regimes, `p_1`, `p_2`, ... are the chances
        of each for the step that begins at `t`, and `regime` is the likeliest. With those or a
        hidden volatility, the measured variables are NaN in a gap.
    """
    return states_of(result_of(fit)).copy()


def states_of(result: Result) -> pd.DataFrame:
    return result.once("states", lambda: _states(result))


def _states(result: Result) -> pd.DataFrame:
    equation, theta = result.equation, result.maximum.theta
    columns = [name + end for name in equation.written.variables for end in ("", "_sd")]
    chances = [f"p_{k + 1}" for k in range(equation.regimes.count)] if equation.regimes else []
    if clashes := {name for name in columns if [*columns, *chances].count(name) > 1}:
        raise InputError(f"states has a column called {min(clashes)!r}. Rename that variable.")
    data = counting_partial_points(held_part(result.data, len(result.data)))
    objective = result.objective if result.likelihood.infers_states else _filter(result, data)
    found = objective.latent_states(data, theta, in_gaps=True)
    deviations = np.sqrt(np.einsum("nii->ni", found.covariance).clip(0))
    mean = _wrapped(equation, data, found.mean)
    pairs = np.stack([mean, deviations], axis=-1).reshape(len(found.points), -1)[:, : len(columns)]
    values = np.full((len(data), len(columns) + len(found.probabilities)), np.nan)
    values[found.points] = np.column_stack([pairs, *found.probabilities.values()])
    table = _by_time(data, values, [*columns, *found.probabilities])
    if equation.regimes:
        table[REGIME] = 1 + table[list(found.probabilities)].to_numpy().argmax(axis=1)
    return table


def _wrapped(equation: Equation, data: Recording, states: Array) -> Array:
    """With each measured angle wrapped as its readings are."""
    states, columns = states.copy(), np.zeros((len(states), data.n_variables))
    for k, term in enumerate(equation.reading_terms):
        if data.circles.period(k):
            i = equation.variables.index(str(term.recipe))
            columns[:, k] = states[:, i]
            states[:, i] = data.circles.wrap(columns)[:, k]
    return states


def _filter(result: Result, data: Recording) -> Objective:
    """For a fit that took the readings as the state: the filter tells what happened in gaps."""
    equation, kalman = result.equation, find_likelihood("kalman")
    require_support(kalman, replace(equation, splines=None), result.data)  # it only runs them
    statistics = kalman.prepare(equation, data, result.maximum.theta, None)
    return Objective(equation, kalman, data, statistics)


def _by_time(data: Recording, values: Array, columns: list[str]) -> pd.DataFrame:
    between = np.isnan(data.t)
    index = pd.Index(data.t[~between], name="t")
    if data.n_trajectories > 1:
        runs = np.cumsum(between)[~between]
        if data.labels != numbered(data.n_trajectories):
            runs = np.array(data.labels)[runs]
        index = pd.MultiIndex.from_arrays([runs, index], names=["trajectory", "t"])
    return pd.DataFrame(values[~between], index, columns)
