"""The library for a series: the user's lists of terms, or polynomials and waves to suit it."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin import formula
from bayes_langevin._types import Array
from bayes_langevin.data.arrays import default_names, without_unit
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.discovery.library import Candidate, Entry, Library
from bayes_langevin.errors import InputError, unknown
from bayes_langevin.likelihoods.support import MAX_ROWS
from bayes_langevin.model.terms import make_term

type Terms = Sequence[str | float]
type Given = Terms | Mapping[str, Terms] | None

_DEGREES = ((5, 4), (3, 3), (3, 2))  # of D1 and D2, for one, two and more variables and inputs
_MOST_TERMS = 70  # in one entry: a cubic in five variables, or a quadratic in ten
_FEW_NAMES = 3  # with more variables and inputs, D2 of a variable depends on no other variable
_STEPS_PER_TERM = 10  # the usual rule of thumb for the size of a regression
_FAR = 10.0  # standard deviations from 0, beyond which powers of x all look alike


def variables_of(data: Recording) -> tuple[str, ...]:
    """x, as in any formula for one variable. For several, the columns' names as formulas can
    hold them."""
    columns, d = tuple(map(_as_word, data.names)), data.n_variables
    for names in (("x",), columns, tuple(default_names(d))):
        if len(set(names)) == d and all(_is_free(name, data.input_names) for name in names):
            return names
    return tuple(f"state{i + 1}" for i in range(d))


def with_nameable_inputs(data: Recording) -> Recording:
    """The series with each input under a name that a formula can hold, such as wind_speed."""
    if all(_is_free(name, ()) for name in data.input_names):
        return data
    inputs: dict[str, Array] = {}
    for name, signal in data.in_memory().inputs.items():
        word, others = _as_word(name), [*inputs, *set(data.input_names) - {name}]
        options = name, word, f"input_{word}", f"input_{word}_{len(inputs)}"
        inputs[next(option for option in options if _is_free(option, others))] = signal
    origin = data.thinned_from
    return replace(
        data,
        source=replace(data.in_memory(), inputs=inputs),
        thinned_from=origin and replace(origin, sample=with_nameable_inputs(origin.sample)),
    )


def _as_word(name: str) -> str:
    return re.sub(r"\W+|[⁰¹²³⁴-⁹]", "_", without_unit(name)).strip("_")


def _is_free(name: str, inputs: Sequence[str]) -> bool:
    try:
        return name not in (*inputs, "t") and formula.parse(name) == name
    except InputError:
        return False


@dataclass(frozen=True)
class _Axis:
    """A variable or an input. Its powers, up to the `highest`, are taken about the `origin`."""

    name: str
    period: float
    origin: float
    highest: int

    @staticmethod
    def of(name: str, values: Array, period: float = 0.0) -> "_Axis":
        mean, spread = float(values.mean()), float(values.std())
        highest = len(np.unique(values)) - 1  # on two values, a square is a line
        if period or not highest or abs(mean) < _FAR * spread:
            return _Axis(name, period, 0.0, highest)
        return _Axis(name, period, round(mean, -math.floor(math.log10(spread))), highest)

    def power(self, exponent: int) -> str:
        sign = "-" if self.origin > 0 else "+"
        base = f"({self.name} {sign} {abs(self.origin):.15g})" if self.origin else self.name
        return base if exponent == 1 else f"{base}^{exponent}"

    def phase(self, waves: int) -> str:
        if math.isclose(self.period, 2 * math.pi):
            return self.name if waves == 1 else f"{waves}*{self.name}"
        return f"{2 * waves}*pi*{self.name}/{self.period:.15g}"


def _orders(axes: Sequence[_Axis], degree: int) -> Iterator[tuple[int, ...]]:
    """A power for each plain axis and a number of waves for each angle, lowest degree first."""
    for total in range(degree + 1):
        for factors in itertools.combinations_with_replacement(range(len(axes)), total):
            sizes = [factors.count(i) for i in range(len(axes))]
            if all(size <= axis.highest for size, axis in zip(sizes, axes, strict=True)):
                # A wave and its mirror image are one, so the first angle keeps its sign.
                later = [i for i, axis in enumerate(axes) if axis.period and sizes[i]][1:]
                signs = [(1, -1) if i in later else (1,) for i in range(len(axes))]
                for chosen in itertools.product(*signs):
                    yield tuple(sign * size for sign, size in zip(chosen, sizes, strict=True))


def _text(axes: Sequence[_Axis], order: tuple[int, ...], wave: str) -> str:
    used = [(axis, k) for axis, k in zip(axes, order, strict=True) if k]
    factors = [axis.power(k) for axis, k in used if not axis.period]
    if wave:
        phases = (f"{'+' if k > 0 else '-'} {a.phase(abs(k))}" for a, k in used if a.period)
        factors.append(f"{wave}({' '.join(phases).removeprefix('+ ')})")
    text = "*".join(factors) or "1"
    return text[1:-1] if len(factors) == 1 and text[0] + text[-1] == "()" else text


def _standard(axes: Sequence[_Axis], degree: int, most: int) -> tuple[Candidate, ...]:
    """Products up to this degree, or to the highest at which there are at most `most`.

    A power about an origin other than 0 requires the lower ones (the marginality principle), so
    that the origin, which was taken from the data, changes only the values of the parameters.
    """
    keys = []
    for order in _orders(axes, degree):
        is_wave = any(k and axis.period for k, axis in zip(order, axes, strict=True))
        keys += [(order, wave) for wave in (("sin", "cos") if is_wave else ("",))]
        if len(keys) > most and (reached := sum(map(abs, order))) > 1:
            return _standard(axes, reached - 1, most)

    def lower(order: tuple[int, ...]) -> set[tuple[int, ...]]:
        ranges = (range(k + 1) if a.origin else (k,) for k, a in zip(order, axes, strict=True))
        return set(itertools.product(*ranges)) - {order}

    return tuple(
        Candidate(
            make_term("term", _text(axes, order, wave), {}),
            sum(map(abs, order)),
            tuple(sorted(keys.index((other, wave)) for other in lower(order))),
        )
        for order, wave in keys
    )


def _listed(role: str, given: object, names: Sequence[str]) -> tuple[Candidate, ...]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(
            f'Give the candidates for the {role} as a list, such as ["1", "{names[0]}", '
            f'"{names[0]}^3"], got {given!r}.'
        )
    terms = []
    for item in given:
        if callable(item):
            raise InputError(f'Write each term of the {role} as a formula, such as "x^3".')
        term = make_term(role, "1" if not isinstance(item, str) and item == 1 else item, {})
        for name in term.names:
            if name not in (*names, "t"):
                raise InputError(
                    f"The term {term} of the {role} names {name}, which is none of "
                    f"{', '.join(names)} and t. Write a term without parameters: each gets its "
                    "coefficient from the search. For a parameter inside a function, use bl.fit."
                )
        terms.append(term)
    return tuple(map(Candidate, dict.fromkeys(terms)))


def _by_place(
    role: str, given: Given, places: Sequence[tuple[int, ...]], variables: Sequence[str]
) -> dict[tuple[int, ...], object]:
    """What the user gave for each entry. Those that are left out get the default."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(places, given)
    found: dict[tuple[int, ...], object] = {}
    for key, terms in given.items():
        names = [name.strip() for name in str(key).split(",")]
        for name in names:
            if name not in variables:
                raise unknown(f"variable in the {role},", name, variables)
        index = sorted(map(variables.index, names))
        place = tuple(index * len(places[0]) if len(index) == 1 else index)
        if place not in places or place in found:
            raise InputError(f"Give each entry of the {role} once, by its variable: got {key!r}.")
        found[place] = terms
    return found


