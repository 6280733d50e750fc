"""The point from which PyMC's samplers and optimisers start.

Where D2 ≤ 0 the log-likelihood is -inf, and has no gradient to lead a sampler out. So if the
default initial point of a user's model lies there, or jitter would take it there, it is moved.

It is never set as an `initval`, which would put every particle of `pm.sample_smc` on one point,
and which `pm.do`, `pm.observe` and `copy` refuse. It replaces PyMC's support point alone, so draws
from the prior stay as they are, and the user's own `initval` still wins.
"""

from collections.abc import Sequence
from copy import copy
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.initial_point import initial_point_rewrites_db
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from scipy import optimize

from bayes_langevin._types import Array, Tensor
from bayes_langevin.bayes.variable.paths import Paths
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.errors import warn

_JITTERS = 24  # trial starts, from which the valid share is estimated
_VALID_SHARE = 0.5  # of jittered starts, at which all eleven tries of PyMC fail once in 2,000
_STATES = 50  # at which D2 is tried, beside the extremes
_STEP = 0.25  # of the search for a safer start, in units of the largest jitter
_MOST_STEPS = 12
_MOST_HALVINGS = 40  # enough for a prior that is narrowed by twelve orders of magnitude
_RIDGE = 0.02  # holds a transformed variable back, so that it stops short of its prior's edge


def start_at(variable: Tensor, value: Array | float, *, prior_may_change: bool = False) -> None:
    """The start goes on a copy of the variable's operation, which a rebuilt graph keeps."""
    op = variable.owner.op = copy(variable.owner.op)
    op.langevin_start = np.asarray(value, dtype=variable.dtype)
    op.langevin_prior_may_change = prior_may_change


class _Started:
    """A mixin that gives a random variable's operation the start as its support point."""

    langevin_start: Array
    langevin_prior_may_change: bool


@_support_point.register(_Started)
def _start_of(op: _Started, variable: Tensor, *inputs: Tensor) -> Tensor:
    """`pm.set_data` or `pm.do` may narrow a prior so that it excludes the start. The distance of
    the start from PyMC's own support point is then halved until the prior allows it."""
    start = pt.constant(op.langevin_start)
    if not op.langevin_prior_may_change:
        return start
    _, kind = type(op).__bases__
    try:
        usual = _support_point.dispatch(kind)(op, variable, *inputs)
    except NotImplementedError:
        return start
    # Not quite a half, which keeps the trials off a round bound, where a transform is infinite.
    shares = (0.49 ** np.arange(_MOST_HALVINGS)).reshape(-1, *[1] * start.ndim)
    trials, value = start + (1 - shares) * (usual - start), start.type()
    density = pm.logp(variable, value, warn_rvs=False).sum()
    is_allowed = vectorize_graph(density, {value: trials}) > -np.inf
    return trials[pt.argmax(is_allowed)]


@cache
def _started(kind: type) -> type:
    return type(f"Started{kind.__name__}", (_Started, kind), {})


