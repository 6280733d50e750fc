import contextlib
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayes_langevin as bl
from bayes_langevin.data import spool
from bayes_langevin.data.series import recording_of
from bayes_langevin.readers import table

X = [1.5, -0.25, np.nan, 2.125, 3.0, 0.75]
CLEAN = "t,x\n0,1.5\n0.5,-0.25\n1,\n1.5,2.125\n2,3\n2.5,0.75\n"
HEADER, *ROWS = CLEAN.splitlines()
FRAME = pd.read_csv(io.StringIO(CLEAN))


def assert_clean(data):
    np.testing.assert_array_equal(data.x, X)
    assert data.dt == 0.5


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("x", "µ°").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",NaN\n").replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and commas": CLEAN.replace(",\n", ",NaN\n").replace(",", " ").replace(".", ","),
    "titles and units": "Run 7\nRate,1500\n\nTime,Position\ns,µm\n" + "\n".join(ROWS),
    "comments": "% made today\n# t,x\n" + "\n# note\n".join(ROWS),
    "no header": "\n".join(ROWS),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "a dot": CLEAN.replace(",\n", ",.\n"),
    "excel's missing": CLEAN.replace(",\n", ",#N/A\n"),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "row numbers": FRAME.to_csv(),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "trailing separators": CLEAN.replace("\n", ",,\n") + ",,,\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(name, read):
    assert_clean(read(SAVED[name]))


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "npy", "netcdf4", "netcdf3", "stdin"])
def test_every_format_reads_like_the_clean_one(kind, tmp_path, monkeypatch):
    path, dataset = tmp_path / f"data.{kind}", FRAME.set_index("t").to_xarray()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    {
        "xlsx": lambda: FRAME.to_excel(path, index=False, startrow=2),
        "parquet": lambda: FRAME.to_parquet(path),
        "npy": lambda: np.save(path, FRAME.to_numpy()),
        "netcdf4": lambda: dataset.to_netcdf(path, engine="h5netcdf"),
        "netcdf3": lambda: dataset.to_netcdf(path, engine="scipy"),
    }.get(kind, str)()
    assert_clean(bl.read("-" if kind == "stdin" else path))


@pytest.mark.parametrize(
    "text",
    [
        "x\n1.5\n-0.25\n\n2.125\n3\n0.75\n\n\n",
        "x\n\n1.5\n\n-0.25\n\n\n\n2.125\n\n3\n\n0.75\n\n",
        "x\n1,5\n-0,25\nNA\n2,125\n3\n0,75",
        'x\n1.5\n-0.25\n""\n2.125\n3\n0.75',
        ",0\n0,1.5\n1,-0.25\n2,\n3,2.125\n4,3\n5,0.75",
    ],
)
def test_an_empty_cell_in_a_lone_column_is_a_gap(text, read):
    assert_clean(read(text, dt=0.5))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d.%m.%Y",
        "%m/%d/%y",
        "%d %b %Y",
        "%B %d %Y",
        "%Y%m%d",
        "%Y-%m-%dT%H:%M:%SZ",
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_dates_in_the_common_spellings(form, read):
    dates = pd.date_range("2021-01-29", periods=6, freq="2D").strftime(form)
    data = read(
        FRAME.assign(t=dates).rename(columns={"t": "Date"}).to_csv(index=False), time_unit="day"
    )
    np.testing.assert_array_equal(data.t, [0, 2, 4, 6, 8, 10])


def test_day_and_month_are_never_guessed(read):
    text = FRAME.assign(t=[f"01/0{i}/2020" for i in range(1, 7)]).to_csv(index=False)
    with pytest.raises(bl.InputError, match="date_format"):
        read(text, time_unit="day")
    assert read(text, time_unit="year", date_format="%d/%m/%Y").dt == pytest.approx(1 / 12)
    assert_clean(read(text, dt=0.5))


def test_a_date_and_a_clock_column_make_one_time(read):
    stamps = pd.date_range("2020-01-01 23:00", periods=6, freq="30min")
    frame = pd.DataFrame({"Date": stamps.date, "Time": stamps.time, "x": X})
    assert_clean(read(frame.to_csv(index=False), time_unit="hour"))


def test_ages_run_against_time(read):
    text = (
        FRAME[::-1].assign(t=np.arange(6) * 0.5).rename(columns={"t": "Age_BP"}).to_csv(index=False)
    )
    assert_clean(read(text, reverse=True))
    np.testing.assert_array_equal(read(text, reverse=True, time_range=(0.5, None)).x, X[:-1])
    with pytest.warns(bl.LangevinWarning, match="reverse"):
        read(text)


def test_a_unit_in_the_heading_is_kept_or_converted(read):
    text = CLEAN.replace("t,x", "Time (ms), Bead X ")
    assert "step 0.5 ms" in repr(read(text, "bead x"))
    assert read(text, time_unit="s").dt == pytest.approx(5e-4)


