"""A file for each likelihood: (equation, data) to one PyTensor expression."""

import importlib
from collections.abc import Iterator
from functools import cache

from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import InputError, unknown
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.likelihoods.support import MAX_ROWS, Feature
from bayes_langevin.model.equation import Equation

LIKELIHOODS = {
    "small-tau": ("small_tau", "SmallTau"),
    "binned": ("binned", "Binned"),
    "exact": ("exact", "Exact"),
    "fokker-planck": ("fokker_planck", "FokkerPlanck"),
    "hidden-markov": ("hidden_markov", "HiddenMarkov"),
    "kalman": ("kalman", "Kalman"),
}
"""The module and class of each, which is imported when it is first used. Cheapest first."""


def find_likelihood(name: str) -> Likelihood:
    if not isinstance(name, str) or name not in LIKELIHOODS:
        raise unknown("likelihood", name, LIKELIHOODS)
    return _instance(*LIKELIHOODS[name])


@cache
def _instance(module: str, kind: str) -> Likelihood:
    return getattr(importlib.import_module(f"{__name__}.{module}"), kind)()


def accepting(equation: Equation, data: Recording) -> Iterator[Likelihood]:
    """The likelihoods that take this model and these data, cheapest first."""
    every = map(find_likelihood, LIKELIHOODS)
    return (one for one in every if one.support.objection(equation, data) is None)


def require_support(likelihood: Likelihood, equation: Equation, data: Recording) -> None:
    """Refuse what a likelihood does not support, and name only those that do."""
    if (objection := likelihood.support.objection(equation, data)) is None:
        return
    others = sorted(accepting(equation, data), key=lambda other: other.assumes_small_step)
    if others:
        choices = [f'"{other.name}" (step: {other.support.step.value})' for other in others]
        remedy = f"Use {' or '.join(choices)}."
    elif data.n_transitions > MAX_ROWS:
        remedy = "No other likelihood takes this model and series either. Fit a part of the series."
    elif find_likelihood("kalman").support.lacking(equation, data) == [Feature.JUMPS]:
        remedy = 'Leave out the jumps, and use "kalman". Its robust intervals allow for them.'
    elif Feature.REGIMES.is_in(equation, data) or Feature.VOLATILITY.is_in(equation, data):
        remedy = (
            "Leave that out. Or leave out the regimes or the hidden volatility, which no other "
            "likelihood takes: the robust intervals allow for a noise that changes."
        )
    else:
        present = "; ".join(f.value for f in Feature if f.is_in(equation, data))
        remedy = f"No likelihood supports all of these: {present}. Simplify the model."
    raise InputError(f'The "{likelihood.name}" likelihood {objection}. {remedy}')
