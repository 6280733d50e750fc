"""How often the recommended 95% interval holds the truth when the noise is not ideal.

The series are made here, by Euler's scheme with kicks of unit variance, and not by the package.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd
from common import in_parallel, print_head, print_row, rate
from scipy.signal import lfilter

import bayes_langevin as bl

N, DT, BURN_IN = 10_000, 0.01, 500
FINE = 10  # Euler steps in one step of the series; a kick is shared among them
OU = bl.Model("-gamma*x", "Q"), {"gamma": 1, "Q": 1}, (-1.0, 0.0)
WELL = bl.Model("a*x - b*x^3", "Q"), {"a": 1, "b": 1, "Q": 0.3}, (1.0, 1.0)

type Random = np.random.Generator


def gaussian(random: Random, n: int) -> np.ndarray:
    return random.standard_normal(n)


def student(random: Random, n: int) -> np.ndarray:
    """With 5 degrees of freedom."""
    return random.standard_t(5, n) * np.sqrt(3 / 5)


def jumping(random: Random, n: int) -> np.ndarray:
    """Jumps in 1% of the steps make half of the variance."""
    jumps = (random.random(n) < 0.01) * random.normal(0, 10, n)
    return (random.standard_normal(n) + jumps) / np.sqrt(2)


def bursting(random: Random, n: int) -> np.ndarray:
    """The log-variance is an AR(1) process with a coefficient of 0.95 and an s.d. of 0.7."""
    log = lfilter([0.7 * np.sqrt(1 - 0.95**2)], [1, -0.95], random.standard_normal(n))
    return random.standard_normal(n) * np.exp(log / 2 - 0.7**2 / 4)


def coloured(random: Random, n: int) -> np.ndarray:
    """Successive kicks have a correlation of 0.2. Their sum spreads as that of white ones."""
    return lfilter([0.8], [1, -0.2], random.standard_normal(n))


@numba.njit
def euler(kicks: np.ndarray, x: float, a: float, b: float, q: float, dt: float) -> np.ndarray:
    """The drift is a·x - b·x³."""
    path = np.empty(len(kicks))
    for i, kick in enumerate(kicks):
        path[i] = x
        for _ in range(FINE):
            x += ((a * x - b * x**3) * dt + np.sqrt(2 * q * dt) * kick) / FINE
    return path


@dataclass(frozen=True)
class Case:
    system: tuple[bl.Model, dict[str, float], tuple[float, float]]
    kicks: Callable[[Random, int], np.ndarray] = gaussian
    dt: float = DT / 4
    n: int = N
    every: int = 1
    noise: float = 0.0
    likelihood: str | None = None
    trajectories: int = 1

    def series(self, random: Random) -> bl.TimeSeries:
        _, truth, drift = self.system
        if self.trajectories > 1:  # each with a log-normal diffusion, whose mean is the truth
            qs = truth["Q"] * random.lognormal(-(0.5**2) / 2, 0.5, self.trajectories)
            starts = random.normal(0, np.sqrt(qs))
            runs = [
                euler(self.kicks(random, self.n), x, *drift, q, self.dt)
                for x, q in zip(starts, qs, strict=True)
            ]
            return bl.TimeSeries.from_trajectories(runs, dt=self.dt)
        kicks = self.kicks(random, self.n * self.every + BURN_IN)
        x = euler(kicks, random.normal(), *drift, truth["Q"], self.dt)[BURN_IN :: self.every]
        return bl.TimeSeries(x + random.normal(0, self.noise, self.n), dt=self.dt * self.every)


NOISES = {"Gaussian": gaussian, "Student's t": student, "jumps": jumping, "bursts": bursting}
CASES = {
    **{f"OU, {name}": Case(OU, kicks) for name, kicks in NOISES.items()},
    **{f"double well, {name}": Case(WELL, kicks) for name, kicks in NOISES.items()},
    "OU, 200 trajectories": Case(OU, n=50, trajectories=200),
    "OU, measurement noise": Case(OU, noise=0.02),
    "OU, coloured noise": Case(OU, coloured),
    "OU, τ = 0.1": Case(OU, dt=DT, every=10),
    'OU, τ = 0.01, "auto"': Case(OU, dt=DT, likelihood="auto"),
}


def one_series(name: str, seed: int) -> dict[str, float]:
    case = CASES[name]
    model, truth, _ = case.system
    fit = bl.fit(model, case.series(np.random.default_rng(seed)), case.likelihood)
    profile, quoted = (bl.intervals(fit, kind) for kind in ("profile", "recommended"))
    kind, failed = quoted["kind"].iloc[0], ~bl.check(fit)["passed"]
    outcome = {"robust": kind == "robust", "none": kind == "none"}
    outcome |= {"warned": any("too small" in warning for warning in fit.warnings)}
    outcome |= {"alarm": failed["markov"] or failed["noise"]}
    for p, value in truth.items():
        outcome[f"profile {p}"] = profile.lower[p] <= value <= profile.upper[p]
        if kind != "none":
            outcome[f"quoted {p}"] = quoted.lower[p] <= value <= quoted.upper[p]
            widths = (table.upper[p] - table.lower[p] for table in (quoted, profile))
            outcome[f"width {p}"] = np.divide(*widths)
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    options = parser.parse_args()
    tables = {
        name: pd.DataFrame(in_parallel(one_series, [(name, s) for s in range(options.series)]))
        for name in options.cases
    }
    print_head(["case", "parameter", "profile", "recommended", "width over the profile's"])
    for name, table in tables.items():
        for i, p in enumerate(CASES[name].system[1]):
            quoted = table.get(f"quoted {p}")
            cells = ["none", ""]
            if quoted is not None:
                cells = [rate(quoted), f"{table[f'width {p}'].mean():.2f}"]
            print_row(["" if i else name, p, rate(table[f"profile {p}"]), *cells])
    print_head(["case", "robust", "none", "`fit` warned", "`markov` or `noise` failed"])
    for name, table in tables.items():
        shares = table[["robust", "none", "warned", "alarm"]].mean()
        print_row([name, *(f"{100 * share:.1f}" for share in shares)])


if __name__ == "__main__":
    main()
