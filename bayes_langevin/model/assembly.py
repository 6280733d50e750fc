"""From the arguments of `Model` to an `Equation`, with a clear error for each mistake."""

import math
from collections.abc import Mapping, Sequence

from bayes_langevin.errors import InputError, unknown
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.initial import Initial, make_initial
from bayes_langevin.model.inputs import Interpolation, make_inputs
from bayes_langevin.model.jumps import make_jumps
from bayes_langevin.model.observation import Noise, Observed, make_observation
from bayes_langevin.model.periods import Period, make_periods, require_periodic
from bayes_langevin.model.terms import Formula, Term, make_term

MAX_PARAMETERS = 300
"""The curvature takes a gradient for each parameter, so the work grows as their square."""

type Formulas = Formula | Mapping[str, Formula]
type Limits = tuple[float | None, float | None]


def check_limits(what: str, pair: Limits) -> tuple[float, float]:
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


def make_equation(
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
    leaps = make_jumps(jumps, variables, constants)
    noiseless = [*terms, *(term for _, _, term in noise), *observation.readings]
    noiseless += [leaps.rate, leaps.size, leaps.mean] if leaps else []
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
            "For a free shape, use nonparametric."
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
        domain=check_limits("The ends of the domain", (None, None) if domain is None else domain),
        observation=observation,
        signals=signals,
        jumps=leaps,
        initial=start,
        periods=make_periods(period, variables, constants),
    )
    require_periodic(equation)
    return equation
