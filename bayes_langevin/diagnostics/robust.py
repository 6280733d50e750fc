"""The kind of interval "robust": the profile, with each end moved by what Wilks' level ignores.

That is the scatter between parts of the series (`sandwich.py`), the few relaxation times of a short
record (`short_record.py`), a diffusion that hardly shows (`faint_diffusion.py`), a bias of the
step that is too small to void the fit, and one that the checks of stability leave open.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.diagnostics.adjustment import Adjustment
from bayes_langevin.diagnostics.bias.size import NEGLIGIBLE, THRESHOLD, possible_biases
from bayes_langevin.diagnostics.faint_diffusion import faint_diffusion_of
from bayes_langevin.diagnostics.findings import findings_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.sandwich import sandwich_of
from bayes_langevin.diagnostics.short_record import short_record_of
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import warn

_LEVEL = 0.95  # at which a band is as wide as the interval
_LEAST = 0.05  # of the plain distance to an end


def widening_of(result: Result, level: float) -> Array:
    """The signed roots of the likelihood ratio (m, 2) at the lower and the upper ends, as
    multiples of Wilks'."""
    each = np.eye(len(result.maximum.theta))
    return result.once(("widening", level), lambda: widening_along(result, each, level))


def widening_along(result: Result, gradients: Array, level: float) -> Array:
    """As `widening_of`, for k functions of the parameters with these gradients (k, m).

    What is known only by parameter counts by that parameter's share in the function's error.
    """
    maximum, sandwich = result.maximum, sandwich_of(result)
    gradients = gradients / np.linalg.norm(gradients @ maximum.basis, axis=1, keepdims=True)
    weights = gradients * maximum.errors
    shares = weights**2 / (weights**2).sum(axis=1, keepdims=True)
    surface, u, _ = maximum.surface()
    root = sandwich.root * np.sign(surface.stretch(u)) @ weights.T
    z = special.ndtri((1 + level) / 2)
    scatter = replace(sandwich, root=root, dof=1 / (shares @ (1 / sandwich.dof))).widening(level)
    widening = np.column_stack([scatter, scatter])
    record, faint = short_record_of(result), faint_diffusion_of(result)
    if record or faint:
        # Few stretches hold the information here, so their scatter counts only if it is clear.
        scatter = np.where(shares @ sandwich.is_wider() > 0, scatter, 1.0)[:, None]
    if faint:
        rising, ends = shares * (weights > 0), faint.widening(z)
        widening = scatter = scatter * (rising @ ends + (shares - rising) @ ends[:, ::-1])
    if record:
        calibrated = record.critical_values(gradients @ maximum.basis, level) / z * scatter
        widening = np.where(np.isnan(calibrated), widening.clip(1), calibrated)
    elif result.data.is_absent and verdict_of(result).is_short:
        warn(
            "This interval is not calibrated for the few relaxation times, since that needs the "
            "series, which was too long to be saved. Read the data and fit them again."
        )
    if allows_for_the_step(result):
        shift = np.outer(gradients @ result.step_bias / z, [1, -1])
        widening = np.maximum(widening + shift, _LEAST)
    errors = maximum.errors * sandwich.ratio.clip(1)
    findings = result.findings if result.data.is_absent else findings_of(result)
    possible = possible_biases(findings, errors)
    biases = np.array([0 * errors, *(f.bias for f in possible)]) @ gradients.T / z
    return widening + np.column_stack([biases.max(axis=0), -biases.min(axis=0)])


def allows_for_the_step(result: Result) -> bool:
    """Whether its bias costs an interval some coverage, and is small enough to be known well."""
    bias = np.abs(result.step_bias) / result.maximum.errors
    most = THRESHOLD * sandwich_of(result).ratio.clip(1)
    return bool(bias.max() > NEGLIGIBLE and (bias <= most).all())


def robust_adjustment(result: Result) -> Adjustment:
    """For bands and posteriors. They are stretched evenly, to the farther end of each interval."""
    sandwich = sandwich_of(result)
    beyond = widening_of(result, _LEVEL).max(axis=1) / sandwich.widening(_LEVEL)
    return Adjustment.of(result.maximum, replace(sandwich, root=sandwich.root * beyond))
