"""The exact likelihood for affine drift and constant diffusion (section II).

With J the slope of the drift, a step over τ from x has the mean Φ·D1(x) and the covariance Σ:

    Φ = ∫ exp(Js) ds,    Σ = ∫ exp(Js) 2 D2 exp(Jᵀs) ds,    both from 0 to τ.

One variable has a closed form. For several, `doubling` takes the integrals. All is in the
coordinates y = (x - centre)/scale, which keep the matrices balanced whatever the units.

Each residual is linear in z = (1, y, Δy), so the transitions of one step length enter only
through Σ z zᵀ. Its triangular square root stands in for them, without losing digits. Inputs
that add to the drift change the mean of each step, so the sum is then per sample.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayes_langevin._types import Array, Arrays, Bins, Tensor
from bayes_langevin.backend.adjoint import Adjoint
from bayes_langevin.data.blocks import BLOCK, Block
from bayes_langevin.data.recording import Pass, Recording
from bayes_langevin.data.steps import distinct_steps, nearest_step
from bayes_langevin.data.sums.binning import COUNT, SHIFT, SQUARE
from bayes_langevin.data.sums.compression import Cubics, Rows, fine_cubics
from bayes_langevin.likelihoods import compiled
from bayes_langevin.likelihoods.base import (
    Likelihood,
    Statistics,
    all_transitions,
    finite_or_impossible,
)
from bayes_langevin.likelihoods.row_terms import RowTerms
from bayes_langevin.likelihoods.support import Feature, Step, Support
from bayes_langevin.model.equation import Equation

MAX_STEPS = 200
"""With more step lengths than this the sum is per sample."""

_WELL_CONDITIONED = 1e-3
"""The least eigenvalue of Σ z zᵀ with a unit diagonal, from which its Cholesky factor has lost at
most three digits. Below that, the root comes from a QR decomposition of the transitions."""

_VECTOR_DATA = ("tau", "index", "z", "count")

type Groups = dict[float, tuple[int, Array]]

_FEATURES = (
    Feature.VECTOR,
    Feature.MANY_VARIABLES,
    Feature.SINGULAR,
    Feature.ANGLE,
    Feature.MANY_STEPS,
)


class Exact(Likelihood):
    name = "exact"
    method = "the exact Gaussian propagator of the linear equation"
    support = Support((*_FEATURES, Feature.INPUTS, Feature.INITIAL), Step.ANY, unlimited=_FEATURES)

    def serving(self, equation: Equation) -> Likelihood:
        has_vector_ramp = equation.dimension > 1 and equation.signals.interpolated
        if not (equation.has_informative_start or has_vector_ramp):
            return self
        from bayes_langevin.likelihoods.kalman.likelihood import ExactFilter  # which loads Numba

        return ExactFilter()

    def finer_rows(self, data: Recording, rows: Rows) -> Rows | None:
        """From the logarithm of the VAR(1) fit. The small-τ one misjudges a fast rotation."""
        d, tau = data.n_variables, data.dt
        if d == 1 or tau is None:
            return None
        scale, dx = rows.x.std(axis=0), rows.shift / rows.count[:, None]
        with np.errstate(all="ignore"):
            z = np.column_stack([(rows.x - rows.x.mean(axis=0)) / scale, np.ones(len(dx))])
            try:
                slope = np.linalg.lstsq(z, dx / scale)[0]
                affine = _logarithm(np.eye(d + 1) + np.vstack([slope.T, np.zeros(d + 1)])) / tau
                # The covariance of a step is ∫ exp(As) 2 D2 exp(Aᵀs) ds, which is linear in D2.
                both = np.kron(affine[:d, :d], np.eye(d)) + np.kron(np.eye(d), affine[:d, :d])
                block = np.block([[both, np.eye(d * d)], [np.zeros((d * d, 2 * d * d))]])
                integral = linalg.expm(tau * block)[: d * d, d * d :]
                spread = np.cov((dx / scale - z @ slope).T).ravel()
                diffusion = np.linalg.solve(2 * integral, spread).reshape(d, d)
                np.linalg.cholesky(diffusion)
            except ValueError:
                return None
        return rows.following(z @ affine[:d].T * scale, diffusion * np.outer(scale, scale))

    def passes(self, equation: Equation, data: Recording) -> list[Pass[object]]:
        if equation.drivers or data.dt is None or data.n_variables == 1:
            return []
        return [_groups_pass(np.array([data.dt]), *_frame(data))]

    def prepare(
        self, equation: Equation, data: Recording, theta: Array, bins: Bins | None
    ) -> Statistics:
        return _reduce(equation, data, *_frame(data))

    def prepare_part(
        self, equation: Equation, part: Recording, theta: Array, whole: Statistics
    ) -> Statistics:
        return _reduce(equation, part, whole.arrays["centre"], whole.arrays["scale"])

    def expression(
        self, equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
    ) -> Tensor:
        if equation.dimension == 1:
            total = scalar_rows(equation, parameters, inputs)[0].sum()
        else:
            from bayes_langevin.likelihoods import exact_vector as vector

            system = _system(equation, parameters, inputs)
            function = (
                vector.forced_log_likelihood if equation.drivers else vector.vector_log_likelihood
            )
            total = Adjoint(function, len(system))(*system, *(inputs[n] for n in _VECTOR_DATA))
        return finite_or_impossible(total - inputs["count"].sum() * pt.log(inputs["scale"]).sum())

    def pointwise(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        arrays = per_sample(equation, data, statistics.arrays["centre"], statistics.arrays["scale"])
        return _rows(equation, arrays, theta, whitened=False) - np.log(arrays["scale"]).sum()

    def residuals(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        arrays = per_sample(equation, data, statistics.arrays["centre"], statistics.arrays["scale"])
        return _rows(equation, arrays, theta[None], whitened=True).reshape(-1, equation.dimension)

    def terms_by_row(self, equation: Equation, statistics: Statistics) -> RowTerms | None:
        return _ScalarTerms(equation, statistics) if equation.dimension == 1 else None


class _ScalarTerms(RowTerms):
    shared = ("centre", "scale")

    def __init__(self, equation: Equation, whole: Statistics) -> None:
        super().__init__(equation)
        self.formula = scalar_rows
        self._centre, self._scale = whole.arrays["centre"], whole.arrays["scale"]

    def transitions(self, part: Recording) -> Arrays:
        return per_sample(self.equation, part, self._centre, self._scale)

    def constants(self, part: Recording) -> Array:
        return np.full(part.n_transitions, -np.log(self._scale[0]))

    def reduced(
        self, part: Recording, points: Callable[[], Array], tolerance: float
    ) -> dict[str, Array]:
        return dict(_reduce(self.equation, part, self._centre, self._scale).arrays)


def _frame(data: Recording) -> tuple[Array, Array]:
    """The centre and the scale."""
    summary = data.summary
    return (summary.minimum + summary.maximum) / 2, summary.maximum - summary.minimum


def _reduce(equation: Equation, data: Recording, centre: Array, scale: Array) -> Statistics:
    if equation.drivers or (lengths := distinct_steps(data, MAX_STEPS)) is None:
        return Statistics(per_sample(equation, data, centre, scale), "per-sample sum")
    groups = _from_bins(data, centre, scale) or data.make(_groups_pass(lengths, centre, scale))
    roots = [root for _, root in groups.values()]
    sizes = [len(root) for root in roots]
    count = np.repeat([n / len(root) for n, root in groups.values()], sizes)
    tau = np.repeat(list(groups), sizes)
    arrays = _arrays(np.concatenate(roots), tau, count, centre, scale)
    return Statistics(arrays, "loss-free statistics, sums of squares")


def _from_bins(data: Recording, centre: Array, scale: Array) -> Groups | None:
    """The bins that give the initial values of one variable hold Σ z zᵀ too, which spares a long
    series a pass."""
    if data.n_variables > 1 or data.dt is None or len(data) <= BLOCK + 1:
        return None
    bins = fine_cubics(data)
    y, weights = Cubics((bins.edges - centre) / scale, bins.sums).nodes(bins.count > 0)
    state = np.vander(y, 2, increasing=True)
    products = np.empty((3, 3))
    products[:2, :2] = state.T * weights[:, COUNT] @ state
    products[2, :2] = products[:2, 2] = weights[:, SHIFT] @ state / scale
    products[2, 2] = weights[:, SQUARE].sum() * data.dt / scale[0] ** 2
    root = _cholesky_root(products)
    return None if root is None else {data.dt: (data.n_transitions, root)}


def _cholesky_root(products: Array) -> Array | None:
    """The upper triangular root, or None if it would lose digits."""
    size = np.sqrt(np.maximum(np.diag(products), 0))
    if not (np.isfinite(products).all() and size.all()):
        return None
    if np.linalg.eigvalsh(products / size / size[:, None])[0] < _WELL_CONDITIONED:
        return None
    return np.linalg.cholesky(products).T


def _groups_pass(lengths: Array, centre: Array, scale: Array) -> Pass[Groups]:
    key = "sums of squares", *lengths, *centre, *scale
    return Pass(key, lambda block: _group(block, lengths, centre, scale), _merge, dict)


def _design(x: Array, dx: Array, centre: Array, scale: Array) -> Array:
    y = ((column - middle) / unit for column, middle, unit in zip(x.T, centre, scale, strict=True))
    return np.vstack([np.ones(len(x)), *y, *map(np.divide, dx.T, scale)]).T


def _group(block: Block, lengths: Array, centre: Array, scale: Array) -> Groups:
    steps = block.transitions()
    z, index = _design(steps.x, steps.dx, centre, scale), nearest_step(steps.tau, lengths)
    parts = {float(tau): z if len(lengths) == 1 else z[index == i] for i, tau in enumerate(lengths)}
    return {tau: (len(part), _root(part)) for tau, part in parts.items() if len(part)}


def _root(z: Array) -> Array:
    """The products are eight times as fast as a QR decomposition, which matters in long blocks."""
    root = _cholesky_root(z.T @ z) if len(z) > BLOCK // 4 else None
    return np.linalg.qr(z, mode="r") if root is None else root


def _merge(first: Groups, second: Groups) -> Groups:
    merged = first | second
    for tau in first.keys() & second.keys():
        root = np.linalg.qr(np.vstack([first[tau][1], second[tau][1]]), mode="r")
        merged[tau] = first[tau][0] + second[tau][0], root
    return merged


def per_sample(
    equation: Equation, data: Recording, centre: Array, scale: Array
) -> dict[str, Array]:
    steps = all_transitions(data, f"The series has more than {MAX_STEPS} distinct time steps")
    z = _design(steps.x, steps.dx, centre, scale)
    arrays = _arrays(z, steps.tau, np.ones(len(z)), centre, scale)
    return arrays | compiled.driver_arrays(equation, steps)


def _arrays(z: Array, tau: Array, count: Array, centre: Array, scale: Array) -> dict[str, Array]:
    arrays = {"z": np.ascontiguousarray(z.T), "count": count, "centre": centre, "scale": scale}
    if len(centre) > 1:  # a matrix propagator is worth sharing between rows
        tau, index = np.unique(tau, return_inverse=True)
        arrays["index"] = index.astype(np.int64)
    return arrays | {"tau": tau}


def _system(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> list[Tensor]:
    """As `linear_system`. With drivers that holds at the first row, and there follows the force
    (d, rows) that they add to its drift."""
    centre, scale = inputs["centre"], inputs["scale"]
    symbols = compiled.with_drivers(equation, parameters, inputs)
    first = symbols | {name: symbols[name][0] for name in equation.drivers}
    affine, noise = linear_system(equation, first, centre, scale)
    if not equation.drivers:
        return [affine, noise]
    drift = equation.graphs([centre[i] for i in range(equation.dimension)], None, symbols)[0]
    each_row = pt.zeros_like(symbols[equation.drivers[0]])
    force = pt.stack([entry + each_row for entry in drift]) / scale[:, None] - affine[:, :1]
    return [affine, noise, force]


def _scalar_errors(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> list[Tensor]:
    """The error of the prediction for each row of one variable, and its variance."""
    z, centre, scale = inputs["z"], inputs["centre"][0], inputs["scale"][0]
    symbols = compiled.with_drivers(equation, parameters, inputs)
    if equation.signals.interpolated:
        here, there = (
            equation.scalar_graphs(x, None, symbols)[0] for x in (centre, centre + scale)
        )
        lead = _ramp_lead((there - here) / scale * inputs["tau"])
        symbols = compiled.with_drivers(equation, parameters, inputs, lead)
    offset, gain, variance = _scalar_propagator(equation, symbols, centre, scale, inputs["tau"])
    return [z[2] - (offset * z[0] + gain * z[1]), variance]


def scalar_rows(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> list[Tensor]:
    """What each row of one variable adds to the log-likelihood of the scaled steps."""
    error, variance = _scalar_errors(equation, parameters, inputs)
    return [-(error * error / variance + inputs["count"] * pt.log(2 * np.pi * variance)) / 2]


def _rows(equation: Equation, arrays: Arrays, theta: Array, *, whitened: bool) -> Array:
    """For each parameter vector, the log-density of each scaled step, or its whitened errors."""
    if equation.dimension > 1:
        from bayes_langevin.likelihoods.exact_vector import forced_rows, vector_rows

        data = [arrays[name] for name in _VECTOR_DATA]
        frame = {name: array for name, array in arrays.items() if name not in _VECTOR_DATA}
        rows = forced_rows if equation.drivers else vector_rows
        systems = zip(*compiled.evaluate(_system, equation, frame, theta), strict=True)
        return np.array([rows(*system, *data)[whitened] for system in systems])
    if not whitened:
        return compiled.evaluate(scalar_rows, equation, arrays, theta)[0]
    error, variance = compiled.evaluate(_scalar_errors, equation, arrays, theta)
    with np.errstate(all="ignore"):
        return error / np.sqrt(variance)


def _logarithm(matrix: Array) -> Array:
    """The real logarithm of a fitted matrix, from its eigenvalues, or a ValueError if it has none.

    `scipy.linalg.logm` warns of rounding errors that are far too small to matter to an initial
    value, and a warning cannot be silenced safely among threads.
    """
    values, vectors = np.linalg.eig(matrix)
    if ((values.imag == 0) & (values.real <= 0)).any():
        raise ValueError("an eigenvalue is negative or zero")
    return (vectors * np.log(values) @ np.linalg.inv(vectors)).real


def _relative_growth(z: Tensor) -> Tensor:
    """(exp(z) - 1)/z, smooth through z = 0."""
    small = pt.abs(z) < 1e-3
    safe = pt.switch(small, 1.0, z)
    return pt.switch(
        small, 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5))), pt.expm1(safe) / safe
    )


def _scalar_propagator(
    equation: Equation, parameters: Mapping[str, Tensor], centre: Tensor, scale: Tensor, tau: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Offset, gain and variance of a step of one variable, whose mean is offset + gain·y.

    `centre` and `scale` are scalars, and the results have the shape of `tau`.
    """
    drift, diffusion = equation.scalar_graphs(centre, None, parameters)
    base = drift / scale
    rate = equation.scalar_graphs(centre + scale, None, parameters)[0] / scale - base
    growth = tau * _relative_growth(rate * tau)
    variance = 2 * diffusion / (scale * scale) * tau * _relative_growth(2 * rate * tau)
    return growth * base, growth * rate, variance


