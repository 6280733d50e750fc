"""The candidate terms of each entry of D1 and D2, and the model that a choice of them makes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.backend.numpy_backend import Function, compile_quickly
from bayes_langevin.data.drive import Drive
from bayes_langevin.formula import Call
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.specification import Specification
from bayes_langevin.model.terms import Term

FAMILYWISE_ERROR = 0.01
"""The chance that any false term is selected."""

_PER_DEGREE = 1.5  # in log-odds: of two terms that fit alike, the higher wins in under 5% of series
_MOST_IF_REQUIRED = 3.5  # penalty of a term that another requires; less would favour that other
_LETTERS = "abcdfghjkmnp"  # for the drift of each variable; e, i, l and o are easily misread

type Subset = tuple[int, ...]
"""Places among the candidates of one entry, in increasing order."""

type Choice = tuple[Subset, ...]
"""A subset for each entry."""


@dataclass(frozen=True)
class Candidate:
    """`requires` are the places of the candidates without which it is never taken."""

    term: Term
    degree: int = 0
    requires: Subset = ()


@dataclass(frozen=True)
class Entry:
    """`place` is (i,) in the drift, and (i, j) with i ≤ j in the diffusion."""

    place: tuple[int, ...]
    candidates: tuple[Candidate, ...]

    @property
    def is_drift(self) -> bool:
        return len(self.place) == 1

    @property
    def is_diagonal(self) -> bool:
        return not self.is_drift and self.place[0] == self.place[1]

    def required_by(self, subset: Collection[int]) -> set[int]:
        return {other for k in subset for other in self.candidates[k].requires}


@dataclass(frozen=True)
class Library:
    """The entries of the drift come first, in the order of the variables.

    `periods` has one for each variable, 0 if it is no angle, or is empty. `taken` are the names
    that no parameter may have. The state `is_positive` if it is one number that stays above 0.
    """

    variables: tuple[str, ...]
    entries: tuple[Entry, ...]
    periods: tuple[float, ...]
    taken: frozenset[str]
    is_positive: bool

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(c.term for entry in self.entries for c in entry.candidates))

    @cached_property
    def rows(self) -> list[Array]:
        """For each entry, the places of its candidates among `terms`."""
        place = {term: k for k, term in enumerate(self.terms)}
        return [np.array([place[c.term] for c in e.candidates], dtype=int) for e in self.entries]

    @cached_property
    def diagonal(self) -> list[int]:
        """The numbers of the entries on the diagonal of D2, in the order of the variables."""
        return [k for k, entry in enumerate(self.entries) if entry.is_diagonal]

    @property
    def n_candidates(self) -> int:
        return sum(map(len, self.rows))

    def inputs_of(self, terms: Sequence[Term]) -> list[str]:
        names = dict.fromkeys(name for term in terms for name in term.names)
        return [name for name in names if name not in (*self.variables, "t")]

    def table(self, x: Array, drive: Drive, terms: Sequence[Term] | None = None) -> Array:
        """The values (terms, n) of these terms, or of all, at the states (d, n)."""
        terms = self.terms if terms is None else terms
        values = {**drive.inputs, "t": drive.t, **dict(zip(self.variables, x, strict=True))}
        table = np.empty((len(terms), x.shape[1]))
        for row, term in zip(table, terms, strict=True):
            [row[:]] = _function(term)(*(values[name] for name in term.names))
        return table

    @cached_property
    def penalties(self) -> list[Array]:
        """For each entry, the gain in log-likelihood that each of its candidates must bring.

        This is a weighted Bonferroni correction. A false term gains χ²/2, which exceeds its penalty
        with the chance that is its share of `FAMILYWISE_ERROR`. So the penalties grow as the
        logarithm of the number of candidates.
        """
        degrees = [  # in the drift, a line is as ordinary as a constant
            np.array([max(c.degree, entry.is_drift) for c in entry.candidates])
            for entry in self.entries
        ]
        shares = [np.exp(-_PER_DEGREE * degree) for degree in degrees]
        total = sum(share.sum() for share in shares)
        return [special.chdtri(1, FAMILYWISE_ERROR * share / total) / 2 for share in shares]

    def penalty(self, number: int, subset: Subset) -> float:
        """Of a subset of the entry with this number."""
        required, each = self.entries[number].required_by(subset), self.penalties[number]
        return float(
            sum(min(each[k], _MOST_IF_REQUIRED) if k in required else each[k] for k in subset)
        )

    def plainer(self, choice: Choice, degree: int) -> Choice:
        """With a constant diffusion, and a drift up to this degree, or 0 for -1. An entry whose
        candidates the user has listed stays as it is."""

        def up_to(entry: Entry, subset: Subset) -> Subset:
            if not any(c.degree for c in entry.candidates):
                return subset
            if not entry.is_drift:
                return (0,) * bool(subset)
            own = {self.variables[entry.place[0]]}
            usual = [k for k, c in enumerate(entry.candidates) if own >= set(c.term.names)]
            return tuple(
                k for k in sorted({*usual, *subset}) if entry.candidates[k].degree <= degree
            )

        return tuple(map(up_to, self.entries, choice))

    def key(self, entry: Entry) -> str:
        """As a model names the entry: "x" or "x,y"."""
        return ",".join(self.variables[i] for i in dict.fromkeys(entry.place))

    def parameter(self, number: int, k: int) -> str:
        """The same in every model of a search, and numbered as the power in a plain polynomial."""
        entry, d = self.entries[number], len(self.variables)
        if entry.is_drift and d <= len(_LETTERS):
            return self._unused(f"{_LETTERS[number]}{k}")
        where = "_" + self.key(entry).replace(",", "_") if d > 1 else ""
        return self._unused(f"{'a' if entry.is_drift else 'q'}{k}{where}")

    def _unused(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        return name

    def _chosen(self, choice: Choice) -> dict[int, dict[int, Term]]:
        """The terms by entry and place. An entry of the diffusion without any is left out."""
        return {
            number: {k: entry.candidates[k].term for k in subset}
            for number, (entry, subset) in enumerate(zip(self.entries, choice, strict=True))
            if subset or entry.is_drift
        }

    def _sum(self, number: int, terms: dict[int, Term]) -> str:
        products = (_product(self.parameter(number, k), term) for k, term in terms.items())
        return " + ".join(products) or "0"

    def has_a_wall(self, choice: Choice) -> bool:
        """Whether the state is positive, and its noise vanishes at 0."""
        terms = [self.entries[-1].candidates[k].term for k in choice[-1]]
        if not self.is_positive or any(term.names != self.variables for term in terms):
            return False
        return not self.table(np.zeros((1, 1)), Drive(), terms).any()

    def specification(self, choice: Choice, noisy: Sequence[int] = ()) -> Specification:
        """The model, with measurement noise on the variables with the numbers in `noisy`."""
        drift, diffusion, used = dict[str, str](), dict[str, str](), list[Term]()
        for number, terms in self._chosen(choice).items():
            entry = self.entries[number]
            (drift if entry.is_drift else diffusion)[self.key(entry)] = self._sum(number, terms)
            used += terms.values()
        noise = {
            name: self._unused("eps" if len(self.variables) == 1 else f"eps_{name}")
            for name in (self.variables[i] for i in noisy)
        }
        model = Model(
            drift,
            diffusion,
            period={v: p for v, p in zip(self.variables, self.periods, strict=False) if p} or None,
            domain=(0, None) if self.has_a_wall(choice) and not noisy else None,
            measurement_noise=noise or None,
            inputs=self.inputs_of(used) or None,
            name="selected terms",
        )
        return specification_of(model)

    def label(self, number: int) -> str:
        entry = self.entries[number]
        where = f"[{self.key(entry)}]" if len(self.variables) > 1 else ""
        return f"{'D1' if entry.is_drift else 'D2'}{where}"

    def describe(self, choice: Choice) -> str:
        """The terms, as in "D1: x, x^3; D2: 1"."""
        return "; ".join(
            f"{self.label(number)}: {', '.join(map(str, terms.values())) or '0'}"
            for number, terms in self._chosen(choice).items()
        )

    def formulas(self, choice: Choice) -> str:
        """As in "D1 = a1*x + a3*x^3; D2 = q0"."""
        chosen = self._chosen(choice).items()
        return "; ".join(f"{self.label(n)} = {self._sum(n, terms)}" for n, terms in chosen)

    def difference(self, choice: Choice, other: Choice) -> str:
        """How a choice differs from the other, as in "with x^2 and without 1 in D2"."""
        parts = []
        for number, (entry, own, theirs) in enumerate(
            zip(self.entries, choice, other, strict=True)
        ):
            changes = [
                f"{word} {', '.join(str(entry.candidates[k].term) for k in places)}"
                for word, ours, rest in (("with", own, theirs), ("without", theirs, own))
                if (places := [k for k in ours if k not in rest])
            ]
            if changes:
                parts.append(f"{' and '.join(changes)} in {self.label(number)}")
        return "; ".join(parts)


def _product(parameter: str, term: Term) -> str:
    text, tree = str(term), term.recipe
    if tree == 1.0:
        return parameter
    is_sum = isinstance(tree, Call) and tree.function in "+-"
    if is_sum or text[0] in "+-−":
        return f"{parameter}*({text})"
    return parameter + text[1:] if text.startswith("1/") else f"{parameter}*{text}"


@lru_cache(maxsize=1024)
def _function(term: Term) -> Function:
    symbols = {name: pt.dvector(name) for name in term.names}
    return compile_quickly(list(symbols.values()), [term.build(symbols)])
