"""What to do about a coarse step. A likelihood is named only if it would take the fit."""

import numpy as np

from bayes_langevin.data.sums.tails import step_tails
from bayes_langevin.diagnostics.bias.size import NEGLIGIBLE, is_beyond_estimate, size_of
from bayes_langevin.diagnostics.bias.winding import (
    AMBIGUOUS,
    bias_of_jumps,
    describe_winding,
    winding_bias,
)
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.likelihoods import accepting
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.likelihoods.support import Step
from bayes_langevin.optimize.findings import describe_lost_memory, points_are_uncorrelated

_CHEAP = 100_000  # transitions, up to which trying to prepare a likelihood costs little
_WILD = 15  # root mean squares: a step beyond this may be more than a grid can represent


def step_remedy(result: Result) -> str:
    return result.once("step remedy", lambda: _explained(result))


def is_ambiguous(result: Result) -> bool:
    """Whether it matters that steps of an angle are taken the shortest way round."""
    bias, share = winding_bias(result.maximum)
    return share > AMBIGUOUS or size_of(result.maximum, bias) > NEGLIGIBLE


def _explained(result: Result) -> str:
    if not is_ambiguous(result):
        return _remedy(result, windings=False)
    if size_of(result.maximum, bias_of_jumps(result.maximum)) > NEGLIGIBLE:
        return (
            "Jumps of more than half a turn are taken for shorter ones. If the series was recorded "
            "unwrapped, leave out the period. If not, their size is only a lower limit."
        )
    remedy = _remedy(result, windings=True)
    if _better_likelihood(result, windings=True) is None:
        remedy = f'Only "fokker-planck" counts the turns, and it cannot help here. {remedy}'
    return f"{describe_winding(winding_bias(result.maximum)[1])} {remedy}"


def _remedy(result: Result, windings: bool) -> str:
    if _has_lost_memory(result):
        return describe_lost_memory(result.equation)
    if result.likelihood.support.step is Step.ANY_IF_LINEAR:
        return "The filter takes the state to be Gaussian. Sample more finely, or with less noise."
    if result.likelihood.support.step is Step.HELD:
        return "The likelihood holds the hidden state over each step. Sample more finely."
    if (other := _better_likelihood(result, windings)) is not None:
        return f'Use the "{other.name}" likelihood.'
    return "Sample more finely: no other likelihood does better on this model and these data."


def _has_lost_memory(result: Result) -> bool:
    hopeless = is_beyond_estimate(result.maximum, result.step_bias)
    return hopeless and not result.data.is_absent and points_are_uncorrelated(result.data)


def _better_likelihood(result: Result, windings: bool) -> Likelihood | None:
    """One that allows for the step, and for any walls and windings, and would take the fit."""

    def search() -> Likelihood | None:
        walled = np.isfinite(result.equation.domain).any()
        for other in accepting(result.equation, result.data):
            mends = not other.assumes_small_step and (other.support.walls or not walled)
            if mends and other.support.windings >= windings and _can_start(other, result):
                return other
        return None

    if result.choice is not None or _has_lost_memory(result):  # "auto" has tried them all
        return None
    return result.once(("better likelihood", windings), search)


def _can_start(likelihood: Likelihood, result: Result) -> bool:
    data = result.data
    if data.is_absent or not likelihood.is_costly:
        return True
    if data.n_transitions > _CHEAP and step_tails(data).largest.max() < _WILD:
        return True
    try:
        with np.errstate(all="ignore"):
            likelihood.prepare(result.equation, data, result.maximum.theta, None)
    except ValueError:  # a refusal, or a diffusion so steep that it overflows beyond the data
        return False
    return True
