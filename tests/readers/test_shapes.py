"""Runs and dates that are laid out across a table."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal

import bayes_langevin as bl

MONTHS = pd.date_range("1990", periods=120, freq="MS")


@pytest.fixture(scope="module")
def paths(ou_path):
    return np.round([ou_path(50, dt=0.05, seed=seed) for seed in range(12)], 4)


def numbered(paths, first=0):
    return {str(first + i): path for i, path in enumerate(paths)}


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def test_a_run_in_each_row_is_found(paths, read, runs_of):
    frame = pd.DataFrame(paths)
    for content in (
        saved(np.savetxt, paths),
        saved(np.save, paths),
        frame.to_csv(),
        frame.to_csv(index=False),
    ):
        data = read(content, dt=0.05)
        assert_equal(runs_of(data), numbered(paths))
        assert "a run in each of 12 row(s)" in repr(data)


def test_rows_may_have_labels_times_and_lengths_of_their_own(paths, read, runs_of):
    runs = {f"fish {'abcdefghijkl'[i]}": path[: 30 + i] for i, path in enumerate(paths)}
    table = [",".join([name, *map(str, path)]) for name, path in runs.items()]
    data = read(["My fish", ",".join(["id", *map(str, np.arange(41) / 4)]), *table], shape="rows")
    assert_equal(runs_of(data), runs)
    assert data.dt == 0.25
    padded = pd.DataFrame(map(pd.Series, runs.values())).to_csv(
        header=False, index=False, na_rep="NaN"
    )
    assert_equal(runs_of(read(padded, dt=1)), numbered(runs.values()))


def test_one_long_row_is_one_run(read, ou_path):
    x = ou_path(20_000)
    for mark in ", ;":
        assert_array_equal(read(mark.join(map(str, x)), dt=1).x, x)
    assert read(saved(np.save, np.array([np.arange(20_000) / 4, x]))).dt == 0.25


def test_rows_with_the_names_of_variables_are_not_pooled(read, x):
    text = pd.DataFrame({"time": np.arange(120) / 4, "u": x, "v": -x}).T.to_csv(header=False)
    with pytest.raises(bl.InputError, match="several columns of numbers: u, v"):
        read(text)
    assert_array_equal(read(text, "v").x, -x)


def test_a_run_in_each_column_is_found_by_its_names_or_else_asked_for(paths, read, runs_of):
    frame = pd.DataFrame(paths.T, pd.Index(np.arange(50) / 4, name="t"))
    frame.iloc[40:, 3] = np.nan
    expected = {f"run{i}": path[: 40 if i == 3 else 50] for i, path in enumerate(paths)}
    assert_equal(runs_of(read(frame.add_prefix("run").to_csv())), expected)
    sensors = frame.add_prefix("ch").to_csv()
    with pytest.raises(bl.InputError, match='shape="columns"'):
        read(sensors)
    assert read(sensors, shape="columns").n_transitions == 12 * 49 - 10
    assert list(runs_of(read(sensors, ["ch7", "ch2"], shape="columns"))) == ["ch7", "ch2"]
    assert_array_equal(read(frame.add_prefix("run").to_csv(), "run1").x, paths[1])


def test_runs_in_columns_share_an_input(paths, read):
    frame = pd.DataFrame({"run1": paths[0], "run2": paths[1], "u": paths[2]})
    data = read(frame.to_csv(index=False), inputs="u", dt=1)
    assert_array_equal(data._recording.in_memory().inputs["u"], [*paths[2], np.nan, *paths[2]])


@pytest.mark.parametrize("header", ["", "Year " + " ".join(MONTHS[:12].strftime("%b")) + " Annual"])
@pytest.mark.parametrize("way", [1, -1])
def test_a_year_in_each_row_is_one_monthly_series(header, way, read, x):
    values = np.where(np.arange(120) < 117, x, -99.99).reshape(10, 12)
    table = [
        f"{1990 + i}" + "".join(f"{v:9.4f}" for v in row) + " 0.5" * bool(header)
        for i, row in enumerate(values)
    ]
    data = read([header or "1990   1999", *table[::way], " -99.99", "An index"], time_unit="year")
    assert_array_equal(data.x, [*x[:117], *[np.nan] * 3])
    assert data.dt == pytest.approx(1 / 12)


def test_the_last_year_may_be_under_way(read, x):
    table = [" ".join(map(str, [1990 + i, *x[12 * i : min(12 * i + 12, 113)]])) for i in range(10)]
    assert_array_equal(read(table, dt=1).x, [*x[:113], *[np.nan] * 7])


@pytest.mark.parametrize(
    ("header", "form", "step", "unit"),
    [
        ("year,month", "%Y,%m", "MS", "month"),
        ("Month,Year", "%b,%Y", "MS", "month"),
        ("Year,Month,Day", "%Y,%m,%d", "D", "day"),
        ("YEAR,DOY", "%Y,%j", "D", "day"),
        ("#YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M", "min", "min"),
        ("date,hour", "%Y-%m-%d,%H", "h", "hour"),
        ("date,time", "%Y%m%d,%H:%M", "h", "hour"),
        ("year,month,day,time", "%Y,%m,%d,%H:%M", "h", "hour"),
        ("", "%Y,%m", "MS", "month"),
        ("", "%Y,%m,%d", "D", "day"),
    ],
)
def test_the_parts_of_a_date_make_one_time(header, form, step, unit, read, x):
    stamps = pd.date_range("1999-12-01", periods=120, freq=step).strftime(form)
    table = [f"{t},{v}" for t, v in zip(stamps, x, strict=True)]
    data = read([f"{header},value", *table] if header else table, time_unit=unit)
    assert_array_equal(data.x, x)
    assert data.dt == pytest.approx(1)


def test_the_parts_of_a_date_may_be_named(read, x):
    text = pd.DataFrame({"b": MONTHS.month, "a": MONTHS.year, "x": x}).to_csv(index=False)
    assert read(text, time=["a", "b"], time_unit="year").dt == pytest.approx(1 / 12)
    with pytest.raises(bl.InputError, match="Line 2 has the date 1-1990-1"):
        read(text, time=["b", "a"], time_unit="year")


def test_lost_months_are_a_gap_and_years_may_come_in_any_order(read, x):
    frame = pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "x": x}).drop(range(30, 36))
    data = read(
        frame.sort_values(["year", "month"], ascending=[False, True]).to_csv(index=False), dt=1 / 12
    )
    assert_array_equal(data.x, np.where(np.arange(120) // 6 == 5, np.nan, x))


def test_shuffled_tracks_keep_their_ids(paths, read, runs_of):
    ids = [f"{i:03}" for i in range(12)]
    frame = pd.DataFrame(
        {"id": np.repeat(ids, 50), "t": np.tile(np.arange(50) / 4, 12), "x": paths.ravel()}
    )
    data = read(frame.sample(frac=1, random_state=0).to_csv(index=False), trajectory="id")
    assert_equal(runs_of(data), dict(zip(ids, paths, strict=True)))
    assert (data.dt, "rows sorted by time" in repr(data)) == (0.25, True)


def test_runs_below_one_another_are_told_by_their_times(paths, read, runs_of):
    tables = [[f"{i},{v}" for i, v in enumerate(path)] for path in paths[:3]]
    with_headers = [line for table in tables for line in ("t,x", *table)]
    assert_equal(runs_of(read(with_headers)), numbered(paths[:3]))
    bare = ["t,x", *(line for table in tables for line in table)]
    with pytest.raises(bl.InputError, match='shape="stacked"'):
        read(bare, dt=1)
    assert_equal(runs_of(read(bare, shape="stacked")), numbered(paths[:3]))


def test_runs_do_not_merge_in_silence(read, x):
    interleaved = pd.DataFrame({"who": ["a", "b"] * 60, "t": np.arange(120) // 2, "x": x})
    with pytest.raises(bl.InputError, match='trajectory="who"'):
        read(interleaved.to_csv(index=False), dt=1)
    with pytest.warns(bl.LangevinWarning, match="repeated in 60 place"):
        read(interleaved[["t", "x"]].to_csv(index=False), dt=1)
    stacked = pd.DataFrame({"track": np.arange(120) // 60, "x": x}).to_csv(index=False)
    with pytest.warns(bl.LangevinWarning, match='trajectory="track"'):
        read(stacked, "x", dt=1)
    assert read(stacked, "x", dt=1, shape="table").n_transitions == 119


def test_the_cells_of_the_published_file_are_its_rows(measured, runs_of):
    expected = [row[~np.isnan(row)] for row in np.loadtxt(measured("cells.txt"))]
    assert_equal(runs_of(bl.read(measured("cells.txt"), dt=1 / 6)), numbered(expected))
