"""A series is written in a random layout, and must be read back as it was."""

import gzip

import numpy as np
import pandas as pd
import pytest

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
