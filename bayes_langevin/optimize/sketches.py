"""Stand-ins for the data, for the searches that the ordinary sketch would mislead."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums import binning
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.model.equation import Equation
from bayes_langevin.optimize.rhythms import MAX_STEPS, Rhythm, highest_frequency

_CLEAR_GAIN = 60.0  # in L: a rhythm this strong stands far above every peak of the noise
_LEAST_STEPS = 4000  # for the rest of the model, however strong its rhythm
_GROUPS_IN_A_PERIOD = 4  # in the shortest that is searched; most periods are far longer
_LAGGED_GROUPS = 100  # as many as the ordinary sketch has


def wave_sketch(equation: Equation, data: Recording, rhythms: list[Rhythm]) -> Rows:
    """Rows that resolve any period, and are enough to show the weakest of these rhythms."""
    steps = data.transitions(at_most=MAX_STEPS)
    if equation.dimension == 1 and not equation.is_driven:
        x = steps.x[:, 0]
        return _grouped(steps, x, np.floor(x * highest_frequency(data, 0) * _GROUPS_IN_A_PERIOD))
    gain = min((rhythm.gain for rhythm in rhythms), default=np.inf)
    share = max(_CLEAR_GAIN / gain, _LEAST_STEPS / len(steps))
    # At random, since every twelfth month would show no season.
    return Rows.of_steps(steps[np.random.default_rng(0).random(len(steps)) < share])


def lagged_sketch(data: Recording) -> Rows:
    """One variable's steps, each placed at the reading before the one that it starts from.

    A reading that noise has raised is followed by a fall, which looks like a restoring force. The
    reading before it shares no noise with the step.
    """
    steps = data.transitions(at_most=MAX_STEPS)
    x = steps.x[:, 0]
    follows = np.isclose(x[:-1] + steps.dx[:-1, 0], x[1:], rtol=0, atol=1e-9 * np.ptp(x))
    if not follows.any():
        return Rows.of_steps(steps)
    before = x[:-1][follows]
    ranks = before.argsort().argsort()
    return _grouped(steps[1:][follows], before, ranks * _LAGGED_GROUPS // len(ranks))


def _grouped(steps: Transitions, x: Array, labels: Array) -> Rows:
    group = np.unique(labels, return_inverse=True)[1]
    sums = binning.add_by_bin(
        group, binning.terms(steps)[:, : binning.FOURTH], int(group.max()) + 1
    )
    return Rows.of_sums(np.bincount(group, x) / sums[:, binning.COUNT], sums)