def _ramp_lead(decay: Tensor) -> Tensor:
    """A force that changes linearly over a step acts like a constant one: its value this share of
    the step after the middle, since later times count more. `decay` is the slope times the step.

    It is 1/z - 1/(exp(z) - 1) - 1/2, with z the decay.
    """
    small = pt.abs(decay) < 1e-2
    safe = pt.switch(small, 1.0, decay)
    return pt.switch(
        small, decay * (decay * decay / 60 - 1) / 12, 1 / safe - 0.5 / pt.tanh(safe / 2)
    )


def linear_system(
    equation: Equation, parameters: Mapping[str, Tensor], centre: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The matrix (d, 1 + d) that gives the drift of y from (1, y), and 2 D2 (d, d) of y."""
    d = equation.dimension
    corners = np.eye(d, 1 + d, 1)  # the origin, and one unit along each axis
    state = [centre[i] + scale[i] * corners[i] for i in range(d)]
    drift = equation.graphs(state, None, parameters)[0]
    at_corners = pt.stack([entry + np.zeros(1 + d) for entry in drift]) / scale[:, None]
    affine = at_corners - at_corners[:, :1] * corners.sum(axis=0)
    diffusion = equation.graphs([centre[i] for i in range(d)], None, parameters)[1]
    noise = pt.stack([pt.stack(row) for row in diffusion])
    return affine, 2 * noise / (scale[:, None] * scale)
