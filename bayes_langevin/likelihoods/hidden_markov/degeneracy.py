"""Places where L has no maximum, since it rises for ever or a rate has no upper limit."""

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import FitError
from bayes_langevin.likelihoods.hidden_markov.filter import Filter

_SMALL_STEPS = 0.01  # the share of the steps, other than repeats, that count as the smallest
_COLLAPSED = 0.25  # of their size: a diffusion below that explains only the repeats
_FEWEST_STEPS = 3.0  # in a regime: a narrow one with fewer has collapsed onto them
_FORGOTTEN = 0.05  # the memory that a chain has left after one step, if it has as good as none


def collapse(direct: Filter, theta: Array) -> FitError | None:
    """If a hidden state is too narrow for any step but those that repeat a value, or a few."""
    for i, dx in enumerate(direct.increments):
        values, counts = np.unique(dx, return_counts=True)
        offsets = np.abs(dx - values[counts.argmax()])
        least = (_COLLAPSED * np.quantile(offsets[offsets > 0], _SMALL_STEPS)) ** 2
        is_narrow = np.empty((len(direct.chain.states), len(direct)), dtype=bool)
        for rows in direct.chunks():
            is_narrow[:, rows] = direct.scores(theta, rows)[i][1] < least
        if not is_narrow.any():
            continue
        chance = np.empty(len(direct))
        for rows, chances in direct.smoothed(theta):
            chance[rows] = (chances * is_narrow[:, rows]).sum(axis=0)
        is_repeat = (offsets == 0) & (counts.max() > 1)
        if chance.sum() > _FEWEST_STEPS and chance @ is_repeat > chance.sum() / 2:
            return FitError(
                f"The diffusion collapses onto repeated values: {is_repeat.mean():.0%} of the "
                f"steps are exactly {values[counts.argmax()]:.3g}, and the likelihood rises "
                "for ever as a hidden state without noise takes those. Mark values that only "
                "repeat the last one as missing, or leave them out and give the times."
            )
        # A diffusion that depends on the state may be narrow at a few steps in any regime.
        if (
            direct.equation.regimes
            and chance.sum() <= _FEWEST_STEPS
            and is_narrow.mean(axis=1).max() > 0.5
        ):
            return FitError(
                "A regime collapses onto a few steps, and the likelihood rises for ever as its "
                "diffusion falls to 0. Fit fewer regimes, or let fewer parameters switch."
            )
    return None


def lost_memory(direct: Filter, theta: Array) -> FitError | None:
    _, [matrix] = direct.chain.matrices(theta, np.array([np.median(direct.steps["tau"])]))
    if not np.trace(matrix) - 1 < _FORGOTTEN:  # the sum of all eigenvalues but the 1
        return None
    sizes = np.abs(direct.increments)
    return FitError(
        "The best hidden state changes afresh at every step, so its rates have no upper limit. "
        "That is what heavy tails, a wild step or repeated values do: the largest step is "
        f"{sizes.max() / np.median(sizes[sizes > 0]):.0f} times the median, and "
        f"{np.mean(sizes == 0):.0%} are 0. Mark bad values as missing. Or fit the model "
        "without the hidden state, whose robust intervals allow for heavy tails."
    )
