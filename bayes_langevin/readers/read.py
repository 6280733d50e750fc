"""From a user's files to a series."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data import headings
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.series import TimeSeries, as_series
from bayes_langevin.data.trajectories import distinct, join_sources
from bayes_langevin.errors import InputError, listing, warn
from bayes_langevin.readers.far_values import far_values, written
from bayes_langevin.readers.formats.columnar import is_frame
from bayes_langevin.readers.one_file import Contents, read_file
from bayes_langevin.readers.request import Request, several
from bayes_langevin.readers.transform import Transform


def read(
    source: Any,
    column: str | int | Sequence[str | int] | None = None,
    *,
    dt: float | None = None,
    time: str | int | Sequence[str | int] | Literal[False] | None = None,
    time_unit: str | None = None,
    trajectory: str | int | Sequence[str | int] | None = None,
    inputs: str | int | Sequence[str | int] | Mapping[str, str | int] | None = None,
    where: Mapping[Any, Any] | None = None,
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
    """Read a series from a file or a data frame.

    A file may be text, a workbook, Parquet, Feather, JSON, NumPy, MATLAB, HDF5 or netCDF.
    Print the result to see what was read and guessed. A large file is read in bounded memory.

    Parameters
    ----------
    source : path, data frame, or a list of them
        "-" is standard input, and a file may be compressed. A data frame is one of pandas, or any
        table with Arrow's interface, such as one of polars. Several sources are trajectories.
    column : str, int or sequence, optional
        A name, a path within the file, or a position from 0; several for a vector state. Needed
        if there is a choice.
    dt : float, optional
        The step. It overrides the file's times, which then order and select the rows and show
        lost ones. Beside frame numbers, it is the time from one frame to the next.
    time : str, int, sequence or False, optional
        The column of times, if it is not evident, or those of its parts, such as year and week or
        date and hour. False takes the rows as they stand.
    time_unit : str, optional
        The unit for dates, such as "s", "day" or "year". Numeric times are converted to it if
        their heading gives a unit.
    trajectory : str, int or sequence, optional
        The column, or columns, whose values tell runs apart. They become the runs' labels.
    inputs : str, int, sequence or dict, optional
        Columns that were measured beside the values, such as a forcing or each point's error.
        A dict gives them new names, as in ``{"err": 2}``.
    where : dict, optional
        Keeps the rows in which each of these columns has this value, or one of a list of values,
        as in ``{"variable": "temp"}``.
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
    if not paths or not all(
        isinstance(path, str | os.PathLike) or is_frame(path) for path in paths
    ):
        raise InputError(
            "read takes a path or a data frame, or a list of them. Collect a lazy frame first. "
            "For plain values, use bl.TimeSeries."
        )
    request = Request.checked(
        columns=column,
        time=time,
        trajectory=trajectory,
        inputs=inputs,
        where=where,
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
    series = _joined(files)
    _warn_of_far_values(series, files)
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


def _file_names(sources: list[Any]) -> list[str]:
    """With as many of their folders as it takes to tell them apart."""
    frame = "table {}" if len(sources) > 1 else "the table"
    paths = [frame.format(i) if is_frame(each) else each for i, each in enumerate(sources)]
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


def _joined(files: list[Contents]) -> Recording:
    found = [(file, file.placed) for file in files if file.placed is not None]
    if not found:
        raise InputError(
            "No rows are left, so the series is empty. Check time_range (--time-range)."
        )
    if len({(f.names if len(f.names) > 1 else (), f.inputs, runs.unit) for f, runs in found}) > 1:
        raise InputError(
            "The files differ in their columns or time units. Give column and time_unit."
        )
    sources = [runs.source for _, runs in found]
    source = sources[0] if len(sources) == 1 else join_sources(sources)
    names, unit = found[-1][0].names, found[-1][1].unit
    _require_like_units([file for file, _ in found])
    if inputs := found[0][0].inputs:
        values, rest = np.hsplit(source.x, [len(names)])
        source = replace(source, x=values, inputs=dict(zip(inputs, rest.T, strict=True)))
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


def _require_like_units(files: list[Contents]) -> None:
    """Of each variable and input, among all its runs."""
    for stated in zip(*(file.units for file in files), strict=True):
        places: dict[str | None, str] = {}
        for place, unit in itertools.chain(*(units.items() for units in stated)):
            places.setdefault(unit, place)
        if len(units := headings.distinct_units(places)) < 2:
            continue
        listed = listing([f"{unit} in {places[unit]}" for unit in units])
        remedy = (
            "Convert them to one. In Python, read each with a transform such as "
            '"0.001*x", and join them with TimeSeries.from_trajectories.'
        )
        if headings.are_surely_units(units):
            raise InputError(f"The runs differ in their units: {listed}. {remedy}")
        warn(f"The runs are pooled, though they may differ in their units: {listed}. {remedy}")


def _warn_of_far_values(series: Recording, files: list[Contents]) -> None:
    source, summary = series.in_memory(), series.summary
    signals = [*source.x.T, *source.inputs.values()]
    for i, name in enumerate((*series.names, *source.inputs)):
        known = (summary.minimum[i], summary.maximum[i]) if i < series.n_variables else None
        for value, is_code in far_values(signals[i], known):
            found = [(file, lines) for file in files if len(lines := file.lines_with(i, value))]
            if not (is_code or sum(len(lines) for _, lines in found) > 1):
                continue
            file, lines = found[0]
            shown = ", ".join(f"{line:.0f}" for line in lines[:5])
            shown += f" and {len(lines) - 5:,} more" * (len(lines) > 5)
            text = written(value)
            warn(
                f"{name} has the value {text}, far from all others, at {file.place}"
                f"{'s' * (len(lines) > 1)} {shown}{f' of {file.name}' * (len(files) > 1)}. "
                f"If it marks a gap, give missing={text} (--missing={text})."
            )
