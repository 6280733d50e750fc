"""A file for each likelihood: (equation, data) to one PyTensor expression."""

import importlib
from functools import cache

from bayes_langevin.errors import unknown
from bayes_langevin.likelihoods.base import Likelihood

LIKELIHOODS = {
    "small-tau": ("small_tau", "SmallTau"),
    "binned": ("binned", "Binned"),
    "exact": ("exact", "Exact"),
    "fokker-planck": ("fokker_planck", "FokkerPlanck"),
    "kalman": ("kalman", "Kalman"),
}
"""The module and class of each, which is imported when it is first used."""


def find_likelihood(name: str) -> Likelihood:
    if not isinstance(name, str) or name not in LIKELIHOODS:
        raise unknown("likelihood", name, LIKELIHOODS)
    return _instance(*LIKELIHOODS[name])


@cache
def _instance(module: str, kind: str) -> Likelihood:
    return getattr(importlib.import_module(f"{__name__}.{module}"), kind)()
