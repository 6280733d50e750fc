"""Fisher scoring with Levenberg-Marquardt damping (Marquardt, J. SIAM 11, 431, 1963).

    step = (information + damping · diag(information))⁻¹ · gradient

Without damping that is the step to the top of a quadratic model of L, and with much it is a short
step along the gradient. It converges from much further off than Newton's method does, so it
improves initial values. No reported estimate comes from here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_langevin._types import Array

_CLOSE = 0.005  # in L: a tenth of a standard error from the top, near enough for an initial value

# If L is cheap, every iteration tries all these pairs of a damping and a share of the step.
_LADDER = (
    *((damping, 1.0) for damping in (0, 1e-9, 1e-6, 1e-4, 1e-2, 1, 100)),
    *((0, 1 / 3), (0, 1 / 10), (100, 1 / 100)),
)
_MAX_CHEAP_STEPS = 80  # only a ridge that runs on for ever takes them all
_CREEPING = 1e-3  # in L: a step that gains less is creeping along such a ridge

# If it is costly, one damping is tried at a time, which falls after a success and else rises.
LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-10, 1e-2, 1e4
_MAX_COSTLY_STEPS = 50
_SMALL_GAIN = 0.02  # in L: not worth another costly step, unless the model expects `_LARGE_GAIN`
_LARGE_GAIN = 0.5
_PATIENCE = 12  # steps, within which a run has usually found its way off a plateau


class LocalModel(NamedTuple):
    """The quadratic model of L at one point.

    `gain` is the rise in L that it expects, and `step` gives the step for a damping. `evaluate`
    turns steps (k, m) into any number of points within the bounds, and L at each.
    """

    gain: float
    step: Callable[[float], Array]
    evaluate: Callable[[Array], tuple[Array, Array]]


class Iterate(NamedTuple):
    """A point with its L. It is `stationary` if the iteration stopped for a vanishing gradient."""

    theta: Array
    value: float
    stationary: bool = False


def levenberg_marquardt(
    linearise: Callable[[Array], LocalModel],
    theta: Array,
    value: float,
    *,
    costly: bool = False,
    to_beat: float = -np.inf,
) -> Iterate:
    """Raise L from its `value` at `theta`. Gives up if its pace will not bring it `to_beat`."""
    here, last = Iterate(theta, value), Iterate(theta, -np.inf)
    damping, max_steps = _FIRST_DAMPING, _MAX_COSTLY_STEPS if costly else _MAX_CHEAP_STEPS
    for done in range(max_steps if np.isfinite(value) else 0):
        try:
            local = linearise(here.theta)
        except np.linalg.LinAlgError:  # a variance has shrunk to round-off
            return last
        if not (costly or local.gain > _CLOSE):  # a costly model, once made, is worth its step
            return here._replace(stationary=True)
        last = here
        if costly:
            while here is last and damping <= _MOST_DAMPING:
                here = _best(local, [local.step(damping)], last, 0.0)
                damping = damping * 10 if here is last else max(damping / 10, LEAST_DAMPING)
        else:
            here = _best(local, [local.step(d) * share for d, share in _LADDER], last, _CREEPING)
        gain = here.value - last.value
        is_done = gain < _SMALL_GAIN and (local.gain < _LARGE_GAIN or damping > _FIRST_DAMPING)
        is_hopeless = done >= _PATIENCE and here.value + (max_steps - done) * gain < to_beat
        if here is last or (costly and is_done) or is_hopeless:
            break
    return here


def _best(local: LocalModel, steps: list[Array], here: Iterate, least_gain: float) -> Iterate:
    points, values = local.evaluate(np.array(steps))
    best = Iterate(points[values.argmax()], values.max())
    return best if best.value > here.value + least_gain else here
