"""The command `fit`: of a given model, of terms that it searches for, or of a population."""

import sys
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import bayes_langevin as bl
from bayes_langevin.cli import options as o
from bayes_langevin.cli.exits import reporting
from bayes_langevin.errors import InputError, check_level, check_seed
from bayes_langevin.storage.atomic import try_folder

if TYPE_CHECKING:
    from bayes_langevin.report.document import Report

Kinds = Annotated[
    list[str] | None,
    o.option(
        "Show only this kind of interval: bpci, calibrated, profile, robust, recommended, hdi or "
        "eti. Repeatable.",
        "NAME",
    ),
]
Derive = Annotated[
    list[str] | None,
    o.option(
        'A quantity to give an interval for, such as "var=Q/gamma". Repeatable.', "NAME=FORMULA"
    ),
]
Extend = Annotated[
    bool | None,
    Option(
        "--extend/--no-extend",
        help="Try larger models. By default only after a search for terms, and if its best model "
        "does not get the profile interval.",
        show_default=False,
    ),
]
Posterior = Annotated[
    bool, Option(help="Sample the posterior. For smooth curves at a coarse step, only if asked.")
]
Smooth = Annotated[
    bool,
    Option("--smooth", help="Fit smooth curves, in place of a model.", rich_help_panel="Model"),
]
Vary = Annotated[
    list[str] | None,
    o.option("A parameter that differs between trajectories. Repeatable.", "NAME", "Model"),
]


