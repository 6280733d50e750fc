"""The inputs of a series, as a model or a table of bins needs them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import ArraySource, Block, MappedSource, Source
from bayes_langevin.data.drive import Drive
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.errors import InputError


def require_inputs(data: Recording, names: Sequence[str]) -> None:
    for name in names:
        if name not in data.input_names:
            has = f" (it has {', '.join(data.input_names)})" if data.input_names else ""
            raise InputError(
                f"This needs the input {name}, which the series lacks{has}. Give it as "
                f'TimeSeries(..., inputs={{"{name}": ...}}) '
                f'or read(..., inputs=["{name}"]) (--input {name}).'
            )


def driven_by(data: Recording, names: Sequence[str]) -> Recording:
    """The series with a gap at each point where one of these inputs is missing."""
    if not names:
        return data
    require_inputs(data, names)
    firsts = data.reduce(partial(_first_rows, names), np.minimum)
    for name, (infinity, value, _) in zip(names, firsts, strict=True):
        if np.isfinite(infinity):
            raise InputError(
                f"The input {name} holds an infinity at index {infinity:.0f}. "
                "Replace it with NaN to mark a gap."
            )
        if np.isinf(value):
            raise InputError(f"Every value of the input {name} is missing. Check the column.")
    if np.isinf(firsts[:, 2]).all():
        return data
    return data.reopened(_changed(data.source, partial(_with_gaps, names)), data.names)


def _first_rows(names: Sequence[str], block: Block) -> Array:
    """For each input, the first row where it is infinite, where it is there for a reading, and
    where it is missing for one; or else infinity."""
    present, rows = ~replace(block, partial=True).missing(), []
    for name in names:
        missing = np.isnan(block.inputs[name])
        kinds = np.isinf(block.inputs[name]), present & ~missing, present & missing
        rows.append([block.start + kind.argmax() if kind.any() else np.inf for kind in kinds])
    return np.array(rows)


def _with_gaps[Points: (Block, ArraySource)](names: Sequence[str], points: Points) -> Points:
    lost = np.any([np.isnan(points.inputs[name]) for name in names], axis=0)
    return replace(points, x=np.where(lost[:, None], np.nan, points.x))


def _with_column[Points: (Block, ArraySource)](name: str, points: Points) -> Points:
    return replace(points, x=np.column_stack([points.x, points.inputs[name]]))


def _changed(source: Source, change: Callable[[Any], Any]) -> Source:
    """What is in memory stays there, and the rest changes block by block."""
    return change(source) if isinstance(source, ArraySource) else MappedSource(source, change)


def beside_input(data: Recording, name: str) -> Recording:
    """The series with this input as a further variable, to bin by."""
    both = _changed(driven_by(data, [name]).source, partial(_with_column, name))
    return data.reopened(both, (*data.names, f"the input {name}"))


def typical_drive(data: Recording, names: Sequence[str]) -> Drive:
    """The median time, and the median of each of these inputs."""
    source = held_part(data).in_memory()
    inputs = {name: float(np.nanmedian(source.inputs[name])) for name in names}
    return Drive(float(np.nanmedian(source.times())), inputs)
