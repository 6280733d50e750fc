"""What the filter knows of a series beside its rows. It holds for any part of the series too."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import first_times, held_part
from bayes_langevin.model.equation import Equation

SAMPLE = 20_000
"""Points of a long series from which the filter takes what it needs only roughly."""

FEWEST_NODES = 257
"""Of the table in `splines`, across the box. They resolve any polynomial of use."""

_MARGIN = 1e-3  # of the data's range, by which the box keeps off the ends of the domain
_LATER = 0.5**0.5  # of the duration: irrational, so that no season is at its zero there


@lru_cache(maxsize=256)
def is_exact(equation: Equation) -> bool:
    """Whether a step of any length has a closed form, and needs no substeps."""
    if equation.observation.exposure and (
        equation.signals.interpolated or equation.depends_on_time
    ):
        return False
    is_steady = not equation.degree(equation.terms, ["t"])  # though a reading may depend on t
    return equation.has_linear_readings and equation.has_linear_ramps and is_steady


def starts_at_reading(equation: Equation) -> bool:
    """Whether the first point of a trajectory is all that is known of its first state."""
    return equation.is_seen_directly and not equation.has_informative_start


@dataclass(frozen=True)
class Frame:
    """The filter holds the readings relative to `centre`, and the state relative to `anchor`, so
    that a large offset costs no digits. In a program, the entries are symbols."""

    centre: Array  # (p,) the mean of each reading
    spread: Array  # (p,) and its standard deviation
    anchor: Array  # (d,) a typical state
    box: Array  # (2,) the range of the state that the table in `splines` covers
    first_time: float
    duration: float
    substep: float  # the longest that one may be
    start_mean: Array  # (d,) from the anchor: of the first state, or reading if that shows it all
    start_covariance: Array  # (d, d); all 0 if the start is the model's own
    nodes: float = float(FEWEST_NODES)  # of the table, a whole number
    diffuse: float = 0.0  # 1 if nothing is assumed of the start, though the model does not say so
    mean_step: float = 0.0  # which gives a diffuse start its units
    # A later time, and each driver at its largest: a variable may not yet show in the first reading
    later_drive: Array = field(default_factory=lambda: np.zeros(1))
    first_times: Array = field(default_factory=lambda: np.zeros(0))  # if initial values are given

    @staticmethod
    def of(equation: Equation, data: Recording) -> "Frame":
        """With hidden variables anchored at 0, and one substep for each step."""
        part, summary, d = held_part(data, SAMPLE), data.summary, equation.dimension
        centre, spread = np.nanmean(part.x, axis=0), np.nanstd(part.x, axis=0)
        read = dict(zip((term.recipe for term in equation.reading_terms), centre, strict=True))
        low, high = summary.minimum[0], summary.maximum[0]
        inset = _MARGIN * (high - low)
        signals = (part.in_memory().inputs[name] for name in equation.drivers)
        largest = [u[np.nan_to_num(np.abs(u)).argmax()] for u in signals]
        first_time = float(part.t[~part.in_memory().missing()][0])
        return Frame(
            centre,
            np.where(spread > 0, spread, summary.maximum - summary.minimum),
            anchor=np.array([read.get(name, 0.0) for name in equation.variables]),
            box=np.array(
                [max(low, equation.domain[0] + inset), min(high, equation.domain[1] - inset)]
            ),
            first_time=first_time,
            duration=summary.duration,
            substep=summary.longest_step,
            start_mean=np.zeros(d),
            start_covariance=np.zeros((d, d)),
            mean_step=summary.duration / summary.n_transitions,
            later_drive=np.array([first_time + _LATER * summary.duration, *largest]),
            first_times=first_times(data) if equation.given_starts else np.zeros(0),
        )

    @staticmethod
    def of_arrays(arrays: Iterable[Array]) -> "Frame":
        return Frame(*(array if array.ndim else array.item() for array in arrays))  # type: ignore[arg-type]

    def flat(self) -> Array:
        """What a program needs: all but the first times, which the rows stand for."""
        return np.concatenate(list(vars(self).values())[:-1], axis=None)

    @staticmethod
    def shapes(equation: Equation) -> list[tuple[int, ...]]:
        p, d, drive = len(equation.readings), equation.dimension, 1 + len(equation.drivers)
        return [(p,), (p,), (d,), (2,), (), (), (), (d,), (d, d), (), (), (), (drive,)]
