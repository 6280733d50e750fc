"""A long forecast of the double well, and the refusal of one of hours. `speed.py` runs these."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
from common import Rows, row, timed
from hidden_speed import well_model, well_series

import bayes_langevin as bl

PATHS, SUBSTEPS, STEPS = 50_000, 200, 10
"""Of the Euler paths that check the first steps: they place the end of a band to about 0.01."""


def euler_bands(fit: bl.Fit) -> np.ndarray:
    """The mean and the 95% band (steps, 3), with parameters from the fit's covariance."""
    random, h = np.random.default_rng(0), fit.data.dt / SUBSTEPS
    a, b, q = random.multivariate_normal(fit.estimates, fit.covariance, PATHS).T
    x, bands = np.full(PATHS, fit.data.x[-1]), []
    for _ in range(STEPS):
        for _ in range(SUBSTEPS):
            x += (a - b * x * x) * x * h + np.sqrt(2 * q * h) * random.standard_normal(PATHS)
        bands.append([x.mean(), *np.quantile(x, [0.025, 0.975])])
    return np.array(bands)


def forecasts() -> Rows:
    importing, _ = timed(partial(subprocess.run, [sys.executable, "-c", "import pymc"], check=True))
    against = partial(row, peer="`import pymc`", theirs=importing, faster=False)
    well = bl.Model.load("double-well")
    data = bl.simulate(well, {"a": 1, "b": 1, "Q": 0.5}, 10_000, 0.5, seed=1)
    fit = bl.fit(well, data, "fokker-planck")
    ours, table = timed(partial(bl.forecast, fit, 500), 3)
    gap = np.abs(table.iloc[:STEPS].to_numpy() - euler_bands(fit)).max()
    agreement = f"Euler paths to {gap:.2g}" + " **DISAGREE**" * bool(gap > 0.04)
    yield against("a forecast of `double-well`, 1,000 steps of 0.5", ours, agreement=agreement)

    fit = bl.fit(well_model(0.05), well_series(0.3, 0.05, 0, 2000))
    bl.forecast(fit, 0.3)  # which loads the loops
    began, agreement = time.perf_counter(), "not refused **DISAGREE**"
    try:
        bl.forecast(fit, 10**5)
    except bl.InputError:
        agreement = "refused"
    seconds = time.perf_counter() - began
    yield against("one of `inertial-double-well` that takes hours", seconds, agreement=agreement)
