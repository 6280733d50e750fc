import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayes_langevin as bl
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.data.dask_source import DaskSource
from bayes_langevin.data.series import recording_of

X = [1.0, 3.0, np.nan, 2.0, 5.0, 4.0]
T = np.arange(6) * 0.5


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (X, {"dt": 0.5}),
        ([1, 3, None, 2, 5, 4], {"t": list(T)}),
        (np.ma.masked_equal([1, 3, 9, 2, 5, 4], 9), {"dt": 0.5}),
        (pd.Series([1, 3, None, 2, 5, 4], dtype="Int64"), {"dt": 0.5}),
        (pd.Series(X, T), {}),
        (
            pd.DataFrame({"x": X}, pd.date_range("2020", periods=6, freq="30min", tz="CET")),
            {"time_unit": "h"},
        ),
        (xr.DataArray(X, {"time": pd.to_timedelta(T, "s")}), {"time_unit": "s"}),
        (da.from_array(np.array(X), 1), {"dt": 0.5}),
    ],
)
def test_every_container_gives_the_same_steps(x, options):
    data = bl.TimeSeries(x, **options)
    assert (data.dt, data.n_transitions, data.n_gaps) == (0.5, 3, 1)
    assert recording_of(data).transitions().dx.ravel().tolist() == [2, 3, -1]


def test_a_short_array_is_copied_and_cannot_be_changed():
    x = np.array(X)
    data = bl.TimeSeries(x, dt=1)
    x[0] = 99
    assert data.x[0] == 1
    assert not data.x.flags.writeable


@pytest.mark.parametrize(
    ("t", "dt"),
    [
        (np.round(np.arange(3000) / 1500, 4), 1 / 1500),
        (np.round(np.arange(50) / 3, 3), 1 / 3),
        (np.array([float(f"{i / 7:.6g}") for i in range(9000)]), 1 / 7),
        (np.arange(5000, dtype=np.float32) * np.float32(0.01), 0.01),
        (1.7e9 + np.arange(5000) * 1e-3, 1e-3),
        (np.cumsum(np.full(100_000, 0.1)), 0.1),
        (pd.date_range("1999-01-31", periods=40, freq="ME"), 1 / 12),
        (pd.period_range("1999", periods=40, freq="Q"), 1 / 4),
        (np.delete(np.arange(500) * 0.01, 77), None),
        (np.delete(np.arange(500), 77), None),
        (np.cumsum(np.tile([0.1, 0.2], 50)), None),
        (np.arange(500) + np.random.default_rng(0).uniform(0, 0.05, 500), None),
        (pd.bdate_range("2020", periods=100), None),
    ],
)
def test_rounded_stamps_are_even_and_others_are_not(t, dt):
    found = bl.TimeSeries(np.sin(np.arange(len(t))), t=t, time_unit="year").dt
    assert found == (dt and pytest.approx(dt, rel=2e-5))


def test_rounded_stamps_with_a_lost_row_have_two_steps():
    t = np.delete(np.round(np.arange(3000) / 1500, 4), 99)
    steps = np.diff(bl.TimeSeries(np.sin(np.arange(2999)), t=t).t) * 1500
    np.testing.assert_allclose(steps, 1 + (np.arange(2998) == 98), rtol=1e-4)


