"""The bias of the Gaussian filter on a double well, against the noise and the step."""

import itertools

import numpy as np
from common import in_parallel, print_head, print_row

import bayes_langevin as bl

NOISES, STEPS, SERIES = (0.05, 0.2, 0.5, 1.0), (0.02, 0.2, 1.0), 20


def errors(eps: float, dt: float, seed: int) -> list[float]:
    """Estimate minus truth for each parameter, in standard errors, and whether `fit` warned."""
    model = bl.Model("a*x - b*x**3", "Q", measurement_noise="eps")
    truth = {"a": 1, "b": 1, "Q": 0.3, "eps": eps}
    try:
        fit = bl.fit(model, bl.simulate(model, truth, 10_000, dt, seed))
    except bl.FitError:
        return [np.nan] * 5
    warned = any("too coarse" in doubt for doubt in fit.warnings)
    return [*((fit.estimates - list(truth.values())) / fit.std_errors), warned]


if __name__ == "__main__":
    found = np.reshape(
        in_parallel(errors, itertools.product(NOISES, STEPS, range(SERIES))),
        (len(NOISES), len(STEPS), SERIES, 5),
    )
    print_head(["eps", *(f"dt = {dt}" for dt in STEPS)])
    for eps, row in zip(NOISES, found, strict=True):
        cells = []
        for runs in row:
            bias, failed = np.nanmean(runs[:, :4], axis=0), np.isnan(runs[:, 0]).sum()
            worst = np.abs(bias).argmax()
            cells.append(
                f"{bias[worst]:+.1f} ({('a', 'b', 'Q', 'eps')[worst]})"
                + f", {np.nansum(runs[:, 4]):.0f} warned"
                + f", {failed} failed" * int(failed > 0)
            )
        print_row([eps, *cells])
