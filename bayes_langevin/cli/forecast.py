"""The command that forecasts from a saved result."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import bayes_langevin as bl
from bayes_langevin.cli import options as o
from bayes_langevin.cli.exits import reporting
from bayes_langevin.errors import InputError
from bayes_langevin.storage.atomic import try_folder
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
    horizon: Annotated[str, o.option("How far ahead, in the series' unit of time.", "NUMBER")],
    level: Annotated[float, Option(help="The level of the band.")] = 0.95,
    input: Annotated[
        list[str] | None,
        o.option(
            "An input to come: a number, or a file with a column of that name and a row for "
            "each step. Repeat for each.",
            "NAME=VALUE|FILE",
        ),
    ] = None,
    states: Annotated[
        bool, Option("--states", help="Forecast the variables, hidden ones too, not the readings.")
    ] = False,
    trajectory: Annotated[
        str | None,
        o.option(
            "The one to go on from: its name in the file, or else its number from 0. By "
            "default the last.",
            "NAME",
        ),
    ] = None,
    x0: Annotated[
        list[str] | None, o.option("Start from this state. Repeat for a vector.", "NUMBER")
    ] = None,
    posterior: Annotated[bool, Option(help="Use the saved posterior, if there is one.")] = True,
    seed: o.Seed = 0,
    out: o.Folder = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Forecast the series of a saved fit, with a band that includes the parameters' errors."""
    with reporting(show=not json) as warnings:
        from bayes_langevin.estimation.fit import result_of
        from bayes_langevin.predictions.forecast import Request, forecast_of
        from bayes_langevin.report import folder, terminal
        from bayes_langevin.report.document import to_json
        from bayes_langevin.report.plots.forecast import draw_forecast, fan_levels

        try_folder(out, ("forecast.csv", "forecast.png"), overwrite)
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
            print(to_json(_as_json(found, warnings())))
        else:
            fields = [
                ("data", fit.data.describe()),
                ("from", found.describe_origin()),
                ("parameters", "from the curvature" if drawn is None else "from the posterior"),
            ]
            terminal.show_fields("Forecast", fields)
            terminal.show_table(f"Mean and {100 * level:g}% band", _as_text(found))
        if out is not None:
            folder.write_table(out, "forecast", table, lambda: draw_forecast(found), overwrite)
            terminal.say(f"\nWrote forecast.csv and forecast.png in {out}.", stderr=json)


def _saved_fit(path: Path) -> Path:
    if not path.is_dir():
        return path
    if (path / "posterior.nc").is_file() and not (path / "result.nc").exists():
        raise InputError(
            f"{path} holds a population, and a forecast needs one fit. Fit again without --vary."
        )
    return path / "result.nc"


def _as_json(found: "Forecast", warnings: tuple[str, ...]) -> dict[str, object]:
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
        "warnings": list(warnings),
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