@o.sharing(o.READING, o.EQUATION, o.BOUNDS, o.PRIORS)
def fit(
    shared: dict[str, Any],
    likelihood: o.Likelihood = None,
    bins: o.Bins = None,
    level: o.Level = 0.95,
    posterior: Posterior = True,
    draws: Annotated[int, o.count("Draws in each chain.")] = 1000,
    chains: Annotated[int, o.count("The number of chains.")] = 4,
    target_accept: Annotated[float, Option(help="Raise it if draws diverge.")] = 0.8,
    robust: Annotated[
        bool, Option("--robust", help="Add robust intervals, and spread the posterior to match.")
    ] = False,
    kind: Kinds = None,
    derive: Derive = None,
    extend: Extend = None,
    smooth: Smooth = False,
    vary: Vary = None,
    seed: o.Seed = None,
    out: o.Folder = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Fit a model, or find one, and print which interval to quote, the intervals and the checks.

    With no model, it searches polynomials for the terms of the drift and the diffusion, or with
    --smooth it fits curves without a formula.
    """
    with reporting(show=not json) as warnings:
        from bayes_langevin.estimation.fit import result_of
        from bayes_langevin.report import folder, terminal
        from bayes_langevin.report.document import to_json
        from bayes_langevin.report.fit import FitReport, SmoothReport
        from bayes_langevin.report.population import PopulationReport

        check_level(level)
        check_seed(seed)
        given = {
            "--no-posterior": not posterior,
            "--robust": robust,
            "--kind": kind,
            "--derive": derive,
            "--extend": extend,
        }
        if vary and (flag := next(filter(given.get, given), None)):
            raise InputError(
                f"{flag} does not go with --vary, whose intervals all come from the posterior of "
                "the population. Leave out one of the two."
            )
        if smooth:
            own = {"kind": kind, "derive": derive, "extend": extend, "vary": vary, "bins": bins}
            _refuse_a_model(shared | own)
        try_folder(out, (PopulationReport if vary else FitReport).FILES, overwrite)
        sampler: dict[str, Any] = {
            "target_accept": target_accept,
            "progressbar": sys.stdout.isatty() and not json,
        }
        report: Report
        if vary:
            model = o.model_from(shared)
            fitting = model, o.series_from(shared, model), vary, likelihood, o.bins_from(bins)
            report = PopulationReport.of(*fitting, level, draws, chains, seed, **sampler)
        elif smooth:
            fitted = bl.smooth(o.series_from(shared), likelihood or "auto", _period(shared))
            sampled = None
            is_asked = any(o.is_given(shared["context"], name) for name in ("posterior", "draws"))
            if posterior and (is_asked or not result_of(fitted).likelihood.is_costly):  # minutes
                sampled = bl.sample(fitted, draws, chains, seed, robust=robust, **sampler)
            report = SmoothReport.of_curves(fitted, sampled, level)
        else:
            fitted, search = _fit_or_search(
                shared, likelihood, o.bins_from(bins), o.named("--derive", derive), extend
            )
            sampled = None
            if posterior:
                sampled = bl.sample(fitted, draws, chains, seed, robust=robust, **sampler)
            report = replace(FitReport.of(fitted, sampled, level, kind, robust), **search)
        report = replace(report, warnings=warnings())

        # If the reader leaves, as `head` does, Rich exits. The folder is still wanted.
        with suppress(BrokenPipeError, SystemExit):
            if json:
                print(to_json(report.as_json()))
            else:
                terminal.show_report(report)
        if out is not None:
            folder.write_report(out, report, overwrite)
            written = f"{out / 'report.html'}, with tables, figures and {report.FILES[0]}"
            terminal.say(f"\nWrote {written}.", stderr=json)


def _period(options: dict[str, Any]) -> str | dict[str, str] | None:
    return o.one_or_named("--period", options["period"]) if options["period"] else None


def _refuse_a_model(options: dict[str, Any]) -> None:
    given = [key for key in options if options[key] and key not in (*o.READING, "period")]
    if given:
        raise InputError(
            f"--{given[0].replace('_', '-')} does not go with --smooth, which has no formulas and "
            "no named parameters. Leave out one of the two."
        )


def _fit_or_search(
    options: dict[str, Any],
    likelihood: str | None,
    bins: Any,
    derived: dict[str, str],
    extend: bool | None,
) -> tuple["bl.Fit", dict[str, Any]]:
    """The fit and, after a search, the fields that its report gains."""
    if any(options[key] for key in ("model", "drift", "diffusion", "sigma")):
        model = o.model_from(options, derived)
        series = o.series_from(options, model)
        if extend:
            return _extended(model, series, likelihood, bins)
        return bl.fit(model, series, likelihood, bins=bins), {}

    import pandas as pd

    from bayes_langevin.data.series import recording_of
    from bayes_langevin.discovery.selection import select
    from bayes_langevin.estimation.fit import as_fit

    of_a_model = (key for key in (*o.EQUATION, *o.BOUNDS, *o.PRIORS) if key != "period")
    if given := [f"--{key.replace('_', '-')}" for key in of_a_model if options[key]]:
        raise InputError(
            f"{', '.join(given)} cannot be used in a search for terms. Give a model as well: "
            "--model NAME, or --drift with one of --diffusion and --sigma. Or leave "
            f"{'them' if len(given) > 1 else 'it'} out."
        )
    data = recording_of(o.series_from(options))
    selection = select(data, None, None, _period(options), likelihood or "auto", bins, extend)
    library, best = selection.library, selection.ranked[0]
    rows = [
        {
            "model": library.difference(f.choice, best.choice) or "best",
            "equation": library.formulas(f.choice),
            "likelihood": f.result.likelihood.name,
            "L": round(float(f.result.maximum.value), 1),
            "behind": round(float(f.behind), 1),
        }
        for f in selection.ranked
    ]
    result = selection.extension.best if selection.extension else best.result
    result = replace(result, model=result.model.deriving(derived))
    fields = {"rivals": pd.DataFrame(rows), "selection": selection.remarks}
    return as_fit(result), fields | {"extension": selection.extension}


def _extended(
    model: "bl.Model", series: "bl.TimeSeries", likelihood: str | None, bins: Any
) -> tuple["bl.Fit", dict[str, Any]]:
    """The warnings are those of the best model alone."""
    from bayes_langevin.data.series import recording_of
    from bayes_langevin.discovery.extend import extension_of
    from bayes_langevin.estimation.fit import as_fit
    from bayes_langevin.estimation.fitting import fit_quietly
    from bayes_langevin.model.model import specification_of
    from bayes_langevin.model.specification import matched

    given = matched(specification_of(model), recording_of(series))
    outcome = extension_of(fit_quietly(*given, likelihood, bins))
    return as_fit(outcome.best), {"extension": outcome}
