import contextlib
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayes_langevin as bl
from bayes_langevin.data import spool
from bayes_langevin.data.files import table

X = [1.5, -0.25, np.nan, 2.125, 3.0, 0.75]
CLEAN = "t,x\n0,1.5\n0.5,-0.25\n1,\n1.5,2.125\n2,3\n2.5,0.75\n"
HEADER, *ROWS = CLEAN.splitlines()
FRAME = pd.read_csv(io.StringIO(CLEAN))


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *arguments, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bl.read(path, *arguments, **options)

    return write_and_read


def assert_clean(data):
    np.testing.assert_array_equal(data.x, X)
    assert data.dt == 0.5


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("x", "µ°").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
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
        (gzip.compress(CLEAN.encode())[:30], {}, "whole"),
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
    assert isinstance(data._source.x, np.memmap)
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
