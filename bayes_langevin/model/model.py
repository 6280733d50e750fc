"""The model as a user writes it: an equation, with bounds and priors on its parameters."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_langevin._types import Array, Tensor
from bayes_langevin.data.drive import Drive
from bayes_langevin.errors import InputError, check_number, check_table, unknown
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.initial import Initial, make_initial
from bayes_langevin.model.inputs import InputValues, Interpolation, check_values, make_inputs
from bayes_langevin.model.jumps import make_jumps
from bayes_langevin.model.observation import Noise, Observed, make_observation
from bayes_langevin.model.periods import Period, make_periods, require_periodic
from bayes_langevin.model.specification import Specification, by_parameter
from bayes_langevin.model.splines import Splines
from bayes_langevin.model.switching import with_regimes
from bayes_langevin.model.terms import Formula, Term, make_term
from bayes_langevin.text import fields_as_html, fields_as_text, printable

MAX_PARAMETERS = 300
"""The curvature takes a gradient for each parameter, so the work grows as their square."""

type Formulas = Formula | Mapping[str, Formula]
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
        D2, in units of x² per time. For a vector state, a dict with an entry for each variable
        that has noise, and entries such as "x,y" for those off the diagonal.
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
    period : float, str or dict, optional
        Makes the state an angle, such as 360 or "2*pi": its steps are taken round the circle, and
        the formulas must repeat with this period. For a vector state, a dict by variable.
    observed : list of str or dict, optional
        The variables that were measured; the others are hidden. Or a dict from the name of each
        reading to its formula, such as ``{"y": "x + z"}``. By default every variable is read.
    measurement_noise : str, float or dict, optional
        The standard deviation of white noise on the readings: a new name to fit it, a number if
        it is known, one of the `inputs` if it is known for each point, or a formula of parameters,
        inputs and the state, such as "sqrt(err^2 + j^2)". Or a dict of those by reading, where one
        that is left out has no noise.
    exposure : float, optional
        Each reading is the mean over this long before its stamp. At most the step.
    inputs : list of str, optional
        Names of signals that the series carries beside its readings. Formulas may use them, and a
        point at which one is missing is a gap. A name that only the `measurement_noise` uses is
        taken from the series' input of that name, even if it is not listed here.
    jumps : dict, optional
        For one variable, formulas for the `rate` of jumps per unit of time, and for the standard
        deviation `size` and the `mean` (0 by default) of each, which is normal.
    initial : dict, "stationary" or "diffuse", optional
        The state at the first stamp of each trajectory. A dict gives some variables a formula of
        parameters and inputs, or a pair (mean, standard deviation), such as
        ``{"v": 0, "S": "S0", "z": (0, "s0")}``; nothing is assumed of the others. "stationary" is
        a draw from the stationary distribution, so that the first reading counts too. "diffuse"
        assumes nothing. By default a hidden state is stationary, unless the series shows otherwise.
    interpolation : {"hold", "linear"} or dict, optional
        What the inputs do from one stamp to the next, for all or by name. By default they are
        held, and the checks measure the bias that this causes if they are not.
    regimes : int, optional
        Two to five, between which a hidden Markov chain switches in continuous time. The parameter
        `rate_12` is the rate from regime 1 to 2, and so on. A fit orders the regimes by the first
        parameter that switches.
    switching : list of str, optional
        The parameters that have a value in each regime, such as `Q_1` and `Q_2` for `Q`. By default
        all those of the drift and the diffusion. Bounds and priors of `Q` hold for each.
    name, description : str, optional
        For printing.
    """

    def __init__(
        self,
        drift: Formulas,
        diffusion: Formulas | None = None,
        *,
        sigma: Formulas | None = None,
        bounds: Mapping[str, Limits] | None = None,
        priors: Mapping[str, str | Tensor] | None = None,
        constants: Mapping[str, float] | None = None,
        domain: Limits | None = None,
        period: Period | None = None,
        observed: Observed | None = None,
        measurement_noise: Noise | None = None,
        exposure: float | None = None,
        inputs: Sequence[str] | None = None,
        jumps: Mapping[str, Formula] | None = None,
        initial: Initial | None = None,
        interpolation: Interpolation | None = None,
        regimes: int | None = None,
        switching: Sequence[str] | None = None,
        name: str | None = None,
        description: str | None = None,
    ) -> None:
        known_values = {
            key: check_number(f"The constant {key}", value)
            for key, value in check_table("constants", constants).items()
        }
        equation = _make_equation(
            drift,
            diffusion,
            sigma,
            known_values,
            domain,
            period=period,
            observed=observed,
            measurement_noise=measurement_noise,
            exposure=exposure,
            inputs=inputs,
            jumps=jumps,
            initial=initial,
            interpolation=interpolation,
        )
        equation = with_regimes(equation, regimes, switching, known_values)
        limits = {
            key: _check_limits(f"The bounds of {key}", value)
            for key, value in by_parameter("bounds", bounds, equation).items()
        }
        densities = {}
        for key, prior in by_parameter("priors", priors, equation).items():
            from bayes_langevin.model.priors import make_prior  # which loads PyMC

            densities[key] = make_prior(key, prior)
        self._specification = Specification(
            equation, limits, densities, known_values, name, description
        )

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "Model":
        """A bundled model by name, such as "ou", or a model file by its path."""
        from bayes_langevin.model.files import read_model

        model = cls.__new__(cls)
        model._specification = specification_from(read_model(source))  # noqa: SLF001
        return model

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in order of appearance."""
        return self._specification.parameters

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the state variables."""
        return self._specification.variables

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """The bounds that were given. `Fit.bounds` has those that a fit used."""
        return MappingProxyType(self._specification.bounds)

    @property
    def name(self) -> str | None:
        """The model's name, if it has one."""
        return self._specification.name

    def drift(
        self,
        x: ArrayLike,
        parameters: Mapping[str, float],
        t: ArrayLike = 0.0,
        *,
        inputs: InputValues | None = None,
    ) -> Array:
        """D1 at the states `x`, in their shape: (...) or, for a vector state, (..., d).

        `t` and the values of the `inputs`, by name, broadcast against the states. With regimes,
        the result has a first axis for them, and so has that of `diffusion`.
        """
        return self._evaluate(x, parameters, t, inputs)[0]

    def diffusion(
        self,
        x: ArrayLike,
        parameters: Mapping[str, float],
        t: ArrayLike = 0.0,
        *,
        inputs: InputValues | None = None,
    ) -> Array:
        """D2 = σ²/2 at the states `x`: shape (...) or, for a vector state, (..., d, d)."""
        return self._evaluate(x, parameters, t, inputs)[1]

    def _evaluate(
        self,
        x: ArrayLike,
        parameters: Mapping[str, float],
        t: ArrayLike,
        inputs: InputValues | None,
    ) -> tuple[Array, Array]:
        equation, regimes = (
            self._specification.equation.written,
            self._specification.equation.regimes,
        )
        x, d = np.asarray(x, dtype=float), equation.dimension
        if d > 1 and x.shape[-1:] != (d,):
            raise InputError(f"Expected states of shape (..., {d}), received {x.shape}.")
        tail = (d,) if d > 1 else ()
        outside = {"t": np.asarray(t)} | check_values(inputs, equation.drivers)
        shapes = [x.shape[: x.ndim - len(tail)], *(values.shape for values in outside.values())]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(
                f"x, {', '.join(outside)} have the shapes {shapes}, which do not broadcast."
            ) from None
        states = np.broadcast_to(x, shape + tail).reshape(-1, d)
        flat = {name: np.broadcast_to(values, shape).ravel() for name, values in outside.items()}
        drive = Drive(flat.pop("t"), flat)
        theta = self._specification.vector(parameters)[None]
        if regimes:
            theta, shape = regimes.unpack(theta[0])[0], (regimes.count, *shape)
        drift, diffusion = equation.evaluate(states, drive, theta)
        return drift.reshape(shape + tail), diffusion.reshape(shape + tail + tail)

    def __repr__(self) -> str:
        return printable(fields_as_text(self._specification.title(), self._specification.fields()))

    def _repr_html_(self) -> str:
        return fields_as_html(self._specification.title(), self._specification.fields())


