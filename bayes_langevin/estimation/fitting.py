"""From a model and a series to the maximum-likelihood estimate."""

from dataclasses import replace

from bayes_langevin._types import Bins
from bayes_langevin.data.blocks import BLOCK, ArraySource
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points, part_pass
from bayes_langevin.data.sums.compression import sketch_pass
from bayes_langevin.data.sums.tails import tails_pass
from bayes_langevin.diagnostics.bias.inputs import thinned_inputs, undeclared_inputs
from bayes_langevin.diagnostics.bias.non_markov import excess_after_thinning
from bayes_langevin.diagnostics.bias.step import step_findings
from bayes_langevin.diagnostics.findings import FIRST_LOOK, with_first_findings
from bayes_langevin.diagnostics.first_look import first_look_passes
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.sandwich import sample_size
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
    if len(counted) > BLOCK + 1:
        _read_ahead(model, counted, likelihoods[0])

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


def _read_ahead(model: Specification, data: Recording, likelihood: Likelihood) -> None:
    """One pass for all that a fit is known to need of a long series, which may be slow to read."""
    equation = model.equation
    along = [tails_pass(data), *likelihood.passes(equation, data)]
    if equation.shows_its_steps:
        along.append(sketch_pass(data, equation.is_driven))
    if not isinstance(data.source, ArraySource):  # which gives its parts without being read whole
        along += first_look_passes(data)
    data.make(part_pass(data, sample_size(model, data, FIRST_LOOK)), along)
