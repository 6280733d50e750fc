"""The density of a step of a jump diffusion: a Poisson mixture of normals (Merton, 1976).

Given k jumps, a step is normal. With the rate λ, and jumps of mean μ and size z, it has the density

    Σ exp(-λτ) (λτ)ᵏ/k! · N(Δx; D1 τ + k μ, 2 D2 τ + k z²).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_langevin._types import Array, Tensor
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.likelihoods import compiled
from bayes_langevin.model.equation import Equation

FACTORIAL = "factorial"
"""Arrays named factorial0, factorial1, ... hold k!, and their number sets the length of the sum."""


def factorials(n_terms: int) -> dict[str, Array]:
    return {f"{FACTORIAL}{k}": np.array(special.factorial(k)) for k in range(n_terms)}


def count_terms(names: Iterable[str]) -> int:
    return sum(name.startswith(FACTORIAL) for name in names)


def log_densities(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> list[Tensor]:
    """Of each row, or NaN where the model is invalid."""
    x, t, tau = inputs["x"], inputs["t"], inputs["tau"]
    symbols = compiled.with_drivers(equation, parameters, inputs)
    drift, diffusion = equation.scalar_graphs(x, t, symbols)
    rate_law, size_law = equation.jump_laws
    rate, _ = rate_law.scalar_graphs(x, t, symbols)
    mean, half_square = size_law.scalar_graphs(x, t, symbols)
    error, expected = inputs["dx"] - drift * tau, rate * tau

    exponents, factors, power = [], [], pt.ones(())
    for k in range(count_terms(inputs)):
        variance, left = 2 * (diffusion * tau + k * half_square), error - k * mean
        exponents.append(-0.5 * left * left / variance)
        factors.append(power / inputs[f"{FACTORIAL}{k}"] / pt.sqrt(variance))
        power = power * expected
    top = reduce(pt.maximum, exponents)  # taken out, so that a far tail does not underflow
    total = sum(f * pt.exp(e - top) for f, e in zip(factors, exponents, strict=True))
    log = pt.log(total) + top - expected - np.log(2 * np.pi) / 2
    return [pt.switch((diffusion > 0) & (rate >= 0), log, np.nan)]


@dataclass(frozen=True)
class Mixture:
    """The terms (k, n) for each of n steps: the log of their chance, and the step's z-score and
    standard deviation under each."""

    log_weight: Array
    z: Array
    spread: Array

    @staticmethod
    def of(equation: Equation, steps: Transitions, theta: Array, n_terms: int) -> "Mixture":
        drift, diffusion = map(np.ravel, equation.evaluate(steps.x, steps.drive, theta[None]))
        rate, mean, variance = equation.jumps_at(steps.x, steps.drive, theta)
        expected, k = rate * steps.tau, np.arange(n_terms)[:, None]
        spread = np.sqrt(2 * diffusion * steps.tau + k * variance)
        z = (steps.dx[:, 0] - drift * steps.tau - k * mean) / spread
        return Mixture(special.xlogy(k, expected) - expected - special.gammaln(k + 1), z, spread)

    def normal_scores(self) -> Array:
        """Φ⁻¹ of the distribution function, from whichever tail is the smaller."""
        below, above = (
            special.logsumexp(self.log_weight + special.log_ndtr(side * self.z), axis=0)
            for side in (1, -1)
        )
        return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))

    def chance_of_a_jump(self) -> Array:
        logs = self.log_weight - self.z**2 / 2 - np.log(self.spread)
        return -np.expm1(logs[0] - special.logsumexp(logs, axis=0))
