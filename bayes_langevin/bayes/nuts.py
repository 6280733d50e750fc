"""The log posterior in whitened coordinates, and draws from it by nutpie.

The sampler is the No-U-Turn Sampler (NUTS) of Hoffman and Gelman, J. Mach. Learn. Res. 15, 1593
(2014). Its chains show one progress bar, and run until they end or are interrupted. For a costly
likelihood it runs on a `surrogate`, if that proves good enough.
"""

import importlib
import os
import sys
import threading
import time
import timeit
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pytensor.tensor as pt
import xarray as xr

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.gradient import GradientProgram, with_gradient
from bayes_langevin.backend.numpy_backend import (
    Function,
    compile_in_stages,
    compile_quickly,
    gradients,
)
from bayes_langevin.backend.program import UnsupportedError
from bayes_langevin.bayes import surrogate
from bayes_langevin.bayes.coordinates import Coordinates, soft_clip
from bayes_langevin.diagnostics.adjustment import Adjustment
from bayes_langevin.likelihoods.compiled import signature_of, symbols_for
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.ram import within_memory

if TYPE_CHECKING:  # they import PyMC
    from nutpie import ChainProgress
    from nutpie.sample import CompiledModel

    from bayes_langevin.model.priors import Prior

type Priors = tuple[tuple[str, Prior], ...]
type Density = Callable[[Array], tuple[float, Array]]
"""From a point to the log of the density and its gradient."""
type Show = Callable[[int, int, str], None]
"""Moves a progress bar: so many are done, of so many, of what."""

_BYTES_A_DRAW = 300  # at the peak, for the sampler's statistics
_BYTES_A_VALUE = 80  # at the peak, for the copies of each parameter in the soft clip
_DIMENSIONS = ("chain", "draw")
_JITTER = 1.5  # chains start within this many standard errors of the origin
_UPDATES = 50  # of a bar for values: a notebook is slow to redraw it
_WORTH_THREADS = 1e-4  # seconds for a call of Python: below that, threads only queue for the GIL


def _log_density(
    objective: Objective, priors: Priors, coordinates: Coordinates, adjustment: Adjustment | None
) -> tuple[Tensor, Tensor, dict[Tensor, Array]]:
    """z, the log of its posterior density up to a constant, and the data in that graph."""
    arrays = objective.statistics.arrays
    inputs = symbols_for(signature_of(arrays))
    z = pt.tensor("z", dtype="float64", shape=coordinates.centre.shape)
    u = pt.constant(coordinates.centre) + (z * coordinates.root).sum(axis=1)
    theta, log_jacobian = soft_clip(u, *map(pt.constant, coordinates.box))
    names, seen = objective.equation.parameters, adjustment.seen(theta) if adjustment else theta
    parameters = {name: seen[i] for i, name in enumerate(names)}
    total = objective.likelihood.expression(objective.equation, parameters, inputs)
    if splines := objective.equation.splines:  # robust errors allow for it, so it is stretched too
        total += splines.log_prior(seen)
    for name, prior in priors:
        total += prior.log_density(theta[names.index(name)])
    data = {symbol: np.asarray(arrays[name]) for name, symbol in inputs.items()}
    return z, total + log_jacobian.sum(), data


def posterior_density(
    objective: Objective,
    priors: Priors,
    coordinates: Coordinates,
    adjustment: Adjustment | None = None,
) -> Density:
    """As a compiled program of the backend, or on NumPy if that lacks one of its operations."""
    z, log_density, data = _log_density(objective, priors, coordinates, adjustment)
    try:
        return with_gradient(z, log_density, data)
    except UnsupportedError:
        bind = compile_in_stages(list(data), [z], [log_density, *gradients(log_density, [z])])
        return partial(_on_numpy, bind(*data.values()))


def _on_numpy(function: Function, z: Array) -> tuple[float, Array]:
    value, gradient = function(np.array(z))
    return float(value), np.ascontiguousarray(gradient)


def parameters_at(z: Array, coordinates: Coordinates) -> Array:
    """The parameter vectors (..., m) at the points z (..., m)."""
    u = coordinates.centre + z.reshape(-1, z.shape[-1]) @ coordinates.root.T
    [theta] = _clip_rows()(u, *coordinates.box)
    return theta.reshape(z.shape)


@lru_cache(maxsize=1)
def _clip_rows() -> Function:
    u, box = pt.dmatrix(), [pt.dvector() for _ in range(3)]
    return compile_quickly([u, *box], [soft_clip(u, *box)[0]])


