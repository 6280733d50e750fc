"""What the benchmarks and studies share."""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

if TYPE_CHECKING:
    from bayes_langevin import Fit, Model, TimeSeries


def ou_path(n: int, dt: float = 0.01, seed: int = 0) -> np.ndarray:
    """Exact stationary Ornstein-Uhlenbeck points with gamma = Q = 1."""
    decay = np.exp(-dt)
    noise = np.random.default_rng(seed).standard_normal(n)
    noise[1:] *= np.sqrt(1 - decay**2)
    return lfilter([1.0], [1.0, -decay], noise)


def print_row(cells: Iterable[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(names: Sequence[str]) -> None:
    """Begin a Markdown table."""
    print()
    print_row(names)
    print("|" + "---|" * len(names))


def _quieten() -> None:
    warnings.simplefilter("ignore")


def in_parallel[T](function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> list[T]:
    """One process a core, with warnings off: a study counts every series, doubtful or not."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(initializer=_quieten) as pool:
        return pool.starmap(function, jobs, chunksize=10)


def rate(outcomes: pd.Series | None) -> str:
    """A percentage with its binomial standard error."""
    if outcomes is None:
        return "not run"
    hits = outcomes.dropna().astype(float)
    return f"{100 * hits.mean():.1f} ± {100 * np.sqrt(hits.var(ddof=0) / len(hits)):.1f}"


def held_by_a_fit(
    model: "Model", data: "TimeSeries", truth: dict[str, float], likelihood: str | None = None
) -> dict[str, bool] | None:
    """Whether each recommended interval holds, or None if the fit fails or has none."""
    import bayes_langevin as bl

    try:
        fit = bl.fit(model, data, likelihood)
    except bl.FitError:
        return None
    ends = bl.intervals(fit, "recommended")
    if ends["kind"].iloc[0] == "none":
        return None
    return {p: ends["lower"][p] <= value <= ends["upper"][p] for p, value in truth.items()}


def refused_and_held(found: list[dict[str, bool] | None]) -> list[str]:
    """Two cells of a table, from those outcomes."""
    held = pd.DataFrame([outcome for outcome in found if outcome])
    cells = ", ".join(f"{p} {100 * held[p].mean():.1f}" for p in held)
    return [rate(pd.Series([outcome is None for outcome in found])), cells]


type Rows = Iterator[list[str]]


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median time after one run to warm up, and the result."""
    result, times = work(), []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def row(
    work: str, ours: float, peer: str, theirs: float, agreement: str, faster: bool = True
) -> list[str]:
    ratio = f"{theirs / ours:.3g}× faster" if faster else f"{ours / theirs:.2f}× as long"
    return [work, f"{ours:.3g} s", f"{peer}, {theirs:.3g} s", ratio, agreement]


def within(values: Any, fit: "Fit", limit: float) -> str:
    distance = np.max(np.abs(values - fit.estimates) / fit.std_errors)
    return f"{distance:.2g} s.e." + ("" if distance <= limit else " **DISAGREE**")