def specification_of(model: object) -> Specification:
    """The way into a `Model`."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, received {type(model).__name__}. Make one with "
            'bl.Model(drift=..., diffusion=...) or bl.Model.load("ou").'
        )
    return model._specification  # noqa: SLF001


def as_model(specification: Specification) -> Model:
    model = Model.__new__(Model)
    model._specification = specification  # noqa: SLF001
    return model


def specification_from(table: Mapping[str, Any]) -> Specification:
    """From what a model file holds: the arguments of `Model`, with `start` and `derived`.
    In a saved fit, `splines` may take the place of the formulas."""
    arguments = dict(table)
    start, derived, splines = (arguments.pop(key, None) for key in ("start", "derived", "splines"))
    if splines is None:
        return specification_of(Model(**arguments)).starting_at(start).deriving(derived)
    plain = specification_of(Model(**arguments | {"drift": 0, "diffusion": 1}))
    part = Splines(**splines | {key: tuple(splines[key]) for key in ("knots", "weights")})
    drift, diffusion = part.terms()
    equation = replace(
        plain.equation,
        drift=(drift,),
        noise=((0, 0, diffusion),),
        parameters=(*drift.names[1:], *diffusion.names[1:]),
        splines=part,
    )
    return replace(plain, equation=equation)


def _check_limits(what: str, pair: Limits) -> tuple[float, float]:
    try:
        low, high = None if isinstance(pair, str) else pair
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
    role: str, given: Formulas, variables: tuple[str, ...], constants: Mapping[str, float]
) -> tuple[tuple[int, int, Term], ...]:
    if not isinstance(given, Mapping):
        if len(variables) > 1:
            raise InputError(f"Give the {role} as a dict, by variable, from {variables}.")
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
    if not entries:
        raise InputError(f"The {role} has no entry. Give one for each variable that has noise.")
    for i, name in enumerate(variables):
        if (i, i) not in entries and any(i in place for place in entries):
            raise InputError(f"The {role} has no entry for {name}, whose noise it correlates.")
        entries.setdefault((i, i), make_term(role, "0", constants))
    return tuple((i, j, term) for (i, j), term in entries.items())


def _make_equation(
    drift: Formulas,
    diffusion: Formulas | None,
    sigma: Formulas | None,
    constants: Mapping[str, float],
    domain: Limits | None,
    *,
    observed: Observed | None,
    measurement_noise: Noise | None,
    exposure: float | None,
    inputs: Sequence[str] | None,
    jumps: Mapping[str, Formula] | None,
    period: Period | None,
    initial: Initial | None,
    interpolation: Interpolation | None,
) -> Equation:
    role, given = ("diffusion", diffusion) if sigma is None else ("sigma", sigma)
    if given is None or (diffusion is not None and sigma is not None):
        raise InputError("Give exactly one of diffusion (D2) and sigma (σ), where D2 = σ²/2.")
    drifts = dict(drift) if isinstance(drift, Mapping) else {"x": drift}
    variables = tuple(drifts)
    if not variables or not all(isinstance(v, str) and v.isidentifier() for v in variables):
        raise InputError(f"Name each variable with one word, such as x or speed: got {variables}.")
    if "t" in variables or set(constants) & {*variables, "t"}:
        raise InputError("t is the time, and variables and constants need names of their own.")
    terms = tuple(make_term("drift", formula, constants) for formula in drifts.values())
    noise = _noise_entries(role, given, variables, constants)
    observation = make_observation(observed, measurement_noise, exposure, variables, constants)
    jump_part = make_jumps(jumps, variables, constants)
    noiseless = [*terms, *(term for _, _, term in noise), *observation.readings]
    noiseless += [jump_part.rate, jump_part.size, jump_part.mean] if jump_part else []
    start = make_initial(initial, variables, constants)
    noiseless += [term for term, _ in start.formulas()] if start else []
    driven = [name for term in noiseless for name in term.names]
    names = [*driven, *(name for term in observation.noise for name in term.names)]
    signals = make_inputs(inputs, interpolation, names, driven, {*variables, "t", *constants})
    for size in observation.noise:
        if size.recipe in {*driven, *variables, "t"} - {*signals.names}:
            raise InputError(
                f'measurement_noise must be a new name, such as "eps", got {size.text!r}, which '
                'the model has already. Or give a formula, such as "c*x".'
            )
    known = (*variables, "t", *signals.names)
    parameters = [name for name in dict.fromkeys(names) if name not in known]
    if len(parameters) > MAX_PARAMETERS:
        raise InputError(
            f"The model has {len(parameters)} parameters, and the limit is {MAX_PARAMETERS}. "
            "For a free shape, use smooth."
        )
    if reserved := {"chain", "draw"} & set(parameters):
        raise InputError(f"ArviZ reserves the name {min(reserved)!r}. Rename that parameter.")
    if len(variables) > 1 and domain is not None:
        raise InputError("domain is not supported for a vector state.")
    equation = Equation(
        variables,
        terms,
        noise,
        is_sigma=sigma is not None,
        parameters=tuple(parameters),
        domain=_check_limits("The ends of the domain", (None, None) if domain is None else domain),
        observation=observation,
        signals=signals,
        jumps=jump_part,
        initial=start,
        periods=make_periods(period, variables, constants),
    )
    require_periodic(equation)
    return equation
