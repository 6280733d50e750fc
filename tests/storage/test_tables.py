import tracemalloc

import numpy as np
import pandas as pd

import bayes_langevin as bl
from bayes_langevin.data import blocks
from bayes_langevin.storage import tables


def test_a_long_series_is_written_whole_in_less_than_its_own_memory(ou_path, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 5000)
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 600)
    series = bl.TimeSeries(ou_path(80_000), dt=0.01)
    with (tmp_path / "x.csv").open("w") as stream:
        tracemalloc.start()
        tables.write_series(series, stream)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    t, x = np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1).T
    np.testing.assert_array_equal(x, series.x)
    np.testing.assert_allclose(t, series.t, rtol=1e-14)
    assert peak < series.x.nbytes


def test_text_in_a_table_cannot_pass_for_a_spreadsheet_formula():
    table = pd.DataFrame({"=a": ["@b", "c"], "d": [-1.5, 2]})
    assert tables.to_csv(table) == "'=a,d\n'@b,-1.5\nc,2.0\n"
