"""Stepwise selection among the candidates of one entry, from its moment conditions alone."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.discovery.library import Library, Subset
from bayes_langevin.discovery.moment_conditions import Conditions

_RESOLVED = 1e-13  # of the largest eigenvalue: a weaker combination of terms is round-off
_RIDGE = 1e-10  # so that terms which repeat one another still give one solution


@dataclass(frozen=True)
class Regression:
    """target ≈ design·coefficients, with errors that are independent and of size 1.

    Half the squared misfit is the GMM objective, which stands in for minus the log-likelihood.
    """

    design: Array
    target: Array

    @staticmethod
    def of(conditions: Conditions, counts: Array, pilot: Array, scale: float) -> "Regression":
        """`pilot` are the pilot's coefficients, and `scale` the factor by which it misjudged the
        variance. In no direction is an error taken as smaller than it is for Gaussian noise."""
        k = len(pilot)
        if not k:
            return Regression(np.zeros((0, 0)), np.zeros(0))
        size = np.sqrt(np.diag(conditions.information))
        size = np.where(size > 0, size, 1.0)
        values, vectors = np.linalg.eigh(conditions.information / np.outer(size, size))
        kept = values > _RESOLVED * values[-1]
        whitener = (vectors[:, kept] / np.sqrt(scale * values[kept])).T / size

        total = conditions.scores.sum(axis=0)
        scores = (conditions.scores - np.outer(counts / counts.sum(), total)) @ whitener.T
        inflation, directions = np.linalg.eigh(scores.T @ scores)
        whitener = (directions / np.sqrt(np.maximum(inflation, 1))).T @ whitener
        design = whitener @ conditions.slope
        target = whitener @ total + design[:, :k] @ pilot
        free = np.linalg.qr(design[:, k:], mode="complete")[0][:, design.shape[1] - k :]
        return Regression(free.T @ design[:, :k], free.T @ target)

    def _triangles(self, subsets: Array) -> tuple[Array, Array]:
        """R of each [columns | target] for subsets (m, s), and the lengths of those columns."""
        m, s = subsets.shape
        lengths = np.linalg.norm(self.design, axis=0)
        lengths = np.where(lengths > 0, lengths, 1.0)
        stack = np.zeros((m, len(self.target) + s + 1, s + 1))
        stack[:, : len(self.target), :s] = (self.design / lengths).T[subsets].mT
        stack[:, : len(self.target), s] = self.target
        stack[:, len(self.target) : -1, :s] = _RIDGE * np.eye(s)
        return np.linalg.qr(stack, mode="r"), lengths[subsets]

    def misfits(self, subsets: list[Subset]) -> Array:
        """Half the least sum of squares, for subsets of one size."""
        triangles, _ = self._triangles(np.array(subsets, dtype=int))
        return triangles[:, -1, -1] ** 2 / 2

    def losses(self, subset: Subset) -> dict[int, float]:
        """What the misfit grows by without each term."""
        [triangle], _ = self._triangles(np.array([subset], dtype=int))
        inverse = np.linalg.inv(triangle[:-1, :-1])
        squares = (inverse @ triangle[:-1, -1]) ** 2 / (inverse**2).sum(axis=1)
        return dict(zip(subset, squares / 2, strict=True))

    def coefficients(self, subset: Subset) -> Array:
        """Of every candidate, with 0 for those outside the subset."""
        [triangle], [lengths] = self._triangles(np.array([subset], dtype=int))
        found = np.zeros(self.design.shape[1])
        found[list(subset)] = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1]) / lengths
        return found


def ranked_subsets(
    library: Library, number: int, regression: Regression, hint: Subset
) -> dict[Subset, float]:
    """Those of an entry that were tried, with their misfit plus penalty, lowest first.

    Terms are added, dropped and swapped while that helps. This starts from no terms, from the
    `hint`, and from the best subset on the path of backward elimination. Only the last finds a
    term that fits just together with others.
    """
    entry, penalties = library.entries[number], library.penalties[number]
    everything, scores = range(len(entry.candidates)), dict[Subset, float]()

    def best_of(subsets: Iterable[Subset]) -> Subset:
        options, by_size = list(dict.fromkeys(subsets)), defaultdict(list)
        for subset in options:
            if subset not in scores:
                by_size[len(subset)].append(subset)
        for group in by_size.values():
            for subset, misfit in zip(group, regression.misfits(group).tolist(), strict=True):
                scores[subset] = misfit + library.penalty(number, subset)
        return min(options, key=scores.__getitem__)

    def smaller(subset: Subset) -> dict[int, Subset]:
        spare = sorted(set(subset) - entry.required_by(subset))
        return {gone: tuple(k for k in subset if k != gone) for gone in spare}

    def larger(subset: Subset) -> Iterator[Subset]:
        for k in everything:
            if k not in subset:
                yield tuple(sorted({*subset, k, *entry.candidates[k].requires}))

    path = [tuple(everything)]
    while path[-1]:
        losses, options = regression.losses(path[-1]), smaller(path[-1])
        path.append(options[min(options, key=lambda k: losses[k] - penalties[k])])
    for subset in dict.fromkeys([best_of(path), hint, ()]):
        while True:
            bases = [subset, *smaller(subset).values()]
            better = best_of([*bases, *(more for base in bases for more in larger(base))])
            if better == subset:
                break
            subset = better
    return dict(sorted(scores.items(), key=lambda item: item[1]))
