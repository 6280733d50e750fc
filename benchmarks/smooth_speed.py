"""The speed of smooth curves, for `speed.py`."""

import subprocess
import sys
from functools import partial

import numpy as np
import peers
from common import Rows, ou_path, row, timed

import bayes_langevin as bl


def smooth(x: np.ndarray, dt: float) -> bl.Fit:
    return bl.smooth(bl.TimeSeries(x, dt=dt))


def agreement(fit: bl.Fit, likelihood: str) -> str:
    gap = np.abs(fit.model.diffusion(np.linspace(-2, 2, 41), fit.estimates) - 1).max()
    return f"true D2 to {gap:.1%}" + " **DISAGREE**" * bool(
        gap > 0.06 or fit.likelihood != likelihood
    )


def smooth_curves() -> Rows:
    """Each call gets another series, whose other knots keep it from using a compiled graph again.
    With 10⁷ points, even a step of 0.01 relaxation times is coarse."""
    for dt, likelihood, repeats in ((2e-4, "small-tau", 5), (0.01, "fokker-planck", 1)):
        series = [ou_path(10**7, dt, seed) for seed in range(repeats + 1)]
        theirs, _ = timed(partial(peers.kramersmoyal_bins, series[0], dt))
        ours, fit = timed(lambda series=series, dt=dt: smooth(series.pop(), dt), repeats)
        work = f"`smooth`, τ = {dt:g}, N = 10⁷ (`{likelihood}`)"
        yield row(work, ours, "kramersmoyal", theirs, agreement(fit, likelihood), faster=False)

    seeds = iter(range(2))
    ours, fit = timed(lambda: smooth(ou_path(20_000, 0.3, next(seeds)), 0.3), 1)
    theirs, _ = timed(lambda: subprocess.run([sys.executable, "-c", "import pymc"], check=True))
    work = "`smooth`, τ = 0.3, N = 20,000 (`fokker-planck`)"
    yield row(work, ours, "`import pymc`", theirs, agreement(fit, "fokker-planck"), faster=False)
