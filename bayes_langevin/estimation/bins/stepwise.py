"""The stepwise model of section V as a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_langevin._types import Bins
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.errors import InputError
from bayes_langevin.estimation.bins.bin_intervals import bin_columns
from bayes_langevin.estimation.bins.nonparametric import make_grid
from bayes_langevin.likelihoods import find_likelihood, gaussian
from bayes_langevin.model.model import Model, specification_of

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
    arrays = gaussian.arrays_of_rows(
        rows, recording.summary.sum_log_step * rows.count.sum() / data.n_transitions
    )
    with pm.Model(coords={"x": rows.x[:, 0]}) as model:
        diffusion = pm.HalfFlat("diffusion", dims="x", initval=spread)
        error = np.sqrt(2 * spread / rows.time)
        drift = pm.Deterministic("drift", mean + error * pm.Flat("drift_score", dims="x"), dims="x")
        inputs = {name: pt.constant(array) for name, array in arrays.items()}
        equation = specification_of(Model("drift", "diffusion")).equation
        parameters = {"drift": drift, "diffusion": diffusion}
        pm.Potential(
            "log-likelihood", find_likelihood("binned").expression(equation, parameters, inputs)
        )
    return model