def run_nuts(
    objective: Objective,
    priors: Priors,
    coordinates: Coordinates,
    adjustment: Adjustment | None,
    progressbar: bool,
    **settings: float,
) -> tuple[Array, xr.Dataset, float]:
    """Draws (chain, draw, m), the sampler's statistics, and the seconds that sampling took."""
    posterior, likelihood = (objective, priors, coordinates, adjustment), objective.likelihood
    size, threads = len(coordinates.centre), likelihood.samples_in_parallel
    n_draws = int(settings["chains"] * (settings["tune"] + settings["draws"]))
    needed = n_draws * (_BYTES_A_DRAW + _BYTES_A_VALUE * size)
    needed *= surrogate.THINNING if likelihood.is_costly else 1
    with within_memory(needed, f"{n_draws:,} draws, with tuning,", "Ask for fewer draws."):
        drawn = None
        if likelihood.is_costly:
            z, log_density, data = _log_density(*posterior)
            value = compile_in_stages(list(data), [z], [log_density])(*data.values())
            drawn = run_on_surrogate(value, coordinates.root, threads, progressbar, settings)
        drawn = drawn or run_chains(
            posterior_density(*posterior), size, threads, progressbar, settings
        )
        return parameters_at(drawn[0], coordinates), *drawn[1:]


def run_on_surrogate(
    value: Function, root: Array, threads: bool, progressbar: bool, settings: Mapping[str, float]
) -> tuple[Array, xr.Dataset, float] | None:
    """As `run_chains`, from the log density without its gradient and the `root` of the
    coordinates. None if no surrogate serves."""
    began, random = time.perf_counter(), np.random.default_rng(int(settings["seed"]))
    if not len(points := surrogate.design(len(root), random)):
        return None
    values_at = partial(_values, value, threads)
    values = values_at(points, "trial points" if progressbar else None)
    longer = {**settings, "draws": surrogate.THINNING * settings["draws"]}
    for density in filter(None, (surrogate.fitted(points, values, r) for r in surrogate.REACHES)):
        z, statistics, _ = run_chains(density, len(root), False, False, longer)
        is_sound = not statistics["diverging"].any()
        if is_sound and surrogate.stays_close(z, statistics["logp"].values, values_at):
            break
    else:
        return None
    if not surrogate.has_light_tails(z, root, values_at):
        return None
    z, statistics = z[:, :: surrogate.THINNING], statistics.thin(draw=surrogate.THINNING)
    log_weights = values_at(z, "draws" if progressbar else None) - statistics["logp"].values
    if (held := surrogate.accepted(log_weights, random)) is None:
        return None
    statistics["logp"] += log_weights
    statistics["energy"] -= log_weights
    chosen = np.arange(len(z))[:, None], held
    variables = {name: (_DIMENSIONS, each.values[chosen]) for name, each in statistics.items()}
    coords = {"chain": range(z.shape[0]), "draw": range(z.shape[1])}
    return z[chosen], xr.Dataset(variables, coords, statistics.attrs), time.perf_counter() - began


def _values(value: Function, threads: bool, z: Array, label: str | None = None) -> Array:
    """The log density at the points (..., size), with -inf where the model is invalid. With a
    `label` it shows a progress bar."""
    points = z.reshape(-1, z.shape[-1])
    values: list[list[Array]] = []
    threads = threads and _seconds_a_call(value, z.shape[-1]) > _WORTH_THREADS
    bar = _progress_bar() if label else nullcontext()
    with ThreadPoolExecutor(os.cpu_count()) as pool, bar as show:
        for part in np.array_split(points, min(len(points), _UPDATES)):
            values += (pool.map if threads else map)(value, part)
            if show and label:
                show(len(values), len(points), label)
    return np.fmax(values, -np.inf).reshape(z.shape[:-1])


def run_chains(
    density: Density, size: int, threads: bool, progressbar: bool, settings: Mapping[str, float]
) -> tuple[Array, xr.Dataset, float]:
    """The points (chain, draw, size), the sampler's statistics, and the seconds that it took.

    `threads` says whether the density spends its time outside the GIL. The `settings` are those of
    `nutpie.sample`. The draws do not depend on how many chains run at once.
    """
    nutpie = _import_nutpie()
    # Left to block, nutpie would catch Ctrl-C and return a trace padded with NaN.
    options = {"blocking": False, "progress_bar": False, "return_raw_trace": True, **settings}
    model = None
    if isinstance(density, GradientProgram) and density.outside is None:
        with suppress(ImportError, TypeError):  # nutpie may change that class
            model, stop = _native_model(density, size)
    if model is None:
        model, stop = _python_model(density, size)
        if not threads or _seconds_a_call(density, size) < _WORTH_THREADS:
            options["cores"] = 1
    began = time.perf_counter()
    with _progress_bar() if progressbar else nullcontext() as show:
        sampler, report = None, show and partial(_report, show)
        try:
            sampler = nutpie.sample(model, progress_callback=report, **options)
            points, statistics = sampler.wait().get_arrow_trace()
        except BaseException:
            # nutpie finishes each draw, of up to 1,023 evaluations, and panics at an error in
            # one. So from here on the density is a standard normal one, which costs nothing.
            stop()
            if sampler is not None:
                with suppress(RuntimeError, ValueError):  # if it has failed already
                    sampler.cancel()
            raise
    seconds = time.perf_counter() - began
    tune = int(settings["tune"])
    z = [pa.array(chain.column("z")).flatten().to_numpy().reshape(-1, size) for chain in points]
    dataset = _statistics([pa.record_batch(chain).slice(tune) for chain in statistics])
    dataset.attrs = {"inference_library": "nutpie", "inference_library_version": nutpie.__version__}
    return np.stack([chain[tune:] for chain in z]), dataset, seconds


