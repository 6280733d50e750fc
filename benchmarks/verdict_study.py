"""How often the verdict is right: on wrong models, on right ones, and on short records.

The series are made here, and not by the package. Give the beginnings of the names of some cases,
such as "right" or "wrong: trend", to run only those.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from common import in_parallel, print_head, print_row, rate
from scipy import linalg
from scipy.signal import lfilter

import bayes_langevin as bl

type Random = np.random.Generator

DT = 0.1
OU, AFFINE, VASICEK = (bl.Model(drift, "Q") for drift in ("-g*x", "a - g*x", "g*(m - x)"))
OSCILLATOR = bl.Model({"x": "v", "v": "-w^2*x - g*v"}, {"v": "Q"}, observed=["x"])


def ou(
    random: Random,
    n: int,
    dt: float = DT,
    g: float = 1,
    q: float = 1,
    kicks: np.ndarray | None = None,
) -> np.ndarray:
    """Exact and stationary, or a free walk from 0 if g is 0."""
    kicks = random.standard_normal(n) if kicks is None else kicks
    if not g:
        return np.cumsum(kicks) * np.sqrt(2 * q * dt)
    scale = np.where(np.arange(n), np.sqrt(-np.expm1(-2 * g * dt)), 1) * np.sqrt(q / g)
    return lfilter([1], [1, -np.exp(-g * dt)], kicks * scale)


def series(x: np.ndarray | list[np.ndarray], dt: float = DT) -> bl.TimeSeries:
    return (
        bl.TimeSeries.from_trajectories(x, dt=dt) if isinstance(x, list) else bl.TimeSeries(x, dt)
    )


# Each fault has a `size`, which is 1 for the case as it is named.
def moved(shape: Callable[[Random, np.ndarray], np.ndarray]) -> Callable[..., bl.TimeSeries]:
    return lambda random, size: series(
        ou(random, 2000) + size * shape(random, np.arange(2000) * DT)
    )


def changing_rate(random: Random, size: float) -> bl.TimeSeries:
    """The mean of the two rates is 1.25."""
    fast, slow = 1.25 + 0.75 * size, 1.25 - 0.75 * size
    first, second = ou(random, 1000, g=fast), ou(random, 1001, g=slow)
    second += (first[-1] - second[0]) * np.exp(-slow * DT * np.arange(1001))
    return series(np.append(first, second[1:]))


def own_centres(random: Random, size: float) -> bl.TimeSeries:
    return series([ou(random, 100) + size * random.normal() for _ in range(50)])


def less_their_means(random: Random, size: float) -> bl.TimeSeries:
    """The bias falls as one over the length."""
    return series([x - x.mean() for x in (ou(random, int(40 / size)) for _ in range(50))])


def shared_drift(random: Random, size: float) -> bl.TimeSeries:
    stage = size * ou(random, 100, 0.05, 0, 0.05)
    return series([ou(random, 100, 0.05, 0, 0.1) + stage for _ in range(20)], 0.05)


def hum(random: Random, size: float) -> bl.TimeSeries:
    """The amplitude is 0.6 standard deviations of the process."""
    wave = np.sin(2 * np.pi * (50e-4 * np.arange(20_000) + random.random()))
    return series(ou(random, 20_000, 1e-4, 1000, 1000) + 0.6 * size * wave, 1e-4)


def spikes(random: Random, size: float, n: int, count: int, height: float) -> bl.TimeSeries:
    x = ou(random, n)
    x[random.choice(n, count, replace=False)] += size * height * random.choice([-1, 1], count)
    return series(x)


def filled(random: Random, size: float, gap: int, count: int) -> bl.TimeSeries:
    x, is_kept = ou(random, 2000), np.ones(2000, dtype=bool)
    for first in 1 + random.choice(1998 - gap, int(count * size), replace=False):
        is_kept[first : first + gap] = False
    return series(np.interp(np.arange(2000), np.flatnonzero(is_kept), x[is_kept]))


def stuck(random: Random, size: float) -> bl.TimeSeries:
    x = ou(random, 2000)
    for first in random.choice(1940, int(6 * size)):
        x[first : first + 60] = x[first]
    return series(x)


def vane(random: Random, size: float) -> bl.TimeSeries:
    """A direction in degrees, which 3% of the steps turn anywhere."""
    gusts = (random.random(4000) < 0.03 * size) * random.uniform(-180, 180, 4000)
    calm = np.sqrt(2 * 194 - 0.03 * size * 180**2 / 3)  # so that the diffusion is 194 in all
    return series(np.cumsum(random.normal(0, calm, 4000) + gusts) % 360, 1.0)


def short_and_noisy(random: Random, size: float) -> bl.TimeSeries:
    return series(ou(random, 100) + random.normal(0, 0.3 * size, 100))


def bursts(random: Random) -> bl.TimeSeries:
    sizes = np.exp(0.8 * ou(random, 2000, 1, 0.1, 0.1) - 0.64)
    return series(ou(random, 2000, kicks=random.standard_normal(2000) * sizes))


def double_well(random: Random) -> bl.TimeSeries:
    """With about four hops, by Euler's scheme at a tenth of the step."""
    x = [1.0]
    for kick in random.normal(0, np.sqrt(2 * 0.15 * 0.002), 49_999).tolist():
        x.append(x[-1] + 0.002 * (x[-1] - x[-1] ** 3) + kick)
    return series(np.array(x[::10]), 0.02)


