"""Local identifiability: the rank of the Fisher information.

Parameters can be told apart near a point if the information there is not singular (Rothenberg,
Econometrica 39, 577, 1971). It is taken from the singular values of a design matrix with unit
columns, so the test does not depend on the units, and no precision is lost by squaring.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.errors import FitError

RESOLVED = 1e-13
"""The least singular value that is clear of round-off, if the design is exact."""

_TAKES_PART = 1e-3  # the least share of a null direction that is more than round-off


class Unidentifiable(FitError):
    """Some parameters cannot be told apart at a point, which may be the fault of that point."""


@dataclass(frozen=True)
class Information:
    """The Fisher information designᵀ·design, for a design (n, m) with a column for each parameter.

    The design, with its columns divided by `norms`, is left·diag(singular)·right. `idle` marks
    the columns that are 0.
    """

    norms: Array
    idle: np.ndarray
    left: Array
    singular: Array
    right: Array

    @staticmethod
    def of(design: Array) -> "Information":
        (n, m), norms = design.shape, np.linalg.norm(design, axis=0)
        idle = norms == 0
        norms[idle] = 1.0
        padded = np.vstack([design / norms, np.zeros((m, m))])  # m singular values even if n < m
        left, singular, right = np.linalg.svd(padded, full_matrices=False)
        return Information(norms, idle, left[:n], singular, right)

    def basis(self) -> Array:
        """A root of the covariance: its columns are directions of one standard error."""
        return self.right.T / np.maximum(self.singular, RESOLVED) / self.norms[:, None]

    def confounded(self, tolerance: float | Array) -> np.ndarray:
        """The parameters that take part in a direction whose singular value is below `tolerance`.

        That is the relative error of the design, for all directions or for each.
        """
        null = self.right[self.singular < tolerance]
        return np.linalg.norm(null, axis=0) > max(np.sqrt(np.max(tolerance)), _TAKES_PART)

    def require_identifiable(
        self,
        names: Sequence[str],
        tolerance: float | Array,
        hint: str = "",
        ignore: np.ndarray | bool = False,
    ) -> None:
        """Raise `Unidentifiable` with the names at fault. `hint` follows the remedy."""

        def named(chosen: np.ndarray) -> str:
            return ", ".join(np.array(names)[chosen & np.logical_not(ignore)])

        if idle := named(self.idle):
            raise Unidentifiable(
                f"The data say nothing about {idle}: at the best values that were found, it "
                "changes no prediction where the data lie. Remove it, or give its value in "
                "constants."
            )
        if confounded := named(self.confounded(tolerance)):
            raise Unidentifiable(
                f"The data cannot tell {confounded} apart: a change in one is undone by the rest. "
                f"Combine them into one parameter, or give all but one in constants.{hint}"
            )
