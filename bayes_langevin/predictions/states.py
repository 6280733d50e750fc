"""The path of the state, as the readings and the fitted model reveal it."""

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
from bayes_langevin.likelihoods.jumps.likelihood import mixture_of
from bayes_langevin.model.periods import UNWRAP

JUMPED = "jump_probability"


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
        that the step which ends at `t` held a jump.
    """
    return states_of(result_of(fit)).copy()


def states_of(result: Result) -> pd.DataFrame:
    return result.once("states", lambda: _states(result))


def _states(result: Result) -> pd.DataFrame:
    from bayes_langevin.likelihoods.kalman import filter, rows, smoother  # which load Numba

    equation, theta, kalman = result.equation, result.maximum.theta, find_likelihood("kalman")
    columns = [name + end for name in equation.variables for end in ("", "_sd")]
    if clashes := {name for name in columns if columns.count(name) > 1}:
        raise InputError(f"states has a column called {min(clashes)!r}. Rename that variable.")
    data = held_part(result.data, len(result.data))
    if equation.jumps:
        return _with_jumps(result, data, columns)
    if equation.reading_periods:
        raise InputError(f"states needs the filter, which takes no measured angle: {UNWRAP}.")
    require_support(kalman, equation, result.data)
    data = counting_partial_points(data)
    statistics = result.objective.statistics
    if result.likelihood.name != kalman.name:
        statistics = kalman.prepare(equation, data, theta, None)
    frame = filter.frame_of(statistics.arrays)
    table = rows.rows_of(equation, data, frame, gaps=True)
    found = smoother.smoothed(filter.Filter(equation, frame, table), theta)
    values = np.full((len(data), equation.dimension, 2), np.nan)
    values[found.points, :, 0] = found.mean
    values[found.points, :, 1] = np.sqrt(np.einsum("nii->ni", found.covariance).clip(0))
    return _by_time(data, values.reshape(len(data), -1), columns)


def _with_jumps(result: Result, data: Recording, columns: list[str]) -> pd.DataFrame:
    """The state is read without error, and what is hidden is whether it jumped."""
    mixture = mixture_of(result.equation, data, result.objective.statistics, result.maximum.theta)
    chance = np.full(len(data), np.nan)
    chance[data.transition_rows() + 1] = mixture.chance_of_a_jump()
    return _by_time(data, np.column_stack([data.x, 0 * np.abs(data.x), chance]), [*columns, JUMPED])


def _by_time(data: Recording, values: Array, columns: list[str]) -> pd.DataFrame:
    between = np.isnan(data.t)
    index = pd.Index(data.t[~between], name="t")
    if data.n_trajectories > 1:
        runs = np.cumsum(between)[~between]
        if data.labels != numbered(data.n_trajectories):
            runs = np.array(data.labels)[runs]
        index = pd.MultiIndex.from_arrays([runs, index], names=["trajectory", "t"])
    return pd.DataFrame(values[~between], index, columns)