def oscillator(random: Random) -> bl.TimeSeries:
    step, stationary = linalg.expm(DT * np.array([[0, 1], [-4, -1]])), np.diag([0.25, 1])
    kicks = random.multivariate_normal([0, 0], stationary - step @ stationary @ step.T, 500)
    states = [random.normal(0, [0.5, 1])]
    for kick in kicks[1:]:
        states.append(step @ states[-1] + kick)
    return series(np.array(states)[:, 0])


@dataclass(frozen=True)
class Case:
    model: bl.Model
    make: Callable[..., bl.TimeSeries]
    truth: dict[str, float] = field(default_factory=dict)
    likelihood: str | None = "exact"


RATE, BOTH = {"g": 1.0}, {"g": 1.0, "Q": 1.0}
WRONG = {
    "trend of 4 s.d.": Case(VASICEK, moved(lambda _, t: t / 50), RATE),
    "trend of 2 s.d.": Case(VASICEK, moved(lambda _, t: t / 100), RATE),
    "shift of 2 s.d.": Case(VASICEK, moved(lambda _, t: 2.0 * (t > 100)), RATE),
    "season of 1 s.d.": Case(VASICEK, moved(lambda _, t: np.sin(2 * np.pi * t / 40)), RATE),
    "wandering mean": Case(VASICEK, moved(lambda r, t: ou(r, len(t), DT, 0.02, 0.02)), RATE),
    "rate 2, then 0.5": Case(VASICEK, changing_rate, {"g": 1.25}),
    "own centres": Case(AFFINE, own_centres, RATE),
    "less their means": Case(OU, less_their_means, RATE),
    "shared drift": Case(bl.Model("0", "Q"), shared_drift, {"Q": 0.1}),
    "mains hum": Case(OU, hum, {"g": 1000.0}),
    "10 spikes of 4 s.d.": Case(VASICEK, partial(spikes, n=2000, count=10, height=4), BOTH),
    "5 spikes of 5 s.d.": Case(VASICEK, partial(spikes, n=500, count=5, height=5), BOTH),
    "10% filled singly": Case(VASICEK, partial(filled, gap=1, count=200), {"Q": 1.0}),
    "six gaps filled": Case(VASICEK, partial(filled, gap=60, count=6), {"Q": 1.0}),
    "stuck six times": Case(VASICEK, stuck, {"Q": 1.0}),
    "gusty vane": Case(bl.Model("0", "Q"), vane, {"Q": 194.0}),
    "short and noisy": Case(AFFINE, short_and_noisy, {"Q": 1.0}),
}
RIGHT = {
    "OU, 100 points": Case(AFFINE, lambda r: series(ou(r, 100))),
    "OU, 1,000 points": Case(AFFINE, lambda r: series(ou(r, 1000))),
    "OU, 10,000 points": Case(AFFINE, lambda r: series(ou(r, 10_000))),
    "free walk": Case(AFFINE, lambda r: series(ou(r, 5000, g=0))),
    "double well, few hops": Case(bl.Model("a*x - b*x^3", "Q"), double_well, likelihood="auto"),
    "heavy tails": Case(AFFINE, lambda r: series(ou(r, 2000, kicks=r.standard_t(3, 2000)))),
    "bursts": Case(AFFINE, bursts),
    "hidden velocity": Case(OSCILLATOR, oscillator, likelihood="kalman"),
    "100 tracks of 30 points": Case(AFFINE, lambda r: series([ou(r, 30) for _ in range(100)])),
}
COVERAGE = {
    f"{times} relaxation times": Case(
        AFFINE, lambda r, g=times / 100: series(ou(r, 1000, g=g)), {"g": times / 100}
    )
    for times in (0, 2, 5, 10, 20, 50)
} | {"OU, τ = 0.01": Case(OU, lambda r: series(ou(r, 10_000, 0.01), 0.01), BOTH, None)}
CASES = {
    **{f"wrong: {name}": case for name, case in WRONG.items()},
    **{f"half: {name}": case for name, case in WRONG.items()},
    **{f"right: {name}": case for name, case in RIGHT.items()},
    **{f"coverage: {name}": case for name, case in COVERAGE.items()},
}
SIZES = {"wrong": (1.0,), "half": (0.5,)}


