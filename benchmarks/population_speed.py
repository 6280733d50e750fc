"""A hierarchical model beside the same one written by hand on every sample. `speed.py` runs it."""

import time
import warnings
from functools import partial
from typing import Any
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
from common import Rows, print_head, print_row, row, timed
from hidden_speed import OSCILLATOR

import bayes_langevin as bl
from bayes_langevin.bayes.variable.paths import Paths
from bayes_langevin.bayes.variable.pilot import Pilot
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.model.priors import make_prior

DT, MEAN, SD, LOG_SD = 0.005, 2.0, 0.4, 0.3
MODELS = {"linear": bl.Model("-gamma*x", "Q"), "cubic": bl.Model("-gamma*x - b*x^3", "Q")}
CASES = (("linear", 100, 2000), ("cubic", 100, 2000), ("linear", 200, 30), ("linear", 10, 10_000))
"""The drift, the number of trajectories, and the points of each."""

CHAINS = 2


def euler_paths(count: int, n: int, seed: int, cubic: float = 0.0) -> np.ndarray:
    """(count, n), for which the small-τ likelihood is exact. gamma is normal, and Q log-normal."""
    random = np.random.default_rng(seed)
    gamma, q = random.normal(MEAN, SD, count), random.lognormal(0, LOG_SD, count)
    x = random.standard_normal((n, count)) * np.sqrt(2 * q * DT)
    x[0] = random.normal(0, 0.7, count)
    for i in range(1, n):
        x[i] += x[i - 1] - (gamma * x[i - 1] + cubic * x[i - 1] ** 3) * DT
    return x.T


def by_hand(x: np.ndarray, priors: dict[str, str]) -> pm.Model:
    """With the same priors and the same regression on the first points. Each population is centred
    or not, as suits these data."""
    count, n = x.shape
    first = (x[:, 0] - x[:, 0].mean()) / x[:, 0].std(ddof=1)
    axes, triangle = np.linalg.qr(np.column_stack([np.ones(count), first, np.arcsinh(first**2)]))
    regressors = (axes * np.sign(np.diag(triangle)))[:, 1:] * np.sqrt(count - 1)
    with pm.Model() as model:
        v = {
            name: model.register_rv(make_prior(name, text).distribution, name)
            for name, text in priors.items()
            if name not in ("gamma", "Q") and not name.endswith("_link")
        }

        def population(name: str, mean: Any, sd: Any, centred: bool) -> Any:
            link = pm.Logistic(f"{name}_start_link", 0, 0.35, shape=2)
            length, errors = pm.math.sqrt((link**2).sum()), pm.Normal(f"{name}_errors", shape=3)
            slopes = link / length + errors[1:] / np.sqrt(2 * (count - 1))
            explained = errors[0] / np.sqrt(count) + (regressors * slopes).sum(axis=1)
            mean, sd = mean + sd * pm.math.tanh(length) * explained, sd / pm.math.cosh(length)
            if centred:
                return pm.Normal(f"{name}_raw", mean, sd, shape=count)
            return mean + sd * pm.Normal(f"{name}_raw", shape=count)

        gamma = population("gamma", v["gamma_mean"], v["gamma_sd"], centred=n > 5000)
        log_q = population("Q", pm.math.log(v["Q_median"]), v["Q_log_sd"], centred=n > 100)
        gamma, q = pm.Deterministic("gamma", gamma), pm.Deterministic("Q", pm.math.exp(log_q))
        drift = -gamma[:, None] * x[:, :-1] - (v["b"] * x[:, :-1] ** 3 if "b" in v else 0)
        pm.Normal("dx", drift * DT, pm.math.sqrt(2 * q * DT)[:, None], observed=np.diff(x))
    return model


def drawn(model: pm.Model, names: list[str]) -> tuple[float, Any, int]:
    """CPU seconds for 1,000 effective draws of the slowest variable, without the compilation."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    began = time.process_time()
    trace = nutpie.sample(compiled, chains=CHAINS, cores=1, seed=1, progress_bar=False)
    seconds, draws = time.process_time() - began, trace.posterior.to_dataset()[names]
    least = min(values.min().item() for values in az.ess(draws).values())
    return 1000 * seconds / least, draws, int(trace.sample_stats["diverging"].sum())


def populations() -> Rows:
    for drift, count, n in CASES:
        x = euler_paths(count, n, seed=0, cubic=0.5 * (drift == "cubic"))
        data = bl.TimeSeries.from_trajectories(list(x), dt=DT)
        model = bl.hierarchical_model(MODELS[drift], data, ["gamma", "Q"])
        names = [variable.name for variable in model.free_RVs if "_start_" not in variable.name]
        ours, mine, divergences = drawn(model, names)
        theirs, other, their_divergences = drawn(by_hand(x, dict(model.priors)), names)
        apart, ratios = [], []
        for name in names:
            first, second = (
                draws[name].values.reshape(CHAINS * 1000, -1) for draws in (mine, other)
            )
            noise = np.hypot(*(az.mcse(draws[name]).values for draws in (mine, other)))
            apart += list(np.abs(first.mean(axis=0) - second.mean(axis=0)) / noise)
            ratios += list(first.std(axis=0) / second.std(axis=0))
        agreement = (
            f"{len(apart)} means to {max(apart):.1f} Monte Carlo errors, s.d. "
            f"{min(ratios):.2f} to {max(ratios):.2f} of theirs; "
            f"{divergences} divergences, theirs {their_divergences}"
        )
        agreement += " **DISAGREE**" * bool(max(apart) > 4.5 or divergences)
        work = f"1,000 effective draws, {count} trajectories of {n:,} points, {drift} drift"
        yield row(work, ours, "PyMC by hand", theirs, agreement)


def filtered_population() -> Rows:
    """149 oscillators of 170 to 300 noisy readings, with parameters like those of hopping cells."""
    random, truth = np.random.default_rng(0), {"w": 1.14, "g": 2.34, "Q": 2750, "eps": 1.34}
    runs = [bl.simulate(OSCILLATOR, truth, n, 1 / 6, n).x for n in random.integers(170, 301, 149)]
    result = result_of(bl.fit(OSCILLATOR, bl.TimeSeries.from_trajectories(runs, dt=1 / 6)))
    theta = result.maximum.theta * random.lognormal(0, 0.15, (len(runs), len(truth)))
    batched, in_turn = (
        Paths(Pilot.of(result), by_trajectory=True, one_step=False).sums for _ in range(2)
    )
    ours, mine = timed(partial(batched.totals, theta), 51)
    with mock.patch.object(type(result.likelihood), "joint_evaluator", return_value=None):
        theirs, other = timed(partial(in_turn.totals, theta), 51)
    gap = np.abs(mine - other).max()
    agreement = f"L and gradient to {gap:.1g}" + " **DISAGREE**" * (not gap < 1e-6)
    work = "a gradient for 149 trajectories under `kalman`"
    yield row(work, ours, "each in turn", theirs, agreement)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_head(["work", "ours", "against", "ratio", "agreement"])
    for cells in (*populations(), *filtered_population()):
        print_row(cells)
