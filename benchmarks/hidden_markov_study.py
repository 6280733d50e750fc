"""How often the recommended 95% interval holds for regimes and for a hidden volatility, and how
often either is claimed for a series that has none. The series are made without the package, in
substeps within which the hidden state moves on."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from common import held_by_a_fit, in_parallel, print_head, print_row, refused_and_held
from scipy.signal import lfilter

import bayes_langevin as bl

SUBSTEPS = 40

type Random = np.random.Generator


def in_second_regime(random: Random, shape: tuple[int, int], up: float, down: float) -> np.ndarray:
    """(series, substeps), for these rates in a step. Now and then the regime is drawn afresh."""
    is_drawn = random.random(shape) < -np.expm1(-(up + down) / SUBSTEPS)
    latest = np.maximum.accumulate(is_drawn * np.arange(shape[1]), axis=1)
    return np.take_along_axis(random.random(shape) < up / (up + down), latest, axis=1)


def walks(random: Random, diffusion: np.ndarray, d: int, drift: float = 0.0) -> bl.TimeSeries:
    """With the step 1, from the diffusion (series, substeps)."""
    mean = diffusion.reshape(len(diffusion), -1, SUBSTEPS).mean(axis=2)[..., None]
    steps = drift + np.sqrt(2 * mean) * random.standard_normal((*mean.shape[:2], d))
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return bl.TimeSeries.from_trajectories(list(paths), 1.0)


def linear_paths(random: Random, shape: tuple[int, int], k: float) -> np.ndarray:
    """Stationary Ornstein-Uhlenbeck paths of variance 1, with the rate k in a step."""
    decay, noise = np.exp(-k / SUBSTEPS), random.standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - decay**2)
    return lfilter([1.0], [1.0, -decay], noise)


def calm_and_wild(random: Random) -> bl.TimeSeries:
    wild = in_second_regime(random, (1, 3000 * SUBSTEPS), 0.015, 0.025)
    return walks(random, np.where(wild, 0.9, 0.2), 1, 0.05)


def two_state_tracks(random: Random) -> bl.TimeSeries:
    fast = in_second_regime(random, (500, 19 * SUBSTEPS), 0.02, 0.03)
    return walks(random, np.where(fast, 1.0, 0.2), 2)


def two_levels(random: Random) -> bl.TimeSeries:
    shape = 1, 3200 * SUBSTEPS
    level, decay = 3.0 * in_second_regime(random, shape, 0.01, 0.01), np.exp(-0.2 / SUBSTEPS)
    x = lfilter([1 - decay], [1.0, -decay], level) + np.sqrt(0.5) * linear_paths(random, shape, 0.2)
    return bl.TimeSeries(x[0, 200 * SUBSTEPS :: SUBSTEPS], 1.0)


def log_normal(random: Random) -> bl.TimeSeries:
    h = np.sqrt(0.6) * linear_paths(random, (1, 3000 * SUBSTEPS), 0.02)
    return walks(random, 0.3 * np.exp(h), 1, 0.05)


def diffusing_tracks(random: Random) -> bl.TimeSeries:
    """A sum of four squares of linear paths is a square-root process with twice their rate."""
    squares = [linear_paths(random, (500, 19 * SUBSTEPS), 0.015) ** 2 for _ in range(4)]
    return walks(random, np.mean(squares, axis=0), 2)


def plain_walk(random: Random) -> bl.TimeSeries:
    return walks(random, np.ones((1, 2000 * SUBSTEPS)), 1)


class Case(NamedTuple):
    model: bl.Model
    series: Callable[[Random], bl.TimeSeries]
    truth: dict[str, float]
    count: int


REGIMES = bl.Model("m", "Q", regimes=2, switching=["Q"])
VOLATILITY = bl.Model.load("stochastic-volatility")
CASES = {
    "two diffusions, 500 tracks": Case(
        bl.Model.load("two-state-diffusion"),
        two_state_tracks,
        {"D_1": 0.2, "D_2": 1, "rate_12": 0.02, "rate_21": 0.03},
        300,
    ),
    "log-normal volatility": Case(
        VOLATILITY, log_normal, {"m": 0.05, "k": 0.02, "Q": 0.3, "S": 0.012}, 300
    ),
    "two diffusions": Case(
        REGIMES,
        calm_and_wild,
        {"m": 0.05, "Q_1": 0.2, "Q_2": 0.9, "rate_12": 0.015, "rate_21": 0.025},
        300,
    ),
    "two levels": Case(
        bl.Model("k*(m - x)", "Q", regimes=2, switching=["m"]),
        two_levels,
        {"k": 0.2, "m_1": 0, "m_2": 3, "Q": 0.1, "rate_12": 0.01, "rate_21": 0.01},
        100,
    ),
    "diffusing diffusivity, 500 tracks": Case(
        bl.Model(
            {"x": "0", "y": "0", "D": "k*(m - D)"},
            {"x": "D", "y": "D", "D": "S*D"},
            observed=["x", "y"],
        ),
        diffusing_tracks,
        {"k": 0.03, "m": 1, "S": 0.015},
        100,
    ),
    "regimes in a plain walk": Case(REGIMES, plain_walk, {}, 100),
    "a volatility in a plain walk": Case(VOLATILITY, plain_walk, {}, 100),
}


def one_series(name: str, seed: int) -> dict[str, bool] | None:
    model, series, truth, _ = CASES[name]
    return held_by_a_fit(model, series(np.random.default_rng(seed)), truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, help="of each case, in place of its own number")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    options = parser.parse_args()
    print_head(["case", "series", "refused", "held, by parameter"])
    for name in options.cases:
        count = options.series or CASES[name].count
        found = in_parallel(one_series, [(name, seed) for seed in range(count)])
        print_row([name, count, *refused_and_held(found)])


if __name__ == "__main__":
    main()
