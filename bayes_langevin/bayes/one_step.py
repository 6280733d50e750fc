"""Predictions of each reading from the measured past, as LOO-PIT needs them."""

from collections.abc import Callable

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.likelihoods.kalman.filter import Evaluation, Filter, frame_of
from bayes_langevin.likelihoods.kalman.likelihood import Kalman
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.simulation.simulate import draw_steps

type Predictor = Callable[[Array, np.random.Generator], Array]
"""From a parameter vector to the readings (transitions, p) that end the transitions."""


def one_step_predictor(objective: Objective, data: Recording) -> Predictor:
    """For `data` in memory, which may be a part of the objective's series."""
    equation, ends = objective.equation, data.transition_rows() + 1
    if not isinstance(objective.likelihood, Kalman):
        steps = data.transitions()
        return lambda theta, random: data.circles.wrap(
            steps.x + draw_steps(equation, theta, steps, random)
        )
    direct = Filter.of(equation, data, frame_of(objective.statistics.arrays))
    row_of = np.zeros(len(data) + 1, dtype=int)  # the last is for rows without a point
    row_of[direct.rows.origin] = np.arange(len(direct.rows))
    rows, evaluation, readings = row_of[ends], Evaluation(direct), data.x[ends]

    def predict(theta: Array, random: np.random.Generator) -> Array:
        """Each reading is also given those to its left, as in the filter."""
        errors, variances = np.hsplit(evaluation.run(theta).outputs[rows], 2)
        with np.errstate(invalid="ignore"):
            return readings - errors + np.sqrt(variances) * random.standard_normal(errors.shape)

    return predict