class _UseStarts(GraphRewriter):
    """PyMC hands this a copy of the model's graph, from which it then takes the initial point."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.apply_nodes:
            if hasattr(node.op, "langevin_start"):
                kind: type = type(node.op)
                twin: Any = object.__new__(_started(kind))
                vars(twin).update(vars(node.op))
                node.op = twin


initial_point_rewrites_db.register("use_langevin_starts", _UseStarts(), "basic", position=10)


class _FreeVariables:
    """The free variables behind some parameters, as one vector in the sampler's coordinates."""

    def __init__(self, model: pm.Model, parameters: Sequence[Tensor]) -> None:
        self._model, self._point = model, model.initial_point()
        behind = set(ancestors(parameters))
        self.variables = [
            rv
            for rv in model.free_RVs
            if rv in behind
            and isinstance(rv, pt.TensorVariable)  # one of pymc.dims would lose its start
            and rv.dtype.startswith("float")
            and model.rvs_to_initial_values[rv] is None
        ]
        self._names = [model.rvs_to_values[rv].name for rv in self.variables]
        sizes = [self._point[name].size for name in self._names]
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.default = np.concatenate([[], *(self._point[name].ravel() for name in self._names)])
        outputs = model.replace_rvs_by_values([*parameters, *self.variables])
        self._function = model.compile_fn(
            outputs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
        )
        self._n_parameters = len(parameters)

    def _values(self, u: Array) -> list[Array]:
        moved = {
            name: u[self.owner == i].reshape(self._point[name].shape)
            for i, name in enumerate(self._names)
        }
        with np.errstate(all="ignore"):
            return self._function(self._point | moved)

    def parameters(self, u: Array) -> list[Array]:
        return self._values(u)[: self._n_parameters]

    def jitters(self) -> Array:
        """In opposite pairs, so that a start on a flat boundary has exactly half on each side."""
        half = np.random.default_rng(0).uniform(-1, 1, (_JITTERS // 2, len(self.default)))
        return np.vstack([half, -half])

    def is_transformed(self) -> np.ndarray:
        has = [self._model.rvs_to_transforms[rv] is not None for rv in self.variables]
        return np.array(has)[self.owner]

    def move_to(self, u: Array) -> None:
        for variable, value in zip(
            self.variables, self._values(u)[self._n_parameters :], strict=True
        ):
            start_at(variable, value, prior_may_change=True)


class _Domain:
    """Where the parameters of one variable are valid."""

    def __init__(self, paths: Paths) -> None:
        self._paths, self._equation = paths, paths.pilot.model.equation

    def is_finite(self, theta: Array) -> bool:
        return bool(
            self.seems_valid(theta).all() and np.isfinite(self._paths.sums.totals(theta)).all()
        )

    def seems_valid(self, theta: Array) -> np.ndarray:
        """For each parameter vector (k, m), by the bounds and by D2 at some states."""
        equation, (lower, upper) = self._equation, self._paths.pilot.model.box()
        valid = ((theta >= lower) & (theta <= upper)).all(axis=1)
        steps = self._steps
        x = steps.x if equation.is_seen_directly else np.zeros((len(steps), equation.dimension))
        x = np.where(np.isnan(x), np.nanmean(x, axis=0), x).clip(*equation.domain)
        points = np.vstack([self._paths.pilot.theta, theta])
        for law in (equation, *equation.jump_laws[:1]):
            drift, diffusion = law.evaluate(x, steps.drive, points)
            finite = np.isfinite(drift).all(axis=2) & np.isfinite(diffusion).all(axis=(2, 3))
            diffusion = np.where(finite[..., None, None], diffusion, 0.0)
            noisy = np.einsum("nii->i", diffusion[0]) > 0
            block = diffusion[..., noisy, :][..., noisy]
            if equation.has_singular_diffusion:
                least = np.einsum("knii->kni", block)
            else:
                least = np.linalg.eigvalsh(block)
            good = finite & (least > 0).all(axis=2)
            valid &= good[1:, good[0]].all(axis=1)
        return valid

    @cached_property
    def _steps(self) -> Transitions:
        steps = self._paths.data.transitions()
        extremes = [find(steps.x, axis=0) for find in (np.nanargmin, np.nanargmax)]
        spread = np.linspace(0, len(steps) - 1, _STATES).astype(int)
        return steps[np.concatenate([spread, *extremes])]


def ensure_valid_initial_point(
    model: pm.Model, variables: Sequence[tuple[Paths, Sequence[Tensor]]]
) -> None:
    """Move the initial point if need be, for all Langevin variables, which may share parameters.

    It goes first to the pilot estimates. From there a coordinate search takes it away from the
    invalid region, until enough of its jitter is valid too.
    """
    start = _FreeVariables(
        model, [paths.sums.matrix(parameters) for paths, parameters in variables]
    )
    domains = [_Domain(paths) for paths, _ in variables]
    jitters = start.jitters()

    def is_finite(u: Array) -> bool:
        return all(map(_Domain.is_finite, domains, start.parameters(u)))

    def valid_jitters(u: Array) -> np.ndarray:
        """Whether each jitter (rows) is valid for each trajectory of each variable."""
        thetas = zip(*(start.parameters(u + jitter) for jitter in jitters), strict=True)
        valid = map(_Domain.seems_valid, domains, map(np.concatenate, thetas))
        return np.hstack([each.reshape(_JITTERS, -1) for each in valid])

    def is_safe(u: Array) -> bool:
        return bool(valid_jitters(u).all(axis=1).mean() >= _VALID_SHARE)

    if is_safe(start.default) and is_finite(start.default):
        return
    u = _nearest_to_pilots(start, [paths for paths, _ in variables])
    if not is_finite(u):
        u = start.default
    steps = _STEP * (start.owner == np.arange(len(start.variables))[:, None])
    for _ in range(_MOST_STEPS):
        if is_safe(u):
            break
        best = max((u, *(u + steps), *(u - steps)), key=lambda u: valid_jitters(u).mean())
        if best is u or (is_finite(u) and not is_finite(best)):
            break
        u = best
    if is_finite(u):
        start.move_to(u)
    else:
        warn(
            "No start was found within the priors at which the series has a finite likelihood. "
            "Check that they, and any fixed value, allow a positive diffusion at every point and "
            "obey the model's bounds. If so, pass initvals to the sampler."
        )


def _nearest_to_pilots(start: _FreeVariables, variables: Sequence[Paths]) -> Array:
    """By least squares in the free variables, since the parameters may be any function of them."""
    if not start.variables:
        return start.default
    ridge = _RIDGE * start.is_transformed()

    def residuals(u: Array) -> Array:
        pairs = zip(start.parameters(u), (paths.pilot for paths in variables), strict=True)
        away = [((theta - pilot.theta) / pilot.errors).ravel() for theta, pilot in pairs]
        return np.nan_to_num(np.concatenate([*away, ridge * (u - start.default)]), nan=1e30)

    with np.errstate(all="ignore"):
        return optimize.least_squares(
            residuals, start.default, x_scale="jac", max_nfev=100, gtol=None
        ).x


def initial_values(model: pm.Model, parameters: Sequence[Tensor]) -> Array:
    """The parameters (k, m) at the model's start and about it, averaged over the trajectories."""
    start = _FreeVariables(model, [pt.mean(value) for value in parameters])
    places = [start.default, *(start.default + start.jitters())]
    values = np.array([start.parameters(u) for u in places], dtype=float)
    return np.vstack([values, np.abs(values)])  # most of what makes a model invalid is a sign
