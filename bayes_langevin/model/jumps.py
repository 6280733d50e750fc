"""Jumps of the state: a compound Poisson process with normal sizes (Merton's jump diffusion)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array, Tensor
from bayes_langevin.errors import InputError, check_table, unknown
from bayes_langevin.model.part import Dimension, Part
from bayes_langevin.model.terms import Formula, Term, Values, evaluate, make_term
from bayes_langevin.text import Fields

_KEYS = ("rate", "mean", "size")


@dataclass(frozen=True)
class Jumps(Part):
    """Those of the `variable` come at Poisson times, `rate` in a unit of time, and are normal with
    this `mean` and the standard deviation `size`."""

    variable: str
    rate: Term
    mean: Term
    size: Term

    def arguments(self) -> dict[str, object]:
        return {"jumps": {key: getattr(self, key).text for key in _KEYS}}

    def fields(self, inputs: Collection[str]) -> Fields:
        law = f"normal with mean {self.mean} and s.d. {self.size}"
        return [("jumps", f"at the rate {self.rate}, {law}")]

    def sentences(self) -> list[str]:
        return ["The state also makes jumps of normal size at Poisson times."]

    def formulas(self) -> list[tuple[Term, Dimension]]:
        state = {("name", self.variable): 1.0}
        return [(self.rate, {("time", "t"): -1.0}), (self.mean, state), (self.size, state)]

    def increments(self) -> list[str]:
        return ["J"]

    def graphs(self, symbols: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The rate, and the mean and the variance of one jump."""
        size = self.size.build(symbols)
        return self.rate.build(symbols), self.mean.build(symbols), size * size

    def moments(self, values: Values) -> tuple[Array, Array, Array]:
        """As `graphs`, in numbers."""
        rate, mean, size = np.moveaxis(evaluate([self.rate, self.mean, self.size], values), -1, 0)
        return rate, mean, size * size

    def draw(self, values: Values, tau: Array, random: np.random.Generator) -> Array:
        """The sum of the jumps in each of some steps, at the rate and the size of its start.
        It is NaN where that rate is negative."""
        rate, mean, variance = self.moments(values)
        count = random.poisson(np.where(rate >= 0, rate, 0.0) * tau)
        total = count * mean + np.sqrt(count * variance) * random.standard_normal(len(tau))
        return np.where(rate >= 0, total, np.nan)


def make_jumps(
    given: Mapping[str, Formula] | None, variables: tuple[str, ...], constants: Mapping[str, float]
) -> Jumps | None:
    if given is None:
        return None
    formulas = {"mean": "0"} | check_table("jumps", given)
    for key in formulas:
        if key not in _KEYS:
            raise unknown("key in jumps,", key, _KEYS)
    if missing := [key for key in _KEYS if key not in formulas]:
        raise InputError(
            f'jumps has no {missing[0]}. Write them as {{"rate": "lam", "size": "z"}} '
            '(--jumps rate=lam --jumps size=z), with a "mean" if that is not 0.'
        )
    if len(variables) > 1:
        raise InputError(
            "jumps are not supported for a vector state. Fit the model without them: its robust "
            "intervals hold all the same."
        )
    terms = (make_term(f"{key} of the jumps", formulas[key], constants) for key in _KEYS)
    jumps = Jumps(variables[0], *terms)
    if isinstance(jumps.rate.recipe, float) and jumps.rate.recipe <= 0:
        raise InputError("The rate of the jumps must be positive. For none, leave out jumps.")
    return jumps
