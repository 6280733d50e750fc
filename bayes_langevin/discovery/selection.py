"""From a series to the ranked fits of a search for terms, with what must be said about them."""

from dataclasses import dataclass, replace

from bayes_langevin._types import Bins
from bayes_langevin.data.inputs import driven_by
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.wrapping import seams_of
from bayes_langevin.discovery.candidates import (
    Given,
    make_library,
    variables_of,
    with_nameable_inputs,
)
from bayes_langevin.discovery.library import Library
from bayes_langevin.discovery.search import SAMPLE, search
from bayes_langevin.discovery.shortlist import AS_GOOD, RankedFit, Shortlist, fit_shortlist
from bayes_langevin.errors import InputError, warn
from bayes_langevin.estimation.choice import AUTO
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.model.periods import Period, make_periods
from bayes_langevin.progress import showing_progress

_FEWEST = 20  # transitions: ten for each term of the smallest model


@dataclass(frozen=True)
class Selection:
    """`ranked` has the best first, and `remarks` are sentences on the choice among them."""

    library: Library
    ranked: list[RankedFit]
    remarks: tuple[str, ...]


def select(
    data: Recording,
    drift: Given,
    diffusion: Given,
    period: Period | None,
    likelihood: str = AUTO,
    bins: Bins | None = None,
) -> Selection:
    """Raises the warnings of the best fit, and those about the choice."""
    if data.n_transitions < _FEWEST:
        raise InputError(
            f"Too few points: a search for terms needs {_FEWEST} transitions, and the series has "
            f"{data.n_transitions}. Give a longer series, or fit a model of your own."
        )
    data.require_distinct_times()
    data = with_nameable_inputs(data)
    variables, found = variables_of(data), []
    if period is None and (seams := seams_of(data)):
        period = {variables[seam.column]: seam.period for seam in seams}
        found = [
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
    best = outcome.ranked[0].result
    for warning in (*warnings, *best.warnings):
        warn(warning)
    notes = [Finding(Code.NOTE, Effect.NONE, text) for text in (*warnings, *dropped, caveat)]
    marked = [
        replace(f, result=replace(f.result, findings=(*f.result.findings, *notes)))
        for f in outcome.ranked
    ]
    return Selection(library, marked, (*_method(outcome), *ties, *dropped, caveat))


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
