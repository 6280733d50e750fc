"""`derived`: the estimate and the interval of any formula of the parameters."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError, check_level, check_table, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.quantities import Quantity
from bayes_langevin.predictions.caveats import pass_on_warnings
from bayes_langevin.predictions.draws import band, plausible
from bayes_langevin.uncertainty.ranges import derived_interval

COLUMNS = ["estimate", "lower", "upper", "kind"]


def derived(
    fit: Fit,
    formulas: Mapping[str, str] | None = None,
    posterior: xr.DataTree | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The estimate and the recommended interval of formulas of the parameters.

    The interval is that which `intervals` would recommend for the model rewritten with the
    quantity as a parameter. The formula need not be monotonic.

    Parameters
    ----------
    fit : Fit
    formulas : dict, optional
        By name, such as ``{"variance": "Q/gamma"}``. Each may use the model's parameters and
        constants, and the names before it. By default those that the model's file declares.
    posterior : xarray.DataTree, optional
        With it, the interval is the equal-tailed one of the draws, which are spread to match the
        robust errors if the verdict calls for that.
    level : float

    Returns
    -------
    pandas.DataFrame
        By name: `estimate`, which is the formula at ``fit.estimates``; `lower` and `upper`; and
        `kind`: "profile" or "robust", with a posterior "eti" or "robust eti", or else "none" with
        NaN for the ends.

    Warns
    -----
    LangevinWarning
        If no interval of the fit holds, or if the data allow parameters at which a formula is
        undefined or infinite. An end may then be infinite.
    """
    result, level = result_of(fit), check_level(level)
    if result.equation.splines:
        raise InputError(
            "derived does not support smooth curves, which have no named parameters. Print the fit "
            "for its features, or use curves, fixed_points and passage_time."
        )
    model = result.model.deriving(formulas)
    asked, regimes = check_table("derived", formulas), model.equation.regimes
    if not (names := list((regimes.in_each(asked) if regimes else asked) or model.derived)):
        raise InputError(
            'The model declares no derived quantities. Give some, such as {"variance": "Q/gamma"}.'
        )
    quantities = model.quantities()
    table, caveats = derived_table(result, {n: quantities[n] for n in names}, posterior, level)
    if (verdict := verdict_of(result)).kind is None:
        warn(f"No interval is recommended. {verdict.reason}")
    else:
        pass_on_warnings(result, posterior, "Each interval")
    for caveat in caveats:
        warn(caveat)
    return table


def derived_table(
    result: Result, quantities: Mapping[str, Quantity], posterior: xr.DataTree | None, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `derived`, and its caveats."""
    kind, rows, caveats = verdict_of(result).kind, [], []
    draws = None if posterior is None else plausible(result, posterior, None)
    for name, quantity in quantities.items():
        [estimate], found = quantity.values(result.maximum.theta[None]), []
        if not np.isfinite(estimate):
            ends, found = [np.nan] * 2, ["is undefined or infinite at the estimate."]
        elif kind is None:
            ends = [np.nan] * 2
        elif not quantity.used:
            ends = [estimate] * 2
        elif draws is None:
            ends, found = derived_interval(result, quantity, kind, level)
        else:
            ends, found = _of_draws(quantity, draws, level)
        label = kind if posterior is None else "robust eti" if kind == "robust" else "eti"
        rows.append((estimate, *ends, "none" if np.isnan(ends).any() else label))
        caveats += [f"{name} {caveat}" for caveat in found]
    return pd.DataFrame(rows, pd.Index(list(quantities), name="quantity"), COLUMNS), caveats


def _of_draws(quantity: Quantity, theta: Array, level: float) -> tuple[list[float], list[str]]:
    """As `derived_interval`, for the estimate and the draws in `theta`."""
    values = quantity.values(theta)
    _, [lower], [upper] = band(values[:, None], level)
    is_lost = ~np.isfinite(values[1:])
    is_beyond = np.zeros(len(values), dtype=bool)
    for edge in quantity.edges():
        is_beyond |= edge.values(theta) * edge.values(theta[:1]) < 0
    if (share := np.mean(is_lost | is_beyond[1:])) < (1 - level) / 2 / 5:  # it hardly moves an end
        return [lower, upper], []
    fate = "left out" if is_lost.any() else "kept, with the sign that they give it"
    return [lower, upper], [
        f"is undefined, or beyond a pole, in {share:.1%} of the draws. Those are {fate}."
    ]
