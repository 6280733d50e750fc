"""D1 and log D2 as penalised splines (Eilers and Marx, Statistical Science 11, 89, 1996).

Each is a cubic spline with one B-spline coefficient c for each knot, natural at the ends or else
periodic. The log-likelihood is lowered by

    (λ/2) Σ (second differences of c)²,

which is a normal prior on the curvature. The differences allow for uneven knots. For D1 the first
differences count too (a spline under tension), so that it levels off where the data are thin: a
path must turn at its extremes, which makes the drift there seem stronger than it is.

Beyond the knots D1 tends to a straight line, and D2 to a power of the distance.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayes_langevin._types import Array, Tensor
from bayes_langevin.formula import Call, Node
from bayes_langevin.model.graph import number
from bayes_langevin.model.part import Part
from bayes_langevin.model.terms import Term
from bayes_langevin.text import Fields, rounded

CURVES = ("D1", "log D2")
_TURN = 2.0  # distances between knots, over which D1 changes its slope beyond an end
# The share of the knots' span beyond which D1's slope costs more than its curvature. On six systems
# two thirds or twice that changes the errors by under a tenth. With no tension they are up to twice
# as large in a short series.
_STIFF = 0.075

type _Choice = Callable[[tuple[Tensor, ...]], list[Tensor]]


@dataclass(frozen=True)
class Splines(Part):
    """If it `is_periodic`, the last of the `knots` is the first, one turn later.

    The `weights` λ are those of the two `CURVES`. Bursts and heavy tails make the scores of log D2
    scatter `dispersion` times as much as L supposes, and its weight includes that factor. Nothing
    that is compiled holds these numbers, so equal equations may differ in them.
    """

    knots: tuple[float, ...]
    is_periodic: bool
    weights: tuple[float, ...] = field(default=(0.0, 0.0), compare=False)
    dispersion: float = field(default=1.0, compare=False)

    def arguments(self) -> dict[str, object]:
        return {"splines": asdict(self)}

    def fields(self, inputs: Collection[str]) -> Fields:
        span = " to ".join(self._places[i] for i in (0, -1))
        return [("splines", f"cubic, of D1 and log D2, with {self.size} knots from {span}")]

    def sentences(self) -> list[str]:
        return [
            f"D1 and log D2 are cubic splines with {self.size} knots. A penalty on the "
            "differences of their coefficients acts as a prior, whose weights maximise the "
            "marginal likelihood (Wood and Fasiolo, 2017)."
        ]

    @property
    def size(self) -> int:
        """The coefficients of one curve."""
        return len(self.knots) - self.is_periodic

    @cached_property
    def _places(self) -> list[str]:
        return [rounded(knot, np.diff(self.knots).min()) for knot in self.knots]

    def terms(self) -> tuple["Spline", "Spline"]:
        """D1 and D2. A coefficient is close to the curve's value at its knot, and is named so."""
        drift, diffusion = (
            Spline(
                None,
                Call(curve.removeprefix("log "), ("x",), 1),
                ("x", *(f"{curve} near {place}" for place in self._places[: self.size])),
                self,
            )
            for curve in CURVES
        )
        return drift, diffusion

    @cached_property
    def extended_knots(self) -> Array:
        """With three more at either end, which the outermost B-splines need."""
        knots, steps = np.array(self.knots), np.diff(self.knots)
        below, above = (
            (steps[:-4:-1], steps[:3]) if self.is_periodic else steps[[[0] * 3, [-1] * 3]]
        )
        return np.concatenate([knots[0] - below.cumsum()[::-1], knots, knots[-1] + above.cumsum()])

    @cached_property
    def centres(self) -> Array:
        """The coefficients of the line x - knots[0] (Greville's abscissae)."""
        return np.convolve(self.extended_knots[1:-1] - self.knots[0], np.ones(3) / 3, "valid")

    def extended(self, c: list[Any]) -> list[Any]:
        """The coefficients of all B-splines. Those beyond the ends repeat, or go on in a line."""
        if self.is_periodic:
            return [c[-1], *c, *c[:2]]
        first, second, *_, before, last = np.diff(self.centres)
        below, above = (c[0] - c[1]) * (first / second), (c[-1] - c[-2]) * (last / before)
        return [c[0] + below, *c, c[-1] + above]

    def design(self, x: Array) -> Array:
        """The matrix (n, size) from the coefficients to a curve at places within the knots."""
        from scipy.interpolate import BSpline  # which is slow to load

        every = np.array(self.extended(list(np.eye(self.size))))
        return BSpline(self.extended_knots, every, 3)(x)

    def jacobian(
        self, evaluate: Callable[[Array], tuple[Array, Array]], theta: Array
    ) -> tuple[Array, Array]:
        """As `Equation.jacobian`, from its `evaluate`. D1 and log D2 are linear in their
        coefficients, so unit vectors give the derivatives, and no graph need be differentiated."""
        k, size = len(theta), self.size
        drift, diffusion = evaluate(np.vstack([theta, np.tile(np.eye(size), 2)]))
        first, second = (np.zeros((k, *c.shape[1:], 1 + 2 * size)) for c in (drift, diffusion))
        first[..., 0], first[..., 1:-size] = drift[:k], np.moveaxis(drift[k:], 0, -1)
        second[..., 0], second[..., -size:] = 1.0, np.moveaxis(np.log(diffusion[k:]), 0, -1)
        return first, second * diffusion[:k, ..., None]

    @cached_property
    def root(self) -> Array:
        """R, with which the penalty on all the parameters θ is |Rθ|²/2."""
        pairs = zip(self.weights, _differences(self), strict=True)
        return linalg.block_diag(*(np.sqrt(weight) * matrix for weight, matrix in pairs))

    def log_prior[T: (Array, Tensor)](self, theta: T) -> T:
        """Minus the penalty, for parameter vectors (..., m)."""
        return -((theta @ self.root.T) ** 2).sum(axis=-1) / 2

    def effective_parameters(self, basis: Array) -> Array:
        """Of each curve, given a root of the covariance: its coefficients, less the prior's share
        in their information."""
        return self.size - self.roughness(basis)

    def roughness(self, theta: Array) -> Array:
        """Each curve's part of |Rθ|², summed over the columns if θ has several."""
        parts = np.split(self.root @ theta, [len(_differences(self)[0])])
        return np.array([(part**2).sum() for part in parts])

    @property
    def unpenalised(self) -> Array:
        """How many shapes of each curve cost nothing: a constant, and for log D2 a line too."""
        return np.array([1, 1 if self.is_periodic else 2])


