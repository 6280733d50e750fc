"""Series like the measured one, drawn from the model: at the same times, with the same gaps."""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.likelihoods.kalman.filter import Filter, frame_of
from bayes_langevin.likelihoods.kalman.smoother import smoothed
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.equation import Equation
from bayes_langevin.simulation.linear import root_of
from bayes_langevin.simulation.simulate import simulate_readings


@dataclass(frozen=True)
class Replicas:
    """Each run is a range of rows, whose first state is `mean` + `root`·(standard normal)."""

    equation: Equation
    like: Recording
    runs: list[slice]
    mean: Array
    root: Array

    @staticmethod
    def of(objective: Objective, theta: Array, like: Recording) -> "Replicas":
        """A run starts at the measured state after each gap. Where the data do not give that, it
        is a whole trajectory, and starts at what the filter infers."""
        equation, d = objective.equation, objective.equation.dimension
        if (equation.has_ideal_sensor and not like.is_partial) or equation.has_basic_noise:
            present = ~like.in_memory().missing()
            firsts, stops = (
                np.flatnonzero(np.diff(present, prepend=False, append=False)).reshape(-1, 2).T
            )
            mean, root = like.x[firsts], np.zeros((len(firsts), d, d))
        else:
            states = smoothed(
                Filter.of(equation, like, frame_of(objective.statistics.arrays)), theta
            )
            firsts = states.points[states.is_first]
            stops = states.points[np.roll(states.is_first, -1)] + 1
            mean, covariance = states.mean[states.is_first], states.covariance[states.is_first]
            root = root_of(covariance)
        return Replicas(equation, like, list(map(slice, firsts, stops)), mean, np.nan_to_num(root))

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
