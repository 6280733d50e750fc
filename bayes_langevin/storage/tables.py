"""Tables and series as CSV."""

from typing import TextIO

import numpy as np
import pandas as pd

from bayes_langevin.data.series import TimeSeries, recording_of

_ROWS_AT_ONCE = 20_000  # of a series, since a row takes some 300 bytes while it is formatted


def to_csv(table: pd.DataFrame) -> str:
    """CSV in which no text can pass for a formula in a spreadsheet."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    table = table.reset_index(drop=table.index.name is None).rename(columns=inert)
    texts = {name: column.map(inert) for name, column in table.items() if column.dtype.kind == "O"}
    return table.assign(**texts).to_csv(index=False, lineterminator="\n")


def write_series(series: TimeSeries, stream: TextIO) -> None:
    """Times, values and inputs as CSV. Times are printed to 15 digits, values in full."""
    for block in recording_of(series).blocks():
        times, shared = block.times(), int(block.start > 0)
        for first in range(shared, len(times), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            table = pd.DataFrame(block.x[rows], columns=list(series.names))
            for name, values in block.inputs.items():
                table[name] = values[rows]
            table.insert(0, "t", np.char.mod("%.15g", times[rows]))
            table.to_csv(stream, index=False, header=first == 0, lineterminator="\n")
