"""Whether the hidden variables of a linear model start in equilibrium, if the model does not say.

The stationary start uses the data best, but a wrong one bends the parameters until they suit it. So
it is set, at its own maximum, against a start that is learnt from the series, at that one's. It is
rejected if it fits clearly worse, as in a likelihood-ratio test, or if it gives other estimates, as
in Hausman's test: both starts are consistent in equilibrium, and only the second otherwise.

It is also rejected if the first readings lie far out in it. L leaves their terms out, but the
hidden variables are regressed on them, which would then seem to fix some parameters closely.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from bayes_langevin.data.recording import Recording
from bayes_langevin.errors import FitError
from bayes_langevin.likelihoods.kalman import tuning
from bayes_langevin.likelihoods.kalman.formulas import formulas_of
from bayes_langevin.likelihoods.kalman.initial_values.guesses import Guess
from bayes_langevin.likelihoods.kalman.initial_values.scoring import Innovations
from bayes_langevin.likelihoods.kalman.initial_values.twins import first_drive
from bayes_langevin.likelihoods.kalman.rows import FRESH
from bayes_langevin.simulation.exact_steps import coefficients

_FALSE_ALARMS = 0.005  # the share of series in equilibrium that each test rejects
# Standard errors, in all parameters together, between the two estimates. In equilibrium they are
# about 0.1 apart. The first counts if the learnt start also gains 1 in L, the second in any case.
_MATTERS, _FAR = 0.7, 2.0
_FAR_IF_DRIVEN = 1.0  # a state that follows a changing drive is seldom in equilibrium with it
_DOUBT = 0.5  # the share of all those thresholds at which a closer look is worth its time
_MANY_RUNS = 8  # with fewer, a learnt start is hardly narrower than a diffuse one
_PINNED = 3.0  # a ratio of errors, which is far more than knowing the start should gain
_FORGOTTEN = 3.0  # relaxation times, after which a variable has all but forgotten its start
_ALLOWED = 3.0  # in L: a fall so small, with the others held, does not rule a value out


def is_arbitrary(settled: Innovations, guess: Guess) -> bool:
    """Whether a hidden variable never settles, as the slope of a trend, and may have no noise.

    It would then start at the anchor, as if that were known, which favours a variance of 0.
    """
    of = settled.anchored(guess.anchor).filter
    equation, theta = of.equation, guess.theta
    unread = ~formulas_of(equation).reading.uses.any(axis=0)
    slope = np.nan_to_num(coefficients(equation, theta, first_drive(of))[1])
    rates = np.abs(np.linalg.eigvals(slope[np.ix_(unread, unread)]))
    if not (rates * of.frame.duration < _FORGOTTEN).any():
        return False
    own = {name for i, _, term in equation.noise if unread[i] for name in term.names}
    scales = [equation.parameters.index(name) for name in equation.scales if name in own]
    lowest = of.value(theta) - _ALLOWED
    return any(of.value(np.where(np.arange(len(theta)) == i, 0.0, theta)) > lowest for i in scales)


def is_doubtful(settled: Innovations, guess: Guess) -> bool:
    """A quick look, from the maximum under the stationary start alone."""
    return _evidence(settled, guess, learnt(settled, settled, guess), guess) > _DOUBT


def is_rejected(settled: Innovations, guess: Guess, diffuse: Innovations, free: Guess) -> bool:
    """For the best guess under each of the two starts."""
    return _evidence(settled, guess, learnt(settled, diffuse, free), free) > 1


def is_worth_learning(
    settled: Innovations, diffuse: Innovations, free: Guess, data: Recording
) -> bool:
    """A diffuse start leaves a small bias for each run, which adds up if there are many. A learnt
    one does not. But it is held fixed, so it must not be what determines a parameter."""
    if data.n_trajectories >= _MANY_RUNS:
        with suppress(FitError):
            both = diffuse.anchored(free.anchor), learnt(settled, diffuse, free)
            wide, narrow = (np.linalg.norm(each.basis(free), axis=1) for each in both)
            return bool((wide < _PINNED * narrow).all())
    return False


def learnt(settled: Innovations, smoother: Innovations, guess: Guess) -> Innovations:
    """`settled` with the start that the states show, as the `smoother` finds them at the guess."""
    frame = tuning.with_learnt_start(smoother.anchored(guess.anchor).filter, guess.theta).frame
    return replace(settled, filter=replace(settled.filter, frame=frame))


def _evidence(settled: Innovations, guess: Guess, other: Innovations, free: Guess) -> float:
    """Against the stationary start, in units of the threshold."""
    settled = settled.anchored(guess.anchor)
    (here, value), (there, other_value) = settled.improved(guess), other.improved(free)
    gain = other_value - value
    distance = max(each.distance(here.theta, there.theta) for each in (settled, other))
    d, n_runs = settled.filter.equation.dimension, settled.filter.rows.table[:, FRESH].sum()
    n_learnt = min(d * (d + 3) // 2, d * n_runs)  # moments, of which one run shows only the means
    by_chance = special.chdtri(n_learnt, _FALSE_ALARMS) / 2
    if gain < -by_chance:
        return 0.0
    far = _FAR_IF_DRIVEN if settled.filter.equation.is_driven else _FAR
    signs = [gain / by_chance, min(gain, distance / _MATTERS), distance / far]
    return float(np.nan_to_num(np.max([*signs, _outlying(settled, here)]), nan=np.inf))


def _outlying(settled: Innovations, guess: Guess) -> float:
    """The χ² of the first readings, over its threshold."""
    rows = settled.filter.rows
    errors, variances = np.hsplit(settled.filter.outputs(guess.theta)[rows.table[:, FRESH] > 0], 2)
    dof = max(np.count_nonzero(errors), 1)
    return float((errors**2 / variances).sum() / special.chdtri(dof, _FALSE_ALARMS))
