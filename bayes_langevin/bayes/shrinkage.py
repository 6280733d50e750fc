"""A population in the normal approximation: where its priors centre, and its sampler starts."""

from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.bayes.variable.sums import Sums

_MOST_ROUNDS = 20
_SETTLED = 0.1  # standard errors, and the same share of a spread
_NUDGE = 1e-3  # standard errors of one trajectory, for the curvature
_RIDGE = 1e-2  # the precision, in those units, that holds what the data leave open
_NARROWEST = 0.3  # a spread, in those units, below which it is hard to tell from none
_FIRST_SPREAD = 0.5  # of the pooled value
_HALVINGS = 20


@dataclass(frozen=True)
class Shrinkage:
    """All is on the scale of the logarithm for the parameters where `is_log`.

    `centre` (m,) has the shared parameters and the means of those that vary, with their `errors`.
    Those that vary have a `spread` (v,) and `values` (trajectories, v). The data of one trajectory
    alone give a value a `precision`, and their log-likelihood has the slope `pull` at the centre.
    """

    is_log: np.ndarray
    centre: Array
    errors: Array
    spread: Array
    values: Array
    precision: Array
    pull: Array


class _Surface:
    """L by trajectory, in units of about its standard errors, from the pooled estimate."""

    def __init__(self, sums: Sums, is_log: np.ndarray) -> None:
        anchor, self._sums, self._is_log = sums.anchor, sums, is_log
        size = np.maximum(np.abs(anchor.theta), anchor.errors / 2)  # one may rest on 0
        errors = anchor.errors * np.sqrt(len(sums.parts))
        self.origin = np.where(is_log, np.log(size), anchor.theta)
        self.unit = np.where(is_log, np.minimum(errors / size, 1.0), errors)

    def totals(self, z: Array) -> tuple[float, Array]:
        u = self.origin + self.unit * z
        theta = np.where(self._is_log, np.exp(u), u)
        totals = self._sums.totals(theta)
        return totals[:, 0].sum(), totals[:, 1:] * self.unit * np.where(self._is_log, theta, 1.0)

    def curvatures(self, z: Array, slopes: Array) -> Array:
        """(trajectories, m, m), made positive where a short trajectory is not."""
        changes = [slopes - self.totals(z + _NUDGE * axis)[1] for axis in np.eye(z.shape[1])]
        matrices = np.nan_to_num(np.stack(changes, axis=1) / _NUDGE, posinf=0.0, neginf=0.0)
        sizes, axes = np.linalg.eigh((matrices + matrices.swapaxes(1, 2)) / 2)
        return axes * np.abs(sizes)[:, None, :] @ axes.swapaxes(1, 2)


@np.errstate(all="ignore")
def shrink(sums: Sums, varies: np.ndarray, is_log: np.ndarray, box: Array) -> Shrinkage:
    """Newton's method for the centre and the deviations from it, and MacKay's for the spread.

    `box` (2, m) bounds the centre, on the parameters' own scale.
    """
    surface, embed = _Surface(sums, is_log), np.eye(len(varies))[varies]
    ends = (np.where(is_log, np.log(box), box) - surface.origin) / surface.unit
    first = _FIRST_SPREAD * np.where(is_log, 1.0, np.abs(surface.origin)) / surface.unit
    spread = np.maximum(first, 1.0)[varies]
    centre, apart = np.zeros(len(varies)), np.zeros((sums.n_parts, len(embed)))
    value, slopes = surface.totals(centre + apart @ embed)
    for _ in range(_MOST_ROUNDS):
        curvatures = surface.curvatures(centre + apart @ embed, slopes)
        coupling = curvatures[:, varies]
        own = np.linalg.inv(coupling[:, :, varies] + np.diag(spread**-2.0))
        follow = own @ coupling  # how far a deviation gives way as the centre moves
        own_slopes = slopes[:, varies] - apart / spread**2
        shared = curvatures.sum(axis=0) - np.einsum("kvi,kvj->ij", coupling, follow)
        covariance = np.linalg.inv(shared + _RIDGE * np.diag(1 / (1 + spread**2 @ embed)))
        step = covariance @ (slopes.sum(axis=0) - np.einsum("kvi,kv->i", follow, own_slopes))
        step = (centre + step).clip(*ends) - centre
        own_steps = np.einsum("kvw,kw->kv", own, own_slopes) - follow @ step

        height = value - ((apart / spread) ** 2).sum() / 2
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = centre + share * step, apart + share * own_steps
            reached = surface.totals(trial[0] + trial[1] @ embed)
            if reached[0] - ((trial[1] / spread) ** 2).sum() / 2 > height:
                (centre, apart), (value, slopes) = trial, reached
                break

        variances = np.einsum("kvv->kv", own)
        precision = (1 / variances - spread**-2.0).clip(0)
        informed = (1 - variances / spread**2).sum(axis=0).clip(1)
        before, spread = spread, np.sqrt((apart**2).sum(axis=0) / informed).clip(_NARROWEST)
        moves = own_steps / np.sqrt(variances), np.log(spread / before)
        if max(np.abs(move).max() for move in moves) < _SETTLED:
            break

    unit = surface.unit[varies]
    return Shrinkage(
        is_log,
        centre=surface.origin + surface.unit * centre,
        errors=surface.unit * np.sqrt(np.diag(covariance)),
        spread=unit * spread,
        values=surface.origin[varies] + unit * (centre[varies] + apart),
        precision=precision / unit**2,
        pull=apart / variances / unit,
    )
