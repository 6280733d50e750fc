"""A long series with an even step as weights on a grid of states and steps.

The log-density is smooth in the state and in asinh of the step's z-score, which is fine where the
diffusion gives way to the jumps, and coarse in the far tails. Between the nodes it is a quintic.
"""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.pairs import ORDER
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves

_STATES = 16  # nodes along x, at level 0
_SPACING = 0.05  # in asinh(z), at level 0: 0.2 standard deviations where jumps take over
_REACH = 12.0  # in asinh(z), which is 80,000 standard deviations
_MANY_DECADES = 10  # a positive series that spans this factor gets nodes even in log x
_DENOMINATORS = 1 / (np.subtract.outer(range(ORDER), range(ORDER)) + np.eye(ORDER)).prod(axis=1)


type Weighted = tuple[Transitions, Array]
"""Steps, and the weights with which they stand for a series."""


def weighted_steps(
    equation: Equation, data: Recording, theta: Array, level: int, finer: Weighted | None = None
) -> Weighted:
    """Each level halves the spacing. The steps of a `finer` grid spare the pass over the series."""
    from bayes_langevin.data.sums.kernels import plane_weights  # which loads Numba

    [low], [high], tau = data.summary.lowest_origin, data.summary.highest_origin, data.dt
    assert tau is not None
    logarithmic = 0 < _MANY_DECADES * low < high
    along = np.log if logarithmic else np.asarray
    states = (np.geomspace if logarithmic else np.linspace)(low, high, _STATES * 2**level)
    scores = np.arange(-_REACH, _REACH, _SPACING / 2**level)

    def centre_and_spread(x: Array) -> tuple[Array, Array]:
        [drift], [diffusion] = curves(equation, x, theta[None])
        return drift * tau, np.sqrt(2 * diffusion * tau)

    def weights_of(steps: Transitions, counts: Array | None = None) -> Array:
        centre, unit = centre_and_spread(steps.x[:, 0])
        places = (
            _place(along(states), along(steps.x[:, 0])),
            _place(scores, np.arcsinh((steps.dx[:, 0] - centre) / unit)),
        )
        counts = np.ones(len(steps)) if counts is None else counts
        return plane_weights(np.array(places), counts, (len(states), len(scores)), _DENOMINATORS)

    if finer is None:
        weights = data.reduce(lambda block: weights_of(block.transitions()))
    else:
        weights = weights_of(*finer)
    row, column = np.nonzero(weights)
    centre, unit = centre_and_spread(x := states[row])
    dx = centre + unit * np.sinh(scores[column])
    steps = Transitions(x[:, None], dx[:, None], np.zeros(len(x)), np.full(len(x), tau))
    return steps, weights[row, column]


def _place(nodes: Array, x: Array) -> Array:
    """Counted in these even nodes, and kept within them. NaN goes to the first."""
    return np.fmin(np.fmax((x - nodes[0]) / (nodes[1] - nodes[0]), 0), len(nodes) - 1)