def _statistics(chains: list[pa.RecordBatch]) -> xr.Dataset:
    """Those that are one number for each draw. One that is missing is NaN, or 0 if it is whole."""
    variables = {}
    for field in chains[0].schema:
        if pa.types.is_primitive(field.type) and field.name not in _DIMENSIONS:
            columns = [chain[field.name] for chain in chains]
            values = np.zeros((len(chains), len(chains[0])), field.type.to_pandas_dtype())
            for row, column in zip(values, columns, strict=True):
                given = column.to_numpy(zero_copy_only=False)
                row[:] = given if row.dtype.kind == "f" else np.nan_to_num(given)
            variables[field.name] = _DIMENSIONS, values
    return xr.Dataset(variables, {"chain": range(len(chains)), "draw": range(len(chains[0]))})


def _seconds_a_call(density: Density | Function, size: int) -> float:
    """The shorter of two calls, since the first may load a loop."""
    return min(timeit.repeat(partial(density, np.zeros(size)), number=1, repeat=2))


def _import_nutpie() -> ModuleType:
    """nutpie imports all of ArviZ, with Matplotlib, which takes longer than a whole posterior.

    So while it loads, a stand-in takes ArviZ's name, which imports ArviZ only if it is used.
    """
    if "arviz" in sys.modules:
        return importlib.import_module("nutpie")
    stand_in = ModuleType("arviz")
    vars(stand_in)["__getattr__"] = lambda name: getattr(importlib.import_module("arviz"), name)
    sys.modules["arviz"] = stand_in
    try:
        return importlib.import_module("nutpie")
    finally:
        del sys.modules["arviz"]


def _first_point(size: int, seed: int) -> Array:
    return np.random.default_rng(seed).uniform(-_JITTER, _JITTER, size)


def _native_model(
    program: GradientProgram, size: int
) -> tuple["CompiledModel", Callable[[], None]]:
    """nutpie's model of C functions, and what stops it. Its PyMC side is left empty."""
    from nutpie.compile_pymc import CompiledPyMCModel

    from bayes_langevin.bayes import native

    table = native.address_table(program.plan)
    model = CompiledPyMCModel(
        compiled_logp_func=native.log_density,
        compiled_expand_func=native.keep_draw,
        initial_point_func=partial(_first_point, size),
        user_data=table,
        shared_data=program.plan._asdict(),  # which keeps the arrays alive
        shared_var_keys={},
        n_expanded=size,
        shape_info=(["z"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        dims={},
        _n_dim=size,
        _shapes={"z": (size,)},
        _coords={},
    )
    return model, partial(native.stop, table)


def _python_model(density: Density, size: int) -> tuple["CompiledModel", Callable[[], None]]:
    """nutpie's model of Python functions, and what stops it."""
    from nutpie.compiled_pyfunc import from_pyfunc

    stopped = threading.Event()

    def unless_stopped(z: Array) -> tuple[float, Array]:
        return (-0.5 * float(z @ z), -z) if stopped.is_set() else density(z)

    model = from_pyfunc(
        size,
        make_logp_fn=lambda: unless_stopped,
        make_expand_fn=lambda *seeds: lambda z: {"z": np.array(z)},
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(size,)],
        expanded_names=["z"],
        make_initial_point_fn=partial(_first_point, size),
    )
    return model, stopped.set


def _report(show: Show, chains: Sequence["ChainProgress"]) -> None:
    """All chains together, tuning included."""
    show(
        sum(chain.finished_draws for chain in chains),
        sum(chain.total_draws for chain in chains),
        f"draws, {sum(len(chain.divergent_draws) for chain in chains)} diverged",
    )


@contextmanager
def _progress_bar() -> Iterator[Show]:
    from rich import get_console, progress

    columns = (
        "Progress",
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "{task.description}",
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    bar = progress.Progress(*columns)
    task = bar.add_task("", total=None)
    # In a notebook, Rich's live display needs ipywidgets. An output that is updated needs nothing.
    output = None
    if get_console().is_jupyter:
        output = importlib.import_module("IPython.display").display(bar, display_id=True)

    def show(done: int, total: int, what: str) -> None:
        bar.update(task, completed=done, total=total, description=what)
        if output is not None:
            output.update(bar)

    with bar if output is None else nullcontext():
        yield show
