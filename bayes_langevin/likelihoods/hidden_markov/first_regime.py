"""What the first reading of a trajectory says about its first regime.

L is conditional on that reading. In equilibrium it may well tell the regime, as where each has its
own level, and it tells nothing if all trajectories start from one place. To ignore it biases the
estimates from many short ones. So the chances of the first regime are regressed on it (Wooldridge,
Journal of Applied Econometrics 20, 39, 2005), by a multinomial logit in the reading and its square.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayes_langevin._types import Array

FEWEST_TRAJECTORIES = 20
"""With fewer, the first regimes hardly bear on the estimates."""

_PRICE = 3.0  # in L for each slope, which chance exceeds in one series of 400
_PRIOR_SPREAD = 5.0  # of a coefficient, which keeps it finite where the reading tells the regime


class FirstRegime(NamedTuple):
    """The logits are `coefficients` (K, 1 + 2d) times 1, z and z², where z is the reading in the
    `standard` (2, d) of a mean and a spread. `shares` (K,) are the mean chances."""

    standard: Array
    coefficients: Array
    shares: Array

    @staticmethod
    def none(count: int, d: int) -> "FirstRegime":
        standard = np.array([np.zeros(d), np.ones(d)])
        return FirstRegime(standard, np.zeros((count, 1 + 2 * d)), np.full(count, 1 / count))

    @staticmethod
    def learnt(x: Array, evidence: Array, start: Array) -> "FirstRegime":
        """From the first readings (n, d), and the likelihood (K, n) of each trajectory in each
        first regime, up to a factor. It is `none` unless it does clearly better than the chances
        `start`."""
        count, spread = len(start), x.std(axis=0)
        standard = np.array([x.mean(axis=0), np.where(spread > 0, spread, 1.0)])
        features = _features(x, standard)

        def cost(flat: Array) -> tuple[float, Array]:
            prior = special.softmax(flat.reshape(count, -1) @ features, axis=0)
            total = (prior * evidence).sum(axis=0)
            slope = (prior * evidence / total - prior) @ features.T
            penalty = flat / _PRIOR_SPREAD**2
            return flat @ penalty / 2 - np.log(total).sum(), penalty - slope.ravel()

        found = optimize.minimize(cost, np.zeros(count * len(features)), jac=True)
        level = start[:, None]
        for _ in range(20):  # EM for chances that are the same for all, to set the slopes against
            level = (level * evidence / (level * evidence).sum(axis=0)).mean(axis=1, keepdims=True)
        gain = -found.fun - np.log((level * evidence).sum(axis=0)).sum()
        if not gain > _PRICE * (count - 1) * (len(features) - 1):
            return FirstRegime.none(count, x.shape[1])
        coefficients = found.x.reshape(count, -1)
        shares = special.softmax(coefficients @ features, axis=0).mean(axis=1)
        return FirstRegime(standard, coefficients, shares)

    @property
    def is_used(self) -> bool:
        return bool(self.coefficients.any())

    def log_ratios(self, x: Array) -> Array:
        """By Bayes' rule, the density (K, n) of these first readings in each regime, over that in
        all. It counts as one more factor in the density of the first step."""
        logits = self.coefficients @ _features(x, self.standard)
        return special.log_softmax(logits, axis=0) - np.log(self.shares)[:, None]


def _features(x: Array, standard: Array) -> Array:
    z = (x - standard[0]) / standard[1]
    return np.vstack([np.ones(len(x)), z.T, z.T**2 - 1])
