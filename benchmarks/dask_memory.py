"""The rows for fits on a local Dask cluster, of 10⁹ values or as many as the argument says."""

import resource
import sys
import warnings
from time import perf_counter

import dask
import dask.array as da
import numpy as np
from common import Rows, ou_path, print_row, row, within
from distributed import Client, LocalCluster

import bayes_langevin as bl

CHUNK = 5_000_000
DT = 0.01


def chunk(seed: int) -> np.ndarray:
    """An independent run, ended by a gap."""
    x = ou_path(CHUNK, DT, seed)
    x[-1] = np.nan
    return x


def peak_bytes() -> int:
    if sys.platform == "linux":  # ru_maxrss would count the process that started this one
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def series(n: int) -> da.Array:
    """Each chunk is generated anew in every pass over it."""
    chunks = (dask.delayed(chunk)(i) for i in range(n // CHUNK))
    return da.concatenate([da.from_delayed(each, (CHUNK,), float) for each in chunks])


def timed_fit(model: str, x: da.Array, likelihood: str) -> tuple[float, bl.Fit]:
    began = perf_counter()
    fit = bl.fit(bl.Model.load(model), bl.TimeSeries(x, dt=DT), likelihood)
    return perf_counter() - began, fit


def rows(n: int, client: Client) -> Rows:
    x, size = series(n), f"{n:,} values"
    for likelihood in ("small-tau", "exact"):  # so that the workers have loaded all that they need
        timed_fit("ou", series(4 * CHUNK), likelihood)
    began = perf_counter()
    x.max().compute()
    bare = perf_counter() - began
    ours, fit = timed_fit("kleinhans", x, "small-tau")
    peak = max(peak_bytes(), *client.run(peak_bytes).values())
    limits = [np.expm1(-DT) / DT, 0, 0, -np.expm1(-2 * DT) / (2 * DT), 0]
    work = f"`fit` of a Dask array of {size}, in {peak / 1e9:.2f} GB a process"
    agreement = "small-τ limit to " + within(limits, fit, 4)
    yield row(work, ours, "one bare pass of Dask", bare, agreement, faster=False)

    theirs, _ = timed_fit("ou", x, "small-tau")
    ours, fit = timed_fit("ou", x, "exact")
    agreement = "truth to " + within([1, 1], fit, 4)
    yield row("an `exact` fit of OU to them", ours, "`small-tau`", theirs, agreement, faster=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        for cells in rows(int(float(sys.argv[1])) if sys.argv[1:] else 10**9, client):
            print_row(cells)
