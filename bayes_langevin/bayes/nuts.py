"""The density of the posterior on whitened coordinates, and draws from it with NUTS."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayes_langevin._types import Array, Arrays, Tensor
from bayes_langevin.backend.gradient import with_gradient
from bayes_langevin.backend.numpy_backend import Function, compile_quickly, gradients
from bayes_langevin.backend.program import UnsupportedError
from bayes_langevin.bayes.chains import Density, run_chains
from bayes_langevin.bayes.frame import soft_clip
from bayes_langevin.diagnostics.adjustment import Adjustment
from bayes_langevin.likelihoods.compiled import signature_of, symbols_for
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.ram import within_memory

if TYPE_CHECKING:  # it imports PyMC
    from bayes_langevin.model.priors import Prior

type Priors = tuple[tuple[str, Prior], ...]

_BOX = ("lower", "upper", "softness")
_BYTES_A_DRAW = 300  # at the peak, for the sampler's statistics
_BYTES_A_VALUE = 80  # at the peak, for the copies of each parameter in the soft clip


def _log_density(
    z: Tensor,
    inputs: Mapping[str, Tensor],
    objective: Objective,
    priors: Priors,
    frame: Arrays,
    adjustment: Adjustment | None,
) -> Tensor:
    """The log of the posterior density of z, up to a constant."""
    u = pt.constant(frame["centre"]) + (z * frame["basis"]).sum(axis=1)
    theta, log_slope = soft_clip(u, *(pt.constant(frame[name]) for name in _BOX))
    names, seen = objective.equation.parameters, adjustment.seen(theta) if adjustment else theta
    parameters = {name: seen[i] for i, name in enumerate(names)}
    total = objective.likelihood.expression(objective.equation, parameters, inputs)
    for name, prior in priors:
        total += prior.log_density(theta[names.index(name)])
    return total + log_slope.sum()


def posterior_density(
    objective: Objective, priors: Priors, frame: Arrays, adjustment: Adjustment | None = None
) -> Density:
    """As a program for the machine, or on NumPy if the graph has what the machine lacks."""
    arrays = objective.statistics.arrays
    inputs = symbols_for(signature_of(arrays))
    data = {symbol: np.asarray(arrays[name]) for name, symbol in inputs.items()}
    z = pt.tensor("z", dtype="float64", shape=frame["centre"].shape)
    log_density = _log_density(z, inputs, objective, priors, frame, adjustment)
    try:
        return with_gradient(z, log_density, data)
    except UnsupportedError:
        function = compile_quickly([z, *data], [log_density, *gradients(log_density, [z])])
        return partial(_on_numpy, function, list(data.values()))


def _on_numpy(function: Function, data: list[Array], z: Array) -> tuple[float, Array]:
    value, gradient = function(np.array(z), *data)
    return float(value), np.ascontiguousarray(gradient)


def parameters_at(z: Array, frame: Arrays) -> Array:
    """The parameter vectors (..., m) at the points z (..., m)."""
    u = frame["centre"] + z.reshape(-1, z.shape[-1]) @ frame["basis"].T
    [theta] = _clip_rows()(u, *(frame[name] for name in _BOX))
    return theta.reshape(z.shape)


@lru_cache(maxsize=1)
def _clip_rows() -> Function:
    u, box = pt.dmatrix(), [pt.dvector() for _ in _BOX]
    return compile_quickly([u, *box], [soft_clip(u, *box)[0]])


def run_nuts(
    objective: Objective,
    priors: Priors,
    frame: Arrays,
    adjustment: Adjustment | None,
    progressbar: bool,
    **settings: float,
) -> tuple[Array, xr.Dataset, float]:
    """Draws (chain, draw, m), the sampler's statistics, and the seconds that sampling took."""
    density = posterior_density(objective, priors, frame, adjustment)
    size, threads = len(frame["centre"]), objective.likelihood.samples_in_parallel
    n_draws = int(settings["chains"] * (settings["tune"] + settings["draws"]))
    needed = n_draws * (_BYTES_A_DRAW + _BYTES_A_VALUE * size)
    with within_memory(needed, f"{n_draws:,} draws, with tuning,", "Ask for fewer draws."):
        z, statistics, seconds = run_chains(density, size, threads, progressbar, settings)
        return parameters_at(z, frame), statistics, seconds
