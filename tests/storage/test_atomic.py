import itertools
import os
import signal
import tracemalloc

import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.data import blocks
from bayes_langevin.storage import atomic

NAMES = ("a", "b", "stale", "fresh")
OLD = {"a": "old", "b": "old", "stale": "old", "mine": "kept"}
NEW = {"a": "new", "b": "new", "fresh": "new", "mine": "kept"}


def contents(folder, pattern="*"):
    return {path.name: path.read_text() for path in folder.glob(pattern)}


def full_disk():
    raise OSError(28, "No space left on device")


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def hears_ctrl_c():
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, former)


@pytest.mark.usefixtures("hears_ctrl_c")
@pytest.mark.parametrize("mishap", [full_disk, ctrl_c])
def test_a_mishap_at_any_moment_leaves_the_old_files_and_never_a_mixture(mishap, tmp_path):
    def replace_files(moment):
        """With the mishap before that operation on the disk."""
        clock = itertools.count()

        def watched(operation):
            def run(*arguments, **options):
                assert not {"old", "new"} <= set(contents(tmp_path, "[!.]*").values())
                if next(clock) == moment:
                    mishap()
                return operation(*arguments, **options)

            return run

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(atomic, "_claim", watched(atomic._claim))
            for name in ("replace", "mkdir", "fsync"):
                patch.setattr(os, name, watched(getattr(os, name)))
            with atomic.together(tmp_path, NAMES, overwrite=True) as drafts:
                for name in ("a", "b", "fresh"):
                    (drafts / name).write_text("new")

    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    for moment in range(1, 12):  # two folders, three flushes, three files out and three in
        with pytest.raises(KeyboardInterrupt if mishap is ctrl_c else bl.InputError):
            replace_files(moment)
        assert contents(tmp_path) == OLD
    replace_files(12)
    assert contents(tmp_path) == NEW


def test_a_file_that_appears_during_the_work_is_not_replaced(tmp_path):
    def write():
        with atomic.together(tmp_path, NAMES, overwrite=False) as drafts:
            for name in ("a", "b"):
                (drafts / name).write_text("new")
            (tmp_path / "b").write_text("theirs")

    with pytest.raises(bl.InputError, match="exists already"):
        write()
    assert contents(tmp_path) == {"b": "theirs"}


def test_a_folder_with_the_name_of_a_result_is_not_replaced(tmp_path):
    (tmp_path / "a").mkdir()
    with pytest.raises(bl.InputError, match="not a file"):
        atomic.try_folder(tmp_path, NAMES, overwrite=True)


def test_a_long_series_is_written_whole_in_less_than_its_own_memory(ou_path, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 5000)
    monkeypatch.setattr(atomic, "_ROWS_AT_ONCE", 600)
    series = bl.TimeSeries(ou_path(80_000), dt=0.01)
    with (tmp_path / "x.csv").open("w") as stream:
        tracemalloc.start()
        atomic.write_series(series, stream)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    t, x = np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1).T
    np.testing.assert_array_equal(x, series.x)
    np.testing.assert_allclose(t, series.t, rtol=1e-14)
    assert peak < series.x.nbytes
