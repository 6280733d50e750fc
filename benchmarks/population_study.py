"""Whether the posterior of a population's mean and spread is calibrated.

The priors follow the data, so the truth cannot be drawn from them. It is fixed, and the study
counts how often the intervals hold it.
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from common import in_parallel, print_head, print_row, rate
from nutpie import sample
from nutpie.compiled_pyfunc import from_pyfunc
from population_speed import DT, LOG_SD, MEAN, MODELS, SD, euler_paths
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorConstant, TensorVariable

import bayes_langevin as bl
from bayes_langevin.bayes.variable.callbacks import total_for_sum_of_terms

DESIGNS = ((200, 300), (10, 10_000))  # trajectories, and the points of each
Q_MEAN = np.exp(LOG_SD**2 / 2)
TRUTH = {
    "gamma_mean": MEAN,
    "gamma_sd": SD,
    "Q_mean": Q_MEAN,
    "Q_sd": Q_MEAN * np.sqrt(np.expm1(LOG_SD**2)),
}
TUNE, DRAWS = 150, 400


_COMPILED: dict[str, Callable] = {}


def compiled_once(z: TensorVariable, logp: TensorVariable, wanted: TensorVariable) -> Callable:
    """From z to logp, its gradient and what is wanted. To compile each model would take ten times
    as long as to sample it, so its numbers become arguments, and like graphs share a function."""
    logp = rewrite_graph(logp, include=(), custom_rewrite=in2out(total_for_sum_of_terms))
    numbers = [
        v for v in ancestors([logp, wanted]) if isinstance(v, TensorConstant) and "float" in v.dtype
    ]
    symbols = [number.type(f"number{i}") for i, number in enumerate(numbers)]
    logp, wanted = clone_replace([logp, wanted], dict(zip(numbers, symbols, strict=True)))
    key = pytensor.dprint([logp, wanted], file="str", print_type=True)
    if key not in _COMPILED:
        outputs = [logp, pt.grad(logp, z), wanted]
        _COMPILED[key] = pm.compile([z, *symbols], outputs, trust_input=True)
    return lambda point: _COMPILED[key](point, *(number.data for number in numbers))


def posterior_of(model: pm.Model, seed: int) -> tuple[np.ndarray, int]:
    """Draws of the names in TRUTH, and the number of divergences."""
    model = freeze_dims_and_data(model)
    wanted = pt.stack(model.replace_rvs_by_values([model[name] for name in TRUTH]))
    point = model.initial_point()
    outputs, z = join_nonshared_inputs(point, [model.logp(), wanted], model.value_vars)
    function, size = compiled_once(z, *outputs), sum(value.size for value in point.values())

    def with_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = function(z)
        return float(value), gradient

    compiled = from_pyfunc(
        size,
        lambda: with_gradient,
        lambda *_: lambda z: {"wanted": function(z)[2]},
        [np.dtype(float)],
        [(len(TRUTH),)],
        ["wanted"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    trace = sample(compiled, draws=DRAWS, tune=TUNE, chains=1, seed=seed, progress_bar=False)
    return trace.posterior["wanted"].values[0], int(trace.sample_stats["diverging"].sum())


def one_population(count: int, n: int, seed: int) -> dict[str, float]:
    """The share of the posterior below each true value."""
    data = bl.TimeSeries.from_trajectories(list(euler_paths(count, n, seed)), dt=DT)
    model = bl.hierarchical_model(MODELS["linear"], data, ["gamma", "Q"])
    draws, divergences = posterior_of(model, seed)
    below = (draws < list(TRUTH.values())).mean(axis=0)
    return dict(zip(TRUTH, below, strict=True)) | {"divergences": divergences}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=160, help="of each design")
    size = parser.parse_args().populations
    print_head(["design", "quantity", "in the 50% interval", "in the 95% interval", "mean rank"])
    for count, n in DESIGNS:
        table = pd.DataFrame(in_parallel(one_population, [(count, n, s) for s in range(size)]))
        diverged = f"{table['divergences'].sum()} of {size * DRAWS:,} draws diverged"
        title = f"{count} × {n:,} points; {diverged}"
        for i, name in enumerate(TRUTH):
            held = [rate((table[name] - 0.5).abs() <= level / 2) for level in (0.5, 0.95)]
            rank = f"{table[name].mean():.2f} ± {table[name].sem():.2f}"
            print_row(["" if i else title, f"`{name}`", *held, rank])


if __name__ == "__main__":
    main()
