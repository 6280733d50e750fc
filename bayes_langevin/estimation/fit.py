"""`fit` and what it returns, as users see them."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_langevin._types import Bins
from bayes_langevin.data.selection import counting_partial_points
from bayes_langevin.data.series import TimeSeries, as_series, recording_of
from bayes_langevin.diagnostics.first_look import with_verdict_warning
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.sandwich import sandwich_of, too_little_data
from bayes_langevin.errors import InputError, warn
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.model.model import Model, as_model, specification_of
from bayes_langevin.model.specification import matched
from bayes_langevin.progress import showing_progress
from bayes_langevin.text import fields_as_html, fields_as_text, printable

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A verified maximum of the likelihood. Made by `fit`, `smooth` and `load`.

    That of `smooth` is the maximum of a penalised likelihood, which is a MAP.

    Attributes
    ----------
    model : Model
    data : TimeSeries
        The series, with its columns in the order of the model's variables.
    """

    model: Model
    data: TimeSeries
    _result: Result

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the fit raised."""
        return self._result.warnings

    @property
    def version(self) -> str:
        """The version of the package that made it."""
        return self._result.version

    @property
    def likelihood(self) -> str:
        """The name of the likelihood."""
        return self._result.likelihood.name

    @property
    def statistics(self) -> str:
        """Whether the data entered the likelihood one by one or reduced, in words."""
        return self._result.objective.statistics.description

    @property
    def n_transitions(self) -> int:
        """The number of increments that were fitted."""
        return self._result.data.n_transitions

    @property
    def log_likelihood(self) -> float:
        """L at the estimate, constants included, given the readings that the printed fit names."""
        return self._result.maximum.log_likelihood

    @property
    def estimates(self) -> pd.Series:
        """The maximum-likelihood estimate, or the MAP of smooth curves, by parameter."""
        return self._result.estimates

    @property
    def std_errors(self) -> pd.Series:
        """Marginal standard errors from the curvature at the estimate, by parameter."""
        return self._result.std_errors

    @property
    def robust_errors(self) -> pd.Series:
        """Standard errors that also hold for heavy tails, bursts, and trajectories that differ.

        They come from how long stretches of the series, or whole trajectories, disagree. With
        too little data for that they are NaN, with a warning.
        """
        try:
            if objection := too_little_data(self._result):
                raise InputError(objection)
            ratio = sandwich_of(self._result).ratio
        except InputError as error:  # also for a series that was not saved
            warn(str(error))
            ratio = np.full(len(self.model.parameters), np.nan)
        return (self.std_errors * ratio).rename("robust_error")

    @property
    def covariance(self) -> pd.DataFrame:
        """The inverse of the curvature at the estimate."""
        basis = self._result.maximum.basis
        return pd.DataFrame(basis @ basis.T, self._result.index, list(self.model.parameters))

    @property
    def bounds(self) -> pd.DataFrame:
        """The bounds in use by parameter, which are the model's own or else wide ones."""
        return self._result.bounds

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """An ordinary `pm.Model` with one variable for each parameter, starting at the estimate."""
        from bayes_langevin.bayes.pymc_model import build_pymc_model

        return build_pymc_model(self._result.model, self._result.maximum)

    def __getstate__(self) -> dict[str, object]:
        """Without the PyMC model, which holds compiled functions."""
        return {name: value for name, value in vars(self).items() if name != "pymc_model"}

    def __repr__(self) -> str:
        from bayes_langevin.report import description

        result = self._result
        fields = [("verdict", description.headline(result)), *description.fields(result)]
        head = fields_as_text(description.title(result), fields)
        table = description.table(result).to_string()
        return printable("\n\n".join([head, table, *description.remarks(result)]))

    def _repr_html_(self) -> str:
        from bayes_langevin.report import description

        result = self._result
        fields = [("verdict", description.headline(result)), *description.fields(result)]
        head = fields_as_html(description.title(result), fields)
        remarks = "".join(f"<p>{html.escape(line)}</p>" for line in description.remarks(result))
        return head + description.table(result).to_html() + remarks


def result_of(fit: object) -> Result:
    """The way into a `Fit`."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the result of bl.fit, received {type(fit).__name__}.")
    return fit._result  # noqa: SLF001


def as_fit(result: Result) -> Fit:
    return Fit(
        as_model(result.model), as_series(counting_partial_points(result.data, False)), result
    )


def fit(
    model: Model,
    data: TimeSeries,
    likelihood: str | None = None,
    *,
    bins: Bins | None = None,
    start: Mapping[str, float] | None = None,
) -> Fit:
    """Find the parameters that maximise the likelihood: the MAP under uniform priors.

    Parameters
    ----------
    model : Model
    data : TimeSeries
    likelihood : str, optional
        "small-tau", "binned", "exact", "fokker-planck", "kalman", "hidden-markov" or "auto".
        The default is "small-tau"; or "hidden-markov" for a model with regimes or a hidden
        volatility; or "kalman" for one with other hidden variables, noise or exposure.
        "auto" takes the cheapest that the step does not bias; the printed fit says why.
    bins : int or array_like, optional
        For "binned": the number of equal bins (100 by default) or their edges. For two
        variables, one number (30 by default) or a pair.
    start : dict, optional
        Rough values for some or all of the parameters, added to any in the model's file. They are
        tried beside the search, and the higher peak wins.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the model, the data and the likelihood do not go together.
    FitError
        If no maximum can be verified, or the data cannot tell some parameters apart.

    Warns
    -----
    LangevinWarning
        If the estimate leans on a bound, if the step, the bins, thinning or idle time bias it,
        if the plain errors are clearly too small, if another peak is nearly as high, or if a
        parameter has the name of a column of the file. Also if the verdict is to quote no interval,
        or a parameter clearly changes along the series. Beyond 50,000 points that rests on a first
        look at a sample, and the printed verdict may find more.
    """
    given = recording_of(data)
    specification, recording = matched(specification_of(model).starting_at(start), given)
    with showing_progress():
        result = with_verdict_warning(fit_quietly(specification, recording, likelihood, bins))
    if specification.parameters != model.parameters or specification.equation.splines:
        model = as_model(result.model)
    for warning in result.warnings:
        warn(warning)
    return Fit(model, data if recording.plain is given else as_series(recording.plain), result)
