"""Regimes: some parameters switch between sets of values, as a Markov chain in continuous time.

The regime is one more variable of the state, the last, and it is hidden. It counts from 1, has no
drift and no diffusion, and jumps from a to b at the rate `rate_ab`. In the other formulas, a
parameter Q that switches stands for Q_1·[regime = 1] + Q_2·[regime = 2] + ...
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import listed
from bayes_langevin.model.part import Dimension, Part
from bayes_langevin.model.terms import Term
from bayes_langevin.text import Fields

REGIME = "regime"


@dataclass(frozen=True)
class Regimes(Part):
    """Each of `count` regimes has its own values of the `switching` ones among the `plain`
    parameters, which are those of the equation as it was written. `known` are those of the values
    and rates that are constants, by name."""

    count: int
    switching: tuple[str, ...]
    plain: tuple[str, ...]
    known: tuple[tuple[str, float], ...] = ()

    def labelled(self, name: str) -> list[str]:
        """What a plain parameter is called in each regime."""
        is_switching = name in self.switching
        return [f"{name}_{k}" if is_switching else name for k in range(1, self.count + 1)]

    @cached_property
    def rates(self) -> dict[str, tuple[int, int]]:
        """By name, with the row and the column of each in the generator."""
        return {f"rate_{a + 1}{b + 1}": (a, b) for a, b in permutations(range(self.count), 2)}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of all the values and rates, known or not."""
        values = (label for name in self.plain for label in self.labelled(name))
        return (*dict.fromkeys(values), *self.rates)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in dict(self.known))

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """The plain parameters for each regime (count, m), and the generator."""
        by_name = dict(zip(self.parameters, theta, strict=True)) | dict(self.known)
        values = [[by_name[label] for label in self.labelled(p)] for p in self.plain]
        generator = np.zeros((self.count, self.count))
        for name, place in self.rates.items():
            generator[place] = by_name[name]
        return np.transpose(values), generator - np.diag(generator.sum(axis=1))

    def pack(self, values: Array, generator: Array) -> Array:
        """The inverse of `unpack`."""
        by_name = {name: generator[place] for name, place in self.rates.items()}
        for name, column in zip(self.plain, values.T, strict=True):
            by_name |= dict(zip(self.labelled(name), column, strict=True))
        return np.array([by_name[name] for name in self.parameters])

    def for_each[T](self, table: Mapping[str, T]) -> dict[str, T]:
        """What a table says of a switching parameter by its plain name holds in each regime,
        unless it names that regime's too."""
        plain = {label: table[name] for name in table for label in self.labelled(name)}
        return plain | {name: table[name] for name in table if name not in self.switching}

    def in_each(self, formulas: Mapping[str, str]) -> dict[str, str]:
        """A formula of a switching parameter, or of an earlier such formula, becomes one for each
        regime, with its number after its name."""
        switching = list(self.switching)
        each: dict[str, str] = {}
        for name, text in formulas.items():
            pattern = rf"\b({'|'.join(switching)})\b"
            if isinstance(text, str) and re.search(pattern, text):
                labels = range(1, self.count + 1)
                each |= {f"{name}_{k}": re.sub(pattern, rf"\1_{k}", text) for k in labels}
                switching.append(re.escape(name))
            else:
                each[name] = text
        return each

    def arguments(self) -> dict[str, object]:
        return {"regimes": self.count, "switching": self.switching}

    def fields(self, inputs: Collection[str]) -> Fields:
        text = f"{self.count}, each with its own {listed(self.switching)}"
        return [("regimes", f"{text}; rate_12 leads from 1 to 2")]

    def sentences(self) -> list[str]:
        return [
            f"A hidden Markov chain switches {listed(self.switching)} between {self.count} regimes."
        ]

    def formulas(self) -> list[tuple[Term, Dimension]]:
        units: dict[str, Dimension] = {name: {("time", "t"): -1.0} for name in self.rates}
        for name in self.switching:
            units |= {label: {("name", name): 1.0} for label in self.labelled(name)}
        return [(Term.named(name), units[name]) for name in self.parameters if name in units]


def stationary_shares(generator: Array) -> Array:
    """The share of the time that is spent in each regime, or NaN if that depends on the start."""
    unit = -np.trace(generator)
    try:
        return np.linalg.solve(generator.T + unit, np.full(len(generator), unit)).clip(0)
    except np.linalg.LinAlgError:
        return np.full(len(generator), np.nan)