def test_thinning_never_spans_a_gap_or_joins_trajectories():
    x = np.arange(3.0 * BLOCK)
    x[[4, BLOCK, BLOCK + 1, 2 * BLOCK - 2]] = np.nan
    thin = bl.TimeSeries.from_trajectories([x, [0, 1, 2, 3]], dt=0.5).thin(3)
    runs = [4, BLOCK - 5, BLOCK - 4, BLOCK + 1, 4]
    assert (thin.dt, thin.n_gaps) == (1.5, 3)
    assert thin.n_transitions == sum((n - 1) // 3 for n in runs)
    assert set(recording_of(thin).transitions().dx.ravel()) == {3}


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([], {"dt": 1}, "empty"),
        ([np.nan] * 5, {"dt": 1}, "empty"),
        ([2] * 9, {"dt": 1}, "constant"),
        ([1, 2], {"dt": 1}, "Too few"),
        ([1, 2, np.inf, 3], {"dt": 1}, "infinity at index 2"),
        (["1", "b", "3"], {"dt": 1}, "numbers"),
        ([1j, 2, 3], {"dt": 1}, "real"),
        (X, {}, "step is missing"),
        (X, {"dt": 0}, "positive"),
        (X, {"dt": 1, "t": T}, "not both"),
        (X, {"t": T[:3]}, "shape"),
        (X, {"t": [0, 1, 2, 2, 3, 4]}, "index 3 is repeated"),
        (X, {"t": [0, 1, 3, 2, 4, 5]}, "out of order"),
        (np.ones((2, 50)), {"dt": 1}, "Transpose"),
        (X, {"t": pd.date_range("2020", periods=6)}, "time_unit"),
        ("a.csv", {"dt": 1}, "bl.read"),
    ],
)
def test_bad_input_is_refused(x, options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.TimeSeries(x, **options)


def test_no_step_is_lost_or_doubled_at_the_edge_of_a_chunk():
    x = np.random.default_rng(0).standard_normal(BLOCK + 30)
    x[[0, 9, 10, 13, BLOCK + 13]] = np.nan
    t = np.cumsum(np.random.default_rng(1).uniform(1, 2, len(x)))
    whole = bl.TimeSeries(x, t=t)
    lazy = bl.TimeSeries(da.from_array(x, ((1, 0, 1, 8, 1, 2, BLOCK + 10, 7),)), t=t)
    assert repr(lazy) == repr(whole)
    assert len(lazy) == len(x)
    np.testing.assert_array_equal(
        recording_of(lazy).transitions().dx.ravel(), np.diff(x)[~np.isnan(np.diff(x))]
    )
    np.testing.assert_array_equal(lazy.thin(2).x, whole.thin(2).x)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_fit_of_the_array(ou_path):
    x, model = ou_path(700_000, dt=0.0005), bl.Model.load("kleinhans")
    expected = bl.fit(model, bl.TimeSeries(x, dt=0.0005))
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        fit = bl.fit(model, bl.TimeSeries(da.from_array(x, 90_000), dt=0.0005))
        assert bl.check(fit)["passed"].all()
        assert bl.nonparametric(fit.data)["n"].sum() == len(x) - 1
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 8
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(fit.estimates, expected.estimates, atol=1e-7)


def test_a_given_step_does_not_hide_an_index_in_disorder_or_with_holes(ou_path):
    dated = pd.Series(ou_path(100), pd.date_range("2020", periods=100))
    with pytest.raises(bl.InputError, match="out of order"):
        bl.TimeSeries(dated[::-1], dt=1)
    for series in (dated, dated.reset_index(drop=True)):
        with pytest.warns(bl.LangevinWarning, match="missing in 1 place"):
            bl.TimeSeries(series.drop(series.index[40:50]), dt=1)
    assert bl.TimeSeries(dated.reset_index(drop=True)[::-1], dt=1).n_transitions == 99


@pytest.mark.parametrize("unit", ["ns", "ms"])
def test_a_timedelta_is_not_taken_for_its_count(unit):
    with pytest.raises(bl.InputError, match="dt must be a positive number"):
        bl.TimeSeries([1, 2, 4], dt=np.timedelta64(10, unit))


def test_an_index_that_shows_separate_runs_is_flagged(ou_path):
    runs = [pd.Series(ou_path(50, seed=seed)) for seed in range(3)]
    for joined in (pd.concat(runs), pd.concat(runs, keys=range(3))):
        with pytest.warns(bl.LangevinWarning, match="trajectories"):
            bl.TimeSeries(joined, dt=1)


def test_a_dask_frame_stays_out_of_memory(ou_path):
    frame = pd.DataFrame({"u": ou_path(500)}, pd.date_range("2020", periods=500, freq="h"))
    lazy = dd.from_pandas(frame, npartitions=4)
    for data in (bl.TimeSeries(lazy, time_unit="hour"), bl.TimeSeries(lazy["u"], dt=1)):
        assert (data.dt, data.names) == (1, ("u",))
        assert isinstance(recording_of(data).source, DaskSource)
        np.testing.assert_array_equal(
            recording_of(data).transitions().dx[:, 0], np.diff(frame["u"])
        )


def test_a_given_step_does_not_hide_many_repeats_in_an_index(ou_path):
    series = pd.Series(ou_path(100), pd.Index(np.arange(100) // 2, name="t"))
    with pytest.warns(bl.LangevinWarning, match="repeated in 50 place"):
        bl.TimeSeries(series, dt=1)
    assert bl.TimeSeries(series, dt=0.5).n_transitions == 99


def test_an_unknown_unit_of_a_coordinate_is_not_relabelled_in_silence():
    array = xr.DataArray(X, {"time": ("time", T, {"units": "ticks"})})
    assert bl.TimeSeries(array).time_unit == "ticks"
    with pytest.warns(bl.LangevinWarning, match="no known unit"):
        bl.TimeSeries(array, time_unit="s")


DAYS = pd.date_range("2021-01-20", periods=60)


@pytest.mark.parametrize(
    "index",
    [
        *(DAYS.strftime(form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y", "day %j")),
        pd.Index(1950 + np.arange(60)),
        pd.RangeIndex(60, name="n"),
    ],
)
def test_an_index_that_runs_backwards_gives_a_warning(index, ou_path):
    series = pd.Series(ou_path(60), index)
    assert bl.TimeSeries(series, dt=1).n_transitions == 59
    with pytest.warns(bl.LangevinWarning, match="index runs backwards"):
        bl.TimeSeries(series[::-1], dt=1)


def test_an_index_of_date_objects_holds_the_times(ou_path):
    series = pd.Series(ou_path(60), DAYS.date)
    assert bl.TimeSeries(series, time_unit="hour").dt == 24
    with pytest.raises(bl.InputError, match="out of order"):
        bl.TimeSeries(series[::-1], dt=1)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("name", "t"),
    [("time", np.sqrt(np.arange(60))), ("TimeMs", np.arange(60) ** 2), ("s", T[1] * np.arange(60))],
)
def test_a_column_of_times_is_not_taken_as_a_variable_in_silence(kind, name, t, ou_path):
    with pytest.warns(bl.LangevinWarning, match=f"Column {name} looks like the time"):
        bl.TimeSeries(kind({name: t, "x": ou_path(60)}), dt=1)
    growing = kind({"mass": np.exp(ou_path(60)).cumsum(), "T": ou_path(60)})
    np.testing.assert_array_equal(bl.TimeSeries(growing, dt=1).x, growing.to_numpy())


def test_a_polars_column_of_dates_is_no_variable(ou_path):
    with pytest.raises(bl.InputError, match=r"Column 'day' holds datetime.*bl\.read"):
        bl.TimeSeries(pl.DataFrame({"day": list(DAYS.date), "x": ou_path(60)}), dt=1)
    np.testing.assert_array_equal(bl.TimeSeries(pl.Series([1, 3, None, 2, 5, 4]), dt=1).x, X)


@pytest.mark.parametrize("index", [DAYS, pd.RangeIndex(60), pd.Index(np.arange(60) / 10)])
def test_an_input_whose_index_differs_gives_a_warning(index, ou_path):
    x, u = pd.Series(ou_path(60), index), ou_path(60, seed=1)
    for same in (u, pd.Series(u), pd.Series(u, index.copy())):
        bl.TimeSeries(x, dt=1, inputs={"u": same})
    for other in (index + (index[1] - index[0]), index[::-1]):
        with pytest.warns(bl.LangevinWarning, match="index of the input u does not match"):
            bl.TimeSeries(x, dt=1, inputs={"u": pd.Series(u, other)})


def test_a_stated_unit_is_not_relabelled_or_pooled_in_silence():
    with pytest.warns(bl.LangevinWarning, match="in ms, but are taken as s"):
        bl.TimeSeries(pd.Series(X, pd.Index(T, name="time (ms)")), time_unit="s")
    with pytest.warns(bl.LangevinWarning, match="in s, but are taken as min"):
        bl.TimeSeries(bl.TimeSeries(X, dt=1, time_unit="s"), time_unit="min")
    runs = [pd.Series(X, name=name) for name in ("x (nm)", "x (µm)")]
    with pytest.warns(bl.LangevinWarning, match="nm and µm"):
        bl.TimeSeries.from_trajectories(runs, dt=1)
