from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_langevin as bl
from bayes_langevin.data.selection import held_part, window_of
from bayes_langevin.data.series import recording_of
from bayes_langevin.data.trajectories import split

RUNS = {"a": [1.0, 3, np.nan, 2, 5, 4, 1, 2], "lone": [7.0], 3: [np.nan, 2, 1, 4, 2, 3, np.nan]}


def runs_of(series):
    return {run.labels[0]: run.x[:, 0] for run in split(recording_of(series))}


def test_a_series_splits_into_the_runs_that_made_it():
    series = bl.TimeSeries.from_trajectories(RUNS, dt=0.5)
    for same in (series, bl.TimeSeries(series), bl.TimeSeries(series, dt=2)):
        np.testing.assert_equal(runs_of(same), {str(key): x for key, x in RUNS.items()})
    assert [run.n_transitions for run in split(recording_of(series))] == [5, 0, 4]
    assert [run.t[0] for run in split(recording_of(series))] == [0, 0, 0]


def test_runs_without_names_are_numbered_and_nested_ones_stay_apart():
    series = bl.TimeSeries.from_trajectories(RUNS.values(), dt=1)
    assert recording_of(series).labels == ("0", "1", "2")
    nested = bl.TimeSeries.from_trajectories({"old": series, "new": RUNS["a"]}, dt=1)
    assert list(runs_of(nested)) == ["old/0", "old/1", "old/2", "new"]


def test_times_by_key_go_to_their_own_run():
    runs = {"a": [1, 2, 4], "b": [2, 1, 3]}
    series = bl.TimeSeries.from_trajectories(runs, t={"b": [5, 6, 8], "a": [0, 1, 2]})
    np.testing.assert_array_equal(series.t, [0, 1, 2, np.nan, 5, 6, 8])
    with pytest.raises(bl.InputError, match="keys"):
        bl.TimeSeries.from_trajectories(runs, t={"a": [0, 1, 2]})


def test_labels_outlast_thinning_and_selection():
    series = bl.TimeSeries.from_trajectories(RUNS, dt=1)
    np.testing.assert_equal(
        runs_of(series.thin(2)), {"a": [1, np.nan, 2, 4, 2], "lone": [7], "3": [2, 4, 3, np.nan]}
    )
    assert window_of(recording_of(series), 9, 17).labels == ("lone", "3")
    part = held_part(recording_of(series), 12)
    assert sum(run.n_transitions for run in split(part)) == part.n_transitions


def test_ids_and_file_names_become_labels(tmp_path, ou_path):
    frame = pd.DataFrame({"id": ["07"] * 5 + ["b"] * 5, "x": ou_path(10)})
    paths = [tmp_path / "one.csv", tmp_path / "two.csv"]
    for path in paths:
        frame.to_csv(path, index=False)
    assert list(runs_of(bl.read(paths[0], trajectory="id", dt=1))) == ["07", "b"]
    assert list(runs_of(bl.read(paths, trajectory="id", dt=1)))[1:3] == ["one.csv/b", "two.csv/07"]
    frame[["x"]].to_csv(paths[0], index=False)
    assert list(runs_of(bl.read([paths[0]] * 2, dt=1))) == ["one.csv", "one.csv (2)"]


def test_labels_are_saved_and_old_files_are_numbered(tmp_path, ou_path):
    runs = {name: ou_path(200, dt=0.2, seed=seed) for seed, name in enumerate(["α", "b"])}
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries.from_trajectories(runs, dt=0.2), "exact")
    bl.save(tmp_path / "run.nc", fit)
    np.testing.assert_equal(runs_of(bl.load(tmp_path / "run.nc")[0].data), runs)
    old, _ = bl.load(Path(__file__).parents[1] / "storage" / "format-1" / "exact.nc")
    assert list(runs_of(old.data)) == [str(i) for i in range(recording_of(old.data).n_trajectories)]
