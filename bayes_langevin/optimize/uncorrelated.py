"""Series that forget their state within one step, so that no rate of relaxation can be read."""

import numpy as np

from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.circles import Circles
from bayes_langevin.data.recording import Recording
from bayes_langevin.model.equation import Equation

_SAMPLE = 200_000  # transitions, which show a correlation of 0.01
_CHANCE = 2.5  # standard errors of a correlation, which chance exceeds in 1% of series
_FEWEST = 30  # with fewer transitions even a correlation of one half could be chance
_SHORT_SHARE = 0.1  # of uneven steps: memory may show in the shortest alone


def points_are_uncorrelated(data: Recording) -> bool:
    """Whether no variable is correlated with its own value one step before, beyond chance."""
    if data.n_transitions < _FEWEST:
        return False
    steps = data.transitions(at_most=_SAMPLE)
    shortest = steps[steps.tau <= np.quantile(steps.tau, _SHORT_SHARE)]
    return all(_within_chance(s, data.circles) for s in (steps, shortest) if len(s) >= _FEWEST)


def _within_chance(steps: Transitions, circles: Circles) -> bool:
    before, after = (circles.centred(x) for x in (steps.x, steps.x + steps.dx))
    limit = _CHANCE / np.sqrt(len(steps)) * before.std(axis=0) * after.std(axis=0)
    return bool((np.abs((before * after).mean(axis=0)) < limit).all())


def describe_lost_memory(equation: Equation) -> str:
    """The cause and the remedy, for a series whose points are uncorrelated."""
    rates = [name for name in equation.parameters if _sets_a_rate(equation, name)]
    which = f" (set by {', '.join(rates)})" if rates else ""
    return (
        f"Successive points are uncorrelated, which bounds the rate of relaxation{which} from "
        "below only: the series forgets its state within one step. No likelihood can tell the "
        "drift from the diffusion then. Sample more finely."
    )


def _sets_a_rate(equation: Equation, name: str) -> bool:
    """Whether the parameter is in the drift, and is more than a constant added to it."""
    terms = [term for term in equation.drift if name in term.names]
    return bool(terms) and equation.degree(terms, [name, *equation.variables]) > 1
