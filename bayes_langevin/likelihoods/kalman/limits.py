"""Models about which a Gaussian filter can learn nothing, refused by name."""

import numpy as np

from bayes_langevin.errors import InputError
from bayes_langevin.likelihoods.kalman.formulas import formulas_of
from bayes_langevin.model.equation import Equation


def require_filterable(equation: Equation) -> None:
    if equation.is_seen_directly:
        return
    formulas, d, names = formulas_of(equation), equation.dimension, np.array(equation.variables)
    drives = np.linalg.matrix_power(formulas.drift.uses | np.eye(d, dtype=bool), d)
    read = formulas.reading.uses.any(axis=0)
    felt = drives[read].any(axis=0)
    in_noise = formulas.diffusion.uses.reshape(d, d, d)[felt][:, felt].any(axis=(0, 1))
    if (volatile := in_noise & ~felt).any():
        raise InputError(
            f"{', '.join(names[volatile])} reaches the readings through the noise alone. That is a "
            'hidden volatility, of which the "kalman" likelihood can learn nothing. Let the '
            "diffusion depend on what is measured or on t, or follow it with rolling."
        )
    noisy = np.array(
        [any(i == j == k and term.recipe != 0 for i, j, term in equation.noise) for k in range(d)]
    )
    if (fixed := felt & ~read & ~drives[:, noisy].any(axis=1)).any():
        raise InputError(
            f"No noise reaches the hidden {', '.join(names[fixed])}, so its path rests on a start "
            "that the filter cannot know. Give it a diffusion, or write it as a parameter or a "
            "formula of t."
        )
