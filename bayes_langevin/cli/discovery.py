"""`fit` without a model: the search for terms, and its rivals as a table."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bayes_langevin.cli import options as o
from bayes_langevin.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bayes_langevin import Fit

_FORMULAS = ("model", "drift", "diffusion", "sigma")


@dataclass(frozen=True)
class Found:
    """The fit to report. After a search it has `rivals`, and sentences on the `selection`."""

    fit: "Fit"
    rivals: "pd.DataFrame | None" = None
    selection: tuple[str, ...] = ()


def is_wanted(options: dict[str, Any]) -> bool:
    return not any(options[key] for key in _FORMULAS)


def find(options: dict[str, Any], likelihood: str | None, bins: str | None) -> Found:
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
    period = o.one_or_named("--period", options["period"]) if options["period"] else None
    selection = select(data, None, None, period, likelihood or "auto", o.bins_from(bins))
    library, best = selection.library, selection.finalists[0]
    rows = [
        {
            "model": library.difference(f.choice, best.choice) or "best",
            "equation": library.formulas(f.choice),
            "likelihood": f.result.likelihood.name,
            "L": round(float(f.result.maximum.value), 1),
            "behind": round(float(f.behind), 1),
        }
        for f in selection.finalists
    ]
    return Found(as_fit(best.result), pd.DataFrame(rows), selection.remarks)
