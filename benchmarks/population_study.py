"""Whether the posterior of a population's mean and spread, and of a shared rate, is calibrated.

The priors follow the data, so the truth cannot be drawn from them. It is fixed, and the study
counts how often the intervals hold it.
"""

import argparse
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import in_parallel, print_head, print_row, rate
from population_speed import DT, LOG_SD, MEAN, MODELS, SD, euler_paths
from pymc.logprob.utils import local_remove_check_parameter
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out

import bayes_langevin as bl
from bayes_langevin.backend.gradient import with_gradient
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.bayes.nuts import run_chains
from bayes_langevin.bayes.variable.ops import total_for_sum_of_terms

TUNE, DRAWS = 150, 500
STEP = 0.1  # of the short trajectories, in relaxation times
CENTRE_SD, WIDE_LOG_SD = 2.0, 0.7


class Design(NamedTuple):
    model: bl.Model
    varying: list[str]
    likelihood: str
    simulate: Callable[[int], bl.TimeSeries]
    truth: dict[str, float]


def long_trajectories(count: int, n: int) -> Design:
    """They start at scattered places, which do not depend on their parameters."""
    q_mean = np.exp(LOG_SD**2 / 2)
    q_sd = q_mean * np.sqrt(np.expm1(LOG_SD**2))
    return Design(
        MODELS["linear"],
        ["gamma", "Q"],
        "small-tau",
        lambda seed: bl.TimeSeries.from_trajectories(list(euler_paths(count, n, seed)), dt=DT),
        {"gamma_mean": MEAN, "gamma_sd": SD, "Q_mean": q_mean, "Q_sd": q_sd},
    )


def exact_paths(
    count: int, n: int, varying: list[str], in_equilibrium: bool, seed: int
) -> bl.TimeSeries:
    """Ornstein-Uhlenbeck paths with k and Q about 1. Out of equilibrium, all start at 0."""
    random = np.random.default_rng(seed)
    centre = random.normal(0, CENTRE_SD * ("m" in varying), count)
    rate = random.lognormal(0, WIDE_LOG_SD * ("k" in varying), count)
    q = random.lognormal(0, WIDE_LOG_SD * ("Q" in varying), count)
    decay, x = np.exp(-rate * STEP), random.standard_normal((n, count)) * np.sqrt(q / rate)
    x[0] = x[0] if in_equilibrium else -centre
    for i in range(1, n):
        x[i] = decay * x[i - 1] + np.sqrt(1 - decay**2) * x[i]
    return bl.TimeSeries.from_trajectories(list((x + centre).T), dt=STEP)


def short_trajectories(count: int, n: int, varying: list[str], in_equilibrium: bool) -> Design:
    model = bl.Model(
        "k*(m - x)" if "m" in varying else "-k*x",
        "Q",
        bounds={"k": (0, None)} if "k" in varying else {},
    )
    truth = {"m_mean": 0.0, "m_sd": CENTRE_SD} if "m" in varying else {}
    for name in ("k", "Q"):
        population = {f"{name}_median": 1.0, f"{name}_log_sd": WIDE_LOG_SD}
        truth |= population if name in varying else {name: 1.0}
    simulate = partial(exact_paths, count, n, varying, in_equilibrium)
    return Design(model, varying, "exact", simulate, truth)


DESIGNS = {
    "centres": short_trajectories(100, 30, ["m"], in_equilibrium=True),
    "centres-one-place": short_trajectories(100, 30, ["m"], in_equilibrium=False),
    "rates": short_trajectories(300, 12, ["k"], in_equilibrium=True),
    "rates-one-place": short_trajectories(300, 12, ["k"], in_equilibrium=False),
    "centres-and-noises": short_trajectories(100, 30, ["m", "Q"], in_equilibrium=True),
    "centres-and-rates": short_trajectories(100, 30, ["k", "m"], in_equilibrium=True),
    "many-long": long_trajectories(200, 300),
    "few-long": long_trajectories(10, 10_000),
}


def posterior_of(model: pm.Model, names: Iterable[str], seed: int) -> tuple[np.ndarray, int]:
    """Draws of the named variables, and the number of divergences.

    For PyMC to compile each model would take ten times as long as to sample it. So the model's own
    logp goes to nutpie through the package's backend, as in `bl.sample`.
    """
    model = freeze_dims_and_data(model)
    wanted = pt.stack(model.replace_rvs_by_values([model[name] for name in names]))
    point = model.initial_point()
    size = sum(value.size for value in point.values())
    outputs, joined = join_nonshared_inputs(point, [model.logp(), wanted], model.value_vars)
    z = pt.tensor(shape=(size,))
    logp, wanted = clone_replace(outputs, {joined: z})
    plain = in2out(total_for_sum_of_terms, local_remove_check_parameter)
    density = with_gradient(z, rewrite_graph(logp, include=(), custom_rewrite=plain), {})
    settings = {"draws": DRAWS, "tune": TUNE, "chains": 1, "seed": seed}
    [points], statistics, _ = run_chains(density, size, False, False, settings)
    at = compile_quickly([z], [wanted])
    return np.array([at(point)[0] for point in points]), int(statistics["diverging"].sum())


def one_population(label: str, seed: int) -> dict[str, float]:
    """The share of the posterior below each true value."""
    design = DESIGNS[label]
    data = design.simulate(seed)
    model = bl.hierarchical_model(design.model, data, design.varying, design.likelihood)
    draws, divergences = posterior_of(model, design.truth, seed)
    below = (draws < list(design.truth.values())).mean(axis=0)
    return dict(zip(design.truth, below, strict=True)) | {"divergences": divergences}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=160, help="of each design")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    size = options.populations
    print_head(["design", "quantity", "in the 50% interval", "in the 95% interval", "mean rank"])
    for label in options.designs:
        table = pd.DataFrame(in_parallel(one_population, [(label, s) for s in range(size)]))
        title = f"{label}; {table['divergences'].sum()} of {size * DRAWS:,} draws diverged"
        for i, name in enumerate(DESIGNS[label].truth):
            held = [rate((table[name] - 0.5).abs() <= level / 2) for level in (0.5, 0.95)]
            rank = f"{table[name].mean():.2f} ± {table[name].sem():.2f}"
            print_row(["" if i else title, f"`{name}`", *held, rank])


if __name__ == "__main__":
    main()
