"""How often `extend` finds the extension that a series has, and leaves a right model alone.

python benchmarks/extension_study.py [series] [part of a name ...]

Each series has 1,000 points at the step 0.1, and is first fitted as an Ornstein-Uhlenbeck process.
The size of each effect is drawn anew for each series. A series counts if the true model gains 15
or more in L, and is right if the best fit has the true extension and no other.
"""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from common import print_head, print_row

import bayes_langevin as bl

SERIES, POINTS, STEP, GAIN = 50, 1000, 0.1, 15
PLAIN: dict[str, Any] = {"drift": "a - k*x", "diffusion": "Q"}
TRUTH = {"a": 0.5, "k": 1.0, "Q": 1.0}
HIDDEN = {"observed": ["x"], "diffusion": {"x": "Q", "h": "S"}}
DRIVEN = {"drift": "a - k*x + b*u", "inputs": ["u"]}
AMPLITUDES = ("c1", "s1", "c2", "s2")
STATED = {"inputs": ["err"], "measurement_noise": "err"}


@dataclass(frozen=True)
class Case:
    """The true model and the `first` differ from `PLAIN` by these arguments. `values` gives the
    further parameters for a strength from 0 to 1."""

    name: str
    true: dict[str, Any]
    values: Callable[[float], dict[str, float]] = lambda s: {}
    first: dict[str, Any] = field(default_factory=dict)


CASES = [
    Case("measurement noise", {"measurement_noise": "e"}, lambda s: {"e": 0.25 + 0.4 * s}),
    Case(
        "jitter",
        STATED | {"measurement_noise": "sqrt(err^2 + j^2)"},
        lambda s: {"j": 0.3 + 0.4 * s},
        STATED,
    ),
    Case("exposure", {"exposure": STEP}),
    Case(
        "interpolated inputs",
        DRIVEN | {"interpolation": "linear"},
        lambda s: {"b": 2 + 3 * s},
        DRIVEN,
    ),
    Case("trend", {"drift": "a - k*x + b*t"}, lambda s: {"b": 0.08 + 0.2 * s}),
    Case(
        "season",
        {"observed": {"x": "x + A*sin(2*pi*t/2.4) + B*cos(4*pi*t/2.4)"}},
        lambda s: {"A": 0.4 + s, "B": 0.3 * s},
    ),
    Case(
        "season, wandering season",
        {
            "drift": {"x": "a - k*x"} | dict.fromkeys(AMPLITUDES, "0"),
            "diffusion": {"x": "Q"} | dict.fromkeys(AMPLITUDES, "S"),
            "observed": {
                "x": "x + (2 + c1)*cos(2*pi*t/1.2) + s1*sin(2*pi*t/1.2)"
                " + (1 + c2)*cos(4*pi*t/1.2) + s2*sin(4*pi*t/1.2)"
            },
            "initial": dict.fromkeys(AMPLITUDES, 0),
        },
        lambda s: {"S": 0.001 + 0.003 * s},
    ),
    Case("line", {"drift": "a - k*x + A*sin(3.7*t)"}, lambda s: {"A": 1.2 + 2 * s}),
    Case(
        "hidden slow level",
        HIDDEN | {"drift": {"x": "a - 5*k*(x - h)", "h": "-r*h"}},
        lambda s: {"r": 0.1, "S": 0.05 + 0.1 * s},
    ),
    Case(
        "coloured noise",
        HIDDEN | {"drift": {"x": "a - k*x + h", "h": "-r*h"}},
        lambda s: {"r": 2, "S": 20 + 40 * s},
    ),
    Case(
        "inertia",
        {
            "drift": {"x": "v", "v": "g*(a - k*x - v)"},
            "diffusion": {"v": "g^2*Q"},
            "observed": ["x"],
        },
        lambda s: {"g": 1 + 8 * s},
    ),
    Case(
        "hidden cycle",
        {
            "drift": {"x": "a - k*x", "c": "u", "u": "-w^2*c - g*u"},
            "diffusion": {"x": "Q", "u": "S"},
            "observed": {"x": "x + c"},
        },
        lambda s: {"w": 6, "g": 1, "S": 8 + 20 * s},
    ),
    Case(
        "hidden volatility",
        HIDDEN | {"drift": {"x": "a - k*x", "h": "-r*h"}, "diffusion": {"x": "Q*exp(h)", "h": "S"}},
        lambda s: {"r": 0.3, "S": 0.2 + 0.3 * s},
    ),
    Case(
        "regimes",
        {"regimes": 2, "switching": ["Q"]},
        lambda s: {"Q_1": 1, "Q_2": 4 + 6 * s, "rate_12": 0.2, "rate_21": 0.2},
    ),
    Case(
        "jumps", {"jumps": {"rate": "lam", "size": "z"}}, lambda s: {"lam": 0.3, "z": 1.5 + 2 * s}
    ),
    Case(
        "season in the diffusion",
        {"diffusion": "Q*exp(C*sin(2*pi*t/4.8))"},
        lambda s: {"C": 0.4 + 0.6 * s},
    ),
]
RIGHT = [
    Case("Ornstein-Uhlenbeck", {}),
    Case("double well", {"drift": "a*x - k*x^3", "diffusion": "Q/3"}),
    *(case for case in CASES if case.name in ("measurement noise", "season", "inertia")),
]


def series_of(case: Case, seed: int) -> tuple[bl.Model, dict[str, float], bl.TimeSeries]:
    random, model = np.random.default_rng(seed), bl.Model(**PLAIN | case.true)
    values = TRUTH | case.values(random.random())
    values = {name: values[name] for name in model.parameters}
    signals = {"u": 2 * random.standard_normal(POINTS), "err": random.uniform(0.05, 0.2, POINTS)}
    inputs = {name: signals[name] for name in case.true.get("inputs", ())}
    return model, values, bl.simulate(model, values, POINTS, STEP, seed, inputs=inputs)


def chosen(fit: bl.Fit) -> tuple[str, float]:
    """The extensions of the best fit without their details, and its L."""
    name, best = next(iter(bl.extend(fit).items()))
    return re.sub(r" \(.*?\)| of Q", "", name), best.log_likelihood


def choice_for(case: Case, seed: int) -> str | None:
    """None if the true model gains too little, or cannot be fitted."""
    model, values, data = series_of(case, seed)
    first = bl.fit(bl.Model(**PLAIN | case.first), data, "auto")
    name, value = chosen(first)
    if name != case.name:  # else that is the true model
        try:
            value = bl.fit(model, data, "auto", start=values).log_likelihood
        except bl.FitError:
            return None
    return name if value - first.log_likelihood >= GAIN else None


def choice_for_the_truth(case: Case, seed: int) -> str:
    model, _, data = series_of(case, seed)
    return chosen(bl.fit(model, data, "auto"))[0]


def main(count: int, names: list[str]) -> None:
    def tabulate(case: Case, found: Counter[str], wanted: str) -> None:
        total, right = found.total(), found.pop(wanted, 0)
        print_row([case.name, total, right, "; ".join(f"{k}: {n}" for k, n in found.most_common())])

    print_head(["the series has", f"series that gain {GAIN}", "right", "otherwise"])
    for case in (c for c in CASES if not names or any(name in c.name for name in names)):
        choices = (choice_for(case, seed) for seed in range(count))
        tabulate(case, Counter(filter(None, choices)), case.name)
    print_head(["the right model", "series", "left alone", "otherwise"])
    for case in RIGHT if not names or "right" in names else ():
        found = Counter(choice_for_the_truth(case, seed) for seed in range(count))
        tabulate(case, found, "as given")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bl.LangevinWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else SERIES, sys.argv[2:])
