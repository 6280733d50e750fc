import json
import re
import zlib

import arviz as az
import h5py
import numpy as np
import pytest
import xarray as xr

import bayes_langevin as bl


@pytest.fixture
def saved(ou_fit, ou_posterior, tmp_path):
    bl.save(tmp_path / "run.nc", ou_fit, ou_posterior)
    return tmp_path / "run.nc"


def test_a_flipped_bit_anywhere_is_refused(saved, ou_fit):
    whole, random = saved.read_bytes(), np.random.default_rng(0)
    estimate = whole.index(ou_fit.estimates.to_numpy().tobytes())
    heaps = [found.start() + 24 for found in re.finditer(b"GCOL", whole)]  # a string's length
    for place in [0, estimate, *heaps, *random.integers(len(whole) - 72, size=100), -1]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << random.integers(8)
        saved.write_bytes(damaged)
        with pytest.raises(bl.InputError, match="damaged or edited"):
            bl.load(saved)


@pytest.mark.parametrize("path", ["fit/estimate", "series/values", "posterior/Q", "fit", "series"])
def test_an_edited_array_or_attribute_is_refused_by_name(path, saved):
    with h5py.File(saved, "a") as file:
        if isinstance(file[path], h5py.Group):
            file[path].attrs["version" if path == "fit" else "about"] += " "
        else:
            file[path][0] = np.nextafter(file[path][0], np.inf)
    with pytest.raises(bl.InputError, match=rf"wrong checksum of /{path}\)"):
        bl.load(saved)


def test_a_file_still_loads_once_arviz_has_added_to_it(saved, ou_fit, tmp_path):
    xr.Dataset({"a": ("i", [1.0])}).to_netcdf(saved, "a", group="mine", engine="h5netcdf")
    with az.from_netcdf(saved) as opened:
        opened["posterior"]["variance"] = opened["posterior"]["Q"] / opened["posterior"]["gamma"]
        opened.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    assert "mine" in bl.load(saved)[1]
    fit, posterior = bl.load(tmp_path / "copy.nc")
    assert "variance" in posterior["posterior"]
    assert fit.estimates.equals(ou_fit.estimates)


def test_the_checksum_of_a_variable_is_defined_for_good(saved, ou_fit):
    described = b"/dimensions(1,)parameter/values(2,)" + ou_fit.estimates.to_numpy("<f8").tobytes()
    with h5py.File(saved) as file:
        fill = b"_FillValue(1,)" + np.array(np.nan, "<f8").tobytes()
        assert json.loads(file.attrs["checksums"])["/fit/estimate"] == zlib.crc32(described + fill)
