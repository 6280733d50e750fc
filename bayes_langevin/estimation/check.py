"""`check`: the findings of a fit as a table."""

import pandas as pd

from bayes_langevin.diagnostics.findings import CHECKS, findings_of, worst_of
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.text import printable


def check(fit: Fit) -> pd.DataFrame:
    """Test whether the model and the likelihood suit the data.

    Returns
    -------
    pandas.DataFrame
        By check: `passed`, `value`, `threshold`, `message` and, if it failed, `remedy`. Each row
        reports the sign that came closest to its threshold, or went furthest beyond it.

        - step: the bias that the likelihood has at this step, in standard errors; also that of
          its bins, and a grid that could not be verified.
        - residuals: their distribution, autocorrelation and spectral lines, and their dependence
          on x and on the step.
        - markov: whether earlier steps predict the next one, given the present state.
        - noise: signs of measurement noise or rounding; spikes, straight-line fills, stuck values.
        - stability: whether the level and the parameters stay the same along the series and
          between trajectories, and whether the trajectories move together.

        A failed check need not void the fit: ``intervals(fit, kind="recommended")`` weighs it.
        With fewer than 20 transitions the last four cannot be made: they do not pass, and
        their value is NaN.
    """
    rows, findings = {}, findings_of(result_of(fit))
    for name, codes in CHECKS.items():
        worst = worst_of(finding for finding in findings if finding.code in codes)
        passed = bool(worst.value <= worst.threshold)
        texts = worst.message, "" if passed else worst.remedy
        rows[name] = passed, worst.value, worst.threshold, *map(printable, texts)
    columns = ["passed", "value", "threshold", "message", "remedy"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="check"), columns)