def test_trajectories_come_from_an_id_column_or_from_files(read, tmp_path):
    both = pd.concat([FRAME.assign(id="a"), FRAME.assign(id="b", x=FRAME["x"] * 2)]).sort_values(
        "t"
    )
    data = read(both.to_csv(index=False), trajectory="id")
    assert "6 transitions, 2 trajectories, 2 gaps, step 0.5" in repr(data)
    for name, part in both.groupby("id"):
        part.to_csv(tmp_path / name, index=False)
    np.testing.assert_array_equal(bl.read([tmp_path / "a", tmp_path / "b"]).x, data.x)


def test_a_sentinel_is_a_gap_if_named_and_a_warning_if_not(read):
    text = CLEAN.replace(",\n", ",-999.0\n")
    assert_clean(read(text, missing="-999"))
    with pytest.warns(bl.LangevinWarning, match="missing=-999"):
        read(text)


def test_a_given_step_overrides_the_times_but_lost_rows_are_flagged(read):
    frame = pd.DataFrame({"time": np.arange(50), "x": np.sin(np.arange(50))})
    assert read(frame.to_csv(index=False), dt=7).dt == 7
    with pytest.warns(bl.LangevinWarning, match="missing in 1 place.*line 22"):
        read(frame.drop(20).to_csv(index=False), dt=7)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,x\n", {}, "no column of numbers"),
        (b"\x01\x00\x02\x03\x04\x05", {}, "not text"),
        (CLEAN.replace("2.125", "2.l25"), {}, "line 5 holds '2.l25'"),
        (CLEAN.replace("0,1.5", "0,oops"), {}, "line 2 holds 'oops'"),
        (CLEAN.replace("2.125", "inf"), {}, "line 5 holds an infinity"),
        (CLEAN.replace("2.125", "2,125"), {}, "Line 5 has 3"),
        (CLEAN.replace(",", " "), {}, "Line 4 has 1"),
        (CLEAN.replace("2,3", "1.5,3"), {}, "line 6 is repeated"),
        (CLEAN.replace("2,3", "0.7,3"), {"dt": 1}, "line 6 is out of order"),
        (CLEAN.replace("2,3", ",3"), {}, "line 6 is missing"),
        ("x\nabout 1.5\n2.5\n1\n3\n", {"dt": 1}, "line 2 holds"),
        (CLEAN, {"column": "y"}, "Choose from: t, x"),
        (CLEAN, {"time_range": (9, 10)}, "No rows"),
        (FRAME.assign(y=X).to_csv(index=False), {}, "several columns of numbers: x, y"),
        ("x\n1\n3\n2\n", {}, "step is missing"),
        ("1,5\n2,25\n3,1\n", {"dt": 1}, "decimal"),
        ('n,x\na,"1,234"\nb,"2,345"\nc,"1,111"\n', {"dt": 1}, "decimals or thousands"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], {}, "whole"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(text, options, message, read):
    with pytest.raises(bl.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("kind", ["csv", "parquet", "npy"])
def test_a_file_in_chunks_is_mapped_and_reads_like_the_array(kind, ou_path, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "CHUNK", 999)
    monkeypatch.setattr(spool, "IN_MEMORY", 10_000)
    x, path = ou_path(5000), tmp_path / f"data.{kind}"
    x[[998, 999, 1998]] = np.nan
    if kind == "npy":
        np.save(path, x)
    else:
        getattr(pd.DataFrame({"x": x}), f"to_{kind}")(path, index=False)
    data = bl.read(path, dt=0.01)
    assert isinstance(recording_of(data).source.x, np.memmap)
    np.testing.assert_array_equal(data.x, x)


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("irates.csv", {"time_unit": "year"}, "r1: 297 transitions, no gaps, step 0.0833333 year"),
        ("treasury.csv", {"time_unit": "day"}, "uneven steps from 1 to 5 day"),
        ("ngrip.csv", {"column": "ca", "reverse": True}, "step 10"),
    ],
)
def test_measured_files_read_as_they_are(name, options, said, measured):
    data = bl.read(measured(name), **options)
    assert said in repr(data)
    expected = pd.read_csv(measured(name), comment="#")[data.names[0]].to_numpy()
    np.testing.assert_allclose(data.x, expected[:: -1 if "reverse" in options else 1])


