import itertools
import os
import signal

import pytest

import bayes_langevin as bl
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
            atomic.write_files(tmp_path, dict.fromkeys(("a", "b", "fresh"), b"new"), True, NAMES)

    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    for moment in range(1, 12):  # two folders, three flushes, three files out and three in
        with pytest.raises(KeyboardInterrupt if mishap is ctrl_c else bl.InputError):
            replace_files(moment)
        assert contents(tmp_path) == OLD
    replace_files(12)
    assert contents(tmp_path) == NEW


def test_a_file_that_appears_during_the_work_is_not_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "b").write_text("theirs"))
    with pytest.raises(bl.InputError, match="exists already"):
        atomic.write_files(tmp_path, {"a": b"new", "b": b"new"}, False, NAMES)
    assert contents(tmp_path) == {"b": "theirs"}


def test_a_folder_with_the_name_of_a_result_is_not_replaced(tmp_path):
    (tmp_path / "a").mkdir()
    with pytest.raises(bl.InputError, match="not a file"):
        atomic.try_folder(tmp_path, NAMES, overwrite=True)
