"""Several kinds of interval side by side, with the posterior mass that each holds."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin._types import Array
from bayes_langevin.bayes.sampling import draws_of
from bayes_langevin.diagnostics.first_look import warn_if_void
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, check_level, unknown
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.uncertainty.intervals import COLUMNS, KINDS, interval_table

OF_POSTERIOR = ("hdi", "eti")
USUAL = ("bpci", "calibrated", "profile")


def compare_intervals(
    fit: Fit,
    posterior: xr.DataTree | None = None,
    level: float = 0.95,
    *,
    kinds: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Several kinds of interval at one level, with the posterior mass that each really holds.

    Parameters
    ----------
    fit : Fit
    posterior : xarray.DataTree, optional
        From `sample`. Without it there are no "hdi" and "eti" rows, and no posterior mass.
    level : float
    kinds : sequence of str, optional
        Those of `intervals`, and "hdi" and "eti", in the order wanted. By default bpci,
        calibrated, profile, hdi and eti.

    Returns
    -------
    pandas.DataFrame
        A row for each parameter and kind: `parameter`, `kind`, `estimate`,
        `lower`, `upper`, `nu`, `posterior_mass`, `lower_at_bound` and
        `upper_at_bound`. `nu` is the level that the interval claims by its own method.
    """
    result = result_of(fit)
    table = comparison_table(result, posterior, level, kinds)
    if "recommended" not in set(table["kind"]):  # which says so itself
        warn_if_void(result, "These intervals")
    return table


def comparison_table(
    result: Result, posterior: xr.DataTree | None, level: float, kinds: Sequence[str] | None
) -> pd.DataFrame:
    level = check_level(level)
    draws = None if posterior is None else draws_of(result, posterior)
    if kinds is None:
        kinds = USUAL if draws is None else USUAL + OF_POSTERIOR
    tables = {}
    for kind in _checked(kinds):
        if kind in KINDS:
            tables[kind] = interval_table(result, kind, level)
        elif draws is None:
            raise InputError(f'"{kind}" needs a posterior. Make one with bl.sample(fit).')
        else:
            tables[kind] = _of_draws(result, draws, kind, level)
    for table in tables.values():
        table["posterior_mass"] = np.nan
        if draws is not None:
            inside = (draws >= table["lower"].to_numpy()) & (draws <= table["upper"].to_numpy())
            table["posterior_mass"] = np.where(table["lower"].isna(), np.nan, inside.mean(axis=0))
    order = pd.MultiIndex.from_product(
        [result.model.parameters, tables], names=["parameter", "kind"]
    )
    shown = ["estimate", "lower", "upper", "nu", "posterior_mass", *COLUMNS[-2:]]
    return pd.concat(tables).swaplevel().reindex(order)[shown].reset_index()


def _checked(kinds: Sequence[str]) -> list[str]:
    named = [kinds] if isinstance(kinds, str) or not isinstance(kinds, Iterable) else list(kinds)
    if not named:
        raise InputError('kinds is empty. Name at least one, such as "profile".')
    for kind in named:
        if kind not in KINDS + OF_POSTERIOR:
            raise unknown("kind of interval", kind, KINDS + OF_POSTERIOR)
    return named


def _of_draws(result: Result, draws: Array, kind: str, level: float) -> pd.DataFrame:
    """ArviZ's numbers, without the time that it takes to import."""
    if kind == "eti":
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    else:  # the shortest interval between two draws
        ordered, span = np.sort(draws, axis=0), min(int(level * len(draws)), len(draws) - 1)
        first = (ordered[span:] - ordered[: len(draws) - span]).argmin(axis=0)
        lower, upper = np.take_along_axis(ordered, np.array([first, first + span]), axis=0)
    columns = {"estimate": result.estimates, "lower": lower, "upper": upper, "nu": level}
    return pd.DataFrame(columns).assign(lower_at_bound=False, upper_at_bound=False)