SHARED_FOLDER = settings(
    max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@SHARED_FOLDER
@given(
    values=st.lists(st.floats(-50, 50) | st.just(np.nan), max_size=20),
    style=st.sampled_from(
        [(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "# café\n", "My run\n\n"]),
    gap=st.sampled_from(["NaN", "NA", ".", "null"]),
    flipped=st.booleans(),
)
def test_any_mix_of_dialects_reads_back_exactly(
    values, style, encoding, end, title, gap, flipped, read
):
    x = [0.5, 1.25, -3.5, *values]
    frame = pd.DataFrame({"Time": np.arange(len(x)) * 0.25, "µ": x})[:: -1 if flipped else 1]
    text = title + frame.to_csv(
        sep=style[0], decimal=style[1], na_rep=gap, index=False, lineterminator="\n"
    )
    data = read(text.replace("\n", end).encode(encoding))
    np.testing.assert_array_equal(data.x, x)
    assert (data.dt, data.names) == (0.25, ("µ",))


@SHARED_FOLDER
@given(st.text('0123456789.,;\t \n\n\n-e"#x:/', max_size=60))
@pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")
def test_any_text_gives_a_series_or_an_input_error(read, text):
    with contextlib.suppress(bl.InputError):
        assert read(text, dt=1).n_transitions >= 2


def two_columns(heading, stamps, values):
    return f"{heading},x\n" + "".join(f"{t},{x}\n" for t, x in zip(stamps, values, strict=False))


@pytest.mark.parametrize(
    ("heading", "unit", "dt"),
    [("time (ps)", "ns", 0.01), ("t [msec]", "s", 0.01), ("time (kyr)", "year", 1e4)],
)
def test_units_of_other_fields_are_converted(heading, unit, dt, read):
    data = read(two_columns(heading, range(0, 60, 10), X), time_unit=unit)
    assert data.dt == pytest.approx(dt)


def test_an_unknown_unit_is_not_relabelled_in_silence(read):
    text = two_columns("time (ticks)", range(6), X)
    assert read(text).time_unit == "ticks"
    with pytest.warns(bl.LangevinWarning, match="no known unit"):
        read(text, time_unit="s")


@pytest.mark.parametrize(
    ("form", "step", "unit"),
    [
        ("%Y%m", "MS", "month"),
        ("%Y.%m", "MS", "month"),
        ("%Y%m%d", "D", "day"),
        ("%y%m%d", "D", "day"),
        ("%Y%j", "D", "day"),
        ("%Y%m%d%H", "h", "hour"),
        ("%Y%m%d%H%M", "min", "min"),
        ("%Y%m%d%H%M%S", "s", "s"),
        ("%H%M%S", "s", "s"),
        ("%M:%S.0", "s", "s"),
    ],
)
def test_dates_written_as_numbers_are_dates(form, step, unit, read, ou_path):
    stamps = pd.date_range("2020-11-01 10:00", periods=200, freq=step).strftime(form)
    data = read(two_columns("time", stamps, ou_path(200)), time_unit=unit)
    assert data.dt == pytest.approx(1)


@pytest.mark.parametrize("first", [0, 100000, 190001, 20200101])
def test_a_plain_count_is_not_a_date(first, read, ou_path):
    assert read(two_columns("time", range(first, first + 200), ou_path(200))).dt == 1


def test_quarters_and_unix_times_are_converted(read):
    quarters = pd.period_range("1990Q2", periods=6, freq="Q")
    assert read(two_columns("date", quarters, X), time_unit="year").dt == pytest.approx(0.25)
    for per_second in (1, 1000):
        stamps = (1_600_000_000 + 1800 * np.arange(6)) * per_second
        assert read(two_columns("timestamp", stamps, X), time_unit="hour").dt == 0.5


def test_a_time_range_is_in_the_files_own_time_zone(read, ou_path):
    days = pd.date_range("2020-03-20", "2020-04-05", freq="h", tz="Europe/Berlin")
    series = pd.Series(ou_path(len(days)), days.rename("time"), name="x")
    for content in (series.to_csv(), series[::-1].to_csv(), series.to_frame().to_parquet()):
        data = read(content, time_unit="hour", time_range=("2020-03-28", "2020-03-30"))
        np.testing.assert_array_equal(data.x, series["2020-03-28":"2020-03-30"])


@pytest.mark.parametrize("options", [{}, {"float_format": "%.4f"}])
def test_the_column_numbers_of_pandas_are_no_data(options, read, ou_path):
    x = 50 + ou_path(100)
    data = read(pd.DataFrame(x).to_csv(index=False, **options), dt=1)
    np.testing.assert_allclose(data.x, x, atol=1e-4)


@pytest.mark.parametrize("form", ["{:g}", "{:.17g}"])
def test_a_series_may_begin_at_zero(form, read, ou_path):
    x = ou_path(100)
    assert len(read("\n".join(map(form.format, x - x[0])), dt=1)) == 100


def test_frame_numbers_show_lost_and_interleaved_rows(read, ou_path):
    x = ou_path(100)
    with pytest.warns(bl.LangevinWarning, match="missing in 1 place"):
        read(two_columns("frame", [*range(50), *range(90, 140)], x), dt=0.1)
    with pytest.raises(bl.InputError, match="trajectories"):
        read(two_columns("frame", np.arange(100) // 2, x), dt=0.1)


@pytest.mark.parametrize(
    "top", ['# made today\n@    title "Pull"\n@TYPE xy\n# t x\n', "#! FIELDS t x\n#! SET a\n"]
)
def test_the_headers_of_simulation_programs_are_comments(top, read):
    assert_clean(read(top + "\n".join(ROWS).replace(",\n", ",nan\n").replace(",", " ")))


@pytest.mark.parametrize(
    ("about", "dt"),
    [
        ({"units": "days since 1850-01-01", "calendar": "noleap"}, 1 / 365.25),
        ({"units": "months since 1990-01-01"}, 1 / 12),
    ],
)
def test_netcdf_times_need_no_usual_calendar(about, dt, read):
    dataset = xr.Dataset({"x": ("time", X)}, {"time": ("time", np.arange(6), about)})
    data = read(bytes(dataset.to_netcdf(engine="scipy")), time_unit="year")
    assert data.dt == pytest.approx(dt)


@pytest.mark.parametrize("lost", [0.03, 0.25])
@pytest.mark.parametrize("heading", ["frame", "t"])
def test_lost_rows_are_flagged_however_many(heading, lost, read, ou_path):
    kept = np.flatnonzero(np.random.default_rng(0).random(500) > lost)
    with pytest.warns(bl.LangevinWarning, match="seem to be missing"):
        read(two_columns(heading, kept, ou_path(500)), dt=0.1)


def test_row_numbers_show_lost_rows_and_fresh_starts(read, ou_path):
    frame = pd.DataFrame({"x": ou_path(1500)})
    with pytest.warns(bl.LangevinWarning, match="missing in 2 place"):
        read(frame.drop([70, 300]).to_csv(), dt=1)
    with pytest.warns(bl.LangevinWarning, match="starts again"):
        assert len(read(frame.assign(seq=frame.index % 1024).to_csv(index=False), dt=1)) == 1500


@pytest.mark.parametrize("rate", [950, 1020])
def test_coarse_stamps_beside_the_step_raise_no_warning(rate, read, ou_path):
    text = two_columns("time", np.round(np.arange(2000) / rate, 3), ou_path(2000))
    assert read(text, dt=1 / rate).n_transitions == 1999


@pytest.mark.parametrize("other", ["frame_y", "t_out", "frame_rate"])
def test_a_name_alone_does_not_make_a_clock(other, read, ou_path):
    x = ou_path(100)
    np.testing.assert_array_equal(read(two_columns(other, x[::-1], x), "x", dt=1).x, x)


@pytest.mark.parametrize(
    ("heading", "first", "step", "unit", "dt"),
    [
        ("year", 200_000_000, 1000, "year", 1000),
        ("timestamp", -2900 * 86400, 86400, "day", 1),
        ("timestamp", 500_000_000, 60, "min", 1),
        ("timestamp", 1_700_000_000 * 10**9, 200, "us", 0.2),
        ("time", 1.7e9, 0.01, "min", 0.01 / 60),
        ("time", 1_700_000_000, 60, None, 60),
    ],
)
def test_large_times_keep_their_meaning_and_digits(heading, first, step, unit, dt, read, ou_path):
    text = two_columns(heading, first + step * np.arange(300), ou_path(300))
    assert read(text, time_unit=unit).dt == pytest.approx(dt)


def test_numbers_that_roll_over_are_converted_or_flagged(read, ou_path):
    clock, x = pd.date_range("2020-01-01 09:57", periods=300, freq="s"), ou_path(300)
    assert read(two_columns("time", clock.strftime("%H%M%S").astype(int), x), time_unit="s").dt == 1
    with pytest.warns(bl.LangevinWarning, match="round numbers"):
        read(two_columns("time", [f"{1940 + i // 4}.{i % 4 + 1}" for i in range(300)], x))


@pytest.mark.parametrize(
    ("form", "span"),
    [
        ("%Y%m", (200101, 200110)),
        ("%Y.%m", (2001.01, 2001.10)),
        ("%y%m%d", ("010101", "011001")),
        ("%Y%m", ("2001-01", "2001-10")),
        ("%Y-%m-%d", ("2001Q1", "2001-10-01 00:00+00:00")),
        (1, (978307200, 1001894400)),
        (1000, (978307200000, 1001894400000)),
    ],
)
def test_a_time_range_may_be_written_as_the_dates_are(form, span, read, ou_path):
    months, x = pd.date_range("2000", periods=60, freq="MS"), ou_path(60)
    stamps = months.strftime(form) if isinstance(form, str) else months.as_unit("s").asi8 * form
    data = read(two_columns("timestamp", stamps, x), time_unit="year", time_range=span)
    np.testing.assert_array_equal(data.x, x[12:22])
