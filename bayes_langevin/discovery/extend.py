"""`extend`, as users see it, and the account that it gives of its search."""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_langevin.diagnostics.findings import findings_of
from bayes_langevin.diagnostics.first_look import with_verdict_warning
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.discovery import wording
from bayes_langevin.discovery.screening import FORCE
from bayes_langevin.discovery.shortlist import AS_GOOD
from bayes_langevin.discovery.stepwise import Root, Search, Trial
from bayes_langevin.errors import InputError, warn
from bayes_langevin.estimation.choice import AUTO
from bayes_langevin.estimation.fit import Fit, as_fit, result_of
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.model.extensions import require_formulas
from bayes_langevin.progress import showing_progress
from bayes_langevin.text import printable

_APART = 2.0  # standard errors of their difference, beyond which two estimates disagree
_MOST_JUDGED = 5  # of the best models, in search of one that passes
_SELECTED = (
    "This model was selected among extensions on the same series, so its intervals are optimistic: "
    "they take the model as known."
)


def extend(fit: Fit) -> dict[str, Fit]:
    """Try larger models, and go on from the best of them while that pays.

    The extensions are noise on the readings, a jitter, an exposure and interpolated inputs; a
    trend, and a season or a line with its harmonics, whose shape may wander; a hidden slow level,
    coloured noise, inertia and a hidden cycle; a hidden volatility, regimes, jumps and a seasonal
    diffusion. The terms and the parameter names of the given model stay.

    Parameters
    ----------
    fit : Fit
        Of a model that is written in formulas.

    Returns
    -------
    dict of Fit
        Best first, by their extensions: "inertia, measurement noise". The given model is among
        them as "as given", and is first if no extension pays. Print the dict for what was tried,
        the verdict, and the best model as code and as a model file. Intervals after such a
        selection are optimistic, and each fit's `warnings` say so.

    Raises
    ------
    InputError
        If the fit was loaded without its series, or the model has a function that is no formula.

    Warns
    -----
    LangevinWarning
        If models that are about as good disagree, and of whatever `fit` would for the best.
    """
    return Fits(extension_of(result_of(fit)))


@dataclass(frozen=True)
class Outcome:
    """`results` has the best first. `path` has a row for each model that was tried, and `remarks`
    are sentences on the choice."""

    results: dict[str, Result]
    path: pd.DataFrame
    remarks: tuple[str, ...]

    @property
    def best(self) -> Result:
        return next(iter(self.results.values()))

    @property
    def listings(self) -> dict[str, str]:
        return {"code": wording.as_code(self.best), "model_file": wording.as_file(self.best)}

    @property
    def warnings(self) -> list[str]:
        """Those to raise."""
        return [warning for warning in self.best.warnings if warning != _SELECTED]

    def as_json(self) -> dict[str, object]:
        return {
            "path": self.path.to_dict("records"),
            "remarks": list(self.remarks),
            **self.listings,
        }


class Fits(dict[str, Fit]):
    """A dict that prints how it was found."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__({name: as_fit(result) for name, result in outcome.results.items()})
        self._outcome = outcome

    def __repr__(self) -> str:
        path, best = self._outcome.path, self._outcome.best
        left = {name: f"{{:<{path[name].str.len().max()}}}".format for name in ("tried", "outcome")}
        table = path.to_string(index=False, justify="left", formatters=left)
        sentences = [*self._outcome.remarks, verdict_of(best).headline]
        listings = self._outcome.listings.values()
        return printable("\n\n".join([wording.in_words(best), table, *sentences, *listings]))

    def _repr_html_(self) -> str:
        return f'<pre style="white-space:pre-wrap">{html.escape(repr(self))}</pre>'


def extension_of(result: Result) -> Outcome:
    """For a model of the user's. Raises the warnings of the best."""
    if result.data.is_absent:
        raise InputError("The series was not saved with this fit. Read it and fit it again.")
    require_formulas(result.model)
    with showing_progress():
        if result.likelihood.assumes_small_step and not result.choice:
            # Else a larger model would gain by allowing for the step.
            better = fit_quietly(result.model, result.data, AUTO, None)
            result = result if better.likelihood == result.likelihood else better
        outcome = outcome_of([(Trial(Root("", result.model), (), result.model), result)])
    for warning in outcome.warnings:
        warn(warning)
    return outcome


def outcome_of(firsts: list[tuple[Trial, Result]]) -> Outcome:
    """Of models that are about as good, the best is one that passes the checks."""
    search = Search(firsts)
    fitted = sorted((trial for trial in search.trials if trial.result), key=lambda t: -t.score)
    if fitted[0] in search.trials[: len(firsts)]:  # among those, the search for terms has chosen
        fitted.sort(key=lambda trial: trial is not search.trials[0])
    results = {trial: _marked(trial, trial is search.trials[0]) for trial in fitted}
    passing = next((t for t in fitted[:_MOST_JUDGED] if _passes(results[t])), None)
    best = fitted[0]
    if passing and passing.extensions and passing.score > best.score - AS_GOOD:
        best = passing
    unfinished = list(_unfinished(search, passing is best))
    notes = [*_disagreement(best, results), *unfinished]
    found = (*results[best].findings, *(Finding(Code.NOTE, Effect.NONE, note) for note in notes))
    results[best] = with_verdict_warning(replace(results[best], findings=found))
    remarks = [_SELECTED, *notes]
    if best in search.trials[: len(firsts)]:
        remarks[0] = f"No extension{' that was fitted' * bool(unfinished)} is worth its price."
    if passing is not best:
        remarks.append(_left_over(results[best], passing))
    if results[best].data.n_trajectories > 1:
        remarks += _differences(results[best], firsts[0][1])[:1]
    kept = [t for t in fitted if t.score > search.trials[0].score - AS_GOOD or t is passing]
    path = pd.DataFrame(_row(trial, best, search) for trial in search.trials)
    by_name = {_name(trial): results[trial] for trial in (best, *kept)}
    return Outcome(by_name, path, tuple(remarks))


