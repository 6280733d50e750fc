"""The groups that ArviZ needs beyond the draws: pointwise log-likelihoods and predictions."""

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph

from bayes_langevin._types import Array
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.bayes.sampling import draws_of
from bayes_langevin.data.selection import held_part
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, check_count, check_seed, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.ram import within_memory

MAX_BYTES = 10**9
_PATHS = 100


def _with_groups(posterior: xr.DataTree, **groups: xr.Dataset) -> xr.DataTree:
    extended = posterior.copy()
    for name, group in groups.items():
        extended[name] = xr.DataTree(group)
    return extended


def add_log_likelihood(
    fit: Fit, posterior: xr.DataTree, *, max_bytes: int = MAX_BYTES
) -> xr.DataTree:
    """A copy of the posterior with the groups `log_likelihood` and `log_prior`.

    The first has a term for each transition, for ``az.loo``. It is called `step`, and also answers
    to the name of each increment (`dx` for `x`), for ``az.loo_pit``. The second has a term for
    each parameter, up to a constant, for ``az.psense``.

    Parameters
    ----------
    fit : Fit
    posterior : xarray.DataTree
    max_bytes : int
        The limit on the group, which takes 8 bytes for each draw and transition.
    """
    result = result_of(fit)
    theta, objective = draws_of(result, posterior), result.objective
    if (size := 8 * len(theta) * result.data.n_transitions) > check_count("max_bytes", max_bytes):
        raise InputError(
            f"The pointwise log-likelihood needs {size / 1e9:.3g} GB, and the limit is "
            f"{max_bytes / 1e9:.3g} GB. Raise max_bytes, use fewer draws, or compare by AIC, which "
            "agrees with LOO on a long series."
        )
    values = np.empty((len(theta), result.data.n_transitions))
    for first in range(0, len(theta), 250):
        rows = slice(first, first + 250)
        values[rows] = objective.likelihood.pointwise(
            objective.equation, result.data, objective.statistics, theta[rows]
        )
    terms = _by_draw(posterior, values)
    # The other names are coordinates, since az.loo wants a group with a single variable.
    names = {f"d{name}": terms.variable for name in result.equation.readings}
    group = xr.Dataset({"step": terms}).assign_coords(names)
    return _with_groups(posterior, log_likelihood=group, log_prior=_log_prior(result, posterior))


def _by_draw(posterior: xr.DataTree, values: Array) -> xr.DataArray:
    """From a row for each draw, with any further axis along the transitions."""
    coords = {name: posterior.posterior[name].values for name in ("chain", "draw")}
    cube = values.reshape(*map(len, coords.values()), *values.shape[1:])
    return xr.DataArray(cube, coords, (*coords, "transition")[: cube.ndim])


def _log_prior(result: Result, posterior: xr.DataTree) -> xr.Dataset:
    maximum, terms = result.maximum, {}
    draws = zip(result.model.parameters, draws_of(result, posterior).T, strict=True)
    for (name, values), width in zip(draws, maximum.upper - maximum.lower, strict=True):
        if name in result.model.priors:
            value, many = pt.dscalar(), pt.dvector()
            density = vectorize_graph(result.model.priors[name].log_density(value), {value: many})
            [term] = compile_quickly([many], [pt.as_tensor(density)])(values)
        else:
            term = -np.log(width)
        terms[name] = _by_draw(posterior, term + np.zeros(len(values)))
    return xr.Dataset(terms)


def add_predictions(
    fit: Fit,
    posterior: xr.DataTree,
    paths: int = _PATHS,
    seed: int | None = None,
    *,
    one_step: bool = False,
) -> xr.DataTree:
    """A copy of the posterior with `posterior_predictive` paths and the `observed_data`.

    Each path has parameters of its own from the posterior, and starts again at the measured value
    after every gap; one with hidden variables starts each trajectory at the state that the filter
    infers. Both groups hold each reading along `time`, and its increments (`dx` for `x`) along
    `transition`, for ``az.plot_ppc_dist`` and its kin.

    Parameters
    ----------
    fit : Fit
        A series of more than 100,000 points is represented by stretches of that many.
    posterior : xarray.DataTree
    paths : int
        At most 1,000.
    seed : int, optional
    one_step : bool
        In place of paths, predict each increment from the measured past, once for every draw, as
        ``az.loo_pit`` needs. The groups then hold the increments alone.
    """
    result = result_of(fit)
    if one_step:
        if paths != _PATHS:
            raise InputError("one_step predicts once for every draw, so leave out paths.")
        return _with_steps(result, posterior, np.random.default_rng(check_seed(seed)))
    theta = draws_of(result, posterior, check_count("paths", paths, 1, 1000))
    equation, random = result.equation, np.random.default_rng(check_seed(seed))
    part = held_part(result.data, 100_000)
    x, t = part.x, part.t
    present = ~part.in_memory().missing()
    bootstrap = result.objective.bootstrap(part, result.maximum.theta)
    simulated = np.array([bootstrap.draw(row, random) for row in theta])
    valid = np.isfinite(simulated[:, present[:, None] & ~np.isnan(x)]).all(axis=1)
    if not valid.all():
        problem = f"{(~valid).sum()} of {len(valid)} paths diverged or left the model's domain"
        if not valid.any():
            raise InputError(f"{problem}. Bound the parameters so that the model is stable.")
        warn(f"{problem}, and are left out. The model is unstable beyond the data.")
    joined = present[:-1] & present[1:]

    def group(values: np.ndarray, leading: tuple[str, ...]) -> xr.Dataset:
        variables, steps = {}, part.circles.shortest(np.diff(values, axis=-2))
        values = part.circles.wrap(values)
        for i, name in enumerate(equation.readings):
            variables[name] = (*leading, "time"), values[..., present, i]
            variables[f"d{name}"] = (*leading, "transition"), steps[..., joined, i]
        coords = {name: np.arange(size) for name, size in zip(leading, values.shape, strict=False)}
        return xr.Dataset(variables, coords | {"time": t[present]})

    predicted = group(simulated[None, valid], ("chain", "draw"))
    return _with_groups(posterior, posterior_predictive=predicted, observed_data=group(x, ()))


def _with_steps(result: Result, posterior: xr.DataTree, random: np.random.Generator) -> xr.DataTree:
    theta, data = draws_of(result, posterior), result.data
    size = 8 * len(theta) * data.n_transitions * data.n_variables
    with within_memory(size, f"Predictions for {len(theta):,} draws", "Use fewer draws."):
        data = held_part(data, len(data))
        predict, steps = result.objective.predictor(data), data.transitions()
        drawn = np.empty((len(theta), *steps.dx.shape))
        for row, parameters in zip(drawn, theta, strict=True):
            row[:] = data.circles.shortest(predict(parameters, random) - steps.x)
    if failed := int((np.isnan(drawn) & ~np.isnan(steps.dx)).any(axis=2).sum()):
        warn(f"{failed:,} predicted steps diverged or left the model's domain, and are NaN.")
    names = dict(enumerate(f"d{name}" for name in result.equation.readings))
    return _with_groups(
        posterior,
        posterior_predictive=xr.Dataset(
            {n: _by_draw(posterior, drawn[..., i]) for i, n in names.items()}
        ),
        observed_data=xr.Dataset({n: ("transition", steps.dx[:, i]) for i, n in names.items()}),
    )
