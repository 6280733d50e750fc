"""A series with its variables chosen and put in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_langevin.data.blocks import ArraySource, Block, Source
from bayes_langevin.data.series import TimeSeries
from bayes_langevin.errors import InputError


@dataclass(frozen=True)
class _Columns:
    source: Source
    columns: list[int]

    def _select(self, block: Block) -> Block:
        return replace(block, x=np.ascontiguousarray(block.x[:, self.columns]))

    def blocks(self) -> Iterator[Block]:
        return map(self._select, self.source.blocks())

    def reduce[T](self, function: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        return self.source.reduce(lambda block: function(self._select(block)), merge)


def require_series(data: object) -> None:
    if not isinstance(data, TimeSeries):
        raise InputError(
            f"Expected a TimeSeries, received {type(data).__name__}. Wrap the values with their "
            "step: bl.TimeSeries(x, dt=...)."
        )


def match_variables(data: TimeSeries, variables: Sequence[str]) -> TimeSeries:
    """The columns that belong to a model's variables: by name if all are there, else in order."""
    require_series(data)
    names = data.names
    if tuple(variables) == names or len(variables) == len(names) == 1:
        return data
    listing = f"The model has the variables {', '.join(variables)}, the data {', '.join(names)}."
    if len(variables) != len(names):
        raise InputError(f"{listing} Select as many columns as the model has variables.")
    if set(variables) != set(names):
        if any(v != name and v in names for v, name in zip(variables, names, strict=True)):
            raise InputError(f"{listing} Rename the columns so that they match.")
        return data
    columns, old = [names.index(variable) for variable in variables], data._source
    source: Source = _Columns(old, columns)
    if isinstance(old, ArraySource) and not isinstance(old.x, np.memmap):
        source = replace(old, x=old.x[:, columns])
    return TimeSeries._from_source(
        source, data.dt, tuple(variables), data.time_unit, data._n_trajectories, data._notes
    )
