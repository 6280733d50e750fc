"""How often the bands of smooth curves hold the truth, and their errors beside kramersmoyal's.
And how often the intervals of derived quantities hold.

The series for the curves are made here, by Euler's scheme in tiny steps, and not by the package.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pandas as pd
from common import in_parallel, print_head, print_row, rate
from kramersmoyal import km
from scipy.integrate import cumulative_trapezoid
from scipy.signal import lfilter

import bayes_langevin as bl

type Curve = Callable[[Any], Any]

SYSTEMS: dict[str, tuple[Curve, Curve]] = {
    "saturating": (lambda x: -2 * np.tanh(x), lambda x: 0.5 + 0.5 / (1 + x * x)),
    "two wells": (
        lambda x: -x + 2.2 * np.tanh(1.5 * x) * np.exp(-x * x / 8),
        lambda x: 0.8 * np.exp(0.4 * np.sin(1.5 * x)),
    ),
    "skewed": (lambda x: 2 * np.expm1(-x), lambda x: 0.6 + 0.3 * np.tanh(x)),
    "rippled": (lambda x: -x + 0.8 * np.sin(3 * x), lambda x: 0.7 * np.sqrt(1 + x * x / 2)),
}
"""D1 and D2."""

CASES = {"fine": (0.004, 50_000, 50), "bursts": (0.004, 50_000, 25), "coarse": (0.3, 20_000, 12)}
"""The step in relaxation times, the number of points, and the number of series."""

SUBSTEP = 0.001  # relaxation times
BANDWIDTHS = np.geomspace(0.05, 3, 19)
CURVES = ("drift", "diffusion")


@functools.cache
def stationary(system: str) -> tuple[np.ndarray, float]:
    """Even places over the central 98% of the density, and the relaxation time 1/mean|dD1/dx|."""
    (drift, diffusion), x = SYSTEMS[system], np.linspace(-8, 12, 20_001)
    log = cumulative_trapezoid(drift(x) / diffusion(x), x, initial=0) - np.log(diffusion(x))
    mass = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    places = np.linspace(*np.interp([0.01, 0.99], mass.cumsum(), x), 41)
    return places, 1 / (mass @ np.abs(np.gradient(drift(x), x)))


@functools.cache
def integrator(system: str) -> Callable[..., np.ndarray]:
    drift, diffusion = map(numba.njit, SYSTEMS[system])

    @numba.njit
    def run(sizes: np.ndarray, parts: int, h: float, random: np.random.Generator) -> np.ndarray:
        path, x = np.empty(len(sizes)), 0.0
        for i, size in enumerate(sizes):
            for _ in range(parts):
                x += drift(x) * h + size * np.sqrt(2 * diffusion(x) * h) * random.standard_normal()
            path[i] = x
        return path

    return run


def series(system: str, case: str, seed: int) -> tuple[np.ndarray, float, np.ndarray]:
    """The values after a burn-in of five relaxation times, the step, and the factor on the noise
    in each transition."""
    (step, n, _), random, time = CASES[case], np.random.default_rng(seed), stationary(system)[1]
    sizes = np.ones(n + round(5 / step))
    if case == "bursts":  # the log-variance has an s.d. of 0.7, and a memory of 20 steps
        log = lfilter([0.7 * np.sqrt(1 - 0.95**2)], [1, -0.95], random.standard_normal(len(sizes)))
        sizes = np.exp(log / 2 - 0.7**2 / 4)
    path = integrator(system)(sizes, round(step / SUBSTEP), SUBSTEP * time, random)
    return path[-n:], step * time, sizes[1 - n :]


@functools.cache
def truths(system: str, case: str) -> list[np.ndarray]:
    """D1 and D2 at the places. A burst carries the state outward, so the noise is stronger there
    on average. That mean is what any estimate of D2 is for, and 400 other series give it."""
    places = stationary(system)[0]
    drift, diffusion = (curve(places) for curve in SYSTEMS[system])
    if case != "bursts":
        return [drift, diffusion]
    span = places[[0, -1]] + np.array([-0.5, 0.5]) * (places[1] - places[0])
    sums = np.zeros((2, len(places)))
    for seed in range(10_000, 10_400):
        x, _, sizes = series(system, case, seed)
        sums += [np.histogram(x[:-1], len(places), span, weights=sizes**k)[0] for k in (0, 2)]
    return [drift, diffusion * sums[1] / sums[0]]


def one_series(system: str, case: str, seed: int) -> dict[str, Any]:
    """By curve: the share of places held, our errors there, and those at each bandwidth."""
    (x, dt, _), places = series(system, case, seed), stationary(system)[0]
    fit = bl.smooth(bl.TimeSeries(x, dt=dt))
    with warnings.catch_warnings(record=True, action="always", category=bl.LangevinWarning) as said:
        table = bl.curves(fit, x=places)
    outcome = {"refused": bool(said), "density": np.histogram(x, len(places), places[[0, -1]])[0]}
    kernels = [km(x, bins=[400], powers=2, bw=width) for width in BANDWIDTHS]
    for power, (name, truth) in enumerate(zip(CURVES, truths(system, case), strict=True), 1):
        theirs = np.array([np.interp(places, at, found[power] / dt) for found, [at] in kernels])
        outcome |= {
            (name, "held"): (
                (table[f"{name}_lower"] < truth) & (truth < table[f"{name}_upper"])
            ).mean(),
            (name, "ours"): (table[name].to_numpy() - truth) ** 2,
            (name, "theirs"): (theirs - truth) ** 2,
        }
    return outcome


def curves(cases: list[str], count: int | None) -> None:
    """An error is a root mean square, over kramersmoyal's at the bandwidth that makes that least.
    The places count by the density of the data, and in brackets all alike."""
    print_head(
        ["case", "system", "series", "refused", "D1 held", "D1 error", "D2 held", "D2 error"]
    )
    for case in cases:
        for system in SYSTEMS:
            jobs = [(system, case, seed) for seed in range(count or CASES[case][2])]
            found = in_parallel(one_series, jobs)
            every = {key: np.array([outcome[key] for outcome in found]) for key in found[0]}
            cells = [case, system, len(found), every["refused"].sum()]
            for name in CURVES:
                held, density = 100 * every[name, "held"], every["density"].sum(axis=0)
                ours, theirs = (every[name, who].mean(axis=0) for who in ("ours", "theirs"))
                ratios = (np.sqrt(ours @ w / np.nanmin(theirs @ w)) for w in (density, density**0))
                error = held.std(ddof=1) / np.sqrt(len(held))
                cells += [f"{held.mean():.1f} ± {error:.1f}", "{:.2f} ({:.2f})".format(*ratios)]
            print_row(cells)


DERIVED = {
    "ou": ({"gamma": 1, "Q": 1}, 500, 0.2, "exact"),
    "vasicek": ({"kappa": 1, "alpha": 0, "s": 1}, 200, 0.1, "exact"),
    "double-well": ({"a": 1, "b": 1, "Q": 0.3}, 50_000, 0.002, None),
}
"""For each bundled model: the truth, the number of points, the step and the likelihood."""

TRUTHS = {
    "ou": {"relaxation_time": 1, "variance": 1},
    "vasicek": {"relaxation_time": 1, "variance": 0.5},
    "double-well": {"well": 1, "barrier": 0.25, "barrier_over_kT": 0.25 / 0.3},
}


def one_fit(name: str, seed: int) -> dict[str, float]:
    """Whether each interval holds, or NaN if none is recommended."""
    model, (truth, n, dt, likelihood) = bl.Model.load(name), DERIVED[name]
    table = bl.derived(bl.fit(model, bl.simulate(model, truth, n, dt, seed), likelihood))
    held = {
        key: np.nan if row.kind == "none" else float(row.lower <= TRUTHS[name][key] <= row.upper)
        for key, row in table.iterrows()
    }
    return held | {"robust": "robust" in set(table["kind"])}


def derived(count: int) -> None:
    print_head(["model", "quantity", "intervals", "of them robust", "held"])
    for name in DERIVED:
        table = pd.DataFrame(in_parallel(one_fit, [(name, seed) for seed in range(count)]))
        for key in TRUTHS[name]:
            print_row(
                [f"`{name}`", key, table[key].count(), table["robust"].sum(), rate(table[key])]
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, help="of each case, in place of its own number")
    parser.add_argument("cases", nargs="*", default=[*CASES, "derived"])
    options = parser.parse_args()
    if chosen := [case for case in options.cases if case != "derived"]:
        curves(chosen, options.series)
    if "derived" in options.cases:
        derived(options.series or 300)


if __name__ == "__main__":
    main()
