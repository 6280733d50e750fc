"""The maximum of a penalised likelihood, with weights that the data choose.

The weights maximise the marginal likelihood in Laplace's approximation, by the generalised
Fellner-Schall iteration (Wood and Fasiolo, Biometrics 73, 1071, 2017). It runs on a quadratic
stand-in for L, and Newton's method then renews that stand-in, until the weights stay.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.data.sums.spacing import diffusive_edges, narrow_rows
from bayes_langevin.errors import FitError
from bayes_langevin.likelihoods.base import NotConverged, Problem
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.splines import Splines
from bayes_langevin.optimize.findings import describe_lost_memory, points_are_uncorrelated
from bayes_langevin.optimize.maximum import Maximum, maximise
from bayes_langevin.optimize.newton import Surface, newton, quasi_newton
from bayes_langevin.optimize.scoring import scatter
from bayes_langevin.progress import announce

_CELLS = (10, 20, 40, 80)  # between the knots; the first is for a short series alone
_SHORT = 1000  # transitions
_WORTH_KNOTS = 3.0  # in L less the effective parameters, which is 6 in Akaike's criterion
_SAMPLE, _STRETCHES = 50_000, 100  # which give the dispersion to about 10%
_OVERDISPERSED = 1.5  # less may be chance, or the shape of a coarse step
# For each curve, the power of a prior that keeps 1/√λ away from 0 (Chung et al., Psychometrika 78,
# 685, 2013). Without it a curve near a shape that costs nothing is often taken to have just that
# shape, and its 95% band holds as little as 82%. D1 needs less, since its slope costs too.
_PRIOR = np.array([0.5, 2.0])
_STILL = 0.02  # a change of each log λ that ends the iteration
_MAX_UPDATES = 40  # of the weights for one stand-in; the next goes on from there
_SETTLED = 0.7  # a change of log λ after which the next would move no error by more than 2%
_MAX_RENEWALS = 5
_MAX_SCORINGS = 30
_ARRIVED = 0.1  # standard errors, for a step of Fisher scoring
_LONGEST_STEP = 2.0  # of Fisher scoring, in log D2
_UNDETERMINED = (
    "No maximum could be verified for smooth curves. The series may have no noise over a part of "
    "its range, or wild outliers: mark such points as missing (data.mask_artefacts()). Otherwise "
    "give a model, or a longer or more finely sampled series."
)


@dataclass(frozen=True)
class Smoothed:
    """Weights, with the coefficients `theta` and the root `basis` of their covariance."""

    splines: Splines
    theta: Array
    basis: Array


def choose_knots(data: Recording) -> Splines:
    """The penalty sets the smoothness, so they need only be enough. Their number is doubled for
    as long as that clearly improves a first estimate."""
    dispersion, best = _dispersion(data), -np.inf
    for splines in _ever_finer(data, dispersion):
        if (value := _first_estimate(splines, narrow_rows(data))[1]) < best + _WORTH_KNOTS:
            break
        chosen, best = splines, value
    return chosen


def _ever_finer(data: Recording, dispersion: float) -> Iterator[Splines]:
    for cells in _CELLS[data.n_transitions >= _SHORT :]:
        knots = tuple(diffusive_edges(data, cells).tolist())
        yield Splines(knots, bool(data.circles), dispersion=dispersion)


def _dispersion(data: Recording) -> float:
    """How many times as much as L supposes the stretches of the series scatter, in their effect on
    the roughness of log D2. The weights would take that scatter for wiggles of the curve."""

    def measure(guess: float) -> float:
        found = _first_estimate(next(_ever_finer(data, guess)), narrow_rows(data))[0]
        steps, size = held_part(data, _SAMPLE).transitions(), found.splines.size
        design = found.splines.design(steps.x[:, 0])
        drift, log_diffusion = found.theta.reshape(2, -1) @ design.T
        squares = (steps.dx[:, 0] - drift * steps.tau) ** 2 / steps.tau / np.exp(log_diffusion)
        first = np.unique(np.arange(_STRETCHES) * len(steps) // _STRETCHES)
        scores = np.add.reduceat(design * (squares / squares.mean() - 1)[:, None], first)
        effect = (found.splines.root @ found.basis @ found.basis.T)[:, size:]
        expected = 2 * np.trace(effect @ (design.T @ design) @ effect.T)
        return float(((scores @ effect.T) ** 2).sum() / expected)

    # A curve that follows the scatter hides some of it, so a smoother one measures it again.
    return data.once("dispersion", lambda: measure(d) if (d := measure(1)) > _OVERDISPERSED else 1)


@np.errstate(all="ignore")  # a wild step overflows, and is then refused
def penalised_maximum(problem: Problem) -> tuple[Maximum, Rows]:
    """Its equation has the chosen weights. The rows stand for the data."""
    equation, data, likelihood = problem.equation, problem.data, problem.likelihood
    assert equation.splines is not None
    if not likelihood.assumes_small_step and points_are_uncorrelated(data):
        raise FitError(describe_lost_memory(equation))
    rows, correction = narrow_rows(data), likelihood.correction(data)
    finer = likelihood.finer_rows(data, rows) or rows.scaled(correction.drift, correction.diffusion)
    found, _ = _first_estimate(replace(equation.splines, dispersion=_dispersion(data)), finer)
    statistics = likelihood.prepare(equation, data, found.theta, problem.bins)
    objective = Objective(replace(equation, splines=found.splines), likelihood, data, statistics)
    lower, upper = problem.model.box()
    # For the small-τ likelihood the rows were a good stand-in already.
    for _ in range(0 if likelihood.assumes_small_step else _MAX_RENEWALS):
        announce("Choosing the smoothness")
        surface, weights = Surface(objective, 0 * found.theta, lower, upper), found.splines.weights
        theta = quasi_newton(surface, found.theta, found.basis, iterations=0).u
        basis = newton(surface, theta, found.basis, iterations=1).basis
        found = _renewed(objective, theta, basis)
        objective = replace(objective, equation=replace(equation, splines=found.splines))
        if np.abs(np.log(np.divide(found.splines.weights, weights))).max() < _SETTLED:
            break
    surface = Surface(objective, 0 * found.theta, lower, upper)
    theta = quasi_newton(surface, found.theta, found.basis, iterations=0).u
    try:
        return maximise(objective, rows, theta, lower, upper, basis=found.basis), rows
    except NotConverged:
        raise FitError(_UNDETERMINED) from None


def _renewed(objective: Objective, theta: Array, basis: Array) -> Smoothed:
    """From the curvature of the penalised L at theta. That of L alone counts as at least 0."""
    splines, errors = objective.equation.splines, np.linalg.norm(basis, axis=1)
    assert splines is not None
    prior = splines.root @ basis
    shares, axes = np.linalg.eigh(prior.T @ prior)
    root = axes.T @ np.linalg.inv(basis / errors[:, None]) / errors
    score = objective.gradients(theta[None])[1][0] + splines.root @ theta @ splines.root
    return _reweighted(splines, theta, score, root.T * (1 - shares).clip(0) @ root)


def _reweighted(splines: Splines, theta: Array, score: Array, information: Array) -> Smoothed:
    """For the quadratic L that has this score and this information at theta.

    The update is λ ← λ·e/(λ|Dc|² + p), where e is the effective number of a curve's parameters
    beyond those that cost nothing, and p is the `_PRIOR`.
    """
    for _ in range(_MAX_UPDATES):
        root = splines.root
        try:
            factor = linalg.cholesky(information + root.T @ root)
        except ValueError:  # it is singular, or has overflowed
            raise FitError(_UNDETERMINED) from None
        basis = linalg.solve_triangular(factor, np.eye(len(theta)))
        found = Smoothed(splines, theta + basis @ ((score - root @ theta @ root) @ basis), basis)
        roughness = splines.roughness(found.theta) / [1, splines.dispersion]
        effective = splines.effective_parameters(basis) - splines.unpenalised
        change = (effective / (roughness + _PRIOR)).clip(0.1, 10)
        if np.abs(np.log(change)).max() < _STILL:
            break
        splines = replace(splines, weights=tuple(splines.weights * change))
    return found


@np.errstate(all="ignore")
def _first_estimate(splines: Splines, rows: Rows) -> tuple[Smoothed, float]:
    """By Fisher scoring of the small-τ likelihood of the rows, from no drift and a diffusion that
    is their local mean square. Also L less the effective parameters, up to a constant."""
    design, count = splines.design(rows.x[:, 0]), rows.count
    near, squares = design.clip(0), rows.square[:, 0, 0] / 2
    level = squares.sum() / count.sum()  # which counts as one more transition near every knot
    theta = np.append(np.zeros(splines.size), np.log((squares @ near + level) / (count @ near + 1)))
    for scoring in range(_MAX_SCORINGS):
        drift, diffusion = design @ theta[: splines.size], np.exp(design @ theta[splines.size :])
        ratio = scatter(rows, drift[:, None])[:, 0, 0] / diffusion
        scores = (rows.shift[:, 0] - drift * rows.time) / diffusion, count * (ratio - 1)
        blocks = [design.T * weight @ design / 2 for weight in (rows.time / diffusion, count)]
        if not scoring:
            splines = replace(
                splines, weights=tuple(np.median(np.diag(b)) or b.max() for b in blocks)
            )
        found = _reweighted(
            splines, theta, np.ravel(scores @ design) / 2, linalg.block_diag(*blocks)
        )
        splines, step = found.splines, found.theta - theta
        theta = theta + step / max(np.abs(step[splines.size :]).max() / _LONGEST_STEP, 1)
        if np.abs(step / np.linalg.norm(found.basis, axis=1)).max() < _ARRIVED:
            break
    value = -count @ (ratio + np.log(diffusion)) / 2 / splines.dispersion
    return replace(found, theta=theta), value - splines.effective_parameters(found.basis).sum()
