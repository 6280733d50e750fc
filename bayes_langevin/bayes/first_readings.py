"""The first readings of the trajectories, as regressors for the parameters that vary.

L is conditional on each trajectory's first reading. In equilibrium that reading depends on the
trajectory's own parameters, so those that begin at a given place are no fair sample of the
population, and to treat them as one biases short trajectories severely. This is the initial
conditions problem of dynamic panel models. Wooldridge's solution (J. Appl. Econometrics 20, 39,
2005) is to model the parameters given the first reading, by a regression. It assumes nothing about
how the trajectories start: if the start says nothing of the parameters, the slopes are 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.trajectories import breaks
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import warn

_TRAJECTORIES_PER_SLOPE = 5  # with fewer, too little is left to show the spread about the line
_ROUNDING = 1e-10  # of a column's size: one with less that is new repeats the earlier columns
_STATES = 4  # arbitrary ones, at which the effect of a parameter is compared
_NUDGE = 1e-4  # of the logarithm of a parameter, for its effect on a gain
_GAP_BIAS = 3.0  # the factor, as found on simulated tracks with centres of their own
_TOLERATED_BIAS = 0.5  # standard errors, at which a 95% interval still holds 92%


@dataclass(frozen=True)
class Regressors:
    """The columns of `values` (trajectories, k) have mean 0 and variance 1, and are uncorrelated.
    Each is the part of its term in `names` that the earlier ones do not explain. `of_centre`
    says that their parameter only adds to the drift, as a centre does."""

    names: tuple[str, ...]
    values: Array
    of_centre: bool = False

    def __len__(self) -> int:
        return len(self.names)

    @staticmethod
    def of(pooled: Result, parameter: str, is_log: bool) -> "Regressors":
        """Each reading and input at the start, then the squares and products of the readings.

        A rate, a diffusion or a coupling changes how far the readings scatter, which only the
        quadratic terms show. A centre just moves them, and takes the linear terms alone, since
        each idle slope would pull a shared rate down a little. If the parameter is regressed as
        its logarithm, so are positive readings: a level is then still linear in them. Terms that
        are equal in all trajectories are left out.
        """
        data, equation = pooled.data, pooled.equation
        of_centre = _only_adds_to_drift(pooled, parameter)
        if equation.starts_stationary or len(equation.given_starts) == equation.dimension:
            return Regressors((), np.zeros((data.n_trajectories, 0)), of_centre)  # L counts them
        rows = _first_rows(data)
        readings = {}
        for i, (name, x) in enumerate(zip(data.names, data.x[rows].T, strict=True)):
            if period := data.circles.period(i):
                direction = np.angle(np.nansum(np.exp(2j * np.pi * x / period))) / (2 * np.pi)
                readings[name] = (x / period - direction + 0.5) % 1
            elif is_log and not (x <= 0).any():
                readings[f"log({name})"] = np.log(x)
            else:
                readings[name] = x
        terms = _orthonormal(readings)
        # arcsinh makes the terms grow as logarithms far out, as the mean of a log rate does there.
        # With plain squares, the median of log-normal rates is 2% too low on short trajectories.
        pairs = [*((name, name) for name in terms), *combinations(terms, 2)]
        pairs = [] if of_centre else pairs
        products = {
            f"{a}^2" if a == b else f"{a}*{b}": np.arcsinh(terms[a] * terms[b]) for a, b in pairs
        }
        inputs = {name: signal[rows] for name, signal in data.in_memory().inputs.items()}
        terms = _orthonormal(terms | inputs | products)
        names = tuple(terms)[: len(rows) // _TRAJECTORIES_PER_SLOPE]
        values = np.reshape([terms[name] for name in names], (-1, len(rows))).T
        return Regressors(names, values, of_centre)


def warn_of_gaps(pooled: Result, varying: Sequence[str]) -> None:
    """L is also conditional on the first reading after each gap, and no regression can take that.

    The bias in standard errors grows as (gaps per transition)·sqrt(N/T), for N trajectories of T
    relaxation times. A filter predicts across gaps, and a varying noise alone has no such bias.
    """
    data = pooled.data
    if pooled.likelihood.support.partial_points or set(varying) <= set(pooled.equation.scales):
        return
    begins, steps = data.transition_rows(), data.transitions()
    _, owner, counts = np.unique(
        np.searchsorted(breaks(data.plain), begins), return_inverse=True, return_counts=True
    )
    n_gaps = int(((np.diff(begins) > 1) & (np.diff(owner) == 0)).sum())
    means = np.column_stack([np.bincount(owner, x) / counts for x in steps.x.T])
    scatter, moves = ((steps.x - means[owner]) ** 2).sum(axis=0), (steps.dx**2).sum(axis=0)
    with np.errstate(all="ignore"):
        spans = counts.mean() * np.nanmin(moves / (2 * scatter))
        bias = _GAP_BIAS * n_gaps / len(steps) * np.sqrt(len(counts) / spans)
    if bias > _TOLERATED_BIAS:
        warn(
            f"The trajectories are short and have {n_gaps:,} gaps. The reading after a gap is "
            "taken as given, though it depends on the trajectory's own parameters, so rates come "
            "out too low. Leave out the rows with missing values and give the times of the rest: "
            'each gap is then one longer step, which likelihood="auto" can take.'
        )


def gain_powers(pooled: Result, centre: str, theta: Array) -> dict[str, float]:
    """The gain ∂D1/∂centre near `theta`, as powers of the other parameters: {"k": 1} for the m of
    k*(m - x), and none for the a of a - k*x."""
    nudged = np.vstack([theta, theta * np.exp(_NUDGE * np.eye(len(theta)))])
    gains = np.abs(_effects(pooled, centre, nudged)[0][:, 0])
    gains = gains[:, gains[0].argmax()]
    with np.errstate(all="ignore"):
        powers = np.round(np.log(gains[1:] / gains[0]) / _NUDGE, 2)
    found = dict(zip(pooled.model.parameters, powers.tolist(), strict=True))
    return {name: p for name, p in found.items() if name != centre and p and np.isfinite(p)}


def _only_adds_to_drift(pooled: Result, parameter: str) -> bool:
    """Whether it changes the drift alike at all states, and leaves the diffusion as it is."""
    [by_drift], [by_diffusion] = _effects(pooled, parameter, pooled.maximum.theta[None])
    is_uniform = np.allclose(by_drift, by_drift[0], rtol=_ROUNDING, atol=0)
    return bool(by_drift.any() and is_uniform and not by_diffusion.any())


def _effects(pooled: Result, parameter: str, theta: Array) -> tuple[Array, Array]:
    """The derivatives of D1 (k, states, d) and D2 by the parameter, for `theta` (k, m)."""
    equation, column = pooled.equation, 1 + pooled.model.index(parameter)
    states = np.random.default_rng(0).random((_STATES, equation.dimension))
    drive = pooled.data.transitions(at_most=1)[np.zeros(_STATES, dtype=int)].drive
    drift, diffusion = equation.jacobian(states, drive, theta)
    return drift[..., column], diffusion[..., column]


def _first_rows(data: Recording) -> Array:
    """Where the first transition of each trajectory begins, or its first row if it has none."""
    between, begins = breaks(data.plain), data.transition_rows()
    rows = np.append(0, between + 1)[: data.n_trajectories].clip(max=len(data) - 1)
    trajectories, first = np.unique(np.searchsorted(between, begins), return_index=True)
    rows[trajectories] = begins[first]
    return rows


def _orthonormal(columns: dict[str, Array]) -> dict[str, Array]:
    """By Gram-Schmidt, without the columns that add nothing. A missing value counts as the mean."""
    kept: dict[str, Array] = {}
    for name, column in columns.items():
        if not (present := np.isfinite(column)).any():
            continue
        rest = np.where(present, column - column[present].mean(), 0.0)
        for earlier in kept.values():
            rest -= earlier * (earlier @ rest) / (earlier @ earlier)
        if rest.std() > _ROUNDING * np.abs(column[present]).max():
            kept[name] = (rest - rest.mean()) / rest.std(ddof=1)
    return kept
