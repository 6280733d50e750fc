"""The likelihood as an ordinary PyMC model."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.adjoint import Adjoint, teach_numba
from bayes_langevin.bayes.coordinates import Coordinates
from bayes_langevin.bayes.initial_point import start_at
from bayes_langevin.bayes.transforms import Scaled
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.priors import Prior
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.maximum import Maximum


def build_pymc_model(model: Specification, maximum: Maximum) -> pm.Model:
    """The priors as variables, and L as a potential. It starts at the estimate."""
    require_double_precision()
    objective, coordinates = maximum.objective, Coordinates.of(model, maximum, margin=1e-3)
    units = maximum.slice_errors * coordinates.stretch
    teach_numba()
    with pm.Model(model=None) as built:
        parameters = {}
        for i, name in enumerate(model.parameters):
            lower, upper, softness = (values[i] for values in coordinates.box)
            if name in model.priors:
                stated = (0, *model.bounds.get(name, ()))  # the limits of the search cut no prior
                ends = (end if end in stated else None for end in (lower, upper))
                prior = within(model.priors[name], *ends)
            else:
                prior = pm.Uniform.dist(lower, upper)
            transform = Scaled(coordinates.centre[i], units[i], lower, upper, softness)
            # Splines never reach their bounds, and so many clips would take minutes to compile.
            clip = None if model.equation.splines else transform
            parameters[name] = built.register_rv(prior, name, default_transform=clip)
            start_at(prior, coordinates.start[i])
        pm.Potential("log-likelihood", _expression(objective, parameters))  # no name has a hyphen
        if splines := model.equation.splines:
            pm.Potential("log-prior", splines.log_prior(pt.stack(list(parameters.values()))))
    return built


def _expression(objective: Objective, parameters: dict[str, Tensor]) -> Tensor:
    """PyTensor would rewrite the graph of splines for minutes, so that stays behind one call."""
    if splines := objective.equation.splines:
        theta = pt.stack(list(parameters.values()))
        return pt.as_tensor(Adjoint(_Penalised(objective), 1)(theta)) - splines.log_prior(theta)
    inputs = {name: pt.constant(array) for name, array in objective.statistics.arrays.items()}
    return objective.likelihood.expression(objective.equation, parameters, inputs)


@dataclass(frozen=True)
class _Penalised:
    """The function of an `Adjoint`: L with the penalty of the splines, and its gradient."""

    objective: Objective
    __name__ = "penalised_likelihood"

    def __call__(self, with_gradient: bool, theta: Array) -> tuple[float, Array]:
        [value], [gradient] = self.objective.gradients(theta[None])
        return value, gradient


def require_double_precision() -> None:
    """PyMC rounds data and variables to PyTensor's `floatX`, and L is a sum of many terms whose
    differences matter to a fraction of 1."""
    if pytensor.config.floatX != "float64":
        raise InputError(
            f'PyTensor is set to floatX="{pytensor.config.floatX}", and this likelihood needs '
            'double precision. Set pytensor.config.floatX = "float64" before you make the model '
            "and its priors."
        )


def within(prior: Prior, lower: float | None, upper: float | None) -> Tensor:
    """A fresh variable of this prior. It is truncated if the bounds cut it, so that its draws,
    from which `pm.sample_smc` starts, obey them too."""
    variable = change_dist_size(prior.distribution, ())
    lower = None if lower is None or lower <= prior.support[0] else np.float64(lower)
    upper = None if upper is None or upper >= prior.support[1] else np.float64(upper)
    if lower is None and upper is None:
        return variable
    try:
        return pm.Truncated.dist(variable, lower, upper)
    except NotImplementedError:  # PyMC has no distribution function for it
        return variable
