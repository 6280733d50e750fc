"""Data frames, and the options that choose rows, runs and inputs from any table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal, assert_equal

import bayes_langevin as bl
from bayes_langevin.data.series import recording_of
from bayes_langevin.readers.text import lines

ROWS = np.arange(120)
DAYS = pd.date_range("2021-03-01", periods=120)
KINDS = {
    "pandas": lambda frame: frame,
    "index": lambda frame: frame.set_index(frame.columns[0]),
    "objects": lambda frame: frame.astype(object),
    "text": lambda frame: frame.astype(str),
    "nullable": lambda frame: frame.convert_dtypes(),
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "stream": lambda frame: pa.table(frame).to_reader(7),
}


def inputs_of(data):
    return recording_of(data).in_memory().inputs


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_in_memory_goes_the_way_of_a_file(kind, x, runs_of):
    values = np.where(ROWS == 7, np.nan, x)
    ids = pd.Categorical(np.repeat(["a", "b"], 60))
    frame = pd.DataFrame({"day": DAYS, "id": ids, "x": values})[::-1].reset_index(drop=True)
    data = bl.read(KINDS[kind](frame), trajectory="id", time_unit="hour")
    assert_equal(runs_of(data), {"a": values[:60], "b": values[60:]})
    assert data.dt == 24


@pytest.mark.parametrize(
    "index",
    [DAYS, DAYS.date, DAYS.strftime("%d %b %Y"), DAYS.to_period(), DAYS - DAYS[0], ROWS * 1.0],
)
def test_the_index_of_a_series_holds_its_times(index, x):
    data = bl.read(pd.Series(x, index)[::-1], time_unit="day")
    assert_array_equal(data.x, x)
    assert data.dt == 1


def test_an_index_shifts_no_position_and_is_no_value(x, runs_of):
    frame = pd.DataFrame({"a": x, "b": -x}, 5 + ROWS)
    assert_array_equal(bl.read(frame, 0, dt=1).x, x)
    assert_array_equal(
        bl.read(frame[["b"]].sample(frac=1, random_state=0).sort_values("b"), dt=1).x, np.sort(-x)
    )
    with pytest.warns(bl.LangevinWarning, match="The index runs backwards"):
        bl.read(frame[::-1], "a", dt=1)
    frame.index = pd.MultiIndex.from_arrays([ROWS // 60, ROWS % 60], names=["id", "t"])
    assert_equal(runs_of(bl.read(frame, "a", trajectory="id")), {"0": x[:60], "1": x[60:]})


def test_a_frame_may_lack_names_or_have_two_rows_of_them(x):
    assert bl.read(pd.DataFrame(np.c_[ROWS / 4, x])).dt == 0.25
    assert_array_equal(bl.read(pl.Series("x", x), dt=1).x, x)
    frame = pd.DataFrame({("Close", "A"): -x, ("Close", "B"): x})
    for name in ("Close B", "B"):
        assert_array_equal(bl.read(frame, name, dt=1).x, x)


def test_frames_are_runs_and_are_copied(x):
    frames = [pd.DataFrame({"x": part.copy()}) for part in (x[:60], x[60:])]
    data, one = bl.read(frames, dt=1), bl.read(frames[0], dt=1)
    frames[0].iloc[0, 0] = 99
    assert_array_equal(data.x, np.insert(x, 60, np.nan))
    assert one.x[0] == x[0]


def test_the_cells_of_a_frame_are_judged_as_those_of_a_file(x):
    with pytest.raises(bl.InputError, match="row 121 holds 'oops'"):
        bl.read(pd.DataFrame({"x": [*x, "oops"]}), dt=1)
    frame = pd.DataFrame({"x": ["1,234", "2,345", "1,111"]})
    assert_array_equal(bl.read(frame, dt=1, decimal=",").x, [1.234, 2.345, 1.111])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (pl.LazyFrame({"x": [1, 3, 2]}), {}, "Collect a lazy frame"),
        (np.arange(9), {}, r"bl\.TimeSeries"),
        (pd.DataFrame(), {}, "empty"),
        (pl.DataFrame({"x": []}), {}, "empty"),
        (pd.Series([1, 3, 2]), {"lines": (1, 2)}, "has no lines"),
        (pd.Series([1, 3, 2]), {"where": "x > 1"}, "where must be a dict"),
        (pd.Series([1, 3, 2]), {"where": {0: lambda v: v > 1}}, "where must be a dict"),
        (pd.Series([1, 3, 2]), {"inputs": {"u": [1, 2, 3]}}, "names or positions"),
    ],
)
def test_what_is_no_table_or_no_choice_is_refused(source, options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.read(source, dt=1, **options)


@pytest.fixture(scope="module")
def tidy(x):
    wide = pd.DataFrame(
        {"date": DAYS[ROWS % 60], "site": 1 + ROWS // 60, "temp": x, "sky": "clear"}
    )
    return wide.melt(["date", "site"]).sort_values("date", kind="stable").reset_index(drop=True)


@pytest.mark.parametrize("site", [2, "2", 2.0, [2]])
def test_where_chooses_rows(site, tidy, read, x, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 500)
    options = {"where": {"variable": "temp", "site": site}, "time_unit": "day"}
    for data in (bl.read(tidy, **options), read(tidy.to_csv(index=False), **options)):
        assert_array_equal(data.x, x[60:])
        assert data.dt == 1


def test_where_may_keep_several_runs(tidy, x, runs_of):
    data = bl.read(tidy, where={"variable": "temp", 1: {1, 2}}, trajectory="site", dt=1)
    assert_equal(runs_of(data), {"1": x[:60], "2": x[60:]})


def test_where_names_the_values_that_there_are(tidy):
    for wanted in ("Temp", ["sky", "Temp"]):
        with pytest.raises(bl.InputError, match=r"Did you mean 'temp'\? Choose from: temp, sky"):
            bl.read(tidy, where={"variable": wanted}, dt=1)
    with pytest.raises(bl.InputError, match="No row has all these values"):
        bl.read(tidy, where={"variable": "temp", "value": "clear"}, dt=1)


def test_the_advice_for_a_tidy_table_is_to_choose(read, table, x):
    text = table("t,variable,value", ROWS // 2, ["temp", "rh"] * 60, x)
    with pytest.raises(bl.InputError, match=r'where=\{"variable": "temp"\}') as caught:
        read(text)
    assert "trajectory" not in str(caught.value)


def test_where_joins_no_rows_in_silence(x):
    frame = pd.DataFrame({"x": x, "is_good": ROWS != 30})
    with pytest.warns(bl.LangevinWarning, match="leaves out rows before row 32"):
        bl.read(frame, where={"is_good": True}, dt=1)


def test_several_columns_tell_runs_apart(read, table, x, runs_of):
    text = table("movie,track,t,x", ROWS // 60, ["a", "b"] * 60, ROWS // 2 % 30, x)
    expected = {"0/a": x[:60:2], "0/b": x[1:60:2], "1/a": x[60::2], "1/b": x[61::2]}
    assert_equal(runs_of(read(text, trajectory=["movie", 1])), expected)
    with pytest.raises(bl.InputError, match=r'trajectory=\["track", "movie"\]'):
        read(text, "x", trajectory="track")


@pytest.mark.parametrize(
    ("header", "inputs", "name"),
    [
        ("", {"err": 2}, "err"),
        ("t,mag,err (mag)", [2], "err"),
        ("t,mag,err (mag)", 2, "err"),
        ("t,mag,1σ error", {"err": "1σ error"}, "err"),
        ("t,mag,1σ error", "1σ error", "1σ error"),
    ],
)
def test_an_input_is_chosen_by_position_or_heading(header, inputs, name, read, table, x):
    data = read(table(header, ROWS**1.5, x, np.abs(x)), 1, time=0, inputs=inputs)
    assert_equal(inputs_of(data), {name: np.abs(x)})


def test_an_input_needs_a_name(read, table, x):
    with pytest.raises(bl.InputError, match=r'inputs=\{"u": 1\}'):
        read(table("", x, -x), inputs=[1], dt=1)
