"""Initial values at a coarse step, by the corrections that are exact for an OU process."""

import numpy as np
from scipy import optimize

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.binning import FOURTH, SHIFT, SQUARE, TIME
from bayes_langevin.data.sums.compression import Rows, grouped
from bayes_langevin.likelihoods.base import Correction


def correction(data: Recording) -> Correction:
    """From the share of x that relaxes in one step, if the steps are of about one length."""
    steps = held_part(data, 50_000).transitions()
    x = data.circles.centred(steps.x)[:, 0]
    relaxed = float(np.clip(-(x @ steps.dx[:, 0]) / (x @ x or 1.0), 1e-6, 0.95))
    rate = -np.log1p(-relaxed)
    return Correction(rate / relaxed, -2 * rate / np.expm1(-2 * rate))


def shortened_rows(data: Recording) -> Rows:
    """Each step with the length over which its drift and noise would act if they never relaxed.

    At their own lengths, a few pauses would outweigh all the other steps.
    """
    steps = data.transitions(at_most=100_000)
    steps = steps[np.argsort(steps.x[:, 0])]
    x, dx, tau = data.circles.centred(steps.x)[:, 0], steps.dx[:, 0], steps.tau

    def acting(rate: float) -> Array:
        return -np.expm1(-rate * tau) / rate

    def misfit(log_rate: float) -> float:
        rate = np.exp(log_rate)
        variance = acting(2 * rate)
        scatter = np.mean((dx + rate * acting(rate) * x) ** 2 / variance)
        return np.log(scatter) + np.log(variance).mean()

    slowest, fastest = 0.01 / tau.sum(), 3 / np.quantile(tau, 0.1)
    best = optimize.minimize_scalar(misfit, bounds=np.log([slowest, fastest]))
    for_drift, for_noise = acting(np.exp(best.x)), acting(2 * np.exp(best.x))
    weight, sums = for_drift / for_noise, np.ones((len(tau), FOURTH))
    sums[:, TIME] = weight * for_drift
    sums[:, SHIFT] = weight * dx
    sums[:, SQUARE] = dx**2 / for_noise
    return grouped(steps.x[:, 0], sums * data.n_transitions / len(tau), data.n_transitions)
