"""The distribution of a hidden variable that takes a few values, for paths to start from."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin._types import Array


@dataclass(frozen=True)
class Discrete:
    """The `variable` with this number is not normal. At each of n points it takes one of the
    `values` (K,), with these `chances` (n, K)."""

    variable: int
    values: Array
    chances: Array

    def __getitem__(self, points: Array | slice | list[int]) -> "Discrete":
        return replace(self, chances=self.chances[points])

    def likeliest(self) -> Array:
        return self.values[self.chances.argmax(axis=1)]

    def redraw(self, point: int, states: Array, random: np.random.Generator) -> None:
        """Draw it anew in each of the `states` (count, d)."""
        chances = self.chances[point].astype(float)
        states[:, self.variable] = random.choice(
            self.values, len(states), p=chances / chances.sum()
        )