@lru_cache(maxsize=8)
def _differences(splines: Splines) -> tuple[Array, Array]:
    """The matrices from the coefficients of D1, and of log D2, to the differences that cost.

    The knots lie further apart where the noise is stronger. The drift is measured against that
    noise, so its differences are divided by their distance.
    """
    every, steps = np.array(splines.extended(list(np.eye(splines.size)))), np.diff(splines.centres)
    kept = slice(None if splines.is_periodic else 1, -1)
    slopes = np.diff(every, axis=0) / steps[:, None]
    bends, widths = np.diff(slopes, axis=0)[kept], (steps[1:] + steps[:-1])[kept, None] / 2
    cells = len(splines.knots) - 1
    tension = slopes[1:][:cells] / (_STIFF * cells)
    return np.vstack([bends, tension]) * np.median(widths), bends * widths


@dataclass(frozen=True)
class Spline(Term):
    """D1 or D2. Its `names` are the state and then the coefficients."""

    splines: Splines

    def build(self, symbols: Mapping[str, Tensor]) -> Tensor:
        return _graph(self, *(pt.as_tensor(symbols[name]) for name in self.names))

    def as_written(self) -> Node:
        assert isinstance(self.recipe, Call)
        return self.recipe

    def __str__(self) -> str:
        return "exp of a penalised spline" if self.is_logarithmic else "a penalised spline"

    @property
    def is_logarithmic(self) -> bool:
        return self.names[1].startswith(CURVES[1])


