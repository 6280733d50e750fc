"""The stepwise model of section V as a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_langevin._types import Bins
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.errors import InputError
from bayes_langevin.estimation.bins.nonparametric import bin_columns, make_grid
from bayes_langevin.likelihoods.base import finite_or_impossible

FEWEST = 4
"""With fewer points in a bin, its posterior under uniform priors cannot be normalised."""


def stepwise_model(data: TimeSeries, bins: Bins | None = None) -> pm.Model:
    """A PyMC model with a drift and a diffusion in each bin, under uniform priors.

    Parameters
    ----------
    data : TimeSeries
        Of one variable.
    bins : int or array_like, optional
        As for `nonparametric`. Bins with fewer than 4 transitions are left out.

    Returns
    -------
    pymc.Model
        With `drift` and `diffusion` along the dimension `x`, the bins' midpoints. Pass it to
        ``pm.sample(model=...)``. Its MAP is the estimate of `nonparametric`.
    """
    recording = recording_of(data)
    grid = make_grid(recording, bins)
    if data.n_variables > 1:
        raise InputError("stepwise_model does not support a vector state. Use nonparametric.")
    rows, _ = grid.sums(recording)
    sums = rows.count, rows.time, rows.shift[:, 0], rows.square[:, 0, 0]
    columns = bin_columns(*sums, "mle", False, 0.95)
    used = (rows.count >= FEWEST) & np.isfinite(columns["diffusion"])
    if not used.any():
        raise InputError(f"No bin holds {FEWEST} transitions. Use fewer bins.")
    rows, mean, spread = rows[used], columns["drift"][used], columns["diffusion"][used]
    count, time, shift, square = (column[used] for column in sums)
    log_step = recording.summary.sum_log_step / data.n_transitions
    with pm.Model(coords={"x": rows.x[:, 0]}) as model:
        diffusion = pm.HalfFlat("diffusion", dims="x", initval=spread)
        error = np.sqrt(2 * spread / rows.time)
        drift = pm.Deterministic("drift", mean + error * pm.Flat("drift_score", dims="x"), dims="x")
        # The small-τ densities of the steps in a bin, where `square` is the sum of Δx²/τ.
        misfit = square - 2 * drift * shift + drift * drift * time
        terms = -misfit / (4 * diffusion) - count * (pt.log(4 * np.pi * diffusion) + log_step) / 2
        pm.Potential("log-likelihood", finite_or_impossible(terms.sum()))
    return model
