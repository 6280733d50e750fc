"""`fit --vary`: a population of trajectories, each with its own value of some parameters."""

import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from bayes_langevin.cli import options as o
from bayes_langevin.errors import InputError

Vary = Annotated[
    list[str] | None,
    Option(
        help="A parameter that differs between trajectories. Repeatable.",
        metavar="NAME",
        rich_help_panel="Model",
        show_default=False,
    ),
]


class Sampling(NamedTuple):
    draws: int
    chains: int
    target_accept: float
    seed: int | None


class Delivery(NamedTuple):
    level: float
    out: Path | None
    overwrite: bool
    json: bool


def refuse(flags: Mapping[str, object]) -> None:
    """Refuse the first of these flags that was given."""
    for flag, given in flags.items():
        if given:
            raise InputError(
                f"{flag} does not go with --vary, whose intervals all come from the posterior of "
                "the population. Leave out one of the two."
            )


def fit(
    shared: dict[str, Any],
    varying: list[str],
    likelihood: str | None,
    bins: str | None,
    sampling: Sampling,
    delivery: Delivery,
    doubts: Callable[[], tuple[str, ...]],
) -> None:
    from bayes_langevin.report import terminal
    from bayes_langevin.report.folder import POPULATION_FILES
    from bayes_langevin.report.population import analyse, write_report
    from bayes_langevin.storage import atomic

    out = delivery.out
    if out is not None:
        atomic.try_folder(out, POPULATION_FILES, delivery.overwrite)
    model = o.model_from(shared)
    analysis = analyse(
        model,
        o.series_from(shared, model),
        varying,
        likelihood,
        o.bins_from(bins),
        delivery.level,
        progressbar=sys.stdout.isatty() and not delivery.json,
        **sampling._asdict(),
    )
    if delivery.json:
        print(json.dumps(analysis.as_json(doubts()), indent=2))
    else:
        terminal.show_fields(analysis.title(), analysis.fields())
        terminal.show_table(analysis.population_title(), analysis.population_rows())
        terminal.show_table(analysis.trajectories_title(), analysis.trajectory_rows())
    if out is not None:
        write_report(out, analysis, doubts(), delivery.overwrite)
        terminal.say(
            f"\nWrote {out / 'report.html'}, with tables, figures and posterior.nc.",
            stderr=delivery.json,
        )
