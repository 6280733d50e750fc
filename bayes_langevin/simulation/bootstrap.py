"""The parametric bootstrap: series from the model, at the times and with the gaps of the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.model.equation import Equation
from bayes_langevin.simulation.linear import root_of
from bayes_langevin.simulation.simulate import simulate_readings


@dataclass(frozen=True)
class Bootstrap:
    """Each run is a range of rows. Its first state is normal, with `mean` and `covariance`."""

    equation: Equation
    like: Recording
    runs: list[slice]
    mean: Array
    covariance: Array

    @cached_property
    def root(self) -> Array:
        """Of each covariance."""
        return np.nan_to_num(root_of(self.covariance)) if self.covariance.any() else self.covariance

    def draw(self, theta: Array, random: np.random.Generator) -> Array:
        """Readings (n, p), with NaN also from where a path fails."""
        source, t = self.like.in_memory(), self.like.t
        readings = np.full(source.x.shape, np.nan)
        for run, mean, root in zip(self.runs, self.mean, self.root, strict=True):
            first = mean + root @ random.standard_normal(len(mean)) if root.any() else mean
            inputs = {name: signal[run] for name, signal in source.inputs.items()}
            first = first.clip(*self.equation.domain)
            readings[run] = simulate_readings(self.equation, theta, first, t[run], inputs, random)
        readings[np.isnan(source.x)] = np.nan
        return readings
