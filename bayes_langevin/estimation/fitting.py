"""From a model and a series to the maximum-likelihood estimate."""

from dataclasses import replace

from bayes_langevin._types import Bins
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points
from bayes_langevin.diagnostics.bias.inputs import thinned_inputs, undeclared_inputs
from bayes_langevin.diagnostics.bias.non_markov import excess_after_thinning
from bayes_langevin.diagnostics.bias.step import step_findings
from bayes_langevin.diagnostics.findings import with_first_findings
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.estimation.choice import AUTO, candidates, cheapest_unbiased
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.model.specification import Specification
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
        maximum, rows, of_search = find_maximum(model, data, likelihood, bins)
        fitted = replace(model, equation=maximum.objective.equation)  # with a penalty's weights
        return Result(fitted, maximum, (*of_search, *step_findings(maximum, rows)))

    undeclared = list(undeclared_inputs(model.equation, data))
    try:
        result = cheapest_unbiased(likelihoods, fit) if name == AUTO else fit(likelihoods[0])
    except (FitError, InputError) as error:
        if undeclared:  # the likely cause
            error.args = (f"{undeclared[0].text} As it stands: {error}",)
        raise
    missed = undeclared or thinned_inputs(result.maximum)
    result = replace(result, findings=(*missed, *result.findings))
    return with_first_findings(result, excess_after_thinning(result.maximum))
