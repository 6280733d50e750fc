"""The m-dimensional ν(R), by spherical-radial integration (Monahan and Genz, JASA 92, 664, 1997).

The likelihood is integrated along rays from the estimate, in coordinates where the covariance is
the identity. All rays are then nearly alike, and few are needed: a quadrature rule on the sphere up
to three parameters, and a random sample above.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.interpolate import Akima1DInterpolator

from bayes_langevin._types import Array
from bayes_langevin.optimize.maximum import Maximum

_RADII = 3.0 * 1.7 ** np.arange(16)  # standard errors, at which a ray is tested for its end
_CELLS = 600  # along a ray, in which the interpolated integrand is summed
_NEGLIGIBLE = 14.0  # a fall in the logarithm of the integrand, to a millionth
_CLIFF = 150.0  # a fall in L at the end of a ray that is too steep to interpolate
_DEEPEST = 400.0  # a fall in L that stands for any greater one, and for an invalid point


@dataclass(frozen=True)
class Distribution:
    """How the integral of the likelihood is spread over the fall L̂ - L."""

    fall: Array
    mass: Array

    def nu(self, offset: float) -> float:
        return float(np.interp(np.sqrt(-offset), np.sqrt(self.fall), self.mass) / self.mass[-1])

    def offset_for(self, level: float) -> float:
        return -float(np.interp(level * self.mass[-1], self.mass, np.sqrt(self.fall)) ** 2)

    @staticmethod
    def pooled(parts: list["Distribution"]) -> "Distribution":
        return Distribution(parts[0].fall, np.sum([part.mass for part in parts], axis=0))


def sphere_rule(m: int, refinement: int) -> tuple[Array, Array]:
    """Directions (n, m) and weights, for m ≤ 3. Each refinement about doubles their number."""
    if m == 1:
        return np.array([[1.0], [-1.0]]), np.ones(2)
    if m == 2:
        n = 24 * 2**refinement
        angles = 2 * np.pi * (np.arange(n) + 0.5) / n
        return np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(n)
    points, weights = lebedev_rule((11, 17, 23, 35, 47, 65, 89)[refinement])
    return points.T, weights


def sphere_sample(m: int, n: int, random: np.random.Generator) -> tuple[Array, Array]:
    """About n directions, as randomly turned sets of axes in both senses."""
    frames = np.linalg.qr(random.standard_normal((max(n // (2 * m), 1), m, m)))[0].reshape(-1, m)
    return np.vstack([frames, -frames]), np.ones(2 * len(frames))


def integrate(maximum: Maximum, directions: Array, weights: Array, nodes: int) -> Distribution:
    """The integral over the parameters as they are, with a uniform measure within the bounds."""
    surface, centre, basis = maximum.surface()
    m, steps = len(centre), directions @ basis.T
    # A variance at 0 is uncorrelated with the rest, so a ray that would leave at once is mirrored.
    steps = np.where(maximum.near_zero & (centre == surface.lower), np.abs(steps), steps)
    with np.errstate(all="ignore"):
        room = (np.where(steps > 0, surface.upper, surface.lower) - centre) / steps
    reach = np.where(steps != 0, room, np.inf).min(axis=1)
    weights = weights / weights.mean()
    steps, weights, reach = (a[reach > 1e-9] for a in (steps, weights, reach))
    growth = steps @ np.abs(surface.signs)  # of the log of the Jacobian, per unit of radius
    top = surface.value(centre)

    def fall(rays: np.ndarray, radii: Array) -> Array:
        u = centre + radii[..., None] * steps[rays, None]
        values = maximum.objective.values(surface.outward(u.reshape(-1, m)))
        return np.clip(top - values, 0, _DEEPEST).reshape(radii.shape)

    # Each ray ends at a bound, or where what is left of the integrand is negligible.
    length, inner, open_rays = reach.copy(), np.zeros(len(reach)), np.arange(len(reach))
    for radius in _RADII:
        if not len(open_rays := open_rays[reach[open_rays] > radius]):
            break
        drop = fall(open_rays, np.full((len(open_rays), 1), radius))[:, 0]
        spent = drop - radius * growth[open_rays] - m * np.log(radius) > _NEGLIGIBLE
        length[open_rays[spent]], inner[open_rays[~spent]] = radius, radius
        open_rays = open_rays[~spent]
    every = np.arange(len(length))
    steep = every[fall(every, length[:, None])[:, 0] > _CLIFF]
    for _ in range(8):  # close in on a cliff, such as where D2 stops being positive
        if not len(steep):
            break
        middle = (inner[steep] + length[steep]) / 2
        drop = fall(steep, middle[:, None])[:, 0]
        spent = drop - middle * growth[steep] - m * np.log(np.maximum(middle, 1)) > _NEGLIGIBLE
        length[steep[spent]], inner[steep[~spent]] = middle[spent], middle[~spent]
        steep = steep[~spent | (drop > _CLIFF)]

    # The nodes are even within four standard errors, and ever wider beyond.
    span = np.arcsinh(length / 4)[:, None]
    knots, cuts = np.linspace(0, 1, nodes), np.linspace(0, 1, _CELLS + 1)
    roots = np.sqrt(fall(every, 4 * np.sinh(span * knots)))  # nearly linear in the radius
    middles = (cuts[1:] + cuts[:-1]) / 2
    root = np.maximum(Akima1DInterpolator(knots, roots, axis=1, method="makima")(middles), 0)
    radii = 4 * np.sinh(span * middles)
    shells = np.diff((4 * np.sinh(span * cuts)) ** m, axis=1)
    mass = weights[:, None] * shells * np.exp(radii * growth[:, None] - root**2)
    return _tabulate(root.ravel(), mass.ravel())


def _tabulate(root: Array, mass: Array) -> Distribution:
    """Cumulative mass on a grid of sqrt(fall), each cell shared between two neighbouring points."""
    width, size = 0.02, 1002  # which reaches sqrt(_DEEPEST)
    place = np.minimum(root / width, size - 2)
    left = place.astype(int)
    spread = np.bincount(left, mass * (left + 1 - place), size) + np.bincount(
        left + 1, mass * (place - left), size
    )
    edges = np.append(0, (np.arange(size) + 0.5) * width)
    return Distribution(edges**2, np.append(0, np.cumsum(spread)))
