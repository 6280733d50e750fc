"""From a model and a series to the maximum-likelihood estimate."""

from dataclasses import replace

from bayes_langevin._types import Bins
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points
from bayes_langevin.diagnostics.bias.inputs import thinned_inputs, undeclared_inputs
from bayes_langevin.diagnostics.bias.non_markov import excess_after_thinning
from bayes_langevin.diagnostics.bias.step import step_bias
from bayes_langevin.diagnostics.bias.winding import winding_bias
from bayes_langevin.diagnostics.findings import doubts_about
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.estimation.choice import AUTO, candidates, cheapest_unbiased
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.findings import Concern
from bayes_langevin.optimize.search import find_maximum


def fit_quietly(
    model: Specification, data: Recording, name: str | None, bins: Bins | None
) -> Result:
    """The fit of a `matched` model and series, with its findings recorded and not raised."""
    likelihoods, m = candidates(model, data, name, bins), len(model.parameters)
    counted = counting_partial_points(data, likelihoods[-1].support.partial_points)
    if counted.n_transitions < 2:
        raise InputError(
            'The columns are hardly ever measured together, which only the "kalman" likelihood '
            "can use."
        )
    if counted.n_transitions * data.n_variables <= m:
        raise InputError(
            f"Too few points: {data.n_transitions} transitions cannot determine {m} parameters. "
            "Give a longer series or a simpler model."
        )

    def fit(likelihood: Likelihood) -> Result:
        maximum, rows, doubts = find_maximum(model, data, likelihood, bins)
        bias, misfit = step_bias(maximum, rows)
        bias = bias + winding_bias(maximum)[0]
        wrong_peak = " ".join(d.text for d in doubts if d.concern is Concern.WRONG_PEAK)
        texts = tuple(doubt.text for doubt in doubts)
        return Result(model, maximum, bias, texts, step_misfit=misfit, wrong_peak=wrong_peak)

    undeclared = undeclared_inputs(model.equation, data)
    try:
        result = cheapest_unbiased(likelihoods, fit) if name == AUTO else fit(likelihoods[0])
    except (FitError, InputError) as error:
        if undeclared:  # the likely cause
            error.args = (f"{undeclared} As it stands: {error}",)
        raise
    if missed := undeclared or thinned_inputs(result.maximum):
        result = replace(result, missed_inputs=missed, warnings=(missed, *result.warnings))
    result = replace(result, thinning_excess=excess_after_thinning(result.maximum))
    return replace(result, warnings=(*result.warnings, *doubts_about(result)))
