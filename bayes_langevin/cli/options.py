"""The command's options, and their text turned into arguments of the Python interface."""

from collections.abc import Callable
from inspect import Parameter, Signature, signature
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from bayes_langevin.cli.numbers import count, number
from bayes_langevin.cli.reading import READING as READING
from bayes_langevin.cli.reading import series_from as series_from
from bayes_langevin.errors import InputError, check_count, check_table

if TYPE_CHECKING:
    from bayes_langevin import Model


def option(text: str, metavar: str, panel: str | None = None) -> Any:
    """An option whose help shows no default."""
    return Option(help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def _model(text: str, metavar: str) -> Any:
    return option(text, metavar, "Model")


EQUATION = {
    "model": Annotated[str | None, _model("A bundled model or a model file.", "NAME|FILE")],
    "drift": Annotated[
        list[str] | None,
        _model('D1, such as "-gamma*x". For a vector state, repeat as "x=...".', "FORMULA"),
    ],
    "diffusion": Annotated[
        list[str] | None,
        _model('D2 = σ²/2. For a vector state, repeat as "x=..." and "x,y=...".', "FORMULA"),
    ],
    "sigma": Annotated[list[str] | None, _model("σ, in place of --diffusion.", "FORMULA")],
    "constant": Annotated[
        list[str] | None, _model("A name with a known value. Repeatable.", "NAME=VALUE")
    ],
    "jumps": Annotated[
        list[str] | None,
        _model(
            "The rate, size or mean of jumps, such as rate=lam. Repeat for each.", "KEY=FORMULA"
        ),
    ],
    "regimes": Annotated[
        str | None, _model("The number of regimes between which parameters switch.", "2..5")
    ],
    "switching": Annotated[
        list[str] | None,
        _model("A parameter that has a value in each regime. Repeatable; by default all.", "NAME"),
    ],
    "domain": Annotated[str | None, _model("The range of the state, such as 0:inf.", "LOW:HIGH")],
    "observed": Annotated[
        list[str] | None,
        _model('A variable that was measured, or a reading as "y=x + z". Repeatable.', "NAME"),
    ],
    "period": Annotated[
        list[str] | None,
        _model('Of an angle, such as 360 or "2*pi". For a vector state, "x=...".', "NUMBER"),
    ],
    "measurement_noise": Annotated[
        str | None,
        _model(
            "The s.d. of noise on the readings: a name to fit, a number, an --input, or a formula "
            'such as "sqrt(err^2 + j^2)". By reading, as "x=eps,y=0.1".',
            "FORMULA",
        ),
    ],
    "exposure": Annotated[
        str | None, _model("Each reading is the mean over this long before its stamp.", "NUMBER")
    ],
    "initial": Annotated[
        list[str] | None,
        _model(
            'How each trajectory starts: stationary, diffuse, or a variable as "v=0", "S=S0" or '
            'with a spread as "z=0,s0". Repeatable.',
            "NAME=FORMULA",
        ),
    ],
    "interpolation": Annotated[
        list[str] | None,
        _model('Of the inputs between stamps: hold or linear. By input, as "u=linear".', "HOW"),
    ],
}
BOUNDS = {
    "bound": Annotated[
        list[str] | None,
        _model("Bounds of a parameter, such as q=0:10 or q=0:. Repeatable.", "NAME=LOW:HIGH"),
    ],
    "start": Annotated[
        list[str] | None,
        _model("A rough value to try beside the search, such as L=8. Repeatable.", "NAME=VALUE"),
    ],
}
PRIORS = {
    "prior": Annotated[
        list[str] | None, _model('A prior, such as "g=Normal(1, 0.5)". Repeatable.', "NAME=PRIOR")
    ]
}

Likelihood = Annotated[
    str | None,
    option(
        "small-tau (the default), binned, exact, fokker-planck, kalman, hidden-markov, or auto to "
        "choose.",
        "NAME",
    ),
]
Bins = Annotated[
    str | None, option("The number of bins, or their edges, such as -1,0,1.", "N|EDGES")
]
Level = Annotated[float, Option(help="The level of the intervals.")]
Seed = Annotated[int | None, count("The same seed gives the same result.", show_default=False)]
Folder = Annotated[Path | None, option("A folder for the results.", "DIR")]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]