def _unfinished(search: Search, best_passes: bool) -> Iterator[str]:
    """A model that alone exceeded its budget is named only if the best leaves something to mend."""
    fitted = [trial.model.equation for trial in search.trials if trial.result]
    trial = next((each for each in search.dropped if each.model.equation not in fitted), None)
    if trial and (search.is_cut_short or not best_passes):
        yield (
            "The budget of work ran out before every promising model was fitted. The first of "
            f'those was "{_name(trial)}". To fit it without a limit, which may take minutes, give '
            f"bl.fit this model: {wording.as_call(trial.model)}"
        )


def _passes(result: Result) -> bool:
    """A twin maximum is no misfit, and another model would only hide it."""
    return bool(verdict_of(result).kind or result.finding(Code.OTHER_MAXIMUM))


def _marked(trial: Trial, is_given: bool) -> Result:
    """So that its verdict does not advise what has been done, and its model suits any series."""
    assert trial.result is not None
    mark = Finding(Code.EXTENDED, Effect.NONE, _SELECTED, is_quiet=is_given)
    kept = [f for f in trial.result.findings if f.code is not Code.VERDICT]
    model = replace(trial.model, start=trial.root.model.start, starts_near=False)
    return replace(trial.result, model=model, findings=(*kept, mark), _derived={})


def _name(trial: Trial) -> str:
    names = [extension.name + extension.detail for extension in trial.extensions]
    if trial.result and FORCE in trial.extensions:
        is_slow = wording.SLOW_LEVEL in wording.hidden_forces(trial.result).values()
        names[trial.extensions.index(FORCE)] = "hidden slow level" if is_slow else "coloured noise"
    return "; ".join(filter(None, [trial.root.name, ", ".join(names)])) or "as given"


def _row(trial: Trial, best: Trial, search: Search) -> dict[str, str]:
    """Its gain and its price are counted from the first model. Of a failure, the first clause."""
    first = search.trials[0]
    outcome = "best" if trial is best else "led for a time" if trial in search.leaders else ""
    return {
        "tried": _name(trial),
        "L": f"{trial.value:.1f}" if trial.result else "",
        "gain": f"{trial.value - first.value:.1f}" if trial.result else "",
        "price": f"{trial.price - first.price:.1f}",
        "outcome": outcome or re.split(r"[.:](?: |$)", str(trial.failure or ""))[0],
    }


def _disagreement(best: Trial, results: dict[Trial, Result]) -> Iterator[str]:
    """With the rival that differs most, of those that pass and are about as good. That is judged
    by Akaike's criterion too, since a model that is not worth its price may still be true.
    Only the roots' parameters count, since those that were added may differ in their meaning."""

    def akaike(trial: Trial) -> float:
        return trial.value - len(trial.model.parameters)

    own, found = results[best], []
    for trial, rival in results.items():
        if min(best.score - trial.score, akaike(best) - akaike(trial)) < AS_GOOD:
            shared = [p for p in best.root.model.parameters if p in trial.root.model.parameters]
            errors = np.hypot(rival.std_errors.reindex(shared), own.std_errors.reindex(shared))
            z = (rival.estimates - own.estimates).reindex(shared).abs() / errors
            if z.max() > _APART and verdict_of(rival).kind:
                found.append((z.max(), str(z.idxmax()), trial))
    if found:
        _, name, trial = max(found, key=lambda each: each[0])
        yield (
            f'The model "{_name(trial)}" is about as good and passes the checks, but it gives '
            f"{name} = {results[trial].estimates[name]:.3g}, where the best gives "
            f"{own.estimates[name]:.3g}. The data do not decide between them, and neither interval "
            "allows for that. Choose by what you know of the system."
        )


def _left_over(best: Result, passing: Trial | None) -> str:
    failed = (f for f in findings_of(best) if f.failed and f.effect is not Effect.NONE)
    left = " ".join({finding.code: finding.message for finding in failed}.values())
    other = f' The best model that passes is "{_name(passing)}".' if passing else ""
    return f"The best model does not pass the checks. What is left: {left}{other}"


def _differences(best: Result, first: Result) -> list[str]:
    """Between trajectories. A hidden level can stand in for them, so the first fit counts too."""
    failed = (f for result in (best, first) for f in findings_of(result) if f.failed)
    return [f.text for f in failed if f.code in (Code.OWN_LEVELS, Code.HETEROGENEITY)]
