"""The model as a user writes it: an equation, with bounds and priors on its parameters."""

import html
import math
import numbers
import os
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from bayes_langevin._types import Array
from bayes_langevin.equation.equation import Equation
from bayes_langevin.equation.terms import Term, make_term
from bayes_langevin.errors import InputError, unknown

MAX_PARAMETERS = 60
CONVENTION = "dx = D1 dt + sqrt(2 D2) dW (Itô), so D2 = σ²/2"

type Formula = str | float | Callable[..., Any]
type Limits = tuple[float | None, float | None]


class Model:
    """A Langevin equation dx = D1(x, t) dt + sqrt(2 D2(x, t)) dW, in the sense of Itô.

    Parameters
    ----------
    drift : str, callable or dict
        D1, in units of x per time. In a formula, `x` is the state, `t` the time and any other
        name a parameter. A function names its arguments in the same way, and gets PyTensor
        variables. For a vector state, a dict from each variable's name to its drift.
    diffusion : str, callable or dict, optional
        D2, in units of x² per time. For a vector state, a dict with an entry for each variable,
        and entries such as "x,y" for those off the diagonal.
    sigma : str, callable or dict, optional
        The noise amplitude σ in place of `diffusion`: D2 = σ²/2.
    bounds : dict, optional
        (lower, upper) by parameter, with None for an open side. They hold for the estimate, the
        intervals and the uniform prior. Open sides get wide bounds scaled to the data.
    priors : dict, optional
        By parameter, a PyMC distribution such as ``pm.Normal.dist(0, 1)`` or its text,
        "Normal(0, 1)". Priors change the posterior alone, never the estimate.
    constants : dict, optional
        Names with known values, which are then not parameters.
    domain : (float, float), optional
        The range of a one-dimensional state, such as (0, inf).
    measurement_noise : str, optional
        A name for the standard deviation of white noise on the readings. It needs
        ``likelihood="kalman"``.
    name, description : str, optional
        For printing.
    """

    def __init__(
        self,
        drift: Formula | Mapping[str, Formula],
        diffusion: Formula | Mapping[str, Formula] | None = None,
        *,
        sigma: Formula | Mapping[str, Formula] | None = None,
        bounds: Mapping[str, Limits] | None = None,
        priors: Mapping[str, Any] | None = None,
        constants: Mapping[str, float] | None = None,
        domain: Limits | None = None,
        measurement_noise: str | None = None,
        name: str | None = None,
        description: str | None = None,
    ) -> None:
        self._constants = {
            key: _number(f"The constant {key}", value)
            for key, value in _table("constants", constants).items()
        }
        self._equation = _make_equation(
            drift, diffusion, sigma, self._constants, domain, measurement_noise
        )
        self._bounds = {
            self._known(key): _limits(f"The bounds of {key}", value)
            for key, value in _table("bounds", bounds).items()
        }
        self._priors: dict[str, Any] = {}
        for key, prior in _table("priors", priors).items():
            from bayes_langevin.equation.priors import make_prior

            self._priors[self._known(key)] = make_prior(key, prior)
        self._name, self._description = name, description

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "Model":
        """A bundled model by name, such as "ou", or a model file by its path."""
        from bayes_langevin.equation.files import read_model

        return cls(**read_model(source))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in order of appearance."""
        return self._equation.parameters

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the state variables."""
        return self._equation.variables

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """The bounds that were given. `Fit.bounds` has those that a fit used."""
        return MappingProxyType(self._bounds)

    @property
    def name(self) -> str | None:
        """The model's name, if it has one."""
        return self._name

    def drift(self, x: Any, parameters: Mapping[str, float], t: Any = 0.0) -> Array:
        """D1 at the states `x`, in their shape: (...) or, for a vector state, (..., d)."""
        return self._evaluate(x, parameters, t)[0]

    def diffusion(self, x: Any, parameters: Mapping[str, float], t: Any = 0.0) -> Array:
        """D2 = σ²/2 at the states `x`: shape (...) or, for a vector state, (..., d, d)."""
        return self._evaluate(x, parameters, t)[1]

    def _evaluate(self, x: Any, parameters: Mapping[str, float], t: Any) -> tuple[Array, Array]:
        x, d = np.asarray(x, dtype=float), self._equation.dimension
        if d > 1 and x.shape[-1:] != (d,):
            raise InputError(f"Expected states of shape (..., {d}), received {x.shape}.")
        tail = (d,) if d > 1 else ()
        shape = np.broadcast_shapes(x.shape[: x.ndim - len(tail)], np.shape(t))
        states, times = np.broadcast_to(x, shape + tail).reshape(-1, d), np.broadcast_to(t, shape)
        theta = self._vector(parameters)[None]
        drift, diffusion = self._equation.evaluate(states, times.ravel(), theta)
        return drift.reshape(shape + tail), diffusion.reshape(shape + tail + tail)

    def _known(self, name: str) -> str:
        if name not in self.parameters:
            raise unknown("parameter", name, self.parameters)
        return name

    def _vector(self, values: Mapping[str, float]) -> Array:
        """A value for every parameter, checked and put in order."""
        given = {self._known(name): v for name, v in _table("parameters", values).items()}
        if missing := [name for name in self.parameters if name not in given]:
            raise InputError(f"No value for {', '.join(missing)}. Give one for every parameter.")
        return np.array([_number(f"The value of {name}", given[name]) for name in self.parameters])

    def _box(self) -> tuple[Array, Array]:
        """The given lower and upper bounds in order, infinite where open."""
        pairs = [self._bounds.get(name, (-math.inf, math.inf)) for name in self.parameters]
        lower, upper = np.array(pairs).reshape(-1, 2).T
        return lower.copy(), upper.copy()

    def _equation_fields(self) -> list[tuple[str, str]]:
        equation, names = self._equation, self.variables

        def label(symbol: str, *index: int) -> str:
            where = ",".join(names[i] for i in dict.fromkeys(index))
            return f"{symbol}[{where}]" if len(names) > 1 else symbol

        noise = "sigma σ" if equation.is_sigma else "diffusion D2"
        fields = [(label("drift D1", i), str(term)) for i, term in enumerate(equation.drift)]
        fields += [(label(noise, i, j), str(term)) for i, j, term in equation.noise]
        if self._constants:
            fields.append(("where", ", ".join(f"{k} = {v:g}" for k, v in self._constants.items())))
        if equation.measurement_noise:
            fields.append(("measurement noise", f"white, s.d. {equation.measurement_noise}"))
        if np.isfinite(equation.domain).any():
            fields.append(("domain", "{:g} to {:g}".format(*equation.domain)))
        return [*fields, ("convention", CONVENTION)]

    def _prior_text(self, name: str) -> str:
        prior = str(self._priors.get(name, "uniform"))
        if name in self._bounds:
            return prior + " on ({:g}, {:g})".format(*self._bounds[name])
        return prior if name in self._priors else "uniform on wide bounds scaled to the data"

    def _fields(self) -> list[tuple[str, str]]:
        priors = [(f"prior of {name}", self._prior_text(name)) for name in self.parameters]
        return self._equation_fields() + priors

    def _title(self) -> str:
        return f"Model {self._name}" if self._name else "Model"

    def __repr__(self) -> str:
        return fields_as_text(self._title(), self._fields())

    def _repr_html_(self) -> str:
        return fields_as_html(self._title(), self._fields())


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, received {type(model).__name__}. Make one with "
            'bl.Model(drift=..., diffusion=...) or bl.Model.load("ou").'
        )