def sharing(*groups: dict[str, Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these groups of options. Its first argument is a dict of their values."""
    shared = {name: kind for group in groups for name, kind in group.items()}
    defaults = {"files": Parameter.empty, "reverse": False}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def run(**values: Any) -> None:
            command({name: values.pop(name) for name in shared}, **values)

        _, *own = signature(command).parameters.values()
        every = [p.replace(kind=Parameter.KEYWORD_ONLY) for p in own] + [
            Parameter(name, Parameter.KEYWORD_ONLY, default=defaults.get(name), annotation=kind)
            for name, kind in shared.items()
        ]
        run.__name__, run.__doc__ = command.__name__, command.__doc__
        run.__annotations__ = {p.name: p.annotation for p in every}
        run.__signature__ = Signature(every)  # type: ignore[attr-defined]
        return run

    return decorate


def is_given(context: Context, name: str) -> bool:
    """Whether the user wrote this option, even if with its default value."""
    return getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"


def bins_from(text: str | None) -> Any:
    """A number of bins, or a list of edges."""
    if text is None:
        return None
    values = [number("--bins", part) for part in text.split(",")]
    return values if len(values) > 1 else check_count("bins", values[0])


def named(flag: str, items: list[str] | None) -> dict[str, str]:
    """NAME=TEXT, given once for each name."""
    table: dict[str, str] = {}
    for item in items or ():
        name, equals, text = (part.strip() for part in item.partition("="))
        if not equals or name in table:
            raise InputError(f"Write {flag} as NAME=..., once for each name; got {item!r}.")
        table[name] = text
    return table


def one_or_named(flag: str, items: list[str]) -> str | dict[str, str]:
    """A lone text, or one for each variable."""
    return items[0] if len(items) == 1 and "=" not in items[0] else named(flag, items)


def _limits(flag: str, text: str) -> list[float | None]:
    ends = text.replace(",", ":").split(":")
    if len(ends) != 2:
        raise InputError(
            f"Write the range of {flag} as LOW:HIGH, such as 0:10 or 0:; got {text!r}."
        )
    return [number(flag, end) if end.strip() else None for end in ends]


def model_from(options: dict[str, Any], derived: dict[str, str] | None = None) -> "Model":
    """The model that the options describe. Bounds, priors, constants, start and the `derived`
    quantities add to a file's."""
    from bayes_langevin.model.files import read_model
    from bayes_langevin.model.model import as_model, specification_from

    formulas = {key: options[key] for key in ("drift", "diffusion", "sigma") if options[key]}
    if bool(options["model"]) == bool(formulas) or (formulas and "drift" not in formulas):
        raise InputError(
            "Give either --model NAME (see: bayes-langevin models), or --drift with one of "
            "--diffusion and --sigma."
        )
    table = read_model(options["model"]) if options["model"] else {}
    for key, items in formulas.items():
        table[key] = one_or_named(f"--{key}", items)
    for key, convert in (
        ("bound", _limits),
        ("prior", lambda flag, text: text),
        ("constant", number),
    ):
        given = named(f"--{key}", options.get(key))
        if given and isinstance(old := table.get(f"{key}s", {}), dict):
            table[f"{key}s"] = old | {
                name: convert(f"--{key}", text) for name, text in given.items()
            }
    if options["jumps"] or options["regimes"]:  # which the file's quantities do not allow for
        table.pop("derived", None)
    if options["jumps"]:
        table["jumps"] = check_table("jumps", table.get("jumps")) | named(
            "--jumps", options["jumps"]
        )
    if options["regimes"] is not None:
        table["regimes"] = check_count("--regimes", number("--regimes", options["regimes"]))
    if options["switching"]:
        table["switching"] = [n.strip() for item in options["switching"] for n in item.split(",")]
    for key in ("period", "interpolation"):
        if options[key]:
            table[key] = one_or_named(f"--{key}", options[key])
    if options["initial"]:
        table["initial"] = _initial_from(options["initial"], table.get("initial"))
    if options["domain"] is not None:
        table["domain"] = _limits("--domain", options["domain"])
    table |= _sensor_from(options)
    if options.get("input") and isinstance(listed := table.get("inputs", []), list):
        table["inputs"] = listed + [name for name in options["input"] if name not in listed]
    table["start"] = start = check_table("start", table.get("start"))
    for name, text in named("--start", options.get("start")).items():
        start[name] = number("--start", text)
    return as_model(specification_from(table).deriving(derived))


def _listed(text: str) -> list[str]:
    """Split at the commas that are not within the brackets of a function."""
    depths = accumulate((c == "(") - (c == ")") for c in text)
    marked = "".join("\n" if c == "," and not d else c for c, d in zip(text, depths, strict=True))
    return marked.split("\n")


def _initial_from(items: list[str], of_file: object) -> object:
    given = one_or_named("--initial", items)
    if isinstance(given, str):
        return given
    values = dict(of_file) if isinstance(of_file, dict) else {}
    for name, text in given.items():
        is_bracketed = text.startswith("(") and text.endswith(")")
        parts = max(_listed(text), _listed(text[1:-1]) if is_bracketed else [], key=len)
        values[name] = parts if len(parts) > 1 else text
    return values


def _sensor_from(options: dict[str, Any]) -> dict[str, Any]:
    sensor: dict[str, Any] = {}
    if readings := options["observed"]:
        formulas = [item if "=" in item else f"{item}={item}" for item in readings]
        is_named = any("=" in item for item in readings)
        sensor["observed"] = named("--observed", formulas) if is_named else readings
    if (noise := options["measurement_noise"]) is not None:
        is_by_reading = "=" in noise
        sensor["measurement_noise"] = (
            named("--measurement-noise", _listed(noise)) if is_by_reading else noise
        )
    if options["exposure"] is not None:
        sensor["exposure"] = number("--exposure", options["exposure"])
    return sensor


def input_values(given: dict[str, str]) -> dict[str, Any]:
    """For simulate and forecast: each input is a number, or a file with a column of its name."""
    from bayes_langevin.readers.read import read_signal

    def values(name: str, text: str) -> Any:
        if Path(text).is_file():
            return read_signal(text, name)
        try:
            return number("--input", text)
        except InputError:
            raise InputError(
                f"--input {name}= needs a number or a file with the column {name}, got {text!r}."
            ) from None

    return {name: values(name, text) for name, text in given.items()}
