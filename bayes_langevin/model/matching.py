"""A series as a model takes it."""

from bayes_langevin.data.inputs import driven_by, require_inputs
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import match_variables
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.specification import Specification


def series_for(equation: Equation, data: Recording) -> Recording:
    """With its columns in the order of the equation's readings, a gap wherever an input that the
    formulas use is missing, and its angles on their circles."""
    data = driven_by(match_variables(data, equation.readings), equation.drivers)
    require_inputs(data, equation.inputs)
    noise = equation.observation.noise
    if not noise or any(term.is_zero for term in noise):
        data.require_distinct_times()
    return data.with_periods(equation.reading_periods)


def matched(model: Specification, data: Recording) -> tuple[Specification, Recording]:
    """As `series_for`, once each measurement noise that is named like an input is taken from it."""
    if model.equation.noise_parameters:  # else the series need not be opened for its names
        model = model.taking_inputs(data.input_names)
    return model, series_for(model.equation, data)
