"""Models about which a Gaussian filter can learn nothing, refused by name."""

import numpy as np

from bayes_langevin.data.drive import Drive
from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.kalman.formulas import formulas_of
from bayes_langevin.model.equation import Equation
from bayes_langevin.simulation.exact_steps import coefficients


def require_filterable(equation: Equation) -> None:
    if equation.starts_stationary:
        _require_stationary(equation)
    if equation.is_seen_directly:
        return
    fixed = noiseless_variables(equation)
    starts_diffuse = equation.has_linear_readings and equation.observation.noise
    if fixed and not (equation.initial or starts_diffuse):
        raise InputError(
            f"No noise reaches the hidden {', '.join(fixed)}, so its path rests on a start "
            "that the filter cannot know. Give it a diffusion, or an initial value, such as "
            f'initial={{"{fixed[0]}": "{fixed[0]}0"}} (--initial).'
        )


def noiseless_variables(equation: Equation) -> list[str]:
    """The hidden variables that act on the readings, and that no noise reaches."""
    drives, read = _drives(equation), formulas_of(equation).reading.uses.any(axis=0)
    noisy = [i for i, j, term in equation.noise if i == j and not term.is_zero]
    fixed = drives[read].any(axis=0) & ~read & ~drives[:, noisy].any(axis=1)
    return [name for name, is_fixed in zip(equation.variables, fixed, strict=True) if is_fixed]


def _drives(equation: Equation) -> np.ndarray:
    """(d, d): whether variable j acts on variable i through the drift, directly or not."""
    d = equation.dimension
    return np.linalg.matrix_power(formulas_of(equation).drift.uses | np.eye(d, dtype=bool), d)


def _require_stationary(equation: Equation) -> None:
    remedy = 'Leave out initial, or make it "diffuse": L is then conditional on the first reading.'
    in_time = equation.degree(equation.terms, ["t"])
    if not equation.has_linear_readings or in_time or np.isfinite(equation.domain).any():
        raise InputError(
            'initial="stationary" is fitted only for a linear model with no t and no walls, whose '
            f"stationary distribution is normal. {remedy}"
        )
    random = np.random.default_rng(0)
    theta = random.uniform(0.1, 0.9, len(equation.parameters))
    slope = coefficients(equation, theta, Drive(0.0, dict.fromkeys(equation.drivers, 0.5)))[1]
    if np.isfinite(slope).all() and np.linalg.matrix_rank(slope) < equation.dimension:
        raise InputError(
            "The model has no stationary distribution, since some variable has no force that "
            f"restores it. {remedy}"
        )
