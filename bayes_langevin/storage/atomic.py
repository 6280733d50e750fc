"""Writing files so that nothing is lost: whole or not at all, and never over an old one unasked."""

import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_langevin.errors import InputError


def _refuse_to_replace(path: Path) -> InputError:
    return InputError(
        f"{path} exists already. Choose another name, or replace it with overwrite=True "
        "(--overwrite)."
    )


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder and its free space."
        ) from error


def _require_free(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise _refuse_to_replace(path)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is in the way, and is not a file. Move it, or write elsewhere.")


def try_file(path: Path, overwrite: bool) -> None:
    """Make sure, by trying, that `atomic` could write this file. It leaves nothing behind."""
    with _writing(path):
        if not path.parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist. Create it first.")
        _require_free(path, overwrite)
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".") as trial:
            trial.write(b"\n")


def try_folder(folder: Path | None, names: Sequence[str], overwrite: bool) -> None:
    """Make sure, by trying, that `write_files` could write these. It leaves nothing behind."""
    if folder is None:
        return
    with _writing(folder), _created(folder):
        for name in names:
            try_file(folder / name, overwrite)


@contextmanager
def _created(folder: Path) -> Iterator[None]:
    """The folder and its parents. Those that are new go again if they stay empty."""
    lineage = (folder, *folder.parents)
    if any(path.exists() and not path.is_dir() for path in lineage):
        raise InputError(
            f"{folder} cannot be a folder, since a file is in the way. Choose another."
        )
    new = [path for path in lineage if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for path in new:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def atomic(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` only if the writing succeeds."""
    path = Path(path)
    try_file(path, overwrite)
    draft = path.with_name(f".{path.stem[:50]}.{secrets.token_hex(4)}{path.suffix}")
    with _writing(path):
        try:
            yield draft
            _flush(draft)
            if overwrite:
                draft.replace(path)
            else:
                _claim(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def write_files(
    folder: Path, contents: Mapping[str, bytes], overwrite: bool, names: Sequence[str]
) -> None:
    """Write files by name, which take their places in `folder` all or not at all.

    `names` are all the files that such a result can have: with `overwrite`, none of an earlier
    result is left.
    """
    with _writing(folder), _created(folder):
        drafts = folder / f".new-{secrets.token_hex(4)}"
        try:
            drafts.mkdir()
            for name, content in contents.items():
                (drafts / name).write_bytes(content)
                _flush(drafts / name)
            for name in names:
                _require_free(folder / name, overwrite)
            _exchange(drafts, folder, names if overwrite else ())
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


def _exchange(drafts: Path, folder: Path, replaced: Sequence[str]) -> None:
    """Move all the old files aside before any new one moves in, so that not even a power cut can
    mix them. They are deleted once all the new ones are in place."""
    aside, placed = folder / f".old-{secrets.token_hex(4)}", []
    with _interrupt_deferred() as interrupted:
        aside.mkdir()
        try:
            for name in replaced:
                if os.path.lexists(folder / name):
                    (folder / name).replace(aside / name)
            for draft in sorted(drafts.iterdir()):
                _claim(draft, folder / draft.name)
                placed.append(folder / draft.name)
            if interrupted.is_set():
                raise KeyboardInterrupt
        except BaseException:
            for path in placed:
                path.unlink()
            for old in list(aside.iterdir()):
                old.replace(folder / old.name)
            aside.rmdir()
            raise
        shutil.rmtree(aside, ignore_errors=True)


@contextmanager
def _interrupt_deferred() -> Iterator[threading.Event]:
    """Ctrl-C only sets the event, so that every move that was made can be undone."""
    interrupted = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or not callable(signal.getsignal(signal.SIGINT)):
        yield interrupted
        return
    former = signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, former)


def _flush(path: Path) -> None:
    with path.open("r+b") as written:
        os.fsync(written.fileno())


def _claim(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # fails if the name was taken meanwhile
    except OSError:
        if os.path.lexists(path):
            raise _refuse_to_replace(path) from None
        draft.replace(path)  # a file system without links
