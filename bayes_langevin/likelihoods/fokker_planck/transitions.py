"""The density and the distribution function of single transitions, from the same grids."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.sums.pairs import ORDER, Pairs, interpolation, stencil
from bayes_langevin.likelihoods import compiled
from bayes_langevin.likelihoods.fokker_planck import (
    periodic,
    schemes,
    short_time,
    uneven_steps,
)
from bayes_langevin.likelihoods.fokker_planck.grids import (
    ONCE,
    STAGES,
    bands_of,
    stages_of,
    tile_of,
    under,
)
from bayes_langevin.model.equation import Equation


def log_densities(equation: Equation, arrays: Arrays, steps: Transitions, theta: Array) -> Array:
    """Shape (k, n), for parameter vectors (k, m)."""
    total, nodes = np.zeros((len(theta), len(steps))), under("leading", arrays)
    on_nodes = (
        compiled.evaluate(short_time.graph, equation, nodes, theta, batched=False) if nodes else []
    )
    for band, own, pairs in _by_band(arrays, steps):
        values = _weighted_logs(equation, band, pairs, theta)
        if nodes:
            correction = short_time.Correction.of(
                nodes["x"], pairs, steps.tau[own], band["lengths"]
            )
            values += [correction.values(*parts) for parts in zip(*on_nodes, strict=True)]
        total[:, own] = values
    return total


def normal_scores(equation: Equation, arrays: Arrays, steps: Transitions, theta: Array) -> Array:
    """Φ⁻¹ of the distribution function of each step: its quantile residual."""
    scores, nodes = np.zeros(len(steps)), under("leading", arrays)
    for band, own, pairs in _by_band(arrays, steps):
        at_nodes = _scores(equation, band, pairs, theta)
        if not nodes:
            scores[own] = at_nodes[:, 0]
            continue
        # As τ goes to 0, the score times √τ becomes the move in y. The rest is interpolated.
        [y], *_ = compiled.evaluate(short_time.graph, equation, nodes, theta[None], batched=False)
        move = (interpolation(nodes["x"], pairs.stop) - interpolation(nodes["x"], pairs.start)) @ y
        node_tau = band["lengths"][band["lengths"] > 0][pairs.tau_index]
        rest = (pairs.weight * (at_nodes * np.sqrt(node_tau) - move[:, None])).sum(axis=1)
        scores[own] = (move + rest) / np.sqrt(steps.tau[own])
    return scores


def _by_band(arrays: Arrays, steps: Transitions) -> Iterator[tuple[Arrays, np.ndarray, Pairs]]:
    """Each band that has steps, with their indices and their weights on its lengths."""
    if "lengths" in arrays:
        yield arrays, np.arange(len(steps)), Pairs.of_steps(steps, arrays["lengths"])
        return
    every = bands_of(arrays)
    rules = [band["rule"] for band in every]
    for band, own in zip(every, uneven_steps.members(rules, steps), strict=True):
        if len(own):
            yield band, own, uneven_steps.on_tau_nodes(steps[own], band["lengths"])


def _probabilities(equation: Equation, stage: str, grid: Arrays, theta: Array) -> list[Array]:
    graph, powers, _ = schemes.scheme_of(stage, grid)
    *step, node, arrival = (
        part[0] for part in compiled.evaluate(graph, equation, grid, theta[None], batched=False)
    )
    multiples = grid.get("multiples", ONCE)
    return [powers(step[0], step[1], grid["squarings"], multiples).stack, node, arrival]


def _stencil(grid: Arrays, x: Array) -> tuple[np.ndarray, Array]:
    index, weights = stencil(grid["x"][slice(*grid["used"])], x)
    return index + grid["used"][0], weights


def _interpolators(
    grid: Arrays, pairs: Pairs, j: np.ndarray, right: Array
) -> Iterator[sparse.csr_array]:
    """For each column of `pairs.tau_index`, the matrix that takes a value at every entry of the
    stack to one for each transition."""
    i, left = _stencil(grid, pairs.start)
    arrival, side = _stencil(grid, pairs.stop)[0][:, :1], grid["tiles"].shape[1]
    weights = (left[:, :, None] * right[:, None, :]).ravel()
    rows = np.arange(0, weights.size + 1, ORDER**2)
    shape = len(i), len(grid.get("multiples", ONCE)) * grid["tiles"].size * side
    for tau_index in pairs.tau_index.T:
        if "turn" in grid:
            index = periodic.entries(grid, tau_index[:, None, None], i[:, :, None], j[:, None, :])
        else:
            place, offset = tile_of(grid, tau_index[:, None], i[:, :1], arrival)
            index = ((place * side + i - offset) * side)[:, :, None] + (j - offset)[:, None, :]
        yield sparse.csr_array((weights, index.ravel(), rows), shape)


def _weighted_logs(equation: Equation, band: Arrays, pairs: Pairs, theta: Array) -> Array:
    total = np.zeros((len(theta), len(pairs.tau_index)))
    for stage, grid in stages_of(band).items():
        j, right = _stencil(grid, pairs.stop)
        by_length = list(_interpolators(grid, pairs, j, right))
        to_stop = interpolation(grid["arrivals"], pairs.stop) if "arrivals" in grid else None
        for row, values in zip(total, theta, strict=True):
            with np.errstate(all="ignore"):
                matrix, node, arrival = _probabilities(equation, stage, grid, values)
                entries = np.log(matrix).ravel()
                logs = np.array([interpolate @ entries for interpolate in by_length])
                logs += (right * node[j]).sum(axis=1)
                logs += 0 if to_stop is None else to_stop @ arrival
                row += STAGES[stage] * (pairs.weight.T * logs).sum(axis=0)
    return total


def _scores(equation: Equation, band: Arrays, pairs: Pairs, theta: Array) -> Array:
    """Normal scores at each length of each pair, from the logit at the edges between nodes."""
    *_, (stage, grid) = stages_of(band).items()
    if "turn" in grid:
        with np.errstate(all="ignore"):
            mass = _probabilities(equation, stage, grid, theta)[0]
        return _normal(periodic.logits(grid, mass, pairs, at_nodes=stage == "split"))
    logit = np.zeros(pairs.tau_index.shape)
    for stage, grid in stages_of(band).items():
        with np.errstate(all="ignore"):
            mass = _probabilities(equation, stage, grid, theta)[0]
            if stage == "split":  # from the density at a node to the mass of its cell
                slope = np.gradient(np.log(mass), axis=2)
                factor = np.sinh(slope / 2) / (slope / 2) * np.exp(np.gradient(slope, axis=2) / 24)
                mass = mass * np.where(np.isfinite(factor), factor, 1.0)
            above = np.concatenate(
                [np.cumsum(mass[..., :0:-1], axis=2)[..., ::-1], 0 * mass[..., :1]], axis=2
            )
            logits = np.log(np.cumsum(mass, axis=2)) - np.log(above)
        # Toward an end of the grid the logit is linear in the logarithm of the distance to it.
        low, high = grid["edges"][[0, -1]]
        first = max(grid["used"][0] - 1, 0)  # whose upper edge lies below all the data
        stop = min(grid["used"][1], len(grid["x"]) - 1)

        def stretched(x: Array, low: float = low, high: float = high) -> Array:
            near = 1e-12 * (high - low)
            return np.log(np.maximum(x - low, near)) - np.log(np.maximum(high - x, near))

        edges, places = stretched(grid["edges"][first + 1 : stop + 1]), stretched(pairs.stop)
        index, weights = stencil(edges, places.clip(edges[0], edges[-1]))
        for end, inner in ((0, 1), (-1, -2)):
            beyond = np.maximum((places - edges[end]) / (edges[end] - edges[inner]), 0)
            weights[:, end] += beyond
            weights[:, inner] -= beyond
        by_length = _interpolators(grid, pairs, index + first, weights)
        logit += STAGES[stage] * np.column_stack([part @ logits.ravel() for part in by_length])
    return _normal(logit)


def _normal(logit: Array) -> Array:
    return -np.sign(logit) * special.ndtri_exp(special.log_expit(-np.abs(logit)))
