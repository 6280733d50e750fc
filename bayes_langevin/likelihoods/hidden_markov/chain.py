"""The hidden Markov chain: the waits between its steps, and the transition matrices of regimes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg

from bayes_langevin._types import Array
from bayes_langevin.likelihoods.hidden_markov.first_regime import FirstRegime
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.regimes import Regimes, stationary_shares

COMPLEX_STEP = 1e-20
"""For an analytic function, f(x + iε) has the imaginary part ε f'(x), with no loss of digits
(Squire and Trapp, SIAM Review 40, 110, 1998)."""

FRESH = -1
"""The `kind` of a row at which the chain starts from its stationary distribution."""


class Waits(NamedTuple):
    """The time from the row before to each row (n,), in terms of a few `lengths`.

    A row's transition matrix is that of the length numbered `kind`, mixed with this `share` of the
    next. Such a mixture has the right mean wait, and is itself a transition matrix.
    """

    lengths: Array
    kind: Array
    share: Array

    @staticmethod
    def of(waits: Array, ratio: float) -> "Waits":
        """From waits that are NaN where the chain starts afresh. The lengths are the distinct
        ones, or else the powers of the `ratio` around those, if they are fewer."""
        is_fresh = np.isnan(waits)
        lengths = np.unique(waits[~is_fresh]) if not is_fresh.all() else np.ones(1)
        below = np.floor(np.log(lengths) / np.log(ratio))
        lengths = min(lengths, ratio ** np.union1d(below, below + 1), key=len)
        place = np.interp(np.nan_to_num(waits), lengths, np.arange(len(lengths), dtype=float))
        return Waits(lengths, np.where(is_fresh, FRESH, place).astype(np.int64), place % 1)


type PullBack = Callable[[Array, Array], Array]
"""From the derivatives of L by a chain's start and matrices to those by the parameters."""


class Chain(ABC):
    """It has K `states`, each of which is a value of the hidden variable."""

    ratio: ClassVar[float]
    """Of successive `Waits.lengths`."""

    @property
    @abstractmethod
    def states(self) -> Array: ...

    @abstractmethod
    def matrices(self, theta: Array, lengths: Array) -> tuple[Array, Array]:
        """The stationary distribution (K,), and the transition matrices (lengths, from, to).
        They hold NaN if the parameters are invalid."""

    @abstractmethod
    def differentiated(self, theta: Array, lengths: Array) -> tuple[Array, Array, PullBack]:
        """The same, and the way back from them."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Its part of the statistics."""

    @abstractmethod
    def describe(self) -> str: ...

    def moved_to(self, theta: Array) -> "Chain":
        """As fine a chain for other parameters."""
        return self

    def log_ratios(self, x: Array) -> Array | float:
        """What the first readings (n, d) of trajectories add to the log-density in each state."""
        return 0.0

    def admits(self, theta: Array) -> bool:
        """Whether L is to be evaluated there."""
        return True


@dataclass(frozen=True)
class RegimeChain(Chain):
    """L is the same if two regimes swap their labels. So it is taken as impossible wherever a swap
    would bring the parameters nearer to the estimate, which keeps each label with its regime.

    For the regimes a < b, that is where the product of `contrasts` (pairs, m) and θ is negative.
    With one switching parameter it is where its values are out of order.
    """

    regimes: Regimes
    contrasts: Array
    first: FirstRegime

    ratio = 1.05  # a chance is then right to 0.0002

    @staticmethod
    def unlabelled(equation: Equation) -> "RegimeChain":
        regimes = equation.regimes
        assert regimes is not None
        first = FirstRegime.none(regimes.count, len(equation.readings))
        return RegimeChain(regimes, np.zeros((0, len(regimes.parameters))), first)

    def labelled_as(self, theta: Array, errors: Array) -> "RegimeChain":
        """With distances measured in these standard errors."""
        regimes, contrasts = self.regimes, []
        index = {name: i for i, name in enumerate(regimes.parameters)}
        for a, b in combinations(range(regimes.count), 2):
            contrasts.append(row := np.zeros(len(theta)))
            for labels in map(regimes.labelled, regimes.switching):
                if labels[a] not in index or labels[b] not in index:  # a constant tells them apart
                    row[:] = 0.0
                    break
                i, j = index[labels[a]], index[labels[b]]
                row[j] = (theta[j] - theta[i]) / (errors[i] ** 2 + errors[j] ** 2)
                row[i] = -row[j]
        return replace(self, contrasts=np.array(contrasts))

    @property
    def states(self) -> Array:
        return np.arange(1.0, self.regimes.count + 1)

    def log_ratios(self, x: Array) -> Array | float:
        return self.first.log_ratios(x) if self.first.is_used else 0.0

    def admits(self, theta: Array) -> bool:
        return bool((self.contrasts @ theta >= 0).all())

    def matrices(self, theta: Array, lengths: Array) -> tuple[Array, Array]:
        generator, count = self.regimes.unpack(theta)[1], self.regimes.count
        if not (np.isfinite(generator) & ((generator >= 0) | np.eye(count, dtype=bool))).all():
            return np.full(count, np.nan), np.zeros((len(lengths), count, count))
        return stationary_shares(generator), linalg.expm(lengths[:, None, None] * generator).clip(0)

    def differentiated(self, theta: Array, lengths: Array) -> tuple[Array, Array, PullBack]:
        return *self.matrices(theta, lengths), partial(self._pull_back, theta, lengths)

    def _pull_back(
        self, theta: Array, lengths: Array, by_start: Array, by_matrices: Array
    ) -> Array:
        """The adjoint of the derivative of exp at G is its derivative at Gᵀ. The stationary shares
        solve π (G + c) = c for any number c, so dπ = -π dG (G + c)⁻¹."""
        generator, step = (
            self.regimes.unpack(theta)[1],
            COMPLEX_STEP / (np.abs(by_matrices).max() or 1),
        )
        tau = lengths[:, None, None]
        moved = linalg.expm(tau * generator.T + 1j * step * by_matrices)
        slope = (tau * moved.imag).sum(axis=0) / step
        shifted = generator - np.trace(generator)
        slope -= np.outer(stationary_shares(generator), np.linalg.lstsq(shifted, by_start)[0])
        nothing = np.zeros((len(slope), len(self.regimes.plain)))
        return self.regimes.pack(nothing, slope - np.diag(slope)[:, None])

    def arrays(self) -> dict[str, Array]:
        return {"contrasts": self.contrasts, **self.first._asdict()}

    def describe(self) -> str:
        first = ", the first learnt from the first reading" * self.first.is_used
        return f"forward algorithm over {self.regimes.count} regimes{first}"


class OneState(Chain):
    """For a model with no hidden state, against which those with one are judged."""

    ratio = 1e9

    @property
    def states(self) -> Array:
        return np.ones(1)

    def matrices(self, theta: Array, lengths: Array) -> tuple[Array, Array]:
        return np.ones(1), np.ones((len(lengths), 1, 1))

    def differentiated(self, theta: Array, lengths: Array) -> tuple[Array, Array, PullBack]:
        return *self.matrices(theta, lengths), lambda *_: np.zeros(len(theta))

    def arrays(self) -> dict[str, Array]:
        return {}

    def describe(self) -> str:
        return "per sample"
