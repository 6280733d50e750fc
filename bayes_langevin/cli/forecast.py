"""The command that forecasts from a saved result."""

import json as json_format
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import bayes_langevin as bl
from bayes_langevin.cli import options as o
from bayes_langevin.cli.exits import reporting
from bayes_langevin.errors import InputError
from bayes_langevin.text import rounded

if TYPE_CHECKING:
    import pandas as pd

    from bayes_langevin.predictions.forecast import Forecast

_PRINTED = 10  # times ahead; the file and the JSON have them all


def forecast(
    result: Annotated[
        Path,
        Argument(help="A saved result, or the folder that fit --out wrote.", show_default=False),
    ],
    horizon: Annotated[
        str,
        Option(
            help="How far ahead, in the series' unit of time.", metavar="NUMBER", show_default=False
        ),
    ],
    level: Annotated[float, Option(help="The level of the band.")] = 0.95,
    input: Annotated[
        list[str] | None,
        Option(
            help="An input to come: a number, or a file with a column of that name and a row for "
            "each step. Repeat for each.",
            metavar="NAME=VALUE|FILE",
            show_default=False,
        ),
    ] = None,
    states: Annotated[
        bool, Option("--states", help="Forecast the variables, hidden ones too, not the readings.")
    ] = False,
    trajectory: Annotated[
        str | None,
        Option(
            help="The one to go on from: its name in the file, or else its number from 0. By "
            "default the last.",
            metavar="NAME",
            show_default=False,
        ),
    ] = None,
    x0: Annotated[
        list[str] | None,
        Option(
            help="Start from this state. Repeat for a vector.", metavar="NUMBER", show_default=False
        ),
    ] = None,
    posterior: Annotated[bool, Option(help="Use the saved posterior, if there is one.")] = True,
    seed: o.Seed = 0,
    out: o.Folder = None,
    overwrite: o.Overwrite = False,
    json: Annotated[bool, Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Forecast the series of a saved fit, with a band that includes the parameters' errors."""
    with reporting(show=not json) as doubts:
        from bayes_langevin.estimation.fit import result_of
        from bayes_langevin.predictions.forecast import Request, forecast_of
        from bayes_langevin.report import folder as report
        from bayes_langevin.report import terminal
        from bayes_langevin.report.analysis import without_nan
        from bayes_langevin.report.plots.forecast import draw_forecast, fan_levels
        from bayes_langevin.storage import atomic

        if out is not None:
            atomic.try_folder(out, report.table_files("forecast"), overwrite)
        fit, saved = bl.load(_saved_fit(result))
        drawn = saved if posterior else None
        request = Request(
            o.number("--horizon", horizon),
            o.input_values(o.named("--input", input)),
            states,
            trajectory=trajectory,
            x0=[o.number("--x0", text) for text in x0] if x0 else None,
            seed=seed,
        )
        found = forecast_of(result_of(fit), drawn, request, fan_levels(level))
        table = found.table().reset_index()
        if json:
            print(json_format.dumps(without_nan(_as_json(found, doubts())), indent=2))
        else:
            fields = [
                ("data", fit.data.describe()),
                ("from", found.describe_origin()),
                ("parameters", "from the curvature" if drawn is None else "from the posterior"),
            ]
            terminal.show_fields("Forecast", fields)
            terminal.show_table(f"Mean and {100 * level:g}% band", _as_text(found))
        if out is not None:
            report.write_table(out, "forecast", table, lambda _: draw_forecast(found), overwrite)
            terminal.say(f"\nWrote forecast.csv and forecast.png in {out}.", stderr=json)


def _saved_fit(path: Path) -> Path:
    if not path.is_dir():
        return path
    if (path / "posterior.nc").is_file() and not (path / "result.nc").exists():
        raise InputError(
            f"{path} holds a population, and a forecast needs one fit. Fit again without --vary."
        )
    return path / "result.nc"


def _as_json(found: "Forecast", doubts: tuple[str, ...]) -> dict[str, object]:
    columns = {"mean": found.mean, "lower": found.lower[0], "upper": found.upper[0]}
    return {
        "origin": found.origin,
        "time_unit": found.time_unit,
        "level": found.levels[0],
        "ahead": found.ahead.tolist(),
        **{
            key: dict(zip(found.names, values.T.tolist(), strict=True))
            for key, values in columns.items()
        },
        "warnings": list(doubts),
    }


def _as_text(found: "Forecast") -> "pd.DataFrame":
    """The first time and some up to the last, rounded to the width of the band."""
    import pandas as pd

    n = len(found.ahead)
    shown = sorted({0, *range(n - 1, -1, -max(round(n / _PRINTED), 1))})
    rows = []
    for k, name in enumerate(found.names):
        for i in shown:
            values = found.mean[i, k], found.lower[0, i, k], found.upper[0, i, k]
            texts = (rounded(value, (values[2] - values[1]) / 4) for value in values)
            rows.append((name if i == 0 else "", f"{found.ahead[i]:.6g}", *texts))
    return pd.DataFrame(rows, columns=["variable", "ahead", "mean", "lower", "upper"])
