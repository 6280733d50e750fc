"""`discover`, as users see it."""

from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.discovery.candidates import Given
from bayes_langevin.discovery.extend import Fits
from bayes_langevin.discovery.selection import select
from bayes_langevin.estimation.fit import Fit, as_fit
from bayes_langevin.model.periods import Period


def discover(
    data: TimeSeries,
    drift: Given = None,
    diffusion: Given = None,
    *,
    period: Period | None = None,
    likelihood: str = "auto",
    extend: bool = False,
) -> dict[str, Fit]:
    """Find the terms of the drift and the diffusion, among sums of candidates.

    Parameters
    ----------
    data : TimeSeries
        One variable is called x. Several keep the names of their columns.
    drift, diffusion : list of str or dict, optional
        Candidate terms without coefficients, such as ``["1", "x", "x^3", "sin(t)"]``. They may
        name the variables, the inputs of the series and t. For a vector state, one list serves
        every entry, or a dict gives lists for some, by keys such as "x" and "x,y". The default is
        polynomials in the variables and the inputs, with sines and cosines for an angle.
    period : float, str or dict, optional
        As for `Model`. Without it, a column that looks wrapped is taken as an angle.
    likelihood : str, optional
        For the fits, as in `fit`. "small-tau" saves time if only the terms are wanted.
    extend : bool, optional
        Go on to larger models, as `extend` does, from the best terms and from plainer ones. The
        result then prints what was tried.

    Returns
    -------
    dict of Fit
        The best model and its nearest rivals, best first, by their terms: "D1: x, x^3; D2: 1".
        They allow for measurement noise if the steps show it. Their intervals are optimistic,
        since they take the choice of terms as known, and each fit's `warnings` say so.

    Raises
    ------
    InputError
        If a term names what the series lacks, or is not finite on it.
    FitError
        If none of the best models can be fitted.

    Warns
    -----
    LangevinWarning
        If several models are about as good, if a column was taken as an angle, and of whatever
        `fit` would for the best.
    """
    selection = select(recording_of(data), drift, diffusion, period, likelihood, None, bool(extend))
    if selection.extension is not None:
        return Fits(selection.extension)
    return {selection.library.describe(f.choice): as_fit(f.result) for f in selection.ranked}
