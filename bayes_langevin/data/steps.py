"""The step lengths of a series, and thinning it to longer ones."""

from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import ArraySource, Block
from bayes_langevin.data.recording import Recording, Thinning
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.spool import Spool

_SAME = 1e-6  # the relative difference of two steps that is only the rounding of their stamps
_WIDEST = 1e-4  # the most by which a chain of such differences may add up within one length
_KEPT = 100_000  # points of the series before thinning, which show a correlation of 0.01


def distinct_steps(data: Recording, limit: int) -> Array | None:
    """In increasing order, those within round-off counted once; None if there are more."""
    if data.dt is not None:
        return np.array([data.dt])

    def few(steps: Array) -> Array | None:
        steps = np.unique(steps)
        first = np.flatnonzero(np.diff(steps, prepend=-np.inf) > _SAME * steps)
        lowest = np.repeat(steps[first], np.diff(first, append=len(steps)))
        is_narrow = (steps <= lowest * (1 + _WIDEST)).all()
        return steps[first] if len(first) <= limit and is_narrow else None

    def of_block(block: Block) -> Array | None:
        return few(block.transitions().tau)

    return data.reduce(
        of_block, lambda a, b: None if a is None or b is None else few(np.append(a, b))
    )


def usual_step(data: Recording) -> float:
    """The length that nine steps in ten do not exceed."""
    return data.once("usual step", lambda: float(np.quantile(data.transitions(100_000).tau, 0.9)))


def nearest_step(tau: Array, lengths: Array) -> np.ndarray:
    """The index of each step among the sorted lengths."""
    return np.searchsorted((lengths[1:] + lengths[:-1]) / 2, tau)


def thinned(data: Recording, every: int) -> Recording:
    """The count starts again after each gap, of which one row is kept so that no step spans it."""
    values, times = Spool(), Spool()
    inputs = {name: Spool() for name in data.input_names}
    run_start, was_missing = 0, False
    for block in data.blocks():
        shared = int(block.start > 0)
        x, t = block.x[shared:], block.times()[shared:]
        rows, missing = block.start + shared + np.arange(len(x)), np.isnan(x).any(axis=1)
        starts = np.maximum.accumulate(np.where(missing, rows + 1, run_start))
        opens_gap = missing & (~np.append(was_missing, missing[:-1]) | np.isnan(t))
        keep = np.where(missing, opens_gap, (rows - starts) % every == 0)
        values.add(x[keep])
        times.add(t[keep])
        for name, spool in inputs.items():
            spool.add(block.inputs[name][shared:][keep])
        run_start, was_missing = starts[-1], missing[-1]
    dt = None if data.dt is None else data.dt * every
    signals = {name: spool.finish() for name, spool in inputs.items()}
    source = ArraySource(values.finish(), times.finish(), dt, inputs=signals)
    notes = (*data.notes, f"thinned to 1 in {every}")
    thin = Recording.open(source, dt, data.names, data.time_unit, data.labels, notes)
    before = data.thinned_from or Thinning(held_part(data, _KEPT), 1)
    origin = replace(before, every=before.every * every)
    return replace(thin, unread=data.unread, thinned_from=origin if origin.every > 1 else None)
