"""The paper's two least-squares fits to the direct estimates, NP-DE and NP-DE-CI (Table III)."""

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_langevin._types import Array, Bins
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.data.sums.compression import sketch
from bayes_langevin.errors import FitError, InputError, check_level
from bayes_langevin.estimation.bins.nonparametric import bin_table, make_grid
from bayes_langevin.estimation.choice import candidates
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.specification import series_for
from bayes_langevin.optimize.initial_values.candidates import best_start
from bayes_langevin.optimize.maximum import first_basis, fix_signs

_ROUNDS = 4  # of reweighting each curve by its own scatter, for parameters that the two share
_TIGHT = {"xtol": 1e-13, "ftol": 1e-13, "gtol": 1e-13}  # so that no estimate depends on its start


def least_squares(
    model: Model, data: TimeSeries, bins: Bins = 100, *, weighted: bool = False, level: float = 0.95
) -> pd.DataFrame:
    """Fit a model's curves to the direct estimates in bins, as was usual before the paper.

    It is here for comparison: `fit` is more precise, and its intervals hold.

    Parameters
    ----------
    model : Model
        Of one variable, free of time.
    data : TimeSeries
    bins : int or array_like
        Bins with fewer than 3 transitions are left out.
    weighted : bool
        False gives NP-DE. True gives NP-DE-CI, with weights of one over the squared width of each
        classical interval.
    level : float

    Returns
    -------
    pandas.DataFrame
        By parameter: `estimate`, `std_error`, `lower` and `upper`. The errors come from the
        scatter of the bins about each curve.
    """
    specification = specification_of(model)
    equation, level = specification.equation, check_level(level)
    if equation.dimension > 1 or equation.is_driven or not equation.has_ideal_sensor:
        raise InputError(
            "least_squares does not support a vector state, time, inputs or measurement noise."
        )
    if equation.jumps or equation.has_informative_start:
        raise InputError("least_squares does not support jumps or an initial state. Use fit.")
    if equation.splines:
        raise InputError("least_squares does not support smooth curves. Use smooth.")
    recording = series_for(equation, recording_of(data))
    candidates(specification, recording, None, None)
    table = bin_table(recording, make_grid(recording, bins), "direct", "calibrated", level).dropna()
    sizes = np.array([len(set(term.names) - set(model.variables)) for term in equation.terms])
    if (dof := len(table) - sizes).min() < 1:
        raise InputError(f"Only {len(table)} bins hold 3 transitions or more. Change the bins.")
    curves = ["drift", "diffusion"]
    target, x = table[curves].to_numpy().T, table[["x"]].to_numpy()
    widths = np.array([table[f"{curve}_upper"] - table[f"{curve}_lower"] for curve in curves])
    widths = widths if weighted else np.ones_like(widths) * np.median(widths, axis=1)[:, None]

    rows, (lower, upper) = sketch(recording, False), specification.box()
    theta = best_start(equation, recording, rows, lower, upper)
    theta, lower, upper = fix_signs(equation, rows, theta, lower, upper)
    unit = np.linalg.norm(first_basis(equation, rows, theta), axis=1)

    def misfit(z: Array) -> tuple[Array, Array]:
        drift, diffusion = equation.jacobian(x, 0.0, (theta + unit * z)[None])
        both = np.array([drift[0, :, 0], diffusion[0, :, 0, 0]]) / widths[..., None]
        return (both[..., 0] - target / widths).ravel(), both[..., 1:].reshape(-1, len(z)) * unit

    box = (lower - theta) / unit, (upper - theta) / unit
    z = np.zeros(len(theta))
    for _ in range(_ROUNDS):
        result = optimize.least_squares(
            lambda z: misfit(z)[0], z, lambda z: misfit(z)[1], box, **_TIGHT
        )
        z = result.x
        widths = widths * np.sqrt((result.fun.reshape(2, -1) ** 2).sum(axis=1) / dof)[:, None]
    if not result.success:
        raise FitError(
            f"Least squares did not converge for {', '.join(model.parameters)}. Use fit."
        )
    estimate, error = theta + unit * z, unit * np.linalg.norm(np.linalg.pinv(misfit(z)[1]), axis=1)
    in_drift = np.isin(model.parameters, equation.drift[0].names)
    half = error * special.stdtrit(np.where(in_drift, *dof), (1 + level) / 2)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - half,
        "upper": estimate + half,
    }
    return pd.DataFrame(columns, pd.Index(model.parameters, name="parameter"))