# Graphs are cached by their symbols, so that what D1 and D2 or two grids share is built once.
@lru_cache(maxsize=8)
def _graph(term: Spline, x: Tensor, *coefficients: Tensor) -> Tensor:
    splines, is_scalar = term.splines, not any(tensor.ndim for tensor in (x, *coefficients))
    choose, weights = _basis(splines, x, is_scalar)
    near = choose(_every_coefficient(splines, *coefficients))
    value = pt.add(*map(pt.mul, weights, near))
    if not splines.is_periodic:
        value += _continuation(x, splines, coefficients, term.is_logarithmic)
    return pt.exp(value) if term.is_logarithmic else value


@lru_cache(maxsize=8)
def _every_coefficient(splines: Splines, *coefficients: Tensor) -> tuple[Tensor, ...]:
    return tuple(splines.extended(list(coefficients)))


@lru_cache(maxsize=8)
def _basis(splines: Splines, x: Tensor, is_scalar: bool) -> tuple[_Choice, list[Tensor]]:
    """What chooses the four coefficients that bear on each x, and their B-splines there."""
    knots, low, high = splines.extended_knots[1:-1], *map(number, splines.extended_knots[[3, -4]])
    clipped = pt.minimum(pt.maximum(x, low), high)
    x = low + (x - low) % (high - low) if splines.is_periodic else clipped
    choose, t = (_by_bisection if is_scalar else _by_index)(x, knots)
    values: list[Any] = [1.0]
    for degree in (1, 2, 3):  # the recursion of Cox and de Boor, for x between t[2] and t[3]
        lower, upper = t[3 - degree : 3], t[3 : 3 + degree]
        rising = [v * (x - a) / (b - a) for v, a, b in zip(values, lower, upper, strict=True)]
        falling = [v - part for v, part in zip(values, rising, strict=True)]
        values = [falling[0], *map(pt.add, falling[1:], rising), rising[-1]]
    return choose, values


def _continuation(x: Tensor, splines: Splines, c: Sequence[Tensor], is_logarithmic: bool) -> Tensor:
    """What a curve gains beyond its ends. It leaves each with its own slope there, which few points
    have set. So D1 soon takes the slope from end to end, and log D2 grows only as a logarithm."""
    parts, knots = [], splines.knots
    for side, end, inner in ((pt.minimum, 0, 1), (pt.maximum, -1, -2)):
        cell = splines.centres[1:-1][end] - splines.centres[1:-1][inner]
        cells = side(x - number(knots[end]), 0.0) / number(cell)
        if is_logarithmic:
            parts.append((c[end] - c[inner]) * pt.arcsinh(cells))
            continue
        overall = (c[-1] - c[0]) * number(cell / np.ptp(knots))
        turning = _TURN * pt.tanh(cells / _TURN)
        parts.append((c[end] - c[inner]) * turning + overall * (cells - turning))
    return pt.add(*parts)


def _by_index(x: Tensor, knots: Array) -> tuple[_Choice, list[Tensor]]:
    """With the six knots around each x."""
    cell = pt.searchsorted(knots[3:-3], x)

    def choose(c: tuple[Tensor, ...]) -> list[Tensor]:
        if (table := _stacked(*c)).ndim == 1:
            return [table[i:][cell] for i in range(4)]
        axes = max(cell.ndim, table.ndim - 1)
        table = pt.expand_dims(table, tuple(range(1, 2 + axes - table.ndim)))
        index = pt.atleast_Nd(cell, n=1 + axes)
        return [pt.take_along_axis(table[i:], index, axis=0)[0] for i in range(4)]

    return choose, [pt.constant(knots[i:])[cell] for i in range(6)]


@lru_cache(maxsize=8)
def _stacked(*c: Tensor) -> Tensor:
    return pt.stack(c)


def _by_bisection(x: Tensor, knots: Array) -> tuple[_Choice, list[Tensor]]:
    """The same for one state on the register machine, which has no indexing. Each step keeps the
    lower or the upper half of a list."""

    def halved(items: Sequence[Tensor], step: tuple[Tensor, int]) -> list[Tensor]:
        is_upper, shift = step
        return [pt.switch(is_upper, *pair) for pair in zip(items[shift:], items, strict=False)]

    t, steps = list(map(number, knots)), []
    while shift := (len(t) - 5) // 2:
        steps.append((x > t[2 + shift], shift))
        t = halved(t, steps[-1])
    return lambda c: reduce(halved, steps, list(c)), t
