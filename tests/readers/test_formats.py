"""Binary files. Those in samples/ hold X at the times T, as written by xlwt, odfpy, hdf5storage
and the netCDF library."""

import bz2
import gzip
import inspect
import io
import json
import lzma
import pickle
import tarfile
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import bayes_langevin as bl
from bayes_langevin.readers.formats import columnar

T, X = np.arange(6) * 0.5, np.array([1.5, -0.25, np.nan, 2.125, 3.0, 0.75])
FRAME = pd.DataFrame({"t": T, "x": X})
CSV = FRAME.to_csv(index=False).encode()


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def sample(name):
    return (Path(__file__).parent / "samples" / name).read_bytes()


def zipped(stream, members):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def hdf5(stream, datasets):
    with h5py.File(stream, "w") as file:
        for path, values in datasets.items():
            file[path] = values


def tarred(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


FILES = {
    "xls": lambda: sample("series.xls"),
    "ods": lambda: sample("series.ods"),
    "MATLAB 7.3": lambda: sample("series-7.3.mat"),
    "CDF-5": lambda: sample("series-cdf5.nc"),
    "MATLAB 5": lambda: saved(savemat, {"t": T, "x": X, "rate": 2, "who": "me"}),
    "MATLAB struct": lambda: saved(savemat, {"run": {"t": T, "x": X}}, do_compression=True),
    "MATLAB matrix": lambda: saved(savemat, {"data": FRAME.to_numpy()}),
    "npz": lambda: saved(np.savez_compressed, t=T, x=X, about={"rate": 2}),
    "npy records": lambda: saved(np.save, FRAME.to_records(index=False)),
    "HDF5": lambda: saved(hdf5, {"a/b/t": T, "a/b/x": X.astype(">f4"), "rate": 2}),
    "HDF5 records": lambda: saved(hdf5, {"log": FRAME.to_records(index=False)}),
    "netCDF records": lambda: bytes(
        FRAME.set_index("t").to_xarray().to_netcdf(engine="scipy", unlimited_dims=["t"])
    ),
    "Feather": lambda: saved(FRAME.to_feather),
    "JSON records": lambda: FRAME.to_json(orient="records", indent=2),
    "JSON lines": lambda: FRAME.to_json(orient="records", lines=True),
    "JSON columns": lambda: FRAME.to_json(),
    "JSON split": lambda: FRAME.to_json(orient="split", index=False),
    "JSON values": lambda: FRAME.to_json(orient="values"),
    "JSON by time": lambda: FRAME.set_index("t").to_json(),
    "JSON lists": lambda: json.dumps(FRAME.to_dict("list")),
    "JSON nested": lambda: json.dumps({"count": 6, "data": FRAME.astype(str).to_dict("records")}),
    "zip": lambda: saved(zipped, {"run/a.csv": CSV, "__MACOSX/._a.csv": "junk"}),
    "zipped workbook": lambda: saved(zipped, {"a.ods": sample("series.ods")}),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "gzipped Parquet": lambda: gzip.compress(FRAME.to_parquet()),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_series(kind, read):
    data = read(FILES[kind]())
    assert_array_equal(data.x, X)
    assert data.dt == 0.5


@pytest.mark.parametrize("kind", [kind for kind in FILES if "JSON" not in kind])
def test_half_a_file_is_refused_without_a_traceback(kind, read):
    content = FILES[kind]()
    with pytest.raises(bl.InputError):
        read(content[: len(content) // 2], "x")


def test_an_array_is_chosen_by_its_path(read):
    content = saved(hdf5, {"one/x": X, "two/x": -X, "two/long": np.arange(9.0), "clock": T})
    with pytest.raises(bl.InputError, match=r"arrays one/x \(6,\), two/x \(6,\)\. Choose one"):
        read(content, "x", dt=1)
    assert_array_equal(read(content, "/two/x", dt=1).x, -X)
    assert_array_equal(read(content, sheet="one", dt=1).x, X)
    assert read(content, "one/x", time="clock").dt == 0.5
    with pytest.raises(bl.InputError, match="Did you mean 'two/long'"):
        read(content, "two/lung", dt=1)


def test_a_matrix_stands_beside_its_times(read):
    content = saved(savemat, {"t": T, "pos": np.array([X, -X])})
    assert_array_equal(read(content, "pos[1]").x, -X)
    assert_array_equal(read(content, "pos").x, np.column_stack([X, -X]))
    assert read(content, "pos", shape="columns").n_transitions == 6


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7\n1 0 obj\n", "PDF"),
        (b"\x89PNG\r\n\x1a\n", "image"),
        (b"RIFF\x24\x08\0\0WAVEfmt ", "sound"),
        (b"SIMPLE  =                    T", "FITS"),
        (b"SQLite format 3\0", "SQLite"),
        (b"TDSm\x0e\0\0\0", "TDMS"),
        (b"<!DOCTYPE html><p>404</p>", "web page"),
        (pickle.dumps([1.0, 2.0]), "pickle"),
        (saved(tarred), "tar"),
        (saved(zipped, {"a.csv": CSV, "b.csv": CSV}), "zip archive of 2 files: a.csv, b.csv"),
        (
            np.random.default_rng(0).normal(size=500).tobytes(),
            r"binary file of an unknown kind \(.txt",
        ),
        (np.arange(500, dtype="i2").tobytes(), "binary file"),
        (b'{"x": [1, 2', "JSON, but cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_refused_by_its_name(content, name, read):
    with pytest.raises(bl.InputError, match=name):
        read(content, dt=1)


def test_far_cells_of_a_sheet_cost_nothing(read):
    book = openpyxl.Workbook()
    for row in [["t", "x"], *FRAME.replace(np.nan, None).to_numpy().tolist()]:
        book.active.append(row)
    book.active["XFD900000"].number_format = "0.0"
    assert_array_equal(read(saved(book.save)).x, X)
    book.active["XFD900000"] = 1
    with pytest.raises(bl.InputError, match="up to column XFD and row 900000"):
        read(saved(book.save))


@pytest.mark.parametrize(
    "stamps",
    [
        pd.date_range("2020-01-01 23:00", periods=6, freq="30min"),
        pd.date_range("2020-01-01 23:00", periods=6, freq="30min").time,
        pd.timedelta_range("23h", periods=6, freq="30min"),
    ],
)
def test_typed_times_are_read(stamps, read):
    book = openpyxl.Workbook()
    for row in [["when", "x"], *zip(stamps, FRAME["x"].replace(np.nan, None), strict=True)]:
        book.active.append(row)
    for content in (saved(book.save), FRAME.assign(t=stamps).to_parquet()):
        assert read(content, time_unit="hour").dt == 0.5


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.nan_to_num(X, nan=9.969209968386869e36).astype("f4"), {}),
        (np.nan_to_num(8 * X, nan=-32767).astype("i2"), {"scale_factor": 0.125}),
        (np.nan_to_num(X, nan=50), {"valid_range": [-10.0, 10.0]}),
        (np.nan_to_num(X, nan=-50), {"valid_min": -10.0}),
        (
            np.nan_to_num(8 * X, nan=30).astype("i2"),
            {"scale_factor": 0.125, "valid_max": np.int16(24)},
        ),
        (np.nan_to_num(X, nan=-1e20).astype("f4"), {"missing_value": -1e20}),
    ],
)
def test_what_netcdf_masks_is_a_gap(stored, attrs, engine, read):
    dataset = xr.Dataset(
        {"x": ("t", stored, attrs), "t_bnds": (("t", "end"), np.ones((6, 2)))}, {"t": T}
    )
    content = dataset.to_netcdf(engine=engine, encoding={"x": {"_FillValue": None}})
    assert_array_equal(read(bytes(content)).x, X)


@pytest.mark.parametrize(
    ("counts", "attrs", "unit", "dt"),
    [
        (
            15 + 30 * np.arange(6),
            {"units": "days since 1850-01-01", "calendar": "360_day"},
            "year",
            1 / 12,
        ),
        (np.arange(6), {"units": "days since 1850-01-01", "calendar": "360_day"}, "year", 1 / 360),
        (np.arange(6), {"units": "days since 1850-01-01", "calendar": "360_day"}, "hour", 24),
        (
            [15.5, 45, 74.5, 105, 135.5, 166],
            {"units": "days since 1850-01-01", "calendar": "noleap"},
            "month",
            1,
        ),
        (np.arange(6), {"units": "hours since 2000-01-01"}, "min", 60),
        (10 * np.arange(6), {"units": "ms"}, "s", 0.01),
        (10 * np.arange(6), {"units": "ms"}, None, 10),
    ],
)
def test_units_count_alike_in_a_file_and_in_xarray(counts, attrs, unit, dt, read):
    array = xr.DataArray(X, {"time": ("time", counts, attrs)}, name="x")
    decoded = xr.decode_cf(array.to_dataset(), decode_timedelta=False)
    found = [bl.TimeSeries(each, time_unit=unit) for each in (array, decoded)]
    found.append(read(bytes(array.to_netcdf(engine="scipy")), time_unit=unit))
    assert_allclose([data.dt for data in found], dt)
    assert {data.time_unit for data in found} == {unit or "ms"}


def test_a_range_of_dates_holds_in_a_models_calendar(read, x):
    attrs = {"units": "days since 1850-01-01", "calendar": "360_day"}
    array = xr.DataArray(x, {"time": ("time", np.arange(120), attrs)}, name="x")
    content = bytes(array.to_netcdf(engine="scipy"))
    assert_array_equal(read(content, time_range=("1850-02", "1850-02-30")).x, x[30:60])


@pytest.mark.parametrize("option", [{"separator": ";"}, {"lines": (2, 5)}, {"sheet": "a"}])
def test_an_option_for_another_format_is_refused(option, read):
    with pytest.raises(bl.InputError, match=f"Leave out {next(iter(option))}"):
        read(FRAME.to_parquet(), **option)


def test_a_series_does_not_change_with_its_npy_file(tmp_path, x):
    np.save(path := tmp_path / "a.npy", x)
    data = bl.read(path, dt=1)
    np.save(path, -x)
    assert_array_equal(data.x, x)


def test_reading_leaves_the_filters_of_warnings_alone(tmp_path, x, monkeypatch):
    """`catch_warnings` is not safe in threads: one may put back the filters that another set."""
    callers, enter = [], warnings.catch_warnings.__enter__

    def entering(self):
        callers.append(inspect.currentframe().f_back.f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", entering)
    days = pd.date_range("2021", periods=120).strftime("%d %b %Y")
    pd.DataFrame({"date": days, "x": x}).to_csv(path := tmp_path / "a.csv", index=False)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(bl.read, path, time_unit="day").result().dt == 1
    assert not [name for name in callers if name.startswith("bayes_langevin")]


@pytest.mark.parametrize(("frequency", "dt"), [("M", 1), ("Q-NOV", 3), ("Y", 12)])
def test_periods_are_dates(frequency, dt, read):
    frame = FRAME.assign(t=pd.period_range("2018", periods=6, freq=frequency))
    for content in (frame.to_parquet(), frame.set_index("t").to_parquet(), saved(frame.to_feather)):
        assert read(content, time_unit="month").dt == pytest.approx(dt)
    assert bl.read(frame, time_unit="month").dt == pytest.approx(dt)
    # So it comes from a file of an older pandas, before pandas has told Arrow of the type.
    about = {"ARROW:extension:name": "pandas.period"}
    about["ARROW:extension:metadata"] = json.dumps({"freq": frequency.replace("Y", "A-DEC")})
    schema = pa.schema([pa.field("t", pa.int64(), metadata=about), pa.field("x", pa.float64())])
    table = columnar._whole_table(pa.table([frame["t"].array.asi8, X], schema=schema))
    assert table.head[0][1][:7] == f"{frame['t'][1].start_time:%Y-%m}"


def test_a_virtual_dataset_is_read_from_its_sources(tmp_path, x, read):
    hdf5(tmp_path / "part.h5", {"x": x})
    layout = h5py.VirtualLayout((120,), float)
    layout[:] = h5py.VirtualSource("part.h5", "x", (120,))
    with h5py.File(path := tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
        file["linked/x"] = h5py.ExternalLink("part.h5", "x")
    assert_array_equal(bl.read(path, "/x", dt=1).x, x)
    assert_array_equal(bl.read(path, "linked/x", dt=1).x, x)
    with pytest.raises(bl.InputError, match="virtual dataset"):
        read(gzip.compress(path.read_bytes()), dt=1)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(bl.InputError, match="virtual dataset"):
        bl.read(path, dt=1)


def test_a_dataset_is_found_by_each_of_its_links(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"one/t": T, "one/x": X, "one/alias": h5py.SoftLink("/one/x")})
        file.update({"one/loop": h5py.SoftLink("/"), "one/broken": h5py.SoftLink("/nothing")})
    assert_array_equal(bl.read(path).x, X)
    with h5py.File(path, "a") as file:
        file.update({"two/t": file["one/t"], "two/y": -X, "three": h5py.SoftLink("/two")})
    for name, values in (("alias", X), ("two/y", -X), ("y", -X), ("three/y", -X)):
        data = bl.read(path, name)
        assert_array_equal(data.x, values)
        assert data.dt == 0.5


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        ([5, -7, 9, 20_000], {"valid_range": np.array([-32768, 65535], "i4")}),
        ([5, 40_000, 9, 20_000], {"_Unsigned": "True"}),
        ([5, 40_000, 9, 20_000], {"_Unsigned": "true", "valid_range": np.array([0, -2], "i2")}),
        ([5, 40_000, 9, 20_000], {"valid_range": np.array([0, 65535], "i4")}),
    ],
)
def test_the_range_and_the_sign_of_a_short_do_not_wrap(values, attrs, read):
    dataset = xr.Dataset({"x": ("t", np.array(values).astype("i2"), attrs)}, {"t": T[:4]})
    assert_array_equal(read(bytes(dataset.to_netcdf(engine="scipy"))).x, values)


def sheet_of(rows):
    book = openpyxl.Workbook()
    book.create_sheet("Empty", 0)
    book.active = 1
    for row in rows:
        book.active.append(row)
    return book


def test_a_sheets_clock_counts_on_past_midnight(read, x):
    book = sheet_of([["time", "x"], *zip((22 + np.arange(120) / 2) / 24, x, strict=True)])
    for (cell,) in book.active["A2:A121"]:
        cell.number_format = "hh:mm"
    assert read(saved(book.save), time_unit="min").dt == 30


def test_a_merged_id_holds_for_its_rows(read, x, runs_of):
    book = sheet_of([["id", "x"], *zip("a" * 60 + "b" * 60, x, strict=True)])
    book.active.merge_cells("A2:A61")
    book.active.merge_cells("A62:A121")
    runs = runs_of(read(saved(book.save), trajectory="id", dt=1))
    np.testing.assert_equal(runs, {"a": x[:60], "b": x[60:]})


def test_a_formula_without_a_saved_value_is_no_gap(read, x):
    rows = [[v, v if i < 100 else f"=A{i + 2}"] for i, v in enumerate(x)]
    content = saved(sheet_of([["x", "y"], *rows, ["=SUM(A2:A121)"]]).save)
    assert_array_equal(read(content, "x", dt=1).x, x)
    with pytest.raises(bl.InputError, match=r"row 102 is a formula.*no saved values"):
        read(content, "y", dt=1)
    with pytest.raises(bl.InputError, match="no saved values"):
        read(saved(sheet_of([["y"], *[["=RAND()"]] * 9]).save), dt=1)
