"""Binary files. Those in samples/ hold X at the times T, as written by xlwt, odfpy, hdf5storage
and the netCDF library."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import bayes_langevin as bl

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
