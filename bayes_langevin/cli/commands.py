"""The application and its smaller commands. Heavy modules load only once a command runs."""

import gc
import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import bayes_langevin as bl
from bayes_langevin._version import __version__
from bayes_langevin.cli import options as o
from bayes_langevin.cli.exits import reporting
from bayes_langevin.cli.fit import fit
from bayes_langevin.cli.forecast import forecast
from bayes_langevin.errors import InputError
from bayes_langevin.storage.atomic import atomic, try_file, try_folder
from bayes_langevin.text import SPELL_OUT

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer(
    help="Drift and diffusion from a time series, with error bars that hold.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bayes-langevin {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


app.command()(fit)
app.command()(forecast)


def _deliver(
    name: str,
    data: "bl.TimeSeries",
    table: "pd.DataFrame",
    shown: list[str],
    out: Path | None,
    overwrite: bool,
) -> None:
    """Print some columns of a table, and write the whole of it with its figure."""
    from bayes_langevin.data.series import recording_of
    from bayes_langevin.report import folder, terminal

    terminal.show_fields(
        "Data", [*(("read", note) for note in recording_of(data).notes), ("data", data.describe())]
    )
    text = table[shown].map(lambda cell: f"{cell:.4g}" if isinstance(cell, float) else str(cell))
    terminal.show_table(f"{name.capitalize()} estimates (D2 = σ²/2)", text)
    if out is not None:
        folder.write_table(out, name, table, lambda: getattr(bl, f"plot_{name}")(table), overwrite)
        terminal.say(f"\nWrote {name}.csv and {name}.png in {out}.")


@app.command()
@o.sharing(o.READING)
def nonparametric(
    shared: dict[str, Any],
    bins: o.Bins = None,
    spacing: Annotated[str, Option(help="equal-width or equal-count.")] = "equal-width",
    method: Annotated[str, Option(help="mle, or direct (Kramers-Moyal).")] = "mle",
    intervals: Annotated[str, Option(help="calibrated or bpci.")] = "calibrated",
    level: o.Level = 0.95,
    out: o.Folder = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Estimate drift and diffusion in bins, without a model."""
    with reporting():
        try_folder(out, ("nonparametric.csv", "nonparametric.png"), overwrite)
        data = o.series_from(shared)
        table = bl.nonparametric(
            data,
            o.bins_from(bins),
            method,
            intervals,
            level=level,
            spacing=spacing,
            inputs=shared["input"],
        )
        hidden = ("_left", "_right", "_offset", "_nu", *("_lower", "_upper") * ("y" in table))
        shown = [name for name in table if not name.endswith(hidden)]
        _deliver("nonparametric", data, table, shown, out, overwrite)


@app.command()
@o.sharing(o.READING, o.EQUATION, o.BOUNDS)
def rolling(
    shared: dict[str, Any],
    window: Annotated[int, o.count("The points in a window.", show_default=False)],
    step: Annotated[
        int | None,
        o.count("The points between windows; a quarter window by default.", show_default=False),
    ] = None,
    likelihood: o.Likelihood = None,
    bins: o.Bins = None,
    level: o.Level = 0.95,
    out: o.Folder = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Fit a model in sliding windows, and track the slope of the drift at its stable point."""
    with reporting():
        try_folder(out, ("rolling.csv", "rolling.png"), overwrite)
        equation = o.model_from(shared)
        data = o.series_from(shared, equation)
        table = bl.rolling(
            equation, data, window, step, likelihood=likelihood, bins=o.bins_from(bins), level=level
        )
        shown = ["t", *equation.parameters, "slope", "slope_lower", "slope_upper", "failed"]
        _deliver("rolling", data, table, shown, out, overwrite)


@app.command()
@o.sharing(o.EQUATION)
def simulate(
    shared: dict[str, Any],
    context: typer.Context,
    dt: Annotated[str, o.option("The time step.", "NUMBER")],
    n: Annotated[
        int, o.count("The number of points, unless an input's file sets it.", "--n", "-n")
    ] = 10_000,
    param: Annotated[
        list[str] | None, o.option("The value of a parameter. Repeat for each.", "NAME=VALUE")
    ] = None,
    input: Annotated[
        list[str] | None,
        o.option(
            "An input: a number, or a file with a column of that name. Repeat for each.",
            "NAME=VALUE|FILE",
        ),
    ] = None,
    x0: Annotated[
        list[str] | None, o.option("The first state. Repeat for a vector.", "NUMBER")
    ] = None,
    seed: o.Seed = None,
    out: Annotated[Path | None, o.option("A CSV file; standard output by default.", "FILE")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Simulate a model, and write the times and values as CSV."""
    with reporting():
        from bayes_langevin.storage.tables import write_series

        values = {
            name: o.number("--param", text) for name, text in o.named("--param", param).items()
        }
        if out is not None and out.suffix.lower() in (".npy", ".npz", ".xlsx", ".nc", ".parquet"):
            raise InputError(f"simulate writes CSV, not {out.suffix}. End the name in .csv.")
        if out is not None:
            try_file(out, overwrite)
        start = [o.number("--x0", text) for text in x0 or ()]
        first = None if not start else start[0] if len(start) == 1 else start
        inputs = o.input_values(o.named("--input", input))
        has_file = not all(isinstance(given, float) for given in inputs.values())
        points = None if has_file and not o.is_given(context, "n") else n
        model = o.model_from(shared | {"input": list(inputs)})
        series = bl.simulate(
            model, values, points, o.number("--dt", dt), seed, x0=first, inputs=inputs
        )
        if out is None:
            write_series(series, sys.stdout)
        else:
            with (
                atomic(out, overwrite) as draft,
                draft.open("w", encoding="utf-8", newline="") as stream,
            ):
                write_series(series, stream)


@app.command()
def models(
    name: Annotated[
        str | None, Argument(help="Print this model's file, to copy and edit.", show_default=False)
    ] = None,
) -> None:
    """List the bundled models, or print the file of one."""
    with reporting():
        from bayes_langevin.errors import unknown
        from bayes_langevin.model.files import bundled_models, read_model
        from bayes_langevin.report.terminal import show_fields

        bundled = bundled_models()
        if name is None:
            fields = []
            for key in bundled:
                table = read_model(key)
                parts = (f"{k} = {table[k]}" for k in ("drift", "diffusion", "sigma") if k in table)
                fields += [(key, table["description"]), ("", "; ".join(parts).replace("'", ""))]
            show_fields("Bundled models (diffusion = sigma²/2)", fields)
        elif name in bundled:
            typer.echo(bundled[name].read_bytes(), nl=False)  # TOML is UTF-8 on any stream
        else:
            raise unknown("model", name, bundled)


def main() -> None:
    """The command in a process of its own, which it may set up to suit itself."""
    for stream in (sys.stdout, sys.stderr):  # a legacy code page has no σ or ν
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    # No command uses Dask, but xarray would load its cluster scheduler just to save a file.
    sys.modules.setdefault("distributed", None)  # type: ignore[arg-type]
    # The libraries make a million objects that live to the end. Python would search them for
    # garbage again and again, and once more as it exits.
    gc.set_threshold(100_000)
    try:
        app()
    finally:
        gc.freeze()
