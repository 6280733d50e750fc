"""The short-time asymptotics of the log-density, which need no grid of steps.

With the Lamperti transform y = ∫dx/σ and U = ∫(drift in y) dy, the leading terms of the expansion
in τ (Aït-Sahalia, Econometrica 70, 223, 2002) are

    F(τ) = -(y' - y)²/2τ - log(2πτ)/2 + U(x') - U(x) - log σ(x').

The rest, log p - F, is smooth in τ and vanishes at τ = 0. Only that rest is interpolated between
the τ-nodes τₖ of `uneven_steps`, with weights wₖ. So a step of any length, however short, has

    log p(τ) = Σ wₖ log p(τₖ) + [F(τ) - Σ wₖ F(τₖ)].

This file computes the term in brackets, the correction. Its saved arrays begin with "leading".
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from bayes_langevin._types import Array, Tensor
from bayes_langevin.data.sums.pairs import Pairs, interpolation
from bayes_langevin.likelihoods.fokker_planck.lamperti import Axis, gauss_points
from bayes_langevin.likelihoods.fokker_planck.schemes import Grid, cumulative
from bayes_langevin.model.equation import Equation

# From node to node at level 0, none of these changes by more. Quintics then follow y and U to
# about 1e-7, next to a pole too.
_SHARE_OF_SPAN, _LOG_SIGMA, _LOG_WEIGHT = 1 / 40, 0.08, 0.5


def nodes_on(axis: Axis, level: int) -> Grid:
    """Nodes over the range of the data, with Gauss points between them."""
    within = slice(axis.first, axis.last + 1)
    y = axis.y[within]
    needed = (
        np.diff(y) / axis.span / _SHARE_OF_SPAN
        + np.abs(np.diff(np.log(axis.to_x(y, 1)))) / _LOG_SIGMA
        + np.abs(np.diff(axis.log_weight[within])) / _LOG_WEIGHT
    )
    place = np.append(0, np.cumsum(needed)) * 1.25**level
    x = axis.to_x(np.interp(np.linspace(0, place[-1], int(place[-1]) + 1), place, y))
    points, spans = gauss_points(x)
    return {"x": x, "points": points, "spans": spans}


def graph(
    equation: Equation, parameters: Mapping[str, Tensor], grid: Mapping[str, Tensor]
) -> list[Tensor]:
    """At the nodes: y, and the terms of F for a departure and for an arrival."""
    drift, diffusion = equation.scalar_graphs(grid["points"], None, parameters)
    at_nodes = equation.scalar_graphs(grid["x"], None, parameters)[1]
    log_sigma = pt.log(2 * at_nodes) / 2
    y = cumulative((grid["spans"] / pt.sqrt(2 * diffusion)).sum(axis=1))
    u = (cumulative((grid["spans"] * drift / diffusion).sum(axis=1)) - log_sigma) / 2
    return [y, -u, u - log_sigma]


@dataclass(frozen=True)
class Correction:
    """For each step it is stiffness·(y' - y)² + at_zero·(departure + arrival) + constant.

    `start` and `stop` are the matrices that interpolate from the nodes to the steps' ends.
    """

    start: sparse.csr_array
    stop: sparse.csr_array
    stiffness: Array
    at_zero: Array
    constant: Array

    @staticmethod
    def of(nodes: Array, pairs: Pairs, tau: Array, lengths: Array) -> "Correction":
        node_tau, weight = lengths[lengths > 0][pairs.tau_index], pairs.weight
        return Correction(
            interpolation(nodes, pairs.start),
            interpolation(nodes, pairs.stop),
            -(1 / tau - (weight / node_tau).sum(axis=1)) / 2,
            1 - weight.sum(axis=1),
            -(np.log(2 * np.pi * tau) - (weight * np.log(2 * np.pi * node_tau)).sum(axis=1)) / 2,
        )

    def values(self, y: Array, departure: Array, arrival: Array) -> Array:
        ends = self.start @ departure + self.stop @ arrival
        move = self.stop @ y - self.start @ y
        return self.stiffness * move**2 + self.at_zero * ends + self.constant

    def sums(self) -> list[Array | sparse.csr_array]:
        """What `weights` needs, in a form that adds up over the parts of a series."""
        move = self.stop - self.start
        form = move.T @ (sparse.diags_array(self.stiffness) @ move)
        return [form, self.at_zero @ self.start, self.at_zero @ self.stop, self.constant.sum()]


def weights(form: sparse.csr_array, departures: Array, arrivals: Array, constant: Array) -> Grid:
    """The rows of the quadratic form in y add up to 0, so it is a sum over the squared distances
    between nodes. That keeps its digits."""
    above = sparse.triu(form, 1).tocoo()
    return {
        "first": above.row.astype(np.int64),
        "second": above.col.astype(np.int64),
        "pair_weight": -above.data,
        "departure_weight": departures,
        "arrival_weight": arrivals,
        "constant": np.array(constant),
    }


def total(
    equation: Equation, parameters: Mapping[str, Tensor], grid: Mapping[str, Tensor]
) -> Tensor:
    """The correction, summed over the series."""
    y, departure, arrival = graph(equation, parameters, grid)
    distance = y[grid["first"]] - y[grid["second"]]
    ends = departure * grid["departure_weight"] + arrival * grid["arrival_weight"]
    return (grid["pair_weight"] * distance * distance).sum() + ends.sum() + grid["constant"]
