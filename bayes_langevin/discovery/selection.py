"""From a series to the ranked fits of a search for terms, with what must be said about them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from bayes_langevin._types import Bins
from bayes_langevin.data.inputs import driven_by
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.wrapping import seams_of
from bayes_langevin.diagnostics.relaxation import relaxation_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.discovery.candidates import (
    Given,
    make_library,
    variables_of,
    with_nameable_inputs,
)
from bayes_langevin.discovery.extend import Outcome, outcome_of
from bayes_langevin.discovery.library import Library
from bayes_langevin.discovery.screening import NOISE, PER_PARAMETER
from bayes_langevin.discovery.search import SAMPLE, search
from bayes_langevin.discovery.shortlist import AS_GOOD, RankedFit, Shortlist, fit_shortlist
from bayes_langevin.discovery.stepwise import Root, Trial
from bayes_langevin.errors import FitError, InputError, warn
from bayes_langevin.estimation.choice import AUTO
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.model.periods import Period, make_periods
from bayes_langevin.progress import showing_progress

_FEWEST = 20  # transitions: ten for each term of the smallest model

# A state that relaxes fewer times visits each place about once. A term in it then fits whatever
# changes with the time, so each parameter of a nonlinear root costs more in L.
_RETURNS, _IF_TRANSIENT = 10, 10.0


@dataclass(frozen=True)
class Selection:
    """`ranked` has the best first, and `remarks` are sentences on the choice among them. If
    larger models were tried, the `extension` has the fits to use."""

    library: Library
    ranked: list[RankedFit]
    remarks: tuple[str, ...]
    extension: Outcome | None = None


def select(
    data: Recording,
    drift: Given,
    diffusion: Given,
    period: Period | None,
    likelihood: str = AUTO,
    bins: Bins | None = None,
    extend: bool | None = False,
) -> Selection:
    """Raises the warnings of the best fit, and those about the choice. With `extend` None, larger
    models are tried unless the best gets the profile interval."""
    if data.n_transitions < _FEWEST:
        raise InputError(
            f"Too few points: a search for terms needs {_FEWEST} transitions, and the series has "
            f"{data.n_transitions}. Give a longer series, or fit a model of your own."
        )
    data.require_distinct_times()
    data = with_nameable_inputs(data)
    variables, angles = variables_of(data), []
    if period is None and (seams := seams_of(data)):
        period = {variables[seam.column]: seam.period for seam in seams}
        angles = [
            f"{data.names[seam.column]} looks wrapped, so it was taken as an angle with the period "
            f"{seam.period}. If that is wrong, give the period (--period), or unwrap the series."
            for seam in seams
        ]
    periods = make_periods(period, variables, {})
    data = data.with_periods(periods)
    library = make_library(data, held_part(data, SAMPLE).transitions().x, drift, diffusion, periods)
    # A point that lacks an input is a gap for every model, so that all see the same steps.
    data = driven_by(data, library.inputs_of(library.terms))
    with showing_progress():
        outcome = fit_shortlist(search(library, data), data, likelihood, bins)

    found = list(angles)
    if outcome.is_euler:
        found.append(
            "The steps fit Euler's scheme, as from a simulation without substeps, with plainer "
            "terms than a process in continuous time. So the fits use small-tau, which is exact "
            "for that scheme: for such a simulation, a warning about the step does not apply."
        )
    failures = [
        f"The search preferred {library.describe(choice)}, which cannot be fitted: {reason}"
        for choice, reason in outcome.failed.items()
    ]
    ties = _ties(library, outcome.ranked)
    dropped = [
        f"The rival {library.describe(choice)} was dropped, since it exceeds the budget of work."
        for choice in outcome.dropped
    ]
    warnings = [*found, *failures[:1], *ties]
    caveat = (
        f"These terms were selected from {library.n_candidates} candidates on the same series, so "
        "their intervals are optimistic: they take the choice of terms as known."
    )
    notes = [Finding(Code.NOTE, Effect.NONE, text) for text in (*warnings, *dropped, caveat)]
    marked = [
        replace(f, result=replace(f.result, findings=(*f.result.findings, *notes)))
        for f in outcome.ranked
    ]
    best, extension = outcome.ranked[0].result, None
    if extend or (extend is None and verdict_of(best).kind != "profile"):
        with showing_progress():
            extension = outcome_of(list(_roots(library, marked[0])))
    warnings = [*warnings, *best.warnings] if extension is None else [*angles, *extension.warnings]
    for warning in dict.fromkeys(warnings):
        if warning not in (*dropped, caveat):
            warn(warning)
    return Selection(library, marked, (*_method(outcome), *ties, *dropped, caveat), extension)


def _roots(library: Library, best: RankedFit) -> Iterator[tuple[Trial, Result]]:
    """The best terms, and the same without what is nonlinear, or without any restoring force: a
    season or a hidden variable that the model lacks can buy false terms, and hide true ones.
    A term has the price of a parameter, and as much again for each degree."""
    noise = (NOISE,) * bool(best.result.equation.observation.noise)
    duration = best.result.data.summary.duration
    is_recurrent = (relaxation_of(best.result).rates(duration) * duration > _RETURNS).any()
    degrees = (1,) if verdict_of(best.result).kind == "profile" else (1, 0, -1)
    plainer = (library.plainer(best.choice, degree) for degree in degrees)
    for choice in dict.fromkeys([best.choice, *plainer]):
        model, entries = library.specification(choice), zip(library.entries, choice, strict=True)
        terms = (entry.candidates[k] for entry, subset in entries for k in subset)
        price = PER_PARAMETER * sum(1 + term.degree for term in terms)
        if not (model.equation.is_gaussian or is_recurrent):
            price += _IF_TRANSIENT * (len(model.parameters) - 1)
        root = Root(library.describe(choice), model, price)
        if choice == best.choice:
            yield Trial(root, noise, best.result.model), best.result
        if choice != best.choice or (noise and root.model.equation.is_gaussian):
            with suppress(FitError, InputError):
                yield (
                    Trial(root, (), root.model),
                    fit_quietly(root.model, best.result.data, AUTO, None),
                )


def _ties(library: Library, ranked: list[RankedFit]) -> list[str]:
    best, *rivals = ranked
    close = [library.difference(r.choice, best.choice) for r in rivals if r.behind < AS_GOOD]
    if not close:
        return []
    return [
        f"Several models are about as good: the best, and the same {'; or '.join(close)}. The "
        "data do not decide between them. Choose by what you know of the system, or give a longer "
        "series."
    ]


def _method(outcome: Shortlist) -> list[str]:
    sentences = ["The models are ranked by their log-likelihood, less a penalty for each term."]
    if outcome.misspecification:
        sentences = [
            "The models are ranked by their misfit in robust errors, plus a penalty for each term. "
            f"The likelihood could reward false terms, since {outcome.misspecification}."
        ]
    best = outcome.ranked[0]
    if not any(best.choice[: best.result.equation.dimension]):
        sentences.append(
            "No term of the drift is worth its penalty. A slow drift shows only in a long series, "
            "so there may still be one."
        )
    if best.result.equation.observation.noise:
        sentences.append("The steps show noise on the readings, so each model allows for it.")
    return sentences
