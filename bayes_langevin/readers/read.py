"""From a user's files to a series."""

import os
import re
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.series import TimeSeries, as_series
from bayes_langevin.data.trajectories import distinct, join_sources
from bayes_langevin.errors import InputError, warn
from bayes_langevin.readers.one_file import Contents, read_file
from bayes_langevin.readers.request import Request, several
from bayes_langevin.readers.transform import Transform

_SENTINEL = re.compile(r"99(\.9+)?|\d?999+(\.\d+)?|8888+|7777+|3276[78]|65535")
"""Numbers that often mark a gap, with either sign."""


def read(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    column: str | int | Sequence[str | int] | None = None,
    *,
    dt: float | None = None,
    time: str | int | Sequence[str | int] | Literal[False] | None = None,
    time_unit: str | None = None,
    trajectory: str | int | None = None,
    inputs: str | Sequence[str] | None = None,
    transform: str | Sequence[str] | None = None,
    reverse: bool = False,
    time_range: tuple[Any, Any] | None = None,
    missing: Any = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    shape: str | None = None,
    lines: tuple[int | None, int | None] | None = None,
    separator: str | Sequence[int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progressbar: bool = True,
) -> TimeSeries:
    """Read a series from text, a workbook, Parquet, Feather, JSON, NumPy, MATLAB, HDF5 or netCDF.

    Print the result to see what was read and guessed. A large file is read in bounded memory.

    Parameters
    ----------
    source : path or sequence of paths
        "-" is standard input. Several files are trajectories. Each may be compressed.
    column : str, int or sequence, optional
        A name, a path within the file, or a position from 0; several for a vector state. Needed
        if there is a choice.
    dt : float, optional
        The step. It overrides the file's times, which then order and select the rows and show
        lost ones. Beside frame numbers, it is the time from one frame to the next.
    time : str, int, sequence or False, optional
        The column of times, if it is not evident, or those of the year, month, day and so on.
        False takes the rows as they stand.
    time_unit : str, optional
        The unit for dates, such as "s", "day" or "year". Numeric times are converted to it if
        their heading gives a unit.
    trajectory : str or int, optional
        A column whose values tell runs apart. They become the runs' labels.
    inputs : sequence of str, optional
        Columns that were measured beside the values, such as a forcing or each point's error.
    transform : str or sequence of str, optional
        A formula for the values, such as "log(x)" or "0.16*x", in which x is each column in turn.
        Or one for each column, in the names of the columns.
    reverse : bool
        The times are ages, which run against time. Without times, the rows run against time.
    time_range : (first, last), optional
        Inclusive, as written in the file; None leaves an end open. "1998-12" includes that month.
    missing : value or sequence, optional
        Further marks of a gap, such as -999.
    date_format : str, optional
        Such as "%d/%m/%Y"; "excel", "matlab" or "unix s" for counts; "number" for no dates.
    time_zone : str, optional
        Of dates that name none, such as "Europe/Berlin". With "UTC" the clocks never change.
    shape : {"table", "rows", "columns", "months", "stacked"}, optional
        A plain table; a run in each row; a run in each column; a year in each row with the months
        across; or runs below one another, each with its time starting again.
    lines : (first, last), optional
        The lines of text or rows of a sheet that hold the data, from 1. None finds an end.
    separator : str or sequence of int, optional
        A character, "tab" or "space"; or the widths of the columns.
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str, optional
        The sheet of a workbook, or the group or matrix in a file of arrays.
    progressbar : bool
        For large files.

    Returns
    -------
    TimeSeries
    """
    paths: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("read takes a path, or a list of paths. For values, use bl.TimeSeries.")
    request = Request.checked(
        columns=column,
        time=time,
        trajectory=trajectory,
        inputs=inputs,
        dt=dt,
        time_unit=time_unit,
        time_zone=time_zone,
        time_range=time_range,
        date_format=date_format,
        reverse=reverse,
        missing=missing,
        shape=shape,
        lines=lines,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    formula = Transform(several(transform)) if several(transform) else None
    files = []
    for path, name in zip(paths, _file_names(paths), strict=True):
        try:
            files.append(read_file(path, name, request, progressbar))
        except InputError as error:
            raise InputError(f"In {name}: {error}") from error.__cause__
    _warn_once(files)
    series = _joined(files, request)
    _warn_of_sentinels(series)
    if formula is not None:
        series = series.reopened(
            formula(series.in_memory(), series.names), formula.names(series.names)
        )
        series = replace(series, notes=(*series.notes, formula.describe()))
    return as_series(series)


def read_signal(path: str, column: str) -> Array:
    """One column in the order of its times. Unlike a series, it may be constant or one value."""
    choices = dict.fromkeys(
        field.name for field in fields(Request) if field.name != "ignores_times"
    )
    request = Request.checked(**choices | {"columns": column, "dt": 1, "reverse": False})
    try:
        placed = read_file(path, Path(path).name, request, False).placed
    except InputError as error:
        raise InputError(f"In {Path(path).name}: {error}") from error.__cause__
    return np.zeros(0) if placed is None else np.asarray(placed.source.x[:, 0], dtype=float)


def _file_names(paths: list[str | os.PathLike[str]]) -> list[str]:
    """With as many of their folders as it takes to tell them apart."""
    parts = [Path("standard input" if path == "-" else path).parts for path in paths]
    depth = 1
    while len({each[-depth:] for each in parts}) < len(set(parts)):
        depth += 1
    return ["/".join(each[-depth:]) for each in parts]


def _warn_once(files: list[Contents]) -> None:
    for kind in dict.fromkeys(kind for file in files for kind in file.warnings):
        first, *others = (file for file in files if kind in file.warnings)
        start = f"In {first.name}: " if len(files) > 1 else ""
        end = f" The like holds for {len(others):,} more file(s)." if others else ""
        warn(start + first.warnings[kind] + end)


def _joined(files: list[Contents], request: Request) -> Recording:
    found = [(file, file.placed) for file in files if file.placed is not None]
    if not found:
        raise InputError(
            "No rows are left, so the series is empty. Check time_range (--time-range)."
        )
    if len({(file.names if len(file.names) > 1 else (), runs.unit) for file, runs in found}) > 1:
        raise InputError(
            "The files differ in their columns or time units. Give column and time_unit."
        )
    sources = [runs.source for _, runs in found]
    source = sources[0] if len(sources) == 1 else join_sources(sources)
    names, unit = found[-1][0].names, found[-1][1].unit
    if request.inputs:
        values, rest = np.hsplit(source.x, [len(names)])
        source = replace(source, x=values, inputs=dict(zip(request.inputs, rest.T, strict=True)))
    labels = found[0][1].labels
    if len(files) > 1:
        labels = distinct(
            f"{file.name}/{run}" if run else file.name
            for file, runs in found
            for run in runs.labels
        )
    notes = [file.note for file in files]
    notes = notes if len(notes) < 5 else [*notes[:3], f"and {len(notes) - 3} more files"]
    series = Recording.open(
        source, source.dt, names, unit, labels if any(labels) else ("0",), tuple(notes)
    )
    return replace(
        series, unread=tuple(dict.fromkeys(name for file in files for name in file.unread))
    )


def _warn_of_sentinels(series: Recording) -> None:
    summary = series.summary
    for i, name in enumerate(series.names):
        for extreme in (summary.minimum[i], summary.maximum[i]):
            if _SENTINEL.fullmatch(f"{abs(extreme):.7g}") or abs(extreme) > 1e29:
                sample = next(series.blocks()).x[:, i]
                others = sample[np.isfinite(sample) & (sample != extreme)]
                if len(others) and np.abs(others - extreme).min() > np.ptp(others):
                    warn(
                        f"{name} has the value {extreme:g}, far from all others. If it marks a "
                        f"gap, give missing={extreme:g} (--missing={extreme:g})."
                    )
