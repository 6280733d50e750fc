"""Simulation-based calibration: a truth from the prior has a uniform rank among the draws."""

import numpy as np
from common import in_parallel, print_head, print_row
from scipy.stats import chisquare

import bayes_langevin as bl

BOUNDS = {"kappa": (0.5, 3), "alpha": (-1, 1), "s": (0.5, 2)}
RUNS, RANKS = 1000, 10


def ranks(seed: int) -> list[int]:
    random = np.random.default_rng([seed, 1])
    truth = {name: random.uniform(*ends) for name, ends in BOUNDS.items()}
    model = bl.Model("kappa*(alpha - x)", sigma="s", bounds=BOUNDS)
    # The likelihood is conditional on the first point, so that must not depend on the truth.
    fit = bl.fit(model, bl.simulate(model, truth, 100, 0.1, seed, x0=0.0), "exact")
    posterior = bl.sample(fit, 990, 1, seed, progressbar=False).posterior
    return [
        int((posterior[name][0, ::10] < value).sum()) * RANKS // 100
        for name, value in truth.items()
    ]


if __name__ == "__main__":
    found = np.array(in_parallel(ranks, [(seed,) for seed in range(RUNS)]))
    print_head(["parameter", "runs in each tenth of the ranks", "p of χ² for uniform"])
    for name, column in zip(BOUNDS, found.T, strict=True):
        counts = np.bincount(column, minlength=RANKS)
        print_row([name, " ".join(map(str, counts)), f"{chisquare(counts).pvalue:.2f}"])
