"""How far the width of the bins moves a binned estimate."""

from collections.abc import Iterator

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.bias.size import bias_finding
from bayes_langevin.findings import Code, Finding
from bayes_langevin.likelihoods import find_likelihood
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.likelihoods.support import MAX_ROWS
from bayes_langevin.optimize.maximum import Maximum


def bins_findings(maximum: Maximum) -> Iterator[Finding]:
    if maximum.objective.likelihood.support.bins:
        cause, remedy = (
            "The bins are too wide: they make",
            'Use more bins, or the "small-tau" likelihood.',
        )
        finding = bias_finding(Code.BINS, maximum, binning_bias(maximum), cause, remedy)
        if finding.failed:
            yield finding


def binning_bias(maximum: Maximum) -> Array:
    """A binned estimate minus the per-sample one, from one Newton step; 0 if there is none."""
    binned, likelihood = maximum.objective, find_likelihood("small-tau")
    equation, data = binned.equation, binned.data
    too_long = equation.has_moving_kink and data.n_transitions > MAX_ROWS
    if too_long or likelihood.support.objection(equation, data):
        return np.zeros(len(maximum.theta))
    statistics = likelihood.prepare(equation, data, maximum.theta, None)
    [value], [slope] = Objective(equation, likelihood, data, statistics).gradients(
        maximum.theta[None]
    )
    return -maximum.newton_step(value, slope)
