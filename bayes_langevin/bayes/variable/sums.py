"""What a variable needs of its log-likelihood, however that is computed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Tensor
from bayes_langevin.bayes.variable.anchor import Anchor
from bayes_langevin.data.recording import Recording


class Sums(ABC):
    """The log-likelihood of the `parts` of a series: its trajectories, or the whole as one.

    `theta` (parts, m) has a parameter vector for each. A part with no transition adds nothing.
    """

    def __init__(self, anchor: Anchor, parts: Sequence[Recording]) -> None:
        self.anchor, self.n_parts = anchor, len(parts)
        self.equation, self.likelihood = anchor.objective.equation, anchor.objective.likelihood
        self.parts = {k: part for k, part in enumerate(parts) if part.n_transitions}

    @abstractmethod
    def graph(self, parameters: Sequence[Tensor]) -> Tensor:
        """L, for parameters that are scalars or vectors by part."""

    @abstractmethod
    def totals(self, theta: Array) -> Array:
        """For each part, L and then its gradient: (parts, 1 + m). L may be NaN for -inf."""

    @abstractmethod
    def pointwise(self, theta: Array) -> Array:
        """The log-density of each transition in order."""

    def matrix(self, parameters: Sequence[Tensor]) -> Tensor:
        """As `theta`."""
        return pt.stack([value + np.zeros(self.n_parts) for value in parameters], axis=1)

    def total(self, with_gradient: bool, theta: Array, wanted: Array) -> tuple[float, Array]:
        """The function of an `OnDemand`."""
        totals = self.totals(theta) if wanted else np.zeros((len(theta), 1 + theta.shape[1]))
        return totals[:, 0].sum(), np.ascontiguousarray(totals[:, 1:])
