"""The profile interval of any function g of the parameters.

It is the range of g over the region in which L stays above its maximum plus an offset. So each end
is a constrained optimum, which is found by sequential quadratic programming, and the model need not
be rewritten with g as a parameter (Neale and Miller, Behavior Genetics 27, 113, 1997).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import optimize

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.robust import widening_along, widening_of
from bayes_langevin.likelihoods.objective import Objective, verified
from bayes_langevin.model.quantities import Quantity
from bayes_langevin.uncertainty.profiles import End, widened_ends
from bayes_langevin.uncertainty.slices import wilks_offset

_PROBES = 1000  # within the ellipsoid of the curvature, for a function with several extremes
_PRECISION = 1e-7  # of an end, in standard errors
_SLACK = 1e-4  # in L below the offset, which moves an end by 5e-5 standard errors
_STEPS = 40  # of the optimiser, which needs five or ten
_IMPOSSIBLE = 1e3  # stands for a fall of L or a value that is not finite
_AT_EDGE = 1e-8  # of an edge's value at the estimate
_APPROACH = 1 - np.array([1e-2, 1e-3, 1e-4])  # of the way to an edge, to see whether g diverges

_UNDEFINED = (
    "is undefined or infinite at some values of the parameters that the data allow. Its interval "
    "covers only the side of those on which the estimate lies."
)
_UNVERIFIED = "has a profile that could not be verified, so its interval may be too narrow."
_CUT = "has an interval that a limit of the search cuts short: the data do not set that end."


def derived_interval(
    result: Result, quantity: Quantity, kind: str, level: float
) -> tuple[list[float], list[str]]:
    """The "profile" or the "robust" interval, and any caveats, each to follow the name."""
    maximum, widening = result.maximum, np.ones(2)
    gradient = quantity.gradients(maximum.theta[None])[1]
    if kind == "robust" and np.isfinite(gradient).all() and gradient.any():
        [widening] = widening_along(result, gradient, level)
    elif kind == "robust":
        widening *= widening_of(result, level)[quantity.used].max()

    def compute(objective: Objective) -> tuple[tuple[list[float], list[str]], Array]:
        regions = {w: _Region(result, objective, wilks_offset(level), w) for w in widening}
        found = [regions[w].end(quantity, s) for s, w in zip((-1, 1), widening, strict=True)]
        caveats = [caveat for region in regions.values() for caveat in region.caveats]
        ends, points = zip(*found, strict=True)
        return (list(ends), list(dict.fromkeys(caveats))), np.array(points)

    return verified(result.objective, maximum.theta, compute)


@dataclass
class _Region:
    """Where L is within offset·widening² of its maximum, inside the bounds."""

    result: Result
    objective: Objective
    offset: float
    widening: float
    caveats: list[str] = field(default_factory=list)

    def end(self, quantity: Quantity, side: int) -> tuple[float, Array]:
        """The lowest (-1) or the highest (1) value, and the parameters there.

        The region ends at each edge of the formula that it reaches, where g may diverge.
        """
        estimate = self.result.maximum.theta
        reached: list[Quantity] = []
        for edge in quantity.edges():
            [at_estimate] = edge.values(estimate[None])
            nearest = self._extreme(edge, -np.sign(at_estimate), reached).theta
            if not at_estimate or edge.values(nearest[None])[0] / at_estimate > _AT_EDGE:
                continue
            reached.append(edge)
            way = _way_to_zero(edge, estimate, nearest)
            first, second = np.diff(quantity.values(estimate + np.outer(_APPROACH, way)))
            diverges = abs(second) > 0.9 * abs(first)  # as a logarithm does, or faster
            if diverges or np.isnan(quantity.values(nearest[None])[0]):
                self.caveats.append(_UNDEFINED)
            if diverges and side * second > 0:
                return side * np.inf, estimate + way
        end = self._extreme(quantity, side, reached)
        self.caveats += [_UNVERIFIED] * (not (end.verified or reached)) + [_CUT] * end.at_bound
        return float(quantity.values(end.theta[None])[0]), end.theta

    def _extreme(self, quantity: Quantity, side: float, edges: Sequence[Quantity]) -> End:
        """Two searches begin at the best end of a parameter's own profile, and at the best of
        many points that the curvature puts in the region. No point lies beyond the `edges`."""
        maximum = self.result.maximum
        surface, centre, basis = maximum.surface(self.objective)

        def height(theta: Array) -> Array:
            values = side * quantity.values(theta)
            for edge in edges:
                values[~(edge.values(theta) * edge.values(maximum.theta[None]) > 0)] = np.nan
            return np.where(np.isnan(values), -np.inf, values)

        ends = [End(maximum.theta, False, maximum.held, True)]
        ends += [end for i in quantity.used for end in self._profile_ends(i)]
        best = max(ends, key=lambda end: height(end.theta[None])[0])
        z = np.random.default_rng(0).standard_normal((_PROBES, len(quantity.used) + 1))
        z = z[:, 1:] / np.linalg.norm(z, axis=1, keepdims=True)
        moved = basis @ np.linalg.qr(basis[quantity.used].T)[0]
        probes = centre + np.sqrt(-2 * self.offset) * self.widening * z @ moved.T
        probes = surface.outward(probes.clip(surface.lower, surface.upper))
        runs = [
            self._search(quantity, side, edges, start)
            for start in (best.theta, probes[height(probes).argmax()])
        ]
        points = np.array([best.theta, *(point for points, _ in runs for point in points)])
        theta = points[height(points).argmax()]
        limits = np.array([maximum.lower, maximum.upper])
        is_wide = (limits != self.result.model.box()) & (limits != 0)
        is_cut = (is_wide & np.isclose(theta, limits, rtol=1e-6, atol=0)).any()
        is_verified = any(ok for _, ok in runs) or (len(quantity.used) == 1 and best.verified)
        return End(theta, bool(is_cut), best.held, is_verified)

    def _profile_ends(self, i: int) -> list[End]:
        arguments = self.objective, i, self.offset, self.widening
        return self.result.once(
            ("ends", *arguments), partial(widened_ends, self.result.maximum, *arguments)
        )

    def _search(
        self, quantity: Quantity, side: float, edges: Sequence[Quantity], start: Array
    ) -> tuple[list[Array], bool]:
        """The points of the region that the optimiser visited, and whether it converged.

        It works in standard errors z, on the arsinh of g in its own, since g may span decades.
        """
        maximum = self.result.maximum
        surface, centre, basis = maximum.surface(self.objective)
        floor = surface.value(centre) + self.offset * self.widening**2
        (middle, at_estimate), (slope, _) = quantity.gradients(np.array([start, maximum.theta]))
        sizes = np.nan_to_num(slope, posinf=0, neginf=0) @ maximum.basis, middle - at_estimate
        unit = next((s for s in map(np.linalg.norm, sizes) if 0 < s < np.inf), 1.0)
        known: dict[bytes, Array] = {}
        visited: list[Array] = []

        def table(z: Array) -> Array:
            """Rows of a value and its gradient: what is minimised, then what must be positive."""
            if z.tobytes() not in known:
                u = (centre + basis @ z).clip(surface.lower, surface.upper)
                theta, stretch = surface.outward(u)[None], surface.stretch(u)
                [value], [by_u] = surface.gradients(u[None])
                visited.extend(theta if value > floor - _SLACK else ())
                [g], [by_theta] = quantity.gradients(theta)
                score, by_score = -side * (g - middle) / unit, -side * by_theta * stretch / unit
                rows = [(np.arcsinh(score), by_score / np.hypot(1, score)), (value - floor, by_u)]
                for edge in edges:
                    (here, there), slopes = edge.gradients(np.vstack([theta, maximum.theta]))
                    rows.append((here / there - _AT_EDGE, slopes[0] * stretch / there))
                found = np.array([[value, *slopes @ basis] for value, slopes in rows])
                invalid = ~np.isfinite(found).all(axis=1)
                found[invalid] = 0.0
                found[invalid, 0] = np.where(np.flatnonzero(invalid), -_IMPOSSIBLE, _IMPOSSIBLE)
                known[z.tobytes()] = found
            return known[z.tobytes()]

        errors = np.linalg.norm(basis, axis=1)
        room = ((end - centre) / errors for end in (surface.lower, surface.upper))
        axes = basis / errors[:, None]
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda z: (table(z)[0, 0], table(z)[0, 1:].copy()),
                np.linalg.solve(axes, (surface.inward(start) - centre) / errors),
                method="SLSQP",
                jac=True,
                constraints=[
                    optimize.NonlinearConstraint(
                        lambda z: table(z)[1:, 0], 0, np.inf, lambda z: table(z)[1:, 1:]
                    ),
                    optimize.LinearConstraint(axes, *room),
                ],
                options={"ftol": _PRECISION, "maxiter": _STEPS},
            )
        return visited, bool(found.success and table(found.x)[0, 0] < _IMPOSSIBLE)


def _way_to_zero(edge: Quantity, inside: Array, beyond: Array) -> Array:
    """The step along the straight line to where the edge is 0, or all of it if there is none."""

    def value(share: float) -> float:
        return edge.values((inside + share * (beyond - inside))[None])[0]

    share = optimize.brentq(value, 0, 1) if value(0) * value(1) < 0 else 1.0
    return share * (beyond - inside)
