"""`smooth`: a fit without a formula."""

from threadpoolctl import threadpool_limits

from bayes_langevin.data.recording import Recording
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.data.sums.spacing import narrow_rows
from bayes_langevin.diagnostics.bias.wrapping import wrapping_findings
from bayes_langevin.errors import InputError, listed
from bayes_langevin.estimation.choice import AUTO
from bayes_langevin.estimation.fit import Fit, fit
from bayes_langevin.model.model import as_model, specification_from
from bayes_langevin.model.periods import Period, make_periods
from bayes_langevin.optimize.smoothing import choose_knots

_FEWEST = 50  # transitions
_FEWEST_VALUES = 8  # different ones, between which a curve is drawn


def smooth(data: TimeSeries, likelihood: str = AUTO, period: Period | None = None) -> Fit:
    """Fit D1 and log D2 as penalised splines, whose smoothness the data choose.

    The penalty is a prior, so the estimate is its MAP, and not the maximum of the likelihood. The
    parameters are the coefficients of the splines: see the curves with `curves` and `plot_fit`.

    Parameters
    ----------
    data : TimeSeries
        Of one variable, without inputs. It may have many trajectories, gaps and uneven steps.
    likelihood : {"auto", "small-tau", "fokker-planck"}
        "auto" takes the first of the other two that the step does not bias.
    period : float or str, optional
        Makes the state an angle, such as 360 or "2*pi".

    Returns
    -------
    Fit

    Raises
    ------
    InputError, FitError
        As `fit` does, whose warnings it has too.
    """
    recording = recording_of(data)
    _require_one_plain_variable(recording)
    if period is None and (wrapping := next(wrapping_findings(recording, ["x"]), None)):
        raise InputError(
            f"{wrapping.text} smooth takes that period too. If the series is no angle, mark the "
            "points after those jumps as missing."
        )
    recording = recording.with_periods(make_periods(period, ("x",), {}))
    if len(narrow_rows(recording).x) < _FEWEST_VALUES:
        raise InputError(
            f"The series has fewer than {_FEWEST_VALUES} values that lie well apart, which is too "
            "few for a curve. Check the column, or give a model."
        )
    # The matrices are small, so the threads of BLAS would only take the cores from the passes.
    with threadpool_limits(1, "blas"):
        table = choose_knots(recording).arguments() | {"period": period, "name": "smooth curves"}
        return fit(as_model(specification_from(table)), data, likelihood)


def _require_one_plain_variable(data: Recording) -> None:
    if data.n_variables > 1:
        raise InputError(
            f"smooth does not support a vector state: the series has {listed(data.names)}. Select "
            "one column, or use discover."
        )
    if data.input_names:
        raise InputError(
            f"smooth does not support inputs: the series has {listed(data.input_names)}. Leave "
            "them out, or use discover."
        )
    data.require_distinct_times()
    if data.n_transitions < _FEWEST:
        raise InputError(
            f"Too few points: smooth curves need {_FEWEST} transitions, and the series has "
            f"{data.n_transitions}. Give a longer series, or a model."
        )