def fields_as_text(title: str, fields: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in fields)
    return "\n".join([title, *(f"  {label:<{width}}  {value}" for label, value in fields)])


def fields_as_html(title: str, fields: list[tuple[str, str]]) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = [f"<tr>{cell('th', html.escape(k))}{cell('td', html.escape(v))}</tr>" for k, v in fields]
    return f"<p><b>{html.escape(title)}</b></p><table>{''.join(rows)}</table>"


def _table(what: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must be a dict by name, got {given!r}.")
    return {} if given is None else dict(given.items())


def _number(what: str, value: Any) -> float:
    value = np.asarray(value)[()] if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, got {value!r}.")
    return float(value)


def _limits(what: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = None if isinstance(pair, str) else pair  # type: ignore[misc]
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a pair (lower, upper), got {pair!r}.") from None
    if not low < high:
        raise InputError(
            f"{what} are crossed or equal: ({low:g}, {high:g}). Give the lower one first; "
            "a known value belongs in constants."
        )
    return low, high


def _noise_entries(
    role: str, given: Any, variables: tuple[str, ...], constants: Mapping[str, float]
) -> tuple[tuple[int, int, Term], ...]:
    if not isinstance(given, Mapping):
        if len(variables) > 1:
            raise InputError(f"Give the {role} as a dict, with an entry for each of {variables}.")
        given = {variables[0]: given}
    entries: dict[tuple[int, int], Term] = {}
    for key, formula in given.items():
        names = [n.strip() for n in key.split(",")] if isinstance(key, str) else list(key)
        for name in names:
            if name not in variables:
                raise unknown(f"variable in the {role},", name, variables)
        index = sorted(variables.index(name) for name in names)
        place = index[0], index[-1]
        if len(index) > 2 or place in entries:
            raise InputError(f'Give each entry of the {role} once, as "x" or "x,y": got {key!r}.')
        if role == "sigma" and place[0] != place[1]:
            raise InputError("sigma has no entries off the diagonal. Give the diffusion matrix.")
        entries[place] = make_term(role, formula, constants)
    if missing := [name for i, name in enumerate(variables) if (i, i) not in entries]:
        raise InputError(f"The {role} has no entry for {', '.join(missing)}. Give one for each.")
    return tuple((i, j, term) for (i, j), term in entries.items())


def _make_equation(
    drift: Any,
    diffusion: Any,
    sigma: Any,
    constants: Mapping[str, float],
    domain: Any,
    measurement_noise: Any,
) -> Equation:
    if (diffusion is None) == (sigma is None):
        raise InputError("Give exactly one of diffusion (D2) and sigma (σ), where D2 = σ²/2.")
    drifts = dict(drift) if isinstance(drift, Mapping) else {"x": drift}
    variables = tuple(drifts)
    if not variables or not all(isinstance(v, str) and v.isidentifier() for v in variables):
        raise InputError(f"Name each variable with one word, such as x or speed: got {variables}.")
    if "t" in variables or set(constants) & {*variables, "t"}:
        raise InputError("t is the time, and variables and constants need names of their own.")
    terms = tuple(make_term("drift", formula, constants) for formula in drifts.values())
    role, given = ("diffusion", diffusion) if sigma is None else ("sigma", sigma)
    noise = _noise_entries(role, given, variables, constants)
    names = [name for term in (*terms, *(entry[2] for entry in noise)) for name in term.names]
    parameters = [name for name in dict.fromkeys(names) if name not in (*variables, "t")]
    if measurement_noise is not None:
        word = isinstance(measurement_noise, str) and measurement_noise.isidentifier()
        if not word or measurement_noise in (*names, *variables, *constants, "t"):
            raise InputError(
                f'measurement_noise must be a new name, such as "eps", got {measurement_noise!r}.'
            )
        parameters.append(measurement_noise)
    if len(parameters) > MAX_PARAMETERS:
        raise InputError(
            f"The model has {len(parameters)} parameters, and the limit is {MAX_PARAMETERS}. "
            "For a free shape, use nonparametric."
        )
    if reserved := {"chain", "draw"} & set(parameters):
        raise InputError(f"ArviZ reserves the name {min(reserved)!r}. Rename that parameter.")
    if len(variables) > 1 and (domain is not None or measurement_noise is not None):
        raise InputError("domain and measurement_noise are not supported for a vector state.")
    limits = _limits("The ends of the domain", (None, None) if domain is None else domain)
    return Equation(
        variables, terms, noise, sigma is not None, tuple(parameters), measurement_noise, limits
    )
