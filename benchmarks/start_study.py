"""How often the recommended 95% interval holds for series that do not start in equilibrium, or
whose sensor or input is not ideal. The series are made without the package."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from common import held_by_a_fit, in_parallel, print_head, print_row, refused_and_held
from scipy import linalg
from scipy.signal import lfilter

import bayes_langevin as bl

FIRST_SEED = 1000  # the robust interval for a faint diffusion was developed on lower ones


def first_variable(
    random: np.random.Generator,
    slope: list[list[float]],
    diffusion: list[float],
    x0: list[float],
    dt: float,
    forces: np.ndarray,
) -> np.ndarray:
    """Of dx = (slope·x + force) dt + noise, in exact steps over which each force is constant."""
    a, d = np.array(slope), len(x0)
    both = linalg.expm(np.block([[-a, 2 * np.diag(diffusion)], [0 * a, a.T]]) * dt)
    gain = both[d:, d:].T
    response = np.linalg.solve(a, gain - np.eye(d))
    kicks = random.multivariate_normal(np.zeros(d), gain @ both[:d, d:], len(forces))
    states = [np.array(x0)]
    for kick in (kicks + forces @ response.T)[:-1]:
        states.append(gain @ states[-1] + kick)
    return np.array(states)[:, 0]


def ring_down(height: float, random: np.random.Generator) -> bl.TimeSeries:
    slope = [[0, 1], [-4, -0.2]]
    x = first_variable(random, slope, [0, 0.002], [height, 0], 0.1, np.zeros((300, 2)))
    return bl.TimeSeries(random.normal(x, 0.1), dt=0.1)


BUILDING = {"Ri": 0.002, "Ci": 3e6, "Ce": 2e7, "Ra": 0.01, "Qi": 2e-6, "Qe": 1e-6, "eps": 0.03}


def building(run_in: int, random: np.random.Generator) -> bl.TimeSeries:
    """A thousand quarters of an hour, with a daily cycle, weather, and a heater that switches."""
    (ri, ci, ce, ra, qi, qe, eps), n = BUILDING.values(), 1000 + run_in
    weather = lfilter([0.4], [1, -0.98], random.standard_normal(n))
    ambient = 278 + 5 * np.sin(2 * np.pi * np.arange(n) / 96) + weather
    power = 3000.0 * np.repeat(random.random(n // 10) > 0.5, 10)
    slope = [[-1 / ri / ci, 1 / ri / ci], [1 / ri / ce, -1 / ri / ce - 1 / ra / ce]]
    forces = np.column_stack([power / ci, ambient / ra / ce])
    inside = first_variable(random, slope, [qi, qe], [293, 290], 900, forces)[run_in:]
    inputs = {"Ta": ambient[run_in:], "P": power[run_in:]}
    return bl.TimeSeries(random.normal(inside, eps), dt=900, inputs=inputs)


def bolus(random: np.random.Generator) -> bl.TimeSeries:
    slope = [[-0.7, 0.2], [0.4, -0.2]]
    amount = first_variable(random, slope, [0.05, 0], [100, 0], 0.25, np.zeros((150, 2)))
    return bl.TimeSeries(random.normal(amount, 0.5), dt=0.25)


def light_curve(random: np.random.Generator) -> bl.TimeSeries:
    """300 readings over 60 relaxation times, whose stated errors lack a jitter of 0.04."""
    t, err = np.sort(random.uniform(0, 6000, 300)), random.uniform(0.01, 0.04, 300)
    covariance = 0.02 * np.exp(-np.abs(t[:, None] - t) / 100) + np.diag(err**2 + 0.04**2)
    magnitude = np.linalg.cholesky(covariance) @ random.standard_normal(300)
    return bl.TimeSeries(magnitude, t=t, inputs={"err": err})


def smooth_input(random: np.random.Generator) -> bl.TimeSeries:
    """A daily cycle and a slow wave, logged 48 times a day. The state feels it between stamps."""
    t, decay = np.arange(10_000) * 0.05, np.exp(-0.025)
    u = 5 * np.sin(2 * np.pi * t / 24) + np.sin(2 * np.pi * (t / 110 + random.random()))
    kicks = np.sqrt(0.1 * (1 - decay**2)) * random.standard_normal(len(t))
    x = lfilter([1], [1, -decay], (1 - decay) * (u + np.append(u[0], u[:-1])) / 2 + kicks)
    return bl.TimeSeries(x[::10], dt=0.5, inputs={"u": u[::10]})


class Case(NamedTuple):
    model: bl.Model
    series: Callable[[np.random.Generator], bl.TimeSeries]
    truth: dict[str, float]
    likelihood: str | None = None


OSCILLATOR = bl.Model(
    {"x": "v", "v": "-w^2*x - g*v"}, {"v": "Q"}, observed=["x"], measurement_noise="eps"
)
RINGING = {"w": 2, "g": 0.2, "Q": 0.002, "eps": 0.1}
COMPARTMENTS = bl.Model(
    {"A": "-(ke + k12)*A + k21*B", "B": "k12*A - k21*B"},
    {"A": "Q"},
    observed=["A"],
    measurement_noise="eps",
    initial={"B": 0},
)
CASES = {
    "ring-down from 1": Case(OSCILLATOR, partial(ring_down, 1), RINGING),
    "ring-down from 5": Case(OSCILLATOR, partial(ring_down, 5), RINGING),
    "building": Case(bl.Model.load("two-node-thermal"), partial(building, 0), BUILDING),
    "building, run in": Case(bl.Model.load("two-node-thermal"), partial(building, 1000), BUILDING),
    "bolus": Case(COMPARTMENTS, bolus, {"ke": 0.3, "k12": 0.4, "k21": 0.2, "Q": 0.05, "eps": 0.5}),
    "jitter": Case(
        bl.Model("(m - x)/tau", "Q", measurement_noise="sqrt(err^2 + j^2)"),
        light_curve,
        {"m": 0, "tau": 100, "Q": 2e-4, "j": 0.04},
    ),
    "smooth input": Case(
        bl.Model("g*(c*u - x)", "Q", inputs=["u"], interpolation="linear"),
        smooth_input,
        {"g": 0.5, "c": 1, "Q": 0.05},
        "exact",
    ),
}


def one_series(name: str, seed: int) -> dict[str, bool] | None:
    model, series, truth, likelihood = CASES[name]
    return held_by_a_fit(model, series(np.random.default_rng(seed)), truth, likelihood)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=300)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    options = parser.parse_args()
    print_head(["case", "refused", "held, by parameter"])
    for name in options.cases:
        found = in_parallel(one_series, [(name, FIRST_SEED + k) for k in range(options.series)])
        print_row([name, *refused_and_held(found)])


if __name__ == "__main__":
    main()
