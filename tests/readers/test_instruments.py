"""Habits of particular programs and archives, each of which stands for a kind."""

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_langevin as bl
from bayes_langevin.readers.text import lines

ROWS = np.arange(120)
FAULTS = {
    "missing": np.delete(ROWS, [40, 41]),
    "repeated": np.insert(ROWS, 50, 49)[:120],
    "goes back": np.r_[:30, 31, 30, 32:120],
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("heading", "step"), [("Step,x", 100), ("sample,x", 1), ("", 1)])
def test_any_even_column_shows_faults_that_dt_would_hide(read, table, x, fault, heading, step):
    content = table(heading, step * FAULTS[fault], x, separator="," if heading else " ")
    with pytest.warns(bl.LangevinWarning, match=fault) as caught:
        data = read(content, 1, dt=0.5)
    assert len(caught) == 1
    assert_array_equal(data.x, x[: len(FAULTS[fault])])
    assert read(content, 1, dt=0.5, time=False).n_gaps == 0


def test_the_hour_of_the_day_is_no_count_of_rows(read, table, x):
    assert_array_equal(read(table("hour,x", ROWS % 24, x), "x", dt=1).x, x)


def test_a_restart_in_a_log_is_mended_with_dt_too(read, table, x):
    runs = [table("Step Temp", 100 * i, x[i], separator=" ") for i in (ROWS[:61], ROWS[60:])]
    assert_array_equal(read([*runs[0], "Loop time of 1.2", *runs[1]], "Temp", dt=1).x, x)