def data_of(name: str, seed: int) -> bl.TimeSeries:
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return CASES[name].make(random, *SIZES.get(name.partition(":")[0], ()))


def one_series(name: str, seed: int) -> dict[str, float]:
    case = CASES[name]
    try:
        fit = bl.fit(case.model, data_of(name, seed), case.likelihood)
    except bl.FitError:
        return {"none": True, "robust": False, "told": True, "missed": False}
    verdict = " ".join(repr(fit).split())
    outcome = {kind: f"Quote {words}" in verdict for kind, words in KINDS.items()}
    outcome["told"] = outcome["none"] or any(words in verdict for words in CAVEATS)
    truth = pd.Series(case.truth)
    if not len(truth):
        return outcome

    def holds(kind: str) -> pd.Series:
        ends = bl.intervals(fit, kind).loc[truth.index]
        return (ends["lower"] <= truth) & (truth <= ends["upper"])

    outcome |= dict(((fit.estimates - truth) / fit.std_errors).dropna().add_prefix("bias "))
    outcome["missed"] = not outcome["none"] and not holds("recommended").all()
    if name.startswith("coverage"):
        outcome |= dict(holds("profile").add_prefix("profile "))
        outcome |= {} if outcome["none"] else dict(holds("recommended").add_prefix("quoted "))
    return outcome


KINDS = {"none": "no interval", "robust": "the robust"}
CAVEATS = ("are averages", "Sensor noise", "mask_artefacts", "spectral line", "may move")


def rows_of(name: str, table: pd.DataFrame) -> list[list[str]]:
    part, _, label = name.partition(": ")
    if part == "right":
        return [[label, rate(table["none"]), rate(table["robust"]), rate(table["told"])]]
    if part == "coverage":
        return [
            [label, p, *map(rate, (table[f"profile {p}"], table[f"quoted {p}"], table["robust"]))]
            for p in CASES[name].truth
        ]
    bias = table.filter(like="bias ").median().abs().max()
    untold = table["missed"] & ~table["told"]
    return [[label, f"{bias:.1f}", *map(rate, (table["none"], table["missed"], untold))]]


HEADS = {
    "wrong": ["fault", "bias (s.e.)", "refused", "quoted and missed", "missed and not told"],
    "half": [
        "half the fault",
        "bias (s.e.)",
        "refused",
        "quoted and missed",
        "missed and not told",
    ],
    "right": ["right model", "refused", "robust", "refused or given a caveat"],
    "coverage": ["case", "parameter", "profile", "recommended", "robust"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=300)
    parser.add_argument("--serial", action="store_true", help="use one core")
    parser.add_argument("cases", nargs="*", default=[""])
    options, last = parser.parse_args(), None
    warnings.simplefilter("ignore", bl.LangevinWarning)
    for name in (name for name in CASES if name.startswith(tuple(options.cases))):
        jobs = [(name, seed) for seed in range(options.series)]
        found = (
            [one_series(*job) for job in jobs] if options.serial else in_parallel(one_series, jobs)
        )
        if (part := name.partition(":")[0]) != last:
            print_head(HEADS[last := part])
        for row in rows_of(name, pd.DataFrame(found)):
            print_row(row)


if __name__ == "__main__":
    main()
