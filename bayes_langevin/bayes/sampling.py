"""`bl.sample`: the posterior of a fit, and the warnings about its draws."""

import json
import secrets
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_langevin._types import Array
from bayes_langevin._version import __version__
from bayes_langevin.bayes.convergence import least_ess, r_hat
from bayes_langevin.bayes.coordinates import Coordinates
from bayes_langevin.diagnostics.first_look import warn_if_void
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.robust import robust_adjustment
from bayes_langevin.errors import FitError, InputError, check_count, check_seed, listing, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.likelihoods.objective import Objective, verified

# The thresholds that Vehtari et al. (2021) recommend.
MAX_RHAT = 1.01
MIN_ESS_PER_CHAIN = 100


def sample(
    fit: Fit,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    *,
    tune: int | None = None,
    target_accept: float = 0.8,
    progressbar: bool = True,
    robust: bool = False,
) -> xr.DataTree:
    """Draw from the posterior with NUTS.

    For "fokker-planck", "kalman" and "hidden-markov", NUTS runs on a polynomial surrogate of the
    log posterior, and a Metropolis step on the true one accepts or rejects each draw. If the
    posterior is too far from normal for that, or has over 10 parameters, NUTS runs on it directly.

    Parameters
    ----------
    fit : Fit
    draws, chains : int
        Draws in each chain, after tuning.
    seed : int, optional
        The same seed gives the same draws. The one used is in ``posterior.attrs["seed"]``.
    tune : int, optional
        Tuning steps in each chain. Few are needed, since the fit supplies the scales: 400 by
        default, and 150 for those three.
    target_accept : float
        Raise it toward 1 if there are divergences.
    progressbar : bool
    robust : bool
        Stretch the likelihood about its maximum to match the robust intervals, which hold for heavy
        tails and bursts of noise. Priors and bounds act as before.

    Returns
    -------
    xarray.DataTree
        For ArviZ: `posterior` with one variable for each parameter, and `sample_stats`.

    Warns
    -----
    LangevinWarning
        On divergences, R-hat above 1.01, fewer than 100 effective draws for each chain, or a
        posterior that leans on a bound. Also if no interval of the fit holds.
    """
    result = result_of(fit)
    draws, chains = check_sampling(draws, chains, target_accept)
    if tune is None:
        tune = 150 if result.likelihood.is_costly else 400
    settings: dict[str, Any] = {
        "draws": draws,
        "chains": chains,
        "tune": check_count("tune", tune, 10),
        "seed": secrets.randbits(32) if seed is None else check_seed(seed),
        "target_accept": target_accept,
    }
    own = len(fit.estimates) + 1 + bool(result.equation.splines)  # with the potentials
    if (built := vars(fit).get("pymc_model")) and len(built.named_vars) > own:
        warn(
            "What was added to fit.pymc_model has no part in bl.sample. To include it, use "
            "pm.sample(model=fit.pymc_model)."
        )
    from bayes_langevin.bayes.nuts import run_nuts  # which loads Numba

    maximum, names = result.maximum, result.model.parameters
    adjustment = robust_adjustment(result) if robust else None
    spread = adjustment.widened if adjustment else maximum
    coordinates = Coordinates.of(result.model, spread, margin=0.5)
    priors = tuple(result.model.priors.items())

    def run(objective: Objective) -> tuple[tuple[Array, xr.Dataset, float], Array]:
        """The draws, and those at each parameter's 0.5% tails, where L is then verified."""
        try:
            drawn = run_nuts(objective, priors, coordinates, adjustment, progressbar, **settings)
        except RuntimeError as error:
            raise FitError(
                f"The sampler failed ({str(error).splitlines()[0]}). Check that the priors have "
                "mass near the estimate."
            ) from error
        flat = drawn[0].reshape(-1, len(names))
        tails = np.argsort(flat, axis=0)[[len(flat) // 200, -1 - len(flat) // 200]]
        reached = flat[tails.ravel()]
        return drawn, adjustment.seen(reached, np) if adjustment else reached

    theta, stats, seconds = verified(maximum.objective, maximum.theta, run)
    coords = {"chain": np.arange(theta.shape[0]), "draw": np.arange(theta.shape[1])}
    variables = {name: (("chain", "draw"), theta[..., i].copy()) for i, name in enumerate(names)}
    attrs = {
        **settings,
        "robust": int(bool(robust)),  # netCDF has no truth values
        "sampling_time": seconds,
        "inference_library": "bayes_langevin",
        "inference_library_version": __version__,
        "log_likelihood_at_estimate": result.maximum.value,
        "estimate": json.dumps(fit.estimates.to_dict()),
    }
    messages = sampler_warnings(names, theta, stats) + _bound_warnings(result, theta, coordinates)
    posterior = xr.Dataset(variables, coords, attrs)
    warn_if_void(result, "The posterior")
    for message in messages:
        warn(message)
    root = xr.Dataset(attrs={"seed": settings["seed"], "warnings": "\n".join(messages)})
    return xr.DataTree.from_dict({"/": root, "posterior": posterior, "sample_stats": stats})


def check_sampling(draws: int, chains: int, target_accept: float) -> tuple[int, int]:
    """The draws and the chains as whole numbers."""
    if not isinstance(target_accept, float) or not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, got {target_accept!r}.")
    return check_count("draws", draws, 4), check_count("chains", chains, 1, 1000)


def draws_of(result: Result, posterior: xr.DataTree, at_most: int | None = None) -> Array:
    """The draws (n, m) of a posterior that belongs to the fit, evenly thinned if asked."""
    group = getattr(posterior, "posterior", None)
    names = result.model.parameters
    if group is None or any(name not in group for name in names):
        raise InputError(
            f"Expected a posterior with the variables {', '.join(names)}. Make it with "
            "bl.sample(fit)."
        )
    # Two likelihoods can reach the same L at different estimates.
    estimate = pd.Series(json.loads(group.attrs.get("estimate", "{}")), dtype=float)
    moved = ((estimate - result.estimates).abs() / result.std_errors > 0.01).any()
    if (
        moved
        or abs(group.attrs.get("log_likelihood_at_estimate", np.nan) - result.maximum.value) > 1e-3
    ):
        raise InputError("This posterior was drawn from another fit. Make one with bl.sample(fit).")
    theta = np.column_stack([np.ravel(group[name].transpose("chain", "draw")) for name in names])
    if at_most is None or len(theta) <= at_most:
        return theta
    return theta[np.linspace(0, len(theta) - 1, at_most).astype(int)]


def sampler_warnings(names: tuple[str, ...], theta: Array, stats: xr.Dataset) -> list[str]:
    """Warnings of divergences, R-hat and the effective sample size, for (chain, draw, m) draws."""
    messages, chains = [], len(theta)
    if divergences := int(stats["diverging"].sum()):
        messages.append(
            f"{divergences} of {stats['diverging'].size} draws diverged, so part of the posterior "
            "may be missing. Sample again with target_accept=0.95, or narrow the bounds."
        )
    by_name = np.moveaxis(theta, -1, 0)
    by_name = by_name - by_name.mean(axis=(1, 2), keepdims=True)
    with np.errstate(all="ignore"):
        by_name = by_name / by_name.std(axis=(1, 2), keepdims=True)
        rhat = np.array([r_hat(draws) if chains > 1 else 1.0 for draws in by_name])
        ess = np.array([least_ess(draws) for draws in by_name])

    def listed(values: Array, bad: np.ndarray, digits: int) -> str:
        return listing([f"{names[i]} ({values[i]:.{digits}f})" for i in np.flatnonzero(bad)])

    if (unmixed := ~(rhat <= MAX_RHAT)).any():
        messages.append(
            f"R-hat is above {MAX_RHAT} for {listed(rhat, unmixed, 3)}: the chains disagree. "
            "Sample again with more draws and more tuning."
        )
    if (few := ~(ess >= MIN_ESS_PER_CHAIN * chains)).any():
        messages.append(
            f"The effective sample size (ESS) is below {MIN_ESS_PER_CHAIN * chains} for "
            f"{listed(ess, few, 0)}, so the interval ends are noisy. Sample more draws."
        )
    return messages


def _bound_warnings(result: Result, theta: Array, coordinates: Coordinates) -> list[str]:
    """A posterior leans on a bound if the last stretch before it holds a fair share of draws.

    For a limit of the search, which is meant to be out of reach, that is 0.2% of the draws in the
    outer half of the way to it. For the user's own bound, it is 1% within a quarter of an s.d.
    """
    messages = []
    for i, name in enumerate(result.model.parameters):
        values, given = theta[..., i].ravel(), result.model.bounds.get(name, ())
        prior = result.model.priors.get(name)
        support = prior.support if prior else ()
        for side, bound in (("lower", coordinates.lower[i]), ("upper", coordinates.upper[i])):
            if bound in support or (bound == 0 and name in result.equation.scales):
                continue
            distance = np.abs(values - bound)
            wide = bound != 0 and bound not in given
            stretch, share = (0.5, 0.002) if wide else (0.1, 0.01)
            stretch *= abs(bound - result.maximum.theta[i]) if wide else 2.5 * values.std()
            if (distance < stretch).mean() > share:
                remedy = (
                    "The data leave it open on that side: give it bounds or a prior."
                    if wide
                    else "Widen the bound unless it is physical."
                )
                messages.append(
                    f"The posterior of {name} leans on its {side} bound, {bound:.4g}, so its "
                    f"intervals depend on that bound. {remedy}"
                )
    return messages