def test_a_year_beside_seasons_shows_a_lost_year(read, table, x):
    seasons = ["DJF", "MAM", "JJA", "SON"] * 30
    assert read(table("SEAS,YR,x", seasons, 1990 + ROWS // 4, x), "x", dt=0.25).dt == 0.25
    with pytest.warns(bl.LangevinWarning, match="missing in 1 place"):
        read(table("SEAS,YR,x", seasons, 1990 + ROWS // 4 + (ROWS >= 40), x), "x", dt=0.25)


def test_lost_weeks_are_told_from_weekends(read, table, x):
    days = pd.bdate_range("2021-01-04", periods=160).delete(slice(40, 80)).date
    with pytest.warns(bl.LangevinWarning, match="missing in 1 place.*line 42"):
        read(table("date,x", days, x), dt=1 / 252)


def test_coarse_stamps_show_lost_rows(read, table, x):
    with pytest.warns(bl.LangevinWarning, match="fewer than usual.*line 32"):
        read(table("time,x", np.delete(ROWS, range(33, 38)) // 10, x), dt=0.1)


def test_dt_hides_no_fault_in_a_later_partition(x):
    series = pd.Series(x, pd.date_range("2021", periods=120, freq="h"))
    assert bl.TimeSeries(dd.from_pandas(series, 3), dt=1).n_transitions == 119
    with pytest.warns(bl.LangevinWarning, match="missing in 1 place.*row 90"):
        bl.TimeSeries(dd.from_pandas(series.drop(series.index[90:95]), 3), dt=1)


@pytest.mark.parametrize(
    ("heading", "form"), [("date", "%m/%d/%y"), ("date", "%b-%y"), ("yy,mm", "%y,%m")]
)
def test_years_of_two_digits_run_on_through_1969(read, table, x, heading, form):
    months = pd.date_range("1963", periods=120, freq="MS") + pd.Timedelta(days=14)
    content = table(f"{heading},x", months.strftime(form), x)
    data = read(content, time_unit="month")
    assert data.dt == pytest.approx(1)
    assert_array_equal(data.x, x)
    assert_array_equal(read(content, time_unit="month", time_range=("1964", "1970")).x, x[12:96])


@pytest.mark.parametrize(("origin", "form"), [(44_000, "excel"), (738_000, "matlab")])
def test_serial_days_are_not_taken_for_hours_in_silence(read, table, x, origin, form):
    content = table("time,x", origin + ROWS / 24, x)
    with pytest.warns(bl.LangevinWarning, match=f'date_format="{form}"'):
        read(content, time_unit="hour")
    assert read(content, time_unit="hour", date_format=form).dt == pytest.approx(1)


def test_matlab_counts_days_from_the_year_0(read, table, x):
    content = table("time,x", 730_486 + ROWS, x)  # datenum(2000, 1, 1)
    data = read(content, time_unit="day", date_format="matlab", time_range=("2000-02", "2000-02"))
    assert_array_equal(data.x, x[31:60])


@pytest.mark.parametrize("mark", ["#! FIELDS", "#"])
def test_a_comment_that_swaps_the_columns_begins_another_table(read, table, x, mark):
    first = table(f"{mark} time phi psi", ROWS[:60], x, x + 9, separator=" ")
    content = first + table(f"{mark} time psi phi", ROWS[60:], x + 9, x, separator=" ")
    with pytest.raises(bl.InputError, match=r"Line 62 .* another table"):
        read(content, "phi")
    assert_array_equal(read(content, "phi", lines=(None, 61)).x, x[:60])
    assert_array_equal(read(content, "phi", lines=(63, None)).x, x[:60])


@pytest.mark.parametrize("first", [4, 50])
def test_lines_from_amid_a_table_keep_its_header(read, table, x, first):
    data = read(table("t,a,b", ROWS / 10, x, x + 1), "a", lines=(first, None))
    assert data.dt == pytest.approx(0.1)
    assert_array_equal(data.x, x[first - 2 :])


@pytest.mark.parametrize("block_bytes", [lines.BLOCK_BYTES, 200])
def test_a_quoted_cell_may_span_lines(read, table, x, monkeypatch, block_bytes):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    notes = ["ok", '"door\nopened, ""twice""\n"', '"1. on\n2. off"'] * 40
    content = table('"time\n(s)",x,note', ROWS, x, notes)
    data = read(content)
    assert_array_equal(data.x, x)
    assert data.time_unit == "s"
    content[4] = "3,oops,ok"
    with pytest.raises(bl.InputError, match="line 9 holds 'oops'"):
        read(content)


def test_ditto_marks_take_in_no_rows(read, table, x):
    assert_array_equal(read(table("t,x,who", ROWS, x, ["me"] + ['"'] * 119)).x, x)


def test_labview_may_leave_its_times_empty(read, x):
    settings = [f"Setting{i}\t{i}\t" for i in range(9)]
    values = [f"\t{v}".replace(".", ",") for v in x]
    assert_array_equal(
        read([*settings, "X_Value\tVoltage\tComment", *values], "Voltage", dt=1).x, x
    )


def test_words_may_follow_a_row(read, table, x):
    remarks = [""] * 110 + ["Provisional"] * 10
    assert_array_equal(read(table("t x y", ROWS, x, x + 1, remarks, separator=" "), "x").x, x)


def test_fortran_fields_may_touch(read, x):
    content = [f"{i / 10:11.4E}{-9 - v:11.4E}".replace("E", "D") for i, v in enumerate(x)]
    assert_allclose(read(content).x, -9 - x, rtol=1e-4)
    content = [f"{i:4}{v:6.2f}{v:6.2f}" for i, v in enumerate(x)]
    content[60] = "  60******  1.00"
    assert np.flatnonzero(np.isnan(read(content, 1, dt=1).x)).tolist() == [60]


def test_a_count_above_the_rows_gives_a_warning(read, x):
    with pytest.warns(bl.LangevinWarning, match="may only count the others"):
        read([120, *x], dt=1)
    assert_array_equal(read([120, *x], dt=1, lines=(2, None)).x, x)


@pytest.mark.parametrize("mark", [-7999, -999.25, -8888, 32767])
def test_the_marks_of_loggers_give_a_warning(read, x, mark):
    with pytest.warns(bl.LangevinWarning, match=f"missing={mark}"):
        read([*x[:9], mark, *x[9:]], dt=1)


def test_spots_of_no_track_are_left_out(read, table, x, runs_of):
    content = table("track,t,x", ["a"] * 50 + ["b"] * 50 + [""] * 20, ROWS % 50, x)
    with pytest.warns(bl.LangevinWarning, match="line 102 is empty"):
        runs = runs_of(read(content, trajectory="track"))
    assert_array_equal(np.concatenate([runs["a"], runs["b"]]), x[:100])


def test_a_unit_may_follow_a_comma(read, table, x):
    assert_array_equal(read(table('t,"Temp, °C (S/N: 1)","RH, %"', ROWS, x, x + 1), "temp").x, x)


def test_the_date_of_a_download_is_not_the_time(read, table, x):
    days = pd.date_range("2021", periods=120).date
    assert read(table("as_of,date,x", ["2024-01-01"] * 120, days, x), time_unit="day").dt == 1


def test_a_group_shares_the_times_above_it(tmp_path, x):
    with h5py.File(path := tmp_path / "runs.h5", "w") as file:
        file.update({"time": ROWS / 10, "run/x": x})
    assert bl.read(path, "run/x").dt == pytest.approx(0.1)


def test_the_schema_of_a_json_table_is_no_data(read, x):
    content = pd.DataFrame({"time": ROWS / 10, "x": x}).to_json(orient="table", index=False)
    assert_allclose(read(content).x, x)


@pytest.mark.parametrize(
    "form", ["[{}]", "tensor({})", "USD{}", "{} kilometres", "'{}'", "{} m/s2", "–{}", '="{}"']
)
def test_numbers_in_any_wrapping_let_no_other_column_be_chosen(read, table, x, form):
    with pytest.raises(bl.InputError, match="several columns of numbers: a, b"):
        read(table("t,a,b", ROWS, map(form.format, x + 9), x))


def test_names_with_digits_are_no_values(read, table, x):
    images, spots = (map(form.format, ROWS) for form in ("img_{:04}.tif", "ID{}"))
    assert_array_equal(read(table("t,image,spot,x", ROWS, images, spots, x)).x, x)


@pytest.mark.parametrize(
    ("rows", "fault"),
    [(np.delete(ROWS, 31), "missing"), (np.random.default_rng(0).permutation(120), "goes back")],
)
def test_a_count_within_tracks_shows_their_faults(read, table, x, rows, fault):
    with pytest.warns(bl.LangevinWarning, match=fault) as caught:
        read(table("id,step,x", rows % 3, rows // 3, x), "x", trajectory="id", dt=1)
    assert len(caught) == 1


def test_an_odd_cell_in_a_column_that_nobody_chose_is_not_refused(read, table, x):
    steps = [*(10 * ROWS[:70]), "?!", *(10 * ROWS[71:])]
    assert_array_equal(read(table("Step,x", steps, x), "x", dt=1).x, x)
