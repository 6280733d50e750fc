"""The options that say how to read the data, and the series that they describe."""

import re
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

import bayes_langevin as bl
from bayes_langevin.cli.numbers import count, number
from bayes_langevin.errors import InputError, check_count

if TYPE_CHECKING:
    from bayes_langevin import Model, TimeSeries


def _data(text: str, metavar: str | None = None, callback: Any = None) -> Any:
    return Option(
        help=text, metavar=metavar, callback=callback, rich_help_panel="Data", show_default=False
    )


def _layout(text: str, metavar: str) -> Any:
    panel = "Layout of the file, if it is guessed wrongly"
    return Option(help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def _names_of_inputs(context: Context, items: list[str] | None) -> list[str] | None:
    """A model and a table of bins know an input by its name alone. The column that NAME=COLUMN
    gives it is kept in the context, for `series_from`."""
    matches = [re.fullmatch(r"\s*([^\W\d]\w*)\s*=\s*(.+)", item) for item in items or ()]
    context.meta[_COLUMNS] = [match.groups() for match in matches if match]
    return items and [m[1] if m else item for m, item in zip(matches, items, strict=True)]


_COLUMNS = "bayes_langevin.columns_of_inputs"
READING = {
    "context": Context,
    "files": Annotated[
        list[str],
        Argument(
            help="Data files, or - for standard input. Several are trajectories.",
            metavar="FILE...",
            show_default=False,
        ),
    ],
    "column": Annotated[
        list[str] | None, _data("The measured column. Repeat for a vector state.", "NAME")
    ],
    "dt": Annotated[
        str | None,
        _data("The time step, such as 0.01 or 1/1500. It overrides the times.", "NUMBER"),
    ],
    "time": Annotated[
        str | None,
        _data("The column of times or dates; several as year,month,day; or none.", "NAME"),
    ],
    "time_unit": Annotated[
        str | None, _data("The unit for dates, such as s, day or year.", "UNIT")
    ],
    "trajectory": Annotated[
        list[str] | None, _data("A column that tells trajectories apart. Repeatable.", "NAME")
    ],
    "where": Annotated[
        list[str] | None,
        _data("Keep only the rows with this value in this column. Repeatable.", "NAME=VALUE"),
    ],
    "input": Annotated[
        list[str] | None,
        _data(
            "A column that a formula or the measurement noise names. err=2 calls column 2 err. "
            "Repeatable.",
            "NAME",
            _names_of_inputs,
        ),
    ],
    "transform": Annotated[
        list[str] | None,
        _data('A formula for the values, such as "log(x)". Once, or for each column.', "FORMULA"),
    ],
    "reverse": Annotated[
        bool,
        Option(
            "--reverse", help="The times are ages: they run against time.", rich_help_panel="Data"
        ),
    ],
    "time_range": Annotated[
        tuple[str, str] | None,
        _data('The first and last time to use; "" leaves one open.', "FIRST LAST"),
    ],
    "missing": Annotated[
        list[str] | None, _data("A value that marks a gap, such as -999. Repeatable.", "VALUE")
    ],
    "mask_artefacts": Annotated[
        bool,
        Option(
            "--mask-artefacts",
            help="Make gaps of spikes, straight-line fills and stuck values, and list them.",
            rich_help_panel="Data",
        ),
    ],
    "thin": Annotated[
        int | None,
        count("Keep one point in this many.", rich_help_panel="Data", show_default=False),
    ],
    "shape": Annotated[
        str | None,
        _layout("table; a run in each of the rows or columns; months across; or stacked.", "NAME"),
    ],
    "lines": Annotated[
        tuple[str, str] | None,
        _layout('The first and last line of data; "" leaves one to be found.', "FIRST LAST"),
    ],
    "separator": Annotated[
        str | None, _layout("A character, tab or space; or fixed widths, such as 8,12.", "MARK")
    ],
    "decimal": Annotated[str | None, _layout("The decimal mark, if it is ambiguous.", "MARK")],
    "date_format": Annotated[
        str | None,
        _layout('Such as %d/%m/%Y; excel; matlab; "unix s"; or number for none.', "FORMAT"),
    ],
    "time_zone": Annotated[
        str | None, _layout("Of dates that name none, such as Europe/Berlin or UTC.", "ZONE")
    ],
    "encoding": Annotated[str | None, _layout("The text encoding, such as cp1252.", "NAME")],
    "sheet": Annotated[
        str | None, _layout("The sheet of a workbook, or a group or matrix of arrays.", "NAME")
    ],
}
_PASSED_ON = (
    *("time_unit", "transform", "reverse", "missing", "shape", "decimal"),
    *("date_format", "time_zone", "encoding", "sheet"),
)


def series_from(options: dict[str, Any], model: "Model | None" = None) -> "TimeSeries":
    """With the inputs that the model names, which a model file may list."""
    from bayes_langevin.model.model import specification_of

    span, lines, separator = options["time_range"], options["lines"], options["separator"]
    if separator is not None and re.fullmatch(r"\d+(,\d+)*", separator):
        separator = [int(width) for width in separator.split(",")]
    inputs = options["input"] if model is None else specification_of(model).equation.inputs
    columns = dict(renamed := options["context"].meta.get(_COLUMNS, []))
    if len(columns) < len(set(renamed)):
        raise InputError("Write --input as NAME=COLUMN, once for each name.")
    data = bl.read(
        options["files"],
        options["column"],
        dt=None if options["dt"] is None else number("--dt", options["dt"]),
        time=False if options["time"] == "none" else options["time"],
        time_range=(span[0] or None, span[1] or None) if span else None,
        lines=(_line(lines[0]), _line(lines[1])) if lines else None,
        separator=separator,
        trajectory=",".join(options["trajectory"] or ()) or None,
        inputs={name: columns.get(name, name) for name in inputs or ()},
        where=_where(options["where"] or []),
        **{name: options[name] for name in _PASSED_ON},
    )
    data = data.mask_artefacts() if options["mask_artefacts"] else data
    return data if options["thin"] is None else data.thin(options["thin"])


def _where(items: list[str]) -> dict[str, list[str]]:
    """A column that is named again may have either value."""
    values: dict[str, list[str]] = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not (name.strip() and equals) or name[-1] in "<>!" or value.startswith("="):
            raise InputError(f"Write --where as NAME=VALUE, such as variable=temp; got {item!r}.")
        values.setdefault(name.strip(), []).append(value)
    return values


def _line(text: str) -> int | None:
    return check_count("Each of --lines", number("--lines", text)) if text else None
