"""Writing files so that nothing is lost: whole or not at all, and never over an old one unasked."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_langevin.data.series import TimeSeries
from bayes_langevin.errors import InputError


def refuse_to_replace(path: Path) -> InputError:
    return InputError(
        f"{path} exists already. Choose another name, or replace it with overwrite=True "
        "(--overwrite)."
    )


@contextmanager
def atomic(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` only if the writing succeeds."""
    path = Path(path)
    draft = path.with_name(f".{path.stem[:100]}.{secrets.token_hex(4)}{path.suffix}")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    if os.path.lexists(path) and not overwrite:
        raise refuse_to_replace(path)
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if overwrite:
            draft.replace(path)
        else:
            _claim(draft, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder and its free space."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def _claim(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # fails if the name was taken meanwhile
    except OSError:
        if os.path.lexists(path):
            raise refuse_to_replace(path) from None
        draft.replace(path)  # a file system without links


def to_csv(table: pd.DataFrame) -> str:
    """CSV in which no text can pass for a formula in a spreadsheet."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    table = table.reset_index(drop=table.index.name is None).rename(columns=inert)
    texts = {name: column.map(inert) for name, column in table.items() if column.dtype.kind == "O"}
    return table.assign(**texts).to_csv(index=False, lineterminator="\n")


def write_series(series: TimeSeries, target: Any) -> None:
    """Times and values as CSV. Times are printed to 15 digits, values in full."""
    table = pd.DataFrame(series.x, columns=list(series.names))
    table.insert(0, "t", np.char.mod("%.15g", series.t))
    table.to_csv(target, index=False, lineterminator="\n")
