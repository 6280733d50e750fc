"""A series as an observed variable in the user's own PyMC model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant

from bayes_langevin._types import Bins, Tensor
from bayes_langevin.bayes.initial_point import ensure_valid_initial_point, initial_values
from bayes_langevin.bayes.pymc_model import require_double_precision
from bayes_langevin.bayes.variable.ops import Callback
from bayes_langevin.bayes.variable.paths import Paths
from bayes_langevin.bayes.variable.pilot import Pilot, fit_or_guess, matched_in_memory
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, check_table, warn
from bayes_langevin.findings import Code, Effect
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.specification import Specification, known


class LangevinRV(SymbolicRandomVariable):
    """The readings of `paths`, given the parameters in the order of the equation."""

    name = "langevin"
    _print_name = ("Langevin", "\\operatorname{Langevin}")
    paths: Paths

    @classmethod
    def draw(cls, paths: Paths, parameters: Sequence[Tensor]) -> Tensor:
        rng, values = pt.random.shared_rng(seed=None), [value.type() for value in parameters]
        inner_rng = rng.type()
        next_rng, seed = pt.random.integers(0, 2**62, rng=inner_rng, return_next_rng=True)
        readings = Callback(paths.draw, paths.shape)(paths.sums.matrix(values), seed)
        inputs = ",".join("(trajectory)" if value.ndim else "()" for value in values)
        output = ",".join(("transition", "reading")[: len(paths.shape)])
        signature = f"[rng],{inputs}->[rng],({output})"
        op = cls([inner_rng, *values], [next_rng, readings], extended_signature=signature)
        op.paths = paths
        return op(rng, *parameters)


@_logprob.register(LangevinRV)
def _langevin_logp(
    op: LangevinRV, values: Sequence[Tensor], rng: Tensor, *parameters: Tensor, **options: Any
) -> Tensor:
    [value] = values
    if not (
        isinstance(value, Constant)
        and np.array_equal(value.data, op.paths.observed, equal_nan=True)
    ):
        raise InputError(
            "A bl.Langevin has reduced its own series, and has no density for other values. Make "
            "another, with those as observed=."
        )
    # A sampler needs the Jacobian of its transforms, and an optimiser must leave it out.
    return op.paths.logp(parameters, for_optimiser=not options.get("use_jacobian", True))


def Langevin(
    name: str,
    model: Model,
    parameters: Mapping[str, Tensor | ArrayLike],
    observed: TimeSeries,
    likelihood: str | None = None,
    *,
    bins: Bins | None = None,
    one_step: bool = False,
) -> Tensor:
    """Add a series to the current `pm.Model` as an observed variable.

    Its value is the reading that ends each transition, along the dimension ``{name}_transition``,
    and for several readings also along ``{name}_reading``. It has one log-likelihood for each
    transition. Its draws are paths from the measured starts, at the measured times.

    Parameters
    ----------
    name : str
    model : Model
        Its bounds hold here too. Its priors do not: those are the variables that you pass.
    parameters : dict
        A tensor or a number for every parameter. A vector has a value for each trajectory.
    observed : TimeSeries
    likelihood : str, optional
    bins : int or array_like, optional
        Both as in `fit`.
    one_step : bool
        Draw each reading from the measured past, as ``az.loo_pit`` needs, and not whole paths.

    Returns
    -------
    TensorVariable
        Of shape (transitions,), or (transitions, readings).

    Warns
    -----
    LangevinWarning
        If the step, the bins or thinning bias the likelihood, or no valid start is found.

    Notes
    -----
    If the diffusion is not positive at the default start of the priors, or under much of its
    jitter, that start is moved toward the estimate.
    """
    context = pm.Model.get_context(error_if_none=False)
    if context is None:
        raise InputError('bl.Langevin adds a variable to a model. Call it in "with pm.Model():".')
    if not isinstance(name, str):
        raise InputError('The name comes first: bl.Langevin("path", model, parameters, data).')
    require_double_precision()
    specification, data = matched_in_memory(specification_of(model), recording_of(observed))
    values = _tensors(specification, data, parameters)
    if specification.priors:
        warn(
            f"The model's priors for {', '.join(specification.priors)} have no part in "
            "bl.Langevin, which takes the parameters that you pass. Remove them from the bl.Model."
        )
    root = context.root
    found = fit_or_guess(
        specification, data, likelihood, bins, lambda: initial_values(root, values)
    )
    if isinstance(found, Result):
        warn_of_bias(found)
    pilot = Pilot.of(found) if isinstance(found, Result) else found
    paths = Paths(pilot, by_trajectory=any(v.ndim for v in values), one_step=bool(one_step))
    variable = observe(context, name, paths, values)
    ours = (rv.owner for rv in root.observed_RVs if isinstance(rv.owner.op, LangevinRV))
    ensure_valid_initial_point(root, [(node.op.paths, node.inputs[1:]) for node in ours])
    return variable


def observe(context: pm.Model, name: str, paths: Paths, parameters: Sequence[Tensor]) -> Tensor:
    """Register the series in the model as an observed variable."""
    dims = [f"{context.name_for(name)}_{axis}" for axis in ("transition", "reading")]
    context.add_coord(dims[0], length=paths.shape[0])
    if len(paths.shape) > 1:
        context.add_coord(dims[1], paths.pilot.model.equation.readings)
    # As a tensor, since PyMC would impute the NaN of a reading that is missing beside another.
    observed = pt.constant(paths.observed, name=name)
    variable = LangevinRV.draw(paths, parameters)
    return context.register_rv(variable, name, observed=observed, dims=dims[: len(paths.shape)])


def warn_of_bias(result: Result) -> None:
    """Those warnings of a fit that no prior and no hierarchy removes."""
    for found in result.findings:
        stays = found.effect is Effect.BIAS or found.code in (Code.WRAPPED, Code.MISSED_INPUT)
        if stays and found.failed and not found.is_quiet:
            warn(found.text)


def _tensors(
    model: Specification, data: Recording, parameters: Mapping[str, Tensor | ArrayLike]
) -> list[Tensor]:
    given = check_table("parameters", parameters)
    for name in given:
        known(name, model.equation)
    if missing := [name for name in model.parameters if name not in given]:
        raise InputError(f"No value for {', '.join(missing)}. Give a tensor or a number for each.")
    return [_tensor(name, given[name], data.n_trajectories) for name in model.parameters]


def _tensor(name: str, given: Tensor | ArrayLike, n_trajectories: int) -> Tensor:
    try:
        if not hasattr(given, "owner"):
            given = np.asarray(given, dtype=float)
        value = pt.as_tensor(given, allow_xtensor_conversion=True).astype("float64")
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"{name} must be a tensor or a number, got {given!r}.") from None
    if isinstance(value, Constant) and not np.isfinite(value.data).all():
        raise InputError(f"{name} must be finite, got {given!r}.")
    shape = value.type.shape
    if None in shape:
        shape = tuple(map(int, pm.draw(value.shape, mode="FAST_COMPILE")))
    if shape not in ((), (1,), (n_trajectories,)):
        raise InputError(
            f"{name} has the shape {shape}, and the series has {n_trajectories:,} "
            f"trajector{'y' if n_trajectories == 1 else 'ies'}. Give a scalar, or a vector with "
            "one value for each trajectory."
        )
    if shape == (1,):
        return value[0]
    return value if shape == value.type.shape else pt.specify_shape(value, shape)
