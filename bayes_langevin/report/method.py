"""A paragraph on what was done, for an author to adapt."""

from contextlib import suppress

import pandas as pd
import xarray as xr

from bayes_langevin.diagnostics.faint_diffusion import faint_diffusion_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.robust import allows_for_the_step
from bayes_langevin.diagnostics.sandwich import sandwich_of, too_little_data
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import InputError, listed

_CHECKS = {
    "step": "a bias from the sampling step",
    "residuals": "non-Gaussian or correlated residuals",
    "markov": "memory beyond the Markov property",
    "noise": "unmodelled measurement noise",
    "stability": "parameters that change",
}
_SELECTED = (
    "Its terms were selected from a set of candidates on the same data. The intervals take that "
    "selection as given, and are therefore optimistic."
)


def method_paragraph(
    result: Result,
    posterior: xr.DataTree | None,
    level: float,
    checks: pd.DataFrame,
    is_selected: bool,
) -> str:
    estimator = "their posterior mode (MAP)" if result.equation.splines else "maximum likelihood"
    sentences = [
        _model(result),
        *_parts(result),
        *[_SELECTED] * is_selected,
        f"The parameters were estimated by {estimator}, with "
        f"{result.likelihood.describe(result.equation)}, "
        "following D. Kleinhans, Phys. Rev. E 85, 026705 (2012).",
        *_checks(checks),
        _intervals(result, level),
        *_posterior(result, posterior),
        f"All was computed with bayes_langevin {result.version}.",
    ]
    return " ".join(sentences)


def _model(result: Result) -> str:
    data = result.data
    unit = f" {data.time_unit}" if data.time_unit else ""
    step = "at uneven times" if data.dt is None else f"at a step of {data.dt:.4g}{unit}"
    runs = f" in {data.n_trajectories:,} trajectories" * (data.n_trajectories > 1)
    return (
        f"We described {listed(list(data.names))} ({data.n_transitions:,} transitions{runs}, "
        f"{step}) by a Langevin equation in the sense of Itô, dx = D1 dt + √(2 D2) dW."
    )


def _parts(result: Result) -> list[str]:
    return [sentence for part in result.equation.parts for sentence in part.sentences()]


def _checks(checks: pd.DataFrame) -> list[str]:
    made = checks.dropna(subset="value")
    if made.empty:
        return []
    failed = [_CHECKS.get(name, name) for name in made.index[~made["passed"]]]
    if not failed:
        return [f"Tests for {listed([_CHECKS.get(name, name) for name in made.index])} passed."]
    return [f"Of {len(made)} tests of the fit, {len(failed)} failed: for {listed(failed)}."]


def _intervals(result: Result, level: float) -> str:
    kind, percent = verdict_of(result).kind, f"{100 * level:g}%"
    if kind is None:
        return "No interval is quoted, since none could be shown to hold."
    basis = f"The {percent} intervals are those of the profile likelihood"
    if result.equation.splines:
        basis = f"The pointwise {percent} bands are those of the posterior's normal approximation"
    if kind == "profile":
        return f"{basis}."
    how = []
    if not too_little_data(result):
        source = ""
        with suppress(InputError):  # of a series that was not saved
            source = f" from {sandwich_of(result).source}"
        how.append(f"scaled to a sandwich estimate of the errors{source}, with Student's t")
    if verdict_of(result).is_short:
        how.append("calibrated for the few relaxation times by Hansen's grid bootstrap")
    if faint_diffusion_of(result):
        how.append("widened for a faint diffusion by Cox and Reid's and Bartlett's corrections")
    if allows_for_the_step(result):
        how.append("shifted by the bias of the sampling step")
    return f"{basis}, {', and '.join(how)}."


def _posterior(result: Result, posterior: xr.DataTree | None) -> list[str]:
    if posterior is None:
        return []
    attrs, model = posterior.posterior.attrs, result.model
    priors = [f"{name} ~ {model.prior_text(name)}" for name in model.priors]
    if result.equation.splines:
        priors.append("the penalty as its prior")
    elif len(priors) < len(model.parameters):
        priors.append("uniform priors" + " on the others" * bool(priors))
    stretched = ", and the likelihood stretched to the sandwich covariance" * attrs.get("robust", 0)
    return [
        f"The posterior, with {listed(priors)}{stretched}, was sampled by NUTS in "
        f"{attrs['chains']} chains of {attrs['draws']:,} draws."
    ]
