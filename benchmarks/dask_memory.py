"""Fit 10⁹ values on a local Dask cluster. Prints the time, the peak memory and the agreement."""

import resource
import sys
import time
import warnings

import dask
import dask.array as da
import numpy as np
from common import ou_path
from distributed import Client, LocalCluster

import bayes_langevin as bl

CHUNK = 5_000_000


def chunk(seed: int) -> np.ndarray:
    """An independent run, ended by a gap."""
    x = ou_path(CHUNK, seed=seed)
    x[-1] = np.nan
    return x


def peak_bytes() -> int:
    if sys.platform == "linux":  # ru_maxrss would count the process that started this one
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pieces = [
        da.from_delayed(dask.delayed(chunk)(i), (CHUNK,), float) for i in range(10**9 // CHUNK)
    ]
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        began = time.perf_counter()
        fit = bl.fit(bl.Model.load("kleinhans"), bl.TimeSeries(da.concatenate(pieces), dt=0.01))
        print(f"{time.perf_counter() - began:.0f} s")
        print(f"{max(peak_bytes(), *client.run(peak_bytes).values()) / 1e9:.2f} GB a process")
    limits = [np.expm1(-0.01) / 0.01, 0, 0, -np.expm1(-0.02) / 0.02, 0]
    distance = np.max(np.abs(fit.estimates - limits) / fit.std_errors)
    print(f"small-τ limit to {distance:.2g} s.e." + ("" if distance < 4 else " **DISAGREE**"))
