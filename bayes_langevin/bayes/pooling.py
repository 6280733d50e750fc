"""The posterior of a population, and the fit of each trajectory on its own to set beside it."""

import secrets
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from bayes_langevin._types import Array
from bayes_langevin._version import __version__
from bayes_langevin.bayes.population import Population
from bayes_langevin.bayes.sampling import sampler_warnings
from bayes_langevin.bayes.variable.sums import CallbackSums
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import sketch
from bayes_langevin.diagnostics.residuals import MOST, Residuals
from bayes_langevin.errors import FitError, InputError, warn
from bayes_langevin.optimize.maximum import maximise

# Where the data say little of each of many trajectories, a shared rate mixes slowly, as NUTS turns
# back on account of the other coordinates. Trees of at least 2^5 steps give the rate two to four
# times the effective draws. They are cheap for such short data, unless each step calls into Python.
_WEAK = 10.0  # the precision from a trajectory's own data, over that from its population
_MANY = 50  # trajectories: with a few, the steps are long, and deep trees of them diverge
_LEAST_DEPTH = 5


def sample_population(
    population: Population,
    model: pm.Model,
    draws: int,
    chains: int,
    target_accept: float,
    seed: int | None,
    progressbar: bool,
) -> xr.DataTree:
    """Draw with nutpie, and warn of the draws as `sample` does."""
    seed = secrets.randbits(32) if seed is None else seed
    calls_back = isinstance(population.paths.sums, CallbackSums)
    options: dict[str, float] = {"target_accept": target_accept}
    effects = population.approximation.effects
    is_weak = any(each.precision.mean() * each.residual_sd**2 < _WEAK for each in effects)
    if is_weak and len(population.paths.sums.parts) >= _MANY and not calls_back:
        options["mindepth"] = _LEAST_DEPTH
    posterior = pm.sample(
        draws,
        chains=chains,
        cores=1 if calls_back else None,  # a callback holds the GIL
        random_seed=seed,
        nuts_sampler="nutpie",
        nuts=options,
        quiet=not progressbar,
        compute_convergence_checks=False,
        model=model,
    )
    group = posterior["posterior"].to_dataset()
    if (group.sizes["chain"], group.sizes["draw"]) != (chains, draws) or any(
        values.isnull().any() for values in group.values()
    ):
        raise KeyboardInterrupt  # which nutpie has caught, to return what it had
    columns: dict[str, Array] = {}
    for name in (variable.name for variable in model.free_RVs):
        if group[name].ndim > 2:
            labels = (f"{name}[{label}]" for label in group[group[name].dims[-1]].values)
            columns |= dict(zip(labels, np.moveaxis(group[name].values, -1, 0), strict=True))
        else:
            columns[name] = group[name].values
    theta = np.stack(list(columns.values()), axis=-1)
    for message in sampler_warnings(tuple(columns), theta, posterior["sample_stats"].to_dataset()):
        warn(message)
    posterior.attrs.update(seed=seed, bayes_langevin_version=__version__)
    return posterior


def by_trajectory(population: Population, values: xr.Dataset) -> Array:
    """The parameters (trajectories, m) in one draw, or in a summary of the draws."""
    each = np.zeros(population.pooled.data.n_trajectories)
    return np.column_stack([values[n].values + each for n in population.pooled.model.parameters])


def unpooled_fits(population: Population, theta: Array) -> tuple[Array, Array]:
    """Estimates and standard errors (trajectories, m), each trajectory with all the parameters to
    itself, starting from its row of `theta`. They are NaN where it has no maximum."""
    pooled, (estimates, errors) = population.pooled, np.full((2, *theta.shape), np.nan)
    equation, whole, (lower, upper) = pooled.equation, pooled.objective, population.box
    for k, part in population.paths.sums.parts.items():
        if part.n_transitions * part.n_variables <= theta.shape[1]:
            continue
        basis = pooled.maximum.basis * np.sqrt(pooled.data.n_transitions / part.n_transitions)
        with suppress(FitError, InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            statistics = whole.likelihood.prepare_part(equation, part, theta[k], whole.statistics)
            objective = replace(whole, data=part, statistics=statistics)
            rows = sketch(part, equation.is_driven)
            maximum = maximise(objective, rows, theta[k], lower, upper, basis=basis)
            estimates[k], errors[k] = maximum.theta, maximum.errors
    return estimates, errors


def own_residuals(population: Population, theta: Array) -> Residuals:
    """Each trajectory under its row of `theta`, for as many as `MOST` points allow."""
    objective, found, first = population.pooled.objective, [], 0
    for k, part in population.paths.sums.parts.items():
        own = Residuals.of(objective, held_part(part, MOST), theta[k])
        found.append(replace(own, row=own.row + first))
        if (first := first + len(part) + 1) > MOST:
            break
    return Residuals(
        np.concatenate([each.values for each in found]),
        Transitions.join([each.steps for each in found]),
        np.concatenate([each.row for each in found]),
    )
