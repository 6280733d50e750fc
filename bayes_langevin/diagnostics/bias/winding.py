"""Steps of an angle that go more than half a turn, and so are mistaken for shorter ones."""

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.diagnostics.bias.size import bias_of_change
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.optimize.scoring import Linearisation

AMBIGUOUS = 0.01
"""A share of mistaken steps that is worth a warning, however short the series."""

_MOST_ROWS = 5000
_NEARLY_HALF = 0.45  # of a turn: about every second step that seems this long was longer
_TURNS = np.arange(1, 7)[:, None]  # enough for a step whose spread is a whole turn


def _as_taken(mean: Array, variance: Array, period: float) -> tuple[Array, Array, Array]:
    """What the shortest way round adds to the mean and the square of a normal step, and the chance
    that it is the wrong way.

    A step with the spread s passes the k-th half turn on one side with the chance p at the
    density φ/s. That takes P·p off its mean, and adds (2k - 1)·P²·p - 2·P·s·φ to its square.
    """
    spread = np.minimum(np.sqrt(variance), period)
    shift, square, share = np.zeros(len(mean)), spread**2 - variance, np.zeros(len(mean))
    for side in (-1, 1):
        z = ((_TURNS - 0.5) * period - side * mean) / spread
        chance, density = special.ndtr(-z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        shift -= side * period * chance.sum(axis=0)
        square += period * ((2 * _TURNS - 1) * period * chance - 2 * spread * density).sum(axis=0)
        share += chance[0]
    return shift, square, share


def winding_bias(maximum: Maximum) -> tuple[Array, float]:
    """The bias, and the share of the steps that the fitted model takes beyond half a turn."""
    objective = maximum.objective
    equation, data = objective.equation, objective.data
    mistakes = data.circles and not objective.likelihood.support.windings
    if not mistakes or data.is_absent:
        return np.zeros(len(maximum.theta)), 0.0
    steps = data.transitions(at_most=_MOST_ROWS)
    if equation.has_singular_diffusion or not equation.is_seen_directly or data.is_partial:
        # D2 at the readings does not tell the spread of a step, so count them.
        periods = np.array(data.circles.periods)
        nearly = (np.abs(steps.dx) > _NEARLY_HALF * periods) & (periods > 0)
        return np.zeros(len(maximum.theta)), nearly.any(axis=1).mean() / 2
    rows = Rows.of_steps(steps, data.n_transitions / len(steps))
    local, share = Linearisation.at(equation, rows, maximum.theta), 0.0
    drift, diffusion = np.zeros(local.drift.shape), np.zeros(local.diffusion.shape)
    for i in np.flatnonzero(data.circles.periods):
        mean, variance = local.drift[:, i] * steps.tau, 2 * local.diffusion[:, i, i] * steps.tau
        shift, square, wrong = _as_taken(mean, variance, data.circles.periods[i])
        drift[:, i], diffusion[:, i, i] = shift / steps.tau, square / (2 * steps.tau)
        share += wrong.mean()
    return bias_of_change(local, (drift, diffusion)) + bias_of_jumps(maximum), share


def bias_of_jumps(maximum: Maximum) -> Array:
    """Of the parameters of their size, roughly: n jumps give its square to a share of √(2/n)."""
    equation, data = maximum.objective.equation, maximum.objective.data
    if not (equation.jumps and data.circles) or data.is_absent:
        return np.zeros(len(maximum.theta))
    steps = data.transitions(at_most=_MOST_ROWS)
    rate, mean, variance = equation.jumps_at(steps.x, steps.drive, maximum.theta)
    expected, square = rate * steps.tau, _as_taken(mean, variance, data.circles.period())[1]
    lost = np.average(square / variance, weights=expected)
    in_errors = lost * np.sqrt(data.n_transitions * expected.mean() / 2)
    return np.isin(equation.parameters, equation.jumps.size.names) * in_errors * maximum.errors


def describe_winding(share: float) -> str:
    return (
        "The steps are so large that the shortest way round is ambiguous: at least "
        f"{100 * share:.2g}% of them go more than half a turn."
    )
