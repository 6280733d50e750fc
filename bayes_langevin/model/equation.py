"""The mathematics of a model. Equal equations share their compiled functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.numpy_backend import Function, compile_quickly, gradients
from bayes_langevin.data.drive import Drive
from bayes_langevin.model import graph
from bayes_langevin.model.guards import unguarded
from bayes_langevin.model.initial import Given, InitialState, Law
from bayes_langevin.model.inputs import Inputs
from bayes_langevin.model.jumps import Jumps
from bayes_langevin.model.observation import Observation
from bayes_langevin.model.part import Part
from bayes_langevin.model.regimes import Regimes
from bayes_langevin.model.splines import Splines
from bayes_langevin.model.terms import Term, Values, is_even

_ROUNDING = 1e-13  # of a determinant, beside the product of its diagonal


@dataclass(frozen=True)
class Equation:
    """dx = D1 dt + sqrt(2 D2) dW, in the sense of Itô.

    `noise` holds the entries (i, j, term) with i ≤ j: of D2, or of a diagonal σ if `is_sigma`.
    `parameters` fixes the order of every parameter vector in the package.

    Its `parts` are the `observation`, the input `signals`, `jumps`, `regimes` and `initial` state.
    With regimes, `within` is the equation that holds within each, at its own parameters.
    `periods` has one for each variable, 0 if it is no angle. It is empty if none is.
    With `splines`, D1 and D2 are theirs, and L is penalised.
    """

    variables: tuple[str, ...]
    drift: tuple[Term, ...]
    noise: tuple[tuple[int, int, Term], ...]
    is_sigma: bool
    parameters: tuple[str, ...]
    domain: tuple[float, float]
    observation: Observation
    signals: Inputs = field(default_factory=Inputs)
    jumps: Jumps | None = None
    periods: tuple[float, ...] = ()
    initial: InitialState | None = None
    splines: Splines | None = None
    regimes: Regimes | None = None
    within: "Equation | None" = None

    @property
    def written(self) -> "Equation":
        """As the user wrote it, without the variable that stands for the regime."""
        return self.within or self

    @property
    def dimension(self) -> int:
        return len(self.variables)

    @property
    def terms(self) -> list[Term]:
        return [*self.drift, *(term for _, _, term in self.noise)]

    @property
    def parts(self) -> list[Part]:
        parts = self.splines, self.jumps, self.regimes, self.signals, self.observation, self.initial
        return [part for part in parts if part is not None]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.signals.names

    @property
    def drivers(self) -> tuple[str, ...]:
        return self.signals.drivers

    @property
    def outside(self) -> tuple[str, ...]:
        """The names that are neither state nor parameters, and that the formulas depend on."""
        return ("t",) * self.depends_on_time + self.drivers

    @property
    def is_driven(self) -> bool:
        """Whether t or an input acts on it, so that steps from one state are not all alike."""
        return bool(self.outside)

    @property
    def suits_windows(self) -> bool:
        """Whether any stretch of a series can be fitted like the whole, for one stable point."""
        is_plain = self.is_seen_directly and not (self.is_driven or self.given_starts)
        return is_plain and self.dimension == 1

    @property
    def arguments(self) -> tuple[str, ...]:
        """Every name, in the order in which a program of the formulas takes them."""
        return (*self.variables, "t", *self.parameters, *self.drivers)

    @property
    def every_term(self) -> list[Term]:
        """Those of the parts too."""
        return [*self.terms, *(term for part in self.parts for term, _ in part.formulas())]

    @cached_property
    def without_jumps(self) -> "Equation":
        return replace(self, jumps=None)

    def jumps_at(self, x: Array, drive: Drive | float, theta: Array) -> tuple[Array, Array, Array]:
        """The rate of jumps, and the mean and the variance of one (n,), at one vector theta."""
        assert self.jumps is not None
        return self.jumps.moments(self.values(x, drive, theta))

    @cached_property
    def jump_laws(self) -> tuple["Equation", ...]:
        """The formulas of any jumps as two equations, so that what fits or checks a D1 and a D2
        serves them too: the rate as both, and the mean and the size of a jump as D1 and σ."""
        if (jumps := self.jumps) is None:
            return ()
        plain = self.without_jumps
        return (
            replace(plain, drift=(jumps.rate,), noise=((0, 0, jumps.rate),), is_sigma=False),
            replace(plain, drift=(jumps.mean,), noise=((0, 0, jumps.size),), is_sigma=True),
        )

    @property
    def readings(self) -> tuple[str, ...]:
        """The names of what is measured, in the order of the data's columns."""
        return self.observation.names

    @property
    def reading_terms(self) -> tuple[Term, ...]:
        return self.observation.readings

    @property
    def reading_periods(self) -> tuple[float, ...]:
        """As `periods`, for the data's columns. A formula of an angle is no angle."""
        by_name = dict(zip(self.variables, self.periods, strict=False))
        periods = tuple(by_name.get(str(term.recipe), 0.0) for term in self.reading_terms)
        return periods if any(periods) else ()

    @property
    def is_seen_directly(self) -> bool:
        """Whether the data's columns are the variables, so that D1 and D2 can be evaluated there.
        They may still be noisy or blurred."""
        return self.observation.is_direct and not self.regimes

    @property
    def has_ideal_sensor(self) -> bool:
        return self.observation.is_ideal and not self.regimes

    @property
    def starts_stationary(self) -> bool:
        return self.initial is not None and self.initial.law is Law.STATIONARY

    @cached_property
    def given_starts(self) -> tuple[Given, ...]:
        """The initial values that a fit uses. One that is fixed, of a variable that is read without
        noise, adds nothing to the first reading."""
        return tuple(
            given
            for given in (self.initial.given if self.initial else ())
            if not (given.deviation.is_zero and self.observation.is_read_exactly(given.variable))
        )

    @property
    def has_informative_start(self) -> bool:
        """Whether `initial` says more of the first state than the first reading does."""
        return self.starts_stationary or bool(self.given_starts)

    @property
    def is_noisy_scalar(self) -> bool:
        """One variable, not driven, read at an instant with a measurement noise that is fitted.

        The filter has rules of its own for it, on which the numbers of saved fits rest. It starts
        afresh after a gap, and takes a nonlinear model's substeps from a table.
        """
        plain = self.is_seen_directly and not (self.observation.exposure or self.is_driven)
        plain &= not (self.has_informative_start or self.periods)
        sizes = [term.recipe for term in self.observation.noise]
        return plain and self.dimension == 1 and any(s in self.noise_parameters for s in sizes)

    @property
    def shows_its_steps(self) -> bool:
        """Whether the data's steps give rough values of D1 and of a D2 that is not singular."""
        is_plain = not (self.has_singular_diffusion or self.has_informative_start)
        if self.is_noisy_scalar:
            return not all(term.is_zero for *_, term in self.noise)
        return self.has_ideal_sensor and is_plain

    @cached_property
    def noise_parameters(self) -> tuple[str, ...]:
        """The parameters of the measurement noise alone. They come last."""
        quiet = replace(self, observation=replace(self.observation, noise=()))
        elsewhere = {name for term in quiet.every_term for name in term.names}
        in_noise = {name for term in self.observation.noise for name in term.names}
        return tuple(name for name in self.parameters if name in in_noise - elsewhere)

    @cached_property
    def deviations(self) -> tuple[str, ...]:
        """The parameters that count only by their square, in the variance of a reading or of an
        initial value. Such a variance may well be 0."""
        spreads = [*self.observation.noise, *(given.deviation for given in self.given_starts)]
        others = [*self.terms, *self.reading_terms, *(given.mean for given in self.given_starts)]
        others += [term for term, _ in self.jumps.formulas()] if self.jumps else []
        only = {n for term in spreads for n in term.names} - {n for t in others for n in t.names}
        return tuple(p for p in self.parameters if p in only and is_even(spreads, p))

    @cached_property
    def has_singular_diffusion(self) -> bool:
        """Whether some direction of a vector state has no noise, whatever the parameters."""
        if self.dimension == 1:
            return False
        if any(i == j and term.recipe == 0 for i, j, term in self.noise):
            return True
        if len(self.noise) == self.dimension:
            return False
        random = np.random.default_rng(0)
        x, theta = (
            random.uniform(0.1, 0.9, (4, len(n))) for n in (self.variables, self.parameters)
        )
        diffusion = self.evaluate(x, Drive(0.5, dict.fromkeys(self.drivers, 0.5)), theta)[1]
        with np.errstate(all="ignore"):
            share = np.linalg.det(diffusion) / np.einsum("knii->kni", diffusion).prod(axis=2)
        share = share[np.isfinite(share)]
        return bool(len(share) and (np.abs(share) < _ROUNDING).all())

    def graphs(
        self, state: Sequence[Tensor], t: Tensor | None, parameters: Mapping[str, Tensor]
    ) -> tuple[list[Tensor], list[list[Tensor]]]:
        """D1 as a list and D2 as a list of lists, for one tensor for each variable.

        An entry has the broadcast shape of only the symbols that it uses: a constant D2 is a
        scalar. `t` may be None if the equation does not depend on time. `parameters` also
        has a tensor for each of the drivers.
        """
        symbols = {**parameters, **dict(zip(self.variables, state, strict=True))}
        symbols["t"] = graph.number(0) if t is None else t
        diffusion = [[graph.number(0)] * self.dimension for _ in self.variables]
        for i, j, term in self.noise:
            value = term.build(symbols)
            diffusion[i][j] = diffusion[j][i] = value * value / 2 if self.is_sigma else value
        return [term.build(symbols) for term in self.drift], diffusion

    def scalar_graphs(
        self, x: Tensor, t: Tensor | None, parameters: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """D1 and D2 of a one-dimensional equation."""
        [drift], [[diffusion]] = self.graphs([x], t, parameters)
        return drift, diffusion

    def evaluate(self, x: Array, drive: Drive | float, theta: Array) -> tuple[Array, Array]:
        """D1 (k, n, d) and D2 (k, n, d, d) at states (n, d), for parameter vectors (k, m)."""
        drift, noise = (part[..., 0] for part in self.as_written(x, drive, theta, derive=False))
        with np.errstate(all="ignore"):
            return drift, noise * noise / 2 if self.is_sigma else noise

    def jacobian(self, x: Array, drive: Drive | float, theta: Array) -> tuple[Array, Array]:
        """As `evaluate`, with a last axis of 1 + m: the value, then its derivatives."""
        if self.splines:
            return self.splines.jacobian(partial(self.evaluate, x, drive), theta)
        drift, noise = self.as_written(x, drive, theta, derive=True)
        if self.is_sigma:
            diagonal = np.einsum("kniip->knip", noise)  # a view; σ has no other entries
            with np.errstate(all="ignore"):
                diagonal *= diagonal[..., :1].copy()
            diagonal[..., 0] /= 2
        return drift, noise

    def as_written(
        self, x: Array, drive: Drive | float, theta: Array, *, derive: bool
    ) -> tuple[Array, Array]:
        """As `jacobian`, but with σ in place of D2 if that is what the user wrote."""
        x, theta = np.asarray(x, dtype=float), np.asarray(theta, dtype=float)
        k, n, d = len(theta), len(x), self.dimension
        columns = np.broadcast_to(theta.T[:, :, None], (*theta.T.shape, n if derive else 1))
        function, places = _entry_function(self, derive)
        values = np.zeros((d + d * d, 1 + len(self.parameters) * derive, k, n))
        outputs = function(*self._places(x, drive), *columns)
        for place, output in zip(places, outputs, strict=True):
            values[place] = output
        table = values.transpose(2, 3, 0, 1)
        return table[:, :, :d], table[:, :, d:].reshape(k, n, d, d, -1)

    def read(self, x: Array, drive: Drive | float, theta: Array) -> Array:
        """The readings (k, n, p) without their noise, as `evaluate` gives D1."""
        return self.observation.read(self.values(x, drive, theta[:, None]))

    def values(self, x: Array, drive: Drive | float, theta: Array) -> Values:
        """By name, for the formulas of a part: of states (..., d) and parameters (..., m)."""
        drive = drive if isinstance(drive, Drive) else Drive(drive)
        columns = *np.moveaxis(x, -1, 0), *np.moveaxis(theta, -1, 0)
        named = dict(zip((*self.variables, *self.parameters), columns, strict=True))
        return {
            "t": drive.t,
            **{k: v for k, v in drive.inputs.items() if k in self.inputs},
            **named,
        }

    def _places(self, x: Array, drive: Drive | float) -> list[Array]:
        """A row (1, n) for each variable, for t and for each driver. A number is a time."""
        drive = drive if isinstance(drive, Drive) else Drive(drive)
        columns = *x.T, drive.t, *(drive.inputs[name] for name in self.drivers)
        return [np.broadcast_to(np.asarray(c, dtype=float), (1, len(x))) for c in columns]

    @cached_property
    def _symbols(self) -> dict[str, Tensor]:
        return {name: pt.dscalar(name) for name in (*self.arguments, *self.inputs)}

    def degree(self, terms: Sequence[Term], names: Sequence[str]) -> int:
        """0 if the terms are free of the names, 1 if they are affine in all at once, else 2."""
        symbols = [self._symbols[name] for name in names]
        graphs = (term.build(self._symbols) for term in terms if {*names} & {*term.names})
        return max((graph.degree(one, symbols) for one in graphs), default=0)

    @cached_property
    def depends_on_time(self) -> bool:
        return self.degree(self.every_term, ["t"]) > 0

    @cached_property
    def is_affine(self) -> bool:
        """Whether the drift is affine in the state, and the diffusion free of it."""
        noise = self.terms[self.dimension :]
        return (
            self.degree(self.drift, self.variables) <= 1 and self.degree(noise, self.variables) == 0
        )

    @property
    def is_linear(self) -> bool:
        """Affine, not driven and without jumps: the propagator is Gaussian, and set by the step."""
        return self.is_affine and not (self.is_driven or self.jumps)

    @cached_property
    def has_additive_inputs(self) -> bool:
        """Whether the drivers only add to the drift, so that its slope and D2 are free of them."""
        state, drivers = ([self._symbols[n] for n in ns] for ns in (self.variables, self.drivers))
        return self.degree(self.terms[self.dimension :], self.drivers) == 0 and all(
            graph.is_separable(term.build(self._symbols), state, drivers) for term in self.drift
        )

    @cached_property
    def has_linear_readings(self) -> bool:
        """Affine, and so are the readings."""
        return self.is_affine and self.degree(self.reading_terms, self.variables) <= 1

    @cached_property
    def is_gaussian(self) -> bool:
        """With a noise on them that is free of the state too, so that they are jointly normal."""
        noisy = {name for term in self.observation.noise for name in term.names}
        return self.has_linear_readings and noisy.isdisjoint(self.variables)

    @cached_property
    def has_linear_ramps(self) -> bool:
        """Whether an interpolated input only adds to the drift, and in a straight line."""
        if not (names := self.signals.interpolated):
            return True
        noise = self.terms[self.dimension :]
        return self.degree(self.drift, (*self.variables, *names)) <= 1 and not self.degree(
            noise, names
        )

    @cached_property
    def _kinks(self) -> list[Tensor]:
        terms = [] if self.splines else self.every_term  # whose pieces join smoothly
        return [kink for term in terms for kink in graph.kinks(term.build(self._symbols))]

    def _kinks_along(self, names: Sequence[str]) -> list[Tensor]:
        symbols = [self._symbols[name] for name in names]
        return [kink for kink in self._kinks if graph.depends_on(kink, symbols)]

    @property
    def has_kink(self) -> bool:
        """Whether D1 or D2 may have a kink or a jump along the state."""
        return bool(self._kinks_along(self.variables))

    @cached_property
    def has_moving_kink(self) -> bool:
        """Whether a parameter sets the place of a kink or a jump, as in abs(x - c)."""
        parameters = [self._symbols[name] for name in self.parameters]
        kinks = self._kinks_along([*self.variables, *self.drivers])
        return any(graph.depends_on(kink, parameters) for kink in kinks)

    @cached_property
    def scales(self) -> tuple[str, ...]:
        """The parameters of which a diagonal entry of D2, or the rate or the size of jumps, is a
        power, so they are never zero. The rates between regimes count too."""
        if self.regimes:
            scales = [
                label for name in self.written.scales for label in self.regimes.labelled(name)
            ]
            return tuple(name for name in self.parameters if name in (*scales, *self.regimes.rates))
        if self.splines:
            return ()
        noise = [entry for law in (self, *self.jump_laws) for entry in law.noise]
        diagonal = [unguarded(term.build(self._symbols)) for i, j, term in noise if i == j]
        return tuple(
            name
            for name in self.parameters
            if any(graph.is_proportional(entry, self._symbols[name]) for entry in diagonal)
        )


@lru_cache(maxsize=256)
def _entry_function(equation: Equation, derive: bool) -> tuple[Function, list[tuple[int, int]]]:
    """The entries as written, with their derivatives if `derive`, and the place of each output:
    its entry, and 0 for the value or 1 + the parameter's number. What is left out is zero.

    For derivatives every point has its own copy of the parameters, so that the gradient of the
    sum over points is the derivative at each.
    """
    state = [pt.drow(name) for name in equation.variables]
    t = pt.drow("t")
    drivers = {name: pt.drow(name) for name in equation.drivers}
    parameters = {name: (pt.dmatrix if derive else pt.dcol)(name) for name in equation.parameters}
    copies = list(parameters.values())
    drift, diffusion = replace(equation, is_sigma=False).graphs(state, t, parameters | drivers)
    d = equation.dimension
    entries = [([i], drift[i]) for i in range(d)]
    entries += [([d + i * d + j, d + j * d + i], diffusion[i][j]) for i, j, _ in equation.noise]
    outputs: dict[tuple[int, int], Tensor] = {}
    for term, (rows, entry) in zip(equation.terms, entries, strict=True):
        used = [i for i, name in enumerate(parameters) if derive and name in term.names]
        slopes = gradients(entry.sum(), [copies[i] for i in used]) if used else []
        for column, output in zip([0, *(1 + i for i in used)], [entry, *slopes], strict=True):
            outputs |= {(row, column): output for row in rows}
    arguments = [*state, t, *drivers.values(), *copies]
    return compile_quickly(arguments, list(outputs.values())), list(outputs)
