"""A series is written in a random layout, and must be read back as it was.

Where the layout is faulty or could be read in two ways, a warning or an error will do instead.
"""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_langevin as bl
from bayes_langevin.readers.text import lines

STYLES = [(",", "."), (", ", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]
CLOCKS = {
    "time (s)": lambda k: f"{2 * k:.1f}",
    "Timestamp": lambda k: str(pd.Timestamp("2021-12-31 23:58") + pd.Timedelta(seconds=2 * k)),
    "Date": lambda k: (
        f"{pd.Timestamp('2021-12-31 23:58') + pd.Timedelta(seconds=2 * k):%d/%m/%Y %X}"
    ),
    "Time": lambda k: f"{pd.Timestamp('2021-12-31 08:58') + pd.Timedelta(seconds=2 * k):%X}",
}


def written(random, runs):
    """The bytes of a file that holds these runs at a step of 2 s."""

    def pick(*options):
        return options[random.integers(len(options))]

    (mark, decimal), heading = pick(*STYLES), pick(*CLOCKS)
    form, gap = pick("{:.4f}", "{:g}", "{:.5e}"), pick("NaN", "NA", "" if mark != " " else "nan")
    quote = pick("{}", "{}", '"{}"')
    table = [
        {"id": label, heading: CLOCKS[heading](k), "pos": gap if np.isnan(v) else form.format(v)}
        | {"flag": pick("ok", "low")}
        for label, x in runs.items()
        for k, v in enumerate(x)
    ]
    if len(runs) > 1 and pick(0, 1):
        table = [table[i] for i in random.permutation(len(table))]
    names = [heading, "pos", *pick([], ["flag"]), *(["id"] if len(runs) > 1 else [])]
    names = list(random.permutation(names))

    def line(cells):
        cells = [quote.format(cell.replace(".", decimal)) for cell in cells]
        return mark.join(f"{cell:>{22}}" for cell in cells) if is_aligned else mark.join(cells)

    is_aligned = mark == " " and pick(0, 1)
    body = [line(row[name] for name in names) for row in table[:: pick(1, 1, -1)]]
    for extra in pick([], [""], ["# a note", "", ""], [line(names)] * (len(runs) == 1)):
        body.insert(random.integers(1, len(body)), extra)
    title = pick([], ["# café"], ["My run", ""], ["Gain: 4", "Rate: 0.5 Hz", "----"])
    footer = pick([], [], ["", "End of file"], ["Exported 2021-12-31, with no warranty"])
    text = pick("\n", "\r\n", "\r").join([*title, line(names), *body, *footer, *pick([], [""])])
    return pick(bytes, gzip.compress)(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")))


@pytest.mark.parametrize("seed", range(150))
def test_runs_in_any_layout_read_back_exactly(seed, read, runs_of, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(lines, "BLOCK_BYTES", random.choice([701, 4099, 2**21]))
    runs = {}
    for label in ["0"] if random.random() < 0.5 else ["A", "b7", "12"]:
        x = np.round(random.normal(size=random.choice([8, 60, 200])).cumsum(), 3)
        runs[label] = np.where(random.random(len(x)) < 0.05, np.nan, x)
    options = {"trajectory": "id"} if len(runs) > 1 else {}
    data = read(written(random, runs), time_unit="s", **options)
    np.testing.assert_equal(runs_of(data), runs)
    assert (data.dt, data.names) == (2, ("pos",))


def dated(form, step):
    return lambda n: pd.date_range("2021-03-05 10:00", periods=n, freq=step).strftime(form)


def counted(form, step=1):
    return lambda n: [form.format(step * k) for k in range(n)]


TIMES = [  # the headings, the cells, and the step in seconds if the cells state it
    ("time (s)", counted("{}", 2), 2),
    ("Time_in_minutes", counted("{:.1f}", 0.5), 30),
    ("TimeMs", counted("{}", 250), 0.25),
    ("hours", counted("{}"), 3600),
    ("time", dated("%H%M", "15min"), 900),
    ("stamp", dated("%Y-%m-%dT%H:%M", "h"), 3600),
    ("trade_day", dated("%Y%m%d", "D"), 86400),
    ("date", dated("%y-%m-%d", "D"), 86400),
    ("date", dated("%d.%m.%y", "D"), 86400),
    ("period", dated("%G-W%V", "7D"), 604800),
    ("year|week", dated("%G|%V", "7D"), 604800),
    ("YYYYMMDD|HH", dated("%Y%m%d|%H", "h"), 3600),
    ("image", counted("img_{}.tif"), None),
    ("key", counted("{}", 7), None),
]


def with_hazards(random, x):
    """The text of a table that holds x, the options to read it, and the runs and step to find."""

    def pick(*options):
        return options[random.integers(len(options))]

    def rarely():
        return random.random() < 0.08

    (mark, decimal), (heading, stamps, step) = pick(*STYLES), pick(*TIMES)
    ids = pick(None, None, ["a", "b"], ["@a", "b"], ["a", "%b"], ["#1", "#2"])
    runs = dict(zip(ids or ["0"], np.split(x, len(ids or "0")), strict=True))
    point = "," if rarely() and mark == "," else decimal
    cells = [f"{v:.3f}".replace(".", point) for v in x]
    if rarely():  # the sign stands apart
        plus = pick("+ ", "")
        cells = [f"-  {cell[1:]}" if cell[0] == "-" else plus + cell for cell in cells]
    if rarely():  # a unit, which changes with the range
        is_small = (np.abs(x) < np.median(np.abs(x))) & pick(True, False)
        cells = [
            f"{1000 * v:.0f} mV" if s else f"{c} V"
            for v, c, s in zip(x, cells, is_small, strict=True)
        ]
    elif rarely():
        cells[11] = cells[25] = pick("-127", "-999", "6553.5".replace(".", decimal))
    times = [
        t.replace(".", decimal) if t.count(".") == 1 else t for t in stamps(len(x) // len(runs))
    ]
    columns = [(heading, times * len(runs)), ("value", cells)]
    columns += [("rh", [str(v) for v in random.integers(40, 60, len(x))])] * pick(0, 1)
    columns = [columns[i] for i in random.permutation(len(columns))]
    options = {"column": "value"} | ({"dt": 5} if step is None or rarely() else {"time_unit": "s"})
    if ids:
        columns.insert(0, ("id", np.repeat(ids, len(x) // 2)))
        options["trajectory"] = "id"
    names, rows = [name for name, _ in columns], list(zip(*(c for _, c in columns), strict=True))
    if rarely():  # a tidy table
        names, options["where"] = [*names, "variable"], {"variable": "v"}
        rows = [
            (*r, name)
            for row, other in zip(rows, rows[::-1], strict=True)
            for r, name in ((row, "v"), (other, "w"))
        ]
    rows = rows[:: pick(1, 1, -1)]
    if rarely():  # a column without a name
        rows = [(*row, str(random.integers(2))) for row in rows]
    body = [mark.join(row).replace("|", mark) for row in (names, *rows)]
    title, footer = pick([], [], ["# made today"], ["My run", ""]), pick([], [], ["", "The end"])
    return "\n".join([*title, *body, *footer, ""]), options, runs, options.get("dt", step)


def test_a_layout_with_hazards_gives_the_series_or_a_message(read, runs_of, ou_path):
    n_read = 0
    for seed in range(200):
        random = np.random.default_rng(seed)
        x = np.round(random.choice([0, 20]) + ou_path(random.choice([40, 120]), 0.3, seed=seed), 3)
        text, options, runs, step = with_hazards(random, x)
        with warnings.catch_warnings(action="error"):
            try:
                data = read(text, **options)
            except (bl.InputError, bl.LangevinWarning):
                continue
        np.testing.assert_equal(runs_of(data), runs, err_msg=f"seed {seed}")
        assert data.dt == pytest.approx(step), f"seed {seed}"
        n_read += 1
    assert n_read > 100  # so that a message is not the answer to everything
