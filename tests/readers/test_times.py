"""Stamps as clocks, cameras and restarted programs leave them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_langevin as bl


def table(heading, stamps, values):
    return [f"{heading},x", *(f"{t},{v}" for t, v in zip(stamps, values, strict=False))]


@pytest.mark.parametrize("stride", [1, 10])
def test_a_lost_frame_makes_a_longer_step_and_one_warning(stride, tmp_path, x):
    frames = np.tile(np.delete(np.arange(14), [3, 8]), 10)
    frame = pd.DataFrame({"particle": np.arange(120) // 12, "frame": stride * frames + 5, "x": x})
    frame.assign(t=frames / 10).to_csv(tmp_path / "a.csv", index=False)
    frame.to_csv(tmp_path / "b.csv", index=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = bl.read([tmp_path / "a.csv", tmp_path / "b.csv"], trajectory="particle", dt=0.1)
    assert_allclose(data.t[np.isfinite(data.t)], np.tile(frames / 10, 2))
    assert ["missing in 20 place" in str(warning.message) for warning in caught] == [True]


def test_rounded_stamps_of_many_tracks_have_one_step(read, ou_path):
    t = np.round((np.arange(30) + 7 * np.arange(40)[:, None]) / 30, 3).ravel()
    frame = pd.DataFrame({"id": np.arange(1200) // 30, "t": t, "x": ou_path(1200)})
    assert read(frame.to_csv(index=False), trajectory="id").dt == pytest.approx(1 / 30, rel=1e-4)
    assert (
        read(frame.assign(t=t * (1 + frame["id"] % 2)).to_csv(index=False), trajectory="id").dt
        is None
    )


def test_a_spreadsheets_days_are_dates(read, x):
    days = 44256 + np.arange(120)
    assert read(table("date", days, x), time_unit="year").dt == pytest.approx(1 / 365.25)
    assert (
        read(table("Date", np.round(44256 + np.arange(120) / 24, 5), x), time_unit="hour").dt == 1
    )
    for span in (("2021-03-02", "2021-03-11"), (44257, 44266)):
        assert_array_equal(
            read(table("date", days, x), time_unit="day", time_range=span).x, x[1:11]
        )
    with pytest.warns(bl.LangevinWarning, match='date_format="excel"'):
        read(table("time", days, x), time_unit="year")
    assert read(table("time", days, x), time_unit="week", date_format="excel").dt == pytest.approx(
        1 / 7
    )
    assert read(table("date", days, x), time_unit="year", date_format="number").dt == 1


@pytest.mark.parametrize("form", ["%H:%M:%S", "%I:%M:%S %p", "%H%M%S", "%M:%S.0"])
@pytest.mark.parametrize("way", [1, -1])
def test_a_clock_may_pass_midnight(form, way, read, x):
    stamps = pd.date_range("2020-01-01 23:58", periods=120, freq="2s").strftime(form)
    data = read(table("time", stamps[::way], x[::way]), time_unit="s")
    assert_array_equal(data.x, x)
    assert data.dt == 2


def test_a_range_of_clock_times_may_pass_midnight(read, x):
    stamps = pd.date_range("2020-01-01 23:00", periods=120, freq="min").strftime("%H:%M:%S")
    for span, rows in ((("23:50:00", "00:09:00"), x[50:70]), (("00:30:00", None), x[90:])):
        assert_array_equal(read(table("t", stamps, x), time_unit="s", time_range=span).x, rows)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S %Z", "%a %b %d %H:%M:%S %Z %Y", "%Y-%m-%dT%H:%M%z"],
)
@pytest.mark.parametrize(
    ("zone", "start", "step"),
    [
        ("Europe/Berlin", "2020-10-25", "5min"),
        ("Europe/London", "2021-03-27", "h"),
        ("America/Chicago", "2021-11-05", "h"),
        ("America/New_York", "2021-03-14", "5min"),
        ("Australia/Sydney", "2019-04-06", "30min"),
    ],
)
def test_the_step_is_even_across_a_change_of_the_clocks(form, zone, start, step, read, x):
    stamps = pd.date_range(start, periods=120, freq=step, tz=zone)
    options = {"date_format": "%d.%m.%Y %H:%M:%S %Z"} if form.startswith("%d") else {}
    data = read(table("time", stamps.strftime(form), x), time_unit="s", **options)
    assert_array_equal(data.x, x)
    assert data.dt == (stamps[1] - stamps[0]).total_seconds()


def test_a_zone_may_be_named_and_a_lost_hour_is_no_clock_change(read, x):
    cairo = pd.date_range("2023-10-26 20:00", periods=120, freq="5min", tz="Africa/Cairo")
    text = table("time", cairo.tz_localize(None), x)
    with pytest.raises(bl.InputError, match="clocks were put back, give the zone as time_zone"):
        read(text, time_unit="min")
    data = read(text, time_unit="min", time_zone="Africa/Cairo", time_range=("2023-10-27", None))
    assert_array_equal(data.x, x[60:])
    spring = pd.date_range("2021-03-27", periods=121, freq="h")
    assert read(table("time", spring.delete(26), x), time_unit="hour", time_zone="UTC").dt is None
    assert read(table("time", spring.delete(50), x), time_unit="hour").dt is None
    with pytest.raises(bl.InputError, match="Unknown time zone"):
        read(text, time_unit="min", time_zone="Mars")


def test_clock_changes_are_found_among_lost_rows(read, ou_path):
    hours = np.flatnonzero(np.arange(9000) % 1000 != 77)
    stamps = pd.date_range("2019", periods=9000, freq="h", tz="Europe/Paris")[hours]
    assert_array_equal(
        read(table("time", stamps.tz_localize(None), ou_path(9000)), time_unit="hour").t, hours
    )


def test_day_and_month_are_told_apart_by_the_whole_column(read, ou_path):
    stamps = pd.date_range("2020-02-01", periods=2000, freq="10min").strftime("%m/%d/%Y %H:%M")
    assert read(table("time", stamps, ou_path(2000)), time_unit="min").dt == 10


@pytest.mark.parametrize("header", [[], ["t,x"]])
@pytest.mark.parametrize("overlap", [1, 2, 9])
@pytest.mark.parametrize("options", [{}, {"dt": 1}])
def test_the_rows_after_a_restart_replace_those_before(header, overlap, options, read, x):
    lost = np.append(x[:61], x[61:] + 1)  # the first try went another way after its checkpoint
    text = table("t", range(60 + overlap), lost) + header + table("t", range(60, 120), x[60:])[1:]
    data = read(text, **options)
    assert_array_equal(data.x, x)
    assert data.dt == 1


@pytest.mark.parametrize("options", [{}, {"dt": 20}])
def test_a_staircase_gives_each_value_once(options, read, x):
    text = table("Age", 20 * ((np.arange(240) + 1) // 2), np.repeat(x, 2))
    data = read(text, reverse=True, **options)
    assert_array_equal(data.x, x[::-1])
    assert data.dt == 20


def test_many_repeats_are_flagged_unless_the_step_explains_them(read, x):
    seconds = np.arange(120) // 10
    assert "coarser than the step" in repr(read(table("t", seconds, x), dt=0.1))
    assert len(read(table("date", ["2020-01-31"] * 120, x), dt=0.1)) == 120
    assert len(read(table("t", seconds, x[seconds]), dt=0.1)) == 120
    with pytest.warns(bl.LangevinWarning, match="repeated in 108 place"):
        read(table("t", seconds, x), dt=1)
    assert_array_equal(read(table("t", seconds[::-1], x), dt=1, time=False).x, x)


def test_one_series_is_sorted_only_if_that_makes_its_step_even(read, x):
    order = np.random.default_rng(0).permutation(120)
    assert_array_equal(read(table("t", order, x[order])).x, x)
    with pytest.raises(bl.InputError, match="out of order"):
        read(table("t", order**2, x[order]), dt=1)


def test_a_unit_beside_each_time_is_converted(read, x):
    assert read(table("time", [f"{10 * i} ms" for i in range(120)], x), time_unit="s").dt == 0.01


def test_a_range_leaves_out_whole_tracks(read, x, runs_of):
    frame = pd.DataFrame({"id": np.arange(120) // 40, "t": np.arange(120), "x": x})
    data = read(frame.to_csv(index=False), trajectory="id", time_range=(50, 89))
    np.testing.assert_equal(runs_of(data), {"1": x[50:80], "2": x[80:90]})


MONDAYS = pd.date_range("2019-10-07", periods=120, freq="7D")  # through week 53 of 2020


@pytest.mark.parametrize(
    ("heading", "form", "options"),
    [
        ("period", "%G-W%V", {}),
        ("period", "%GW%V", {}),
        ("date", "%G-W%V-%u", {}),
        ("yearweek", "%G%V", {}),
        ("Week", "%G-%V", {}),
        ("year,week", "%G,%V", {}),
        ("KW,Jahr", "%V,%G", {"time": ["KW", "Jahr"]}),
        ("a,b", "%G,%V", {"time": ["a", "b"]}),
        ("date", "week %V of %G", {"date_format": "week %V of %G"}),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_weeks_are_times(heading, form, options, way, read, x):
    data = read(table(heading, MONDAYS.strftime(form)[::way], x[::way]), time_unit="day", **options)
    assert_array_equal(data.x, x)
    assert data.dt == 7


def test_a_week_that_its_year_lacks_is_refused(read, x):
    with pytest.raises(bl.InputError, match="Line 5 has week 53 of 2021"):
        read(table("year,week", [f"2021,{50 + i}" for i in range(4)], x), time_unit="week")


@pytest.mark.parametrize(
    ("heading", "form", "time"),
    [
        ("YYYYMMDD,HH", "%Y%m%d,%H", ["YYYYMMDD", "HH"]),
        ("YYYYMMDD,HH", "%Y%m%d,%H", None),
        ("a,b", "%d.%m.%Y,%H", ["a", "b"]),
        ("date,time", "%Y%m%d,%H%M", None),
        ("date,hour", "%Y-%m-%d,%H%M", ["date", "hour"]),
        ("date,time", "%Y-%m-%d,%H%M%S", None),
        ("year,doy,hhmm", "%Y,%j,%H%M", None),
        ("when", "%Y-%m-%d %H", None),
        ("when", "%Y-%m-%dT%H", None),
    ],
)
def test_a_date_with_an_hour_is_one_time(heading, form, time, read, x):
    stamps = pd.date_range("2021-01-29 11:00", periods=120, freq="h").strftime(form)
    data = read(table(heading, stamps, x), time=time, time_unit="min")
    assert_array_equal(data.x, x)
    assert data.dt == 60


@pytest.mark.parametrize("step", [1, 10, 15, 20, 30])
def test_hours_and_minutes_as_one_number_are_a_clock(step, read, x):
    stamps = pd.date_range("2021-01-01 08:30", periods=120, freq=f"{step}min").strftime("%H%M")
    for cells in (stamps, stamps.astype(int)):
        assert read(table("time", cells, x), time_unit="min").dt == step


@pytest.mark.parametrize("form", ["%H%M", "%H.%M"])
def test_an_uneven_clock_as_one_number_gives_a_warning(form, read, x):
    minutes = np.random.default_rng(0).integers(1, 9, 120).cumsum()
    stamps = (pd.Timestamp("2021-01-01 10:00") + pd.to_timedelta(minutes, "min")).strftime(form)
    with pytest.warns(bl.LangevinWarning, match="clock time written as one number"):
        read(table("time", stamps, x), time_unit="min")


@pytest.mark.parametrize("form", ["%y-%m-%d", "%y/%m/%d %H:%M", "%d.%m.%y", "%m/%d/%y"])
@pytest.mark.parametrize(("step", "unit"), [("D", "day"), ("MS", "month")])
def test_a_year_of_two_digits_may_come_first_or_last(form, step, unit, read, x):
    stamps = pd.date_range("2013-03-01", periods=120, freq=step) + pd.Timedelta(days=14)
    assert read(table("date", stamps.strftime(form), x), time_unit=unit).dt == pytest.approx(1)


def test_days_that_could_be_years_are_not_guessed(read, x):
    text = table("date", pd.date_range("2021-03-01", periods=28).strftime("%y-%m-%d"), x)
    with pytest.raises(bl.InputError, match="may begin with the year"):
        read(text, time_unit="day")
    for form in ("year first", "%y-%m-%d"):
        assert read(text, time_unit="day", date_format=form).dt == 1


@pytest.mark.parametrize("options", [{"time_unit": "min"}, {"dt": 1}])
def test_an_event_between_even_readings_is_no_gap(options, read, x):
    values = np.where(np.arange(120) == 70, np.nan, x)
    text = table("time (s)", 60 * np.arange(120), values)
    text[31:31] = ["1745,", "1751,"]
    data = read([*text, "7152,"], **options)
    assert_array_equal(data.x, values)
    assert data.dt == 1
    assert "left out 3 row(s) without values between the even steps, first line 32" in repr(data)


def test_two_columns_of_dates_are_no_obstacle_to_ignoring_them(read, x):
    text = table("start,end", [f"{d},{d}" for d in MONDAYS.date], x)
    assert_array_equal(read(text, time=False, dt=1).x, x)
