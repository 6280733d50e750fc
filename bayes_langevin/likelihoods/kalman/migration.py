"""The filter's arrays in a file of an earlier format, in today's terms."""

from dataclasses import replace

import numpy as np

from bayes_langevin.likelihoods.base import Statistics
from bayes_langevin.likelihoods.kalman.filter import Filter
from bayes_langevin.likelihoods.kalman.frame import Frame, is_exact
from bayes_langevin.likelihoods.kalman.rows import READINGS, by_step_length, make_rows
from bayes_langevin.model.equation import Equation


def from_format_2(equation: Equation, old: Statistics) -> Statistics:
    """Its frame lacks what a diffuse or a given start needs, and knows only the first drive."""
    first_inputs = old.arrays["table"][0, READINGS + len(equation.readings) :]
    drivers = [first_inputs[equation.inputs.index(name)] for name in equation.drivers]
    drive = np.array([old.arrays["first_time"], *drivers])
    unused = {"diffuse": np.array(0.0), "mean_step": np.array(0.0), "first_times": np.zeros(0)}
    return replace(old, arrays={**unused, "later_drive": drive, **old.arrays})


def from_format_1(equation: Equation, old: Statistics) -> Statistics:
    """Format 1 has a row for each transition: in `rows` the readings before and after it, as shares
    of `range`, and its length; in `plan` its kind, its substeps, and 1 where the filter starts."""
    box, (before, after, tau) = old.arrays["range"], old.arrays["rows"].T
    kind, _, is_first = old.arrays["plan"].T
    firsts = np.flatnonzero(is_first)
    x = box[0] + np.ptp(box) * np.insert(after, firsts, before[firsts])

    centre = np.array([x.mean()])
    frame = Frame(
        centre,
        spread=np.array([x.std()]),
        anchor=centre,
        box=box,
        first_time=0.0,
        duration=float(tau.sum()),
        substep=float(old.arrays["h"].max()),
        start_mean=np.zeros(1),
        start_covariance=np.zeros((1, 1)),
    )
    waits = np.insert(tau, firsts[1:], 0.0)
    t, readings = np.append(0.0, np.cumsum(waits)), x[:, None] - centre
    rows = make_rows(equation, frame, t, waits, waits == 0, readings, np.arange(len(x)))
    if not is_exact(equation):
        last = np.append(waits == 0, True)
        rows = by_step_length(rows, last, old.arrays["lengths"], old.arrays["substeps"], kind)
    return replace(old, arrays=Filter(equation, frame, rows).arrays())
