"""How far an estimate moves because the hidden state is held over each step."""

from itertools import islice

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.selection import held_part
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.progress import announce

_POINTS = 10_000  # in one simulated series
_SERIES = (6, 200)  # the fewest, which give the scatter to 30%, and the most
_PRECISION = 0.15  # standard errors, to which the bias is measured, or else
_SHARE = 0.15  # this share of it


def holding_bias(maximum: Maximum) -> Array:
    """Estimate minus truth: one Newton step on series for which the estimate is the truth.

    What lies within the error of that simulation is not counted.
    """
    objective, data = maximum.objective, maximum.objective.data
    part, steps = held_part(data, _POINTS), []
    slopes = objective.likelihood.slope_errors(
        objective.equation, part, objective.statistics, maximum.theta
    )
    for slope in islice(slopes, _SERIES[1]):
        announce("Measuring the bias of the step on simulated series")
        steps.append(maximum.newton_step(0.0, slope * data.n_transitions / part.n_transitions))
        bias, error = (
            np.mean(steps, axis=0),
            np.std(steps, axis=0) / np.sqrt(max(len(steps) - 1, 1)),
        )
        enough = np.maximum(_PRECISION * maximum.errors, _SHARE * np.abs(bias))
        if len(steps) >= _SERIES[0] and (error < enough).all():
            break
    return np.sign(bias) * np.sqrt(np.maximum(bias**2 - error**2, 0))
