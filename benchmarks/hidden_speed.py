"""The filter beside celerite2 and StochasticForceInference, and the costly posteriors.

`speed.py` runs these.
"""

import functools
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from common import Rows, ou_path, print_head, print_row, row, timed, within
from scipy import optimize, special, stats

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of

DT = 0.1
NOISY_OU = bl.Model("-gamma*x", "Q", measurement_noise="eps")
OSCILLATOR = bl.Model(
    {"x": "v", "v": "-w^2*x - g*v"}, {"v": "Q"}, observed=["x"], measurement_noise="eps"
)
WELL = {"a": 1, "b": 1, "g": 0.5, "Q": 0.25}
WELL_CASES = ((0.1, 0.0), (0.1, 0.02), (0.3, 0.05), (0.6, 0.05))  # the step, and the noise
WELL_SERIES = 4


def noisy_ou(n: int) -> np.ndarray:
    return ou_path(n, DT) + 0.3 * np.random.default_rng(1).standard_normal(n)


def well_model(eps: float) -> bl.Model:
    drift = {"x": "v", "v": "a*x - b*x^3 - g*v"}
    return bl.Model(drift, {"v": "Q"}, observed=["x"], measurement_noise="eps" if eps else None)


def well_series(dt: float, eps: float, seed: int, n: int = 20_000) -> bl.TimeSeries:
    return bl.simulate(well_model(eps), WELL | ({"eps": eps} if eps else {}), n, dt, seed)


def celerite_fit(y: np.ndarray, kernel: Callable[..., object], start: np.ndarray) -> np.ndarray:
    """By SciPy's L-BFGS on the logarithms. The last parameter is the noise."""
    from celerite2 import GaussianProcess

    t = DT * np.arange(len(y))

    def cost(logarithms: np.ndarray) -> float:
        *theta, eps = np.exp(logarithms)
        process = GaussianProcess(kernel(*theta))
        process.compute(t, yerr=eps, check_sorted=False, quiet=True)
        return -process.log_likelihood(y) / len(y)

    return np.exp(optimize.minimize(cost, np.log(start), method="L-BFGS-B", tol=1e-11).x)


def sfi_underdamped(x: np.ndarray, dt: float) -> tuple[float, float]:
    """g and Q from its linear estimator, on a cubic in x and a line in v."""
    from SFI import TrajectoryCollection, UnderdampedLangevinInference

    inference = UnderdampedLangevinInference(TrajectoryCollection.from_arrays(X=x[:, None], dt=dt))
    inference.compute_diffusion_constant()
    inference.infer_force_linear(_sfi_basis())
    return -float(inference.force_coefficients[-1]), float(inference.diffusion_average[0, 0])


@functools.cache
def _sfi_basis() -> object:
    from SFI.bases import monomials_degree

    x, cube = (monomials_degree(k, dim=1, rank="vector") for k in (1, 3))
    return x & cube & monomials_degree(1, dim=1, include_x=False, include_v=True, rank="vector")


def filters() -> Rows:
    from celerite2.terms import RealTerm, SHOTerm

    def real(gamma: float, q: float) -> object:
        return RealTerm(a=q / gamma, c=gamma)

    def oscillating(w: float, g: float, q: float) -> object:
        return SHOTerm(w0=w, Q=w / g, S0=q / w**4)

    swinging = bl.simulate(OSCILLATOR, {"w": 2, "g": 0.5, "Q": 1, "eps": 0.1}, 10**6, DT, 1).x
    for name, model, y, kernel in (
        ("noisy OU", NOISY_OU, noisy_ou(10**6), real),
        ("a hidden oscillator", OSCILLATOR, swinging, oscillating),
    ):
        ours, fit = timed(lambda: bl.fit(model, bl.TimeSeries(y, dt=DT)))  # noqa: B023
        start = fit.estimates.to_numpy() * 1.5
        theirs, values = timed(partial(celerite_fit, y, kernel, start), 1)
        work = f"`kalman` fit of {name}, N = 10⁶"
        yield row(work, ours, "celerite2 with L-BFGS", theirs, within(values, fit, 0.5))

    start_python = partial(subprocess.run, [sys.executable, "-c", "import pymc"], check=True)
    importing, _ = timed(start_python, 3)
    small, large = (bl.fit(NOISY_OU, bl.TimeSeries(noisy_ou(n), dt=DT)) for n in (10**4, 10**6))
    peer, theirs = "`import pymc`", importing
    for size, fit in (("10⁴", small), ("10⁶", large)):
        ours, drawn = timed(partial(bl.sample, fit, seed=1, progressbar=False), 3)
        means = [drawn.posterior[p].mean().item() for p in NOISY_OU.parameters]
        agreement = "mean to MLE " + within(means, fit, 0.2)
        yield row(
            f"`kalman` posterior of noisy OU, N = {size}", ours, peer, theirs, agreement, False
        )
        peer, theirs = f"N = {size}", ours

    ours, fit = timed(partial(bl.fit, well_model(0.05), well_series(0.3, 0.05, 0)), 1)
    agreement = "truth to " + within([*WELL.values(), 0.05], fit, 3)
    work = "`kalman` fit of `inertial-double-well`, τ = 0.3, N = 20,000"
    yield row(work, ours, "`import pymc`", importing, agreement, faster=False)