def make_library(
    data: Recording, sample: Array, drift: Given, diffusion: Given, periods: tuple[float, ...]
) -> Library:
    """`sample` (n, d) has states from all over the series."""
    variables, d = variables_of(data), data.n_variables
    states = list(map(_Axis.of, variables, sample.T, periods or (0.0,) * d))
    # Of the whole series, since a sample may miss a pulse.
    signals = held_part(data, MAX_ROWS).in_memory().inputs if data.input_names else {}
    inputs = [
        _Axis.of(name, signal[np.isfinite(signal)])
        for name, signal in signals.items()
        if np.isfinite(signal).any()
    ]
    axes = [*states, *inputs]
    degrees = _DEGREES[min(len(axes) + bool(periods), len(_DEGREES)) - 1]  # a wave is two terms
    most = min(_MOST_TERMS, data.n_transitions // _STEPS_PER_TERM)
    for_drift = _standard(axes, degrees[0], most)

    def default(place: tuple[int, ...]) -> tuple[Candidate, ...]:
        if len(place) == 1:
            return for_drift
        if len(axes) <= _FEW_NAMES:
            return _standard(axes, degrees[1], most)
        return _standard([states[place[0]], *inputs], degrees[1] * (place[0] == place[1]), most)

    singles = [(i,) for i in range(d)]
    pairs = [(i, i) for i in range(d)] + list(itertools.combinations(range(d), 2))
    entries, names = [], [*variables, *data.input_names]
    for role, given, places in (("drift", drift, singles), ("diffusion", diffusion, pairs)):
        listed = _by_place(role, given, places, variables)
        entries += [
            Entry(p, _listed(role, listed[p], names) if p in listed else default(p)) for p in places
        ]
    if not any(entry.candidates for entry in entries if entry.is_diagonal):
        raise InputError('The diffusion needs at least one candidate, such as ["1"].')
    taken = frozenset([*names, *(without_unit(name).strip().casefold() for name in data.unread)])
    is_positive = d == 1 and not periods and bool(data.summary.minimum[0] > 0)
    return Library(variables, tuple(entries), periods, taken, is_positive)