def beside_importance_sampling(fit: bl.Fit, draws: np.ndarray) -> str:
    """The means and spreads of draws (n, m), against weighted ones from a wide t distribution."""
    proposal = stats.multivariate_t(fit.estimates, 1.2 * fit.covariance, df=8, seed=0)
    theta = proposal.rvs(len(draws))
    weights = special.softmax(result_of(fit).objective.values(theta) - proposal.logpdf(theta))
    mean = weights @ theta
    spread = np.sqrt(weights @ (theta - mean) ** 2)
    shift, ratio = np.abs(draws.mean(axis=0) - mean) / spread, draws.std(axis=0) / spread - 1
    text = f"importance sampling: means to {shift.max():.2f} s.d., s.d. to {abs(ratio).max():.0%}"
    return text + " **DISAGREE**" * bool(shift.max() > 0.1 or abs(ratio).max() > 0.07)


def costly_posteriors() -> Rows:
    importing, _ = timed(partial(subprocess.run, [sys.executable, "-c", "import pymc"], check=True))
    well = bl.Model.load("double-well")
    coarse = bl.simulate(well, {"a": 1, "b": 1, "Q": 0.5}, 10_000, 0.5, seed=1)
    fits = {
        "`fokker-planck` posterior of `double-well`, τ = 0.5, N = 10⁴": bl.fit(
            well, coarse, "fokker-planck"
        ),
        "`kalman` posterior of `inertial-double-well`, τ = 0.3, N = 2,000": bl.fit(
            well_model(0.05), well_series(0.3, 0.05, 0, 2000)
        ),
    }
    for work, fit in fits.items():
        ours, drawn = timed(partial(bl.sample, fit, seed=1, progressbar=False), 1)
        draws = drawn.posterior.to_dataset().to_dataframe()[fit.estimates.index].to_numpy()
        agreement = beside_importance_sampling(fit, draws)
        yield row(work, ours, "`import pymc`", importing, agreement, faster=False)


def inertial_wells() -> bool:
    """Print the means of g and Q, and say whether all of ours are within 3 standard errors."""
    print_head(["step, noise", "our g, Q", "furthest from the truth", "StochasticForceInference"])
    agreed = True
    for dt, eps in WELL_CASES:
        series = [well_series(dt, eps, seed) for seed in range(WELL_SERIES)]
        fits = [bl.fit(well_model(eps), data) for data in series]
        ours = np.mean([fit.estimates[["g", "Q"]] for fit in fits], axis=0)
        truth = [WELL["g"], WELL["Q"]]
        worst = max(
            ((f.estimates[["g", "Q"]] - truth) / f.std_errors[["g", "Q"]]).abs().max() for f in fits
        )
        theirs = np.mean([sfi_underdamped(data.x, dt) for data in series], axis=0)
        pairs = ["{:.2f}, {:.3f}".format(*pair) for pair in (ours, theirs)]
        print_row([f"{dt}, {eps or 'none'}", pairs[0], f"{worst:.1f} s.e.", pairs[1]])
        agreed &= bool(worst <= 3)
    return agreed
